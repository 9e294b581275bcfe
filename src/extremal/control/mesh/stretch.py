"""How the dynamics and the limits change, to first order, when the mesh is stretched to a later final time.

A stretch by the share θ moves a time t to t + θ·lever(t). Times before the last jump of a coefficient stay put.
The unknown is (1 + θ) u in place of u, and its set grows likewise. That part is exact, which matters since u jumps.
"""

from collections.abc import Callable

import numpy as np

from extremal.control.mesh.pieces import Pieces
from extremal.control.mesh.task import Task
from extremal.model.arrays import Array
from extremal.model.coefficient import Coefficient

_NUDGE = 1e-6  # of a piece


def stretched(task: Task, times: Array, share: float) -> Array:
    return times + share * _lever(task, times)


def stretch_terms(
    pieces: Pieces, state: Callable[[Array], Array], control: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Per unit of θ, along a motion: the force on the state, and the rise of each limit at the nodes and ends."""
    task, system = pieces.task, pieces.task.system
    times = np.hstack([pieces.times, pieces.end_times])
    x, u = (each(times.ravel()).reshape(*times.shape, -1, 1) for each in (state, control))
    lever = _lever(task, times)[..., None]

    def affine(on_x: Coefficient, on_u: Coefficient, alone: Coefficient, sign: int) -> Callable[[Array], Array]:
        return lambda t: (pieces.at(on_x, t) @ x + pieces.at(on_u, t) @ u)[..., 0] + sign * pieces.at(alone, t)

    def rate(function: Callable[[Array], Array]) -> Array:
        nudge = _NUDGE * pieces.lengths[:, None]
        early, late = np.maximum(times - nudge, times[:, -2:-1]), np.minimum(times + nudge, times[:, -1:])
        return np.asarray((function(late) - function(early)) / (late - early + 1e-300)[..., None])

    moving, limits = lever > 0, affine(task.C, task.D, task.b, -1)
    force = moving * ((pieces.at(system.A, times) @ x)[..., 0] + pieces.at(system.c, times))
    rise = moving * ((pieces.at(task.C, times) @ x)[..., 0] - pieces.at(task.b, times)) * (task.orders == 0)
    if system.varies:
        force += lever * rate(affine(system.A, system.B, system.c, 1))
    return force[:, :-2], rise + lever * rate(limits) if task.limits_vary else rise


def stretching_steps(pieces: Pieces) -> Array:
    """One for each step that a stretch lengthens, and zero for any other."""
    return np.asarray((pieces.steps[:-1] >= pieces.task.corners[-2]) * float(pieces.task.aim == "time"))


def _lever(task: Task, times: Array) -> Array:
    return np.asarray(np.maximum(times - task.corners[-2], 0))
