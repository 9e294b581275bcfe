"""The peak of an output against closed forms and against a sweep over final times."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, solve_ivp

import extremal as ex


def peak(output, dynamics, initial, subject_to, horizon):
    keys = {"dynamics": dynamics, "initial": initial, "subject_to": subject_to, "horizon": horizon}
    return ex.parse(f'maximize = "peak({output})"\n' + "\n".join(f"{k} = {v}" for k, v in keys.items() if v))


def solved(problem):
    result = ex.solve(problem)
    assert ex.verify(problem, result).ok, ex.verify(problem, result)
    return result


DAMPED, SWING, REST = ["q' = v", "v' = -q - 0.2*v + u"], ["q' = v", "v' = -q"], ["q = 0", "v = 0"]
HALF_PERIOD = np.pi / 0.99**0.5


@pytest.mark.parametrize(
    ("problem", "value", "time"),
    [
        (peak("q", DAMPED, REST, ["u = 1"], 20), 1 + np.exp(-0.1 * HALF_PERIOD), HALF_PERIOD),
        (peak("abs(q)", DAMPED, REST, ["u = -1"], 20), 1 + np.exp(-0.1 * HALF_PERIOD), HALF_PERIOD),
        (peak("x", ["x' = -x + u"], ["1 <= x <= 3"], ["abs(u) <= 1"], 5), 3, 0),
        (peak("x + 1", ["x' = -x + u"], ["x = 0"], ["abs(u) <= 1"], 5), 2 - np.exp(-5), 5),
        (peak("x - 2*u", ["x' = -x + u"], ["x = 0"], ["abs(u) <= 1"], 5), 3 - np.exp(-5), 5),
        (peak("q", SWING, ["0 <= q <= 3", "0 <= v <= 4"], None, 3), 5, np.arctan2(4, 3)),
        (peak("q", SWING, ["q >= 0", "v >= 0", "2*q + v <= 2"], None, 3), 2, np.pi / 2),
        (peak("q", SWING, ["q^2 + (v - 1)^2 <= 4"], None, 3), 3, np.pi / 2),
        (peak("x", ["x' = x + u + z"], ["x = 0"], ["u^2 + z^2 <= 2"], 30), 2 * np.expm1(30), 30),
        (peak("x", ["x' = cos(t) + u"], ["x = 0"], ["abs(u) <= 0.5"], 4), 3**0.5 / 2 + np.pi / 3, 2 * np.pi / 3),
        (peak("x", ["x' = u - 3*step(t - 2)"], ["x = 0"], ["abs(u) <= 1"], 4), 2, 2),
        (peak("x", ["x' = -1e6*x + y", "y' = -2e6*y"], ["x = 0", "y = 1e9"], None, 100), 250, np.log(2) * 1e-6),
    ],
)
def test_closed_forms(problem, value, time):
    result = solved(problem)
    assert (result.status, result.value) == ("optimal", pytest.approx(value, rel=1e-10))
    assert result.bound >= value
    assert result.final_time == pytest.approx(time, rel=1e-7)


def test_the_worst_overshoot_has_no_false_switch():
    result = solved(peak("q", DAMPED, ["-1 <= q <= 1", "v = 0"], ["0.8 <= u <= 1"], 20))
    assert (result.value, result.switching_times) == (pytest.approx(1 + 2 * np.exp(-0.1 * HALF_PERIOD), rel=1e-12), [])


def test_a_plateau():
    assert solved(peak("x", ["x' = -x + u"], ["x = 0"], ["abs(u) <= 1"], 500)).value == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize("initial", [["x = 0"], ["x >= 0"]])
def test_unbounded(initial):
    assert solved(peak("x", ["x' = -x + u"], initial, ["u >= 0"], 5)).status == "unbounded"


@pytest.mark.parametrize(
    ("dynamics", "subject_to", "value"),
    [
        ("x' = -x + u", ["abs(u) <= exp(-t)"], 1 / np.e),
        ("x' = -x + u", ["0 <= u <= step(1.3 - t)"], 1 - np.exp(-1.3)),
        ("x' = u", ["abs(u) <= 1", "x <= 2"], 2),
        ("x' = u", ["abs(u) <= 1", "x <= 4.2 - 0.5*t"], 2.8),
        ("x' = -x + u", ["abs(u) <= 1", "x <= 9"], 1 - np.exp(-5)),
        ("x' = cos(t)", [], 1),
    ],
)
def test_limits_and_drift(dynamics, subject_to, value):
    problem = peak("x", [dynamics], ["x = 0"], subject_to, 5)
    result = solved(problem)
    assert (result.status, result.value) == ("optimal", pytest.approx(value, rel=1e-6))
    assert not ex.verify(problem, result.to_dict() | {"bound": result.value, "gap": 0.0, "value": 0.99 * value}).ok


def test_a_proof_under_limits_fails_for_looser_ones():
    result = solved(peak("x", ["x' = u"], ["x = 0"], ["abs(u) <= 1", "x <= 2"], 5))
    assert not ex.verify(peak("x", ["x' = u"], ["x = 0"], ["abs(u) <= 1", "x <= 2.1"], 5), result).ok


def ending_at(final, start):
    plant, controls = ex.LinearSystem([[-1]], [[1]]), ex.Box(-1, 1)
    return ex.ControlProblem(plant, horizon=5, initial=[start], final=[final], controls=controls, maximize=ex.Peak([1]))


def test_final_constraints():
    result = solved(ending_at(0, start=3))
    assert (result.status, result.value) == ("optimal", pytest.approx(3))
    assert not ex.verify(ending_at(2, start=3), result).ok
    assert solved(ending_at(2, start=3)).status == "infeasible"
    with pytest.raises(ex.ProblemError, match="fixed final time"):
        ex.solve(ending_at(0, start=0))


@pytest.mark.parametrize("seed", range(4))
def test_random_plants_against_a_sweep(seed):
    random = np.random.default_rng(seed)
    steady, (b, c) = random.normal(size=(3, 3)), random.normal(size=(2, 3))
    steady, wobble = steady - steady.T - 0.2 * np.eye(3), seed % 2 * random.normal(size=(3, 3)) / 3

    def A(t):
        return steady + np.sin(t) * wobble

    times = np.linspace(0, 8, 2001)
    flow = solve_ivp(
        lambda t, x: (A(t) @ x.reshape(3, 3)).ravel(), (0, 8), np.eye(3).ravel(), "DOP853", times, rtol=1e-10
    )
    transitions = flow.y.T.reshape(-1, 3, 3)
    kernel = c @ transitions @ (np.linalg.inv(transitions) @ b).T
    pushed = cumulative_trapezoid(0.3 * np.maximum(kernel, 0), times, initial=0).diagonal()
    swept = (abs(c @ transitions).sum(axis=1) + pushed).max()
    system = ex.LinearSystem(A if seed % 2 else steady, b)
    result = solved(
        ex.ControlProblem(system, horizon=8, initial=ex.Box(-1, 1), controls=ex.Box(0, 0.3), maximize=ex.Peak(c))
    )
    assert (result.status, result.value) == ("optimal", pytest.approx(swept, rel=2e-4))
