"""Charnes and Cooper's method, for nonlinear ratios too (Theorem 1 of Enkhbat and Bayartugs).

With y = τ·x and τ = 1/G(x), minimising F/G is minimising τ·F(y/τ) subject to τ·G(y/τ) = 1. In conic form that is one
more variable. The equality may be loosened to >= for a concave G if F >= 0, and to <= for a convex G if F can be < 0.
"""

from itertools import islice

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array
from extremal.model.conic.cones import ConicSet
from extremal.model.functions import Linear
from extremal.model.outcome import Outcome
from extremal.programs.conic.scaling import Solution
from extremal.programs.conic.solver import ConicSolver
from extremal.programs.convex.homogeneous import Homogeneous
from extremal.programs.convex.incumbent import Incumbent
from extremal.programs.convex.infeasible import some_point
from extremal.programs.convex.levels import Levels
from extremal.programs.convex.unattained import limit_along_ray, settle_limit
from extremal.programs.convex.unbounded import at_point


class CharnesCooper:
    """Raises NotConvex if the rules cannot read the ratio. `applies` says whether its curvature fits."""

    def __init__(self, best: Incumbent) -> None:
        self.best, self.lifted = best, best.posed.lifted
        self.above, self.below = self.lifted.functions
        self.concave, self.convex = self.lifted.is_convex(-self.below.c), self.lifted.is_convex(self.below.c)
        self.applies = self.lifted.is_convex(self.above.c) and (self.concave or self.convex)
        self.method = f"charnes-cooper ({'Clarabel' if self.lifted.set.blocks else 'HiGHS'})"
        self.wrong_sign = False  # whether the best value turned out to have the sign that spoils the convexity

    def solve(self) -> Outcome | None:
        """A verdict of unattained; or None, with whatever was found in the incumbent."""
        best, cone = self.best, self._transformed(self.lifted.set)
        if best.run.explain:
            text = "With y = t·x and t = 1/denominator, the ratio becomes a convex objective in y and t."
            best.run.record(
                "Charnes-Cooper transformation", text, {"variables": cone.set.size, "rows": len(cone.set.low)}
            )
        limits = 0
        for solution, hint, last, polished in ConicSolver(cone.set, best.run).proposals(_joined(self.above)):
            if solution is None:
                self.wrong_sign = hint == "unbounded" and not self.convex
                if best.point is None:
                    break
                continue
            y, level = solution.z, -float(solution.rows[-1]) + 0.0
            if not y.any() or (level > 0 and not self.concave) or (level < 0 and not self.convex):
                self.wrong_sign = True
                break
            found = Solution(cone.point(y) if y[-1] else 0 * y[:-1], cone.multipliers(solution.rows), solution.cones)
            best.offer_proof(found, level, lifted=True)
            best.offer_point(found.z if y[-1] else y)  # on a cone, a direction is a point too
            if best.run.explain and polished and not limits:
                best.run.record("Transformed optimum", values={"t": y[-1], "y": y[: best.posed.problem.size]})
            if not y[-1] and not best.precise and (limits := limits + 1) <= 3:
                start = some_point(best)
                if start is None:
                    break
                if verdict := limit_along_ray(best, found, level, start, y, self.method):
                    return verdict
            if best.precise or (last and best.closed):
                break
        return None if self.wrong_sign else self._vanishing_limit()

    def _transformed(self, conic: ConicSet) -> Homogeneous:
        low, high = 1.0 if self.concave else -np.inf, 1.0 if self.convex else np.inf
        return Homogeneous(conic, _joined(self.below), low, high)

    def _vanishing_limit(self) -> Outcome | None:
        """The verdict if the best value is only approached where F and G both vanish, as in log(1 + p)/p.

        There the cones can be replaced by their tangent planes, and the limit is the optimum of a linear ratio.
        """
        best, posed, conic, found = self.best, self.best.posed, self.lifted.set, self.best.point
        if posed.floor > 0 or not conic.blocks or found is None or (start := some_point(best)) is None:
            return None
        if posed.denominator(found) > 1e-3 * posed.denominator(start):
            return None
        levels = Levels(best, lifted=True)
        lower = best.value - 1e-2 * (posed.value(start) - best.value)
        zero = levels.minimize(lower).solution if levels.is_convex_at(lower) else None
        if zero is None or abs(self.below(zero.z)) > 1e-12 * self.below.term_size(zero.z):
            return None
        owner = np.repeat(
            np.arange(sum(b.number for b in conic.blocks)), [b.width for b in conic.blocks for _ in range(b.number)]
        )
        planes = sparse.csr_array((zero.cones, (owner, np.arange(len(owner)))))
        flat = conic.with_rows(planes @ conic.cone_matrix, -(planes @ conic.cone_offset), np.inf)
        cone = self._transformed(flat.keeping_cones([lines[:0] for _, lines in conic.cone_rows()]))
        for y, rows, _ in islice(ConicSolver(cone.set, best.run).solutions(_joined(self.above)), 2):
            own, on_planes = np.split(cone.multipliers(rows), [len(conic.low)])
            origin, toward = zero.z[: len(start)], (y[:-1] - y[-1] * zero.z)[: len(start)]
            path = (origin + posed.denominator(start) * length * toward for length in np.logspace(0, -30, 91))
            how = f"as the numerator and the denominator both vanish{at_point(posed.problem, origin)}"
            solution = Solution(zero.z, own, -planes.T @ on_planes)
            if verdict := settle_limit(best, solution, -float(rows[-1]) + 0.0, start, path, self.method, how):
                return verdict
        return None


def _joined(function: Linear) -> Array:
    return np.append(function.c, function.k)
