"""Prove that the objective improves without limit: along a ray, or towards a zero of the denominator."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Matrix
from extremal.model.conic.cones import ConicSet
from extremal.model.conic.faces import directions, openings, without_opened
from extremal.model.conic.posed import Posed
from extremal.model.outcome import Outcome
from extremal.model.program import Program
from extremal.model.run import Run
from extremal.programs.conic.scaling import Scaling
from extremal.programs.conic.solver import ConicSolver
from extremal.programs.convex.incumbent import Incumbent
from extremal.verify.findings import Verification
from extremal.verify.programs.verdicts import check_pole, check_ray

_TRIALS = 8  # proposals that are looked at for one ray


def endless_ray(best: Incumbent, start: Array, method: str) -> Outcome | None:
    """`start` is a feasible point. Where no ray improves at a steady rate, as with log(x), others open the way."""
    posed, conic = best.posed, best.posed.lifted.set
    slopes = np.array([function.c for function in posed.lifted.functions])
    rays: list[Array] = []
    while len(rays) < 4:
        cone = directions(conic).with_rows(slopes, -np.inf, 0.0)
        for ray in falling_directions(cone, slopes[0], best.run):
            origin = _past_zero(posed, start, ray)
            if _holds(check_ray, posed, proof := {"point": origin, "rays": [*rays, ray]}):
                note = f"{_improves(posed)} as {moving_variables(posed.problem, rays[0] if rays else ray)}"
                return _verdict(best, method, "endless-ray", proof, note)
        opening = raising_direction(cone, openings(conic), best.run)
        if opening is None:
            return None
        rays.append(opening)
        conic = without_opened(conic, opening)
    return None


def pole(best: Incumbent, start: Array, method: str) -> Outcome | None:
    """Look for a feasible point where G is zero and F negative."""
    posed = best.posed
    if not posed.is_ratio or posed.floor > 0:
        return None
    conic, (above, below) = posed.lifted.set, posed.lifted.functions
    zeros = conic.with_rows(below.c, -np.inf, -below.k)
    for place, cost in ((conic, below.c), (zeros, above.c)):
        for solution in islice(ConicSolver(place, best.run).solutions(cost), _TRIALS):
            x = solution.z[: len(start)]
            inside = next((y for y in (x + (start - x) / 10**k for k in range(16)) if best.value_at(y) < 0), start)
            if _holds(check_pole, posed, proof := {"point": inside, "pole": x}):
                note = f"{_improves(posed)} as the denominator falls to zero{at_point(posed.problem, x)}"
                return _verdict(best, method, "pole", proof, note)
    return None


def falling_directions(cone: ConicSet, cost: Array, run: Run) -> Iterator[Array]:
    """Candidates for a direction of the cone along which the cost falls."""
    reach = Scaling(cone, cost, None).columns
    boxed = replace(cone, lower=np.maximum(cone.lower, -reach), upper=np.minimum(cone.upper, reach))
    for solution in islice(ConicSolver(boxed, run).solutions(cost), _TRIALS):
        if not cost @ solution.z < -1e-9 * (abs(cost) @ abs(solution.z)):
            return
        yield solution.z


def raising_direction(cone: ConicSet, rising: Matrix, run: Run) -> Array | None:
    """A direction of the cone along which as many of these rows rise as can."""
    rising = rising[np.flatnonzero(abs(rising).sum(axis=1))]
    count = rising.shape[0]
    if not count:
        return None
    units = abs(rising) @ Scaling(cone, np.zeros(cone.size), None).columns
    wider = cone.with_variables(np.zeros(count), np.ones(count))
    wider = wider.with_rows(sparse.hstack([rising, sparse.diags_array(-units)]), 0.0, np.inf)
    found = next(ConicSolver(wider, run).solutions(np.append(np.zeros(cone.size), -np.ones(count))), None)
    return found.z[: cone.size] if found and found.z[cone.size :].max() > 0.5 else None


def moving_variables(problem: Program, ray: Array) -> str:
    """A clause such as "x rises and y falls"."""
    names = [name for each in problem.source.variables for name in each.entry_names]
    moving = np.flatnonzero(ray[: problem.size])
    parts = [f"{names[i]} {'rises' if ray[i] > 0 else 'falls'}" for i in moving[:4]]
    parts += [f"{len(moving) - 4} more variables move"] * (len(moving) > 4)
    return " and ".join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 1 else parts)


def at_point(problem: Program, x: Array) -> str:
    """A clause such as " at x = 1, y = 0", or nothing if it would be long."""
    names = [name for each in problem.source.variables for name in each.entry_names] if problem.size <= 6 else []
    return " at " * bool(names) + ", ".join(
        f"{name} = {entry + 0.0:.6g}" for name, entry in zip(names, x, strict=False)
    )


def _past_zero(posed: Posed, start: Array, ray: Array) -> Array:
    """A point on the ray at which the objective is negative, if there is one."""
    points = (start + length * ray[: len(start)] for length in (0.0, *np.logspace(-20, 40, 61)))
    return start if posed.floor > 0 else next((x for x in points if posed.value(x) < 0), start)


def _holds(check: Callable[[Posed, Any, Verification], None], posed: Posed, proof: dict[str, Any]) -> bool:
    findings = Verification()
    check(posed, proof, findings)
    return findings.ok


def _improves(posed: Posed) -> str:
    return f"the objective {'falls' if posed.problem.sign > 0 else 'rises'} without limit"


def _verdict(best: Incumbent, method: str, kind: str, proof: dict[str, Any], note: str) -> Outcome:
    best.run.record("No limit", f"T{note[1:]}.")
    return Outcome(method, verdict="unbounded", note=note, certificate=best.certificate(kind, **proof))
