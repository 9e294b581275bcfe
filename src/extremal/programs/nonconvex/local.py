"""Local searches from many starts, on any region. Every point is polished before it counts."""

import warnings
from typing import Any

import numpy as np

from extremal.engines.frame import Frame
from extremal.model.arrays import Array, dense
from extremal.model.errors import ProblemError
from extremal.model.functions import Function
from extremal.model.program import Program
from extremal.model.region import Region
from extremal.programs.nonconvex.face import Face
from extremal.programs.nonconvex.paths import is_far, try_approach, try_ray
from extremal.programs.nonconvex.task import STRICT, Task

_MOST_DENSE_WORK = 3e7  # of one step of sequential quadratic programming: variables² · (variables + constraints)
_FARTHEST = 1e9  # in the frame's units


class _Stop(Exception):
    pass


def explore(task: Task, frame: Frame, starts: int) -> None:
    """Climb from the middle and from random points of the frame; the middle is left out once the task has a point."""
    nearest = np.clip(0.0, frame.lower, frame.upper)
    low, high = np.maximum(frame.lower, nearest - 4 * frame.scale), np.minimum(frame.upper, nearest + 4 * frame.scale)
    for count in range(task.point is not None, starts + (task.point is not None)):
        if task.done and (count or task.point is not None):
            break
        shares = task.random.random(len(low)) if count else np.full(len(low), 0.5)
        start, zoom = low + (high - low) * (shares.round() if count % 4 == 1 else shares), 1.0
        if count % 4 == 3:  # in a wide frame, what matters may be small
            zoom = 10 ** (-count / starts * np.log10(max(frame.scale.max(), 100.0)))
        before = task.gain
        climb(task, frame._replace(scale=zoom * frame.scale), nearest + zoom * (start - nearest))
        if task.gain > before:
            task.report()


def climb(task: Task, frame: Frame, start: Array) -> None:
    """Offer the task a local maximum near `start`, or the path along which the gain keeps rising."""
    x = _local_maximum(task, frame, start)
    if task.point is None:
        polish(task, frame, start)
    is_runaway = is_far(x, frame) and try_ray(task, frame, x)
    is_worse = task.floor > 0 and -np.inf < task.objective.gain(x) < task.gain - 0.01 * task.size
    if task.point is None or not (is_runaway or is_worse):
        polish(task, frame, x)


def polish(task: Task, frame: Frame, x: Array) -> None:
    """Offer x once it meets its nearby constraints exactly and is stationary to full precision."""
    task.keep(x)
    seen = set()
    for near, zeros in ((1e-12, False), (1e-7, True), (1e-4, True), (1e-4, False)):
        face = Face(task, frame, x, near, zeros)
        if (key := (face.free.tobytes(), face.active.tobytes())) in seen:
            continue
        seen.add(key)
        for point in face.newton_points():
            if task.at_pole(point) or not np.isfinite(task.objective.gain(point)):
                try_approach(task, zero_of_denominator(task, frame, point), x)
                break
            task.keep(point, settled=True)
        if task.run.expired and task.miss <= STRICT:
            break


def zero_of_denominator(task: Task, frame: Frame, x: Array) -> Array:
    """A local minimum of the denominator near x; x itself where the denominator is known to stay positive."""
    if task.floor or task.objective.denominator is None:
        return x
    lowest = Task(Program(minimize=task.objective.denominator, over=task.problem.region), task.run)
    polish(lowest, frame, x)
    if lowest.point is None or lowest.size == abs(lowest.gain):
        climb(lowest, frame, x)
    return x if lowest.point is None else lowest.point


def is_too_large(region: Region) -> bool:
    """For the dense local method, which any region but a box needs."""
    return not region.is_box and region.size**2 * (region.size + len(region.low)) > _MOST_DENSE_WORK


def _local_maximum(task: Task, frame: Frame, start: Array) -> Array:
    from scipy.optimize import minimize

    region, objective, origin = task.problem.region, task.objective, frame.origin
    if task.run.expired or is_too_large(region):
        return start
    scale = np.maximum(frame.scale, abs(start - origin))
    steepness = abs(_slope(task, start) * scale).max()
    unit = steepness if 0 < steepness < np.inf else abs(objective.gain(start)) if steepness == 0 else 1.0
    unit = unit if 0 < unit < np.inf else 1.0
    reached: list[Any] = [(start - origin) / scale]

    def loss(z: Array) -> float:
        return min(-objective.gain(origin + scale * z) / unit, 1e10)

    def loss_slope(z: Array) -> Array:
        return np.nan_to_num(-_slope(task, origin + scale * z) * scale / unit, posinf=1e8, neginf=-1e8)

    def note(z: Array) -> None:
        reached.append(z)
        if task.run.expired or abs(z).max() > _FARTHEST:
            raise _Stop

    bounds = list(zip((frame.lower - origin) / scale, (frame.upper - origin) / scale, strict=True))
    method: dict[str, Any] = {"method": "L-BFGS-B", "options": {"maxiter": 200, "ftol": 1e-14, "gtol": 1e-12}}
    if not region.is_box:
        method = {"method": "SLSQP", "options": {"maxiter": min(25 + 3 * region.size, 100), "ftol": 1e-10}}
        method["constraints"] = _scaled_constraints(task, origin, scale, start)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            reached.append(minimize(loss, reached[0], jac=loss_slope, bounds=bounds, callback=note, **method).x)
    except _Stop:
        pass
    return np.clip(origin + scale * reached[-1], frame.lower, frame.upper) if np.isfinite(reached[-1]).all() else start


def _slope(task: Task, x: Array) -> Array:
    gain = task.objective.gain(x)
    try:
        return task.objective.slope(x, gain) / task.denominator(x) if gain > -np.inf else np.zeros(len(x))
    except ProblemError:
        raise
    except (ArithmeticError, ValueError):  # a user's gradient may refuse at the edge of its domain
        return np.zeros(len(x))


def _scaled_constraints(task: Task, origin: Array, scale: Array, start: Array) -> list[dict[str, Any]]:
    """SciPy's form, each constraint with a gradient of order one."""
    region = task.problem.region
    rows, functions = dense(region.matrix), [each.function for each in region.curved]
    low = np.append(region.low, [each.low for each in region.curved])
    high = np.append(region.high, [each.high for each in region.curved])
    units = np.append(abs(rows * scale).max(axis=1), [_unit(each, start, scale) for each in functions]) + 1e-300

    def values(z: Array) -> Array:
        x = origin + scale * z
        return np.append(rows @ x, [each(x) for each in functions])

    def normals(z: Array) -> Array:
        stacked: Array = np.vstack([rows, *(each.gradient(origin + scale * z) for each in functions)]) * scale
        return np.nan_to_num(stacked)

    def group(kind: str, chosen: Any, sign: float, ends: Array) -> dict[str, Any]:
        weights = sign / units[chosen]
        return {
            "type": kind,
            "fun": lambda z: np.nan_to_num(weights * (values(z) - ends)[chosen], nan=-1e6, posinf=1e6, neginf=-1e6),
            "jac": lambda z: weights[:, None] * normals(z)[chosen],
        }

    equal = low == high
    groups = ("eq", equal, 1.0, low), ("ineq", ~equal & (low > -np.inf), 1.0, low)
    return [group(*each) for each in (*groups, ("ineq", ~equal & (high < np.inf), -1.0, high)) if each[1].any()]


def _unit(function: Function, x: Array, scale: Array) -> float:
    sizes = (float(abs(function.gradient(x) * scale).max()), function.term_size(x))
    return max((size for size in sizes if 0 < size < np.inf), default=1.0)
