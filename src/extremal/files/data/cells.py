"""The number in a cell of a table, as spreadsheets in different countries write it."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import TypeAlias

Cell: TypeAlias = str | float

_PLAIN = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}%?")  # a decimal mark, or a mark between thousands
_WRITTEN = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?P<whole>[0-9]*+|[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})++)"
        rf"(?:[{mark}](?P<part>[0-9]++))?(?:[eEdD](?P<power>[-+]?[0-9]{{1,4}}))? ?(?P<percent>%?)"
    )
    for mark, other in (".,", ",.")
}
_MISSING = re.compile(
    r"[-+]?(?:inf|infinity|∞|nan)|n/?a|n\.a\.|null|none|true|false|#[\w/!?]+|[-–—?.#]+", re.IGNORECASE
)
_SPOILT = re.compile(r"(?:[^\w\s] ?){0,2}[0-9][0-9.,]*+(?: ?[^\d\s]{1,4})?|[-+]?[0-9.,][-+0-9.,;eE\s]*+")
_DATE = re.compile(r"\d{1,4}([-.])\d{1,2}\1\d{2,4}|\d{1,4}-\d{1,4}|\d{4} ?[QH]\d")


def number(cell: Cell, decimal: str | None) -> float | None:
    """The value under this decimal mark or, with None, under whichever mark fits. None if it is no finite number."""
    if isinstance(cell, str):
        if decimal != "," and _PLAIN.fullmatch(cell):
            cell = float(cell)
        else:
            text = cell if cell.isascii() else _plain_digits(cell)
            matches = (_WRITTEN[mark].fullmatch(text) for mark in decimal or ".,")
            if not (match := next((each for each in matches if each and (each["whole"] or each["part"])), None)):
                return None
            whole, power = re.sub(r"\D", "", match["whole"]), int(match["power"] or 0) - 2 * len(match["percent"])
            cell = float(f"{match['sign']}{whole}.{match['part'] or 0}e{power}")
    return cell if math.isfinite(cell) else None


def _plain_digits(text: str) -> str:
    """Full-width digits, no-break spaces and the minus sign in ASCII. Raised digits stay, since 10² is not 102."""
    kept = (each if unicodedata.category(each) == "No" else unicodedata.normalize("NFKC", each) for each in text)
    return "".join(kept).replace("−", "-").replace("–", "-")


def is_word(cell: Cell) -> bool:
    """Whether a cell is a name or a label, and neither a number, a spoilt number nor a mark for a missing one."""
    if not isinstance(cell, str) or not cell or _MISSING.fullmatch(cell) or _PLAIN.fullmatch(cell):
        return False
    return bool(_DATE.fullmatch(cell)) or (not _SPOILT.fullmatch(cell) and number(cell, None) is None)


def is_ambiguous(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_AMBIGUOUS.fullmatch(cell))


def shown_decimal(cells: Iterable[Cell]) -> str | None:
    """The decimal mark of the first cell that only one mark fits."""
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell) and not is_ambiguous(cell):
            marks = [mark for mark in ".," if number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None
