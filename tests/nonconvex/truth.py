"""Random nonconvex problems, and their optima by enumeration."""

from itertools import combinations, product

import numpy as np

import extremal as ex


def solved(problem, method="auto", **options):
    result = ex.solve(problem, method, **options)
    findings = ex.verify(problem, result)
    assert findings.ok, str(findings)
    return result


def assert_maximum(result, truth, slack=1e-11):
    """The bound never cuts off the optimum, and the value is within the tolerance of it."""
    assert result.status == "optimal", result.message
    assert result.bound >= truth - slack * abs(truth)
    assert truth - 1e-6 * abs(truth) <= result.value <= truth + slack * abs(truth)


def values(quadratic, points):
    return np.vecdot(points @ quadratic.A + quadratic.b, points) + quadratic.k


def corners(low, high):
    signs = (np.arange(2 ** len(low))[:, None] >> np.arange(len(low))) & 1
    return np.where(signs, high, low)


def convex_over_concave(random, size, rank=None, spread=0.0):
    """A ratio with its box. Variables differ in their units by up to `spread` decades, and in their weights too."""
    units = 10.0 ** random.uniform(-spread, spread, size)
    weights = 10.0 ** random.uniform(-spread / 2, 0, size) / units
    low = random.uniform(-1.5, 0, size) * units
    high = low + random.uniform(1, 2.5, size) * units
    F, G = random.standard_normal((2, rank or size, size)) * weights
    factor = 10.0 ** random.uniform(-spread, spread)
    above = ex.Quadratic(factor * F.T @ F, factor * random.standard_normal(size) * weights, factor)
    bend = ex.Quadratic(-G.T @ G, random.standard_normal(size) * weights)
    depth = abs(values(bend, corners(low, high))).max()
    return above, ex.Quadratic(bend.A, bend.b, depth * random.uniform(1.05, 3)), low, high


def best_stationary_point(quadratic, rows, limits):
    """The maximum on the bounded set rows @ x <= limits: the best feasible stationary point of any face."""
    size, best = quadratic.size, -np.inf
    for count in range(size + 1):
        for active in map(list, combinations(range(len(rows)), count)):
            system = np.block([[2 * quadratic.A, rows[active].T], [rows[active], np.zeros((count, count))]])
            if np.linalg.cond(system) < 1e11:
                x = np.linalg.solve(system, np.append(-quadratic.b, limits[active]))[:size]
                if (rows @ x <= limits + 1e-11).all():
                    best = max(best, quadratic(x))
    return best


def best_on_unit_box(quadratic):
    """The same on [0, 1]^n, where each variable is at 0, at 1 or free."""
    best = -np.inf
    for state in map(np.array, product((0, 1, 2), repeat=quadratic.size)):
        x, free = 1.0 * (state == 1), state == 2
        x[free] = np.linalg.solve(2 * quadratic.A[np.ix_(free, free)], -quadratic.gradient(x)[free])
        if ((x >= 0) & (x <= 1)).all():
            best = max(best, quadratic(x))
    return best


def in_units(quadratic, units, factor=1.0):
    """factor · quadratic(y / units), as a function of y."""
    return ex.Quadratic(
        factor * quadratic.A / np.outer(units, units), factor * quadratic.b / units, factor * quadratic.k
    )
