"""The linear forms of x that a function is built on, and the function of only some entries of x."""

import numpy as np
from scipy import sparse

from extremal.model import evaluation
from extremal.model.arrays import Array, Indices, Matrix, dense
from extremal.model.expression import Expression
from extremal.model.functions import Formula, Function, Linear, Quadratic, Ratio, Root

_MOST_DENSE_COLUMNS = 500


def linear_forms(function: Function, size: int) -> Matrix:
    """A matrix such that the function depends on x only through matrix @ x."""
    blocks = _blocks(function, size)
    if size > _MOST_DENSE_COLUMNS and any(sparse.issparse(block) for block in blocks):
        return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.concatenate([dense(block) for block in blocks])


def _blocks(function: Function, size: int) -> list[Matrix]:
    if isinstance(function, Linear):
        return [function.c[None]]
    if isinstance(function, Quadratic):
        return [function.A, function.b[None]]
    if isinstance(function, Root):
        return _blocks(function.inner, size)
    if isinstance(function, Ratio):
        return _blocks(function.numerator, size) + _blocks(function.denominator, size)
    if isinstance(function, Formula):
        return [np.zeros((1, size)), *(_matrix_of(part, size) for part in _affine_parts(function.expression))]
    return [sparse.eye_array(size, format="csr")]


def degree(node: Expression) -> int:
    """0 for a constant, 1 for an affine expression, and more for any other."""
    degrees = [degree(arg) for arg in node.args]
    if node.op in ("add", "neg", "index", "sum") or (node.op == "div" and not degrees[1]):
        return max(degrees)
    if node.op in ("mul", "matmul"):
        return sum(degrees)
    return 1 if node.op == "variable" else 2 * any(degrees)


def _affine_parts(node: Expression) -> list[Expression]:
    if (own := degree(node)) < 2:
        return [node] * own
    return [part for arg in node.args for part in _affine_parts(arg)]


def _matrix_of(affine: Expression, size: int) -> Array:
    """One row for each entry. Gradients, unlike differences of values, lose nothing to a large constant."""
    entries = [Expression("index", (affine,), value=key) if key else affine for key in np.ndindex(affine.shape)]
    return np.array([evaluation.gradient(entry, np.zeros(size)) for entry in entries])


class OnEntries(Function):
    """A function of x as one of x[entries], with the other entries at zero."""

    whole: Function
    entries: Indices
    whole_size: int

    def __init__(self, whole: Function, entries: Indices, whole_size: int) -> None:
        self._set(whole=whole, entries=entries, whole_size=whole_size, size=len(entries))

    def padded(self, y: Array) -> Array:
        x = np.zeros((*y.shape[:-1], self.whole_size))
        x[..., self.entries] = y
        return x

    def __call__(self, x: Array) -> float:
        return self.whole(self.padded(x))

    def gradient(self, x: Array) -> Array:
        return self.whole.gradient(self.padded(x))[self.entries]

    def __neg__(self) -> "OnEntries":
        return OnEntries(-self.whole, self.entries, self.whole_size)


class _QuadraticOnEntries(Quadratic):
    """Single values are left to the whole function, which may know a form of itself in which less cancels."""

    exact: OnEntries

    def __init__(self, whole: Quadratic, entries: Indices) -> None:
        super().__init__(dense(whole.A[entries][:, entries]), whole.b[entries], whole.k)
        self._set(exact=OnEntries(whole, entries, whole.size))

    def __call__(self, x: Array) -> float:
        value = super().__call__(x)
        return self.exact(x) if abs(value) < 1e-4 * abs(self.k) else value


def on_entries(function: Function, entries: Indices, size: int) -> Function:
    """The function of x[entries], with the other entries of x at zero, as the most specific kind that holds it."""
    if isinstance(function, Linear):
        return Linear(function.c[entries], function.k)
    if isinstance(function, Quadratic):
        return _QuadraticOnEntries(function, entries)
    if isinstance(function, Root):
        return Root(_QuadraticOnEntries(function.inner, entries), function.sign)
    if isinstance(function, Ratio):
        return Ratio(on_entries(function.numerator, entries, size), on_entries(function.denominator, entries, size))
    return OnEntries(function, entries, size)
