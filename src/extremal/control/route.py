"""Choose the method for a control problem."""

from extremal.control.convex import solve_convex
from extremal.control.equations import is_convex_quadratic
from extremal.control.laws.choice import NoLaw
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.outcome import Outcome
from extremal.model.run import Run

_OVER_THE_REACHABLE_SET = ("level-set", "conditional-gradient", "dinkelbach")


def solve_control(problem: ControlProblem, method: str, run: Run) -> Outcome:
    if problem.goal != "cost" and method != "auto":
        raise ProblemError(f"{method} needs a cost over a fixed horizon; for least time or a peak use auto")
    if problem.goal == "time":
        from extremal.control.least_time import least_time

        return least_time(problem, run)
    if problem.goal == "peak":
        from extremal.control.peak import highest_peak

        return highest_peak(problem, run)
    if problem.running.quadratic:
        return _on_mesh(problem, run)
    try:
        outcome = _without_limits(problem, method, run)
    except NoLaw:
        return _on_mesh(problem, run)
    return outcome


def _without_limits(problem: ControlProblem, method: str, run: Run) -> Outcome:
    if method in _OVER_THE_REACHABLE_SET or not is_convex_quadratic(problem.terminal, problem.sign):
        from extremal.control.terminal import solve_terminal

        return solve_terminal(problem, method, run)
    return solve_convex(problem, run, method)


def _on_mesh(problem: ControlProblem, run: Run) -> Outcome:
    from extremal.control.mesh.route import solve_on_mesh

    return solve_on_mesh(problem, run)
