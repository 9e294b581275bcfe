"""Seeded random systems: SciPy replays the control, and HiGHS solves on a grid."""

from itertools import pairwise

import numpy as np
import pytest
from random_control import random_control
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import linprog

import extremal as ex

TAME = ["random", "chain", "swings", "uncontrollable", "twin"]


@pytest.mark.parametrize("seed", range(24))
def test_the_control_replayed_by_scipy_meets_the_target(seed):
    kinds = {"sets": ["box", "one-sided", "polytope", "ball"], "costs": ["fuel", "linear", "energy", "state"]}
    sample = random_control(
        seed, [*TAME, "varying"], **kinds, starts=["point", "box"], ends=["point", "repeated", "box"]
    )
    problem, result = sample.problem, ex.solve(sample.problem)
    assert result.status == "optimal", result.message

    def slope(t, x, start, end):
        return sample.A(t) @ x + sample.B @ result.control(np.clip(t, start + 1e-13, end - 1e-13))

    x = result.initial_state / sample.units
    for span in pairwise([0, *result.switching_times, problem.end]):
        x = solve_ivp(slope, span, x, "DOP853", args=span, rtol=1e-10, atol=1e-12).y[:, -1]
    size = abs(result.state(np.linspace(0, problem.end, 50))).max(axis=0) + 1e-3 * sample.units
    assert problem.final.violation(x * sample.units, size)[0] < 1e-6


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_never_cuts_off_a_grid_solution(seed):
    sample = random_control(seed, TAME, ["box", "one-sided"], ["fuel"], ["point"], ["point"], rescale=False)
    problem, steps, (n, m) = sample.problem, 120, sample.B.shape
    whole = expm(np.block([[sample.A(0), sample.B], [np.zeros((m, n + m))]]) * problem.end / steps)
    columns = np.hstack([np.linalg.matrix_power(whole[:n, :n], k) @ whole[:n, n:] for k in range(steps)])
    target = problem.final.lower - np.linalg.matrix_power(whole[:n, :n], steps) @ problem.initial.lower
    cost = np.tile(problem.running.absolute.constant, 2 * steps) * problem.end / steps
    limits = [
        (0, limit) for side in (problem.controls.upper, -problem.controls.lower) for limit in np.tile(side, steps)
    ]
    grid = linprog(cost, A_eq=np.hstack([columns, -columns]), b_eq=target, bounds=limits)
    result = ex.solve(problem)
    assert result.status == "optimal"
    assert result.bound <= grid.fun * (1 + 1e-6)
    assert ex.solve(problem, grid=steps).value == pytest.approx(grid.fun, rel=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_units_change_neither_the_value_nor_the_status(seed):
    kinds = {
        "sets": ["box", "polytope"],
        "costs": ["fuel", "linear", "squares", "state"],
        "starts": ["point", "polytope"],
    }
    plain, scaled = (
        random_control(seed, **kinds, ends=["point", "some", "box"], rescale=each) for each in (False, True)
    )
    first, second = ex.solve(plain.problem), ex.solve(scaled.problem)
    assert first.status == second.status == "optimal"
    assert second.value == pytest.approx(first.value, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("beyond", [False, True])
@pytest.mark.parametrize("seed", range(16))
def test_every_claim_is_verified(seed, beyond):
    sets, costs = ["box", "one-sided", "polytope"], ["fuel", "linear", "squares", "state"]
    problem = random_control(seed, [*TAME, "unstable"], sets, costs, beyond=beyond).problem
    result = ex.solve(problem)
    assert result.status in ("optimal", "infeasible")
    assert (findings := ex.verify(problem, result)).ok, str(findings)
