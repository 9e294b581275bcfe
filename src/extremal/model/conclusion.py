"""The one place where a point and a bound become a status."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.constraints import FEASIBILITY
from extremal.model.control_problem import ControlProblem
from extremal.model.functions import Smooth
from extremal.model.outcome import Outcome, Trajectory
from extremal.model.program import Program
from extremal.model.result import Result, Status
from extremal.model.run import Run

ZERO = 1e-12  # a value below this fraction of its terms is zero up to rounding
_MOST_OVERLAP = 1e-6  # a bound that passes the value by more is wrong, however loose the tolerance


def relative_gap(value: float, bound: float, term_size: Callable[[], float]) -> float:
    """|value - bound| over |value|, or over the size of the terms where they cancel to zero."""
    distance = abs(value - bound)
    if distance <= ZERO * abs(value):
        return distance / abs(value) if distance else 0.0
    terms = term_size()
    size = terms if np.isfinite(terms) and abs(value) <= ZERO * terms else abs(value)
    return distance / size if size else np.inf


def program_term_size(problem: Program, x: Array) -> float:
    """The size of the objective's terms at x or, if they all vanish there, at a point of typical size."""
    size = problem.objective.term_size(x)
    if isinstance(problem.objective, Smooth):  # its terms are hidden, but they show where they no longer cancel
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            nearby = abs(problem.objective(np.clip(0.99 * x, problem.region.lower, problem.region.upper)))
            size = max(size, nearby) if np.isfinite(nearby) else size
    if size:
        return size
    ends = abs(np.array([problem.region.lower, problem.region.upper]))
    nearest = np.where(ends > 0, ends, np.inf).min(axis=0)
    typical = np.where(np.isfinite(nearest), nearest, abs(x).max() or 1.0)
    size = problem.objective.term_size(np.where(x != 0, x, typical))
    return size if np.isfinite(size) else 0.0  # that point may lie outside the domain


def control_value(problem: ControlProblem, path: Trajectory) -> tuple[float, float]:
    """The objective along a trajectory, and the size of its terms."""
    end = float(path.control.breaks[-1])
    if problem.goal == "time":
        return end, abs(problem.start) + abs(end)
    if problem.goal == "peak":
        z = np.concatenate([path.final_state, path.control(end)])
        best = max(problem.outputs, key=lambda output: output(z))
        return best(z), best.term_size(np.concatenate([path.state_size, path.control(end)]))
    if problem.terminal is None:
        return path.running_cost, path.running_size
    size = max(problem.terminal.term_size(path.state_size), problem.terminal.term_size(path.final_state))
    return problem.terminal(path.final_state) + path.running_cost, size + path.running_size


def control_violation(problem: ControlProblem, path: Trajectory, tol: float) -> str:
    """The label of a constraint that the trajectory breaks, or an empty string."""
    ends = [(problem.initial, path.initial_state), (problem.final, path.final_state)]
    goes_on = problem.goal == "peak" and path.control.breaks[-1] < problem.end
    for region, x in ends[:1] if goes_on else ends:
        share, label = region.violation(x, path.state_size)
        if share > FEASIBILITY:
            return label
    return path.flaw if path.limit_miss <= max(tol, FEASIBILITY) else "a limit on the state"


def conclude(problem: Program | ControlProblem, outcome: Outcome, run: Run) -> Result:
    """Recompute the value, check feasibility and the gap, and name the status."""
    common: dict[str, Any] = {"method": outcome.method, "certificate": outcome.certificate, "tol": run.tol}
    common |= {"grid": run.grid, "steps": tuple(run.steps), "history": tuple(run.history), "problem": problem}
    bound = float(outcome.bound) if outcome.bound is not None and np.isfinite(outcome.bound) else None
    if outcome.verdict:
        bound = bound if outcome.verdict == "unattained" else None
        return Result(outcome.verdict, message=_sentence(outcome.note), bound=bound, exact=outcome.exact, **common)

    value, term_size, broken, fields = _examine(problem, outcome, run)
    if broken or not np.isfinite(value):
        cause = f"the best point found misses {broken}" if broken else ""
        return Result("unknown", message=_sentence("no feasible point was found", outcome.note or cause), **common)

    note = outcome.note
    gap = None if bound is None else relative_gap(value, bound, term_size)
    if bound is not None and gap is not None and problem.sign * (bound - value) > 0:
        if gap <= min(max(run.tol, FEASIBILITY), _MOST_OVERLAP):
            bound, gap = value, 0.0
        else:
            bound, gap, note = None, None, "the bound contradicted the value, a sign of rounding trouble"
    status: Status = "optimal" if gap is not None and gap <= run.tol else "feasible"
    message = _message(status, problem.sign, value, bound, note, run)
    fields |= {"multipliers": outcome.multipliers, "exact": outcome.exact}
    gap = gap if gap is not None and np.isfinite(gap) else None
    return Result(status, message=message, value=value + 0.0, bound=bound, gap=gap, **fields, **common)


def _examine(
    problem: Program | ControlProblem, outcome: Outcome, run: Run
) -> tuple[float, Callable[[], float], str, dict[str, Any]]:
    """The value, the size of its terms, any broken constraint, and the result's fields for the point."""
    x, path = outcome.point, outcome.trajectory
    if isinstance(problem, Program) and x is not None:
        share, label = problem.region.violation(x)
        broken = label if share > FEASIBILITY else ""
        fields: dict[str, Any] = {"variables": problem.name_point(x)}
        return problem.objective(x), lambda: program_term_size(problem, x), broken, fields
    if isinstance(problem, ControlProblem) and path is not None:
        value, size = control_value(problem, path)
        switches = path.control.jumps() if path.switching_times is None else path.switching_times
        fields = {"switching_times": switches.tolist(), "final_time": float(path.control.breaks[-1])}
        fields |= {"initial_state": path.initial_state.tolist(), "final_state": path.final_state.tolist()}
        fields |= {"control_pieces": path.control, "trajectory": path}
        return value, lambda: size, control_violation(problem, path, run.tol), fields
    return np.nan, lambda: 0.0, "", {}


def _message(status: Status, sign: int, value: float, bound: float | None, note: str, run: Run) -> str:
    scope = f" over controls that are constant on {run.grid} steps" if run.grid else ""
    if status == "optimal":
        return _sentence(f"the global {'minimum' if sign > 0 else 'maximum'}{scope} is {value:.10g}")
    if run.expired and not note:
        note = "the search was interrupted" if run.interrupted else "the time limit came first"
    proof = "with no bound to prove it" if bound is None else f"and nothing does better than {bound:.10g}"
    return _sentence(f"the best value found{scope} is {value:.10g}, {proof}", note)


def _sentence(*clauses: str) -> str:
    text = "; ".join(clause for clause in clauses if clause).rstrip(".")
    return f"{text[:1].upper()}{text[1:]}."
