"""Sweep, start, settle and replay, as kernels. Row 0 of every reduced array is the objective."""

import numpy as np

from extremal.control.express.potentials import coarse_potentials, settle
from extremal.dynamics.taylor import REACH, balance, march
from extremal.model.arrays import Array, Indices
from extremal.model.compiled import fast_kernel, kernel

_MOST_PIECES = 300
_MOST_GROWTH = 1e3


@kernel
def solve(
    plant: Array, ends: Array, costs: Array, start: float, end: float, centring: Array, found: Array, totals: Array
) -> tuple[Array, Array]:
    """The control's breaks and levels, with no levels on failure.

    plant is [A, B, c]; `ends` holds the bounds on x(t0) and on x(T), then the final cost; `costs` holds the bounds on
    u, then the weights of u and |u|. `found` gets x(T), the greatest |x|, the multipliers of x(T), and the costates
    at the start and end. `totals` gets the bound, the running cost and the size of its terms.
    """
    n, m, failure = len(plant), costs.shape[1], (np.zeros(0), np.zeros((0, 0)))
    fixed, k = np.zeros(n, np.intp), 0
    for i in range(n):
        if ends[0, i] != ends[1, i] or not (ends[2, i] == ends[3, i] or ends[2, i] == -ends[3, i] == -np.inf):
            return failure
        if ends[2, i] == ends[3, i]:
            fixed[k], k = i, k + 1
    for j in range(m):
        if not (-np.inf < costs[0, j] < costs[1, j] < np.inf and costs[3, j] >= 0):
            return failure
    A, inputs = _entries(plant, int(np.int64(0)), n), _entries(plant, n, n + m + 1)
    scale = np.ones(n)
    rate = balance(A[0], A[1], A[2], 1 / (end - start), scale, np.zeros(n))
    if k == 0 or rate * (end - start) > REACH * _MOST_PIECES:
        return failure

    pieces = max(5, int(np.ceil(rate * (end - start) / REACH)))
    breaks, backward, rows = np.zeros(pieces + 1), np.zeros(pieces + 1), np.zeros((k + 1, n))
    for i in range(pieces + 1):
        breaks[i] = backward[pieces - i] = end if i == pieces else start + (end - start) * i / pieces
    for i in range(n):
        rows[0, i] = ends[4, i]
    for r in range(k):
        rows[r + 1, fixed[r]] = 1.0
    W, offset, area = np.zeros((m, pieces, len(centring), k + 1, 2)), np.zeros((2, k + 1)), np.zeros((k + 1, n))
    if not _sweep(A, inputs, rate, scale, backward, centring, rows, area, W, offset[0]):
        return failure
    noise = np.zeros(k + 1)
    for r in range(k + 1):
        target = ends[2, fixed[r - 1]] if r else 0.0
        offset[0, r], offset[1, r] = offset[0, r] - target, abs(offset[0, r]) + abs(target)
        for i in range(n):
            offset[0, r] += rows[r, i] * ends[0, i]
            offset[1, r] += abs(rows[r, i] * ends[0, i])
            for j in range(m):
                noise[r] += area[r, i] * abs(plant[i, n + j]) * (costs[1, j] - costs[0, j])

    corners, shapes = _corners(costs, W)
    prices, basis = np.zeros((1, k + 1)), np.zeros((k + 1, k + 1))
    if not coarse_potentials(W, breaks, corners, shapes, offset, noise, basis, prices[0]):
        return failure
    room = 8 * pieces + 16
    times, chosen, counts = np.zeros((m, room)), np.zeros((m, room), np.intp), np.zeros(m, np.intp)
    totals[0] = settle(W, breaks, corners, shapes, offset, prices, times, chosen, counts)
    if not np.isfinite(totals[0]):
        return failure

    for r in range(k + 1):
        multiplier = 0.0
        for q in range(k + 1):
            multiplier += prices[0, q] * basis[q, r]
        if r:
            found[2, fixed[r - 1]] = multiplier
        for i in range(n):
            found[3, i] += multiplier * rows[r, i]
    for i in range(n):
        found[0, i], found[1, i], found[4, i] = ends[0, i], abs(ends[0, i]), ends[4, i] + found[2, i]
    edges, levels = _merged(times, chosen, counts, corners, end)
    _replay(A, inputs, rate, breaks, edges, levels, costs, found, totals)
    return edges, levels


@kernel
def _entries(plant: Array, first: int, last: int) -> tuple[Indices, Indices, Array]:
    room = len(plant) * (last - first)
    rows, columns, values, count = np.zeros(room, np.intp), np.zeros(room, np.intp), np.zeros(room), 0
    for i in range(len(plant)):
        for j in range(first, last):
            if plant[i, j] != 0:
                rows[count], columns[count], values[count] = i, j - first, plant[i, j]
                count += 1
    return rows[:count], columns[:count], values[:count]


@fast_kernel
def _sweep(
    A: tuple[Indices, Indices, Array], inputs: tuple[Indices, Indices, Array], rate: float, scale: Array,
    backward: Array, centring: Array, rows: Array, area: Array, W: Array, drift: Array,
) -> bool:  # fmt: skip
    """Carry the rows back to the start, filling in W and the drift's integral. False if they grow too much."""
    (m, pieces, terms, count, _), n = W.shape, rows.shape[1]
    negated, sizes, peak = np.zeros(len(A[2])), np.zeros(count), np.zeros((count, n))
    for e in range(len(negated)):
        negated[e] = -A[2][e]
    for r in range(count):
        for i in range(n):
            sizes[r] = max(sizes[r], abs(rows[r, i]) * scale[i])
    seen, series = np.zeros((pieces, centring.shape[1], count, m + 1)), np.zeros(centring.shape[1])
    march(
        A[1], A[0], negated, rate, backward, A[0][:0], A[0][:0], negated[:0], np.zeros((pieces, 0, 0)),
        inputs[1], inputs[0], inputs[2], rows, peak, area, seen, np.zeros((2, n)),
    )  # fmt: skip
    for r in range(count):
        for i in range(n):
            if not peak[r, i] * scale[i] <= _MOST_GROWTH * sizes[r]:
                return False
        for piece in range(pieces):
            for column in range(m + 1):
                size = 0.0
                for j in range(len(series)):
                    series[j] = seen[piece, j, r, column]
                    size += abs(series[j])
                for power in range(terms if size else 0):
                    total = 0.0
                    for j in range(len(series)):
                        total += centring[power, j] * series[j]
                    if column < m:
                        W[column, pieces - 1 - piece, power, r, 0] = -total if power % 2 else total
                    elif power % 2 == 0:
                        drift[r] += total * (backward[piece] - backward[piece + 1]) / (power + 1)
    return True


@kernel
def _corners(costs: Array, W: Array) -> tuple[Array, Indices]:
    """Each control's corners as (u, |u|), their count and the one nearest zero. The running cost joins row 0."""
    m = costs.shape[1]
    corners, shapes = np.zeros((m, 3, 2)), np.zeros((m, 2), np.intp)
    for j in range(m):
        low, high = costs[0, j], costs[1, j]
        count = 3 if low < 0 < high and costs[3, j] > 0 else 2
        corners[j, 0, 0], corners[j, 0, 1], corners[j, count - 1, 0], corners[j, count - 1, 1] = (
            low,
            abs(low),
            high,
            abs(high),
        )
        shapes[j, 0], shapes[j, 1] = count, count == 3 or abs(high) < abs(low)
        for piece in range(W.shape[1]):
            W[j, piece, 0, 0, 0] += costs[2, j]
            W[j, piece, 0, 0, 1] = costs[3, j]
    return corners, shapes


@kernel
def _merged(times: Array, chosen: Indices, counts: Indices, corners: Array, end: float) -> tuple[Array, Array]:
    """The arcs of all the controls on common breaks. Switches within rounding of each other are one."""
    m, room = len(counts), times.size
    edges, levels, at, count = np.zeros(room + 1), np.zeros((room, m)), np.zeros(m, np.intp), 0
    edges[0], sliver = times[0, 0], 1e-13 * (end - times[0, 0])
    while edges[count] < end:
        following = end
        for j in range(m):
            while at[j] + 1 < counts[j] and times[j, at[j] + 1] <= edges[count] + sliver:
                at[j] += 1
            levels[count, j] = corners[j, chosen[j, at[j]], 0]
            if at[j] + 1 < counts[j] and times[j, at[j] + 1] < end - sliver:
                following = min(following, times[j, at[j] + 1])
        count += 1
        edges[count] = following
    return edges[: count + 1], levels[:count]


@kernel
def _replay(
    A: tuple[Indices, Indices, Array], inputs: tuple[Indices, Indices, Array], rate: float, breaks: Array, edges: Array,
    levels: Array, costs: Array, found: Array, totals: Array,
) -> None:  # fmt: skip
    """Integrate the plant forward under the control, and add up its running cost."""
    (arcs, m), n = levels.shape, found.shape[1]
    times, forcing = np.zeros(len(breaks) + arcs), np.ones((len(breaks) + arcs, 1, m + 1))
    times[0], count, piece = edges[0], 0, 1
    for arc in range(arcs):
        for j in range(m):
            linear, absolute = costs[2, j] * levels[arc, j], costs[3, j] * abs(levels[arc, j])
            totals[1] += (linear + absolute) * (edges[arc + 1] - edges[arc])
            totals[2] += (abs(linear) + absolute) * (edges[arc + 1] - edges[arc])
        while times[count] < edges[arc + 1]:
            for j in range(m):
                forcing[count, 0, j] = levels[arc, j]
            count += 1
            times[count] = min(edges[arc + 1], breaks[piece])
            piece += times[count] == breaks[piece]
    march(
        A[0], A[1], A[2], rate, times[: count + 1], inputs[0], inputs[1], inputs[2], forcing, A[0][:0], A[0][:0],
        A[2][:0], found[:1], found[1:2], np.zeros((1, n)), np.zeros((count, 29, 1, 0)), np.zeros((2, n)),
    )  # fmt: skip
