"""An objective as the methods over any convex set see it: f/g, to be maximised, at many points at once."""

from dataclasses import dataclass

import numpy as np

from extremal.model.arrays import Array
from extremal.model.batches import values_at
from extremal.model.functions import Function, Linear, Quadratic, Ratio

_DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Mixture:
    """A point of a set: the sum of `weights[i]` times the set's farthest point along `directions[i]`.

    `value` is the objective there, as the user wrote it. A start that the caller gave has a direction of NaN.
    """

    point: Array
    value: float
    directions: Array
    weights: Array

    @staticmethod
    def single(point: Array, value: float, direction: Array | None = None) -> "Mixture":
        direction = np.full(len(point), np.nan) if direction is None else direction
        return Mixture(point, float(value), direction[None], np.ones(1))


class Objective:
    """The gain f/g is the function where `sign` is -1, and its negative where it is 1. With no denominator, g is 1.

    Points are rows. Call these methods with NumPy's floating-point warnings off.
    """

    def __init__(self, function: Function, sign: int) -> None:
        self.function, self.flip = function, -float(sign)
        self.numerator = function.numerator if isinstance(function, Ratio) else function
        self.denominator = function.denominator if isinstance(function, Ratio) else None
        parts = (self.numerator, self.denominator)
        self.is_quadratic = all(part is None or isinstance(part, Linear | Quadratic) for part in parts)

    def parts(self, points: Array) -> tuple[Array, Array]:
        below = np.ones(len(points)) if self.denominator is None else values_at(self.denominator, points)
        return self.flip * values_at(self.numerator, points), below

    def gains(self, points: Array) -> Array:
        """f/g, and -inf where that is undefined or g is not positive."""
        above, below = self.parts(points)
        gains = above / below
        return np.where((below > 0) & (below < np.inf) & np.isfinite(gains), gains, -np.inf)

    def gain(self, x: Array) -> float:
        return float(self.gains(x[None])[0])

    def slopes(self, points: Array, level: float | Array) -> Array:
        """The gradients of f - level·g. At a point's own gain, that is g times the gradient of the gain."""
        slopes = self.flip * gradients_at(self.numerator, points)
        if self.denominator is not None:
            slopes -= (level * gradients_at(self.denominator, points).T).T
        return slopes

    def slope(self, x: Array, level: float) -> Array:
        return np.asarray(self.slopes(x[None], level)[0])

    def bends(self, x: Array, edges: Array, level: float) -> Array:
        """The Hessian of f - level·g at x times each edge. Each x + edge should lie in the set."""
        if not self.is_quadratic:
            return (self.slopes(x + _DIFFERENCE_STEP * edges, level) - self.slope(x, level)) / _DIFFERENCE_STEP
        bends = np.zeros(edges.shape)
        for part, factor in ((self.numerator, self.flip), (self.denominator, -level)):
            if isinstance(part, Quadratic):
                bends += 2 * factor * (edges @ part.A)
        return bends

    def along(self, x: Array, step: Array) -> tuple[list[float], list[float]]:
        """For quadratics: the coefficients of 1, s and s² in f(x + s·step) and in g(x + s·step)."""

        def coefficients(part: Function | None) -> list[float]:
            if part is None:
                return [1.0, 0.0, 0.0]
            bend = float(step @ (part.A @ step)) if isinstance(part, Quadratic) else 0.0
            return [part(x), float(part.gradient(x) @ step), bend]

        return [self.flip * each for each in coefficients(self.numerator)], coefficients(self.denominator)


def gradients_at(function: Function, points: Array) -> Array:
    if isinstance(function, Linear):
        return np.broadcast_to(function.c, points.shape)
    if isinstance(function, Quadratic):
        return np.asarray(2 * (points @ function.A) + function.b)
    return np.array([function.gradient(point) for point in points]).reshape(points.shape)
