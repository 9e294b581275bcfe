"""Values that are approached and not reached: far out along a ray, or on the way into a pole."""

import numpy as np

from extremal.engines.frame import Frame
from extremal.model.arrays import Array, dense
from extremal.model.domain import poles
from extremal.model.entrywise import is_written_out
from extremal.model.functions import Function
from extremal.programs.nonconvex.task import Task
from extremal.verify.programs.growth import Path, limit_along

_FAR = 1e3  # in the frame's units
_MOST_AXES = 50
_POLE_STEPS = 12


def is_far(x: Array, frame: Frame) -> bool:
    return bool((_open_part(x, frame) != 0)[abs(x - frame.origin) > _FAR * frame.scale].any())


def try_ray(task: Task, frame: Frame, x: Array, toward: Array | None = None) -> bool:
    """Follow rays that pass near the far point x. Returns whether one of them tends to a gain of at least that at x."""
    limits = [-np.inf]
    for direction in _ray_directions(task, frame, x if toward is None else toward):
        scaled = direction / frame.scale
        foot = x - direction * (x / frame.scale @ scaled) / (scaled @ scaled)
        limits += [_follow(task, Path(base, direction, 1)) for base in (foot, task.point) if base is not None]
    gain = task.objective.gain(x)
    return max(limits) > -np.inf and max(limits) >= gain - 1e-12 * abs(gain)


def try_axes(task: Task, frame: Frame) -> None:
    """Follow the rays from the best point along single variables, and along all of them at once."""
    for sign, side in ((1.0, frame.upper), (-1.0, frame.lower)):
        endless = np.isinf(side)
        axes = [np.arange(len(side)) == j for j in np.flatnonzero(endless)[:_MOST_AXES]]
        for chosen in [*axes, endless] if len(axes) > 1 else axes:
            if task.point is not None and not task.done:
                _follow(task, Path(task.point, sign * chosen * frame.scale, 1))


def try_edges(task: Task) -> None:
    """Follow each variable alone from the best point to a bound, or to zero, where the gain is undefined."""
    x, region = task.point, task.problem.region
    for j in range(min(region.size, _MOST_AXES)):
        for end in {region.lower[j], region.upper[j], np.clip(0.0, region.lower[j], region.upper[j])}:
            if x is not None and np.isfinite(end) and not task.done:
                edge = np.where(np.arange(len(x)) == j, end, x)
                if not np.isfinite(task.objective.gain(edge)):
                    try_approach(task, edge, x)


def try_poles(task: Task, frame: Frame) -> None:
    """Go by Newton's steps from the best point to a zero of each divisor or logarithm, and approach from both sides."""
    for pole in poles(task.problem.objective):
        if (x := task.point) is None or task.done:
            return
        edge = x
        for _ in range(_POLE_STEPS):
            value, slope = pole(edge), pole.gradient(edge) * frame.scale
            slope[np.where(value * slope > 0, edge <= frame.lower, edge >= frame.upper)] = 0
            if not abs(value) > 1e-15 * pole.term_size(edge) or not 0 < slope @ slope < np.inf:
                break
            edge = np.clip(edge - value * frame.scale * slope / (slope @ slope), frame.lower, frame.upper)
        edge = np.where(abs(edge) <= 1e-13 * abs(x), 0.0, edge)
        if abs(pole(edge)) <= 1e-14 * pole.term_size(x) and (edge != x).any():
            for side in (1, -1):
                _follow(task, Path(edge, side * (x - edge), -1))


def try_approach(task: Task, edge: Array, x: Array) -> None:
    """Follow straight lines into a point where the gain is undefined, from x and from the best point."""
    if _is_past_root(task.problem.objective, edge):
        _keep_last_defined(task, x, edge)
        return
    for outside in (x, task.point):
        if outside is not None and (outside != edge).any():
            _follow(task, Path(edge, outside - edge, -1))


def _is_past_root(function: Function, x: Array) -> bool:
    """Whether x lies beyond an edge that, unlike a pole, belongs to the function's domain."""
    if not is_written_out(function) or not np.isnan(function(x)):
        return False
    return all(abs(pole(x)) > 1e-7 * pole.term_size(x) for pole in poles(function))


def _keep_last_defined(task: Task, inside: Array, outside: Array) -> None:
    for _ in range(55):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if task.objective.gain(middle) > -np.inf else (inside, middle)
    if not any(abs(pole(inside)) <= 1e-7 * pole.term_size(outside) for pole in poles(task.problem.objective)):
        task.keep(inside)


def walk_path(task: Task, wanted: float) -> None:
    """Move the best point along the task's path until its gain passes `wanted`."""
    for step in 4.0 ** np.arange(40):
        if task.path is None or task.gain > wanted:
            return
        task.keep(task.path.point + task.path.direction * step**task.path.exponent)


def still_rising(task: Task, frame: Frame) -> bool:
    """Whether the best point is only a station on the way to the limit, so that it must not be called optimal."""
    x, path = task.point, task.path
    noise = 1e-13 * task.size
    if x is None or path is None or task.limit < task.gain - noise:
        return False
    if task.limit > task.gain + noise:
        return True
    # The two agree to rounding. From a true maximum the gain dips before it recovers, or is level on both sides.
    if path.exponent > 0:
        path, scaled = Path(x, path.direction, 1), path.direction / frame.scale
        ahead = [x + 2.0**k * path.direction for k in range(-4, 12)]
        behind = x - path.direction * (x / frame.scale @ scaled) / (scaled @ scaled) / 2
    else:
        path = Path(path.point, x - path.point, -1)
        ahead = [path.point + path.direction / 2**k for k in range(12)]
        behind = path.point + 1e3 * path.direction
    gains = task.objective.gains(np.array([behind, *ahead]))
    if gains[1:].min() < task.gain - noise or (gains[0] >= task.gain - noise and not is_far(x, frame)):
        return False
    try:
        return (path.series(task.problem.objective) * task.objective.flip - task.limit).sign < 0
    except (ArithmeticError, ValueError):
        return True


def _ray_directions(task: Task, frame: Frame, toward: Array) -> list[Array]:
    """`toward`, cleared of what is small beside the rest, and turned to run along the rows that it nearly does."""
    region, found = task.problem.region, dict[bytes, Array]()
    rough = _open_part(toward, frame) / frame.scale
    for near in (1e-2, 1e-5, 1e-10) if rough.any() else ():
        scaled = np.where(abs(rough) > near * abs(rough).max(), rough / abs(rough).max(), 0.0)
        used = np.flatnonzero(scaled)
        rows = dense(region.matrix[:, used]) * frame.scale[used]
        rows /= abs(rows).sum(axis=1, keepdims=True) + 1e-300
        drift = rows @ scaled[used]
        rows = rows[((drift > -near) & (region.high < np.inf)) | ((drift < near) & (region.low > -np.inf))]
        for _ in range(2 if len(rows) else 0):
            scaled[used] -= np.linalg.lstsq(rows, rows @ scaled[used], rcond=1e-11)[0]
        scaled[abs(scaled) < 1e-13] = 0
        for each in (scaled, np.round(scaled, 2)):
            if each.any():
                found[each.tobytes()] = each * frame.scale
    return list(found.values())


def _open_part(direction: Array, frame: Frame) -> Array:
    """The entries that point to a side with no bound."""
    return np.where(np.isinf(np.where(direction > 0, frame.upper, frame.lower)), direction, 0.0)


def _follow(task: Task, path: Path) -> float:
    limit = task.objective.flip * limit_along(task.problem.objective, task.problem.region, path)
    if limit > task.limit:
        task.limit, task.path = limit, path
    return -np.inf if np.isnan(limit) else limit
