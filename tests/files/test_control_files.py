"""Control problems from files: coefficients in t, their breaks, running costs, limits and peaks."""

import numpy as np
import pytest
from problem_text import parsed

import extremal as ex
from extremal.model.arrays import dense

TIMES = np.array([0.3, 1.1, 2.9])


def control(data=None, **keys):
    usual = {"minimize": "integral(u^2)", "horizon": 4, "dynamics": ["q' = v", "v' = u"], "initial": "q = v = 1"}
    return parsed(data, **{key: value for key, value in (usual | keys).items() if value is not None})


def test_states_follow_the_equations_and_controls_their_names():
    problem = control(dynamics=["v’ = u10 + 2u2", "dq/dt = v"], minimize="q")
    assert (problem.source.state_names, problem.source.control_names) == (("v", "q"), ("u2", "u10"))
    assert problem.system.B.constant.tolist() == [[2, 1], [0, 0]]
    assert problem.terminal.c.tolist() == [0, 1]


def test_interleaved_entries():
    problem = control(
        variables=["w", "r[2]", "v[2]", "u"],
        dynamics=["r[1]' = v[1]", "v[1]' = u", "r[2]' = v[2]", "v[2]' = 3w"],
        initial=["r = [1, 2]", "v = 0"],
        minimize="exp(r[2])",
    )
    assert problem.source.state_names == ("r[1]", "v[1]", "r[2]", "v[2]")
    assert problem.system.B.constant.tolist() == [[0, 0], [0, 1], [0, 0], [3, 0]]
    assert problem.initial.lower.tolist() == [1, 0, 2, 0]
    assert problem.terminal(np.array([5.0, 6, 1, 7])) == pytest.approx(np.e)


def test_coefficients_in_time():
    A, C, w = np.array([[0, 1], [-2, 0.5]]), np.array([[1, 0], [3, -1]]), np.array([1.0, 2])
    rate = "x' = (A + sin(t)*C) @ x + cos(w*t)*x/(1 + t) + w*exp(-t)*u + C @ (w*t)^2 + max(w*t) - norm(w - t)"
    system = control({"A": A, "C": C, "w": w}, variables=["x[2]", "u"], dynamics=rate, initial="x = 0").system
    for t, a, b, c in zip(TIMES, system.A.at(TIMES), system.B.at(TIMES), system.c.at(TIMES), strict=True):
        assert a == pytest.approx(A + np.sin(t) * C + np.diag(np.cos(w * t)) / (1 + t))
        assert b[:, 0] == pytest.approx(w * np.exp(-t))
        assert c == pytest.approx(C @ (w * t) ** 2 + 2 * t - np.linalg.norm(w - t))


@pytest.mark.parametrize(
    ("formula", "times"),
    [
        ("step(t - 3)", [3]),
        ("step(t - 1) - step(t - 1.000001)", [1, 1.000001]),
        ("step(1e-12 - (t - 1.234)^2)", [1.234 - 1e-6, 1.234 + 1e-6]),
        ("step(1e-7 - abs(t - 1.234))", [1.234 - 1e-7, 1.234, 1.234 + 1e-7]),
        ("max(0, 1 - 1e5*abs(t - pi))", [np.pi - 1e-5, np.pi, np.pi + 1e-5]),
        ("step(sin(t) - 0.99999999)", np.pi / 2 + np.array([-1, 1]) * np.arccos(0.99999999)),
        ("step(sin(20t))", np.pi / 20 * np.arange(1, 26)),
        ("sum(step(t - [1, 2.5]))", [1, 2.5]),
        ("exp(-((t - 1.234)/1e-5)^2)", [1.234]),
        ("sin(t) + t^2 + exp(-t)", []),
    ],
)
def test_no_pulse_is_missed(formula, times):
    breaks = control(dynamics=["q' = v", f"v' = u + {formula}"]).system.c.known_breaks(0.0, 4.0)
    assert breaks == pytest.approx(list(times), abs=1e-11)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [("1e6 * step(5e-7 - abs(t - 1.234))", 1), ("exp(-((t - 1.234)/1e-4)^2) * 1e4", np.sqrt(np.pi))],
)
def test_a_brief_pulse_reaches_the_answer(pulse, area):
    problem = parsed(maximize="x", horizon=4, dynamics=f"x' = u + {pulse}", initial="x = 0", subject_to="abs(u) <= 1")
    assert ex.solve(problem).value == pytest.approx(4 + area, rel=1e-8)


@pytest.mark.parametrize(
    ("integrand", "truth"),
    [
        ("(q - sin(t))^2 + 2q*u[1] + t", lambda t, x, u: (x[0] - np.sin(t)) ** 2 + 2 * x[0] * u[0] + t),
        ("exp(-t)*sum([1, 2, 3]*abs(u))", lambda t, x, u: np.exp(-t) * abs(u) @ [1, 2, 3]),
        ("abs(-2u[2])/4 + sqrt(u[1]^2)", lambda t, x, u: abs(u[1]) / 2 + abs(u[0])),
        ("t*norm(u[2:3]) + norm(3u)", lambda t, x, u: t * np.hypot(*u[1:]) + 3 * np.linalg.norm(u)),
        ("sqrt(u[1]^2 + u[3]^2) - v", lambda t, x, u: np.hypot(u[0], u[2]) - x[1]),
        ("(u[1] + t*u[2] - 1)^4 + norm(u)^4", lambda t, x, u: (u[0] + t * u[1] - 1) ** 4 + (u @ u) ** 2),
    ],
)
def test_running_costs(integrand, truth):
    keys = {"variables": ["q", "v", "u[3]"], "dynamics": ["q' = v", "v' = sum(u)"]}
    problem = control(minimize=f"q - integral({integrand})/2 + 1.5*integral({integrand})", **keys)
    x, u = np.random.default_rng(0).normal(size=(3, 2)), np.random.default_rng(1).normal(size=(3, 3))
    assert problem.running.terms(TIMES, x, u).sum(axis=1) == pytest.approx(list(map(truth, TIMES, x, u)))
    assert problem.terminal.c.tolist() == [1, 0]


def test_a_large_quadratic_running_cost():
    rng = np.random.default_rng(0)
    C, x, u = rng.normal(size=(5, 40)), rng.normal(size=(3, 40)), rng.normal(size=(3, 1))
    keys = {"variables": ["x[40]", "u"], "dynamics": "x' = u - x", "initial": "x = 0"}
    problem = control({"C": C}, minimize="integral(t * sum((C @ x + u - 1)^2))", **keys)
    truth = TIMES * ((x @ C.T + u - 1) ** 2).sum(axis=1)
    assert problem.running.terms(TIMES, x, u).sum(axis=1) == pytest.approx(truth)


def test_constraints_on_states_or_in_time_are_limits():
    problem = control(subject_to=["-2 <= u <= 3", "abs(u) <= 1 + t", "q + 2u >= sin(t)", "0 <= v <= 5"])
    assert (problem.controls.lower.tolist(), problem.controls.upper.tolist()) == ([-2], [3])
    t, x, u = np.array([0.5]), np.array([0.2, 0.7]), np.array([-0.4])
    excess = [(each.state.at(t) @ x + each.control.at(t) @ u - each.bound.at(t))[0] for each in problem.limits]
    assert np.concatenate(excess) == pytest.approx([-1.9, -1.1, np.sin(0.5) + 0.6, -4.3, -0.7])


@pytest.mark.parametrize("ball", ["norm(u) <= 2", "2 >= norm(u)", "0 <= norm(u) <= 2", "2 - ‖u‖ >= 0", "u @ u <= 4"])
def test_a_ball_of_controls_however_written(ball):
    keys = {"variables": ["x[2]", "u[2]"], "dynamics": "x' = u", "initial": "x = 0", "horizon": 1}
    assert ex.solve(parsed(maximize="3x[1] + 4x[2]", subject_to=ball, **keys)).value == pytest.approx(10)


def test_peaks():
    problem = control(minimize=None, maximize="2*peak(max(abs(q - 1), v + u)) + 1")
    assert [[*each.c, each.k] for each in problem.outputs] == [[2, 0, 0, -1], [-2, 0, 0, 3], [0, 2, 2, 1]]


def test_time_in_the_horizon_and_at_its_ends():
    problem = control(horizon=[1, "2*pi"], initial=["q = t", "v = 0"], final="q = t", minimize="t*v")
    assert (problem.start, problem.end) == (1, 2 * np.pi)
    assert (problem.initial.lower[0], problem.final.lower[0], problem.terminal.c[1]) == (1, 2 * np.pi, 2 * np.pi)


def test_one_column_or_one_row_fits_either_way(tmp_path):
    from scipy.io import savemat

    savemat(tmp_path / "m.mat", {"A": np.eye(2), "B": [[1], [2]], "C": [[3, 4]], "z": [[5], [6]], "k": 7})
    data = {name: {"file": "m.mat"} for name in "ABCzk"}
    for u, rate, output in (("u[1]", "B @ u", "C[1] @ x"), ("u", "B*u", "C @ x"), ("u", "B @ u", "C[1, 2]/4*C @ x")):
        keys = {"variables": ["x[2]", u], "dynamics": f"x' = k*A @ x + {rate}", "initial": "x = z", "horizon": 1}
        problem = parsed(data, tmp_path, maximize=output, **keys)
        assert dense(problem.system.B.constant).tolist() == [[1], [2]]
        assert (problem.terminal.c.tolist(), problem.initial.lower.tolist()) == ([3, 4], [5, 6])


def test_a_state_with_no_initial_condition_gets_a_note():
    assert any("no initial condition on v" in note for note in control(initial="q = 1").source.notes)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"dynamics": ["q' = v", "v' = q*u"]}, ["q*u", "linear"]),
        ({"dynamics": ["q' = v", "v' = u/q"]}, ["u/q", "linear"]),
        ({"dynamics": ["q' = v", "v' = tan(t) + u"]}, ["tan", "function"]),
        ({"dynamics": ["q'' = u"]}, ["two equations"]),
        ({"dynamics": ["q' = v", "v = u"]}, ["prime"]),
        ({"dynamics": ["q' = v", "v' = u", "q' = u"]}, ["two equations"]),
        ({"dynamics": ["x[1]' = u"], "variables": ["x[2]", "u"]}, ["no equation", "x[2]"]),
        ({"horizon": None}, ["horizon"]),
        ({"horizon": [3, 1]}, ["horizon"]),
        ({"horizon": "q"}, ["horizon"]),
        ({"minimize": "u^2"}, ["control", "integral"]),
        ({"minimize": "integral(abs(q))"}, ["abs(q)"]),
        ({"minimize": "integral(abs(u - 1))"}, ["abs(u - 1)"]),
        ({"minimize": "integral(q^4)"}, ["q*q*q*q"]),
        ({"minimize": "integral(u)^2"}, ["integral(u)"]),
        ({"minimize": "time + integral(u^2)"}, ["free only"]),
        ({"minimize": None, "maximize": "peak(t*q)"}, ["depend on t"]),
        ({"minimize": "peak(q)"}, ["maximised"]),
        ({"minimize": None, "maximize": "peak(q^2)"}, ["linear"]),
        ({"final": "u = 0"}, ["control"]),
        ({"subject_to": "q^2 <= 1"}, ["q^2", "linear"]),
        ({"subject_to": "exp(u) <= 2"}, ["exp(u) <= 2"]),
    ],
)
def test_refusals_name_the_cause(keys, words):
    with pytest.raises(ex.ProblemError) as caught:
        control(**keys)
    assert all(word in str(caught.value) for word in words), caught.value
