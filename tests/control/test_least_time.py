"""Least time against closed forms and against linear programs on a grid."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq, linprog

import extremal as ex

CART, SWING = ["q' = v", "v' = u"], ["q' = v", "v' = -q + u"]
REST, UNIT = ["q = 0", "v = 0"], ["-1 <= u <= 1"]
PLANE = [*CART, "r' = w", "w' = z"]


def timed(dynamics, initial, final, subject_to=UNIT, horizon=None):
    keys = {"dynamics": dynamics, "initial": initial, "final": final, "subject_to": subject_to, "horizon": horizon}
    return ex.parse('minimize = "time"\n' + "\n".join(f"{key} = {value}" for key, value in keys.items() if value))


def solved(problem):
    result = ex.solve(problem)
    assert ex.verify(problem, result).ok, ex.verify(problem, result)
    return result


@pytest.mark.parametrize(
    ("problem", "time", "switches"),
    [
        (timed(CART, ["q = 1", "v = 2"], REST), 2 + 12**0.5, [2 + 3**0.5]),
        (timed(CART, ["q = 2", "v = -2"], REST), 2, []),
        (timed(CART, ["q = 1e9", "v = 0"], REST, ["-1e-3 <= u <= 1e-3"]), 2e6, [1e6]),
        (timed(CART, ["q = 1e-8", "v = 0"], REST, ["-1e6 <= u <= 1e6"]), 2e-7, [1e-7]),
        (timed(CART, ["q = 1", "v = 0"], REST, horizon=[5, 50]), 7, [6]),
        (timed(CART, ["q = 1", "v = 0"], REST, horizon=2), 2, [1]),
        (timed(CART, REST, ["q >= 8"]), 4, []),
        (timed(CART, REST, ["q + v = 4"]), 2, []),
        (timed(CART, ["q = 2"], REST), 2, []),
        (timed(CART, ["q = 0", "v = 3"], ["q = -1", "v = 3"]), 6 + 40**0.5, [3 + 10**0.5]),
        (timed(SWING, ["q = 6", "v = 0"], REST), 3 * np.pi, [np.pi, 2 * np.pi]),
        (timed([*CART[:1], "v' = a", "a' = u"], ["q = 2", "v = 0", "a = 0"], [*REST, "a = 0"]), 4, [1, 3]),
        (
            timed(PLANE, ["q = 3", "v = 0", "r = 4", "w = 0"], [*REST, "r = 0", "w = 0"], ["u^2 + z^2 <= 1"]),
            20**0.5,
            None,
        ),
        (
            timed(PLANE, ["q = 4", "v = 0", "r = 1", "w = 0"], [*REST, "r = 0", "w = 0"], [*UNIT, "abs(z) <= 1"]),
            4,
            None,
        ),
        (timed(["x' = x + u"], ["x = 0.999"], ["x = 0"]), np.log(1000), []),
        (timed(["x' = u", "y' = z"], ["x = 3", "y = 4"], ["x^2 + y^2 <= 1"], ["u^2 + z^2 <= 4"]), 2, []),
        (timed(["s' = 1", "y' = u"], ["s = 0", "y = 1"], ["s = 5", "y = 0"]), 5, None),
        (timed(["x' = t*u"], ["x = 8"], ["x = 0"]), 4, []),
        (timed(["x' = u"], ["x = 0"], ["x = 3"], ["u <= 1"]), 3, []),
        (timed(["q' = v", "v' = t*u"], REST, ["q >= 4.5"]), 3, []),
    ],
)
def test_closed_forms(problem, time, switches):
    result = solved(problem)
    assert (result.status, result.value) == ("optimal", pytest.approx(time, rel=1e-10))
    assert result.bound <= time * (1 + 1e-14)
    if switches is not None:
        assert result.switching_times == pytest.approx(switches, rel=1e-9)


def test_the_first_of_several_chances_is_taken():
    """The reachable interval is 2 sin(t) ± t / 5. It holds 3.55 briefly near the second crest, then not for a while."""
    time = brentq(lambda t: 2 * np.sin(t) + t / 5 - 3.55, 7, 7.95)
    result = solved(timed(["x' = u + 2*cos(t)"], ["x = 0"], ["x = 3.55"], ["abs(u) <= 0.2"]))
    assert result.value == pytest.approx(time, rel=1e-10)


def test_a_target_that_is_only_grazed_is_reached():
    result = ex.solve(timed(["q' = v", "v' = u - 2"], ["q = 0", "v = 2"], ["q >= 2"]))
    assert result.value == pytest.approx(2, rel=1e-6)


def test_already_at_the_target():
    result = solved(timed(CART, ["-1 <= q <= 1", "v = 0"], ["q + v >= 0.5"], horizon=[3, 9]))
    assert (result.status, result.value, result.switching_times) == ("optimal", 3, [])
    assert result.state(3)[0] >= 0.5 - 1e-9


@pytest.mark.parametrize(
    "problem",
    [
        timed(CART, ["q = 1", "v = 0"], REST, horizon=1.99),
        timed(["x' = x + u"], ["x = 1.001"], ["x <= 0"]),
        timed(["q' = v", "v' = 9.81*q + u"], ["q = 0.5", "v = 0"], REST, ["abs(u) <= 3"]),
        timed(["q' = v", "v' = -q + 0.2*v + u"], ["q = 20", "v = 0"], REST),
        timed(["q' = v", "v' = -q - 0.05*v + u"], REST, ["q >= 30"]),
        timed(["q' = v", "v' = -v + u"], REST, ["q = 1", "v = 2"]),
        timed(CART, ["q = 1", "v = 1"], REST, ["0 <= u <= 1"]),
        timed(["x' = 0", "y' = u"], ["x = 1", "y = 1"], ["x = 0", "y = 0"]),
        timed(["x' = exp(-t)*u"], ["x = 2"], ["x = 0"], horizon=30),
        timed(CART, REST, ["q + v >= 1", "q + v <= 0"]),
    ],
)
def test_never(problem):
    assert solved(problem).status == "infeasible"


def test_refusals_say_what_would_work():
    with pytest.raises(ex.ProblemError, match="bounds on the controls"):
        ex.solve(timed(CART, ["q = 1", "v = 0"], REST, None))
    with pytest.raises(ex.ProblemError, match="leave grid out"):
        ex.solve(timed(CART, ["q = 1", "v = 0"], REST), grid=10)


def test_the_costate_is_the_rate_of_change_of_the_time():
    """From rest at q the time is 2 sqrt(q), and a unit of v adds one."""
    assert solved(timed(CART, ["q = 4", "v = 0"], REST)).costate(0) == pytest.approx([0.5, 1], rel=1e-7)


def test_limits_that_never_bind_cost_no_accuracy():
    result = solved(timed(CART, ["q = 1", "v = 2"], REST, [*UNIT, "0 <= q <= 5", "-2 <= v <= 3"]))
    assert result.value == pytest.approx(2 + 12**0.5, rel=1e-12)


def reachable_on_a_grid(A, B, x, target, time, steps=150):
    step = expm(time / steps * np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]))[: len(A)]
    powers = [np.linalg.matrix_power(step[:, : len(A)], k) for k in range(steps + 1)]
    columns = np.hstack([power @ step[:, len(A) :] for power in powers[:-1]])
    return linprog(0 * columns[0], A_eq=columns, b_eq=target - powers[-1] @ x, bounds=(-1, 1)).success


@pytest.mark.parametrize("seed", range(8))
def test_random_plants_arrive_and_no_grid_does_so_earlier(seed):
    random = np.random.default_rng(seed)
    A, B, (x, target) = random.normal(size=(3, 3)), random.normal(size=(3, 1 + seed % 2)), random.normal(size=(2, 3))
    A, unit = A - A.T, 10.0 ** random.integers(-6, 7, 3)
    system = ex.LinearSystem(A * unit[:, None] / unit, B * unit[:, None])
    result = solved(
        ex.ControlProblem(system, initial=x * unit, final=target * unit, controls=ex.Box(-1, 1), minimize=ex.Time())
    )
    assert result.status == "optimal"
    assert not any(reachable_on_a_grid(A, B, x, target, share * result.bound) for share in (0.4, 0.7, 0.999))
    edges = np.array([0, *result.switching_times, result.value])
    for span in np.column_stack([edges[:-1], edges[1:]]):
        push = B @ result.control(span.mean())
        x = solve_ivp(lambda t, x, push=push: A @ x + push, span, x, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    assert x == pytest.approx(target, abs=1e-8)
