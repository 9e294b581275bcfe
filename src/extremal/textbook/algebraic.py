"""Real algebraic numbers: polynomials in one root of an irreducible polynomial."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, Self

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyRing
from sympy.polys.rootisolation import dup_isolate_real_roots_sqf

from extremal.textbook.number import BITS, Irrational, fraction, is_printable

LINE = PolyRing("x", sympy.QQ)
_MOST_SHOWN_DEGREE = 8
_LONGEST_RADICAND = 10**120


class Root:
    """The one root of `polynomial`, irreducible of degree two or more, between low / scale and high / scale."""

    def __init__(self, polynomial: Any, low: Fraction, high: Fraction) -> None:
        self.polynomial, self.integers = polynomial, _integer_coefficients(polynomial)[0]
        self.scale = low.denominator * high.denominator
        self.low, self.high = int(low * self.scale), int(high * self.scale)
        self.cells = 4

    def narrow(self) -> None:
        """Keep the one of `cells` parts that the secant points to, or else halve. Each hit squares `cells`."""
        at_low, at_high = (_scaled_value(self.integers, end, self.scale) for end in (self.low, self.high))
        width, scale = self.high - self.low, self.scale * self.cells
        start = self.low * self.cells + width * (self.cells * at_low // (at_low - at_high))
        if (_scaled_value(self.integers, start, scale) > 0) != (_scaled_value(self.integers, start + width, scale) > 0):
            self.low, self.high, self.scale, self.cells = start, start + width, scale, self.cells**2
            return
        middle, self.scale, self.cells = self.low + self.high, 2 * self.scale, max(4, math.isqrt(self.cells))
        beyond = (_scaled_value(self.integers, middle, self.scale) > 0) == (at_low > 0)
        self.low, self.high = (middle, 2 * self.high) if beyond else (2 * self.low, middle)

    def value_of(self, polynomial: Any) -> Fraction:
        """To BITS bits, for a polynomial of lower degree that is not constant, and so is not zero here."""
        integers, denominator = _integer_coefficients(polynomial)
        degree = len(integers) - 1
        steepest = [abs(coefficient) * (degree - i) for i, coefficient in enumerate(integers[:-1])]
        while True:
            value = _scaled_value(integers, self.low, self.scale)
            error = (self.high - self.low) * _scaled_value(steepest, max(-self.low, self.high), self.scale)
            if error << BITS < abs(value):
                below = denominator * self.scale**degree
                shift = max(0, BITS + below.bit_length() - value.bit_length())
                return Fraction((value << shift) // below, 1 << shift)
            self.narrow()


class Algebraic(Irrational):
    """`form` at `root`. Reduced by the root's polynomial, the form is zero exactly when the number is."""

    def __init__(self, form: Any, root: Root) -> None:
        self.form, self.root = form % root.polynomial, root

    def like(self, form: Any) -> Self:
        return type(self)(form, self.root)

    def lift(self, number: Fraction | int) -> Any:
        return LINE(sympy.QQ(number.numerator, number.denominator))

    def inverse(self) -> Self:
        if not self.form:
            raise ZeroDivisionError
        shifts = [self.form]
        while len(shifts) < self.root.polynomial.degree():
            shifts.append(shifts[-1] * LINE.gens[0] % self.root.polynomial)
        return self.like(in_powers(shifts, [LINE.one])[1][0])

    def __bool__(self) -> bool:
        return bool(self.form)

    def approximation(self) -> Fraction:
        return fraction(self.form.LC) if self.form.is_ground else self.root.value_of(self.form)

    def minimal_polynomial(self) -> Any:
        powers = [LINE.one, self.form]
        while not self.form.is_ground and len(powers) <= self.root.polynomial.degree():
            powers.append(powers[-1] * self.form % self.root.polynomial)
        return first_relation(powers)

    def closed_form(self) -> Any:
        cheap = self.form.is_ground or self.root.polynomial.degree() <= _MOST_SHOWN_DEGREE
        return _radicals(self.minimal_polynomial(), self.approximation()) if cheap else None

    def exact_text(self) -> str | None:
        polynomial, value = self.minimal_polynomial().clear_denoms()[1], self.approximation()
        if not is_printable(*polynomial.values()):
            return None
        if (form := _radicals(polynomial, value)) is not None:
            return str(form)
        misses = [abs(root.approximation() - value) for root in irreducible_roots(polynomial)]
        return f"CRootOf({polynomial}, {misses.index(min(misses))})"


def irreducible_roots(polynomial: Any) -> list[Any]:
    """The real roots of an irreducible polynomial, rising."""
    if polynomial.degree() == 1:
        return [fraction(-polynomial.coeff(1) / polynomial.LC)]
    intervals = dup_isolate_real_roots_sqf(polynomial.to_dense(), sympy.QQ, fast=True)
    return [Algebraic(LINE.gens[0], Root(polynomial, fraction(low), fraction(high))) for low, high in intervals]


def real_roots(polynomial: Any) -> list[Any]:
    """The distinct real roots, in no order."""
    return [root for factor, _ in polynomial.factor_list()[1] for root in irreducible_roots(factor)]


def in_powers(powers: Sequence[Any], others: Sequence[Any]) -> tuple[int, list[Any]]:
    """Given 1, w, w², ... in an algebra: how many are independent, and each of `others` as a polynomial in w.

    The list is empty if one of them is no such polynomial.
    """
    vectors = [*powers, *others]
    rows: dict[Any, dict[int, Any]] = {}
    for column, vector in enumerate(vectors):
        for monomial, coefficient in vector.items():
            rows.setdefault(monomial, {})[column] = coefficient
    reduced, pivots = DomainMatrix(dict(enumerate(rows.values())), (len(rows), len(vectors)), sympy.QQ).rref()
    rank = sum(pivot < len(powers) for pivot in pivots)
    columns = reduced.transpose().to_list()[len(powers) :] if rank == len(pivots) else []
    return rank, [LINE.from_list(column[:rank][::-1]) for column in columns]


def first_relation(powers: Sequence[Any]) -> Any:
    """The least polynomial that w satisfies, from powers of w that go far enough to be dependent."""
    rank, expressed = in_powers(powers[:-1], powers)
    return LINE.gens[0] ** rank - expressed[rank]


def _radicals(polynomial: Any, value: Fraction) -> Any:
    """The root near `value`, if the polynomial, once centred, is linear or quadratic in a power of x."""
    degree, x = polynomial.degree(), LINE.gens[0]
    centre = -polynomial.coeff(x ** (degree - 1)) / (degree * polynomial.LC)
    if degree == 1:
        return sympy.Rational(fraction(centre))
    centred = {k: sympy.Rational(fraction(each)) for (k,), each in polynomial.compose(x, x + centre).monic().items()}
    power, offset = math.gcd(*centred), value - fraction(centre)
    if degree > 2 * power or any(abs(each.p) * each.q > _LONGEST_RADICAND for each in centred.values()):
        return None
    inner = -centred[0]
    if degree > power:
        middle = -centred[power] / 2
        inner = middle + (1 if offset**power > middle else -1) * sympy.sqrt(middle**2 + inner)
    size = sympy.root(-inner if offset**power < 0 else inner, power)
    return sympy.Rational(fraction(centre)) + (1 if offset > 0 else -1) * sympy.sqrtdenest(size)


def _integer_coefficients(polynomial: Any) -> tuple[list[int], int]:
    denominator, cleared = polynomial.clear_denoms()
    return [int(coefficient.numerator) for coefficient in cleared.to_dense()], int(denominator)


def _scaled_value(coefficients: Sequence[int], numerator: int, scale: int) -> int:
    """scale^degree times the value at numerator / scale."""
    total, power = 0, 1
    for coefficient in coefficients:
        total, power = total * numerator + coefficient * power, power * scale
    return total
