"""How far a convex region reaches along a direction, recomputed from multipliers."""

from functools import cached_property
from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conic.cones import ConicSet
from extremal.model.conic.lifting import lift
from extremal.model.ranges import as_ball
from extremal.model.region import Region
from extremal.verify.programs.multipliers import RECHECK, least_on, linear_minorant


class RegionSupport:
    """A proof is None on a box or a ball, and otherwise holds the multipliers "rows" and "cones"."""

    def __init__(self, region: Region, leeway: float = RECHECK) -> None:
        self.region, self.ball, self._leeway = region, as_ball(region), leeway

    @cached_property
    def conic(self) -> ConicSet:
        return lift(self.region).set

    def height(self, direction: Array, proof: Any) -> float:
        """A number that direction·x never passes on the region; infinite if the proof shows none."""
        direction = np.asarray(direction, dtype=float)
        if self.ball:
            return float(direction @ self.ball[0] + self.ball[1] * np.linalg.norm(direction))
        if proof is None:
            ends = np.where(direction > 0, self.region.upper, self.region.lower)
            return float(direction[direction != 0] @ ends[direction != 0])
        cost = np.zeros(self.conic.size)
        cost[: self.region.size] = -direction
        proof = {"at": np.zeros(self.conic.size), **proof}
        return -least_on(self.conic, linear_minorant(cost, 0.0, proof), proof, self._leeway).value

    def heights(self, directions: Array, proofs: list[Any]) -> Array:
        return np.array([self.height(direction, proof) for direction, proof in zip(directions, proofs, strict=True)])
