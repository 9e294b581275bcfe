"""Check the claim of an exact method in floating point, and say which part of its algebra is taken on trust."""

from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conclusion import program_term_size
from extremal.model.constraints import FEASIBILITY
from extremal.model.curvature import curvature, is_convex_region
from extremal.model.functions import Formula, Function, Linear, Quadratic, Ratio, Root
from extremal.model.program import Program
from extremal.model.result import Result
from extremal.verify.findings import Verification
from extremal.verify.programs.exact_search import Limits, better_point, is_provably_empty, surely_feasible_point
from extremal.verify.programs.exact_text import value_of
from extremal.verify.programs.points import point_of

_ROUNDING = 1e-12
_EXISTENCE = {
    "compact": "the feasible set is compact",
    "coercive": "the objective is coercive",
    "limits": "no path to infinity does better",
    "interval": "neither end of the interval does better",
}


def check_exact(problem: Program, saved: Result, findings: Verification) -> None:
    """The point, its value, the gap and the status are the caller's to check."""
    reason = saved.certificate["reason"]
    verdicts = {"infeasible": _infeasible, "unbounded": _unbounded, "unattained": _unattained, "undefined": _undefined}
    with np.errstate(all="ignore"):
        if reason in verdicts or saved.status in verdicts:
            fault = f"the certificate does not prove the status {saved.status}"
            fits = reason == saved.status and (saved.exact is None or reason == "unattained")
            if findings.require(fits, "the certificate is for this status", fault):
                verdicts[reason](problem, saved, findings)
        else:
            _check_point(problem, saved, point_of(problem, saved), findings)


def _check_point(problem: Program, saved: Result, x: Array, findings: Verification) -> None:
    reason, value, slack = saved.certificate["reason"], problem.objective(x), _slack(problem, x)
    _check_exact_text(saved, value, slack, findings)
    if saved.bound is None:
        return
    known = reason in (*_EXISTENCE, "convex", "linear ratio")
    if not findings.require(known, "the bound has a global reason", "the certificate gives no reason for the bound"):
        return
    fault = f"the bound {saved.bound!r} is not the value at the point, {value!r}"
    findings.require(abs(saved.bound - value) <= slack, "the bound is the value at the point", fault)
    if reason in _EXISTENCE:
        _check_candidates(problem, saved, value, findings)
        findings.trusted.append(f"that the exact algebra missed no candidate, and that {_EXISTENCE[reason]}")
    elif _is_stationary(problem, x, findings) and _local_is_global(problem):
        findings.passed.append("the problem is convex or a ratio of linear functions, so those conditions suffice")
        return
    else:
        findings.trusted.append("that the problem, or its Lagrangian, is convex")
    _check_nothing_better(problem, value - problem.sign * slack, [x], findings)


def _slack(problem: Program, x: Array) -> float:
    """How far rounding the point, and evaluating there, can move the value."""
    return _ROUNDING * program_term_size(problem, x) + _ROUNDING * abs(problem.objective(x))


def _check_exact_text(saved: Result, value: float, slack: float, findings: Verification) -> None:
    if saved.exact is None:
        return
    try:
        stated = value_of(saved.exact)
    except NotImplementedError:
        findings.trusted.append("the exact value, whose text this check cannot evaluate")
        return
    fault = f"the exact value comes to {stated!r}, not {value!r}"
    findings.require(abs(stated - value) <= slack, "the exact value agrees with the number", fault)


def _is_stationary(problem: Program, x: Array, findings: Verification) -> bool:
    fault = "no multipliers of the right signs balance the gradient at the point"
    balanced = Limits(problem.region).imbalance(x, -problem.sign * problem.objective.gradient(x), problem.objective)
    if not balanced <= FEASIBILITY and any(_may_have_kink(each.function, x) for each in problem.region.curved):
        return False
    return findings.require(balanced <= FEASIBILITY, "the first-order conditions hold at the point", fault)


def _may_have_kink(function: Function, x: Array) -> bool:
    return isinstance(function, Formula) or (isinstance(function, Root) and not function(x))


def _local_is_global(problem: Program) -> bool:
    objective, region = problem.objective, problem.region
    if isinstance(objective, Ratio):
        linear = isinstance(objective.numerator, Linear) and isinstance(objective.denominator, Linear)
        return linear and not region.curved and not Limits(region).takes_both_signs(objective.denominator)
    bends = curvature(objective, region) in ("linear", "convex" if problem.sign > 0 else "concave")
    return bends and (not region.curved or is_convex_region(region))


def _check_candidates(problem: Program, saved: Result, value: float, findings: Verification) -> None:
    points = _points(problem, saved.certificate["candidates"])
    beaten = any(problem.sign * (value - problem.objective(x)) > _slack(problem, x) for x in points)
    holds = len(points) and not beaten
    findings.require(holds, f"none of the {len(points)} candidates does better", "a candidate does better")


def _check_nothing_better(problem: Program, level: float, near: list[Array], findings: Verification) -> None:
    better = better_point(problem, level, near)
    fault = "" if better is None else f"the feasible point {better.tolist()} does better than the bound"
    findings.require(better is None, "local searches from many starts find no better point", fault)


def _infeasible(problem: Program, saved: Result, findings: Verification) -> None:
    if is_provably_empty(problem.region):
        findings.passed.append("the linear constraints have no common point")
        return
    x = surely_feasible_point(problem)
    fault = "" if x is None else f"the point {x.tolist()} is feasible"
    findings.require(x is None, "local searches from many starts find no feasible point", fault)
    findings.trusted.append("that the exact algebra missed no feasible point")


def _unbounded(problem: Program, saved: Result, findings: Verification) -> None:
    if "direction" not in saved.certificate:
        points = _points(problem, saved.certificate["points"])
        _check_descent(problem, points, findings)
        return
    start, direction = _points(problem, [saved.certificate["point"], saved.certificate["direction"]])
    objective = problem.objective
    if problem.region.curved or not isinstance(objective, Linear | Quadratic):
        unit = (abs(start).max() or 1.0) / abs(direction).max()
        far = [start + unit * 4.0**power * direction for power in range(60)]
        far = [x for x in far if abs(objective(x)) > 1e-9 * objective.term_size(x)]  # farther on, rounding rules
        _check_descent(problem, far, findings)
        return
    within = _are_feasible(problem, [start], findings) and Limits(problem.region).is_endless_along(direction)
    findings.require(within, "the ray stays feasible", "the ray leaves the feasible set")
    bend, size = 0.0, 0.0
    if isinstance(objective, Quadratic):
        bend = problem.sign * float(direction @ (objective.A @ direction))
        size = _ROUNDING * float(abs(direction) @ (abs(objective.A) @ abs(direction)))
    falls = bend < -size or (bend <= size and problem.sign * objective.gradient(start) @ direction < 0)
    findings.require(falls, "the objective improves along it without limit", "the objective is bounded along the ray")


def _check_descent(problem: Program, points: list[Array], findings: Verification) -> None:
    _are_feasible(problem, points, findings)
    earlier, last = -np.diff([problem.sign * problem.objective(x) for x in points[-3:]])
    fault = "the gains along the points die away"
    findings.require(last >= earlier / 2 > 0, "the objective improves along them, and the gains do not die away", fault)
    findings.trusted.append("that the objective goes on improving without limit")


def _unattained(problem: Program, saved: Result, findings: Verification) -> None:
    points = _points(problem, saved.certificate["points"])
    limit = np.nan if saved.bound is None else saved.bound
    _check_exact_text(saved, limit, _ROUNDING * abs(limit), findings)
    if _are_feasible(problem, points, findings):
        misses = [problem.sign * (problem.objective(x) - limit) for x in points]
        nearing = min(misses) >= -_slack(problem, points[-1]) and misses[-1] <= misses[0]
        findings.require(nearing, "their values near the bound", "the values at the points do not near the bound")
    _check_nothing_better(problem, limit - problem.sign * _slack(problem, points[-1]), points, findings)
    findings.trusted.append("that the bound is the limit of those values, and is never reached")


def _undefined(problem: Program, saved: Result, findings: Verification) -> None:
    below, above = points = _points(problem, saved.certificate["points"])
    objective = problem.objective
    both = isinstance(objective, Ratio) and objective.denominator(below) * objective.denominator(above) < 0
    _are_feasible(problem, points, findings)
    findings.require(both, "the denominator has opposite signs there", "the denominator has one sign at the two points")


def _are_feasible(problem: Program, points: list[Array], findings: Verification) -> bool:
    share, label = max(problem.region.violation(x) for x in points)
    claim = "the certificate's points are feasible"
    return findings.require(share <= FEASIBILITY, claim, f"a point of the certificate breaks {label}")


def _points(problem: Program, listed: Any) -> list[Array]:
    return list(np.array(listed, dtype=float).reshape(len(listed), problem.size))
