"""Feasible points at which the objective is defined, for a method or a proof to start from."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array
from extremal.model.conic.cones import ConicSet
from extremal.model.functions import Linear
from extremal.model.run import Run
from extremal.programs.conic.scaling import Scaling, Solution
from extremal.programs.conic.solver import ConicSolver
from extremal.programs.convex.incumbent import Incumbent


def some_point(best: Incumbent) -> Array | None:
    """A point of ordinary size, which is offered to the incumbent too."""
    posed, run, conic = best.posed, best.run, best.posed.lifted.set
    plain = ConicSolver(conic, run).solutions(np.zeros(conic.size))
    first = next(plain, None)
    if first is None:
        return None
    raised = raise_until(conic, posed.lifted.functions[1], 1.0, run) if posed.is_ratio else iter(())
    solved = (solution.z for solution in chain([first], islice(raised, 2), islice(plain, 8)))
    points = chain(solved, scattered_points(conic, posed.problem.size, run))
    return next((z[: posed.problem.size] for z in points if np.isfinite(best.offer_point(z))), None)


def raise_until(conic: ConicSet, function: Linear, enough: float, run: Run) -> Iterator[Solution]:
    """Maximise min(function, enough)."""
    wider = conic.with_variables(np.array([-np.inf]), np.array([enough]))
    wider = wider.with_rows(np.append(function.c, -1.0), -function.k, np.inf)
    for z, rows, cones in ConicSolver(wider, run).solutions(np.append(np.zeros(conic.size), -1.0)):
        yield Solution(z[:-1], rows[:-1], cones)


def scattered_points(conic: ConicSet, size: int, run: Run) -> Iterator[Array]:
    """The first `size` entries of the nearest points to a few targets, each followed by the mean of them so far."""
    lower, upper = (ends[:size] for ends in (conic.implied() if conic.implied else (conic.lower, conic.upper)))
    unit, random = Scaling(conic, np.zeros(conic.size), None).columns[:size], np.random.default_rng(run.seed)
    inset = np.minimum((upper - lower) / 2, unit)
    middle = np.clip(0.0, lower + inset, np.maximum(upper - inset, lower + inset))
    offsets = [0, 1, -1, *(10.0**power * random.standard_normal(size) for power in range(-2, 4))]
    pulls, solver, found = np.append(unit**-2.0, np.zeros(conic.size - size)), ConicSolver(conic, run), []
    for offset in offsets:
        x = np.clip(middle + offset * unit, lower, upper)
        if len(conic.low) or conic.blocks:
            nearest = next(solver.solutions(-pulls * np.resize(x, conic.size), sparse.diags_array(pulls)), None)
            if nearest is None:
                return
            x = nearest.z[:size]
        found.append(x)
        yield from (x, np.mean(found, axis=0))
