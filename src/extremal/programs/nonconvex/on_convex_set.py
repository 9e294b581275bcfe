"""The methods that need only a support function, applied to a program's region."""

from collections.abc import Iterator

import numpy as np

from extremal.engines.frame import Frame
from extremal.model.arrays import dense
from extremal.model.curvature import is_convex, is_convex_region
from extremal.model.errors import ProblemError
from extremal.programs.enclosure import enclose
from extremal.programs.level_set import search_level_sets
from extremal.programs.nonconvex.local import is_too_large, polish
from extremal.programs.nonconvex.task import Proof, Task
from extremal.programs.objective import Mixture
from extremal.programs.objective_range import objective_range
from extremal.programs.region_set import RegionSet
from extremal.verify.programs.nonconvex import convex_part
from extremal.verify.programs.simplex import holds_at, simplex_corners

_MOST_SIMPLEX = 1000
_MOST_DIRECT = 24  # up to so many variables, ascents from random starts do as well as the level-set search


def require_bounded_convex(task: Task, frame: Frame) -> None:
    if not is_convex_region(task.problem.region):
        raise ProblemError("level-set needs constraints that are known to be convex; use auto")
    if not shown_empty(task, frame) and frame.is_open:
        directions = np.vstack([-np.diag(np.isinf(frame.lower) * 1.0), np.diag(np.isinf(frame.upper) * 1.0)])
        planes = RegionSet(task.problem.region, task.run).support_planes(directions[directions.any(axis=1)])
        if np.isinf(planes.heights).any() and not task.run.expired:
            raise ProblemError("level-set needs a bounded feasible set; give every variable limits, or use auto")


def search_by_level_sets(task: Task, frame: Frame, recorded: bool = False) -> None:
    """As one of auto's searches, it runs where the gain is quasiconvex, or no other local method fits."""
    problem = task.problem
    if task.emptiness or task.done or not (recorded or _suits_level_sets(task, frame)):
        return
    with task.lent_run(recorded) as run:
        effort = {"samples": 16, "patience": 2} if not recorded and (problem.size < 40 or task.sign_only) else {}
        if problem.region.is_box:  # where a farthest point costs next to nothing
            effort = {"samples": min(8 * problem.size, 256), "patience": 6}
        best = search_level_sets(
            problem.objective, RegionSet(problem.region, run), run, problem.sign, task.point, **effort
        )
    if np.isfinite(best.point).all():
        polish(task, frame, best.point)


def _suits_level_sets(task: Task, frame: Frame) -> bool:
    region = task.problem.region
    if region.size <= _MOST_DIRECT or frame.is_open or task.point is None:
        return False
    return is_convex_region(region) and (is_too_large(region) or is_convex(task.terms(task.gain), region))


def by_enclosure(task: Task, frame: Frame, most_dimensions: int) -> Iterator[Proof]:
    """A proof by support planes, if f - q·g is convex and depends on few outputs of a convex region."""
    problem, region = task.problem, task.problem.region
    if task.point is None or not task.floor or objective_range(problem.objective, region.size, most_dimensions) is None:
        return
    if not (is_convex_region(region) and is_convex(task.terms(task.gain))):
        return
    start, flip = Mixture.single(task.point, task.objective.flip * task.gain), task.objective.flip
    with task.lent_run(recorded=True) as run:
        found = enclose(
            problem.objective, RegionSet(region, run), run, problem.sign, start, 0.0 if task.sign_only else None
        )
    if found.best is not None:
        polish(task, frame, found.best.point)
    if found.bound is not None and is_convex(task.terms(flip * found.bound)):
        yield Proof(
            "level-set search with an enclosure by support planes", flip * found.bound, found.certificate, found.note
        )


def by_simplex(task: Task, frame: Frame) -> Iterator[Proof]:
    """A bound from a simplex that stands on the lower bounds. It is exact if the region is that simplex."""
    region, objective = task.problem.region, task.objective
    if region.size > _MOST_SIMPLEX or region.is_box or frame.is_open or np.isinf(region.lower).any():
        return
    if not (is_convex_region(region) and is_convex(task.terms(task.gain))):
        return
    rows = [abs(row) for row in dense(region.matrix[:200]) if (row > 0).all() or (row < 0).all()]
    slopes = np.array([1 / frame.scale, *rows[:: len(rows) // 6 + 1]])
    planes = RegionSet(region, task.run).support_planes(np.vstack([slopes, -slopes]))
    for i, weights in enumerate(slopes):
        ends = -planes.heights[i + len(slopes)], planes.heights[i]
        if task.done or not np.isfinite(ends[1]):
            return
        corners = simplex_corners(region.lower, weights, *ends)
        gains = objective.gains(corners)
        task.keep(corners[gains.argmax()])
        bound = float(gains.max()) + 1e-12 * task.size
        if np.isfinite(bound) and is_convex(task.terms(bound)) and holds_at(task.problem, corners, bound):
            task.record("Enclosing simplex", "The best corner of a simplex around the feasible set is a bound.", bound)
            certificate = {"kind": "simplex", "weights": weights, "proofs": planes.proofs[i :: len(slopes)]}
            yield Proof("local ascent with an enclosing simplex", bound, certificate)


def shown_empty(task: Task, frame: Frame) -> bool:
    """Look for a point of the region's convex part, which the task is offered; or keep the proof that it has none."""
    from extremal.programs.route import solve_program

    with task.lent_run() as run:
        found = solve_program(convex_part(task.problem), "auto", run)
    if found.verdict == "infeasible":
        task.emptiness = found
    elif found.point is not None:
        polish(task, frame, found.point)
    return task.emptiness is not None
