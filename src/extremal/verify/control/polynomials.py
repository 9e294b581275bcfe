"""Interpolate, cut and bound polynomial pieces. Bounds come from control points, so no brief dip can hide."""

from collections.abc import Callable
from functools import cache
from math import comb

import numpy as np
from numpy.polynomial import chebyshev

from extremal.model.arrays import Array
from extremal.model.bernstein import along, control_points
from extremal.model.piecewise import Piecewise, quadrature

PARTS = 4  # a piece in doubt is cut into this many
DEEPEST = 26  # so many cuts reach the rounding of time
PRODUCT_DEGREE = 24  # resolves the product of two functions that degree 16 resolves


@cache
def _chebyshev_to_powers(degree: int) -> Array:
    return np.array([np.pad(chebyshev.cheb2poly(np.eye(j + 1)[j]), (0, degree - j)) for j in range(degree + 1)]).T


def from_series(breaks: Array, series: Array) -> Piecewise:
    """From Chebyshev coefficients. Those that are rounding noise are dropped, since the other bases magnify them."""
    kept = np.where(abs(series) > 1e-15 * abs(series).max(axis=1, keepdims=True), series, 0.0)
    return Piecewise(breaks, along(_chebyshev_to_powers(series.shape[1] - 1), kept))


@cache
def sampling(degree: int) -> tuple[Array, Array]:
    """Chebyshev's inner points on [0, 1], and the map from values there to his coefficients."""
    nodes = chebyshev.chebpts1(degree + 1)
    return (nodes + 1) / 2, np.asarray(np.linalg.inv(chebyshev.chebvander(nodes, degree)), dtype=float)


def interpolate(function: Callable[[Array], Array], breaks: Array, degree: int = PRODUCT_DEGREE) -> Piecewise:
    """A function of a vector of times, on pieces that already resolve it."""
    nodes, to_series = sampling(degree)
    times = breaks[:-1, None] + np.diff(breaks)[:, None] * nodes
    values = function(times.ravel())
    values = values.reshape(times.shape + values.shape[1:])
    series = along(to_series, values - values[:, :1])
    series[:, 0] += values[:, 0]
    return from_series(breaks, series)


def basis(degree: int, places: Array) -> Array:
    """Bernstein's polynomials at places in [0, 1], one row a place."""
    j, z = np.arange(degree + 1), places[:, None]
    return np.asarray(np.array([float(comb(degree, i)) for i in j]) * z**j * (1 - z) ** (degree - j))


@cache
def _cutting(degree: int) -> Array:
    left = np.array([[comb(i, j) / 2**i for j in range(degree + 1)] for i in range(degree + 1)])
    halves = left, left[::-1, ::-1]
    return np.vstack([inner @ outer for outer in halves for inner in halves])


def cut(points: Array) -> Array:
    """The control points of the PARTS equal parts of each piece, in order."""
    return along(_cutting(points.shape[1] - 1), points).reshape(PARTS * len(points), *points.shape[1:])


def greatest(function: Piecewise, precision: float, floor: float = -np.inf) -> float:
    """The greatest value of a scalar function to within `precision`, or `floor` if that is more."""
    points = control_points(function)
    if not np.isfinite(points).all():
        return np.inf
    for _ in range(DEEPEST):
        floor = max(floor, points[:, [0, -1]].max())
        points = cut(points[points.max(axis=1) > floor + precision])
        if not len(points):
            break
    return float(floor)


def sizes(function: Piecewise) -> Array:
    """About the greatest magnitude of each entry."""
    powers = np.vander(np.linspace(-1, 1, function.degree + 1), increasing=True)
    return np.asarray(abs(along(powers, function.coefficients)).max(axis=(0, 1)))


def merge(start: float, end: float, *breaks: Array) -> Array:
    """The breaks of several functions together, from `start` to `end`."""
    return np.unique(np.clip(np.concatenate([[start, end], *breaks]), start, end))


def step_integrals(function: Piecewise, steps: int) -> Array:
    """The integral over each of so many equal steps."""
    grid = np.linspace(function.breaks[0], function.breaks[-1], steps + 1)
    parts = np.union1d(grid, function.breaks)
    tiny = np.diff(parts).max() < 1e-3 * function.lengths.min()
    times, weights = quadrature(parts, 4 if tiny else function.degree // 2 + 1)
    piece = function.piece_at(parts[:-1])
    integrals = sum((function(t, piece).T * w).T for t, w in zip(times.T, weights.T, strict=True))
    return np.asarray(np.add.reduceat(integrals, parts.searchsorted(grid[:-1])))


def restricted(points: Array, starts: Array, ends: Array) -> Array:
    """The control points of each piece between two shares of its length, by de Casteljau's steps."""
    points, own = points.copy(), np.flatnonzero((starts > 0) | (ends < 1))
    part, shape = points[own], (-1,) + (1,) * (points.ndim - 1)
    for share in (ends[own], 1 - starts[own] / np.maximum(ends[own], 1e-300)):
        for j in range(1, points.shape[1]):
            part[:, j:] = part[:, j - 1 : -1] + share.reshape(shape) * (part[:, j:] - part[:, j - 1 : -1])
        part = part[:, ::-1]
    points[own] = part
    return points
