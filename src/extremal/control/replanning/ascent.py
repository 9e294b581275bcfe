"""Newton's method on the dual with a line search: slower than moving the switches, but it always gains."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from extremal.control.laws.corners import CornerLaw
from extremal.control.laws.law import Reply
from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise

_MOST_TRIALS = 30


class Point(NamedTuple):
    prices: Array
    reach: Array
    value: float
    size: float  # of the value's terms
    replies: list[Reply]


@dataclass
class Dual:
    """prices·(offset + reach) - prices·(softness @ prices) / 2, to be raised over the prices past `priced`."""

    laws: list[CornerLaw]
    weights: list[Piecewise]
    offset: Array
    softness: Array
    priced: int

    def at(self, prices: Array) -> Point:
        replies = [law.reply(each, prices) for law, each in zip(self.laws, self.weights, strict=True)]
        reach, effort = replies[0].reach, replies[0].effort + abs(self.offset)
        for reply in replies[1:]:
            reach, effort = reach + reply.reach, effort + reply.effort
        value = float(prices @ (reach + self.offset - self.softness @ prices / 2))
        return Point(prices.copy(), reach, value, float(abs(prices) @ effort), replies)

    def separates(self, point: Point) -> bool:
        """Whether the potentials alone prove the target out of reach."""
        if self.softness.any():
            return False
        alone = self.at(np.append(np.zeros(self.priced), point.prices[self.priced :]))
        return alone.value > 1e-10 * alone.size

    def ascend(self, point: Point, steps: int) -> Point:
        p = self.priced
        for _ in range(steps):
            gradient, hessian = self._derivatives(point)
            size = float(abs(point.prices[p:]).max(initial=0)) or 1.0
            damping = (
                1e-12 * hessian.diagonal().max(initial=0) + float(abs(gradient).max(initial=0)) / size / 4 + 1e-300
            )
            step = np.linalg.solve(hessian + damping * np.eye(len(gradient)), gradient)
            point = self._along(point, step, float(gradient @ step))
        return point

    def _derivatives(self, point: Point) -> tuple[Array, Array]:
        p, hessian = self.priced, sum((reply.hessian for reply in point.replies), self.softness)
        return (point.reach + self.offset - self.softness @ point.prices)[p:], hessian[p:, p:]

    def _along(self, start: Point, step: Array, first_slope: float) -> Point:
        """Look for where the slope has about vanished. Past the birth of a pulse it falls like a square root."""
        best, low, high, length = start, 0.0, np.inf, 1.0
        for _ in range(_MOST_TRIALS):
            point = self.at(start.prices + length * np.append(np.zeros(self.priced), step))
            gradient, hessian = self._derivatives(point)
            slope, best = float(gradient @ step), point if point.value > best.value else best
            if not abs(slope) > 0.5 * first_slope or (slope > 0 and length >= 16):
                break
            low, high = (length, high) if slope > 0 else (low, length)
            fall = first_slope - slope
            guess = length - (fall**2 - first_slope**2) / (2 * fall * float(step @ hessian @ step) + 1e-300)
            length = 4 * low if high == np.inf else guess if low < guess < high else (low + high) / 2
        return best
