"""Problems in which the maximum principle alone does not settle the control, against closed forms."""

import numpy as np
import pytest
from problem_text import parsed
from scipy.integrate import quad, solve_ivp

import extremal as ex

CART = {"dynamics": ["q' = v", "v' = u"], "initial": ["q = 0", "v = 0"], "horizon": 2}
SWING = {"dynamics": ["q' = v", "v' = -q + u"], "initial": ["q = 0", "v = 0"], "horizon": "2*pi"}
TWO_INPUTS = {"dynamics": ["q' = v + u", "v' = -2q + t*w"], "initial": ["q = 1", "v = 0"], "horizon": 3}
DRIFT = {"dynamics": ["x' = u"], "initial": ["x = 0"], "horizon": 1}


def solved(status="optimal", **keys):
    problem = parsed(**keys)
    result = ex.solve(problem)
    assert result.status == status, result.message
    assert (findings := ex.verify(problem, result)).ok, str(findings)
    return result


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (DRIFT | {"minimize": "integral((u^2 - 1)^2 + 1)", "final": "x = 0.3"}, 1),
        (DRIFT | {"minimize": "integral(u^3)", "final": "x = 0", "subject_to": "abs(u) <= 1"}, -1 / 4),
        (DRIFT | {"minimize": "integral(u^3) + x^2", "subject_to": "u >= -1"}, -25 / 64),
        (CART | {"minimize": "integral(-u^2)", "final": ["q = 0.3", "v = 0.1"], "subject_to": "abs(u) <= 1"}, -2),
        (CART | {"maximize": "integral(abs(u))", "final": ["q = 0.3", "v = 0.1"], "subject_to": "abs(u) <= 1"}, 2),
    ],
)
def test_tied_wells_take_turns(keys, value):
    result = solved(**keys)
    assert result.value == pytest.approx(value, rel=1e-9)
    assert 0 < len(result.switching_times) < 30


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (CART | {"minimize": "integral(abs(u))", "final": ["q = 1", "v = 0"]}, 2),
        (CART | {"minimize": "v", "final": "q = 2"}, 2),
        (SWING | {"minimize": "integral(abs(u))", "final": ["q = 4", "v = 0"]}, 2 * np.pi),
        (SWING | {"minimize": "integral(u^4)", "final": ["q = 4", "v = 0"]}, 2 * np.pi),
        (SWING | {"minimize": "v + 1", "final": "q >= 4"}, 1),
    ],
)
def test_target_on_the_edge_of_the_reachable_set(keys, value):
    assert solved(**keys, subject_to="abs(u) <= 1").value == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize(("cost", "controls"), [("u^2", "abs(w) <= 1"), ("u^4", "abs(u) + abs(w) <= 1")])
def test_the_free_control_suffices(cost, controls):
    result = solved(**TWO_INPUTS, minimize=f"integral({cost})", final=["q = 0", "v = 0"], subject_to=controls)
    assert result.value == 0


def test_control_jumps_along_the_chord_of_a_cut_disc():
    def height(s):
        a, b = np.sin(s), np.cos(s)
        return 1 if a <= 0.5 else 0.5 * a + np.sqrt(0.75) * abs(b)

    keys = SWING | {"dynamics": ["q' = v + z", "v' = -q + u"]}
    result = solved(**keys, maximize="q", subject_to=["u^2 + z^2 <= 1", "u <= 0.5"])
    assert result.value == pytest.approx(quad(height, 0, 2 * np.pi, points=np.pi * np.array([1, 3, 5]) / 6)[0])
    assert result.switching_times == pytest.approx([1.5 * np.pi])


def test_unused_control_rests_on_its_bound():
    plant = {"dynamics": ["q' = -1.48*q + 0.7*t*u - 1.23*w", "v' = -1.16*q + 0.7*w"], "horizon": 3}
    ends = {"initial": ["q = 0.645", "-0.2 <= v <= 0.3"], "final": ["q = 0", "v >= 0"]}
    result = solved(**plant, **ends, minimize="(q - 1)^2 + integral(u^2)", subject_to=["u^2 + w^2 <= 1", "u, w >= 0"])
    assert result.value == pytest.approx(1)


def test_weight_that_touches_zero():
    assert solved(**DRIFT | {"dynamics": "x' = t*u"}, minimize="integral(t*u^2) + x").value == pytest.approx(-1 / 8)


def test_coupled_cost_that_is_not_convex_is_feasible():
    solved("feasible", **TWO_INPUTS, minimize="integral(u^3 + w^2)", subject_to="u^2 + w^2 <= 1")


def test_coupled_cost_with_no_curvature_at_rest():
    ends = {"horizon": 1, "initial": ["x = 0", "y = 0"], "final": ["x = 1", "y = 2"]}
    assert solved(**ends, dynamics=["x' = u", "y' = w"], minimize="integral((u^2 + w^2)^2)").value == pytest.approx(25)


def test_saddle_is_unbounded():
    solved("unbounded", **DRIFT | {"dynamics": "x' = u + w"}, minimize="integral(u*w)")


@pytest.mark.parametrize("stiffness", [1, 1e4])
def test_large_plant_that_varies(stiffness):
    n, random = 20, np.random.default_rng(0)
    fixed, varying = random.normal(size=(2, n, n)) / np.sqrt(n)
    fixed[0, 0] -= stiffness

    def A(t):
        return fixed + np.sin(t) * varying

    system = ex.LinearSystem(A, np.ones(n))
    problem = ex.ControlProblem(
        system, horizon=2, initial=np.ones(n), controls=ex.Box(1, 1), minimize=ex.Linear(np.ones(n))
    )
    truth = solve_ivp(lambda t, x: A(t) @ x + 1, (0, 2), np.ones(n), "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
    result = ex.solve(problem)
    assert result.value == pytest.approx(truth.sum(), rel=1e-8)
    assert ex.verify(problem, result).ok
