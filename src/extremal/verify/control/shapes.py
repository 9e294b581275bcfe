"""A region's constraints as rows and ellipsoids, and what multipliers on them add to a Lagrangian."""

from typing import Any, NamedTuple

import numpy as np

from extremal.model.arrays import Array, dense
from extremal.model.constraints import CurvedConstraint
from extremal.model.functions import Quadratic, Root
from extremal.model.region import Region


class Ellipsoid(NamedTuple):
    """norm(axes @ (x - center)) <= radius. With fewer axes than entries it is a cylinder."""

    axes: Array
    center: Array
    radius: float  # negative if the set is empty


def ellipsoid(constraint: CurvedConstraint) -> Ellipsoid:
    function, sign = constraint.function, 1.0 if np.isfinite(constraint.high) else -1.0
    level = constraint.high if sign > 0 else -constraint.low
    if isinstance(function, Root) and function.sign == sign:
        function, sign, level = function.inner, 1.0, level * abs(level)
    if not isinstance(function, Quadratic):
        raise ValueError(f"{constraint.label} is not a ball or an ellipsoid")
    A, b = sign * dense(function.A), sign * function.b
    used = np.flatnonzero(A.any(axis=0))
    scale = np.sqrt(abs(A.diagonal()[used]))
    squares, vectors = np.linalg.eigh(A[np.ix_(used, used)] / np.outer(scale, scale))
    kept = squares > 1e-13 * squares.max()
    axes, center = np.zeros((kept.sum(), len(b))), np.zeros(len(b))
    axes[:, used] = (vectors[:, kept] * np.sqrt(squares[kept])).T * scale
    center[used] = -(vectors[:, kept] / squares[kept]) @ (vectors[:, kept].T @ (b[used] / scale)) / scale / 2
    if not (squares.min() > -1e-12 and np.all(abs(2 * A @ center + b) <= 1e-9 * (abs(A) @ abs(center) + abs(b)))):
        raise ValueError(f"{constraint.label} is not a ball or an ellipsoid")
    square = level - sign * function(center)
    if square < 0 and -square <= 1e-14 * function.term_size(center):
        square = 0.0
    return Ellipsoid(axes, center, float(np.sign(square) * np.sqrt(abs(square))))


class Terms(NamedTuple):
    """slope·x + constant, which is at most zero on the region. The sizes are the same sums with nothing cancelling."""

    slope: Array
    constant: float
    slope_size: Array
    size: float


def multiplier_terms(region: Region, given: dict[str, Any] | None) -> Terms:
    """A multiplier that pushes on a side that does not exist is dropped, so any multipliers give a true inequality."""
    given = given or {}
    slope, slope_size, heights = np.zeros(region.size), np.zeros(region.size), [np.zeros(0)]
    for name, low, high in (("bounds", region.lower, region.upper), ("rows", region.low, region.high)):
        if given.get(name) is not None:
            weights = finite(given[name], low.shape)
            side = np.where(weights > 0, high, low)
            weights, side = np.where(np.isfinite(side), [weights, side], 0.0)
            slope += weights if name == "bounds" else weights @ region.matrix
            slope_size += abs(weights) if name == "bounds" else abs(weights) @ abs(region.matrix)
            heights.append(weights * side)
    for constraint, vector in zip(region.curved, given.get("curved") or [], strict=False):
        shape = ellipsoid(constraint)
        weights = np.linalg.lstsq(shape.axes.T, finite(vector, slope.shape), rcond=1e-15)[0].astype(float)
        slope += weights @ shape.axes
        slope_size += abs(weights) @ abs(shape.axes)
        heights.append(np.append(weights @ shape.axes * shape.center, shape.radius * np.linalg.norm(weights)))
    height = np.concatenate(heights)
    return Terms(slope, -float(height.sum()), slope_size, float(abs(height).sum()))


def finite(saved: Any, shape: tuple[int, ...]) -> Array:
    """Saved numbers as an array of the given shape."""
    array = np.array(saved, dtype=float).reshape(shape)
    if not np.isfinite(array).all():
        raise ValueError("a number is missing")
    return array
