"""A control in a ball or ellipsoid: full thrust against the rates, or none where they do not pay for the fuel."""

import numpy as np

from extremal.control.laws.smooth import CAPPED, Choice, SmoothLaw, squared_norm
from extremal.dynamics.roots import zeros
from extremal.model.arrays import Array, Indices
from extremal.model.piecewise import Piecewise


class BallLaw(SmoothLaw):
    """u = center + axes @ ξ with |ξ| <= 1. With a cost on norm(u), the set is a ball about zero."""

    def __init__(self, controls: Indices, costs: Indices, center: Array, axes: Array, is_cap: bool = False) -> None:
        self.controls, self.costs, self.center, self.axes = controls, costs, center, axes
        self.size = abs(center) + np.linalg.norm(axes, axis=1)
        self.has_caps, self.burning = is_cap, CAPPED if is_cap else 1
        # Maps the rates to those of ξ, and then to the price of full thrust.
        self.to_unit = np.zeros((len(controls) + len(costs), len(controls) + 1))
        self.to_unit[: len(controls), :-1], self.to_unit[len(controls) :, -1] = axes, axes[0, 0]

    def edges(self, rates: Piecewise, terms: Array) -> Array:
        unit = Piecewise(rates.breaks, rates.coefficients @ self.to_unit)
        if unit.coefficients[:, :, -1].min() >= 0 and unit.coefficients[:, 0, -1].min() > 0:
            reversals = np.zeros(0)
        else:
            reversals = zeros(unit)
        signs = np.append(np.ones(len(self.controls)), -1.0)
        return np.union1d(reversals, zeros(squared_norm(unit, signs))) if len(self.costs) else reversals

    def choose(self, rates: Array, terms: Array) -> Choice:
        unit = rates @ self.to_unit
        pull, price = unit[:, :-1], unit[:, -1]
        length = np.sqrt((pull**2).sum(axis=1))
        on = length > price + 2e-14 * (terms @ abs(self.to_unit)).sum(axis=1)
        inverse = np.divide(1, length, out=np.zeros(len(length)), where=on & (length > 0))
        direction = -pull * inverse[:, None]
        direction[on & (length == 0), 0] = 1
        push = direction @ self.axes.T
        bend = (self.axes @ self.axes.T - push[:, :, None] * push[:, None]) * inverse[:, None, None]
        fuel = np.outer(on, self.to_unit[len(self.controls) :, -1])
        return Choice(np.hstack([self.center + push, fuel]), bend, on * self.burning)
