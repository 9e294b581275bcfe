"""A solution of a reduced problem, and the two ways in which there can be none."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from extremal.control.reduced.reduction import Reduction, Response
from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise

MISS = 1e-11  # the share of their terms by which the reduced constraints may be missed


class OutOfReach(Exception):
    """`prices`, with none on the objective, make the Lagrangian positive everywhere: it is at least `margin`."""

    def __init__(self, prices: Array, margin: float, capped: bool) -> None:
        super().__init__(prices, margin, capped)
        self.prices, self.margin, self.capped = prices, margin, capped


class NoMinimum(Exception):
    """The Lagrangian falls without limit for every choice of the potentials that was tried."""


@dataclass(frozen=True)
class Solution:
    """A lifted control for each law, the unknowns, and the prices behind `bound`."""

    controls: list[Callable[[], Piecewise]]
    w: Array
    image: Array
    value: float  # this and the bound leave out the reduction's constant
    size: float  # of the terms of the value
    miss: float
    prices: Array
    bound: float
    capped: bool

    @staticmethod
    def of(reduction: Reduction, primal: Response, w: Array, prices: Array, bound: float) -> "Solution":
        p, image, terms = reduction.priced, primal.reach, primal.effort
        squares = 0.0
        if len(w):
            image, terms = image + reduction.D @ w, terms + abs(reduction.D) @ abs(w)
            squares = float(reduction.curvature @ w**2) / 2
        miss = float((abs(image[p:]) / (terms[p:] + 1e-2 * terms[p:].max(initial=0) + 5e-324)).max(initial=0))
        value, size = float(prices[:p] @ image[:p]) + squares, float(abs(prices) @ terms) + squares
        miss = miss if np.isfinite(value + miss) else np.inf
        return Solution(primal.controls, w, image, value, size, miss, prices, bound, primal.capped)

    @property
    def feasible(self) -> bool:
        return self.miss <= MISS

    def closed(self, reduction: Reduction) -> bool:
        """Whether it is feasible, with no gap beyond rounding."""
        floor = 1e-22 * reduction.price_scale(self.prices)
        allowed = 1e-11 * abs(self.value + reduction.constant) + 1e-13 * self.size + floor
        return self.feasible and self.value - self.bound <= allowed

    def joined(self, other: "Solution | None") -> "Solution":
        """The better point of the two, with the better bound. Where they tie, this one's."""
        if other is None:
            return self
        margin = 1e-13 * self.size
        if self.feasible:
            point = other if other.feasible and other.value < self.value - 100 * margin else self
        else:
            point = other if other.miss < self.miss else self
        dual = other if other.bound > self.bound + margin else self
        return replace(point, prices=dual.prices, bound=dual.bound, capped=dual.capped)


def try_to_separate(reduction: Reduction, potentials: Array, w: Array) -> Response:
    """Raise OutOfReach if these potentials separate the target from the reachable set."""
    prices = np.concatenate([np.zeros(reduction.priced), potentials / (abs(potentials).max() or 1.0)])
    response = reduction.respond(prices)
    if any(law.has_caps for law in reduction.laws) and potentials[: reduction.steered].any():
        # An unbounded control crosses any plane on which it has a pull, so try the part on which it has none.
        try_to_separate(reduction, potentials * (np.arange(len(potentials)) >= reduction.steered), w)
    if np.isfinite(response.reach[reduction.priced :]).all():
        best = reduction.best_unknowns(prices, w, 0.0)
        rates = prices @ reduction.D
        # The unknowns with a quadratic cost have no bounds, so their rates must vanish.
        if np.isfinite(best).all() and (abs(rates) <= reduction.rate_noise(prices, 0.0))[reduction.curvature > 0].all():
            margin = float(
                potentials @ response.reach[reduction.priced :] / (abs(potentials).max() or 1.0) + rates @ best
            )
            if margin > 10 * MISS * (
                abs(prices[reduction.priced :]) @ response.effort[reduction.priced :] + abs(rates) @ abs(best)
            ):
                raise OutOfReach(prices, margin, response.capped)
    return response
