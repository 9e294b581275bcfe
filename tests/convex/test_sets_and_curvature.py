"""The support function of a region, the curvature rules and the cheap enclosures, against sampling."""

import json

import numpy as np
import pytest
from scipy import sparse

import extremal as ex
from extremal.model.curvature import cheap_floor, curvature
from extremal.model.definite import as_squares, is_semidefinite
from extremal.model.ranges import implied_box
from extremal.programs.region_set import RegionSet
from extremal.verify.programs.support import RegionSupport

BOX = ["0.5 <= x <= 2", "-1 <= y <= 1"]


def parse(objective, constraints):
    return ex.parse(f'minimize = "{objective}"\nvariables = ["x", "y"]\nsubject_to = {json.dumps(constraints)}')


def samples(region, count=400):
    points = np.random.default_rng(0).uniform(-3, 3, (count, 2))
    return np.array([x for x in points if region.violation(x)[0] == 0])


@pytest.mark.parametrize(
    "constraints",
    [
        BOX,
        ["(x - 1)^2 + y^2 <= 4"],
        ["x + y <= 2", "x - 2y <= 1", "x >= -1"],
        ["x^2 + x*y + 2y^2 <= 4", "exp(x) <= y + 3"],
    ],
)
def test_support_planes_touch_the_region_and_cut_nothing_off(constraints):
    region = parse("x", constraints).region
    directions, inside = np.random.default_rng(1).normal(size=(6, 2)), samples(region)
    points, heights, proofs = RegionSet(region).support_planes(directions)
    assert all(region.violation(x)[0] <= 1e-8 for x in points)
    assert np.vecdot(points, directions) == pytest.approx(heights, abs=1e-10)
    assert RegionSupport(region).heights(directions, proofs) == pytest.approx(heights, abs=1e-10)
    assert np.all(inside @ directions.T <= heights)
    lower, upper = implied_box(region)
    assert np.all((lower <= inside) & (inside <= upper))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("2x - y + abs(x)", "linear"),
        ("x^3 + exp(y^2) + x*y + x^2 + y^2", "convex"),
        ("1/x + max(y, 0)^2 + x*log(x)", "convex"),
        ("log(2 + exp(x) + exp(y)) + y^2/x", "convex"),
        ("sqrt(x^2 + y^2 + 1)^3", "convex"),
        ("log(min(x, y + 2)) + sqrt(5 - x^2) - 2^y", "concave"),
        ("x^0.2 * (y + 1)^0.5", "concave"),
        ("y^3", "unknown"),
        ("x*y", "unknown"),
        ("exp(-y^2)", "unknown"),
        ("(y^2 - 0.5)^2", "unknown"),
        ("sqrt(x^2 - 0.1)", "unknown"),
        ("x^0.7 * (y + 1)^0.7", "unknown"),
    ],
)
def test_curvature_and_floor(formula, expected):
    problem = parse(formula, BOX)
    function, points = problem.objective, samples(problem.region)
    assert curvature(function, problem.region) == expected
    sags = np.array([function(a) + function(b) - 2 * function((a + b) / 2) for a in points for b in points[:5]])
    assert expected not in ("convex", "linear") or sags.min() >= -1e-12
    assert expected not in ("concave", "linear") or sags.max() <= 1e-12
    for sign in (1, -1):
        assert cheap_floor(function, sign, problem.region) <= min(sign * function(x) for x in points)


@pytest.mark.parametrize("seed", range(10))
def test_the_floor_of_a_quadratic_holds_on_its_box(seed):
    random = np.random.default_rng(seed)
    quadratic, lower = ex.Quadratic(random.normal(size=(4, 4)), random.normal(size=4), 3), random.normal(size=4)
    region = ex.Program(minimize=quadratic, over=ex.Box(lower, lower + 2)).region
    assert cheap_floor(quadratic, 1, region) <= min(map(quadratic, lower + random.integers(0, 3, (200, 4))))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_semidefinite_in_any_units(form):
    random = np.random.default_rng(0)
    factor, units, b = random.normal(size=(3, 8)), 10 ** random.uniform(-8, 8, 8), random.normal(size=8)
    matrix = factor.T @ factor
    assert is_semidefinite(form(matrix * np.outer(units, units)))
    assert not is_semidefinite(form((matrix - 1e-8 * np.eye(8)) * np.outer(units, units)))
    root, shift, linear, constant = as_squares(form(matrix), b, 2.0)
    x = random.normal(size=8)
    assert sum((root @ x + shift) ** 2) + linear @ x + constant == pytest.approx(x @ matrix @ x + b @ x + 2)


def test_a_large_sparse_matrix_that_is_not_diagonally_dominant():
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(1598, 1600))
    matrix, x = sparse.csr_array(second.T @ second), np.random.default_rng(0).normal(size=1600)
    assert not is_semidefinite(matrix - 1e-4 * sparse.eye_array(1600))
    assert sum((as_squares(matrix, 0 * x, 0.0).factor @ x) ** 2) == pytest.approx(x @ matrix @ x)


@pytest.mark.parametrize(
    ("constraint", "point"), [("(x - y)*log(x - y) <= 0.8", [1, -1]), ("exp(x) + y <= 1", [-50, 2])]
)
def test_a_formula_is_sized_at_the_point_itself(constraint, point):
    assert parse("x", [constraint]).region.violation(np.array(point, dtype=float))[0] > 1e-3
