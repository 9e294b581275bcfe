"""HiGHS, for linear programs."""

from typing import Any, Literal, NamedTuple, TypeAlias

import highspy
import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Matrix

Ending: TypeAlias = Literal["solved", "infeasible", "unbounded", "failed"]

_ENDINGS: dict[str, Ending] = {"kOptimal": "solved", "kInfeasible": "infeasible", "kUnbounded": "unbounded"}
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


class LinearAnswer(NamedTuple):
    """The engine's word, which proves nothing until it is checked.

    `rows` holds the multipliers, positive at `high`: cost + matrix.T @ rows vanishes where x is off its bounds.
    """

    status: Ending
    x: Array
    rows: Array
    iterations: int


class LinearProgram:
    """low <= matrix @ x <= high and lower <= x <= upper. Each solve starts from the basis of the one before."""

    def __init__(self, matrix: Matrix, low: Array, high: Array, lower: Array, upper: Array, **options: Any) -> None:
        rows = sparse.csr_array(matrix)
        rows.sum_duplicates()
        self._columns = np.arange(len(lower), dtype=np.int32)
        self._row_count = len(low)
        self._highs = highspy.Highs()
        for name, value in (_OPTIONS | options).items():
            self._highs.setOptionValue(name, value)
        replies = (
            self._highs.addVars(len(lower), lower, upper),
            self._highs.addRows(len(low), low, high, rows.nnz, rows.indptr[:-1], rows.indices, rows.data),
        )
        self._refused = highspy.HighsStatus.kError in replies

    def minimize(self, cost: Array, seconds: float = np.inf) -> LinearAnswer:
        highs = self._highs
        highs.changeColsCost(len(cost), self._columns, cost)
        highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 1e-3))  # its clock runs across solves
        highs.run()
        status = "failed" if self._refused else _ENDINGS.get(highs.getModelStatus().name, "failed")
        found = highs.getSolution()
        x = np.array(found.col_value) if found.value_valid and not self._refused else np.full(len(cost), np.nan)
        rows = -np.array(found.row_dual) if status == "solved" else np.zeros(self._row_count)
        return LinearAnswer(status, x, rows, highs.getInfoValue("simplex_iteration_count")[1])
