"""A control problem reduced to a few well-scaled rows, after which nothing depends on the number of states.

    image = integral of W(t) v(t) + D w + offset

The first `priced` rows are the running cost and the outputs; the others must vanish. The problem is to minimise
prices · image + curvature · w² / 2 over the lifted control v and the unknowns lower <= w <= upper, of which those
in one of `balls` have length at most one. The prices of the rows that must vanish are the dual unknowns: the
potentials. Scaling is applied here and undone here.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from extremal.control.laws.choice import choose_laws
from extremal.control.laws.law import cell_integrals
from extremal.control.laws.lifting import Lifting
from extremal.control.reduced.equations import Equations
from extremal.dynamics.flow import halved
from extremal.model.arrays import Array
from extremal.model.piecewise import DEGREE, Piecewise, gauss_rule

_WEAKEST = 1e-10  # a direction that the control moves less than this, relative to its rows, is uncontrollable


@dataclass(frozen=True)
class Response:
    """The best answer of the control to some prices. `reach` is the image without D w."""

    reach: Array
    effort: Array
    hessian: Array
    controls: list[Callable[[], Piecewise]]
    capped: bool


class Reduction:
    """`cap` stands for infinity in an unbounded control, in units of the control that the problem calls for."""

    def __init__(self, equations: Equations, cap: float = 30.0, by_flow: bool = False) -> None:
        self.equations, problem = equations, equations.problem
        self.priced, self.constant, self.by_flow = 1 + equations.outputs, equations.constant, by_flow
        lifting, inputs = Lifting(problem, problem.running), problem.system.inputs
        raw = _raw_weights(equations, lifting)
        matrix = np.vstack([np.zeros(equations.matrix.shape[1]), equations.matrix])
        drift = Piecewise(raw.breaks, raw.coefficients[..., inputs]).integrals()
        offset = matrix @ equations.origin + drift.sum(axis=0)
        terms = abs(matrix) @ abs(equations.origin) + abs(drift).sum(axis=0)

        # How far a unit of each control moves each row if nothing cancels: the yardstick for rounding in W.
        B = equations.sweep.B
        leverage = np.zeros((len(matrix), inputs))
        leverage[1 : 1 + equations.swept] = (
            equations.sweep.area @ abs(B.at(raw.breaks if B.varies else raw.breaks[:1])).max(axis=0)[:, :inputs]
        )
        self.laws = choose_laws(problem.controls, lifting, _typical_controls(equations, leverage, terms), cap, by_flow)
        self.control_size = np.ones(inputs)
        for law in self.laws:
            self.control_size[law.controls] = law.size

        self.free = np.flatnonzero(equations.lower < equations.upper)
        samples = _samples(raw, inputs, self.control_size)
        self.basis = self._basis(samples, leverage @ self.control_size, matrix, offset, terms)
        self.offset, self.terms, matrix = (
            self.basis @ offset,
            abs(self.basis) @ terms,
            _product(self.basis, matrix, 1e-15),
        )
        mixed = self.basis @ raw.coefficients
        self.weights = [
            Piecewise(raw.breaks, np.array(mixed[..., np.append(law.controls, inputs + 1 + law.costs)], order="C"))
            for law in self.laws
        ]
        lengths = np.linalg.norm(matrix[self.priced :, self.free], axis=0)
        self.unit = 2.0 ** -np.round(np.log2(np.where(lengths > 0, lengths, 1.0)))
        self.balls = [slice(*self.free.searchsorted([place.start, place.stop])) for place, _ in equations.balls]
        for ball, (_, radius) in zip(self.balls, equations.balls, strict=True):
            self.unit[ball] = radius
        self.D, self.curvature = matrix[:, self.free] * self.unit, equations.curvature[self.free] * self.unit**2
        self.lower, self.upper = equations.lower[self.free] / self.unit, equations.upper[self.free] / self.unit
        self._row_sizes = self._sizes_of_priced_rows()

    @property
    def constraints(self) -> int:
        return len(self.basis) - self.priced

    @property
    def doubt(self) -> str:
        """Why a law's minimum may be only local, if it may."""
        return next((law.doubt for law in self.laws if law.doubt), "")

    def _basis(self, samples: Array, noise: Array, matrix: Array, offset: Array, terms: Array) -> Array:
        """The combinations of equations that give the priced rows, then orthonormal constraints."""
        equations, p = self.equations, self.priced
        basis, n = np.eye(len(matrix)), equations.problem.system.states
        if p > 1 and len(equations.sweep.stages) > 1:
            # The outputs are tangled with the constraints in M: solve for them, and keep what is free of them.
            _eliminate(basis[1:], -matrix[:, n : n + p - 1])
        matrix[:, n : n + p - 1] = 0
        rows = basis[p:]
        noise = abs(rows) @ noise
        moved = rows[noise > 0] / noise[noise > 0, None]
        turn, strengths = np.eye(len(moved)), np.zeros(len(moved))
        if len(moved):
            turn, found, _ = np.linalg.svd(np.linalg.qr((moved @ samples).T).R.T)
            strengths[: len(found)] = found
        strong = strengths > _WEAKEST
        self.steered = int(strong.sum())  # the constraints after these involve no control
        whitened = (turn.T[strong] / strengths[strong, None]) @ moved
        if strong.all() and len(moved) == len(rows):
            return np.vstack([basis[:p], whitened])
        weak = np.where(abs(turn) > 1e-14, turn, 0).T[~strong]
        rest = np.vstack([_product(weak, moved, 1e-13), rows[noise == 0]])
        return np.vstack([basis[:p], whitened, self._binding(rest, matrix, offset, terms)])

    def _binding(self, rows: Array, matrix: Array, offset: Array, terms: Array) -> Array:
        """Of the combinations that no control moves, those that tie the unknowns or cannot hold, scaled to size one."""
        equations = self.equations
        ends = abs(np.array([equations.lower, equations.upper]))
        sizes = np.where(np.isfinite(ends), ends, 0).max(axis=0)
        for place, radius in equations.balls:
            sizes[place] = radius
        unknown = (sizes > 0) | (equations.lower < equations.upper)
        moving = abs(_product(rows, matrix, 1e-12)) * unknown
        missed = abs(rows @ offset) > 2e-9 * (abs(rows) @ terms)
        scale = moving @ sizes + (abs(rows) @ terms) * (missed | moving.any(axis=1))
        scale = np.where(scale > 0, scale, moving.max(axis=1, initial=0))
        return np.asarray(rows[scale > 0] / scale[scale > 0, None])

    def _sizes_of_priced_rows(self) -> Array:
        sizes = abs(self.D[: self.priced]) @ np.minimum(
            self.upper - self.lower, 1 + np.linalg.norm(self.terms[self.priced :])
        )
        for law, weights in zip(self.laws, self.weights, strict=True):
            columns = np.append(law.size, law.cost_sizes())
            sizes += weights.lengths @ (abs(weights.coefficients[:, :3, : self.priced]).sum(axis=1) @ columns)
        return np.asarray(sizes)

    def price_scale(self, prices: Array) -> float:
        """The natural size of the potentials: the range of the objective, since each constraint has range one."""
        squares = self.curvature.min(initial=np.inf, where=self.curvature > 0)
        pull = 0.0 if squares == np.inf else squares * (1 + np.linalg.norm(self.offset[self.priced :]))
        return float(abs(prices[: self.priced]) @ self._row_sizes + pull) or 1.0

    def respond(self, prices: Array) -> Response:
        replies = [law.reply(weights, prices) for law, weights in zip(self.laws, self.weights, strict=True)]
        reach, effort, hessian = self.offset, self.terms, np.zeros((len(prices), len(prices)))
        for reply in replies:
            reach, effort, hessian = reach + reply.reach, effort + reply.effort, hessian + reply.hessian
        capped = any(reply.capped for reply in replies)
        return Response(reach, effort, hessian, [reply.control for reply in replies], capped)

    def rate_noise(self, prices: Array, scale: float) -> Array:
        """Below this, the rate prices · D of each unknown is rounding."""
        dual = 1e-12 * abs(prices[self.priced :]).max(initial=0) + 1e-15 * scale * bool(self.constraints)
        return np.asarray(dual * abs(self.D[self.priced :]).max(axis=0, initial=0) + 1e-12 * abs(prices) @ abs(self.D))

    def best_unknowns(self, prices: Array, near: Array, scale: float) -> Array:
        """The w that minimises the Lagrangian, perhaps infinite; where its rate is rounding, as in `near`."""
        rates = prices @ self.D
        best = np.where(abs(rates) <= self.rate_noise(prices, scale), near, np.where(rates > 0, self.lower, self.upper))
        for ball in self.balls:
            best[ball] = -rates[ball] / (np.linalg.norm(rates[ball]) or 1.0)
        return np.divide(-rates, self.curvature, out=best, where=self.curvature > 0)

    def dual_value(self, prices: Array, reach: Array, near: Array, scale: float) -> float:
        """The least value of the Lagrangian, less the constant: a lower bound, whatever the potentials."""
        value = float(prices @ reach)
        if len(near):
            w = self.best_unknowns(prices, near, scale)
            value += float((prices @ self.D + self.curvature * w / 2) @ w) if np.isfinite(w).all() else -np.inf
        return value if value < np.inf else -np.inf

    def unknowns(self, w: Array, image: Array) -> Array:
        """x(t0), y and z in the user's units."""
        equations = self.equations
        values, n = equations.origin.copy(), equations.problem.system.states
        if self.constraints:
            # Rounding in a state that should rest at zero would be all of its size, and so break its constraints.
            effect = abs(w) * abs(self.D[self.priced :]).max(axis=0, initial=0)
            share = effect / (max(effect.max(initial=0), self.terms[self.priced :].max()) or 1.0)
            boxed = (abs(w) < 1e-10 * (self.upper - self.lower)) & np.isfinite(self.upper - self.lower)
            w = np.where((share > 0) & (share < np.where(boxed, 1e-10, 1e-12)), 0, w)
        values[self.free] += np.clip(w, self.lower, self.upper) * self.unit
        values[n : n + self.priced - 1] = image[1 : self.priced]
        return values

    def grid_edges(self, steps: int) -> Array:
        return np.linspace(self.equations.problem.start, self.equations.problem.end, steps + 1)

    def on_grid(self, steps: int | None) -> "Reduction":
        """The same problem over controls that are constant on equal steps; with no steps, this one."""
        if not steps:
            return self
        other, edges = copy.copy(self), self.grid_edges(steps)
        means = [cell_integrals(weights, edges) / np.diff(edges) for weights in self.weights]
        other.weights = [Piecewise.steps(edges, np.array(mean.transpose(2, 0, 1), order="C")) for mean in means]
        return other


def _eliminate(rows: Array, columns: Array) -> None:
    """Recombine `rows` in place, by Gauss and Jordan, so that rows @ columns is the identity above zeros."""
    for j, column in enumerate(columns.T):
        pivot = j + int(abs(rows[j:] @ column).argmax())
        rows[[j, pivot]] = rows[[pivot, j]]
        rows[j] /= rows[j] @ column
        rows -= np.outer((rows @ column) * (np.arange(len(rows)) != j), rows[j])


def _product(left: Array, right: Array, rounding: float) -> Array:
    """left @ right, with exact zeros where the terms cancel to this share of their size."""
    product = left @ right
    return np.where(abs(product) > rounding * (abs(left) @ abs(right)), product, 0)


def _raw_weights(equations: Equations, lifting: Lifting) -> Piecewise:
    """One row for the running cost and one for each equation; columns for u, the constant 1, and the lifted costs."""
    swept, costs = equations.sweep.weights, lifting.weights
    if lifting.varies:
        breaks = halved(np.union1d(swept.breaks, costs.breaks))
        swept, costs = swept.on(breaks), costs.on(breaks)
    raw = np.zeros((len(swept.coefficients), DEGREE + 1, 1 + len(equations.matrix), costs.coefficients.shape[2]))
    raw[:, : costs.degree + 1, 0] = costs.coefficients
    raw[:, :, 1 : 1 + equations.swept, : lifting.inputs + 1] = swept.coefficients
    return Piecewise(swept.breaks, raw)


def _typical_controls(equations: Equations, leverage: Array, terms: Array) -> Array:
    """The size at which each control alone would be felt in the constraints."""
    ends = abs(np.array([equations.lower, equations.upper]))
    sizes = terms[1:] + abs(equations.matrix) @ np.where(np.isfinite(ends), ends, 0).min(axis=0)
    needs = np.divide(sizes[:, None], leverage[1:], out=np.zeros(leverage[1:].shape), where=leverage[1:] > 0)
    typical = needs.max(axis=0, initial=0)
    return np.where(typical > 0, typical, typical.max(initial=0) or 1.0)


@cache
def _gauss_powers() -> Array:
    nodes, weights = gauss_rule(DEGREE + 1)
    return np.asarray(np.vander(2 * nodes - 1, increasing=True) * np.sqrt(weights)[:, None])


def _samples(raw: Piecewise, inputs: int, size: Array) -> Array:
    """Columns whose Gram matrix is that of the rows of W under controls of this size, times the duration."""
    pieces, terms, rows, _ = raw.coefficients.shape
    series = raw.coefficients[..., :inputs] * size * np.sqrt(raw.lengths * raw.lengths.sum())[:, None, None, None]
    values = (_gauss_powers() @ series.reshape(pieces, terms, -1)).reshape(pieces * terms, rows, inputs)
    return np.asarray(values.swapaxes(0, 1).reshape(rows, -1))
