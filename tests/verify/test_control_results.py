"""verify accepts true results of control problems, and rejects each alteration of them."""

import copy
from functools import cache

import numpy as np
import pytest

import extremal as ex
from extremal.verify.control.reach import support_heights

SWING = """dynamics = ["q' = v", "v' = -q + u"]\ninitial = ["q = 2", "v = 0"]\nsubject_to = ["-0.5 <= u <= 0.5"]\n"""
TO_REST = SWING + 'final = ["q = 0", "v = 0"]\n'
TEXTS = {
    "fuel": 'minimize = "integral(abs(u))"\nhorizon = 10\n' + TO_REST,
    "grid": 'minimize = "integral(u^2)"\nhorizon = 10\n' + TO_REST,
    "energy": 'minimize = "integral((1 + t)*u^2) + q^2"\nhorizon = 4\n' + SWING,
    "unstable": 'minimize = "integral(abs(u))"\nhorizon = 30\n'
    + TO_REST.replace("-q", "q").replace("q = 2", "q = 0.2"),
    "time": 'minimize = "time"\n' + TO_REST.replace("q = 2", "q = 2.3"),
    "peak": 'maximize = "peak(v)"\nhorizon = 7\n' + SWING.replace("-q", "-q - 0.3*v"),
    "moving peak": 'maximize = "peak(v)"\nhorizon = 7\n' + SWING.replace("-q", "-q - 0.1*t*v"),
}


@cache
def solved(name):
    problem = ex.parse(TEXTS[name])
    return problem, ex.solve(problem, grid=50 if name == "grid" else None).to_dict()


def better_value(saved, sign):
    saved["value"] -= sign * 1e-7 * saved["value"]
    saved["bound"], saved["gap"] = saved["value"], 0.0


def worse_control(saved, sign):
    saved["control"]["coefficients"] = (0.999 * np.array(saved["control"]["coefficients"])).tolist()


ALTERATIONS = {
    "value and bound": better_value,
    "control": worse_control,
    "bound": lambda saved, sign: saved.update(bound=saved["bound"] * (1 + sign * 1e-6)),
    "looser bound": lambda saved, sign: saved.update(bound=saved["bound"] * (1 - sign * 1e-2)),
    "no bound": lambda saved, sign: saved.update(bound=None, gap=None),
    "feasible": lambda saved, sign: saved.update(status="feasible"),
    "infeasible": lambda saved, sign: saved.update(status="infeasible", value=None, bound=None, control=None),
    "unbounded": lambda saved, sign: saved.update(status="unbounded", value=None, bound=None, control=None),
    "unattained": lambda saved, sign: saved.update(status="unattained", value=None, control=None),
    "switches": lambda saved, sign: saved.update(switching_times=[0.0123, *saved["switching_times"]]),
    "final state": lambda saved, sign: saved.update(final_state=[x + 1e-5 for x in saved["final_state"]]),
    "initial state": lambda saved, sign: saved.update(initial_state=[1.01 * x for x in saved["initial_state"]]),
    "no certificate": lambda saved, sign: saved.update(certificate={}),
}


@pytest.mark.parametrize("name", TEXTS)
def test_only_the_true_result_holds(name):
    problem, saved = solved(name)
    report = ex.verify(problem, saved)
    assert saved["status"] == "optimal"
    assert report.ok, report
    assert "admissible at all times" in str(report)
    for alteration, alter in ALTERATIONS.items():
        altered = copy.deepcopy(saved)
        alter(altered, problem.sign)
        assert not ex.verify(problem, altered).ok, alteration


@pytest.mark.parametrize("name", TEXTS)
def test_a_bound_does_not_carry_over_to_an_easier_problem(name):
    """The control stays feasible when its limits widen, so only the recomputed bound can object."""
    report = ex.verify(ex.parse(TEXTS[name].replace("-0.5 <= u <= 0.5", "-0.6 <= u <= 0.6")), solved(name)[1])
    at_its_limit = abs(ex.solve(solved(name)[0]).control(np.linspace(0, 3, 99))).max() > 0.4999
    assert len(report.failed) == at_its_limit


def test_a_bound_for_a_grid_does_not_hold_in_continuous_time():
    problem, saved = solved("grid")
    assert not ex.verify(problem, saved | {"grid": None}).ok


def test_a_brief_excess_between_nodes_is_seen():
    problem, saved = solved("fuel")
    top = abs(ex.solve(problem).state(np.linspace(0, 10, 200_001))[:, 1]).max()
    fenced = [ex.parse(TEXTS["fuel"].replace('0.5"]', f'0.5", "abs(v) <= {top * share}"]')) for share in (1, 1 - 1e-4)]
    assert [ex.verify(each, saved).ok for each in fenced] == [True, False]


def test_a_checkpoint_cannot_hide_a_jump():
    problem, saved = solved("unstable")
    for name in ("states", "costates"):
        altered = copy.deepcopy(saved)
        altered["certificate"]["checkpoints"][name][1][0] += 1e-5
        assert "checkpoints" in " ".join(ex.verify(problem, altered).failed)


@pytest.mark.parametrize(
    ("text", "status", "old", "new"),
    [
        (TEXTS["fuel"].replace("= 10", "= 5"), "infeasible", "= 5", "= 7"),
        (TEXTS["fuel"].replace("-0.5 <= u", "0.7 <= u"), "infeasible", "0.7 <= u", "0.4 <= u"),
        ('minimize = "time"\n' + TO_REST.replace("-q", "q").replace("q = 2", "q = 0.51"), "infeasible", "0.51", "0.49"),
        ('minimize = "time"\n' + SWING.replace("-q", "-q - v") + 'final = ["v >= 1"]', "infeasible", "0.5", "0.9"),
        ('minimize = "q"\nhorizon = 2\n' + SWING.replace("-0.5 <= ", ""), "unbounded", '"u <=', '"-9 <= u <='),
        ('minimize = "integral(u^3)"\nhorizon = 2\n' + SWING.replace("-0.5 <= ", ""), "unbounded", "u^3", "u^3 + u^4"),
    ],
)
def test_a_verdict_holds_for_its_own_problem_only(text, status, old, new):
    result = ex.solve(ex.parse(text))
    assert result.status == status
    assert ex.verify(ex.parse(text), result).ok
    assert not ex.verify(ex.parse(text.replace(old, new)), result).ok


def test_a_value_of_zero_at_a_tie():
    text = 'maximize = "q - 2*integral(abs(u))"\nhorizon = 2\n' + SWING.replace("-q + ", "").replace("q = 2", "q = 0")
    result = ex.solve(ex.parse(text))
    assert result.value == 0
    assert ex.verify(ex.parse(text), result).ok


def test_a_fine_grid():
    problem = solved("grid")[0]
    assert ex.verify(problem, ex.solve(problem, grid=100_000)).ok


def test_support_heights_of_a_swing():
    """Over a whole period the control adds a disc of radius 2 to the free motion."""
    problem = ex.parse(f'maximize = "q"\nhorizon = {2 * np.pi}\n' + SWING)
    directions = np.random.default_rng(0).normal(size=(50, 2))
    heights = support_heights(problem, directions, [None] * 50)[0]
    assert heights == pytest.approx(2 * directions[:, 0] + 2 * np.linalg.norm(directions, axis=1), abs=1e-11)
