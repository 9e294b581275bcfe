"""The greatest value that a linear output can take at any time of the horizon.

The greatest output at each final time is a profile, whose top is found by branch and bound over time. In a constant
system one solution of the adjoint equation gives the whole profile.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from extremal.control.convex import solve_convex
from extremal.control.ellipsoids import EmptySet
from extremal.control.final_time.instant import at_a_standstill, best_control, instant
from extremal.control.final_time.lowest import Lowest
from extremal.control.final_time.moving_end import MovingEnd
from extremal.control.final_time.one_costate import OneCostate, transposed
from extremal.control.final_time.profile import ENDLESS, Profile
from extremal.control.final_time.trial import over_horizon
from extremal.control.infeasible import empty_set
from extremal.control.laws.groups import NoLaw
from extremal.dynamics.flow import Flow
from extremal.model.arrays import Array
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.functions import Linear
from extremal.model.outcome import Outcome, Trajectory
from extremal.model.piecewise import Piecewise
from extremal.model.run import Run

METHOD = "branch and bound over the time of the peak"
_PRECISION = 1e-13
_SLIVER = 1e-6  # of the time to the peak
_LAST_INSTANT = 1e-13  # the share of the time for which the control serves an output that holds it directly


class _Top(NamedTuple):
    value: float
    bound: float
    time: float
    output: Linear


def highest_peak(problem: ControlProblem, run: Run) -> Outcome:
    if run.grid:
        raise ProblemError("a peak takes no grid, since the input that reaches it ends at the peak; leave grid out")
    if problem.final.constraints or problem.limits:
        from extremal.control.limited_peak import limited_peak

        return limited_peak(problem, run)
    try:
        controls, initial = Lowest(problem, "controls"), Lowest(problem, "initial")
        tops = [_top(problem, output, controls, initial, run) for output in problem.outputs]
        best = max(tops, key=lambda top: top.value)
        outcome = _motion_to(problem, best, controls, replace(run, explain=False))
    except EmptySet as empty:
        return empty_set(empty)
    except NoLaw as reason:
        raise ProblemError(f"a peak needs simpler sets: {reason}") from None
    bound = max(top.bound for top in tops)
    if outcome.trajectory is None or bound > ENDLESS:
        return replace(outcome, bound=None)
    run.report(best.value, bound)
    kept = {name: value for name, value in outcome.certificate.items() if name == "checkpoints"}
    return replace(outcome, method=METHOD, bound=bound, certificate={"kind": "peak", **kept})


def _top(problem: ControlProblem, output: Linear, controls: Lowest, initial: Lowest, run: Run) -> _Top:
    on_state, on_control = np.split(-output.c, [problem.system.states])
    base = float(controls(on_control)) - output.k
    if base < -ENDLESS:
        raise ProblemError("the output holds a control that has no bound, so it has no peak; bound that control")
    profile = _profile(problem, on_state, base, controls, initial)
    time, least, floor = profile.lowest_point(_PRECISION, run)
    if run.explain:
        text = "Each stretch of the horizon is split until a bound shows that the output is no higher there."
        run.record("Peak of an output", text, {"time": time, "value": -least, "bound": -floor})
    return _Top(-least, -floor + 1e-11 * abs(floor), _polished(profile, time), output)


def _profile(problem: ControlProblem, direction: Array, base: float, controls: Lowest, initial: Lowest) -> Profile:
    if problem.system.varies:
        return MovingEnd(problem, problem.end, direction, base, controls, initial)
    flow = Flow(transposed(problem.system.A), problem.start, problem.end)
    costate = flow.path(direction, problem.start, problem.end)
    if not np.isfinite(costate.coefficients).all():
        raise ProblemError("the output grows past the largest number within the horizon; shorten the horizon")
    return OneCostate(problem, costate, base, controls, initial, 1)


def _polished(profile: Profile, time: float) -> float:
    """Values place a smooth top only to the square root of their precision; a parabola through three does better."""
    step = 1e-5 * np.diff(profile.times)[profile.times[1:-1].searchsorted(time)]
    if not profile.times[0] + step < time < profile.times[-1] - step:
        return time
    left, middle, right = profile.at(time + step * np.array([-1.0, 0.0, 1.0]))
    if not left + right - 2 * middle > abs(left - right):
        return time
    vertex = time + step * (left - right) / (left + right - 2 * middle) / 2
    return float(vertex) if profile.at(np.array([vertex]))[0] <= middle + 1e-14 * abs(middle) else time


def _motion_to(problem: ControlProblem, top: _Top, controls: Lowest, run: Run) -> Outcome:
    on_state, on_control = np.split(top.output.c, [problem.system.states])
    fixed = over_horizon(problem, top.time, terminal=Linear(on_state, top.output.k))
    at_once = top.time == problem.start
    outcome = solve_convex(at_a_standstill(fixed) if at_once else fixed, run)
    if at_once and outcome.verdict == "unbounded":
        return _ray_at_once(problem, outcome)
    if not (at_once or problem.system.varies or top.time == problem.end):
        outcome = _without_sliver(fixed, outcome, run)
    path = outcome.trajectory
    if path and at_once:
        path = instant(problem, path.initial_state, best_control(controls, -on_control), on_state)
    elif path and on_control.any():
        path = _ending_with(path, best_control(controls, -on_control), on_control)
    return replace(outcome, trajectory=path)


def _without_sliver(fixed: ControlProblem, outcome: Outcome, run: Run) -> Outcome:
    """The top often comes just as a switch reaches the start, where the rounding of its time leaves a sliver."""
    path, bound = outcome.trajectory, outcome.bound
    if (
        not path
        or bound is None
        or path.control.degree
        or path.control.lengths[0] > _SLIVER * (fixed.end - fixed.start)
    ):
        return outcome
    shorter = solve_convex(fixed._with(end=fixed.end - path.control.lengths[0]), run)
    return shorter if shorter.bound is not None and shorter.bound >= bound - _PRECISION * abs(bound) else outcome


def _ray_at_once(problem: ControlProblem, outcome: Outcome) -> Outcome:
    breaks, given = np.full(2, problem.start), outcome.certificate
    controls = {name: Piecewise.steps(breaks, given[name](np.zeros(1))) for name in ("control", "control_ray")}
    return replace(outcome, certificate=given | controls)


def _ending_with(path: Trajectory, last: Array, direct: Array) -> Trajectory:
    """The same motion, with the control set at the last instant to what the output wants of it directly."""
    control, (start, end) = path.control, path.control.breaks[[0, -1]]
    if direct @ control(end) >= direct @ last:
        return path
    switch = min(end - _LAST_INSTANT * (end - start), np.nextafter(end, start))
    control = control.on(np.union1d(control.breaks, switch))
    series, final = control.coefficients.copy(), control.breaks[:-1] >= switch
    series[final], series[final, 0] = 0, last
    return replace(path, control=Piecewise(control.breaks, series))
