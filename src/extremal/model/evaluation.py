"""The value of an expression, its gradient, and the size of its terms."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, dense
from extremal.model.expression import Expression

# Each function of one argument a, with its derivative in terms of a and of the value y.
_UNARY: dict[str, tuple[Callable[[Any], Any], Callable[[Any, Any], Any]]] = {
    "neg": (np.negative, lambda a, y: -1.0),
    "sqrt": (np.sqrt, lambda a, y: 0.5 / y),
    "exp": (np.exp, lambda a, y: y),
    "log": (np.log, lambda a, y: 1 / a),
    "sin": (np.sin, lambda a, y: np.cos(a)),
    "cos": (np.cos, lambda a, y: -np.sin(a)),
    "abs": (np.abs, lambda a, y: np.sign(a)),
    "step": (lambda a: np.heaviside(a, 1.0), lambda a, y: 0.0),
    "sum": (np.sum, lambda a, y: np.ones_like(a)),
    "norm": (np.linalg.norm, lambda a, y: a / y if y else 0 * a),
}
_BINARY: dict[str, Callable[[Any, Any], Any]] = {"mul": np.multiply, "div": np.divide, "pow": np.power}
_SPARSE: dict[str, Callable[..., Any]] = {
    "add": lambda *matrices: reduce(operator.add, matrices),
    "neg": operator.neg,
    "mul": operator.mul,
    "div": operator.truediv,
}

_MOST_MAGNIFIED = 1e4  # uncapped, the size of log near its pole, or of sin far out, would excuse any miss or gap

Values = dict[Expression, Any]


def evaluate(expression: Expression, x: Array | None = None, t: float = 0.0) -> Any:
    """The value at the variables `x` and the time `t`; NaN or an infinity outside the formula's domain."""
    with np.errstate(all="ignore"):
        return _forward(expression, x, t, {})


def gradient(expression: Expression, x: Array) -> Array:
    """The gradient of a scalar expression, by one backward pass. At a kink it is a subgradient."""
    values: Values = {}
    total = np.zeros(len(x))
    with np.errstate(all="ignore"):
        _forward(expression, x, 0.0, values)
        _backward(expression, np.float64(1), values, total)
    return total


def term_size(expression: Expression, x: Array) -> float:
    """What the value would be if no terms cancelled: the scale of its rounding error."""
    values: Values = {}
    with np.errstate(all="ignore"):
        _forward(expression, x, 0.0, values)
        return float(np.max(_size(expression, values)))


def apply(node: Expression, args: list[Any]) -> Any:
    """The operation of an inner node, on the values of its arguments."""
    if node.op == "matmul":
        return args[0] @ args[1]
    if node.op == "index":
        return dense(args[0][node.value]).reshape(node.shape)
    if len(node.shape) == 2 and stays_sparse(node, args):
        return _SPARSE[node.op](*args)
    args = [dense(arg) for arg in args]
    if node.op == "add":
        return reduce(np.add, args)
    if node.op == "min":
        return np.min(args[0]) if len(args) == 1 else reduce(np.minimum, args)
    if node.op == "max":
        return np.max(args[0]) if len(args) == 1 else reduce(np.maximum, args)
    return _BINARY[node.op](*args) if node.op in _BINARY else _UNARY[node.op][0](args[0])


def stays_sparse(node: Expression, args: list[Any]) -> bool:
    """Whether this is a sum of sparse matrices, or a multiple of one."""
    kinds = ["sparse" if sparse.issparse(arg) else np.ndim(arg) for arg in args]
    if node.op in ("add", "neg"):
        return set(kinds) == {"sparse"}
    return (node.op, *kinds) in (("mul", 0, "sparse"), ("mul", "sparse", 0), ("div", "sparse", 0))


def _forward(node: Expression, x: Array | None, t: float, values: Values) -> Any:
    if node.args:
        value = apply(node, [_forward(arg, x, t, values) for arg in node.args])
    elif node.op == "variable" and x is not None:
        value = x[node.value].reshape(node.shape)
    elif node.op == "data":
        value = node.value
    else:
        value = np.float64({"number": node.value, "pi": np.pi, "t": t}[node.op])
    values[node] = value
    return value


def _backward(node: Expression, weight: Any, values: Values, total: Array) -> None:
    if node.op == "variable":
        total[node.value] += np.ravel(weight)
    for position, arg in enumerate(node.args):
        if arg.args or arg.op == "variable":
            share = _pull_back(node, position, weight, values)
            while np.ndim(share) > len(arg.shape):
                share = np.sum(share, axis=0)
            _backward(arg, np.broadcast_to(share, arg.shape), values, total)


def _pull_back(node: Expression, position: int, weight: Any, values: Values) -> Any:
    """The weight on the argument at `position`, given the weight on `node`."""
    if node.op == "add":
        return weight
    args, y = [values[arg] for arg in node.args], values[node]
    own, other = args[position], args[position - 1]
    if node.op == "matmul":
        if np.ndim(other) == 1:
            return np.multiply.outer(other, weight) if position else np.multiply.outer(weight, other)
        return other.T @ weight if position else weight @ other.T
    if node.op == "index":
        spread = np.zeros(node.args[0].shape)
        spread[node.value] = weight
        return spread
    own, other = dense(own), dense(other)
    if node.op in ("min", "max") and len(args) == 1:
        slope: Any = (np.arange(np.size(own)) == np.argmax(own == y)).reshape(np.shape(own))
    elif node.op in ("min", "max"):
        slope = np.argmax(np.array(np.broadcast_arrays(*args)) == y, axis=0) == position
    elif node.op == "mul":
        slope = other
    elif node.op == "div":
        slope = -y / own if position else 1 / other
    elif node.op == "pow":
        slope = y * np.log(other) if position else np.where(other == 0, 0.0, other * own ** (other - 1))
    else:
        slope = _UNARY[node.op][1](own, y)
    return np.where(weight == 0, 0.0, weight * slope)


def _size(node: Expression, values: Values) -> Any:
    if node.op in ("add", "mul", "matmul", "index", "sum", "norm"):
        return apply(node, [_size(arg, values) for arg in node.args])
    if node.op in ("neg", "abs"):
        return _size(node.args[0], values)
    if node.op == "div":
        return _size(node.args[0], values) / abs(values[node.args[1]])
    if node.op == "pow" and np.all(values[node.args[1]] >= 0):
        exponent = values[node.args[1]]  # a huge one magnifies the rounding of its base, as in (1 + x)^(1/x)
        return _size(node.args[0], values) ** exponent * np.clip(exponent / 100, 1, _MOST_MAGNIFIED**2)
    if node.op in ("log", "sin", "cos"):
        (arg,) = node.args
        magnified = _size(arg, values) * abs(_UNARY[node.op][1](values[arg], values[node]))
        return abs(values[node]) + np.minimum(magnified, _MOST_MAGNIFIED)
    return abs(values[node])
