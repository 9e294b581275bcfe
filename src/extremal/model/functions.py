"""Objectives and constraint functions of one vector x."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any, Literal

import numpy as np
from scipy import sparse

from extremal.model import evaluation
from extremal.model.arrays import Array, Matrix, as_matrix, as_number, as_vector
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression
from extremal.model.frozen import Frozen

Curvature = Literal["convex", "concave", "linear", "unknown"]


class Function(Frozen, ABC):
    """A real function of a vector with `size` entries; `size` is None where any length would do."""

    size: int | None

    @abstractmethod
    def __call__(self, x: Array) -> float: ...

    @abstractmethod
    def gradient(self, x: Array) -> Array: ...

    @abstractmethod
    def __neg__(self) -> "Function": ...

    def term_size(self, x: Array) -> float:
        """What the value would be if no terms cancelled: the scale of its rounding error."""
        return abs(self(x))

    def __truediv__(self, denominator: "Function") -> "Ratio":
        if not isinstance(denominator, Function):
            return NotImplemented
        return Ratio(self, denominator)

    def __rtruediv__(self, numerator: float) -> "Ratio":
        if not isinstance(numerator, Real) or self.size is None:
            return NotImplemented
        return Ratio(Linear(np.zeros(self.size), numerator), self)


class Linear(Function):
    """c·x + k."""

    size: int
    c: Array
    k: float

    def __init__(self, c: Any, k: float = 0.0) -> None:
        c = as_vector(c, "c of Linear")
        self._set(c=c, k=as_number(k, "k of Linear"), size=len(c))

    def __call__(self, x: Array) -> float:
        return float(self.c @ x) + self.k

    def gradient(self, x: Array) -> Array:
        return self.c

    def term_size(self, x: Array) -> float:
        return float(abs(self.c) @ np.abs(x)) + abs(self.k)

    def __neg__(self) -> "Linear":
        return Linear(-self.c, -self.k)


class Quadratic(Function):
    """x·Ax + b·x + k. Only the symmetric part of A counts, and only that is kept; a sparse A stays sparse."""

    size: int
    A: Matrix
    b: Array
    k: float

    def __init__(self, A: Any, b: Any = 0.0, k: float = 0.0) -> None:
        A = as_matrix(A, "A of Quadratic")
        if A.shape[0] != A.shape[1]:
            raise ProblemError(f"A of Quadratic must be square, but is {A.shape[0]} by {A.shape[1]}")
        A = A + A.T
        A *= 0.5
        if not sparse.issparse(A):
            A.flags.writeable = False
        size = A.shape[0]
        self._set(A=A, b=as_vector(b, "b of Quadratic", size), k=as_number(k, "k of Quadratic"), size=size)

    def __call__(self, x: Array) -> float:
        return float((self.A @ x + self.b) @ x) + self.k

    def gradient(self, x: Array) -> Array:
        slope: Array = 2 * (self.A @ x) + self.b
        return slope

    def term_size(self, x: Array) -> float:
        x = np.abs(x)
        return float((abs(self.A) @ x + abs(self.b)) @ x) + abs(self.k)

    def __neg__(self) -> "Quadratic":
        return Quadratic(-self.A, -self.b, -self.k)


class Root(Function):
    """sign · sqrt(inner(x)), as `sqrt(w @ S @ w)` and `norm(F @ w)` are."""

    size: int
    inner: Quadratic
    sign: float

    def __init__(self, inner: Quadratic, sign: float = 1.0) -> None:
        self._set(inner=inner, sign=sign, size=inner.size)

    def __call__(self, x: Array) -> float:
        square = self.inner(x)
        if square < 0:
            return 0.0 if -square <= 1e-14 * self.inner.term_size(x) else np.nan
        # What is left when a large constant cancels is rounding, which the root would magnify.
        return self.sign * float(np.sqrt(square)) if square > 2e-15 * abs(self.inner.k) else 0.0

    def gradient(self, x: Array) -> Array:
        value = self(x)
        return self.inner.gradient(x) / (2 * value) if value else np.zeros(self.size)

    def term_size(self, x: Array) -> float:
        value = abs(self(x))
        return float(np.sqrt(self.inner.term_size(x))) if value**2 < 1e-12 * abs(self.inner.k) else value

    def __neg__(self) -> "Root":
        return Root(self.inner, -self.sign)


def sqrt(quadratic: Quadratic) -> Root:
    """The square root of a quadratic, as in the Sharpe ratio `Linear(m) / sqrt(Quadratic(S))`."""
    if not isinstance(quadratic, Quadratic):
        raise ProblemError("sqrt takes a Quadratic; wrap any other function in Smooth")
    return Root(quadratic)


class Ratio(Function):
    """numerator(x) / denominator(x); NaN where the denominator is zero."""

    numerator: Function
    denominator: Function

    def __init__(self, numerator: Function, denominator: Function) -> None:
        above, below = numerator.size, denominator.size
        if above and below and above != below:
            raise ProblemError(f"the numerator has {above} variables, but the denominator has {below}")
        self._set(numerator=numerator, denominator=denominator, size=above or below)

    def __call__(self, x: Array) -> float:
        below = self.denominator(x)
        return self.numerator(x) / below if below else np.nan

    def gradient(self, x: Array) -> Array:
        return (self.numerator.gradient(x) - self(x) * self.denominator.gradient(x)) / self.denominator(x)

    def term_size(self, x: Array) -> float:
        below = abs(self.denominator(x))
        return self.numerator.term_size(x) / below if below else 0.0

    def __neg__(self) -> "Ratio":
        return Ratio(-self.numerator, self.denominator)


class Smooth(Function):
    """A user's function with its gradient. A bound that rests on `curvature` is only as true as that word."""

    f: Callable[[Array], Any]
    slope: Callable[[Array], Any]
    curvature: Curvature

    def __init__(
        self, f: Callable[[Array], Any], gradient: Callable[[Array], Any], curvature: Curvature | None = None
    ) -> None:
        if not callable(f) or not callable(gradient):
            raise ProblemError("Smooth takes a function of x and a function that returns its gradient")
        if curvature not in (None, "convex", "concave", "linear", "unknown"):
            raise ProblemError(f"curvature must be 'convex', 'concave', 'linear' or 'unknown', not {curvature!r}")
        self._set(f=f, slope=gradient, curvature=curvature or "unknown", size=None)

    def __call__(self, x: Array) -> float:
        value = np.asarray(self.f(np.array(x)), dtype=float)
        if value.size != 1:
            raise ProblemError(f"the function of Smooth must return one number, but returned shape {value.shape}")
        return float(value.item())

    def gradient(self, x: Array) -> Array:
        slope = np.ravel(np.asarray(self.slope(np.array(x)), dtype=float))
        if len(slope) != len(x):
            raise ProblemError(f"the gradient of Smooth has {len(slope)} entries, but x has {len(x)}")
        return slope

    def __neg__(self) -> "Smooth":
        opposite: dict[Curvature, Curvature] = {"convex": "concave", "concave": "convex"}
        return Smooth(lambda x: -self(x), lambda x: -self.gradient(x), opposite.get(self.curvature, self.curvature))


class Formula(Function):
    """A scalar expression that none of the other kinds can hold."""

    size: int
    expression: Expression

    def __init__(self, expression: Expression, size: int) -> None:
        self._set(expression=expression, size=size)

    def __call__(self, x: Array) -> float:
        return float(evaluation.evaluate(self.expression, x))

    def gradient(self, x: Array) -> Array:
        return evaluation.gradient(self.expression, x)

    def term_size(self, x: Array) -> float:
        return evaluation.term_size(self.expression, x)

    def __neg__(self) -> "Formula":
        return Formula(Expression("neg", (self.expression,), text=f"-({self.expression.text})"), self.size)
