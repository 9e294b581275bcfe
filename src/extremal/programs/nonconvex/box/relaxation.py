"""Upper bounds on s·Cs, where s[0] = 1 and every other entry lies in [-1, 1].

Take prices p >= 0 on triangle inequalities, and let T be their matrix, so that s·Ts + 2 sum(p) >= 0. If
diag(y) - C - T is positive semidefinite and y[1:] >= 0, then s·Cs <= sum(y) + 2 sum(p).
"""

from typing import NamedTuple

import numpy as np

from extremal.model.arrays import Array
from extremal.model.run import Run
from extremal.programs.nonconvex.box import sweeps
from extremal.programs.nonconvex.box.form import EPS
from extremal.programs.nonconvex.box.lanes import WIDTH
from extremal.programs.nonconvex.box.sweeps import CURRENT, MEAN, STEP, Singles, Triangles

NO_TRIANGLES, NO_PRICES = np.zeros((0, 3), np.int32), np.zeros(0)
_MOST_WITH_TRIANGLES = 1200
_SLOW = 300
_MOST_ROUNDS = 100

# Tuned on dense random problems of about 100 variables. They bear on speed only.
_STEADY = np.ones(16, np.float32)  # the relative step sizes of one round
_COOLING = np.float32(0.85) ** np.arange(16, dtype=np.float32)
_OVERSHOOT, _FINAL_OVERSHOOT = np.float32(0.3), np.float32(0.4)
_FINAL_SWEEPS = 25
_PENALTY = 7.0
_NEW_TRIANGLES_A_ROW = 2
_PATIENCE = 6  # branch unless this many more pairs of rounds, at the latest pace, would close the part


class Dual(NamedTuple):
    """A bound and its proof. With no `diagonal`, the bound takes each term at its greatest."""

    bound: float
    diagonal: Array | None = None
    triangles: Triangles = NO_TRIANGLES
    prices: Array = NO_PRICES


class Start(NamedTuple):
    """Where a relaxation ended, and where those of its two halves begin."""

    vectors: Singles
    triangles: Triangles = NO_TRIANGLES
    prices: Array = NO_PRICES

    def fixed(self, row: int, negative: bool) -> "Start":
        """With the entry `row` replaced by plus or minus s[0]."""
        members = self.triangles >> 1
        kept = (members[:, 0] != 0) | (members != row).all(axis=1)
        literals = np.where(members == row, (self.triangles & 1) ^ negative, self.triangles - 2 * (members > row))
        triangles = np.sort(literals[kept], axis=1).astype(np.int32)
        return Start(np.delete(self.vectors, row, axis=0), triangles, self.prices[kept])


def termwise(matrix: Array) -> Dual:
    """Exact when one corner suits every term."""
    diagonal = matrix.diagonal()
    rows = abs(matrix).sum(axis=1) - abs(diagonal) + diagonal
    return Dual(float(rows[0] + np.maximum(rows[1:], 0).sum()))


def at_point(matrix: Array, signs: Array, target: float) -> Dual | None:
    """A bound of at most `target` from the multipliers of a local maximum, if the plain relaxation is exact there."""
    diagonal = signs * (matrix @ signs) * (abs(signs) == 1)
    diagonal[1:] = np.maximum(diagonal[1:], 0)
    weights = _row_weights(matrix)
    error = len(signs) * EPS * (weights.sum() + abs(diagonal[1:]).sum())
    room = target - diagonal.sum() - error
    if not room > 0:
        return None
    diagonal += 0.99 * room * weights / weights.sum()
    try:
        np.linalg.cholesky(np.diag(diagonal) - matrix)
    except np.linalg.LinAlgError:
        return None
    return Dual(float(diagonal.sum() + error), diagonal)


def _row_weights(matrix: Array) -> Array:
    """How a shift of the diagonal is shared, so that small rows do not pay for the errors of large ones."""
    weights = abs(matrix).sum(axis=1)
    weights[0] = abs(matrix[0, 1:]).sum()
    return np.asarray(np.maximum(weights, 1e-12 * weights.max() + 1e-300))


class Relaxation:
    """The semidefinite relaxation with triangle inequalities, solved in low rank and then made valid."""

    def __init__(self, matrix: Array, start: Start) -> None:
        self.matrix, self.size = matrix, len(matrix)
        size, padded = self.size, -(-self.size // WIDTH) * WIDTH
        off_diagonal = matrix - np.diag(matrix.diagonal())
        bend = np.append(0.0, np.maximum(-matrix.diagonal()[1:], 0))
        self.unit = float(max(abs(off_diagonal).max(), bend.max())) or 1.0
        self.bend, self.pulls = (bend / self.unit).astype(np.float32), np.zeros(size, np.float32)
        self.weights, self.products = _aligned(padded, padded), _aligned(padded, padded)
        self.vectors, self.columns = _aligned(padded, WIDTH), _aligned(WIDTH, padded)
        self.weights[:size, :size], self.vectors[:size] = off_diagonal / self.unit, start.vectors
        self.triangles, self.prices = start.triangles, np.zeros((len(start.triangles), 3), np.float32)
        self.prices[:, MEAN] = start.prices / self.unit
        self.trace = float(matrix.trace())

    def solve(self, target: float, run: Run) -> Dual | None:
        """Tighten the bound until it is below `target`, or falls too slowly to get there."""
        if len(self.triangles):
            self._reprice_at_means()
            self._sweep(1)
        else:
            self._sweep(_FINAL_SWEEPS)
        estimates, lag, dual = [self._estimate(float(self.prices[:, CURRENT].sum()))], 0.0, None
        fresh = not len(self.triangles)
        if fresh and self.size > _SLOW and not run.expired:
            dual = self._prove()  # something to show if time runs out
        while not run.expired and (dual is None or dual.bound > target):
            if estimates[-1] + lag <= target and (fresh or len(estimates) > 1):
                dual = self._prove()
                if dual.bound <= target:
                    break
                lag = dual.bound - estimates[-1]
            stalled = len(estimates) > 3 and estimates[-1] + lag - target >= _PATIENCE * (estimates[-3] - estimates[-1])
            if stalled or len(estimates) > _MOST_ROUNDS:
                return self._prove()
            self._renew_triangles()
            estimates.append(self._estimate(self._iterate(_STEADY)))
        return dual

    def end(self) -> Start:
        kept = self.prices[:, CURRENT] > 1e-3 * self.prices[:, STEP]
        prices = self.prices[kept, MEAN].astype(float) * self.unit
        return Start(self.vectors[: self.size].copy(), self.triangles[kept], prices)

    def _estimate(self, total_price: float) -> float:
        return self.trace + self.unit * (float(self.pulls.sum(dtype=float)) + 2 * total_price)

    def _sweep(self, times: int) -> None:
        sweeps.sweep(self.weights, self.bend, self.vectors, self.pulls, _FINAL_OVERSHOOT, times)

    def _iterate(self, rates: Singles) -> float:
        state = self.weights, self.bend, self.vectors, self.pulls, self.columns, self.products
        return sweeps.iterate(*state, self.triangles, self.prices, rates, _OVERSHOOT)

    def _reprice_at_means(self) -> None:
        sweeps.reprice(self.weights, self.products, self.triangles, self.prices, np.float32(0))

    def _renew_triangles(self) -> None:
        """Drop the triangles that have no price, add those that are missed most, and set every step size."""
        size = self.size
        if size > _MOST_WITH_TRIANGLES:
            return
        found, misses = np.empty((size * size // 2, 3), np.int32), np.empty(size * size // 2, np.float32)
        sweeps.multiply(self.vectors, self.columns, self.products, size)
        count, wanted = sweeps.find_missed(self.products, size, found, misses), _NEW_TRIANGLES_A_ROW * size
        worst = found[np.argpartition(-misses[:count], wanted)[:wanted]] if count > wanted else found[:count]
        kept = self.prices[:, CURRENT] > 0
        self.triangles = np.concatenate([self.triangles.compress(kept, axis=0), worst])
        self.prices = np.concatenate([self.prices.compress(kept, axis=0), np.zeros((len(worst), 3), np.float32)])
        members = self.triangles >> 1
        # A vector yields in inverse proportion to its pull, and its triangles share what it can bear.
        load = ((np.bincount(members.ravel(), minlength=size) + 5) / (self.pulls + 1e-30)).take(members)
        self.prices[:, STEP] = _PENALTY / (load[:, 0] + load[:, 1] + load[:, 2])

    def _prove(self) -> Dual:
        """Freeze the prices, and raise the diagonal by the one eigenvalue that makes the bound valid."""
        if len(self.triangles):
            self._iterate(_COOLING)
            self._reprice_at_means()
        vectors = self.vectors.copy()
        self._sweep(_FINAL_SWEEPS)
        self.vectors[:] = vectors
        kept = self.prices[:, CURRENT] > 1e-4 * self.prices[:, STEP]
        triangles, prices = self.triangles[kept], self.prices[kept, CURRENT].astype(float) * self.unit
        priced = self.matrix + _triangle_matrix(triangles, prices, self.size)
        diagonal = self.matrix.diagonal() + self.pulls.astype(float) * self.unit
        weights = _row_weights(priced)
        scale = 1 / np.sqrt(weights)
        shift = np.linalg.eigvalsh((priced - np.diag(diagonal)) * scale * scale[:, None])
        diagonal += (shift[-1] + 4 * self.size * EPS * (1 - shift[0])) * weights
        diagonal[1:] = np.maximum(diagonal[1:], 0)
        bound = diagonal.sum() + 2 * prices.sum() + (len(prices) + self.size) * EPS * (8 * prices.sum())
        return Dual(float(bound), diagonal, triangles, prices)


def _triangle_matrix(triangles: Triangles, prices: Array, size: int) -> Array:
    first, second = triangles[:, [0, 0, 1]], triangles[:, [1, 2, 2]]
    entries = (1 - 2 * ((first ^ second) & 1)) * prices[:, None]
    upper = np.bincount(((first >> 1) * size + (second >> 1)).ravel(), entries.ravel(), size * size).reshape(size, size)
    return np.asarray(upper + upper.T, dtype=float)


def _aligned(rows: int, columns: int) -> Singles:
    """Zeros whose rows start on cache lines."""
    spare = np.zeros(rows * columns + 16, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + rows * columns].reshape(rows, columns)
