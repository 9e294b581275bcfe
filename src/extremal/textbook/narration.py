"""The steps of the methods that solve first-order conditions: stationary, lagrange, kkt and graphical."""

from collections.abc import Sequence

import sympy

from extremal.model.run import Run, Table
from extremal.textbook.candidates import Calculus, Candidate
from extremal.textbook.number import formula_text, show, show_all
from extremal.textbook.second_order import second_order
from extremal.textbook.semialgebraic import Active
from extremal.textbook.statement import Statement

Examined = dict[Active, list[Candidate]]
_CONTINUUM = "It lies on a continuum of such points, and stands for the others, which share its value."
_DEPENDENT = "the gradients of the constraints are dependent"


def record_conditions(method: str, statement: Statement, run: Run) -> None:
    conditions = statement.conditions
    if method == "graphical":
        text = "The optimum lies at a corner, where a level curve touches the boundary, or at a level point inside."
        run.record("Boundary", text, {f"constraint {i + 1}": str(each) for i, each in enumerate(conditions)})
        return
    rates = [sympy.Symbol(f"λ{i + 1}") for i in range(len(conditions))]
    way = statement.sign if method == "kkt" else -1
    lagrangian = statement.objective + way * sum(rate * each.g for rate, each in zip(rates, conditions, strict=True))
    letter = "L" if conditions else "f"
    lines = {letter: formula_text(lagrangian)}
    lines |= {f"∂{letter}/∂{x.name}": f"{formula_text(lagrangian.diff(x))} = 0" for x in statement.symbols}
    lines |= {f"constraint {i + 1}": str(each) for i, each in enumerate(conditions)}
    text = "At an optimum every partial derivative of the objective is zero."
    if conditions:
        text = f"At an optimum every partial derivative of the Lagrangian L is zero, unless {_DEPENDENT} there."
    if not all(each.equality for each in conditions):
        text += " The λ of an inequality is zero unless it is active, and is never negative."
    run.record("First-order conditions", text, lines)


def record_candidates(method: str, calculus: Calculus, examined: Examined, run: Run) -> None:
    if method == "graphical":
        _record_landmarks(calculus, examined, run)
    elif method == "kkt":
        _record_active_sets(calculus, examined, run)
    else:
        (candidates,) = examined.values()
        for candidate in candidates:
            _record_stationary_point(candidate, run)
        if not candidates:
            run.record("Stationary points", f"{_no_solution(calculus, next(iter(examined))).capitalize()}.")


def record_sufficiency(statement: Statement, convex: bool, run: Run) -> None:
    shape = "convex" if statement.sign > 0 else "concave"
    if convex:
        text = f"The objective is {shape} and the feasible set convex, so the conditions are sufficient."
    else:
        text = (
            f"The objective is not shown to be {shape} with convex constraints, so the conditions alone are not "
            "sufficient. The candidates must be compared, and the optimum must be known to exist."
        )
    run.record("Are the conditions sufficient?", text)


def _record_stationary_point(candidate: Candidate, run: Run) -> None:
    statement, table = candidate.statement, None
    values = {**dict(zip(statement.names, map(show, candidate.x), strict=True)), "objective": show(candidate.value)}
    for i, rate in enumerate(candidate.multipliers or []):
        values[f"λ{i + 1}"] = show(-statement.sign * rate)
    if candidate.regular and candidate.multipliers is not None:
        try:
            test = second_order(candidate)
            text = test.verdict
            values |= {f"minor of order {len(minor.indices)}": show(minor.value) for minor in test.minors}
            rows = [[name, *map(show, row)] for name, row in zip(test.names, test.matrix, strict=True)]
            table = Table(["bordered Hessian" if candidate.active else "Hessian", *test.names], rows)
        except ArithmeticError:
            text = "A higher derivative does not exist here, so the test decides nothing."
    else:
        text = f"Here {_irregularity(candidate)}. The point stays a candidate, and the test on minors does not apply."
    if candidate.on_continuum and candidate.regular:
        text = f"{text} {_CONTINUUM}"
    run.record(f"{'Candidate' if table is None else 'Stationary point'} {show_all(candidate.x)}", text, values, table)


def _record_active_sets(calculus: Calculus, examined: Examined, run: Run) -> None:
    rows = []
    for active, candidates in examined.items():
        if not candidates:
            rows.append([_numbers(active), "", "", "", f"rejected: {_no_solution(calculus, active)}"])
        for each in candidates:
            rates = show_all([each.multipliers[i] for i in active]) if active and each.multipliers else ""
            rows.append([_numbers(active), show_all(each.x), rates, show(each.value), _judgement(each)])
    text = "Each choice of constraints is made to hold with equality, and the conditions are solved for it."
    run.record("Active sets", text, table=Table(["active", _point_name(calculus), "λ", "objective", "verdict"], rows))


def _judgement(candidate: Candidate) -> str:
    if candidate.broken is not None:
        return f"rejected: breaks constraint {candidate.broken + 1}"
    if not candidate.regular or candidate.multipliers is None:
        return f"kept: {_irregularity(candidate)}"
    if candidate.wrong_sign is not None:
        return f"rejected: λ{candidate.wrong_sign + 1} is negative"
    return "kept: all conditions hold" + ", here and on a continuum" * candidate.on_continuum


def _irregularity(candidate: Candidate) -> str:
    if not candidate.differentiable:
        return "a formula has no derivative"
    if candidate.regular:
        return "the search for stationary points ends"
    return _DEPENDENT + ", and no multipliers exist" * (candidate.multipliers is None)


def _record_landmarks(calculus: Calculus, examined: Examined, run: Run) -> None:
    rows, seen = [], set()
    for active, candidates in reversed(examined.items()):
        for each in candidates:
            if each.broken is None and each.place not in seen:
                seen.add(each.place)
                rows.append((each.cost, [show_all(each.x), _landmark(each), _numbers(active), show(each.value)]))
    header = [_point_name(calculus), "kind", "on constraints", "objective"]
    table = Table(header, [row for _, row in sorted(rows)]) if rows else None
    run.record(
        "Corners and tangent points", "The feasible ones, best first." if rows else "None is feasible.", table=table
    )


def _landmark(candidate: Candidate) -> str:
    if len(candidate.active) != 1:
        return "corner" if candidate.active else "level point"
    if not candidate.regular:
        return "singular point of the curve"
    return "on a stretch that is level" if candidate.on_continuum else "tangent point"


def _no_solution(calculus: Calculus, active: Active) -> str:
    return "the equations could not be solved" if active in calculus.unsolved else "the equations have no real solution"


def _point_name(calculus: Calculus) -> str:
    names = calculus.statement.names
    return names[0] if len(names) == 1 else f"({', '.join(names)})"


def _numbers(active: Sequence[int]) -> str:
    return ", ".join(str(i + 1) for i in active) or "none"
