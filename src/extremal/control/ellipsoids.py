"""Read a curved constraint as an ellipsoid."""

from dataclasses import dataclass

import numpy as np

from extremal.model.arrays import Array, dense
from extremal.model.constraints import CurvedConstraint
from extremal.model.errors import ProblemError
from extremal.model.functions import Quadratic, Root


class EmptySet(Exception):
    """The constraints on the initial state, the final state or the controls admit no point."""

    def __init__(self, which: str, labels: list[str]) -> None:
        super().__init__(which, labels)
        self.which, self.labels = which, labels


@dataclass(frozen=True)
class Ellipsoid:
    """|rows @ x - middle| <= radius, with independent rows. `rate` is the radius's change per unit of right side."""

    rows: Array
    middle: Array
    radius: float
    rate: float


def as_ellipsoid(constraint: CurvedConstraint, which: str) -> Ellipsoid:
    refusal = ProblemError(f"'{constraint.label}' is neither linear nor a ball or ellipsoid, as {which} must be")
    function = constraint.function
    sign = 1 if constraint.low == -np.inf else -1
    if (
        np.isfinite(constraint.low)
        and np.isfinite(constraint.high)
        and not (constraint.low <= 0 and _is_norm(function))
    ):
        raise refusal
    sign = 1 if _is_norm(function) and np.isfinite(constraint.high) else sign
    function, level = (function, constraint.high) if sign > 0 else (-function, -constraint.low)
    slope = 1.0
    if isinstance(function, Root) and function.sign > 0:
        if level < 0:
            raise EmptySet(which, [constraint.label])
        level, slope = (level / function.sign) ** 2, 2 * level / function.sign**2
        function = function.inner
    if not isinstance(function, Quadratic):
        raise refusal
    rows, signs = square_roots(dense(function.A))
    middle = np.linalg.lstsq(rows.T / _column_sizes(rows)[:, None], -function.b / 2 / _column_sizes(rows))[0]
    if (
        not len(rows)
        or signs.min() < 0
        or (abs(2 * middle @ rows + function.b) > 1e-9 * (abs(middle) @ abs(rows))).any()
    ):
        raise refusal
    square = level - function.k + float(middle @ middle)
    if square < -1e-13 * (abs(level) + abs(function.k)):
        raise EmptySet(which, [constraint.label])
    radius = float(np.sqrt(max(square, 0)))
    return Ellipsoid(rows, np.asarray(middle), radius, sign * slope / (2 * radius) if radius else np.nan)


def square_roots(A: Array) -> tuple[Array, Array]:
    """Independent rows F and signs with A = Fᵀ diag(signs) F, whatever the units of the variables."""
    used = np.flatnonzero(A.any(axis=0))
    block = A[np.ix_(used, used)]
    scale = np.sqrt(np.where(block.diagonal() != 0, abs(block.diagonal()), abs(block).max(axis=0, initial=0)))
    values, vectors = np.linalg.eigh(block / np.outer(scale, scale))
    kept = abs(values) > 1e-14 * len(used) * abs(values).max(initial=0)
    rows = np.zeros((kept.sum(), len(A)))
    rows[:, used] = (vectors[:, kept] * np.sqrt(abs(values[kept]))).T * scale
    return rows, np.sign(values[kept])


def _is_norm(function: object) -> bool:
    return isinstance(function, Root) and function.sign > 0


def _column_sizes(rows: Array) -> Array:
    sizes = np.linalg.norm(rows, axis=0)
    return np.where(sizes > 0, sizes, 1.0)
