"""Global maxima of dense ratios on a box."""

import time

import numpy as np
from harness import best_of, case, compare, product

import extremal as ex

DENSE_30, DENSE_100 = 0.9722792049829787, 0.9198810985757877


def dense_ratio(size: int, seed: int) -> ex.Program:
    """A random convex quadratic over a random concave one, on the box from -1 to 1."""
    random = np.random.default_rng(seed)
    F, G = random.standard_normal((2, size, size)) / np.sqrt(size)
    above = ex.Quadratic(F @ F.T, random.standard_normal(size), size)
    below = ex.Quadratic(-G @ G.T, random.standard_normal(size), 6 * size)
    return ex.Program(maximize=above / below, over=ex.Box(-1, 1))


def local_corner(problem: ex.Program) -> np.ndarray:
    """A corner that no change of one sign improves."""
    x = np.where(problem.objective.gradient(np.zeros(problem.size)) < 0, -1.0, 1.0)
    while True:
        best = max(x * (1 - 2 * np.eye(problem.size)), key=problem.objective)
        if problem.objective(best) <= problem.objective(x):
            return x
        x = best


def scip_on_corners(problem: ex.Program, start: np.ndarray) -> float:
    """Dinkelbach's method with binary variables. From the best corner, one subproblem is the whole proof."""
    import pyscipopt as scip

    above, below, best = problem.objective.numerator, problem.objective.denominator, problem.objective(start)
    while True:
        A, b, k = above.A - best * below.A, above.b - best * below.b, above.k - best * below.k
        model, size = scip.Model(), problem.size
        model.hideOutput()
        y, height = [model.addVar(vtype="B") for _ in range(size)], model.addVar(lb=None)
        # x = 2y - 1, and y² = y.
        slope = 4 * A.diagonal() - 4 * A.sum(axis=1) + 2 * b
        pairs = scip.quicksum(8 * A[i, j] * y[i] * y[j] for i in range(size) for j in range(i))
        model.addCons(height <= pairs + scip.quicksum(slope[i] * y[i] for i in range(size)) + A.sum() - b.sum() + k)
        model.setObjective(height, "maximize")
        model.setObjlimit(1e-6 * best * below(start))
        model.optimize()
        if model.getStatus() == "infeasible":
            return best
        start = np.array([2 * round(model.getVal(each)) - 1.0 for each in y])
        if problem.objective(start) <= best:
            return best
        best = problem.objective(start)


def bench_dense_30() -> bool:
    path = case("global/dense-30")
    ours, corner = product(path, DENSE_30), np.array(ex.solve(ex.load(path)).variables["x"])
    peer = best_of(lambda problem: scip_on_corners(problem, local_corner(problem)), DENSE_30, lambda: ex.load(path))
    met = compare("dense-30, proved", ours, "SCIP, Dinkelbach with binary variables, from a local maximum", peer, 200)
    helped = best_of(lambda problem: scip_on_corners(problem, corner), DENSE_30, lambda: ex.load(path))
    print(
        f"  SCIP, when handed the best corner: {helped.seconds * 1e3:.0f} ms, ratio {helped.seconds / ours.seconds:.0f}"
    )
    return met


def bench_dense_100() -> bool:
    ours = product(case("global/dense-100"), DENSE_100, time_limit=120)
    print(f"dense-100, proved\n  extremal: {ours.seconds:.2f} s, error {ours.error:.0e}; the limit is 120 s")
    return ours.seconds < 120


def bench_easy_box_1000() -> None:
    ours = product(case("global/problem-3-box-1000"), 1211.0018163654527)
    print(f"problem-3-box-1000, proved with no tree\n  extremal: {ours.seconds * 1e3:.0f} ms, error {ours.error:.0e}")


def bench_largest_box_in_a_minute() -> None:
    """Sizes rise by twenty until two of three seeded ratios are not proved in a minute. This takes several minutes."""
    ex.solve(dense_ratio(60, 0))
    largest = None
    print("dense ratios on a box, three seeds a size")
    for size in range(140, 1000, 20):
        times: list[float] = []
        while len(times) < 3 and times.count(np.inf) < 2:
            problem, began = dense_ratio(size, len(times)), time.perf_counter()
            proved = ex.solve(problem, time_limit=60).status == "optimal"
            times.append(time.perf_counter() - began if proved else np.inf)
        shown = ", ".join(f"{each:.1f} s" if each < np.inf else "not proved" for each in times)
        print(f"  {size} variables: {shown}", flush=True)
        if times.count(np.inf) == 2:
            break
        largest = size
    print(f"  the largest size with most seeds proved in a minute is {largest}")
