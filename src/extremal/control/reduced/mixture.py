"""Mixtures of controls: their mean or, where the cost is not convex, the controls taking turns.

The mean of several controls has the mean of their effects, but costs more than the mean of their costs if they lie in
different wells. By Lyapunov's convexity theorem, some way of sharing out the time has both. Each cell of time is
divided by the shares, and Newton's method then moves the divisions until the effect is exact.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from extremal.control.laws.law import merged_steps
from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import Solution
from extremal.control.reduced.trajectory import cost_on_control, whole_control
from extremal.dynamics.flow import halved, subdivided
from extremal.model.arrays import Array, Indices
from extremal.model.piecewise import Piecewise, interpolate
from extremal.model.run import Run

_MOST_ARCS = 4000
_MOST_STEPS = 20


@dataclass(frozen=True, eq=False)
class Mixture:
    """Makes the mean of one law's lifted controls."""

    makers: tuple[Callable[[], Piecewise], ...]
    shares: Array

    def __call__(self) -> Piecewise:
        parts = [make() for make in self.makers]
        breaks = reduce(np.union1d, (part.breaks for part in parts))
        first, *others = (part.on(breaks).coefficients for part in parts)
        # Written as differences, the mixture is exact wherever the parts agree.
        total = first + sum(share * (other - first) for share, other in zip(self.shares[1:], others, strict=True))
        return _control(breaks, total)

    def parts(self) -> Iterator[tuple[Piecewise, float]]:
        """The controls that are not themselves mixtures, with their shares."""
        for make, share in zip(self.makers, self.shares, strict=True):
            if isinstance(make, Mixture):
                yield from ((part, share * inner) for part, inner in make.parts())
            else:
                yield make(), share


def mixed_solution(solutions: list[Solution], shares: Array) -> Solution:
    """The mixture of these solutions, with the prices of the first."""
    if len(solutions) == 1:
        return solutions[0]
    controls = zip(*(s.controls for s in solutions), strict=True)
    w, image = shares @ np.array([s.w for s in solutions]), shares @ np.array([s.image for s in solutions])
    return replace(solutions[0], controls=[Mixture(each, shares) for each in controls], w=w, image=image)


def unmixed(reduction: Reduction, solution: Solution, run: Run) -> Solution:
    """The solution with its controls taking turns, if their mean costs more than it was reckoned to."""
    if run.grid or not any(isinstance(make, Mixture) for make in solution.controls):
        return solution
    problem = reduction.equations.problem
    cost, size = cost_on_control(problem, whole_control(reduction, solution.controls))
    if problem.sign * cost - solution.image[0] <= 1e-9 * size:
        return solution
    controls = [
        _taking_turns(make, weights).itself if isinstance(make, Mixture) and len(law.costs) else make
        for make, law, weights in zip(solution.controls, reduction.laws, reduction.weights, strict=True)
    ]
    return replace(solution, controls=controls)


def _taking_turns(mixture: Mixture, weights: Piecewise) -> Piecewise:
    """With few switches if it can; the mean if no division of the time is found."""
    parts = [(part, share) for part, share in mixture.parts() if share > 1e-14]
    controls, shares = [part for part, _ in parts], np.array([share for _, share in parts])
    breaks = reduce(np.union1d, (control.breaks for control in controls))
    pushes = interpolate(partial(_pushes, weights, controls), halved(np.union1d(breaks, weights.breaks)))
    ends = breaks[[0, -1]]
    jumps = reduce(np.union1d, (control.jumps() for control in controls), ends)
    for marks, count in [*((ends, 2**i) for i in range(5)), *((jumps, 2**i) for i in range(10))]:
        if (len(marks) - 1) * count * len(shares) > _MOST_ARCS:
            break
        if found := _divide(pushes, shares, subdivided(marks, np.full(len(marks) - 1, count))):
            edges, owners = found
            breaks = np.union1d(breaks, edges)
            series = np.array([control.on(breaks).coefficients for control in controls])
            turn = owners[edges[1:-1].searchsorted(breaks[:-1], side="right")]
            return _control(breaks, series[turn, np.arange(len(turn))])
    return mixture()


def _pushes(weights: Piecewise, controls: list[Piecewise], times: Array) -> Array:
    """W v by time, control and row. The cost's row is left out: each control is optimal, so it follows the others."""
    lifted = np.array([control(times) for control in controls])
    return np.asarray(np.einsum("trc,jtc->tjr", weights(times)[:, 1:], lifted))


def _divide(pushes: Piecewise, shares: Array, cells: Array) -> tuple[Array, Indices] | None:
    """The edges of the arcs, and the control on each. The unknowns are the logarithms of the arcs' lengths."""
    totals, count, widths = pushes.antiderivative(), len(cells) - 1, np.diff(cells)[:, None]
    target, size = shares @ pushes.integrals().sum(axis=0), shares @ abs(pushes.integrals()).sum(axis=0)
    size = size + 1e-2 * size.max(initial=0) + 1e-300
    # Every other cell runs backwards, which saves a switch between them.
    owners = np.tile(np.arange(len(shares)), (count, 1))
    owners[1::2] = owners[1::2, ::-1]
    fractions, cell, arc = shares[owners], *np.indices(owners.shape)
    for _ in range(_MOST_STEPS):
        fractions /= fractions.sum(axis=1, keepdims=True)
        passed = fractions.cumsum(axis=1)
        ends = np.minimum(cells[:-1, None] + widths * passed, cells[1:, None])
        ends[:, -1] = cells[1:]
        starts = np.column_stack([cells[:-1], ends[:, :-1]])
        miss = ((totals(ends) - totals(starts))[cell, arc, owners].sum(axis=(0, 1)) - target) / size
        if abs(miss).max(initial=0) < 1e-13:
            return np.append(cells[0], ends), owners.ravel()
        at_ends = pushes(ends)
        by_end = (at_ends[cell, arc, owners] - at_ends[cell, arc, np.roll(owners, -1, axis=1)]) / size
        # Lengthening an arc delays the ends from its own on, and squeezes the whole cell.
        later = by_end[:, ::-1].cumsum(axis=1)[:, ::-1] - (by_end * passed[:, :, None]).sum(axis=1, keepdims=True)
        slopes = (later * (widths * fractions)[:, :, None]).reshape(owners.size, -1)
        step = np.linalg.lstsq(slopes.T, -miss, rcond=1e-10)[0].reshape(owners.shape)
        fractions *= np.exp(step / max(1.0, float(abs(step).max())))
    return None


def _control(breaks: Array, series: Array) -> Piecewise:
    return merged_steps(breaks, series[:, 0]) if series.shape[1] == 1 else Piecewise(breaks, series)
