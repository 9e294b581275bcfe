"""Polynomials in numbered symbols: one as a dictionary, and a vector of them as a matrix.

A monomial is the sorted tuple of its symbols, so (0, 0, 2) is s0² s2 and () is 1. Dictionaries keep long sums of
scalars fast; matrices keep data as it came, dense or sparse.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Indices, Matrix, dense

Monomial: TypeAlias = tuple[int, ...]
Terms: TypeAlias = dict[Monomial, float]
_CANCELLED = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Rows:
    """Entry i is the sum over j of matrix[i, j] · monomials[j]. No monomial stands twice."""

    matrix: Matrix
    monomials: Sequence[Monomial]

    @staticmethod
    def of_symbols(symbols: Sequence[int]) -> "Rows":
        return Rows(sparse.eye_array(len(symbols), format="csr"), [(symbol,) for symbol in symbols])

    @staticmethod
    def of_terms(entries: Iterable[Terms]) -> "Rows":
        places: dict[Monomial, int] = {}
        values, columns, starts = list[float](), list[int](), [0]
        for terms in entries:
            values += terms.values()
            columns += [places.setdefault(monomial, len(places)) for monomial in terms]
            starts.append(len(values))
        matrix = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, len(places)), dtype=float)
        return Rows(matrix, list(places))

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    @cached_property
    def counts(self) -> Array:
        """The number of terms in each entry."""
        is_sparse = sparse.issparse(self.matrix)
        return np.asarray(np.diff(self.matrix.indptr) if is_sparse else np.count_nonzero(self.matrix, axis=1), float)

    def terms(self, i: int) -> Terms:
        if sparse.issparse(self.matrix):
            part = slice(*self.matrix.indptr[i : i + 2])
            columns, values = self.matrix.indices[part], self.matrix.data[part]
        else:
            columns = np.flatnonzero(self.matrix[i])
            values = self.matrix[i, columns]
        return {self.monomials[j]: value for j, value in zip(columns.tolist(), values.tolist(), strict=True) if value}

    def picked(self, entries: Indices) -> "Rows":
        return Rows(self.matrix[entries], self.monomials)

    def mixed(self, matrix: Matrix) -> "Rows":
        """matrix @ self."""
        return Rows(matrix_product(matrix, self.matrix), self.monomials)

    def scaled(self, factors: Array) -> "Rows":
        """Each entry times its own factor."""
        return self.mixed(sparse.diags_array(factors, format="csr"))


def matrix_product(left: Matrix, right: Matrix) -> Matrix:
    """left @ right, with no copy where either is the identity."""
    product = left if _is_identity(right) else right if _is_identity(left) else left @ right
    return sparse.csr_array(product) if sparse.issparse(product) else product


def _is_identity(matrix: Matrix) -> bool:
    is_diagonal = sparse.issparse(matrix) and matrix.shape == (matrix.nnz, matrix.nnz)
    return bool(is_diagonal and (matrix.diagonal() == 1).all())


def add_terms(total: Terms, more: Terms, factor: float = 1.0) -> Terms:
    """Add factor · more into `total`. What cancels to rounding is dropped, as 0.1x + 0.2x - 0.3x is."""
    for monomial, value in more.items():
        before = total.get(monomial, 0.0)
        after = before + factor * value
        if abs(after) < _CANCELLED * abs(before) or after == 0:
            total.pop(monomial, None)
        else:
            total[monomial] = after
    return total


def multiply_terms(left: Terms, right: Terms) -> Terms:
    product: Terms = {}
    for first, factor in left.items():
        add_terms(product, {tuple(sorted(first + second)): value for second, value in right.items()}, factor)
    return product


def add_rows(parts: list[Rows]) -> Rows:
    places: dict[Monomial, int] = {}
    columns = [np.array([places.setdefault(each, len(places)) for each in part.monomials], np.intp) for part in parts]
    shape = (len(parts[0]), len(places))
    if 3 * sum(part.matrix.size for part in parts) >= shape[0] * shape[1]:
        total = np.zeros(shape)
        for part, where in zip(parts, columns, strict=True):
            total[:, as_slice(where)] += dense(part.matrix)
        return Rows(total, list(places))
    blocks = [sparse.coo_array(part.matrix) for part in parts]
    rows = np.concatenate([block.row for block in blocks])
    moved = np.concatenate([where[block.col] for block, where in zip(blocks, columns, strict=True)])
    return Rows(sparse.csr_array((np.concatenate([each.data for each in blocks]), (rows, moved)), shape), list(places))


def as_slice(places: Indices) -> slice | Indices:
    """A slice where the places follow one another, since NumPy then works in place."""
    return slice(places[0], places[-1] + 1) if len(places) and np.all(np.diff(places) == 1) else places
