"""The simplex tableau, in exact arithmetic."""

import math
from collections.abc import Callable, Container, Iterable, Sequence
from fractions import Fraction
from typing import Any

from extremal.model.run import Run, Table
from extremal.textbook.number import show


class Tableau:
    """Equations over variables that are zero or more. Variable basis[i] appears in row i alone.

    A row is kept as integers, right side last, and stands for itself divided by its basic variable's coefficient:
    several times faster than fractions. The cost row is kept in the same way, over `cost_scale`.
    """

    def __init__(self, names: Sequence[str], rows: Iterable[Sequence[Any]], basis: Sequence[int]) -> None:
        self.names, self.basis = list(names), list(basis)
        self.rows = [_integers(row)[0] for row in rows]
        self.cost: list[int] = []
        self.cost_scale = 1

    def entry(self, row: int, column: int) -> Fraction:
        return Fraction(self.rows[row][column], self.rows[row][self.basis[row]])

    def values(self) -> list[Fraction]:
        levels = {column: self.entry(row, -1) for row, column in enumerate(self.basis)}
        return [levels.get(column, Fraction(0)) for column in range(len(self.names))]

    def edge(self, column: int) -> list[Fraction]:
        """How every variable changes per unit of a nonbasic one."""
        rates = {basic: -self.entry(row, column) for row, basic in enumerate(self.basis)}
        return [rates.get(each, Fraction(each == column)) for each in range(len(self.names))]

    def set_cost(self, costs: Sequence[Any]) -> None:
        """Minimise costs · variables from now on."""
        own, scale = _integers([*costs, *[0] * (len(self.names) + 1 - len(costs))])
        priced = [(own[basic], row[basic], row) for row, basic in zip(self.rows, self.basis, strict=True) if own[basic]]
        common = math.lcm(*(unit for _, unit, _ in priced))
        self.cost, self.cost_scale = [entry * common for entry in own], scale * common
        for price, unit, row in priced:
            weight = price * (common // unit)
            self.cost = [entry - weight * other for entry, other in zip(self.cost, row, strict=True)]

    def improving(self) -> list[int]:
        """The columns of negative reduced cost, steepest first."""
        return sorted((j for j, rate in enumerate(self.cost[:-1]) if rate < 0), key=self.cost.__getitem__)

    def blocking(self, column: int, way: int = 1, unsigned: Container[int] = ()) -> list[int]:
        """The rows that reach zero first as `column` rises or falls, in the order of their basic variables."""
        rows = ((i, row) for i, row in enumerate(self.rows) if self.basis[i] not in unsigned)
        ratios = {i: Fraction(row[-1], way * row[column]) for i, row in rows if way * row[column] > 0}
        least = min(ratios.values(), default=None)
        return sorted((i for i in ratios if ratios[i] == least), key=self.basis.__getitem__)

    def pivot(self, row: int, column: int) -> None:
        if self.rows[row][column] < 0:
            self.rows[row] = [-entry for entry in self.rows[row]]
        for i, other in enumerate(self.rows):
            if i != row and other[column]:
                self.rows[i] = _eliminated(other, self.rows[row], column)
        if self.cost and self.cost[column]:
            *self.cost, self.cost_scale = _eliminated([*self.cost, self.cost_scale], [*self.rows[row], 0], column)
        self.basis[row] = column

    def rescale(self, column: int) -> None:
        """Change the unit of a nonbasic variable so that its column holds whole numbers, which shortens the rows."""
        factor = math.lcm(*(self.entry(row, column).denominator for row in range(len(self.rows))))
        self.rows = [_lowest([*row[:column], factor * row[column], *row[column + 1 :]]) for row in self.rows]

    def append(self, name: str, row: Sequence[Any]) -> None:
        """Add a basic variable: it plus row[:-1] · variables equals row[-1]."""
        for each in self.rows:
            each.insert(-1, 0)
        self.rows.append(_integers([*row[:-1], 1, row[-1]])[0])
        self.basis.append(len(self.names))
        self.names.append(name)

    def drop(self, column: int) -> None:
        """Remove a variable, with its row if it is basic. The cost must be set anew."""
        self.rows = [row for row, basic in zip(self.rows, self.basis, strict=True) if basic != column]
        self.basis = [basic - (basic > column) for basic in self.basis if basic != column]
        self.cost = []
        del self.names[column]
        for row in self.rows:
            del row[column]

    def table(self, pivot: tuple[int, int] | None = None, footer: Sequence[Any] = ()) -> Table:
        """For an explanation. The last line is `footer`, or else the reduced costs."""
        order = [-1, *range(len(self.names))]
        lines = [[self.names[basic], *(show(self.entry(i, j)) for j in order)] for i, basic in enumerate(self.basis)]
        if self.cost and not footer:
            footer = ["cost", *(Fraction(-self.cost[j] if j < 0 else self.cost[j], self.cost_scale) for j in order)]
        if footer:
            lines.append([footer[0], *map(show, footer[1:])])
        return Table(["basic", "value", *self.names], lines, pivot and (pivot[0], pivot[1] + 2))

    def record_pivot(self, run: Run, title: str, row: int, column: int, why: str = "") -> None:
        if run.explain:
            text = f"{self.names[column]} enters and {self.names[self.basis[row]]} leaves. {why}".strip()
            run.record(title, text, table=self.table((row, column)))


def minimise(tableau: Tableau, run: Run, title: str, done: Callable[[], bool] = bool) -> int | None:
    """Run the simplex method. Return None at the optimum, or a column along which the cost falls without limit."""
    while (columns := tableau.improving()) and not done():
        column = columns[0]
        rows = tableau.blocking(column)
        if rows and not tableau.rows[rows[0]][-1]:
            # A step of length zero: Bland's rule, the least index both times, cannot cycle.
            column = min(columns)
            rows = tableau.blocking(column)
        if not rows:
            return column
        tableau.record_pivot(run, title, rows[0], column)
        tableau.pivot(rows[0], column)
    return None


def first_phase(names: Sequence[str], rows: Sequence[Sequence[Any]], run: Run, slacks: int = 0) -> Tableau | None:
    """A feasible tableau of the equations `rows`, whose last `slacks` variables are slacks; None if there is none."""
    size = len(names)
    rows = [
        row if row[-1] > 0 or (not row[-1] and min(row[size - slacks :]) >= 0) else [-a for a in row] for row in rows
    ]
    own = [next((j for j in range(size - slacks, size) if row[j] > 0), None) for row in rows]
    lacking = [i for i, column in enumerate(own) if column is None]
    tableau = Tableau(
        [*names, *(f"a{i + 1}" for i in lacking)],
        [[*row[:-1], *(int(i == k) for k in lacking), row[-1]] for i, row in enumerate(rows)],
        [size + lacking.index(i) if column is None else column for i, column in enumerate(own)],
    )
    if not lacking:
        return tableau
    run.record("Artificial variables", "The slacks give no feasible start, so add variables a and minimise their sum.")
    tableau.set_cost([0] * size + [1] * len(lacking))
    minimise(tableau, run, "Phase 1", lambda: not tableau.cost[-1])
    if tableau.cost[-1]:
        if run.explain:
            run.record("Phase 1", "The sum cannot fall to zero, so no point is feasible.", table=tableau.table())
        return None
    for row, basic in enumerate(tableau.basis):
        column = next((j for j in range(size) if tableau.rows[row][j]), None)
        if basic >= size and column is not None:
            tableau.record_pivot(run, "Phase 1", row, column, "It is already zero.")
            tableau.pivot(row, column)
    while len(tableau.names) > size:
        tableau.drop(size)
    return tableau


def nonnegative_solution(rows: Sequence[Sequence[Any]]) -> list[Fraction] | None:
    """Values, zero or more, that solve equations given with their right sides last."""
    tableau = first_phase([""] * (len(rows[0]) - 1), rows, Run())
    return tableau.values() if tableau else None


def _integers(row: Sequence[Any]) -> tuple[list[int], int]:
    scale = math.lcm(*(entry.denominator for entry in row))
    return [entry.numerator * (scale // entry.denominator) for entry in row], scale


def _eliminated(row: list[int], pivot_row: list[int], column: int) -> list[int]:
    shared = math.gcd(pivot_row[column], row[column])
    keep, take = pivot_row[column] // shared, row[column] // shared
    return _lowest([keep * a - take * b for a, b in zip(row, pivot_row, strict=True)])


def _lowest(row: list[int]) -> list[int]:
    common = math.gcd(*row)
    return [entry // common for entry in row] if common > 1 else row
