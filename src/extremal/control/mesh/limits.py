"""The limits and the two end sets, as rows of a program and as multipliers of its answer.

A limit is imposed on its means against Bernstein polynomials, and at the nodes. Those multipliers are a density and
point masses that cannot be negative, so they are valid in continuous time just as they stand. The limit may be broken
in between, by an amount that vanishes once its junctions are nodes.
"""

from typing import Any

import numpy as np

from extremal.control.mesh import basis
from extremal.control.mesh.basis import Mask
from extremal.control.mesh.cones import Block, ConeProgram
from extremal.control.mesh.controls import ellipsoid_rows, unit_rows
from extremal.control.mesh.hints import Hints
from extremal.control.mesh.pieces import ONE, SHARED, Pieces
from extremal.control.mesh.task import Shape
from extremal.model.arrays import Array, Indices
from extremal.model.bernstein import along

FAR = 0.1  # of its terms
_LEEWAY = 1e-11  # leaves an interior where a limit binds at a fixed end, or from both sides


class LimitRows:
    """`shared` is the part that the shared unknown plays in each limit, at the Gauss nodes and then at both ends.

    For a safe solve, the limits are imposed on Bernstein coefficients instead. That keeps them at all times, but their
    multipliers prove nothing.
    """

    def __init__(self, program: ConeProgram, pieces: Pieces, state: Array, shared: Array | None, hints: Hints) -> None:
        task, self.pieces, safe = pieces.task, pieces, hints.safe
        self.sizes = task.envelope(task.C) @ pieces.scales.x + task.envelope(task.D) @ pieces.scales.u
        self.sizes += task.envelope(task.b)
        self.sizes[self.sizes == 0] = 1.0
        self.means: list[tuple[Indices, int, Block]] = []
        self.points: list[tuple[Indices, int, Indices, Block]] = []
        if not task.labels:
            return
        maps = self._maps(state)
        maps[..., SHARED] += -1.0 if task.is_elastic else 0.0 if shared is None else shared / self.sizes
        idle = np.repeat((pieces.breaks[1:] > task.limits_until)[:, None], len(self.sizes), axis=1)
        if hints.excess:
            idle |= (hints.excess(np.hstack([pieces.times, pieces.end_times])).max(axis=1) < -FAR) & (task.orders > 0)
        maps.swapaxes(1, 2)[idle] = -np.eye(maps.shape[3])[ONE]
        for order in sorted(set(task.orders.tolist())):
            rows, degree = np.flatnonzero(task.orders == order), basis.CONTROL_DEGREE - order
            rule = basis.averages(degree)
            if safe:
                degree = basis.STATE_DEGREE
                rule = basis.to_bernstein(degree) @ basis.from_nodes(degree)
            means = along(rule, maps[:, :-2, rows])
            means[..., ONE] -= _LEEWAY * safe
            block = program.require("nonnegative", means, pieces.columns)
            self.means.append((rows, degree, block))
        for which, side, rows in [] if safe else self._point_rows():
            block = program.require("nonnegative", maps[which, side - 2][:, rows], pieces.columns[which])
            self.points.append((which, side, rows, block))

    def _maps(self, state: Array) -> Array:
        """C x + D u - b in units of its terms, by piece, place, row and unknown."""
        pieces, task = self.pieces, self.pieces.task
        times = np.hstack([pieces.times, pieces.end_times])
        x = along(np.vstack([basis.at_nodes(basis.STATE_DEGREE), basis.at_ends(basis.STATE_DEGREE)]), state)
        x[:, -2] = np.eye(*x.shape[2:])
        u = np.pad(pieces.control, ((0, 0), (0, 2), (0, 0), (0, 0)))  # a limit on the control has no rows at the ends
        maps = (pieces.at(task.C, times) * pieces.scales.x) @ x + (pieces.at(task.D, times) * pieces.scales.u) @ u
        maps[..., ONE] -= pieces.at(task.b, times)
        return np.asarray(maps / self.sizes[:, None])

    def _point_rows(self) -> list[tuple[Indices, int, Indices]]:
        """Pieces, side and rows. A limit that an end set already settles is left out there."""
        pieces, task = self.pieces, self.pieces.task
        rows, every = np.flatnonzero(task.orders > 0), np.arange(pieces.count)
        groups = [(every[1:], 0, rows), (every[:1], 0, rows[~self._settled(task.initial, 0)[rows]])]
        groups.append((every[-1:], 1, rows if task.aim == "miss" else rows[~self._settled(task.final, -1)[rows]]))
        edges = np.append(task.corners if task.limits_vary else [], task.limits_until)
        groups.append((np.flatnonzero(np.isin(pieces.breaks[1:-1], edges)), 1, rows))
        return [group for group in groups if len(group[0]) and len(group[2])]

    def _settled(self, shape: Shape, end: int) -> Mask:
        task, region, time = self.pieces.task, shape.region, self.pieces.end_times[end, end, None]
        C, fixed = task.C.at(time)[0], region.lower == region.upper
        holds = C[:, fixed] @ region.lower[fixed] <= task.b.at(time)[0] + 1e-13 * self.sizes
        return np.asarray(
            holds & ~C[:, ~fixed].any(axis=1) & (not (task.limits_vary and task.aim == "time" and end < 0))
        )

    def density(self, dual: Array) -> Array:
        """By piece, Gauss node and row."""
        values = np.zeros((*self.pieces.times.shape, len(self.sizes)))
        for rows, degree, block in self.means:
            values[:, :, rows] = (basis.averages(degree) / basis.WEIGHTS).T @ block.of(dual)
        return values / self.pieces.lengths[:, None, None] / self.sizes

    def at_points(self, values: Array) -> Array:
        """The entries of a vector over the program's rows, by piece, side and limit; zero where there is none."""
        found = np.zeros((self.pieces.count, 2, len(self.sizes)))
        for which, side, rows, block in self.points:
            found[which[:, None], side, rows] = block.of(values)
        return found

    @property
    def blocks(self) -> list[Block]:
        return [each[2] for each in self.means] + [each[3] for each in self.points]


class EndRows:
    """An end set on the state in `columns`, whose last entry is the shared unknown. That widens an `elastic` set."""

    def __init__(self, program: ConeProgram, shape: Shape, scale: Array, columns: Indices, elastic: bool) -> None:
        self.shape, self.elastic = shape, elastic
        planes, self.sizes = unit_rows(shape.rows * scale, shape.sides)
        equal = planes[: shape.equalities]
        groups = [-equal, planes] if elastic else [equal, planes[shape.equalities :]]
        self.blocks = []
        for equality, maps in zip((not elastic, False), groups, strict=True):
            maps = np.column_stack([maps[:, :-1], np.full(len(maps), -float(elastic)), maps[:, -1]])
            self.blocks.append(program.require("zero" if equality else "nonnegative", maps[None], columns[None]))
        self.curved_sizes = []
        for each in shape.ellipsoids:
            maps, size = ellipsoid_rows(each, scale)
            maps = np.column_stack([maps[:, :-1], -float(elastic) * np.eye(len(maps))[0], maps[:, -1]])
            self.blocks.append(program.require("second-order", maps[None], columns[None]))
            self.curved_sizes.append(size)

    def multipliers(self, dual: Array) -> dict[str, Any]:
        first, second, *cones = (block.of(dual)[0] for block in self.blocks)
        on_rows = second - np.pad(first, (0, len(second) - len(first))) if self.elastic else np.append(first, second)
        shapes = zip(cones, self.shape.ellipsoids, self.curved_sizes, strict=True)
        return self.shape.multipliers(on_rows / self.sizes, [z[1:] @ each.rows / size for z, each, size in shapes])
