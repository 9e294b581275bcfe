"""The motion on each piece of a mesh, as an affine map of that piece's unknowns.

The unknowns of a piece are w = (the state at its start, the control's Bernstein coefficients, one number shared by
all pieces, 1), in the units of `scales`. The state is the discontinuous Galerkin solution, which stiffness does not
upset, and whose transpose is the same rule for the costate.
"""

from functools import cache

import numpy as np
from scipy import linalg

from extremal.control.mesh import basis
from extremal.control.mesh.basis import NODES, STATE_DEGREE, WEIGHTS
from extremal.control.mesh.scales import Scales
from extremal.control.mesh.task import Task
from extremal.model.arrays import Array, Indices
from extremal.model.bernstein import along
from extremal.model.coefficient import Coefficient

SHARED, ONE = -2, -1  # places in w
_MOST_NUMBERS = 4_000_000  # in one batch of dense systems


class Pieces:
    """The control is one polynomial on each step, and the state on each piece. As a rule the two are the same.

    Steps hold several pieces where a jump of the control sets off fast modes, or where they are those of a grid.
    The shared unknown has a copy at each break, which keeps the program banded.
    """

    def __init__(self, task: Task, steps: Array, breaks: Array, scales: Scales, degree: int) -> None:
        self.task, self.steps, self.breaks, self.scales, self.degree = task, steps, breaks, scales, degree
        self.lengths, self.step_lengths, self.count = np.diff(breaks), np.diff(steps), len(breaks) - 1
        self.leaders = breaks.searchsorted(steps[:-1])  # the first piece of each step
        self.step: Indices = steps.searchsorted(breaks[:-1], side="right") - 1
        self.times = breaks[:-1, None] + self.lengths[:, None] * NODES
        self.weights = self.lengths[:, None] * WEIGHTS
        inset = np.minimum(8 * np.spacing(abs(breaks).max()), self.lengths / 4) * task.limits_vary
        self.end_times = np.column_stack([breaks[:-1] + inset, breaks[1:] - inset])
        self.A = self.at(task.system.A) * scales.x / scales.x[:, None]
        self.B = self.at(task.system.B) * scales.u / scales.x[:, None]

        n, terms = task.n, (degree + 1) * task.m
        at_breaks = np.arange((self.count + 1) * (n + 1)).reshape(-1, n + 1)
        self.state_columns, self.shared_columns = at_breaks[:, :n], at_breaks[:, n:]
        self.step_columns = at_breaks.size + np.arange((len(steps) - 1) * terms).reshape(len(steps) - 1, terms)
        self.control_columns, self.size = self.step_columns[self.step], at_breaks.size + self.step_columns.size
        self.columns = np.hstack([self.state_columns[:-1], self.control_columns, self.shared_columns[:-1]])
        # The step's Bernstein polynomials at each piece's nodes, and the control there as a map of w.
        self.shapes = basis.bernstein_at(NODES, degree)[None]
        if len(steps) < len(breaks) and degree:
            places = ((breaks[:-1] - steps[self.step])[:, None] + self.lengths[:, None] * NODES) / self.step_lengths[
                self.step, None
            ]
            self.shapes = basis.bernstein_at(places.ravel(), degree).reshape(*places.shape, -1)
        picks = np.eye(terms, n + terms + 2, n).reshape(degree + 1, task.m * (n + terms + 2))
        self.control = (self.shapes @ picks).reshape(*self.shapes.shape[:2], task.m, n + terms + 2)

    def at(self, coefficient: Coefficient, times: Array | None = None) -> Array:
        """By piece and node; a constant has one of each, to broadcast."""
        times = self.times if times is None else times
        if not coefficient.varies:
            return coefficient.at(times[0, :1])[None]
        return coefficient.at(times.ravel()).reshape(times.shape + coefficient.shape)

    def state_map(self, shared_force: Array | None) -> Array:
        """The state's coefficients by piece, degree, state and unknown. The shared unknown scales `shared_force`."""
        n, project = self.task.n, basis.from_nodes(STATE_DEGREE)
        right = np.empty((self.count, STATE_DEGREE + 1, n, self.control.shape[3]))
        right[:] = along(project, self.B @ self.control)
        right[..., ONE] = project @ np.broadcast_to(self.at(self.task.system.c) / self.scales.x, (*self.times.shape, n))
        if shared_force is not None:
            right[..., SHARED] = project @ (shared_force / self.scales.x)
        right *= self.lengths[:, None, None, None]
        right[..., :n] = basis.at_ends(STATE_DEGREE)[0][:, None, None] * np.eye(n)
        return self._solve(right, transposed=False)

    def costate(self, at_end: Array, rates: Array) -> Array:
        """The coefficients of p, where -p' = Aᵀp + rates, from its value at the end of each piece."""
        right = self.lengths[:, None, None] * (basis.from_nodes(STATE_DEGREE) @ rates)
        right += basis.at_ends(STATE_DEGREE)[1][:, None] * at_end[:, None]
        return self._solve(right[..., None], transposed=True)[..., 0]

    def _solve(self, right: Array, transposed: bool) -> Array:
        n = self.task.n
        A, S = (self.A.swapaxes(2, 3), basis.stepping().T) if transposed else (self.A, basis.stepping())
        if n > 4 and not self.task.system.A.varies:
            return _solve_constant(self.lengths[:, None, None] * A[0], right, transposed)
        size = (STATE_DEGREE + 1) * n
        fixed = (S[:, None, :, None] * np.eye(n)[:, None]).reshape(size, size)
        batch, solution = max(1, _MOST_NUMBERS // size**2), np.empty_like(right)
        for part in (slice(first, first + batch) for first in range(0, self.count, batch)):
            if self.task.system.A.varies:
                blocks = np.tensordot(A[part], _products(), (1, 0)).transpose(0, 3, 1, 4, 2)
            else:
                blocks = np.eye(STATE_DEGREE + 1)[:, None, :, None] * A[0, 0][:, None]
            matrices = fixed - self.lengths[part, None, None] * blocks.reshape(-1, size, size)
            found = np.linalg.solve(matrices, right[part].reshape(len(matrices), size, -1))
            solution[part] = found.reshape(right[part].shape)
        return solution


def _solve_constant(hA: Array, right: Array, transposed: bool) -> Array:
    """In the Schur basis of the stepping matrix the degrees uncouple, one after another."""
    triangle, turn = _schur_form(transposed)
    turned = np.tensordot(turn.conj().T, right, (1, 1))
    for j in reversed(range(len(triangle))):
        known = turned[j] - np.tensordot(triangle[j, j + 1 :], turned[j + 1 :], 1)
        turned[j] = np.linalg.inv(triangle[j, j] * np.eye(hA.shape[1]) - hA) @ known
    return np.ascontiguousarray(np.tensordot(turn, turned, 1).real.swapaxes(0, 1))


@cache
def _schur_form(transposed: bool) -> tuple[Array, Array]:
    triangle, turn = linalg.schur(basis.stepping().T if transposed else basis.stepping(), output="complex")
    return triangle, turn


@cache
def _products() -> Array:
    """The weighted products P_i P_j at each node."""
    values = basis.at_nodes(STATE_DEGREE)
    return np.asarray(WEIGHTS[:, None, None] * values[:, :, None] * values[:, None])
