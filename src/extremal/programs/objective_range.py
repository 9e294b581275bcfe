"""The few linear outputs of x on which a function depends."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Indices, dense
from extremal.model.forms import linear_forms, on_entries
from extremal.model.functions import Function

_NEGLIGIBLE = 1e-13
_FEW = 2  # so few entries are kept as they are


@dataclass(frozen=True, eq=False)
class Range:
    """The function of x equals `function(outputs @ x)`, which is itself with all entries but `entries` at zero."""

    function: Function
    outputs: Array
    entries: Indices


def objective_range(function: Function, size: int, most: int) -> Range | None:
    """The function in as few outputs as will do, or None if that takes more than `most`."""
    forms = linear_forms(function, size)
    involved = np.flatnonzero(abs(forms).sum(axis=0))
    entries = involved if len(involved) else np.zeros(1, np.intp)
    block = None
    if len(involved) > _FEW:
        chosen, block = _spanning_columns(forms[:, involved], most)
        entries = involved[chosen]
    if len(entries) > most:
        return None
    outputs = np.zeros((len(entries), size))
    if block is not None:
        outputs[:, involved] = block
    outputs[:, entries] = np.eye(len(entries))
    return Range(function if len(entries) == size else on_entries(function, entries, size), outputs, entries)


def _spanning_columns(forms: Any, most: int) -> tuple[Indices, Array | None]:
    """Columns that span the others, and each column in terms of them; None if all are needed, or too many."""
    from scipy.linalg import qr, solve_triangular

    forms, units = _balanced(forms)
    if forms.shape[0] > 2 * (most + 8):
        forms = np.random.default_rng(0).standard_normal((most + 8, forms.shape[0])) @ forms
    triangle, order = qr(dense(forms), mode="r", pivoting=True, check_finite=False)
    rank = np.count_nonzero(abs(triangle.diagonal()) > _NEGLIGIBLE * abs(triangle[0, 0]))
    if rank == forms.shape[1] or rank > most:
        return np.arange(rank), None
    block = solve_triangular(triangle[:rank, :rank], triangle[:rank], check_finite=False)[:, order.argsort()]
    block = block * units / units[order[:rank], None]
    return np.sort(order[:rank]), block[order[:rank].argsort()]


def _balanced(forms: Any) -> tuple[Any, Array]:
    """Rows and columns scaled to like sizes, so that units do not decide the rank; and each column's divisor."""
    squares = forms[np.flatnonzero(abs(forms).sum(axis=1))]
    forms, squares = squares, squares * squares
    columns = np.ones(forms.shape[1])
    for _ in range(12):
        rows = 1 / (squares @ columns)
        columns = 1 / (rows @ squares)
    rows, columns = np.sqrt(rows), np.sqrt(columns)
    balanced = forms * rows[:, None] * columns
    return balanced.tocsr() if sparse.issparse(balanced) else balanced, 1 / columns
