"""Fuel and linear objectives, against closed forms."""

import numpy as np
import pytest
from scipy import sparse

import extremal as ex

CART = ex.LinearSystem([[0, 1], [0, 0]], [0, 1])
DAMPER = ex.LinearSystem([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [0.1, -1.01, 0, 0]], [0, 0, 1, 0])


def damper(horizon=25):
    ends = {"initial": [0.1, 0.25, 2, 1], "final": np.zeros(4)}
    return ex.ControlProblem(DAMPER, horizon=horizon, **ends, controls=ex.Box(0, 1), minimize=ex.Fuel())


def cart(**changes):
    given = {"horizon": 4, "initial": [0, 0], "final": [3, 0], "controls": ex.Box(-1, 1), "minimize": ex.Fuel()}
    return ex.ControlProblem(changes.pop("system", CART), **given | changes)


def proved(problem, **options):
    result = ex.solve(problem, **options)
    assert result.status == "optimal", result.message
    assert (findings := ex.verify(problem, result)).ok, str(findings)
    return result


@pytest.mark.parametrize("explain", [False, True])
def test_the_damper_has_the_six_known_switches(explain):
    result = proved(damper(), explain=explain)
    assert result.value == pytest.approx(6.60204938506, rel=1e-10)
    known = [2.9569223338, 5.4863581708, 9.5514499336, 12.2055905857, 17.6189602186, 19.0374331146]
    assert result.switching_times == pytest.approx(known, rel=1e-8)


@pytest.mark.parametrize(("grid", "value"), [(100, 6.624343394678), (1000, 6.602499254823), (25000, 6.602050149784)])
def test_the_table_of_louadj_and_aidene(grid, value):
    result = proved(damper(), method="adaptive", grid=grid)
    assert (result.value, result.grid) == (pytest.approx(value, rel=1e-10), grid)


def test_iterations_hardly_grow_with_the_grid():
    def iterations(grid):
        return sum("suboptimality" in step.values for step in ex.solve(damper(), grid=grid, explain=True).steps)

    assert iterations(100_000) < 3 * iterations(100)


def test_a_loose_tolerance_stops_the_adaptive_method_early():
    loose, tight = (ex.solve(damper(), "adaptive", grid=500, tol=tol, explain=True) for tol in (0.2, 1e-6))
    assert loose.status == "optimal"
    assert len(loose.steps) < len(tight.steps)
    assert loose.bound <= tight.value < loose.value


@pytest.mark.parametrize("explain", [False, True])
def test_states_costates_and_multipliers_of_a_rest_to_rest_move(explain):
    # Burning for b at each end covers b (4 - b), so b = 1, and the fuel 2 b grows by 1 per unit of distance.
    result = proved(cart(), explain=explain)
    assert result.switching_times == pytest.approx([1, 3], abs=1e-12)
    assert result.state([1, 2, 4]) == pytest.approx(np.array([[0.5, 1], [1.5, 1], [3, 0]]), abs=1e-12)
    assert result.costate(0) == pytest.approx([-1, -2], abs=1e-10)
    assert result.multipliers["final: x(T) = final"] == pytest.approx([1, -2], abs=1e-10)
    assert result.multipliers["initial: x(t0) = initial"] == pytest.approx([-1, -2], abs=1e-10)


def test_a_vanishing_cocontrol_still_gives_few_clean_switches():
    result = proved(cart(horizon=10, initial=[-3, 1], final=[0, 0]))
    assert result.value == pytest.approx(1, rel=1e-11)
    assert len(result.switching_times) <= 4
    assert set(result.control(np.linspace(0, 10, 200)).ravel()) == {-1, 0}


def test_a_vanishing_cocontrol_on_a_ball():
    system = ex.LinearSystem(np.zeros((2, 2)), np.eye(2))
    result = proved(cart(system=system, final=[0.6, 0.8], controls=ex.Ball(0, 1), minimize=ex.Thrust()))
    assert result.value == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("rate", [2.0, lambda t: 2.0 + 0 * t])
def test_an_unstable_plant_over_a_long_horizon(rate):
    system = ex.LinearSystem((lambda t: [[rate(t)]]) if callable(rate) else [[rate]], [[1]])
    result = proved(cart(system=system, horizon=40, initial=[0.25], final=[0]))
    assert result.value == pytest.approx(np.log(2) / 2, rel=1e-11)
    assert abs(result.state(np.linspace(1, 40, 50))).max() < 1e-12


def test_a_plant_that_is_stiff_by_nine_orders():
    # The fast state follows the control at once, and the slow one gathers 1 - exp(-T) of it.
    system = ex.LinearSystem(sparse.csr_array([[-1e9, 0], [1, -1]]), [1e9, 0])
    result = proved(cart(system=system, final=None, minimize=None, maximize=ex.Linear([0, 1])))
    assert result.value == pytest.approx(1 - np.exp(-4), rel=1e-9)
    assert result.switching_times == []


def test_no_switch_is_read_from_rounding():
    # Heat put in at one end only ever warms the other, though at first by far less than rounding.
    A = 30 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40))
    ends = {"initial": np.zeros(40), "final": None, "minimize": None, "maximize": ex.Linear(np.eye(40)[-1])}
    assert proved(cart(system=ex.LinearSystem(A, np.eye(40)[0]), **ends)).switching_times == []


def test_repeated_rows_and_an_uncontrollable_mode():
    system = ex.LinearSystem([[0, 1, 0], [0, 0, 0], [0, 0, -1]], [0, 1, 0])
    rows = np.array([[1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 1]])
    final = ex.Polytope(A_eq=rows, b_eq=rows @ [3, 0, np.exp(-4)])
    assert proved(cart(system=system, initial=[0, 0, 1], final=final)).value == pytest.approx(2, rel=1e-11)


@pytest.mark.parametrize("controls", [ex.Box(-1, 1), None])
def test_an_uncontrollable_mode_that_misses_is_infeasible(controls):
    system = ex.LinearSystem(np.zeros((2, 2)), [1, 0])
    problem = cart(system=system, initial=[1, 0.3], final=[0, 0], controls=controls, minimize=ex.Energy())
    result = ex.solve(problem)
    assert result.status == "infeasible"
    assert "by 0.3" in result.message
    assert ex.verify(problem, result).ok


def test_an_unreachable_target_says_how_far_off_it_is():
    problem = cart(final=ex.Box([10, -np.inf], np.inf))
    result = ex.solve(problem)
    assert (result.status, result.certificate["distance"]) == ("infeasible", pytest.approx(2, rel=1e-9))
    assert ex.verify(problem, result).ok


def test_a_target_that_needs_no_fuel():
    assert proved(cart(initial=ex.Ball([3, 0], 0.5))).value == 0
    assert proved(cart(initial=ex.Box([2, -1], [4, 1]), minimize=ex.Energy())).value == 0


def test_balls_at_both_ends():
    system = ex.LinearSystem(np.zeros((2, 2)), np.eye(2))
    ends = {"initial": ex.Ball(0, 0.5), "final": ex.Ball([1.8, 2.4], 0.25)}
    assert proved(cart(system=system, **ends, controls=None, minimize=ex.Energy())).value == pytest.approx(2.25**2 / 4)


def test_a_quadratic_final_cost_on_and_off_the_reachable_set():
    assert proved(cart(final=None, minimize=ex.Quadratic([[1, 0], [0, 0]], [-20, 0], 100))).value == pytest.approx(4)
    assert proved(cart(final=None, minimize=ex.Quadratic(np.eye(2), [-2, 0], 1))).value == pytest.approx(0, abs=1e-14)


def test_an_unbounded_control_gives_a_ray_or_a_bound():
    problem = cart(final=None, controls=ex.Box(0, None), minimize=None, maximize=ex.Linear([1, 0]))
    assert (result := ex.solve(problem)).status == "unbounded"
    assert ex.verify(problem, result).ok
    # Two impulses would spend 2 · 3 / 4, and no control quite does.
    result = ex.solve(problem := cart(controls=None))
    assert result.bound == pytest.approx(1.5, rel=1e-9)
    assert 1.5 < result.value < 1.501
    assert ex.verify(problem, result).ok


def test_a_motion_cut_short_by_the_clock_is_not_called_feasible():
    system = ex.LinearSystem([[-1, 0], [0, 3]], [1, 1])
    final = ex.Box([-np.inf, 0], [np.inf, 0])
    problem = cart(system=system, horizon=12, initial=[1, 0.1], final=final, minimize=ex.Energy())
    assert ex.verify(problem, ex.solve(problem, time_limit=1e-9)).ok


def test_the_reachable_set_answers_by_the_maximum_principle():
    reachable = ex.ReachableSet(cart(final=None))
    assert reachable.support([1, 0]) == pytest.approx([8, 4])
    assert reachable.support([1, -2]) == pytest.approx([4, 0], abs=1e-12)
    assert ex.ReachableSet(cart(final=ex.Box([-np.inf, 0], [np.inf, 0])), [1, 0]).support([1]) == pytest.approx([4])


@pytest.mark.parametrize(
    ("method", "changes"),
    [("adaptive", {"minimize": ex.Energy()}), ("backward-flow", {}), ("adaptive", {"limits": ex.Box(None, [9, 0.9])})],
)
def test_a_method_that_does_not_apply_names_one_that_does(method, changes):
    with pytest.raises(ex.ProblemError, match="use auto"):
        ex.solve(cart(**changes), method)
