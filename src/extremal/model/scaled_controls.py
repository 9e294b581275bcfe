"""Bounds on a control that depend on t, moved into the system.

With u = middle(t) + half(t) w, a control between two such bounds becomes one between -1 and 1. Where the bounds cross,
w has no effect, so every motion of the problem is still one of the scaled problem.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from extremal.model.arrays import Array, dense
from extremal.model.coefficient import Coefficient, combine, smooth_mesh
from extremal.model.constraints import Limit
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Outcome
from extremal.model.piecewise import fit
from extremal.model.sets import Box, as_region
from extremal.model.system import LinearSystem


class ScaledControls(NamedTuple):
    problem: ControlProblem  # in w, with no limits
    spread: Coefficient  # the rows middle and half

    def unscaled(self, outcome: Outcome) -> Outcome:
        """The same motion with its control in u."""
        if outcome.trajectory is None:
            return outcome
        w = outcome.trajectory.control

        def u(times: Array) -> Array:
            middle, half = self.spread.at(times).swapaxes(0, 1)
            return np.asarray(middle + half * w(times))

        start, end = w.breaks[[0, -1]]
        if start == end:
            control = replace(w, coefficients=u(w.breaks[:1])[None])
        else:
            control = fit(u, np.union1d(w.breaks, smooth_mesh([self.spread], start, end)))
        path = replace(outcome.trajectory, control=control, switching_times=control.jumps(1e-6))
        return replace(outcome, trajectory=path)


def scaled_controls(problem: ControlProblem) -> ScaledControls | None:
    """For least time or a peak. None unless limits bound single controls, and each control is bounded on both sides."""
    region, system = problem.controls, problem.system
    bounds = [limit for limit in problem.limits if _bounds_single_controls(limit)]
    if not (bounds and region.is_box) or any(output.c[system.states :].any() for output in problem.outputs):
        return None
    rows = np.vstack([dense(limit.control.constant) for limit in bounds])
    above, below = (rows > 0).any(axis=0) | (region.upper < np.inf), (rows < 0).any(axis=0) | (region.lower > -np.inf)
    if not np.all(above & below):
        return None

    def middle_and_half(*sides: Array) -> Array:
        ends = np.hstack(sides)[:, :, None] / np.where(rows == 0, 1.0, rows)
        low = np.maximum(np.where(rows < 0, ends, -np.inf).max(axis=1), region.lower)
        high = np.minimum(np.where(rows > 0, ends, np.inf).min(axis=1), region.upper)
        return np.asarray(np.stack([high + low, np.maximum(high - low, 0)], axis=1) / 2)

    spread = combine([limit.bound for limit in bounds], middle_and_half, (2, system.inputs))
    B = combine([system.B, spread], lambda B, spread: B * spread[:, 1:], system.B.shape)
    pushed = combine([system.B, spread], lambda B, spread: (B * spread[:, :1]).sum(axis=2), system.c.shape)
    unit = as_region(Box(-1, 1), system.inputs, "u", "controls")
    scaled = problem._with(system=LinearSystem(system.A, B, system.c + pushed), controls=unit, limits=())
    return ScaledControls(scaled, spread)


def _bounds_single_controls(limit: Limit) -> bool:
    if limit.state.varies or limit.control.varies or dense(limit.state.constant).any():
        return False
    return bool(np.all(np.count_nonzero(dense(limit.control.constant), axis=1) == 1))
