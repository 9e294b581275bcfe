"""Find the times at which the control jumps or kinks.

A zone is a run of pieces on which some face of the constraints neither binds throughout nor is free throughout. The
arcs on its two sides are smooth, so they are continued into it, and the junction is where they meet. The error of
that is of second order in the zone's width, so a bracket about the junction shrinks quadratically.
"""

from typing import NamedTuple

import numpy as np

from extremal.control.mesh import basis
from extremal.control.mesh.basis import Mask
from extremal.control.mesh.solution import MIXED, OFF, Solution
from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise, quadrature

_PLACES = np.linspace(-0.5, 1.5, 5)  # in a zone; the difference of two cubics is known from these


class Zone(NamedTuple):
    """The pieces from `first` up to `last`, which is not among them. Without a `time`, no junction could be told."""

    first: int
    last: int
    width: float
    room: float  # the length of the shorter piece beside it
    time: float | None = None
    error: float = 0.0
    is_kink: bool = False
    inside: float = 0.0  # how far within the zone the junction lies

    @property
    def is_at_edge(self) -> bool:
        """Then the junction may lie well outside: a jump at a node is not easily drawn away from it."""
        return self.inside <= 0.06 * self.width

    @property
    def is_narrow(self) -> bool:
        return self.width <= 10 * self.finest or self.error <= 2e-6 * self.room

    @property
    def finest(self) -> float:
        """The least half width of a bracket. A kink is placed less accurately within its bracket than a jump."""
        return self.room * (2e-5 if self.is_kink else 2e-4)


def find_zones(solution: Solution, limits_only: bool) -> list[Zone]:
    """Faces that involve the same controls are looked at together."""
    faces = np.flatnonzero(solution.involved.any(axis=1) & (solution.is_limit | (not limits_only)))
    channels: dict[bytes, list[int]] = {}
    for face in faces.tolist():
        channels.setdefault(solution.involved[face].tobytes(), []).append(face)
    pieces, zones = solution.pieces, []
    series = basis.from_bernstein(pieces.degree) @ solution.points / pieces.scales.u
    for own in channels.values():
        u = series[:, :, solution.involved[own[0]]]
        runs = _runs(solution.status[:, own], solution.touched[:, own], pieces.step_lengths)
        zones += [_located(pieces.steps, u, first, last) for first, last in runs]
    return zones


def _runs(status: Array, touched: Mask, lengths: Array) -> list[tuple[int, int]]:
    """The zones as ranges of pieces. A change between two pure pieces is a range with nothing in it."""
    free = (status[1:] == OFF) & (status[:-1] == OFF)
    changes = np.pad((status[1:] != status[:-1]).any(axis=1) | (touched[1:-1] & free).any(axis=1), 1)
    padded = np.pad(lengths, 1, mode="edge")
    brief = lengths < 0.3 * np.minimum(padded[:-2], padded[2:])
    inside = np.pad((status == MIXED).any(axis=1) | (brief & (changes[1:] | changes[:-1])), 1)
    firsts, lasts = np.flatnonzero(inside[1:] & ~inside[:-1]), np.flatnonzero(~inside[1:] & inside[:-1])
    bare = np.flatnonzero(changes & ~inside[1:] & ~inside[:-1])
    return list(zip([*firsts.tolist(), *bare.tolist()], [*lasts.tolist(), *bare.tolist()], strict=True))


def _located(breaks: Array, u: Array, first: int, last: int) -> Zone:
    start, width = float(breaks[first]), float(breaks[last] - breaks[first])
    if first == 0 or last == len(u):
        return Zone(first, last, width, 0.0)
    lengths = np.diff(breaks[first - 1 : last + 2])
    room = float(min(lengths[0], lengths[-1]))
    if width > 4.5 * room:
        return Zone(first, last, width, room)
    span = width or 1e-3 * room
    # A wide zone disturbs its neighbours, and only their lowest terms can then be continued.
    degree = 1 if width > 0.3 * room else 3 if width > 0.02 * room else 5 if width > 2e-3 * room else 7
    shares = []
    for each in (degree - 1, degree):
        left, early = _continued(u[first - 1], each, 1 + _PLACES * span / lengths[0], towards_end=True)
        right, late = _continued(u[last], each, (_PLACES * span - width) / lengths[-1], towards_end=False)
        area = lengths[1:-1] @ u[first:last, 0] + early * lengths[0] + late * lengths[-1]
        shares.append(_meeting(left, right, area / span, width / span))
    rougher, share = shares
    if share is None or abs(share - 0.5) * span > 0.5 * span + 0.2 * room:
        return Zone(first, last, width, room)
    if (
        width > 3e-3 * room
        and _misfit(breaks[first : last + 1], u[first:last], left, right, share) > 0.3 * lengths[1:-1].max()
    ):
        return Zone(first, last, width, room)
    doubt = 0.25 if rougher is None else abs(share - rougher)
    inside = min(share * span, width - share * span)
    is_kink = bool((left[0] - right[0]) @ (left[-1] - right[-1]) < 0)
    error = doubt * span + 0.02 * width * (1.0 if is_kink else width / room) + 0.1 * max(-inside, 0)
    return Zone(first, last, width, room, start + share * span, error, is_kink, inside)


def _misfit(breaks: Array, u: Array, left: Array, right: Array, share: float) -> float:
    """The area between the control and the two arcs, over the distance between the arcs: large for two junctions."""
    times, weights = quadrature(breaks, len(basis.NODES))
    places = ((times - breaks[0]) / (breaks[-1] - breaks[0]))[..., None]
    to_places = places ** (_POWERS - 1) @ _FIT
    early, late = to_places @ left, to_places @ right
    off = abs(basis.at_nodes(u.shape[1] - 1) @ u - np.where(places < share, early, late)).max(axis=2)
    return float((weights * off).sum() / (abs(early - late).max() + 1e-300))


def _continued(series: Array, degree: int, places: Array, towards_end: bool) -> tuple[Array, Array]:
    """An arc's values at places beyond its piece, and the mean of what strays onto it from the junction."""
    points = basis.to_bernstein(len(series) - 1) @ series
    far = points[:-2] if towards_end else points[2:]
    level, flat = far[len(far) // 2], np.ptp(far, axis=0) < 1e-7
    values = np.where(flat, level, basis.legendre_at(places, degree) @ series[: degree + 1])
    return values, np.where(flat, series[0] - level, 0.0)


def _meeting(left: Array, right: Array, area: Array, width: float) -> float | None:
    """Where a kink makes the arcs meet, or else where a jump from one to the other gives the same area."""
    difference = left - right
    direction = difference[np.argmax((difference**2).sum(axis=1))]
    if not abs(direction).max() > 1e-9:
        return None
    apart = _FIT @ (difference @ direction)
    is_kink = (difference[0] @ direction) * (difference[-1] @ direction) < 0
    if not is_kink:
        missing = area @ direction - width * (_FIT @ (right @ direction) / _POWERS) @ width ** (_POWERS - 1)
        apart = np.append(-missing, apart / _POWERS)
    share, slope = 0.5, apart[1:] * np.arange(1, len(apart))
    for _ in range(8):
        step = float(np.polyval(apart[::-1], share) / (np.polyval(slope[::-1], share) or 1e-300))
        share -= step
        if abs(step) < 1e-9 or abs(share) > 1e3:
            break
    return share if abs(step) < 1e-6 else None


_FIT = np.linalg.inv(np.vander(_PLACES, increasing=True))
_POWERS = np.arange(1, len(_PLACES) + 1)


def kinks_of(function: Piecewise) -> Array:
    """The breaks at which the slope jumps by a good share of itself."""
    slope, inner = function.derivative(), function.breaks[1:-1]
    after = np.arange(1, len(inner) + 1)
    left, right = slope(inner, after - 1), slope(inner, after)
    noise = 1e-6 * abs(function.coefficients[:, 0]).max() / (function.breaks[-1] - function.breaks[0])
    size = (abs(left) + abs(right)).max(axis=1, initial=0)
    return np.asarray(inner[abs(left - right).max(axis=1, initial=0) > 0.05 * size + noise])
