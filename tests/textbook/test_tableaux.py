"""wolfe, beale and charnes-cooper, against each other and against outside solvers."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import optimize, sparse

import extremal as ex
from extremal.engines.clarabel import solve_cones

QUADRATIC = ("wolfe", "beale")


def solved(problem, method):
    result = ex.solve(problem, method, explain=True)
    assert ex.verify(problem, result).failed == []
    return result


@pytest.mark.parametrize("method", QUADRATIC)
def test_fractions_and_pivots(method):
    problem = ex.parse("""
        maximize = "2x1 + 3x2 - 2x1^2"
        subject_to = ["x1 + 4x2 <= 4", "x1 + x2 <= 2", "x1 >= 0", "x2 >= 0"]
    """)
    result = solved(problem, method)
    assert (result.exact, result.variables) == ("409/128", {"x1": 5 / 16, "x2": 59 / 64})
    assert list(result.multipliers.values()) == [0.75, 0, 0, 0]
    assert "[4]" in result.explanation()
    assert "stalls" not in result.explanation()


@pytest.mark.parametrize("seed", range(60))
def test_random_programs_agree_with_clarabel(seed):
    """Small whole numbers make most of these semidefinite or degenerate, and many empty or unbounded."""
    generator = np.random.default_rng(seed)
    size, rows, equalities = generator.integers(1, 6), generator.integers(1, 5), generator.integers(0, 2)
    factor, c = generator.integers(-2, 3, (generator.integers(0, size + 1), size)), generator.integers(-4, 5, size)
    A, b = generator.integers(-2, 3, (rows + equalities, size)), generator.choice([-1, 0, 0, 1, 3], rows + equalities)
    low = generator.choice([0, 0, -2, -np.inf], size)
    units = 10.0 ** generator.integers(-8, 9, size) if seed % 3 == 0 else np.ones(size)
    level = {"A_eq": A[:1] * units, "b_eq": b[:1]} if equalities else {}
    region = ex.Polytope(A[equalities:] * units, b[equalities:], low=low / units, **level)
    problem = ex.Program(minimize=ex.Quadratic(factor.T @ factor * np.outer(units, units), c * units), over=region)
    wolfe, beale = (solved(problem, method) for method in QUADRATIC)
    assert (wolfe.status, wolfe.exact) == (beale.status, beale.exact)

    bounded = np.isfinite(low)
    matrix, ends = sparse.csc_array(np.vstack([A, -np.eye(size)[bounded]])), np.append(b, -low[bounded])
    cones = [("zero", int(equalities)), ("nonnegative", len(ends) - int(equalities))]
    if solve_cones(None, np.zeros(size), matrix, ends, cones).status == "infeasible":
        assert wolfe.status == "infeasible"
        return
    peer = solve_cones(sparse.csc_array(2.0 * factor.T @ factor), 1.0 * c, matrix, ends, cones)
    assert wolfe.status == {"solved": "optimal", "unbounded": "unbounded"}[peer.status]
    if peer.status == "solved":
        assert wolfe.value == pytest.approx(np.sum((factor @ peer.x) ** 2) + c @ peer.x, abs=1e-5)


def test_twenty_variables_and_ten_rows():
    generator = np.random.default_rng(1)
    factor, A = generator.integers(-5, 6, (20, 20)), generator.integers(-9, 10, (10, 20))
    objective = ex.Quadratic(factor.T @ factor, generator.integers(-300, 300, 20))
    problem = ex.Program(minimize=objective, over=ex.Polytope(A, A.sum(axis=1) / 2 + 1, low=[0] * 10 + [-np.inf] * 10))
    wolfe, beale = (ex.solve(problem, method) for method in QUADRATIC)
    assert wolfe.exact == beale.exact
    assert wolfe.status == "optimal"
    assert ex.verify(problem, beale).ok


@pytest.mark.parametrize("method", [*QUADRATIC, "charnes-cooper"])
def test_a_program_on_which_the_steepest_rule_cycles(method):
    rows = ["a/4 - 8b - c + 9d <= 0", "a/2 - 12b - c/2 + 3d <= 0", "c <= 1", "a >= 0", "b >= 0", "c >= 0", "d >= 0"]
    problem = ex.parse(f'minimize = "-3a/4 + 20b - c/2 + 6d"\nsubject_to = {rows}')
    assert solved(problem, method).exact == "-5/4"


@pytest.mark.parametrize("method", QUADRATIC)
@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('maximize = "x^2 + y"', "concave"),
        ('minimize = "x*y"', "not convex"),
        ('minimize = "x^4"', "quadratic objective"),
        ('minimize = "x^2"\nsubject_to = ["x^2 <= 1"]', "linear constraints"),
        ('minimize = "sum(x)"\nvariables = ["x[61]"]', "up to 60 variables"),
    ],
)
def test_refusals(method, text, words):
    with pytest.raises(ex.ProblemError, match=words):
        ex.solve(ex.parse(text), method)


@pytest.mark.parametrize(
    ("objective", "constraints", "status", "exact"),
    [
        ("(-6x - 5y) / (2x + 7)", ["x + 2y <= 3", "3x + 2y <= 6", "x >= 0", "y >= 0"], "optimal", "-51/40"),
        ("x / (-1 - x)", ["0 <= x <= 3"], "optimal", "-3/4"),
        ("(x + 1) / (x + 1 + y)", ["x >= 0", "y = 0"], "optimal", "1"),
        ("(x + 2) / (x + 1)", ["x >= 0"], "unattained", "1"),
        ("-1 / x", ["0 <= x <= 1"], "unbounded", None),
        ("-y / (x + 1)", ["0 <= x <= 1", "y >= 0"], "unbounded", None),
        ("1 / (x + 3y - 0.1)", ["x + 3y = 0.1"], "infeasible", None),
        ("1 / x", ["-1 <= x <= 1"], "undefined", None),
        ("1 / x", ["x >= 2", "x + y <= 1", "y >= 0"], "infeasible", None),
    ],
)
def test_charnes_cooper_reaches_each_status(objective, constraints, status, exact):
    result = solved(ex.parse(f'minimize = "{objective}"\nsubject_to = {constraints}'), "charnes-cooper")
    assert (result.status, result.exact) == (status, exact)


@pytest.mark.parametrize("seed", range(8))
def test_no_point_beats_the_ratio_of_charnes_cooper(seed):
    generator = np.random.default_rng(seed)
    A, c, d = generator.integers(-3, 6, (3, 4)), generator.integers(-5, 6, 4), generator.integers(0, 5, 4)
    b = A.sum(axis=1) + 1
    problem = ex.Program(maximize=ex.Linear(c, 1) / ex.Linear(d, 2), over=ex.Polytope(A, b, low=0, high=3))
    result = solved(problem, "charnes-cooper")
    best = float(Fraction(result.exact))
    assert optimize.linprog(best * d - c, A, b, bounds=(0, 3)).fun + 2 * best - 1 == pytest.approx(0, abs=1e-9)
    assert any(step.table and step.table.marked for step in result.steps)
