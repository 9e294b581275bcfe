"""Turn what users pass in into read-only arrays of floats, or say why that fails."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from extremal.model.errors import ProblemError

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Matrix: TypeAlias = Any  # an Array or a scipy.sparse.csr_array


def as_array(value: Any, name: str, *, infinite: bool = False) -> Array:
    """A read-only copy of `value`, which may be a number, nested lists, a pandas object or a sparse matrix."""
    try:
        given = np.asarray(dense(value))
        if given.dtype.kind in "cSU":
            raise TypeError
        array = np.array(given, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ProblemError(f"{name} must hold real numbers, in rows of equal length") from None
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        place = f" at entry {[int(i) + 1 for i in np.argwhere(bad)[0]]}" if array.ndim else ""
        raise ProblemError(f"{name} holds {array[bad].flat[0]}{place}, where a finite number is needed")
    array.flags.writeable = False
    return array


def as_number(value: Any, name: str) -> float:
    array = as_array(value, name)
    if array.size != 1:
        raise ProblemError(f"{name} must be one number, but has shape {array.shape}")
    return float(array.item())


def as_vector(value: Any, name: str, size: int | None = None, *, infinite: bool = False) -> Array:
    """A vector. One row or one column serves, and a number is repeated `size` times."""
    array = as_array(value, name, infinite=infinite)
    if array.ndim == 0:
        array = np.full(1 if size is None else size, array)
        array.flags.writeable = False
    if sum(length != 1 for length in array.shape) > 1:
        raise ProblemError(f"{name} must be a vector, but has shape {array.shape}")
    if size is not None and array.size != size:
        raise ProblemError(f"{name} has {array.size} entries, but {size} are needed")
    return array.reshape(-1)


def as_matrix(value: Any, name: str) -> Matrix:
    """A matrix, which stays sparse if it was. A vector is one row."""
    if sparse.issparse(value) and value.ndim == 2:
        matrix = sparse.csr_array(value, copy=True)
        matrix.data = np.array(as_array(matrix.data, name))
        matrix.sum_duplicates()
        return matrix
    array = np.atleast_2d(as_array(value, name))
    if array.ndim != 2:
        raise ProblemError(f"{name} must be a matrix, but has shape {array.shape}")
    return array


def dense(matrix: Matrix) -> Array:
    array: Array = matrix.toarray() if sparse.issparse(matrix) else matrix
    return array
