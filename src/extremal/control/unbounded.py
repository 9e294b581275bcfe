"""Problems in which a control or the initial state has no bound: a ray that proves them unbounded, or a bound."""

from dataclasses import replace

import numpy as np

from extremal.control.ellipsoids import as_ellipsoid, square_roots
from extremal.control.infeasible import out_of_reach, without_objective
from extremal.control.laws.curved_choice import curved_directions
from extremal.control.reduced.dual import solve_reduced
from extremal.control.reduced.equations import Equations
from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import NoMinimum, OutOfReach, Solution
from extremal.control.reduced.trajectory import trajectory
from extremal.model.arrays import Array, dense
from extremal.model.coefficient import Coefficient
from extremal.model.constraints import LinearConstraint
from extremal.model.control_problem import ControlProblem
from extremal.model.costs import Energy
from extremal.model.functions import Linear, Quadratic
from extremal.model.outcome import Outcome, Trajectory
from extremal.model.piecewise import quadrature
from extremal.model.region import Region
from extremal.model.run import Run
from extremal.model.system import LinearSystem

_METHOD = "ray of improvement"


def ray_outcome(problem: ControlProblem, run: Run) -> Outcome | None:
    """`unbounded`, with a feasible motion and a ray; or `infeasible`; or None if neither is shown."""
    run = replace(run, explain=False)
    for cap in (30.0, 3e5):
        reduction = Reduction(Equations(without_objective(problem)), cap)
        try:
            base = solve_reduced(reduction, np.ones(1), run)
            break
        except OutOfReach as proof:
            if not proof.capped:
                return out_of_reach(reduction, proof, run)
    else:
        return None
    try:
        ray = base.feasible and (_falling_power(problem, run) or _linear_ray(problem, run))
    except (OutOfReach, NoMinimum):
        return None
    if not ray:
        return None
    path, proof_of_base = trajectory(reduction, base)
    certificate = {"kind": "ray", "control": path.control, "initial_state": path.initial_state}
    certificate |= {"control_ray": ray.control, "initial_ray": ray.initial_state}
    if "checkpoints" in proof_of_base:
        times = proof_of_base["checkpoints"]["times"]
        certificate["checkpoints"] = {"times": times, "states": path.state(times), "ray_states": ray.state(times)}
    cause = "control" if ray.control.coefficients.any() else "initial state"
    note = f"the objective improves without limit as the {cause} grows"
    return Outcome(_METHOD, verdict="unbounded", note=note, certificate=certificate)


def uncapped_bound(reduction: Reduction, solution: Solution) -> Solution:
    """Shrink the potentials until no control leans on its cap; the bound then holds with no cap at all."""
    p, scale = reduction.priced, reduction.price_scale(solution.prices)
    best, low, high, share = solution, 0.0, 1.0, 0.0
    for _ in range(45):
        prices = np.append(solution.prices[:p], share * solution.prices[p:])
        response = reduction.respond(prices)
        if response.capped:
            high = share
        else:
            bound = reduction.dual_value(prices, response.reach, solution.w, scale)
            best, low = replace(solution, prices=prices, bound=bound, capped=False), share
        if high == 0:
            break
        share = (low + high) / 2
    return best


def _linear_ray(problem: ControlProblem, run: Run) -> Trajectory | None:
    """The best motion of unit size among those along which every curved part of the cost stays constant."""
    n, m, terminal = problem.system.states, problem.system.inputs, problem.terminal
    squares, curved = np.zeros((0, n)), np.zeros((0, m))
    if isinstance(terminal, Quadratic):
        squares = square_roots(dense(terminal.A))[0]
    if terminal:
        terminal = Linear(terminal.gradient(np.zeros(n)))
    if term := problem.running.polynomial:
        weights = problem.sign * term.weights.at(np.linspace(problem.start, problem.end, 17)[1:-1])
        curved = curved_directions(term.exponents, weights, np.ones(m))
    cone = _recession(problem, 1.0, squares, curved)
    reduction = Reduction(
        Equations(cone._with(terminal=terminal, running=replace(problem.running, constant=None, polynomial=None)))
    )
    solution = solve_reduced(reduction, np.ones(reduction.priced), run)
    falls = solution.value < -1e-8 * (solution.size + 1e-3 * reduction.price_scale(solution.prices))
    return trajectory(reduction, solution)[0] if solution.feasible and falls else None


def _falling_power(problem: ControlProblem, run: Run) -> Trajectory | None:
    """A pulse in a direction in which the terms of highest degree are negative, bent to leave the target alone."""
    term, m = problem.running.polynomial, problem.system.inputs
    if term is None:
        return None
    times, duration = np.linspace(problem.start, problem.end, 130)[1:-1], problem.end - problem.start
    cone = _recession(problem, np.inf, np.zeros((0, problem.system.states)), np.zeros((0, m)))
    directions = np.vstack([np.eye(m), -np.eye(m), np.random.default_rng(run.seed).normal(size=(200 * (m > 1), m))])
    directions = np.clip(directions, cone.controls.lower, cone.controls.upper)
    leading = _leading(problem, times, directions)
    when, which = np.unravel_index(leading.argmin(), leading.shape)
    if leading[when, which] >= 0:
        return None
    energy = Energy().running(problem.system.states, m)
    for width in duration / np.array([4, 32, 256, 2048]):
        ends = times[when] - width, times[when] + width

        def pull(t: Array, ends: tuple[float, float] = ends) -> Array:
            return -2 * np.outer((t > ends[0]) & (t < ends[1]), directions[which])

        pulse = Coefficient("pulse", (m,), None, pull, lambda start, end, ends=ends: ends)  # type: ignore[misc]
        reduction = Reduction(Equations(cone._with(sign=1, terminal=None, running=replace(energy, control=pulse))))
        solution = solve_reduced(reduction, np.ones(1), run)
        ray = trajectory(reduction, solution)[0]
        if solution.feasible and _top_power_falls(problem, ray):
            return ray
    return None


def _leading(problem: ControlProblem, times: Array, directions: Array) -> Array:
    """For each time and direction, the cost's highest term that does not vanish along it."""
    term = problem.running.polynomial
    assert term is not None
    values = problem.sign * term.weights.at(times)[:, None] * (directions[:, None] ** term.exponents).prod(axis=2)
    leading = np.zeros(values.shape[:2])
    for power in np.unique(term.exponents.sum(axis=1)):
        own = values[:, :, term.exponents.sum(axis=1) == power]
        clear = abs(own.sum(axis=2)) > 1e-9 * abs(own).sum(axis=2)
        leading[clear] = own.sum(axis=2)[clear]
    return leading


def _top_power_falls(problem: ControlProblem, ray: Trajectory) -> bool:
    """Only monomials in the controls that the ray moves can grow; those of the highest degree in them must fall."""
    term = problem.running.polynomial
    assert term is not None
    times, weights = (each.ravel() for each in quadrature(ray.control.breaks))
    u = ray.control(times)
    degrees = term.exponents @ u.any(axis=0)
    top = degrees == degrees.max()
    if degrees.max() < 2 or (term.exponents[top].sum(axis=1) > degrees.max()).any():
        return False
    values = weights[:, None] * term.weights.at(times)[:, top] * (u[:, None] ** term.exponents[top]).prod(axis=2)
    total = problem.sign * values.sum()
    if degrees.max() == 2 and isinstance(problem.terminal, Quadratic):
        total += problem.sign * ray.final_state @ problem.terminal.A @ ray.final_state
    return bool(total < -1e-6 * abs(values).sum())


def _recession(problem: ControlProblem, reach: float, fixed_final: Array, fixed_controls: Array) -> ControlProblem:
    """The directions in which feasible motions go on for ever, cut off at `reach`, with some rows held at zero."""

    def cone(region: Region, limit: float, fixed: Array) -> Region:
        fixed = np.vstack([fixed, *(as_ellipsoid(each, "a set").rows for each in region.curved)])
        sides = [
            np.where(np.isfinite(side), 0.0, side) for side in (region.lower, region.upper, region.low, region.high)
        ]
        box = LinearConstraint("", np.eye(region.size), sides[0].clip(-limit), sides[1].clip(None, limit))
        held = LinearConstraint("", fixed, np.zeros(len(fixed)), np.zeros(len(fixed)))
        return Region(region.size, [box, LinearConstraint("", region.matrix, *sides[2:]), held])

    return problem._with(
        system=LinearSystem(problem.system.A, problem.system.B),
        initial=cone(problem.initial, reach if reach < np.inf else 0.0, fixed_final[:0]),
        final=cone(problem.final, np.inf, fixed_final),
        controls=cone(problem.controls, reach, fixed_controls),
    )
