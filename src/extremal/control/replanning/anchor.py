"""A reduced system that serves for every later start and any state.

From the time t and the state x, only the offset changes: S(t) x + what the drift and the target add. The weights are
the old ones from t on.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from extremal.control.reduced.dual import solve_reduced
from extremal.control.reduced.equations import Equations
from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import Solution
from extremal.control.reduced.trajectory import whole_control
from extremal.control.replanning.one_call import apply_at
from extremal.control.replanning.switches import Switches
from extremal.control.shortening import from_time
from extremal.model.arrays import Array
from extremal.model.control_problem import ControlProblem
from extremal.model.piecewise import Piecewise, interpolate
from extremal.model.run import Run

_LEAST_SHARE_LEFT = 0.2  # with less of its horizon left, the scaling of a reduced system no longer fits


class Plan(NamedTuple):
    """`control` builds the whole plan from now to the end, and must be called before the next plan is made."""

    now: Array
    control: Callable[[], Piecewise]
    proved: bool
    miss: float = 0.0  # the distance from the target


class Anchor:
    """With `soft` it plans to miss the target least; otherwise to meet it at the least cost."""

    def __init__(self, problem: ControlProblem, soft: bool) -> None:
        self.reduction = reduction = Reduction(Equations(problem, soft=soft))
        self.soft, sweep = soft, reduction.equations.sweep
        self.since, self.until = problem.start, problem.end - _LEAST_SHARE_LEFT * (problem.end - problem.start)
        # An unstable plant's equations hold their digits only through the first stage, and a row that no control
        # moves was kept or dropped for the first state alone.
        self.until = min(self.until, sweep.times[1]) if self._every_row_is_kept() else problem.start
        self.offsets = _offsets(reduction) if self.until > self.since else None
        self.switches = Switches(reduction) if Switches.fit(reduction) else None
        self.warm: Solution | None = None
        self.extended = np.ones(problem.system.states + 1)
        self.offset: Array = reduction.offset.copy()

    def serves(self, t: float) -> bool:
        return self.since <= t < self.until

    def multipliers(self) -> Array | None:
        """Those of the equations, from the last plan or attempt, in a form that another anchor can start from."""
        if not self.switches or self.switches.now == np.inf:
            return None
        return np.asarray(self.switches.prices @ self.reduction.basis[:, 1:] @ self.reduction.equations.sweep.final_map)

    def start_from(self, multipliers: Array, t: float, x: Array) -> None:
        reduction, p = self.reduction, self.reduction.priced
        rows = reduction.basis[:, 1:] @ reduction.equations.sweep.final_map
        if not self.switches or len(multipliers) != rows.shape[1] or not reduction.constraints:
            return
        scale = abs(rows).max(axis=0) + 1e-300
        potentials = np.linalg.lstsq((rows[p:] / scale).T, (multipliers - rows[:p].sum(axis=0)) / scale)[0]
        self.switches.start_at(np.append(np.ones(p), potentials), t, self._offset(t, x))

    def quick_plan(self, t: float, x: Array) -> Plan | None:
        """From the last plan's switches, where there are any and that succeeds. May raise OutOfReach."""
        switches = self.switches
        if not switches or switches.now == np.inf:
            return None
        if not switches.update(t, self._offset(t, x)):
            return None
        miss = float(np.sqrt(switches.prices @ switches.softness @ switches.prices / 2)) if self.soft else 0.0
        return Plan(switches.control_now(), lambda: self._whole(t, switches.lifted_controls()), True, miss)

    def plan(self, t: float, x: Array, run: Run) -> Plan | None:
        """By the general dual methods, which raise OutOfReach or NoMinimum. None if they find no control."""
        reduction = self._moved(t, x)
        warm = None if self.switches else self.warm
        solution = solve_reduced(reduction, np.ones(reduction.priced), run, warm)
        if not solution.feasible or solution.capped:
            return None
        self.warm, controls = replace(solution, controls=[]), [make() for make in solution.controls]
        if self.switches:
            self.switches.start_from(solution.prices, controls)
        control = self._whole(t, controls)
        gap, size = solution.value - solution.bound, abs(solution.value + reduction.constant)
        proved = (solution.closed(reduction) or gap <= run.tol * size) and not any(law.doubt for law in reduction.laws)
        return Plan(control(t), control.itself, proved, float(np.sqrt(max(solution.value, 0))) if self.soft else 0.0)

    def _every_row_is_kept(self) -> bool:
        return len(self.reduction.basis) == len(self.reduction.equations.matrix) + 1

    def _offset(self, t: float, x: Array) -> Array:
        if self.offsets is not None:
            self.extended[:-1] = x
            apply_at(self.offsets.coefficients, self.offsets.breaks, t, self.extended, self.offset)
        return self.offset

    def _moved(self, t: float, x: Array) -> Reduction:
        moved = copy.copy(self.reduction)
        moved.offset, moved.weights = self._offset(t, x).copy(), [from_time(w, t) for w in moved.weights]
        if self.offsets is not None:
            moved.terms = abs(self.offsets(t)) @ abs(self.extended)
        return moved

    def _whole(self, t: float, controls: list[Piecewise]) -> Piecewise:
        moved = copy.copy(self.reduction)
        moved.equations = copy.copy(moved.equations)
        moved.equations.problem = moved.equations.problem._with(start=t)
        return whole_control(moved, [control.itself for control in controls])


def _offsets(reduction: Reduction) -> Piecewise:
    """The matrix that takes (x, 1) at each time of the first stage to the offset."""
    equations, sweep, n = reduction.equations, reduction.equations.sweep, reduction.equations.problem.system.states
    basis, (start, end) = reduction.basis[:, 1:], sweep.times[:2]
    rows = sweep.stages[0].mixing @ sweep.stages[1].rows if len(sweep.stages) > 1 else sweep.rows
    carried = sweep.adjoint.run(basis @ rows, end, start, C=sparse.eye_array(sweep.flow.size)).path
    drift = Piecewise(sweep.weights.breaks, sweep.weights.coefficients[..., -1] @ basis.T).antiderivative(from_end=True)
    target = basis @ (equations.matrix[:, n:] @ equations.origin[n:])

    def matrices(times: Array) -> Array:
        return np.concatenate([carried(times)[:, :, :n], (target - drift(times))[:, :, None]], axis=2)

    return interpolate(matrices, np.union1d(carried.breaks, drift.breaks[drift.breaks < end]))
