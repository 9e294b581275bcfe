"""Constraints as the user stated them, each under its own label."""

from dataclasses import dataclass
from typing import TypeAlias

from extremal.model.arrays import Array, Indices, Matrix
from extremal.model.coefficient import Coefficient
from extremal.model.functions import Function

FEASIBILITY = 1e-8  # a constraint holds if it does so to this fraction of the size of its own terms


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """low <= matrix @ x <= high, with infinities for absent sides.

    A row is the left side less the right, so that moving `low` or `high` moves the user's right side.
    """

    label: str
    matrix: Matrix
    low: Array
    high: Array
    entries: Indices | None = None  # where several rows stand for one written entry, as for abs(x) <= 1: which


@dataclass(frozen=True, eq=False)
class CurvedConstraint:
    """low <= function(x) <= high. The entries of a vector constraint share one label."""

    label: str
    function: Function
    low: float
    high: float


Constraint: TypeAlias = LinearConstraint | CurvedConstraint


@dataclass(frozen=True, eq=False)
class Limit:
    """state(t) @ x + control(t) @ u <= bound(t), row by row, at all times."""

    label: str
    state: Coefficient
    control: Coefficient
    bound: Coefficient
