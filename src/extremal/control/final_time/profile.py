"""A function F of the final time that is known through polynomials below it, and the searches that this allows.

F is a sum of minima over sets, each concave in data that are polynomials in time. So the polynomial whose control
points are the minima at the data's control points lies below F, meets it at the start, and closes in quadratically.
"""

from abc import ABC, abstractmethod

import numpy as np

from extremal.model.arrays import Array, Indices
from extremal.model.compiled import fast_kernel
from extremal.model.run import Run

ENDLESS = 1e240  # a profile below minus this has no floor
_PARTS = 4
_MOST_INTERVALS = 20_000
_MOST_STEPS_IN_A_PIECE = 400


class Profile(ABC):
    base: float  # a constant term of F
    times: Array  # the final times at which its pieces meet

    @abstractmethod
    def below(self, pieces: Indices, starts: Array, ends: Array) -> Array:
        """The control points of a polynomial below F, between two shares of each piece. The first is F itself."""

    def size_at(self, time: float) -> float:
        """The size of any terms of F that grow with the final time."""
        return 0.0

    def at(self, times: Array) -> Array:
        pieces, shares = self._places(times)
        return self.below(pieces, shares, shares)[:, 0]

    def first_zero(self, since: float) -> float:
        """The first time from `since` on at which F is not sure to be positive, or the last time if there is none."""
        (first,), (share,) = self._places(np.array([since]))
        count = 4
        while first < len(self.times) - 1:
            pieces = np.arange(first, min(first + count, len(self.times) - 1))
            starts = np.where(pieces == first, share, 0.0)
            points = self.below(pieces, starts, np.ones(len(pieces)))
            for i in np.flatnonzero(~(points.min(axis=1) > 0)):
                if (reached := self._march(pieces[i : i + 1], starts[i], points[i])) < 1:
                    return max(since, float(self._times_of(pieces[i], reached)))
            first, share, count = first + count, 0.0, 4 * count
        return float(self.times[-1])

    def lowest_point(self, precision: float, run: Run) -> tuple[float, float, float]:
        """The time at which F is least, that value, and a floor under F. `precision` is a share of F's range."""
        pieces = np.arange(len(self.times) - 1)
        starts, width = np.zeros(len(pieces)), 1.0
        when, least, floor, size = float(self.times[-1]), float(self.at(self.times[-1:])[0]), np.inf, 0.0
        while len(pieces):
            points = self.below(pieces, starts, starts + width)
            best, floors = points[:, 0].argmin(), points.min(axis=1)
            size = max(size, abs(least), abs(points[:, 0]).max())
            if points[best, 0] < least - 1e-15 * size:
                when, least = float(self._times_of(pieces[best], starts[best])), float(points[best, 0])
            unsure = floors < least - precision * size
            flat = unsure.sum() > 64 and floors.min() >= least - run.tol / 10 * abs(least)
            if flat or run.expired or unsure.sum() > _MOST_INTERVALS or width < 1e-12 or least < -ENDLESS:
                return when, least, min(floor, least, float(floors.min()))
            floor, width = min(floor, floors[~unsure].min(initial=np.inf)), width / _PARTS
            pieces = np.repeat(pieces[unsure], _PARTS)
            starts = (starts[unsure, None] + width * np.arange(_PARTS)).ravel()
        return when, least, min(float(floor), least)

    def _march(self, piece: Indices, start: float, points: Array) -> float:
        """Advance through a piece as far as the hull of the control points stays positive, again and again."""
        end = 1.0
        for _ in range(_MOST_STEPS_IN_A_PIECE):
            if not points[0] > 0:
                break
            share, width = _positive_share(points), end - start
            start = end if share == 1 else start + share * width
            if start == 1 or (share * width < 1e-15 and (share > 1e-3 or width < 1e-9)):
                break
            end = min(1.0, start + width * _next_width(points, share))
            points = self.below(piece, np.array([start]), np.array([end]))[0]
        return start

    def _places(self, times: Array) -> tuple[Indices, Array]:
        pieces = self.times[1:-1].searchsorted(times, side="right")
        return pieces, np.clip((times - self.times[pieces]) / (self.times[pieces + 1] - self.times[pieces]), 0, 1)

    def _times_of(self, pieces: Indices, shares: Array | float) -> Array:
        return np.asarray(self.times[pieces] + shares * (self.times[pieces + 1] - self.times[pieces]))


def _positive_share(points: Array) -> float:
    """Where the convex hull of the control points first meets zero."""
    low = np.flatnonzero(~(points > 0))
    if not len(low):
        return 1.0
    if points.min() < -ENDLESS:
        return 0.0
    high = np.arange(low[0])[:, None]
    crossings = high + (low - high) * points[high] / (points[high] - points[low])
    return float(crossings.min() / (len(points) - 1))


def _next_width(points: Array, share: float) -> float:
    """As a share of the last interval: enough to hold the zero that its chord foresees, and not much more."""
    if share == 1 or points[-1] > 0:
        return max(4 * share, 0.1) if share == 1 or share < 0.1 else 1.0
    foreseen = float(points[0] / (points[0] - points[-1]))
    return max(min(4 * share, 3 * (foreseen - share) + share**2), 1e-3 * share) if share > 1e-6 else 0.01


def parts_of(points: Array, pieces: Indices, starts: Array, ends: Array) -> Array:
    """The control points of the given pieces, each between two shares of its length."""
    parts = np.ascontiguousarray(points[pieces])
    _restrict(parts.reshape(*parts.shape[:2], -1), np.array(starts, dtype=float), np.array(ends, dtype=float))
    return parts


@fast_kernel
def _restrict(points: Array, starts: Array, ends: Array) -> None:
    """De Casteljau's steps, in place."""
    degree = points.shape[1] - 1
    for k in range(len(points)):
        if ends[k] < 1:
            for level in range(degree):
                for j in range(degree, level, -1):
                    for i in range(points.shape[2]):
                        points[k, j, i] = points[k, j - 1, i] + ends[k] * (points[k, j, i] - points[k, j - 1, i])
        if starts[k] > 0:
            share = starts[k] / ends[k]
            for level in range(degree):
                for j in range(degree - level):
                    for i in range(points.shape[2]):
                        points[k, j, i] += share * (points[k, j + 1, i] - points[k, j, i])
