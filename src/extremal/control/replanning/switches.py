"""A bang-bang plan, kept as its switches from one call to the next."""

from itertools import pairwise

import numpy as np

from extremal.control.laws.corners import CornerLaw
from extremal.control.laws.law import merged_steps
from extremal.control.reduction import Reduction
from extremal.control.replanning.ascent import Dual, Point
from extremal.control.replanning.switch_newton import drop, settle
from extremal.control.solution import OutOfReach
from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise

_MOST_REPAIRS = 30
_ASCENTS = 2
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

    def start_at(self, prices: Array, offset: Array, weights: list[Piecewise]) -> None:
        """Take these prices and the controls that they call for. With no cost but the miss, their scale is fitted."""
        point = Dual(self.laws, weights, offset, self.softness, self.priced).at(prices)
        margin, bend = prices @ (point.reach + offset), prices @ self.softness @ prices
        if (
            self.priced == 1
            and margin > 0
            and bend > 0
            and not any(each.coefficients[:, :, 0].any() for each in weights)
        ):
            prices = np.append(1.0, prices[1:] * margin / bend)
        self.start_from(prices, [reply.control() for reply in point.replies])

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
        """Move the plan to a new start. True if the dual bound proves it optimal. May raise OutOfReach."""
        self._pass_to(now)
        started, best = self.prices.copy(), None
        for repair in range(_MOST_REPAIRS):
            self.count, settled = settle(
                self.V, self.breaks, now, offset, self.softness, self.priced, self.prices, self.first, self.times,
                self.jumps, self.owners, self.count, self.reach, self.work, self.system, min(repair, 2),
            )  # fmt: skip
            dual = Dual(self.laws, weights, offset, self.softness, self.priced)
            point = dual.at(self.prices)
            if settled and self.prices @ (self.reach - point.reach) <= _GAP * point.size + self._rounding():
                return True
            if settled and repair % 4 < 3 and self._open_pulse(point, weights):
                continue
            # Only steps that raise the dual are kept here, so the repairs cannot cycle.
            best = best or dual.at(started)
            best = dual.ascend(point if point.value > best.value else best, _ASCENTS)
            self.start_from(best.prices, [reply.control() for reply in best.replies])
            if dual.separates(best):
                raise OutOfReach(best.prices, 0.0, False)
        return False

    def _open_pulse(self, point: Point, weights: list[Piecewise]) -> bool:
        """Start a very brief pulse where the prices most want another corner, as a simplex step takes in a column."""
        controls, wishes = self.lifted_controls(), []
        for owner, (own, reply, W) in enumerate(zip(controls, point.replies, weights, strict=True)):
            wanted = reply.control()
            edges = np.union1d(own.breaks, wanted.breaks)
            middles = (edges[1:] + edges[:-1]) / 2
            gains = np.einsum("nc,nc->n", point.prices @ W(middles), own(middles) - wanted(middles))
            i = int(gains.argmax())
            wishes.append((gains[i], owner, edges[i], edges[i + 1], wanted(middles[i])))
        gain, owner, low, high, level = max(wishes, key=lambda wish: wish[0])
        if not gain > 0:
            return False
        width = 1e-3 * (high - low)
        start = low if low == self.now else high - width if high == self.breaks[-1] else (low + high) / 2
        end = high if high == self.breaks[-1] and low > self.now else start + width
        edges = np.union1d(controls[owner].breaks, [start, end])
        levels = controls[owner](edges[:-1])
        levels[edges[:-1] == start] = level
        controls[owner] = merged_steps(edges, levels)
        self.start_from(point.prices, controls)
        return True

    def _rounding(self) -> float:
        return 1e-15 * self._size * float(abs(self.prices).sum())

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
