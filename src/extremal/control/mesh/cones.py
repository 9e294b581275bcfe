"""Gather a sparse cone program from stacks of small dense blocks."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from extremal.control.mesh.polish import polished
from extremal.engines.clarabel import ConeAnswer, ConeKind, solve_cones
from extremal.model.arrays import Array, Indices, Matrix

# The bound and the junctions are read from the multipliers, so the engine runs on until rounding stops it.
_SETTINGS = {
    "tolerance": 1e-13,
    "static_regularization_constant": 1e-11,
    "iterative_refinement_reltol": 1e-15,
    "iterative_refinement_abstol": 1e-15,
    "equilibrate_enable": False,
    "max_threads": 1,
    "max_iter": 100,
}


class Block(NamedTuple):
    """Where a stack of constraints lies among the rows."""

    rows: slice
    shape: tuple[int, ...]

    def of(self, values: Array) -> Array:
        return values[self.rows].reshape(self.shape)


class Quadric(NamedTuple):
    """The sum over a stack of w·(hessian w) / 2 + slope·w, where w holds the variables in `columns`."""

    columns: Indices
    slope: Array
    hessian: Array | None = None

    def at(self, point: Array) -> float:
        w = point[self.columns]
        return float((w * (self.slope if self.hessian is None else self.slope + (self.hessian @ w[..., None])[..., 0] / 2)).sum())


class ConeProgram:
    def __init__(self, size: int) -> None:
        self.size, self.height = size, 0
        self.unit = 1.0  # the size of the last objective
        self.cones: list[ConeKind] = []
        self._entries: list[tuple[Array, Indices, Indices]] = []
        self._sides: list[Array] = []

    def new_variables(self, *shape: int) -> Indices:
        first, self.size = self.size, self.size + int(np.prod(shape))
        return np.arange(first, self.size).reshape(shape)

    def require(self, kind: Literal["zero", "nonnegative", "second-order"], maps: Array, columns: Indices) -> Block:
        """Put minus maps[k] @ (variables[columns[k]], 1) in the cone, for each k; so "nonnegative" means <= 0.

        The last axis but one of `maps` runs through a second-order cone. A stack of one map serves every k.
        """
        shape = (len(columns), *maps.shape[1:-1])
        count = int(np.prod(shape))
        block = Block(slice(self.height, self.height + count), shape)
        if count:
            flat = np.broadcast_to(maps, (*shape, maps.shape[-1])).reshape(len(columns), -1, maps.shape[-1])
            k, row, column = np.nonzero(flat[:, :, :-1])
            self._entries.append((flat[k, row, column], self.height + k * flat.shape[1] + row, columns[k, column]))
            self._sides.append(-flat[:, :, -1].ravel())
            self.cones += [(kind, shape[-1])] * (count // shape[-1]) if kind == "second-order" else [(kind, count)]
            self.height += count
        return block

    def minimize(self, terms: list[Quadric], seconds: float) -> ConeAnswer:
        """The multipliers are those of the objective as given, though it is solved at a size of one."""
        q = np.zeros(self.size)
        for term in terms:
            q += np.bincount(term.columns.ravel(), term.slope.ravel(), self.size)
        squares = [_square_entries(term.hessian, term.columns) for term in terms if term.hessian is not None]
        P = _matrix(squares, (self.size, self.size)) if squares else None
        self.unit = unit = max(abs(q).max(), 0.0 if P is None else abs(P.data).max(initial=0)) or 1.0
        if P is not None:
            P.data /= unit
        A, b = _matrix(self._entries, (self.height, self.size)), np.concatenate(self._sides)
        answer = solve_cones(P, q / unit, A, b, self.cones, seconds=seconds, **_SETTINGS)
        if P is not None and answer.status != "infeasible" and answer.status != "unbounded" and all(kind != "second-order" for kind, _ in self.cones):
            equal = np.repeat([kind == "zero" for kind, _ in self.cones], [int(size) for _, size in self.cones])
            answer = polished(P, q / unit, A, b, equal, answer)
        return answer._replace(dual=answer.dual * unit)


def _square_entries(hessian: Array, columns: Indices) -> tuple[Array, Indices, Indices]:
    k, i, j = np.nonzero(hessian)
    return hessian[k, i, j], columns[k, i], columns[k, j]


def _matrix(entries: list[tuple[Array, Indices, Indices]], shape: tuple[int, int]) -> Matrix:
    values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
    return sparse.csc_matrix((values, (rows, columns)), shape=shape)
