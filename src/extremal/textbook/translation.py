"""Formulas and functions as SymPy expressions, built node by node. No text is ever handed to SymPy."""

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np
import sympy

from extremal.model.arrays import dense
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression
from extremal.model.functions import Formula, Function, Linear, Quadratic, Ratio, Root

MOST_DATA = 100_000
_MOST_POWER_BITS = 100_000
_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "add": sympy.Add,
    "neg": operator.neg,
    "mul": operator.mul,
    "exp": sympy.exp,
    "sin": sympy.sin,
    "cos": sympy.cos,
    "abs": sympy.Abs,
    "min": sympy.Min,
    "max": sympy.Max,
    "step": lambda argument: sympy.Heaviside(argument, 1),
}


class Guard(NamedTuple):
    """Where a formula has a value. It is kept apart because SymPy cancels x/x and sqrt(x)^2 unasked."""

    expression: Any
    must_be: Literal["nonzero", "positive", "nonnegative"]


def rational(number: float) -> Any:
    """The short decimal or fraction that a computed float stands for: 0.1 + 0.2 is 3/10, and 1/3 is 1/3."""
    if math.isinf(number):
        return sympy.oo if number > 0 else -sympy.oo
    for short in (Fraction(f"{number:.12g}"), Fraction(number).limit_denominator(1000)):
        if abs(float(short) - number) <= 4 * math.ulp(number) * (abs(number) < 1e12):
            return sympy.Rational(short)
    return sympy.Rational(Fraction(repr(float(number))))


def rationals(array: Any) -> Any:
    if math.prod(array.shape) > MOST_DATA:
        raise ProblemError(f"exact work takes data of up to {MOST_DATA:,} entries; use the method auto")
    return _each(rational, dense(array))


def _each(rule: Callable[..., Any], *arguments: Any) -> Any:
    return np.frompyfunc(rule, len(arguments), 1)(*arguments)


class Translation:
    """Translates over given symbols, and gathers the guards of all that it has seen."""

    def __init__(self, symbols: Sequence[Any]) -> None:
        self.x = np.array(symbols, dtype=object)
        self.guards: list[Guard] = []

    def function(self, function: Function) -> Any:
        if isinstance(function, Linear):
            return self.dot(rationals(function.c), self.x) + rational(function.k)
        if isinstance(function, Quadratic):
            square = self.dot(rationals(function.A).ravel(), np.outer(self.x, self.x).ravel())
            return square + self.dot(rationals(function.b), self.x) + rational(function.k)
        if isinstance(function, Root):
            inner = self.function(function.inner)
            root = sympy.sqrt(inner) if _is_square(function.inner) else self._power(inner, sympy.S.Half)
            return rational(function.sign) * root
        if isinstance(function, Ratio):
            return self._divide(self.function(function.numerator), self.function(function.denominator))
        if isinstance(function, Formula):
            return self.tree(function.expression)
        raise ProblemError("exact work needs a formula, and a Smooth function hides its own; use the method auto")

    def tree(self, node: Expression) -> Any:
        """A SymPy expression, or an array of them."""
        args = [self.tree(arg) for arg in node.args]
        match node.op:
            case "number":
                return sympy.Rational(Fraction(repr(float(node.value)))) if math.isfinite(node.value) else sympy.oo
            case "pi":
                return sympy.pi
            case "data":
                return rationals(np.asarray(node.value) if np.isscalar(node.value) else node.value)
            case "variable":
                return self.x[node.value].reshape(node.shape)[()]
            case "index":
                return np.asarray(args[0][node.value], dtype=object).reshape(node.shape)[()]
            case "matmul":
                return args[0] @ args[1]
            case "sum":
                return sympy.Add(*np.ravel(args[0]))
            case "norm":
                return sympy.sqrt(sympy.Add(*np.ravel(args[0]) ** 2))
            case "min" | "max" if len(args) == 1:
                return _ENTRYWISE[node.op](*np.ravel(args[0]))
            case "add" if not node.shape:
                return sympy.Add(*args)
            case "sqrt":
                return _each(self._power, args[0], sympy.S.Half)
        guarded: dict[str, Callable[..., Any]] = {"div": self._divide, "pow": self._power, "log": self._log}
        rule = guarded.get(node.op) or _ENTRYWISE[node.op]
        return _each(rule, *args) if len(args) == 1 else reduce(lambda a, b: _each(rule, a, b), args)

    @staticmethod
    def dot(weights: Any, terms: Any) -> Any:
        return sympy.Add(*(weight * term for weight, term in zip(weights, terms, strict=True) if weight))

    def _divide(self, above: Any, below: Any) -> Any:
        self._guard(Guard(below, "nonzero"))
        return above / below

    def _log(self, argument: Any) -> Any:
        self._guard(Guard(argument, "positive"))
        return sympy.log(argument)

    def _power(self, base: Any, exponent: Any) -> Any:
        if exponent.is_Rational:
            bits = max((max(abs(each.p), each.q).bit_length() for each in base.atoms(sympy.Rational)), default=1)
            if bits * abs(exponent) > _MOST_POWER_BITS:
                raise ProblemError(f"the power {float(exponent):g} is too high for exact work; use the method auto")
        if not exponent.is_Integer:
            self._guard(Guard(base, "nonnegative" if exponent.is_positive else "positive"))
        elif exponent < 0:
            self._guard(Guard(base, "nonzero"))
        return base**exponent

    def _guard(self, guard: Guard) -> None:
        if guard.expression.free_symbols and guard not in self.guards:
            self.guards.append(guard)


def _is_square(inner: Quadratic) -> bool:
    """Whether the quadratic is nowhere negative, up to the rounding that Root itself forgives."""
    whole = np.block([[dense(inner.A), inner.b[:, None] / 2], [inner.b / 2, inner.k]])
    scale = np.sqrt(abs(whole.diagonal()))
    scale[scale == 0] = 1
    return bool(np.linalg.eigvalsh(whole / scale / scale[:, None])[0] >= -1e-14)
