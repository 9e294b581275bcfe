"""What the methods of Wolfe and Beale share: a convex quadratic program, and its conclusion."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from extremal.model.definite import is_semidefinite
from extremal.model.errors import ProblemError
from extremal.model.outcome import Outcome
from extremal.model.run import Run
from extremal.textbook.matrices import dot, nested_minors
from extremal.textbook.number import formula_text, show
from extremal.textbook.outcomes import Outcomes
from extremal.textbook.polyhedron import Row, StandardForm, Vector, conflict, falling_direction, multipliers
from extremal.textbook.quotient import Quotient, polynomials_in
from extremal.textbook.statement import Statement
from extremal.textbook.tableau import Tableau


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise c · x + x · Hx / 2 over the polyhedron `form`."""

    H: list[Vector]
    c: Vector
    form: StandardForm


# From a feasible tableau to the best x, or to None if the objective falls without limit.
Method = Callable[[QuadraticProgram, Tableau, Run], Vector | None]


def solve_quadratic(method: Method, end: Outcomes) -> Outcome:
    statement, run, size = end.statement, end.run, len(end.statement.symbols)
    objective = Quotient.of(statement.sign * statement.objective, polynomials_in(statement.symbols))
    if objective is None or objective.degree > 2 or statement.guards:
        raise ProblemError(f"{end.method} needs a quadratic objective with rational coefficients; use kkt or auto")
    rows = linear_rows(statement, end.method)
    c = objective.linear_part(size)[0]
    H = [objective.diff(j).linear_part(size)[0] for j in range(size)]
    why = _require_convex(H, end)
    form = StandardForm(rows, statement.names)
    record_form(form, statement, run)
    tableau = form.feasible_tableau(run)
    if tableau is None:
        return end.infeasible(conflict(rows))
    start = form.gather(tableau.values())
    x = method(QuadraticProgram(H, c, form), tableau, run)
    if x is None:
        flat = [Row(row, Fraction(0), equality=True) for row in H]
        return end.ray(start, falling_direction(rows + flat, c) or [])
    value = statement.sign * objective.at(x)
    rates = multipliers(rows, x, [dot(row, x) + entry for row, entry in zip(H, c, strict=True)])
    return end.optimum(x, value, rates, "convex", why)


def linear_rows(statement: Statement, method: str) -> list[Row]:
    ring, rows = polynomials_in(statement.symbols), []
    for condition in statement.conditions:
        g = Quotient.of(condition.g, ring)
        if g is None or g.degree > 1:
            raise ProblemError(
                f'{method} needs linear constraints with rational coefficients, unlike "{condition.label}"; '
                "use kkt or auto"
            )
        rows.append(Row.of(g, condition.equality, ring.ngens))
    return rows


def record_form(form: StandardForm, statement: Statement, run: Run) -> None:
    if not run.explain:
        return
    text = f"Minimise {formula_text(statement.sign * statement.objective)}"
    text += "." if statement.sign > 0 else ", the negative of the objective."
    text += f" Each inequality gets a slack {form.slack}, and all variables are zero or more."
    if len(form.names) > form.size:
        text += " One that may be negative is split as x⁺ - x⁻."
    run.record("Standard form", text, {f"row {i + 1}": row_text(row, form.names) for i, row in enumerate(form.rows)})


def row_text(row: Row, names: list[str]) -> str:
    return f"{sum_text(row.a, names)} {'=' if row.equality else '<='} {show(row.b)}"


def sum_text(weights: Vector, names: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{show(abs(weight))}*'}{name}"
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    text = " ".join(terms) or "+ 0"
    return text[2:] if text[0] == "+" else f"-{text[2:]}"


def _require_convex(H: list[Vector], end: Outcomes) -> str:
    """Why a point that meets the first-order conditions is the global optimum."""
    shape, minors = "convex" if end.statement.sign > 0 else "concave", nested_minors(H)
    if not minors or minors[-1].value > 0:
        return f"The objective is {shape} and the constraints are linear, so this point is the global optimum."
    indices, value = minors[-1]
    names = ", ".join(end.statement.names[i - 1] for i in indices)
    blame = ", which may be the rounding of its data" * is_semidefinite(np.array(H, dtype=float))
    raise ProblemError(
        f"{end.method} needs a {shape} objective to find a {end.statement.goal}, and this one is not {shape}: its "
        f"Hessian's minor in {names} is {show(value * end.statement.sign ** len(indices))}{blame}; use kkt or auto"
    )
