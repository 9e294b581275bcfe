"""A polynomial cost in one control, convex or not: compare every stationary point and both ends at each time."""

import numpy as np

from extremal.control.laws.groups import Group
from extremal.control.laws.smooth import CAPPED, Choice, SmoothLaw
from extremal.dynamics.roots import bracketed_root, horner
from extremal.model.arrays import Array, Indices
from extremal.model.compiled import kernel

_LOW_END, _HIGH_END, _KINK, _FIRST_WELL = 0, 1, 2, 3


class ScalarLaw(SmoothLaw):
    def __init__(self, group: Group, grows: bool) -> None:
        self.controls, self.costs, self.grows = group.controls, group.costs, grows
        # The power of u in each column; 0 stands for |u|.
        self.powers = np.array([1, *(column.powers[0] if column.powers else 0 for column in group.columns)])
        self.ends = np.concatenate([group.lower, group.upper])
        self.has_caps = bool(np.isinf(self.ends).any())
        self.size = group.sizes()
        self.cap = float(group.cap * self.size[0])

    def cost_sizes(self) -> Array:
        return np.asarray(self.size ** self.powers[1:].clip(1))

    def choose(self, rates: Array, terms: Array) -> Choice:
        count, top = len(rates), int(self.powers.max())
        series = np.zeros((count, top + 1))
        series[:, self.powers] = rates
        u, bend, regime = np.empty(count), np.empty(count), np.empty(count, np.intp)
        noise = 1e-14 * terms[:, 0]
        _minimise(
            series,
            noise,
            self.ends[0],
            self.ends[1],
            self.cap,
            u,
            bend,
            regime,
            np.empty((top + 1, top + 1)),
            np.empty((2, top + 2)),
        )
        lifted = np.vander(u, top + 1, increasing=True)
        lifted[:, 0] = abs(u)
        return Choice(lifted[:, self.powers], bend[:, None, None], regime)


@kernel
def _minimise(
    series: Array, noise: Array, lower: float, upper: float, cap: float, u: Array, bend: Array, regime: Indices,
    derivatives: Array, roots: Array,
) -> None:  # fmt: skip
    """Each row of `series` holds the weight of |u|, then those of u, u², ..."""
    for row in range(len(series)):
        weights, top = series[row], series.shape[1] - 1
        while top > 1 and weights[top] == 0:
            top -= 1
        # Beyond `far` the leading term rules (Fujiwara's bound), so an end there is better only if the cost falls.
        far = cap if top == 1 else 1e-300
        for j in range(1, top):
            far = max(
                far, 2.5 * ((abs(weights[j]) + abs(weights[0]) * (j == 1)) / abs(weights[top])) ** (1 / (top - j))
            )
        falls_left, falls_right = top == 1 or weights[top] * (1 - 2 * (top % 2)) < 0, top == 1 or weights[top] < 0
        low = lower if lower > -np.inf else min(0.0, upper) - (max(far, cap) * 2 if falls_left else far)
        high = upper if upper < np.inf else max(0.0, lower) + (max(far, cap) * 2 if falls_right else far)

        derivatives[0, 0] = 0.0
        for j in range(1, top + 1):
            derivatives[0, j] = weights[j]
        for order in range(1, top + 1):
            for j in range(top + 1 - order):
                derivatives[order, j] = (j + 1) * derivatives[order - 1, j + 1]
        cost, slope = derivatives[0, : top + 1], derivatives[1, :top]
        best = min(max(0.0, low), high)
        least, kind = (
            horner(cost, best) + weights[0] * abs(best),
            _KINK if low < best < high else _LOW_END + (best > low),
        )
        if top > 1 and weights[0] == 0 and kind == _KINK:
            kind = _FIRST_WELL  # with no |u| in the cost, zero is a point like any other
        for end in range(2):
            point = high if end else low
            value = horner(cost, point) + weights[0] * abs(point)
            if value < least - noise[row] * abs(point - best) and (
                top == 1 or _may_hold(point, lower, upper, falls_right if end else falls_left)
            ):
                best, least, kind = point, value, (_LOW_END + end if point in (lower, upper) else CAPPED)

        count = _inflections(derivatives, top, max(low, -far), min(high, far), roots) if top > 1 else 0
        for well in range(count - 1):
            for side in range(2 if weights[0] != 0 else 1):
                left, right = roots[0, well], roots[0, well + 1]
                if weights[0] != 0:
                    left, right = (max(left, 0.0), right) if side else (left, min(right, 0.0))
                slope[0] = weights[1] + weights[0] * (2 * side - 1)
                if left < right and horner(slope, left) < 0 <= horner(slope, right):
                    point = bracketed_root(slope, left, right, True)
                    value = horner(cost, point) + weights[0] * abs(point)
                    # Next to an end or a kink, values tie to rounding, but a stationary point is always the lower.
                    if value < least or left <= best <= right:
                        best, least, kind = point, value, _FIRST_WELL + 2 * well + side
        curvature = horner(derivatives[2, : top - 1], best) if kind >= _FIRST_WELL else 0.0
        u[row], regime[row], bend[row] = best, kind, 1 / curvature if curvature > 0 else 0.0


@kernel
def _may_hold(point: float, lower: float, upper: float, falls: bool) -> bool:
    return falls or point in (lower, upper)


@kernel
def _inflections(derivatives: Array, top: int, low: float, high: float, roots: Array) -> int:
    """Put `low`, the sign changes of the second derivative and `high` in roots[0], and return their number.

    Each derivative is monotone between the sign changes of the next, so those bracket its own.
    """
    roots[0, 0], roots[0, 1], count = low, high, 2
    for order in range(top - 1, 1, -1):
        polynomial, found = derivatives[order, : top + 1 - order], 1
        for i in range(count):
            roots[1, i] = roots[0, i]
        for i in range(count - 1):
            left, right = horner(polynomial, roots[1, i]), horner(polynomial, roots[1, i + 1])
            if left * right < 0:
                roots[0, found] = bracketed_root(polynomial, roots[1, i], roots[1, i + 1], right > 0)
                found += 1
        roots[0, found], count = high, found + 1
    return count
