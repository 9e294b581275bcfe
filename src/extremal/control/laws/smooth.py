"""Laws whose control moves smoothly with the rates, between edges at which it jumps or kinks."""

from abc import abstractmethod
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from extremal.control.laws.law import Law, Reply, merged_steps
from extremal.dynamics.roots import dot, zeros
from extremal.model.arrays import Array, Indices
from extremal.model.piecewise import DEGREE, Piecewise, gauss_rule

_TOLERANCE = 3e-13
_SHORTEST = 1e-13  # of the horizon
_ROUNDS = 9


class Choice(NamedTuple):
    """The minimiser at each of many times."""

    lifted: Array
    bend: Array  # minus the derivative of u with respect to its own rates
    regime: Indices  # changes wherever u jumps or kinks; CAPPED where only a cap holds it


CAPPED = -1


class SmoothLaw(Law):
    @abstractmethod
    def choose(self, rates: Array, terms: Array) -> Choice:
        """The minimiser for each row of rates. `terms` is the size of what cancels in them, so of their rounding."""

    def landmarks(self, rates: Piecewise) -> Array:
        """Times that a search for edges must look at: a brief regime lies about a turning point of some rate."""
        return zeros(rates.derivative())

    def edges(self, rates: Piecewise, terms: Array) -> Array:
        """The times at which the regime changes, closed in on by repeated division into 32."""
        evenly = rates.breaks[:-1, None] + rates.lengths[:, None] * np.linspace(1e-14, 1 - 1e-14, 13)
        times = np.union1d(evenly, self.landmarks(rates))[None]
        for depth in range(_ROUNDS):
            piece = rates.piece_at(times.ravel())
            regime = self.choose(rates(times.ravel(), piece), terms[piece]).regime.reshape(times.shape)
            changes = regime[:, 1:] != regime[:, :-1]
            if depth:
                changes[~changes.any(axis=1), 16] = True  # rounding hid it this time, but the edge is there
            row, column = np.nonzero(changes)
            if depth > 4:
                # So close in, further changes are rounding.
                row, first = np.unique(row, return_index=True)
                column = column[first]
            if not 0 < len(row) < 40 * len(rates.breaks) + 200:
                break
            times = np.linspace(times[row, column], times[row, column + 1], 33, axis=1)
        return times[:, 16] if times.shape[1] == 33 else np.zeros(0)

    def reply(self, weights: Piecewise, prices: Array) -> Reply:
        rates = Piecewise(weights.breaks, prices @ weights.coefficients)
        terms = (abs(prices) @ abs(weights.coefficients)).sum(axis=1)
        if weights.degree == 0:
            choice = self.choose(rates.coefficients[:, 0], terms)
            sums = _sums(weights.coefficients[:, 0], weights.lengths, choice)
            return Reply(*sums, lambda: merged_steps(weights.breaks, choice.lifted), CAPPED in choice.regime)
        breaks = _with_edges(weights.breaks, self.edges(rates, terms))
        starts, lifted, sums, capped = self._resolve(weights, rates, terms, breaks)
        reach, effort, hessian = sums
        order = starts.argsort()
        control = Piecewise(np.append(starts[order], breaks[-1]), _through_gauss_nodes(lifted[order]))
        if len(breaks) > len(weights.breaks):
            hessian = hessian + _jump_hessian(weights, rates, control, np.setdiff1d(breaks, weights.breaks))
        return Reply(reach, effort, hessian, lambda: control, capped)

    def _resolve(
        self, weights: Piecewise, rates: Piecewise, terms: Array, breaks: Array
    ) -> tuple[Array, Array, tuple[Array, Array, Array], bool]:
        """Halve the arcs until the control is a polynomial on each. The Gauss nodes that test this also integrate."""
        nodes, shares = gauss_rule(DEGREE + 1)
        starts, ends, duration = breaks[:-1], breaks[1:], breaks[-1] - breaks[0]
        done: list[list[Any]] = []
        size = np.zeros(1)
        while len(starts):
            piece, lengths = rates.piece_at(starts), ends - starts
            powers = _powers(rates, piece, starts, lengths[:, None] * nodes)
            at_nodes = (powers @ rates.coefficients[piece]).reshape(-1, terms.shape[1])
            choice = self.choose(at_nodes, terms[piece].repeat(len(nodes), axis=0))
            lifted = choice.lifted.reshape(len(starts), len(nodes), -1)
            u = lifted[:, :, : len(self.controls)]
            size = np.maximum(size, abs(u / self.size).max())
            noise = abs(choice.bend).reshape(*u.shape, -1).min(axis=1) @ terms[piece, : u.shape[2], None]
            # A short piece may be rougher, so that a point of infinite slope costs a bounded number of pieces.
            allowed = _TOLERANCE * size * self.size * (duration / lengths[:, None]) ** 0.25 + 1e-14 * noise[:, :, 0]
            tail = abs(_legendre_maps()[0][-2:] @ u).max(axis=1)
            rough, unfit = (tail > allowed).any(axis=1), (tail > 2e-10 * size * self.size).any(axis=1)
            if unfit.any():
                # A polynomial could overshoot the set where it does not fit. The mean cannot, and serves if it costs
                # no more, since the bound rests on this being the minimum.
                means = (shares @ lifted)[:, None]
                loss = lengths * ((at_nodes.reshape(lifted.shape) * (means - lifted)).sum(axis=2) @ shares)
                averaged = unfit & (~rough | (lengths < 1e-11 * duration))
                averaged &= loss <= 1e-16 * duration * (terms[piece] * abs(means[:, 0])).sum(axis=1).max()
                lifted[averaged], rough = means[averaged], np.where(unfit, ~averaged, rough)
            rough &= lengths > _SHORTEST * (duration + abs(starts))
            if rough.sum() > 8 * len(breaks) + 100:
                rough[:] = False  # noise, which no halving resolves
            fine = ~rough
            bends, regimes = choice.bend.reshape(*u.shape, -1), choice.regime.reshape(u.shape[:2])
            done.append([each[fine] for each in (starts, lengths, piece, powers, lifted, bends, regimes)])
            middles = (starts[rough] + ends[rough]) / 2
            starts, ends = np.concatenate([starts[rough], middles]), np.concatenate([middles, ends[rough]])
        starts, lengths, piece, powers, lifted, bends, regimes = (
            np.concatenate(each) for each in zip(*done, strict=True)
        )
        W = powers @ weights.coefficients[piece].reshape(len(piece), DEGREE + 1, -1)
        choice = Choice(lifted.reshape(-1, lifted.shape[2]), bends.reshape(-1, *bends.shape[2:]), regimes.ravel())
        sums = _sums(W.reshape(-1, *weights.coefficients.shape[2:]), np.outer(lengths, shares).ravel(), choice)
        return starts, lifted, sums, CAPPED in choice.regime


def squared_norm(function: Piecewise, signs: Array) -> Piecewise:
    """The sum of signs · entry², piece by piece."""
    return dot(function, Piecewise(function.breaks, function.coefficients * signs))


def _with_edges(breaks: Array, edges: Array) -> Array:
    if not len(edges):
        return breaks
    apart = 100 * _SHORTEST * (breaks[-1] - breaks[0])
    after = breaks.searchsorted(edges).clip(1, len(breaks) - 1)
    clear = (np.minimum(edges - breaks[after - 1], breaks[after] - edges) > apart / 10) & (
        np.diff(edges, prepend=-np.inf) > apart / 10
    )
    return np.union1d(breaks, edges[clear])


def _powers(function: Piecewise, piece: Indices, starts: Array, offsets: Array) -> Array:
    """The powers of z at starts + offsets. The sum is never formed, since it would round the offsets."""
    start, end = function.breaks[piece, None], function.breaks[piece + 1, None]
    z = 2 * ((starts[:, None] - start) + offsets) / (end - start) - 1
    return np.vander(z.ravel(), DEGREE + 1, increasing=True).reshape(*z.shape, -1)


def _sums(W: Array, spans: Array, choice: Choice) -> tuple[Array, Array, Array]:
    """The reach, effort and Hessian from values at weighted times."""
    pushes = (W @ choice.lifted[:, :, None])[:, :, 0]
    steering = W[:, :, : choice.bend.shape[1]]
    hessian = np.tensordot(steering @ choice.bend * spans[:, None, None], steering, ([0, 2], [0, 2]))
    return spans @ pushes, spans @ abs(pushes), hessian


def _jump_hessian(weights: Piecewise, rates: Piecewise, control: Piecewise, edges: Array) -> Array:
    """Each jump adds a aᵀ / |slope|, where a = W (jump in v) and the slope is that of prices · a."""
    after = control.piece_at(edges)
    jumps = control(edges, after) - control(edges, after - 1)
    jumps = jumps * (abs(jumps) > 1e-7 * abs(control.coefficients[:, 0]).max(axis=0)).any(axis=1, keepdims=True)
    a = np.einsum("erc,ec->er", weights(edges), jumps)
    slopes = abs((rates.derivative()(edges) * jumps).sum(axis=1))
    return np.asarray((a.T / np.where(slopes > 0, slopes, np.inf)) @ a)


@cache
def _legendre_maps() -> tuple[Array, Array]:
    """From values at the Gauss nodes to Legendre's basis, and from there to powers."""
    powers = np.zeros((DEGREE + 1, DEGREE + 1))
    for i, unit in enumerate(np.eye(DEGREE + 1)):
        powers[: i + 1, i] = legendre.leg2poly(unit)
    return np.asarray(np.linalg.inv(legendre.legvander(2 * gauss_rule(DEGREE + 1)[0] - 1, DEGREE))), powers


def _through_gauss_nodes(values: Array) -> Array:
    to_legendre, to_powers = _legendre_maps()
    # Measured from one of its values, a constant arc stays exactly constant.
    coefficients = to_powers @ (to_legendre @ (values - values[:, :1]))
    coefficients[:, 0] += values[:, 0]
    return np.asarray(coefficients)
