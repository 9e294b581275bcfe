"""How a function behaves far along a path, as t grows: on a ray p + t·d, or on the approach p + d/t to a point."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from extremal.model.arrays import Array, Matrix
from extremal.model.entrywise import Algebra
from extremal.model.functions import Function
from extremal.model.region import Region

Order: TypeAlias = tuple[float, float, float]  # (a, b, c) stands for exp(a·t) · t^b · log(t)^c
_CONSTANT: Order = (0.0, 0.0, 0.0)
_LINEAR: Order = (0.0, 1.0, 0.0)
_LOGARITHM: Order = (0.0, 0.0, 1.0)
_NOTHING: Order = (-math.inf, 0.0, 0.0)
_ROUNDING = 4e-15
_MOST_TERMS = 40


def _times(left: Order, right: Order, exponent: float = 1.0) -> Order:
    """The order of left · right^exponent."""
    a, b, c = (round(x + exponent * y, 12) for x, y in zip(left, right, strict=True))
    return (a, b, c) if a > -math.inf else _NOTHING


class Term(NamedTuple):
    order: Order
    coefficient: float
    size: float  # what the coefficient would be if nothing had cancelled


class Series:
    """A sum of terms, fastest growing first, and a remainder of at most the order `error`.

    Raises ArithmeticError where too little is known, or where a function is undefined far along the path.
    """

    def __init__(self, terms: list[Term], error: Order = _NOTHING) -> None:
        sums: dict[Order, tuple[float, float]] = {}
        for order, coefficient, size in terms:
            before = sums.get(order, (0.0, 0.0))
            sums[order] = (before[0] + coefficient, before[1] + size)
        if not all(math.isfinite(size) for _, size in sums.values()):
            raise ArithmeticError("a coefficient overflows")
        kept = [Term(order, *pair) for order, pair in sums.items() if abs(pair[0]) > _ROUNDING * pair[1]]
        kept = sorted((term for term in kept if term.order > error), reverse=True)
        self.terms, self.error = kept[:_MOST_TERMS], kept[_MOST_TERMS].order if len(kept) > _MOST_TERMS else error

    @staticmethod
    def of(value: Any, order: Order = _CONSTANT, error: Order = _NOTHING) -> "Series":
        return value if isinstance(value, Series) else Series([Term(order, float(value), abs(float(value)))], error)

    @property
    def order(self) -> Order:
        return self.terms[0].order if self.terms else self.error

    @property
    def sign(self) -> float:
        """The sign for all large t."""
        if not self.terms and self.error != _NOTHING:
            raise ArithmeticError("the leading terms cancel")
        return math.copysign(1, self.terms[0].coefficient) if self.terms else 0.0

    @property
    def limit(self) -> float:
        if self.order < _CONSTANT:
            return 0.0
        return self.sign * (math.inf if self.order > _CONSTANT else abs(self.terms[0].coefficient if self.terms else 0))

    def __add__(self, other: Any) -> "Series":
        other = Series.of(other)
        return Series(self.terms + other.terms, max(self.error, other.error))

    def __mul__(self, other: Any) -> "Series":
        other = Series.of(other)
        terms = [
            Term(_times(a.order, b.order), a.coefficient * b.coefficient, a.size * b.size)
            for a in self.terms
            for b in other.terms
        ]
        return Series(terms, max(_times(self.error, other.order), _times(other.error, self.order)))

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> "Series":
        return self + Series.of(other) * -1.0

    def __rsub__(self, other: Any) -> "Series":
        return self * -1.0 + Series.of(other)

    def _factored(self) -> tuple[Term, "Series"]:
        """The leading term, and the small series e such that the whole is that term times 1 + e."""
        if not self.sign:
            raise ArithmeticError("the function is undefined along the path")
        lead = self.terms[0]
        return lead, Series(self.terms[1:], self.error) * Series.of(
            1 / lead.coefficient, _times(_CONSTANT, lead.order, -1)
        )

    def _taylor(self, constant: float, slope: float, bend: float) -> "Series":
        """constant + slope·e + bend·e² + O(e³) for this series e, which tends to zero."""
        return Series.of(constant, error=_times(_CONSTANT, self.order, 3)) + self * slope + self * self * bend

    def power(self, exponent: float) -> "Series":
        if exponent in range(2, 17):
            return self * (self if exponent == 2 else self.power(exponent - 1))
        if exponent > 0 and not self.sign:
            return self
        lead, rest = self._factored()
        if lead.coefficient < 0 and exponent != round(exponent):
            raise ArithmeticError("a negative number has no such power")
        factor = Series.of(lead.coefficient**exponent, _times(_CONSTANT, lead.order, exponent))
        return factor * rest._taylor(1.0, exponent, exponent * (exponent - 1) / 2)

    def log(self) -> "Series":
        (order, coefficient, _), rest = self._factored()
        if coefficient < 0 or order[2]:
            raise ArithmeticError("the logarithm is undefined, or too slow to follow")
        return (
            Series.of(order[0], _LINEAR)
            + Series.of(order[1], _LOGARITHM)
            + rest._taylor(math.log(coefficient) if abs(coefficient - 1) > _ROUNDING else 0.0, 1, -0.5)
        )

    def exp(self) -> "Series":
        if self.order > _LINEAR and self.sign < 0:
            return Series([], (-1e100, 0.0, 0.0))
        large = {term.order: term.coefficient for term in self.terms if term.order >= _CONSTANT}
        if self.error >= _CONSTANT or set(large) - {_LINEAR, _LOGARITHM, _CONSTANT}:
            raise ArithmeticError("the exponential is too fast to follow")
        order = (large.get(_LINEAR, 0.0), large.get(_LOGARITHM, 0.0), 0.0)
        constant = math.exp(large.get(_CONSTANT, 0.0))
        if not constant:
            raise ArithmeticError("the exponential underflows")
        return Series.of(constant, order) * Series(self.terms[len(large) :], self.error)._taylor(1.0, 1.0, 0.5)

    def wave(self, name: str) -> "Series":
        if self.order > _CONSTANT or self.error >= _CONSTANT:
            return Series([], _CONSTANT)
        angle = self.limit
        value, slope = (math.sin(angle), math.cos(angle)) if name == "sin" else (math.cos(angle), -math.sin(angle))
        value, slope = (each if abs(each) > _ROUNDING * abs(angle) else 0.0 for each in (value, slope))
        return (self - angle)._taylor(value, slope, -value / 2)


class Path(Algebra):
    """x(t) = point + direction · t^power, where power is 1 or -1."""

    def __init__(self, point: Array, direction: Array, power: int) -> None:
        self.point, self.direction, self.exponent = point, direction, float(power)

    def series(self, function: Function) -> Series:
        return Series.of(self.of(function))

    def stays_in(self, region: Region) -> bool:
        """Whether x(t) is feasible for all large t, up to rounding."""
        p, d, rows = self.point, self.direction, region.matrix
        for low, high, start, start_size, rate, rate_size in (
            (region.lower, region.upper, p, abs(p), d, abs(d)),
            (region.low, region.high, rows @ p, abs(rows) @ abs(p), rows @ d, abs(rows) @ abs(d)),
        ):
            for sign, limit in ((1, high), (-1, -low)):
                offset, drift = _signs(sign * start - limit, start_size), _signs(sign * rate, rate_size)
                first, second = (drift, offset) if self.exponent > 0 else (offset, drift)
                if not ((np.where(first, first, second) <= 0) | np.isinf(limit)).all():
                    return False
        for each in region.curved:
            series = self.series(each.function)
            if (each.high < np.inf and (series - each.high).sign > 0) or (
                each.low > -np.inf and (series - each.low).sign < 0
            ):
                return False
        return True

    def variable(self, index: int) -> Series:
        return Series.of(self.point[index]) + Series.of(self.direction[index], (0.0, self.exponent, 0.0))

    def quadratic(self, A: Matrix | None, b: Array, k: float) -> Series:
        def coefficients(A: Matrix | None, b: Array, k: float, p: Array, d: Array) -> list[float]:
            at_point, along = (0 * p, 0 * d) if A is None else (A @ p, A @ d)
            return [float((at_point + b) @ p + k), float((2 * at_point + b) @ d), float(along @ d)]

        values = coefficients(A, b, k, self.point, self.direction)
        sizes = coefficients(None if A is None else abs(A), abs(b), abs(k), abs(self.point), abs(self.direction))
        return Series([Term((0.0, i * self.exponent, 0.0), values[i], sizes[i]) for i in range(3)])

    def power(self, base: Series, exponent: float) -> Series:
        return base.power(exponent)

    def call(self, name: str, argument: Series) -> Series:
        if name in ("abs", "step"):
            return argument * argument.sign if name == "abs" else Series.of(argument.sign >= 0)
        return argument.exp() if name == "exp" else argument.log() if name == "log" else argument.wave(name)

    def total(self, terms: list[Any]) -> Series:
        parts = [Series.of(term) for term in terms]
        return Series(
            [term for part in parts for term in part.terms], max((part.error for part in parts), default=_NOTHING)
        )


def _signs(values: Array, sizes: Array) -> Array:
    return np.where(abs(values) <= 25 * _ROUNDING * sizes, 0.0, np.sign(values))


def _is_false_pole(series: Series, path: Path) -> bool:
    """A point that misses 0/0 by a rounding error can look like a pole, with a residue of that size."""
    if path.exponent > 0 or series.order <= _CONSTANT or not path.point[path.direction != 0].any():
        return False
    sizes = [abs(term.coefficient) for term in series.terms if term.order > _CONSTANT]
    rest = [abs(term.coefficient) for term in series.terms[len(sizes) :][:1]]
    return max(sizes, default=0.0) <= 1e-12 * max(rest, default=0.0)


def limit_along(function: Function, region: Region, path: Path) -> float:
    """What the function tends to along the path; NaN if the path leaves the region, or the limit is not known."""
    try:
        with np.errstate(all="ignore"):
            if not path.stays_in(region):
                return math.nan
            series = path.series(function)
            return math.nan if _is_false_pole(series, path) else series.limit
    except (ArithmeticError, ValueError):
        return math.nan
