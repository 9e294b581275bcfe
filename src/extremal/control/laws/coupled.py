"""Several controls under a convex cost: a polynomial, absolute values and a norm, over a polyhedron and a ball."""

import numpy as np

from extremal.control.laws import round_term
from extremal.control.laws.groups import Group, NoLaw
from extremal.control.laws.smooth import CAPPED, Choice, SmoothLaw, squared_norm
from extremal.dynamics.roots import zeros
from extremal.model.arrays import Array, Indices
from extremal.model.piecewise import Piecewise
from extremal.model.running_cost import monomials


class CoupledLaw(SmoothLaw):
    """Works in u / size. `start` is a point of the polyhedron, and `curved` spans where the cost curves.

    If `capped`, absent bounds get artificial ones.
    """

    def __init__(self, group: Group, start: Array, curved: Array, capped: bool) -> None:
        self.controls, self.costs, self.size = group.controls, group.costs, group.sizes()
        self.lower, self.upper, d = group.lower, group.upper, len(group.controls)
        kinds = [2 if column.powers else len(column.controls) > 1 for column in group.columns]
        self.absolute, self.norm, self.monomials = (d + np.flatnonzero(np.equal(kinds, kind)) for kind in range(3))
        self.exponents = np.ascontiguousarray(group.exponents())
        self.charged = [group.columns[i - d].controls[0] for i in self.absolute]
        self.monomial_sizes = (self.size**self.exponents).prod(axis=1)

        G, h = group.planes()
        lengths = np.linalg.norm(G * self.size, axis=1)
        unit, self.start = np.eye(d), start / self.size
        caps = np.vstack([unit[group.upper == np.inf], -unit[group.lower == -np.inf]])[: None if capped else 0]
        self.G = np.vstack([G * self.size / lengths[:, None], caps, unit[self.charged]])
        self.h = np.concatenate([h / lengths, caps @ self.start + group.cap, np.zeros(len(self.charged))])
        self.caps, self.has_caps = slice(len(G), len(G) + len(caps)), bool(len(caps))
        self.flat = np.array(np.linalg.svd(curved * self.size)[2][len(curved) :] if 0 < len(curved) < d else unit[:0])
        self._set_round_term(group)

    def _set_round_term(self, group: Group) -> None:
        d = len(self.controls)
        self.E, self.e, self.radius, self.norm_size = np.zeros((0, d)), np.zeros(0), np.inf, 1.0
        if len(self.norm) > 1 or len(group.ellipsoids) > 1:
            raise NoLaw("several norms or balls share a control")
        if len(self.norm):
            self.normed = list(group.columns[self.norm[0] - d].controls)
            self.norm_size = float(self.size[self.normed].max())
            self.E, self.e = np.eye(d)[self.normed] * self.size / self.norm_size, np.zeros(len(self.normed))
        for ball in group.ellipsoids:
            rows = ball.rows * self.size / ball.radius
            if not len(self.norm):
                self.E, self.e, self.radius = np.array(rows, order="C"), ball.middle / ball.radius, 1.0
                continue
            self.radius = float(np.linalg.norm(self.E) / np.linalg.norm(rows))
            if ball.middle.any() or abs(rows.T @ rows * self.radius**2 - self.E.T @ self.E).max() > 1e-14:
                raise NoLaw("the ball and the norm in the cost have different shapes")

    def cost_sizes(self) -> Array:
        sizes = np.full(len(self.costs), self.size.max())
        sizes[self.monomials - len(self.controls)] = self.monomial_sizes
        return sizes

    def edges(self, rates: Piecewise, terms: Array) -> Array:
        return super().edges(rates, terms) if len(self.G) or len(self.E) else np.zeros(0)

    def landmarks(self, rates: Piecewise) -> Array:
        times = super().landmarks(rates)
        if not len(self.E):
            return times
        signs = np.zeros(rates.coefficients.shape[2])
        signs[: len(self.controls)], signs[self.norm] = self.E.any(axis=0), -1
        return np.union1d(times, zeros(squared_norm(rates, signs).derivative()))

    def choose(self, rates: Array, terms: Array) -> Choice:
        points, bends, states = self.minimisers(rates, terms)
        regime = states
        if len(self.G):
            gaps = points @ self.G.T - self.h
            sides = np.where(abs(gaps) <= 1e-13 * (1 + abs(self.h)), 0, np.sign(gaps)).astype(np.intp)
            regime = ((sides + 1) @ (2 * np.arange(len(self.h)) + 3) ** 5 * 4 + states) % 2**61
            regime[(sides[:, self.caps] == 0).any(axis=1)] = CAPPED
        u = np.clip(points * self.size, self.lower, self.upper)
        lifted = np.empty(rates.shape)
        if len(self.norm):
            u[np.ix_(states == round_term.OFF, self.normed)] = 0
            lifted[:, self.norm[0]] = np.linalg.norm(u[:, self.normed], axis=1)
        lifted[:, : u.shape[1]], lifted[:, self.absolute] = u, abs(u[:, self.charged])
        lifted[:, self.monomials] = monomials(self.exponents, u)
        return Choice(lifted, bends * np.outer(self.size, self.size), regime)

    def minimisers(self, rates: Array, terms: Array) -> tuple[Array, Array, Indices]:
        return self.descend(rates, terms, np.tile(self.start, (len(rates), 1)), 0.0, chained=True)

    def descend(
        self, rates: Array, terms: Array, points: Array, rho: float, chained: bool
    ) -> tuple[Array, Array, Indices]:
        """From admissible `points`, the minimisers with ρ |u / size|² / 2 added, their bends and round states."""
        count, d = points.shape
        slopes = np.full((count, len(self.h)), np.inf)
        slopes[:, self.caps.stop :] = (rates[:, self.absolute] * self.size[self.charged]).clip(0)
        # The margin keeps the thrust off where the rate equals its price to rounding.
        prices = rates[:, self.norm].sum(axis=1) * self.norm_size * (1 + 1e-13)
        bends, states = np.zeros((count, d, d)), np.zeros(count, np.intp)
        linear = np.array(rates[:, :d] * self.size, order="C")
        weights = np.array(rates[:, self.monomials] * self.monomial_sizes, order="C")
        round_term.minimise_all(
            linear, weights, self.exponents, self.G, self.h, slopes, self.E, self.e, self.flat, self.radius, prices,
            (2e-14 if self.has_caps else 1e-32) * terms[:, :d] @ self.size + 1e-60, rho, chained, points, bends, states,
            np.empty(len(self.h), np.intp), np.empty((4, max(d, len(self.h)))), np.empty((2 * d + 1, 3 * d + 2)),
        )  # fmt: skip
        # With no pull on a cost that is flat at its minimum, the bend is infinite, and no guide to a step.
        bends[~(abs(bends).max(axis=(1, 2), initial=0) < 1e150)] = 0
        return points, bends, states
