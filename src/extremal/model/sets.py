"""Convex sets. Each is known by its support function: given a direction, the farthest point."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Matrix, as_array, as_matrix, as_number, as_vector
from extremal.model.constraints import Constraint, CurvedConstraint, LinearConstraint
from extremal.model.errors import ProblemError
from extremal.model.frozen import Frozen
from extremal.model.functions import Quadratic, Root
from extremal.model.region import Region


class SupportPlanes(NamedTuple):
    """For each direction d: a farthest point of the set, and a height that d·x never passes on the set.

    `proofs[i]` is whatever, beyond d, lets `verify` recompute `heights[i]`: multipliers, as a rule.
    """

    points: Array
    heights: Array
    proofs: list[Any]


class ConvexSet(ABC):
    """All that the general methods know of a set. `size` is None while a number stands for every entry."""

    size: int | None

    @abstractmethod
    def support(self, direction: Any) -> Array:
        """A point of the set that lies farthest along `direction`."""

    def support_planes(self, directions: Array) -> SupportPlanes:
        """The support function for each row of `directions`."""
        points = np.array([self.support(direction) for direction in directions])
        return SupportPlanes(points, np.einsum("ij,ij->i", points, directions), [None] * len(points))


class StatedSet(Frozen, ConvexSet):
    """A set that constraints describe, so that a problem can be stated on it."""

    @abstractmethod
    def constraints(self, size: int, name: str) -> list[Constraint]:
        """The set as constraints on a vector called `name`."""


class Box(StatedSet):
    """low <= x <= high. A number stands for every entry, and an infinity or None for no bound."""

    low: Array
    high: Array

    def __init__(self, low: Any = None, high: Any = None) -> None:
        low = as_array(-np.inf if low is None else low, "low of Box", infinite=True)
        high = as_array(np.inf if high is None else high, "high of Box", infinite=True)
        size = max(low.size, high.size) if low.ndim or high.ndim else None
        if size is not None:
            low = as_vector(low, "low of Box", size, infinite=True)
            high = as_vector(high, "high of Box", size, infinite=True)
        if np.any(low == np.inf) or np.any(high == -np.inf):
            raise ProblemError("low of Box cannot be +inf, nor high -inf")
        self._set(low=low, high=high, size=size)

    def support(self, direction: Any) -> Array:
        direction = as_vector(direction, "the direction", self.size)
        level = np.clip(0.0, self.low, self.high)
        return np.where(direction > 0, self.high, np.where(direction < 0, self.low, level))

    def constraints(self, size: int, name: str) -> list[Constraint]:
        low, high = np.broadcast_to(self.low, size), np.broadcast_to(self.high, size)
        return [LinearConstraint(f"low <= {name} <= high", sparse.eye_array(size, format="csr"), low, high)]


class Polytope(StatedSet):
    """A @ x <= b, A_eq @ x = b_eq and low <= x <= high. Any of these may be left out."""

    size: int
    blocks: tuple[tuple[str, Matrix, Array, Array], ...]
    box: Box

    def __init__(
        self, A: Any = None, b: Any = None, *, A_eq: Any = None, b_eq: Any = None, low: Any = None, high: Any = None
    ) -> None:
        blocks = []
        if A is not None or b is not None:
            A = as_matrix(A, "A of Polytope")
            b = as_vector(b, "b of Polytope", A.shape[0])
            blocks.append(("A @ {} <= b", A, np.full(len(b), -np.inf), b))
        if A_eq is not None or b_eq is not None:
            A_eq = as_matrix(A_eq, "A_eq of Polytope")
            b_eq = as_vector(b_eq, "b_eq of Polytope", A_eq.shape[0])
            blocks.append(("A_eq @ {} = b_eq", A_eq, b_eq, b_eq))
        if not blocks:
            raise ProblemError("a Polytope needs A and b, or A_eq and b_eq; for bounds alone use Box")
        box = Box(low, high)
        sizes = {block[1].shape[1] for block in blocks} | ({box.size} if box.size else set())
        if len(sizes) > 1:
            raise ProblemError(f"the parts of the Polytope disagree on the number of variables: {sorted(sizes)}")
        self._set(blocks=tuple(blocks), box=box, size=sizes.pop())

    def support(self, direction: Any) -> Array:
        from scipy.optimize import Bounds, milp

        rows = [(matrix, low, high) for _, matrix, low, high in self.blocks]
        cost = -as_vector(direction, "the direction", self.size)
        answer = milp(cost / (abs(cost).max() or 1), constraints=rows, bounds=Bounds(self.box.low, self.box.high))
        if not answer.success:
            raise ProblemError(f"the Polytope has no farthest point in that direction: {answer.message}")
        return np.asarray(answer.x)

    def constraints(self, size: int, name: str) -> list[Constraint]:
        rows: list[Constraint] = [
            LinearConstraint(label.format(name), A, low, high) for label, A, low, high in self.blocks
        ]
        bounded = np.isfinite(self.box.low).any() or np.isfinite(self.box.high).any()
        return rows + (self.box.constraints(size, name) if bounded else [])


class Ball(StatedSet):
    """norm(x - center) <= radius. A number as the center stands for every entry."""

    center: Array
    radius: float

    def __init__(self, center: Any, radius: float) -> None:
        center, radius = as_array(center, "the center of Ball"), as_number(radius, "the radius of Ball")
        if radius < 0:
            raise ProblemError(f"the radius of Ball is {radius}, but cannot be negative")
        if center.ndim:
            center = as_vector(center, "the center of Ball")
        self._set(center=center, radius=radius, size=len(center) if center.ndim else None)

    def support(self, direction: Any) -> Array:
        direction = as_vector(direction, "the direction", self.size)
        return np.asarray(self.center + self.radius * direction / (float(np.linalg.norm(direction)) or 1.0))

    def constraints(self, size: int, name: str) -> list[Constraint]:
        center = np.broadcast_to(self.center, size)
        if self.radius == 0:
            return Box(center, center).constraints(size, name)
        distance = Root(Quadratic(sparse.eye_array(size), -2 * center, float(center @ center)))
        return [CurvedConstraint(f"norm({name} - center) <= radius", distance, -np.inf, self.radius)]


def stated_size(given: Any) -> int | None:
    """The number of variables that a set, or a list of sets, fixes."""
    sets = given if isinstance(given, list | tuple) else [given]
    return next((each.size for each in sets if isinstance(each, StatedSet | Region) and each.size), None)


def as_region(given: Any, size: int, name: str, role: str) -> Region:
    """A region from a set, a list of sets that all hold, a point, or None. `role` names the argument."""
    if isinstance(given, Region):
        return given
    if given is None:
        return Region(size)
    sets = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(each, StatedSet) for each in sets):
        point = as_vector(given, role, size)
        identity = sparse.eye_array(size, format="csr")
        return Region(size, [LinearConstraint(f"{name} = {role}", identity, point, point)])
    for each in sets:
        if each.size not in (None, size):
            raise ProblemError(f"{role} is a {type(each).__name__} in {each.size} variables, but {name} has {size}")
    return Region(size, [constraint for each in sets for constraint in each.constraints(size, name)])
