"""A ratio f/g of the final state, with g positive. Its optimum is the level q at which f - q·g has the optimum zero.

So the curvature of f - q·g there decides the method: Dinkelbach's if a local optimum is global, the enclosure if the
optimum is at an extreme point, and otherwise a search with no proof.
"""

from dataclasses import replace

import numpy as np

from extremal.control.terminal.convex import minimise_convex
from extremal.control.terminal.models import descend, solve_simple
from extremal.control.terminal.search import by_enclosure, by_search, outcome_at, search
from extremal.control.terminal.sets import Ends, better, scaled_outcome, silent, value_of, with_proof
from extremal.model.arrays import Array
from extremal.model.combination import at_level, is_convex_at, where_positive
from extremal.model.conclusion import ZERO
from extremal.model.errors import ProblemError
from extremal.model.functions import Ratio
from extremal.model.outcome import Outcome
from extremal.programs.enclosure import enclose
from extremal.programs.level_set import ascend
from extremal.programs.objective import Mixture, Objective

NO_CURVATURE = "numerator less value times denominator is neither convex nor concave, so no proof applies"
NO_END = "the reachable set is not bounded, and the proof needs it to be"
_MOST_STEPS = 60
_MARGIN = 1e-12  # by which a level is set beyond the best value, so that its subproblem can prove it a bound


def solve_ratio(ends: Ends, ratio: Ratio, inside: Outcome | None, by_dinkelbach: bool) -> Outcome:
    """`inside`, if given, is a motion at which the denominator is positive."""
    sign = ends.problem.sign
    if ends.box is None:
        return _without_end(ends, ratio, inside)
    start = _best_of(ends.box.points, Objective(ends.reduced(ratio), sign))
    attempt, searched = None, None
    for level in (start.value, None):
        if level is None:
            start = searched = search(ends, ratio)
            level = start.value
        if not np.isfinite(level):
            continue
        if is_convex_at(ratio, level, sign, ends.domain):
            attempt = _dinkelbach(ends, ratio, outcome_at(ends, "dinkelbach", ratio, start))
        elif is_convex_at(ratio, level, -sign, ends.domain):
            attempt = _globally(ends, ratio, start) if by_dinkelbach else by_enclosure(ends, ratio, searched)
            attempt = checked_enclosure(ends, ratio, attempt)
        if attempt and attempt.note != NO_CURVATURE:
            return attempt
    if attempt and attempt.bound is not None:
        return attempt
    if by_dinkelbach:
        raise ProblemError(f"dinkelbach cannot solve its subproblems: {NO_CURVATURE}; use auto or level-set")
    found = by_search(ends, ratio, start, NO_CURVATURE)
    return better(ratio, sign, found, attempt) if attempt else found


def checked_enclosure(ends: Ends, ratio: Ratio, outcome: Outcome) -> Outcome:
    """The enclosure's bound stands only if the curvature is right at that level. Zero may do where it is not."""
    sign = ends.problem.sign
    if outcome.bound is None or is_convex_at(ratio, outcome.bound, -sign, ends.domain):
        return outcome
    zero_is_bound = sign * outcome.bound > 0 and is_convex_at(ratio, 0.0, -sign, ends.domain)
    return with_proof(outcome, 0.0 if zero_is_bound else None, outcome.certificate["proof"], NO_CURVATURE)


def _best_of(points: Array, objective: Objective) -> Mixture:
    """The best of the points at which the box touches the set."""
    with np.errstate(all="ignore"):
        above, below = objective.parts(points)
        gains = np.where(below > 1e-9 * np.fmax.reduce(below), above / below, np.nan)
    gains[~np.isfinite(gains)] = -np.inf
    best, size = int(gains.argmax()), points.shape[1]
    direction = np.eye(size)[best % size] * (1 if best < size else -1)
    return Mixture.single(points[best], objective.flip * gains[best], direction)


def _without_end(ends: Ends, ratio: Ratio, inside: Outcome | None) -> Outcome:
    """On an unbounded set only Dinkelbach's method gives a proof, from a start near enough to bound its subproblems."""
    best = descend(ends, ratio, inside or solve_simple(ends, None))[0]
    level = value_of(where_positive(ratio), best)
    if np.isfinite(level) and is_convex_at(ratio, level, ends.problem.sign, ends.domain):
        best = _dinkelbach(ends, ratio, best)
        return best if best.bound is not None else replace(best, note=NO_END)
    return with_proof(best, None, None, NO_END)


def _dinkelbach(ends: Ends, ratio: Ratio, best: Outcome) -> Outcome:
    """Each subproblem is a convex control problem. One whose bound does not pass zero proves its level a bound."""
    sign, run, inner, margin = ends.problem.sign, ends.run, ends.for_subproblem(), _MARGIN
    best, value = replace(best, method="dinkelbach"), value_of(ratio, best)
    for step in range(_MOST_STEPS):
        assert best.trajectory is not None
        path, before = best.trajectory, value
        level = value - sign * margin * (abs(value) + 1e-2 * ratio.term_size(path.final_state))
        # Beyond a value of zero the curvature may turn, and values that only approach zero prove no other level.
        is_zero = abs(value) <= ZERO * ratio.term_size(path.state_size)
        if (is_zero and margin == _MARGIN) or step == _MOST_STEPS - 1:
            level = 0.0
        if not is_convex_at(ratio, level, sign, ends.domain):
            return with_proof(best, None, None, NO_CURVATURE)
        found, proved = _subproblem(inner, ratio, level, best)
        if found.trajectory is None:
            break
        x = found.trajectory.final_state
        below = ratio.denominator(x)
        clear = below > 1e-11 * ratio.denominator.term_size(found.trajectory.state_size)
        if clear and sign * (ratio(x) - value) <= 1e-13 * abs(value):
            # The rates of change of f - q·g, over g, are those of the ratio.
            best, value = replace(scaled_outcome(found, 1 / below), method="dinkelbach"), ratio(x)
        run.report(value, level if proved else None, step)
        if run.explain:
            values = {"k": step, "q": level, "F(q)": ratio.numerator(x) - level * below, "value": value}
            run.record("Dinkelbach", values=values)
        if proved:
            return with_proof(best, level, found.certificate["proof"])
        if not sign * (value - before) < -margin * abs(value):
            margin *= 30
        if run.expired or margin > 1:
            break
    return with_proof(best, None, None, "" if run.expired else "no subproblem of Dinkelbach's method gave a bound")


def _subproblem(ends: Ends, ratio: Ratio, level: float, best: Outcome) -> tuple[Outcome, bool]:
    """The optimum of f - level·g, and whether it proves that level a bound."""
    function = at_level(ratio, level)
    found = minimise_convex(ends, function, best)
    if found.trajectory is None or found.bound is None or best.trajectory is None:
        return found, False
    # Where f and g vanish together the optimum is zero at every level, so rounding must be allowed for.
    rounding = 1e-14 * np.nan_to_num(function.term_size(found.trajectory.state_size))
    if level:
        rounding = min(rounding, 1e-11 * abs(ratio.numerator(best.trajectory.final_state)))
    return found, bool(ends.problem.sign * found.bound >= -rounding)


def _globally(ends: Ends, ratio: Ratio, best: Mixture) -> Outcome:
    """Dinkelbach's method with each subproblem solved by the enclosure, which then proves the last level."""
    sign, run, reduced = ends.problem.sign, ends.run, ends.reduced(ratio)
    assert isinstance(reduced, Ratio)
    for step in range(_MOST_STEPS):
        if run.expired or not is_convex_at(ratio, best.value, -sign, ends.domain):
            break
        # The shift gives the subproblem's optimum the size of the numerator, against which its gap is measured.
        shift = reduced.numerator(best.point)
        start = replace(best, value=shift)
        found = enclose(at_level(reduced, best.value, shift), ends.reachable, silent(run), sign, start).best or start
        value = reduced(found.point)
        if run.explain:
            run.record("Dinkelbach", values={"k": step, "q": best.value, "F(q)": found.value - shift, "value": value})
        if not sign * (value - best.value) < -1e-14 * abs(value):
            break
        best = replace(found, value=value)
    with np.errstate(all="ignore"):
        best = ascend(Objective(reduced, sign), ends.reachable, run, best)
    return by_enclosure(ends, ratio, best, "dinkelbach")
