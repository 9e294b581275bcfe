"""Elimination on small matrices, as lists of rows, whose entries are fractions or other exact numbers."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from extremal.textbook.number import sign_of

Rows = Sequence[Sequence[Any]]
_MOST_BY_COFACTORS = 5


class Minor(NamedTuple):
    """The determinant of the rows and columns `indices`, counted from 1."""

    indices: tuple[int, ...]
    value: Any


def dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    return sum((x * y for x, y in zip(a, b, strict=True) if x and y), Fraction(0))


def scaled(factor: Any, matrix: Rows) -> list[list[Any]]:
    return [[factor * entry for entry in row] for row in matrix]


def echelon(matrix: Rows) -> tuple[list[list[Any]], list[int], Any]:
    """The reduced row echelon form, its pivot columns, and the signed product of the pivots."""
    rows, product = [list(row) for row in matrix], Fraction(1)
    pivots: list[int] = []
    for column in range(len(rows[0]) if rows else 0):
        top = len(pivots)
        found = next((i for i in range(top, len(rows)) if rows[i][column]), None)
        if found is None:
            continue
        rows[top], rows[found] = rows[found], rows[top]
        product *= rows[top][column] if found == top else -rows[top][column]
        inverse = Fraction(1) / rows[top][column]
        rows[top] = [entry * inverse for entry in rows[top]]
        for i, row in enumerate(rows):
            if i != top and row[column]:
                rows[i] = [entry - row[column] * above for entry, above in zip(row, rows[top], strict=True)]
        pivots.append(column)
    return rows[: len(pivots)], pivots, product


def null_space(matrix: Rows, size: int) -> list[list[Any]]:
    """A basis of the vectors that are orthogonal to every row."""
    rows, pivots, _ = echelon(matrix)
    leading = dict(zip(pivots, rows, strict=True))
    free = [column for column in range(size) if column not in leading]
    return [[-leading[j][column] if j in leading else Fraction(j == column) for j in range(size)] for column in free]


def restricted(matrix: Rows, basis: Rows) -> list[list[Any]]:
    """The quadratic form of a symmetric matrix, on the span of `basis`."""
    images = [[dot(row, vector) for row in matrix] for vector in basis]
    return [[dot(image, vector) for vector in basis] for image in images]


def determinant(matrix: Rows) -> Any:
    """Small ones by cofactors, since dividing by an irrational number is dear."""
    if len(matrix) > _MOST_BY_COFACTORS:
        _, pivots, product = echelon(matrix)
        return product if len(pivots) == len(matrix) else Fraction(0)
    if not matrix:
        return Fraction(1)
    first, *rest = matrix
    rests = {j: [[*row[:j], *row[j + 1 :]] for row in rest] for j, entry in enumerate(first) if entry}
    return sum(((-1) ** j * first[j] * determinant(each) for j, each in rests.items()), Fraction(0))


def leading_minors(matrix: Rows, first: int = 1) -> list[Minor]:
    orders = range(first, len(matrix) + 1)
    return [Minor(tuple(range(1, k + 1)), determinant([row[:k] for row in matrix[:k]])) for k in orders]


def nested_minors(matrix: Rows) -> list[Minor]:
    """Principal minors of a symmetric matrix, each inside the next, that settle whether it is positive semidefinite.

    If it is not, the last is negative. If it is, all are positive and there are as many as its rank. After each
    pivot, a diagonal entry of what is left is the next minor over the last.
    """
    rest = {i: dict(enumerate(row)) for i, row in enumerate(matrix)}
    minors = [Minor((), Fraction(1))]

    def extend(added: tuple[int, ...], factor: Any) -> None:
        minors.append(Minor(tuple(sorted([*minors[-1].indices, *(i + 1 for i in added)])), minors[-1].value * factor))

    while (pivot := next((i for i in rest if rest[i][i]), None)) is not None:
        row = rest.pop(pivot)
        extend((pivot,), row[pivot])
        if sign_of(row[pivot]) < 0:
            return minors[1:]
        for i in rest:
            if row[i]:
                share = row[i] / row[pivot]
                rest[i] = {j: rest[i][j] - share * row[j] for j in rest}
    if pair := next(((i, j) for i in rest for j in rest if rest[i][j]), None):
        extend(pair, -rest[pair[0]][pair[1]] * rest[pair[0]][pair[1]])
    return minors[1:]


def positive_rank(matrix: Rows) -> int | None:
    """The rank of a symmetric matrix if it is positive semidefinite, and else None."""
    minors = nested_minors(matrix)
    return None if minors and sign_of(minors[-1].value) < 0 else len(minors)
