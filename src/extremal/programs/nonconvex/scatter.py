"""Try many points at once. That finds what slopes cannot lead to, and what lies too near an edge for SCIP to see."""

import numpy as np

from extremal.engines.frame import Frame
from extremal.model.arrays import Array, Indices
from extremal.model.batches import values_at
from extremal.model.domain import poles
from extremal.model.region import Region
from extremal.programs.nonconvex.local import climb
from extremal.programs.nonconvex.task import Task

_POINTS = 2000
_MOST_VARIABLES = 30
_MOST_CHECKED = 100
_CLEAR = 1e-7  # of the terms
_MOST_DIGITS = 300
_MOST_DIGITS_OUT = 30  # farther out, powers overflow


def scatter(task: Task, frame: Frame) -> None:
    """Climb from the best feasible one of many random points, if it beats the task's own."""
    if task.problem.size > _MOST_VARIABLES or task.done:
        return
    points = _spread(task.random, frame)
    points = points[_inside(task.problem.region, points)]
    gains = task.objective.gains(points) if len(points) else np.empty(0)
    wanted = task.height + (task.allowance if task.point is not None else 0.0)
    for row in np.argsort(-gains)[:_MOST_CHECKED]:
        if not gains[row] > wanted or task.done:
            return
        if _is_clear(task, points[row], gains[row] - wanted) and task.keep(points[row]):
            climb(task, frame, points[row])
            return


def _is_clear(task: Task, x: Array, lead: float) -> bool:
    """Whether x is feasible, and its lead real, by more than rounding. (exp(x) - 1)/x is 0 at 1e-20."""
    objective, curved = task.problem.objective, task.problem.region.curved
    margins = [(min(lead, abs(objective(x))), objective)]
    margins += [(min(each.high - each.function(x), each.function(x) - each.low), each.function) for each in curved]
    margins += [(abs(pole(x)), pole) for _, function in margins for pole in poles(function)]
    return all(margin >= _CLEAR * function.term_size(x) for margin, function in margins)


def _spread(random: np.random.Generator, frame: Frame) -> Array:
    """Entries are uniform, or on a bound, or at a distance of any order of magnitude from a bound or from zero."""
    shape, nearest = (_POINTS, len(frame.scale)), np.clip(0.0, frame.lower, frame.upper)
    low = np.where(frame.lower > -np.inf, frame.lower, nearest - 4 * frame.scale)
    high = np.where(frame.upper < np.inf, frame.upper, nearest + 4 * frame.scale)
    anchors = np.choose(random.integers(3, size=shape), [low, high, nearest])
    digits = _MOST_DIGITS ** random.random(shape) - 1
    outward = np.isinf(frame.upper - frame.lower) & (random.random(shape) < 0.5)
    digits = np.where(outward, -_MOST_DIGITS_OUT * random.random(shape), digits)
    offsets = random.choice([-1, 1], shape) * frame.scale * 10.0**-digits
    points = np.where(random.random(shape) < 0.6, low + (high - low) * random.random(shape), anchors + offsets)
    return np.asarray(np.clip(points, frame.lower, frame.upper))


def _inside(region: Region, points: Array) -> Indices:
    rows = points @ region.matrix.T
    inside = ((region.low <= rows) & (rows <= region.high)).all(axis=1)
    for each in region.curved:
        if inside.any():
            values = values_at(each.function, points)
            inside &= (each.low <= values) & (values <= each.high) & np.isfinite(values)
    return np.flatnonzero(inside)
