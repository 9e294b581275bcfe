"""The tree: best bound first while memory lasts, on every core, in an order that does not depend on timing."""

import heapq
import time
from collections import deque
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np

from extremal.model.arrays import Array
from extremal.programs.nonconvex.box.ascent import ascend
from extremal.programs.nonconvex.box.form import Level, box_ratio, to_signs
from extremal.programs.nonconvex.box.part import Part, bounded, cheaply_bounded, split
from extremal.programs.nonconvex.box.workers import workers
from extremal.programs.nonconvex.task import Proof, Task

MOST_OPEN_BYTES = 250_000_000
MOST_PROOF_NUMBERS = 3_000_000
_FULL_PRECISION = 1e-9
_REPORT_SECONDS = 0.1
_EXPLANATION = "Each part of the box gets a semidefinite bound, and is split until that bound meets the best value."


class _Open(NamedTuple):
    priority: float
    place: int  # in the certificate's list of nodes
    part: Part


class _Running(NamedTuple):
    node: _Open
    how: str  # "ends" or "halves"; empty if the part is only being bounded again, at a higher level
    results: list[Future[Part]]


class BoxSearch:
    """Proves that f - level·g <= excess on the box, for a level a little above the best gain."""

    def __init__(self, task: Task) -> None:
        self.task, self.ratio = task, box_ratio(task)
        middle = (self.ratio.lower + self.ratio.upper) / 2
        task.keep(ascend(self.ratio, middle if task.point is None else task.point, 0, task.random))
        allowance = min(task.allowance, _FULL_PRECISION * task.size)
        self.level = Level(self.ratio, task.gain + allowance / 2)
        self.nodes, self.reported = 1, 0.0
        self._clear()

    @property
    def best(self) -> Array:
        assert self.task.point is not None
        return self.task.point

    def bound_cheaply(self) -> Proof:
        """The bounds that need no iteration, which settle problems with an easy structure."""
        lower, upper = self.ratio.lower, self.ratio.upper
        matrix, signs = self.level.centred(lower, upper)[0], to_signs(self.best, lower, upper)
        self.root = cheaply_bounded(Part(lower, upper, self.best), self.level, matrix, signs)
        self._keep(0, self.root)
        return self._proof("local ascent with a bound on the whole box")

    def explore(self) -> None:
        """Look for a good point first, since every bound is held against it."""
        size = len(self.best)
        for _ in range(1 if size < 50 else 3):
            if not self.task.done:
                self._offer(ascend(self.ratio, self.best, min(3 * size, 10**8 // size**2 + 1), self.task.random))

    def branch(self, most_nodes: float = np.inf) -> Proof:
        """Run until the gap closes or the task is done. Call `bound_cheaply` first."""
        while not self.task.done:
            self._raise_level()
            self._clear()
            root = bounded(self.root, self.level, 0, self.task.run)
            self._offer(root.point)
            self._keep(0, root)
            if (self.heap or self.dive) and not self.task.done and self.nodes < most_nodes:
                self._report()
                self._grow(most_nodes)
            if self._tree_holds():
                return self._proof("branch and bound on a semidefinite bound")
        self._clear()
        self._keep(0, self.root)
        return self._proof("local ascent with a bound on the whole box")

    def _clear(self) -> None:
        self.heap: list[_Open] = []
        self.dive: list[_Open] = []
        self.running: deque[_Running] = deque()
        self.tree: dict[int, dict[str, Any]] | None = {}
        self.at_ends = np.zeros(len(self.best), dtype=bool)
        self.closed_excess, self.open_bytes, self.tree_numbers, self.tree_size = -np.inf, 0, 0, 1

    def _grow(self, most_nodes: float) -> None:
        with workers(len(self.best)) as (pool, under_way):
            while self.heap or self.dive or self.running:
                if self.task.done or self.nodes >= most_nodes or not self._tree_holds():
                    break
                while (self.heap or self.dive) and len(self.running) < under_way:
                    self._begin_next(pool)
                self._finish_oldest()
                if time.perf_counter() >= self.reported + _REPORT_SECONDS:
                    self._report()

    def _begin_next(self, pool: Executor) -> None:
        node = self.dive.pop() if self.dive else heapq.heappop(self.heap)
        how, parts, variable = "", [node.part], node.part.variable
        self.open_bytes -= node.part.bytes
        if node.part.level == self.level.q and variable is not None:
            to_ends = bool(self.level.peaks_at_ends[variable])
            self.at_ends[variable] |= to_ends
            how, parts = "ends" if to_ends else "halves", split(node.part, variable, to_ends)
        results = [pool.submit(bounded, part, self.level, node.place, self.task.run) for part in parts]
        self.running.append(_Running(node, how, results))

    def _finish_oldest(self) -> None:
        node, how, results = self.running[0]
        parts = [result.result() for result in results]
        if self.task.run.expired:
            return  # these bounds may have been cut short, so the parent's stands
        self.running.popleft()
        self.nodes += len(parts)
        places = [node.place]
        if how:
            places, self.tree_size = [self.tree_size, self.tree_size + 1], self.tree_size + 2
            self._write(node.place, {how: node.part.variable, "children": places})
        for part in parts:
            self._offer(part.point)
        for place, part in zip(places, parts, strict=True):
            self._keep(place, part)

    def _keep(self, place: int, part: Part) -> None:
        """Close a bounded part, or let it wait. Once memory is short, the newest parts go first."""
        self._write(place, part.proof())
        spare = (self.task.gain + 0.9 * self.task.allowance - self.level.q) * self.ratio.floor
        hopeless = part.variable is None and part is not self.root
        if part.excess <= 0 or (part.level == self.level.q and (hopeless or part.excess <= spare)):
            self.closed_excess = max(self.closed_excess, part.excess)
            return
        self.open_bytes += part.bytes
        if self.open_bytes > MOST_OPEN_BYTES:
            self.dive.append(_Open(-part.excess, place, part))
        else:
            heapq.heappush(self.heap, _Open(-part.excess, place, part))

    def _write(self, place: int, node: dict[str, Any]) -> None:
        if self.tree is not None:
            self.tree_numbers += _numbers_in(node) - _numbers_in(self.tree.get(place, {}))
            self.tree[place] = node
            if self.tree_numbers > MOST_PROOF_NUMBERS:
                self.tree = None

    def _offer(self, x: Array) -> None:
        if self.ratio.value(x) > self.task.gain + 1e-14 * abs(self.task.gain):
            self.task.keep(ascend(self.ratio, x, 0, self.task.random))
            self._raise_level()

    def _raise_level(self) -> None:
        level = self.task.gain + self.task.allowance / 2
        if level > self.level.q:
            self.level = Level(self.ratio, level)

    def _tree_holds(self) -> bool:
        """A higher level can bend f - level·g down along a variable that was tried only at its ends."""
        return bool(self.level.peaks_at_ends[self.at_ends].all())

    def _report(self) -> float:
        waiting = [*self.heap[:1], *self.dive, *(each.node for each in self.running)]
        excess = max([self.closed_excess, *(node.part.excess for node in waiting)])
        bound = self.level.q + (excess if self.ratio.below is None else max(excess, 0) / self.ratio.floor)
        self.reported = time.perf_counter()
        self.task.report(bound, self.nodes)
        return bound

    def _proof(self, method: str) -> Proof:
        bound = self._report()
        self.task.record("Bound on the box", _EXPLANATION, bound, nodes=self.nodes)
        if self.tree is None:
            return Proof(
                method, bound, {"kind": "word", "source": f"a tree of {self.nodes:,} nodes, too large to store"}
            )
        nodes = [self.tree[place] for place in range(len(self.tree))]
        return Proof(method, bound, {"kind": "box", "level": self.level.q, "nodes": nodes})


def _numbers_in(node: dict[str, Any]) -> int:
    """Each field counts for a few more, so that a tree of small nodes is limited too."""
    return sum(10 + np.size(entry) for entry in node.values())
