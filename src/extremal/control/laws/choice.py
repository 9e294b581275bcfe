"""Sort the controls into independent groups, and give each the law that fits its set and its cost."""

from dataclasses import dataclass, field

import numpy as np

from extremal.control.ellipsoids import Ellipsoid, EmptySet, as_ellipsoid
from extremal.control.laws.corners import CornerLaw
from extremal.control.laws.law import Law
from extremal.control.laws.lifting import Column, Lifting
from extremal.control.laws.vertices import corners_and_rays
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


def choose_laws(region: Region, lifting: Lifting, typical: Array, cap: float, by_flow: bool = False) -> list[Law]:
    laws = []
    for group in _groups(region, lifting, typical, cap):
        law = None if (group.lower > group.upper).any() else _law(group, lifting, by_flow)
        if law is None:
            raise EmptySet("controls", [each.label for each in region.constraints])
        laws.append(law)
    return laws


def _groups(region: Region, lifting: Lifting, typical: Array, cap: float) -> list[Group]:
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


def _law(group: Group, lifting: Lifting, by_flow: bool) -> Law | None:
    """None if the group's set is empty."""
    polynomial = any(column.powers for column in group.columns)
    norms = [column for column in group.columns if not column.powers and len(column.controls) > 1]
    if not (polynomial or norms or group.ellipsoids):
        return _interval_law(group) if len(group.controls) == 1 else _polytope_law(group)
    if not polynomial and (law := _ball_law(group)):
        return law
    from extremal.control.laws.curved_choice import curved_law

    return curved_law(group, lifting, by_flow)


def _interval_law(group: Group) -> CornerLaw:
    low, high, typical = float(group.lower[0]), float(group.upper[0]), float(group.typical[0])
    nearest = min(max(0.0, low), high)
    ends = sorted({low, high, nearest} if group.columns or high - low == np.inf else {low, high})
    levels = np.array([end if abs(end) < np.inf else nearest + np.sign(end) * group.cap * typical for end in ends])
    corners = np.column_stack([levels, abs(levels)]) if group.columns else levels[:, None].copy()
    return CornerLaw(group.controls, group.costs, corners, np.isinf(ends), np.array([abs(levels).max() or 1.0]))


def _polytope_law(group: Group) -> CornerLaw | None:
    (G, h), count = group.planes(), len(group.controls)
    # The lifted set has a >= |u| for each charged control that can take both signs.
    charged = [column.controls[0] for column in group.columns]
    unit = np.eye(count)[[i for i in charged if group.lower[i] < 0 < group.upper[i]]]
    above = -np.eye(len(unit))
    lifted = np.block([[G, np.zeros((len(G), len(unit)))], [unit, above], [-unit, above]])
    found = corners_and_rays(lifted, np.pad(h, (0, 2 * len(unit))))
    if found is None:
        raise NoLaw("the polytope of controls has too many corners")
    points, rays = found[0][:, :count], found[1][:, :count]
    if not len(points):
        return None
    points = np.clip(points, group.lower, group.upper)
    rays = rays[abs(rays).any(axis=1)]
    rays = rays * group.cap / (abs(rays) / group.typical).max(axis=1, keepdims=True, initial=0)
    points = np.vstack([points, (points[:, None] + rays).reshape(-1, count)])
    caps = np.arange(len(points)) >= len(found[0])
    size = abs(points).max(axis=0)
    corners = np.hstack([points, abs(points[:, charged])])
    return CornerLaw(group.controls, group.costs, np.array(corners, order="C"), caps, np.where(size > 0, size, 1.0))


def _ball_law(group: Group) -> Law | None:
    """The closed form, where the set is one whole ellipsoid, or all of space, and the cost at most norm(u)."""
    from extremal.control.laws.ball import BallLaw

    count = len(group.controls)
    if len(group.G) or len(group.ellipsoids) > 1 or any(len(column.controls) < count for column in group.columns):
        return None
    if not group.ellipsoids:
        if np.isfinite([group.lower, group.upper]).any():
            return None
        center, axes = np.zeros(count), group.cap * group.typical.max() * np.eye(count)
    elif len((shape := group.ellipsoids[0]).rows) == count:
        inverse = np.asarray(np.linalg.inv(shape.rows))
        center, axes = inverse @ shape.middle, shape.radius * inverse
    else:
        return None
    widths = np.linalg.norm(axes, axis=1)
    if (center - widths < group.lower).any() or (center + widths > group.upper).any():
        return None
    if group.columns:
        if center.any() or abs(axes @ axes.T / widths[0] ** 2 - np.eye(count)).max() > 1e-14:
            return None
        axes = widths[0] * np.eye(count)
    return BallLaw(group.controls, group.costs, center, axes, is_cap=not group.ellipsoids)
