"""Integrate x' = A x + B u(t), for constant A and B, by Taylor series on short pieces."""

from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from extremal.model.arrays import Array, Indices, Matrix
from extremal.model.compiled import kernel
from extremal.model.piecewise import DEGREE, Piecewise

REACH = 3.0  # the most that rate · length may be on a piece: a polynomial of DEGREE then fits to 1e-14
_TERMS = 29  # 3^28 / 28! is below rounding


class Entries(NamedTuple):
    """The nonzero entries of a matrix."""

    rows: Indices
    columns: Indices
    values: Array

    @staticmethod
    def of(matrix: Matrix) -> "Entries":
        if sparse.issparse(matrix):
            matrix = matrix.tocoo()
            return Entries(matrix.row.astype(np.intp), matrix.col.astype(np.intp), matrix.data.astype(float))
        rows, columns = matrix.nonzero()
        return Entries(rows.copy(), columns.copy(), matrix[rows, columns])


def rate_bound(A: Entries, size: int, duration: float) -> tuple[float, Array]:
    """A bound on how fast solutions can turn, whatever the units of the states, and state scales that show it."""
    scale = np.ones(size)
    return balance(*A, 1 / duration, scale, np.empty(size)), scale


@kernel
def balance(rows: Indices, columns: Indices, values: Array, floor: float, scale: Array, image: Array) -> float:
    """For any positive d, the spectral radius of |A| is at most the greatest (|A| d)_i / d_i. Improve d."""
    bound = np.inf
    for _ in range(100):
        for i in range(len(scale)):
            image[i] = floor * scale[i]
        for e in range(len(values)):
            image[rows[e]] += abs(values[e]) * scale[columns[e]]
        previous, bound = bound, 0.0
        for i in range(len(scale)):
            bound = max(bound, image[i] / scale[i])
        if bound > 0.99 * previous:
            break
        for i in range(len(scale)):
            scale[i] = max(np.sqrt(scale[i] / bound) * np.sqrt(image[i]), 1e-100)
    return bound


def integrate(
    A: Entries, rate: float, x: Array, times: Array, B: Entries, drive: Piecewise | None, C: Entries, outputs: int
) -> tuple[Array, Array, Array]:
    """Move each row of `x` along `times`, in place. `drive`, if given, has a piece for each step, in that order.

    Returns the greatest |x|, the integral of |x|, and the coefficients of C x on each step, by power, row and output.
    """
    pieces = len(times) - 1
    if drive is None:
        forcing = np.zeros((pieces, 0, 0))
    else:
        forcing = _from_start(drive.degree) @ drive.coefficients if drive.degree else drive.coefficients.copy()
    peak, area = abs(x), np.zeros(x.shape)
    seen = np.zeros((pieces, _TERMS, len(x), outputs))
    march(*A, rate, times, *B, forcing, *C, x, peak, area, seen, np.zeros((2, x.shape[1])))
    series = centring() @ seen.reshape(pieces, _TERMS, len(x) * outputs)
    return peak, area, series.reshape(pieces, DEGREE + 1, len(x), outputs)


@kernel
def march(
    a_rows: Indices, a_columns: Indices, a_values: Array, rate: float, times: Array,
    b_rows: Indices, b_columns: Indices, b_values: Array, forcing: Array,
    c_rows: Indices, c_columns: Indices, c_values: Array,
    states: Array, peak: Array, area: Array, seen: Array, work: Array,
) -> None:  # fmt: skip
    """On a step of length h, x(s) is the sum of x_j s^j for s in [0, 1], with x_{j+1} = h (A x_j + B u_j) / (j + 1)."""
    term, slope, size = work[0], work[1], states.shape[1]
    for k in range(len(states)):
        x = states[k]
        for piece in range(len(times) - 1):
            h = times[piece + 1] - times[piece]
            for i in range(size):
                term[i] = x[i]
                area[k, i] += abs(h * x[i])
            remainder = 1.0
            for j in range(seen.shape[1]):
                total = 0.0
                for e in range(len(c_values)):
                    total += c_values[e] * term[np.uintp(c_columns[e])]
                    if e + 1 == len(c_values) or c_rows[e + 1] != c_rows[e]:
                        seen[piece, j, k, np.uintp(c_rows[e])] += total
                        total = 0.0
                if remainder < 1e-17 and j > forcing.shape[1] + 3:
                    break
                for e in range(len(a_values)):
                    slope[np.uintp(a_rows[e])] += a_values[e] * term[np.uintp(a_columns[e])]
                if j < forcing.shape[1]:
                    for e in range(len(b_values)):
                        slope[b_rows[e]] += b_values[e] * forcing[piece, j, b_columns[e]]
                factor = h / (j + 1)
                for i in range(size):
                    term[i] = factor * slope[i]
                    x[i] += term[i]
                    slope[i] = 0.0
                if j >= forcing.shape[1]:
                    remainder *= abs(factor) * rate
            for i in range(size):
                peak[k, i] = max(peak[k, i], abs(x[i]))


@cache
def _from_start(degree: int) -> Array:
    """From powers of z in [-1, 1] to powers of s = (z + 1) / 2."""
    return np.array([[comb(j, i) * 2.0**i * (-1) ** (j - i) for j in range(degree + 1)] for i in range(degree + 1)])


@cache
def centring() -> Array:
    """From the Taylor series in s to the nearest polynomial of DEGREE in z, by cutting its Chebyshev series short."""
    series = np.zeros((DEGREE + 1, _TERMS))
    for j in range(_TERMS):
        for i in range(min(j, DEGREE) + 1):
            series[i, j] = comb(2 * j, j - i) / 4**j * (2 if i else 1)
    powers = np.zeros((DEGREE + 1, DEGREE + 1))
    for i, unit in enumerate(np.eye(DEGREE + 1)):
        powers[: i + 1, i] = chebyshev.cheb2poly(unit)
    return powers @ series
