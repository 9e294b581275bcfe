"""Newton's method on the switching times of a step control, together with the potentials.

The dual method needs the cocontrol to cross zero cleanly. This one does not: where the cocontrol vanishes on an
interval, or a pulse is very brief, it moves the given switches as little as it can until the target is met and the
cocontrol is zero at each.
"""

from itertools import pairwise

import numpy as np

from extremal.control.laws.law import cell_integrals, merged_steps
from extremal.control.reduced.reduction import Reduction, Response
from extremal.control.reduced.solution import Solution
from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise

_MOST_SWITCHES = 600


def sharpen(reduction: Reduction, controls: list[Piecewise], start: Solution) -> Solution | None:
    """The solution with these controls' levels in this order, or None if the method does not reach the target."""
    p, prices, w = reduction.priced, start.prices.copy(), start.w.copy()
    scale, duration = reduction.price_scale(prices), float(np.ptp(controls[0].breaks))
    if sum(len(control.breaks) for control in controls) > _MOST_SWITCHES:
        return None
    movable = np.ones(len(w), dtype=bool)
    for ball in reduction.balls:
        movable[ball] = np.linalg.norm(w[ball]) < 0.999
    best, last_size = None, np.inf
    for _ in range(14):
        reach, effort = reduction.offset, reduction.terms
        for weights, control in zip(reduction.weights, controls, strict=True):
            arcs = np.einsum("rcn,nc->rn", cell_integrals(weights, control.breaks), control.coefficients[:, 0])
            reach, effort = reach + arcs.sum(axis=1), effort + abs(arcs).sum(axis=1)
        primal = Response(reach, effort, np.zeros(0), [control.itself for control in controls], False)
        current = Solution.of(reduction, primal, w, prices, -np.inf)
        best = current if current.feasible else best
        if current.feasible and last_size < 1e-13:
            break
        free = np.flatnonzero(movable & (w > reduction.lower) & (w < reduction.upper))
        columns, bends = _sensitivities(reduction, controls, prices, duration)
        count = columns.shape[1]
        columns = np.hstack([columns, reduction.D[:, free]])
        bends = np.append(bends, reduction.curvature[free]) / scale
        rates = prices @ columns + np.append(np.zeros(count), (reduction.curvature * w)[free])
        system = np.block([[np.diag(bends), columns[p:].T], [columns[p:], np.zeros((len(reach) - p,) * 2)]])
        step = np.linalg.lstsq(system, -np.append(rates / scale, current.image[p:]), rcond=1e-11)[0]
        if (size := float(abs(step).max())) > last_size and current.feasible:
            break
        last_size, prices = size, np.append(prices[:p], prices[p:] + scale * step[len(bends) :])
        w = w.copy()
        w[free] = np.clip(w[free] + step[count : len(bends)], reduction.lower[free], reduction.upper[free])
        moves = np.split(duration * step[:count], np.cumsum([len(control.breaks) - 2 for control in controls])[:-1])
        controls = [_moved(control, move) for control, move in zip(controls, moves, strict=True)]
    if best is None or any(np.linalg.norm(best.w[ball]) > 1 + 1e-12 for ball in reduction.balls):
        return None
    response = reduction.respond(best.prices)
    bound = reduction.dual_value(best.prices, response.reach, best.w, scale)
    return Solution(**{**vars(best), "bound": bound, "capped": response.capped})


def _sensitivities(
    reduction: Reduction, controls: list[Piecewise], prices: Array, duration: float
) -> tuple[Array, Array]:
    """The first derivative of the image, and the second of the Lagrangian, with respect to each switch."""
    columns, bends = [], []
    for weights, control in zip(reduction.weights, controls, strict=True):
        times, jumps = control.breaks[1:-1], -np.diff(control.coefficients[:, 0], axis=0)
        columns.append(duration * np.einsum("nrc,nc->rn", weights(times), jumps))
        slopes = Piecewise(weights.breaks, prices @ weights.coefficients).derivative()(times)
        bends.append(duration**2 * (slopes * jumps).sum(axis=1))
    return np.hstack(columns), np.concatenate(bends)


def _moved(control: Piecewise, move: Array) -> Piecewise:
    """An arc whose ends cross is dropped."""
    start, end = control.breaks[[0, -1]]
    times = np.clip(np.concatenate([[start], control.breaks[1:-1] + move, [end]]), start, end)
    times = (np.maximum.accumulate(times) + np.minimum.accumulate(times[::-1])[::-1]) / 2
    sliver = np.flatnonzero(np.diff(times) < 1e-14 * (end - start))
    times[sliver + (sliver < len(times) - 2)] = times[sliver + (sliver == len(times) - 2)]
    return merged_steps(times, control.coefficients[:, 0])


def unblurred(control: Piecewise) -> Piecewise:
    """A step control with each run of brief steps between two long ones replaced by one switch, to the same mean."""
    levels, lengths, breaks = control.coefficients[:, 0], control.lengths, control.breaks
    long = np.flatnonzero(lengths > 2e-3 * lengths.sum())
    times = breaks.copy()
    for left, right in pairwise(long):
        run, jump = slice(left + 1, right), levels[left] - levels[right]
        if right > left + 1 and jump.any():
            extra = lengths[run] @ (levels[run] - levels[right])
            kept = float(extra @ jump / (jump @ jump))
            if (
                0 <= kept <= lengths[run].sum()
                and abs(extra - kept * jump).max() <= 1e-3 * lengths[run].sum() * abs(jump).max()
            ):
                times[left + 1 : right + 1] = breaks[left + 1] + kept
    return merged_steps(times, levels)
