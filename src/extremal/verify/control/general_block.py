"""The least of any convex cost over any intersection of rows and ellipsoids, by the method of multipliers.

Each constraint, absolute value and norm is replaced by its Moreau envelope, shifted by a multiplier. For any
multipliers the least of that smooth function is a lower bound, and it rises to the minimum as they settle.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremal.model.arrays import Array, Indices
from extremal.verify.control.blocks import Block, Law, Minima, Weights, same_throughout, units

_STIFFNESSES = (1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e6, 1e6)
_MOST_NEWTON_STEPS = 80
_MOST_NUMBERS = 500_000  # in one batch of Hessians


class _Term(NamedTuple):
    """With z = matrix @ u - offset: weight · |z| if it `is_cost`, else |z| <= weight. Rows have `sides` instead."""

    matrix: Array
    offset: Array
    weight: Array
    is_cost: bool = False
    sides: tuple[Array, Array] | None = None


def _monomials(exponents: Indices, u: Array, order: int) -> Array:
    """The monomials' derivatives of order 0, 1 or 2, with the axes: point, monomial, and one for each order."""
    powers, factors = exponents, np.ones(len(exponents))
    for _ in range(order):
        factors = factors[..., None] * powers
        powers = np.maximum(powers[..., None, :] - np.eye(u.shape[1], dtype=np.intp), 0)
    table = u[:, :, None] ** np.arange(exponents.max(initial=0) + 1)
    return np.asarray(factors * table[:, np.arange(u.shape[1]), powers].prod(axis=-1))


def by_multipliers(block: Block) -> Law:
    def law(weights: Weights) -> Minima:
        shape = weights.linear.shape[:2]
        flat = [part.reshape(shape[0] * shape[1], part.shape[2]) for part in weights]
        batch = 1 + _MOST_NUMBERS // (block.rows.shape[1] ** 2 * (1 + len(block.exponents)))
        starts = range(0, max(len(flat[0]), 1), batch)
        found = [_Lagrangian(block, Weights(*(part[i : i + batch] for part in flat))).solve() for i in starts]
        values, regimes = (np.concatenate(each) for each in zip(*found, strict=True))
        return Minima(values.reshape(shape), same_throughout(regimes.reshape(*shape, regimes.shape[1])))

    return law


class _Lagrangian:
    """One problem a row of weights, scaled so that u and the cost are of size one."""

    def __init__(self, block: Block, weights: Weights) -> None:
        unit, self.exponents = units(block), block.exponents
        linear, absolute = weights.linear * unit, weights.absolute * unit
        norms = weights.norms * (block.norms * unit).max(axis=1)
        curved = weights.monomials * (unit**block.exponents).prod(axis=1)
        self.size = abs(np.hstack([linear, absolute, norms, curved])).sum(axis=1, keepdims=True) + 1e-300
        self.linear, self.curved = linear / self.size, curved / self.size
        self.slack = 1e-11 + block.slack @ unit / self.size[:, 0]
        self.convex = np.hstack([absolute, norms]).min(axis=1) >= -1e-12 * self.size[:, 0]
        identity, ones = np.eye(len(unit)), np.ones_like(self.size)
        used = np.isfinite([block.low, block.high]).any(axis=0)
        lengths = np.linalg.norm(block.rows[used] * unit, axis=1)
        sides = block.low[used] / lengths, block.high[used] / lengths
        self.terms = [_Term(block.rows[used] * unit / lengths[:, None], np.zeros(1), ones, sides=sides)]
        for each in block.ellipsoids:
            length = np.linalg.norm(each.axes * unit, 2)
            self.terms += [
                _Term(each.axes * unit / length, each.axes @ each.center / length, each.radius / length * ones)
            ]
        costs = [(identity[[i]], absolute[:, [i]]) for i in np.flatnonzero(absolute.any(axis=0))]
        costs += [((identity * unit / unit[own].max())[own], norms[:, [i]]) for i, own in enumerate(block.norms)]
        self.terms += [_Term(matrix, np.zeros(1), abs(weight) / self.size, True) for matrix, weight in costs]
        self.multipliers = [np.zeros((len(linear), len(term.matrix))) for term in self.terms]
        self.u = np.zeros_like(linear)

    def solve(self) -> tuple[Array, Array]:
        """The minima, and which constraints and kinks hold at each minimiser."""
        everyone = np.arange(len(self.u))
        values, regimes, open_ = np.full(len(everyone), -np.inf), [], everyone
        for stiffness in _STIFFNESSES:
            settled = self._descend(open_, stiffness)
            found = self._value(open_, stiffness, self.u[open_])
            rising = found > values[open_] + 1e-15
            values[open_[settled]] = np.maximum(values[open_], found)[settled]
            for term, multiplier in zip(self.terms, self.multipliers, strict=True):
                multiplier[open_] = _envelope(term, open_, multiplier, stiffness, self.u[open_])[1]
            open_ = open_[rising & (abs(self.u[open_]).max(axis=1) < 1e9)]
        for term, multiplier in zip(self.terms, self.multipliers, strict=True):
            if term.sides:
                regimes.append(np.sign(multiplier))
            else:
                length = np.linalg.norm(multiplier, axis=1, keepdims=True)
                regimes.append(1.0 * (length > (1 - 1e-9) * term.weight * term.is_cost))
                if multiplier.shape[1] == 1:
                    regimes[-1] *= np.sign(multiplier)
        return np.where(self.convex, values * self.size[:, 0], -np.inf), np.hstack(regimes)

    def _value(self, own: Indices, stiffness: float, u: Array) -> Array:
        value = (self.linear[own] * u).sum(axis=1) + (self.curved[own] * _monomials(self.exponents, u, 0)).sum(axis=1)
        for term, multiplier in zip(self.terms, self.multipliers, strict=True):
            value += _envelope(term, own, multiplier, stiffness, u)[0]
        return np.asarray(value)

    def _derivatives(self, own: Indices, stiffness: float) -> tuple[Array, Array]:
        u = self.u[own]
        gradient = self.linear[own] + np.einsum("nk,nki->ni", self.curved[own], _monomials(self.exponents, u, 1))
        hessian = np.einsum("nk,nkij->nij", self.curved[own], _monomials(self.exponents, u, 2))
        for term, multiplier in zip(self.terms, self.multipliers, strict=True):
            _, slope, curvature = _envelope(term, own, multiplier, stiffness, u, second=True)
            gradient, hessian = gradient + slope @ term.matrix, hessian + term.matrix.T @ curvature @ term.matrix
        return gradient, hessian

    def _descend(self, everyone: Indices, stiffness: float) -> NDArray[np.bool_]:
        """Damped Newton steps. Says for which problems the gradient vanished."""
        own, left = everyone, np.zeros(len(self.u))
        for _ in range(_MOST_NEWTON_STEPS):
            gradient, hessian = self._derivatives(own, stiffness)
            reach = 1 + abs(self.u[own]).max(axis=1)
            left[own] = np.linalg.norm(gradient, axis=1) - 2e-15 * abs(hessian).max(axis=(1, 2)) * np.minimum(
                reach, 1e3
            )
            going = (left[own] > 1e-13) & (reach < 1e9)
            going &= (left[own] > self.slack[own]) | (reach < 1e2)
            own, gradient, hessian, reach = own[going], gradient[going], hessian[going], reach[going]
            if not len(own):
                break
            damping = 0.1 * np.linalg.norm(gradient, axis=1) / reach + 1e-15 * abs(hessian).max(axis=(1, 2))
            step = -np.linalg.solve(hessian + damping[:, None, None] * np.eye(self.u.shape[1]), gradient[..., None])
            self._backtrack(own, partial(self._value, stiffness=stiffness), step[..., 0], gradient)
        return np.asarray(left[everyone] <= 100 * self.slack[everyone])

    def _backtrack(self, own: Indices, value: "partial[Array]", step: Array, gradient: Array) -> None:
        level = value(own, u=self.u[own])
        level += 4e-16 * (1 + abs(level))
        promise = 0.1 * (gradient * step).sum(axis=1)
        for _ in range(50):
            good = value(own, u=self.u[own] + step) <= level + promise
            self.u[own[good]] += step[good]
            own, level, step, promise = own[~good], level[~good], step[~good] / 3, promise[~good] / 3
            if not len(own):
                break


def _envelope(
    term: _Term, own: Indices, multipliers: Array, stiffness: float, u: Array, second: bool = False
) -> tuple[Array, Array, Array]:
    """The term's shifted envelope at u, its slope in z (the next multiplier) and, if asked, its curvature in z."""
    z, multiplier, weight = u @ term.matrix.T - term.offset, multipliers[own], term.weight[own]
    shifted, identity, curvature = z + multiplier / stiffness, np.eye(z.shape[1]), np.zeros(0)
    if term.sides:
        nearest = np.clip(shifted, *term.sides)
        if second:
            curvature = (nearest != shifted)[:, :, None] * identity
    else:
        length = np.linalg.norm(shifted, axis=1, keepdims=True) + 1e-300
        share = np.minimum(length, weight / stiffness if term.is_cost else weight) / length
        nearest = shifted * (1 - share if term.is_cost else share)
        if second:
            normal = (share < 1) * shifted / length
            inward = share[:, :, None] * (identity - normal[:, :, None] * normal[:, None])
            curvature = inward if term.is_cost else identity - inward
    miss = z - nearest
    value = ((multiplier + stiffness / 2 * miss) * miss).sum(axis=1)
    if term.is_cost:
        value += weight[:, 0] * np.linalg.norm(nearest, axis=1)
        return value, stiffness * share * shifted, stiffness * curvature
    return value, stiffness * (shifted - nearest), stiffness * curvature
