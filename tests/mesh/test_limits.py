"""Limits on the state, against closed forms, a linear program, and replays far finer than the solver's mesh."""

import numpy as np
import pytest
from scipy import linalg, optimize

import extremal as ex


def cart(objective, initial, final, limits, horizon=None):
    lines = [f'minimize = "{objective}"', 'dynamics = ["q\' = v", "v\' = u"]']
    lines += [
        f"{key} = {text.split(', ') if text else []}" for key, text in zip(KEYS, (initial, final, limits), strict=True)
    ]
    return ex.parse("\n".join(lines + ([f"horizon = {horizon}"] if horizon else [])))


KEYS = ("initial", "final", "subject_to")


def checked(problem, status="optimal", **options):
    result = ex.solve(problem, **options)
    assert result.status == status, result.message
    assert ex.verify(problem, result).ok, ex.verify(problem, result)
    return result


def replayed(result, steps=100_000):
    """The cart's time, position and speed under the control alone, by the midpoint rule between all its breaks."""
    times = np.union1d(np.linspace(0, result.final_time, steps), result.control_pieces.breaks)
    h, u = np.diff(times), result.control((times[1:] + times[:-1]) / 2)[:, 0]
    v = result.initial_state[1] + np.append(0, (h * u).cumsum())
    return times, result.initial_state[0] + np.append(0, (h * (v[1:] + v[:-1]) / 2).cumsum()), v


@pytest.mark.parametrize("wall", [0.05, 1 / 9, 0.15])
def test_turning_round_along_a_wall(wall):
    result = checked(cart("integral(0.5*u^2)", "q = 0, v = 1", "q = 0, v = -1", f"q <= {wall!r}", 1))
    times, q, _ = replayed(result)
    assert result.value == pytest.approx(4 / (9 * wall), rel=1e-8)
    assert q.max() <= wall + 1e-8
    braking = np.maximum(1 - np.minimum(times, 1 - times) / (3 * wall), 0)
    assert result.control(times)[:, 0] == pytest.approx(-2 / (3 * wall) * braking, abs=1e-4)


def test_touching_a_wall_at_one_instant():
    result = checked(cart("integral(0.5*u^2)", "q = 0, v = 1", "q = 0, v = -1", "q <= 0.2", 1))
    assert result.value == pytest.approx(2 + 6 * (1 - 4 * 0.2) ** 2, rel=1e-8)
    assert replayed(result)[1].max() <= 0.2 + 1e-8


def test_a_linear_objective_has_sharp_switches_at_the_ends_of_a_limit():
    result = checked(cart("-q", "q = 0, v = 0", "v = 0", "-1 <= u <= 1, v <= 1.3", 5))
    assert result.value == pytest.approx(-1.3 * 3.7, rel=1e-8)
    assert result.switching_times == pytest.approx([1.3, 3.7], abs=1e-7)
    assert replayed(result)[2].max() <= 1.3 + 1e-8


def test_a_limit_that_jumps_holds_up_to_its_jump():
    result = checked(cart("-q", "q = 0, v = 0", "", "-1 <= u <= 1, v <= 1 + 5*step(t - 2)", 3))
    times, _, v = replayed(result)
    assert result.value == pytest.approx(-3, rel=1e-8)
    assert v[times <= 2].max() <= 1 + 1e-7


def test_a_limit_on_state_and_control_together():
    # At full power v = 2 (1 - exp(-t)).
    result = checked(cart("-q", "q = 0, v = 0", "", "-2 <= u + v <= 2", 3))
    assert result.value == pytest.approx(-2 * (2 + np.exp(-3)), rel=1e-8)


def test_a_limit_that_never_binds_costs_no_accuracy():
    ends = "integral(q^2 + u^2)", "q = 1, v = 0", ""
    assert checked(cart(*ends, "-9 <= v <= 9", 4)).value == pytest.approx(checked(cart(*ends, "", 4)).value, rel=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_plant_agrees_with_a_linear_program(seed):
    random, steps = np.random.default_rng(seed), 300
    A, B, c, row = (random.normal(size=shape) for shape in ((3, 3), (3, 1), 3, 3))
    given = {"horizon": 2, "initial": np.zeros(3), "controls": ex.Box(-1, 1), "minimize": ex.Linear(c)}
    free = ex.solve(ex.ControlProblem(ex.LinearSystem(A, B), **given)).state(np.linspace(0, 2, 99)) @ row
    level = abs(free).max() / 2
    result = checked(ex.ControlProblem(ex.LinearSystem(A, B), limits=ex.Polytope([row, -row], [level, level]), **given))

    step = linalg.expm(np.block([[A, B], [np.zeros((1, 4))]]) * 2 / steps)
    pushes = np.array([np.linalg.matrix_power(step[:3, :3], k) @ step[:3, 3] for k in range(steps)])
    rows = linalg.toeplitz(pushes @ row, np.zeros(steps))
    program = optimize.linprog(pushes[::-1] @ c, np.vstack([rows, -rows]), np.full(2 * steps, level), bounds=(-1, 1))
    assert result.value == pytest.approx(program.fun, rel=3e-4)
    assert abs(result.state(np.linspace(0, 2, 50_001)) @ row).max() <= level * (1 + 1e-7)


def test_a_grid_keeps_the_limit_between_its_steps():
    result = checked(cart("integral(0.5*u^2)", "q = 0, v = 1", "q = 0, v = -1", "q <= 0.14", 1), grid=9)
    assert result.value > 4 / (9 * 0.14)
    assert replayed(result)[1].max() <= 0.14 + 1e-7


def test_the_limit_that_conflicts_is_named():
    result = checked(cart("integral(u^2)", "q = 0, v = 0", "q = 2", "-1 <= u <= 1, v <= 0.5, q >= -5", 3), "infeasible")
    assert "'v <= 0.5'" in result.message
    assert "q >= -5" not in result.message


@pytest.mark.parametrize("top", [0.3, 2.0])
def test_least_time_under_a_speed_limit(top):
    result = checked(cart("time", "q = -10, v = 0", "q = 0, v = 0", f"-1 <= u <= 1, v <= {top}"))
    assert result.value == pytest.approx(10 / top + top, rel=1e-8)
    assert result.switching_times == pytest.approx([top, 10 / top], rel=1e-6)
    assert replayed(result)[2].max() <= top + 1e-7


def test_least_time_to_a_target_that_leaves_the_speed_free():
    assert checked(cart("time", "q = -10, v = 0", "q = 0", "-1 <= u <= 1, v <= 2")).value == pytest.approx(6, rel=1e-8)


def test_least_time_waits_for_a_gate_to_open():
    # The cart passes the gate at t = 8 at the greatest speed from which it can still stop.
    result = checked(cart("time", "q = -10, v = 0", "q = 0, v = 0", "-1 <= u <= 1, q <= -5 + 10*step(t - 8)"))
    assert result.value == pytest.approx(8 + np.sqrt(10), rel=1e-7)


@pytest.mark.parametrize(
    ("initial", "limit", "horizon"), [("q = 0, v = 2", "q <= 1", None), ("q = -10, v = 0", "v <= 2", 6.5)]
)
def test_least_time_can_be_infeasible(initial, limit, horizon):
    result = checked(cart("time", initial, "q = 0, v = 0", f"-1 <= u <= 1, {limit}", horizon), "infeasible")
    assert limit in result.message


@pytest.mark.parametrize(
    ("objective", "final", "limits", "horizon"),
    [
        ("integral(u^2)", "", "u + v >= 1, u + v <= 0", 2),
        ("integral(u^2)", "q = 1", "q + v = t", 2),
        ("time", "q = 0, v = 0", "abs(u) <= 1, q >= 1", None),
        ("time", "q >= 3.500003", "abs(u) <= 1, v <= 1", 4),
    ],
)
def test_conflicts_that_are_slight_or_leave_no_costate(objective, final, limits, horizon):
    checked(cart(objective, "q = 0, v = 0", final, limits, horizon), "infeasible")


def test_least_time_with_a_bound_on_the_control_that_jumps():
    result = checked(cart("time", "q = 0, v = 0", "q = 2.5", "abs(u) <= 1 + step(t - 1)"))
    assert result.value == pytest.approx(2, rel=1e-12)
    assert result.switching_times == pytest.approx([1])
    looser = cart("time", "q = 0, v = 0", "q = 2.5", "abs(u) <= 1.1 + step(t - 1)")
    assert not ex.verify(looser, result).ok


@pytest.mark.parametrize(
    ("initial", "limits", "time"),
    [("v = 0", "abs(u) <= 1, v <= 0.5*t", 6), ("", "0 <= u <= 1 + t, v <= 1 + 2*t", np.sqrt(5) - 1)],
)
def test_least_time_behind_a_moving_limit(initial, limits, time):
    problem = cart("time", f"q = 0, {initial}".strip(", "), "v >= 3", limits)
    assert checked(problem).value == pytest.approx(time, rel=1e-8)


def test_a_limit_that_sets_in_at_the_final_time():
    assert checked(cart("integral(u^2)", "q = 0, v = 0", "", "v >= 2*step(t - 3) - 1", 3)).value == pytest.approx(1 / 3)
