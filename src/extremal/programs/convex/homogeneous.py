"""The change of variables of Charnes and Cooper: y = τ·z, for a new variable τ >= 0."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Matrix, dense
from extremal.model.conic.cones import ConicSet

_MOST_DENSE_ENTRIES = 300_000


class Homogeneous:
    """`set` is the cone of the (y, τ) over a conic set, cut by one last row, low <= row·(y, τ) <= high."""

    def __init__(self, conic: ConicSet, row: Array, low: float, high: float) -> None:
        self.original = conic
        # A bound of zero stays a bound. Every other side becomes a row: its left side less τ times its value.
        floors = np.append(conic.low, np.where(conic.lower == 0, -np.inf, conic.lower))
        ceilings = np.append(conic.high, np.where(conic.upper == 0, np.inf, conic.upper))
        equal = floors == ceilings
        above, below = np.flatnonzero(np.isfinite(ceilings)), np.flatnonzero(np.isfinite(floors) & ~equal)
        self._source = np.append(above, below)
        sides = np.append(ceilings[above], floors[below])
        self.set = replace(
            conic,
            lower=np.append(np.where(conic.lower == 0, 0.0, -np.inf), 0.0),
            upper=np.append(np.where(conic.upper == 0, 0.0, np.inf), np.inf),
            matrix=self._rows(sides, row),
            low=np.concatenate([np.where(equal[above], 0.0, -np.inf), np.zeros(len(below)), [low]]),
            high=np.concatenate([np.zeros(len(above)), np.full(len(below), np.inf), [high]]),
            cone_matrix=_with_column(conic.cone_matrix, conic.cone_offset),
            cone_offset=0 * conic.cone_offset,
            implied=None,
        )

    def point(self, y: Array) -> Array:
        """z = y/τ, with what the division leaves beside a bound put on it."""
        z = y[:-1] / y[-1]
        for bound in (self.original.lower, self.original.upper):
            z = np.where(np.isfinite(bound) & (abs(z - bound) <= 1e-14 * abs(z)), bound, z)
        return np.asarray(np.clip(z, self.original.lower, self.original.upper))

    def multipliers(self, rows: Array) -> Array:
        """The multipliers of the original rows."""
        count = len(self.original.low)
        return np.bincount(self._source, rows[:-1], count)[:count].astype(float)

    def _rows(self, sides: Array, last: Array) -> Matrix:
        conic, source = self.original, self._source
        if sparse.issparse(conic.matrix) or len(source) * conic.size > _MOST_DENSE_ENTRIES:
            every = sparse.vstack([sparse.csr_array(conic.matrix), sparse.eye_array(conic.size)], format="csr")
            return sparse.vstack([_with_column(every[source], -sides), sparse.csr_array(last[None])], format="csr")
        rows, own = np.zeros((len(source), conic.size)), source < len(conic.low)
        rows[own] = dense(conic.matrix)[source[own]]
        rows[~own, source[~own] - len(conic.low)] = 1
        return np.vstack([_with_column(rows, -sides), last])


def _with_column(matrix: Matrix, column: Array) -> Matrix:
    if sparse.issparse(matrix):
        return sparse.hstack([matrix, sparse.csr_array(column[:, None])], format="csr")
    return np.column_stack([matrix, column])
