"""From a state on a switching surface, rounding leaves a step as brief as its own square root. Take it out.

One Newton step in the switches, the final time and the potentials makes up for it. The cocontrol must still vanish
where a sliver at either end has closed, and that settles the final time to full precision.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from extremal.control.final_time.trial import Trial, final_velocity, over_horizon
from extremal.control.laws.law import cell_integrals, merged_steps
from extremal.control.reduced.equations import Equations
from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.trajectory import trajectory
from extremal.model.arrays import Array
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Trajectory
from extremal.model.piecewise import Piecewise

_SLIVER = 1e-6  # of the duration


def without_slivers(problem: ControlProblem, trial: Trial) -> tuple[Trajectory, dict[str, Any]] | None:
    """The motion and its certificate; None if there is no sliver, or the target needs it."""
    solution, end = trial.solution, trial.reduction.equations.problem.end
    given, brief = [make() for make in solution.controls], _SLIVER * (end - problem.start)
    if any(control.degree for control in given) or all(control.lengths.min() > brief for control in given):
        return None
    controls = [_lasting(control, brief) for control in given]
    rough = trajectory(trial.reduction, replace(solution, controls=[each.itself for each in controls]))[0]
    moves = _newton_step(trial, given, controls, final_velocity(problem, rough))
    if abs(moves).max() > 10 * brief or end + moves[-1] > problem.end:
        return None
    shifts = np.split(moves[:-1], np.cumsum([len(each.breaks) - 2 for each in controls])[:-1])
    controls = [
        Piecewise(control.breaks + np.concatenate([[0], shift, moves[-1:]]), control.coefficients)
        for control, shift in zip(controls, shifts, strict=True)
    ]
    reduction = Reduction(Equations(over_horizon(problem, end + moves[-1])))
    if reduction.D.shape != trial.reduction.D.shape or any(each.lengths.min() <= 0 for each in controls):
        return None
    path, certificate = trajectory(reduction, replace(solution, controls=[each.itself for each in controls]))
    ends = (problem.initial, path.initial_state), (problem.final, path.final_state)
    return (path, certificate) if all(region.violation(x, path.state_size)[0] <= 1e-12 for region, x in ends) else None


def _lasting(control: Piecewise, brief: float) -> Piecewise:
    kept, breaks = control.lengths > brief, control.breaks
    return merged_steps(np.concatenate([breaks[:1], breaks[:-1][kept][1:], breaks[-1:]]), control.coefficients[kept, 0])


def _newton_step(trial: Trial, given: list[Piecewise], controls: list[Piecewise], velocity: Array) -> Array:
    """The moves of the switches, and last of the final time."""
    reduction, solution, sweep = trial.reduction, trial.solution, trial.reduction.equations.sweep
    prices, duration = solution.prices / abs(solution.prices).max(), float(np.ptp(sweep.times))
    count, placed = sum(len(each.breaks) - 2 for each in controls) + 1, 0
    miss = reduction.offset + reduction.D @ solution.w
    # The unknowns are the moves as shares of the duration, then the changes in the prices.
    meeting, vanishing = np.zeros((len(prices), count + len(prices) + 1)), []
    meeting[:, count - 1] = (
        duration * reduction.basis[:, 1 : 1 + len(sweep.rows)] @ sweep.final_map @ sweep.rows @ velocity
    )
    for weights, old, control in zip(reduction.weights, given, controls, strict=True):
        levels = control.coefficients[:, 0]
        miss = miss + np.einsum("rcn,nc->r", cell_integrals(weights, control.breaks), levels)
        jumps = -np.diff(np.vstack([old.coefficients[0], levels, old.coefficients[-1]]), axis=0)
        pushes = duration * np.einsum("nrc,nc->nr", weights(control.breaks), jumps)
        bends = duration**2 * np.einsum("nrc,nc,r->n", weights.derivative()(control.breaks), jumps, prices)
        own = np.arange(placed, placed := placed + len(levels) - 1)
        meeting[:, own] = pushes[1:-1].T
        rows = np.column_stack([np.zeros((len(pushes), count)), pushes, -pushes @ prices])
        rows[np.arange(1, len(rows)), np.append(own, count - 1)] = bends[1:]
        vanishing.append(rows)
    meeting[:, -1] = -miss
    system = np.vstack([meeting[1:], *vanishing, np.concatenate([np.zeros(count), prices, [0]])])
    return np.asarray(duration * np.linalg.lstsq(system[:, :-1], system[:, -1], rcond=1e-7)[0][:count])
