"""Least time under a speed limit by Newton's method on the arcs, against closed forms and against the mesh."""

import numpy as np
import pytest

import extremal as ex
from extremal.control.final_time.limit_arcs import METHOD


def journey(distance, top_speed, drag=0.0, spring=0.0, unit=1.0):
    system = ex.LinearSystem([[0, unit], [-spring / unit, -drag]], [0, 1])
    ends = {"initial": [-distance * unit, 0], "final": [0, 0], "controls": ex.Box(-1, 1)}
    return ex.ControlProblem(system, **ends, limits=ex.Box(None, [np.inf, top_speed]), minimize=ex.Time())


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_speed_up_cruise_and_brake(unit):
    result = ex.solve(problem := journey(12, 1.5, unit=unit))
    assert (result.status, result.method) == ("optimal", METHOD)
    assert result.value == pytest.approx(12 / 1.5 + 1.5, rel=1e-12)
    assert result.switching_times == pytest.approx([1.5, 8], rel=1e-12)
    assert result.costate(4.0) == pytest.approx([-1 / 1.5 / unit, 0], abs=1e-10 / min(unit, 1))
    assert ex.verify(problem, result).ok


@pytest.mark.parametrize("seed", range(6))
def test_the_arcs_agree_with_the_mesh(seed):
    drag, spring, distance, top_speed = np.random.default_rng(seed).uniform([0, 0, 4, 0.8], [0.2, 0.08, 8, 1.5])
    problem = journey(distance, top_speed, drag, spring)
    result, on_mesh = ex.solve(problem), ex.solve(problem, explain=True)
    assert result.method == METHOD != on_mesh.method
    assert result.value == pytest.approx(on_mesh.value, rel=1e-7)
    assert result.state(np.linspace(0, result.value, 2000))[:, 1].max() <= top_speed * (1 + 1e-11)
    assert ex.verify(problem, result).ok
