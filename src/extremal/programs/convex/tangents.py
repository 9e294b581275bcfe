"""Bound a user's convex function by a mix of its tangent planes at points all round the best one.

One plane is enough on a box. Along a direction with no bound, though, the least rounding in its slope would make it run
downhill for ever, while a mix of slopes that point both ways can be made level.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from extremal.model.arrays import Array, dense
from extremal.model.conic.posed import Posed
from extremal.model.curvature import is_convex
from extremal.model.errors import ProblemError
from extremal.programs.conic.scaling import Solution
from extremal.programs.conic.solver import ConicSolver
from extremal.programs.convex.incumbent import Incumbent

_MOST_VARIABLES = 2000
_MOST_FOR_LINEAR_PROGRAM = 150


def slope_at(posed: Posed, x: Array, level: float) -> Array:
    """The gradient of F - level·G, and NaN where a user's function refuses."""
    try:
        return np.asarray(sum(weight * part.gradient(x) for weight, part in posed.terms(level)))
    except ProblemError:
        raise
    except (ArithmeticError, ValueError):
        return np.full(len(x), np.nan)


def surround(best: Incumbent, rows: Array) -> None:
    """Offer such bounds until the gap closes. `rows` are the multipliers that go with the best point."""
    posed, x = best.posed, best.point
    if x is None or best.closed or len(x) > _MOST_VARIABLES:
        return
    for spread, floor in ((1e-6, 0.0), (1e-8, 0.0), (1e-6, 1.0), (1e-4, 1.0)):
        # The planes lie a little below the function, so a ratio is given a level with room to spare.
        level = best.value - abs(best.value) * min(best.run.tol / 4, 1e3 * spread**1.5)
        steps = spread * np.maximum(abs(x), 0.1 * (max(abs(x).max(), floor) or 1.0))
        if best.run.expired or not is_convex(posed.terms(level), posed.problem.region):
            return
        for mixes in (_level_mix(best, x, level, steps, rows), _best_mixes(best, x, level, steps)):
            for solution, points, weights in mixes:
                cuts = {"points": points[weights > 0], "weights": weights[weights > 0]}
                best.offer_proof(solution, level, lifted=False, convex=True, cuts=cuts)
                if best.closed:
                    return


def _level_mix(
    best: Incumbent, x: Array, level: float, steps: Array, rows: Array
) -> Iterator[tuple[Solution, Array, Array]]:
    """Equal weights, corrected by as little as makes the rate of every free variable vanish."""
    conic = best.posed.plain.set
    if conic.blocks or conic.size > len(x):
        return
    free, held = np.flatnonzero((conic.lower < x - steps) & (x + steps < conic.upper)), np.flatnonzero(rows)
    points = x + np.vstack([0 * x, np.diag(steps)[free], -np.diag(steps)[free]])
    slopes = np.array([slope_at(best.posed, point, level) for point in points])
    if not np.isfinite(slopes).all():
        return
    columns = np.vstack([slopes, dense(conic.matrix[held]) * abs(rows[held, None])])[:, free].T
    columns /= np.maximum(abs(columns).max(axis=1, keepdims=True), 1e-300)
    system = np.vstack([columns, np.append(np.ones(len(points)), 0 * held)])
    unknowns = np.append(np.full(len(points), 1 / len(points)), np.sign(rows[held]))
    inverse = np.linalg.pinv(system, 1e-13)
    for _ in range(3):
        unknowns -= inverse @ (system @ unknowns - np.append(0 * free, 1))
    multipliers = np.zeros(len(rows))
    multipliers[held] = unknowns[len(points) :] * abs(rows[held])
    if np.all(unknowns[: len(points)] > 0):
        yield Solution(x, multipliers, np.zeros(0)), points, unknowns[: len(points)]


def _best_mixes(best: Incumbent, x: Array, level: float, steps: Array) -> Iterator[tuple[Solution, Array, Array]]:
    """The weights of the highest bound, from minimising the greatest of the planes. This copes with kinks too."""
    posed, conic, region = best.posed, best.posed.plain.set, best.posed.problem.region
    if len(x) > _MOST_FOR_LINEAR_PROGRAM:
        return
    moves = steps * np.vstack([np.eye(len(x)), np.random.default_rng(best.run.seed).uniform(-1, 1, (len(x), len(x)))])
    points = np.clip(np.vstack([x, x + moves, x - moves]), region.lower, region.upper)
    slopes = np.array([slope_at(posed, point, level) for point in points])
    points, slopes = (each[np.isfinite(slopes).all(axis=1)] for each in (points, slopes))
    heights = np.array([sum(weight * part(point) for weight, part in posed.terms(level)) for point in points])
    if not len(points) or not np.isfinite(heights).all():
        return
    planes = np.column_stack([slopes, np.zeros((len(points), conic.size - len(x))), -np.ones(len(points))])
    above = conic.with_variables(np.full(1, -np.inf), np.full(1, np.inf))
    above = above.with_rows(planes, -np.inf, np.vecdot(slopes, points) - (heights - heights[0]))
    for z, rows, cones in islice(ConicSolver(above, best.run).solutions(np.append(np.zeros(conic.size), 1.0)), 5):
        own, weights = np.split(rows, [len(conic.low)])
        if weights.max() > 0:
            yield Solution(np.append(x, z[len(x) : -1]), own, cones), points, weights
