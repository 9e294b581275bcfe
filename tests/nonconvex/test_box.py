"""The branch and bound on a box, against all corners or all faces."""

import copy

import numpy as np
import pytest
from nonconvex.truth import assert_maximum, best_on_unit_box, convex_over_concave, corners, in_units, solved, values

import extremal as ex
from extremal.model.conclusion import conclude
from extremal.model.run import Run
from extremal.programs.global_route import solve_globally
from extremal.programs.nonconvex.box import search
from extremal.solve import solve_within


def dense_ratio(size, seed=0):
    random = np.random.default_rng(seed)
    F, G = random.standard_normal((2, size, size)) / np.sqrt(size)
    above = ex.Quadratic(F @ F.T, random.standard_normal(size), size)
    return ex.Program(
        maximize=above / ex.Quadratic(-G @ G.T, random.standard_normal(size), 6 * size), over=ex.Box(-1, 1)
    )


@pytest.mark.parametrize("seed", range(36))
def test_no_bound_cuts_off_the_best_corner(seed):
    random = np.random.default_rng(seed)
    rank, spread = (None, 1, 3)[seed % 3], (0, 2, 8)[seed // 3 % 3]
    above, below, low, high = convex_over_concave(random, int(random.integers(2, 16)), rank, spread)
    points = corners(low, high)
    truth = (values(above, points) / values(below, points)).max()
    method = "dinkelbach" if seed % 4 == 0 else "auto"
    assert_maximum(solved(ex.Program(maximize=above / below, over=ex.Box(low, high)), method, seed=seed), truth)


@pytest.mark.parametrize("seed", range(12))
def test_the_tree_finds_the_optimum_without_the_local_search(seed, monkeypatch):
    monkeypatch.setattr(search.BoxSearch, "explore", lambda self: None)
    monkeypatch.setattr("extremal.programs.nonconvex.box.part.wander", lambda matrix, start, kicks, random: start)
    above, below, low, high = convex_over_concave(np.random.default_rng(seed), 16, spread=seed % 2)
    points = corners(low, high)
    truth = (values(above, points) / values(below, points)).max()
    assert_maximum(solved(ex.Program(maximize=above / below, over=ex.Box(low, high))), truth)


@pytest.mark.parametrize("seed", range(16))
def test_an_indefinite_quadratic_may_peak_inside_a_face(seed):
    random = np.random.default_rng(seed)
    A = random.standard_normal((6, 6)) - seed % 4 * np.diag([1, 1, 1, 1, 0, 0])
    A[-1, -1] = abs(A[-1, -1])
    quadratic = ex.Quadratic(A, random.standard_normal(6), 0.1)
    units, factor = 10.0 ** random.uniform(-8, 9, 6), 10.0 ** random.uniform(-8, 9)
    result = solved(ex.Program(maximize=in_units(quadratic, units, factor), over=ex.Box(0, units)))
    assert_maximum(result, factor * best_on_unit_box(quadratic))
    assert result.certificate["kind"] == "box"


@pytest.mark.parametrize("seed", range(12))
def test_an_indefinite_ratio_leaves_nothing_above_its_level(seed):
    random = np.random.default_rng(seed)
    above = ex.Quadratic(random.standard_normal((5, 5)), random.standard_normal(5), random.normal(0, 5))
    bend = ex.Quadratic(random.standard_normal((5, 5)), random.standard_normal(5))
    below = ex.Quadratic(bend.A, bend.b, best_on_unit_box(-bend) + random.uniform(0.05, 2))
    result = solved(ex.Program(maximize=(-above) / (-below) if seed % 2 else above / below, over=ex.Box(0, 1)))
    q = result.bound
    assert result.status == "optimal"
    assert best_on_unit_box(ex.Quadratic(above.A - q * below.A, above.b - q * below.b, above.k - q * below.k)) <= 1e-12


def test_the_largest_cut_of_the_petersen_graph():
    edges = [(i, (i + 1) % 5) for i in range(5)] + [(i, i + 5) for i in range(5)]
    edges += [(5 + i, 5 + (i + 2) % 5) for i in range(5)]
    A = np.zeros((10, 10))
    A[tuple(zip(*edges, strict=True))] = -0.5
    assert_maximum(solved(ex.Program(maximize=ex.Quadratic(A, 0, 7.5), over=ex.Box(-1, 1))), 12)


def test_an_easy_structure_needs_no_tree():
    size = 400
    steps = np.arange(size)
    above = ex.Quadratic(size - abs(steps - steps[:, None]), 1)
    below = ex.Quadratic(-np.ones((size, size)), 0, 1e8)
    result = solved(ex.Program(maximize=above / below, over=ex.Box(-1, 10)))
    assert_maximum(result, (above / below)(np.full(size, 10.0)))
    assert len(result.certificate["nodes"]) == 1


def test_an_interrupted_search_keeps_a_bound_that_verify_accepts():
    problem, run = dense_ratio(90), Run()
    run.listener = lambda progress: setattr(run, "interrupted", len(run.history) >= 2)
    stopped = solve_within(problem, "auto", run)
    assert stopped.status == "feasible" and "interrupted" in stopped.message
    assert stopped.value <= solved(problem).value + 1e-12 < stopped.bound
    findings = ex.verify(problem, stopped)
    assert findings.ok and not findings.trusted


def test_a_time_limit_that_is_already_over_still_gives_a_point():
    problem, run = dense_ratio(40), Run(time_limit=1e-9)
    result = conclude(problem, solve_globally(problem, "auto", run), run)
    assert result.status == "feasible" and result.value is not None


def test_short_memory_changes_the_order_and_drops_the_tree_but_not_the_answer(monkeypatch):
    problem = dense_ratio(70)
    roomy = solved(problem)
    monkeypatch.setattr(search, "MOST_OPEN_BYTES", 1)
    monkeypatch.setattr(search, "MOST_PROOF_NUMBERS", 100)
    cramped = solved(problem)
    assert cramped.status == "optimal" and cramped.value == pytest.approx(roomy.value, rel=1e-13)
    assert "solver's word" in ex.verify(problem, cramped).trusted[0]


def test_one_seed_gives_one_result():
    assert solved(dense_ratio(60), seed=3).to_dict() == solved(dense_ratio(60), seed=3).to_dict()


def test_verify_rejects_a_damaged_tree():
    problem = dense_ratio(60)
    saved = solved(problem).to_dict()
    leaf = next(i for i, node in enumerate(saved["certificate"]["nodes"]) if node.get("prices"))

    def holds_with(place, **changes):
        changed = copy.deepcopy(saved)
        changed["certificate"]["nodes"][place].update(changes)
        return ex.verify(problem, changed).ok

    node = saved["certificate"]["nodes"][leaf]
    assert holds_with(leaf)
    assert not holds_with(0, children=[1, 1])
    assert not holds_with(leaf, diagonal=[0.0] * len(node["diagonal"]))
    assert not holds_with(leaf, prices=[-price for price in node["prices"]])
    assert not holds_with(leaf, level=2 * node["level"])


def test_verify_rejects_ends_alone_where_the_maximum_lies_between_them():
    problem = ex.Program(maximize=ex.Quadratic([[-1, 0], [0, 1]], 0, 1), over=ex.Box(-1, 1))
    forged = solved(problem).to_dict() | {"value": 1.0, "bound": 1.0, "gap": 0.0, "variables": {"x": [1.0, 1.0]}}
    nodes = [{"ends": 0, "children": [1, 2]}, {"level": 1.0}, {"level": 1.0}]
    forged["certificate"] = {"kind": "box", "level": 1.0, "nodes": nodes}
    assert "ends" in ex.verify(problem, forged).failed[0]
