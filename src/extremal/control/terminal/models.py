"""Minimise a smooth final cost, with any running cost on the control, through a sequence of convex quadratic models.

Each model is a control problem that is solved exactly, so every iterate has exact switches. This is Newton's method,
and a proximal term stands in for a line search.
"""

from dataclasses import replace

import numpy as np

from extremal.control.convex import solve_convex
from extremal.control.reachable_set import NothingReachable
from extremal.control.terminal.sets import Ends, certificate_for, silent, value_of
from extremal.model.arrays import Array
from extremal.model.combination import where_positive
from extremal.model.conclusion import control_violation
from extremal.model.functions import Function, Linear, Quadratic
from extremal.model.outcome import Outcome
from extremal.programs.conditional_gradient import first_point
from extremal.programs.objective import Objective

METHOD = "sequential quadratic models"
NOWHERE_DEFINED = "the final cost is undefined at every reachable state that was tried"
_MOST_MODELS = 80
_MOST_REFUSALS = 16
_MOST_GROWTH = 1e6  # of the outputs, beyond which the cost is taken to have no minimum
_LEAST_DAMPING = 1e-3


def solve_simple(ends: Ends, function: Function | None) -> Outcome:
    """The problem with a linear or convex quadratic final cost in place of its own. Its dual becomes the proof."""
    outcome = solve_convex(ends.problem._with(terminal=function), silent(ends.run))
    if outcome.verdict == "infeasible":
        raise NothingReachable(outcome)
    if outcome.verdict:
        return outcome
    path = outcome.trajectory
    path = None if path is None or control_violation(ends.problem, path, ends.run.tol) else path
    return replace(outcome, trajectory=path, certificate=certificate_for(outcome.certificate, outcome.certificate))


def descend(ends: Ends, function: Function, start: Outcome | None = None) -> tuple[Outcome, Function | None]:
    """A local optimum, no worse than `start`. If it solves an undamped model, that comes too, and lends its bound."""
    sign, cost = ends.problem.sign, where_positive(function)
    objective = Objective(ends.reduced(cost if ends.has_running_cost else function), sign)
    best, best_model = start or Outcome(METHOD, note=NOWHERE_DEFINED), None
    with np.errstate(all="ignore"):
        y, first_scale = _starting_point(ends, objective, start)
        least, scale, damping, refusals, settled = sign * value_of(cost, best), first_scale, 0.0, 0, 0
        for step in range(_MOST_MODELS if np.isfinite(objective.gain(y)) else 0):
            model = _model(ends, objective, y, scale, damping)
            trial = solve_simple(ends, model)
            if ends.run.expired and best.trajectory:
                break
            value, noise = sign * value_of(cost, trial), 1e-14 * _size(function, trial)
            # A model with no minimum is answered with an enormous control and no bound.
            runs_away = trial.bound is None and ends.box is None and not damping
            if trial.trajectory is None or not np.isfinite(value) or value > least + 10 * noise or runs_away:
                damping, refusals = max(10 * damping, _LEAST_DAMPING), refusals + 1
            else:
                before, y = y, ends.outputs @ trial.trajectory.final_state
                settled, scale = settled + 1 if value >= least - noise else 0, np.maximum(scale, abs(y))
                best, best_model, least = trial, None if damping else model, value
                _note_step(ends, step, sign * value, damping)
                if settled > 1 or (not damping and (abs(y - before) <= 1e-11 * scale).all()):
                    break
                damping = damping / 10 if damping > _LEAST_DAMPING else 0.0
            if refusals > _MOST_REFUSALS or ends.run.expired or (scale > _MOST_GROWTH * first_scale).any():
                break
    return replace(best, method=METHOD), best_model


def _size(function: Function, outcome: Outcome) -> float:
    path = outcome.trajectory
    return function.term_size(path.final_state) + path.running_size if path else 0.0


def _note_step(ends: Ends, step: int, value: float, damping: float) -> None:
    ends.run.report(value, None, step)
    if ends.run.explain:
        ends.run.record(
            "Solve a quadratic model of the final cost", values={"k": step, "value": value, "damping": damping}
        )


def _starting_point(ends: Ends, objective: Objective, start: Outcome | None) -> tuple[Array, Array]:
    """A point at which the cost is defined, reachable if one is found, and the natural size of each output."""
    path = start.trajectory if start else None
    if ends.box:
        size = abs(ends.box.points).max(axis=0)
        y = None if path is None else ends.outputs @ path.final_state
        y = first_point(objective, ends.reachable, ends.run, y).point
    else:
        path = path or solve_simple(ends, None).trajectory
        y = ends.outputs @ path.final_state if path else np.zeros(len(ends.outputs))
        size = abs(ends.outputs) @ path.state_size if path else y
    size = np.where(size > 0, size, size.max() or 1.0)
    if np.isfinite(objective.gain(y)):
        return y, size
    random = np.random.default_rng(ends.run.seed)
    trials = np.vstack(
        [y, size, -size, size * random.uniform(-1, 1, (200, len(y))) * 10 ** random.uniform(-3, 2, (200, 1))]
    )
    return trials[np.isfinite(objective.gains(trials)).argmax()], size


def _model(ends: Ends, objective: Objective, y: Array, scale: Array, damping: float) -> Function:
    """The Taylor polynomial at y with only its convex part, plus the proximal term, as a function of the state."""
    sign, gain, below = ends.problem.sign, objective.gain(y), objective.parts(y[None])[1][0]
    slope = np.nan_to_num(-objective.slope(y, gain) / below, posinf=0.0, neginf=0.0)
    hessian = -objective.bends(y, np.diag(scale), gain) * scale / below
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T, posinf=0.0, neginf=0.0) / 2)
    steepness = float(abs(slope) @ scale) + max(float(curvatures[-1]), 0.0) * 1e-3
    curvatures = np.where(curvatures > 1e-9 * (steepness + curvatures[-1]), curvatures, 0.0)
    curvatures += damping * (steepness or 1.0)
    rows = np.sqrt(curvatures / 2)[:, None] * axes.T / scale
    # In the sense to be minimised the model is -gain + slope·(y' - y) + |rows (y' - y)|².
    middle = rows @ y
    b, k = (slope - 2 * middle @ rows) @ ends.outputs, -gain - slope @ y + middle @ middle
    rows = rows @ ends.outputs
    return Quadratic(sign * rows.T @ rows, sign * b, sign * k) if rows.any() else Linear(sign * b, sign * k)
