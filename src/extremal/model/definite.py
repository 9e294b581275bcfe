"""Whether a symmetric matrix is positive semidefinite up to rounding, in any units, and its square root."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from extremal.model.arrays import Array, Indices, Matrix, dense

_MOST_DENSE = 1500  # a sparse matrix up to this order is factored as a dense one
_CHUNK = 1 << 16  # entries handled at a time, so that no temporary copy of a large matrix is made


class Squares(NamedTuple):
    """x·Ax + b·x + k, rewritten as |factor @ x + shift|² + linear·x + constant."""

    factor: Matrix
    shift: Array
    linear: Array
    constant: float


def allowance(order: int) -> float:
    """How far below zero rounding may leave an eigenvalue of a semidefinite matrix with a unit diagonal."""
    return 1e-13 * (order + 10)


def absolute_product(matrix: Matrix, vector: Array) -> Array:
    """|matrix| @ vector."""
    if sparse.issparse(matrix) or matrix.size <= _CHUNK:
        return np.asarray(abs(matrix) @ vector)
    step = max(1, _CHUNK // matrix.shape[1])
    return np.concatenate([abs(matrix[row : row + step]) @ vector for row in range(0, len(matrix), step)])


def weighted_sum(terms: Sequence[tuple[float, Matrix]]) -> Matrix:
    """A new matrix, which is sparse only if every term is."""
    (weight, first), *others = terms
    if all(sparse.issparse(matrix) for _, matrix in terms):
        return sum((factor * matrix for factor, matrix in others), weight * first)
    total = np.empty(first.shape)
    step = max(1, _CHUNK // len(total))
    for row in range(0, len(total), step):
        part = slice(row, row + step)
        np.multiply(dense(first[part]), weight, out=total[part])
        for factor, matrix in others:
            total[part] += factor * dense(matrix[part])
    return total


def is_semidefinite(matrix: Matrix) -> bool:
    return sum_is_semidefinite([(1.0, matrix)])


def sum_is_semidefinite(terms: Sequence[tuple[float, Matrix]]) -> bool:
    """Whether the weighted sum is semidefinite, up to the rounding of its terms' diagonals."""
    diagonals = [weight * matrix.diagonal() for weight, matrix in terms]
    scale = np.abs(diagonals).sum(axis=0)
    shift = allowance(int(np.count_nonzero(scale))) * scale
    if np.any(np.sum(diagonals, axis=0) < -shift):
        return False
    total = weighted_sum(terms)
    if not scale.all() and absolute_product(total, 1.0 * (scale == 0)).any():
        return False
    shift[scale == 0] = 1.0
    if sparse.issparse(total) and len(shift) > 200 and total.nnz < 0.1 * len(shift) ** 2:
        total = total + sparse.diags_array(shift)
        dominant = np.all(2 * total.diagonal() >= absolute_product(total, np.ones(len(shift))))
        return bool(dominant) or _sparse_root(total) is not None
    total = dense(total)
    total.flat[:: len(shift) + 1] += shift
    return bool(lapack.dpotrf(total.T, lower=True, clean=False, overwrite_a=True)[1] == 0)


def as_squares(A: Matrix, b: Array, k: float, reach: float = np.inf) -> Squares | None:
    """The quadratic as a sum of squares and a rest, or None if A is not semidefinite.

    The squares take up b only while |shift|² stays within `reach`, since a greater shift would cancel digits.
    """
    if not is_semidefinite(A):
        return None
    factor, pivots = _square_root(A)
    shift = np.zeros(len(pivots))
    if b[pivots].any():
        from scipy.sparse.linalg import spsolve_triangular

        shift = spsolve_triangular(sparse.csr_array(factor[:, pivots].T), b[pivots] / 2, lower=True)
    if not shift @ shift <= reach:
        return Squares(factor, 0 * shift, b, k)
    linear, constant = b - 2 * (factor.T @ shift), k - float(shift @ shift)
    linear[abs(linear) <= 1e-11 * (abs(b) + abs(factor.T) @ abs(shift))] = 0
    # Under a root, a constant just below zero is what the factorisation leaves of an exact fit.
    noise = (1e-11 if reach == np.inf and constant < 0 else 1e-14) * abs(k)
    return Squares(factor, shift, linear, 0.0 if abs(constant) <= noise else constant)


def _square_root(matrix: Matrix) -> tuple[Matrix, Indices]:
    """A sparse F with F.T @ F = matrix, and columns on which F is an upper triangle."""
    used = np.flatnonzero(matrix.diagonal() > 0)
    scale = np.sqrt(matrix.diagonal()[used])
    block = matrix[used][:, used]
    if sparse.issparse(block) and block.count_nonzero() == len(used):
        root, order = sparse.eye_array(len(used)), np.arange(len(used))
    elif sparse.issparse(block) and len(used) > _MOST_DENSE:
        inverse = sparse.diags_array(1 / scale)
        unit, identity = inverse @ block @ inverse, sparse.eye_array(len(used))
        roots = (_sparse_root(unit + shift * identity) for shift in (1e-14, 2 * allowance(len(used))))
        root, order = next(found for found in roots if found)
    else:
        root, order = _dense_root(dense(block) / np.outer(scale, scale))
        root[abs(root) <= 1e-14] = 0  # rounding in place of a zero would mislead the scaling
    entries = sparse.coo_array(root)
    places = (entries.row, used[order][entries.col])
    factor = sparse.csr_array((entries.data * scale[order][entries.col], places), (root.shape[0], matrix.shape[0]))
    return factor, used[order][: root.shape[0]]


def _dense_root(unit: Array) -> tuple[Array, Indices]:
    if not len(unit):
        return unit, np.arange(0)
    # The plain factor comes first because it is unique, so that a certificate means the same on every machine.
    root, failed = lapack.dpotrf(unit)
    if not failed and root.diagonal().min() > 1e-5:
        return root, np.arange(len(unit))
    root, order, rank, _ = lapack.dpstrf(unit, tol=1e-15 * (len(unit) + 10))
    return np.triu(root[:rank]), order - 1


def _sparse_root(matrix: Matrix) -> tuple[Matrix, Indices] | None:
    """The Cholesky factor of the matrix in the returned order, or None if it is not positive definite."""
    from scipy.sparse.linalg import splu

    try:
        found = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = found.U.diagonal()
    if not (np.all(pivots > 0) and np.array_equal(found.perm_r, found.perm_c)):
        return None
    return sparse.diags_array(pivots**-0.5) @ found.U, np.argsort(found.perm_c)
