"""The best plan from a measured state: one that meets the target if any does, and else one that misses it least."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from extremal.control.infeasible import without_objective
from extremal.control.laws.groups import NoLaw
from extremal.control.reduced.equations import is_convex_quadratic
from extremal.control.reduced.solution import NoMinimum, OutOfReach
from extremal.control.replanning.anchor import Anchor, Plan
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

    def plan(self, t: float, x: Array, new_run: Callable[[], Run]) -> Plan | None:
        """None if these methods cannot settle the problem."""
        try:
            if self.missing and (plan := self.nearest(t, x, new_run)) and _truly_misses(plan, x):
                return plan
            self.missing = False
            return self._planned(False, t, x, new_run)
        except OutOfReach as proof:
            self.missing = True
            plan = self.nearest(t, x, new_run, self.anchors[False])
            return plan if plan and (not proof.capped or _truly_misses(plan, x)) else None
        except (NoMinimum, NoLaw):
            return None

    def nearest(self, t: float, x: Array, new_run: Callable[[], Run], guide: Anchor | None = None) -> Plan | None:
        with suppress(OutOfReach, NoMinimum, NoLaw):
            return self._planned(True, t, x, new_run, guide)
        return None

    def _planned(
        self, soft: bool, t: float, x: Array, new_run: Callable[[], Run], guide: Anchor | None = None
    ) -> Plan | None:
        anchor = self.anchors[soft]
        if not (anchor and anchor.serves(t)):
            guide = guide or anchor
            anchor = self.anchors[soft] = Anchor(from_state(self.problems[soft], t, x), soft)
        if guide and (multipliers := guide.multipliers()) is not None:
            anchor.start_from(multipliers, t, x)
        return anchor.quick_plan(t, x) or anchor.plan(t, x, new_run())


def _truly_misses(plan: Plan, x: Array) -> bool:
    return plan.proved and plan.miss > _ROUNDING * float(np.abs(x).max())
