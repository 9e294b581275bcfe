"""A bang-bang plan, kept as its switches from one call to the next."""

import numpy as np

from extremal.control.laws.corners import CornerLaw
from extremal.control.laws.law import merged_steps
from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import OutOfReach
from extremal.control.replanning.ascent import Dual, Point
from extremal.control.replanning.one_call import replan
from extremal.control.shortening import from_time
from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise

_MOST_REPAIRS = 30
_ASCENTS = 2


class Switches:
    """For a reduction whose laws are all corners, and whose unknowns, if any, have a quadratic cost and no bounds."""

    def __init__(self, reduction: Reduction) -> None:
        self.laws = [law for law in reduction.laws if isinstance(law, CornerLaw)]
        self.priced, self.weights = reduction.priced, reduction.weights
        self.softness = np.ascontiguousarray(reduction.D / reduction.curvature @ reduction.D.T)
        self.breaks = np.array(reduction.weights[0].breaks)
        # Every law gets as many columns and corners as the largest, so that one array holds them all.
        width, most = (max(law.corners.shape[axis] for law in self.laws) for axis in (1, 0))
        self.columns = [slice(i * width, i * width + law.corners.shape[1]) for i, law in enumerate(self.laws)]
        self.W = np.array([_padded(each.coefficients, 3, width) for each in reduction.weights])
        self.corners = np.array([_padded(_padded(law.corners, 0, most), 1, width) for law in self.laws])
        self.shapes = np.array([(len(law.corners), law.rest) for law in self.laws], dtype=np.intp)
        joined = Piecewise(self.breaks, np.concatenate(self.W, axis=3))
        self.V = np.ascontiguousarray(joined.antiderivative(from_end=True).coefficients)
        self.rounding = 1e-15 * float(abs(self.V[:, 0]).max() * abs(self.corners).max())
        self.places = np.zeros(reduction.equations.problem.system.inputs, np.intp)
        for law, columns in zip(self.laws, self.columns, strict=True):
            self.places[law.controls] = columns.start + np.arange(len(law.controls))
        rows = len(self.softness)
        self.prices, self.started = np.zeros(rows), np.zeros(rows)
        self.first, self.count, self.now = np.zeros(self.V.shape[3]), 0, np.inf
        self._make_room(0)

    @staticmethod
    def fit(reduction: Reduction) -> bool:
        corners = all(isinstance(law, CornerLaw) and not law.caps.any() for law in reduction.laws)
        return bool(reduction.laws and corners and not reduction.balls and (reduction.curvature > 0).all())

    def start_at(self, prices: Array, now: float, offset: Array) -> None:
        """Take these prices and the controls that they call for. With no cost but the miss, their scale is fitted."""
        point, weights = self._dual(now, offset).at(prices), self.weights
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

    def update(self, now: float, offset: Array) -> bool:
        """Move the plan to a new start. True if the dual bound proves it optimal. May raise OutOfReach."""
        self.now, self.started[:], best, dual = now, self.prices, None, None
        for repair in range(_MOST_REPAIRS):
            self.count, settled, proved = replan(
                self.V, self.W, self.breaks, self.corners, self.shapes, self.softness, self.priced, self.rounding, now,
                offset, min(repair, 2), self.prices, self.first, self.times, self.jumps, self.owners, self.count,
            )  # fmt: skip
            if proved:
                return True
            dual = dual or self._dual(now, offset)
            point = dual.at(self.prices)
            if settled and repair % 4 < 3 and self._open_pulse(point, dual.weights):
                continue
            # Only steps that raise the dual are kept here, so the repairs cannot cycle.
            best = best or dual.at(self.started)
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

    def _dual(self, now: float, offset: Array) -> Dual:
        return Dual(self.laws, [from_time(each, now) for each in self.weights], offset, self.softness, self.priced)

    def control_now(self) -> Array:
        return np.asarray(self.first[self.places])

    def lifted_controls(self) -> list[Piecewise]:
        controls = []
        for owner, columns in enumerate(self.columns):
            own = np.flatnonzero(self.owners[: self.count] == owner)
            levels = np.vstack([self.first[columns], -self.jumps[own, columns]]).cumsum(axis=0)
            controls.append(merged_steps(np.concatenate([[self.now], self.times[own], self.breaks[-1:]]), levels))
        return controls

    def _make_room(self, count: int) -> None:
        room = 2 * count + 16
        self.times, self.owners, self.jumps = np.zeros(room), np.zeros(room, np.intp), np.zeros((room, len(self.first)))


def _padded(array: Array, axis: int, length: int) -> Array:
    return np.pad(array, [(0, length - size if i == axis else 0) for i, size in enumerate(array.shape)])
