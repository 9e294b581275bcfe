"""Split a CSV file or a sheet of a workbook into rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from extremal.files import limits
from extremal.files.data import cells
from extremal.files.data.cells import Cell
from extremal.files.limits import listed, quoted
from extremal.files.text import reading
from extremal.model.errors import ProblemError

_SEPARATORS = ("\t", ";", ",", "|", " ")
_MANY = "the table has about {} cells (a .npy or .mat file may hold more)"


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet counts it
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


def separator_of(text: str, decimal: str | None, has_header: bool, note: Callable[[str], None]) -> str | None:
    """The separator that a `sep=` line names, or under which most digits stand in numbers; None for one column."""
    if named := re.match(r'"?sep=(.)', text, re.IGNORECASE):
        return named[1]
    head = text[:200_000].split("\n")
    lines = [line for line in (head[:-1] if len(text) > 200_000 and head[1:] else head)[:300] if line.strip()]
    numbered = [line.strip(" ") for line in lines if re.search("[0-9]", line)]
    numbered = numbered[len(numbered) // 2 :]  # since titles come first
    if not numbered:
        return ","
    if _is_column_of_thousands(numbered, note):
        return None
    scores = {}
    for separator in _SEPARATORS:
        rows = [row.cells for row in _split("\n".join(numbered), separator)]
        if 2 * sum(len(row) > 1 for row in rows) >= len(rows):
            numbers = (str(cell) for row in rows for cell in row[:50] if cells.number(cell, None) is not None)
            scores[separator] = sum(each.isdigit() for number in numbers for each in number)
    if "," in scores and not re.search("[0-9]", lines[0]) and _is_even(lines, ",") and not _is_even(lines, " "):
        scores.pop(" ", None)  # the header shows that "1,2 kg" is no decimal and a label
    best = max(scores, key=scores.__getitem__, default=None)
    return None if best == "," and _is_column_of_decimals(lines, decimal, has_header, note) else best


def _is_even(lines: list[str], separator: str) -> bool:
    return len({len(row.cells) for row in _split("\n".join(lines), separator)}) == 1


def _is_column_of_thousands(lines: list[str], note: Callable[[str], None]) -> bool:
    """Whether lines such as 1 200 hold one number each, and not two."""
    spaced = [line for line in lines if re.search("[0-9] [0-9]", line)]
    if not spaced or any(cells.number(line, None) is None for line in lines):
        return False
    is_one = len(spaced) < len(lines) or any(re.search(" 0[0-9]", line) for line in spaced)
    note(f"{quoted(spaced[0])} is read as {'one number' if is_one else 'several numbers'}, though it could be either")
    return is_one


def _is_column_of_decimals(
    lines: list[str], decimal: str | None, has_header: bool, note: Callable[[str], None]
) -> bool:
    """Whether lines such as 1,5 hold one number each, and not two."""
    start = next((i for i, line in enumerate(lines) if cells.number(line.strip(), ",") is not None), len(lines))
    body = [line.strip() for line in lines[start:]]
    above = re.sub('"[^"]*"', "name", lines[start - 1].strip()) if start else ""
    if decimal == "." or "," in above or not body or any(cells.number(line, ",") is None for line in body):
        return False
    if decimal or (above and has_header) or any("," not in line or re.search(",0[0-9]|^-0,", line) for line in body):
        return True
    if above and " " not in above:
        note(f'{quoted(body[0])} is read as one decimal; if it is two numbers, add decimal = "."')
        return True
    note(f'{quoted(body[0])} is read as two numbers; if it is one decimal, add decimal = ","')
    return False


def text_rows(text: str, separator: str | None) -> list[Row]:
    text = re.sub(r'(?i)\A"?sep=.*', "", text)
    limits.within(
        text.count(separator or "\n") + text.count("\n"), limits.CELLS * (8 if separator == " " else 1), _MANY
    )
    return _filled(_split(text, separator))


def _split(text: str, separator: str | None) -> Iterator[Row]:
    def tidied(line: str) -> str:
        line = line.removeprefix("# ")  # as numpy.savetxt marks its header
        return "\n" if line.isspace() else line.replace("\t", " ").strip() + "\n" if separator == " " else line

    reader = csv.reader(map(tidied, io.StringIO(text)), delimiter=separator or "\x1f", skipinitialspace=True)
    try:
        for row in reader:
            yield Row(reader.line_num, [cell.strip() for cell in row])
    except (csv.Error, ValueError) as error:
        raise ProblemError(f"row {reader.line_num} cannot be split into cells ({error}); is a quote open?") from None


def _filled(rows: Iterable[Row]) -> list[Row]:
    """The rows that are not empty. A lone "" is an empty cell, as pandas writes a missing value."""
    kept, count = [], 0
    for row in rows:
        count += len(row.cells)
        limits.within(count, limits.CELLS, _MANY)
        if len(row.cells) == 1 or any(cell != "" for cell in row.cells):
            kept.append(row)
    return kept


def sheet_rows(path: Path, sheet: str | None, note: Callable[[str], None]) -> list[Row]:
    """The rows of the named sheet, or of the first visible one that holds a number."""
    import openpyxl

    with reading(path, limits.TABLE_BYTES), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        unpacked = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        limits.within(unpacked, limits.TABLE_BYTES, "unpacked, the workbook has {} bytes")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        if sheet is None:
            sheets = [each for each in book.worksheets if each.sheet_state == "visible"]
        elif not (sheets := [each for each in book.worksheets if each.title.strip().casefold() == sheet.casefold()]):
            raise ProblemError(f"the workbook has no sheet {quoted(sheet)}, only {listed(book.sheetnames)}")
        for each in sheets:
            each.reset_dimensions()  # which some programs state wrongly
            rows = _filled(Row(i, _sheet_cells(row)) for i, row in enumerate(islice(each.values, 2**20), 1))
            if each is sheets[-1] or any(cells.number(cell, None) is not None for row in rows for cell in row.cells):
                if len(sheets) > 1:
                    note(f'the sheet {quoted(each.title)} is read; choose another with sheet = "..."')
                return rows
        return []


def _sheet_cells(values: Iterable[Any]) -> list[Cell]:
    row: list[Cell] = [
        float(value) if type(value) in (int, float) else "" if value is None else str(value).strip() for value in values
    ]
    return row if any(cell != "" for cell in row) else []
