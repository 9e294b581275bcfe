"""Beale's method: move one nonbasic variable until a basic one reaches zero, or the objective stops falling."""

import itertools
from fractions import Fraction

from extremal.model.run import Run
from extremal.textbook.matrices import dot
from extremal.textbook.number import show
from extremal.textbook.polyhedron import Vector
from extremal.textbook.quadratic import QuadraticProgram
from extremal.textbook.tableau import Tableau


def beale(program: QuadraticProgram, tableau: Tableau, run: Run) -> Vector | None:
    """Columns past the first `restricted` are free variables: slopes that were brought to zero and are held there."""
    size, restricted = len(program.c), len(tableau.names)
    free_names = (f"{'u' if 'u1' not in tableau.names else 'free'}{number}" for number in itertools.count(1))
    while True:
        y = tableau.values()[:size]
        gradient = [dot(row, y) + entry for row, entry in zip(program.H, program.c, strict=True)]
        slopes = _reduced(tableau, gradient)
        column = _entering(tableau, slopes, restricted)
        footer = ["slope", (dot(gradient, y) + dot(program.c, y)) / 2, *slopes]
        if column is None:
            text = "No variable can grow with a negative slope, and every free variable has slope zero."
            _record(run, "Final tableau", text, tableau, footer)
            return y
        name = tableau.names[column]
        if slopes[column] > 0:  # a free variable, which is to fall
            for row in tableau.rows:
                row[column] = -row[column]
            tableau.names[column] = name[1:] if name.startswith("-") else f"-{name}"
            continue
        edge = tableau.edge(column)[:size]
        bends = _reduced(tableau, [dot(row, edge) for row in program.H])
        rows = tableau.blocking(column)
        to_zero = tableau.entry(rows[0], -1) / tableau.entry(rows[0], column) if rows else None
        to_flat = -slopes[column] / bends[column] if bends[column] else None
        if to_zero is not None and (to_flat is None or to_zero <= to_flat):
            text = f"{name} grows to {show(to_zero)}, where {tableau.names[tableau.basis[rows[0]]]} reaches zero."
            pivot = rows[0], column
        elif to_flat is not None:
            free = next(free_names)
            tableau.append(free, [*(-bend for bend in bends), slopes[column]])
            text = f"{name} grows to {show(to_flat)}, where its slope vanishes. That slope is the free variable {free}."
            pivot, footer = (len(tableau.rows) - 1, column), [*footer, Fraction(0)]
        else:
            _record(run, "Last tableau", f"Nothing stops {name}, and its slope stays negative.", tableau, footer)
            return None
        _record(run, "Beale's step", text, tableau, footer, pivot)
        tableau.pivot(*pivot)
        if column >= restricted:
            tableau.drop(column)


def _reduced(tableau: Tableau, rates: Vector) -> Vector:
    """Rates per unit of y, as rates per unit of each nonbasic variable while the basic ones follow."""
    tableau.set_cost(rates)
    cost, tableau.cost = tableau.cost, []
    return [Fraction(entry, tableau.cost_scale) for entry in cost[:-1]]


def _entering(tableau: Tableau, slopes: Vector, restricted: int) -> int | None:
    """Free variables go first, which makes the method finite. At a degenerate point Bland's rule prevents a cycle."""
    free = [j for j in range(restricted, len(slopes)) if slopes[j]]
    falling = [j for j in range(restricted) if slopes[j] < 0]
    if free or not falling:
        return min(free, default=None)
    return min(falling, key=slopes.__getitem__) if all(row[-1] for row in tableau.rows) else falling[0]


def _record(
    run: Run, title: str, text: str, tableau: Tableau, footer: list[object], pivot: tuple[int, int] | None = None
) -> None:
    if run.explain:
        run.record(title, text, table=tableau.table(pivot, footer))
