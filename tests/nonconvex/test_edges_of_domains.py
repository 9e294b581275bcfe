"""Roots, logarithms and quotients at the edges of their domains, where an engine's word is most easily wrong."""

import math

import numpy as np
import pytest
from nonconvex.test_formulas import program

import extremal as ex
from extremal.engines.frame import Frame
from extremal.engines.scip import ScipModel
from extremal.model.result import Result
from extremal.model.run import Run


@pytest.mark.parametrize(
    ("objective", "constraints", "truth"),
    [
        ("-sqrt(y)", ["-1<=x<=1", "0<=y<=1", "log(x)<=2"], 0),
        ("2y^3-y", ["0<=x<=3", "0<=y<=3", "sqrt(x-2y)<=2"], 5.25),
        ("2x-sqrt((x-y)*(x+0.5))", ["0.5<=x<=2", "0<=y<=3"], 4),
        ("y^2", ["-2<=y<=3", "sqrt((y+2)*(y+2))<=3.5"], 4),
        ("-(y-1)/y-3y/(y+1)", ["-2<=y<=3", "3y^3<=-1"], 1000),
    ],
)
def test_scip_alone_does_not_cut_off_a_known_value(objective, constraints, truth):
    problem = program("maximize", objective, constraints)
    region = problem.region
    frame = Frame(region.lower, region.upper, np.zeros(region.size), region.upper)
    model = ScipModel(region, frame, 0.77 * region.upper, 10.0)
    model.set_objective([(1.0, problem.objective)], 0.0)
    assert model.solve(Run(time_limit=0.3), most_nodes=200).bound >= truth - 1e-4


@pytest.mark.parametrize("level", [0.8, 80])
def test_points_too_near_a_pole_for_scip_are_not_ruled_out(level):
    problem = program("maximize", "x-y", ["0<=x<=1", "-1<=y<=1", f"y*log(y/x)>={level}"])
    result = ex.solve(problem)
    y = level / 600  # with x = y·exp(-600) this is feasible
    assert result.status == "feasible" and ex.verify(problem, result).ok
    assert result.bound is None or result.bound >= y * math.exp(-600) - y


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        ("step(y)-y", ["-1<=y<=0.5"]),
        ("2sqrt(x)+3min(x,x)", ["0<=x<=1", "0<=y<=1", "(x-2)/x<=-1"]),
    ],
)
def test_a_least_value_of_zero_on_an_open_edge(objective, constraints):
    problem = program("minimize", objective, constraints)
    result = ex.solve(problem, time_limit=2)
    assert result.status in ("feasible", "optimal", "unattained") and ex.verify(problem, result).ok
    assert result.bound is None or result.bound <= 1e-12


def test_a_sign_outside_the_numerator_s_domain_proves_nothing():
    claim = Result("undefined", certificate={"kind": "two-signs", "points": [[1.0], [-2.0]]})
    assert ex.verify(program("maximize", "x/(x+1)", []), claim).ok
    assert not ex.verify(program("maximize", "sqrt(x)/(x+1)", []), claim).ok


def test_an_empty_domain_is_checked_against_the_problem():
    result = ex.solve(program("minimize", "log(y-2)/(x+y)", ["-2<=x<=3", "-1<=y<=1"]))
    assert result.status == "infeasible" and "domain of the objective" in result.message
    assert not ex.verify(program("minimize", "log(y+2)/(x+y)", ["-2<=x<=3", "-1<=y<=1"]), result).ok


@pytest.mark.parametrize(
    ("objective", "constraints", "least"),
    [
        ("x/(exp(x)-1)+y^3", ["0<=x<=1", "0<=y<=1"], 1 / (math.e - 1)),
        ("(x-1)/log(x)+y^3", ["0.5<=x<=2", "0<=y<=1"], 0.5 / math.log(2)),
        ("(1-cos(x))/x^2", ["0<=x<=3"], (1 - math.cos(3)) / 9),
        ("(1-cos(x-1))/(x-1)^2+y^3", ["0<=x<=2", "0<=y<=1"], 1 - math.cos(1)),
        ("(1+1/x)^x", ["x>=1"], 2),
        ("(1+x)^(1/x)", ["0<=x<=1"], 2),
    ],
)
def test_rounding_near_zero_over_zero_is_not_taken_for_a_value(objective, constraints, least):
    result = ex.solve(program("minimize", objective, constraints), time_limit=0.5)
    assert result.value == pytest.approx(least)


def test_the_pole_of_a_logarithm_excuses_no_gap_and_no_miss():
    result = ex.solve(program("minimize", "3sin(3y)+0.3log((y-1)*(y-1))", ["-2<=y<=3"]), time_limit=2)
    assert result.status in ("feasible", "unbounded")
    region = program("maximize", "x", ["log(1-x)>=-5"]).region
    assert region.violation(np.array([1 - 1e-14]))[0] > 1e-8


def test_a_point_beside_zero_over_zero_is_no_pole():
    path = {"kind": "path", "point": [1e-16, 0.0], "direction": [-1.0, 0.0], "power": -1}
    problem = program("minimize", "x/(exp(x)-1)+y^3", ["-1<=x<=1", "0<=y<=1"])
    assert not ex.verify(problem, Result("unbounded", certificate=path)).ok
