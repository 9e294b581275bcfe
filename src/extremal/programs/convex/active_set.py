"""A primal-dual active-set method for dense quadratics, and ratios of them, on a box with a few rows.

It fixes whatever a Newton step takes out of bounds and steps again. At a feasible point it sets q to the ratio there,
as Dinkelbach's method does, and frees whatever pulls the wrong way. It gives up on a singular or cycling problem.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from extremal.model.arrays import Array, Indices, dense
from extremal.model.conic.cones import ConicSet
from extremal.model.definite import absolute_product
from extremal.model.run import Run
from extremal.programs.conic.scaling import Solution

_MOST_STEPS = 150
_LARGE = 400  # from this order on, a factorisation costs far more than the steps that can spare one
_NOISE = 1e-14
_CHUNK = 1 << 15


class Piece(NamedTuple):
    """weight · (x·Ax + b·x + k), where A may be None."""

    weight: float
    A: Array | None
    b: Array
    k: float

    def at(self, x: Array) -> tuple[float, Array]:
        bent = 0.0 if self.A is None or not x.any() else blas.dsymv(1.0, self.A.T, x)
        return self.weight * (float((bent + self.b) @ x) + self.k), self.weight * (2 * bent + self.b)

    def diagonal(self) -> Array:
        return 0 * self.b if self.A is None else self.weight * self.A.diagonal()


class ActiveSet:
    """Minimises top - q·bottom on a polyhedron. The point and the active set stay for the next call."""

    def __init__(self, conic: ConicSet, run: Run) -> None:
        self.conic, self.matrix, self.run = conic, dense(conic.matrix), run
        self.x = np.clip(0.0, conic.lower, conic.upper)
        self.free: Array | None = None
        self.sides = np.where(conic.low == conic.high, 1, 0)
        self.level, self.steps = 0.0, 0
        self.convex_levels = (np.inf, -np.inf)  # a range of q in which a factorisation has shown convexity

    def minimize(self, top: Piece, bottom: Piece, level: float | None) -> Solution | None:
        """With no `level`, q follows the ratio, which is then what is minimised."""
        conic, x = self.conic, self.x.copy()
        (above, above_slope), (below, below_slope) = top.at(x), bottom.at(x)
        q = level if level is not None else above / below if below > 0 else 0.0
        if self.free is None:
            slope = above_slope - q * below_slope
            pressed = ((x == conic.lower) & (slope > 0)) | ((x == conic.upper) & (slope < 0))
            self.free = (conic.lower < conic.upper) & ~(pressed & (not self.sides.any()))
        free, sides, factor, last = self.free, self.sides, None, np.inf
        visits: Counter[bytes] = Counter()
        for self.steps in range(1, _MOST_STEPS):
            slope, rows = above_slope - q * below_slope, np.flatnonzero(sides)
            if factor is None:
                factor = _Factor(top, bottom, q, np.flatnonzero(free), self.matrix[rows])
                if not factor.compute(slope / below if level is None and below > 0 else None, below):
                    return None
                self.convex_levels = factor.levels if free.all() else self.convex_levels
            ends = np.where(sides > 0, conic.high, conic.low)[rows]
            step, pulls = factor.step(slope, ends - self.matrix[rows] @ x)
            x[factor.free] += step
            changed = self._bind(x, free, sides)
            (above, above_slope), (below, below_slope) = top.at(x), bottom.at(x)
            if not changed:
                if level is None and not below > 0:
                    return None
                multipliers = np.zeros(len(sides))
                multipliers[rows] = pulls
                visits[key := free.tobytes() + sides.tobytes()] += 1
                terms = abs(above_slope) + abs(q * below_slope) + abs(top.b) + abs(multipliers) @ abs(self.matrix)
                rates = above_slope - q * below_slope + multipliers @ self.matrix
                changed = self._release(x, free, sides, rates / np.where(terms > 0, terms, 1), multipliers, visits[key])
                before, q = q, above / below if level is None else q
                length = float(factor.scale @ abs(step)) / (float(factor.scale @ abs(x[factor.free])) or 1.0)
                settled = abs(q - before) <= _NOISE * abs(q) and (length <= 1e-11 or last / 4 <= length <= 1e-6)
                if settled and not changed:
                    self.x, self.level = x, q
                    return Solution(x, multipliers, np.zeros(0))
                changed, last = changed or not factor.serves(q), length
            if changed:
                factor, last = None, np.inf
            if self.run.expired:
                break
        return None

    def _bind(self, x: Array, free: Array, sides: Array) -> bool:
        """Put on its bound, or hold at its side, whatever has crossed one."""
        conic = self.conic
        crossed = (x < conic.lower) | (x > conic.upper)
        values, noise = self.matrix @ x, _NOISE * (abs(self.matrix) @ abs(x))
        broken = np.where(values > conic.high + noise, 1, np.where(values < conic.low - noise, -1, 0)) * (sides == 0)
        np.clip(x, conic.lower, conic.upper, out=x)
        free[crossed] = False
        if not crossed.any():  # bounds go first, since they cannot contradict each other
            sides += broken
        return bool(crossed.any() or broken.any())

    def _release(self, x: Array, free: Array, sides: Array, rates: Array, multipliers: Array, visits: int) -> bool:
        """Free what pulls the wrong way; on coming back to a set, only the worst, which breaks most cycles."""
        conic = self.conic
        wrong = np.where(free | (conic.lower == conic.upper), 0.0, np.where(x == conic.lower, -rates, rates))
        loose = (sides * multipliers < 0) & (conic.low < conic.high)
        freed = wrong > 10 * _NOISE if visits == 1 else wrong >= max(wrong.max(), 10 * _NOISE)
        free[freed], sides[loose] = True, 0
        return bool(freed.any() or loose.any())


class _Factor:
    """The Cholesky factor of the Hessian on the free variables, with the Schur complement of the rows that hold."""

    def __init__(self, top: Piece, bottom: Piece, q: float, free: Indices, rows: Array) -> None:
        self.top, self.bottom, self.free, self.rows = top, bottom, free, rows[:, free]
        self.q, self.levels = q, (np.inf, -np.inf)
        self.diagonal = (top.diagonal() - q * bottom.diagonal())[free]
        self.scale = np.sqrt(abs(self.diagonal))

    def serves(self, q: float) -> bool:
        """Whether steps with this factor still converge fast at another q."""
        near = abs(q - self.q) <= 1e-6 * abs(q)
        return self.bottom.A is None or near or self.levels[0] <= q <= self.levels[1]

    def compute(self, ratio_slope: Array | None, below: float) -> bool:
        if np.any(self.diagonal < 0):
            return False
        if (
            len(self.free) >= _LARGE
            and not len(self.rows)
            and ratio_slope is not None
            and self._cover(ratio_slope, below)
        ):
            return True
        hessian = self._hessian(self.q)
        # Adding the squares of the rows that hold changes no step, and makes up for directions that only they fix.
        with np.errstate(all="ignore"):
            self.weights = np.nan_to_num(
                1 / (self.rows**2 @ np.where(self.diagonal > 0, 1 / self.diagonal, 0)), posinf=0
            )
        if len(self.rows) and len(self.free):
            roots = self.rows * np.sqrt(self.weights)[:, None]
            hessian = blas.dsyrk(1.0, roots.T, 1.0, hessian.T, lower=True, overwrite_c=True).T
        if not self._factor(hessian):
            return False
        if len(self.rows):
            self.spread = self._solve(self.rows.T)
            schur = self.rows @ self.spread
            unit = 1 / np.sqrt(np.where(schur.diagonal() > 0, schur.diagonal(), 1))
            self.inverse = np.linalg.pinv(schur * np.outer(unit, unit), 1e-13, hermitian=True) * np.outer(unit, unit)
        return True

    def step(self, slope: Array, shortfall: Array) -> tuple[Array, Array]:
        """Newton's step, which makes up each row's shortfall, and the rows' multipliers after it."""
        side = -slope[self.free] / 2
        if not len(shortfall):
            return self._solve(side), shortfall
        plain = self._solve(side + (self.weights * shortfall) @ self.rows)
        pulls = self.inverse @ (self.rows @ plain - shortfall)
        return plain - self.spread @ pulls, 2 * pulls

    def _cover(self, ratio_slope: Array, below: float) -> bool:
        """Factor a matrix that lies below the Hessian for every q that the steps are likely to reach.

        One factor then serves all the steps, and proves the convexity that the bound needs. A step down the gradient
        estimates how far q will fall, and Gershgorin's discs bound what that does to the Hessian.
        """
        bottom = self.bottom
        if bottom.A is None or not np.all(self.diagonal > 0):
            return False
        down = np.zeros(len(ratio_slope))
        down[self.free] = ratio_slope[self.free] / self.diagonal
        bend = sum(w * down @ blas.dsymv(1.0, A.T, down) for w, A in self._terms(self.q))
        fall = below * float(ratio_slope @ down) ** 2 / (4 * bend) if bend > 0 else np.inf
        margin = fall / 2 * absolute_product(bottom.A, np.ones(len(down)))[self.free]
        if not np.all(margin <= 1e-4 * self.diagonal):
            return False
        hessian = self._hessian(self.q - 1.25 * fall)
        hessian.flat[:: len(margin) + 1] -= margin
        if self._factor(hessian):
            self.levels = self.q - 1.75 * fall, self.q - 0.75 * fall
        return self.levels[0] <= self.levels[1]

    def _terms(self, q: float) -> list[tuple[float, Array]]:
        pairs = (self.top.weight, self.top.A), (-q * self.bottom.weight, self.bottom.A)
        return [(weight, A) for weight, A in pairs if A is not None]

    def _hessian(self, q: float) -> Array:
        """Half the Hessian. Only the triangle that the factorisation reads is filled, a few rows at a time."""
        free, whole = self.free, len(self.free) == len(self.top.b)
        hessian, step = np.zeros((len(free), len(free))), max(1, _CHUNK // max(len(free), 1))
        for start in range(0, len(free), step):
            part = slice(start, start + step)
            for weight, A in self._terms(q):
                hessian[part, start:] += weight * (A[part, start:] if whole else A[free[part]][:, free[start:]])
        return hessian

    def _factor(self, hessian: Array) -> bool:
        if not len(hessian):
            return True
        diagonal = hessian.diagonal().copy()
        self.root, failed = lapack.dpotrf(hessian.T, lower=True, clean=False, overwrite_a=True)
        return not failed and bool(np.all(self.root.diagonal() ** 2 > 1e-11 * diagonal))

    def _solve(self, side: Array) -> Array:
        if not len(side):
            return side
        if side.ndim == 2:
            return np.asarray(lapack.dpotrs(self.root, side, lower=True)[0])
        return np.asarray(blas.dtrsv(self.root, blas.dtrsv(self.root, side, lower=True), lower=True, trans=1))
