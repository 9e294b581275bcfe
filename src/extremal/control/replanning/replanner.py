"""The best plan from a measured state: one that meets the target if any does, and else one that misses it least."""

from contextlib import suppress

import numpy as np

from extremal.control.equations import is_convex_quadratic
from extremal.control.infeasible import without_objective
from extremal.control.laws.choice import NoLaw
from extremal.control.replanning.anchor import Anchor, Plan
from extremal.control.solution import NoMinimum, OutOfReach
from extremal.model.arrays import Array
from extremal.model.control_problem import ControlProblem
from extremal.model.run import Run
from extremal.model.sets import as_region

_ROUNDING = 1e-9  # a miss below this share of the state is no proof that the target is out of reach


def from_state(problem: ControlProblem, t: float, x: Array) -> ControlProblem:
    return problem._with(start=t, initial=as_region(x, len(x), "x(t0)", "initial"))


class Replanner:
    """Keeps a reduced system for each of the two aims, and makes a new one only when the old no longer serves."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problems = problem, without_objective(problem)
        self.anchors: list[Anchor | None] = [None, None]
        self.missing = False

    @staticmethod
    def fits(problem: ControlProblem) -> bool:
        plain = problem.goal == "cost" and not problem.limits and not problem.running.quadratic
        return plain and is_convex_quadratic(problem.terminal, problem.sign)

    def quick_plan(self, t: float, x: Array) -> Plan | None:
        """With the aim of the last call, by the compiled method alone."""
        anchor = self.anchors[self.missing]
        plan = anchor.quick_plan(t, x) if anchor and anchor.serves(t) else None
        return None if plan and self.missing and not _truly_misses(plan, x) else plan

    def plan(self, t: float, x: Array, run: Run) -> Plan | None:
        """None if these methods cannot settle the problem."""
        with suppress(NoMinimum, NoLaw):
            if self.missing and (plan := self.nearest(t, x, run)) and _truly_misses(plan, x):
                return plan
            try:
                plan, self.missing = self._anchor(False, t, x).plan(t, x, run), False
            except OutOfReach as proof:
                plan, self.missing = None if proof.capped else self.nearest(t, x, run), True
            return plan
        return None

    def nearest(self, t: float, x: Array, run: Run) -> Plan | None:
        with suppress(OutOfReach):
            return self._anchor(True, t, x).plan(t, x, run)
        return None

    def _anchor(self, soft: bool, t: float, x: Array) -> Anchor:
        anchor = self.anchors[soft]
        if not (anchor and anchor.serves(t)):
            anchor = self.anchors[soft] = Anchor(from_state(self.problems[soft], t, x), soft)
        return anchor


def _truly_misses(plan: Plan, x: Array) -> bool:
    return plan.proved and plan.miss > _ROUNDING * float(np.abs(x).max())
