"""Piecewise polynomials in time: the one form in which controls and reduced systems are stored."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from extremal.model.arrays import Array, Indices
from extremal.model.errors import ProblemError

DEGREE = 16
_MOST_PIECES = 200_000


@dataclass(frozen=True, eq=False)
class Piecewise:
    """On piece i the value is the sum over j of coefficients[i, j] · z^j, where z runs from -1 to 1.

    Values may have any shape. At a break the later piece counts.
    """

    breaks: Array
    coefficients: Array

    @staticmethod
    def steps(breaks: Array, levels: Array) -> "Piecewise":
        return Piecewise(breaks, levels[:, None])

    @property
    def degree(self) -> int:
        return int(self.coefficients.shape[1]) - 1

    @property
    def lengths(self) -> Array:
        return self.breaks[1:] - self.breaks[:-1]

    def piece_at(self, t: Any) -> Indices:
        return np.asarray(self.breaks[1:-1].searchsorted(t, side="right"))

    def __call__(self, t: Any, piece: Indices | None = None) -> Array:
        """The values at times of any shape; `piece` settles which side of a break is meant."""
        piece = self.piece_at(t) if piece is None else piece
        start, end = self.breaks[piece], self.breaks[piece + 1]
        z = np.asarray(((t - start) - (end - t)) / (end - start + 1e-300))  # a motion may take no time
        if self.degree > 2 and z.ndim == 1 and z.shape == np.shape(piece) and z.size * self.coefficients[0].size < 4000:
            # For a few values, one product costs less than the calls of Horner's loop.
            powers = np.vander(z, self.degree + 1, increasing=True)
            return np.asarray(np.einsum("tj,tj...->t...", powers, self.coefficients[piece]))
        z = z.reshape(z.shape + (1,) * (self.coefficients.ndim - 2))
        value: Array = self.coefficients[piece, -1] + 0 * z
        for power in range(self.degree - 1, -1, -1):
            value *= z
            value += self.coefficients[piece, power]
        return value

    def itself(self) -> "Piecewise":
        """For use where a function that makes a Piecewise is expected."""
        return self

    def derivative(self) -> "Piecewise":
        if self.degree == 0:
            return Piecewise(self.breaks, 0 * self.coefficients)
        factors = np.outer(2 / self.lengths, np.arange(1, self.degree + 1))
        return Piecewise(self.breaks, np.einsum("ij,ij...->ij...", factors, self.coefficients[:, 1:]))

    def antiderivative(self, from_end: bool = False) -> "Piecewise":
        """The integral from the first break, or from the last."""
        powers, integrals = np.arange(1, self.degree + 2), self.integrals()
        higher = np.einsum("ij,ij...->ij...", np.outer(self.lengths / 2, 1 / powers), self.coefficients)
        at_ends = integrals - integrals[::-1].cumsum(axis=0)[::-1] if from_end else integrals.cumsum(axis=0)
        return Piecewise(self.breaks, np.concatenate([(at_ends - higher.sum(axis=1))[:, None], higher], axis=1))

    def integrals(self) -> Array:
        """The integral over each piece."""
        means = np.einsum("j,ij...->i...", 1 / np.arange(1, self.degree + 2, 2), self.coefficients[:, ::2])
        return np.asarray((means.T * self.lengths).T)

    def on(self, breaks: Array) -> "Piecewise":
        """The same function on finer breaks, which include its own."""
        piece = self.piece_at(breaks[:-1])
        if self.degree == 0:
            return Piecewise(breaks, self.coefficients[piece])
        values = self(node_times(breaks[:-1], breaks[1:], self.degree), piece[:, None])
        return Piecewise(breaks, through_nodes(values))

    def jumps(self, share: float = 1e-6) -> Array:
        """The inner breaks at which an entry jumps by more than `share` of its greatest size."""
        ends = self.coefficients.sum(axis=1)
        starts = self.coefficients[:, ::2].sum(axis=1) - self.coefficients[:, 1::2].sum(axis=1)
        size = np.maximum(abs(starts), abs(ends)).max(axis=0)
        jumping = abs(starts[1:] - ends[:-1]) > share * size
        return np.asarray(self.breaks[1:-1][jumping.any(axis=tuple(range(1, jumping.ndim)))])


@cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def quadrature(breaks: Array, count: int = DEGREE + 1) -> tuple[Array, Array]:
    """Gauss times and weights, each with one row a piece."""
    nodes, weights = gauss_rule(count)
    lengths = (breaks[1:] - breaks[:-1])[:, None]
    return breaks[:-1, None] + lengths * nodes, lengths * weights


@cache
def _interpolation(degree: int) -> tuple[Array, Array, Array]:
    """Chebyshev's extreme points on [0, 1], and the maps from values there to his basis and on to powers."""
    nodes = chebyshev.chebpts2(degree + 1)
    powers = np.zeros((degree + 1, degree + 1))
    powers[0, 0] = powers[1, 1] = 1
    for j in range(2, degree + 1):
        powers[:, j] = 2 * np.roll(powers[:, j - 1], 1) - powers[:, j - 2]
    return (nodes + 1) / 2, np.asarray(np.linalg.inv(chebyshev.chebvander(nodes, degree))), powers


def node_times(starts: Array, ends: Array, degree: int = DEGREE) -> Array:
    """The times, one row a piece, at which `fit` samples a function."""
    return starts[:, None] + (ends - starts)[:, None] * _interpolation(degree)[0]


def _along_pieces(matrix: Array, stack: Array) -> Array:
    return (matrix @ stack.reshape(*stack.shape[:2], -1)).reshape(stack.shape)


def _to_chebyshev(values: Array) -> Array:
    return _along_pieces(_interpolation(values.shape[1] - 1)[1], values)


def _from_chebyshev(series: Array) -> Array:
    # Two steps, since one matrix from values to powers would lose six digits.
    return _along_pieces(_interpolation(series.shape[1] - 1)[2], series)


def through_nodes(values: Array) -> Array:
    """The coefficients of the polynomials that take these values at `node_times`."""
    return _from_chebyshev(_to_chebyshev(values))


def tail(values: Array) -> Array:
    """How far values at `node_times` are from being resolved: their last Chebyshev coefficients, for each piece."""
    return np.asarray(abs(_to_chebyshev(values)[:, -2:]).max(axis=1))


def sample(function: Callable[[Array], Array], starts: Array, ends: Array) -> Array:
    """A function of a vector of times at `node_times`, with the ends moved just inside, where a jump cannot reach."""
    times = node_times(starts, ends)
    inset = np.minimum(2 * np.spacing(np.maximum(abs(starts), abs(ends))), abs(ends - starts) / 4)
    times[:, 0] += np.copysign(inset, ends - starts)
    times[:, -1] -= np.copysign(inset, ends - starts)
    values = function(times.ravel())
    return values.reshape(times.shape + values.shape[1:])


def interpolate(function: Callable[[Array], Array], breaks: Array) -> Piecewise:
    """A function of a vector of times, on breaks that are known to resolve it."""
    return Piecewise(breaks, through_nodes(sample(function, breaks[:-1], breaks[1:])))


def fit(
    function: Callable[[Array], Array], breaks: Array, tolerance: float = 1e-13, *, noisy: bool = False
) -> Piecewise:
    """Fit a function of a vector of times, halving pieces until each entry is resolved to `tolerance` of its size.

    A jump or kink between the given breaks is closed in on, down to the rounding of time. For a `noisy`
    function, halving stops once the rough pieces multiply; for any other that is an error.
    """
    starts, ends = breaks[:-1], breaks[1:]
    rounding = 2 * np.spacing(max(abs(breaks[0]), abs(breaks[-1])))
    done: list[tuple[Array, Array]] = []
    size: Any = 0.0
    while len(starts):
        values = sample(function, starts, ends)
        series = _to_chebyshev(values)
        flat = abs(series.reshape(*series.shape[:2], -1))
        size = np.maximum(size, abs(values).max(axis=(0, 1)).ravel())
        # The rounding of time shows as noise in proportion to the slope.
        noise = 4 * flat[:, 1:].sum(axis=1) * (rounding / (ends - starts))[:, None]
        rough = (flat[:, -2:].max(axis=1) > tolerance * size + noise).any(axis=1)
        if noisy and rough.sum() > 8 * len(breaks) + 200:
            rough[:] = False
        done.append((starts[~rough], _from_chebyshev(series[~rough]) if not rough.all() else series[:0]))
        middles = (starts[rough] + ends[rough]) / 2
        starts, ends = np.concatenate([starts[rough], middles]), np.concatenate([middles, ends[rough]])
        if len(starts) > _MOST_PIECES:
            raise ProblemError(f"a function of t is too rough near t = {starts[0]:g}; it must be piecewise smooth")
    starts, coefficients = (np.concatenate(parts) for parts in zip(*done, strict=True))
    order = starts.argsort()
    return Piecewise(np.append(starts[order], breaks[-1]), coefficients[order])
