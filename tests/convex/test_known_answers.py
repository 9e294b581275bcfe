"""Small programs with closed-form answers, through `solve` and `verify`."""

import json
import math

import numpy as np
import pytest

import extremal as ex


def parse(goal, constraints=""):
    sense, formula = goal.split(" ", 1)
    return ex.parse(
        f'{sense}imize = "{formula}"\nsubject_to = {json.dumps(constraints.split("; ") if constraints else [])}'
    )


def solved(goal, constraints="", **options):
    problem = parse(goal, constraints)
    result = ex.solve(problem, **options)
    verification = ex.verify(problem, json.loads(json.dumps(result.to_dict(), allow_nan=False)))
    assert verification.ok, verification
    assert not verification.trusted
    return result


PLAIN = [
    ("min x^4", "", 0),
    ("min x^4", "0 <= x <= 2.5", 0),
    ("min (x - y)^2", "", 0),
    ("min (x - 1)^2 + 1", "-1e9 <= x <= 1e9", 1),
    ("min (x - 1e5)^2 + 1", "", 1),
    ("min 1e9*x + 1e-8*y", "x >= 1e-8; y >= 1e9", 20),
    ("min abs(x - 1) + abs(y - 2) + abs(x + y)", "", 3),
    ("min max(x, 1 - x, y, -y)", "", 0.5),
    ("min max(0, 1 - x)^2 + x^2", "", 0.5),
    ("min sqrt(x^2 + y^2) + sqrt((x - 1)^2 + y^2) + sqrt(x^2 + (y - 1)^2)", "", math.sqrt(2 + math.sqrt(3))),
    ("min 3*sqrt(x^2 + y^2) + sqrt((x - 1)^2 + y^2) + sqrt(x^2 + (y - 1)^2)", "", 2),
    ("min sqrt((x - 1)^2 + (y - 3)^2)", "x + y <= 0", math.sqrt(8)),
    ("min exp(x) - 2*x", "", 2 - 2 * math.log(2)),
    ("min exp(x)", "x >= 50", math.exp(50)),
    ("min exp(x)", "x >= -50", math.exp(-50)),
    ("min log(exp(x) + exp(y) + exp(-x - y))", "", math.log(3)),
    ("min x*log(x) + y*log(y)", "x + y = 1", -math.log(2)),
    ("min x + 1/x", "x >= 0", 2),
    ("min x^3 - 3x", "x >= 0", -2),
    ("min x^1.5 - x", "", -4 / 27),
    ("min x^2/y + y", "y >= 0; x >= 1", 2),
    ("max sqrt(x*y)", "x + 2y <= 4; x >= 0; y >= 0", math.sqrt(2)),
    ("max x^0.3 * y^0.7", "x + y <= 1; x >= 0; y >= 0", 0.3**0.3 * 0.7**0.7),
    ("max sqrt(1 - x^2) + x", "", math.sqrt(2)),
    ("max x + y", "x^2 + y^2 <= 1", math.sqrt(2)),
    ("max x", "x/(y + 1) <= 2; 0 <= y <= 3", 8),
]
RATIOS = [
    ("max (x + 2y) / (-1 - x - y)", "1 <= x <= 2; 1 <= y <= 3", -1),
    ("max y / (x - y)", "x - y >= 1; x <= 3; y >= 0", 2),
    ("max x / (x + y)", "x >= 0; y >= 0", 1),
    ("max (2x + 2 + y) / (x + 1 + y)", "x >= 0; y >= 0", 2),
    ("max (2x + 2y + 1) / (x^2 + y^2 + 3)", "x + y <= 3; x >= 0; y >= 0", 1),
    ("max x / (x^2 + 1)", "", 0.5),
    ("min (x^2 + 1) / x", "x >= 0", 2),
    ("min (x^2 + 1) / (4 - x^2)", "-2 <= x <= 2", 0.25),
    ("max (x + y) / sqrt(x^2 + y^2)", "x >= 1; y <= 0", 1),
    ("min sqrt(x^2 + y^2) / (x + y)", "x >= 0; y >= 0; x + y = 1", math.sqrt(0.5)),
    ("max log(x) / x", "x >= 0", 1 / math.e),
    ("min exp(x) / x", "x >= 0", math.e),
    ("max sqrt(x) / (1 + x)", "x >= 0", 0.5),
    ("min (abs(x - 1) + 1) / min(x, 2 - x/2)", "0 <= x <= 4", 1),
]


@pytest.mark.parametrize(("goal", "constraints", "value"), PLAIN)
def test_optimum_to_full_precision(goal, constraints, value):
    result = solved(goal, constraints)
    assert result.status == "optimal"
    assert result.value == pytest.approx(value, rel=1e-11, abs=0 if value else 1e-14)


@pytest.mark.parametrize("method", ["auto", "dinkelbach", "charnes-cooper"])
@pytest.mark.parametrize(("goal", "constraints", "value"), RATIOS)
def test_ratio_by_each_method(goal, constraints, value, method):
    result = solved(goal, constraints, method=method)
    assert result.status == "optimal"
    assert result.value == pytest.approx(value, rel=1e-11)
    assert method == "auto" or result.method.startswith(method)


@pytest.mark.parametrize(
    ("goal", "constraints", "limit"),
    [
        ("max x / (x + 1)", "x >= 0", 1),
        ("max x / sqrt(x^2 + 1)", "x >= 0", 1),
        ("max (a + 4b) / sqrt(a^2 + 3.6*a*b + 4*b^2)", "a + b = 1", 3 / math.sqrt(1.4)),
        ("max log(1 + p) / p", "0 <= p <= 2", 1),
        ("min x^2 / x", "0 <= x <= 1", 0),
        ("min 1/x + 1/y + 2", "x >= 1; y >= 1", 2),
        ("min exp(-x) + (y - 1)^2 + 3", "", 3),
        ("min log(1 + exp(-x))", "", 0),
    ],
)
def test_unattained(goal, constraints, limit):
    result = solved(goal, constraints)
    assert (result.status, result.value) == ("unattained", None)
    assert result.bound == pytest.approx(limit, abs=1e-12)


@pytest.mark.parametrize(
    ("goal", "constraints", "status"),
    [
        ("min (x - y)^2 - x", "", "unbounded"),
        ("max log(x)", "", "unbounded"),
        ("max y", "x >= y^2", "unbounded"),
        ("max (x + 1) / (y + 1)", "x >= 0; 0 <= y <= 1", "unbounded"),
        ("max 1/x", "0 <= x <= 1", "unbounded"),
        ("max (x + 1) / (x^2 + y^2)", "", "unbounded"),
        ("max (x + y) / sqrt((0.3x - 0.7y)^2)", "x + y = 1", "unbounded"),
        ("max 1/x", "", "undefined"),
        ("max x / (x - y)", "x + y <= 1; x >= 0; y >= 0", "undefined"),
        ("min (x^2 + 1) / (4 - x^2)", "-3 <= x <= 2", "undefined"),
        ("min x", "x >= 1; x <= 0", "infeasible"),
        ("min x", "x + y >= 1; x + y <= 0.999999", "infeasible"),
        ("max log(x)", "x <= -1", "infeasible"),
        ("min (x + 1) / (x - y)", "x + y <= -1; x >= 0; y >= 0", "infeasible"),
    ],
)
def test_no_optimum(goal, constraints, status):
    assert solved(goal, constraints).status == status


@pytest.mark.parametrize(
    ("conflicting", "innocent"),
    [
        (["x + y = 1", "x >= 2", "y >= 0"], ["x >= 0", "x - y <= 7"]),
        (["x^2 + y^2 <= 1", "(x - 3)^2 + y^2 <= 1"], ["y <= 5", "x + y <= 9"]),
    ],
)
def test_a_conflict_names_only_its_members(conflicting, innocent):
    message = solved("min x + y", "; ".join(innocent + conflicting)).message
    assert all(label in message for label in conflicting)
    assert not any(label in message for label in innocent)


@pytest.mark.parametrize(
    "goal",
    ["max 3x + 2y", "min (x - 4)^2 + (y - 3)^2", "max (3x + y + 1) / (x + y + 5)", "max log(1 + 5x + y) / (9 + y)"],
)
@pytest.mark.parametrize("left", ["x + 2y", "x^2 + y^2", "exp(x) + y", "(x + y) / (5 - x)"])
def test_multipliers_are_rates_of_change(goal, left):
    def solve(first, second):
        return solved(goal, f"{left} <= {first}; -2y <= {second}; 0 <= x <= 4.5")

    rates, step = solve(3, -0.5).multipliers, 1e-5
    for label, (first, second) in ((f"{left} <= 3", (step, 0)), ("-2y <= -0.5", (0, step))):
        change = solve(3 + first, -0.5 + second).value - solve(3 - first, -0.5 - second).value
        assert rates[label] == pytest.approx(change / (2 * step), rel=1e-6, abs=1e-9)


def test_dinkelbach_records_q_x_and_the_subproblem_value():
    result = solved(*RATIOS[4][:2], method="dinkelbach", explain=True)
    steps = [step.values for step in result.steps if step.title == "Dinkelbach step"]
    for values in steps:
        x, y = values["x"]
        assert values["F(q)"] == pytest.approx(2 * x + 2 * y + 1 - values["q"] * (x * x + y * y + 3), abs=1e-12)
    assert np.all(np.diff([values["q"] for values in steps]) >= 0)
    assert (steps[0]["q"], steps[0]["F(q)"]) == (0, 7)
    assert result.variables == pytest.approx({"x": 1, "y": 1}, abs=1e-12)


@pytest.mark.parametrize(
    ("goal", "constraints", "value"),
    [
        (*RATIOS[0],),
        (*RATIOS[4],),
        ("min (x - 2)^2 + (y - 2)^2", "x^2 + y^2 <= 2", 2),
        ("max log(x) + log(y)", "x + y <= 4; x >= 1; y >= 0.5", math.log(4)),
    ],
)
def test_conditional_gradient(goal, constraints, value):
    result = solved(goal, constraints, method="conditional-gradient")
    assert (result.status, result.method) == ("optimal", "conditional-gradient")
    assert result.value == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize(
    ("goal", "constraints", "method", "word"),
    [
        ("min x^2", "", "dinkelbach", "ratio"),
        ("max (x^2 + 1) / (x + 2)", "0 <= x <= 1", "charnes-cooper", "convex"),
        ("min x^2", "x >= 1", "conditional-gradient", "bounded"),
    ],
)
def test_a_method_that_does_not_apply(goal, constraints, method, word):
    with pytest.raises(ex.ProblemError, match=word):
        ex.solve(parse(goal, constraints), method)
