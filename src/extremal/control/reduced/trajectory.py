"""From a reduced solution back to the user's terms: the control, its motion, the certificate and the multipliers."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from extremal.control.ellipsoids import as_ellipsoid
from extremal.control.reduced.equations import Equations
from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import Solution
from extremal.dynamics.flow import halved
from extremal.dynamics.roots import zeros
from extremal.model.arrays import Array
from extremal.model.coefficient import smooth_mesh
from extremal.model.constraints import FEASIBILITY
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Trajectory
from extremal.model.piecewise import DEGREE, Piecewise, quadrature
from extremal.model.region import Region

_SLIVER = 1e-13  # of the horizon: switches of different controls that are closer than this are one


def whole_control(reduction: Reduction, lifted: list[Callable[[], Piecewise]]) -> Piecewise:
    """The laws' controls side by side, without their lifted columns."""
    problem = reduction.equations.problem
    parts = [make() for make in lifted]
    ends = np.array([problem.start, problem.end])
    breaks = parts[0].breaks if len(parts) == 1 else reduce(np.union1d, [part.breaks for part in parts], ends)
    series = np.zeros((len(breaks) - 1, max((part.degree for part in parts), default=0) + 1, problem.system.inputs))
    for law, part in zip(reduction.laws, parts, strict=True):
        own = part if len(part.breaks) == len(breaks) else part.on(breaks)
        series[:, : part.degree + 1, law.controls] = own.coefficients[:, :, : len(law.controls)]
        if part.degree and len(law.controls) > 1:
            # An entry that is only the rounding of the others would break a bound of zero by all of its size.
            used = abs(series[:, :3, law.controls]).max(axis=(0, 1)) / law.size
            series[:, :, law.controls[used < 1e-11 * used.max()]] = 0
    lasting = np.diff(breaks) > _SLIVER * (problem.end - problem.start)
    if not lasting.all():
        breaks, series = np.concatenate([breaks[:1], breaks[:-1][lasting][1:], breaks[-1:]]), series[lasting]
    return Piecewise(breaks, series)


def trajectory(reduction: Reduction, solution: Solution) -> tuple[Trajectory, dict[str, Any]]:
    """The solution's motion, integrated forward from the problem as given, and its dual certificate."""
    equations, problem = reduction.equations, reduction.equations.problem
    n, sweep = problem.system.states, equations.sweep
    control = whole_control(reduction, solution.controls)
    unknowns = reduction.unknowns(solution.w, solution.image)
    start = np.append(unknowns[:n], np.zeros(sweep.flow.size - n))
    drive = np.zeros((*control.coefficients.shape[:2], problem.system.inputs + 1))
    drive[:, :, :-1], drive[:, 0, -1] = control.coefficients, 1
    motion = sweep.states(start, Piecewise(control.breaks, drive), equations.intended_rows(unknowns))
    costates = sweep.costates(swept_prices(reduction, solution.prices))
    running, size = cost_on_control(problem, control)
    if problem.running.state:
        running, size = running + float(motion.states[-1, n]), size + float(motion.peak[n])
    path = Trajectory(
        control,
        motion.states[0, :n],
        motion.states[-1, :n],
        motion.peak[:n],
        lambda times: motion.at(times)[:, :n],
        lambda times: problem.sign * costates.at(times)[:, :n],
        running,
        size,
        flaw="the dynamics" if not motion.defect <= FEASIBILITY else _broken_by(control, problem.controls),
        switching_times=_switching_times(control),
    )
    certificate = dual_certificate(reduction, solution.prices, path.final_state)
    if "checkpoints" in certificate:
        certificate["checkpoints"]["states"] = motion.states[1:-1, :n]
    return path, certificate


def swept_prices(reduction: Reduction, prices: Array) -> Array:
    return np.asarray(prices @ reduction.basis[:, 1 : 1 + reduction.equations.swept])


def dual_certificate(reduction: Reduction, prices: Array, final_state: Array | None = None) -> dict[str, Any]:
    equations = reduction.equations
    final, initial, rates = equations.multipliers(prices @ reduction.basis[:, 1:])
    certificate: dict[str, Any] = {"kind": "dual", "final": final, "initial": initial}
    last, place = equations.final[-1], equations.places[len(equations.final) - 1]
    if last.squared and final_state is not None:
        # The state at which the gradient of the squares is exactly their multiplier.
        sizes = np.linalg.norm(last.rows, axis=0) + 1e-300
        for _ in range(2):  # the first shift may cancel most of the state's digits
            shift = np.linalg.lstsq(last.rows / sizes, last.low + rates[place] / 2 - last.rows @ final_state)[0]
            certificate["tangent_at"] = final_state = final_state + np.where(sizes > 1e-300, shift / sizes, 0)
    if len(equations.sweep.stages) > 1:
        costates = equations.sweep.costates(swept_prices(reduction, prices)).states
        n = equations.problem.system.states
        certificate["checkpoints"] = {"times": equations.sweep.times[1:-1], "costates": costates[1:-1, :n]}
    return certificate


def named_multipliers(equations: Equations, prices: Array, sign: float) -> dict[str, Any]:
    """For prices on the equations: the change in sign · value per unit of each end condition's right side."""
    final, initial, rates = equations.multipliers(prices)
    problem, count = equations.problem, len(equations.final)
    initial["bounds"] = rates[: problem.system.states]
    sides = [
        ("initial", problem.initial, initial, zip(equations.initial, equations.places[count:], strict=True)),
        ("final", problem.final, final, zip(equations.final, equations.places[:count], strict=True)),
    ]
    named: dict[str, Any] = {}
    for which, region, found, blocks in sides:
        bounds = found["bounds"]
        balls = [-sign * block.ball.rate * float(np.linalg.norm(rates[place])) for block, place in blocks if block.ball]
        changes = region.named(
            -sign * bounds * (bounds < 0), -sign * bounds * (bounds > 0), -sign * found["rows"], balls
        )
        named |= {f"{which}: {label}": change for label, change in changes.items()}
    return named


def named_at_fixed_ends(problem: ControlProblem, initial: Array, final: Array) -> dict[str, Any]:
    """The same from the rates at which the minimised objective changes with each entry of x(t0) and of x(T)."""
    named: dict[str, Any] = {}
    for which, region, rates in (("initial", problem.initial, initial), ("final", problem.final, final)):
        sides = problem.sign * np.maximum(rates, 0), problem.sign * np.minimum(rates, 0)
        named |= {f"{which}: {label}": rate for label, rate in region.named(*sides, np.zeros(len(region.low))).items()}
    return named


def _switching_times(control: Piecewise) -> Array:
    """The jumps, without the small steps among the tiny pieces about a point of infinite slope."""
    jumps = control.jumps()
    if control.degree == 0 or not len(jumps):
        return jumps
    after = control.piece_at(jumps)
    lasting = np.minimum(control.lengths[after - 1], control.lengths[after]) > 1e-9 * control.lengths.sum()
    return np.union1d(jumps[lasting], control.jumps(0.04))


def _broken_by(control: Piecewise, region: Region) -> str:
    """The constraint, if any, that a control breaks. Steps in a polytope need no check, being mixtures of corners."""
    if not (region.constraints if control.degree else region.curved):
        return ""
    z = np.cos(np.linspace(0, np.pi, 27 if control.degree else 1))
    u = (np.vander(z, control.degree + 1, increasing=True) @ control.coefficients).reshape(-1, region.size)
    outward = [u, -u, u @ region.matrix.T, -u @ region.matrix.T]
    for shape in (as_ellipsoid(each, "controls") for each in region.curved):
        outward.append(np.linalg.norm(u @ shape.rows.T - shape.middle, axis=1, keepdims=True))
    size = abs(u).max(axis=0)
    farthest = set(np.hstack(outward).argmax(axis=0).tolist())
    share, label = max((region.violation(u[i], size) for i in farthest), default=(0.0, ""))
    return label if share > FEASIBILITY else ""


def cost_on_control(problem: ControlProblem, control: Piecewise) -> tuple[float, float]:
    """The running cost's terms that do not involve the state, and their size."""
    running = problem.running
    if not running.coefficients:
        return 0.0, 0.0
    breaks = control.breaks
    varies = any(each.varies for each in running.coefficients)
    if varies:
        breaks = np.union1d(breaks, smooth_mesh(running.coefficients, problem.start, problem.end))
    if control.degree and (running.absolute or running.norms):
        breaks = halved(np.union1d(breaks, zeros(control)))
    times, weights = quadrature(breaks, DEGREE + 8 if varies or control.degree else 1)
    terms = running.terms(times.ravel(), None, control(times.ravel()))
    return float(weights.ravel() @ terms.sum(axis=1)), float(weights.ravel() @ abs(terms).sum(axis=1))
