"""Polynomials on one piece, 0 <= s <= 1. A series holds coefficients of the orthonormal Legendre polynomials."""

from functools import cache
from math import comb
from typing import TypeAlias

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise, gauss_rule

Mask: TypeAlias = NDArray[np.bool_]

CONTROL_DEGREE = 7
STATE_DEGREE = 10
NODES, WEIGHTS = gauss_rule(STATE_DEGREE + 3)


def legendre_at(places: Array, degree: int) -> Array:
    return np.asarray(legendre.legvander(2 * places - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1))


def bernstein_at(places: Array, degree: int) -> Array:
    j, s = np.arange(degree + 1), places[:, None]
    return np.asarray(np.array([comb(degree, i) for i in range(degree + 1)]) * s**j * (1 - s) ** (degree - j))


@cache
def at_nodes(degree: int) -> Array:
    """From coefficients to values at the Gauss nodes."""
    return legendre_at(NODES, degree)


@cache
def from_nodes(degree: int) -> Array:
    """From values at the Gauss nodes to the coefficients of the nearest polynomial."""
    return at_nodes(degree).T * WEIGHTS


@cache
def at_ends(degree: int) -> Array:
    return legendre_at(np.array([0.0, 1.0]), degree)


@cache
def to_bernstein(degree: int) -> Array:
    """A polynomial lies in the convex hull of its Bernstein coefficients, so a set that holds them holds it."""
    return np.asarray(np.linalg.inv(from_bernstein(degree)))


@cache
def from_bernstein(degree: int) -> Array:
    return from_nodes(degree) @ bernstein_at(NODES, degree)


@cache
def averages(degree: int) -> Array:
    """From values at the Gauss nodes to their means, each weighted by one Bernstein polynomial."""
    return np.asarray((degree + 1) * bernstein_at(NODES, degree).T * WEIGHTS)


@cache
def stepping() -> Array:
    """The Galerkin form of d/ds: entry (i, j) is the integral of P_i P_j' plus the jump P_i(0) P_j(0)."""
    i, j = np.indices((STATE_DEGREE + 1, STATE_DEGREE + 1))
    return np.asarray(np.sqrt((2 * i + 1) * (2 * j + 1)) * np.where(j >= i, 1.0, (-1.0) ** (i + j)))


@cache
def _to_powers(degree: int) -> Array:
    powers = np.zeros((degree + 1, degree + 1))
    for i, unit in enumerate(np.eye(degree + 1)):
        powers[: i + 1, i] = np.sqrt(2 * i + 1) * legendre.leg2poly(unit)
    return powers


def as_piecewise(breaks: Array, series: Array) -> Piecewise:
    """From coefficients by piece, degree and entry."""
    return Piecewise(breaks, _to_powers(series.shape[1] - 1) @ series)


def control_of(steps: Array, points: Array) -> Piecewise:
    """From Bernstein coefficients. Measured from the first of them, a constant arc stays exactly constant."""
    control = as_piecewise(steps, from_bernstein(points.shape[1] - 1) @ (points - points[:, :1]))
    control.coefficients[:, 0] += points[:, 0]
    return control
