"""Functions that are made from others: f - q·g of a ratio, a tangent, and a final cost with the running cost added."""

import numpy as np

from extremal.model.arrays import Array, Indices, dense
from extremal.model.curvature import Terms, is_convex
from extremal.model.definite import is_semidefinite
from extremal.model.functions import Function, Linear, Quadratic, Ratio, Smooth
from extremal.model.region import Region
from extremal.model.sets import Box


class Combination(Function):
    """A weighted sum of functions."""

    terms: Terms

    def __init__(self, terms: Terms) -> None:
        self._set(terms=terms, size=next((function.size for _, function in terms if function.size), None))

    def __call__(self, x: Array) -> float:
        return sum(weight * function(x) for weight, function in self.terms)

    def gradient(self, x: Array) -> Array:
        return np.asarray(sum(weight * function.gradient(x) for weight, function in self.terms))

    def term_size(self, x: Array) -> float:
        return sum(abs(weight) * function.term_size(x) for weight, function in self.terms)

    def __neg__(self) -> "Combination":
        return Combination([(-weight, function) for weight, function in self.terms])


def at_level(ratio: Ratio, level: float, shift: float = 0.0) -> Function:
    """numerator - level·denominator + shift, as a Linear or Quadratic where both parts are."""
    f, g = ratio.numerator, ratio.denominator
    if not (isinstance(f, Linear | Quadratic) and isinstance(g, Linear | Quadratic)):
        return Combination([(1.0, f), (-level, g), (shift, Smooth(lambda x: 1.0, np.zeros_like, "linear"))])
    b, k = f.gradient(np.zeros(f.size)) - level * g.gradient(np.zeros(f.size)), f.k - level * g.k + shift
    squares = [weight * dense(part.A) for weight, part in ((1.0, f), (-level, g)) if isinstance(part, Quadratic)]
    return Quadratic(sum(squares), b, k) if np.any(squares) else Linear(b, k)


def is_convex_at(ratio: Ratio, level: float, weight: float, region: Region | None = None) -> bool:
    """Whether weight·(numerator - level·denominator) is convex."""
    return _is_convex([(weight, ratio.numerator), (-weight * level, ratio.denominator)], region)


def bends_up(function: Function, weight: float, region: Region | None = None) -> bool:
    """Whether weight·function is convex; for a ratio, wherever its denominator is positive."""
    if isinstance(function, Combination):
        return _is_convex([(weight * factor, part) for factor, part in function.terms], region)
    if isinstance(function, Ratio):
        # A sum of squares over a positive concave function is convex.
        return _is_sum_of_squares(function.numerator, weight) and _is_convex([(-1.0, function.denominator)], region)
    return _is_convex([(weight, function)], region)


def _is_convex(terms: Terms, region: Region | None) -> bool:
    return is_convex(terms) or (region is not None and is_convex(terms, region))


def box_on_entries(low: Array, high: Array, entries: Indices, size: int) -> Region:
    """low <= x[entries] <= high, with the other entries at zero. An end that is zero up to rounding becomes zero."""
    ends, rounding = np.zeros((2, size)), 1e-11 * np.maximum(abs(low), abs(high))
    ends[:, entries] = [np.where(abs(end) > rounding, end, 0.0) for end in (np.minimum(low, high), high)]
    return Region(size, Box(*ends).constraints(size, "x"))


def _is_sum_of_squares(function: Function, weight: float) -> bool:
    if isinstance(function, Quadratic):
        half = function.b[None] / 2
        return is_semidefinite(weight * np.block([[dense(function.A), half.T], [half, np.array([[function.k]])]]))
    return isinstance(function, Linear) and not function.c.any() and weight * function.k >= 0


def tangent(function: Function, points: Array, weights: Array) -> Linear | None:
    """The weighted mean of the function's tangents at these points; None where one does not exist."""
    with np.errstate(all="ignore"):
        slopes = np.array([function.gradient(point) for point in points])
        constants = np.array([function(point) for point in points]) - np.vecdot(slopes, points)
    if isinstance(function, Ratio) and not all(function.denominator(point) > 0 for point in points):
        return None
    return Linear(weights @ slopes, weights @ constants) if np.isfinite(constants).all() else None


def where_positive(function: Function) -> Function:
    """A ratio as one function, which is NaN unless its denominator is positive. Any other function as it is."""
    if not isinstance(function, Ratio):
        return function
    return Smooth(lambda x: function(x) if function.denominator(x) > 0 else np.nan, function.gradient)


def plus_last_entry(function: Function, weight: float) -> Function:
    """function(y) + weight·z, of the vector (y, z)."""
    if isinstance(function, Linear):
        return Linear(np.append(function.c, weight), function.k)
    if isinstance(function, Quadratic):
        return Quadratic(np.pad(dense(function.A), (0, 1)), np.append(function.b, weight), function.k)
    whole = where_positive(function)
    return Smooth(lambda x: whole(x[:-1]) + weight * x[-1], lambda x: np.append(whole.gradient(x[:-1]), weight))
