"""Send a program to the methods in which a local optimum is global, or else to the global search."""

from extremal.model.conclusion import conclude
from extremal.model.errors import ProblemError
from extremal.model.functions import Ratio, Smooth
from extremal.model.outcome import Outcome
from extremal.model.program import Program
from extremal.model.run import Run
from extremal.programs.convex.methods import solve_convex

_REFUSALS = {
    "charnes-cooper": (
        "charnes-cooper needs convex constraints and a ratio of formulas whose denominator keeps one sign: convex over "
        "concave to minimise, or concave over convex to maximise, with a numerator that is not negative unless the "
        "denominator is linear; use dinkelbach or auto"
    ),
    "conditional-gradient": (
        "conditional-gradient needs constraints that are known to be convex, and any denominator to keep one sign; "
        "use auto"
    ),
}
_WIDE_GAP = 1e-6  # below this the global search would close no more of a gap


def solve_program(problem: Program, method: str, run: Run) -> Outcome:
    if method in ("dinkelbach", "charnes-cooper") and not isinstance(problem.objective, Ratio):
        raise ProblemError(f"{method} needs an objective that is one ratio, numerator / denominator; use auto")
    outcome = None if method == "level-set" else solve_convex(problem, method, run)
    if outcome is None and method in _REFUSALS:
        if run.expired:
            return Outcome(method, note="the time limit came first")
        raise ProblemError(_REFUSALS[method])
    if outcome is not None and (method != "auto" or run.expired or _is_settled(problem, outcome, run)):
        return outcome
    from extremal.programs.global_route import solve_globally

    searched = solve_globally(problem, method, run)
    return searched if outcome is None else _better(problem, outcome, searched, run)


def _is_settled(problem: Program, outcome: Outcome, run: Run) -> bool:
    """Whether the global search could add nothing. It cannot see into a user's function."""
    objective = problem.objective
    parts = (objective.numerator, objective.denominator) if isinstance(objective, Ratio) else (objective,)
    if outcome.verdict or outcome.multipliers is not None or any(isinstance(part, Smooth) for part in parts):
        return True
    gap = conclude(problem, outcome, run).gap
    return gap is not None and gap <= _WIDE_GAP


def _better(problem: Program, own: Outcome, searched: Outcome, run: Run) -> Outcome:
    """The search's outcome, if it settles more and does not contradict the point or the bound that are in hand."""
    first, second = conclude(problem, own, run), conclude(problem, searched, run)
    if first.value is None:
        return own if second.status == "unknown" else searched
    if second.status == "unbounded":
        return searched if first.bound is None else own
    if second.bound is None or problem.sign * (second.bound - first.value) > run.tol * abs(first.value):
        return own
    return searched if second.status != "feasible" or first.bound is None else own
