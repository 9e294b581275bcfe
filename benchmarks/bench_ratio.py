"""Ratios in which a local optimum is global, against the tools that people use for them today."""

import tracemalloc
import warnings

import numpy as np
from harness import best_of, case, compare, product

import extremal as ex


def bench_sharpe_nikkei() -> bool:
    import cvxpy as cp

    path, truth = case("ratio/sharpe-nikkei"), 0.139380324512
    objective = ex.load(path).objective
    mean, covariance = objective.numerator.c, objective.denominator.inner.A

    def by_hand(_: None) -> float:
        y = cp.Variable(len(mean), nonneg=True)
        problem = cp.Problem(cp.Minimize(cp.quad_form(y, covariance, assume_PSD=True)), [mean @ y == 1])
        return problem.solve(solver=cp.CLARABEL) ** -0.5

    peer = "CVXPY + Clarabel on the transformed quadratic program"
    return compare("sharpe-nikkei", product(path, truth), peer, best_of(by_hand, truth), 5)


def bench_problem_3_min_1000() -> bool:
    from scipy.optimize import Bounds, minimize

    path, truth = case("ratio/problem-3-min-1000"), 0.001998750002497746
    objective = ex.load(path).objective
    f, g = objective.numerator, objective.denominator

    def ratio(x: np.ndarray) -> tuple[float, np.ndarray]:
        above, below = f.A @ x, g.A @ x
        denominator = (below + g.b) @ x + g.k
        value = ((above + f.b) @ x + f.k) / denominator
        return value, (2 * above + f.b - value * (2 * below + g.b)) / denominator

    def stop_when_near(intermediate_result) -> None:
        if intermediate_result.fun <= truth * (1 + 1e-6):
            raise StopIteration

    def descend(_: None) -> float:
        settings = {"bounds": Bounds(-1, 10), "callback": stop_when_near, "options": {"ftol": 0, "gtol": 0}}
        return minimize(ratio, np.ones(f.size), jac=True, method="L-BFGS-B", **settings).fun

    peer = "L-BFGS-B, stopped at an error of 1e-6, with no bound"
    return compare("problem-3-min-1000", product(path, truth), peer, best_of(descend, truth), 5)


def bench_dense_ratio_200() -> bool:
    import cvxpy as cp

    A, b, k, C, d, e = data = _dense_ratio(200)
    truth = _by_descent(_program(*data))

    def bisect(_: None) -> float:
        x = cp.Variable(len(b))
        # The numerator is written as a sum of squares, so that CVXPY can see that it is not negative.
        root = np.linalg.cholesky(A).T
        shift = np.linalg.solve(root.T, b / 2)
        above = cp.sum_squares(root @ x + shift) + (k - shift @ shift)
        below = cp.Variable(pos=True)
        limits = [x >= -1, x <= 1, below <= e + d @ x - cp.quad_form(x, -C, assume_PSD=True)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return cp.Problem(cp.Minimize(above / below), limits).solve(qcp=True, solver=cp.CLARABEL)

    ours = product(lambda: _program(*data), truth)
    return compare("a dense ratio on a box, 200 variables", ours, "CVXPY with qcp=True", best_of(bisect, truth), 200)


def bench_memory_5000() -> bool:
    problem = _program(*_dense_ratio(5000))
    tracemalloc.start()
    result = ex.solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    given = problem.objective.numerator.A.nbytes + problem.objective.denominator.A.nbytes
    met = result.status == "optimal" and peak <= 2 * given
    print(
        f"a dense ratio on a box, 5000 variables\n  extremal: {result.status} in {result.history[-1].seconds:.1f} s"
        f"\n  peak memory {peak / 1e6:.0f} MB beyond the {given / 1e6:.0f} MB of the two matrices"
        f"\n  copies {peak / given:.1f}, target at most 2: {'met' if met else 'MISSED'}",
        flush=True,
    )
    return met


def _dense_ratio(size: int) -> tuple:
    """A convex quadratic over a concave one, both positive on [-1, 1]^size, with many bounds holding at the minimum."""
    random = np.random.default_rng(size)
    A, C = (each @ each.T / size for each in (random.standard_normal((size, size)) for _ in range(2)))
    A.flat[:: size + 1] += 0.1
    b, d = 2 * random.standard_normal(size), random.standard_normal(size)
    return A, b, 5.0 * b @ b / 2, -C, d, abs(C).sum() + abs(d).sum() + 1


def _program(A, b, k, C, d, e) -> ex.Program:
    return ex.Program(minimize=ex.Quadratic(A, b, k) / ex.Quadratic(C, d, e), over=ex.Box(-1, 1))


def _by_descent(problem: ex.Program) -> float:
    """The minimum by L-BFGS-B, run until it stalls."""
    from scipy.optimize import Bounds, minimize

    ratio, settings = problem.objective, {"bounds": Bounds(-1, 1), "options": {"ftol": 0, "gtol": 0}}
    return minimize(ratio, np.zeros(problem.size), jac=ratio.gradient, method="L-BFGS-B", **settings).fun
