"""A number, vector or matrix that may depend on time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from extremal.model.arrays import Array, Matrix, as_array, as_matrix, dense
from extremal.model.errors import ProblemError
from extremal.model.piecewise import fit

_FIRST_PIECES = 16


@dataclass(frozen=True, eq=False)
class Coefficient:
    """Either `constant`, which may be sparse, or `function`, which maps a vector of times to a stack of values.

    `known_breaks(start, end)` gives the times between the two at which it is known to jump or kink.
    """

    name: str
    shape: tuple[int, ...]
    constant: Matrix | None = None
    function: Callable[[Array], Array] | None = None
    known_breaks: Callable[[float, float], Iterable[float]] | None = None

    @staticmethod
    def of(value: Any, name: str, shape: tuple[int, ...]) -> "Coefficient":
        """From an array or a user's function of one time. A number stands for every entry of a vector."""
        if isinstance(value, Coefficient):
            return value
        if not callable(value):
            return Coefficient(name, shape, constant=_shaped(value, name, shape))

        def stack(times: Array) -> Array:
            return np.array([dense(_shaped(value(t), f"{name} at t = {t:g}", shape)) for t in times.tolist()])

        return Coefficient(name, shape, function=stack)

    @property
    def varies(self) -> bool:
        return self.function is not None

    def at(self, times: Array) -> Array:
        """The dense values at a vector of times, stacked along the first axis."""
        if self.function is None:
            return np.broadcast_to(dense(self.constant), (len(times), *self.shape))
        with np.errstate(all="ignore"):
            values = self.function(times)
        if not np.isfinite(values).all():
            bad = times[~np.isfinite(values.reshape(len(times), -1)).all(axis=1)][0]
            raise ProblemError(f"{self.name} is not finite at t = {bad:g}")
        return values

    def map(self, change: Callable[[Array], Array], shape: tuple[int, ...]) -> "Coefficient":
        """The coefficient after `change`, which acts on a stack of values and gives values of `shape`."""
        return combine([self], change, shape)

    def __add__(self, other: "Coefficient") -> "Coefficient":
        return combine([self, other], np.add, self.shape)


def combine(parts: list[Coefficient], rule: Callable[..., Array], shape: tuple[int, ...]) -> Coefficient:
    """The coefficient that `rule` makes of the stacked values of `parts`. It is constant if they all are."""

    def function(times: Array) -> Array:
        return rule(*(part.at(times) for part in parts))

    def known_breaks(start: float, end: float) -> list[float]:
        return [t for part in parts if part.known_breaks for t in part.known_breaks(start, end)]

    if any(part.varies for part in parts):
        return Coefficient(parts[0].name, shape, None, function, known_breaks)
    return Coefficient(parts[0].name, shape, np.array(function(np.zeros(1))[0]))


def smooth_mesh(coefficients: Iterable[Coefficient | None], start: float, end: float) -> Array:
    """Breaks from `start` to `end`, between which every coefficient is a polynomial to rounding."""
    varying = [each for each in coefficients if each is not None and each.varies]
    if not varying:
        return np.array([start, end])
    given = [t for each in varying if each.known_breaks for t in each.known_breaks(start, end) if start < t < end]
    known = np.unique([start, *given, end])
    even = np.linspace(start, end, _FIRST_PIECES + 1)
    apart = abs(even[:, None] - known).min(axis=1) > 1e-3 * (end - start)
    breaks = np.union1d(known, even[apart])
    for each in varying:
        breaks = fit(_summary(each, breaks), breaks).breaks
    return breaks


def _summary(coefficient: Coefficient, breaks: Array) -> Callable[[Array], Array]:
    """Two fixed mixtures of the entries, each at its own scale: rough wherever any entry is, and small to store."""
    samples = np.linspace(breaks[0], breaks[-1], 35)[1:-1]
    size = abs(coefficient.at(samples)).max(axis=0).ravel()
    size = np.where(size > 0, size, size[size > 0].min(initial=1.0))
    mixtures = np.random.default_rng(0).uniform(0.5, 1.5, (len(size), 2)) / size[:, None]
    batch = max(1, 2_000_000 // len(size))

    def summary(times: Array) -> Array:
        parts = [times[i : i + batch] for i in range(0, len(times), batch)]
        return np.concatenate([coefficient.at(part).reshape(len(part), -1) @ mixtures for part in parts])

    return summary


def _shaped(value: Any, name: str, shape: tuple[int, ...]) -> Matrix:
    array = as_matrix(value, name) if len(shape) == 2 else as_array(value, name)
    if array.shape == shape:
        return array
    if len(shape) == 1 and array.ndim == 0:
        return np.full(shape, array)
    if [length for length in array.shape if length != 1] == [length for length in shape if length != 1]:
        return dense(array).reshape(shape)
    raise ProblemError(f"{name} has shape {array.shape}, but {shape} is needed")
