"""Linear constraints in exact numbers: their standard form, and the proofs that linear programs give about them."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from extremal.model.run import Run
from extremal.textbook.matrices import dot
from extremal.textbook.quotient import Quotient
from extremal.textbook.tableau import Tableau, first_phase, nonnegative_solution

Vector = list[Fraction]


class Row(NamedTuple):
    """a · x <= b, or a · x = b."""

    a: Vector
    b: Fraction
    equality: bool = False

    @staticmethod
    def of(g: Quotient, equality: bool, size: int) -> "Row":
        a, constant = g.linear_part(size)
        return Row(a, -constant, equality)

    def through_origin(self) -> "Row":
        return self._replace(b=Fraction(0))


class StandardForm:
    """The rows over variables y >= 0. A variable that may be negative is the difference of two, x⁺ and x⁻."""

    def __init__(self, rows: Sequence[Row], names: Sequence[str]) -> None:
        signs = [row for row in rows if _is_sign(row)]
        nonnegative = {j for row in signs for j, entry in enumerate(row.a) if entry}
        self.columns = [(j, sign) for j in range(len(names)) for sign in ((1,) if j in nonnegative else (1, -1))]
        self.names = [names[j] + ("" if j in nonnegative else "⁺" if sign > 0 else "⁻") for j, sign in self.columns]
        self.size = len(names)
        self.rows = [row._replace(a=self.spread(row.a)) for row in rows if not _is_sign(row)]
        self.slack = "s" if not any(name.startswith("s") for name in names) else "slack"

    def spread(self, coefficients: Sequence[Any]) -> Vector:
        """Coefficients of x as coefficients of y."""
        return [sign * coefficients[j] for j, sign in self.columns]

    def gather(self, y: Sequence[Fraction]) -> Vector:
        x = [Fraction(0)] * self.size
        for (j, sign), value in zip(self.columns, y, strict=False):
            x[j] += sign * value
        return x

    def unsplit(self, tableau: Tableau) -> set[int]:
        """Make the tableau's first columns x itself, and return those that may be negative."""
        split = [(column, j) for column, (j, sign) in enumerate(self.columns) if sign < 0]
        for column, _ in reversed(split):
            if column in tableau.basis:
                tableau.pivot(tableau.basis.index(column), column - 1)
            tableau.drop(column)
            tableau.names[column - 1] = tableau.names[column - 1].removesuffix("⁺")
        return {j for _, j in split}

    def feasible_tableau(self, run: Run) -> Tableau | None:
        """Its columns are y, and then a slack for each inequality."""
        slacks = [i for i, row in enumerate(self.rows) if not row.equality]
        equations = [[*row.a, *(int(i == k) for k in slacks), row.b] for i, row in enumerate(self.rows)]
        return first_phase([*self.names, *(f"{self.slack}{i + 1}" for i in slacks)], equations, run, len(slacks))


def feasible_point(rows: Sequence[Row], size: int) -> Vector | None:
    form = StandardForm(rows, [""] * size)
    tableau = form.feasible_tableau(Run())
    return form.gather(tableau.values()) if tableau else None


def falling_direction(rows: Sequence[Row], slope: Vector) -> Vector | None:
    """A direction in which the polyhedron is endless and slope · x falls."""
    return feasible_point([*(row.through_origin() for row in rows), Row(slope, Fraction(-1))], len(slope))


def conflict(rows: Sequence[Row]) -> list[int]:
    """Rows that no point meets at once: a combination of them reads 0 <= -1."""
    target = [Fraction(0)] * len(rows[0].a) + [Fraction(-1)]
    weights = _combination(rows, [[*row.a, row.b] for row in rows], target)
    return [i for i, weight in enumerate(weights or []) if weight]


def multipliers(rows: Sequence[Row], x: Vector, gradient: Vector) -> Vector:
    """At a point x that meets the conditions of Karush, Kuhn and Tucker, the λ with gradient + Σ λ a = 0."""
    normals = [row.a if dot(row.a, x) == row.b else [Fraction(0)] * len(x) for row in rows]
    weights = _combination(rows, normals, [-entry for entry in gradient])
    if weights is None:
        raise ArithmeticError("the exact method stopped at a point that has no multipliers")
    return weights


def _combination(rows: Sequence[Row], vectors: Sequence[Vector], target: Vector) -> Vector | None:
    """Weights under which the vectors sum to the target. Only those of equalities may be negative."""
    columns = [(i, sign) for i, row in enumerate(rows) if any(vectors[i]) for sign in (1, -1)[: 1 + row.equality]]
    found = nonnegative_solution([[*(sign * vectors[i][j] for i, sign in columns), b] for j, b in enumerate(target)])
    if found is None:
        return None
    weights = [Fraction(0)] * len(rows)
    for (i, sign), weight in zip(columns, found, strict=True):
        weights[i] += sign * weight
    return weights


def _is_sign(row: Row) -> bool:
    entries = [entry for entry in row.a if entry]
    return not row.equality and not row.b and len(entries) == 1 and entries[0] < 0
