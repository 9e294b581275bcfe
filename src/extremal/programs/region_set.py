"""Any convex region as a set with a support function."""

from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conic.affine import NotConvex
from extremal.model.constraints import FEASIBILITY
from extremal.model.errors import ProblemError
from extremal.model.region import Region
from extremal.model.run import Run
from extremal.model.sets import ConvexSet, SupportPlanes
from extremal.programs.conic.solver import ConicSolver
from extremal.verify.programs.support import RegionSupport


class RegionSet(ConvexSet):
    """Signs answer on a box, a formula on a ball, HiGHS from its last basis on a polytope, and Clarabel otherwise.

    Where the region has no farthest point, or none was found, the point is NaN and the height infinite.
    """

    size: int

    def __init__(self, region: Region, run: Run | None = None) -> None:
        self.region, self.size = region, region.size
        self._support = RegionSupport(region, leeway=1.0)
        try:
            self._solver = ConicSolver(self._support.conic, run or Run(time_limit=np.inf), one_objective=False)
        except NotConvex:
            raise ProblemError("this method needs constraints that are known to be convex; use auto") from None

    def support(self, direction: Any) -> Array:
        return np.asarray(self.support_planes(np.asarray(direction, dtype=float)[None]).points[0])

    def support_planes(self, directions: Array) -> SupportPlanes:
        region = self.region
        if self._support.ball:
            center, radius = self._support.ball
            lengths = np.linalg.norm(directions, axis=1, keepdims=True)
            points = center + radius * directions / np.where(lengths > 0, lengths, 1.0)
        elif region.is_box:
            level = np.clip(0.0, region.lower, region.upper)
            points = np.where(directions > 0, region.upper, np.where(directions < 0, region.lower, level))
        else:
            found, heights, proofs = zip(*map(self._farthest, directions), strict=True)
            return SupportPlanes(np.array(found), np.array(heights), list(proofs))
        tops = np.vecdot(points, directions)
        return SupportPlanes(np.where(np.isfinite(tops)[:, None], points, np.nan), tops, [None] * len(points))

    def multipliers(self, direction: Array) -> Any:
        """The proof of a height in conic form, even where a formula would give the height itself."""
        return self._farthest(direction)[2]

    def _farthest(self, direction: Array) -> tuple[Array, float, Any]:
        point, height, proof = np.full(self.size, np.nan), np.inf, None
        if not np.isfinite(direction).all():
            return point, height, proof
        cost = np.zeros(self._solver.conic.size)
        cost[: self.size] = -direction
        for solution in self._solver.solutions(cost):
            x, own = solution.z[: self.size], {"rows": solution.rows, "cones": solution.cones}
            if (reach := self._support.height(direction, own)) < height:
                height, proof = reach, own
            if not direction @ x <= direction @ point and self.region.violation(x)[0] <= FEASIBILITY:
                point = x
            if height - direction @ point <= 1e-9 * (abs(direction) @ abs(point)):
                break
        return point, height, proof
