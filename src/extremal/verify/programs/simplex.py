"""A bound from the corners of a simplex around the region, for a convex f - q·g in any number of variables."""

import numpy as np

from extremal.model.arrays import Array
from extremal.model.functions import Ratio
from extremal.model.program import Program


def simplex_corners(lower: Array, weights: Array, least: float, most: float) -> Array:
    """The corners, one a row, of the set where x >= lower and least <= weights·x <= most. The weights are positive."""
    if not ((weights > 0).all() and np.isfinite([*lower, *weights, most]).all()):
        raise ValueError("these planes do not form a simplex")
    near, far = (max(end - float(weights @ lower), 0.0) for end in (least, most))
    return np.vstack([lower + np.diag(far / weights), lower + np.diag(near / weights) if near else lower])


def holds_at(problem: Program, corners: Array, level: float) -> bool:
    """Whether f - level·g is not positive at any corner, up to rounding. f/g is the objective or its negative."""
    objective = problem.objective
    above = objective.numerator if isinstance(objective, Ratio) else objective
    for x in corners:
        allowed = level * (objective.denominator(x) if isinstance(objective, Ratio) else 1.0)
        excess = -problem.sign * above(x) - allowed
        if not (excess <= 0 or excess <= 1e-14 * above.term_size(x) < np.inf):
            return False
    return True
