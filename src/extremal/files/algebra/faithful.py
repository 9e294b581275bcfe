"""Quadratics that keep the digits which multiplying out would lose.

Near x = 1e6, x² - 2e6 x + 1e12 is good to 1e-4 only, while (x - 1e6)² is exact. The methods need the coefficients;
the value comes from the formula as written wherever the coefficients cancel.
"""

from typing import TypeVar

import numpy as np

from extremal.files.syntax import trees
from extremal.model.arrays import Array
from extremal.model.evaluation import evaluate
from extremal.model.expression import Expression
from extremal.model.functions import Function, Quadratic, Root

_CANCELLING = 1e-4  # of the terms' size
Written = TypeVar("Written", bound=Function)


class WrittenQuadratic(Quadratic):
    written: Expression
    root_diagonal: Array

    def __call__(self, x: Array) -> float:
        value = super().__call__(x)
        return float(evaluate(self.written, x)) if _cancels(value, self, self.root_diagonal, x) else value

    def __neg__(self) -> Quadratic:
        return _copy(WrittenQuadratic, super().__neg__(), trees.negated(self.written), self.root_diagonal)


class WrittenRoot(Root):
    written: Expression
    root_diagonal: Array

    def __call__(self, x: Array) -> float:
        square = self.inner(x)
        if not _cancels(square, self.inner, self.root_diagonal, x):
            return self.sign * float(np.sqrt(square)) if square >= 0 else np.nan
        value = float(evaluate(self.written, x))
        return super().__call__(x) if np.isnan(value) else value

    def __neg__(self) -> Root:
        return _copy(WrittenRoot, super().__neg__(), trees.negated(self.written), self.root_diagonal)


def as_written(function: Function, written: Expression) -> Function:
    """`function`, which is `written` multiplied out, with its value kept accurate."""
    if isinstance(function, Quadratic):
        return _copy(WrittenQuadratic, function, written, np.sqrt(abs(function.A.diagonal())))
    if isinstance(function, Root):
        return _copy(WrittenRoot, function, written, np.sqrt(abs(function.inner.A.diagonal())))
    return function


def _cancels(value: float, quadratic: Quadratic, root_diagonal: Array, x: Array) -> bool:
    """Whether a value is small beside its terms, whose size is estimated without touching the matrix."""
    size = np.abs(x)
    return bool(abs(value) < _CANCELLING * ((root_diagonal @ size) ** 2 + abs(quadratic.b) @ size + abs(quadratic.k)))


def _copy(kind: type[Written], function: Function, written: Expression, root_diagonal: Array) -> Written:
    copy = object.__new__(kind)
    copy._set(**vars(function), written=written, root_diagonal=root_diagonal)
    return copy
