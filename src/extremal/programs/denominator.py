"""Work out from the constraints which sign a ratio's denominator has."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conclusion import conclude
from extremal.model.constraints import FEASIBILITY
from extremal.model.curvature import cheap_floor, is_convex
from extremal.model.domain import within_domain
from extremal.model.functions import Function, Linear, Quadratic, Ratio
from extremal.model.outcome import Outcome
from extremal.model.program import Program
from extremal.model.run import Run
from extremal.programs.convex.unbounded import at_point
from extremal.verify.programs.denominator import denominator_program, floor_from

_CLEAR = 1e-9  # a value is taken to show a sign from this share of its terms on


class Sign(NamedTuple):
    """sign · denominator >= floor >= 0 on the region. `proof` goes into a certificate under "denominator"."""

    sign: int
    floor: float
    proof: dict[str, Any]


def cheap_sign(problem: Program) -> Sign | None:
    """The sign, if interval and eigenvalue bounds show it."""
    below, region = _denominator(problem), problem.region
    likely = -1 if isinstance(below, Linear | Quadratic) and below.k < 0 else 1
    for sign in (likely, -likely):
        if (floor := cheap_floor(below, sign, region)) >= 0:
            return Sign(sign, floor + 0.0, {"sign": sign})
    return None


def denominator_sign(problem: Program, run: Run) -> Sign | Outcome | None:
    """The sign; or the verdict that the ratio is undefined or the region empty; or None if nothing could be proved."""
    return cheap_sign(problem) or searched_sign(problem, run)


def searched_sign(problem: Program, run: Run) -> Sign | Outcome | None:
    """As `denominator_sign`, by seeking the denominator's least or greatest value. A convex search goes first."""
    defined = within_domain(problem)
    below, region = _denominator(problem), defined.region
    witnesses: dict[int, Array] = {}
    for x in (np.clip(level, region.lower, region.upper) for level in (0.0, -np.inf, np.inf)):
        if region.violation(x)[0] <= FEASIBILITY:
            witnesses.setdefault(_sign_at(below, x), x)
    for sign in sorted((1, -1), key=lambda sign: not is_convex([(sign, below)], region)):
        if -sign in witnesses:
            continue
        search = denominator_program(defined, sign)
        outcome = _search(search, run)
        if outcome.verdict == "infeasible":
            wrapped = replace(outcome, certificate={"kind": "empty-domain", "proof": outcome.certificate})
            return None if outcome.certificate.get("lifted") else outcome if defined is problem else wrapped
        result = conclude(search, outcome, _quiet(run))
        if (floor := floor_from(search, result)) >= 0:
            run.record("Sign of the denominator", f"On the feasible set it does not pass {result.bound:.6g}.")
            return Sign(sign, floor + 0.0, {"sign": sign, "search": result.to_dict()})
        for x in _points_of(outcome, problem.size):
            if region.violation(x)[0] <= FEASIBILITY and _sign_at(below, x) == -sign:
                witnesses[-sign] = x
                break
    return _undefined(problem, witnesses[1], witnesses[-1], run) if {1, -1} <= witnesses.keys() else None


def _search(search: Program, run: Run) -> Outcome:
    from extremal.programs.convex.methods import solve_convex

    if outcome := solve_convex(search, "auto", _quiet(run)):
        return outcome
    from extremal.programs.global_route import solve_globally

    return solve_globally(search, "auto", run, sign_only=True)


def _quiet(run: Run) -> Run:
    return replace(run, explain=False, listener=None, steps=[], history=[])


def _points_of(outcome: Outcome, size: int) -> list[Array]:
    """The outcome's point, or points ever farther along its rays."""
    proof = outcome.certificate
    if proof.get("kind") == "limit":
        return list(proof["points"])
    if proof.get("kind") == "endless-ray":
        return [proof["point"] + length * proof["rays"][0][:size] for length in np.logspace(-20, 100, 121)]
    return [] if outcome.point is None else [outcome.point]


def _undefined(problem: Program, positive: Array, negative: Array, run: Run) -> Outcome:
    places = [f"{_denominator(problem)(x):.6g}{at_point(problem, x)}" for x in (positive, negative)]
    note = f"the denominator takes both signs on the feasible set: it is {places[0]} and {places[1]}"
    run.record("Sign of the denominator", f"T{note[1:]}.")
    certificate = {"kind": "two-signs", "points": [positive, negative]}
    return Outcome("the sign of the denominator", verdict="undefined", note=note, certificate=certificate)


def _sign_at(function: Function, x: Array) -> int:
    try:
        with np.errstate(all="ignore"):
            value = function(x)
    except (ArithmeticError, ValueError):  # a user's function may refuse a corner
        return 0
    return int(np.sign(value)) if abs(value) > _CLEAR * function.term_size(x) else 0


def _denominator(problem: Program) -> Function:
    assert isinstance(problem.objective, Ratio)
    return problem.objective.denominator
