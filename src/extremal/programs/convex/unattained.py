"""Tell a best value that is only approached from one that is reached, and prove which it is."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conic.faces import directions, fadings, split_cones
from extremal.model.outcome import Outcome
from extremal.programs.conic.scaling import Solution
from extremal.programs.conic.solver import ConicSolver
from extremal.programs.convex.incumbent import Incumbent
from extremal.programs.convex.infeasible import refute
from extremal.programs.convex.starts import raise_until
from extremal.programs.convex.unbounded import moving_variables, raising_direction
from extremal.verify.findings import Verification
from extremal.verify.programs.multipliers import least_of_terms
from extremal.verify.programs.verdicts import check_unattained, face_of, is_near


def limit_along_ray(
    best: Incumbent, solution: Solution, level: float, start: Array, ray: Array, method: str
) -> Outcome | None:
    """The verdict if the objective tends to `level` along the ray and never reaches it. `solution` proves the bound.

    If a point does reach it, that point goes to the incumbent instead.
    """
    path = (start + length * ray[: len(start)] for length in np.logspace(-30, 150, 181))
    proof = best.proof(solution, level, lifted=True) | {"ray": ray}
    return settle_limit(best, proof, start, path, method, f"as {moving_variables(best.posed.problem, ray)}")


def settle_limit(
    best: Incumbent, proof: dict[str, Any], start: Array, path: Iterable[Array], method: str, how: str
) -> Outcome | None:
    """As `limit_along_ray`, for any path of points."""
    posed, level = best.posed, proof["level"]
    least = least_of_terms(posed, proof)
    if least.value == -np.inf:
        return None
    face = face_of(posed, least)
    faces: list[dict[str, Any] | None] = [None]
    if posed.is_ratio:
        highest = raise_until(face, posed.lifted.functions[1], posed.denominator(start), best.run)
        for z, rows, cones in islice(highest, 5):
            if abs(best.value_at(z[: len(start)]) - level) <= 1e-12 * abs(level):
                best.offer_point(z)
                return None
            faces.append({"at": z, "rows": rows, "cones": cones})
    if empty := refute(face, best.run):
        faces.append(empty[0])
    first = posed.value(start)
    near = next((x for x in path if is_near(best.value_at(x), level, first)), None)
    for own in faces if near is not None else ():
        findings = Verification()
        check_unattained(posed, evidence := {**proof, "points": [start, near], "face": own}, level, findings)
        if findings.ok:
            bound = posed.problem.sign * level + 0.0
            note = f"the objective approaches {bound:.10g} {how}, but no feasible point reaches that value"
            best.run.record("Limit", f"T{note[1:]}.")
            certificate = best.certificate("limit", **evidence)
            return Outcome(method, bound=bound, verdict="unattained", note=note, certificate=certificate)
    return None


def fading_limit(best: Incumbent, method: str) -> Outcome | None:
    """The verdict for a program with no denominator in which terms such as exp(-x) or 1/x can fade at no cost."""
    conic, (objective,) = best.posed.lifted.set, best.posed.lifted.functions
    rising, size = fadings(conic), best.posed.problem.size
    if not rising.count_nonzero() or (conic.implied and np.isfinite(np.array(conic.implied())[:, :size]).all()):
        return None
    ray = raising_direction(directions(conic).with_rows(objective.c, -np.inf, 0.0), rising, best.run)
    if ray is None:
        return None
    faded, kept = split_cones(conic, rising, ray)
    heights = np.concatenate([lines[:, 0] for lines in faded])
    rest = conic.with_rows(conic.cone_matrix[heights], -conic.cone_offset[heights], np.inf).keeping_cones(kept)
    for z, rows, on_kept in islice(ConicSolver(rest, best.run).solutions(objective.c), 4):
        cones = np.zeros(len(conic.cone_offset))
        cones[heights], cones[np.concatenate([lines.ravel() for lines in kept])] = -rows[len(conic.low) :], on_kept
        if not cones[heights].any():
            return None
        level = objective(z) if abs(objective(z)) > 1e-14 * objective.term_size(z) else 0.0
        points = (z[:size] + length * ray[:size] for length in (0.0, *np.logspace(0, 30, 31)))
        start = next((x for x in points if np.isfinite(best.value_at(x))), None)
        solution = Solution(z, rows[: len(conic.low)], cones)
        if start is not None and (verdict := limit_along_ray(best, solution, level, start, ray, method)):
            return verdict
    return None
