"""The proofs that a set of a control problem is empty, and that its objective has no bound."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from extremal.model.arrays import Array, dense
from extremal.model.coefficient import Coefficient
from extremal.model.constraints import LinearConstraint
from extremal.model.control_problem import ControlProblem
from extremal.model.functions import Linear, Quadratic
from extremal.model.piecewise import quadrature
from extremal.model.region import Region
from extremal.model.result import Result
from extremal.model.system import LinearSystem
from extremal.verify.control.polynomials import merge
from extremal.verify.control.replay import Motion, check_grid, check_motion, checkpoints_of, replay, saved_function
from extremal.verify.control.shapes import ellipsoid, finite
from extremal.verify.findings import Verification


def check_empty(problem: ControlProblem, saved: Result, findings: Verification) -> None:
    name = saved.certificate["set"]
    region = {"initial": problem.initial, "final": problem.final, "controls": problem.controls}[name]
    findings.require(_is_empty(region), f"no point meets the constraints on {name}", f"the set {name} is not empty")


def _is_empty(region: Region) -> bool:
    """By a linear program, in which planes that touch the ellipsoids are added until it has no point or a true one."""
    shapes = [ellipsoid(each) for each in region.curved]
    if np.any(region.lower > region.upper) or any(each.radius < 0 for each in shapes):
        return True
    rows = np.vstack([np.eye(region.size), dense(region.matrix)])
    rows, sides = np.vstack([rows, -rows]), np.concatenate([region.upper, region.high, -region.lower, -region.low])
    rows, sides = rows[np.isfinite(sides)], sides[np.isfinite(sides)]
    for each in shapes:
        planes = np.vstack([each.axes, -each.axes])
        rows, sides = np.vstack([rows, planes]), np.append(sides, planes @ each.center + each.radius)
    for _ in range(200):
        miss, x = _least_miss(rows, sides)
        outside = [each for each in shapes if np.linalg.norm(each.axes @ (x - each.center)) > each.radius]
        if miss > 1e-10 or not outside:
            return miss > 1e-10
        for each in outside:
            normal = each.axes @ (x - each.center)
            plane = normal @ each.axes / np.linalg.norm(normal)
            rows, sides = np.vstack([rows, plane]), np.append(sides, plane @ each.center + each.radius)
    return False


def _least_miss(rows: Array, sides: Array) -> tuple[float, Array]:
    """The least, over x, of the worst excess in rows @ x <= sides, in units that make the data of size one."""
    with np.errstate(all="ignore"):
        cuts = np.nan_to_num(abs(sides[:, None] / rows), posinf=0).max(axis=0, initial=0)
    unit = np.where(cuts > 0, cuts, cuts.max() or 1.0)
    size = abs(rows) @ unit + abs(sides) + 1e-300
    matrix = np.column_stack([rows * unit / size[:, None], -np.ones(len(rows))])
    limits = [(None, None)] * len(unit) + [(-1, None)]
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = optimize.linprog(np.eye(len(limits))[-1], matrix, sides / size, bounds=limits, options=options)
    return float(found.fun), found.x[:-1] * unit


def check_ray(problem: ControlProblem, saved: Result, findings: Verification) -> None:
    """A feasible motion, and a motion of the system without drift that may be added to it in any amount."""
    given, n, m = saved.certificate, problem.system.states, problem.system.inputs
    control, ray_control = saved_function(given["control"], m), saved_function(given["control_ray"], m)
    for each in (control, ray_control):
        check_grid(problem, each, saved.grid, findings)
    base = replay(problem, control, finite(given["initial_state"], (n,)), checkpoints_of(given, "states", n))
    check_motion(problem, base, saved.tol, findings)
    cone, own = _recession(problem), Verification()
    start = np.zeros(n) if given.get("initial_ray") is None else finite(given["initial_ray"], (n,))
    ray = replay(cone, ray_control, start, checkpoints_of(given, "ray_states", n))
    check_motion(cone, ray, 0.0, own)
    findings.require(
        own.ok, "any amount of the ray keeps the motion feasible", f"along the ray, {'; '.join(own.failed)}"
    )
    same_end = control.breaks[-1] == ray_control.breaks[-1]
    falls = same_end and problem.sign * _leading_term(problem, base, ray) < 0
    findings.require(falls, "the objective improves without limit along the ray", "the objective is bounded on the ray")


def _recession(problem: ControlProblem) -> ControlProblem:
    """The problem whose motions are the directions in which this one's feasible motions never end."""

    def cone(region: Region) -> Region:
        flat = []
        for each in region.constraints:
            if isinstance(each, LinearConstraint):
                low, high = (np.where(np.isfinite(side), 0.0, side) for side in (each.low, each.high))
                flat.append(replace(each, low=low, high=high))
            else:
                axes = ellipsoid(each).axes
                flat.append(LinearConstraint(each.label, axes, np.zeros(len(axes)), np.zeros(len(axes))))
        return Region(region.size, flat)

    limits = tuple(replace(each, bound=Coefficient.of(0.0, each.label, each.bound.shape)) for each in problem.limits)
    regions = {name: cone(getattr(problem, name)) for name in ("initial", "final", "controls")}
    return problem._with(system=LinearSystem(problem.system.A, problem.system.B), limits=limits, **regions)


def _leading_term(problem: ControlProblem, base: Motion, ray: Motion) -> float:
    """For large amounts a of the ray the objective is a polynomial in a. Its highest coefficient that is not noise."""
    running, x, dx = problem.running, base.trajectory.final_state, ray.trajectory.final_state
    degree = max(2, running.polynomial.exponents.sum(axis=1).max() if running.polynomial else 0)
    terms: list[list[Array]] = [[] for _ in range(degree + 1)]
    noise = np.zeros(degree + 1)
    if problem.goal == "peak":
        end = base.state.breaks[-1]
        terms[1].append(
            np.array([max(each.c @ np.append(dx, ray.trajectory.control(end)) for each in problem.outputs)])
        )
    if isinstance(problem.terminal, Linear | Quadratic):
        terms[1].append(problem.terminal.gradient(x) * dx)
        noise[1] = abs(problem.terminal.gradient(x)) @ ray.trajectory.state_size
        if isinstance(problem.terminal, Quadratic):
            terms[2].append(dx * (problem.terminal.A @ dx))
            noise[2] = abs(dx) @ (abs(problem.terminal.A) @ ray.trajectory.state_size)
    elif problem.terminal:
        raise ValueError("a ray needs a linear or quadratic final cost")
    for power, values in _running_terms(problem, base, ray):
        terms[power].append(values.ravel())
    for power in range(degree, 0, -1):
        values = np.concatenate([[], *terms[power]])
        if abs(values.sum()) > 1e-9 * (abs(values).sum() + noise[power]):
            return float(values.sum())
    return 0.0


def _running_terms(problem: ControlProblem, base: Motion, ray: Motion) -> list[tuple[int, Array]]:
    """The terms of the running cost by power of the amount, each already weighted for integration."""
    running, breaks = problem.running, merge(*base.state.breaks[[0, -1]], base.state.breaks, ray.state.breaks)
    times, weights = (each.ravel() for each in quadrature(breaks, 40))
    (x, u), (dx, du) = ((each.state(times), each.trajectory.control(times)) for each in (base, ray))
    terms = [(1, replace(running, constant=None, polynomial=None, quadratic=None).terms(times, dx, du))]
    if running.quadratic:
        z, dz = np.hstack([x, u]), np.hstack([dx, du])
        pulled = np.einsum("tij,tj->ti", running.quadratic.at(times), dz)
        terms += [(1, 2 * z * pulled), (2, dz * pulled)]
    if running.polynomial:
        for exponents, weight in zip(running.polynomial.exponents, running.polynomial.weights.at(times).T, strict=True):
            product = weight[None]
            for i in np.repeat(np.arange(len(exponents)), exponents):
                product = np.pad(product * u[:, i], ((0, 1), (0, 0))) + np.pad(product * du[:, i], ((1, 0), (0, 0)))
            terms += [(power, values[:, None]) for power, values in enumerate(product)]
    return [(power, values * weights[:, None]) for power, values in terms]
