"""Charnes and Cooper's method, for nonlinear ratios too (Theorem 1 of Enkhbat and Bayartugs).

With y = τ·x and τ = 1/G(x), minimising F/G is minimising τ·F(y/τ) subject to τ·G(y/τ) = 1. In conic form that is one
more variable. The equality may be loosened to >= for a concave G if F >= 0, and to <= for a convex G if F can be < 0.
"""

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conic.cones import ConicSet
from extremal.model.conic.lifting import Lifted
from extremal.model.functions import Linear
from extremal.model.outcome import Outcome
from extremal.programs.conic.scaling import Solution
from extremal.programs.conic.solver import ConicSolver
from extremal.programs.convex.homogeneous import Homogeneous
from extremal.programs.convex.incumbent import Incumbent
from extremal.programs.convex.starts import some_point
from extremal.programs.convex.unattained import limit_along_ray

_MOST_LIMITS = 3  # solutions with τ = 0 that are looked into


class CharnesCooper:
    """Raises NotConvex if the rules cannot read the ratio."""

    def __init__(self, best: Incumbent) -> None:
        self.best, self.lifted = best, best.posed.lifted
        self.method = f"charnes-cooper ({'Clarabel' if self.lifted.set.blocks else 'HiGHS'})"
        self.not_convex = False  # whether the curvature, or the sign of the best value, turned out not to fit
        self.hinted = False  # whether an engine said that there is no optimum, which `insist` overrules

    def solve(self, insist: bool = False) -> Outcome | None:
        """A verdict of unattained; or None, with whatever was found in the incumbent."""
        best, (above, below) = self.best, self.lifted.functions
        self.not_convex = not (self.lifted.is_convex(above.c) and (self._suits(1.0) or self._suits(-1.0)))
        if self.not_convex:
            return None
        cone, limits = transformed(self.lifted, self.lifted.set), 0
        text = "With y = t·x and t = 1/denominator, the ratio becomes a convex objective in y and t."
        best.run.record("Charnes-Cooper transformation", text, {"variables": cone.set.size, "rows": len(cone.set.low)})
        for solution, hint, last in ConicSolver(cone.set, best.run).proposals(joined(above)):
            if solution is None:
                self.hinted = True
                self.not_convex = hint == "unbounded" and not self.lifted.is_convex(below.c)
                if not insist and (best.point is None or self.not_convex):
                    break
                continue
            y, (found, level) = solution.z, self._offer(cone, solution)
            if not y[-1] and y.any() and not best.precise and (limits := limits + 1) <= _MOST_LIMITS:
                if (start := some_point(best)) is None:
                    break
                if verdict := limit_along_ray(best, found, level, start, y[:-1], self.method):
                    return verdict
            if best.precise or (last and best.closed):
                best.run.record("Transformed optimum", values={"t": y[-1], "y": y[: best.posed.problem.size]})
                break
            # With a convex G, y = 0 is feasible, and it is the optimum when F is nowhere negative.
            self.not_convex = last and (best.point is not None or not y.any()) and not self._suits(np.sign(best.value))
            if self.not_convex:
                break
        return None

    def _suits(self, level: float) -> bool:
        return self.lifted.is_convex(-level * self.lifted.functions[1].c)

    def _offer(self, cone: Homogeneous, solution: Solution) -> tuple[Solution, float]:
        """The solution in the original variables, and the level that its multipliers belong to."""
        y, level = solution.z, -float(solution.rows[-1]) + 0.0
        found = Solution(cone.point(y) if y[-1] else 0 * y[:-1], cone.multipliers(solution.rows), solution.cones)
        self.best.offer_proof(found, level, lifted=True)
        self.best.offer_point(found.z if y[-1] else y)  # on a cone, a direction is a point too
        return found, level


def transformed(lifted: Lifted, conic: ConicSet) -> Homogeneous:
    below = lifted.functions[1]
    low, high = 1.0 if lifted.is_convex(-below.c) else -np.inf, 1.0 if lifted.is_convex(below.c) else np.inf
    return Homogeneous(conic, joined(below), low, high)


def joined(function: Linear) -> Array:
    """The coefficients of τ·function(y/τ)."""
    return np.append(function.c, function.k)
