"""The potentials, first from the adaptive method on a coarse grid and then by Newton's method, as kernels.

W and `corners` have a first axis for the controls. shapes[j] holds the number of corners and the resting one.
offset[0] is the image of the zero control, and offset[1] the size of its terms.
"""

import numpy as np

from extremal.control.laws.corners import follow_corners
from extremal.control.reduced.adaptive import iterate
from extremal.model.arrays import Array, Indices
from extremal.model.compiled import fast_kernel, kernel

_CELLS = 380
_WEAKEST = 1e-5


@kernel
def coarse_potentials(
    W: Array, breaks: Array, corners: Array, shapes: Indices, offset: Array, noise: Array, basis: Array, prices: Array
) -> bool:
    """Make the constraints' rows orthonormal, in place and by `basis`, and solve on cells. False if either fails."""
    m, pieces, terms, rows, _ = W.shape
    k, per_piece, segments = rows - 1, max(4, _CELLS // pieces), 0
    for j in range(m):
        segments += shapes[j, 0] - 1
    count = segments * pieces * per_piece
    columns, base, lower = np.zeros((rows, count + k)), np.zeros(rows), np.zeros(count + k)
    _fill_cells(W, breaks, corners, shapes, per_piece, columns, base, lower)
    for r in range(rows):
        base[r] += offset[0, r]
    if not _whiten(columns, count, noise, basis):
        return False
    _recombine(basis, base.reshape(1, rows, 1))
    _recombine(basis, offset[:1].reshape(1, rows, 1))
    _recombine(basis, W.reshape(m * pieces * terms, rows, 2))
    for r in range(k, 0, -1):
        offset[1, r] *= abs(basis[r, r])
        for q in range(1, r):
            offset[1, r] += abs(basis[r, q]) * offset[1, q]

    upper, x, pseudo, cost = np.zeros(count + k), np.zeros(count + k), np.zeros(count + k), np.zeros(count + k)
    support, inverse, b, size = np.zeros(k, np.intp), np.zeros((k, k)), np.zeros(k), 0.0
    for j in range(count):
        upper[j] = lower[j] + 1
    for r in range(k):
        b[r], support[r], size = -base[r + 1], count + r, max(size, abs(base[r + 1]))
        columns[r + 1, count + r] = inverse[r, r] = -1.0 if b[r] < 0 else 1.0
        x[count + r], cost[count + r] = abs(b[r]), 1.0
    state, work, order, small = np.zeros(2), np.zeros((4, count + k)), np.zeros(count + k, np.intp), np.zeros((3, k))
    for phase in range(2):
        for r in range(k):
            if phase and x[count + r] > 1e-12 * size:
                return False
            upper[count + r] = x[count + r] if phase else 2 * size
        iterate(
            columns[1:], b, columns[0] if phase else cost, lower, upper, x, pseudo, support, inverse,
            -np.inf if phase else 1e-14 * size, 40 + 15 * k, state, work, order, small,
        )  # fmt: skip
    prices[0] = 1.0
    for i in range(k):
        for r in range(k):
            prices[r + 1] -= columns[0, support[i]] * inverse[i, r]
    return True


@fast_kernel
def _fill_cells(
    W: Array, breaks: Array, corners: Array, shapes: Indices, per_piece: int, columns: Array, base: Array, lower: Array
) -> None:
    """A column for each segment between corners on each cell, and the image of the resting corners."""
    m, pieces, terms, rows, _ = W.shape
    moments, series = np.zeros((per_piece, terms)), np.zeros(terms)
    for cell in range(per_piece):
        low, high, total, power = 2 * cell / per_piece - 1, 2 * (cell + 1) / per_piece - 1, 0.0, 1.0
        for i in range(terms):
            total, power = total * high + power, power * low
            moments[cell, i] = total / (i + 1) * (breaks[1] - breaks[0]) / per_piece
    first = 0
    for j in range(m):
        rest = corners[j, shapes[j, 1]]
        for piece in range(pieces):
            for r in range(rows):
                for i in range(terms):
                    series[i] = W[j, piece, i, r, 0]
                for cell in range(per_piece):
                    push, charge = 0.0, W[j, piece, 0, r, 1] * moments[cell, 0]
                    for i in range(terms):
                        push += series[i] * moments[cell, i]
                    base[r] += push * rest[0] + charge * rest[1]
                    for v in range(shapes[j, 0] - 1):
                        place = first + (v * pieces + piece) * per_piece + cell
                        rise, cost = corners[j, v + 1, 0] - corners[j, v, 0], corners[j, v + 1, 1] - corners[j, v, 1]
                        columns[r, place], lower[place] = push * rise + charge * cost, -1.0 * (v < shapes[j, 1])
        first += (shapes[j, 0] - 1) * pieces * per_piece


@fast_kernel
def _whiten(columns: Array, count: int, noise: Array, basis: Array) -> bool:
    """Gram and Schmidt on the constraints' rows. False if one is nearly lost in the others or in rounding."""
    basis[0, 0] = 1.0
    for r in range(1, len(columns)):
        basis[r, r] = 1.0
        for q in range(1, r + 1):
            product = 0.0
            for j in range(count):
                product += columns[r, j] * columns[q, j] * count
            if q == r and not product > (_WEAKEST * noise[r]) ** 2:
                return False
            share = product if q < r else 1 - 1 / np.sqrt(product)
            for j in range(count):
                columns[r, j] = columns[r, j] - share * columns[q, j] if q < r else columns[r, j] / np.sqrt(product)
            for j in range(q + 1):
                basis[r, j] = basis[r, j] - share * basis[q, j] if q < r else basis[r, j] / np.sqrt(product)
    return True


@kernel
def _recombine(basis: Array, stack: Array) -> None:
    """Apply the lower triangular basis to the first column of each matrix."""
    for i in range(len(stack)):
        for r in range(len(basis) - 1, 0, -1):
            total = 0.0
            for q in range(1, r + 1):
                total += basis[r, q] * stack[i, q, 0]
            stack[i, r, 0] = total


@kernel
def settle(
    W: Array, breaks: Array, corners: Array, shapes: Indices, offset: Array, prices: Array, times: Array,
    chosen: Indices, counts: Indices,
) -> float:  # fmt: skip
    """Newton's method, halving any step that lowers the dual. Returns the bound, or NaN if the target is not met."""
    m, _, terms, rows, _ = W.shape
    reach, sums, system, step = (
        np.zeros((1, rows)),
        np.zeros((rows + 3, rows)),
        np.zeros((rows, rows + 1)),
        np.zeros(rows),
    )
    costs, cuts, rivals = np.zeros((6, terms)), np.zeros(2 + 12 * terms), np.zeros(3, np.intp)
    best, last_miss = -np.inf, np.inf
    for _ in range(30):
        for r in range(rows):
            reach[0, r] = offset[0, r]
            for q in range(rows + 1):
                system[r, q] = 0.0
            system[r, 0] = offset[1, r]
        for j in range(m):
            sums.fill(0.0)
            counts[j] = follow_corners(
                W[j], breaks, corners[j, : shapes[j, 0]], shapes[j, 1], prices, reach, sums, times[j], chosen[j], costs,
                cuts, rivals,
            )  # fmt: skip
            if counts[j] > times.shape[1]:
                return np.nan
            for r in range(rows):
                system[r, 0] += sums[rows, r]
                for q in range(1, rows):
                    system[r, q] += sums[r, q]
        value, size, miss, effort = 0.0, 0.0, 0.0, 0.0
        for r in range(rows):
            value, size = value + prices[0, r] * reach[0, r], size + abs(prices[0, r]) * system[r, 0]
            if r:
                miss, effort, system[r, rows] = max(miss, abs(reach[0, r])), max(effort, system[r, 0]), reach[0, r]
        if miss <= 1e-14 * effort or 0.5 * last_miss <= miss <= 1e-13 * effort:
            # A value that is lost in the rounding of its terms needs the general solver's care.
            return value if abs(value) > 1e-5 * size else np.nan
        if value < best - 1e-13 * size:
            for r in range(1, rows):
                step[r] /= 2
                prices[0, r] -= step[r]
            continue
        best, last_miss = value, miss
        if not _solve_definite(system, step):
            return np.nan
        for r in range(1, rows):
            prices[0, r] += step[r]
    return np.nan


@kernel
def _solve_definite(system: Array, step: Array) -> bool:
    """Eliminate in rows and columns from 1 on; the right side is the last column. False if it is nearly singular."""
    rows = len(step)
    for r in range(1, rows):
        step[r] = system[r, r]
    for r in range(1, rows):
        if not system[r, r] > 1e-11 * step[r]:
            return False
        for i in range(1, rows):
            factor = system[i, r] / system[r, r] if i != r else 0.0
            for q in range(r, rows + 1):
                system[i, q] -= factor * system[r, q]
    for r in range(1, rows):
        step[r] = system[r, rows] / system[r, r]
    return True
