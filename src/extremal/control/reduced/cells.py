"""A reduced problem with controls in a box, over controls that are constant on cells: a linear program.

A control is its corner nearest zero plus a share of each segment between neighbouring corners. The columns are those
shares, segment by segment and cell by cell, then the unknowns, then the artificial columns of the first phase.
"""

import numpy as np

from extremal.control.laws.corners import CornerLaw
from extremal.control.laws.law import cell_integrals, merged_steps
from extremal.control.reduced.adaptive import SupportProgram
from extremal.control.reduced.reduction import Reduction, Response
from extremal.control.reduced.solution import MISS, Solution
from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise
from extremal.model.run import Run

_TIE_BREAK = 1e-11
_FAR = 1e5  # stands for an absent bound on an unknown, in units of the constraints' terms


def fits_cells(reduction: Reduction, prices: Array) -> bool:
    """Whether the controls lie in a box, and the cost is piecewise linear and convex."""
    if reduction.balls or reduction.curvature.any():
        return False
    for law, weights in zip(reduction.laws, reduction.weights, strict=True):
        if not isinstance(law, CornerLaw) or len(law.controls) > 1:
            return False
        if len(law.costs) and (prices[0] * weights.coefficients[:, 0, 0, 1] < 0).any():
            return False
    return True


class Cells:
    """With `coarser`, whose edges are among these, the method goes on from its control and support."""

    def __init__(self, reduction: Reduction, prices: Array, edges: Array, coarser: "Cells | None" = None) -> None:
        self.reduction, self.prices, self.edges = reduction, prices[: reduction.priced], edges
        self.laws = [law for law in reduction.laws if isinstance(law, CornerLaw)]
        p, k, count = reduction.priced, reduction.constraints, len(edges) - 1
        self.segments = sum(len(law.corners) - 1 for law in self.laws)
        self.shares = slice(0, self.segments * count)
        self.unknowns = slice(self.shares.stop, self.shares.stop + len(reduction.lower))
        self.columns = np.zeros((p + k, self.unknowns.stop + k))
        lower, self.base, first = np.zeros(self.columns.shape[1]), reduction.offset.copy(), 0
        for law, weights in zip(self.laws, reduction.weights, strict=True):
            integrals = cell_integrals(weights, edges)
            self.base += integrals.sum(axis=2) @ law.corners[law.rest]
            for index, segment in enumerate(np.diff(law.corners, axis=0)):
                self.columns[:, first : first + count] = np.einsum("rcn,c->rn", integrals, segment)
                lower[first : first + count] = -1.0 * (index < law.rest)
                first += count
        upper, far = lower + 1, _FAR * (1 + abs(self.base[p:]).max())
        self.columns[:, self.unknowns] = reduction.D
        near = np.clip(0.0, reduction.lower, reduction.upper)
        lower[self.unknowns], upper[self.unknowns] = (
            reduction.lower.clip(near - far),
            reduction.upper.clip(None, near + far),
        )
        self.cost = self.prices @ self.columns[:p]
        self.program = SupportProgram(self.columns[p:], -self.base[p:], lower, upper, 0 * lower, np.zeros(k, np.intp))
        if coarser:
            self._continue_from(coarser)
        else:
            self._start(near)

    def _start(self, near: Array) -> None:
        program, artificial = self.program, slice(self.unknowns.stop, None)
        program.x[self.unknowns] = near
        miss = program.b - program.A @ program.x
        program.A[:, artificial] = np.diag(np.where(miss < 0, -1.0, 1.0))
        program.x[artificial], program.upper[artificial] = abs(miss), 2 * abs(miss).max()
        program.support[:] = np.arange(artificial.start, len(program.x))
        self.feasible = False

    def _continue_from(self, coarser: "Cells") -> None:
        program, old, k = self.program, coarser.program, self.reduction.constraints
        count, old_count = len(self.edges) - 1, len(coarser.edges) - 1
        firsts = self.edges.searchsorted(coarser.edges)
        shares = old.x[coarser.shares].reshape(self.segments, old_count).repeat(np.diff(firsts), axis=1)
        program.x[:] = np.append(shares, old.x[coarser.shares.stop :])
        program.A[:, -k:], program.upper[-k:] = old.A[:, -k:], old.upper[-k:]
        segment, cell = np.divmod(old.support, old_count)
        middle = segment * count + (firsts[cell] + firsts[cell + 1]) // 2
        program.support[:] = np.where(segment < self.segments, middle, old.support + len(program.x) - len(old.x))
        program.iterations, self.feasible = old.iterations, coarser.feasible
        columns = program.A[:, program.support]
        if np.linalg.cond(columns / (abs(columns).max(axis=0) + 1e-300)) > 1e11:
            program.support[:] = np.arange(len(program.x) - k, len(program.x))

    def solve(self, run: Run, epsilon: float = 0.0) -> None:
        """Run the first phase, if it is still owed, and then the second until β <= epsilon · |value|."""
        program, k = self.program, self.reduction.constraints
        if not self.feasible:
            self.artificial_cost = np.zeros(len(program.x))
            self.artificial_cost[-k:] = 1
            self._minimise(self.artificial_cost, 0.0, run, "First phase")
            terms = (abs(program.A) @ abs(program.x) + self.reduction.terms[-k:]).max()
            self.feasible = bool(program.x[-k:].max() <= 0.1 * MISS * terms)
            if not self.feasible:
                return
            program.upper[-k:] = program.x[-k:]
        self.tilted_cost = self.cost.copy()
        self.tilted_cost[self.shares] += self._tilt()
        self._minimise(self.tilted_cost, epsilon, run, "Adaptive method")

    def _tilt(self) -> Array:
        """A tiny smooth charge on using each control, which picks a solution with few switches among equals."""
        lengths, count = np.diff(self.edges), len(self.edges) - 1
        size = float(abs(self.cost[self.shares]).sum()) or 1.0
        z = (self.edges[:-1] - self.edges[0]) / (self.edges[-1] - self.edges[0])
        bowl = _TIE_BREAK * size / lengths.sum() * lengths * (1 + 1 / (1.3 - z))
        signs = 2 * self.program.lower[self.shares][::count] + 1
        return np.outer(signs * (1 + np.sqrt(np.arange(self.segments) / 7)) / max(self.segments, 1), bowl).ravel()

    def _minimise(self, cost: Array, epsilon: float, run: Run, title: str) -> None:
        program = self.program

        def proceed(beta: float) -> bool:
            if run.explain:
                self._record(run, title, beta)
            return not run.expired and not (epsilon and beta <= epsilon * abs(self._value()))

        floor = -np.inf if self.feasible else 2e-15 * float(abs(program.b).max())
        program.minimise(cost, floor, proceed, batch=1 if run.explain or epsilon else 1000)

    def _value(self) -> float:
        return float(self.cost @ self.program.x + self.prices @ self.base[: len(self.prices)]) + self.reduction.constant

    def _record(self, run: Run, title: str, beta: float) -> None:
        count, program = len(self.edges) - 1, self.program
        times = np.sort(self.edges[program.support[program.support < self.shares.stop] % count])
        values = {"cells": count, "support times": times, "suboptimality": max(beta, 0.0)}
        if self.feasible:
            values["value"] = self.reduction.equations.problem.sign * self._value()
        else:
            values["miss"] = program.x[self.unknowns.stop :].sum()
        run.record(title, "Each iteration changes the control, and then the support.", values)

    def separating_potentials(self) -> Array:
        return -self.program.potentials(self.artificial_cost)

    def candidate_prices(self) -> list[Array]:
        """The support's potentials for the true cost, and for the tilted one."""
        return [np.append(self.prices, -self.program.potentials(cost)) for cost in (self.cost, self.tilted_cost)]

    def reach_on_cells(self, prices: Array) -> tuple[Array, Array, bool]:
        """The best answer to `prices` that is constant on the cells: its reach and effort, and whether it is capped."""
        columns, program = self.columns[:, self.shares], self.program
        rates = prices @ columns
        noise = 1e-13 * (abs(prices) @ abs(columns)) if any(law.caps.any() for law in self.laws) else 0.0
        shares = np.where(
            rates > noise, program.lower[self.shares], np.where(rates < -noise, program.upper[self.shares], 0)
        )
        capped = any(
            (law.caps[0] and own[0].any()) or (law.caps[-1] and own[-1].any())
            for law, own in zip(self.laws, self._by_law(shares), strict=True)
        )
        return self.base + columns @ shares, self.reduction.terms + abs(columns) @ abs(shares), capped

    def _by_law(self, shares: Array) -> list[Array]:
        ends = np.cumsum([len(law.corners) - 1 for law in self.laws])
        return np.split(shares.reshape(self.segments, len(self.edges) - 1), ends[:-1])[: len(self.laws)]

    @property
    def w(self) -> Array:
        return self.program.x[self.unknowns].copy()

    @property
    def runs_away(self) -> bool:
        """Whether an unknown rests on a bound that only stands for infinity."""
        program, reduction, w = self.program, self.reduction, self.w
        low = (w <= program.lower[self.unknowns]) & (w > reduction.lower)
        return bool((low | ((w >= program.upper[self.unknowns]) & (w < reduction.upper))).any())

    def solution(self, prices: Array, bound: float, capped: bool) -> Solution:
        shares, columns = self.program.x[self.shares], self.columns[:, self.shares]
        steps = []
        for law, own in zip(self.laws, self._by_law(shares), strict=True):
            levels = law.corners[law.rest] + own.T @ np.diff(law.corners, axis=0)
            steps.append(merged_steps(self.edges, levels.clip(law.corners.min(axis=0), law.corners.max(axis=0))))
        effort = self.reduction.terms + abs(self.base) + abs(columns) @ abs(shares)
        primal = Response(self.base + columns @ shares, effort, np.zeros(0), [s.itself for s in steps], capped)
        return Solution.of(self.reduction, primal, self.w, prices, bound)

    def bang_bang(self) -> list[Piecewise]:
        """Each control with its in-between cells split in time between the two corners, to the same mean."""
        controls = []
        for law, own in zip(self.laws, self._by_law(self.program.x[self.shares]), strict=True):
            height = (law.rest + own.sum(axis=0)).clip(0, len(law.corners) - 1)
            low, share = np.floor(height).astype(np.intp), height % 1
            before, after = np.append(height[0], height[:-1]), np.append(height[1:], height[-1])
            # The upper corner goes next to the higher neighbour; between equals, the odd one out goes in the middle.
            dip = (before == after) & (before > height)
            inner = np.where(dip, 1 - share, share)
            lead = np.where(before > after, 0, np.where(before < after, 1, 0.5)) * (1 - inner)
            marks = np.column_stack([0 * lead, lead, lead + inner])
            times = np.where(
                marks < 1, self.edges[:-1, None] + np.diff(self.edges)[:, None] * marks, self.edges[1:, None]
            )
            chosen = (low[:, None] + np.column_stack([dip, ~dip, dip])).clip(max=len(law.corners) - 1)
            controls.append(merged_steps(np.append(times, self.edges[-1]), law.corners[chosen.ravel()]))
        return controls
