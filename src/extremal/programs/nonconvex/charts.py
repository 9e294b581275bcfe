"""Restate a ratio over directions, which form a bounded set: around infinity, or around a point where it is 0/0.

A chart's variables w stand for (t, t·x) = basis @ w. A ratio of forms of one degree does not change along w's ray,
so w may be given unit size. The points with t = 0 are then the directions in which x can leave for good.
"""

from typing import NamedTuple

import numpy as np

from extremal.engines.frame import Frame
from extremal.model.arrays import Array, dense
from extremal.model.constraints import Constraint, CurvedConstraint, LinearConstraint
from extremal.model.functions import Function, Linear, Quadratic, Ratio, Root
from extremal.model.homogeneous import homogeneous_matrix, quadratic_sides
from extremal.model.program import Program
from extremal.model.region import Region
from extremal.programs.nonconvex.framing import first_frame
from extremal.programs.nonconvex.local import climb, explore, polish
from extremal.programs.nonconvex.outside import bound_by_scip
from extremal.programs.nonconvex.paths import try_ray
from extremal.programs.nonconvex.task import Proof, Task

_MOST_VARIABLES = 200
_ROUNDING = 1e-14


class Chart(NamedTuple):
    """Any bound on `problem` holds for the original. Around a point `centre`, t is 0 and w gives x - centre."""

    problem: Program
    basis: Array
    centre: Array | None


def chart_at_infinity(task: Task, frame: Frame) -> Chart | None:
    region, size = task.problem.region, task.problem.size
    if size > _MOST_VARIABLES:
        return None
    origin = np.where(region.lower > -np.inf, region.lower, np.where(region.upper < np.inf, region.upper, 0.0))
    basis = np.diag(np.append(1.0, frame.scale))
    basis[1:, 0] = origin
    sides = [side for each in region.curved for side in quadratic_sides(each.function, each.low, each.high)]
    curved = [CurvedConstraint("", Quadratic(basis.T @ side @ basis), -np.inf, 0.0) for side in sides]
    return _chart(task, basis, np.vstack([-np.eye(1, size + 1), _half_spaces(region)]), curved, None)


def chart_at_zero(task: Task, frame: Frame, centre: Array) -> Chart | None:
    """For a numerator and a denominator that are both forms in x - centre."""
    if len(centre) > _MOST_VARIABLES or not all(_is_form(function, centre) for _, function in task.terms(1.0)):
        return None
    rows, z = _half_spaces(task.problem.region), np.append(1.0, centre)
    tight = rows @ z >= -100 * _ROUNDING * abs(rows) @ abs(z)
    return _chart(task, np.diag(np.append(0.0, frame.scale))[:, 1:], rows[tight], [], centre)


def bound_on_chart(task: Task, frame: Frame, chart: Chart, most_nodes: int) -> Proof:
    """Search the chart, and hand the task the point or the ray that stands behind the chart's best."""
    inner = Task(chart.problem, task.run, floor=0.0, least_allowance=task.allowance * (task.size != abs(task.gain)))
    inner_frame = first_frame(inner)
    explore(inner, inner_frame, 8)
    proof = Proof("SCIP") if inner.point is None else bound_by_scip(inner, inner_frame, most_nodes)
    if inner.point is None or inner.done or inner.closes(proof):
        proof = proof._replace(note="no bound was found far out or near a pole")
    for w in (inner.point, inner.path.point if inner.path else None):
        if w is None:
            continue
        t, toward = (chart.basis @ w)[0], (chart.basis @ w)[1:]
        if chart.centre is not None:
            _step_out(task, frame, chart.centre, toward)
        elif t > 1e-9:
            polish(task, frame, toward / t)
        elif task.point is not None:
            try_ray(task, frame, task.point + 1e9 * toward, toward)
    task.record("Directions", "The ratio is restated over directions, which SCIP can bound.", proof.bound)
    return proof


def _step_out(task: Task, frame: Frame, centre: Array, direction: Array) -> None:
    for length in 0.5 ** np.arange(40):
        x = centre + length * direction
        if task.problem.region.violation(x)[0] <= 1e-10:
            polish(task, frame, x)
            return
    climb(task, frame, centre + direction)


def _chart(task: Task, basis: Array, rows: Array, curved: list[CurvedConstraint], centre: Array | None) -> Chart | None:
    above = task.objective.numerator
    parts = [above, task.objective.denominator or Linear(np.zeros(task.problem.size), 1.0)]
    forms: list[Function]
    if all(isinstance(part, Linear | Root) for part in parts):
        forms = [_first_degree(part, basis) for part in parts]
    elif all(isinstance(part, Quadratic if centre is not None else Linear | Quadratic) for part in parts):
        forms = [Quadratic(basis.T @ homogeneous_matrix(part) @ basis) for part in parts]
    else:
        return None
    size, endless = basis.shape[1], np.full(len(rows), -np.inf)
    constraints: list[Constraint] = [LinearConstraint("", rows @ basis, endless, np.zeros(len(rows))), *curved]
    cone = Region(size, constraints)
    signs = np.where(cone.lower == 0, 1.0, np.where(cone.upper == 0, -1.0, 0.0))
    constraints.append(LinearConstraint("", np.eye(size), -np.ones(size), np.ones(size)))
    if signs.all():
        constraints.append(LinearConstraint("", signs[None], np.ones(1), np.ones(1)))
    else:
        constraints.append(CurvedConstraint("", Quadratic(np.diag(1.0 * (signs == 0)), signs), 1.0, 1.0))
    gain = Ratio(forms[0] if task.objective.flip > 0 else -forms[0], forms[1])
    return Chart(Program(maximize=gain, over=Region(size, constraints)), basis, centre)


def _first_degree(function: Function, basis: Array) -> Function:
    if isinstance(function, Root):
        return Root(Quadratic(basis.T @ homogeneous_matrix(function.inner) @ basis), function.sign)
    assert isinstance(function, Linear)
    return Linear(np.append(function.k, function.c) @ basis)


def _half_spaces(region: Region) -> Array:
    """The bounds and rows as r·(1, x) <= 0."""
    normals = np.vstack([np.eye(region.size), dense(region.matrix)])
    limits = np.concatenate([region.upper, region.high, -region.lower, -region.low])
    return np.column_stack([-limits, np.vstack([normals, -normals])])[limits < np.inf]


def _is_form(function: Function, centre: Array) -> bool:
    function = function.inner if isinstance(function, Root) else function
    if not isinstance(function, Linear | Quadratic):
        return False
    if abs(function(centre)) > _ROUNDING * function.term_size(centre):
        return False
    if isinstance(function, Linear):
        return True
    return bool((abs(function.gradient(centre)) <= _ROUNDING * (abs(function.A) @ abs(centre) + abs(function.b))).all())
