"""Run an exact method within the time limit. SymPy is imported only once the size of the problem has passed."""

from extremal.model.errors import ProblemError
from extremal.model.functions import Linear, Ratio
from extremal.model.outcome import Outcome
from extremal.model.program import Program
from extremal.model.run import Run
from extremal.textbook.deadline import in_time

MOST_FOR_TABLEAUX = 60  # variables, and rows other than bounds
MOST_FOR_EQUATIONS = 12  # variables
MOST_FOR_SHOWN_RATIO = 20  # variables, and rows other than bounds


def solve_exactly(problem: Program, method: str, run: Run) -> Outcome:
    _check_size(problem, method)
    try:
        return _solve(problem, method, run)
    except OverflowError:
        return Outcome(method, note="an exact point or value is beyond the range of floating point; change the units")


def _solve(problem: Program, method: str, run: Run) -> Outcome:
    from extremal.textbook.outcomes import Outcomes
    from extremal.textbook.statement import state

    so_far = [Outcome(method)]
    if method in ("wolfe", "beale"):
        from extremal.textbook.beale import beale
        from extremal.textbook.quadratic import solve_quadratic
        from extremal.textbook.wolfe import wolfe

        pivots = wolfe if method == "wolfe" else beale
        outcome = in_time(run, lambda: solve_quadratic(pivots, Outcomes(method, state(problem), run)))
    else:
        from extremal.textbook.first_order import solve_conditions

        divisor = problem.objective.denominator if isinstance(problem.objective, Ratio) else None
        outcome = in_time(run, lambda: solve_conditions(Outcomes(method, state(problem), run), divisor, so_far))
    return outcome or _unfinished(so_far[-1], run)


def small_linear_ratio(problem: Program, run: Run) -> Outcome | None:
    """The method of Charnes and Cooper with its tableaux, or None if the problem is not a small linear ratio."""
    objective, region = problem.objective, problem.region
    parts = (objective.numerator, objective.denominator) if isinstance(objective, Ratio) else (objective,)
    small = max(problem.size, len(region.low)) <= MOST_FOR_SHOWN_RATIO
    if not small or region.curved or not all(isinstance(part, Linear) for part in parts):
        return None
    from extremal.textbook.charnes_cooper import charnes_cooper
    from extremal.textbook.outcomes import Outcomes
    from extremal.textbook.statement import state

    try:
        return in_time(run, lambda: charnes_cooper(Outcomes("charnes-cooper", state(problem), run)))
    except (ProblemError, OverflowError):  # a coefficient such as sqrt(2) is no fraction
        return None


def _check_size(problem: Program, method: str) -> None:
    region = problem.region
    rows = len(region.low) + len(region.curved)
    if method == "graphical" and problem.size != 2:
        raise ProblemError(f"graphical needs two variables, and this problem has {problem.size}; use kkt or auto")
    most = MOST_FOR_TABLEAUX if method in ("wolfe", "beale") else MOST_FOR_EQUATIONS
    if problem.size > most or rows > MOST_FOR_TABLEAUX:
        raise ProblemError(
            f"{method} works in exact arithmetic on up to {most} variables and {MOST_FOR_TABLEAUX} constraints besides "
            f"bounds, and this problem has {problem.size} and {rows}; use auto"
        )


def _unfinished(best: Outcome, run: Run) -> Outcome:
    cause = "an interruption" if run.interrupted else "the time limit"
    note = f"{cause} came before the exact work was done; the method auto is much faster"
    run.record("Stopped", f"{note.capitalize()}.")
    return Outcome(best.method, best.point, note=note, certificate={"kind": "exact", "reason": "none"})
