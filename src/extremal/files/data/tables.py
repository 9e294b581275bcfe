"""Find the numbers in a table as people save it: under a title and a header, and beside labels.

A cell among the numbers that is not one is always an error, never skipped.
"""

import io
import re
import unicodedata
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np

from extremal.files import limits
from extremal.files.data import cells, grids
from extremal.files.data.cells import Cell
from extremal.files.data.grids import Row
from extremal.files.limits import listed, quoted, suggestion
from extremal.files.text import GUESS, read_text
from extremal.model.arrays import Array
from extremal.model.errors import ProblemError

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_TOP = 100  # rows among which the header is sought


def read_table(
    path: Path,
    note: Callable[[str], None],
    columns: str | list[str] | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Array:
    """The named columns, or every column of numbers. `header` and `decimal` settle what the file leaves open."""
    names = [columns] if isinstance(columns, str) else columns
    if names is not None and not (names and all(isinstance(name, str) and name.strip() for name in names)):
        raise ProblemError('columns must be a list of names in quotes, such as ["price", "2024"]')
    if decimal not in (None, ".", ","):
        raise ProblemError(f'decimal must be "." or ",", not {quoted(decimal)}')
    separator, is_guess = None, False
    if path.suffix.lower() == ".xlsx":
        rows = grids.sheet_rows(path, sheet, note)
    else:
        text, is_guess = read_text(path, limits.TABLE_BYTES)
        separator = grids.separator_of(text, decimal, bool(names or header), note)
        if not (names or header or decimal) and (plain := _plain_numbers(text, separator)) is not None:
            return _noting_numbered_header(plain, note)
        rows = grids.text_rows(text, separator)
    try:
        titles, body, chosen = _named_block(rows, names) if names else _number_block(rows, header, separator, note)
        values = _numbers(titles, body, chosen, decimal, separator)
    except ProblemError as error:
        advice = f"; {GUESS}" if is_guess and not str(error).isascii() else ""
        raise ProblemError(f"in {quoted(path.name)}, {error}{advice}") from None
    _note_gap(body, note)
    return values if names or header is not None or titles.cells else _noting_numbered_header(values, note)


def _plain_numbers(text: str, separator: str | None) -> Array | None:
    """The fast way, for a file of nothing but numbers with decimal points."""
    if separator is None or not re.search("[0-9]", text) or re.search(rf"[^-+.0-9eE\n {re.escape(separator)}]", text):
        return None
    limits.within(text.count(separator) * (separator != " "), limits.ENTRIES, "the table has about {} cells")
    try:
        values = np.loadtxt(io.BytesIO(text.encode()), delimiter=separator.strip(" ") or None, ndmin=2, comments=None)
    except (ValueError, TypeError):
        return None
    return values if np.isfinite(values).all() else None


def _noting_numbered_header(values: Array, note: Callable[[str], None]) -> Array:
    counts = min(values.shape) > 1 and np.array_equal(values[0], np.arange(values.shape[1])) and np.any(values % 1)
    are_years = np.isin(values[:2], np.arange(1900, 2101)).all(axis=1).tolist() == [True, False]
    if counts or are_years:
        sign = "counts from 0" if counts else "looks like years"
        note(f"the first row, which {sign}, is read as data; if it names the columns, add header = true")
    return values


def _note_gap(body: list[Row], note: Callable[[str], None]) -> None:
    """In a table of one column, a missing value looks just like an empty row."""
    if all(len(row.cells) - row.cells.count("") == 1 for row in body):
        gaps = (above.number + 1 for above, below in pairwise(body) if below.number > above.number + 1)
        if gap := next(gaps, None):
            note(f"row {gap} is empty, and is left out")


def _named_block(rows: list[Row], names: list[str]) -> tuple[Row, list[Row], list[int]]:
    """The header, the rows below it, and the places of the named columns."""
    wanted = {_key(name) for name in names}
    found = [len(wanted & set(map(_key, row.cells))) for row in rows[:_TOP]]
    if not found:
        raise ProblemError("there are no rows")
    # Of rows that hold as many of the names, a title is narrower than the header.
    place = max(range(len(found)), key=lambda i: (found[i], sum(map(cells.is_word, rows[i].cells)), -i))
    titles, chosen = rows[place], []
    places: dict[str, list[int]] = {}
    for j, cell in enumerate(titles.cells):
        places.setdefault(_key(cell), []).append(j)
    for name in names:
        alike = places.get(_key(name), [])
        matches = [j for j in alike if titles.cells[j] == name] or alike
        if not matches:
            known = [_text(cell) for cell in titles.cells if cell != ""]
            raise ProblemError(f"there is no column {quoted(name)} among {listed(known)}{suggestion(name, known)}")
        if len(matches) > 1:
            raise ProblemError(f"columns {matches[0] + 1} and {matches[1] + 1} are both called {quoted(name)}")
        chosen += matches
    body = rows[place + 1 :]
    moved = _over_row_names(titles, body)
    return moved, body, [j + (moved is not titles) for j in chosen]


def _over_row_names(titles: Row, body: list[Row]) -> Row:
    """The header moved right if, as R writes it, it has no cell above a first column that counts the rows."""
    are_counted = (_width(row) == len(titles.cells) + 1 and row.at(0) == str(i) for i, row in enumerate(body, 1))
    is_short = len(titles.cells) > 1 and len(body) > 2 and all(are_counted)
    return Row(titles.number, ["", *titles.cells]) if is_short else titles


def _number_block(
    rows: list[Row], header: bool | None, separator: str | None, note: Callable[[str], None]
) -> tuple[Row, list[Row], list[int]]:
    """The header, if any, the rows of numbers, and the columns that are not labels."""
    sample = [row for row in rows if any(map(_is_number, row.cells))]
    sample = sample[len(sample) // 2 :][:50]
    numeric = sorted({j for row in sample for j, cell in enumerate(row.cells) if _is_number(cell)})
    if not numeric:
        raise ProblemError("there are no numbers")
    start = _first_data_row(rows, numeric, header)
    titles, body = rows[start - 1] if start else Row(0, []), rows[start:]
    if start > 1 and rows[start - 2].number + 1 == titles.number and _width(rows[start - 2]) == _width(titles):
        note(f"row {titles.number}, which starts with {quoted(titles.at(0), 40)}, is taken for the header")
    elif header is None and len(numeric) == 1 and (word := titles.at(numeric[0])):  # it may be a spoilt first value
        note(f"{quoted(word, 40)} in row {titles.number} is taken for the header; if it is one, add header = true")
    titles = _over_row_names(titles, body)
    if body and _width(titles) != _width(body[0]) and (_width(titles) == 1 or separator == " "):
        titles = Row(0, [])  # a title, and no header
    return titles, body, _data_columns(titles, body, numeric, note)


def _first_data_row(rows: list[Row], numeric: list[int], header: bool | None) -> int:
    """The place after the header, or the last title, above the first full row of numbers."""
    full = next((i for i, row in enumerate(rows[:_TOP]) if all(_is_number(row.at(j)) for j in numeric)), None)
    headings = [i for i, row in enumerate(rows[:_TOP][:full]) if _is_heading(row, numeric)]
    # Below a full header, a row with a label alone is data that is missing, and no title.
    headings = [i for i in headings if all(rows[i].at(j) != "" for j in numeric)] or headings
    if header is False:
        return 0
    start = headings[0 if full is None else -1] + 1 if headings else 0
    if header:
        return start + (not start or any(rows[start - 1].at(j) == "" for j in numeric[1:] or numeric))
    # pandas numbers the columns that have no names.
    return start + (list(map(_text, rows[0].cells)) == ["", *map(str, range(len(rows[0].cells) - 1))])


def _data_columns(titles: Row, body: list[Row], numeric: list[int], note: Callable[[str], None]) -> list[int]:
    """Every column but those of labels, empty ones at the sides, and the unnamed index that pandas writes."""
    has_index = len(numeric) > 1 and [j for j in numeric if titles.at(j) == ""] == numeric[:1]
    filled = next((j for row in body[:1] for j, cell in enumerate(row.cells) if cell != ""), 0)
    chosen = []
    for j in range(max(map(_width, [titles, *body]))):
        column = [row.at(j) for row in body]
        is_inner = numeric[0] < j < numeric[-1] or (len(body) == 1 and j > filled)
        is_index = j == numeric[0] and has_index and _are_distinct_and_whole(column)
        if is_index or (_are_labels(column) and (not is_inner or (titles.at(j) != "" and len(body) > 1))):
            note(f"{_column_name(titles, j)} is taken for labels, and left out")
        elif titles.at(j) != "" or is_inner or any(cell != "" for cell in column):
            chosen.append(j)
    return chosen


def _are_labels(column: list[Cell]) -> bool:
    numbers = [_is_number(cell) for cell in column]
    return any(map(cells.is_word, column)) and 2 * sum(numbers) < len(column) and not any(numbers[len(column) // 2 :])


def _is_heading(row: Row, numeric: list[int]) -> bool:
    """Whether a row is a title or a header: it has words, and nothing else where the numbers stand."""
    over_numbers = [row.at(j) for j in numeric if row.at(j) != ""]
    if over_numbers:
        return any(map(cells.is_word, over_numbers)) and not any(map(_is_number, over_numbers))
    return any(map(cells.is_word, row.cells)) and (len(row.cells) <= numeric[0] or len(numeric) > 1)


def _are_distinct_and_whole(column: list[Cell]) -> bool:
    values = [cells.number(cell, None) for cell in column]
    return all(value is not None and value % 1 == 0 for value in values) and len(set(values)) == len(values)


def _numbers(titles: Row, body: list[Row], chosen: list[int], decimal: str | None, separator: str | None) -> Array:
    if not body or not chosen:
        raise ProblemError("there are no numbers below the header")
    limits.within(len(body) * len(chosen), limits.CELLS, "the table has {} cells")
    _check_rows(titles, body, separator)
    decimal = decimal or cells.shown_decimal(row.at(j) for row in body for j in chosen)
    if decimal is None and separator == ";" and any("," in str(row.at(j)) for row in body for j in chosen):
        decimal = ","  # semicolons separate where commas are decimal
    values = np.empty((len(body), len(chosen)))
    for i, row in enumerate(body):
        for k, j in enumerate(chosen):
            cell = row.at(j)
            value = cells.number(cell, decimal or ".")
            if value is None or (decimal is None and "," in str(cell)):
                raise ProblemError(f"row {row.number}, {_column_name(titles, j)}, {_fault(cell, decimal)}")
            values[i, k] = value
    return values


def _check_rows(titles: Row, body: list[Row], separator: str | None) -> None:
    """Refuse rows whose cells may have slipped sideways, and a row of totals."""
    width = _width(titles)
    for row in body if separator and width else ():
        is_long = _width(row) > width and (separator == "," or _width(row) > len(titles.cells))
        if is_long or len(row.cells) < width <= max(len(body[0].cells), len(body[-1].cells)):
            raise ProblemError(
                f"row {row.number} has {_width(row)} cells, but the header in row {titles.number} has {width}; "
                "a cell that holds the separator needs quotes"
            )
    if len(body) > 1 and (label := next((each for each in body[-1].cells if _TOTAL.fullmatch(str(each))), None)):
        raise ProblemError(
            f"row {body[-1].number} is labelled {quoted(label)}; remove it if it is no data, or rename it"
        )


def _fault(cell: Cell, decimal: str | None) -> str:
    if cell == "":
        return "is empty, where a number is needed"
    if cells.number(cell, None) is None:
        return f"holds {quoted(cell, 40)}, which is not a finite number"
    if decimal is None:
        return f'holds {quoted(cell, 40)}, whose comma may mark decimals or thousands; add decimal = "," or "."'
    return f'holds {quoted(cell, 40)}, but the decimal mark of this table is "{decimal}"'


def _is_number(cell: Cell) -> bool:
    return cells.number(cell, None) is not None


def _width(row: Row) -> int:
    """The number of cells up to the last that is not empty."""
    return next((j for j in range(len(row.cells), 0, -1) if row.cells[j - 1] != ""), 0)


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _key(cell: Cell) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", _text(cell))).casefold()


def _column_name(titles: Row, column: int) -> str:
    return f"column {column + 1}" + (f" ({quoted(_text(titles.at(column)), 40)})" if titles.at(column) != "" else "")
