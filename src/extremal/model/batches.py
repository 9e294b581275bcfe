"""A function's values at many points at once."""

from typing import Any

import numpy as np

from extremal.model import evaluation
from extremal.model.arrays import Array, dense
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression, has_no_variable
from extremal.model.forms import OnEntries
from extremal.model.functions import Formula, Function, Linear, Quadratic, Root

_MOST_NUMBERS = 1_000_000
_OVER_ENTRIES: dict[str, Any] = {"sum": np.sum, "norm": np.linalg.norm, "min": np.min, "max": np.max}


def values_at(function: Function, points: Array) -> Array:
    """One value for each row; NaN or an infinity outside the domain. Turn NumPy's warnings off first."""
    if isinstance(function, Linear):
        return points @ function.c + function.k
    if isinstance(function, Quadratic):
        return _quadratic_values(function, points)
    if isinstance(function, Root):
        squares = _quadratic_values(function.inner, points)
        values: Array = function.sign * np.sqrt(squares)
        for row in np.flatnonzero(squares < 1e-8 * abs(function.inner.k)):
            values[row] = function(points[row])  # it knows best what is left where the terms cancel
        return values
    if isinstance(function, OnEntries | Formula) and len(points) > 1:
        size = function.whole_size if isinstance(function, OnEntries) else function.size
        parts = np.array_split(points, 1 + len(points) * size // _MOST_NUMBERS)
        return np.concatenate([_formula_values(function, part) for part in parts])
    return np.array([_value_or_nan(function, point) for point in points])


def _quadratic_values(function: Quadratic, points: Array) -> Array:
    values = np.vecdot(points @ function.A + function.b, points) + function.k
    if len(values) and np.fmax.reduce(abs(values)) < 1e-4 * abs(function.k):
        # The points lie far from the origin, so the terms cancel. About one of them, they do not.
        middle = points[np.nanargmin(abs(values))]
        steps = points - middle
        values = np.vecdot(steps @ function.A + function.gradient(middle), steps) + function(middle)
    return np.asarray(values)


def _formula_values(function: OnEntries | Formula, points: Array) -> Array:
    if isinstance(function, OnEntries):
        return values_at(function.whole, function.padded(points))
    return np.broadcast_to(_evaluate(function.expression, points.T), len(points))


def _evaluate(node: Expression, x: Array) -> Any:
    """The node's values, with a last axis for the points, whose length is 1 for a constant."""
    if node.op == "variable":
        return x[node.value].reshape(*node.shape, -1)
    if has_no_variable(node):
        return np.asarray(dense(evaluation.evaluate(node)))[..., None]
    if node.op == "matmul":
        return _product(node.args[0], node.args[1], x)
    args = [_evaluate(arg, x) for arg in node.args]
    if node.op == "index":
        return args[0][node.value].reshape(*node.shape, -1)
    if node.op in _OVER_ENTRIES and len(args) == 1:
        return _OVER_ENTRIES[node.op](args[0].reshape(-1, args[0].shape[-1]), axis=0)
    return evaluation.apply(node, args)


def _product(left: Expression, right: Expression, x: Array) -> Any:
    if has_no_variable(left) and len(right.shape) == 1:
        return evaluation.evaluate(left) @ _evaluate(right, x)
    if has_no_variable(right) and len(left.shape) == 1:
        return evaluation.evaluate(right).T @ _evaluate(left, x)
    rows, columns = "i" * (len(left.shape) - 1), "k" * (len(right.shape) - 1)
    return np.einsum(f"{rows}j...,j{columns}...->{rows}{columns}...", _evaluate(left, x), _evaluate(right, x))


def _value_or_nan(function: Function, x: Array) -> float:
    """Methods look beyond the feasible set, where a user's function may refuse, as math.log does."""
    try:
        return function(x)
    except ProblemError:
        raise
    except (ArithmeticError, ValueError):
        return np.nan
