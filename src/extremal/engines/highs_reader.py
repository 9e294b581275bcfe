"""Read the text of an MPS, QPS or CPLEX LP file into arrays, with HiGHS."""

import re
import tempfile
from pathlib import Path
from typing import Any, Literal, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Matrix
from extremal.model.errors import ProblemError

_SMALLEST_ENTRY = 1e-12  # HiGHS cannot be told to keep less


class ReadModel(NamedTuple):
    """The objective is x·(hessian x)/2 + cost·x + offset, with low <= matrix @ x <= high and lower <= x <= upper."""

    maximize: bool
    hessian: Matrix | None
    cost: Array
    offset: float
    matrix: Matrix
    low: Array
    high: Array
    lower: Array
    upper: Array
    column_names: list[str]
    row_names: list[str]
    discrete: list[int]  # the columns that are integer or semicontinuous
    warnings: list[str]


def read_model(text: str, layout: Literal["mps", "lp"]) -> ReadModel:
    highs = highspy.Highs()
    options = {"log_to_console": False, "small_matrix_value": _SMALLEST_ENTRY, "large_matrix_value": np.inf}
    for name, value in (options | {"infinite_cost": np.inf}).items():
        highs.setOptionValue(name, value)
    # HiGHS reads only from a file, and goes by its extension.
    with tempfile.TemporaryDirectory() as folder:
        path, log_path = Path(folder, f"model.{layout}"), Path(folder, "log")
        path.write_text(text, encoding="utf-8")
        highs.setOptionValue("log_file", str(log_path))
        try:
            status = highs.readModel(str(path))
        except (RuntimeError, ValueError, IndexError):
            status = highspy.HighsStatus.kError
        highs.setOptionValue("log_file", "")
        log = _complaints(log_path.read_text("utf-8", "replace").replace(str(path), "the file"))
    if status == highspy.HighsStatus.kError:
        cause = next((line for line in reversed(log) if "Parser error" not in line), "it is not in this format")
        raise ProblemError(re.sub("Anomalous exit when parsing", "it is cut short or malformed in the", cause))
    try:
        return _arrays(highs.getModel(), log)
    except UnicodeDecodeError:
        raise ProblemError("a name in fixed columns is not plain ASCII") from None


def _complaints(log: str) -> list[str]:
    """Each warning or error with the line of the file that it points at, if any."""
    complaints: list[str] = []
    for line in log.splitlines():
        if match := re.match(r"(?:ERROR|WARNING|error|warning):\s*(?:error:|warning:)?\s*(.*)", line):
            complaints.append(" ".join(match[1].split()))
        elif complaints and (match := re.match(r"\s*(\d+) \|(.*)", line)):
            complaints[-1] += f", in line {match[1]}: {match[2].strip()[:80]}"
    return complaints


def _arrays(model: Any, warnings: list[str]) -> ReadModel:
    lp, triangle = model.lp_, model.hessian_
    size = lp.num_col_
    entries = lp.a_matrix_
    matrix = sparse.csc_array((entries.value_, entries.index_, entries.start_), (lp.num_row_, size), dtype=float)
    hessian = None
    if triangle.dim_ and np.any(triangle.value_):
        half = sparse.csc_array((triangle.value_, triangle.index_, triangle.start_), (triangle.dim_,) * 2, dtype=float)
        half.resize((size, size))
        hessian = sparse.csr_array(half + sparse.tril(half, -1).T)
    return ReadModel(
        maximize=lp.sense_ == highspy.ObjSense.kMaximize,
        hessian=hessian,
        cost=np.array(lp.col_cost_, float),
        offset=float(lp.offset_),
        matrix=sparse.csr_array(matrix),
        low=np.array(lp.row_lower_, float),
        high=np.array(lp.row_upper_, float),
        lower=np.array(lp.col_lower_, float),
        upper=np.array(lp.col_upper_, float),
        column_names=list(lp.col_names_),
        row_names=list(lp.row_names_),
        discrete=[i for i, kind in enumerate(lp.integrality_) if kind != highspy.HighsVarType.kContinuous],
        warnings=warnings,
    )
