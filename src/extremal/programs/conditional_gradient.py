"""Conditional gradient (Algorithm MIN of Enkhbat and Bayartugs) on any convex set, with fully corrective steps.

Each iteration moves towards the farthest point along the gradient. Alone that zigzags near an optimum inside a face,
so Newton's method then weighs the points found so far anew, and drops those that get no weight.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.errors import ProblemError
from extremal.model.functions import Function
from extremal.model.run import Run
from extremal.model.sets import ConvexSet
from extremal.programs.objective import Mixture, Objective

_FULL_PRECISION = 1e-14
_PATIENCE = 12  # iterations with no progress before giving up
_MARGINS = np.array([1.001, 1.1, 2, 8, 1e2, 1e4, 1e6])


@dataclass(frozen=True, eq=False)
class Tangent:
    """A proof of `bound`, valid if sign·(numerator - bound·denominator) is convex and the denominator is positive.

    The tangent of that function at `point` is nowhere negative on the set: it falls along `direction`, and the
    set ends at `height`.
    """

    bound: float
    point: Array
    direction: Array
    height: float
    proof: Any


def conditional_gradient(
    function: Function, convex_set: ConvexSet, run: Run, sign: int = 1, start: Array | None = None
) -> tuple[Mixture, Tangent | None]:
    """Minimise sign·function over a bounded set, on which any denominator is positive.

    The point is a local optimum. The caller must check the condition of `Tangent` before claiming its bound.
    """
    objective = Objective(function, sign)
    with np.errstate(all="ignore"):
        best = correct_to_optimum(objective, convex_set, run, first_point(objective, convex_set, run, start))
    return best, tangent_bound(function, convex_set, sign, best.point)


def first_point(objective: Objective, convex_set: ConvexSet, run: Run, start: Array | None) -> Mixture:
    """`start` if the objective is defined there, else the best of a few support points, or their mean."""
    if start is not None and np.isfinite(gain := objective.gain(start)):
        return Mixture.single(start, objective.flip * gain)
    size = convex_set.size or objective.function.size or (0 if start is None else len(start))
    directions = np.random.default_rng(run.seed).standard_normal((4, size))
    directions = np.vstack([directions, -directions])
    points = convex_set.support_planes(directions).points
    found = np.isfinite(points).all(axis=1)
    if not found.any():
        raise ProblemError("this method needs a bounded set; bound every variable, or use auto")
    points, directions = points[found], directions[found]
    gains = objective.gains(points)
    best = int(gains.argmax())
    if np.isfinite(gains[best]):
        return Mixture.single(points[best], objective.flip * gains[best], directions[best])
    middle = points.mean(axis=0)
    return Mixture(middle, objective.flip * objective.gain(middle), directions, np.full(len(points), 1 / len(points)))


def correct_to_optimum(
    objective: Objective, convex_set: ConvexSet, run: Run, start: Mixture, most: int = 100_000, quiet: bool = False
) -> Mixture:
    """At most `most` iterations from `start`, which stop where no direction in the set raises the gain."""
    if not np.isfinite(start.value):
        return start
    points = start.point[None] if len(start.weights) == 1 else convex_set.support_planes(start.directions).points
    if not np.isfinite(points).all():
        return start
    directions, weights = start.directions, start.weights
    least_rise, last_gain, idle = np.inf, -np.inf, 0
    for iteration in range(most):
        x = weights @ points
        gain = objective.gain(x)
        slope = _finite(objective.slope(x, gain))
        farthest = convex_set.support_planes(slope[None]).points[0] if slope.any() else x
        if not np.isfinite(farthest).all():
            break
        rise = float(slope @ (farthest - x) / objective.parts(x[None])[1][0])
        if not quiet:
            run.report(objective.flip * gain, None, iteration)
            if run.explain:
                values = {"k": iteration, "value": objective.flip * gain, "eta": -rise, "points mixed": len(weights)}
                run.record("Conditional gradient", values=values)
        progress = rise < 0.9 * least_rise or gain - last_gain > 1e-12 * abs(gain)
        least_rise, last_gain, idle = min(rise, least_rise), gain, 0 if progress else idle + 1
        if not rise > _FULL_PRECISION * abs(gain) or idle > _PATIENCE or run.expired:
            break
        share = line_search(objective, x, farthest - x)
        points, directions = np.vstack([points, farthest]), np.vstack([directions, slope])
        weights = _reweigh(objective, points, np.append((1 - share) * weights, share))
        points, directions, weights = points[weights > 0], directions[weights > 0], weights[weights > 0]
    x = weights @ points
    return Mixture(x, objective.flip * objective.gain(x), directions, weights)


def line_search(objective: Objective, x: Array, step: Array) -> float:
    """An s in [0, 1] at which the gain at x + s·step is locally greatest; for a quadratic ratio, the first."""
    if not objective.is_quadratic:
        return _search_by_roots(objective, x, step)
    (f0, f1, f2), (g0, g1, g2) = objective.along(x, step)
    # The derivative of f/g has the sign of a·s² + 2b·s + c.
    a, b, c = f2 * g1 - f1 * g2, f2 * g0 - f0 * g2, f1 * g0 - f0 * g1
    if not c > 0:
        return 0.0
    divisor = np.sqrt((b / c) ** 2 - a / c) - b / c
    share = float(1 / divisor) if divisor > 1 else 1.0
    return share if g0 + share * (g1 + share * g2) > 1e-12 * g0 else share / 2


def _rate(objective: Objective, x: Array, step: Array) -> float:
    gain = objective.gain(x)
    rate = float(_finite(objective.slope(x, gain)) @ step) if np.isfinite(gain) else np.nan
    return rate if np.isfinite(rate) else -np.inf


def _search_by_roots(objective: Objective, x: Array, step: Array) -> float:
    from scipy.optimize import brentq

    gain, first, share = objective.gain(x), _rate(objective, x, step), 1.0

    def rate(s: float) -> float:
        return max(_rate(objective, x + s * step, step), -1e3 * first)

    for _ in range(20 if first > 0 else 0):
        if rate(share) < 0:
            share = brentq(rate, 0.0, share, xtol=1e-17, rtol=1e-10, disp=False)
        if objective.gain(x + share * step) >= gain - 1e-13 * (abs(gain) + first):
            return share
        share /= 3  # a valley lies between
    return 0.0


def _finite(slope: Array) -> Array:
    """An infinite entry, as of a square root at zero, becomes merely much the largest."""
    if np.isfinite(slope).all():
        return slope
    steep = 1e6 * (abs(slope[np.isfinite(slope)]).max(initial=0.0) or 1.0)
    return np.nan_to_num(slope, posinf=steep, neginf=-steep)


def _reweigh(objective: Objective, points: Array, weights: Array) -> Array:
    """Newton steps on the weights, until one ends inside their simplex."""
    while len(used := np.flatnonzero(weights > 0)) > 1:
        x, heaviest = weights @ points, int(weights.argmax())
        others = used[used != heaviest]
        edges, gain = points[others] - points[heaviest], objective.gain(x)
        hessian = objective.bends(x, weights[heaviest] * edges, gain) @ edges.T / weights[heaviest]
        moves = _newton_step(hessian, edges @ _finite(objective.slope(x, gain)))
        change = np.zeros(len(weights))
        change[others], change[heaviest] = moves, -moves.sum()
        room = np.where(change < 0, weights / -change, np.inf)
        blocking = int(room.argmin())
        if not np.isfinite(room[blocking] * change).all():
            break
        share = line_search(objective, x, room[blocking] * moves @ edges)
        weights = np.maximum(weights + share * room[blocking] * change, 0.0)
        if share < 1:
            break
        weights[blocking] = 0.0
    return np.asarray(weights / weights.sum())


def _newton_step(hessian: Array, slope: Array) -> Array:
    """Uphill whatever the curvature. Along a flat direction the step is long, so that it drops a point."""
    size = np.sqrt(abs(hessian.diagonal()))
    if not (np.isfinite(hessian).all() and size.any()):
        return slope
    size = np.maximum(size, 1e-12 * size.max())
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / (2 * np.outer(size, size)))
    return np.asarray(axes @ ((slope / size) @ axes / np.maximum(abs(curvatures), 1e-14)) / size)


def tangent_bound(function: Function, convex_set: ConvexSet, sign: int, x: Array) -> Tangent | None:
    """The best bound on the optimum that the tangents of the numerator and denominator at x give."""
    objective = Objective(function, sign)
    with np.errstate(all="ignore"):
        (above,), (below,) = objective.parts(x[None])
        gain = above / below
        if not (below > 0 and np.isfinite(gain) and np.isfinite(slope := objective.slope(x, gain)).all()):
            return None
        planes = convex_set.support_planes(slope[None])
        rise = max(float(planes.heights[0] - slope @ x), 0.0)
        if not np.isfinite(rise):
            return None
        if objective.denominator is None:
            return Tangent(objective.flip * (gain + rise), x, slope, float(planes.heights[0]), planes.proofs[0])
        # The tangent turns as the level moves, so a few levels are tried, nearest first.
        rounding = _FULL_PRECISION * (objective.numerator.term_size(x) + abs(slope) @ abs(x))
        for level in gain + _MARGINS * (rise + rounding) / below:
            slope = objective.slope(x, level)
            planes = convex_set.support_planes(slope[None])
            if above - level * below + planes.heights[0] - slope @ x <= 0:
                return Tangent(objective.flip * level, x, slope, float(planes.heights[0]), planes.proofs[0])
    return None
