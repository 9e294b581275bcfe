"""Evaluate a function on scalars of any kind that can be added, multiplied and divided."""

from abc import ABC, abstractmethod
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from extremal.model import evaluation
from extremal.model.arrays import Array, Matrix, dense
from extremal.model.combination import Combination
from extremal.model.expression import Expression
from extremal.model.functions import Formula, Function, Linear, Quadratic, Ratio, Root


def is_written_out(function: Function) -> bool:
    """False for a function that is known only by its values."""
    if isinstance(function, Ratio):
        return is_written_out(function.numerator) and is_written_out(function.denominator)
    if isinstance(function, Combination):
        return all(is_written_out(part) for _, part in function.terms)
    return isinstance(function, Linear | Quadratic | Root | Formula)


class Algebra(ABC):
    """The variables as scalars of some kind, and the operations that Python's operators do not give."""

    @abstractmethod
    def variable(self, index: int) -> Any: ...

    @abstractmethod
    def quadratic(self, A: Matrix | None, b: Array, k: float) -> Any:
        """x·Ax + b·x + k."""

    @abstractmethod
    def power(self, base: Any, exponent: float) -> Any: ...

    @abstractmethod
    def call(self, name: str, argument: Any) -> Any:
        """exp, log, sin, cos, abs or step."""

    @abstractmethod
    def total(self, terms: list[Any]) -> Any:
        """The sum of scalars and numbers."""

    def greater(self, left: Any, right: Any) -> Any:
        return 0.5 * self.total([left, right, self._call("abs", left - right)])

    def of(self, function: Function) -> Any:
        """The function's value, which is a plain number if it involves no variable."""
        if isinstance(function, Linear):
            return self.quadratic(None, function.c, function.k)
        if isinstance(function, Quadratic):
            return self.quadratic(function.A, function.b, function.k)
        if isinstance(function, Root):
            return function.sign * self._power(self.of(function.inner), 0.5)
        if isinstance(function, Ratio):
            return self.of(function.numerator) * self._power(self.of(function.denominator), -1.0)
        if isinstance(function, Combination):
            return self.total([weight * self.of(part) for weight, part in function.terms])
        if isinstance(function, Formula):
            return _boxed(self._walk(function.expression, np.arange(function.size))).item()
        raise ArithmeticError("the function is not written out")

    def _walk(self, node: Expression, indices: Any) -> Any:
        """An array of objects, or numbers where no variable is involved."""
        if node.op == "variable":
            return _each(self.variable, indices[node.value].reshape(node.shape))
        if not node.args:
            return evaluation.evaluate(node)
        args = [self._walk(arg, indices) for arg in node.args]
        if all(arg.dtype != object for arg in args):
            with np.errstate(all="ignore"):
                value = evaluation.apply(node, args)
            return value if sparse.issparse(value) else np.asarray(value, dtype=float)
        if node.op == "matmul":
            return self._product(args[0], args[1]).reshape(node.shape)
        return self._apply(node, [np.asarray(dense(arg)) for arg in args])

    def _apply(self, node: Expression, args: list[Any]) -> Any:
        entries = args[0].ravel().tolist()
        if node.op == "index":
            return _boxed(args[0][node.value]).reshape(node.shape)
        if node.op == "sum":
            return _boxed(self.total(entries))
        if node.op == "norm":
            return _boxed(self._power(self.total([self._power(each, 2.0) for each in entries]), 0.5))
        if node.op in ("min", "max"):
            sign = 1.0 if node.op == "max" else -1.0

            def extreme(*items: Any) -> Any:
                return sign * reduce(self.greater, [sign * item for item in items])

            return _boxed(extreme(*entries)) if len(args) == 1 else _each(extreme, *args)
        operations: dict[str, Any] = {
            "add": lambda *terms: self.total(list(terms)),
            "neg": lambda a: -1.0 * a,
            "mul": lambda a, b: a * b,
            "div": lambda a, b: a * self._power(b, -1.0),
            "pow": self._power,
            "sqrt": lambda a: self._power(a, 0.5),
        }
        return _each(operations.get(node.op, lambda a: self._call(node.op, a)), *args)

    def _product(self, left: Any, right: Any) -> Any:
        """The matrix product, skipping the zeros of a constant factor."""
        left, right = (left[None] if left.ndim == 1 else left), (right[:, None] if right.ndim == 1 else right)
        if right.dtype != object:
            return self._product(right.T, left.T).T
        product = np.empty((left.shape[0], right.shape[1]), dtype=object)
        for i in range(len(product)):
            row = dense(left[[i]])[0]
            used = range(len(row)) if left.dtype == object else np.flatnonzero(row)
            weights = row.tolist()
            for j in range(right.shape[1]):
                product[i, j] = self.total([weights[k] * right[k, j] for k in used])
        return product

    def _power(self, base: Any, exponent: Any) -> Any:
        if not isinstance(exponent, float):
            return self._call("exp", exponent * self._call("log", base))
        if isinstance(base, float) or exponent == 0:
            return float(np.power(base, exponent)) if exponent else 1.0
        return base if exponent == 1 else self.power(base, exponent)

    def _call(self, name: Any, argument: Any) -> Any:
        if isinstance(argument, float):
            return float(evaluation.apply(Expression(name), [argument]))
        return self.call(name, argument)


def _boxed(value: Any) -> Any:
    """An array of objects, without NumPy looking inside a scalar that can be iterated."""
    if type(value) is np.ndarray:
        return value.astype(object)
    box = np.empty((), dtype=object)
    box[()] = value
    return box


def _each(operation: Any, *arrays: Any) -> Any:
    spread = np.broadcast_arrays(*arrays)
    results = np.empty(spread[0].shape, dtype=object)
    for key in np.ndindex(results.shape):
        results[key] = operation(*(array.item(key) for array in spread))
    return results
