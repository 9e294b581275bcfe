"""A convex set given by bounds, rows and cones.

Every cone is the closure of {(t, s, u): s > 0, s·φ(u/s) <= t}, where φ(r) is |r|^power or exp(r). With s = 1 that is
the epigraph of φ, and with power 2 and s = t it says |u| <= t. Only for power 2 may u be a vector.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Indices, Matrix

EXPONENTIAL = np.inf  # the power that stands for φ = exp


class Block(NamedTuple):
    """`number` cones of one shape, each on `width` consecutive rows (t, s, u)."""

    power: float
    number: int
    width: int


@dataclass(frozen=True, eq=False)
class ConicSet:
    """lower <= z <= upper, low <= matrix @ z <= high, and cone_matrix @ z + cone_offset in the cones of `blocks`.

    `implied` returns tighter bounds, which a proof may use but which a solver need not be told.
    """

    lower: Array
    upper: Array
    matrix: Matrix
    low: Array
    high: Array
    cone_matrix: Matrix
    cone_offset: Array
    blocks: tuple[Block, ...] = ()
    implied: Callable[[], tuple[Array, Array]] | None = None

    @property
    def size(self) -> int:
        return len(self.lower)

    def cone_rows(self) -> Iterator[tuple[float, Indices]]:
        """For each block, its power and its row numbers, with one cone to a line."""
        start = 0
        for power, number, width in self.blocks:
            yield power, start + np.arange(number * width).reshape(number, width)
            start += number * width

    def with_rows(self, matrix: Matrix, low: Array | float, high: Array | float) -> "ConicSet":
        added = sparse.csr_array(np.atleast_2d(matrix) if isinstance(matrix, np.ndarray) else matrix)
        return replace(
            self,
            matrix=sparse.vstack([sparse.csr_array(self.matrix), added], format="csr"),
            low=np.append(self.low, np.broadcast_to(low, added.shape[0])),
            high=np.append(self.high, np.broadcast_to(high, added.shape[0])),
        )

    def with_variables(self, lower: Array, upper: Array, columns: Matrix | None = None) -> "ConicSet":
        """The set with more variables, which enter the rows through `columns` and the cones not at all."""
        columns = sparse.csr_array((len(self.low), len(lower)) if columns is None else columns)
        unused = sparse.csr_array((len(self.cone_offset), len(lower)))
        return replace(
            self,
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            matrix=sparse.hstack([sparse.csr_array(self.matrix), columns], format="csr"),
            cone_matrix=sparse.hstack([sparse.csr_array(self.cone_matrix), unused], format="csr"),
            implied=None,
        )

    def keeping_cones(self, kept: list[Indices]) -> "ConicSet":
        """The set with only some of its cones, given as lines of `cone_rows` block by block."""
        rows = np.concatenate([np.arange(0), *(each.ravel() for each in kept)])
        blocks = tuple(Block(old.power, *new.shape) for old, new in zip(self.blocks, kept, strict=True) if len(new))
        return replace(self, cone_matrix=self.cone_matrix[rows], cone_offset=self.cone_offset[rows], blocks=blocks)

    def admissible(self, duals: Array) -> Array:
        """Multipliers near `duals` whose product with every point of the cones is at least zero."""
        duals = np.array(duals, dtype=float).reshape(len(self.cone_offset))
        for power, rows in self.cone_rows():
            on_t, on_s, on_u = np.maximum(duals[rows[:, 0]], 0), duals[rows[:, 1]], duals[rows[:, 2:]]
            with np.errstate(all="ignore"):
                if power == EXPONENTIAL:
                    pull = np.where(on_t > 0, np.maximum(-on_u[:, 0], 0), 0)
                    on_s = np.maximum(on_s, np.where(pull > 0, pull * (np.log(pull / on_t) - 1), 0))
                    on_u = -pull[:, None]
                else:
                    on_s, length = np.maximum(on_s, 0), np.linalg.norm(on_u, axis=1)
                    most = dual_reach(power, on_t, on_s)
                    on_u = on_u * np.where(length > most, most / length, 1.0)[:, None]
            duals[rows] = np.column_stack([on_t, on_s, on_u])
        return duals


def dual_reach(power: float, on_t: Array, on_s: Array) -> Array:
    """The greatest length of a multiplier on u that those on t and s allow, by Young's inequality."""
    share = 1 / power
    return np.asarray((on_t / share) ** share * (on_s / (1 - share)) ** (1 - share))


def polyhedron(lower: Array, upper: Array, matrix: Matrix, low: Array, high: Array) -> ConicSet:
    return ConicSet(lower, upper, matrix, low, high, np.zeros((0, len(lower))), np.zeros(0))
