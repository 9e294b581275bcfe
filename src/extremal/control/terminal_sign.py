"""Settle the sign of a ratio's denominator on the reachable set."""

from dataclasses import dataclass

import numpy as np

from extremal.control.reachable_set import NoFarthestPoint
from extremal.control.terminal_convex import minimise_convex
from extremal.control.terminal_models import solve_simple
from extremal.control.terminal_search import outcome_at, search
from extremal.control.terminal_sets import Ends, Proof, better, saved_motion, value_of, with_proof
from extremal.model.combination import bends_up
from extremal.model.functions import Function, Linear, Quadratic
from extremal.model.outcome import Outcome
from extremal.model.running_cost import RunningCost
from extremal.programs.enclosure import enclose
from extremal.programs.objective import values_at

_METHOD = "sign of the denominator"
_ZERO = 1e-12  # of the denominator's size


@dataclass(frozen=True, eq=False)
class Sign:
    """sign·denominator is positive somewhere and, if there is a `proof`, negative nowhere.

    `inside` is a motion at which it is positive, and `touching` one at which it is zero; neither is always sought.
    """

    sign: int
    proof: Proof | None
    inside: Outcome | None = None
    touching: Outcome | None = None


def denominator_sign(ends: Ends, denominator: Function) -> Sign | Outcome:
    """The sign, or the outcome of a ratio that is undefined."""
    if found := _on_box(ends, denominator):
        return found
    ends = ends.for_subproblem(sign=1, running=RunningCost())
    seen = _first_guess(ends, denominator)
    if found := _by_enclosure(ends, denominator, seen):
        return found
    # The least value is sought on the side that was seen first; the other matters only if that shows nothing.
    against = _least(ends, denominator if seen > 0 else -denominator)
    least, zero = seen * value_of(denominator, against), _ZERO * _size(denominator, against)
    proof = against.certificate.get("proof") if against.bound is not None and against.bound >= -zero else None
    if least > zero:
        return Sign(seen, proof, against)
    along = _least(ends, -denominator if seen > 0 else denominator)
    greatest, zero = seen * value_of(denominator, along), max(zero, _ZERO * _size(denominator, along))
    if greatest > 1e3 * zero and least < -1e3 * zero:
        return _undefined(denominator, *((along, against) if seen > 0 else (against, along)))
    if greatest > zero:
        proof = against.certificate.get("proof") if against.bound is not None and against.bound >= -zero else None
        return Sign(seen, proof, along, against if least <= 1e-2 * zero else None)
    if least < -zero:
        proof = along.certificate.get("proof") if along.bound is not None and along.bound >= -zero else None
        return Sign(-seen, proof, against, along if greatest >= -1e-2 * zero else None)
    return Outcome(_METHOD, note="the denominator is zero or undefined at every reachable state that was tried")


def _on_box(ends: Ends, denominator: Function) -> Sign | None:
    """Interval arithmetic on the box around the reachable set, which serves in any number of dimensions."""
    reduced = ends.reduced(denominator)
    if not isinstance(reduced, Linear | Quadratic):
        return None
    try:
        high, minus_low = ends.box.heights.reshape(2, -1)
    except NoFarthestPoint:
        return None
    middle, radius = (high - minus_low) / 2, (high + minus_low) / 2
    value, swing = reduced(middle), float(abs(reduced.gradient(middle)) @ radius)
    sign = 1 if value > 0 else -1
    if isinstance(reduced, Quadratic):
        swing += float(radius @ (abs(reduced.A) @ radius) - np.maximum(sign * reduced.A.diagonal(), 0) @ radius**2)
    if abs(value) - swing <= 1e-9 * (abs(value) + swing):
        return None
    return Sign(sign, ends.in_range({"kind": "box", "proofs": ends.box.proofs}))


def _first_guess(ends: Ends, denominator: Function) -> int:
    try:
        with np.errstate(all="ignore"):
            total = np.nansum(values_at(ends.reduced(denominator), ends.box.points))
    except NoFarthestPoint:
        total = value_of(denominator, solve_simple(ends, None))
    return -1 if total < 0 else 1


def _by_enclosure(ends: Ends, denominator: Function, sign: int) -> Sign | None:
    """The usual case, a concave denominator that stays clear of zero, for which no motion need be formed."""
    if not bends_up(denominator, -sign):
        return None
    try:
        found = enclose(ends.reduced(denominator if sign > 0 else -denominator), ends.reachable, ends.run, 1, goal=0.0)
    except NoFarthestPoint:
        return None
    if found.bound is None or found.best is None or found.bound <= 0:
        return None
    with np.errstate(all="ignore"):
        size = np.nanmax(abs(values_at(ends.reduced(denominator), ends.box.points)))
    return Sign(sign, ends.in_range(found.certificate)) if found.best.value > 1e-9 * size else None


def _least(ends: Ends, function: Function) -> Outcome:
    """The least value that can be found, with a bound where the curvature allows. It may stop early below zero."""
    if bends_up(function, 1):
        outcome = minimise_convex(ends, function)
        if outcome.bound is not None or not isinstance(function, Linear):
            return outcome if outcome.trajectory else _downhill(ends, function)
        return _downhill(ends, function)
    try:
        if not bends_up(function, -1):
            return outcome_at(ends, _METHOD, function, search(ends, function))
        found = enclose(ends.reduced(function), ends.reachable, ends.run, 1, goal=0.0)
        best = search(ends, function, found.best) if found.bound is None else found.best
        return with_proof(outcome_at(ends, _METHOD, function, best), found.bound, ends.in_range(found.certificate))
    except NoFarthestPoint:
        return _downhill(ends, function)


def _downhill(ends: Ends, function: Function) -> Outcome:
    """On a set with no end: the lowest of the motions that come nearest to some far points."""
    best = solve_simple(ends, None)
    if best.trajectory is None:
        return best
    y, size = ends.outputs @ best.trajectory.final_state, abs(ends.outputs) @ best.trajectory.state_size
    steps = np.diag(np.where(size > 0, size, size.max() or 1.0))
    for far in (4.0, 1e3, 1e6):
        for step in far * np.concatenate([steps, -steps]):
            rows = ends.outputs / steps.diagonal()[:, None]
            target = (y + step) / steps.diagonal()
            trial = solve_simple(ends, Quadratic(rows.T @ rows, -2 * target @ rows, target @ target))
            best = better(function, 1, best, trial)
        if value_of(function, best) < -1e-6 * _size(function, best) or ends.run.expired:
            break
    return with_proof(best, None, None)


def _size(function: Function, outcome: Outcome) -> float:
    if outcome.trajectory is None:
        return 0.0
    with np.errstate(all="ignore"):
        sizes = [function.term_size(x) for x in (outcome.trajectory.final_state, outcome.trajectory.state_size)]
    return float(np.nan_to_num(sizes, posinf=0.0).max())


def _undefined(denominator: Function, positive: Outcome, negative: Outcome) -> Outcome:
    high, low = value_of(denominator, positive), value_of(denominator, negative)
    note = f"the denominator takes both signs: one admissible control makes it {high:.6g}, and another {low:.6g}"
    certificate = {"kind": "two-signs", "motions": [saved_motion(positive), saved_motion(negative)]}
    return Outcome(_METHOD, verdict="undefined", note=note, certificate=certificate)
