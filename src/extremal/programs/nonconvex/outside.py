"""Bounds from SCIP: Dinkelbach's method from our best point, with each subproblem solved globally."""

import numpy as np

from extremal.engines.frame import Frame
from extremal.engines.scip import ScipAnswer, ScipModel
from extremal.model.arrays import Array
from extremal.model.domain import poles, within_domain
from extremal.model.entrywise import is_written_out
from extremal.model.region import Region
from extremal.programs.nonconvex.framing import focused
from extremal.programs.nonconvex.local import climb, polish
from extremal.programs.nonconvex.paths import is_far
from extremal.programs.nonconvex.task import Proof, Task

WORD = {"kind": "word", "source": "SCIP"}
_MARGIN = 1e-6  # added to SCIP's bound, in its own units, for what its tolerances may hide
_BLIND = 1e-9  # in the frame's units
_ATTEMPTS = ((10.0, 5e4, False), (300.0, 2e3, False))  # the arguments of _Step
_UNDIVIDED = (10.0, 5e4, True)  # where the ratio is 0/0, f - q·g is zero for every q, but a common factor may cancel
_EXPLANATION = (
    "SCIP looks for a point where f - q·g is positive, with q just above the best value. If none is, q is a bound."
)


def bound_by_scip(task: Task, frame: Frame, most_nodes: int = -1, whole_steps: bool = False) -> Proof:
    """The task must have a point. A subproblem ends at its first better point, unless `whole_steps` is set.

    An open gap with no note means that more nodes, or more time, might close it.
    """
    name = "SCIP" if task.objective.denominator is None else "Dinkelbach's method with SCIP"
    proof, nodes, attempt, hasty = Proof(name), 0, 0, not whole_steps
    attempts = _ATTEMPTS + (_UNDIVIDED,) * (not task.floor and not task.objective.is_quadratic)
    while not task.done and not task.closes(proof):
        step = _Step(task, focused(frame, task), *attempts[attempt])
        answer = step.solve(hasty, most_nodes, proof.bound, nodes)
        nodes += answer.nodes
        for x in answer.points[:2]:
            if is_far(x, frame):
                climb(task, frame, x)
            elif not -np.inf < task.objective.gain(x) < task.gain - task.allowance or task.at_pole(x):
                polish(task, step.frame, x)
                climb(task, step.frame, x)
        bound = step.bound(answer.bound)
        if task.height > proof.bound + task.allowance:
            proof = Proof(name)  # a point has shown that an earlier word was wrong
        if _hugs_pole(task, focused(frame, task)):
            return Proof(name, note="the best point is too near a pole of a constraint for SCIP to bound it")
        if task.height - task.allowance <= bound < proof.bound:
            proof = Proof(name, bound, WORD)
        task.report(proof.bound, nodes)
        task.record("Global subproblem", _EXPLANATION, proof.bound, nodes=nodes)
        if task.height > step.level or task.closes(proof) or task.done:
            continue
        if answer.ending == "enough":
            hasty = False
        elif answer.ending == "stopped" and attempt == 0 and answer.bound < 10 * step.room:
            attempt += 1  # so near the end, it is SCIP's tolerances that hold the bound up
        elif answer.ending == "stopped":
            return proof._replace(note="" if 0 < most_nodes <= answer.nodes else "SCIP ran out of memory")
        elif (attempt := attempt + 1) == len(attempts):
            return proof._replace(note="SCIP cannot close the gap within its tolerances")
    return proof


def _hugs_pole(task: Task, frame: Frame) -> bool:
    """Whether the best point is nearer to a pole of a constraint than SCIP can tell from the pole itself."""
    x = task.point
    assert x is not None
    arguments = (pole for each in task.problem.region.curved for pole in poles(each.function))
    return any(0 < abs(pole(x)) < _BLIND * (abs(pole.gradient(x)) @ frame.scale) for pole in arguments)


def find_point(task: Task, frame: Frame) -> list[str] | None:
    """Give the task a point if SCIP finds one. If it says that there is none, return the constraints that conflict."""
    region = within_domain(task.problem).region
    answer = _feasibility(task, region, frame)
    for x in answer.points:
        polish(task, frame, x)
        climb(task, frame, x)
    if task.point is None and answer.points and is_written_out(task.problem.objective):
        _find_point_in_domain(task, frame, answer.points[0])
    if answer.bound > -np.inf or task.point is not None:
        return None
    needed = list(dict.fromkeys(each.label for each in region.constraints))
    for label in needed[:50]:
        rest = Region(
            region.size, [each for each in region.constraints if each.label in needed and each.label != label]
        )
        if _feasibility(task, rest, frame._replace(lower=rest.lower, upper=rest.upper), 200).bound == -np.inf:
            needed.remove(label)
    return needed


def _find_point_in_domain(task: Task, frame: Frame, feasible: Array) -> None:
    """The objective is undefined at the feasible points met so far. SCIP keeps to the domain of what it maximises."""
    model = ScipModel(task.problem.region, frame, feasible, 100.0)
    model.set_objective(task.terms(1.0), 0.0)
    for x in model.solve(task.run, enough=-np.inf, most_nodes=1000).points:
        climb(task, frame, x)


def _feasibility(task: Task, region: Region, frame: Frame, most_nodes: int = -1) -> ScipAnswer:
    if task.run.expired:
        return ScipAnswer("stopped", np.inf, [], 0)
    frame = frame._replace(lower=np.maximum(frame.lower, region.lower), upper=np.minimum(frame.upper, region.upper))
    if (frame.lower > frame.upper).any():
        return ScipAnswer("exhausted", -np.inf, [], 0)
    typical = np.clip(frame.origin + frame.scale, frame.lower, frame.upper)
    return ScipModel(region, frame, typical, 100.0).solve(task.run, most_nodes=most_nodes)


class _Step:
    """Maximise (f - level·g) / unit. The unit makes the gap that matters far larger than SCIP's tolerances.

    It is that many `allowances`. With `as_one`, a ratio is taken as one function f, and g is 1.
    """

    def __init__(self, task: Task, frame: Frame, zoom: float, allowances: float, as_one: bool) -> None:
        x = task.point
        assert x is not None
        self.task, self.frame, self.level = task, frame, task.height + task.allowance / 2
        self.is_ratio = task.objective.denominator is not None and not as_one
        terms, below = task.terms(self.level), task.denominator(x)
        if as_one:
            terms, below = [(task.objective.flip, task.problem.objective)], 1.0
        away = np.clip(x + np.copysign(frame.scale, x) / 2, frame.lower, frame.upper)
        here, there = (sum(abs(weight) * each.term_size(at) for weight, each in terms) for at in (x, away))
        wanted = allowances * min(task.allowance, 1e-6 * task.size or np.inf) * below
        self.unit = max(wanted, 1e-6 * here, 1e-9 * there if there < np.inf else 0.0) or 1.0
        self.room = task.allowance * below / self.unit
        typical = np.where(x != 0, x, np.clip(0.1 * frame.scale, frame.lower, frame.upper))
        self.model = ScipModel(task.problem.region, frame, typical, zoom)
        constant = 0.0 if self.is_ratio else -self.level / self.unit
        self.model.set_objective([(weight / self.unit, each) for weight, each in terms], constant)

    def solve(self, hasty: bool, most_nodes: int, known: float, nodes_before: int) -> ScipAnswer:
        task = self.task
        enough = 2 * self.room if hasty and (self.is_ratio or task.sign_only or self.frame.is_open) else np.inf

        def watch(bound: float, nodes: int) -> None:
            task.report(min(known, self.bound(bound)), nodes_before + nodes)

        return self.model.solve(task.run, -self.room / 4, self.room / 8, enough, most_nodes, watch)

    def bound(self, scaled: float) -> float:
        """From f - level·g <= excess, the gain is at most level + excess / g."""
        excess = (scaled + _MARGIN) * self.unit
        if not self.is_ratio:
            return self.level + excess
        return self.level + (0.0 if excess <= 0 else excess / self.task.floor if self.task.floor else np.inf)
