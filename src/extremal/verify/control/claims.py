"""Check the result of a control problem: replay its control, then recompute its bound or its proof."""

from dataclasses import replace

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conclusion import control_value, relative_gap
from extremal.model.constraints import FEASIBILITY
from extremal.model.control_problem import ControlProblem
from extremal.model.region import Region
from extremal.model.result import Result
from extremal.verify.control.dual import check_dual_bound, check_unreachable
from extremal.verify.control.replay import Motion, check_grid, check_motion, checkpoints_of, replay, saved_function
from extremal.verify.control.shapes import finite
from extremal.verify.findings import Verification

_STATUSES_PROVED = {
    "dual": ("optimal", "feasible"),
    "peak": ("optimal", "feasible"),
    "time": ("optimal", "feasible", "infeasible"),
    "unreachable": ("infeasible",),
    "empty": ("infeasible",),
    "ray": ("unbounded",),
}


def check_control(problem: ControlProblem, saved: Result, findings: Verification) -> None:
    motion = None
    if saved.status in ("optimal", "feasible"):
        motion = _check_point(problem, saved, findings)
        if saved.bound is None:
            findings.trusted.append("how good the control is, since the result claims no bound")
            return
    elif saved.value is not None or saved.control_pieces or (saved.bound is not None and saved.status != "unattained"):
        findings.failed.append(f"the status is {saved.status}, yet the result holds a value, a bound or a control")
        return
    if saved.status == "unknown":
        findings.passed.append("the result claims nothing")
    else:
        _check_certificate(problem, saved, motion, findings)


def _check_certificate(problem: ControlProblem, saved: Result, motion: Motion | None, findings: Verification) -> None:
    kind = saved.certificate.get("kind")
    if kind is None or saved.status not in _STATUSES_PROVED.get(kind, [saved.status]):
        findings.failed.append(f"the certificate is not of a kind that proves a result {saved.status}")
    elif kind == "dual":
        check_dual_bound(problem, saved, motion, findings)
    elif kind == "unreachable":
        check_unreachable(problem, saved, findings)
    elif kind in ("empty", "ray"):
        from extremal.verify.control.verdicts import check_empty, check_ray

        (check_empty if kind == "empty" else check_ray)(problem, saved, findings)
    elif kind in ("time", "peak"):
        from extremal.verify.control.final_time import check_least_time, check_peak

        (check_least_time if kind == "time" else check_peak)(problem, saved, findings)
    else:
        from extremal.verify.control.terminal import check_terminal

        check_terminal(problem, saved, findings)


def _check_point(problem: ControlProblem, saved: Result, findings: Verification) -> Motion:
    if saved.control_pieces is None or saved.value is None:
        raise ValueError("the result holds no control, or no value")
    n, control = problem.system.states, saved_function(saved.control_pieces, problem.system.inputs)
    check_grid(problem, control, saved.grid, findings)
    motion = replay(problem, control, finite(saved.initial_state, (n,)), checkpoints_of(saved.certificate, "states", n))
    check_motion(_up_to_the_peak(problem, saved, motion, findings), motion, saved.tol, findings)
    _check_reported(saved, motion, findings)
    value, size = control_value(problem, motion.trajectory)
    if problem.terminal:
        slope = problem.terminal.gradient(motion.trajectory.final_state)
        size = max(size, float(np.nan_to_num(abs(slope), posinf=0) @ motion.state_size))
    findings.require(
        abs(saved.value - value) <= 2e-9 * abs(value) + 1e-11 * size,
        f"the value, recomputed by integrating the system under the control, is {value:.12g}",
        f"the control gives the value {value:.12g}, not {saved.value:.12g}",
    )
    _check_gap(problem, saved, control_value(problem, motion.trajectory)[1], findings)
    return motion


def _up_to_the_peak(problem: ControlProblem, saved: Result, motion: Motion, findings: Verification) -> ControlProblem:
    """Check the motion after a peak, where any constraint bears on it. Returns the problem of the motion before."""
    time, n = float(motion.trajectory.control.breaks[-1]), problem.system.states
    if problem.goal != "peak" or time == problem.end or not (problem.limits or problem.final.constraints):
        return problem
    onward = saved.certificate["onward"]
    after = problem._with(goal="cost", start=time, initial=Region(n))
    control = saved_function(onward["control"], problem.system.inputs)
    check_grid(after, control, None, findings)
    rest = replay(after, control, motion.trajectory.final_state, checkpoints_of(onward, "states", n))
    size = np.maximum(rest.state_size, motion.state_size)
    check_motion(after, replace(rest, trajectory=replace(rest.trajectory, state_size=size)), saved.tol, findings)
    return problem._with(final=Region(n))


def _check_reported(saved: Result, motion: Motion, findings: Verification) -> None:
    path, size = motion.trajectory, motion.state_size
    start, end = path.control.breaks[[0, -1]]
    off = abs(finite(saved.final_state, size.shape) - path.final_state)
    findings.require(
        np.all(off <= FEASIBILITY * (size + 1e-4 * size.max())) and saved.final_time == end,
        "the final state and time are as reported",
        "the final state or time is not what the control gives",
    )
    # A method may leave out jumps that only its mesh makes, but no large one, and it may name no time without a break.
    reported, near = finite(saved.switching_times, (-1,)), 1e-9 * (end - start)

    def among(times: Array, others: Array) -> bool:
        others = np.concatenate([[-np.inf], others, [np.inf]])
        return bool(np.all(others[others.searchsorted(times - near)] <= times + near))

    large = path.control.jumps(0.05)
    large = large[(large > start + near) & (large < end - near)]
    findings.require(
        np.all(np.diff(reported) > 0) and among(reported, path.control.breaks[1:-1]) and among(large, reported),
        f"the control jumps at the {len(reported)} switching times reported",
        "the switching times are not those of the control",
    )


def _check_gap(problem: ControlProblem, saved: Result, size: float, findings: Verification) -> None:
    assert saved.value is not None
    if saved.bound is None:
        if saved.status == "optimal" or saved.gap is not None:
            findings.failed.append("the result has no bound, so it can have no gap and cannot be optimal")
        return
    gap = relative_gap(saved.value, saved.bound, lambda: size)
    # Where the value is zero the gap rests on the size of the terms, which each integration samples differently.
    leeway = 1e-6 if gap == relative_gap(saved.value, saved.bound, lambda: 0.0) else 0.5
    stated = np.inf if saved.gap is None else saved.gap
    findings.require(
        problem.sign * (saved.value - saved.bound) >= 0
        and (stated == gap or abs(stated - gap) <= leeway * gap + 1e-15),
        f"the gap between value and bound is {gap:.1e}",
        f"the value and the bound do not leave the gap {stated:.3g}",
    )
    findings.require(
        (saved.status == "optimal") == (stated <= saved.tol),
        f"the status {saved.status} fits that gap at the tolerance {saved.tol:g}",
        f"the status {saved.status} does not fit the gap {gap:.3g} at the tolerance {saved.tol:g}",
    )
