"""The least of direction·x over a region, for a whole array of directions."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from extremal.control.ellipsoids import EmptySet
from extremal.control.laws.ball import BallLaw
from extremal.control.laws.choice import choose_laws
from extremal.control.laws.corners import CornerLaw
from extremal.control.laws.groups import NoLaw
from extremal.control.laws.law import Law
from extremal.control.laws.lifting import Lifting
from extremal.model.arrays import Array
from extremal.model.control_problem import ControlProblem
from extremal.model.piecewise import Piecewise
from extremal.model.region import Region
from extremal.model.running_cost import RunningCost

_NOISE = 1e-14  # along a side with no bound, a slope below this share of the directions' size is zero
_CAP = 1e6
NO_END = -1e280  # finite, so that it can be added and multiplied by zero


class Lowest:
    """Directions run along the last axis. Where the region has no end against one, the least is NO_END."""

    def __init__(self, problem: ControlProblem, which: str) -> None:
        region: Region = getattr(problem, which)
        self.region, self.which, self.lifting = region, which, Lifting(problem, RunningCost())
        tied = np.zeros(region.size, dtype=bool)
        self.parts: list[Callable[[Array], Array]] = []
        if not region.is_box:
            try:
                laws = [law for law in self.laws if len(law.controls) > 1 or not self._is_own_box(law)]
                self.parts = [_law_part(law) for law in laws]
                tied[[i for law in laws for i in law.controls]] = True
            except NoLaw:
                self.parts, tied = [_general_part(region)], ~tied
        lower, upper = np.where(tied, 0.0, [region.lower, region.upper])
        self.no_floor, self.no_ceiling = np.flatnonzero(np.isinf(lower)), np.flatnonzero(np.isinf(upper))
        nearest = np.clip(0.0, lower, upper)
        lower, upper = np.where(np.isinf([lower, upper]), nearest, [lower, upper])
        self.center, self.radius = (upper + lower) / 2, (upper - lower) / 2

    @cached_property
    def laws(self) -> list[Law]:
        try:
            return choose_laws(self.region, self.lifting, np.ones(self.region.size), _CAP)
        except EmptySet as empty:
            raise EmptySet(self.which, empty.labels) from None

    @cached_property
    def is_point(self) -> bool:
        return self.is_bounded and not self.parts and not self.radius.any()

    @cached_property
    def is_bounded(self) -> bool:
        if len(self.no_floor) or len(self.no_ceiling):
            return False
        axes = np.eye(self.region.size) if self.parts else None
        return axes is None or bool(self(np.array([axes, -axes])).min() > NO_END / 2)

    def __call__(self, directions: Array) -> Array:
        least = directions @ self.center - abs(directions) @ self.radius
        if len(self.no_floor) or len(self.no_ceiling):
            outward = np.concatenate([directions[..., self.no_floor], -directions[..., self.no_ceiling]], axis=-1)
            least = np.where(outward.max(axis=-1) > _NOISE * abs(directions).max(initial=0), NO_END, least)
        return np.asarray(sum((part(directions) for part in self.parts), least))

    def _is_own_box(self, law: Law) -> bool:
        """Whether the law of one control adds nothing to that control's bounds."""
        ends = np.concatenate([self.region.lower[law.controls], self.region.upper[law.controls], [0.0]])
        return isinstance(law, CornerLaw) and bool(np.isin(law.corners[np.logical_not(law.caps)], ends).all())


def _law_part(law: Law) -> Callable[[Array], Array]:
    def part(directions: Array) -> Array:
        own = directions[..., law.controls]
        if isinstance(law, BallLaw):
            return np.asarray(own @ law.center - np.linalg.norm(own @ law.axes, axis=-1))
        if isinstance(law, CornerLaw):
            values = own @ law.corners.T
            least = values[..., np.logical_not(law.caps)].min(axis=-1)
            noise = _NOISE * abs(directions).max(initial=0) * abs(law.corners).max()
            return np.where(values.min(axis=-1) < least - noise, NO_END, least)
        rows = own.reshape(-1, own.shape[-1])
        one_instant = Piecewise.steps(np.array([0.0, 1.0]), np.eye(rows.shape[1])[None])
        return np.asarray((law.reaches(one_instant, rows) * rows).sum(axis=1).reshape(own.shape[:-1]))

    return part


def _general_part(region: Region) -> Callable[[Array], Array]:
    from extremal.programs.region_set import RegionSet

    points = RegionSet(region)
    return lambda d: -points.support_planes(-d.reshape(-1, region.size)).heights.clip(max=-NO_END).reshape(d.shape[:-1])
