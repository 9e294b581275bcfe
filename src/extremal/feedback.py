"""Optimal feedback: solve the problem again from each measured state."""

import math
import warnings
from typing import Any

import numpy as np

from extremal.control.ellipsoids import EmptySet
from extremal.control.final_time.instant import best_control
from extremal.control.final_time.lowest import Lowest
from extremal.control.infeasible import empty_set
from extremal.control.replanning.anchor import Plan
from extremal.control.replanning.easing import eased_limits
from extremal.control.replanning.least_miss import distance, least_miss_problem
from extremal.control.replanning.replanner import Replanner, from_state
from extremal.model.arrays import Array, as_number, as_vector, dense
from extremal.model.constraints import FEASIBILITY
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.piecewise import Piecewise
from extremal.model.result import Result
from extremal.model.run import Run
from extremal.solve import new_run, solve_within

_LAST_MOMENT = 1e-9  # in this share of the horizon no control can change anything


class Controller:
    """`controller(t, x)` is the first value of the optimal control from the state x at the time t.

    After each call `status` is "optimal", "feasible" or "infeasible". The last means that the target is out of reach:
    the control is then the one that misses least, `miss` is that distance, and a RuntimeWarning marks the change.
    If the problem could not be solved at all, the same control comes with the status "unknown" and a warning.
    With `hold`, a call gives the mean of the optimal control over that much time, for a loop that holds its output.
    `tol` and `time_limit` are those of `solve`, for each call.
    """

    def __init__(
        self, problem: ControlProblem, *, hold: float = 0.0, tol: float = 1e-6, time_limit: float | None = 60
    ) -> None:
        if not isinstance(problem, ControlProblem):
            raise ProblemError(f"Controller takes a control problem, not a {type(problem).__name__}")
        self.problem, self.hold = problem, as_number(hold, "hold")
        self._options = new_run(tol, time_limit, 0, None, False)
        if self.hold < 0:
            raise ProblemError(f"hold is a length of time, and cannot be {self.hold:g}")
        self.status, self.miss, self._note = "unknown", 0.0, ""
        self._replanner = Replanner(problem) if Replanner.fits(problem) else None
        self._plan: Plan | None = None
        self._slack = _LAST_MOMENT * (problem.end - problem.start) if problem.end < np.inf else 0.0
        if np.array_equal(problem.initial.lower, problem.initial.upper):
            # Reduce the system and load the compiled code now, so that the first calls in the loop are fast too.
            for _ in range(2 if self._replanner else 0):
                self._replan(problem.start, problem.initial.lower)
            self.status, self.miss, self._plan = "unknown", 0.0, None

    def __call__(self, t: float, x: Any) -> Array:
        before, self.status, self._plan = self.status, "unknown", None
        t, x = self._checked(t, x)
        self._plan = plan = self._replan(t, x)
        if self.status == "unknown" or (self.status == "infeasible" and before != "infeasible"):
            warnings.warn(f"at t = {t:.6g}, {self._clause()}", RuntimeWarning, stacklevel=2)
        return _mean(plan.control(), self.hold) if self.hold else plan.now

    @property
    def message(self) -> str:
        """One sentence on the last call."""
        clause = self._clause()
        return f"{clause[0].upper()}{clause[1:]}."

    @property
    def switching_times(self) -> list[float]:
        """When the last call's plan jumps."""
        return list(self._planned().jumps().tolist())

    def plan(self, t: Any) -> Array:
        """The control that the last call planned, at a time or an array of times."""
        return Result("feasible", control_pieces=self._planned()).control(t)

    def _planned(self) -> Piecewise:
        if self._plan is None:
            raise ProblemError("there is no plan before a call of controller(t, x) has succeeded")
        return self._plan.control()

    def _clause(self) -> str:
        if self.status == "infeasible":
            least = "least" if self._plan and self._plan.proved else "as little as could be found"
            return self._note or f"the target is out of reach; this control misses it {least}, by {self.miss:.6g}"
        known = {"optimal": "the control is optimal", "feasible": "the control is feasible, but not proved optimal"}
        return known.get(self.status, self._note or "no control has been found")

    def _checked(self, t: Any, x: Any) -> tuple[float, Array]:
        problem = self.problem
        t = float(t) if isinstance(t, float) else as_number(t, "t")
        if not problem.start - self._slack <= t <= problem.end + self._slack or t == np.inf:
            raise ProblemError(f"t is {t:.10g}, outside the horizon from {problem.start:.10g} to {problem.end:.10g}")
        # A plain vector skips the general conversion, which would take as long as the rest of a call.
        plain = type(x) is np.ndarray and x.shape == (problem.system.states,) and x.dtype == float
        if not (plain and math.isfinite(sum(x.tolist()))):
            x = as_vector(x, "x", problem.system.states)
        return max(t, problem.start), x

    def _replan(self, t: float, x: Array) -> Plan:
        replanner, self._note = self._replanner, ""
        try:
            if t >= self.problem.end - self._slack:
                return self._at_the_end(t, x)
            plan = replanner and replanner.plan(t, x, self._new_run)
            if replanner and plan:
                return self._noted(plan, replanner.missing)
            return self._solved_anew(from_state(self.problem, t, x))
        except EmptySet as empty:
            raise ProblemError(empty_set(empty).note) from None

    def _noted(self, plan: Plan, missing: bool) -> Plan:
        self.status, self.miss = "infeasible" if missing else "optimal" if plan.proved else "feasible", plan.miss
        return plan

    def _new_run(self) -> Run:
        return Run(self._options.tol, self._options.time_limit)

    def _solved_anew(self, problem: ControlProblem) -> Plan:
        result = solve_within(problem, "auto", self._new_run())
        if result.control_pieces:
            return self._noted(_plan_of(result, 0.0), missing=False)
        if result.status == "unknown" and problem.end < np.inf:
            plan = self._missing_least(problem._with(goal="cost"), problem.initial.lower)
            self.miss = plan.miss
            self._note = (
                f"the problem could not be solved; this control only aims at the target, and misses by {plan.miss:.6g}"
            )
            return plan
        if result.status != "infeasible":
            raise ProblemError(f"at t = {problem.start:.6g} the problem is {result.status}: {result.message}")
        fixed = _with_fixed_end(problem, result)
        eased = self._past_the_limits(problem, fixed) if problem.limits else None
        return self._noted(eased or self._missing_least(fixed, problem.initial.lower), missing=True)

    def _past_the_limits(self, problem: ControlProblem, fixed: ControlProblem) -> Plan | None:
        """Where no motion keeps the limits, the best plan within slightly wider ones."""
        limits = eased_limits(fixed, problem.goal == "cost", self._new_run)
        if limits is None:
            return None
        self._note = "the limits on the state cannot be kept; this control keeps to slightly wider ones"
        result = solve_within(problem._with(limits=limits), "auto", self._new_run())
        if result.control_pieces:
            return _plan_of(result, 0.0)
        self._note += ", and misses the target least"
        return self._missing_least(fixed._with(limits=limits), problem.initial.lower)

    def _missing_least(self, problem: ControlProblem, x: Array) -> Plan:
        """Within the limits if they can be kept, and otherwise within those that bind the control alone."""
        if not problem.limits and (plan := Replanner(problem).nearest(problem.start, x, self._new_run)):
            return plan
        aim = least_miss_problem(problem)
        on_control = tuple(each for each in aim.limits if not (each.state.varies or dense(each.state.constant).any()))
        for limits in (aim.limits, on_control):
            result = solve_within(aim._with(limits=limits), "auto", self._new_run())
            if result.control_pieces:
                return _plan_of(result, distance(problem.final, np.array(result.final_state)[: len(x)]))
            self._note = "the limits on the state cannot be kept; this control ignores them and misses the target least"
        raise ProblemError(f"at t = {problem.start:.6g} no admissible control was found: {result.message}")

    def _at_the_end(self, t: float, x: Array) -> Plan:
        problem = self.problem
        u = best_control(Lowest(problem, "controls"), np.zeros(problem.system.inputs))
        scale = np.maximum(abs(x), np.nan_to_num(abs(problem.initial.lower), posinf=0).max())
        missing = problem.final.violation(x, scale)[0] > FEASIBILITY
        control = Piecewise.steps(np.array([t, t]), u[None])
        return self._noted(Plan(u, control.itself, True, distance(problem.final, x) * missing), missing)


def _plan_of(result: Result, miss: float) -> Plan:
    control = result.control_pieces
    assert control is not None
    return Plan(control(control.breaks[0]), control.itself, result.status == "optimal", miss)


def _mean(control: Piecewise, hold: float) -> Array:
    start, end = control.breaks[0], min(control.breaks[0] + hold, control.breaks[-1])
    if not end > start or (control.degree == 0 and end <= control.breaks[1]):
        return control(start)
    return np.asarray(control.antiderivative()(end) / (end - start))


def _with_fixed_end(problem: ControlProblem, result: Result) -> ControlProblem:
    """Where least time has no horizon, the miss is taken at the last time that its proof had to look at."""
    if problem.end < np.inf:
        return problem._with(goal="cost")
    spans = result.certificate.get("spans")
    if not spans:
        raise ProblemError(f"at t = {problem.start:.6g} there is no time at which to aim: {result.message}")
    return problem._with(goal="cost", end=spans[-1]["end"])
