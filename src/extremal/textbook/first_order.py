"""Solve the first-order conditions on every active set, and find a reason that makes the best point global."""

from dataclasses import replace

from extremal.model.errors import ProblemError
from extremal.model.functions import Function
from extremal.model.outcome import Outcome
from extremal.textbook import narration
from extremal.textbook.candidates import Calculus, Candidate, best_of
from extremal.textbook.closed_forms import ClosedFormCalculus
from extremal.textbook.curvature import KINKS, is_convex_problem
from extremal.textbook.matrices import null_space, positive_rank, restricted, scaled
from extremal.textbook.outcomes import Outcomes, floats
from extremal.textbook.rational import RationalCalculus
from extremal.textbook.semialgebraic import active_sets

MOST_INEQUALITIES = 12
_MOST_SAVED = 200


def solve_conditions(end: Outcomes, divisor: Function | None, so_far: list[Outcome]) -> Outcome:
    """`so_far` receives each better point, for the caller to fall back on when time runs out."""
    statement, method, run = end.statement, end.method, end.run
    _check_class(end)
    calculus = RationalCalculus.of(statement, divisor) or ClosedFormCalculus(statement)
    convex = is_convex_problem(statement)
    if run.explain:
        narration.record_conditions(method, statement, run)
    examined: narration.Examined = {}
    feasible: list[Candidate] = []
    for active in active_sets([each.equality for each in statement.conditions]):
        found = (Candidate(calculus, active, point) for point in calculus.critical_points(active))
        distinct = {(each.place, each.broken): each for each in found}
        examined[active] = sorted(distinct.values(), key=lambda each: each.place)
        fresh = [each for each in examined[active] if each.broken is None]
        if fresh:
            feasible += fresh
            leader = min(feasible, key=lambda each: each.cost)
            so_far.append(Outcome(method, floats(leader.x), certificate={"kind": "exact", "reason": "none"}))
            run.report(float(leader.value), None, len(examined))
        if convex and method == "kkt" and not run.explain and any(each.meets_conditions for each in fresh):
            break
    if run.explain:
        narration.record_candidates(method, calculus, examined, run)
        if method == "kkt":
            narration.record_sufficiency(statement, convex, run)
    outcome = _conclusion(calculus, best_of(feasible), convex, end)
    places = list(dict.fromkeys(each.place for each in feasible))[:_MOST_SAVED]
    return replace(outcome, certificate={**outcome.certificate, "candidates": places})


def _conclusion(calculus: Calculus, best: Candidate | None, convex: bool, end: Outcomes) -> Outcome:
    if obstacle := calculus.obstacle(end):
        return obstacle
    shape = "convex" if end.statement.sign > 0 else "concave"
    if best and best.meets_conditions:
        if convex:
            over = " over a convex set" * bool(end.statement.conditions)
            why = f"The objective is {shape}{over}, so a point that meets the first-order conditions is global."
            return best.optimum(end, "convex", why)
        if isinstance(calculus, RationalCalculus) and _has_convex_lagrangian(best, calculus):
            why = f"With these multipliers the Lagrangian is {shape} where the linear equalities hold"
            return best.optimum(end, "convex", f"{why}, so no feasible point does better.")
    return calculus.settle(best, end)


def _has_convex_lagrangian(best: Candidate, calculus: RationalCalculus) -> bool:
    """Tested only where it is a quadratic, so that its Hessian at the point is its Hessian everywhere."""
    weighed = [g for g, rate in zip(calculus.constraints, best.multipliers or [], strict=True) if rate]
    if any(function.degree > 2 for function in (calculus.objective, *weighed)):
        return False
    flat = null_space([row.a for row in calculus.feasible.rows if row.equality], len(best.x))
    return positive_rank(restricted(scaled(best.statement.sign, best.hessian()), flat)) is not None


def _check_class(end: Outcomes) -> None:
    method, conditions = end.method, end.statement.conditions
    inequalities = [each for each in conditions if not each.equality]
    if method == "stationary" and conditions:
        better = "kkt" if inequalities else "lagrange"
        raise ProblemError(f'stationary takes no constraints, and "{conditions[0].label}" is one; use {better}')
    if method == "lagrange" and inequalities:
        raise ProblemError(f'lagrange takes only equalities, and "{inequalities[0].label}" is not one; use kkt')
    if len(inequalities) > MOST_INEQUALITIES:
        raise ProblemError(
            f"{method} tries every active set, so it takes up to {MOST_INEQUALITIES} inequalities, and this problem "
            f"has {len(inequalities)}; use auto, or wolfe or beale for a convex quadratic program"
        )
    for name, formula in (("the objective", end.statement.objective), *((f'"{c.label}"', c.g) for c in conditions)):
        if formula.has(*KINKS):
            raise ProblemError(f"{method} needs derivatives, and {name} has a kink or a jump; use auto")
