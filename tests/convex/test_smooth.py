"""Users' own convex functions."""

import math

import numpy as np
import pytest
from scipy.special import logsumexp

import extremal as ex

GAINS = np.array([9, 4, 1.5, 0.3])
RATE = ex.Smooth(lambda p: np.log1p(GAINS * p).sum(), lambda p: GAINS / (1 + GAINS * p), "concave")
EVERYWHERE = ex.Box([-np.inf] * 4)
SIMPLEX = ex.Polytope(A_eq=np.ones(4), b_eq=1, low=0)
MIX = np.random.default_rng(0).normal(size=(9, 4))


def convex(function, gradient):
    return ex.Smooth(function, gradient, "convex")


@pytest.mark.parametrize(
    ("objective", "over", "value"),
    [
        (
            convex(lambda x: sum(np.exp(x) - GAINS * x), lambda x: np.exp(x) - GAINS),
            EVERYWHERE,
            GAINS @ (1 - np.log(GAINS)),
        ),
        (convex(lambda x: x @ np.log(x) + GAINS @ x, lambda x: np.log(x) + 1 + GAINS), SIMPLEX, -logsumexp(-GAINS)),
        (convex(lambda x: -sum(map(math.log, x)), lambda x: -1 / x), SIMPLEX, 4 * math.log(4)),
        (convex(lambda x: sum(abs(x - 0.3)) + 1, lambda x: np.sign(x - 0.3)), ex.Box([-1] * 4, 1), 1),
        (convex(lambda x: sum((MIX @ (x - GAINS)) ** 2), lambda x: 2 * MIX.T @ MIX @ (x - GAINS)), EVERYWHERE, 0),
        (convex(lambda x: sum(np.exp(x)), np.exp), ex.Ball(np.zeros(4), 2), 4 / math.e),
        (convex(lambda x: sum(np.cosh(1e8 * x - 1)), lambda x: 1e8 * np.sinh(1e8 * x - 1)), ex.Box([0] * 4, 7e-8), 4),
    ],
)
def test_minimum(objective, over, value):
    problem = ex.Program(minimize=objective, over=over)
    result = ex.solve(problem)
    assert result.status == "optimal"
    assert result.value == pytest.approx(value, rel=1e-9, abs=1e-20)
    assert ex.verify(problem, result).ok


@pytest.mark.parametrize("method", ["auto", "dinkelbach", "conditional-gradient"])
def test_data_per_joule_matches_water_filling(method):
    problem = ex.Program(maximize=RATE / ex.Linear(np.ones(4), 1), over=ex.Polytope(np.ones(4), 2, low=0))
    result = ex.solve(problem, method)
    assert result.status == "optimal"
    assert result.variables["x"] == pytest.approx(np.maximum(1 / result.value - 1 / GAINS, 0), abs=1e-6)
    verification = ex.verify(problem, result)
    assert verification.ok
    assert "Smooth" in verification.trusted[0]


def test_no_bound_is_claimed_where_there_is_no_minimum():
    result = ex.solve(ex.Program(maximize=RATE, over=ex.Box([0] * 4)))
    assert (result.status, result.bound) == ("feasible", None)


def test_an_empty_set():
    assert ex.solve(ex.Program(maximize=RATE, over=[SIMPLEX, ex.Box(0.5)])).status == "infeasible"
