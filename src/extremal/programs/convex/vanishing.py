"""A best value that is approached only where the numerator and the denominator both vanish, as in log(1 + p)/p.

At such a point the cones can be replaced by their tangent planes, so the limit is the optimum of a linear ratio.
"""

from itertools import islice

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Matrix
from extremal.model.conic.cones import ConicSet
from extremal.model.outcome import Outcome
from extremal.programs.conic.scaling import Solution
from extremal.programs.conic.solver import ConicSolver
from extremal.programs.convex.charnes_cooper import joined, transformed
from extremal.programs.convex.incumbent import Incumbent
from extremal.programs.convex.levels import Levels
from extremal.programs.convex.starts import some_point
from extremal.programs.convex.unattained import settle_limit
from extremal.programs.convex.unbounded import at_point


def vanishing_limit(best: Incumbent, method: str) -> Outcome | None:
    posed, found = best.posed, best.point
    if posed.floor > 0 or found is None or not posed.lifted.set.blocks or (start := some_point(best)) is None:
        return None
    zero = _common_zero(best, start) if posed.denominator(found) <= 1e-3 * posed.denominator(start) else None
    if zero is None:
        return None
    conic, origin = posed.lifted.set, zero.z[: len(start)]
    planes = _planes(conic, zero.cones)
    flat = conic.with_rows(planes @ conic.cone_matrix, -(planes @ conic.cone_offset), np.inf)
    cone = transformed(posed.lifted, flat.keeping_cones([lines[:0] for _, lines in conic.cone_rows()]))
    how = f"as the numerator and the denominator both vanish{at_point(posed.problem, origin)}"
    for y, rows, _ in islice(ConicSolver(cone.set, best.run).solutions(joined(posed.lifted.functions[0])), 2):
        own, on_planes = np.split(cone.multipliers(rows), [len(conic.low)])
        toward = posed.denominator(start) * (y[:-1] - y[-1] * zero.z)[: len(start)]
        path = (origin + length * toward for length in np.logspace(0, -30, 91))
        proof = best.proof(Solution(zero.z, own, -planes.T @ on_planes), -float(rows[-1]) + 0.0, lifted=True)
        if verdict := settle_limit(best, proof, start, path, method, how):
            return verdict
    return None


def _common_zero(best: Incumbent, start: Array) -> Solution | None:
    """The minimiser of F - q·G for a q clearly below the best value, if G vanishes there."""
    levels, below = Levels(best, lifted=True), best.posed.lifted.functions[1]
    level = best.value - 1e-2 * (best.posed.value(start) - best.value)
    zero = levels.minimize(level).solution if levels.is_convex_at(level) else None
    return zero if zero and abs(below(zero.z)) <= 1e-12 * below.term_size(zero.z) else None


def _planes(conic: ConicSet, multipliers: Array) -> Matrix:
    """A row for each cone, which holds that cone's multipliers."""
    starts = np.concatenate([*(lines[:, 0] for _, lines in conic.cone_rows()), [len(multipliers)]])
    return sparse.csr_array((multipliers, np.arange(len(multipliers)), starts))
