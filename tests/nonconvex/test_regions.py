"""Nonconvex objectives on polytopes and balls, against enumeration and closed forms, in any units."""

import numpy as np
import pytest
from nonconvex.truth import assert_maximum, best_stationary_point, in_units, solved
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.spatial import HalfspaceIntersection

import extremal as ex


def polytope(random, size, cuts):
    """rows @ x <= limits: a box about the origin, with some corners cut off."""
    rows = np.vstack([random.standard_normal((cuts, size)), np.eye(size), -np.eye(size)])
    return rows, random.uniform(0.3, 2, len(rows))


def vertices(rows, limits):
    return HalfspaceIntersection(np.column_stack([rows, -limits]), np.zeros(rows.shape[1])).intersections


@pytest.mark.parametrize("seed", range(8))
def test_an_indefinite_quadratic_on_a_polytope(seed):
    random = np.random.default_rng(seed)
    rows, limits = polytope(random, 4, 3)
    quadratic = ex.Quadratic(random.standard_normal((4, 4)) - np.diag([2, 1, 0, -1]), random.standard_normal(4))
    units, factor = 10.0 ** random.uniform(-8, 9, 4), 10.0 ** random.uniform(-8, 9)
    sizes = 10.0 ** random.uniform(-8, 9, len(rows))
    over = ex.Polytope(sizes[:, None] * rows / units, sizes * limits)
    result = solved(ex.Program(maximize=in_units(quadratic, units, factor), over=over))
    truth = factor * best_stationary_point(quadratic, rows, limits)
    assert_maximum(result, truth, slack=1e-10)
    assert result.value == pytest.approx(truth, rel=1e-10)


@pytest.mark.parametrize("seed", range(9))
def test_convex_over_concave_peaks_at_a_vertex(seed):
    random = np.random.default_rng(seed)
    size = (3, 5, 7)[seed % 3]
    rows, limits = polytope(random, size, 4)
    points = vertices(rows, limits)
    F, G = random.standard_normal((2, size, size))
    above = ex.Quadratic(F.T @ F, random.standard_normal(size), 1)
    below = ex.Quadratic(-G.T @ G, 0, 1.2 * ((points @ G.T) ** 2).sum(axis=1).max())
    units = 10.0 ** random.uniform(-8, 9, size)
    ratio = in_units(above, units, 1e-7) / in_units(below, units, 1e6)
    result = solved(
        ex.Program(maximize=ratio, over=ex.Polytope(rows / units, limits)), ("auto", "dinkelbach")[seed % 2]
    )
    assert_maximum(result, 1e-13 * max(map(above / below, points)), slack=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_a_quadratic_on_a_ball_meets_the_secular_equation(seed):
    random = np.random.default_rng(seed)
    quadratic = ex.Quadratic(random.standard_normal((30, 30)), random.standard_normal(30) * (seed > 0))
    bends, axes = np.linalg.eigh(quadratic.A)
    pull = axes.T @ quadratic.b / 2
    truth = 4 * bends[-1]
    if seed:
        shift = brentq(lambda s: np.linalg.norm(pull / (s - bends)) - 2, bends[-1] + 1e-12, 1e3, xtol=1e-15)
        truth = quadratic(axes @ (pull / (shift - bends)))
    problem = ex.Program(maximize=quadratic, over=ex.Ball(0, 2))
    result = solved(problem)
    assert_maximum(result, truth)
    assert not ex.verify(problem, result).trusted


def test_a_rayleigh_quotient_is_the_greatest_eigenvalue():
    A, root = np.random.default_rng(0).standard_normal((2, 12, 12))
    above, below = ex.Quadratic(A), ex.Quadratic(root @ root.T + np.eye(12))
    assert_maximum(solved(ex.Program(maximize=above / below)), eigh(above.A, below.A)[0][-1])


def test_the_best_sharpe_ratio_of_many_losing_assets_is_one_asset():
    random = np.random.default_rng(0)
    means, factors = -random.uniform(0.01, 0.1, 80), random.standard_normal((80, 90))
    covariance = factors @ factors.T / 900
    over = ex.Polytope(A_eq=np.ones(80), b_eq=1, low=0)
    problem = ex.Program(maximize=ex.Linear(means) / ex.sqrt(ex.Quadratic(covariance)), over=over)
    assert_maximum(solved(problem), (means / np.sqrt(covariance.diagonal())).max())


def test_a_function_of_the_user_is_proved_only_with_its_curvature():
    def program(curvature):
        function = ex.Smooth(lambda x: np.exp(x).sum(), np.exp, curvature)
        return ex.Program(maximize=function, over=ex.Polytope([[1, 2]], 3, low=[-1, -1]))

    assert_maximum(solved(program("convex")), np.exp(5) + np.exp(-1))
    unproved = solved(program(None))
    assert (unproved.status, unproved.bound) == ("feasible", None)
    assert unproved.value == pytest.approx(np.exp(5) + np.exp(-1), rel=1e-12)


def test_level_set_finds_the_farthest_vertex_and_explains_itself():
    rows, limits = polytope(np.random.default_rng(1), 5, 6)
    problem = ex.Program(maximize=ex.Quadratic(np.eye(5)), over=ex.Polytope(rows, limits))
    result = solved(problem, "level-set", explain=True)
    assert result.value == pytest.approx((vertices(rows, limits) ** 2).sum(axis=1).max(), rel=1e-11)
    assert any(step.title == "Level-set search" for step in result.steps)


@pytest.mark.parametrize(("constraint", "word"), [("x*y >= 1", "convex"), ("x + y >= 1", "bounded")])
def test_level_set_says_why_it_does_not_apply(constraint, word):
    with pytest.raises(ex.ProblemError, match=word):
        ex.solve(ex.parse(f'maximize = "x^2 + y^2"\nsubject_to = ["{constraint}"]'), "level-set")


def test_multipliers_are_the_rates_of_change_of_the_value():
    def solve(a, b):
        text = f'maximize = "(x*y + 1) / (z + 1)"\nsubject_to = ["x^2 + y^2 <= {a}", "z - x*y >= {b}", "0 <= z <= 9"]'
        return solved(ex.parse(text))

    rates = solve(2, -0.5).multipliers
    assert rates["x^2 + y^2 <= 2"] == pytest.approx(0, abs=1e-9)
    assert rates["z - x*y >= -0.5"] == pytest.approx((solve(2, -0.499).value - solve(2, -0.501).value) / 0.002)


@pytest.mark.parametrize("method", ["auto", "level-set", "dinkelbach", "conditional-gradient"])
def test_a_large_polytope_with_no_time_is_neither_refused_nor_called_empty(method):
    rows = np.random.default_rng(0).standard_normal((200, 300))
    ratio = ex.Quadratic(np.eye(300), 0, 1) / ex.Linear(np.zeros(300), 2)
    problem = ex.Program(maximize=ratio, over=ex.Polytope(np.vstack([rows, np.eye(300), -np.eye(300)]), np.ones(800)))
    assert ex.solve(problem, method, time_limit=1e-9).status in ("feasible", "unknown")
