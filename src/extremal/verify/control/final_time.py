"""The proofs for least time and for a peak. Each shows that one inequality holds for every final time in a range."""

from typing import Any

import numpy as np

from extremal.model.control_problem import ControlProblem
from extremal.model.region import Region
from extremal.model.result import Result
from extremal.model.scaled_controls import scaled_controls
from extremal.verify.control.dual import check_costate
from extremal.verify.control.lagrangian import VANISHING, Lagrangian
from extremal.verify.control.moving_end import MovingEnd
from extremal.verify.control.pointwise import Form, Minimum
from extremal.verify.control.shapes import Terms, finite, multiplier_terms
from extremal.verify.control.shortened import Shortened
from extremal.verify.findings import Verification

_TIME_ROUNDING = 1e-9  # a span's far end is a root, which another integration places this share of the span away


def check_least_time(problem: ControlProblem, saved: Result, findings: Verification) -> None:
    if problem.goal != "time" or saved.grid:
        raise ValueError("the certificate is for a least time without a grid")
    claimed = problem.end if saved.bound is None else saved.bound
    covered = too_early_until(problem, saved.certificate, findings)
    claim = "at no time" if claimed == np.inf else f"at no time before {claimed:.12g}"
    findings.require(
        covered >= claimed,
        f"the target can be reached {claim}, by {len(saved.certificate['spans'])} separating planes followed in time",
        f"the certificate rules out only the times before {covered:.12g}",
    )


def too_early_until(problem: ControlProblem, certificate: dict[str, Any], findings: Verification) -> float:
    """The time before which, by the spans of a certificate of kind "time", the target is out of reach."""
    covered = checked = problem.start
    for span in certificate["spans"]:
        until = np.inf if span["until"] is None else float(span["until"])
        last = until == certificate["spans"][-1]["until"] and until < problem.end
        to = until - _TIME_ROUNDING * (until - problem.start) if last else until
        if not (until > covered and _holds(problem, span, min(checked, to), to, findings)):
            break
        covered, checked = until, to
    return covered


def _holds(problem: ControlProblem, span: dict[str, Any], since: float, until: float, findings: Verification) -> bool:
    """The proof holds the multipliers of the final constraints, or the final "costate" that they add up to."""
    proof, problem = span["proof"], _as_proved(problem, span)
    final = _from_costate(problem, proof["costate"]) if "costate" in proof else None
    if span["cut"] == "none":
        final = final or multiplier_terms(problem.final, proof.get("final"))
        return until < np.inf and MovingEnd(problem, final.slope, since, until).stays_above(-final.constant)
    end = float(span["end"])
    lagrangian = Lagrangian(problem, proof, end, final)
    check_costate(lagrangian, findings)
    shortened = Shortened(lagrangian, span["cut"])
    # Where a limit's multiplier cancels the costate, what is left of the margin is only rounding.
    noise = 1e-14 * float(np.nan_to_num(abs(shortened.levels), posinf=0).max()) * lagrangian.on_a_mesh
    if until == np.inf:
        return shortened.stays_above(noise, min(since, end), end) and shortened.stays_positive_for_ever()
    return until <= end and shortened.stays_above(noise, since, until)


def _as_proved(problem: ControlProblem, proof: dict[str, Any]) -> ControlProblem:
    if not proof.get("scaled"):
        return problem
    scaled = scaled_controls(problem)
    if scaled is None:
        raise ValueError("the proof scales the controls by limits that the problem does not have")
    return scaled.problem


def _from_costate(problem: ControlProblem, saved: Any) -> Terms:
    p = finite(saved, (problem.system.states,))
    least = Minimum(problem.final, Form(), np.full(len(p), VANISHING * abs(p).max())).at(-p[None])[0]
    return Terms(p, float(least), abs(p), float(np.nan_to_num(abs(least), posinf=0)))


def check_peak(problem: ControlProblem, saved: Result, findings: Verification) -> None:
    """Each output is bounded on the whole horizon. Only where limits bind does the certificate hold a proof of it."""
    if problem.goal != "peak" or saved.bound is None or saved.grid:
        raise ValueError("the certificate is for a peak without a grid")
    if ceilings := saved.certificate.get("ceilings"):
        holds = all(
            each["level"] <= saved.bound
            and not output.c[problem.system.states :].any()
            and too_early_until(problem._reaching(output, each["level"]), each, findings) >= problem.end
            for output, each in zip(problem.outputs, ceilings, strict=True)
        )
    else:
        holds = _stays_below(_as_proved(problem, saved.certificate), saved.bound)
    findings.require(
        holds,
        f"no admissible input and initial state takes the output past {saved.bound:.12g} at any time of the horizon",
        f"the output can pass the bound {saved.bound:.12g}",
    )


def _stays_below(problem: ControlProblem, bound: float) -> bool:
    n, holds = problem.system.states, True
    free = problem._with(final=Region(n), limits=())
    for output in problem.outputs:
        on_state, on_control = -output.c[:n], -output.c[n:]
        direct = Minimum(problem.controls, Form(), VANISHING * abs(on_control)).at(on_control[None])[0]
        level = output.k - direct - bound
        slack = 1e-10 * (abs(bound) + abs(level)) + 1e-300
        if problem.system.varies:
            holds &= MovingEnd(free, on_state, problem.start, problem.end).stays_above(level - slack)
        else:
            lagrangian = Lagrangian(free, {}, problem.end, Terms(on_state, 0.0, abs(on_state), 0.0))
            slack += 1e-12 * lagrangian.least()[1]
            holds &= Shortened(lagrangian, "start").stays_above(level - slack, problem.start, problem.end)
    return holds
