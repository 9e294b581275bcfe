"""The controller against fresh solves and closed forms."""

import gc
import tracemalloc

import numpy as np
import pytest
from scipy.linalg import expm

import extremal as ex
from extremal.examples import closed_loop

pytestmark = pytest.mark.filterwarnings("ignore:at t =")
CART, SWING = ex.LinearSystem([[0, 1], [0, 0]], [0, 1]), ex.LinearSystem([[0, 1], [-1, 0]], [0, 1])
STEER = {"system": SWING, "horizon": 10, "initial": [2, 0], "final": [0, 0], "controls": ex.Box(-0.5, 0.5)}
KINDS = {
    "fuel": STEER | {"minimize": ex.Fuel()},
    "two inputs with drift": STEER
    | {"system": ex.LinearSystem(SWING.A, np.eye(2), [0, 0.1]), "minimize": ex.Fuel([1, 2])},
    "time-varying": STEER
    | {"system": ex.LinearSystem(lambda t: [[0, 1], [-1 - np.cos(t) / 2, 0]], [0, 1], np.sin), "minimize": ex.Fuel()}
    | {"controls": ex.Box(-2, 2)},
    "unstable": STEER
    | {"system": ex.LinearSystem([[0, 1], [4, 0]], [0, 1]), "initial": [0.05, 0], "minimize": ex.Energy()},
    "energy": STEER | {"minimize": ex.Energy()},
    "window": STEER | {"final": ex.Box(-0.2, 0.2), "minimize": ex.Fuel() + ex.LinearCost(state=[0.05, 0])},
    "final cost": STEER | {"final": None, "minimize": ex.Fuel() + ex.Quadratic(5 * np.eye(2), [1, 0])},
    "regulator": STEER | {"final": None, "minimize": ex.Tracking() + ex.Energy()},
    "least time": STEER | {"horizon": 30, "minimize": ex.Time()},
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_call_agrees_with_a_fresh_solve(kind):
    given, random = KINDS[kind], np.random.default_rng(0)
    problem = ex.ControlProblem(**given)
    controller, nominal = ex.Controller(problem), ex.solve(problem)
    for t in (0.3, 0.31, 2.0, 1.0, 5.0):
        x = nominal.state(t) * (1 + 0.02 * random.normal(size=2))
        fresh = ex.solve(ex.ControlProblem(**given | {"horizon": [t, given["horizon"]], "initial": x}))
        assert controller(t, x) == pytest.approx(fresh.control(t), abs=1e-6)
        assert controller.status == fresh.status == "optimal"
        assert controller.switching_times == pytest.approx(fresh.switching_times, abs=1e-6)


def test_switches_come_and_go_in_closed_loop():
    A, B, x, random = closed_loop.A, closed_loop.B, closed_loop.START, np.random.default_rng(1)

    def from_here(t):
        given = {"final": 0, "controls": ex.Box(0, 1), "minimize": ex.Fuel()}
        return ex.ControlProblem(ex.LinearSystem(A, B), horizon=[t, 25], initial=x, **given)

    controller, counts = ex.Controller(from_here(0)), []
    advance = expm(0.05 * np.block([[A, B], [np.zeros((1, 5))]]))[:4]
    for k, t in enumerate(np.arange(0, 25, 0.05)):
        u = controller(t, x)
        counts.append(len(controller.switching_times))
        if k % 25 == 0:
            fresh = ex.solve(from_here(t))
            assert controller.status == fresh.status
            if fresh.status == "optimal":
                assert controller.switching_times == pytest.approx(fresh.switching_times, abs=1e-5)
            else:
                assert controller.miss == pytest.approx(fresh.certificate["distance"], rel=1e-5)
        x = advance @ np.append(x, u + 0.05 * random.normal())
    assert np.diff(counts).max() > 0 > np.diff(counts).min()
    assert np.linalg.norm(x) < 0.1


def test_out_of_reach_misses_least_says_so_and_recovers():
    problem = ex.ControlProblem(
        ex.LinearSystem([[0]], [[1]]),
        horizon=4,
        initial=[1],
        final=[0],
        controls=ex.Box(-1, 1),
        minimize=ex.Fuel(np.exp),
    )
    controller = ex.Controller(problem)
    with pytest.warns(RuntimeWarning, match="out of reach"):
        assert controller(1, [-5]) == [1]
    assert (controller.status, controller.miss) == ("infeasible", pytest.approx(2))
    assert "misses it least, by 2" in controller.message
    assert controller(1.5, [0.5]) == [-1]
    assert (controller.status, controller.miss, controller.switching_times) == ("optimal", 0, [pytest.approx(2)])
    controller(4, [0.25])
    assert (controller.status, controller.miss) == ("infeasible", 0.25)


def test_a_mode_that_no_control_moves_is_watched():
    system = ex.LinearSystem(np.zeros((2, 2)), [1, 0])
    controller = ex.Controller(ex.ControlProblem(system, horizon=2, initial=[1, 0], final=0, minimize=ex.Energy()))
    assert controller(1, [1, 0]) == pytest.approx([-1])
    assert controller(1.5, [1, 0.3]) == pytest.approx([-2])
    assert (controller.status, controller.miss) == ("infeasible", pytest.approx(0.3))


def test_out_of_reach_under_limits_keeps_them():
    limits, given = ex.Box([-np.inf, -1], np.inf), {"initial": [1, 0], "final": ex.Box([-np.inf, -np.inf], [0, np.inf])}
    problem = ex.ControlProblem(CART, horizon=3, controls=ex.Box(-1, 1), limits=limits, minimize=ex.Energy(), **given)
    controller = ex.Controller(problem)
    assert controller(0, [10, 0]) == pytest.approx([-1], abs=1e-3)
    assert (controller.status, controller.miss) == ("infeasible", pytest.approx(7.5, rel=1e-5))


def test_a_failed_solve_is_announced(monkeypatch):
    controller = ex.Controller(ex.ControlProblem(**KINDS["least time"]))
    monkeypatch.setattr("extremal.feedback.solve_within", lambda *_: ex.Result("unknown"))
    with pytest.warns(RuntimeWarning, match="could not be solved"):
        assert abs(controller(29, [2, 0])) <= 0.5
    assert controller.status == "unknown"
    assert controller.miss > 1


def test_least_time_out_of_reach():
    system = ex.LinearSystem([[1]], [[1]])
    controller = ex.Controller(
        ex.ControlProblem(system, initial=[0.5], final=0, controls=ex.Box(-1, 1), minimize=ex.Time())
    )
    assert (controller(7, [2]), controller.status) == ([-1], "infeasible")


@pytest.mark.parametrize(
    ("t", "x", "words"),
    [(11, [0, 0], "outside the horizon"), (1, [0], "2 are needed"), (1.0, np.full(2, np.nan), "nan")],
)
def test_bad_calls_leave_no_stale_plan(t, x, words):
    controller = ex.Controller(ex.ControlProblem(**KINDS["fuel"]))
    controller(0, [2, 0])
    with pytest.raises(ex.ProblemError, match=words):
        controller(t, x)
    assert controller.status == "unknown"
    with pytest.raises(ex.ProblemError, match="no plan"):
        controller.plan(1)


def test_memory_does_not_grow():
    problem = ex.ControlProblem(**KINDS["fuel"])
    controller, times, held = ex.Controller(problem), np.linspace(0, 5, 400), []
    states = ex.solve(problem).state(times) + 1e-3
    tracemalloc.start()
    for _ in range(3):
        for t, x in zip(times, states, strict=True):
            controller(t, x)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[2] - held[1] < 4 * len(times)


def test_the_shipped_example_beats_the_open_loop(capsys):
    closed_loop.main()
    blind, fed_back = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[:2])
    assert fed_back < 1e-3 < 0.1 < blind


@pytest.mark.parametrize("target", [None, [0, 0]])
def test_a_state_pushed_over_its_limit_is_led_back(target):
    cart, cost = ex.LinearSystem([[0, 1], [0, 0]], [0, 1]), ex.Tracking([1, 0]) + ex.Energy(0.1)
    sets = {"controls": ex.Box(-1, 1), "limits": ex.Polytope([[0, 1]], [1])}
    controller = ex.Controller(ex.ControlProblem(cart, horizon=8, initial=[-5, 0], final=target, minimize=cost, **sets))
    with pytest.warns(RuntimeWarning, match="cannot be kept"):
        controller(1.0, [-4.5, 1.02])
    speed = 1.02 + controller.plan(np.linspace(1, 4, 3001)).cumsum() / 1000
    assert (controller.status, controller.miss) == ("infeasible", 0)
    assert speed.max() < 1.022
    assert 0.99 < speed[-1] < 1.005
