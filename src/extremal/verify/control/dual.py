"""Recompute a bound, or a proof that the target is out of reach, from the multipliers of a certificate."""

import numpy as np

from extremal.model.arrays import Array
from extremal.model.constraints import FEASIBILITY
from extremal.model.control_problem import ControlProblem
from extremal.model.convex_polynomial import shown_convex
from extremal.model.curvature import is_convex
from extremal.model.functions import Function, Linear, Quadratic, Smooth
from extremal.model.piecewise import Piecewise, quadrature
from extremal.model.result import Result
from extremal.verify.control.lagrangian import Lagrangian, completing_gain
from extremal.verify.control.replay import Motion, problem_mesh
from extremal.verify.control.shapes import Terms, finite
from extremal.verify.findings import Verification

ROUNDING = 1e-13  # a proof must clear zero by this share of its terms


def check_dual_bound(problem: ControlProblem, saved: Result, motion: Motion | None, findings: Verification) -> None:
    assert saved.bound is not None
    if problem.goal != "cost":
        raise ValueError(f"a bound on the {problem.goal} must cover every final time")
    tangent = _final_minorant(problem, problem.terminal, saved, findings) if problem.terminal else None
    lagrangian = Lagrangian(problem, saved.certificate, problem.end, tangent, problem.running, motion)
    _check_state_cost(problem, findings)
    _check_control_cost(lagrangian, findings)
    check_costate(lagrangian, findings)
    least, size = lagrangian.least(saved.grid)
    rounding = 1e-9 if lagrangian.on_a_mesh else 1e-11
    scope = f"over controls that are constant on {saved.grid} steps" if saved.grid else "in continuous time"
    findings.require(
        np.isfinite(least) and problem.sign * saved.bound <= least + 1e-9 * abs(least) + rounding * size,
        f"the multipliers prove the bound {scope}: recomputed as {problem.sign * least:.12g}",
        f"the multipliers prove only {problem.sign * least:.12g}, not the bound {saved.bound:.12g}",
    )


def check_unreachable(problem: ControlProblem, saved: Result, findings: Verification) -> None:
    if problem.goal == "time":
        raise ValueError("with the time as the objective, a proof must cover every final time")
    lagrangian = Lagrangian(problem, saved.certificate, problem.end)
    check_costate(lagrangian, findings)
    least, size = lagrangian.least(saved.grid)
    findings.require(
        least > ROUNDING * size,
        f"the multipliers prove that every admissible motion breaks a constraint, with a margin of {least:.6g}",
        f"the multipliers do not prove infeasibility: their margin is {least:.3g}",
    )


def check_costate(lagrangian: Lagrangian, findings: Verification) -> None:
    defect = lagrangian.adjoint.defect
    claim = "the costate, integrated in segments, joins up at its checkpoints"
    if defect and not (defect <= FEASIBILITY and claim in findings.passed):
        findings.require(defect <= FEASIBILITY, claim, f"the costate misses its checkpoints by {defect:.1e}")


def _final_minorant(problem: ControlProblem, function: Function, saved: Result, findings: Verification) -> Terms:
    """A mixture of tangents of the final cost. One serves unless the cost has a kink at the final state."""
    given, region = saved.certificate, problem.final
    places = finite(saved.final_state if given.get("tangent_at") is None else given["tangent_at"], (-1, region.size))
    weights = finite([1.0] if given.get("tangent_weights") is None else given["tangent_weights"], (len(places),))
    if weights.min() < 0 or not weights.sum() > 0:
        raise ValueError("the weights of the tangents must be positive")
    if not isinstance(function, Linear):
        inside = np.all((region.lower <= places) & (places <= region.upper))
        convex = is_convex([(problem.sign, function)], region if inside else None)
        findings.require(convex, "the final cost lies above its tangents", "the final cost is not shown to be convex")
    if isinstance(function, Smooth):
        findings.trusted.append("the curvature and the gradient that Smooth was given")
    parts = zip(*(_tangent(function, problem.sign, at) for at in places), strict=True)
    return Terms(*(weights / weights.sum() @ np.array(part) for part in parts))


def _tangent(function: Function, sign: int, at: Array) -> Terms:
    slope = function.gradient(at)
    constant = function.k if isinstance(function, Linear) else function(at) - float(slope @ at)
    slope_size = 2 * abs(function.A) @ abs(at) + abs(function.b) if isinstance(function, Quadratic) else abs(slope)
    return Terms(sign * slope, sign * constant, slope_size, function.term_size(at))


def _semidefinite(matrices: Array) -> bool:
    """In units that make each diagonal one, so that a small entry counts as much as a large one."""
    scale = np.sqrt(abs(matrices.diagonal(axis1=1, axis2=2)))
    scale = np.maximum(scale, 1e-100 * (scale.max() or 1.0))
    return bool(np.linalg.eigvalsh(matrices / scale[:, None] / scale[:, :, None]).min(initial=0) >= -1e-10)


def _check_state_cost(problem: ControlProblem, findings: Verification) -> None:
    quadratic, n = problem.running.quadratic, problem.system.states
    if quadratic is None:
        return
    times = quadrature(problem_mesh(problem, problem.end))[0].ravel() if quadratic.varies else np.zeros(1)
    matrices = problem.sign * quadratic.at(times)
    Q, N, K = matrices[:, :n, :n], matrices[:, :n, n:], completing_gain(matrices, n)
    convex = _semidefinite(Q) and np.all(abs(Q @ K - N) <= 1e-9 * (abs(Q) @ abs(K) + abs(N)))
    findings.require(convex, "the cost on the state is convex", "the cost on the state is not convex")


def _check_control_cost(lagrangian: Lagrangian, findings: Verification) -> None:
    """A polynomial in one control is minimised globally. One that joins several must be convex."""
    minimum, weights = lagrangian.minimum, lagrangian.integrand[0]
    joined = np.asarray(minimum.exponents[:, minimum.joined].any(axis=1))
    if not joined.any():
        return
    exponents, series = minimum.exponents[joined], weights.coefficients[:, :, -len(joined) :][:, :, joined]
    varies = np.any(abs(series[:, 1:]) > 1e-12 * abs(series).max()) or np.any(series[:, 0] != series[0, 0])
    samples = Piecewise(weights.breaks, series)(quadrature(weights.breaks, 5)[0].ravel()) if varies else series[:1, 0]
    convex = shown_convex(exponents, samples)
    findings.require(convex, "the cost on the controls is convex", "the cost on the controls is not shown to be convex")
