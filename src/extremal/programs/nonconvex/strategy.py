"""Which searches and proofs suit a problem, cheapest first."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from extremal.engines.frame import Frame
from extremal.model.entrywise import is_written_out
from extremal.model.functions import Quadratic, Root
from extremal.model.homogeneous import is_quadratic
from extremal.programs.nonconvex import lagrangian, on_box, on_convex_set
from extremal.programs.nonconvex.face import Face, Multipliers
from extremal.programs.nonconvex.framing import first_frame, focused
from extremal.programs.nonconvex.local import climb, explore, zero_of_denominator
from extremal.programs.nonconvex.paths import still_rising, try_approach, try_axes, try_edges, try_poles
from extremal.programs.nonconvex.scatter import scatter
from extremal.programs.nonconvex.task import Proof, Task
from extremal.verify.programs.nonconvex import range_bound

_STARTS = 12
_STARTS_WITHOUT_PROOF = 60
_FIRST_NODES = 300
_TERMS_A_SECOND = 4000  # SCIP cannot be stopped while it takes in a model


class Search:
    """One task's search. Afterwards the task holds the best point, and any path to a higher limit."""

    def __init__(self, task: Task) -> None:
        self.task, self.region = task, task.problem.region
        functions = [task.problem.objective, *(each.function for each in self.region.curved)]
        self.is_written_out = all(map(is_written_out, functions))
        self.has_formulas = self.is_written_out and not all(map(is_quadratic, functions))
        self.conflict: list[str] | None = None  # labels of constraints that SCIP says cannot all hold

    @cached_property
    def frame(self) -> Frame:
        return first_frame(self.task)

    def run(self, method: str) -> Proof:
        """The best bound that the proofs reach before one of them closes the gap."""
        best = Proof("local ascent")
        if (self.region.lower > self.region.upper).any():
            return best
        for proof in self._level_set() if method == "level-set" else self._proofs(method == "dinkelbach"):
            if proof.bound <= best.bound or best.bound < self.task.height - self.task.allowance:
                best = proof
            elif proof.note:
                best = best._replace(note=proof.note)
            if self.task.closes(best) or (self.task.done and self.task.point is not None):
                break
        if best.bound < np.inf:
            history = self.task.run.history
            self.task.report(best.bound, history[-1].nodes if history else 0)
        return best

    def look_locally(self, briefly: bool = False) -> None:
        task = self.task
        if task.point is None:
            explore(task, self.frame, 1)
        if task.done:
            return
        if task.point is not None and self.frame.is_open:
            try_axes(task, self.frame)
        on_convex_set.search_by_level_sets(task, self.frame)
        starts = 2 if briefly else _STARTS if self.is_written_out else _STARTS_WITHOUT_PROOF
        if task.point is not None and not briefly:
            climb(task, focused(self.frame, task), task.point)
        if self.has_formulas:
            scatter(task, self.frame)
        explore(task, self.frame, max(2, starts * 30 // max(self.region.size, 30)))
        if task.point is not None and not task.floor:
            try_approach(task, self._zero, task.point)
        if self.is_written_out and not (task.objective.is_quadratic and task.floor):
            try_edges(task)
            try_poles(task, self.frame)
        task.record("Local search", "Ascents from several starts, each polished by Newton's method.")

    def is_rising(self) -> bool:
        return self.task.path is not None and still_rising(self.task, self.frame)

    def named_multipliers(self) -> dict[str, Any] | None:
        """The change in the value per unit of each right side, at the best point."""
        task, found = self.task, self._multipliers()
        if found is None or task.point is None:
            return None
        bounds, rows, curved = (task.objective.flip / task.denominator(task.point) * each for each in found)
        return self.region.named(
            np.where(found.bounds < 0, bounds, 0), np.where(found.bounds > 0, bounds, 0), rows, curved
        )

    def _multipliers(self) -> Multipliers | None:
        task, x = self.task, self.task.point
        if x is None:
            return None
        at_corner = ((x == self.region.lower) | (x == self.region.upper)).all()
        return Face(task, self.frame if at_corner else focused(self.frame, task), x, 1e-10).multipliers()

    @cached_property
    def _zero(self) -> Any:
        """A point at which the denominator is least."""
        assert self.task.point is not None
        return zero_of_denominator(self.task, self.frame, self.task.point)

    def _level_set(self) -> Iterator[Proof]:
        """The papers' search, with whatever bound costs next to nothing."""
        on_convex_set.require_bounded_convex(self.task, self.frame)
        on_convex_set.search_by_level_sets(self.task, self.frame, recorded=True)
        found = on_box.cheap_bound(self.task) if on_box.applies(self.task) else self._by_multipliers()
        note = "the level-set search samples the level surface and proves nothing; auto looks for a proof"
        yield (
            found._replace(method="level-set search")
            if self.task.closes(found)
            else Proof("level-set search", note=note)
        )

    def _proofs(self, dinkelbach: bool) -> Iterator[Proof]:
        task = self.task
        if on_box.applies(task):
            stepwise = dinkelbach and task.objective.denominator is not None
            yield from on_box.by_dinkelbach(task) if stepwise else on_box.by_branching(task, self.frame)
            is_wide = (focused(self.frame, task).scale < self.frame.scale).any()  # then rounding swamps a box's bound
            if not (on_box.is_sparse(task) or is_wide):
                return
        explore(task, self.frame, 1)
        if task.point is None and not self._find_point():
            return
        if not dinkelbach:
            yield self._by_ranges()
            yield from on_convex_set.by_simplex(task, self.frame)
        # SCIP settles most small formulas sooner than a dozen local searches would.
        briefly = self.is_written_out and not (
            task.objective.is_quadratic or self.frame.is_open or self.region.size > 6
        )
        self.look_locally(briefly)
        yield Proof("local ascent", note="" if self.is_written_out else _UNWRITTEN)
        if not dinkelbach:
            yield self._by_multipliers()
        if not (dinkelbach and self.is_written_out):
            yield from on_convex_set.by_enclosure(task, self.frame, 6 if self.is_written_out else 10)
        if self.is_written_out:
            yield from self._by_scip(dinkelbach, briefly)

    def _find_point(self) -> bool:
        if on_convex_set.shown_empty(self.task, self.frame):
            return False
        if self.task.point is None and self.has_formulas:
            scatter(self.task, self.frame)
        if self.task.point is None:
            explore(self.task, self.frame, _STARTS)
        if self.task.point is None and all(is_written_out(each.function) for each in self.region.curved):
            from extremal.programs.nonconvex.outside import find_point

            self.conflict = find_point(self.task, self.frame)
        return self.task.point is not None

    def _by_ranges(self) -> Proof:
        """A weak bound as a rule, but one that is there when time runs out."""
        bound = range_bound(self.task.problem, self.task.floor)
        return Proof("local ascent with a bound on each term", bound, {"kind": "ranges"})

    def _by_multipliers(self) -> Proof:
        task, proof = self.task, None
        fits = task.objective.is_quadratic and self.region.size + len(self.region.low) <= lagrangian.MOST_ROWS
        if fits and task.limit <= task.gain + 1e-12 * task.size and (found := self._multipliers()):
            proof = lagrangian.bound_by_multipliers(task, found, self.frame.scale)
        return proof or Proof("local ascent", note="" if self.is_written_out else _UNWRITTEN)

    def _by_scip(self, whole_steps: bool, is_trial: bool) -> Iterator[Proof]:
        """Where a chart offers a second way, the two take turns with ever more nodes, since either may never end."""
        from extremal.programs.nonconvex import charts
        from extremal.programs.nonconvex.outside import bound_by_scip

        task, frame = self.task, self.frame
        if _quadratic_terms(task) > _TERMS_A_SECOND * (task.run.seconds_left + 1):
            yield Proof("local ascent", note="the problem is too large for SCIP to bound within the time limit")
            return
        chart = None if task.floor else charts.chart_at_zero(task, frame, self._zero)
        if chart is None and frame.is_open:
            chart = charts.chart_at_infinity(task, frame)
        ways = [partial(bound_by_scip, task, frame, whole_steps=whole_steps)]
        if is_trial and chart is None:
            yield ways[0](most_nodes=8 * _FIRST_NODES)
            explore(task, frame, _STARTS)
        if chart is not None:
            ways.insert(0, partial(charts.bound_on_chart, task, frame, chart))
        nodes = _FIRST_NODES
        while ways and not task.done:
            for way in list(ways):
                proof = way(most_nodes=nodes if len(ways) > 1 else -1)
                if proof.note or len(ways) == 1:
                    ways.remove(way)
                yield proof
            nodes *= 8


def _quadratic_terms(task: Task) -> int:
    functions = [function for _, function in task.terms(1.0)] + [each.function for each in task.problem.region.curved]
    inner = [function.inner if isinstance(function, Root) else function for function in functions]
    return sum(int((each.A != 0).sum()) // 2 for each in inner if isinstance(each, Quadratic))


_UNWRITTEN = (
    "a Smooth function gets a proof only as a convex one maximised, or a concave one minimised, in at most 10 "
    "variables on a bounded convex set; write it as a formula for a proof in other cases"
)
