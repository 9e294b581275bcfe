"""The peak of an output under limits or final constraints.

A search over fixed final times finds a high value. Least time then shows that, within the limits, no output gets a
little higher at any time; if one does, the search goes on from there. Last, the motion is carried on to the end.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import optimize

from extremal.control.infeasible import without_objective
from extremal.control.least_time import least_time
from extremal.control.mesh.excess import limit_miss
from extremal.control.peak import highest_peak
from extremal.control.route import solve_control
from extremal.model.conclusion import ZERO, control_value, control_violation
from extremal.model.constraints import FEASIBILITY
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.functions import Linear
from extremal.model.outcome import Outcome
from extremal.model.region import Region
from extremal.model.run import Run
from extremal.model.scaled_controls import scaled_controls
from extremal.model.sets import as_region

METHOD = "search over the time of the peak, proved by least time"
_FIRST_TIMES = 8
_MOST_CLIMBS = 30
_SOONEST = 1e-9  # of the horizon


def limited_peak(problem: ControlProblem, run: Run) -> Outcome:
    quiet = replace(run, explain=False, listener=None, history=[])
    whole = _any_motion(problem, quiet)
    if whole.verdict or not whole.trajectory:
        return whole
    outcome = _peak_if_no_limit_binds(problem, run) or _Search(problem, run, quiet).outcome()
    path = outcome.trajectory
    if path is None:
        return outcome
    time, x = float(path.control.breaks[-1]), path.final_state
    if time == problem.end and problem.final.violation(x, path.state_size)[0] <= FEASIBILITY:
        return outcome
    after = problem._with(start=time, initial=as_region(x, len(x), "x(t0)", "initial"))
    rest = _any_motion(after, quiet) if time < problem.end else Outcome(METHOD)
    if rest.trajectory and not control_violation(after, rest.trajectory, run.tol):
        onward = {"control": rest.trajectory.control, "checkpoints": rest.certificate.get("checkpoints")}
        return replace(outcome, certificate=outcome.certificate | {"onward": onward})
    if run.expired:
        return Outcome(METHOD, note="the time limit came first")
    raise ProblemError(
        f"the output can reach {control_value(problem, path)[0]:.6g} at t = {time:.6g}, but no motion was found that "
        "goes on from there to meet the constraints; a peak that later constraints hold down is not solved, so "
        "maximise the output at a fixed final time"
    )


def _any_motion(problem: ControlProblem, run: Run) -> Outcome:
    return solve_control(without_objective(problem)._with(goal="cost"), "auto", run)


def _peak_if_no_limit_binds(problem: ControlProblem, run: Run) -> Outcome | None:
    """Bounds on single controls may bind, since they can be moved into the system."""
    scaled = scaled_controls(problem)
    plain = scaled.problem if scaled else problem
    free = highest_peak(plain._with(limits=(), final=Region(problem.system.states)), run)
    if scaled:
        free = replace(scaled.unscaled(free), certificate=free.certificate | {"scaled": True})
    if free.trajectory is None or free.bound is None:
        return None
    return free if not problem.limits or limit_miss(problem, free.trajectory) <= FEASIBILITY else None


class _Search:
    def __init__(self, problem: ControlProblem, run: Run, quiet: Run) -> None:
        n = problem.system.states
        if any(output.c[n:].any() for output in problem.outputs):
            raise ProblemError("under limits that bind, the output of a peak may hold only states, not controls")
        self.problem, self.run, self.quiet = problem._with(final=Region(n)), run, quiet
        self.outputs = [Linear(output.c[:n], output.k) for output in problem.outputs]
        self.span = problem.end - problem.start
        self.best, self.value, self.size = Outcome(METHOD), -np.inf, 0.0

    def outcome(self) -> Outcome:
        for output, time in product(self.outputs, np.linspace(self.problem.start, self.problem.end, _FIRST_TIMES + 1)):
            self._height(output, float(time))
        if self.best.trajectory is None:
            return self.best
        proofs = [self._ceiling(output) for output in self.outputs]
        certificate: dict[str, Any] = {"checkpoints": self.best.certificate.get("checkpoints")}
        found = Outcome(METHOD, trajectory=self.best.trajectory, certificate=certificate)
        if None in proofs:
            return replace(found, note="" if self.run.expired else "a higher peak could not be ruled out")
        return replace(found, bound=self._level, certificate=certificate | {"kind": "peak", "ceilings": proofs})

    @property
    def _level(self) -> float:
        size = self.size if abs(self.value) <= ZERO * self.size else abs(self.value)
        return self.value + 0.9 * self.run.tol * size

    def _ceiling(self, output: Linear) -> dict[str, Any] | None:
        """A level that the output never reaches, with the proof."""
        for _ in range(_MOST_CLIMBS):
            level = self._level
            higher = least_time(self.problem._reaching(output, level), self.quiet)
            self.run.report(self.value, None)
            if self.run.explain:
                text = "Least time looks for a motion within the limits that takes the output to the level."
                self.run.record("Peak under limits", text, {"value": self.value, "level": level})
            if higher.verdict == "infeasible":
                return {"level": level, "spans": higher.certificate["spans"]}
            if higher.trajectory:
                self._climb(output, float(higher.trajectory.control.breaks[-1]))
            if not self._level > level:
                break
        return None

    def _climb(self, output: Linear, time: float) -> None:
        """Find the next top after this time."""
        reach, height = min(self.span / _FIRST_TIMES, self.problem.end - time), self._height(output, time)
        if height > -np.inf and reach > 0:
            optimize.minimize_scalar(
                lambda step: -max(self._height(output, time + step), height - self.size),
                bounds=(0, reach),
                options={"xatol": 1e-7 * self.span, "maxiter": 30},
            )

    def _height(self, output: Linear, time: float) -> float:
        """The greatest output at one time. The best motion is kept."""
        if self.run.expired:
            return -np.inf
        end = min(max(time, self.problem.start + _SOONEST * self.span), self.problem.end)
        fixed = self.problem._with(goal="cost", end=end, terminal=output)
        outcome = solve_control(fixed, "auto", self.quiet)
        if outcome.verdict == "unbounded":
            raise ProblemError(f"the output has no bound at t = {end:.6g}, so it has no peak; bound the controls")
        path = outcome.trajectory
        if path is None or control_violation(fixed, path, self.run.tol):
            return -np.inf
        value, size = control_value(fixed, path)
        if value > self.value:
            self.best, self.value, self.size = outcome, value, size
        return value
