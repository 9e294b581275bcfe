"""A bang-bang plan, kept as its switches from one call to the next."""

from itertools import pairwise

import numpy as np

from extremal.control.laws.corners import CornerLaw
from extremal.control.laws.law import merged_steps
from extremal.control.reduction import Reduction
from extremal.control.replanning.switch_newton import drop, settle
from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise

_MOST_REPAIRS = 12
_GAP = 1e-10  # as a share of the Lagrangian's terms


class Switches:
    """For a reduction whose laws are all corners, and whose unknowns, if any, have a quadratic cost and no bounds."""

    def __init__(self, reduction: Reduction) -> None:
        self.laws = [law for law in reduction.laws if isinstance(law, CornerLaw)]
        self.priced, self.inputs = reduction.priced, reduction.equations.problem.system.inputs
        self.softness = np.ascontiguousarray(reduction.D / reduction.curvature @ reduction.D.T)
        self.breaks = np.array(reduction.weights[0].breaks)
        joined = Piecewise(self.breaks, np.concatenate([each.coefficients for each in reduction.weights], axis=3))
        self.V = np.ascontiguousarray(joined.antiderivative(from_end=True).coefficients)
        edges = np.cumsum([0, *(law.corners.shape[1] for law in self.laws)])
        self.columns = [slice(low, high) for low, high in pairwise(edges)]
        rows = len(self.softness)
        self.prices, self.reach, self.system = np.zeros(rows), np.zeros(rows), np.zeros((rows, rows + 1))
        self.first, self.count, self.now = np.zeros(edges[-1]), 0, np.inf
        self._make_room(0)

    @staticmethod
    def fit(reduction: Reduction) -> bool:
        corners = all(isinstance(law, CornerLaw) and not law.caps.any() for law in reduction.laws)
        return bool(reduction.laws and corners and not reduction.balls and (reduction.curvature > 0).all())

    def start_from(self, prices: Array, controls: list[Piecewise]) -> None:
        """Take these prices, and a lifted step control for each law."""
        self.prices[:], self.now = prices, controls[0].breaks[0]
        self.count = sum(len(control.breaks) - 2 for control in controls)
        if self.count >= len(self.times):
            self._make_room(self.count)
        self.jumps[:], place = 0.0, 0
        for owner, (control, columns) in enumerate(zip(controls, self.columns, strict=True)):
            levels, own = control.coefficients[:, 0], slice(place, place := place + len(control.breaks) - 2)
            self.first[columns], self.jumps[own, columns] = levels[0], levels[:-1] - levels[1:]
            self.times[own], self.owners[own] = control.breaks[1:-1], owner

    def update(self, now: float, offset: Array, weights: list[Piecewise]) -> bool:
        """Move the plan to a new start. True if it meets the target and the dual bound proves it optimal."""
        if self.now == np.inf:
            return False
        self._pass_to(now)
        for _ in range(_MOST_REPAIRS):
            self.count, miss = settle(
                self.V, self.breaks, now, offset, self.softness, self.priced, self.prices, self.first, self.times,
                self.jumps, self.owners, self.count, self.reach, self.work, self.system,
            )  # fmt: skip
            replies = [law.reply(each, self.prices) for law, each in zip(self.laws, weights, strict=True)]
            gap, size = self.prices @ self.reach, abs(self.prices) @ abs(offset)
            for reply in replies:
                gap, size = gap - self.prices @ reply.reach, size + abs(self.prices) @ reply.effort
            if miss <= 1e-13 and gap <= _GAP * size + 1e-15 * abs(self.prices).sum() * self._size:
                return True
            if not gap < np.inf:
                break
            # The prices call for other switches: a pulse has appeared.
            self.start_from(self.prices, [reply.control() for reply in replies])
        self.now = np.inf
        return False

    def control_now(self) -> Array:
        u = np.empty(self.inputs)
        for law, columns in zip(self.laws, self.columns, strict=True):
            # Jumps were added up on the way, so the level is taken again from the corner itself.
            corner = law.corners[abs(law.corners - self.first[columns]).sum(axis=1).argmin()]
            exact = abs(corner - self.first[columns]).max() <= 1e-12 * law.size.max()
            u[law.controls] = (corner if exact else self.first[columns])[: len(law.controls)]
        return u

    def lifted_controls(self) -> list[Piecewise]:
        controls = []
        for owner, columns in enumerate(self.columns):
            own = np.flatnonzero(self.owners[: self.count] == owner)
            levels = np.vstack([self.first[columns], -self.jumps[own, columns]]).cumsum(axis=0)
            controls.append(merged_steps(np.concatenate([[self.now], self.times[own], self.breaks[-1:]]), levels))
        return controls

    def _pass_to(self, now: float) -> None:
        self.now = now
        while self.count and self.times[: self.count].min() < now:
            index = int(self.times[: self.count].argmin())
            self.count = drop(self.first, self.times, self.jumps, self.owners, self.count, index, -1)

    def _make_room(self, count: int) -> None:
        room, self._size = 2 * count + 16, float(abs(self.V[:, 0]).max() * max(law.size.max() for law in self.laws))
        self.times, self.owners = np.zeros(room), np.zeros(room, np.intp)
        self.jumps, self.work = np.zeros((room, len(self.first))), np.zeros((room, 3, len(self.prices) + 1))
