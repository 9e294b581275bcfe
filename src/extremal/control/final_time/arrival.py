"""From the trial at the least time to its motion, with the costate and multipliers in units of time."""

from dataclasses import replace
from typing import Any

from extremal.control.convex import solve_convex
from extremal.control.final_time.slivers import without_slivers
from extremal.control.final_time.trial import Trial, final_velocity
from extremal.control.reduced.trajectory import named_multipliers, trajectory
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Outcome
from extremal.model.run import Run

_OVERSHOOT = 1e-10


def arrival(problem: ControlProblem, trial: Trial, run: Run, method: str) -> Outcome:
    reduction, equations = trial.reduction, trial.reduction.equations
    if trial.shortfall < -_OVERSHOOT:
        # The time is set by something that no control affects, so the control has room to spare.
        found = solve_convex(equations.problem, run)
        path = found.trajectory and replace(found.trajectory, costate=None)
        return Outcome(method, trajectory=path, certificate=_states_only(found.certificate))
    if sharper := without_slivers(problem, trial):
        return Outcome(method, trajectory=replace(sharper[0], costate=None), certificate=_states_only(sharper[1]))
    path, certificate = trajectory(reduction, trial.solution)
    terms = trial.separation.costates[-1] * final_velocity(problem, path)
    costate, speed = path.costate, -float(terms.sum())
    if costate is None or not speed > 1e-6 * abs(terms).sum():
        return Outcome(method, trajectory=replace(path, costate=None), certificate=_states_only(certificate))
    # The margin closes at this speed, so dividing by it turns changes in the margin into changes in the time.
    multipliers = named_multipliers(equations, trial.solution.prices @ reduction.basis[:, 1:] / speed, 1.0)
    path = replace(path, costate=lambda times: costate(times) / speed)
    return Outcome(method, trajectory=path, certificate=_states_only(certificate), multipliers=multipliers)


def _states_only(certificate: dict[str, Any]) -> dict[str, Any]:
    given = certificate.get("checkpoints")
    return {"checkpoints": {name: given[name] for name in ("times", "states")}} if isinstance(given, dict) else {}
