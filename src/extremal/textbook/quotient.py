"""Rational functions with rational coefficients, as pairs of SymPy's sparse polynomials."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from sympy import QQ
from sympy.polys.rings import PolyRing

from extremal.textbook.number import fraction


class Quotient(NamedTuple):
    top: Any
    bottom: Any

    @staticmethod
    def of(expression: Any, ring: Any) -> "Quotient | None":
        """None if the expression is not such a function."""
        try:
            return Quotient(ring.from_expr(expression), ring.one)
        except ValueError:
            pass
        try:
            return Quotient.reduced(*(ring.from_expr(part) for part in expression.as_numer_denom()))
        except (ValueError, ZeroDivisionError):
            return None

    @staticmethod
    def reduced(top: Any, bottom: Any) -> "Quotient":
        if not bottom.is_ground:
            top, bottom = top.cancel(bottom)
        return Quotient(top / bottom.LC, bottom / bottom.LC)

    @property
    def degree(self) -> float:
        """The degree of a polynomial; infinite for any other."""
        return max(map(sum, self.top), default=0) if self.bottom.is_ground else float("inf")

    def diff(self, index: int) -> "Quotient":
        top, bottom = self
        if bottom.is_ground:
            return Quotient(top.diff(index), bottom)
        return Quotient.reduced(top.diff(index) * bottom - top * bottom.diff(index), bottom**2)

    def at(self, point: Sequence[Any]) -> Any:
        above = polynomial_at(self.top, point)
        return above if self.bottom.is_ground else above / polynomial_at(self.bottom, point)

    def as_expr(self) -> Any:
        return self.top.as_expr() / self.bottom.as_expr()

    def linear_part(self, size: int) -> tuple[list[Fraction], Fraction]:
        """The coefficients of the numerator's terms of degree one, and its constant."""
        ring = self.top.ring
        return [fraction(self.top.coeff(x)) for x in ring.gens[:size]], fraction(self.top.coeff(1))


def polynomials_in(symbols: Sequence[Any]) -> Any:
    return PolyRing(tuple(symbols), QQ, "grevlex")


def polynomial_at(polynomial: Any, point: Sequence[Any]) -> Any:
    """The value at coordinates of any exact kind."""
    powers = [[1, coordinate] for coordinate in point]
    total: Any = Fraction(0)
    for exponents, coefficient in polynomial.items():
        term = fraction(coefficient)
        for known, exponent in zip(powers, exponents, strict=False):
            while len(known) <= exponent:
                known.append(known[-1] * known[1])
            term = known[exponent] * term if exponent else term
        total = term + total
    return total
