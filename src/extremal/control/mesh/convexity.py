"""Whether a problem's costs are convex, and how strongly the running cost curves in the control."""

import numpy as np

from extremal.control.mesh.objective import polynomial_derivatives
from extremal.control.mesh.task import Task, completing_gain
from extremal.model.arrays import Array
from extremal.model.control_problem import ControlProblem
from extremal.model.curvature import curvature
from extremal.model.errors import ProblemError


def has_convex_final_cost(problem: ControlProblem) -> bool:
    return not problem.terminal or curvature(problem.terminal) in (
        "linear",
        "convex" if problem.sign > 0 else "concave",
    )


def require_convex_running_cost(task: Task) -> None:
    if not (_kinks_are_convex(task) and _state_cost_is_convex(task) and _polynomial_seems_convex(task)):
        word, squares = (
            ("convex", "a sum of squares") if task.problem.sign > 0 else ("concave", "minus a sum of squares")
        )
        raise ProblemError(
            f"the running cost is not {word} in the states and controls together, as it must be with a quadratic "
            f"cost or a binding limit on the state; {squares} with any linear terms would work"
        )


def control_curvature(task: Task) -> Array | None:
    """The Hessian in u at sample times, if the cost of u is a quadratic that curves in every direction."""
    term = task.control_cost.polynomial
    if term is None or term.exponents.sum(axis=1).max() > 2:
        return None
    hessians, sizes = _hessians(task, task.samples, np.zeros((len(task.samples), task.m)))
    return hessians if _least_curvature(hessians, sizes) > 1e-9 else None


def _kinks_are_convex(task: Task) -> bool:
    weights = [task.running.absolute, *(term.weight for term in task.running.norms)]
    return all((task.problem.sign * task.sampled(each)).min() >= 0 for each in weights if each)


def _state_cost_is_convex(task: Task) -> bool:
    if task.running.quadratic is None:
        return True
    quadratic, n = task.running.quadratic, task.n
    matrices = task.problem.sign * quadratic.at(task.many_samples() if quadratic.varies else task.samples[:1])
    Q, N, K = matrices[:, :n, :n], matrices[:, :n, n:], completing_gain(matrices, n)
    return _least_curvature(Q, Q) >= -1e-10 and bool((abs(Q @ K - N) <= 1e-9 * (abs(Q) @ abs(K) + abs(N))).all())


def _polynomial_seems_convex(task: Task) -> bool:
    """Only at samples, which is enough: the bound rests on the pointwise laws, and they say when they are in doubt."""
    term, region = task.control_cost.polynomial, task.problem.controls
    if term is None:
        return True
    times = task.many_samples() if term.weights.varies else task.samples[:1]
    u = np.zeros((len(times), task.m))
    if term.exponents.sum(axis=1).max() > 2:
        random = np.random.default_rng(0)
        times = random.choice(times, 400)
        u = random.normal(size=(400, task.m)) * 10 ** random.uniform(-6, 6, (400, 1))
        u = np.clip(u, region.lower, region.upper)
    return _least_curvature(*_hessians(task, times, u)) >= -1e-10


def _hessians(task: Task, times: Array, u: Array) -> tuple[Array, Array]:
    """Those of the cost of the control, and the same with no terms cancelling."""
    term = task.control_cost.polynomial
    assert term is not None
    weights = task.problem.sign * term.weights.at(times)
    return polynomial_derivatives(term.exponents, weights, u)[1], polynomial_derivatives(
        term.exponents, abs(weights), abs(u)
    )[1]


def _least_curvature(matrices: Array, sizes: Array) -> float:
    """The least eigenvalue in a stack, in units that make the diagonal of `sizes` one."""
    scale = np.sqrt(abs(sizes.diagonal(axis1=1, axis2=2)))
    scale = np.maximum(scale, 1e-100 * (scale.max(initial=0) or 1.0))
    return float(np.linalg.eigvalsh(matrices / scale[:, None] / scale[:, :, None]).min(initial=np.inf))
