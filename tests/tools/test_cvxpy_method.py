"""`problem.solve(method="extremal")`: the same answer where CVXPY has one, and an answer where it refuses."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import extremal as ex
from extremal.cvxpy_method.translation import Translation
from extremal.model.evaluation import evaluate

RNG = np.random.default_rng(0)
A, b = RNG.normal(size=(4, 3)), RNG.normal(size=4)


def test_the_method_is_registered_in_either_order():
    script = """
import sys, extremal
assert "cvxpy" not in sys.modules
import cvxpy
cvxpy.Problem.REGISTERED_SOLVE_METHODS.pop("extremal")
for name in [name for name in sys.modules if name.startswith("extremal")]:
    del sys.modules[name]
import extremal
print(*cvxpy.Problem.REGISTERED_SOLVE_METHODS)
"""
    assert "extremal" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout


def test_expressions_keep_their_values():
    x, y, M = cp.Variable(3), cp.Variable(), cp.Variable((2, 3))
    column = cp.Variable((3, 1))
    expressions = [
        A @ x - b + y,
        x @ A.T / 2,
        sparse.csr_array(A) @ x,
        x.T @ (A.T @ A) @ x,
        column.T @ (A[:3] @ column),
        cp.quad_form(x, A.T @ A) / cp.Parameter(value=2.0),
        cp.sum_squares(M - 1) + cp.quad_over_lin(x, y),
        M.T @ A[:2],
        cp.sum(cp.exp(M), axis=0) + cp.log1p(x),
        cp.hstack([cp.sqrt(y), cp.square(x[1]), 3, cp.inv_pos(y), y**3]),
        cp.multiply(M, A[:2]) + cp.reshape(x, (1, 3), order="F"),
        cp.trace(M[:, 1:]) * y + cp.cumsum(x) + cp.diff(x)[0],
        cp.norm(x) + cp.norm1(M) + cp.norm_inf(x) + cp.norm(M, "fro"),
        cp.maximum(x, y) + cp.pos(x - 1) + cp.min(M) + cp.logistic(y) + cp.log_sum_exp(x),
        cp.norm(M, 2, axis=0) + cp.max(M, axis=0) + cp.norm(M, 1) + cp.norm(M, "inf"),
        cp.log_sum_exp(M, axis=1, keepdims=True) + cp.norm(column, 2, axis=1)[0],
        y * x,
        x / (1 + cp.sum(x)),
        cp.multiply(x, x) @ x,
    ]
    variables = [x, y, M, column]
    for each in variables:
        each.value = RNG.uniform(0.5, 2, each.shape)
    point = np.concatenate([np.ravel(each.value, "F") for each in variables])
    for expression in expressions:
        value = evaluate(Translation(variables).tree(expression), point)
        assert np.ravel(value) == pytest.approx(np.ravel(expression.value, "F")), expression


@pytest.mark.parametrize("sign", [1, -1])
def test_values_and_duals_agree_with_cvxpy(sign):
    x = cp.Variable(3, bounds=[-5, np.array([np.inf, 5, 5])])
    cost = cp.sum_squares(A @ x - b)
    constraints = [cp.sum(x) == 2, x[:2] >= [0.9, -3], x[2] <= -0.5]
    problem = cp.Problem(cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), constraints)
    answers = []
    for options in ({"method": "extremal"}, {"solver": cp.CLARABEL}):
        value = problem.solve(**options)
        answers.append(np.hstack([value, problem.value, x.value, *(each.dual_value for each in constraints)]))
    assert answers[0] == pytest.approx(answers[1], abs=1e-5)


def test_a_ratio():
    mean, covariance = np.array([0.08, 0.05]), np.array([[0.04, 0.006], [0.006, 0.02]])
    w = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(mean @ w / cp.sqrt(cp.quad_form(w, covariance))), [cp.sum(w) == 1])
    best = np.linalg.solve(covariance, mean)
    assert not problem.is_dcp()
    assert problem.solve(method="extremal", tol=1e-8) == pytest.approx(np.sqrt(mean @ best))
    assert (problem.status, w.value) == (cp.OPTIMAL, pytest.approx(best / best.sum()))
    result = problem.solver_stats.extra_stats
    assert ex.verify(result.problem, result).ok


def test_a_convex_maximum_over_a_matrix():
    M, centre = cp.Variable((2, 2)), np.array([[0.2, 0.7], [0.4, 0.1]])
    problem = cp.Problem(cp.Maximize(cp.sum_squares(M - centre)), [M >= 0, M <= 1])
    assert problem.solve(method="extremal") == pytest.approx(0.64 + 0.49 + 0.36 + 0.81)
    assert M.value == pytest.approx(np.array([[1, 0], [1, 1]]))


def test_other_outcomes():
    x = cp.Variable()
    empty, endless = cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]), cp.Problem(cp.Maximize(x), [x >= 0])
    assert (empty.solve(method="extremal"), empty.status, x.value) == (np.inf, cp.INFEASIBLE, None)
    assert (endless.solve(method="extremal"), endless.status) == (np.inf, cp.UNBOUNDED)
    with pytest.raises(cp.SolverError, match="undefined"):
        cp.Problem(cp.Maximize(1 / x), [x >= -1, x <= 1]).solve(method="extremal")
    for objective, words in (
        (cp.Variable(integer=True), "integer"),
        (cp.lambda_max(cp.Variable((2, 2))), "lambda_max"),
        (cp.Parameter() * x, "value"),
    ):
        with pytest.raises(ex.ProblemError, match=words):
            cp.Problem(cp.Minimize(objective)).solve(method="extremal")
