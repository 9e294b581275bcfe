"""From the trial at the least time to its motion, with the costate and multipliers in units of time."""

from dataclasses import replace

import numpy as np

from extremal.control.convex import solve_convex
from extremal.control.final_time.trial import Trial
from extremal.control.trajectory import named_multipliers, trajectory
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
    path, certificate = trajectory(reduction, trial.solution)
    system, end = problem.system, np.array([equations.problem.end])
    before = np.nextafter(end, -np.inf)
    velocity = system.A.at(before)[0] @ path.final_state + system.B.at(before)[0] @ path.control(end)[0]
    terms = trial.separation.costates[-1] * (velocity + system.c.at(before)[0])
    costate, speed = path.costate, -float(terms.sum())
    if costate is None or not speed > 1e-6 * abs(terms).sum():
        return Outcome(method, trajectory=replace(path, costate=None), certificate=_states_only(certificate))
    # The margin closes at this speed, so dividing by it turns changes in the margin into changes in the time.
    multipliers = named_multipliers(equations, trial.solution.prices @ reduction.basis[:, 1:] / speed, 1.0)
    path = replace(path, costate=lambda times: costate(times) / speed)
    return Outcome(method, trajectory=path, certificate=_states_only(certificate), multipliers=multipliers)


def _states_only(certificate: dict[str, object]) -> dict[str, object]:
    given = certificate.get("checkpoints")
    return {"checkpoints": {name: given[name] for name in ("times", "states")}} if isinstance(given, dict) else {}
