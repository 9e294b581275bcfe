"""Numerical cross-checks of an exact claim: first-order conditions, and searches for a point that refutes it."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize

from extremal.model.arrays import Array, dense
from extremal.model.functions import Function, Linear, Ratio
from extremal.model.program import Program
from extremal.model.region import Region

_STARTS = 24
_ROUNDING = 1e-13
_ACTIVE = 1e-9


class Limits:
    """A region as functions g(x) <= 0. An equality is two of them."""

    def __init__(self, region: Region) -> None:
        rows = np.vstack([np.eye(region.size), dense(region.matrix)])
        ends = np.concatenate([region.upper, region.high, -region.lower, -region.low])
        self.region, self.rows, self.ends = region, np.vstack([rows, -rows])[np.isfinite(ends)], ends[np.isfinite(ends)]
        sides = [(each.function, sign, end) for each in region.curved for sign, end in ((1, each.high), (-1, each.low))]
        self.curved = [side for side in sides if np.isfinite(side[2])]

    def values(self, x: Array) -> Array:
        return np.append(self.rows @ x - self.ends, [sign * (g(x) - end) for g, sign, end in self.curved])

    def sizes(self, x: Array) -> Array:
        curved = [g.term_size(x) + abs(end) for g, _, end in self.curved]
        return np.append(abs(self.rows) @ abs(x) + abs(self.ends), curved)

    def normals(self, x: Array) -> Array:
        return np.vstack([self.rows, *(sign * g.gradient(x) for g, sign, _ in self.curved)])

    def imbalance(self, x: Array, pull: Array, objective: Function) -> float:
        """The part of `pull` that the active normals cannot balance, over the size of the terms, entry by entry."""
        normals = self.normals(x)[self.values(x) >= -_ACTIVE * self.sizes(x)]
        normals = normals[np.isfinite(normals).all(axis=1) & normals.any(axis=1)]
        # A gradient that is zero in exact numbers is as large as a rounding of the point makes it.
        moved = [abs(objective.gradient(x + step) - objective.gradient(x)) for step in np.diag(1e-4 * x)]
        size = abs(pull) + np.nansum(moved, axis=0) + 1e-4 * objective.term_size(x) / np.where(x != 0, abs(x), np.inf)
        size = np.where(size > 0, size, size.max() or 1.0)
        least = np.inf
        for _ in range(3):
            lengths = abs(normals / size).max(axis=1)
            scaled = (normals / size).T / lengths
            weights = optimize.nnls(scaled, pull / size, maxiter=10_000)[0] / lengths if len(normals) else lengths
            size = size + weights @ abs(normals)
            least = min(least, float((abs(weights @ normals - pull) / size).max()))
        return least

    def is_endless_along(self, direction: Array) -> bool:
        return bool(np.all(self.rows @ direction <= _ROUNDING * (abs(self.rows) @ abs(direction))))

    def takes_both_signs(self, function: Function) -> bool:
        """For a linear function, on the linear constraints."""
        assert isinstance(function, Linear)
        for sign in (1, -1):
            found = optimize.linprog(sign * function.c, self.rows, self.ends, bounds=(None, None))
            if found.status == 0 and sign * function(found.x) >= -_ACTIVE * function.term_size(found.x):
                return False
        return True

    def doubt(self, x: Array, slope: Array) -> float:
        """How far a function of this slope may change on the way to a point that is truly feasible."""
        values, sizes = self.values(x), self.sizes(x)
        if not np.all(values <= 1e3 * _ROUNDING * sizes):
            return np.inf
        near, normals, misses = values > -_ROUNDING * sizes, self.normals(x), abs(values) + _ROUNDING * sizes
        if not np.isfinite(normals).all():
            return np.inf
        for _ in range(3):  # mending one constraint can break another, as in a cusp
            moves = 1e3 * abs(np.linalg.pinv(normals[near], rcond=1e-14)) @ misses[near]
            near |= values + abs(normals) @ moves > 0
        return float(abs(slope) @ moves)


def better_point(problem: Program, level: float, near: list[Array]) -> Array | None:
    """A feasible point whose value passes `level` by more than rounding could explain."""
    limits, objective, sign = Limits(problem.region), problem.objective, problem.sign
    for x in _searches(lambda x: sign * objective(x), lambda x: sign * objective.gradient(x), limits, near):
        gain = sign * (level - objective(x)) - 1e-9 * objective.term_size(x)
        if gain > 0 and gain > limits.doubt(x, objective.gradient(x)):
            return x
    return None


def surely_feasible_point(problem: Program) -> Array | None:
    limits = Limits(problem.region)
    for x in _searches(lambda x: 0.0, np.zeros_like, limits, [np.zeros(problem.size)]):
        values, sizes = limits.values(x), limits.sizes(x)
        if _has_value(problem.objective, x) and np.all(values <= _ROUNDING * sizes):
            # Far out, a miss can hide in the rounding of huge terms.
            near = values > -_ROUNDING * sizes
            if np.all(_ROUNDING * sizes[near] <= 1e-9 * (limits.sizes(0 * x + 1)[near])):
                return x
    return None


def _has_value(objective: Function, x: Array) -> bool:
    if isinstance(objective, Ratio) and abs(objective.denominator(x)) <= _ACTIVE * objective.denominator.term_size(x):
        return False
    return bool(np.isfinite(objective(x)))


def is_provably_empty(region: Region) -> bool:
    """Whether a combination of the linear constraints reads 0 <= -1."""
    limits = Limits(region)
    if not len(limits.ends):
        return False
    columns = np.column_stack([limits.rows, limits.ends])
    columns /= abs(columns).max(axis=0, initial=1e-300)
    columns /= abs(columns).max(axis=1, initial=1e-300)[:, None]
    weights = optimize.nnls(columns.T, np.append(np.zeros(region.size), -1.0), maxiter=10_000)[0]
    total, size = weights @ columns, weights @ abs(columns)
    return bool(np.all(abs(total[:-1]) <= _ROUNDING * size.max()) and total[-1] < -_ACTIVE * size.max())


def _searches(
    cost: Callable[[Array], float], slope: Callable[[Array], Array], limits: Limits, near: list[Array]
) -> Iterator[Array]:
    """Seeded starts at several distances from the given points, and where a local search takes each."""
    region, generator = limits.region, np.random.default_rng(0)
    reach = np.abs(near).max(axis=0)
    reach = np.where(reach > 0, reach, reach.max() or 1.0)
    constraints = {"type": "ineq", "fun": lambda x: -limits.values(x), "jac": lambda x: -limits.normals(x)}
    for trial in range(_STARTS):
        spread = reach * (0.3, 1, 3, 30)[trial % 4]
        start = np.clip(
            near[trial % len(near)] + spread * generator.normal(size=region.size), region.lower, region.upper
        )
        yield start
        with warnings.catch_warnings(action="ignore"):
            given = [constraints] if len(limits.values(start)) else []
            options = {"maxiter": 40, "ftol": 1e-14}
            found = optimize.minimize(cost, start, jac=slope, method="SLSQP", constraints=given, options=options).x
        if np.isfinite(found).all():
            yield found
