"""The usual call of a controller, compiled whole: pass the switches behind, settle the rest, and prove the result."""

import numpy as np

from extremal.control.laws.corners import follow_corners
from extremal.control.replanning.switch_newton import drop, piece_of, settle
from extremal.control.shortening import shorten
from extremal.model.arrays import Array, Indices
from extremal.model.compiled import kernel

_GAP = 1e-10  # as a share of the Lagrangian's terms


@kernel
def replan(
    V: Array, W: Array, breaks: Array, corners: Array, shapes: Indices, softness: Array, priced: int, rounding: float,
    now: float, offset: Array, cautious: int, prices: Array, first: Array, times: Array, jumps: Array, owners: Indices,
    count: int,
) -> tuple[int, bool, bool]:  # fmt: skip
    """Returns the number of switches, whether they meet the target, and whether the dual bound meets their cost.

    W and `corners` have a first axis for the laws, and shapes[law] holds its number of corners and its resting one.
    """
    rows, i = len(prices), np.int64(0)
    while i < count:
        if times[i] < now:
            count = drop(first, times, jumps, owners, count, int(i), int(np.int64(-1)))
        else:
            i += 1
    reach, work, system = np.zeros(rows), np.zeros((count + 1, 3, rows + 1)), np.zeros((rows, rows + 1))
    count, settled = settle(
        V,
        breaks,
        now,
        offset,
        softness,
        priced,
        prices,
        first,
        times,
        jumps,
        owners,
        count,
        reach,
        work,
        system,
        cautious,
    )
    if not settled:
        return count, False, False
    least, effort = _least(W, breaks, corners, shapes, now, prices, first)
    for r in range(rows):
        least -= prices[r] * reach[r]
        effort += abs(prices[r]) * (abs(offset[r]) + rounding / _GAP)
    return count, True, -least <= _GAP * effort


@kernel
def _least(
    W: Array, breaks: Array, corners: Array, shapes: Indices, now: float, prices: Array, first: Array
) -> tuple[float, float]:
    """The least of prices·reach over all controls, and the size of its terms. Rounding is taken out of `first`."""
    piece, (laws, _, terms, rows, width) = piece_of(breaks, now), W.shape
    ahead, most = breaks[piece:].copy(), corners.shape[1]
    ahead[0] = now
    reach, sums, chosen = np.zeros((1, rows)), np.zeros((rows + 3, rows)), np.zeros(1, np.intp)
    costs, cuts, rivals = np.zeros((most + 3, terms)), np.zeros(2 + 4 * terms * most), np.zeros(most, np.intp)
    for law in range(laws):
        weights = W[law, piece:].copy()
        shorten(weights[0], (now - breaks[piece]) / (breaks[piece + 1] - breaks[piece]))
        follow_corners(
            weights, ahead, corners[law, : shapes[law, 0]], shapes[law, 1], prices.reshape(1, rows), reach, sums,
            np.zeros(1), chosen, costs, cuts, rivals,
        )  # fmt: skip
        for v in range(shapes[law, 0]):
            for c in range(width):
                level = corners[law, v, c]
                if abs(first[law * width + c] - level) <= 1e-13 * (abs(level) + abs(corners[law, 0, c])):
                    first[law * width + c] = level
    least, effort = 0.0, 0.0
    for r in range(rows):
        least, effort = least + prices[r] * reach[0, r], effort + abs(prices[r]) * sums[rows, r]
    return least, effort


@kernel
def apply_at(series: Array, breaks: Array, t: float, vector: Array, product: Array) -> None:
    """A matrix function at t, times a vector."""
    piece = piece_of(breaks, t)
    z = 2 * (t - breaks[piece]) / (breaks[piece + 1] - breaks[piece]) - 1
    for r in range(len(product)):
        product[r] = 0.0
        for j in range(series.shape[1] - 1, -1, -1):
            product[r] *= z
            for c in range(len(vector)):
                product[r] += series[piece, j, r, c] * vector[c]
