"""Propose answers to a conic program, the likeliest first, until the caller finds one that it can prove."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Matrix
from extremal.model.conic.cones import EXPONENTIAL, ConicSet
from extremal.model.run import Run
from extremal.programs.conic.polish import polish
from extremal.programs.conic.scaling import Scaling, Solution

if TYPE_CHECKING:
    from extremal.engines.clarabel import ConeKind
    from extremal.engines.highs import LinearProgram

_SNAPS = (1e-13, 0.0, 1e-10, 1e-6)  # what is taken for noise, in the order of trial
_CHEAP = 2000  # up to this many entries, an answer that cannot be polished is worth solving for again
_SLOW = 50_000  # entries, beyond which no solve is begun once the time is up


class Proposal(NamedTuple):
    """Either a solution, or an engine's word that there is none. After a `last` one, more digits cost much."""

    solution: Solution | None
    hint: str = ""  # "infeasible" or "unbounded"
    last: bool = True


class ConicSolver:
    """Minimises z·Pz / 2 + c·z over one set, for one objective after another, each from the answer before."""

    def __init__(self, conic: ConicSet, run: Run, one_objective: bool = True) -> None:
        """`one_objective` says that the objectives are alike, so that the first may guide the scaling."""
        self.conic, self.run, self._guided = conic, run, one_objective
        self.engine = ""
        self._first: _Scaled | None = None

    def proposals(self, c: Array, P: Matrix | None = None) -> Iterator[Proposal]:
        self.engine = "Clarabel" if P is not None or self.conic.blocks else "HiGHS"
        if self.run.expired and _entries(self.conic) > _SLOW:
            return
        self._first = self._first or _Scaled(Scaling(self.conic, c * self._guided, P), self.run)
        yield from self._first.proposals(c, P)
        # The data can mislead about the size of the answer, so other guesses follow.
        reached = [] if self._first.reached is None else [self._first.reached]
        for guess in ("answer", "ranges", "answer", "one"):
            answer = reached[-1] if reached else np.zeros(self.conic.size)
            typical = {"answer": answer, "ranges": self._least_sizes(), "one": np.ones(self.conic.size)}[guess]
            if typical.any() and not self.run.expired:
                again = _Scaled(Scaling(self.conic, c, P, typical), self.run)
                yield from again.proposals(c, P)
                reached += [] if again.reached is None else [again.reached]
        if reached:
            # At a flat minimum, as of x^4, each solve only creeps nearer to zero.
            z = np.where(np.abs(reached).min(axis=0) <= 1e-3 * self._first.scaling.columns, 0.0, reached[-1])
            z = np.clip(z, self.conic.lower, self.conic.upper)
            yield Proposal(Solution(z, np.zeros(len(self.conic.low)), np.zeros(len(self.conic.cone_offset))))

    def _least_sizes(self) -> Array:
        lower, upper = self.conic.implied() if self.conic.implied else (self.conic.lower, self.conic.upper)
        return np.maximum(lower, np.minimum(upper, 0.0))

    def solutions(self, c: Array, P: Matrix | None = None) -> Iterator[Solution]:
        """The proposed solutions, up to the first word that there is none."""
        for proposal in self.proposals(c, P):
            if proposal.solution is None:
                return
            yield proposal.solution


class _Scaled:
    """The engines at work on one scaling of the set."""

    def __init__(self, scaling: Scaling, run: Run) -> None:
        self.scaling, self.set, self.run = scaling, scaling.set, run
        self.reached: Array | None = None
        self._warm: Solution | None = None

    def proposals(self, c: Array, P: Matrix | None) -> Iterator[Proposal]:
        c, P, factor = self.scaling.objective(c, P)
        linear = P is None and not self.set.blocks
        if self._warm and not linear and (warm := polish(self.set, c, P, self._warm, self.run, rounds=4)):
            self._warm = warm
            yield Proposal(self._snapped(warm, _SNAPS[0], factor), last=False)
        if self.run.expired and _entries(self.set) > _SLOW:
            return
        status, raw = self._simplex(c) if linear else self._interior(c, P)
        if status in ("infeasible", "unbounded"):
            yield Proposal(None, status)
        if status in ("infeasible", "unbounded") or not all(np.isfinite(part).all() for part in raw):
            return
        if linear:
            yield Proposal(self._snapped(raw, _SNAPS[0], factor), last=False)
        self._warm = polish(self.set, c, P, raw, self.run)
        self.reached = self._snapped(self._warm or raw, _SNAPS[0] if self._warm else 1e-10, factor).z
        if self._warm:
            for noise in _SNAPS:
                yield Proposal(self._snapped(self._warm, noise, factor), last=False)
        final = self._warm is not None or _entries(self.set) > _CHEAP
        for noise in _SNAPS[1:]:
            yield Proposal(self._snapped(raw, noise, factor), last=final and noise == _SNAPS[-1])

    def _snapped(self, solution: Solution, noise: float, factor: float) -> Solution:
        """The solution in the caller's units, with what is only noise set to zero or to its bound."""
        z, rows, cones = solution
        primal = noise * max(1.0, abs(z).max())
        dual = noise * max(1.0, abs(rows).max(initial=0), abs(cones).max(initial=0))
        z = np.where(abs(z) <= primal, 0.0, z)
        for bound in (self.set.lower, self.set.upper):
            z = np.where(np.isfinite(bound) & (abs(z - bound) <= noise * abs(z)), bound, z)
        rows, cones = (np.where(abs(each) <= dual, 0.0, each) for each in (rows, cones))
        return self.scaling.undo(Solution(np.clip(z, self.set.lower, self.set.upper), rows, cones), factor)

    @cached_property
    def _highs(self) -> "LinearProgram":
        from extremal.engines.highs import LinearProgram

        return LinearProgram(self.set.matrix, self.set.low, self.set.high, self.set.lower, self.set.upper)

    def _simplex(self, c: Array) -> tuple[str, Solution]:
        answer = self._highs.minimize(c, self.run.seconds_left)
        return answer.status, Solution(answer.x, answer.rows, np.zeros(0))

    @cached_property
    def _standard(self) -> tuple[Matrix, Array, list["ConeKind"], Matrix]:
        return _standard_form(self.set)

    def _interior(self, c: Array, P: Matrix | None) -> tuple[str, Solution]:
        from extremal.engines.clarabel import solve_cones

        A, b, kinds, picks = self._standard
        answer = solve_cones(P, c, A, b, kinds, tolerance=1e-11, seconds=self.run.seconds_left)
        duals, m = picks.T @ answer.dual, len(self.set.low)
        return answer.status, Solution(answer.x, duals[:m], -duals[m + self.set.size :])


def _entries(conic: ConicSet) -> int:
    return int(conic.matrix.size + conic.cone_matrix.size + conic.size)


def _standard_form(conic: ConicSet) -> tuple[Matrix, Array, list["ConeKind"], Matrix]:
    """Clarabel's A, b and cones, and the matrix that picks the rows of A from the set's rows, bounds and cones."""
    low, high = np.append(conic.low, conic.lower), np.append(conic.high, conic.upper)
    equal = np.flatnonzero(low == high)
    above, below = (np.flatnonzero(np.isfinite(side) & (low != high)) for side in (high, low))
    sides = np.concatenate([high[equal], high[above], low[below]])
    signs = np.repeat([1.0, -1.0], [len(equal) + len(above), len(below)])
    signs[len(equal) :] /= np.maximum(abs(sides[len(equal) :]), 1)  # a distant side would upset the engine's start
    kinds: list[ConeKind] = [("zero", len(equal)), ("nonnegative", len(above) + len(below))]
    rows, columns, entries = [np.arange(len(sides))], [np.concatenate([equal, above, below])], [signs]
    for power, lines in conic.cone_rows():
        width = lines.shape[1]
        if power == 2:  # |u|² <= t·s is |(t - s, 2u)| <= t + s
            mix = [(0, 0, 1), (0, 1, 1), (1, 0, 1), (1, 1, -1), *((k, k, 2) for k in range(2, width))]
            kinds += [("second-order", width)] * len(lines)
        else:
            mix = [(k, 2 - k if power == EXPONENTIAL else k, 1) for k in range(3)]
            kinds += [("exponential", 3) if power == EXPONENTIAL else ("power", 1 / power)] * len(lines)
        into, source, weight = np.array(mix).T
        rows.append(len(sides) + lines[:, into].ravel())
        columns.append(len(low) + lines[:, source].ravel())
        entries.append(np.tile(-1.0 * weight, len(lines)))
    shape = len(sides) + len(conic.cone_offset), len(low) + len(conic.cone_offset)
    picks = sparse.csr_array((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))), shape)
    every = [conic.matrix, sparse.eye_array(conic.size, format="csr"), sparse.csr_array(conic.cone_matrix)]
    A = picks @ sparse.vstack(every, format="csr")
    b = -(picks @ np.append(np.zeros(len(low)), conic.cone_offset))
    b[: len(sides)] = signs * sides
    return A, b, kinds, picks
