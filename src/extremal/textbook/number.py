"""Exact real numbers beyond fractions. Each kind does arithmetic and knows its sign, as a Fraction does."""

import math
from abc import ABC, abstractmethod
from fractions import Fraction
from typing import Any, Self

import sympy
from sympy.core.evalf import PrecisionExhausted

BITS = 160  # of every approximation
_LONGEST_SHOWN = 48
_MOST_PRINTED_BITS = 12_000  # Python refuses to print or read much longer integers


class Irrational(ABC):
    """A real number held as `form`, on which the four operations act."""

    def __init__(self, form: Any) -> None:
        self.form = form

    @abstractmethod
    def like(self, form: Any) -> Self: ...

    @abstractmethod
    def lift(self, number: Fraction | int) -> Any: ...

    @abstractmethod
    def inverse(self) -> Self: ...

    @abstractmethod
    def approximation(self) -> Fraction:
        """The number to BITS leading bits; zero only if it is zero."""

    @abstractmethod
    def closed_form(self) -> Any:
        """A SymPy expression fit to be read, or None."""

    @abstractmethod
    def exact_text(self) -> str | None: ...

    def _form_of(self, other: Any) -> Any:
        return other.form if isinstance(other, Irrational) else self.lift(other)

    def __add__(self, other: Any) -> Self:
        return self.like(self.form + self._form_of(other))

    def __mul__(self, other: Any) -> Self:
        return self.like(self.form * self._form_of(other))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Self:
        return self.like(-self.form)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Self:
        return self * (other.inverse() if isinstance(other, Irrational) else 1 / Fraction(other))

    def __rtruediv__(self, other: Any) -> Any:
        return self.inverse() * other

    def __bool__(self) -> bool:
        return bool(self.approximation())

    def __float__(self) -> float:
        return float(self.approximation())


class ClosedForm(Irrational):
    """A SymPy constant. It counts as zero when no digit of it survives evaluation at high precision."""

    def like(self, form: Any) -> Self:
        return type(self)(form)

    def lift(self, number: Fraction | int) -> Any:
        return sympy.Rational(number)

    def inverse(self) -> Self:
        return self.like(1 / self.form)

    def approximation(self) -> Fraction:
        try:
            return fraction(sympy.Rational(sympy.re(self.form.evalf(BITS // 3, strict=True))))
        except PrecisionExhausted:
            # Some part has cancelled. The whole has too, unless two precisions agree on it.
            rough, fine = (sympy.re(self.form.evalf(digits)) for digits in (BITS // 3, BITS))
            return fraction(sympy.Rational(fine)) if abs(fine - rough) < abs(fine) / 10**20 else Fraction(0)

    def closed_form(self) -> Any:
        if not self:
            return sympy.S.Zero
        return sympy.simplify(self.form) if sympy.count_ops(self.form) < 60 else None

    def exact_text(self) -> str | None:
        form = self.closed_form()
        return str(self.form if form is None else form)


def fraction(number: Any) -> Fraction:
    return Fraction(int(number.numerator), int(number.denominator))


def approximate(number: Any) -> Fraction:
    return number.approximation() if isinstance(number, Irrational) else Fraction(number)


def sign_of(number: Any) -> int:
    value = number.approximation() if isinstance(number, Irrational) else number
    return int(value > 0) - int(value < 0)


def is_printable(*numbers: Any) -> bool:
    return all(max(abs(each.numerator), each.denominator).bit_length() < _MOST_PRINTED_BITS for each in numbers)


def exact_text(number: Any) -> str | None:
    """Text that SymPy reads, unless it would be of absurd length."""
    if isinstance(number, Irrational):
        return number.exact_text()
    return str(number) if is_printable(number) else None


def simple_between(low: Fraction, high: Fraction) -> Fraction:
    """The fraction of least denominator from low to high, which keeps later exact work small."""
    if low <= 0 <= high:
        return Fraction(0)
    if high < 0:
        return -simple_between(-high, -low)
    whole = math.ceil(low)
    return (
        Fraction(whole)
        if whole <= high
        else whole - 1 + 1 / simple_between(1 / (high - whole + 1), 1 / (low - whole + 1))
    )


def round_up(number: Fraction) -> Fraction:
    return simple_between(number + abs(number) / 2000, number + abs(number) / 1000)


def formula_text(expression: Any) -> str:
    """In the notation of a problem file."""
    if not is_printable(*expression.atoms(sympy.Rational)):
        expression = expression.evalf(10)
    return str(sympy.sstr(expression.xreplace({sympy.E: sympy.Symbol("exp(1)")}))).replace("**", "^")


def show(number: Any) -> str:
    """The exact form if it is short enough to read, and else a decimal marked with ≈."""
    if isinstance(number, Irrational):
        form = number.closed_form()
        text = None if form is None else formula_text(form)
    else:
        text = exact_text(number)
    if text and len(text) <= _LONGEST_SHOWN:
        return text
    value = approximate(number)
    digits = math.log10(abs(value.numerator)) - math.log10(value.denominator) if value else 0
    return f"≈{float(value):.7g}" if abs(digits) < 300 else f"≈{sympy.Rational(value).evalf(7)}"


def show_all(numbers: Any) -> str:
    texts = [show(number) for number in numbers]
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"
