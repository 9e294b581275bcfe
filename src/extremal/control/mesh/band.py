"""Gaussian elimination with partial pivoting on a band that is itself mostly empty.

Row i of the matrix is kept in band[i], with its diagonal at the place `width`, and room for fill to the right.
Skipping zeros makes this several times faster than LAPACK's routine on the programs of a mesh.
"""

import numpy as np

from extremal.model.arrays import Array, Indices
from extremal.model.compiled import fast_kernel


@fast_kernel
def factor(band: Array, width: int, right: Indices, below: Indices, pivots: Indices) -> None:
    """In place. Row i ends at the column right[i], which is kept up to date, and column k at the row below[k]."""
    for k in range(len(band)):
        best = k
        for i in range(k + 1, below[k] + 1):
            if abs(band[i, width + k - i]) > abs(band[best, width + k - best]):
                best = i
        pivots[k], top = best, band[k, width:]
        if best != k:
            other = band[best, width + k - best :]
            for j in range(max(right[k], right[best]) - k + 1):
                top[j], other[j] = other[j], top[j]
            right[k], right[best] = right[best], right[k]
        for i in range(k + 1, below[k] + 1):
            if band[i, width + k - i] != 0:
                row = band[i, width + k - i :]
                share = row[0] / top[0]
                for j in range(np.uint64(right[k] - k + 1)):
                    row[j] -= share * top[j]
                row[0], right[i] = share, max(right[i], right[k])


@fast_kernel
def substitute(band: Array, width: int, right: Indices, below: Indices, pivots: Indices, x: Array) -> None:
    """Solve for the right side in `x`, in place."""
    for k in range(len(band)):
        x[k], x[pivots[k]] = x[pivots[k]], x[k]
        for i in range(k + 1, below[k] + 1):
            x[i] -= band[i, width + k - i] * x[k]
    for k in range(len(band) - 1, -1, -1):
        total, row, known = x[k], band[k, width + 1 :], x[k + 1 :]
        for j in range(np.uint64(max(right[k] - k, 0))):
            total -= row[j] * known[j]
        x[k] = total / band[k, width]
