"""Vectors of affine functions, kept as lists of entries so that the number of variables may still grow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Indices, Matrix, dense


class NotConvex(Exception):
    """The rules cannot show that something is convex or concave. It may still be so."""


@dataclass(frozen=True, eq=False)
class Affine:
    """Entry i is offset[i] plus weights[k] · z[columns[k]] for each k with rows[k] = i. A scalar has one entry."""

    rows: Indices
    columns: Indices
    weights: Array
    offset: Array

    def __len__(self) -> int:
        return len(self.offset)

    def __add__(self, other: Any) -> "Affine":
        return total([self, affine(other)])

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self + -affine(other)

    def __mul__(self, factor: Any) -> "Affine":
        factor = affine(factor).offset
        own = self.spread(max(len(self), len(factor)))
        factor = np.broadcast_to(factor, len(own))
        return Affine(own.rows, own.columns, own.weights * factor[own.rows], own.offset * factor)

    def spread(self, length: int) -> "Affine":
        """A scalar repeated to a vector; a vector of that length as it is."""
        return self if len(self) == length else self.take(np.zeros(length, int))

    def take(self, entries: Indices) -> "Affine":
        order = np.argsort(self.rows, kind="stable")
        starts, ends = (np.searchsorted(self.rows[order], entries, side) for side in ("left", "right"))
        rows = np.repeat(np.arange(len(entries)), ends - starts)
        picked = order[np.arange(len(rows)) + (ends - np.cumsum(ends - starts))[rows]]
        return Affine(rows, self.columns[picked], self.weights[picked], self.offset[entries])

    def summed(self) -> "Affine":
        return Affine(0 * self.rows, self.columns, self.weights, np.array([self.offset.sum()]))

    def merged(self) -> "Affine":
        """The same functions with one entry for each row and column, and no zero among them."""
        first, span = self.columns.min(initial=0), np.ptp(np.append(self.columns, 0)) + 1
        keys, places = np.unique(self.rows * span + self.columns - first, return_inverse=True)
        weights = np.bincount(places, self.weights, len(keys)).astype(float)
        keys = keys[weights != 0]
        return Affine(keys // span, keys % span + first, weights[weights != 0], self.offset)

    def premultiplied(self, matrix: Matrix) -> "Affine":
        used, places = np.unique(self.columns, return_inverse=True)
        own = sparse.csr_array((self.weights, (self.rows, places)), (len(self), len(used)))
        product = from_matrix(sparse.csr_array(matrix) @ own, matrix @ self.offset)
        return Affine(product.rows, used[product.columns], product.weights, product.offset)

    def matrix(self, size: int) -> Matrix:
        own = self.merged()
        return sparse.csr_array((own.weights, (own.rows, own.columns)), (len(self), size))

    def equals(self, other: "Affine") -> bool:
        difference = (self - other).merged()
        return len(self) == len(other) and not len(difference.rows) and not difference.offset.any()


def affine(value: Any) -> Affine:
    """An Affine as it is, or a constant as one."""
    if isinstance(value, Affine):
        return value
    offset = np.atleast_1d(np.asarray(dense(value), dtype=float))
    if offset.ndim > 1 or not np.isfinite(offset).all():
        raise NotConvex
    return Affine(np.arange(0), np.arange(0), np.zeros(0), offset)


def variables(columns: Indices) -> Affine:
    return Affine(np.arange(len(columns)), columns, np.ones(len(columns)), np.zeros(len(columns)))


def from_matrix(matrix: Matrix, offset: Any) -> Affine:
    entries = sparse.coo_array(matrix)
    return Affine(entries.row.astype(int), entries.col.astype(int), entries.data, np.zeros(entries.shape[0]) + offset)


def total(terms: Sequence[Affine]) -> Affine:
    length = max(map(len, terms))
    terms = [term.spread(length) for term in terms]
    return _joined(terms, [term.rows for term in terms], np.sum([term.offset for term in terms], axis=0))


def stack(parts: Sequence[Affine]) -> Affine:
    parts = parts or [affine(np.zeros(0))]
    starts = np.cumsum([0, *map(len, parts)])
    rows = [part.rows + start for part, start in zip(parts, starts, strict=False)]
    return _joined(parts, rows, np.concatenate([part.offset for part in parts]))


def _joined(parts: Sequence[Affine], rows: list[Indices], offset: Array) -> Affine:
    columns, weights = [part.columns for part in parts], [part.weights for part in parts]
    return Affine(np.concatenate(rows), np.concatenate(columns), np.concatenate(weights), offset)
