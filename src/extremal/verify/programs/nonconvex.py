"""Check the certificates of the global searches. The gain is the objective of a maximum, or minus that of a minimum."""

import math
from typing import Any

import numpy as np

from extremal.model.combination import Combination
from extremal.model.constraints import LinearConstraint
from extremal.model.curvature import cheap_floor, is_convex, is_convex_region
from extremal.model.entrywise import is_written_out
from extremal.model.functions import Function, Linear, Ratio
from extremal.model.homogeneous import difference, from_matrix, homogeneous_matrix, is_quadratic, under_root
from extremal.model.program import Program
from extremal.model.region import Region
from extremal.model.result import Result
from extremal.verify.findings import Verification
from extremal.verify.programs.box_tree import BoxTree
from extremal.verify.programs.denominator import check_denominator
from extremal.verify.programs.growth import Path, limit_along
from extremal.verify.programs.quadratic_dual import lagrangian_is_negative
from extremal.verify.programs.simplex import holds_at, simplex_corners

_ROUNDING = 1e-11  # of a bound


def restated(problem: Program, objective: Function, sign: int, region: Region | None = None) -> Program:
    goal = {"minimize" if sign > 0 else "maximize": objective}
    return Program(**goal, over=region or problem.region, title="", _source=problem.source)


def with_positive_denominator(problem: Program, sign: int) -> Program:
    ratio = problem.objective
    if sign > 0 or not isinstance(ratio, Ratio):
        return problem
    return restated(problem, Ratio(-ratio.numerator, -ratio.denominator), problem.sign)


def squared(problem: Program) -> Program:
    """The same problem in the square of an objective that is a root, or a ratio of roots."""
    root = under_root(problem.objective)
    if root is None:
        raise TypeError("the objective is not a root")
    return restated(problem, root[1], int(problem.sign * root[0]))


def convex_part(problem: Program) -> Program:
    """The search for any point that meets the constraints that are known to be convex."""
    region = problem.region
    if not is_convex_region(region):
        kept = [
            c
            for c in region.constraints
            if isinstance(c, LinearConstraint) or is_convex_region(Region(region.size, [c]))
        ]
        region = Region(region.size, kept)
    return restated(problem, Linear(np.zeros(region.size)), 1, region)


def excess_over(problem: Program, level: float) -> Program:
    """Maximise f - level·g, where f/g is the gain."""
    ratio = problem.objective
    if not isinstance(ratio, Ratio):
        raise TypeError("the objective is not a ratio")
    if not is_quadratic(ratio):
        return restated(problem, Combination([(-problem.sign, ratio.numerator), (-level, ratio.denominator)]), -1)
    above, below = homogeneous_matrix(ratio.numerator, -problem.sign), homogeneous_matrix(ratio.denominator)
    return restated(problem, from_matrix(difference(above, below, level)), -1)


def range_bound(problem: Program, floor: float) -> float:
    """A bound on the gain from the range of its numerator alone, where any denominator is at least `floor`."""
    objective = problem.objective
    if not isinstance(objective, Ratio):
        return -cheap_floor(objective, problem.sign, problem.region)
    most = -cheap_floor(objective.numerator, problem.sign, problem.region)
    return 0.0 if most <= 0 else most / floor if floor else math.inf


def check_nonconvex(problem: Program, saved: Result, findings: Verification) -> None:
    """The caller has checked the point, the value and the gap."""
    certificate = saved.certificate
    with np.errstate(all="ignore"):
        if saved.status in ("infeasible", "unbounded"):
            _check(problem, saved.status, None, certificate, 0.0, findings)
        elif denominator := check_denominator(problem, certificate.get("denominator"), findings):
            problem = with_positive_denominator(problem, denominator[0])
            _check(problem, saved.status, saved.bound, certificate, denominator[1], findings)


def _check(
    problem: Program, status: str, bound: float | None, proof: dict[str, Any], floor: float, findings: Verification
) -> None:
    kind = proof.get("kind")
    if kind == "squared":
        inner, root = squared(problem), under_root(problem.objective)
        assert root is not None
        if bound is not None and root[0] * bound <= 0 and inner.sign > 0 and status != "unattained":
            findings.passed.append("a root is never negative")
        else:
            square = None if bound is None else root[0] * bound * abs(bound)
            _check(inner, status, square, proof["proof"], floor * floor, findings)
    elif status == "infeasible" and kind == "empty-part":
        from extremal.verify.programs.claims import check_program

        check_program(convex_part(problem), Result("infeasible", certificate=proof["proof"]), findings)
    elif status == "infeasible" and kind == "word":
        findings.trusted.append(f"that no point is feasible is the solver's word: {proof['source']}")
    elif status == "unbounded" and kind == "path":
        holds = _limit(problem, proof) == math.inf
        findings.require(
            holds, "the objective passes every limit along a feasible path", "the path shows no such growth"
        )
    elif status == "unattained" and kind == "approach" and bound is not None:
        _check_approach(problem, -problem.sign * bound, proof, findings)
    elif status in ("optimal", "feasible") and bound is not None:
        _check_bound(problem, -problem.sign * bound, proof, floor, findings)
    else:
        findings.failed.append(f"a certificate of the kind {kind} cannot prove the status {status}")


def _limit(problem: Program, proof: dict[str, Any]) -> float:
    point, direction = (np.array(proof[name], float).reshape(problem.size) for name in ("point", "direction"))
    if proof["power"] not in (1, -1) or not np.isfinite([point, direction]).all():
        return math.nan
    return -problem.sign * limit_along(problem.objective, problem.region, Path(point, direction, proof["power"]))


def _check_approach(problem: Program, claimed: float, proof: dict[str, Any], findings: Verification) -> None:
    limit = _limit(problem, proof)
    holds = abs(limit - claimed) <= _ROUNDING * abs(claimed) and proof["excess"] < 0
    if findings.require(holds, "the objective tends to the bound along a feasible path", "the path leads elsewhere"):
        _check_bound(excess_over(problem, limit), proof["excess"], proof["proof"], 1.0, findings)


def _check_bound(problem: Program, claimed: float, proof: dict[str, Any], floor: float, findings: Verification) -> None:
    """Check that the gain never passes `claimed`."""
    kind, most = proof.get("kind"), claimed + _ROUNDING * abs(claimed)
    if kind == "word":
        findings.trusted.append(f"the bound is the solver's word: {proof['source']}")
    elif kind == "box":
        proved = BoxTree(problem, floor).bound(float(proof["level"]), proof["nodes"])
        claim = (
            f"the parts of a tree of {len(proof['nodes'])} nodes cover the box, and their multipliers prove the bound"
        )
        findings.require(proved <= most, claim, "the multipliers of the tree do not prove the bound")
    elif kind == "ranges":
        holds = range_bound(problem, floor) <= most
        findings.require(holds, "the ranges of the terms prove the bound", "the ranges of the terms allow more")
    elif kind == "quadratic-dual":
        holds = proof["level"] <= most and lagrangian_is_negative(problem, float(proof["level"]), proof)
        findings.require(holds, "a concave Lagrangian proves the bound", "the Lagrangian does not prove the bound")
    elif kind in ("enclosure", "simplex"):
        _check_corners(problem, claimed, proof, findings)
    else:
        findings.failed.append(f"a certificate of the kind {kind} cannot prove a bound")


def _check_corners(problem: Program, claimed: float, proof: dict[str, Any], findings: Verification) -> None:
    """A convex f - claimed·g is greatest at a corner of any polytope around the region."""
    from extremal.verify.enclosure import check_enclosure
    from extremal.verify.programs.support import RegionSupport

    objective, flip, support = problem.objective, -float(problem.sign), RegionSupport(problem.region)
    terms = [(flip, objective)]
    if isinstance(objective, Ratio):
        terms = [(flip, objective.numerator), (-claimed, objective.denominator)]
    if not findings.require(is_convex(terms), "the best corner is a bound", "a corner need not be a bound here"):
        return
    if not is_written_out(objective):
        findings.trusted.append("the curvature that Smooth was given")
    if proof["kind"] == "enclosure":
        check_enclosure(objective, problem.sign, flip * claimed, proof, support.heights, findings)
        return
    weights = np.array(proof["weights"], float).reshape(problem.size)
    most, minus_least = support.heights(np.array([weights, -weights]), proof["proofs"])
    corners = simplex_corners(problem.region.lower, weights, -minus_least, most)
    holds = holds_at(problem, corners, claimed + _ROUNDING * abs(claimed))
    findings.require(holds, "no corner of a simplex around the set passes the bound", "a corner passes the bound")
