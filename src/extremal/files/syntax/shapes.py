"""Build the nodes of a formula, checking that their shapes fit.

Files seldom tell a vector from one row or one column, so an axis of length 1 is dropped or added where that alone
makes an operation fit.
"""

import math
from typing import Any

import numpy as np

from extremal.files.limits import quoted
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression, Operation


def described(node: Expression) -> str:
    shape = node.shape
    if len(shape) == 2:
        return f"{quoted(node.text, 60)} is a {shape[0]} by {shape[1]} matrix"
    return f"{quoted(node.text, 60)} " + (f"is a vector of {shape[0]}" if shape else "is one number")


def number(value: float) -> Expression:
    return Expression("number", value=float(value), text=f"{value:g}")


def squeezed(node: Expression) -> Expression:
    if 1 not in node.shape:
        return node
    key = tuple(0 if length == 1 else slice(0, length) for length in node.shape)
    shape = tuple(length for length in node.shape if length != 1)
    return Expression("index", (node,), shape, key if len(key) > 1 else key[0], node.text)


def scalar(node: Expression, role: str) -> Expression:
    if math.prod(node.shape) != 1:
        raise ProblemError(f"{role} must be one number, but {described(node)}; add its entries with sum(...)")
    return squeezed(node)


def aligned(args: list[Expression], text: str) -> tuple[tuple[Expression, ...], tuple[int, ...]]:
    """The arguments of an operation that works entry by entry, and their common shape."""
    shapes = {arg.shape for arg in args if arg.shape}
    if len(shapes) > 1:
        args = [squeezed(arg) for arg in args]
        shapes = {arg.shape for arg in args if arg.shape}
    if len(shapes) > 1:
        first, second, *_ = {arg.shape: arg for arg in args if arg.shape}.values()
        hint = "; the matrix product is written @" if len(first.shape) != len(second.shape) else ""
        raise ProblemError(f"the sizes in {quoted(text)} differ: {described(first)}, but {described(second)}{hint}")
    return tuple(args), shapes.pop() if shapes else ()


def entrywise(op: Operation, args: list[Expression], text: str) -> Expression:
    return Expression(op, *aligned(args, text), text=text)


def matrix_product(left: Expression, right: Expression, text: str) -> Expression:
    thin_left, thin_right = squeezed(left), squeezed(right)
    for a, b in ((left, right), (left, thin_right), (thin_left, right), (thin_left, thin_right)):
        if a.shape and b.shape and a.shape[-1] == b.shape[0]:
            return Expression("matmul", (a, b), a.shape[:-1] + b.shape[1:], text=text)
    # One column times one control, as in B @ u.
    if (not thin_right.shape and len(thin_left.shape) < 2) or (left.shape == (1,) and len(thin_right.shape) < 2):
        return entrywise("mul", [thin_left, thin_right], text)
    hint = "" if left.shape and right.shape else "; multiply by a number with *, or declare a vector in variables"
    raise ProblemError(f"the sizes in {quoted(text)} do not fit: {described(left)}, but {described(right)}{hint}")


def indexed(node: Expression, ranges: list[int | tuple[int | None, int | None]], text: str) -> Expression:
    """`node` at indices that start at 1. A range includes both ends, and None stands for an end left out."""
    while len(ranges) > len(node.shape) and 1 in ranges:
        ranges.remove(1)
    if len(ranges) > len(node.shape):
        hint = f'; declare its length, as in variables = ["{node.text}[3]"]' if node.op == "variable" else ""
        raise ProblemError(f"{quoted(text)} has too many indices: {described(node)}{'' if node.shape else hint}")
    if not ranges:
        return node
    key: list[Any] = []
    for given, length in zip(ranges, node.shape, strict=False):
        first, last = given if isinstance(given, tuple) else (given, given)
        first, last = 1 if first is None else first, length if last is None else last
        if not 1 <= first <= last <= length:
            raise ProblemError(f"{quoted(text)} is out of range: indices start at 1 and rise to {length} here")
        key.append(slice(first - 1, last) if isinstance(given, tuple) else first - 1)
    shape = tuple(each.stop - each.start for each in key if isinstance(each, slice)) + node.shape[len(key) :]
    return Expression("index", (node,), shape, tuple(key) if len(key) > 1 else key[0], text)


def entry(node: Expression, position: int) -> Expression:
    """The entry at a position counted from 0 along the rows; a single number stands for every entry."""
    if not node.shape:
        return node
    place = [int(each) + 1 for each in np.unravel_index(position, node.shape)]
    return indexed(node, list(place), f"({node.text}){place}")
