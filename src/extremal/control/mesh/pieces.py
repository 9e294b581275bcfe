"""The motion on each piece of a mesh, as an affine map of that piece's unknowns.

The unknowns of a piece are w = (the state at its start, the control's coefficients, one number shared by all pieces,
1), in the units of `scales`. The state is the discontinuous Galerkin solution, which stiffness does not upset, and
whose transpose is the same rule for the costate.
"""

from functools import cache

import numpy as np
from scipy import linalg

from extremal.control.mesh import basis
from extremal.control.mesh.basis import NODES, STATE_DEGREE, WEIGHTS
from extremal.control.mesh.scales import Scales
from extremal.control.mesh.task import Task
from extremal.model.arrays import Array, Indices
from extremal.model.coefficient import Coefficient

SHARED, ONE = -2, -1  # places in w
_MOST_NUMBERS = 4_000_000  # in one batch of dense systems


class Pieces:
    """With `grid`, the control is constant and the pieces of one step share it."""

    def __init__(self, task: Task, breaks: Array, scales: Scales, grid: int | None) -> None:
        self.task, self.breaks, self.scales, self.lengths = task, breaks, scales, np.diff(breaks)
        self.count, self.degree = len(self.lengths), 0 if grid else basis.CONTROL_DEGREE
        self.times = breaks[:-1, None] + self.lengths[:, None] * NODES
        self.weights = self.lengths[:, None] * WEIGHTS
        inset = np.minimum(8 * np.spacing(abs(breaks).max()), self.lengths / 4) * task.limits_vary
        self.end_times = np.column_stack([breaks[:-1] + inset, breaks[1:] - inset])
        self.A = self.at(task.system.A) * scales.x / scales.x[:, None]
        self.B = self.at(task.system.B) * scales.u / scales.x[:, None]

        n, terms = task.n, (self.degree + 1) * task.m
        share = (self.times[:, 0] - breaks[0]) / (breaks[-1] - breaks[0])
        self.step: Indices = (share * grid).astype(np.intp) if grid else np.arange(self.count)
        self.leaders = np.flatnonzero(np.diff(self.step, prepend=-1))  # the first piece of each step
        self.state_columns = np.arange((self.count + 1) * n).reshape(-1, n)
        self.control_columns = self.state_columns.size + self.step[:, None] * terms + np.arange(terms)
        self.size = self.state_columns.size + len(self.leaders) * terms + 1
        shared = np.full((self.count, 1), self.size - 1)
        self.columns = np.hstack([self.state_columns[:-1], self.control_columns, shared])
        self.control = np.eye(terms, n + terms + 2, n).reshape(self.degree + 1, task.m, n + terms + 2)

    def at(self, coefficient: Coefficient, times: Array | None = None) -> Array:
        """By piece and node; a constant has one of each, to broadcast."""
        times = self.times if times is None else times
        if not coefficient.varies:
            return coefficient.at(times[0, :1])[None]
        return coefficient.at(times.ravel()).reshape(times.shape + coefficient.shape)

    def state_map(self, shared_force: Array | None) -> Array:
        """The state's coefficients by piece, degree, state and unknown. The shared unknown scales `shared_force`."""
        n, project = self.task.n, basis.from_nodes(STATE_DEGREE)
        right = np.zeros((self.count, STATE_DEGREE + 1, n, self.control.shape[2]))
        if self.task.system.B.varies:
            pushes = np.einsum("ig,gj,kgab->kiajb", project, basis.at_nodes(self.degree), self.B, optimize=True)
            right[..., n:SHARED] = pushes.reshape(*right.shape[:3], -1)
        else:
            right[:, : self.degree + 1] = self.B @ self.control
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
