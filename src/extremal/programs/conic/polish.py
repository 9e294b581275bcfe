"""Take an engine's answer to full precision, by Newton's method on the constraints that hold with equality."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from extremal.model.arrays import Array, Indices, Matrix, dense
from extremal.model.conic.cones import EXPONENTIAL, ConicSet
from extremal.model.run import Run
from extremal.programs.conic.scaling import Solution

_SMALL = 200  # up to this many variables and rows, dense arrays are faster
_PROXIMAL = 1e-9  # keeps a degenerate answer near the engine's, where its multipliers have the right signs
_NOISE = 1e-13


class Surface(NamedTuple):
    """Cones of one block, each written as h = s·φ(u/s) - t <= 0 on its line of rows (t, s, u)."""

    power: Array
    lines: Indices

    def at(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """h, its gradient, the ratio r = u/s, and the factor of the Hessian, which is factor · |du - r·ds|²."""
        t, s, u = values[self.lines[:, 0]], values[self.lines[:, 1]], values[self.lines[:, 2:]]
        r, p = u / s[:, None], self.power
        if np.isinf(p).any():
            height = bend = np.exp(r[:, 0])
            slope = height[:, None]
        else:
            length = np.linalg.norm(r, axis=1)
            height, bend = length**p, p * (p - 1) * np.maximum(length, 1e-30) ** (p - 2)
            slope = r * (bend / (p - 1))[:, None]
        normal = np.column_stack([-np.ones(len(t)), height - np.vecdot(r, slope), slope])
        return np.where(s > 0, s * height - t, np.inf), normal, r, bend / s


@dataclass
class Binding:
    """The side, -1 or 1, at which each bound and row holds, the cones that touch, and the cone rows held at zero."""

    bounds: Array
    rows: Array
    touching: list[NDArray[np.bool]]
    pinned: NDArray[np.bool]


def polish(conic: ConicSet, c: Array, P: Matrix | None, start: Solution, run: Run, rounds: int = 12) -> Solution | None:
    """A solution of the optimality conditions near `start`, or None. The program must be well scaled."""
    if conic.size + len(conic.low) + len(conic.cone_offset) <= _SMALL:
        conic = replace(conic, matrix=dense(conic.matrix), cone_matrix=dense(conic.cone_matrix))
        P = None if P is None else dense(P)
    with np.errstate(all="ignore"):
        polisher = _Polisher(conic, c, P, start)
        for _ in range(rounds):
            found = None if run.expired else polisher.newton()
            if found is None:
                return None
            if not polisher.rebind(found[0]):
                return found[0] if found[1] <= 1e-9 else None
    return None


class _Polisher:
    def __init__(self, conic: ConicSet, c: Array, P: Matrix | None, start: Solution) -> None:
        self.conic, self.c, self.P, self.start = conic, c, P, start
        values, duals = conic.cone_matrix @ start.z + conic.cone_offset, start.cones
        self.surfaces = [_surface(power, lines, values) for power, lines in conic.cone_rows()]
        pinned, touching = np.zeros(len(values), bool), []
        for surface in self.surfaces:
            lines, pulls = surface.lines, abs(duals[surface.lines])
            if np.isinf(surface.power).any():
                flat = values[lines[:, 1]] < 1e-9 * np.maximum(abs(values[lines]).max(axis=1), 1)
                pinned[lines] = flat[:, None] & (pulls > abs(values[lines]))
            else:
                flat = abs(values[lines]).max(axis=1) < 1e-7 * pulls.max(axis=1)
                pinned[lines] = flat[:, None]
            touching.append(~flat & (pulls[:, 0] > -surface.at(values)[0]))
        bounds = _sides(start.z, conic.lower, conic.upper, -self.rates(start))
        self.binding = Binding(
            bounds, _sides(conic.matrix @ start.z, conic.low, conic.high, start.rows), touching, pinned
        )

    def rates(self, solution: Solution) -> Array:
        z, rows, cones = solution
        slope = self.c if self.P is None else self.c + self.P @ z
        return np.asarray(slope + self.conic.matrix.T @ rows - self.conic.cone_matrix.T @ cones)

    def newton(self) -> tuple[Solution, float] | None:
        """The solution with the present binding, and its residual."""
        conic, binding, start = self.conic, self.binding, self.start
        z = np.where(binding.bounds > 0, conic.upper, np.where(binding.bounds < 0, conic.lower, start.z))
        free, rows, pinned = map(np.flatnonzero, (binding.bounds == 0, binding.rows, binding.pinned))
        surfaces = [Surface(s.power[on], s.lines[on]) for s, on in zip(self.surfaces, binding.touching, strict=True)]
        surfaces = [surface for surface in surfaces if len(surface.lines)]
        flat = _stacked([conic.matrix[rows], conic.cone_matrix[pinned]])
        target = np.append(np.where(binding.rows > 0, conic.high, conic.low)[rows], -conic.cone_offset[pinned])
        pulls = np.concatenate(
            [start.rows[rows], -start.cones[pinned], *(start.cones[s.lines[:, 0]] for s in surfaces)]
        )
        best, least, solve, last = None, np.inf, None, np.inf
        for iteration in range(40 if surfaces else 12):
            misses, normals, bends = self._curved(surfaces, z, pulls[len(target) :])
            jacobian = _stacked([flat, normals @ conic.cone_matrix]) if surfaces else flat
            slope = self.c if self.P is None else self.c + self.P @ z
            residual = np.concatenate([(slope + jacobian.T @ pulls)[free], flat @ z - target, misses])
            size = float(abs(residual).max(initial=0))
            if size < least:
                best, least = self._solution(z, pulls, rows, pinned, normals), size
            stalled = size >= 0.8 * last and (least < 1e-12 or not surfaces)
            if (
                not np.isfinite(size)
                or size == 0
                or (stalled and iteration > 1)
                or (iteration > 8 and size > 1e3 * least)
            ):
                break
            if solve is None or (surfaces and size > 1e-13):
                solve = _factored(self._hessian(bends), jacobian, free)
            last, step, move = size, -solve(residual), np.zeros(len(z))
            move[free] = step[: len(free)]
            share = self._room(surfaces, z, move)
            z, pulls = z + share * move, pulls + share * step[len(free) :]
            if not surfaces and iteration == 0:
                least = np.inf  # where the binding is wrong, only the step shows what to change
        return None if best is None else (best, least)

    def rebind(self, found: Solution) -> bool:
        """Bind what is broken and release what pulls the wrong way. Says whether anything changed."""
        conic, binding = self.conic, self.binding
        primal, dual = (_NOISE * max(1.0, abs(each).max(initial=0)) for each in (found.z, found.rows))
        bounds = _resided(binding.bounds, found.z, conic.lower, conic.upper, -self.rates(found), primal, dual)
        rows = _resided(binding.rows, conic.matrix @ found.z, conic.low, conic.high, found.rows, primal, dual)
        values = conic.cone_matrix @ found.z + conic.cone_offset
        touching = []
        for surface, on in zip(self.surfaces, binding.touching, strict=True):
            broken = (surface.at(values)[0] > primal) & (abs(values[surface.lines]).max(axis=1) > primal)
            broken &= ~binding.pinned[surface.lines].any(axis=1)
            touching.append(np.where(on, found.cones[surface.lines[:, 0]] >= -dual, broken))
        self.binding = Binding(bounds, rows, touching, binding.pinned)
        pairs = zip([bounds, rows, *touching], [binding.bounds, binding.rows, *binding.touching], strict=True)
        return not all(np.array_equal(new, old) for new, old in pairs)

    def _curved(self, surfaces: list[Surface], z: Array, pulls: Array) -> tuple[Array, Matrix, Matrix]:
        """In terms of the cone rows: each h, their gradients, and R such that R.T @ R is the Hessian of pulls·h."""
        if not surfaces:
            return np.zeros(0), None, None
        values = self.conic.cone_matrix @ z + self.conic.cone_offset
        misses, normals, bends, done = [], [], [], 0
        for surface in surfaces:
            miss, normal, r, factor = surface.at(values)
            root = np.repeat(np.sqrt(factor * np.maximum(pulls[done : done + len(miss)], 0)), r.shape[1])
            pairs = np.column_stack([np.repeat(surface.lines[:, 1], r.shape[1]), surface.lines[:, 2:].ravel()])
            misses.append(miss)
            normals.append(self._spread(normal, surface.lines))
            bends.append(self._spread(np.column_stack([-root * r.ravel(), root]), pairs))
            done += len(miss)
        return np.concatenate(misses), _stacked(normals), _stacked(bends)

    def _spread(self, entries: Array, places: Indices) -> Matrix:
        """A matrix over the cone rows, with each line of `entries` in the columns of that line of `places`."""
        shape = len(entries), len(self.conic.cone_offset)
        if sparse.issparse(self.conic.cone_matrix):
            return sparse.csr_array((entries.ravel(), places.ravel(), np.arange(shape[0] + 1) * places.shape[1]), shape)
        matrix = np.zeros(shape)
        np.put_along_axis(matrix, places, entries, axis=1)
        return matrix

    def _hessian(self, bends: Matrix | None) -> Matrix | None:
        if bends is None:
            return self.P
        root = bends @ self.conic.cone_matrix
        if sparse.issparse(root) and root.nnz > 0.1 * root.shape[1] ** 2:
            root = root.toarray()
        return root.T @ root if self.P is None else root.T @ root + self.P

    def _room(self, surfaces: list[Surface], z: Array, move: Array) -> float:
        """The share of a move that keeps every s positive."""
        if not surfaces:
            return 1.0
        rows = np.concatenate([surface.lines[:, 1] for surface in surfaces])
        fall = -(self.conic.cone_matrix @ move)[rows] / (self.conic.cone_matrix @ z + self.conic.cone_offset)[rows]
        return 0.9 / max(0.9, fall.max())

    def _solution(self, z: Array, pulls: Array, rows: Indices, pinned: Indices, normals: Matrix | None) -> Solution:
        on_rows, on_pinned, on_surfaces = np.split(pulls, [len(rows), len(rows) + len(pinned)])
        multipliers = np.zeros(len(self.conic.low))
        cones = np.zeros(len(self.conic.cone_offset)) if normals is None else -(normals.T @ on_surfaces)
        multipliers[rows], cones[pinned] = on_rows, -on_pinned
        return Solution(z, multipliers, cones)


def _surface(power: float, lines: Indices, values: Array) -> Surface:
    """In a power cone t and s can trade places, so the greater one is taken as the divisor."""
    if power == EXPONENTIAL:
        return Surface(np.full(len(lines), power), lines)
    swapped, lines = values[lines[:, 0]] > values[lines[:, 1]], lines.copy()
    lines[swapped, :2] = lines[swapped, 1::-1]
    return Surface(np.where(swapped, power / (power - 1), power), lines)


def _sides(values: Array, low: Array, high: Array, pulls: Array) -> Array:
    """A side binds where its multiplier is greater than its slack."""
    at_high, at_low = high - values <= np.maximum(pulls, _NOISE), values - low <= np.maximum(-pulls, _NOISE)
    return np.where((low == high) | (at_high & ~(at_low & (pulls < 0))), 1, np.where(at_low, -1, 0))


def _resided(sides: Array, values: Array, low: Array, high: Array, pulls: Array, primal: float, dual: float) -> Array:
    broken = np.where(values > high + primal, 1, np.where(values < low - primal, -1, 0))
    return np.where(sides == 0, broken, np.where((sides * pulls < -dual) & (low < high), 0, sides))


def _stacked(parts: list[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    return sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.vstack(parts)


def _factored(hessian: Matrix | None, jacobian: Matrix, free: Indices) -> Callable[[Array], Any]:
    """A solver for Newton's equations on the free variables."""
    rows, n = jacobian[:, free], len(free)
    block = None if hessian is None else hessian[free][:, free]
    shift = _PROXIMAL * np.append(np.ones(n), -np.ones(rows.shape[0]))
    entries = rows.size + (0 if block is None else block.size)
    if len(shift) <= _SMALL or entries > 0.05 * len(shift) ** 2:
        system = np.diag(shift)
        system[n:, :n] = dense(rows)
        system[:n, n:] = system[n:, :n].T
        if block is not None:
            system[:n, :n] += dense(block)
        factors, pivots, _ = lapack.dgetrf(system.T, overwrite_a=True)
        return lambda side: lapack.dgetrs(factors, pivots, side)[0]
    from scipy.sparse.linalg import splu

    block = sparse.csr_array((n, n) if block is None else block)
    system = (sparse.block_array([[block, rows.T], [rows, None]]) + sparse.diags_array(shift)).tocsc()
    # Pivoting is safer, but on a large system it fills the factors.
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    try:
        return splu(system, **(symmetric if len(shift) > 3000 else {})).solve  # type: ignore[no-any-return]
    except RuntimeError:
        return lambda side: np.full(len(side), np.nan)
