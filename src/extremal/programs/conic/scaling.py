"""The one place where a program is scaled, and where its answer is scaled back."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Indices, Matrix
from extremal.model.conic.cones import EXPONENTIAL, ConicSet

# How much each kind of number says about the size of the answer. A bound or an inequality may be far from it.
_BOUND_WEIGHT, _INEQUALITY_WEIGHT, _TYPICAL_WEIGHT = 0.05, 0.3, 1e4


class Solution(NamedTuple):
    """A point and its multipliers. Off the bounds, the gradient + matrix.T @ rows = cone_matrix.T @ cones."""

    z: Array
    rows: Array
    cones: Array


class Scaling:
    """z = columns · ẑ. The factors bring every number as near to 1 as they can, by a robust fit to the logarithms.

    A change of units shifts those logarithms and the fit alike, so it leaves the scaled program the same.
    """

    def __init__(self, conic: ConicSet, c: Array, P: Matrix | None, typical: Array | None = None) -> None:
        logs = _fit_logarithms(conic, c, P, typical)
        self.columns = np.exp2(np.round(logs[: conic.size]))
        matrix = _scale_columns(conic.matrix, self.columns)
        largest = abs(matrix).max(axis=1).toarray().ravel() if matrix.nnz else np.zeros(len(conic.low))
        sides = np.abs([conic.low, conic.high])
        largest = np.where(largest > 0, largest, np.where(np.isfinite(sides), sides, 0).max(axis=0))
        self.rows = np.exp2(-np.round(np.log2(np.where(largest > 0, largest, 1.0))))
        on_cones = logs[conic.size + len(conic.low) + 1 :]
        self.cone_map = _cone_map(conic, _cone_logarithms(conic) @ on_cones) if conic.blocks else np.zeros((0, 0))
        matrix.data *= np.repeat(self.rows, np.diff(matrix.indptr))
        self.set = ConicSet(
            conic.lower / self.columns,
            conic.upper / self.columns,
            matrix,
            conic.low * self.rows,
            conic.high * self.rows,
            self.cone_map @ _scale_columns(conic.cone_matrix, self.columns) if conic.blocks else conic.cone_matrix,
            self.cone_map @ conic.cone_offset,
            conic.blocks,
        )

    def objective(self, c: Array, P: Matrix | None) -> tuple[Array, Matrix | None, float]:
        """The scaled objective, and the factor that it was multiplied by."""
        c = c * self.columns
        if P is not None:
            P = _scale_columns(_scale_columns(P, self.columns).T, self.columns)
        sizes = np.abs(c if P is None else np.append(c, P.diagonal()))
        # Halfway between the largest and the middle entry, so that one penalty term does not drown the others.
        size = np.sqrt(sizes.max()) * np.sqrt(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        factor = float(np.exp2(-np.round(np.log2(max(size, 1e-6 * sizes.max())))))
        return c * factor, None if P is None else P * factor, factor

    def undo(self, solution: Solution, factor: float) -> Solution:
        z, rows, cones = solution
        return Solution(z * self.columns, rows * self.rows / factor, self.cone_map.T @ cones / factor)


def _scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    scaled = sparse.csr_array(matrix, copy=True)
    scaled.data *= factors[scaled.indices]
    return scaled


def _cone_logarithms(conic: ConicSet) -> Matrix:
    """The logarithm of each cone row's factor, from two for each cone: t and s are free, and u follows from them."""
    rows, columns, shares, start = [np.arange(0)], [np.arange(0)], [np.zeros(0)], 0
    for power, lines in conic.cone_rows():
        of_t = np.broadcast_to([1.0, 0.0] + [1 / power] * (lines.shape[1] - 2), lines.shape).ravel()
        own = start + 2 * np.repeat(np.arange(len(lines)), lines.shape[1])
        rows += [lines.ravel()] * 2
        columns += [own, own + 1]
        shares += [of_t, 1 - of_t]
        start += 2 * len(lines)
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(shares), places), (len(conic.cone_offset), start))


def _cone_map(conic: ConicSet, logs: Array) -> Matrix:
    """A map of each cone onto itself. In an exponential cone, scaling t against s shifts u."""
    scaled = sparse.diags_array(np.exp2(logs), format="csr")
    for power, lines in conic.cone_rows():
        if power == EXPONENTIAL:
            t, s, u = lines.T
            shift = np.log(2) * (logs[t] - logs[s]) * np.exp2(logs[s])
            scaled = scaled + sparse.csr_array((shift, (u, s)), scaled.shape)
    return scaled


def _fit_logarithms(conic: ConicSet, c: Array, P: Matrix | None, typical: Array | None) -> Array:
    """Logarithms to base 2 of the factors: for the variables, the rows, the objective, and then the cones."""
    n, m = conic.size, len(conic.low)
    own, none = np.arange(n), np.full(n, -1)
    entries, cones = sparse.coo_array(conic.matrix), sparse.coo_array(conic.cone_matrix)
    every_row, cone_row = np.arange(m), m + 1 + np.arange(len(conic.cone_offset))
    side_weight = np.where(conic.low == conic.high, 0.5, _INEQUALITY_WEIGHT)
    # Each group: numbers, their rows and columns, the power of the column's factor in them, and their weight.
    groups: list[tuple[Array, Indices, Indices, float, Array | float]] = [
        (entries.data, entries.row, entries.col, 1, 1.0),
        (cones.data, cone_row[cones.row], cones.col, 1, 1.0),
        (conic.cone_offset, cone_row, 0 * cone_row, 0, 1.0),
        (c, none + m + 1, own, 1, 1.0),
        *((side, every_row, 0 * every_row, 0, side_weight) for side in (conic.low, conic.high)),
        *((bound, none, own, -1, _BOUND_WEIGHT) for bound in (conic.lower, conic.upper)),
    ]
    if P is not None:
        groups.append((P.diagonal(), none + m + 1, own, 2, 1.0))
    if typical is not None:
        groups.append((typical, none, own, -1, _TYPICAL_WEIGHT))
    numbers, rows, columns, powers, weights = (
        np.concatenate([np.broadcast_to(group[field], len(group[0])) for group in groups]) for field in range(5)
    )
    used = np.isfinite(numbers) & (numbers != 0)
    count = int(used.sum())
    places = np.column_stack([columns[used], n + np.maximum(rows[used], 0)]).ravel()
    shares = np.column_stack([powers[used], rows[used] >= 0]).ravel().astype(float)
    design = sparse.csr_array((shares, places, 2 * np.arange(count + 1)), (count, n + m + 1 + len(cone_row)))
    if conic.blocks:
        design = design @ sparse.block_diag([sparse.eye_array(n + m + 1), _cone_logarithms(conic)], format="csr")
    return np.clip(_robust_fit(design, -np.log2(abs(numbers[used])), weights[used]), -300, 300)


def _robust_fit(design: Matrix, target: Array, weights: Array) -> Array:
    """Least squares, reweighted so that a few numbers far from the rest do not pull the fit along."""
    small = design.shape[0] * design.shape[1] <= 50_000
    design = design.toarray() if small else design
    fit, trust = np.zeros(design.shape[1]), weights
    for _ in range(4):
        if small:
            weighted = design.T * trust
            fit = np.linalg.solve(weighted @ design + 1e-9 * np.eye(len(fit)), weighted @ target)
        else:
            from scipy.sparse.linalg import cg

            weighted = _scale_columns(design.T, trust)
            normal = weighted @ design + 1e-9 * sparse.eye_array(len(fit))
            fit = cg(
                normal, weighted @ target, fit, rtol=1e-6, maxiter=300, M=sparse.diags_array(1 / normal.diagonal())
            )[0]
        misses = abs(design @ fit - target)
        if misses.max(initial=0) <= 6:
            break
        trust = weights / np.maximum(misses / 6, 1) ** 2
    return fit
