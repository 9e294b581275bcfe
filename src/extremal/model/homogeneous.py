"""Linear and quadratic functions as one symmetric matrix M each: f(x) = z·Mz, where z = (1, x)."""

import numpy as np

from extremal.model.arrays import Array, dense
from extremal.model.functions import Function, Linear, Quadratic, Ratio, Root


def is_quadratic(function: Function) -> bool:
    """Whether the function, or each side of a ratio, is linear or quadratic."""
    parts = (function.numerator, function.denominator) if isinstance(function, Ratio) else (function,)
    return all(isinstance(part, Linear | Quadratic) for part in parts)


def homogeneous_matrix(function: Function, weight: float = 1.0) -> Array:
    """The matrix of weight · function."""
    if not isinstance(function, Linear | Quadratic):
        raise TypeError("the function is not quadratic")
    matrix = np.zeros((function.size + 1, function.size + 1))
    matrix[0, 0] = weight * function.k
    matrix[0, 1:] = matrix[1:, 0] = weight / 2 * (function.c if isinstance(function, Linear) else function.b)
    if isinstance(function, Quadratic):
        np.multiply(dense(function.A), weight, out=matrix[1:, 1:])
    return matrix


def from_matrix(matrix: Array) -> Quadratic:
    return Quadratic(matrix[1:, 1:], 2 * matrix[0, 1:], matrix[0, 0])


def quadratic_value(matrix: Array, x: Array) -> float:
    z = np.concatenate(((1.0,), x))
    return float(z @ (matrix @ z))


def difference(above: Array, below: Array, level: float) -> Array:
    """above - level·below, where entries that cancel up to rounding are zero."""
    matrix = above - level * below
    return np.where(abs(matrix) <= 4e-15 * abs(above), 0.0, matrix)


def under_root(function: Function) -> tuple[float, Function] | None:
    """(sign, h) such that the function is sign·sqrt(h), for a root or a ratio of roots."""
    if isinstance(function, Root):
        return function.sign, function.inner
    if isinstance(function, Ratio) and isinstance(function.numerator, Root) and isinstance(function.denominator, Root):
        above, below = function.numerator, function.denominator
        return above.sign * below.sign, Ratio(above.inner, below.inner)
    return None


def quadratic_sides(function: Function, low: float, high: float) -> list[Array]:
    """Matrices of quadratics that are not positive wherever low <= function <= high; none for other functions."""
    if isinstance(function, Root):
        low, high = (low, high) if function.sign > 0 else (-high, -low)
        function, low, high = function.inner, low * low if low > 0 else -np.inf, high * abs(high)
    sides = []
    for sign, limit in ((1.0, high), (-1.0, -low)):
        if isinstance(function, Linear | Quadratic) and np.isfinite(limit):
            sides.append(homogeneous_matrix(function, sign))
            sides[-1][0, 0] -= limit
    return sides
