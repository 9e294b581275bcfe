"""The named numbers, vectors and matrices of a problem: inline, or in files beside it."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from extremal.files import limits
from extremal.files.document import normal_keys
from extremal.files.limits import quoted
from extremal.files.syntax.tokens import NAME, plain_name
from extremal.model.arrays import Matrix, as_array, as_matrix
from extremal.model.errors import ProblemError

_OPTIONS = {".mat": ("key",), ".npz": ("key",), ".npy": (), ".xlsx": ("columns", "sheet", "header")}
_OPTIONS |= dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), ("columns", "decimal", "header"))
_TYPES = {"file": str, "key": str, "sheet": str, "decimal": str, "header": bool, "columns": str | list}


class Data(NamedTuple):
    values: dict[str, Matrix]
    single_rows: frozenset[str]  # vectors that a .mat file holds as a matrix of one row
    notes: list[str]


def read_data(table: dict[str, Any], folder: Path) -> Data:
    values, single_rows, notes = {}, set(), list[str]()
    entries = 0
    for key, given in table.items():
        if not re.fullmatch(NAME, key):
            raise ProblemError(f"{quoted(key)} cannot name data; use letters, digits and _, starting with a letter")
        name = plain_name(key)
        if name in values:
            raise ProblemError(f"the data {name} is given twice, in different spellings")
        value, suffix = (
            _from_file(name, given, folder, notes) if isinstance(given, dict) else (_inline(name, given), "")
        )
        if suffix == ".mat" and len(value.shape) == 2 and value.shape[0] == 1 < value.shape[1]:
            single_rows.add(name)
        entries += np.size(value) if isinstance(given, dict) else 0
        limits.within(entries, limits.DATA_ENTRIES, f"with {name} the data has {{}} entries")
        values[name] = _checked(value, name, squeeze=suffix not in ("", ".npy", ".npz"))
    return Data(values, frozenset(single_rows), notes)


def _inline(name: str, given: Any) -> Any:
    rows = given if isinstance(given, list) else [given]
    for entry in (entry for row in rows for entry in (row if isinstance(row, list) else [row])):
        if isinstance(entry, bool) or not isinstance(entry, int | float):
            advice = f"; for a file write {name} = {{ file = {quoted(entry)} }}" if entry is given else ""
            raise ProblemError(
                f"the data {name} must be a number, a list of numbers or a list of rows, but holds {quoted(entry)}"
                + (advice if isinstance(entry, str) and re.search(r"\.[a-z]", entry) else "")
            )
    return given


def _from_file(name: str, given: dict[str, Any], folder: Path, notes: list[str]) -> tuple[Any, str]:
    options = normal_keys(given, tuple(_TYPES), f"the data {name}")
    for key, value in options.items():
        if not isinstance(value, _TYPES[key]):
            wanted = {"header": "true or false", "columns": "a list of names"}.get(key, "text in quotes")
            raise ProblemError(f"{key} of the data {name} must be {wanted}, not {quoted(value)}")
    if "file" not in options or "\0" in options["file"]:
        raise ProblemError(f'the data {name} needs a file, as in {name} = {{ file = "{name}.csv" }}')
    if re.search("[\b\t\n\f\r]", options["file"]):
        raise ProblemError(f"the file of the data {name} holds an escape such as \\t or \\n; write its path with /")
    path = folder / options.pop("file").replace("\\", "/")
    suffix = path.suffix.lower()
    if suffix not in _OPTIONS:
        raise ProblemError(f"the data {name} is in {quoted(path.name)}; save it as one of {', '.join(_OPTIONS)}")
    if extra := [key for key in options if key not in _OPTIONS[suffix]]:
        raise ProblemError(f"the data {name} has {extra[0]}, which a {suffix} file does not take")
    try:
        if suffix in (".mat", ".npz", ".npy"):
            from extremal.files.data.arrays import read_array

            return read_array(path, options.get("key"), name), suffix
        from extremal.files.data.tables import read_table

        return read_table(path, lambda text: notes.append(f"the data {name}: {text}"), **options), suffix
    except ProblemError as error:
        raise ProblemError(f"the data {name}: {error}") from None


def _checked(value: Any, name: str, squeeze: bool) -> Matrix:
    if sparse.issparse(value) and min(value.shape) > 1 and value.ndim == 2:
        return as_matrix(value, f"the data {name}")
    array = as_array(value, f"the data {name}", infinite=True)
    array = np.squeeze(array) if squeeze else array
    if array.ndim > 2 or not array.size:
        raise ProblemError(f"the data {name} must be a number, a vector or a matrix, but has shape {array.shape}")
    return array if array.ndim else array[()]
