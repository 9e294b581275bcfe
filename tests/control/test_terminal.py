"""Final costs that are not convex quadratics, against closed forms and brute force."""

import itertools
import json
import math

import numpy as np
import pytest
from problem_text import parsed
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

import extremal as ex

# The final states fill the box [0, 7] × [0, 4].
BOX = {
    "horizon": 1,
    "dynamics": ["q' = u1", "v' = u2"],
    "initial": ["q = 0", "v = 0"],
    "subject_to": ["0 <= u1 <= 7", "0 <= u2 <= 4"],
}
CART = {"horizon": 2, "dynamics": ["q' = v", "v' = u"], "initial": ["q = 3", "v = 0"], "subject_to": ["-1 <= u <= 1"]}
SWING = {
    "horizon": 10,
    "dynamics": ["q' = v", "v' = -q - 0.1*v + u"],
    "initial": ["q = 1", "v = 0"],
    "subject_to": ["-1 <= u <= 1"],
}
SWING_RATIO = "(q^2 + 1.2*v^2) / (100 + 3*v - q^2 - v^2)"


def solved(problem, status="optimal", **options):
    result = ex.solve(problem, **options)
    assert result.status == status, result.message
    assert ex.verify(problem, result).failed == []
    return result


def best_on_cart_edge(cost):
    """The least of cost(q, v) on the edge of the cart's reachable set, with its one switching time."""

    def along(switch, first):
        return cost(3 + first * (2 - (2 - switch) ** 2), first * (2 * switch - 2))

    times = np.linspace(0, 2, 401)
    _, near, first = min((along(time, first), time, first) for time in times for first in (-1, 1))
    bounds = max(near - 0.01, 0), min(near + 0.01, 2)
    found = minimize_scalar(along, bounds=bounds, args=(first,), options={"xatol": 1e-12})
    return found.fun, found.x


@pytest.mark.parametrize(
    ("sense", "objective", "value"),
    [
        ("maximize", "q^2 + v^2", 65),
        ("minimize", "-(q - 5)^2 - v^2", -41),
        ("maximize", "sqrt(q^2 + v^2)", math.sqrt(65)),
        ("maximize", "(q^2 + v^2) / (2*q + 4*v)", 3.5),  # 0/0 at the origin is left out
        ("maximize", "(q + 2*v + 1) / (q + 30)", 16 / 37),
        ("minimize", "(q + 2*v + 1) / (q + 30)", 1 / 30),
        ("minimize", "(1 + q^2 + v^2) / (q^2 - 400)", -66 / 351),
        ("maximize", "(1 + q^2 + v^2) / (q^2 - 400)", -1 / 400),
        ("maximize", "q / (1 + q^2 + v^2)", 0.5),
        ("maximize", "q / sqrt(1 + q^2 + v^2)", 7 / math.sqrt(50)),
        ("minimize", "((q - 3)^2 + (v - 1)^2) / (400 - v^2)", 0),
        ("maximize", "(exp(q) + v^2) / sqrt(50 - q)", (math.exp(7) + 16) / math.sqrt(43)),
        ("minimize", "(exp(q) + v^2) / sqrt(50 - q)", 1 / math.sqrt(50)),
        ("maximize", "log(q) + log(v) - v", math.log(7) - 1),
        ("minimize", "1/q + q/4 + v^2", 1),  # convex only where q is positive
        ("maximize", "(q^3 + v^2) / (9 - q)", 179.5),
        ("maximize", "(q^2 + v^2) / (400 - q^3)", 65 / 57),
        ("maximize", "q^3 - 9*integral(u1^2)", 0),
        ("minimize", "sqrt((q - 9)^2 + v^2)", 2),
        ("minimize", "sqrt((q - 3)^2 + (v - 1)^2)", 0),
        ("minimize", "1 + abs(q - 2) + max(v - 1, 2 - 2*v)", 1),
        ("minimize", "sqrt((q - 2.5)^2 + v^2) + 0.1*integral(u1^2)", 0.625),
        ("minimize", "sqrt((q - 2.5)^2 + v^2) + integral(u1^2)", 2.25),
        ("minimize", "exp(-q) + integral(u1/2)", (1 + math.log(2)) / 2),
        ("maximize", "q^2 + v^2 + integral(t*u1 - 3*q)", 58),
        ("maximize", "q^2 + 2*v^2 - 8*integral(abs(u1))", 32),
        ("maximize", "(q + 1)^2 - 2*integral(u1^2)", 2),
        ("minimize", "(1 + q^2) / (30 - v) + integral(u1^2)", 1 / 30),
    ],
)
def test_closed_forms_on_a_box(sense, objective, value):
    result = solved(parsed(**BOX, **{sense: objective}))
    assert result.value == pytest.approx(value, rel=1e-10, abs=1e-13)


@pytest.mark.parametrize(
    ("sense", "objective", "cost"),
    [
        ("minimize", "(1 + q^2 + v^2) / (10 - q)", lambda q, v: (1 + q**2 + v**2) / (10 - q)),
        ("minimize", "exp(q) + exp(-v) + v^4", lambda q, v: math.exp(q) + math.exp(-v) + v**4),
        ("maximize", "exp(q - v) + exp(-q)", lambda q, v: -math.exp(q - v) - math.exp(-q)),
        ("maximize", "(q - v)^2 / (20 + v)", lambda q, v: -((q - v) ** 2) / (20 + v)),
    ],
)
def test_the_switch_is_exact(sense, objective, cost):
    value, switch = best_on_cart_edge(cost)
    result = solved(parsed(**CART, **{sense: objective}))
    assert abs(result.value) == pytest.approx(abs(value), rel=1e-11)
    assert result.switching_times == pytest.approx([switch], abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "level-set", "dinkelbach"])
def test_a_local_maximum_does_not_hide_the_global_one(method):
    result = solved(parsed(**SWING, maximize=SWING_RATIO), method=method, explain=True)
    assert result.value == pytest.approx(0.47438435174, rel=1e-10)
    title = {"auto": "Enclose", "level-set": "Level-set", "dinkelbach": "Dinkelbach"}[method]
    assert any(step.title.startswith(title) for step in result.steps)


def test_conditional_gradient_runs_on_the_reachable_set():
    problem = parsed(**CART, minimize="(1 + q^2 + v^2) / (10 - q)")
    result = solved(problem, method="conditional-gradient", explain=True)
    assert result.value == pytest.approx(best_on_cart_edge(lambda q, v: (1 + q**2 + v**2) / (10 - q))[0], rel=1e-11)
    assert sum(step.title == "Conditional gradient" for step in result.steps) > 2
    assert solved(parsed(**SWING, maximize=SWING_RATIO), "feasible", method="conditional-gradient").bound is None


@pytest.mark.parametrize("sense", ["maximize", "minimize"])
def test_costate_and_multipliers_are_rates_of_the_value(sense):
    def problem(start):
        plant = CART | {"initial": [f"q = {start}", "v = 0"], "final": ["v <= 1"]}
        return parsed(**plant, **{sense: "(1 + q^2 + v^2) / (10 - q)"})

    result = solved(problem(3))
    rate = (ex.solve(problem(3.0001)).value - ex.solve(problem(2.9999)).value) / 2e-4
    assert result.costate(0.0)[0] == pytest.approx(rate, rel=1e-6)
    assert result.multipliers["initial: q = 3"] == pytest.approx(rate, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_a_grid_maximum_is_the_best_sign_pattern_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, steps = int(rng.integers(2, 7)), 9
    A, B, start = rng.normal(size=(n, n)) / 2, rng.normal(size=(n, 1)), rng.normal(size=n) / 4
    step = expm(np.block([[A, B], [np.zeros((1, n + 1))]]) * 2 / steps)[:n]
    signs = np.array(list(itertools.product([-1, 1], repeat=steps)))
    ends = np.tile(start, (len(signs), 1))
    for column in signs.T:
        ends = np.column_stack([ends, column]) @ step.T
    F, H = rng.normal(size=(2, min(n, 3), n))
    above, below = ((ends @ F.T) ** 2).sum(axis=1), ((ends @ H.T) ** 2).sum(axis=1)
    truth = (above / (1.2 * below.max() - below)).max()

    units = 10 ** rng.uniform(-8, 8, n)
    F, H, system = F / units, H / units, ex.LinearSystem(A * units[:, None] / units, B * units[:, None])
    ratio = ex.Quadratic(F.T @ F) / ex.Quadratic(-H.T @ H, 0, 1.2 * below.max())
    problem = ex.ControlProblem(system, horizon=2, initial=start * units, controls=ex.Box(-1, 1), maximize=ratio)
    assert solved(problem, grid=steps).value == pytest.approx(truth, rel=1e-10)


def test_final_constraints_and_a_free_start():
    # With v(2) = 0 the cart moves at most 1 either way, so q(2) lies in [-2, 4].
    plant = CART | {"initial": ["-1 <= q <= 3", "v = 0"], "final": ["v = 0"]}
    result = solved(parsed(**plant, maximize="((q - 2)^2 + v^2) / (10 + q)"))
    assert (result.value, result.initial_state[0], *result.switching_times) == pytest.approx((2, -1, 1), rel=1e-10)


def test_a_set_far_from_the_origin_loses_no_digits():
    plant = BOX | {"initial": ["q = 7e6", "v = 0"]}
    result = solved(parsed(**plant, maximize="(q - 7000003.4)^2 + v^2"))
    assert (result.value, result.bound) == pytest.approx((3.6**2 + 16, 3.6**2 + 16), rel=1e-7)


def test_a_smooth_function_rests_on_its_word():
    def problem(curvature):
        cost = ex.Smooth(lambda x: np.cosh(x - 3).sum(), lambda x: np.sinh(x - 3), curvature)
        system = ex.LinearSystem(np.zeros((2, 2)), np.eye(2))
        return ex.ControlProblem(system, horizon=1, initial=[0, 0], controls=ex.Box(-1, [1, 4]), minimize=cost)

    result = solved(problem("convex"))
    assert result.value == pytest.approx(math.cosh(2) + 1, rel=1e-12)
    assert ex.verify(problem("convex"), result).trusted
    assert solved(problem(None), "feasible").value == pytest.approx(result.value, rel=1e-12)


@pytest.mark.parametrize(
    ("objective", "value"),
    [("((q - 1)^2 - 300) / (400 - (v - 1)^2)", -264 / 400), ("q*v - v^2", 12.25), ("sin(q) + cos(v - 1)", 2)],
)
def test_without_curvature_there_is_no_proof(objective, value):
    result = solved(parsed(**BOX, maximize=objective), "feasible")
    assert result.value == pytest.approx(value, rel=1e-10)
    assert result.bound is None or result.bound >= value
    assert "no proof applies" in result.message


@pytest.mark.parametrize(
    ("changes", "objective", "status"),
    [
        ({}, "(1 + q^2) / v", "undefined"),
        ({}, "1 / (24.9 - q^2)", "undefined"),
        ({}, "q / (q*v - 1)", "undefined"),
        ({"initial": ["q >= 3", "v = 0"]}, "1 / (400 - q^2)", "undefined"),
        ({}, "(1 + q^2) / (v + 2)", "unbounded"),
        ({"initial": ["q >= 3", "v = 0"]}, "q^2 + v^2", "unbounded"),
        ({"initial": ["q >= 3", "v = 0"]}, "sqrt(q^2 + v^2)", "unbounded"),
        ({"final": ["q = 9"]}, "(1 + q^2) / (v + 5)", "infeasible"),
    ],
)
def test_verdicts_are_proved(changes, objective, status):
    result = solved(parsed(**CART | changes, maximize=objective), status)
    assert not ex.verify(parsed(**CART, maximize="(1 + q^2) / (v + 3)"), result).ok


@pytest.mark.parametrize("objective", ["(1 + q^2) / (v + 1)", "(q - 5)^2 + v^2"])
def test_no_claim_rests_on_a_motion_that_breaks_a_limit(objective):
    plant = CART | {"subject_to": ["-1 <= u <= 1", "v >= -0.5"]}
    problem = parsed(**plant, maximize=objective)
    result = ex.solve(problem)
    assert result.status not in ("undefined", "unbounded")
    assert ex.verify(problem, result).ok


@pytest.mark.parametrize(
    "keys",
    [
        SWING | {"maximize": SWING_RATIO},
        CART | {"minimize": "(1 + q^2 + v^2) / (10 - q)"},
        CART | {"minimize": "exp(q) + v^4 + integral(u^2)"},
        CART | {"maximize": "q^2 + v^2 - integral(abs(u))"},
        CART | {"maximize": "sqrt(q^2 + v^2)"},
    ],
)
def test_verify_rejects_the_proof_of_a_narrower_problem(keys):
    narrow, wide = parsed(**keys | {"subject_to": ["-0.9 <= u <= 0.9"]}), parsed(**keys)
    saved = json.loads(json.dumps(solved(narrow).to_dict()))
    assert ex.verify(narrow, saved).ok
    assert not ex.verify(wide, saved).ok


@pytest.mark.parametrize(
    ("method", "objective"),
    [("dinkelbach", "q^2"), ("dinkelbach", "q / (v + 5) + integral(u)"), ("level-set", "integral(u)")],
)
def test_a_method_that_does_not_apply_says_so(method, objective):
    with pytest.raises(ex.ProblemError, match="use auto"):
        ex.solve(parsed(**CART, maximize=objective), method)
