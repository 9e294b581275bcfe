"""Beale's method: move one nonbasic variable until a basic one reaches zero, or the objective stops falling."""

import itertools
from fractions import Fraction
from typing import Any

from extremal.model.run import Run
from extremal.textbook.matrices import dot
from extremal.textbook.number import show
from extremal.textbook.polyhedron import Vector
from extremal.textbook.quadratic import QuadraticProgram
from extremal.textbook.tableau import Tableau

_LONG = 10**12


def beale(program: QuadraticProgram, feasible: Tableau, run: Run) -> Vector | None:
    return _Beale(program, feasible, run).solve()


class _Beale:
    """The columns are x, the slacks, and from `added` on the free variables: slopes that are being held at zero."""

    def __init__(self, program: QuadraticProgram, tableau: Tableau, run: Run) -> None:
        self.H, self.c, self.tableau, self.run = program.H, program.c, tableau, run
        self.unsigned = program.form.unsplit(tableau)
        self.added = len(tableau.names)
        stem = "free" if any(name.startswith("u") for name in tableau.names) else "u"
        self.new_names = (f"{stem}{number}" for number in itertools.count(1))
        if self.unsigned and run.explain:
            names = ", ".join(tableau.names[j] for j in sorted(self.unsigned))
            run.record("Free variables", f"This method needs no split, so these are whole again, and free: {names}.")

    def solve(self) -> Vector | None:
        while True:
            x = self.tableau.values()[: len(self.c)]
            gradient = [dot(row, x) + entry for row, entry in zip(self.H, self.c, strict=True)]
            slopes = self._reduced(gradient)
            footer = ["slope", (dot(gradient, x) + dot(self.c, x)) / 2, *slopes]
            column = self._entering(slopes)
            if column is None:
                self._record("Final tableau", "No variable can move in a way that lowers the objective.", footer)
                return x
            if not self._step(column, slopes[column], footer):
                self._record(
                    "Last tableau", f"Nothing stops {self.tableau.names[column]} or flattens its slope.", footer
                )
                return None

    def _step(self, column: int, slope: Fraction, footer: list[Any]) -> bool:
        """Move a variable against its slope, as far as helps. False if there is no end to it."""
        tableau, way = self.tableau, 1 if slope < 0 else -1
        edge = tableau.edge(column)[: len(self.c)]
        bends = self._reduced([dot(row, edge) for row in self.H])
        to_flat = -slope / bends[column] if bends[column] else None
        row = next(iter(tableau.blocking(column, way, self.unsigned)), None)
        to_zero = None if row is None else tableau.entry(row, -1) / tableau.entry(row, column)
        move = f"{tableau.names[column]} {'rises' if way > 0 else 'falls'} to"
        if row is not None and to_zero is not None and (to_flat is None or abs(to_zero) <= abs(to_flat)):
            text = f"{move} {show(to_zero)}, where {tableau.names[tableau.basis[row]]} reaches zero."
            self._record("Beale's step", text, footer, (row, column))
            self._pivot(row, column)
            if self._has_long_fractions():
                self._renew_free_variables()
        elif to_flat is not None:
            tableau.append(next(self.new_names), [*(-bend for bend in bends), slope])
            text = f"{move} {show(to_flat)}, where its slope, now the free {tableau.names[-1]}, is zero."
            self._record("Beale's step", text, [*footer, Fraction(0)], (len(tableau.rows) - 1, column))
            self._pivot(len(tableau.rows) - 1, column)
            if self._has_long_fractions():
                tableau.rescale(len(tableau.names) - 1)
        return row is not None or to_flat is not None

    def _pivot(self, row: int, column: int) -> None:
        self.tableau.pivot(row, column)
        if column >= self.added:  # once basic, a slope constrains nothing
            self.tableau.drop(column)

    def _entering(self, slopes: Vector) -> int | None:
        """Free variables go first, which makes the method finite. At a degenerate point Bland's rule stops a cycle."""
        free = [j for j in (*range(self.added, len(slopes)), *sorted(self.unsigned)) if slopes[j]]
        falling = [j for j in range(self.added) if slopes[j] < 0]
        if free or not falling:
            return next(iter(free), None)
        return min(falling, key=slopes.__getitem__) if all(row[-1] for row in self.tableau.rows) else falling[0]

    def _has_long_fractions(self) -> bool:
        return any(abs(entry) > _LONG for row in self.tableau.rows for entry in row[self.added : -1])

    def _renew_free_variables(self) -> None:
        """Old slopes mean nothing under a new constraint, and would multiply the length of each fraction."""
        tableau = self.tableau
        text = "To keep the fractions short, each becomes the distance of a basic variable from its present value."
        self.run.record("New free variables", text)
        for _ in range(len(tableau.names) - self.added):
            row = next(i for i, entries in enumerate(tableau.rows) if entries[self.added])
            entries = [0 if j == tableau.basis[row] else tableau.entry(row, j) for j in range(len(tableau.names))]
            tableau.append(next(self.new_names), [*entries, 0])
            self._pivot(len(tableau.rows) - 1, self.added)

    def _reduced(self, rates: Vector) -> Vector:
        """Rates per unit of x, as rates per unit of each nonbasic variable while the basic ones follow."""
        self.tableau.set_cost(rates)
        cost, self.tableau.cost = self.tableau.cost, []
        return [Fraction(entry, self.tableau.cost_scale) for entry in cost[:-1]]

    def _record(self, title: str, text: str, footer: list[Any], pivot: tuple[int, int] | None = None) -> None:
        if self.run.explain:
            self.run.record(title, text, table=self.tableau.table(pivot, footer))
