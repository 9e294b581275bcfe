"""An interior-point method for the quadratic programs of a mesh, whose matrices are banded.

Junctions are read from the last digits of the answer. A general engine stops short of those, since it factors without
pivoting and must regularise. Here each Newton system is solved by banded elimination with pivoting, and bounds on
single variables are the only rows that are eliminated beforehand, which loses nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from extremal.control.mesh import band
from extremal.control.mesh.basis import Mask
from extremal.engines.clarabel import ConeAnswer
from extremal.model.arrays import Array, Indices
from extremal.model.run import Run

_MOST_STEPS = 80
_MOST_BAND_ENTRIES = 60_000_000
_REGULARISATION = 1e-15
_DEPTH = 1e-19  # the product of slack and multiplier that is aimed for; where both vanish, its root is left in each
_ACCEPTED = 1e-11


class Entries(NamedTuple):
    """A sparse matrix. Entries in one place add up."""

    values: Array
    rows: Indices
    columns: Indices


class _Newton:
    """The system [[P, Aᵀ], [A, -slack / dual]] in the unknowns (x, dual), where an equality has no slack."""

    def __init__(self, P: Entries, A: Entries, size: int, unequal: Mask) -> None:
        self.size, total = size, size + len(unequal)
        values = np.concatenate([P.values, A.values, A.values])
        rows = np.concatenate([P.rows, size + A.rows, A.columns])
        columns = np.concatenate([P.columns, A.columns, size + A.rows])
        self.matrix = sparse.csr_array((values, (rows, columns)), shape=(total, total))
        counts = np.bincount(A.rows, minlength=len(unequal))
        is_bound, self.empty = unequal & (counts <= 1), size + np.flatnonzero(unequal & (counts == 0))
        own = is_bound[A.rows]
        self.bounds, self.bounded, self.entries = size + A.rows[own], A.columns[own], A.values[own]

        order = reverse_cuthill_mckee(self.matrix, symmetric_mode=True)
        self.kept = order[~np.append(np.zeros(size, bool), is_bound)[order]].astype(np.intp)
        place = np.full(total, -1)
        place[self.kept] = np.arange(len(self.kept))
        i, j = place[rows], place[columns]
        inside = np.minimum(i, j) >= 0
        i, j, values = i[inside], j[inside], values[inside]
        self.width = width = int(abs(i - j).max(initial=1))
        self.bounded_place, height = place[self.bounded], 3 * width + 1
        self.too_large = height * len(self.kept) > _MOST_BAND_ENTRIES
        if not self.too_large:
            flat = np.bincount(i * height + width + j - i, values, height * len(self.kept))
            self.band = np.asarray(flat, dtype=float).reshape(-1, height)
            self.band[:, width] += np.where(self.kept < size, _REGULARISATION, -_REGULARISATION)
            self.reach = np.arange(len(self.kept))
            np.maximum.at(self.reach, i, j)
            self.below, self.pivots = np.maximum.accumulate(self.reach), self.reach.copy()

    def factor(self, ratios: Array) -> None:
        """`ratios` holds slack / dual in the place of each inequality, and zero elsewhere."""
        self.factors, self.right, self.pulls = self.band.copy(), self.reach.copy(), self.entries / ratios[self.bounds]
        self.factors[:, self.width] += self._folded(self.entries) - ratios[self.kept]
        self.empty_ratios = ratios[self.empty]
        band.factor(self.factors, self.width, self.right, self.below, self.pivots)

    def solve(self, right: Array) -> Array:
        on_bounds, step = right[self.bounds], np.empty(len(right))
        kept = right[self.kept] + self._folded(on_bounds)
        band.substitute(self.factors, self.width, self.right, self.below, self.pivots, kept)
        step[self.kept] = kept
        step[self.bounds] = self.pulls * (step[self.bounded] - on_bounds / self.entries)
        step[self.empty] = -right[self.empty] / self.empty_ratios
        return step

    def _folded(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.bounded_place, self.pulls * values, len(self.kept)))


def solve_banded(P: Entries, q: Array, A: Entries, b: Array, unequal: Mask, run: Run) -> ConeAnswer | None:
    """Minimise x·Px / 2 + q·x with A x = b, or A x <= b where `unequal`, by Mehrotra's predictor and corrector.

    None means that it did not converge, as when there is no point or no minimum.
    """
    newton, size = _Newton(P, A, len(q), unequal), len(q)
    if newton.too_large:
        return None
    places, target, ratios = size + np.flatnonzero(unequal), np.append(-q, b), np.zeros(size + len(b))
    with np.errstate(all="ignore"):
        ratios[places] = 1.0
        newton.factor(ratios)
        point = newton.solve(target)
        slack = np.maximum(-point[places], 0.3)
        point[places] = dual = np.maximum(point[places], 0.03 / slack)
        best, idle = (np.inf, point, slack), 0
        for steps in range(_MOST_STEPS):
            residual = target - newton.matrix @ point
            residual[places] -= slack
            mean = float(slack @ dual) / max(len(places), 1)
            missed = float(abs(residual).max())
            merit = max(1e-4 * missed / max(1.0, 1e-2 * float(abs(point).max())), mean)
            idle = 0 if merit < 0.7 * best[0] else idle + 1
            best = (merit, point, slack) if merit < best[0] else best
            if merit < _DEPTH or not merit < 1e12 or idle > (1 if best[0] < 1e-16 else 12) or (run.expired and steps):
                break
            if len(places):
                ratios[places] = slack / dual
                newton.factor(ratios)
            point, slack = _advance(newton, point, slack, places, residual, mean)
            dual = point[places]
    merit, point, slack = best
    if not (merit < 1e-15 or (merit < 1e-13 and missed < _ACCEPTED)) or abs(point[:size]).max() > 1e10:
        return None
    every_slack = np.zeros(len(b))
    every_slack[unequal] = slack
    return ConeAnswer("solved", point[:size], point[size:], every_slack, steps, f"Banded{newton.width}")


def _advance(
    newton: _Newton, point: Array, slack: Array, places: Indices, residual: Array, mean: float
) -> tuple[Array, Array]:
    dual, right = point[places], residual.copy()
    right[places] += slack
    step = newton.solve(right)
    if not len(places):
        return point + step, slack
    # Each change is a share of its variable, and their sum is -1 for the predictor.
    of_dual = step[places] / dual
    of_slack = -1 - of_dual
    length = 1 / max(1.0, -of_dual.min(), -of_slack.min())
    products = slack * dual
    centring = (products @ ((1 + length * of_dual) * (1 + length * of_slack)) / len(places) / mean) ** 3
    wanted = min(centring, 1.0) * mean / products - 1 - min(1.0, 2 * length) * of_dual * of_slack
    right[places] = residual[places] - slack * wanted
    step = newton.solve(right)
    of_dual = step[places] / dual
    of_slack = wanted - of_dual
    length = min(1.0, (1 - min(0.01, max(centring, 1e-4))) / max(1e-9, -of_dual.min(), -of_slack.min()))
    return point + length * step, slack * (1 + length * of_slack)
