"""A polytope that is kept as its corners while planes cut it down.

Each corner lies on as many planes as there are dimensions, and has one neighbour for each: the far end of the edge
that leaves that plane. Corners on more planes are stored several times over. A new corner is a point of an old edge,
so no linear system is solved, and a flat or skewed polytope loses no accuracy.
"""

import numpy as np
from numpy.typing import NDArray

from extremal.model.arrays import Array, Indices
from extremal.model.compiled import kernel

Links = NDArray[np.int32]
Flags = NDArray[np.bool_]
Index = int | np.intp  # entries of Links are widened to this, so that each kernel is compiled once


class Corners:
    """Rows up to `count` are in use, and those marked `alive` are the corners. `scores` is the caller's to fill."""

    def __init__(self, low: Array, high: Array) -> None:
        """The box. Plane j is the upper side of entry j, and plane j + dimensions the lower."""
        axes, codes = np.arange(len(low)), np.arange(2 ** len(low))[:, None]
        lower = (codes >> axes) & 1
        self.points = np.where(lower, low, high)
        self.planes = (axes + len(low) * lower).astype(np.int32)
        self.neighbours = (codes ^ (1 << axes)).astype(np.int32)
        self.alive, self.scores = np.ones(len(codes), np.bool_), np.full(len(codes), np.nan)
        self.count, self.plane_count = len(codes), 2 * len(low)
        self._grow(64 * len(codes) if len(low) < 8 else 4 * len(codes))

    def spread(self, rows: Indices, most: int) -> Indices:
        """The first of `rows` that lie apart, so that one cut is unlikely to remove two."""
        dimensions = self.points.shape[1]
        shared = 2 if dimensions == 2 else dimensions // 2
        return rows[_apart(rows, self.planes, np.zeros(self.plane_count, np.bool_), shared, most)]

    def cut(self, targets: Indices, normals: Array, heights: Array, slack: Array) -> Flags:
        """Cut with each plane whose target corner is still there, more than `slack` beyond it; say which did."""
        used, done = np.zeros(len(targets), np.bool_), 0
        while True:
            state = (self.points, self.planes, self.neighbours, self.alive, self.count, self.plane_count)
            done, self.count, self.plane_count = _cut_all(*state, targets, normals, heights, slack, used, done)
            if done == len(targets):
                return used
            self._grow(len(self.alive) * 3 // 2)

    def compact(self) -> None:
        """Free the rows of removed corners once they are the majority. Row numbers change."""
        alive = self.alive[: self.count]
        if self.count < 4096 or 2 * np.count_nonzero(alive) > self.count:
            return
        rows, renumbered = np.flatnonzero(alive), np.cumsum(alive, dtype=np.int32) - 1
        self.count = len(rows)
        self.neighbours[: self.count] = renumbered[self.neighbours[rows]]
        for array in (self.points, self.planes, self.scores, self.alive):
            array[: self.count] = array[rows]

    def _grow(self, capacity: int) -> None:
        for name in ("points", "planes", "neighbours", "alive", "scores"):
            old = getattr(self, name)
            new = np.empty((capacity, *old.shape[1:]), old.dtype)
            new[: self.count] = old[: self.count]
            setattr(self, name, new)


@kernel
def _apart(rows: Indices, planes: Links, taken: Flags, shared: int, most: int) -> Flags:
    chosen = np.zeros(len(rows), np.bool_)
    for i in range(len(rows)):
        overlap = 0
        for j in range(planes.shape[1]):
            overlap += taken[planes[rows[i], j]]
        if overlap <= shared and most > 0:
            chosen[i] = True
            most -= 1
            for j in range(planes.shape[1]):
                taken[planes[rows[i], j]] = True
    return chosen


@kernel
def _cut_all(
    points: Array,
    planes: Links,
    neighbours: Links,
    alive: Flags,
    count: int,
    plane_count: int,
    targets: Indices,
    normals: Array,
    heights: Array,
    slack: Array,
    used: Flags,
    first: int,
) -> tuple[int, int, int]:
    """Returns the cut at which room ran out, or their number, with the new counts of rows and planes."""
    removed = np.empty(len(alive), np.int32)
    for i in range(first, len(targets)):
        if not (alive[targets[i]] and _along(points, targets[i], normals, i) > heights[i] + slack[i]):
            continue
        removed[0] = targets[i]
        gone, edges = _remove(points, neighbours, alive, removed, normals, i, heights[i] + slack[i])
        if edges == 0 or count + edges > len(alive):
            for k in range(gone):
                alive[removed[k]] = True
            if edges == 0:
                continue
            return i, count, plane_count
        _add_corners(points, planes, neighbours, alive, removed, gone, count, normals, i, heights[i], plane_count)
        _link(planes, neighbours, alive, removed, gone, count)
        count, plane_count, used[i] = count + edges, plane_count + 1, True
    return len(targets), count, plane_count


@kernel
def _along(points: Array, row: Index, normals: Array, i: int) -> float:
    total = 0.0
    for j in range(points.shape[1]):
        total += points[row, j] * normals[i, j]
    return total


@kernel
def _remove(
    points: Array, neighbours: Links, alive: Flags, removed: Links, normals: Array, i: int, limit: float
) -> tuple[int, int]:
    """Spread from removed[0] over the corners beyond the plane. Returns their number and that of the edges cut."""
    alive[removed[0]] = False
    seen, gone, edges = 0, 1, 0
    while seen < gone:
        for j in range(points.shape[1]):
            other = np.intp(neighbours[removed[seen], j])
            if alive[other] and _along(points, other, normals, i) > limit:
                alive[other], removed[gone] = False, other
                gone += 1
            elif alive[other]:
                edges += 1
        seen += 1
    return gone, edges


@kernel
def _add_corners(
    points: Array,
    planes: Links,
    neighbours: Links,
    alive: Flags,
    removed: Links,
    gone: int,
    new: int,
    normals: Array,
    i: int,
    height: float,
    plane: int,
) -> None:
    """Put a corner on each edge that is cut. It takes the place of either end in the other's neighbours."""
    for k in range(gone):
        outer = np.intp(removed[k])
        beyond = _along(points, outer, normals, i) - height
        for j in range(points.shape[1]):
            inner = np.intp(neighbours[outer, j])
            if not alive[inner]:
                continue
            within = max(height - _along(points, inner, normals, i), 0.0)
            share, back = within / (within + beyond), _slot_towards(planes, inner, outer, j)
            for m in range(points.shape[1]):
                points[new, m] = points[inner, m] + share * (points[outer, m] - points[inner, m])
                planes[new, m], neighbours[new, m] = planes[outer, m], -1
            planes[new, j], neighbours[new, j], alive[new] = plane, inner, True
            neighbours[inner, back] = neighbours[outer, j] = new
            new += 1


@kernel
def _slot_towards(planes: Links, corner: Index, other: Index, left: int) -> int:
    """The slot in `corner` of the plane that it gained on the edge from `other`, which left its slot `left`."""
    # All other planes are shared, so the sums differ by the one gained less the one left.
    gained = np.intp(planes[other, left])
    for m in range(planes.shape[1]):
        gained += planes[corner, m] - planes[other, m]
    return _slot_of(planes, corner, gained)


@kernel
def _slot_of(planes: Links, corner: Index, plane: Index) -> int:
    slot = 0
    while planes[corner, slot] != plane:
        slot += 1
    return slot


@kernel
def _link(planes: Links, neighbours: Links, alive: Flags, removed: Links, gone: int, first_new: int) -> None:
    """Join the new corners. Each two-dimensional face is followed through its removed corners to where it returns."""
    for k in range(gone):
        outer = np.intp(removed[k])
        for j in range(planes.shape[1]):
            new = neighbours[outer, j]
            for m in range(planes.shape[1] if new >= first_new else 0):
                if neighbours[new, m] >= 0:
                    continue
                corner, behind, ahead = outer, j, m
                while not alive[neighbours[corner, ahead]]:
                    following = np.intp(neighbours[corner, ahead])
                    back = _slot_towards(planes, following, corner, ahead)
                    corner, behind, ahead = (
                        following,
                        back,
                        _slot_of(planes, following, np.intp(planes[corner, behind])),
                    )
                partner = neighbours[corner, ahead]
                neighbours[new, m], neighbours[partner, behind] = partner, new
