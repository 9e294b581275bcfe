"""The level-set search (Algorithm MAX of Enkhbat and Bayartugs; Algorithm 2 with Zhou and Teo) on any convex set.

A local maximum z of a quasiconvex function is global exactly when no point of the set lies beyond a tangent plane of
the level surface through z. The search tries a sample of those planes, so it finds a candidate and proves nothing.
"""

import numpy as np

from extremal.model.arrays import Array
from extremal.model.functions import Function
from extremal.model.run import Run
from extremal.model.sets import ConvexSet
from extremal.programs.conditional_gradient import correct_to_optimum, first_point
from extremal.programs.objective import Mixture, Objective

_ROUNDING = 1e-14
_BETTER = 1e-11  # the least relative rise that counts as another local maximum
_MOST_ASCENT_STEPS = 300
_MEMORY = 6
_FOLLOW_STEPS = 8


def search_level_sets(
    function: Function,
    convex_set: ConvexSet,
    run: Run,
    sign: int = -1,
    start: Array | None = None,
    samples: int = 32,
    patience: int = 3,
) -> Mixture:
    """Minimise sign·function over a bounded set, on which any denominator is positive.

    Each approximation set has `samples` points, and the search ends when `patience` sets in a row bring nothing.
    The value is infinite if the function is defined at no point that was tried.
    """
    objective, random = Objective(function, sign), np.random.default_rng(run.seed)
    with np.errstate(all="ignore"):
        best = ascend(objective, convex_set, run, first_point(objective, convex_set, run, start))
        run.report(best.value, None)
        failures = rounds = 0
        while failures < patience and np.isfinite(best.value) and not run.expired:
            level = objective.flip * best.value
            surface = _approximation_set(objective, convex_set, best.point, level, random, samples)
            normals = _usable(objective.slopes(surface, level))
            farthest = convex_set.support_planes(normals).points
            if run.explain:
                beyond = np.vecdot(normals, farthest - surface) / abs(objective.parts(surface)[1])
                values = {"k": rounds, "local value": best.value, "level points": samples, "eta": beyond.max()}
                run.record("Level-set search", values=values)
            better = _follow(objective, convex_set, run, normals, farthest, level + _BETTER * abs(level))
            failures, rounds = 0 if better else failures + 1, rounds + 1
            if better:
                best = ascend(objective, convex_set, run, better)
                run.report(best.value, None, rounds)
    return best


def ascend(objective: Objective, convex_set: ConvexSet, run: Run, start: Mixture) -> Mixture:
    """Climb to a local maximum of the gain, to full precision.

    For a quasiconvex gain, the farthest point along the gradient is never worse. On a curved set that step converges
    only linearly, so Anderson's extrapolation of the directions is tried beside it.
    """
    best, gain = start, objective.flip * start.value
    asked: list[Array] = []
    answered: list[Array] = []
    settled = 0
    for _ in range(_MOST_ASCENT_STEPS if np.isfinite(gain) else 0):
        slope = _usable(objective.slopes(best.point[None], gain))[0]
        if len(best.weights) == 1 and np.isfinite(best.directions[0, 0]):
            asked.append(best.directions[0])
            answered.append(slope)
        memory = min(len(slope), _MEMORY) + 1
        trials = np.array([_extrapolate(asked[-memory:], answered[-memory:]), slope] if len(asked) > 2 else [slope])
        points = convex_set.support_planes(trials).points
        gains = objective.gains(points)
        noise = _ROUNDING * abs(gain)
        pick = 0 if gains[0] >= gains[-1] - noise else -1
        if not gains[pick] >= gain - 100 * noise:
            return correct_to_optimum(objective, convex_set, run, best, most=50 + 4 * len(slope), quiet=True)
        still = (abs(points[pick] - best.point) <= 1e-13 * abs(best.point)).all()
        # The value settles when the point has only half its digits, so a few more steps follow.
        settled = settled + 1 if gains[pick] <= gain + noise else 0
        gain = float(gains[pick])
        best = Mixture.single(points[pick], objective.flip * gain, trials[pick])
        if still or settled > min(memory, 4) or run.expired:
            break
    return best


def _extrapolate(asked: list[Array], answered: list[Array]) -> Array:
    """The mixture of the gradients whose misses from the directions that led to them cancel best."""
    slopes = np.array(answered)
    misses = (slopes - asked) / (abs(slopes).max(axis=0) + 1e-300)
    changes = misses[:-1] - misses[-1]
    size = np.sqrt(np.vecdot(changes, changes)) + 1e-300
    if not np.isfinite(size).all():
        return answered[-1]
    shares = np.linalg.lstsq(changes.T / size, -misses[-1], rcond=1e-10)[0] / size
    guess: Array = slopes[-1] + shares @ (slopes[:-1] - slopes[-1])
    return guess if np.isfinite(guess).all() and guess.any() else answered[-1]


def _usable(slopes: Array) -> Array:
    """Gradients as directions: one that is zero or not finite gives way to an arbitrary one."""
    size = abs(slopes).max(axis=1, keepdims=True)
    return np.where((size > 0) & (size < np.inf), slopes, 1.0)


def _approximation_set(
    objective: Objective, convex_set: ConvexSet, z: Array, level: float, random: np.random.Generator, samples: int
) -> Array:
    """Points z + alpha·h of the level surface. Each h leads to a support point, or there in some entries only."""
    rays = convex_set.support_planes(random.standard_normal((samples, len(z)))).points - z
    rays = np.where(np.isfinite(rays), rays, 0.0)
    kept = random.random(rays.shape) < np.minimum(2 * random.random((samples, 1)), 1)
    rays = np.where(kept | ~(kept * rays).any(axis=1, keepdims=True), rays, 0.0)
    if objective.is_quadratic:
        # f - level·g is zero at z, so along h it is alpha·(slope·h) + alpha²·(h·Hessian h)/2.
        alpha = -2 * (rays @ objective.slope(z, level)) / np.vecdot(objective.bends(z, rays, level), rays)
    else:
        alpha = _crossings(objective, z, level, rays)
    # A ray that never meets the surface again still gives a gradient to try, at its end.
    surface = z + np.where(np.isfinite(alpha) & (alpha != 0), alpha, 1.0)[:, None] * rays
    return np.where(np.isfinite(np.add(*objective.parts(surface)))[:, None], surface, z)


def _crossings(objective: Objective, z: Array, level: float, rays: Array) -> Array:
    """How far along each ray the gain returns to `level`, or ceases to be defined: by doubling, then bisection."""
    low, high = np.zeros(len(rays)), np.full(len(rays), np.inf)
    for _ in range(16):
        trial = np.where(np.isfinite(high), (low + high) / 2, np.maximum(2 * low, 1.0))
        above, below = objective.parts(z + trial[:, None] * rays)
        inside = above - level * below <= 0
        low, high = np.where(inside, trial, low), np.where(inside, high, trial)
    return np.where(np.isfinite(high), low, np.nan)


def _follow(
    objective: Objective, convex_set: ConvexSet, run: Run, directions: Array, points: Array, level: float
) -> Mixture | None:
    """The improvement test: a farthest point beyond its tangent plane has a gain above `level`.

    Where there is none, all the points climb a few steps together, which finds far more than the test alone.
    """
    gains = objective.gains(points)
    rising = np.isfinite(gains)
    for _ in range(_FOLLOW_STEPS):
        if gains.max() > level or not rising.any() or run.expired:
            break
        before, rows = np.unique(gains[rising], return_index=True)
        directions = _usable(objective.slopes(points[rising][rows], before))
        points = convex_set.support_planes(directions).points
        gains = objective.gains(points)
        rising = gains > before + _BETTER * abs(before)
    best = int(gains.argmax())
    return Mixture.single(points[best], objective.flip * gains[best], directions[best]) if gains[best] > level else None
