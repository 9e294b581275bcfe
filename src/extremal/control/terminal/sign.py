"""Settle the sign of a ratio's denominator on the reachable set."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from extremal.control.terminal.convex import minimise_convex
from extremal.control.terminal.models import solve_simple
from extremal.control.terminal.search import outcome_at, search
from extremal.control.terminal.sets import Ends, Proof, better, keeps_limits, saved_motion, value_of, with_proof
from extremal.model.arrays import Array
from extremal.model.batches import values_at
from extremal.model.combination import bends_up
from extremal.model.functions import Function, Linear, Quadratic, Root
from extremal.model.outcome import Outcome
from extremal.model.running_cost import RunningCost
from extremal.programs.enclosure import enclose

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
    if ends.box is None:
        # The denominator may be bounded where the numerator is not.
        ends = Ends(ends.problem._with(terminal=denominator), ends.run)
        ends.domain = None
    if found := _on_box(ends, denominator):
        return found
    ends = ends.for_subproblem(sign=1, running=RunningCost())
    samples = _samples(ends, denominator)
    sign, size = -1 if samples.sum() < 0 else 1, float(abs(samples).max(initial=0.0))
    if found := _by_enclosure(ends, denominator if sign > 0 else -denominator, size):
        return replace(found, sign=sign)
    first = _Side(ends, denominator, sign, size)
    if first.least > first.zero:
        return Sign(sign, first.proof, first.outcome)
    second = _Side(ends, denominator, -sign, size)
    if first.least < -100 * first.zero and second.least < -100 * second.zero:
        negative, positive = (first, second) if sign > 0 else (second, first)
        if not (keeps_limits(ends, positive.outcome) and keeps_limits(ends, negative.outcome)):
            return Outcome(_METHOD, note="without the limits on the state, the denominator takes both signs")
        return _undefined(denominator, positive.outcome, negative.outcome)
    for side, other in ((first, second), (second, first)):
        if other.least < -100 * other.zero:
            return Sign(side.sign, side.proof, other.outcome, side.outcome if side.least <= side.zero / 100 else None)
    return Outcome(_METHOD, note="the denominator is zero or undefined at every reachable state that was tried")


class _Side:
    """The least value of sign·denominator that was found, and a proof if it is nowhere negative."""

    def __init__(self, ends: Ends, denominator: Function, sign: int, size: float) -> None:
        self.sign, self.outcome = sign, _least(ends, denominator if sign > 0 else -denominator)
        self.least = sign * value_of(denominator, self.outcome)
        self.zero = _ZERO * max(size, _size(denominator, self.outcome))
        proved = self.outcome.bound is not None and self.outcome.bound >= -self.zero
        self.proof: Proof | None = self.outcome.certificate["proof"] if proved else None
        if not proved and isinstance(denominator, Root) and denominator.sign == sign:
            self.proof = {"kind": "square", "of": None}


def _on_box(ends: Ends, denominator: Function) -> Sign | None:
    """Interval arithmetic on the box around the reachable set, which serves in any number of dimensions."""
    reduced = ends.reduced(denominator)
    if ends.box is None or not isinstance(reduced, Linear | Quadratic):
        return None
    high, minus_low = ends.box.heights.reshape(2, -1)
    middle, radius = (high - minus_low) / 2, (high + minus_low) / 2
    value, swing = reduced(middle), float(abs(reduced.gradient(middle)) @ radius)
    sign = 1 if value > 0 else -1
    if isinstance(reduced, Quadratic):
        swing += float(radius @ (abs(reduced.A) @ radius) - np.maximum(sign * reduced.A.diagonal(), 0) @ radius**2)
    if abs(value) - swing <= 1e-9 * (abs(value) + swing):
        return None
    return Sign(sign, ends.box_proof())


def _samples(ends: Ends, denominator: Function) -> Array:
    """Some values that the denominator takes."""
    with np.errstate(all="ignore"):
        if ends.box:
            values = values_at(ends.reduced(denominator), ends.box.points)
        else:
            values = np.array([value_of(denominator, solve_simple(ends, None))])
    return values[np.isfinite(values)]


def _by_enclosure(ends: Ends, function: Function, size: float) -> Sign | None:
    """The usual case, a concave denominator that stays clear of zero, for which no motion need be formed."""
    if ends.box is None or not bends_up(function, -1, ends.domain):
        return None
    found = enclose(ends.reduced(function), ends.reachable, ends.run, 1, goal=0.0)
    clear = found.bound is not None and found.bound > 0 and found.best is not None and found.best.value > 1e-9 * size
    return Sign(1, ends.in_range(found.certificate)) if clear else None


def _least(ends: Ends, function: Function) -> Outcome:
    """The least value that can be found, with a bound where the curvature allows. It may stop early below zero."""
    if bends_up(function, 1, ends.domain):
        outcome = minimise_convex(ends, function)
        if outcome.trajectory and (ends.box or outcome.bound is not None):
            return outcome
    if ends.box is None:
        return _downhill(ends, function)
    if not bends_up(function, -1, ends.domain):
        return outcome_at(ends, _METHOD, function, search(ends, function))
    found = enclose(ends.reduced(function), ends.reachable, ends.run, 1, goal=0.0)
    best = found.best if found.certificate else search(ends, function)
    return with_proof(outcome_at(ends, _METHOD, function, best), found.bound, ends.in_range(found.certificate))


def _downhill(ends: Ends, function: Function) -> Outcome:
    """On a set with no end: steer towards ever farther points until the function is clearly negative."""
    best = solve_simple(ends, None)
    if best.trajectory is None:
        return best
    y, size = ends.outputs @ best.trajectory.final_state, abs(ends.outputs) @ best.trajectory.state_size
    size = np.where(size > 0, size, size.max() or 1.0)
    rows, axes = ends.outputs / size[:, None], np.eye(len(y))
    for far, axis in product((4.0, 1e2, 1e4, 1e6), np.concatenate([axes, -axes])):
        if value_of(function, best) < -1e-6 * _size(function, best) or ends.run.expired:
            break
        target = y / size + far * axis
        trial = solve_simple(ends, Quadratic(rows.T @ rows, -2 * target @ rows, target @ target))
        best = better(function, 1, best, trial)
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
