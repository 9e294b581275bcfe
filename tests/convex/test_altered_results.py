"""`verify` rejects a result that was changed, or that belongs to another problem."""

import json

import pytest

import extremal as ex

STATUSES = ("optimal", "feasible", "infeasible", "unbounded", "unattained", "undefined", "unknown")
OPTIMAL = [
    ("-x - 2y", ["x + y <= 3", "x >= 0", "0 <= y <= 2"]),
    ("(x - 3)^2 + (y - 1)^2", ["x + y <= 2"]),
    ("abs(x - 1) + exp(y) + 2*abs(y)", ["x^2 + y^2 <= 9"]),
    ("-(2x + y) / sqrt(x^2 + 2y^2)", ["x + y = 1", "x >= 0", "y >= 0"]),
    ("(x^2 + 1) / (x - y)", ["x - y >= 0.5", "x + 2y >= 1"]),
]
# Each problem with a verdict has a twin with an optimum.
VERDICTS = [
    ("x + y", ["x + y <= 1", "x >= 2", "y >= 0"], ["x + y <= 3", "x >= 2", "y >= 0"]),
    ("-x - y", ["x - y <= 1", "x >= 0", "y >= 0"], ["x + y <= 1", "x >= 0", "y >= 0"]),
    ("-log(x) + y", ["x >= 1", "y >= 0"], ["1 <= x <= 9", "y >= 0"]),
    ("-1 / (x + y)", ["x >= 0", "y >= 0"], ["x >= 1", "y >= 0"]),
    ("(y + 1) / (x + 1)", ["x >= 0", "y >= 0"], ["0 <= x <= 1e9", "y >= 0"]),
    ("y / x", ["-1 <= x <= 2", "0 <= y <= 1"], ["1 <= x <= 2", "0 <= y <= 1"]),
]


def parse(objective, constraints):
    return ex.parse(f'minimize = "{objective}"\nsubject_to = {json.dumps(constraints)}')


@pytest.mark.parametrize(("objective", "constraints"), OPTIMAL)
def test_changed_fields(objective, constraints):
    problem = parse(objective, constraints)
    saved = ex.solve(problem).to_dict()
    assert ex.verify(problem, saved).ok
    moved = {**saved["variables"], "x": saved["variables"]["x"] + 1e-2}
    changes = [{name: saved[name] * factor} for name in ("value", "bound") for factor in (0.9999, 1.0001)]
    changes += [{"status": status} for status in STATUSES[1:]]
    for change in [*changes, {"variables": moved}, {"bound": None}, {"certificate": {"kind": "multipliers"}}]:
        assert not ex.verify(problem, saved | change).ok, change


@pytest.mark.parametrize(("objective", "constraints"), OPTIMAL)
def test_a_worse_point_passed_off_as_optimal(objective, constraints):
    problem = parse(objective, constraints)
    saved, worse = ex.solve(problem).to_dict(), ex.solve(parse(objective, [*constraints, "x <= 0.7"])).to_dict()
    assert worse["value"] > saved["value"] + 1e-4
    forged = saved | {name: worse[name] for name in ("variables", "value", "bound", "gap")}
    for level in (saved["certificate"]["level"], worse["value"]):
        assert not ex.verify(problem, forged | {"certificate": saved["certificate"] | {"level": level}}).ok


@pytest.mark.parametrize(("objective", "constraints", "twin"), VERDICTS)
def test_a_verdict_holds_only_for_its_own_problem_and_status(objective, constraints, twin):
    problem = parse(objective, constraints)
    saved = ex.solve(problem).to_dict()
    assert saved["status"] in STATUSES[2:-1]
    assert ex.verify(problem, saved).ok
    assert not ex.verify(parse(objective, twin), saved).ok
    for status in set(STATUSES[:-1]) - {saved["status"]}:
        assert not ex.verify(problem, saved | {"status": status}).ok


def test_a_tangent_proves_nothing_on_a_concave_function():
    bounds = ["-1 <= x <= 1", "-1 <= y <= 1"]
    saved = ex.solve(parse("x^2 + y^2 + 1", bounds)).to_dict()
    assert not ex.verify(parse("x^2 - y^2 + 1", bounds), saved).ok
