"""The sign of a ratio's denominator on the feasible set."""

from typing import Any

import numpy as np

from extremal.model.curvature import cheap_floor
from extremal.model.domain import within_domain
from extremal.model.functions import Ratio
from extremal.model.program import Program
from extremal.model.result import Result
from extremal.model.saved_result import result_from_dict
from extremal.verify.findings import Verification
from extremal.verify.programs.multipliers import ROUNDING
from extremal.verify.programs.points import feasible_point, point_of


def denominator_program(problem: Program, sign: int) -> Program:
    """The search for the denominator's nearest approach to zero from the side of `sign`."""
    assert isinstance(problem.objective, Ratio)
    below = problem.objective.denominator
    goal = {"minimize": below} if sign > 0 else {"maximize": below}
    return Program(**goal, over=problem.region, title="", _source=problem.source)


def floor_from(search: Program, result: Result) -> float:
    """The floor that a result of `denominator_program` shows, where a dip within rounding counts as zero."""
    if result.bound is None:
        return -np.inf
    size = search.objective.term_size(point_of(search, result)) if result.variables else 0.0
    return 0.0 if abs(result.bound) <= ROUNDING * size else search.sign * result.bound


def check_denominator(problem: Program, proof: Any, findings: Verification) -> tuple[int, float] | None:
    """The sign, and a number that sign · denominator does not go below. The proof may nest the result of a search."""
    from extremal.verify.programs.claims import check_program

    if not isinstance(problem.objective, Ratio):
        return 1, 1.0
    sign = 1 if proof["sign"] > 0 else -1
    if proof.get("search") is None:
        floor = cheap_floor(problem.objective.denominator, sign, problem.region)
    else:
        search, result = denominator_program(within_domain(problem), sign), result_from_dict(proof["search"])
        check_program(search, result, own := Verification())
        findings.failed += [f"for the denominator: {line}" for line in own.failed]
        findings.trusted += [f"for the denominator: {line}" for line in own.trusted]
        floor = floor_from(search, result) if own.ok else -np.inf
    claim = f"the denominator is nowhere {'negative' if sign > 0 else 'positive'}"
    return (sign, floor) if findings.require(floor >= 0, claim, f"nothing shows that {claim}") else None


def check_two_signs(problem: Program, saved: Result, findings: Verification) -> None:
    if not isinstance(problem.objective, Ratio):
        raise TypeError("the objective has no denominator")
    below, problem = problem.objective.denominator, within_domain(problem)
    points = [feasible_point(problem, each, "a point of the proof", findings) for each in saved.certificate["points"]]
    signs = {np.sign(below(x)) for x in points if abs(below(x)) > ROUNDING * below.term_size(x)}
    findings.require(signs == {-1, 1}, "the denominator takes both signs", "the points do not show both signs")
