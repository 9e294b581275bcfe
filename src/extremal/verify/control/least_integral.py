"""The integral over time of a pointwise minimum whose weights are polynomials in time.

A minimum is concave in its weights. So over a piece its mean lies between the mean of its values at the control
points and its value at their mean. The two agree where the minimiser stays put; elsewhere the piece is cut, until it
is negligible or smooth enough for Gauss's rule. No switch is ever searched for, so none can be missed.
"""

import numpy as np

from extremal.model.arrays import Array
from extremal.model.piecewise import gauss_rule
from extremal.verify.control.pointwise import Minimum
from extremal.verify.control.polynomials import DEEPEST, PARTS, basis, cut

_MOST_NUMBERS = 2_000_000  # in one batch of control points


def least_integrals(minimum: Minimum, points: Array, lengths: Array, tolerance: Array, depth: int = 0) -> Array:
    """The integral over each piece. `tolerance` is the error allowed in each part that a piece is cut into."""
    if len(points) > 1 and points.size > _MOST_NUMBERS:
        halves = slice(len(points) // 2), slice(len(points) // 2, None)
        return np.concatenate([least_integrals(minimum, points[i], lengths[i], tolerance[i], depth) for i in halves])
    values, steady = minimum(np.concatenate([points, points.mean(axis=1, keepdims=True)], axis=1))
    integrals, upper = lengths * values[:, :-1].mean(axis=1), lengths * values[:, -1]
    if depth == DEEPEST:
        return np.asarray(upper)
    unsure = np.isfinite(upper) & (upper > integrals + tolerance)
    smooth = np.flatnonzero(unsure & steady & np.isfinite(integrals))
    if len(smooth):
        coarse, fine = lengths[smooth] * _gauss_means(minimum, points[smooth])
        agreed = abs(coarse - fine) <= tolerance[smooth]
        integrals[smooth[agreed]], unsure[smooth[agreed]] = fine[agreed], False
    if unsure.any():
        shorter, allowed = np.repeat(lengths[unsure] / PARTS, PARTS), np.repeat(tolerance[unsure], PARTS)
        parts = least_integrals(minimum, cut(points[unsure]), shorter, allowed, depth + 1)
        integrals[unsure] = parts.reshape(-1, PARTS).sum(axis=1)
    return np.asarray(integrals)


def _gauss_means(minimum: Minimum, points: Array) -> Array:
    (few, few_weights), (many, many_weights) = gauss_rule(9), gauss_rule(14)
    values = minimum(basis(points.shape[1] - 1, np.append(few, many)) @ points).values
    return np.array([values[:, : len(few)] @ few_weights, values[:, len(few) :] @ many_weights])
