"""How large a file may be, and how messages quote it. Each limit is checked before the memory is taken."""

import difflib
from collections.abc import Iterable
from itertools import islice

from extremal.model.errors import ProblemError

PROBLEM_BYTES = 16 * 2**20
TABLE_BYTES = 256 * 2**20  # CSV, MPS, QPS and LP files, and a workbook once unpacked
RESULT_BYTES = 2**30
ENTRIES = 100_000_000  # of one dense array
CELLS = 10_000_000  # of a table that holds more than plain numbers
SYMBOLS = 2_000_000  # names, numbers and operators in all the formulas of a problem
DATA_ENTRIES = 250_000_000  # of all the data of a problem
VECTOR_ENTRIES = 50_000_000  # of all the vectors in its formulas
NESTING = 100
VARIABLES = 1_000_000
POWER = 1000
DEGREE = 64  # of a polynomial running cost
TERMS = 2_000_000  # that multiplying out one formula may make


def within(count: float, limit: int, what: str, formula: str | None = None) -> None:
    """Refuse a count above its limit. `what` is a clause with {} for the count, to follow the formula if any."""
    if count > limit:
        before, _, after = what.rpartition("{}")
        subject = "" if formula is None else f"{quoted(formula)} "
        raise ProblemError(f"{subject}{before}{count:,}{after}, and the limit is {limit:,}")


def quoted(text: object, most: int = 120) -> str:
    """A user's text in quotes, on one line, with the middle of a long one left out."""
    text = str(text)
    if len(text) > most:
        text = f"{text[: most * 2 // 3]} ... {text[-most // 3 :]}"
    shown = "".join(each if each.isprintable() else repr(each)[1:-1] for each in " ".join(text.split()))
    return f'"{shown}"'


def suggestion(word: str, known: Iterable[str]) -> str:
    """A clause that names the known word nearest to `word`, or nothing."""
    by_case = {each[:50].casefold(): each for each in islice(known, 2000)}
    close = difflib.get_close_matches(word[:50].casefold(), by_case, n=1)
    return f"; did you mean {quoted(by_case[close[0]])}?" if close else ""


def listed(names: Iterable[str], most: int = 12) -> str:
    first = [quoted(name, 40)[1:-1] for name in islice(names, most + 1)]
    return ", ".join(first[:most] + ["..."] * (len(first) > most))
