"""Cheap enclosures: a box around a region, and the values of a linear or quadratic function on a box."""

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Indices, Matrix, dense
from extremal.model.constraints import CurvedConstraint
from extremal.model.definite import absolute_product
from extremal.model.functions import Quadratic, Root
from extremal.model.region import Region

_ROUNDING = 1e-15


def implied_box(region: Region) -> tuple[Array, Array]:
    """Bounds that every point of the region meets: its own, tightened by its ellipsoids and by each row in turn."""
    lower, upper = region.lower.copy(), region.upper.copy()
    for constraint in region.curved:
        _enclose_ellipsoid(constraint, lower, upper)
    if len(region.low):
        entries = sparse.coo_array(region.matrix)
        for _ in range(8):
            before = np.isfinite(lower).sum() + np.isfinite(upper).sum()
            _tighten(entries.row, entries.col, entries.data, region.high, lower, upper)
            _tighten(entries.row, entries.col, -entries.data, -region.low, lower, upper)
            if np.isfinite(lower).sum() + np.isfinite(upper).sum() == before:
                break
    crossed = lower > upper
    return np.where(crossed, region.lower, lower), np.where(crossed, region.upper, upper)


def as_ball(region: Region) -> tuple[Array, float] | None:
    """The center and the radius, if the region is one ball and nothing else."""
    if len(region.curved) != 1 or len(region.low) or np.isfinite([region.lower, region.upper]).any():
        return None
    (constraint,) = region.curved
    function, limit = constraint.function, constraint.high
    if isinstance(function, Root) and function.sign > 0 and limit >= 0:
        function, limit = function.inner, limit**2
    if not isinstance(function, Quadratic) or np.isfinite(constraint.low):
        return None
    weight = function.A.diagonal()[0]
    sums = absolute_product(function.A, np.ones(region.size))
    if weight <= 0 or np.any(sums != weight) or np.any(function.A.diagonal() != weight):
        return None
    center = -function.b / (2 * weight)
    square = limit / weight + (center @ center - function.k / weight)
    return (center, float(np.sqrt(square))) if 0 <= square < np.inf else None


def least_sums(rows: Indices, terms: Array, offset: Array) -> Array:
    """offset plus the terms of each row, where a sum that is zero up to rounding counts as zero."""
    total = offset + np.bincount(rows, terms, len(offset))
    size = abs(offset) + np.bincount(rows, abs(terms), len(offset))
    return np.where(np.isfinite(total) & (abs(total) <= _ROUNDING * size), 0.0, total)


def least_of_linear(c: Array, k: float, lower: Array, upper: Array) -> float:
    used = np.flatnonzero(c)
    terms = c[used] * np.where(c > 0, lower, upper)[used]
    return float(least_sums(0 * used, terms, np.array([k]))[0])


def least_of_quadratic(quadratic: Quadratic, weight: float, lower: Array, upper: Array) -> float:
    """A number that weight · quadratic does not go below on the box. The bounds are tried from the cheapest on."""
    A, b, k = quadratic.A, weight * quadratic.b, weight * quadratic.k
    least = _least_by_terms(A, weight, b, k, np.clip(0.0, lower, upper), lower, upper)
    if least > 0 or not np.isfinite(upper - lower).all():
        return least
    middle, radius = (lower + upper) / 2, (upper - lower) / 2
    least = max(least, _least_by_terms(A, weight, b, k, middle, lower, upper))
    if least > 0 or len(b) > 2000:
        return least
    from scipy.linalg import eigvalsh

    lowest = eigvalsh(weight * dense(A) * np.outer(radius, radius), subset_by_index=(0, 0))[0]
    value, slope = weight * quadratic(middle), weight * quadratic.gradient(middle)
    return max(least, float(value - abs(slope) @ radius + min(lowest, 0) * np.count_nonzero(radius)))


def _least_by_terms(A: Matrix, weight: float, b: Array, k: float, center: Array, lower: Array, upper: Array) -> float:
    """Expand about the center; each variable's own terms are minimised exactly, and cross terms by their sizes."""
    bent = weight * (A @ center) if center.any() else 0 * center
    square, slope, below, above = weight * A.diagonal(), 2 * bent + b, lower - center, upper - center
    with np.errstate(all="ignore"):
        vertex = np.where(square > 0, np.clip(-slope / (2 * square), below, above), 0.0)
        steps = np.array([below, above, vertex])
        secants = np.where(square == 0, slope, square * steps + slope)
        own = np.where((secants == 0) | (steps == 0), 0.0, secants * steps).min(axis=0)
    reach = np.maximum(-below, above)
    endless = np.isinf(reach)
    if endless.any() and np.any((absolute_product(A, np.sign(reach)) > abs(A.diagonal()))[endless]):
        return -np.inf
    reach[endless] = 0
    cross = abs(weight) * absolute_product(A, reach) @ reach - abs(square) @ reach**2
    terms = np.append(own, [(bent + b) @ center, -max(cross, 0.0)])
    return float(least_sums(np.zeros(len(terms), int), terms, np.array([k]))[0])


def _tighten(rows: Indices, columns: Indices, entries: Array, high: Array, lower: Array, upper: Array) -> None:
    """Bound each variable by what the least values of the others leave of its row's limit."""
    least = entries * np.where(entries > 0, lower[columns], upper[columns])
    endless = np.isinf(least)
    least[endless] = 0
    total, size, open_ends = (np.bincount(rows, each, len(high))[rows] for each in (least, abs(least), endless))
    limit = (high[rows] - (total - least) + _ROUNDING * size) / entries
    known = open_ends == endless
    np.minimum.at(upper, columns[known & (entries > 0)], limit[known & (entries > 0)])
    np.maximum.at(lower, columns[known & (entries < 0)], limit[known & (entries < 0)])


def _enclose_ellipsoid(constraint: CurvedConstraint, lower: Array, upper: Array) -> None:
    function, sides = constraint.function, [(1.0, constraint.high), (-1.0, -constraint.low)]
    if isinstance(function, Root):
        sides = [(1.0, dict(sides)[function.sign] ** 2)]
        function = function.inner
    if not isinstance(function, Quadratic):
        return
    used = np.flatnonzero(absolute_product(function.A, np.ones(function.size)) + abs(function.b))
    for sign, limit in sides:
        found = _ellipsoid_axes(sign * function.A[used][:, used], sign * function.b[used]) if limit < np.inf else None
        if found:
            center, spread = found
            depth = -sign * function.b[used] @ center / 2
            room = limit - sign * function.k + depth + 1e-9 * depth
            radius = np.sqrt(np.maximum(room, 0.0) * spread) * (1 + 1e-9)
            lower[used] = np.maximum(lower[used], center - radius)
            upper[used] = np.minimum(upper[used], center + radius)


def _ellipsoid_axes(A: Matrix, b: Array) -> tuple[Array, Array] | None:
    """The minimiser of x·Ax + b·x and the diagonal of the inverse of A, if A is safely positive definite."""
    diagonal = A.diagonal()
    if not len(b) or np.any(diagonal <= 0):
        return None
    if np.array_equal(absolute_product(A, np.ones(len(b))), diagonal):
        return -b / (2 * diagonal), 1 / diagonal
    if len(b) > 500:
        return None
    scale = np.outer(diagonal**-0.5, diagonal**-0.5)
    values, vectors = np.linalg.eigh(dense(A) * scale)
    if values[0] <= 1e-6 * values[-1]:
        return None
    inverse = (vectors / values) @ vectors.T * scale
    return -inverse @ b / 2, inverse.diagonal()
