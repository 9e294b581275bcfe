"""verify rejects an exact result once any part of its claim is altered."""

import pytest

import extremal as ex
from extremal.verify.programs.exact_text import value_of

CONVEX = 'minimize = "(x - 3)^2 + y^2"\nsubject_to = ["x + y <= 1"]'
TWO_WELLS = 'minimize = "3x^4 - 4x^3 - 12x^2"'  # -32 at 2, and -5 at -1


def altered(text, method, **changes):
    problem = ex.parse(text)
    saved = ex.solve(problem, method).to_dict()
    assert ex.verify(problem, saved).ok
    return ex.verify(problem, saved | changes)


@pytest.mark.parametrize(("text", "method"), [(CONVEX, "wolfe"), (TWO_WELLS, "stationary")])
@pytest.mark.parametrize(
    "changes",
    [
        {"value": 1.5},
        {"bound": -100.0, "status": "feasible", "gap": None},
        {"exact": "7/3"},
        {"exact": "__import__('os').getcwd()"},
        {"status": "feasible"},
        {"status": "unbounded", "value": None, "bound": None, "gap": None, "variables": None, "exact": None},
        {"certificate": {"kind": "exact", "reason": "none"}},
    ],
)
def test_altered_fields(text, method, changes):
    assert not altered(text, method, **changes).ok


@pytest.mark.parametrize("reason", ["convex", "coercive"])
def test_a_local_minimum_passed_off_as_global(reason):
    certificate = {"kind": "exact", "reason": reason, "candidates": [[-1.0]]}
    claim = {"value": -5.0, "bound": -5.0, "exact": "-5", "variables": {"x": -1.0}, "certificate": certificate}
    assert "does better" in " ".join(altered(TWO_WELLS, "stationary", **claim).failed)


def test_a_feasible_point_passed_off_as_optimal():
    claim = {"value": 4.0, "bound": 4.0, "exact": "4", "variables": {"x": 1.0, "y": 0.0}}
    assert "multipliers" in " ".join(altered(CONVEX, "beale", **claim).failed)


@pytest.mark.parametrize(
    ("status", "evidence"),
    [
        ("infeasible", {}),
        ("unbounded", {"point": [0, 0], "direction": [-1, 0]}),
        ("unbounded", {"points": [[-9, 0], [0, 0], [1, 0]]}),
        ("undefined", {"points": [[0, 0], [1, 0]]}),
    ],
)
def test_false_verdicts(status, evidence):
    blank = dict.fromkeys(["value", "bound", "gap", "variables", "exact", "multipliers"])
    certificate = {"kind": "exact", "reason": status, **evidence}
    assert not altered(CONVEX, "kkt", status=status, certificate=certificate, **blank).ok


def test_an_unbounded_result_has_no_exact_value():
    problem = ex.parse('minimize = "x^3 - 3x"')
    saved = ex.solve(problem, "stationary").to_dict()
    assert [ex.verify(problem, saved | {"exact": exact}).ok for exact in (None, "-2")] == [True, False]


def test_only_what_cannot_be_recomputed_is_trusted():
    assert altered(CONVEX, "wolfe").trusted == []
    assert "missed no candidate" in altered(TWO_WELLS, "stationary").trusted[0]


def test_exact_text():
    assert value_of("-3*2**(1/3)/8 + exp(-1)") == pytest.approx(-0.10459095)
    assert value_of("CRootOf(x**3 - 7*x + 6, 0) + 2*CRootOf(x**2 - 2, 1)") == pytest.approx(-3 + 8**0.5)
