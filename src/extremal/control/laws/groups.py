"""Sort the controls into groups that no constraint or cost ties to one another."""

from dataclasses import dataclass, field

import numpy as np

from extremal.control.ellipsoids import Ellipsoid, EmptySet, as_ellipsoid
from extremal.control.laws.lifting import Column, Lifting
from extremal.model.arrays import Array, Indices, dense
from extremal.model.region import Region


class NoLaw(Exception):
    """No pointwise law fits this mix of set and cost."""


@dataclass
class Group:
    """Controls with lower <= u <= upper and G u <= h, inside the ellipsoids, and charged for `columns`."""

    controls: Indices
    costs: Indices
    columns: list[Column]
    lower: Array
    upper: Array
    G: Array
    h: Array
    typical: Array  # the size of control that the problem calls for
    cap: float  # stands for infinity, in units of `typical`
    ellipsoids: list[Ellipsoid] = field(default_factory=list)

    def sizes(self) -> Array:
        """A magnitude for each control: what its set allows, or what the problem calls for if the set is far wider."""
        widest = np.maximum(abs(self.lower), abs(self.upper))
        for ball in self.ellipsoids:
            lengths = np.linalg.norm(ball.rows, axis=0)
            reach = ball.radius + np.linalg.norm(ball.middle)
            widest = np.minimum(widest, np.divide(reach, lengths, out=np.full(len(lengths), np.inf), where=lengths > 0))
        modest = np.maximum(self.typical, abs(np.clip(0.0, self.lower, self.upper)))
        return np.where((widest > 0) & (widest < 1e3 * modest), widest, modest)

    def exponents(self) -> Indices:
        """The powers of the controls in each monomial of the cost."""
        monomials = [column for column in self.columns if column.powers]
        exponents = np.zeros((len(monomials), len(self.controls)), np.intp)
        for row, column in zip(exponents, monomials, strict=True):
            row[list(column.controls)] = column.powers or ()
        return exponents

    def planes(self) -> tuple[Array, Array]:
        """G and h with the bounds among them."""
        unit = np.eye(len(self.controls))
        G, h = np.vstack([unit, -unit, self.G]), np.concatenate([self.upper, -self.lower, self.h])
        return G[np.isfinite(h)], h[np.isfinite(h)]


def independent_groups(region: Region, lifting: Lifting, typical: Array, cap: float) -> list[Group]:
    G, h = np.zeros((0, region.size)), np.zeros(0)
    if len(region.low):
        G, h = np.vstack([dense(region.matrix), -dense(region.matrix)]), np.concatenate([region.high, -region.low])
        G, h = G[np.isfinite(h)], h[np.isfinite(h)]
        if (h[~G.any(axis=1)] < 0).any():
            raise EmptySet("controls", [each.label for each in region.constraints])
    lower, upper, ellipsoids = region.lower.copy(), region.upper.copy(), []
    for each in (as_ellipsoid(constraint, "controls") for constraint in region.curved):
        if len(each.rows) > 1 and each.radius > 0:
            ellipsoids.append(each)
        elif np.count_nonzero(each.rows) == 1:
            i = int(each.rows.nonzero()[1][0])
            low, high = sorted((each.middle[0] + np.array([-each.radius, each.radius])) / each.rows[0, i])
            lower[i], upper[i] = max(lower[i], low), min(upper[i], high)
        else:
            G, h = (
                np.vstack([G, each.rows, -each.rows]),
                np.concatenate([h, each.radius + each.middle, each.radius - each.middle]),
            )

    label = np.arange(region.size)
    shapes = [*G, *(each.rows.any(axis=0) for each in ellipsoids)]
    ties = [*(np.flatnonzero(row).tolist() for row in shapes), *(list(column.controls) for column in lifting.columns)]
    for tied in ties:
        if len(tied) > 1:
            label[np.isin(label, label[tied])] = label[tied].min()
    groups = []
    for name in sorted(set(label.tolist())):
        own = np.flatnonzero(label == name)
        costs = [i for i, column in enumerate(lifting.columns) if label[column.controls[0]] == name]
        local = {control: place for place, control in enumerate(own.tolist())}
        columns = [lifting.columns[i] for i in costs]
        columns = [Column(tuple(local[i] for i in column.controls), column.powers) for column in columns]
        rows = G[:, own].any(axis=1)
        inside = [Ellipsoid(e.rows[:, own], e.middle, e.radius, e.rate) for e in ellipsoids if e.rows[:, own].any()]
        sets = lower[own], upper[own], G[rows][:, own], h[rows]
        groups.append(Group(own, np.array(costs, dtype=np.intp), columns, *sets, typical[own], cap, inside))
    return groups
