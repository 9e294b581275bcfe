"""Check the result of a program: its point, value, gap and status, and then its certificate."""

import numpy as np

from extremal.model.conclusion import program_term_size, relative_gap
from extremal.model.conic.affine import NotConvex
from extremal.model.conic.posed import Posed
from extremal.model.domain import within_domain
from extremal.model.functions import Smooth
from extremal.model.program import Program
from extremal.model.result import Result
from extremal.verify.findings import Verification
from extremal.verify.programs import verdicts
from extremal.verify.programs.denominator import check_denominator, check_two_signs
from extremal.verify.programs.multipliers import RECHECK, ROUNDING, bound_from, is_convex_at_level, least_of_terms
from extremal.verify.programs.points import feasible_point, point_of

# The certificates that are checked here, each with the statuses that it can prove.
_STATUSES = {
    "multipliers": ("optimal", "feasible"),
    "conflict": ("infeasible",),
    "endless-ray": ("unbounded",),
    "pole": ("unbounded",),
    "limit": ("unattained",),
    "two-signs": ("undefined",),
}


def check_program(problem: Program, saved: Result, findings: Verification) -> None:
    if saved.status in ("optimal", "feasible"):
        _check_point(problem, saved, findings)
    else:
        bare = saved.value is None and saved.gap is None and (saved.bound is None) == (saved.status != "unattained")
        findings.require(bare, f"the fields fit the status {saved.status}", f"the fields do not fit {saved.status}")
    if findings.failed or saved.status == "unknown":
        return
    kind = saved.certificate.get("kind")
    if kind == "exact":
        from extremal.verify.programs.exact import check_exact

        check_exact(problem, saved, findings)
    elif kind == "empty-domain" and saved.status == "infeasible":
        check_program(within_domain(problem), Result("infeasible", certificate=saved.certificate["proof"]), findings)
    elif saved.status == "feasible" and saved.bound is None:
        return
    elif kind in _STATUSES:
        try:
            _check_convex(problem, saved, findings)
        except NotConvex:
            findings.failed.append("the certificate rests on a convexity that this problem lacks")
    else:
        from extremal.verify.programs.nonconvex import check_nonconvex

        check_nonconvex(problem, saved, findings)


def _check_point(problem: Program, saved: Result, findings: Verification) -> None:
    x = feasible_point(problem, point_of(problem, saved), "the point", findings)
    value, size = problem.objective(x), program_term_size(problem, x)
    same = saved.value is not None and abs(saved.value - value) <= ROUNDING * abs(value) + 1e-14 * size
    fault = f"the objective at the point is {value:.12g}, not {saved.value}"
    if not findings.require(same, f"the objective at the point is {value:.12g}", fault) or saved.value is None:
        return
    gap = np.inf if saved.bound is None else relative_gap(saved.value, saved.bound, lambda: size)
    stated = np.inf if saved.gap is None else saved.gap
    ordered = saved.bound is None or problem.sign * (saved.value - saved.bound) >= 0
    fits = ordered and (stated == gap or abs(stated - gap) <= 1e-6 * min(gap, stated) + 1e-15)
    findings.require(fits, f"the gap is {gap:.1e}", f"the value and the bound do not leave the gap {stated:.3g}")
    findings.require(
        (saved.status == "optimal") == (gap <= saved.tol),
        f"the status {saved.status} fits that gap at the tolerance {saved.tol:g}",
        f"the status {saved.status} does not fit the gap {gap:.3g} at the tolerance {saved.tol:g}",
    )


def _check_convex(problem: Program, saved: Result, findings: Verification) -> None:
    proof, kind = saved.certificate, saved.certificate["kind"]
    if saved.status not in _STATUSES[kind]:
        findings.failed.append(f"a certificate of the kind {kind} cannot prove the status {saved.status}")
    elif kind == "conflict":
        verdicts.check_conflict(Posed(problem), proof, findings)
    elif kind == "two-signs":
        check_two_signs(problem, saved, findings)
    elif denominator := check_denominator(problem, proof.get("denominator"), findings):
        posed = Posed(problem, *denominator)
        if any(isinstance(part, Smooth) for part in posed.parts):
            findings.trusted.append("the curvature and the gradient that Smooth was given")
        if saved.bound is None:
            (verdicts.check_pole if kind == "pole" else verdicts.check_ray)(posed, proof, findings)
        elif kind == "limit":
            verdicts.check_unattained(posed, proof, problem.sign * saved.bound, findings)
        else:
            _check_bound(posed, saved, problem.sign * saved.bound, findings)


def _check_bound(posed: Posed, saved: Result, claimed: float, findings: Verification) -> None:
    proof, problem = saved.certificate, posed.problem
    least = least_of_terms(posed, proof, RECHECK)
    convex = is_convex_at_level(posed, proof, least)
    if not findings.require(convex, "the objective lies above its tangent", "the objective is not convex"):
        return
    proved = bound_from(posed, proof, least, RECHECK)
    rounding = 1e-10 * abs(claimed) + ROUNDING * program_term_size(problem, point_of(problem, saved))
    shown = f"{problem.sign * proved:.12g}"
    findings.require(
        claimed <= proved + rounding,
        f"the multipliers prove the bound {shown}",
        f"the multipliers prove only the bound {shown}, not {saved.bound:.12g}",
    )
