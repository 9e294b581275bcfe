"""Bang-bang control: over a box or polytope, a cost that is linear in v is least at a corner."""

import numpy as np
from numpy.typing import NDArray

from extremal.control.laws.law import Law, Reply, merged_steps
from extremal.dynamics.roots import horner, sign_changes
from extremal.model.arrays import Array, Indices
from extremal.model.compiled import fast_kernel, kernel
from extremal.model.piecewise import Piecewise

_NOISE = 2e-14  # a corner takes over only if it is better by this share of the rate's terms


class CornerLaw(Law):
    """`corners` holds lifted controls, in order for a single control. `caps` marks those that stand for infinity."""

    def __init__(self, controls: Indices, costs: Indices, corners: Array, caps: NDArray[np.bool_], size: Array) -> None:
        self.controls, self.costs, self.corners, self.caps, self.size = controls, costs, corners, caps, size
        self.rest = int((abs(corners[:, : len(controls)]) / size).sum(axis=1).argmin())
        self.has_caps = bool(caps.any())

    def reply(self, weights: Piecewise, prices: Array) -> Reply:
        reach, effort, hessian, times, chosen = self._follow(weights, prices[None])

        def control() -> Piecewise:
            return merged_steps(np.append(times, weights.breaks[-1]), self.corners[chosen])

        return Reply(reach[0], effort, hessian, control, self.has_caps and bool(self.caps[chosen].any()))

    def reaches(self, weights: Piecewise, prices: Array) -> Array:
        return self._follow(weights, prices)[0]

    def _follow(self, weights: Piecewise, prices: Array) -> tuple[Array, Array, Array, Array, Indices]:
        pieces, terms, rows, _ = weights.coefficients.shape
        count, room = len(self.corners), 4 * pieces + 64
        while True:
            reach, sums = np.zeros(prices.shape), np.zeros((rows + 3, rows))
            times, chosen = np.empty(room), np.empty(room, np.intp)
            arcs = follow_corners(
                weights.coefficients, weights.breaks, self.corners, self.rest, np.array(prices), reach, sums, times,
                chosen, np.empty((count + 3, terms)), np.empty(2 + terms * 4 * count), np.empty(count, np.intp),
            )  # fmt: skip
            if arcs <= room:
                return reach, sums[rows], sums[:rows], times[:arcs], chosen[:arcs]
            room = arcs


@kernel
def follow_corners(
    W: Array, breaks: Array, corners: Array, rest: int, prices: Array, reach: Array, sums: Array, times: Array,
    chosen: Indices, costs: Array, cuts: Array, rivals: Indices,
) -> int:  # fmt: skip
    """Follow the cheapest corner through time, for each row of prices, and add up its reach.

    For the last row, `times` and `chosen` get the arcs, whose number is returned; `sums` gets the Hessian, then the
    effort. The remaining rows of `sums`, and the last three arguments, are work space.
    """
    rows, arcs = W.shape[2], 0
    for k in range(len(prices)):
        floor = _mean_noise(W, breaks, prices[k], corners)
        current, arcs, decided, piece = rest, 1, False, 0
        times[0], chosen[0], gained = breaks[0], rest, sums[rows + 1]
        for r in range(rows):
            gained[r] = 0.0
        while piece < len(W):
            noise = floor + _corner_costs(W[piece], prices[k], corners, costs)
            count, rival_count = _crossings(costs, len(corners), noise, cuts, rivals)
            half = (breaks[piece + 1] - breaks[piece]) / 2
            for i in range(count - 1):
                middle = (cuts[i] + cuts[i + 1]) / 2
                best, least, next_least = current, horner(costs[current], middle), np.inf
                for r in range(rival_count):
                    cost = horner(costs[rivals[r]], middle)
                    if rivals[r] != current:
                        best = rivals[r] if cost < min(least - noise, next_least) else best
                        next_least = min(next_least, cost)
                if best != current and not decided:
                    # So far the rates were lost in rounding. The first clear choice holds from the start.
                    current, chosen[0], decided, piece = best, best, True, -1
                    for r in range(rows):
                        gained[r] = sums[rows, r] = 0.0
                    break
                if best != current:
                    if arcs < len(times):
                        times[arcs], chosen[arcs] = breaks[piece] + (cuts[i] + 1) * half, best
                    arcs += 1
                    if k == len(prices) - 1:
                        _add_switch(W[piece], corners, costs, current, best, cuts[i], half, sums)
                decided, current = decided or next_least > least + noise, best
                _add_arc(W[piece], corners[best], cuts[i], cuts[i + 1], half, gained, sums[rows])
            piece += 1
        for r in range(rows):
            reach[k, r] += gained[r]
    return arcs


@kernel
def _mean_noise(W: Array, breaks: Array, prices: Array, corners: Array) -> float:
    """The rounding of the rates as a whole. Where they have died away below it, their signs mean nothing."""
    total = 0.0
    for c in range(W.shape[3]):
        width = abs(corners[-1, c] - corners[0, c])
        for piece in range(len(W)):
            for r in range(len(prices)):
                total += abs(prices[r] * W[piece, 0, r, c]) * width * (breaks[piece + 1] - breaks[piece])
    return float(1e-15 * total / (breaks[-1] - breaks[0]))


@fast_kernel
def _corner_costs(W: Array, prices: Array, corners: Array, costs: Array) -> float:
    """Fill in each corner's cost on one piece, as a polynomial, and return the size of its rounding."""
    terms, rows, columns = W.shape
    size, rates = 0.0, len(corners)  # that row of `costs` is free
    for c in range(columns):
        widest, total = 0.0, 0.0
        for j in range(terms):
            rate, magnitude = 0.0, 0.0
            for r in range(rows):
                term = prices[r] * W[j, r, c]
                rate, magnitude = rate + term, magnitude + abs(term)
            costs[rates, j], total = rate, total + magnitude
        for v in range(len(corners)):
            level, widest = corners[v, c], max(widest, abs(corners[v, c] - corners[0, c]))
            for j in range(terms):
                costs[v, j] = costs[rates, j] * level + (costs[v, j] if c else 0.0)
        size += total * widest
    return _NOISE * size


@kernel
def _crossings(costs: Array, corner_count: int, noise: float, cuts: Array, rivals: Indices) -> tuple[int, int]:
    """List the corners that may be cheapest somewhere on the piece, and the sorted points where two of them cross."""
    terms, leader, rival_count = costs.shape[1], 0, 0
    for v in range(corner_count):
        if costs[v, 0] < costs[leader, 0]:
            leader = v
    for v in range(corner_count):
        margin = costs[v, 0] - costs[leader, 0]
        for j in range(1, terms):
            margin -= abs(costs[v, j] - costs[leader, j])
        if margin <= 2 * noise:
            rivals[rival_count] = v
            rival_count += 1
    difference, cuts[0], count = costs[corner_count], -1.0, int(np.int64(1))
    for a in range(rival_count):
        for b in range(a):
            for j in range(terms):
                difference[j] = costs[rivals[a], j] - costs[rivals[b], j]
            first = count
            last = sign_changes(difference, noise, cuts, count, costs[corner_count + 1])
            for i in range(first, last):
                # Keep a crossing only if no third corner is cheaper there.
                z, kept = cuts[i], True
                level = horner(costs[rivals[a]], z)
                for r in range(rival_count):
                    kept = kept and (r in (a, b) or horner(costs[rivals[r]], z) >= level - 4 * noise)
                if kept and count < len(cuts) - terms - 1:
                    place = count
                    while cuts[place - 1] > z:
                        cuts[place] = cuts[place - 1]
                        place -= 1
                    cuts[place] = z
                    count += 1
    cuts[count] = 1.0
    return count + 1, rival_count


@kernel
def _add_arc(W: Array, corner: Array, low: float, high: float, half: float, reach: Array, effort: Array) -> None:
    terms, rows, columns = W.shape
    for c in range(columns):
        total, power, push = 0.0, 1.0, corner[c] * (high - low) * half
        for j in range(terms if push else 0):
            total, power = total * high + power, power * low
            moment = total * push / (j + 1)
            for r in range(rows):
                term = W[j, r, c] * moment
                reach[r] += term
                effort[r] += abs(term)


@kernel
def _add_switch(W: Array, corners: Array, costs: Array, old: int, new: int, z: float, half: float, sums: Array) -> None:
    """A switch adds a aᵀ / |slope| to the Hessian, where a = W (jump in v) and the slope is that of prices · a."""
    terms, rows, columns = W.shape
    value, slope = 0.0, 0.0
    for j in range(terms - 1, -1, -1):
        slope = slope * z + value
        value = value * z + costs[old, j] - costs[new, j]
    if not abs(value) < 1e-7 * abs(slope):
        return  # a coefficient jumps here, and holds the switch in place
    a = sums[rows + 2]
    for r in range(rows):
        a[r] = 0.0
        for j in range(terms - 1, -1, -1):
            a[r] *= z
            for c in range(columns):
                a[r] += W[j, r, c] * (corners[old, c] - corners[new, c])
    for r in range(rows):
        for other in range(rows):
            sums[r, other] += a[r] * a[other] * half / abs(slope)
