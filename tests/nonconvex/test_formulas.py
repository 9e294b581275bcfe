"""Small problems with known answers, which between them reach every status."""

import json
import math
import os
import signal

import pytest
from nonconvex.truth import solved

import extremal as ex
from extremal.model.run import Run
from extremal.solve import solve_within

OPTIMAL = [
    ("maximize", "sqrt(x)/(x+1)", [], 0.5),
    ("maximize", "log(x)/x", [], 1 / math.e),
    ("minimize", "sqrt(x)/x", ["0<=x<=1"], 1),
    ("maximize", "x/sqrt(x)", ["0<=x<=4"], 2),
    ("maximize", "x-sqrt((y+0.3)*x)", ["-2<=x<=3", "-1<=y<=1"], 3),
    ("maximize", "(exp(y)+sqrt(y))/(sqrt(x)+1)", ["-2<=x<=3", "-2<=y<=3"], math.e**3 + 3**0.5),
    ("maximize", "y^2", ["-2<=y<=3", "sqrt((y+2)*(y+2))<=3.5"], 4),
    ("minimize", "2sqrt(x)+3min(x,x)", ["0.25<=x<=1", "(x-2)/x<=-1"], 1.75),
    ("maximize", "sqrt(1-(x-700)^2)*cos(y)", ["-1000<=x<=1000", "1<=y<=7"], 1),
    ("minimize", "(1-x)^2 + 100*(y-x^2)^2", [], 0),
    ("minimize", "(4-2.1x^2+x^4/3)*x^2+x*y+(-4+4y^2)*y^2", ["-3<=x<=3", "-2<=y<=2"], -1.0316284535),
    ("minimize", "20+x^2-10cos(2*pi*x)+y^2-10cos(2*pi*y)", ["-5<=x<=4", "-5<=y<=4"], 0),
    ("maximize", "sin(x)+sin(10x/3)", ["2.7<=x<=7.5"], 0.8883147801),
    ("maximize", "(x^2+x)/(x^2+1)", [], (1 + 2**0.5) / 2),
    ("maximize", "(2x^2+2x*y+y^2)/(x^2+y^2)", [], (3 + 5**0.5) / 2),
    ("maximize", "x*y/(x^2+y^2)", ["0<=x<=1", "0<=y<=1"], 0.5),
    ("maximize", "(x^2-3x*y)/(x^2+y^2)", ["0<=x<=1", "0<=y<=1"], 1),
    ("maximize", "(x^2-2)/(1-x^2)", ["-1<=x<=1"], -2),
    ("minimize", "(1+x*y)/(x*y)", ["0<=x<=1", "0<=y<=2"], 1.5),
    ("minimize", "(x+y)/(x*y-1)", ["0<=x<=2", "0<=y<=2", "x+y>=2.5"], 4 / 3),
    ("maximize", "x/(x*y-5)", ["0<=x<=4", "0<=y<=4", "x+y<=4"], 0),
    ("minimize", "x/(x*y-5)", ["0<=x<=4", "0<=y<=4", "x+y<=4"], -1 / (2 * 5**0.5 - 4)),
    ("minimize", "x*y", ["x^2+y^2=1"], -0.5),
    ("minimize", "x+y", ["x^2+y^2>=1", "0<=x<=2", "0<=y<=2"], 1),
    ("minimize", "x+y", ["x^2+y^2>=1", "0<=x<=1e9", "0<=y<=1e9"], 1),
    ("minimize", "x+2y", ["x*y>=1e-16", "x>=0", "y>=0"], 8**0.5 * 1e-8),
    ("minimize", "x+2y", ["x*y>=1e18", "x>=0", "y>=0"], 8**0.5 * 1e9),
    ("maximize", "x*y", ["x+y<=10", "x>=0", "y>=0"], 25),
    ("maximize", "x*y", ["x+y=10"], 25),
    ("maximize", "x*exp(-x)", ["x>=0"], 1 / math.e),
    ("minimize", "x^2*exp(-x)", ["x>=0"], 0),
    ("maximize", "abs(x-1)+abs(y)", ["-2<=x<=2", "x+y<=1", "y>=-1"], 6),
    ("minimize", "min(x^2+1,(x-3)^2+0.5)", ["-5<=x<=5"], 0.5),
    ("maximize", "step(x-1)*2-x", ["0<=x<=3"], 1),
    ("maximize", "sqrt(x^2+y^2)", ["-1<=x<=3", "-4<=y<=2"], 5),
    ("minimize", "sqrt(x^2+y^2)", ["x*y>=2"], 2),
    ("minimize", "sqrt(x)+sqrt(y)", ["x+y>=4", "0<=x<=3", "0<=y<=3"], 1 + 3**0.5),
    ("maximize", "x^y", ["0.5<=x<=2", "-2<=y<=1"], 4),
    ("minimize", "x^2+y^2", ["x*y=0", "x+y>=1"], 1),
    ("maximize", "(x-1e6)^2-(y-2)^2", ["999999<=x<=1000002", "0<=y<=5"], 4),
    ("maximize", "x*y-x^2-2y^2+x+z^2", ["-1e9<=x<=1e9", "-1e9<=y<=1e9", "-1<=z<=2"], 4 + 2 / 7),
    ("minimize", "x*y", ["0<=x<=1", "0<=y<=1"], 0),
    ("minimize", "x*y", ["x>=0", "y>=0"], 0),
    ("minimize", "x^2-y^2", ["-1<=y<=2"], -4),
    ("maximize", "x*y", ["x=2", "y=3"], 6),
    ("maximize", "(-1-x)/sqrt(x^2+y^2+1)", ["x>=0", "0<=y<=1"], -(0.5**0.5)),
    ("maximize", "x/(1+y)+y/(1+x)", ["0<=x<=2", "0<=y<=3"], 3),
    ("minimize", "-x*log(x)-y*log(y)", ["x+y=1", "x>=0.1", "y>=0.2"], 0.3250829734),
    ("maximize", "sqrt(4x^2+y^2)/sqrt(x^2+y^2)", [], 2),
    ("maximize", "exp(-x^2)+2exp(-(x-50)^2)", [], 2),
    (
        "minimize",
        "x1*x4*(x1+x2+x3)+x3",
        ["x1*x2*x3*x4>=25", "x1^2+x2^2+x3^2+x4^2=40", "1<=x1<=5", "1<=x2<=5", "1<=x3<=5", "1<=x4<=5"],
        17.0140173,
    ),
]
UNBOUNDED = [
    ("maximize", "sqrt(x)/x", ["-1<=x<=1"]),
    ("minimize", "(x-2)^3+3x/(x+0.5)", ["-1<=x<=1"]),
    ("minimize", "(y-1)/y+3y/(y+1)", ["-2<=y<=3", "3y^3<=-1"]),
    ("minimize", "3sin(3y)+0.3log(abs(y-1))", ["-2<=y<=3"]),
    ("maximize", "x^2 + y^2", ["x + y >= 1"]),
    ("maximize", "x*y", ["x>=0", "y>=0", "x - 2y = 3"]),
    ("minimize", "x^3 - 3x", []),
    ("maximize", "(x*y+1e-6*x)/(x^2+y^2)", ["0<=x<=1", "0<=y<=1"]),
    ("maximize", "(x^2+1)/(1-x^2)", ["-1<=x<=1"]),
    ("maximize", "(1+x*y)/(x*y)", ["0<=x<=1", "0<=y<=2"]),
    ("maximize", "-log(x)+sin(y)", ["0<=x<=1", "0<=y<=3"]),
    ("maximize", "1/x+y^2", ["0<=x<=1", "0<=y<=3"]),
    ("maximize", "-0.001log(x)+10sin(3x)", ["0<=x<=1"]),
    ("maximize", "exp(x)+y^2", ["x+y<=1"]),
]
UNATTAINED = [
    ("maximize", "x^2/(x^2+1)", [], 1),
    ("maximize", "(x^2-x)/(x^2+1)", ["x>=0"], 1),
    ("maximize", "x^3/(x^3+1)", ["x>=0"], 1),
]
INFEASIBLE = [
    ("minimize", "(log(y-2)+x*y)/(x+y)", ["-1<=y<=1", "-2<=x<=3"]),
    ("minimize", "sqrt(x-2)*sin(x)", ["-1<=x<=1"]),
    ("minimize", "x*y/(x^2-y^3+9)", ["x*y>=1", "x^2+y^2<=1"]),
    ("minimize", "x+y", ["x*y>=1", "x^2+y^2<=1"]),
    ("minimize", "x*y", ["x+y>=3", "x<=1", "y<=1", "z>=0"]),
    ("minimize", "x*y", ["x>=3", "x<=1", "0<=y<=1"]),
]
ONLY_APPROACHED = [
    ("minimize", "x*exp(-x)", ["x>=1"]),
    ("maximize", "sin(x)/x", ["0<=x<=10"]),
]


def program(sense, objective, constraints):
    return ex.parse(f'{sense} = "{objective}"\nsubject_to = {json.dumps(constraints)}')


@pytest.mark.parametrize(("sense", "objective", "constraints", "truth"), OPTIMAL)
def test_the_known_optimum_is_proved(sense, objective, constraints, truth):
    result = solved(program(sense, objective, constraints))
    assert result.status == "optimal", result.message
    assert result.value == pytest.approx(truth, rel=1e-8, abs=0 if truth else 1e-13)


@pytest.mark.parametrize(("sense", "objective", "constraints"), UNBOUNDED)
def test_unbounded_comes_with_a_path(sense, objective, constraints):
    assert solved(program(sense, objective, constraints)).status == "unbounded"


@pytest.mark.parametrize(("sense", "objective", "constraints", "limit"), UNATTAINED)
def test_a_limit_that_no_point_reaches(sense, objective, constraints, limit):
    result = solved(program(sense, objective, constraints))
    assert result.status == "unattained" and result.bound == pytest.approx(limit, rel=1e-12)


@pytest.mark.parametrize(("sense", "objective", "constraints"), ONLY_APPROACHED)
def test_a_point_on_the_way_to_a_limit_is_not_called_optimal(sense, objective, constraints):
    assert solved(program(sense, objective, constraints), time_limit=1).status in ("feasible", "unattained")


@pytest.mark.parametrize(("sense", "objective", "constraints"), INFEASIBLE)
def test_infeasible_names_only_the_constraints_that_conflict(sense, objective, constraints):
    result = solved(program(sense, objective, [*constraints, "w <= 7"]))
    assert result.status == "infeasible"
    assert constraints[0] in result.message and "w <= 7" not in result.message


def test_a_denominator_that_dips_below_zero_only_inside_the_set():
    result = solved(program("maximize", "1 / (sin(x) + 0.999)", ["0 <= x <= 6"]))
    assert result.status == "undefined"
    assert sorted(math.sin(x) + 0.999 > 0 for (x,) in result.certificate["points"]) == [False, True]


def test_verify_says_that_a_bound_from_scip_is_its_word():
    problem = program("maximize", "sin(x) + sin(10x/3)", ["2.7 <= x <= 7.5"])
    assert "solver's word: SCIP" in ex.verify(problem, ex.solve(problem)).trusted[0]


@pytest.mark.parametrize("bounded", [("x^2 - y^2", ["x <= y", "x >= 0"]), ("x^2 + y^2", ["x <= 5", "0 <= y <= x"])])
def test_verify_rejects_a_path_that_proves_nothing(bounded):
    saved = solved(program("maximize", "x^2 + y^2", ["x = y"])).to_dict()
    assert saved["status"] == "unbounded"
    assert not ex.verify(program("maximize", *bounded), saved).ok


HARD = """
maximize = "sum(x)"
variables = ["x[14]"]
subject_to = ["0 <= x <= 3", "sum(sin(5*x[1:13]*x[2:14]) * x[1:13]) = 9"]
"""


def test_an_interrupt_stops_scip_with_a_point():
    run = Run()
    run.listener = lambda progress: setattr(run, "interrupted", run.interrupted or progress.nodes > 0)
    result = solve_within(ex.parse(HARD), "auto", run)
    assert result.status == "feasible" and "interrupted" in result.message


def test_ctrl_c_inside_scip_reaches_the_caller():
    run = Run(listener=lambda progress: progress.nodes and os.kill(os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        solve_within(ex.parse(HARD), "auto", run)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
