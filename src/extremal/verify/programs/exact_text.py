"""The number that the text of an exact value stands for. The text is parsed and walked, never run."""

import ast
import operator
from collections.abc import Callable
from typing import Any

_DIGITS = 60
_LONGEST = 1_000_000
_MOST_POWER = 2000
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
_FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "LambertW")


def value_of(text: str) -> float:
    """Raises ValueError on text that is no formula, and NotImplementedError on a function that is not known."""
    import mpmath

    context = mpmath.mp.clone()
    context.dps = _DIGITS
    try:
        return float(context.re(_walk(ast.parse(text[:_LONGEST], mode="eval").body, context)))
    except (SyntaxError, MemoryError, RecursionError) as error:
        raise ValueError("the exact value is not a formula") from error


def _walk(node: ast.expr, context: Any) -> Any:
    match node:
        case ast.Constant(value=int(number)):
            return context.mpf(number)
        case ast.Name(id="pi" | "E" | "I" as name):
            return {"pi": +context.pi, "E": +context.e, "I": context.j}[name]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_walk(operand, context))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            second = _walk(right, context)
            return _OPERATORS[type(op)](_walk(left, context), _modest(second) if isinstance(op, ast.Pow) else second)
        case ast.Call(func=ast.Name(id="CRootOf"), args=[polynomial, ast.Constant(value=int(index))]):
            return context.mpf(_real_root(polynomial, index))
        case ast.Call(func=ast.Name(id=name), args=args) if name in _FUNCTIONS:
            values = [_walk(arg, context) for arg in args]
            return getattr(context, name.lower())(*(values if name in ("sqrt", "log") else map(_modest, values)))
        case ast.Call(func=ast.Name()):
            raise NotImplementedError
    raise ValueError("the exact value is not a formula")


def _modest(number: Any) -> Any:
    if abs(number) > _MOST_POWER**2:
        raise NotImplementedError
    return number


def _real_root(node: ast.expr, index: int) -> Any:
    """Root number `index`, counted upward from 0, of a polynomial in x with whole coefficients."""
    import sympy

    ring = sympy.ring("x", sympy.ZZ)[0]
    polynomial = sympy.Poly(_polynomial(node, ring).to_dense(), *ring.symbols)
    low, high = polynomial.intervals(sqf=True, fast=True)[index]
    while high - low > min(abs(low), abs(high)) / 10**15:
        low, high = polynomial.refine_root(low, high, steps=4, fast=True)
    return low.evalf(_DIGITS)


def _polynomial(node: ast.expr, ring: Any) -> Any:
    match node:
        case ast.Constant(value=int(number)):
            return ring(number)
        case ast.Name():
            return ring.gens[0]
        case ast.BinOp(left=ast.Name(), op=ast.Pow(), right=ast.Constant(value=int(power))) if power <= _MOST_POWER:
            return ring.gens[0] ** power
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_polynomial(operand, ring)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() | ast.Mult() as op, right=right):
            return _OPERATORS[type(op)](_polynomial(left, ring), _polynomial(right, ring))
    raise ValueError("the exact value holds a root of something that is no polynomial")
