"""Conditional gradient on a program, with the certificate for its point."""

import numpy as np

from extremal.model.errors import ProblemError
from extremal.model.functions import Ratio
from extremal.programs.conditional_gradient import conditional_gradient
from extremal.programs.conic.scaling import Solution
from extremal.programs.convex.incumbent import Incumbent
from extremal.programs.region_set import RegionSet


def descend(best: Incumbent) -> None:
    """The multipliers of the last linear subproblem prove the bound, wherever the problem is convex."""
    posed, region = best.posed, best.posed.problem.region
    objective = posed.problem.objective
    if isinstance(objective, Ratio) and posed.sign < 0:
        objective = Ratio(-objective.numerator, -objective.denominator)
    reach = RegionSet(region, best.run)
    if not np.isfinite(reach.support(np.ones(region.size))).all() and not best.run.expired:
        raise ProblemError("conditional-gradient needs a bounded set; bound every variable, or use auto")
    try:
        mixture, tangent = conditional_gradient(objective, reach, best.run, posed.problem.sign)
    except ProblemError:
        if best.run.expired:  # with no time to find a farthest point, a bounded set looks unbounded
            return
        raise
    conic = posed.plain.set
    x = np.clip(mixture.point, region.lower, region.upper)
    if not np.isfinite(best.offer_point(x)) or tangent is None:
        return
    proof = tangent.proof
    if proof is None and conic.blocks:
        proof = reach.multipliers(tangent.direction)
    rows, cones = (np.zeros(0), np.zeros(0)) if proof is None else (proof["rows"], proof["cones"])
    at = np.append(x, np.zeros(conic.size - len(x)))
    if len(rows) == len(conic.low):
        best.offer_proof(Solution(at, rows, cones), posed.problem.sign * tangent.bound, lifted=False)
