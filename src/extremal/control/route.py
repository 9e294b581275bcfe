"""Choose the method for a control problem."""

from dataclasses import replace

from extremal.control.convex import solve_convex
from extremal.control.express.route import solve_express
from extremal.control.laws.groups import NoLaw
from extremal.control.reduced.equations import is_convex_quadratic
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.functions import Linear
from extremal.model.outcome import Outcome
from extremal.model.run import Run

_OVER_THE_REACHABLE_SET = ("level-set", "conditional-gradient", "dinkelbach")
_UNSEEN_EXCESS = 1e-9  # a limit that is passed by less than this share of its terms does not bind


def solve_control(problem: ControlProblem, method: str, run: Run) -> Outcome:
    if method != "auto":
        _check_applies(problem, method)
    if problem.goal == "time":
        from extremal.control.least_time import least_time

        return least_time(problem, run)
    if problem.goal == "peak":
        from extremal.control.peak import highest_peak

        return highest_peak(problem, run)
    if problem.running.quadratic:
        return _on_mesh(problem, method, run, "a quadratic running cost on the state")
    try:
        outcome = _without_limits(problem, method, run)
    except NoLaw as reason:
        return _on_mesh(problem, method, run, f"these controls, since {reason}")
    if not problem.limits or outcome.verdict in ("infeasible", "undefined"):
        return outcome
    if outcome.trajectory is not None:
        from extremal.control.mesh.excess import limit_miss

        path = replace(outcome.trajectory, limit_miss=limit_miss(problem, outcome.trajectory))
        # A pulse that only an artificial cap held back says nothing of the answer under the limits.
        if path.limit_miss <= _UNSEEN_EXCESS and not (outcome.note and method == "auto" and _is_convex(problem)):
            return replace(outcome, trajectory=path)
    elif outcome.verdict and not _is_convex(problem) and outcome.certificate["kind"] != "ray":
        return outcome  # the verdicts of `terminal` allow for the limits
    return _on_mesh(problem, method, run, "limits on the state that bind")


def _is_convex(problem: ControlProblem) -> bool:
    return is_convex_quadratic(problem.terminal, problem.sign)


def _check_applies(problem: ControlProblem, method: str) -> None:
    linear_at_the_end = problem.terminal is None or isinstance(problem.terminal, Linear)
    if problem.goal != "cost":
        raise ProblemError(f"{method} needs a cost over a fixed horizon; for least time or a peak use auto")
    if method == "adaptive" and (problem.running.polynomial or not linear_at_the_end):
        raise ProblemError("adaptive needs an objective that is linear, but for abs(u) and norm(u); use auto")
    if method == "backward-flow" and not problem.running.polynomial:
        raise ProblemError("backward-flow needs a running cost that is a convex polynomial in the controls; use auto")


def _without_limits(problem: ControlProblem, method: str, run: Run) -> Outcome:
    run.by_flow = method == "backward-flow"
    if method in _OVER_THE_REACHABLE_SET or not _is_convex(problem):
        from extremal.control.terminal.route import solve_terminal

        return solve_terminal(problem, method if method in _OVER_THE_REACHABLE_SET else "auto", run)
    outcome = (None if run.grid or run.explain else solve_express(problem)) or solve_convex(problem, run)
    if method == "adaptive" and method not in outcome.method:
        return replace(outcome, method=f"adaptive ({outcome.method})")
    return outcome


def _on_mesh(problem: ControlProblem, method: str, run: Run, cause: str) -> Outcome:
    if method != "auto":
        raise ProblemError(f"{method} does not apply with {cause}; use auto")
    from extremal.control.mesh.route import solve_on_mesh

    return solve_on_mesh(problem, run)
