"""The methods that know a set only by its support function, against corners and closed forms."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize

import extremal as ex
from extremal.model.batches import values_at
from extremal.model.result import plain
from extremal.model.run import Run
from extremal.model.sets import ConvexSet
from extremal.programs.conditional_gradient import conditional_gradient, line_search
from extremal.programs.enclosure import enclose
from extremal.programs.level_set import search_level_sets
from extremal.programs.objective import Objective
from extremal.programs.objective_range import objective_range
from extremal.verify.enclosure import check_enclosure
from extremal.verify.findings import Verification


class Image(ConvexSet):
    """middle + generators @ u, for u in the unit cube or the unit ball."""

    def __init__(self, middle, generators, ball=False):
        self.middle, self.generators, self.ball, self.size = middle, generators, ball, len(middle)

    def support(self, direction):
        pull = direction @ self.generators
        return self.middle + self.generators @ (pull / np.linalg.norm(pull) if self.ball else np.sign(pull))

    def corners(self):
        signs = np.array(list(itertools.product([-1, 1], repeat=self.generators.shape[1])))
        return self.middle + signs @ self.generators.T


def random_ratio(seed, size, generators, rank=None):
    """Convex over concave on a zonotope, in units from 1e-8 to 1e9."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-8, 9, size)
    rows = rng.normal(size=(rank or size, size)) / units
    zonotope = Image(units * rng.normal(size=size), units[:, None] * rng.normal(size=(size, generators)))
    F, H = (rng.normal(size=(len(rows), len(rows))) @ rows for _ in range(2))
    top = ((zonotope.corners() @ H.T) ** 2).sum(axis=1).max()
    return ex.Quadratic(F.T @ F, rows[0], 1) / ex.Quadratic(-H.T @ H, 0, 1.1 * top), zonotope


def is_verified(function, convex_set, certificate, bound, sign=-1):
    def heights(directions, proofs):
        return convex_set.support_planes(directions).heights

    return check_enclosure(function, sign, bound, plain(certificate), heights, Verification())


@pytest.mark.parametrize(
    ("size", "generators", "rank"),
    [(1, 3, None), (2, 8, None), (3, 1, None), (4, 2, None), (5, 9, None), (6, 10, None), (6, 3, None), (30, 9, 3)],
)
@pytest.mark.parametrize("seed", range(3))
def test_enclosure_proves_the_best_corner(seed, size, generators, rank):
    ratio, zonotope = random_ratio(seed, size, generators, rank)
    truth = max(ratio(corner) for corner in zonotope.corners())
    found = enclose(ratio, zonotope, Run())
    assert found.best.value == pytest.approx(truth, rel=1e-10)
    assert truth * (1 - 1e-11) <= found.bound <= truth * (1 + 1e-6)
    assert len(found.certificate["outputs"]) == (rank or size)
    assert is_verified(ratio, zonotope, found.certificate, found.bound)
    assert not is_verified(ratio, zonotope, found.certificate, truth * (1 - 1e-6))


@pytest.mark.parametrize("size", [2, 4, 6])
def test_the_farthest_point_of_an_ellipsoid_is_its_longest_axis(size):
    generators = np.random.default_rng(size).normal(size=(size, size))
    ellipsoid, square = Image(np.zeros(size), generators, ball=True), ex.Quadratic(np.eye(size))
    truth = np.linalg.norm(generators, 2) ** 2
    found = enclose(square, ellipsoid, Run())
    assert truth <= found.bound <= truth * (1 + 1e-6)
    assert found.best.value == pytest.approx(truth, rel=1e-13)
    assert search_level_sets(square, ellipsoid, Run()).value == pytest.approx(truth, rel=1e-13)


@pytest.mark.parametrize("rounds", [1, 3, 6])
def test_an_interrupted_enclosure_keeps_a_valid_bound(rounds):
    ratio, zonotope = random_ratio(4, 5, 11)
    run = Run(listener=lambda _: setattr(run, "interrupted", len(run.history) >= rounds))
    found = enclose(ratio.numerator, zonotope, run)
    assert "interrupted" in found.note
    assert found.bound >= max(ratio.numerator(corner) for corner in zonotope.corners())
    assert is_verified(ratio.numerator, zonotope, found.certificate, found.bound)


def test_verify_recomputes_heights_and_outputs():
    ratio, zonotope = random_ratio(0, 5, 8, rank=2)
    found = enclose(ratio, zonotope, Run())
    larger = Image(zonotope.middle, 1.001 * zonotope.generators)
    assert not is_verified(ratio, larger, found.certificate, found.bound)
    other = random_ratio(0, 5, 8, rank=3)[0]
    assert not is_verified(other, zonotope, found.certificate, 1e9)
    few = {name: found.certificate[name][:2] for name in ("normals", "heights", "proofs")}
    assert not is_verified(ratio, zonotope, found.certificate | few, 1e9)


@pytest.mark.parametrize(("constant", "positive"), [(9.001, True), (8.999, False)])
def test_a_goal_settles_the_sign_of_a_concave_function(constant, positive):
    found = enclose(ex.Quadratic(-np.eye(2), 0, constant), ex.Ball([1.2, 1.6], 1), Run(), sign=1, goal=0.0)
    assert found.bound > 0 if positive else found.best.value < 0


def test_corners_outside_the_domain_are_cut_off():
    def barrier(x):
        return -math.log(1.1 - x[0] - x[1])

    function = ex.Smooth(barrier, lambda x: np.ones(2) / (1.1 - x.sum()), "convex")
    triangle = ex.Polytope([[1, 1]], [1], low=0)
    found = enclose(function, triangle, Run())
    assert found.bound == pytest.approx(-math.log(0.1), rel=1e-6)
    assert is_verified(function, triangle, found.certificate, found.bound)


def test_no_bound_is_claimed_in_many_dimensions_or_on_an_unbounded_set():
    assert enclose(ex.Quadratic(np.eye(40)), ex.Box(np.zeros(40), 1), Run()).bound is None
    assert enclose(ex.Quadratic(np.eye(2)), ex.Box([0, 0], [1, np.inf]), Run()).bound is None


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_level_set_search_finds_the_best_corner(seed, smooth):
    rng = np.random.default_rng(seed)
    F, H = rng.normal(size=(2, 10, 10))
    ratio = ex.Quadratic(F.T @ F, rng.normal(size=10)) / ex.Quadratic(-H.T @ H, 0, 1000)
    truth = max(ratio(np.array(corner)) for corner in itertools.product([-1.0, 1.0], repeat=10))
    if smooth:
        ratio = ex.Smooth(ratio.numerator, ratio.numerator.gradient) / ratio.denominator
    run = Run(seed=seed, explain=True)
    assert search_level_sets(ratio, ex.Box(-np.ones(10), 1), run).value == pytest.approx(truth, rel=1e-13)
    assert run.steps[-1].values["eta"] <= 1e-9


@pytest.mark.parametrize("smooth", [False, True])
def test_conditional_gradient_reaches_an_optimum_inside_a_face(smooth):
    rng = np.random.default_rng(1)
    F, box = rng.normal(size=(25, 25)), ex.Box(-np.ones(25), 1)
    ratio = ex.Quadratic(F.T @ F, 15 * rng.normal(size=25), 900) / ex.Quadratic(-np.eye(25), 0, 100)
    options = {"ftol": 1e-16, "gtol": 1e-12}
    truth = minimize(ratio, np.zeros(25), jac=ratio.gradient, bounds=[(-1, 1)] * 25, options=options).fun
    if smooth:
        ratio = ex.Smooth(ratio.numerator, ratio.numerator.gradient) / ratio.denominator
    run = Run()
    best, tangent = conditional_gradient(ratio, box, run)
    assert best.value == pytest.approx(truth, rel=1e-11)
    assert truth * (1 - 1e-9) <= tangent.bound <= truth
    assert best.weights @ box.support_planes(best.directions).points == pytest.approx(best.point)
    assert len(run.history) < 100


def test_a_tangent_far_from_the_optimum_still_gives_a_true_bound():
    ratio = ex.Quadratic(np.eye(2), [-6, -8], 26) / ex.Linear([0, 0], 2)
    best, tangent = conditional_gradient(ratio, ex.Ball([0, 0], 1), Run(interrupted=True))
    assert tangent.bound <= (16 + 1) / 2 <= best.value


def test_the_line_search_is_exact_for_a_ratio():
    # (1 + x²) / (2 + x) is least at sqrt(5) - 2.
    objective = Objective(ex.Quadratic([[1]], 0, 1) / ex.Linear([1], 2), 1)
    assert line_search(objective, np.zeros(1), np.ones(1)) == pytest.approx(math.sqrt(5) - 2, rel=1e-14)


def test_the_line_search_does_not_cross_a_valley_to_a_worse_point():
    waves = ex.Smooth(lambda x: x[0] / 2 - np.sin(x[0]), lambda x: 0.5 - np.cos(x))
    share = line_search(Objective(waves, 1), np.zeros(1), np.array([4 * math.pi]))
    assert 4 * math.pi * share == pytest.approx(math.pi / 3)


FORMULAS = [
    ("exp(sum(C @ x)) + (x @ c)^4", 2),
    ("norm(C @ x - 1) + max(C @ x) + min(x[2], 1)", 3),
    ("sum(abs(x[1:2])^3) / (2 + sin(c @ x))", 3),
    ("exp(x @ Q @ x / 100)", 5),
]


@pytest.mark.parametrize(("formula", "dimensions"), FORMULAS)
def test_a_formula_keeps_its_values_in_its_range_and_in_batches(formula, dimensions):
    rng = np.random.default_rng(0)
    data = {"C": rng.normal(size=(2, 5)), "c": rng.normal(size=5), "Q": rng.normal(size=(5, 5))}
    lines = "\n".join(f"{name} = {value.tolist()}" for name, value in data.items())
    function = ex.parse(f'maximize = "{formula}"\nvariables = ["x[5]"]\n[data]\n{lines}').objective
    found, points = objective_range(function, 5, 5), rng.normal(size=(7, 5))
    assert len(found.outputs) == dimensions
    assert values_at(found.function, points @ found.outputs.T) == pytest.approx([function(x) for x in points])
