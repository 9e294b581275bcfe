"""A ratio of linear functions as one linear program, by the substitution t = 1 / denominator and y = t x."""

import math
from fractions import Fraction

import sympy

from extremal.model.outcome import Outcome
from extremal.textbook.matrices import dot
from extremal.textbook.number import formula_text
from extremal.textbook.outcomes import Outcomes, along
from extremal.textbook.polyhedron import Row, StandardForm, Vector, conflict, feasible_point, multipliers
from extremal.textbook.quadratic import linear_rows, row_text, sum_text
from extremal.textbook.quotient import Quotient, polynomials_in
from extremal.textbook.tableau import minimise


def charnes_cooper(end: Outcomes) -> Outcome | None:
    """None if the objective is no such ratio."""
    statement, size = end.statement, len(end.statement.symbols)
    divisor, ring = math.prod(guard.expression for guard in statement.guards), polynomials_in(statement.symbols)
    numerator, denominator = (
        Quotient.of(each, ring) for each in (statement.objective * divisor, sympy.S.One * divisor)
    )
    if not numerator or not denominator or max(numerator.degree, denominator.degree) > 1:
        return None
    rows = linear_rows(statement, end.method)
    if feasible_point(rows, size) is None:
        return end.infeasible(conflict(rows))
    (c, c0), (d, d0) = numerator.linear_part(size), denominator.linear_part(size)
    below, above = (_point_of_sign(rows, [side * entry for entry in (*d, d0)]) for side in (-1, 1))
    if below and above:
        return end.undefined(below, above)
    if not (start := below or above):
        return end.infeasible(range(len(rows)), by_poles=True) if rows else None
    side = 1 if above else -1
    cost, scale = [side * statement.sign * entry for entry in (*c, c0)], [side * entry for entry in (*d, d0)]
    lifted = [*_cone(rows, size), Row(scale, Fraction(1), equality=True)]
    form = StandardForm(lifted, [*(f"y{j + 1}" for j in range(size)), "y0"])
    if end.run.explain:
        scaled = ", ".join(f"y{j} = y0*{name}" for j, name in enumerate(statement.names, 1))
        text = f"Put y0 = 1 / ({formula_text(side * denominator.as_expr())}), which is positive, and {scaled}."
        text += " The problem becomes a linear program."
        lines = {f"row {i + 1}": row_text(row, form.names) for i, row in enumerate(form.rows)}
        end.run.record("Substitution", text, {"minimise": sum_text(form.spread(cost), form.names), **lines})
    tableau = form.feasible_tableau(end.run)
    assert tableau is not None  # `start`, scaled, is feasible
    tableau.set_cost(form.spread(cost))
    endless = minimise(tableau, end.run, "Phase 2")
    if end.run.explain:
        text = "No reduced cost is negative." if endless is None else f"Nothing stops {tableau.names[endless]}."
        end.run.record("Final tableau", text, table=tableau.table())
    if endless is not None:
        return _unbounded(start, form.gather(tableau.edge(endless)), end)
    *y, t = form.gather(tableau.values())
    least = dot(cost, [*y, t])
    value = statement.sign * least
    level = [a - least * b for a, b in zip(cost, scale, strict=True)]
    x = [entry / t for entry in y] if t else _point_of_sign([*rows, Row(level[:-1], -level[-1], True)], scale)
    if x is None:
        reach = dot(scale, [*start, 1])
        return end.unattained(value, [along(start, y, reach * 1000**k) for k in range(1, 4)])
    rates = multipliers(rows, x, [entry / dot(scale, [*x, 1]) for entry in level[:-1]])
    why = "Dividing y by y0 gives the point. The linear program is equivalent to the problem, so the optimum is global."
    return end.optimum(x, value, rates, "linear ratio", why)


def _cone(rows: list[Row], size: int) -> list[Row]:
    """The constraints on (y, t), with t >= 0."""
    lifted = [Row([*row.a, -row.b], Fraction(0), row.equality) for row in rows]
    return [*lifted, Row([Fraction(0)] * size + [Fraction(-1)], Fraction(0))]


def _point_of_sign(rows: list[Row], affine: Vector) -> Vector | None:
    """A feasible x with affine · (x, 1) > 0. On the cone, "positive" can be scaled to "one or more"."""
    size = len(affine) - 1
    positive = [
        Row([-entry for entry in each], Fraction(-1)) for each in (affine, [Fraction(0)] * size + [Fraction(1)])
    ]
    found = feasible_point(_cone(rows, size) + positive, size + 1)
    return found and [entry / found[-1] for entry in found[:-1]]


def _unbounded(start: Vector, ray: Vector, end: Outcomes) -> Outcome:
    """The ray in (y, t) is a direction in x if t stays fixed, and else a point at which the denominator vanishes."""
    *y, t = ray
    if not t:
        return end.ray(start, y)
    pole = [entry / t for entry in y]
    return end.unbounded([along(pole, along(start, pole, -1), Fraction(1, 100**k)) for k in range(1, 5)])
