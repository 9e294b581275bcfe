"""A final cost with many local optima: search the reachable set, and enclose it where the cost is concave."""

from dataclasses import replace

import numpy as np

from extremal.control.terminal.models import NOWHERE_DEFINED, descend
from extremal.control.terminal.sets import Ends, silent, with_proof
from extremal.model.functions import Function
from extremal.model.outcome import Outcome
from extremal.programs.conditional_gradient import correct_to_optimum
from extremal.programs.enclosure import MOST_DIMENSIONS, enclose
from extremal.programs.level_set import search_level_sets
from extremal.programs.objective import Mixture, Objective

ENCLOSURE = "support-plane enclosure"
_SUPPORT_POINTS, _MIXTURES, _CLIMBS = 32, 2000, 3
_FEW_DIMENSIONS = 4  # up to here the enclosure finds the optimum sooner than a search before it would


def search(ends: Ends, function: Function, brief: bool = False) -> Mixture:
    """The level-set search. A brief one serves to start the enclosure, which would find any better point."""
    samples, patience = (8, 1) if brief else (32, 3)
    return search_level_sets(*ends.program(function), ends.run, ends.problem.sign, None, samples, patience)


def outcome_at(ends: Ends, method: str, function: Function, best: Mixture | None) -> Outcome:
    """The motion to a point that a method found, with no bound."""
    if best is None or not np.isfinite(best.value):
        return Outcome(method, note=NOWHERE_DEFINED)
    return ends.outcome(method, *ends.program(function), best)


def _look_inside(ends: Ends, function: Function, best: Mixture) -> Mixture:
    """The level-set search visits extreme points. For an optimum inside, climb from the best of many mixtures."""
    (cost, convex_set), run, sign = ends.program(function), ends.run, ends.problem.sign
    objective, random = Objective(cost, sign), np.random.default_rng(run.seed)
    directions = random.standard_normal((_SUPPORT_POINTS, len(best.point)))
    points = convex_set.support_planes(directions).points
    picks, shares = random.integers(len(points), size=(_MIXTURES, 3)), random.dirichlet([0.5] * 3, _MIXTURES)
    mixed = np.einsum("ij,ijk->ik", shares, points[picks])
    with np.errstate(all="ignore"):
        gains = objective.gains(mixed)
        for row in np.argsort(-gains)[:_CLIMBS]:
            if run.expired or not np.isfinite(gains[row]):
                break
            start = Mixture(mixed[row], objective.flip * gains[row], directions[picks[row]], shares[row])
            found = correct_to_optimum(objective, convex_set, run, start, most=30, quiet=True)
            best = found if sign * (found.value - best.value) < -1e-9 * abs(found.value) else best
    return best


def by_search(ends: Ends, function: Function, best: Mixture, note: str) -> Outcome:
    """The answer where no proof applies. A mixture of controls is refined to one with exact switches."""
    best = _look_inside(ends, function, best)
    outcome = outcome_at(ends, "level-set", function, best)
    if len(best.weights) > 1 or outcome.trajectory is None:
        outcome = replace(descend(ends, function, outcome)[0], method="level-set")
    return with_proof(outcome, None, None, note if outcome.trajectory else NOWHERE_DEFINED)


def by_enclosure(ends: Ends, function: Function, start: Mixture | None = None, method: str = ENCLOSURE) -> Outcome:
    """The optimum with the enclosure's bound, whose condition on the curvature is the caller's to check."""
    sign, (cost, convex_set) = ends.problem.sign, ends.program(function)
    if start is None and (ends.has_running_cost or len(ends.outputs) > _FEW_DIMENSIONS):
        start = search(ends, function, brief=len(ends.outputs) < MOST_DIMENSIONS - 2)
    extra = {}
    if ends.has_running_cost:
        # A motion that costs more than the final cost can ever make up for is no rival.
        rough = enclose(ends.reduced(function), ends.reachable, replace(silent(ends.run), tol=0.5), sign)
        if start is None or rough.bound is None or ends.priced.doubt or not np.isfinite(start.value):
            return with_proof(outcome_at(ends, method, function, start), None, None, ends.priced.doubt or rough.note)
        ends.priced.ceiling = sign * (start.value - rough.bound)
        extra = {"final_cost": {"bound": rough.bound, "proof": ends.in_range(rough.certificate)}}
    found = enclose(cost, convex_set, ends.run, sign, start)
    outcome = outcome_at(ends, method, function, found.best)
    if outcome.trajectory is None:
        return outcome
    return with_proof(outcome, found.bound, ends.in_range(found.certificate | extra), found.note)
