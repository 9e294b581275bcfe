"""Polynomial costs on the control, against closed forms and against pointwise minima found by brute force."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize

import extremal as ex
from extremal.control.laws.backward_flow import ball_of_minimisers
from extremal.model.convex_polynomial import shown_convex

CART = ex.LinearSystem([[0, 1], [0, 0]], [0, 1])


def proved(problem, **options):
    result = ex.solve(problem, **options)
    assert result.status == "optimal", result.message
    assert (findings := ex.verify(problem, result)).ok, str(findings)
    return result


def priced(cost, rates, controls=None):
    """A problem whose answer is the integral of min(cost(u) + rates(t)·u)."""
    system = ex.LinearSystem([[0]], np.zeros((1, len(rates(0.0)))))
    return ex.ControlProblem(
        system, horizon=3, initial=[0], controls=controls, minimize=cost + ex.LinearCost(control=rates)
    )


@pytest.mark.parametrize("method", ["auto", "backward-flow"])
@pytest.mark.parametrize(("limit", "value"), [(None, 12), (4.5, 12.45577136594005)])
def test_least_energy(method, limit, value):
    controls = limit and ex.Box(-limit, limit)
    problem = ex.ControlProblem(CART, horizon=1, initial=[-1, 0], final=[0, 0], controls=controls, minimize=ex.Energy())
    result = proved(problem, method=method)
    assert (result.value, result.switching_times) == (pytest.approx(value, rel=1e-11), [])


@pytest.mark.parametrize("method", ["auto", "backward-flow"])
@pytest.mark.parametrize("low", [None, 0])
def test_a_control_that_passes_zero_with_infinite_slope(method, low):
    result = proved(priced(ex.PolynomialCost({4: 1}), lambda t: [4 * (1 - t)], ex.Box(low)), method=method)
    assert result.value == pytest.approx(-9 / 7 * (2 ** (7 / 3) + (low is None)), rel=1e-11)
    assert result.control([1.001, 2]).ravel() == pytest.approx([0.1, 1], abs=1e-10)
    assert result.switching_times == []


def test_zero_is_the_minimum_where_nothing_is_priced():
    problem = priced(ex.PolynomialCost({4: 1}), lambda t: [0.0], ex.Box(-1, 2))
    assert proved(problem).value == 0


def test_a_double_well_jumps_where_the_rate_changes_sign():
    result = proved(priced(ex.PolynomialCost({4: 1, 2: -2}), lambda t: [np.cos(t)]))

    def least(t):
        roots = np.roots([4, 0, -4, np.cos(t)]).real
        return np.polyval([1, 0, -2, np.cos(t), 0], roots).min()

    assert result.value == pytest.approx(quad(least, 0, 3, points=[np.pi / 2], epsabs=1e-13)[0], rel=1e-11)
    assert result.switching_times == pytest.approx([np.pi / 2], abs=1e-11)


@pytest.mark.parametrize("final", [None, [1]])
def test_an_odd_power_has_no_minimum(final):
    system, cost = ex.LinearSystem([[0]], [[1]]), ex.PolynomialCost({3: 1})
    problem = ex.ControlProblem(system, horizon=1, initial=[0], final=final, minimize=cost)
    assert (result := ex.solve(problem)).status == "unbounded"
    assert ex.verify(problem, result).ok


def test_a_cost_that_is_flat_in_one_direction():
    flat = ex.PolynomialCost({(4, 0): 1, (3, 1): 4, (2, 2): 6, (1, 3): 4, (0, 4): 1})
    for method in ("auto", "backward-flow"):
        assert proved(priced(flat, lambda t: [4 * t, 4 * t]), method=method).value == pytest.approx(
            -9 / 7 * 3 ** (7 / 3)
        )
    assert ex.solve(priced(flat, lambda t: [t, 2 * t])).status == "unbounded"


@pytest.mark.parametrize("ball", [False, True])
@pytest.mark.parametrize("thrust", [0, 0.7])
def test_coupled_controls_match_a_local_solver_at_each_time(ball, thrust):
    def rates(t):
        return np.array([3 * np.cos(2 * t), t - 2])

    R = np.array([[1, 0.8], [0.8, 1]])
    cost = ex.Energy(R) + ex.PolynomialCost({(4, 0): 1}) + ex.Thrust(thrust)
    result = proved(priced(cost, rates, [ex.Box(-0.6, 0.9), *[ex.Ball(0, 0.95)] * ball]))
    inside = [{"type": "ineq", "fun": lambda u: 0.95**2 - u @ u}] * ball
    for t in (0.1, 0.5, 1.4, 2.9):

        def total(u, t=t):
            return u @ R @ u + u[0] ** 4 + thrust * np.linalg.norm(u) + rates(t) @ u

        local = minimize(total, [0.1, 0.1], method="SLSQP", bounds=[(-0.6, 0.9)] * 2, constraints=inside, tol=1e-14)
        assert result.control(t) == pytest.approx(local.x, abs=1e-5)


def test_a_coupled_cost_that_is_not_convex_gets_no_bound():
    cost = ex.PolynomialCost({(4, 0): 1, (0, 4): 1, (1, 1): -4})
    result = ex.solve(priced(cost, lambda t: [1, 2]))
    assert (result.status, result.bound) == ("feasible", None)
    assert "convex" in result.message


@pytest.mark.parametrize(
    ("terms", "convex"),
    [
        ({(4, 0): 1, (2, 2): 2, (0, 4): 1}, True),
        ({(4, 0): 1, (2, 2): 6, (0, 4): 1, (2, 0): 1}, True),
        ({(4, 0): 1, (2, 2): 6.01, (0, 4): 1}, False),
        ({(4, 0): 1, (3, 0): -4, (2, 0): 6, (0, 2): 1}, True),
        ({(4, 0): 1, (3, 0): -4, (2, 0): 5.9, (0, 2): 1}, False),
        ({(2, 2): 1, (2, 0): 1, (0, 2): 1}, False),
        ({(2, 0): 1e-16, (1, 1): 2.1, (0, 2): 1e16}, False),
    ],
)
def test_convexity_is_shown_only_where_it_holds(terms, convex):
    assert shown_convex(np.array(list(terms)), np.array([list(terms.values())], dtype=float)) == convex


def test_the_ball_holds_the_minimiser_or_is_not_claimed():
    slopes = np.array([[-4000.0, 0.0]])
    assert ball_of_minimisers(np.array([[4, 0], [0, 4]]), np.ones((1, 2)), slopes) >= 10
    assert ball_of_minimisers(np.array([[4, 0], [0, 2]]), np.ones((1, 2)), slopes) is None
