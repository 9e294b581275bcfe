"""The backward differential flow of Liu and Zhu, for a convex polynomial cost.

Krotov's reduction leaves  min h(u) = g(u) + s·u  at each time. The points u(ρ) with ∇h + ρ u = 0 form a path that obeys
du/dρ = -(∇²h + ρ I)⁻¹ u and ends, as ρ falls to zero, at a minimiser, even where the Hessian there is singular. Each
step along it is put back on the path by Newton's method, so no error builds up.
"""

from math import factorial

import numpy as np

from extremal.control.laws.coupled import CoupledLaw
from extremal.model.arrays import Array, Indices

_RATIO = 10.0  # by which ρ falls in a step
_STEPS = 18


class FlowLaw(CoupledLaw):
    """`trace` keeps ρ and u(ρ) at the first time of the last call, and `ball` the radius that was used."""

    trace: list[tuple[float, Array]]
    ball: float | None

    def minimisers(self, rates: Array, terms: Array) -> tuple[Array, Array, Indices]:
        slopes, weights = rates[:, : len(self.size)] * self.size, rates[:, self.monomials] * self.monomial_sizes
        self.ball = ball_of_minimisers(self.exponents, weights, slopes)
        # Convexity gives |u(ρ)| <= |∇h(0)| / ρ, so this ρ starts the path inside the ball.
        pull = float(np.linalg.norm(slopes, axis=1).max())
        rho = max(pull / (self.ball or 1.0), float(abs(weights).max()), 1e-300)
        points, self.trace = np.tile(self.start, (len(rates), 1)), []
        for _ in range(_STEPS):
            points, bends, _ = self.descend(rates, terms, points, rho, chained=False)
            self.trace.append((rho, points[0] * self.size))
            step = (bends @ points[:, :, None])[:, :, 0] * rho * (1 - 1 / _RATIO)
            points, rho = points + self._admissible_share(points, step) * step, rho / _RATIO
        found = self.descend(rates, terms, points, 0.0, chained=False)
        self.trace.append((0.0, found[0][0] * self.size))
        return found

    def _admissible_share(self, points: Array, step: Array) -> Array:
        G, h = self.G[: self.caps.stop], self.h[: self.caps.stop]
        rises, room = step @ G.T, (h - points @ G.T).clip(0)
        shares = np.divide(room, rises, out=np.ones(rises.shape), where=rises > room)
        return np.asarray(shares.min(axis=1, initial=1.0, keepdims=True))


def ball_of_minimisers(exponents: Indices, weights: Array, slopes: Array) -> float | None:
    """The radius of the paper's Theorem 1, or None where the terms of highest degree are not shown positive definite.

    With degree 2l, m controls, I the least on the unit sphere of the derivative of that degree, and M the largest
    lower derivative at zero, it is  max(1, (2l)! (m + m²/2! + ... + m^(2l-1)/(2l-1)!) M / I).
    """
    degrees, m = exponents.sum(axis=1), exponents.shape[1]
    top = int(degrees.max(initial=0))
    pure = (degrees == top) & (exponents.max(axis=1, initial=0) == top)
    mixed = (degrees == top) & ~pure
    # By the inequality of the means, a mixed term takes at most its share from each pure power.
    harmful = np.where((exponents[mixed] % 2).any(axis=1), abs(weights[:, mixed]), (-weights[:, mixed]).clip(0))
    leading = float(((weights[:, pure] @ exponents[pure] - harmful @ exponents[mixed]) / max(top, 1)).min())
    if top % 2 or not leading > 0:
        return None
    factorials = np.array([np.prod([factorial(power) for power in row]) for row in exponents.tolist()])
    largest = max(abs(weights * factorials)[:, degrees < top].max(initial=0), np.linalg.norm(slopes, axis=1).max())
    least = leading * m ** (1 - top / 2)
    return max(1.0, float(sum(m**j / factorial(j) for j in range(1, top)) * largest / least))
