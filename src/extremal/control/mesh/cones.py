"""Gather a sparse cone program from stacks of small dense blocks."""

from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from extremal.control.mesh.interior import Entries, solve_banded
from extremal.engines.clarabel import ConeAnswer, ConeKind, solve_cones
from extremal.model.arrays import Array, Indices, Matrix
from extremal.model.run import Run

_CLARABEL: dict[str, Any] = {
    "tolerance": 1e-12,
    "iterative_refinement_reltol": 1e-15,
    "iterative_refinement_abstol": 1e-15,
    "max_threads": 1,
}
_ATTEMPTS: list[dict[str, Any]] = [
    {},
    {"max_step_fraction": 0.85, "equilibrate_enable": False},
    {"max_step_fraction": 0.7},
]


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
        return float(
            (w * (self.slope if self.hessian is None else self.slope + (self.hessian @ w[..., None])[..., 0] / 2)).sum()
        )


class ConeProgram:
    def __init__(self, size: int) -> None:
        self.size, self.height = size, 0
        self.unit = 1.0  # the size of the last objective
        self.preference: Quadric | None = None  # a slight cost, as a share of the objective's size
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

    def minimize(self, terms: list[Quadric], run: Run) -> ConeAnswer:
        """The multipliers are those of the objective as given, though it is solved at a size of one."""
        q = np.zeros(self.size)
        for term in terms:
            q += np.bincount(term.columns.ravel(), term.slope.ravel(), self.size)
        squares = [_square_entries(term.hessian, term.columns) for term in terms if term.hessian is not None]
        self.unit = unit = max([abs(q).max(), *(abs(each[0]).max(initial=0) for each in squares)]) or 1.0
        if self.preference and self.preference.hessian is not None:
            squares.append(_square_entries(unit * self.preference.hessian, self.preference.columns))
        P, A, b = (
            _joined([(values / unit, i, j) for values, i, j in squares]),
            _joined(self._entries),
            np.concatenate(self._sides),
        )
        kinds, heights = np.array([kind for kind, _ in self.cones]), [int(height) for _, height in self.cones]
        answer = None
        if "second-order" not in kinds:
            answer = solve_banded(P, q / unit, A, b, np.repeat(kinds != "zero", heights), run)
        if answer is None:
            matrices = _matrix(P, self.size, self.size), _matrix(A, self.height, self.size)
            for settings in _ATTEMPTS:
                answer = solve_cones(
                    matrices[0], q / unit, matrices[1], b, self.cones, seconds=run.seconds_left, **_CLARABEL, **settings
                )
                if answer.status != "failed" or run.expired:
                    break
        assert answer is not None
        return answer._replace(dual=answer.dual * unit)


def _square_entries(hessian: Array, columns: Indices) -> tuple[Array, Indices, Indices]:
    k, i, j = np.nonzero(hessian)
    return hessian[k, i, j], columns[k, i], columns[k, j]


def _joined(parts: list[tuple[Array, Indices, Indices]]) -> Entries:
    nothing = np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.intp)
    return Entries(*(np.concatenate(part) for part in zip(nothing, *parts, strict=True)))


def _matrix(entries: Entries, *shape: int) -> Matrix:
    return sparse.csc_matrix((entries.values, (entries.rows, entries.columns)), shape=shape)
