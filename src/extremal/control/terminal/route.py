"""Control problems whose final cost is not a convex quadratic: each is a program over the reachable set."""

from dataclasses import replace

import numpy as np

from extremal.control.reachable_set import NoFarthestPoint, NothingReachable
from extremal.control.terminal.convex import by_tangent, minimise_convex, tangents_proof
from extremal.control.terminal.models import descend, solve_simple
from extremal.control.terminal.ratio import NO_CURVATURE, NO_END, checked_enclosure, solve_ratio
from extremal.control.terminal.search import by_enclosure, by_search, outcome_at, search
from extremal.control.terminal.sets import Ends, against_limits, keeps_limits, saved_motion, scaled_outcome, with_proof
from extremal.control.terminal.sign import Sign, denominator_sign
from extremal.model.combination import bends_up, is_convex_at, tangent
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.functions import Function, Ratio, Root
from extremal.model.outcome import Outcome
from extremal.model.run import Run
from extremal.programs.conditional_gradient import conditional_gradient, tangent_bound
from extremal.programs.objective import Mixture

_NO_PROOF = "the final cost is not known to be convex or concave, so no proof applies"
_ONLY_LOCAL = "conditional gradient finds only a local optimum of this objective; auto looks further"
_NO_SIGN = "the denominator could not be proved to keep its sign"


def solve_terminal(problem: ControlProblem, method: str, run: Run) -> Outcome:
    """Limits on the state are not imposed, only measured in the motion's `limit_miss`. Verdicts allow for them."""
    function = problem.terminal
    if function is None:
        raise ProblemError(f"{method} needs a cost on the final state; use auto")
    if method == "dinkelbach" and (not isinstance(function, Ratio) or problem.running.coefficients):
        raise ProblemError("dinkelbach needs an objective that is a ratio in the final state and no more; use auto")
    ends = Ends(problem, run)
    try:
        outcome = (
            _solve_ratio(ends, function, method) if isinstance(function, Ratio) else _solve(ends, function, method)
        )
    except NothingReachable as empty:
        return empty.outcome
    except NoFarthestPoint as reason:
        if method != "auto":
            raise ProblemError(f"{method} needs a farthest point in every direction, but {reason}; use auto") from None
        outcome = with_proof(descend(ends, function)[0], None, None, str(reason))
    if (outcome.bound is not None or outcome.verdict == "unbounded") and ends.domain:
        outcome = replace(outcome, certificate=outcome.certificate | {"domain": ends.box_proof()})
    return against_limits(problem, outcome)


def _solve(ends: Ends, function: Function, method: str) -> Outcome:
    """Any final cost but a ratio that stands alone."""
    sign = ends.problem.sign
    if method != "auto":
        return _by_name(ends, function, method)
    if isinstance(function, Root) and not ends.has_running_cost and (outcome := _by_square(ends, function)):
        return outcome
    if bends_up(function, sign, ends.domain):
        return minimise_convex(ends, function)
    if not ends.is_bounded:
        return _tangent_ray(ends, function) or with_proof(descend(ends, function)[0], None, None, NO_END)
    if bends_up(function, -sign, ends.domain):
        return by_enclosure(ends, function)
    return by_search(ends, function, search(ends, function), _NO_PROOF)


def _solve_ratio(ends: Ends, ratio: Ratio, method: str) -> Outcome:
    found = denominator_sign(ends, ratio.denominator)
    if isinstance(found, Outcome):
        return found
    if ends.run.explain:
        word, how = "positive" if found.sign > 0 else "negative", "is" if found.proof else "seems to be"
        ends.run.record("Sign of the denominator", f"It {how} {word} on the reachable set.")
    if found.sign < 0:
        ratio = Ratio(-ratio.numerator, -ratio.denominator)
    proof = {"denominator": {"sign": found.sign, "proof": found.proof}}
    if pole := _pole(ends, ratio, found):
        outcome = pole
    elif ends.has_running_cost or method not in ("auto", "dinkelbach"):
        outcome = _solve(ends, ratio, method)
    else:
        outcome = solve_ratio(ends, ratio, found.inside, method == "dinkelbach")
    if found.proof is None:
        return with_proof(outcome, None, None, _NO_SIGN)
    return replace(outcome, certificate=outcome.certificate | proof)


def _pole(ends: Ends, ratio: Ratio, found: Sign) -> Outcome | None:
    """Unbounded, if the denominator falls to zero where the numerator is on the favourable side of it."""
    if not (found.proof and found.inside and found.touching and (path := found.touching.trajectory)):
        return None
    if not (keeps_limits(ends, found.inside) and keeps_limits(ends, found.touching)):
        return None
    if not ends.problem.sign * ratio.numerator(path.final_state) < -1e-6 * ratio.numerator.term_size(path.state_size):
        return None
    note = "the denominator comes as near to zero as you like while the numerator does not"
    certificate = {"kind": "pole", "motions": [saved_motion(found.inside), saved_motion(found.touching)]}
    return Outcome("sign of the denominator", verdict="unbounded", note=note, certificate=certificate)


def _by_square(ends: Ends, root: Root) -> Outcome | None:
    """A root rises with its square, which is smooth."""
    sign = ends.problem.sign * int(root.sign)
    outcome = _solve(ends.for_subproblem(sign=sign), root.inner, "auto")
    if outcome.verdict:
        return replace(outcome, certificate={"kind": "square", "of": outcome.certificate}) if sign < 0 else None
    if outcome.trajectory is None or np.isnan(value := root(outcome.trajectory.final_state)):
        return None
    bound = None if outcome.bound is None else root.sign * float(np.sqrt(max(outcome.bound, 0.0)))
    if ends.run.explain:
        ends.run.record("Solve for the square of the objective", values={"value": value, "bound": bound})
    proof = {"kind": "square", "of": outcome.certificate["proof"]}
    return with_proof(scaled_outcome(outcome, 0.5 / value if value else 0.0), bound, proof, outcome.note)


def _tangent_ray(ends: Ends, function: Function) -> Outcome | None:
    """A concave cost lies below its tangents, so it has no minimum if one of them has none."""
    if ends.problem.limits or isinstance(function, Ratio) or not bends_up(function, -ends.problem.sign, ends.domain):
        return None
    axes = np.eye(len(ends.outputs))
    for far in (1.0, 1e4, 1e8):
        for x in ends.state(far * np.concatenate([axes, -axes])):
            plane = None if ends.run.expired else tangent(function, x[None], np.ones(1))
            if plane and (outcome := solve_simple(ends, plane)).verdict == "unbounded":
                return replace(outcome, certificate={"kind": "tangent-ray", "point": x, "ray": outcome.certificate})
    return None


def _by_name(ends: Ends, function: Function, method: str) -> Outcome:
    """Run the named method, then add whichever proof the curvature at its value allows."""
    sign = ends.problem.sign
    ratio = function if isinstance(function, Ratio) and not ends.has_running_cost else None
    if not ends.is_bounded and not ends.has_running_cost:
        raise NoFarthestPoint("the reachable set is not bounded")
    if method == "level-set":
        best = search(ends, function)
    else:
        best = conditional_gradient(*ends.program(function), ends.run, sign)[0]
    if not np.isfinite(best.value):
        return outcome_at(ends, method, function, best)
    convex, concave = (
        is_convex_at(ratio, best.value, w, ends.domain) if ratio else bends_up(function, w, ends.domain)
        for w in (sign, -sign)
    )
    if convex:
        outcome = outcome_at(ends, method, function, best)
        return _by_ratio_tangent(ends, ratio, best, outcome) if ratio else by_tangent(ends, function, outcome)
    if concave and method == "level-set":
        outcome = by_enclosure(ends, function, best, "level-set, proved by support planes")
        return checked_enclosure(ends, ratio, outcome) if ratio else outcome
    note = _ONLY_LOCAL if method != "level-set" else NO_CURVATURE if ratio else _NO_PROOF
    return replace(outcome_at(ends, method, function, best), note=note)


def _by_ratio_tangent(ends: Ends, ratio: Ratio, best: Mixture, outcome: Outcome) -> Outcome:
    sign = ends.problem.sign
    plane = tangent_bound(ends.reduced(ratio), ends.reachable, sign, best.point)
    if plane is None or not is_convex_at(ratio, plane.bound, sign, ends.domain):
        return replace(outcome, note="no tangent gives a bound")
    return with_proof(outcome, plane.bound, tangents_proof(ends.state(best.point[None]), np.ones(1), plane.proof))
