"""Bounds and units for the variables, so that no engine's absolute tolerances depend on the user's units."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from extremal.engines.frame import Frame
from extremal.model.arrays import Array, dense
from extremal.model.functions import Function, Linear, Quadratic, Ratio, Root
from extremal.model.program import Program
from extremal.model.ranges import implied_box
from extremal.model.region import Region
from extremal.programs.nonconvex.task import Task

_MOST_LINEAR_PROGRAMS = 2000
_WIDE = 1e4  # a step of one unit may multiply the size of a function's terms by this much


def first_frame(task: Task) -> Frame:
    """A variable's unit is its reach if it has one, and otherwise what the data suggest."""
    region = task.problem.region
    lower, upper = implied_box(region)
    natural = _natural_scale(task.problem) if np.isinf([lower, upper]).any() else np.ones(region.size)
    if len(region.low) and 0 < np.isinf([lower, upper]).sum() <= _MOST_LINEAR_PROGRAMS:
        _close_sides(task, lower, upper, natural)
    width, reach = upper - lower, np.maximum(-lower, upper)
    narrow = width < 0.01 * reach
    scale = np.where(narrow, width, np.where(reach < np.inf, reach, natural))
    return Frame(lower, upper, np.where(narrow, lower, 0.0), np.where(scale > 0, scale, 1.0))


def focused(frame: Frame, task: Task) -> Frame:
    """The frame with units that suit the best point: in a very wide box, much smaller than the reach."""
    x, region = task.point, task.problem.region
    if x is None:
        return frame
    least = np.maximum(abs(x - frame.origin), 1e-12 * frame.scale)
    scale = np.maximum(frame.scale, least)
    if len(region.low):
        sides = abs(np.array([region.low, region.high]))
        terms = abs(region.matrix) @ abs(x) + np.where(sides < np.inf, sides, 0).max(axis=0)
        rows = sparse.coo_array(region.matrix)
        used = terms[rows.row] > 0
        np.minimum.at(scale, rows.col[used], _WIDE * terms[rows.row[used]] / abs(rows.data[used]))
    sizes = [(each.function, each.function.term_size(x)) for each in region.curved]
    sizes += [(function, function.term_size(x)) for _, function in task.terms(1.0)[1:]]
    above = task.objective.numerator
    sizes.append((above, max(above.term_size(x), task.size * task.denominator(x))))
    for function, size in sizes:
        if size > 0 and _outgrows(function, 100 * size, x, scale, frame):
            for j in np.flatnonzero(scale > least):
                unit = np.arange(len(x)) == j
                while scale[j] > least[j] and _outgrows(function, size, x, scale * unit, frame):
                    scale[j] /= 10
    return frame._replace(scale=np.maximum(scale, least))


def _outgrows(function: Function, size: float, x: Array, step: Array, frame: Frame) -> bool:
    ends = (np.clip(x + sign * step, frame.lower, frame.upper) for sign in (1, -1))
    return any(function.term_size(end) > _WIDE * size for end in ends)


def _close_sides(task: Task, lower: Array, upper: Array, scale: Array) -> None:
    """Give each open side a bound by a linear program, with room for that program's tolerances."""
    from extremal.engines.highs import LinearProgram

    region = task.problem.region
    rows = sparse.csr_array(region.matrix) * scale
    units = dense(abs(rows).max(axis=1)).ravel() + 1e-300
    program = LinearProgram(
        rows / units[:, None], region.low / units, region.high / units, lower / scale, upper / scale
    )
    for sign, side in ((-1.0, lower), (1.0, upper)):
        for j in np.flatnonzero(np.isinf(side)):
            if task.run.expired:
                return
            answer = program.minimize(-sign * (np.arange(len(side)) == j), task.run.seconds_left)
            if answer.status == "solved":
                side[j] = scale[j] * (
                    answer.x[j] + sign * 1e-4 * (abs(answer.x[j]) + 1e-2 * abs(answer.x).max() + 1e-3)
                )


def _natural_scale(problem: Program) -> Array:
    """For each variable, the geometric mean of the values at which its terms would match the others."""
    logs, counts = np.zeros(problem.size), np.zeros(problem.size)
    region = problem.region
    hints = [abs(region.lower), abs(region.upper), _row_hint(region), *_hints(problem.objective, 0.0)]
    for each in region.curved:
        hints += _hints(each.function, each.high if each.high < np.inf else each.low)
    for hint in hints:
        usable = (hint > 0) & (hint < np.inf)
        logs[usable] += np.log(hint[usable])
        counts += usable
    known = counts > 0
    logs[known] /= counts[known]
    logs[~known] = np.median(logs[known]) if known.any() else 0.0
    return np.asarray(2.0 ** np.round(logs / np.log(2)))


def _row_hint(region: Region) -> Array:
    rows, hint = sparse.coo_array(region.matrix), np.zeros(region.size)
    sides = abs(np.where(region.high < np.inf, region.high, region.low))[rows.row]
    np.maximum.at(hint, rows.col, sides / abs(rows.data))
    return hint


def _hints(function: Function, side: float) -> Iterator[Array]:
    if isinstance(function, Ratio):
        yield from _hints(function.numerator, 0.0)
        yield from _hints(function.denominator, 0.0)
    elif isinstance(function, Root):
        yield from _hints(function.inner, side * side)
    elif isinstance(function, Linear):
        yield abs((function.k - side) / function.c)
    elif isinstance(function, Quadratic):
        bend = dense(abs(function.A).max(axis=1)).ravel()
        yield abs(function.b) / bend
        yield np.sqrt(abs(function.k - side) / bend)
