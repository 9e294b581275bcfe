"""Proofs that a convex program is infeasible or unbounded, or never reaches its best value."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array
from extremal.model.conic.cones import EXPONENTIAL, ConicSet
from extremal.model.conic.faces import directions, exposed_face, without_opened
from extremal.model.conic.posed import Posed
from extremal.model.curvature import is_convex, is_convex_region
from extremal.verify.findings import Verification
from extremal.verify.programs.multipliers import (
    RECHECK,
    ROUNDING,
    Least,
    Proof,
    bound_from,
    least_of_terms,
    least_on,
    linear_minorant,
    vector,
)
from extremal.verify.programs.points import feasible_point

NEAR = 1e-6  # how close to an unattained value the witness must come


def contradiction(conic: ConicSet, proof: Proof, leeway: float = 1.0) -> Least | None:
    """The multipliers' sum, if it says that zero is positive. Only the stated bounds are used."""
    least = least_on(replace(conic, implied=None), linear_minorant(np.zeros(conic.size), 0.0, proof), proof, leeway)
    return least if least.value > 100 * ROUNDING * least.size / leeway else None


def check_conflict(posed: Posed, proof: Proof, findings: Verification) -> None:
    region = posed.problem.region
    crossed = np.any(region.lower > region.upper) or np.any(region.low > region.high)
    holds = crossed or contradiction(posed.form(proof["lifted"]).set, proof, RECHECK)
    findings.require(holds, "a sum of the constraints is a contradiction", "the constraints add up to no contradiction")


def check_ray(posed: Posed, proof: Proof, findings: Verification) -> None:
    """F falls along the last direction and G does not rise. Any earlier directions make room for it, at no cost."""
    x = feasible_point(posed.problem, proof["point"], "the start of the ray", findings)
    lifted, rays = posed.lifted, [vector(ray, posed.lifted.set.size) for ray in proof["rays"]]
    above, *below = (function.c for function in lifted.functions)
    holds = np.isfinite(posed.value(x)) and all(map(lifted.is_convex, [above, *below]))
    # A curved G may fall to zero on the way, which does no harm once F is negative.
    holds = holds and (posed.floor > 0 or posed.value(x) < 0)
    conic = lifted.set
    for ray in rays:
        holds = holds and all(c @ ray <= ROUNDING * (abs(c) @ abs(ray)) for c in (above, *below))
        holds = holds and _contains(directions(conic), ray)
        conic = without_opened(conic, ray)
    holds = holds and above @ rays[-1] < -100 * ROUNDING * (abs(above) @ abs(rays[-1]))
    findings.require(holds, "the objective improves without limit along a feasible ray", "the ray proves nothing")


def check_pole(posed: Posed, proof: Proof, findings: Verification) -> None:
    """On the segment between two feasible points, F stays below zero while G falls to zero."""
    problem, (above, below) = posed.problem, posed.parts
    inside, pole = (feasible_point(problem, proof[key], f"the {key}", findings) for key in ("point", "pole"))
    negative = all(posed.weights[0] * above(x) < -1e-9 * above.term_size(x) for x in (inside, pole))
    vanishes = posed.vanishes(pole) and not posed.vanishes(inside)
    continuous = any(is_convex([(sign, below)], problem.region) for sign in (1, -1))
    convex = is_convex_region(problem.region) and is_convex(posed.terms(0.0), problem.region)
    claim = "the denominator falls to zero where the numerator does not"
    findings.require(negative and vanishes and continuous and convex, claim, f"nothing shows that {claim}")


def check_unattained(posed: Posed, proof: Proof, bound: float, findings: Verification) -> None:
    """`bound` is in the sense of F/G. Without a denominator, F - level stands for F - level·G."""
    level = float(proof["level"])
    least = least_of_terms(posed, {**proof, "lifted": True}, RECHECK)
    margin = least.value - (0.0 if posed.is_ratio else level)
    proved = margin >= -1e-14 * least.size
    proved = proved or (posed.is_ratio and bound_from(posed, proof, least, RECHECK) >= level - ROUNDING * abs(level))
    valid = bound == level and proved
    findings.require(valid, "no feasible point passes the bound", "the multipliers do not prove the bound")

    start, near = (posed.value(feasible_point(posed.problem, x, "a witness", findings)) for x in proof["points"])
    findings.require(
        is_near(near, level, start), "a feasible point comes close to the bound", "no witness comes close to the bound"
    )

    findings.require(
        _leads_on(posed, proof), "the way to the bound has no end", "the way to the bound ends short of it"
    )

    strict = margin > 1e-9 * least.size if proof.get("face") is None else _face_is_void(posed, least, proof["face"])
    findings.require(strict, "no feasible point reaches the bound", "nothing shows that the bound is never reached")


def is_near(value: float, level: float, start: float) -> bool:
    """Whether a witness is close to an unattained level. A level of zero is measured against another point's value."""
    return abs(value - level) <= NEAR * (abs(level) or abs(start))


def face_of(posed: Posed, least: Least) -> ConicSet:
    """A set that holds every point at which the bound of `least` is reached."""
    conic = posed.lifted.set
    stated = np.isfinite(np.where(least.rates > 0, conic.lower, conic.upper))
    if np.any(~stated & (least.rates != 0)):
        return conic
    return exposed_face(conic, least.rows, least.cones, least.rates)


def _leads_on(posed: Posed, proof: Proof) -> bool:
    """Whether the proof's ray stays feasible with the ratio tending to the level; or, with no ray, G vanishes."""
    conic, (above, *below) = posed.lifted.set, posed.lifted.functions
    if proof.get("ray") is None:
        at = vector(proof["at"], conic.size)
        return posed.is_ratio and abs(below[0](at)) <= RECHECK * ROUNDING * below[0].term_size(at)
    ray = vector(proof["ray"], conic.size)
    rise = float(below[0].c @ ray) if below else 0.0
    tends = above.c @ ray - float(proof["level"]) * rise <= 1e-9 * (abs(above.c) @ abs(ray))
    return bool(tends and (rise > 0 if below else ray.any()) and _contains(directions(conic), ray, 1e-10))


def _face_is_void(posed: Posed, least: Least, proof: Proof) -> bool:
    """Whether the face is empty, or G vanishes on all of it."""
    face = face_of(posed, least)
    if contradiction(face, proof, RECHECK):
        return True
    if not posed.is_ratio:
        return False
    below = posed.lifted.functions[1]
    most = least_on(face, linear_minorant(-below.c, -below.k, proof), proof, RECHECK)
    return most.value >= -RECHECK * ROUNDING * most.size


def _contains(cone: ConicSet, ray: Array, rounding: float = RECHECK * ROUNDING) -> bool:
    """Whether the ray lies in a set whose every finite side is zero."""
    matrix = sparse.csr_array(cone.matrix)
    values, noise = matrix @ ray, rounding * (abs(matrix) @ abs(ray))
    holds = np.all((cone.low - noise <= values) & (values <= cone.high + noise))
    holds &= np.all((cone.lower <= ray) & (ray <= cone.upper))
    values, noise = cone.cone_matrix @ ray, rounding * (abs(cone.cone_matrix) @ abs(ray))
    for power, rows in cone.cone_rows():
        t, s = (values + noise)[rows[:, :2]].T
        with np.errstate(all="ignore"):
            if power == EXPONENTIAL:
                u = (values - noise)[rows[:, 2]]
                inside = np.where(s > 0, u <= s * np.log(t / s), u <= 0)
            else:
                length = np.linalg.norm(np.maximum(abs(values) - noise, 0)[rows[:, 2:]], axis=1)
                inside = length <= t ** (1 / power) * s ** (1 - 1 / power)
        holds &= np.all(inside & (t >= 0) & (s >= 0))
    return bool(holds)
