"""Running costs on the state, against the Riccati equation and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import extremal as ex

INTEGRATOR = ex.LinearSystem([[0]], [[1]])


def solved(problem, **options):
    result = ex.solve(problem, **options)
    assert result.status == "optimal", result.message
    assert ex.verify(problem, result).ok, ex.verify(problem, result)
    return result


def scalar(cost, horizon, *lines, rate="u"):
    head = f'minimize = "{cost}"\nhorizon = {horizon}\ndynamics = ["x\' = {rate}"]\ninitial = ["x = 1"]\n'
    return ex.parse(head + "\n".join(lines))


def riccati(A, B, Q, R, final, horizon):
    """P(t), where the cost to go is x·P x, for A as a function of t."""
    n = len(Q)

    def slope(t, flat):
        P = flat.reshape(n, n)
        return -(A(t).T @ P + P @ A(t) + Q - P @ B @ np.linalg.solve(R, B.T @ P)).ravel()

    path = solve_ivp(slope, (horizon, 0), final.ravel(), "DOP853", rtol=1e-12, atol=1e-13, dense_output=True)
    return lambda t: path.sol(t).reshape(n, n)


@pytest.mark.parametrize("seed", range(8))
def test_a_regulator_without_bounds_follows_the_riccati_equation(seed):
    random = np.random.default_rng(seed)
    n, m, horizon = random.integers(2, 7), random.integers(1, 4), random.uniform(1, 12)
    steady, B, start = random.normal(size=(n, n)), random.normal(size=(n, m)), random.normal(size=n)
    swing = random.normal(size=(n, n)) * 0.3 * (seed % 2)
    Q, R, final = (F.T @ F + 0.1 * np.eye(len(F)) for F in (random.normal(size=(k, k)) for k in (n, m, n)))

    def A(t):
        return steady + swing * np.sin(t)

    cost = ex.Tracking(Q) + ex.Energy(R) + ex.Quadratic(final)
    system = ex.LinearSystem(A if seed % 2 else steady, B)
    result = solved(ex.ControlProblem(system, horizon=horizon, initial=start, minimize=cost))
    P, times = riccati(A, B, Q, R, final, horizon), np.append(0, random.uniform(0, horizon, 30))
    assert result.value == pytest.approx(start @ P(0) @ start, rel=1e-9)
    costate = np.array([2 * P(t) @ result.state(t) for t in times])
    control = -np.linalg.solve(R, B.T @ costate.T).T / 2
    assert result.costate(times) == pytest.approx(costate, abs=1e-6 * abs(costate).max())
    assert result.control(times) == pytest.approx(control, abs=1e-6 * abs(control).max())


def test_a_saturated_regulator_leaves_its_bound_where_the_closed_form_does():
    # Far from the end the feedback is u = -x, so u = -0.4 until x has fallen to 0.4, at t = 1.5.
    result = solved(scalar("integral(x^2 + u^2)", 40, 'subject_to = ["-0.4 <= u <= 0.4"]'))
    times = np.linspace(0, 20, 4001)
    assert result.control(times)[:, 0] == pytest.approx(-0.4 * np.exp(-np.maximum(times - 1.5, 0)), abs=2e-7)
    assert result.value == pytest.approx((1 - 0.4**3) / 1.2 + 1.5 * 0.16 + 0.16, rel=1e-10)
    assert result.switching_times == []


def test_a_singular_arc_is_smooth_and_its_ends_are_sharp():
    # Brake until the reference is met, at the root of 1 - t = sin(t) / 2, and then follow it.
    result = solved(scalar("integral((x - sin(t)/2)^2)", 3, 'subject_to = ["-1 <= u <= 1"]'))
    (entry,) = result.switching_times
    assert 1 - entry == pytest.approx(np.sin(entry) / 2, abs=1e-7)
    times = np.linspace(0, 3, 3001)
    assert result.control(times)[:, 0] == pytest.approx(np.where(times < entry, -1, np.cos(times) / 2), abs=1e-4)


def test_a_cross_term_is_a_change_of_feedback():
    # With w = u + x the cost is x² + w² and x' = -x + w.
    assert solved(scalar("integral(2*x^2 + 2*x*u + u^2)", 30)).value == pytest.approx(np.sqrt(2) - 1, rel=1e-10)


def test_an_unstable_plant_over_a_long_horizon():
    assert solved(scalar("integral(x^2 + u^2)", 200, rate="x + u")).value == pytest.approx(1 + np.sqrt(2), rel=1e-10)


def test_a_stiff_actuator_under_a_control_that_jumps():
    system = ex.LinearSystem([[0, 1], [0, -1e4]], [[0], [1e4]])
    problem = ex.ControlProblem(system, horizon=3, initial=[1, 0], controls=ex.Box(-1, 1), minimize=ex.Tracking([1, 0]))
    # The lag of 1e-4 holds x at 1 for that much longer.
    assert solved(problem).value == pytest.approx(1 / 3 + 1e-4, abs=5e-8)


def test_a_free_initial_state_and_a_final_constraint():
    problem = ex.ControlProblem(INTEGRATOR, horizon=2, final=ex.Box(1, 5), minimize=ex.Tracking() + ex.Energy())
    result = solved(problem)
    assert result.value == pytest.approx(np.tanh(2), rel=1e-10)
    assert result.initial_state == pytest.approx([1 / np.cosh(2)])
    assert max(np.ravel(list(result.multipliers.values()))) == pytest.approx(2 * np.tanh(2))


@pytest.mark.parametrize(("final_cost", "value"), [("10*abs(x)", 1 / np.tanh(1)), ("max(x, 2) - 2", np.tanh(1))])
def test_a_final_cost_with_a_kink(final_cost, value):
    assert solved(scalar(f"integral(x^2 + u^2) + {final_cost}", 1)).value == pytest.approx(value, rel=1e-9)


def test_a_quartic_cost_keeps_the_hamiltonian_constant():
    result, times = solved(scalar("integral(x^2 + u^4)", 1)), np.linspace(0, 0.9, 50)
    x, u = result.state(times)[:, 0], result.control(times)[:, 0]
    assert x**2 - 3 * u**4 == pytest.approx(np.full(50, result.final_state[0] ** 2), abs=1e-5)


def test_a_control_in_a_ball_heads_straight_for_the_origin():
    system, cost = ex.LinearSystem(np.zeros((2, 2)), np.eye(2)), ex.Tracking()
    problem = ex.ControlProblem(system, horizon=7, initial=[3, 4], controls=ex.Ball(0, 1), minimize=cost)
    assert solved(problem).value == pytest.approx(125 / 3, rel=1e-7)


@pytest.mark.parametrize(("length", "duration"), [(1e-8, 1e3), (1e9, 1e-4), (1e9, 1e6)])
def test_units_do_not_matter(length, duration):
    speed = length / duration
    ends = {"initial": [length], "final": [length / 2], "controls": ex.Box(-speed, speed)}
    result = solved(ex.ControlProblem(INTEGRATOR, horizon=2.3 * duration, minimize=ex.Tracking(), **ends))
    assert result.value == pytest.approx(0.375 * length**2 * duration, rel=1e-8)
    assert np.array(result.switching_times) / duration == pytest.approx([1, 1.8], abs=1e-6)


def test_a_grid_gives_the_optimum_over_its_steps():
    # On one step, x = 1 + u t costs 1 + u + u²/3 + u².
    assert solved(scalar("integral(x^2 + u^2)", 1), grid=1).value == pytest.approx(13 / 16, rel=1e-12)


@pytest.mark.parametrize("cost", ["u^2 - x^2", "x^2 + u^2 + 3*x*u", "x^2 - abs(u)", "x^2 + u^4 - u^2"])
def test_a_cost_that_is_not_convex_is_refused(cost):
    with pytest.raises(ex.ProblemError, match="not convex"):
        ex.solve(scalar(f"integral({cost})", 1, 'subject_to = ["-1 <= u <= 1"]'))


def test_an_optimum_that_needs_an_impulse_is_not_called_optimal():
    assert ex.solve(scalar("integral(x^2)", 1)).status == "feasible"


def test_a_ray_proves_that_there_is_no_minimum():
    cost = ex.Tracking([1, 0]) + ex.Linear([0, -1])
    problem = ex.ControlProblem(ex.LinearSystem(np.zeros((2, 2)), np.eye(2)), horizon=1, initial=[0, 0], minimize=cost)
    result = ex.solve(problem)
    assert result.status == "unbounded"
    assert ex.verify(problem, result).ok


def test_a_final_cost_that_is_not_convex_gives_no_bound():
    result = ex.solve(scalar("integral(x^2 + u^2) - 5*x^2", 1, 'subject_to = ["-1 <= u <= 1"]'))
    assert (result.status, result.bound) == ("feasible", None)
    assert result.value == pytest.approx(7 / 3 + 1 - 20)


def test_a_limit_that_holds_the_control_at_zero():
    assert solved(scalar("integral((x - 2)^2 + u^2)", 2, 'subject_to = ["x <= 1"]')).value == pytest.approx(2, rel=1e-9)


def test_rounding_that_an_unstable_mode_magnifies_is_not_taken_for_a_gain():
    system, cost = ex.LinearSystem(np.diag([0, 1]), [1, 0]), ex.Tracking() + ex.Energy()
    result = ex.solve(ex.ControlProblem(system, horizon=14, initial=[1, 1], minimize=cost))
    assert result.value == pytest.approx(np.expm1(28) / 2 + 1, rel=1e-7)
