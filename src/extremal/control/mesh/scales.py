"""The units in which a program is stated: first guessed from the data, then taken from a solution."""

from typing import NamedTuple

import numpy as np

from extremal.control.mesh.task import Shape, Task
from extremal.model.arrays import Array, dense
from extremal.model.functions import Quadratic


class Scales(NamedTuple):
    x: Array
    u: Array

    def fitted(self, state_size: Array, control_size: Array) -> "Scales":
        """The scales of a solution with these sizes. An entry that may be only noise keeps near to its place."""
        ratios = np.append(state_size / self.x, control_size / self.u)
        top = ratios.max()
        if not 1e-12 < top < np.inf:
            return self
        ratios = np.where(ratios < 1e-7 * top, min(top, 1.0), np.maximum(ratios, 1e-3 * min(top, 1.0)))
        return Scales(self.x * ratios[: len(self.x)], self.u * ratios[len(self.x) :])

    def distance(self, other: "Scales") -> float:
        """The greatest factor between two entries."""
        return float(np.exp(abs(np.log(np.append(*self) / np.append(*other))).max()))


def guess_scales(task: Task) -> Scales:
    """The states that the data name, spread through the plant, and the controls that could move them so far."""
    A, B = task.envelope(task.system.A), task.envelope(task.system.B)
    memory = 1 / np.maximum(A.diagonal(), 1 / (task.end - task.start))
    coupling = memory[:, None] * (A - np.diag(A.diagonal()))
    damping = max(1.0, 2 * float(abs(np.linalg.eigvals(coupling)).max()))
    spread = abs(np.linalg.inv(np.eye(task.n) - coupling / damping))
    response = spread @ (memory[:, None] * B) / damping

    named = np.max([_extent(task.initial), _forced(task.final), _attraction(task)], axis=0)
    named = named + memory * task.envelope(task.system.c) / damping
    allowed = _extent(task.controls)
    if not named.any():
        named = _cuts(task.envelope(task.C), task.envelope(task.b))
    allowed = np.where(allowed > 0, allowed, _cuts(task.envelope(task.D), task.envelope(task.b)))
    needed = _cuts(response, spread @ named)
    u = np.where((needed > 0) & (allowed > 0), np.minimum(1e2 * needed, allowed), needed + allowed)
    u = _filled(np.maximum(u, _forced(task.controls)))
    return Scales(_filled(spread @ named + response @ u), u)


def _cuts(rows: Array, sides: Array) -> Array:
    """For each variable, the least nonzero size at which it alone would use up a row; zero if there is none."""
    cuts = np.divide(sides[:, None], rows, out=np.zeros(rows.shape), where=rows > 0)
    return np.asarray(np.nan_to_num(np.where(cuts > 0, cuts, np.inf).min(axis=0, initial=np.inf), posinf=0))


def _extent(shape: Shape) -> Array:
    rows = np.vstack([shape.rows, *(each.rows for each in shape.ellipsoids)])
    sides = np.concatenate([shape.sides, *(abs(each.middle) + each.radius for each in shape.ellipsoids)])
    return _cuts(abs(rows), abs(sides))


def _forced(shape: Shape) -> Array:
    """How far from zero the set pushes each variable."""
    pushing = (shape.sides < 0) | (np.arange(len(shape.sides)) < shape.equalities)
    rows = np.vstack([shape.rows[pushing], *(each.rows for each in shape.ellipsoids)])
    return _cuts(abs(rows), abs(np.concatenate([shape.sides[pushing], *(each.middle for each in shape.ellipsoids)])))


def _attraction(task: Task) -> Array:
    """Where the quadratic costs would have each state."""
    running, terminal, pairs = task.running, task.problem.terminal, []
    if running.quadratic and running.state:
        pairs.append((task.envelope(running.quadratic).diagonal()[: task.n], task.envelope(running.state)))
    if isinstance(terminal, Quadratic):
        pairs.append((abs(dense(terminal.A).diagonal()), abs(terminal.b)))
    return np.asarray(np.max([np.zeros(task.n), *(_cuts(np.diag(2 * a), b) for a, b in pairs)], axis=0))


def _filled(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, sizes.max(initial=0) or 1.0)
