"""Replace each nonlinear operation by a new variable, which a cone holds above it if convex, or below it if concave.

The rules of composition are checked on the way, with the range of each argument. So minimising over the new variables
gives back the value of a convex formula, and maximising that of a concave one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conic.affine import Affine, NotConvex, affine, stack, variables
from extremal.model.conic.cones import EXPONENTIAL
from extremal.model.ranges import least_sums

CONVEX, CONCAVE = 1, -1


class Atoms:
    """The variables so far, each with its range and its bend, and the rows and cones that tie them together."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper, self.bend = lower, upper, np.zeros(len(lower))
        self.nonnegative: list[Affine] = []
        self.cones: dict[tuple[float, int], list[Affine]] = {}  # by power and width

    def range(self, u: Affine) -> tuple[Array, Array]:
        u = u.merged()
        low, high = self.lower[u.columns], self.upper[u.columns]
        least, most = u.weights * np.where(u.weights > 0, (low, high), (high, low))
        return least_sums(u.rows, least, u.offset), -least_sums(u.rows, -most, -u.offset)

    def bends(self, u: Affine, bend: int) -> Any:
        """For each entry, whether it is convex, or concave, as `bend` asks."""
        u = u.merged()
        return np.bincount(u.rows, bend * u.weights * self.bend[u.columns] < 0, len(u)) == 0

    def require(self, u: Affine, bend: int) -> None:
        if not self.bends(u, bend).all():
            raise NotConvex

    def new(self, bend: int, low: Any, high: Any) -> Affine:
        low, high = np.broadcast_arrays(np.atleast_1d(low), high)
        start = len(self.bend)
        self.lower = np.append(self.lower, np.where(low < np.inf, low, -np.inf))
        self.upper = np.append(self.upper, np.where(high > -np.inf, high, np.inf))
        self.bend = np.append(self.bend, np.full(len(low), bend))
        return variables(np.arange(start, len(self.bend)))

    def cone(self, power: float, t: Any, s: Any, u: Any) -> None:
        """One cone for each entry."""
        parts = [affine(part) for part in (t, s, u)]
        number = max(map(len, parts))
        order = np.arange(3 * number).reshape(3, number).T.ravel()
        self.cones.setdefault((power, 3), []).append(stack([part.spread(number) for part in parts]).take(order))

    def magnitude(self, u: Affine) -> tuple[Array, Array]:
        """The range of |u|, once it is clear that |u| is convex."""
        low, high = self.range(u)
        convex, concave = self.bends(u, CONVEX), self.bends(u, CONCAVE)
        if not np.all((convex & concave) | (convex & (low >= 0)) | (concave & (high <= 0))):
            raise NotConvex
        return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)

    def absolute(self, u: Affine) -> Affine:
        low, high = self.range(u)
        if np.all((low >= 0) | (high <= 0)):
            return u * np.where(low >= 0, 1.0, -1.0)
        t = self.new(CONVEX, *self.magnitude(u))
        self.nonnegative += [t - u, t + u]
        return t

    def greatest(self, options: Sequence[Affine]) -> Affine:
        """The greatest entry of one vector, or of several arguments entry by entry."""
        for option in options:
            self.require(option, CONVEX)
        lows, highs = zip(*map(self.range, options), strict=True)
        axis = None if len(options) == 1 else 0
        t = self.new(CONVEX, *(np.max(np.broadcast_arrays(*ends), axis=axis) for ends in (lows, highs)))
        self.nonnegative += [t - option for option in options]
        return t

    def norm(self, u: Affine) -> Affine:
        if len(u) <= 1:
            return self.absolute(u.summed())
        t = self.new(CONVEX, *(np.sqrt(ends @ ends) for ends in self.magnitude(u)))
        self.cones.setdefault((2.0, len(u) + 2), []).append(stack([t, t, u]))
        return t

    def squares_over(self, u: Affine, s: Affine) -> Affine:
        """|u|² / s, for a positive concave s."""
        self.require(s, CONCAVE)
        (least, most), (low, high) = self.magnitude(u), self.range(s)
        if low[0] < 0:
            raise NotConvex
        t = self.new(CONVEX, np.fmax(least @ least / high, 0), most @ most / abs(low))
        self.cones.setdefault((2.0, len(u) + 2), []).append(stack([t, s, u]))
        return t

    def exp(self, u: Affine) -> Affine:
        self.require(u, CONVEX)
        t = self.new(CONVEX, *np.exp(self.range(u)))
        self.cone(EXPONENTIAL, t, 1.0, u)
        return t

    def log(self, u: Affine) -> Affine:
        self.require(u, CONCAVE)
        t = self.new(CONCAVE, *np.log(np.maximum(self.range(u), 0)))
        self.cone(EXPONENTIAL, u, 1.0, t)
        return t

    def power(self, u: Affine, p: float) -> Affine:
        low, high = self.range(u)
        whole = p == round(p)
        if whole and (p < 0 or p % 2) and np.any(low < 0):
            if np.any((low < 0) & (high > 0)):
                raise NotConvex
            sign = np.where(low < 0, -1.0, 1.0)
            return self.power(u * sign, p) * sign**p
        if p > 1:
            if not whole and np.any(low < 0):
                self.require(u, CONCAVE)
                self.nonnegative.append(u)
            t = self.new(CONVEX, *np.power(self.magnitude(u), p))
            self.cone(p, t, 1.0, u)
            return t
        self.require(u, CONCAVE)
        least, most = (np.maximum([low, high], 0) + 0.0) ** p
        if p > 0:
            t = self.new(CONCAVE, least, most)
            self.cone(1 / p, u, 1.0, t)
        else:
            t = self.new(CONVEX, most, least)
            self.cone(1 - p, t, u, 1.0)
        return t

    def log_of_exponentials(self, exponents: Sequence[Affine], length: int) -> Affine:
        """log(sum of exp): entry by entry for a vector, and over every entry of every exponent for a scalar."""
        joined = stack([each.spread(length) if length > 1 else each for each in exponents])
        self.require(joined, CONVEX)
        t = self.new(CONVEX, *(np.logaddexp.reduce(ends.reshape(-1, length)) for ends in self.range(joined)))
        owner = np.arange(len(joined)) % length
        shares = self.new(CONVEX, np.zeros(len(joined)), 1.0)
        self.cone(EXPONENTIAL, shares, 1.0, joined - t.take(owner))
        self.nonnegative.append(Affine(owner, shares.columns, -shares.weights, np.ones(length)))
        return t

    def entropy(self, u: Affine, v: Affine) -> Affine:
        """u·log(u / v), for an affine u and a concave v, neither of them negative."""
        self.require(u, CONVEX)
        self.require(u, CONCAVE)
        self.require(v, CONCAVE)
        u = u.spread(max(len(u), len(v)))
        (u_low, u_high), (v_low, v_high) = self.range(u), self.range(v)
        if np.any((u_low < 0) & (v_low < 0)):
            raise NotConvex
        t = self.new(CONVEX, -v_high / np.e, np.fmax(u_high * np.log(u_high / np.maximum(v_low, 0)), 0))
        self.cone(EXPONENTIAL, v, u, -t)
        return t

    def mean(self, a: Affine, b: Affine, share: float) -> Affine:
        """a^share · b^(1 - share), for concave a and b."""
        self.require(a, CONCAVE)
        self.require(b, CONCAVE)
        ends = zip(np.maximum(self.range(a), 0), np.maximum(self.range(b), 0), strict=True)
        t = self.new(CONCAVE, *(first**share * second ** (1 - share) for first, second in ends))
        self.cone(1 / share, a, b, t)
        return t
