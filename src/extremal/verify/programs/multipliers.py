"""The bound that multipliers prove on a convex program, by weak duality.

On the set, a convex h is at least its tangent plus the multipliers' terms, none of which is positive there. That sum is
linear, so its least value on the box of bounds is read off its rates. A method claims only what this grants it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array
from extremal.model.conic.cones import ConicSet
from extremal.model.conic.posed import Posed
from extremal.model.curvature import Terms, is_convex
from extremal.model.definite import absolute_product, sum_is_semidefinite
from extremal.model.functions import Formula, Function, Linear, Quadratic, Root
from extremal.model.ranges import implied_box

ROUNDING = 1e-12  # a sum this far below its terms counts as zero
RECHECK = 4.0  # verify allows this many times more, since another machine rounds differently

Proof = Mapping[str, Any]  # "at", a point, with the multipliers "rows" (positive at an upper end) and "cones"


class Minorant(NamedTuple):
    """A linear function, by its value at the proof's point and its slope, each with the size of its terms."""

    value: float
    slope: Array
    size: float
    slope_size: Array


class Least(NamedTuple):
    """A number that the function does not go below, the size of its terms, and the multipliers as they were used."""

    value: float
    size: float
    rates: Array
    rate_sizes: Array
    rows: Array
    cones: Array


def linear_minorant(c: Array, k: float, proof: Proof) -> Minorant:
    at = vector(proof["at"], len(c))
    return Minorant(float(c @ at) + k, c, float(abs(c) @ abs(at)) + abs(k), abs(c))


def least_on(conic: ConicSet, minorant: Minorant, proof: Proof, leeway: float = 1.0) -> Least:
    at, rows = vector(proof["at"], conic.size), vector(proof["rows"], len(conic.low))
    sides = np.where(rows > 0, conic.high, conic.low)
    usable = np.isfinite(sides) & (rows != 0)
    rows, sides, cones = np.where(usable, rows, 0.0), np.where(usable, sides, 0.0), conic.admissible(proof["cones"])
    value, rates, size, terms = minorant
    for matrix, offset, weights in ((conic.matrix, -sides, rows), (conic.cone_matrix, conic.cone_offset, -cones)):
        if len(weights):
            spread = absolute_product(matrix.T, abs(weights))
            value += float(weights @ (matrix @ at + offset))
            size += float(spread @ abs(at) + abs(weights) @ abs(offset))
            rates, terms = rates + matrix.T @ weights, terms + spread
    rates = np.where(abs(rates) <= leeway * ROUNDING * terms, 0.0, rates)
    moving = np.flatnonzero(rates)
    ends = np.where(rates > 0, conic.lower, conic.upper)[moving]
    if conic.implied and np.any(ends != at[moving]):
        ends = np.where(rates > 0, *conic.implied())[moving]
    value += float(rates[moving] @ (ends - at[moving]))
    size += float(abs(rates[moving]) @ abs(ends))
    sound = np.isfinite(value) and np.isfinite(size) and np.isfinite(terms).all()
    return Least(value if sound else -np.inf, size if sound else 0.0, rates, terms, rows, cones)


def least_of_terms(posed: Posed, proof: Proof, leeway: float = 1.0) -> Least:
    """The least value of F - level·G, if the proof's form of it is convex."""
    conic, terms = posed.form(proof["lifted"]).set, posed.terms(float(proof["level"]), proof["lifted"])
    at = vector(proof["at"], conic.size)
    size = conic.size if proof["lifted"] else posed.problem.size
    points, weights = [at[:size]], np.ones(1)
    if "cuts" in proof:
        points = [vector(point, size) for point in proof["cuts"]["points"]]
        weights = np.maximum(vector(proof["cuts"]["weights"], len(points)), 0)
    if any(isinstance(function, Formula) for _, function in terms):  # its curvature is known only on this box
        points = list(np.clip(points, *implied_box(posed.problem.region)))
    with np.errstate(all="ignore"):
        value, slope, total, slope_size = 0.0, np.zeros(conic.size), 0.0, np.zeros(conic.size)
        for share, point in zip(weights / weights.sum(), points, strict=True):
            for weight, function in _weighted(terms, share):
                own = _tangent(function, point)
                value += weight * (own.value + float(own.slope @ (at[:size] - point)))
                total += abs(weight) * own.size
                slope[:size] += weight * own.slope
                slope_size[:size] += abs(weight) * own.slope_size
        return least_on(conic, Minorant(value, slope, total, slope_size), proof, leeway)


def is_convex_at_level(posed: Posed, proof: Proof, least: Least) -> bool:
    """Whether F - level·G lies above the proof's tangent, or does so once the bounds that hold are counted in.

    A variable that its rate r presses against a bound adds r·d >= 0 when it moves by d. That is worth some curvature,
    which makes up for a matrix that rounding has left slightly indefinite.
    """
    terms, region = posed.terms(float(proof["level"])), posed.problem.region
    if proof["lifted"] or is_convex(terms, region):
        return True
    if "cuts" in proof:
        return False
    x, (lower, upper) = vector(proof["at"], None)[: region.size], implied_box(region)
    rates = least.rates[: region.size]
    rates = np.where((x == np.where(rates > 0, lower, upper)) & (lower < upper), abs(rates), 0.0)
    if posed.is_quadratic:  # r·d >= r·d²/w, where w is the width of the box
        extra = sparse.diags_array(rates / np.where(rates > 0, upper - lower, 1.0))
        return is_convex([*terms, (1.0, Quadratic(extra))])
    (weight, root), *others = [(weight, function) for weight, function in terms if not isinstance(function, Linear)]
    if others or not isinstance(root, Root) or weight * root.sign <= 0 or sparse.issparse(root.inner.A):
        return False
    # With the root's gradient g and tangent T, its square is T² + d·(A - g gᵀ)d. That must reach (T - r·d/weight)².
    slope, extra = root.gradient(x), sparse.diags_array((rates / weight) ** 2, format="csr")
    return sum_is_semidefinite([(1.0, root.inner.A), (-1.0, np.outer(slope, slope)), (1.0, extra)])


def bound_from(posed: Posed, proof: Proof, least: Least, leeway: float = 1.0) -> float:
    """The bound on F/G that follows from the least value of F - level·G."""
    if not posed.is_ratio:
        return least.value
    level, shortfall = float(proof["level"]), max(-least.value, 0.0)
    if _is_drowned(posed, proof, least):
        return -np.inf
    if least.value >= 1e-15 * least.size:
        return level
    # Near a zero of G even rounding would move the ratio, so there it is not forgiven.
    below = abs(posed.denominator(vector(proof["at"], None)[: posed.problem.size]))
    if shortfall <= leeway * ROUNDING * least.size:
        if not abs(level) * below > ROUNDING * least.size:
            return level
        if shortfall + 1e-16 * least.size <= leeway * 1e-10 * abs(level) * below:
            return level - shortfall / below
    return level - shortfall / posed.floor if posed.floor > 0 else -np.inf


def vector(value: Any, size: int | None) -> Array:
    array = np.asarray(value, dtype=float)
    if array.ndim != 1 or size not in (None, len(array)):
        raise ValueError(f"a vector of the certificate has shape {array.shape}, where {size} entries are needed")
    return array


def _is_drowned(posed: Posed, proof: Proof, least: Least) -> bool:
    """Whether the level is so great that all of F is lost in the rounding of the other terms."""
    above = posed.terms(0.0, proof["lifted"])[0][1]
    if not isinstance(above, Linear):
        return False
    own = np.append(abs(above.c), abs(above.k))
    return bool(own.any() and np.all(own <= 1e3 * ROUNDING * np.append(least.rate_sizes[: above.size], least.size)))


def _weighted(terms: Terms, share: float) -> Terms:
    return [(share * weight, function) for weight, function in terms if share * weight]


def _tangent(function: Function, x: Array) -> Minorant:
    if isinstance(function, Quadratic):
        spread = absolute_product(function.A, abs(x))
        size = float((spread + abs(function.b)) @ abs(x)) + abs(function.k)
        return Minorant(function(x), function.gradient(x), size, 2 * spread + abs(function.b))
    if isinstance(function, Root):
        inner = _tangent(function.inner, x)
        if not inner.value > 1e-6 * inner.size:  # the tangent would be mostly rounding
            return Minorant(np.nan, inner.slope, np.nan, inner.slope_size)
        root, sign = float(np.sqrt(inner.value)), function.sign
        return Minorant(sign * root, sign * inner.slope / (2 * root), inner.size / root, inner.slope_size / (2 * root))
    slope = function.gradient(x)
    return Minorant(function(x), slope, function.term_size(x), abs(slope))
