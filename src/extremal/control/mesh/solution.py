"""The answer on one mesh, in the problem's own units, and the certificate that it makes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from extremal.control.mesh import basis
from extremal.control.mesh.basis import Mask
from extremal.control.mesh.pieces import Pieces
from extremal.control.mesh.stretch import stretched
from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise

OFF, MIXED, ON = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Solution:
    """`x`, `u`, `p` and `nu` are coefficients by piece, degree and entry; `nu` is the limits' density."""

    pieces: Pieces
    x: Array
    u: Array
    points: Array  # the control again, as Bernstein coefficients on each step
    p: Array
    nu: Array
    atoms: Array  # by piece, side and limit
    nodes: Array  # the state at each break
    links: Array  # the costate at the end of each piece, with any point mass at the start of the next
    unit: float  # of the objective, as its data suggest
    shared: float  # the worst miss, or the share by which the horizon should grow
    initial: dict[str, Any]
    final: dict[str, Any]
    tangents: tuple[Array, Array]  # the final states at which the final cost is replaced by tangents, and their weights
    slackness: float  # the sum of multiplier times slack, over the limits and the end sets
    control_slackness: float  # the same over the control's own constraints
    state_defect: float  # how far the pieces are from joining up, as a share of each state's size
    costate_defect: float
    status: Array  # OFF, MIXED or ON, by step and face: of the control's set or cost, or a limit
    touched: Mask  # by end of a step and face: whether it bears a point mass
    involved: Mask  # by face and control
    is_limit: Mask  # by face

    @property
    def breaks(self) -> Array:
        return self.pieces.breaks

    @cached_property
    def state(self) -> Piecewise:
        return basis.as_piecewise(self.breaks, self.x)

    @cached_property
    def control(self) -> Piecewise:
        return basis.control_of(self.pieces.steps, self.points)

    @cached_property
    def motion(self) -> tuple[Piecewise, Piecewise]:
        """The state and the control, on the mesh as it is after any stretch."""
        state, control = (
            Piecewise(self.stretched(each.breaks), each.coefficients) for each in (self.state, self.control)
        )
        return state, control

    @property
    def final_time(self) -> float:
        return float(self.stretched(self.breaks[-1:])[0])

    def stretched(self, times: Array) -> Array:
        task = self.pieces.task
        return stretched(task, times, self.shared) if task.aim == "time" else times

    @cached_property
    def costate(self) -> Piecewise:
        return basis.as_piecewise(self.breaks, self.p)

    @cached_property
    def density(self) -> Piecewise:
        return basis.as_piecewise(self.breaks, self.nu)

    @cached_property
    def state_size(self) -> Array:
        return np.asarray(np.maximum(greatest_size(self.x), abs(self.nodes).max(axis=0)))

    @cached_property
    def control_size(self) -> Array:
        return greatest_size(self.u)

    def limit_masses(self) -> Array:
        """For each limit, its whole multiplier times the size of its terms."""
        pieces, task = self.pieces, self.pieces.task
        sizes = task.envelope(task.C) @ pieces.scales.x + task.envelope(task.D) @ pieces.scales.u
        masses = pieces.lengths @ self.nu[:, 0] + self.atoms.sum(axis=(0, 1))
        return np.asarray(masses * (sizes + task.envelope(task.b)))

    def multipliers(self) -> dict[str, Any]:
        """The fields of a dual certificate."""
        task = self.pieces.task
        initial = {"rows": self.initial["rows"], "curved": self.initial["curved"]}
        fields: dict[str, Any] = {"final": self.final, "initial": initial}
        if task.problem.terminal:
            fields["tangent_at"], fields["tangent_weights"] = self.tangents
        if task.running.quadratic:
            u = np.pad(self.u, ((0, 0), (0, self.x.shape[1] - self.u.shape[1]), (0, 0)))
            fields["reference"] = basis.as_piecewise(self.breaks, np.concatenate([self.x, u], axis=2))
        if task.labels:
            bearing, times = self.atoms.any(axis=2), self.pieces.end_times.copy()
            if task.limits_vary and task.limits_agree(task.start, times[0, 0]):
                times[0, 0] = task.start  # so that it bears on the earliest final times too
            fields["limit_density"] = self.density
            fields["limit_atoms"] = {"times": times[bearing], "weights": self.atoms[bearing]}
        return fields


def greatest_size(series: Array) -> Array:
    degree = series.shape[1] - 1
    inside, ends = basis.at_nodes(degree) @ series, basis.at_ends(degree) @ series
    return np.asarray(np.maximum(abs(inside).max(axis=(0, 1)), abs(ends).max(axis=(0, 1))))
