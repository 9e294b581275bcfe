"""Drive the system with a saved control, and check the motion against every constraint at all times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from extremal.model.arrays import Array, dense
from extremal.model.bernstein import control_points
from extremal.model.coefficient import Coefficient, smooth_mesh
from extremal.model.constraints import FEASIBILITY, CurvedConstraint, Limit, LinearConstraint
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Trajectory
from extremal.model.piecewise import Piecewise, quadrature
from extremal.verify.control.integration import Events, apply, integrate
from extremal.verify.control.polynomials import PRODUCT_DEGREE, greatest, interpolate, merge, sizes
from extremal.verify.control.shapes import ellipsoid, finite
from extremal.verify.findings import Verification

LEEWAY = 1.01  # two integrations of one control differ in their last digits


@dataclass(frozen=True)
class Motion:
    trajectory: Trajectory
    state: Piecewise
    control_size: Array
    defect: float  # the mismatch at the checkpoints, as a share of each state's size

    @property
    def state_size(self) -> Array:
        return self.trajectory.state_size


def saved_function(saved: Any, size: int) -> Piecewise:
    """A vector function of time from its saved form."""
    saved = vars(saved) if isinstance(saved, Piecewise) else saved
    breaks = finite(saved["breaks"], (-1,))
    if len(breaks) < 2 or not (np.all(np.diff(breaks) > 0) or breaks[0] == breaks[-1]):
        raise ValueError("the breaks of a function of time do not rise")
    return Piecewise(breaks, finite(saved["coefficients"], (len(breaks) - 1, len(saved["coefficients"][0]), size)))


def checkpoints_of(certificate: dict[str, Any], name: str, size: int) -> dict[float, Array]:
    """The "states" or the "costates" at which an integration restarts, by time."""
    given = certificate.get("checkpoints") or {}
    if given.get(name) is None:
        return {}
    times = finite(given["times"], (-1,))
    return dict(zip(times.tolist(), finite(given[name], (len(times), size)), strict=True))


def problem_mesh(problem: ControlProblem, end: float) -> Array:
    """Breaks between which every coefficient of the problem is smooth."""
    system = problem.system
    limits = [part for each in problem.limits for part in (each.state, each.control, each.bound)]
    return smooth_mesh([system.A, system.B, system.c, *problem.running.coefficients, *limits], problem.start, end)


def replay(
    problem: ControlProblem, control: Piecewise, initial_state: Array, checkpoints: dict[float, Array] | None = None
) -> Motion:
    system, control = problem.system, _joined(control)
    start, end = control.breaks[[0, -1]]
    if start == end:
        state = Piecewise.steps(control.breaks[[0, -1]], initial_state[None])
        trajectory = Trajectory(control, initial_state, initial_state, abs(initial_state), state)
        return Motion(trajectory, state, sizes(control), 0.0)

    def forcing(times: Array) -> Array:
        return apply(system.B, times, control(times)) + system.c.at(times)

    breaks = merge(start, end, control.breaks, problem_mesh(problem, end))
    state, last, size, defect = integrate(system.A, forcing, breaks, initial_state, Events(checkpoints or {}))
    cost, cost_size = _running_cost(problem, state, control)
    trajectory = Trajectory(control, initial_state, last, np.maximum(size, abs(last)), state, None, cost, cost_size)
    return Motion(trajectory, state, sizes(control), defect)


def check_grid(problem: ControlProblem, control: Piecewise, grid: int | None, findings: Verification) -> None:
    """The control must span the horizon, or part of it where the final time is free, and keep to any grid."""
    start, end = control.breaks[[0, -1]]
    if start != problem.start or not (end == problem.end if problem.goal == "cost" else end <= problem.end):
        findings.failed.append(f"the control runs from {start:.12g} to {end:.12g}, which is not the horizon")
    if grid:
        places = (_joined(control).breaks - start) / (end - start) * grid
        on_grid = not control.coefficients[:, 1:].any() and abs(places - places.round()).max() <= 1e-6
        findings.require(on_grid, f"the control is constant on {grid} steps", f"the control is not on {grid} steps")


def check_motion(problem: ControlProblem, motion: Motion, tol: float, findings: Verification) -> None:
    path = motion.trajectory
    if motion.defect:
        findings.require(
            motion.defect <= FEASIBILITY,
            f"the motion, integrated in segments, joins up at its checkpoints to {motion.defect:.0e}",
            f"the motion misses its checkpoints by {motion.defect:.1e} of its size",
        )
    broken = [each.label for each in problem.controls.constraints if _breaks(each, path.control, motion.control_size)]
    findings.require(not broken, "the control is admissible at all times", f"the control breaks {', '.join(broken)}")
    ends = ("initial", problem.initial, path.initial_state), ("final", problem.final, path.final_state)
    for name, region, x in ends:
        share, label = region.violation(x, path.state_size)
        if region.constraints:
            findings.require(
                share <= LEEWAY * FEASIBILITY,
                f"the {name} state meets its constraints to {max(share, 1e-16):.0e} of their terms",
                f"the {name} state misses {label} by {share:.1e} of its terms",
            )
    allowed = max(tol, FEASIBILITY)
    for limit in problem.limits:
        share = limit_excess(limit, motion, LEEWAY * allowed)
        findings.require(
            share <= LEEWAY * allowed,
            f"{limit.label} holds at all times, to {allowed:.0e} of its terms",
            f"the motion breaks {limit.label} by {share:.1e} of its terms",
        )


def limit_excess(limit: Limit, motion: Motion, allowed: float) -> float:
    """The greatest excess of any row over its bound, as a share of its terms, or `allowed` if that is more."""
    path, breaks = motion.trajectory, motion.state.breaks

    def excess(times: Array) -> Array:
        used = apply(limit.state, times, motion.state(times)) + apply(limit.control, times, path.control(times))
        return used - limit.bound.at(times)

    def largest(part: Coefficient) -> Array:
        return np.asarray(abs(part.at(quadrature(breaks, 3)[0].ravel() if part.varies else breaks[:1])).max(axis=0))

    terms = largest(limit.state) @ path.state_size + largest(limit.control) @ motion.control_size + largest(limit.bound)
    varies = limit.state.varies or limit.control.varies or limit.bound.varies
    degree = PRODUCT_DEGREE if varies else max(motion.state.degree, path.control.degree)
    shares = interpolate(lambda times: excess(times) / (terms + 1e-300), breaks, degree).coefficients
    return max(greatest(Piecewise(breaks, shares[:, :, row]), 1e-3 * allowed, allowed) for row in range(len(terms)))


def _joined(control: Piecewise) -> Piecewise:
    """Without the breaks between equal constant steps, of which a fine grid has many."""
    if control.degree:
        return control
    changes = np.append(True, (control.coefficients[1:] != control.coefficients[:-1]).any(axis=(1, 2)))
    return Piecewise(control.breaks[np.append(changes, True)], control.coefficients[changes])


def _breaks(constraint: LinearConstraint | CurvedConstraint, control: Piecewise, size: Array) -> bool:
    if isinstance(constraint, CurvedConstraint):
        shape = ellipsoid(constraint)
        square = interpolate(
            lambda times: (((control(times) - shape.center) @ shape.axes.T) ** 2).sum(axis=1),
            control.breaks,
            max(2 * control.degree, 1),
        )
        allowed = FEASIBILITY * (shape.radius + float(np.linalg.norm(abs(shape.axes) @ (size + abs(shape.center)))))
        level = (shape.radius + allowed) ** 2
        return shape.radius < 0 or greatest(square, 1e-2 * allowed * shape.radius, level) > level
    matrix = dense(constraint.matrix)
    for row, side in zip([*matrix, *-matrix], [*constraint.high, *-constraint.low], strict=True):
        allowed = FEASIBILITY * (abs(row) @ size + abs(side))
        if np.isfinite(side):
            used = Piecewise(control.breaks, control.coefficients @ row)
            if greatest(used, 1e-2 * allowed, side + allowed) > side + allowed:
                return True
    return False


def _running_cost(problem: ControlProblem, state: Piecewise, control: Piecewise) -> tuple[float, float]:
    """The integral and its size. Pieces are halved where Gauss's rule is in doubt, as it is at a kink of |u|."""
    if not problem.running.coefficients:
        return 0.0, 0.0
    running = problem.running
    on_state = running.state is not None or running.quadratic is not None
    breaks = np.union1d(state.breaks, _sign_changes(control)) if running.absolute or running.norms else state.breaks
    count = 4 if state.degree < 8 and control.degree == 0 else 12

    def sums(starts: Array, lengths: Array, nodes: int) -> Array:
        places, weights = quadrature(np.array([0.0, 1.0]), nodes)
        times = (starts[:, None] + lengths[:, None] * places).ravel()
        terms = running.terms(times, state(times) if on_state else None, control(times))
        both = np.array([terms.sum(axis=1), abs(terms).sum(axis=1)]).reshape(2, len(starts), nodes)
        return np.asarray(lengths * (both @ weights[0]))

    starts, lengths, total, size = breaks[:-1], np.diff(breaks), 0.0, 0.0
    for depth in range(40):
        (coarse, _), (fine, fine_size) = sums(starts, lengths, count), sums(starts, lengths, count + count // 2)
        size = size or float(fine_size.sum())
        unsure = (abs(coarse - fine) > 1e-14 * size) & (depth < 39)
        total += float(fine[~unsure].sum())
        if not unsure.any():
            break
        lengths = lengths[unsure] / 2
        starts, lengths = np.append(starts[unsure], starts[unsure] + lengths), np.tile(lengths, 2)
    return total, size


def _sign_changes(control: Piecewise) -> Array:
    """The times within pieces at which an entry of the control passes through zero."""
    points, noise = control_points(control), 1e-12 * sizes(control)
    times = []
    for piece, entry in np.argwhere((points.min(axis=1) < -noise) & (points.max(axis=1) > noise)):
        series = np.polynomial.Polynomial(control.coefficients[piece, :, entry]).trim(1e-3 * noise[entry])
        places = [z.real for z in series.roots().astype(complex) if abs(z.imag) < 1e-6 and abs(z.real) < 1]
        times += [control.breaks[piece] + (z + 1) / 2 * control.lengths[piece] for z in places]
    return np.array(times)
