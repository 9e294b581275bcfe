"""Read a result that `--json` saved."""

import json
from pathlib import Path
from typing import Any

from extremal.files import limits
from extremal.files.limits import quoted
from extremal.files.text import read_text
from extremal.model.errors import ProblemError


def read_result(path: Path) -> Any:
    """The file's JSON, which `verify` then checks field by field."""
    text = read_text(path, limits.RESULT_BYTES).text
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError, MemoryError) as error:
        raise ProblemError(f"{quoted(path.name)} is not one result in JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """With a key given twice, a reader could see one value and `verify` another."""
    table = dict(pairs)
    if len(table) < len(pairs):
        raise ValueError("an object has one key twice")
    return table
