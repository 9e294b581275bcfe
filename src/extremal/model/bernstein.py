"""Polynomial pieces by their control points, the coefficients in Bernstein's basis. A piece lies in their hull.

The axes of an array of control points are: piece, point, and those of the value.
"""

from functools import cache
from math import comb

import numpy as np

from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise


def along(matrix: Array, pieces: Array) -> Array:
    """`matrix` applied to the second axis."""
    product = matrix @ pieces.reshape(*pieces.shape[:2], int(np.prod(pieces.shape[2:])))
    return product.reshape(len(pieces), len(matrix), *pieces.shape[2:])


@cache
def _powers_to_bernstein(degree: int) -> Array:
    def entry(j: int, power: int) -> float:
        terms = ((-1) ** (power - i) * comb(j, i) * comb(degree - j, power - i) for i in range(power + 1))
        return float(sum(terms) / comb(degree, power))

    return np.array([[entry(j, power) for power in range(degree + 1)] for j in range(degree + 1)])


def control_points(function: Piecewise) -> Array:
    return along(_powers_to_bernstein(function.degree), function.coefficients)


def diagonal(table: Array) -> Array:
    """For scalar pieces in two variables, with an axis of control points for each, those where the two are equal."""
    return np.maximum(table, -1e300).reshape(len(table), -1) @ _products(*table.shape[1:])


def raised(points: Array, degree: int) -> Array:
    """The same scalar pieces in the basis of a higher degree."""
    return diagonal(np.repeat(points[:, :, None], degree + 2 - points.shape[1], axis=2))


def antiderivative(points: Array, lengths: Array) -> Array:
    """The integral from the start of each piece, along the last axis. Pieces run along the first."""
    sums = np.zeros((*points.shape[:-1], points.shape[-1] + 1))
    sums[..., 1:] = points.cumsum(axis=-1)
    return np.asarray((sums.T * lengths).T / points.shape[-1])


@cache
def _products(first: int, second: int) -> Array:
    table = np.zeros((first, second, first + second - 1))
    for j, i in np.ndindex(first, second):
        table[j, i, i + j] = comb(first - 1, j) * comb(second - 1, i) / comb(first + second - 2, i + j)
    return table.reshape(first * second, -1)
