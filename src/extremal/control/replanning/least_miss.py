"""How far a state is from the target, and the problem of making that least under limits on the state."""

from dataclasses import replace

import numpy as np

from extremal.control.ellipsoids import as_ellipsoid
from extremal.control.infeasible import without_objective
from extremal.model.arrays import Array, dense
from extremal.model.coefficient import Coefficient
from extremal.model.control_problem import ControlProblem
from extremal.model.functions import Quadratic
from extremal.model.region import Region
from extremal.model.sets import Box, as_region
from extremal.model.system import LinearSystem


def distance(region: Region, x: Array) -> float:
    """The root of the sum of the squared misses of the constraints."""
    rows, low, high = _unit_rows(region)
    balls = [as_ellipsoid(each, "final") for each in region.curved]
    misses = [max(float(np.linalg.norm(each.rows @ x - each.middle)) - each.radius, 0.0) for each in balls]
    return float(np.linalg.norm([*(rows @ x - np.clip(rows @ x, low, high)), *misses]))


def least_miss_problem(problem: ControlProblem) -> ControlProblem:
    """Each final inequality gets a constant state that is free within its range. A ball is aimed at its middle."""
    rows, low, high = _unit_rows(problem.final)
    ranged, x, system = low < high, problem.initial.lower, problem.system
    extra, size = int(ranged.sum()), len(x) + int(ranged.sum())
    balls = [as_ellipsoid(each, "final") for each in problem.final.curved]
    rows = np.hstack([rows, -np.eye(len(rows))[:, ranged]])
    rows = np.vstack([rows, *(np.pad(each.rows, ((0, 0), (0, extra))) for each in balls)])
    aims = np.concatenate([np.where(ranged, 0.0, low), *(each.middle for each in balls)])
    return without_objective(problem)._with(
        system=LinearSystem(_padded(system.A, extra, extra), _padded(system.B, extra, 0), _padded(system.c, extra)),
        initial=as_region(Box(np.append(x, low[ranged]), np.append(x, high[ranged])), size, "x(t0)", "initial"),
        final=Region(size),
        terminal=Quadratic(rows.T @ rows, -2 * aims @ rows, aims @ aims),
        limits=tuple(replace(each, state=_padded(each.state, 0, extra)) for each in problem.limits),
    )


def _unit_rows(region: Region) -> tuple[Array, Array, Array]:
    """The bounds and rows that constrain anything, each scaled to length one."""
    rows = np.vstack([np.eye(region.size), dense(region.matrix)])
    sides = np.array([np.append(region.lower, region.low), np.append(region.upper, region.high)])
    used = np.isfinite(sides).any(axis=0) & rows.any(axis=1)
    lengths = np.linalg.norm(rows[used], axis=1)
    return rows[used] / lengths[:, None], sides[0, used] / lengths, sides[1, used] / lengths


def _padded(coefficient: Coefficient, *extras: int) -> Coefficient:
    shape = tuple(length + extra for length, extra in zip(coefficient.shape, extras, strict=True))
    return coefficient.map(lambda stack: np.pad(stack, [(0, extra) for extra in (0, *extras)]), shape)
