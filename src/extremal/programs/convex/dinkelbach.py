"""Dinkelbach's method: minimise F - q·G, set q to the ratio at the minimiser, and repeat until that minimum is zero."""

from itertools import islice

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conic.faces import directions
from extremal.model.outcome import Outcome
from extremal.programs.convex.dense import DenseQuadratics
from extremal.programs.convex.incumbent import Incumbent
from extremal.programs.convex.levels import Levels, Minimum
from extremal.programs.convex.starts import raise_until, some_point
from extremal.programs.convex.unattained import limit_along_ray
from extremal.programs.convex.unbounded import falling_directions

_MOST_STEPS = 100
_INTRODUCTION = "F(q) is the {} of numerator - q·denominator, and x is where. The ratio at x is the next q."


class Dinkelbach:
    """Each subproblem starts from the basis or the active set of the one before."""

    def __init__(self, best: Incumbent) -> None:
        self.best, self.posed = best, best.posed
        self.levels, self._dense = Levels(best), DenseQuadratics.of(best)
        self.not_convex = False  # whether q left the range in which the subproblem is convex
        self._engine = "active set"

    @property
    def method(self) -> str:
        return f"dinkelbach ({self._engine})"

    def solve(self) -> Outcome | None:
        """A verdict of unattained; or None, with whatever was found in the incumbent."""
        best = self.best
        level, ray, proved = best.value if best.point is not None else 0.0, None, False
        for step in range(_MOST_STEPS):
            if not self.levels.is_convex_at(level):
                self.not_convex = True
                return None
            found = self._minimize(level)
            if found.hint == "infeasible" or best.run.expired:
                return None
            if found.solution is None:
                following, ray = self._along_ray(level)
            else:
                record_step(best, step, level, found.solution.z, found.least)
                following = best.value_at(found.solution.z[: self.posed.problem.size])
            if step == 0 and following == np.inf:
                following = self._first_value()
            settled, proved = proved, best.precise  # one step after the value, the point is exact too
            if not following < (level - 1e-15 * abs(level) if step else np.inf) or (best.precise and settled):
                break
            level = following
        if ray is not None and found.solution is not None and not best.precise:
            return self._limit(level, ray)
        if not best.closed and best.point is not None:
            # A little below the best value the minimum is positive, which leaves room for rounding.
            level = best.value - best.run.tol * abs(best.value) / 2
            if self.levels.is_convex_at(level):
                self._minimize(level)
        return None

    def _first_value(self) -> float:
        """The ratio at some point, with F negative if it can be, for when the first subproblem gives no next q."""
        best, lifted = self.best, self.posed.lifted
        if some_point(best) is not None and best.value >= 0:
            for solution in islice(raise_until(lifted.set, -lifted.functions[0], 1.0, best.run), 1):
                best.offer_point(solution.z)
        return best.value

    def _minimize(self, level: float) -> Minimum:
        if self._dense and (solution := self._dense.minimize(level)):
            miss, least = self.levels.offer(solution, level)
            if miss <= 1e-10:
                return Minimum(solution, least)
        self._dense = None
        found = self.levels.minimize(level)
        self._engine = self.levels.solver.engine
        return found

    def _along_ray(self, level: float) -> tuple[float, Array | None]:
        """Where the subproblem has no minimum, the next q is the limit of the ratio along a ray."""
        conic, (above, below) = self.posed.lifted.set, self.posed.lifted.functions
        ray = next(falling_directions(directions(conic), above.c - level * below.c, self.best.run), None)
        if ray is None or not below.c @ ray > 1e-12 * (abs(below.c) @ abs(ray)):
            return np.inf, None
        following = float(above.c @ ray / (below.c @ ray))
        if self.best.run.explain:
            sign = self.posed.problem.sign
            values = {"q": sign * level, "ray": ray[: self.posed.problem.size], "limit of the ratio": sign * following}
            self.best.run.record("Dinkelbach step along a ray", "F(q) is infinite.", values)
        return following, ray

    def _limit(self, level: float, ray: Array) -> Outcome | None:
        self.best.offer_point(ray)
        start, solution = some_point(self.best), Levels(self.best, lifted=True).minimize(level).solution
        if self.best.precise or start is None or solution is None:
            return None
        return limit_along_ray(self.best, solution, level, start, ray, self.method)


def record_step(best: Incumbent, step: int, level: float, z: Array, least: float) -> None:
    if best.run.explain:
        problem, weight = best.posed.problem, best.posed.weights[0]
        values = {"k": step, "q": problem.sign * level + 0.0, "x": z[: problem.size], "F(q)": weight * least + 0.0}
        best.run.record("Dinkelbach step", _INTRODUCTION.format("minimum" if weight > 0 else "maximum"), values)
