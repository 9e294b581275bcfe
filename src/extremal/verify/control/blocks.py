"""Exact minima over intervals, polyhedra and balls, and of any polynomial in one variable."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremal.model.arrays import Array, Indices
from extremal.verify.control.shapes import Ellipsoid

_MOST_NUMBERS = 4_000_000  # in all the linear systems whose solutions may be corners


@dataclass(frozen=True)
class Block:
    """Entries of u that belong together: low <= rows @ u <= high, the bounds first, within every ellipsoid."""

    rows: Array
    low: Array
    high: Array
    ellipsoids: list[Ellipsoid]
    absolute: bool
    norms: NDArray[np.bool_]  # which entries each norm takes
    exponents: Indices
    slack: Array
    typical: Array


class Weights(NamedTuple):
    """Each has the axes: piece, point of the piece, weight."""

    linear: Array
    absolute: Array
    norms: Array
    monomials: Array


class Minima(NamedTuple):
    values: Array  # by piece and point
    steady: NDArray[np.bool_]  # whether one smooth formula gives the minimum at all of a piece's points


Law = Callable[[Weights], Minima]


def same_throughout(labels: NDArray[np.generic]) -> NDArray[np.bool_]:
    return np.asarray((labels == labels[:, :1]).all(axis=tuple(range(1, labels.ndim))))


def closed_form(block: Block) -> Law | None:
    if block.rows.shape[1] == 1:
        return partial(_of_one_variable, block, *_interval(block))
    if len(block.exponents):
        return None
    if not block.ellipsoids and not len(block.norms):
        return _between_planes(block) or _on_polyhedron(block)
    if block.absolute or np.isfinite([block.low, block.high]).any() or len(block.ellipsoids) > 1:
        return None
    size = block.rows.shape[1]
    shape = block.ellipsoids[0] if block.ellipsoids else Ellipsoid(np.eye(size), np.zeros(size), np.inf)
    gram = shape.axes.T @ shape.axes
    centred_ball = not shape.center.any() and np.allclose(gram / gram[0, 0], np.eye(size), rtol=0, atol=1e-14)
    if len(shape.axes) < size or (len(block.norms) and not (centred_ball and block.norms.all())):
        return None
    return partial(_on_ellipsoid, shape, float(np.linalg.norm(block.slack)))


def on_intervals(linear: Array, absolute: Array, low: Array, high: Array, slack: Array) -> Minima:
    """The sum over entries of the least of linear·u + absolute·|u|, which is at an end or at zero."""
    middle = np.clip(0.0, low, high)
    values = linear * middle + absolute * abs(middle)
    gains = []
    for rate, reach in ((absolute + linear, high - middle), (absolute - linear, middle - low)):
        endless = np.isinf(reach)
        gain = np.minimum(rate, 0) * np.where(endless, 0, reach)
        gains.append(np.where(endless & (rate < -slack), -np.inf, gain) if endless.any() else gain)
    return Minima(
        (values + np.minimum(*gains)).sum(axis=-1), same_throughout(np.sign(gains[0] - np.maximum(gains[1], -1e300)))
    )


def _interval(block: Block) -> tuple[float, float]:
    ends = [np.sort(np.array([block.low, block.high]) / block.rows[:, 0], axis=0)]
    ends += [each.center + np.array([[-1], [1]]) * each.radius / abs(each.axes) for each in block.ellipsoids]
    lows, highs = np.hstack(ends)
    return lows.max(), highs.min()


def _of_one_variable(block: Block, low: float, high: float, weights: Weights) -> Minima:
    """The best of zero, the ends and every stationary point on either side of zero. Convexity is not needed."""
    absolute = weights.absolute[..., 0] + weights.norms.sum(axis=-1)
    powers = weights.monomials @ (block.exponents == np.arange(block.exponents.max(initial=1) + 1))
    middle = float(np.clip(0.0, low, high))
    candidates = []
    for side, end in ((1, high), (-1, low)):
        powers[..., 1] = weights.linear[..., 0] + side * absolute
        # The real part of a complex root is one more point to try, which does no harm.
        stationary = _stationary(powers, abs(end) if np.isfinite(end) else 0.0)
        places = np.concatenate([stationary, np.broadcast_to([middle, end], (*absolute.shape, 2))], axis=-1)
        places = np.clip(np.where(np.isfinite(places), places, middle), min(middle, end), max(middle, end))
        values = np.zeros_like(places)
        for power in range(powers.shape[-1] - 1, 0, -1):
            values = (values + powers[..., power, None]) * places
        if np.isinf(end):
            values[_falls_for_ever(powers, side, block.slack[0]), -1] = -np.inf
        candidates.append(np.stack([places, values]))
    places, values = np.concatenate(candidates, axis=-1)
    best = values.argmin(axis=-1)[..., None]
    place = np.take_along_axis(places, best, -1)
    regime = np.where((place == low) | (place == high) | (place == 0), np.sign(place - middle) - 2, best)
    return Minima(values.min(axis=-1), same_throughout(regime))


def _stationary(powers: Array, reach: float) -> Array:
    """The real parts of the derivative's roots, sorted; NaN where the degree falls."""
    slopes = (powers[..., 1:] * np.arange(1, powers.shape[-1])).reshape(-1, powers.shape[-1] - 1)
    terms = abs(slopes) * reach ** np.arange(slopes.shape[1])
    present = terms > 1e-15 * terms.max(axis=1, keepdims=True) if reach else slopes != 0
    degrees = (present * np.arange(slopes.shape[1])).max(axis=1)
    roots = np.full((len(slopes), slopes.shape[1] - 1), np.nan)
    for degree in np.unique(degrees[degrees > 0]):
        own = slopes[degrees == degree]
        companions = np.tile(np.eye(degree, k=-1), (len(own), 1, 1))
        companions[:, :, -1] = -own[:, :degree] / own[:, degree, None]
        found = np.linalg.eigvals(companions) if degree > 1 else companions[:, 0]
        roots[degrees == degree, :degree] = np.sort(found.real, axis=1)
    return roots.reshape(*powers.shape[:-1], slopes.shape[1] - 1)


def _falls_for_ever(powers: Array, side: int, slack: float) -> NDArray[np.bool_]:
    signed = powers * float(side) ** np.arange(powers.shape[-1])
    signed[..., 1] += slack
    leading = ((signed != 0) * np.arange(powers.shape[-1])).max(axis=-1, keepdims=True)
    return np.asarray(np.take_along_axis(signed, leading, -1)[..., 0] < 0)


def _on_ellipsoid(shape: Ellipsoid, slack: float, weights: Weights) -> Minima:
    """linear·center + radius · min(0, price - |pull|): a norm's weight is a price on each unit of radius."""
    pull = weights.linear @ np.linalg.inv(shape.axes)
    price = weights.norms.sum(axis=-1) / np.linalg.norm(shape.axes[:, 0])
    rate = price - np.linalg.norm(pull, axis=-1)
    if np.isinf(shape.radius):
        return Minima(np.where(rate < -slack, -np.inf, 0.0), (rate >= -slack).all(axis=1))
    # Points outside a ball can enclose part of it. Points beyond one of its tangent planes cannot.
    mean = pull.mean(axis=1, keepdims=True)
    beyond = (pull * mean).sum(axis=-1) > np.maximum(price, 0) * np.linalg.norm(mean, axis=-1)
    values = weights.linear @ shape.center + shape.radius * np.minimum(rate, 0)
    return Minima(values, beyond.all(axis=1) | (rate >= 0).all(axis=1))


def _between_planes(block: Block) -> Law | None:
    """Where the rows are independent, a linear cost is a sum over their values, or has no minimum."""
    used, unit = np.isfinite([block.low, block.high]).any(axis=0), units(block)
    lengths = np.linalg.norm(block.rows[used] * unit, axis=1)
    rows = block.rows[used] * unit / lengths[:, None]
    if block.absolute or len(rows) > len(unit) or np.linalg.cond(rows) > 1e4:
        return None
    inverse, slack = np.linalg.pinv(rows), block.slack * unit

    def law(weights: Weights) -> Minima:
        linear = weights.linear * unit
        rates, ends = linear @ inverse, (block.low[used] / lengths, block.high[used] / lengths)
        values, steady = on_intervals(rates, 0 * rates, *ends, slack @ abs(inverse))
        spanned = abs(rates @ rows - linear) <= slack + 1e-12 * abs(linear).max(axis=-1, keepdims=True)
        return Minima(np.where(spanned.all(axis=-1), values, -np.inf), steady)

    return law


def _on_polyhedron(block: Block) -> Law | None:
    """The planes u[i] = 0 cut the set into parts on which the cost is linear, and give each part a corner."""
    size = block.rows.shape[1]
    if comb(int(np.isfinite([block.low, block.high]).sum()) + size, size) * size**2 > _MOST_NUMBERS:
        return None
    unit = units(block)
    rows = block.rows * unit
    corners = _corners(rows, block.low, block.high) * unit
    if not len(corners):
        raise ValueError("a set has no point")
    low, high = np.where(np.isfinite([block.low, block.high]), 0.0, [block.low, block.high])
    low[:size], high[:size] = np.maximum(low[:size], -unit), np.minimum(high[:size], unit)
    rays = _corners(rows, low, high) * unit

    def law(weights: Weights) -> Minima:
        values = weights.linear @ corners.T + weights.absolute @ abs(corners.T)
        rates = weights.linear @ rays.T + (weights.absolute + block.slack) @ abs(rays.T)
        least = np.where((rates < 0).any(axis=-1), -np.inf, values.min(axis=-1))
        return Minima(least, same_throughout(values.argmin(axis=-1)))

    return law


def units(block: Block) -> Array:
    """A size for each entry: that of the result's control or, failing that, where the nearest plane cuts its axis."""
    with np.errstate(all="ignore"):
        cuts = [abs(ends[:, None] / block.rows) for ends in (block.low, block.high)]
        cuts += [each.radius / np.linalg.norm(each.axes, axis=0, keepdims=True) for each in block.ellipsoids]
    stacked = np.vstack(cuts)
    nearest = np.where(stacked > 0, stacked, np.inf).min(axis=0)
    unit = np.where(np.isfinite(nearest), np.maximum(nearest, block.typical), block.typical)
    return np.where(unit > 0, unit, unit.max() or 1.0)


def _corners(rows: Array, low: Array, high: Array) -> Array:
    size = rows.shape[1]
    planes = np.vstack([np.column_stack([rows, low]), np.column_stack([rows, high]), np.eye(size, size + 1)])
    planes = planes[np.isfinite(planes[:, -1])]
    planes = np.unique(planes / np.linalg.norm(planes[:, :-1], axis=1, keepdims=True), axis=0)
    systems = planes[np.array(list(combinations(range(len(planes)), size)))]
    systems = systems[abs(np.linalg.det(systems[..., :-1])) > 1e-13]
    points = np.linalg.solve(systems[..., :-1], systems[..., -1:])[..., 0]
    points[abs(points) < 1e-15 * abs(points).max(axis=1, keepdims=True)] = 0
    values, rounding = points @ rows.T, 1e-12 * abs(points) @ abs(rows.T)
    return np.unique(points[((values >= low - rounding) & (values <= high + rounding)).all(axis=1)], axis=0)
