"""Which way a function bends, and how low it can go. Each answer is proved, so "unknown" may hide a convex function."""

from collections.abc import Sequence
from itertools import product
from typing import TypeAlias

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conic.affine import NotConvex
from extremal.model.conic.lifting import lift
from extremal.model.definite import sum_is_semidefinite
from extremal.model.functions import Curvature, Function, Linear, Quadratic, Root, Smooth
from extremal.model.ranges import implied_box, least_of_linear, least_of_quadratic
from extremal.model.region import Region
from extremal.model.sets import Box

Terms: TypeAlias = Sequence[tuple[float, Function]]  # a weighted sum of functions

_MOST_CORNER_VARIABLES = 12


def curvature(function: Function, region: Region | None = None) -> Curvature:
    """The curvature on the region, whose bounds decide it for such functions as x^3 and 1/x."""
    convex, concave = is_convex([(1.0, function)], region), is_convex([(-1.0, function)], region)
    return ("linear" if concave else "convex") if convex else ("concave" if concave else "unknown")


def is_convex(terms: Terms, region: Region | None = None) -> bool:
    """Whether a weighted sum is convex. Its quadratics count as one."""
    terms = [(weight, function) for weight, function in terms if weight and not isinstance(function, Linear)]
    matrices = [(weight, function.A) for weight, function in terms if isinstance(function, Quadratic)]
    others = (_is_convex(weight, function, region) for weight, function in terms if not isinstance(function, Quadratic))
    return all(others) and (not matrices or sum_is_semidefinite(matrices))


def is_convex_region(region: Region) -> bool:
    try:
        lift(region)
    except NotConvex:
        return False
    return True


def cheap_floor(function: Function, weight: float, region: Region) -> float:
    """A number that weight · function does not go below on the region, found without solving anything."""
    if isinstance(function, Root):
        if weight * function.sign > 0 >= function.inner.k and np.all((region.lower <= 0) & (region.upper >= 0)):
            return 0.0  # intervals cannot show more on a box that holds the origin
        square = cheap_floor(function.inner, float(np.sign(weight * function.sign)), region)
        return abs(weight) * float(np.sqrt(max(square, 0.0)) if weight * function.sign > 0 else -np.sqrt(abs(square)))
    lower, upper = implied_box(region)
    if isinstance(function, Linear):
        return least_of_linear(weight * function.c, weight * function.k, lower, upper)
    if isinstance(function, Quadratic):
        return least_of_quadratic(function, weight, lower, upper)
    if isinstance(function, Smooth):
        concave = is_convex([(-weight, function)]) and np.isfinite(upper - lower).all()
        return _least_at_corners(function, weight, lower, upper) if concave else -np.inf
    try:
        lifted = lift(box_around(region), [function])
    except NotConvex:
        return -np.inf
    assert lifted.set.implied
    return least_of_linear(weight * lifted.functions[0].c, weight * lifted.functions[0].k, *lifted.set.implied())


def _least_at_corners(function: Function, weight: float, lower: Array, upper: Array) -> float:
    """A concave function is least at a corner: of the box or, if it has too many, of a simplex around it."""
    if len(lower) <= _MOST_CORNER_VARIABLES:
        corners = np.array(list(product(*zip(lower, upper, strict=True))))
    else:
        corners = lower + len(lower) * np.vstack([0 * lower, np.diag(upper - lower)])
    try:
        with np.errstate(all="ignore"):
            least = np.min([weight * function(corner) for corner in corners])
    except (ArithmeticError, ValueError):  # a user's function may refuse a corner
        return -np.inf
    return -np.inf if np.isnan(least) else float(least)


def _is_convex(weight: float, function: Function, region: Region | None) -> bool:
    if isinstance(function, Smooth):
        return function.curvature in ("linear", "convex" if weight > 0 else "concave")
    if isinstance(function, Root) and not function.inner.b.any() and function.inner.k >= 0 < weight * function.sign:
        return sum_is_semidefinite([(1.0, function.inner.A)])
    if region is None and function.size is None:
        return False
    try:
        lifted = lift(Region(function.size or 0) if region is None else box_around(region), [function])
    except NotConvex:
        return False
    return lifted.is_convex(weight * lifted.functions[0].c)


def box_around(region: Region) -> Region:
    return region if region.is_box else Region(region.size, Box(*implied_box(region)).constraints(region.size, "x"))
