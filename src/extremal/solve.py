"""Choose a method, run it, and conclude."""

import difflib
from numbers import Integral, Real
from typing import Any

from extremal.model.conclusion import conclude
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.outcome import Outcome
from extremal.model.program import Program
from extremal.model.result import Result
from extremal.model.run import Run

TEXTBOOK_METHODS = ("stationary", "lagrange", "kkt", "graphical", "wolfe", "beale")
PROGRAM_METHODS = ("auto", "level-set", "conditional-gradient", "dinkelbach", "charnes-cooper", *TEXTBOOK_METHODS)
CONTROL_METHODS = ("auto", "adaptive", "level-set", "conditional-gradient", "dinkelbach", "backward-flow")
MOST_GRID_STEPS = 10_000_000


def solve(
    problem: Program | ControlProblem,
    method: str = "auto",
    *,
    tol: float = 1e-6,
    time_limit: float | None = 60,
    seed: int = 0,
    grid: int | None = None,
    explain: bool = False,
) -> Result:
    """Find the global optimum, with a bound that proves it.

    `tol` is the relative gap at which a result is optimal. `grid=N` restricts the controls to N equal constant
    steps. `explain=True` keeps the method's steps in `result.steps`.
    """
    return solve_within(problem, method, new_run(tol, time_limit, seed, grid, explain))


def new_run(tol: Any, time_limit: Any, seed: Any, grid: Any, explain: bool) -> Run:
    """Check the options and start the clock."""
    time_limit = float("inf") if time_limit is None else time_limit
    if not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise ProblemError(f"tol must be a number between 0 and 1, not {tol!r}")
    if not (isinstance(time_limit, Real) and float(time_limit) > 0):
        raise ProblemError(f"the time limit must be a positive number of seconds, not {time_limit!r}")
    if not (isinstance(seed, Integral) and int(seed) >= 0):
        raise ProblemError(f"the seed must be a whole number, zero or more, not {seed!r}")
    if not (grid is None or (isinstance(grid, Integral) and 1 <= int(grid) <= MOST_GRID_STEPS)):
        raise ProblemError(f"grid must be a whole number of steps from 1 to {MOST_GRID_STEPS:,}, not {grid!r}")
    return Run(float(tol), float(time_limit), int(seed), None if grid is None else int(grid), bool(explain))


def solve_within(problem: Program | ControlProblem, method: str, run: Run) -> Result:
    """`solve`, under a run that the caller can watch and interrupt."""
    if not isinstance(problem, Program | ControlProblem):
        raise ProblemError(f"solve takes a problem, not a {type(problem).__name__}; read a file with load")
    _check_method(problem, method)
    if isinstance(problem, Program):
        return conclude(problem, _solve_program(problem, method, run), run)
    from extremal.control.route import solve_control

    return conclude(problem, solve_control(problem, method, run), run)


def _solve_program(problem: Program, method: str, run: Run) -> Outcome:
    if run.grid:
        raise ProblemError("grid applies to control problems only, and this problem has no dynamics")
    if method in TEXTBOOK_METHODS:
        from extremal.textbook.route import solve_exactly

        return solve_exactly(problem, method, run)
    if method == "charnes-cooper" and run.explain:
        from extremal.textbook.route import small_linear_ratio

        if outcome := small_linear_ratio(problem, run):
            return outcome
    from extremal.programs.route import solve_program

    return solve_program(problem, method, run)


def _check_method(problem: Program | ControlProblem, method: str) -> None:
    kind, methods = (
        ("program", PROGRAM_METHODS) if isinstance(problem, Program) else ("control problem", CONTROL_METHODS)
    )
    if method in methods:
        return
    if method in PROGRAM_METHODS + CONTROL_METHODS:
        raise ProblemError(f"{method} does not apply to a {kind}; use one of {', '.join(methods)}")
    close = difflib.get_close_matches(str(method).lower(), methods, n=1)
    hint = f"did you mean {close[0]}?" if close else f"use one of {', '.join(methods)}"
    raise ProblemError(f"there is no method {method!r}; {hint}")
