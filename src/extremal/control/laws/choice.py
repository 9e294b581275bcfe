"""Give each group of controls the law that fits its set and its cost."""

import numpy as np

from extremal.control.ellipsoids import EmptySet
from extremal.control.laws.corners import CornerLaw
from extremal.control.laws.groups import Group, NoLaw, independent_groups
from extremal.control.laws.law import Law
from extremal.control.laws.lifting import Lifting
from extremal.control.laws.vertices import corners_and_rays
from extremal.model.arrays import Array
from extremal.model.region import Region


def choose_laws(region: Region, lifting: Lifting, typical: Array, cap: float, by_flow: bool = False) -> list[Law]:
    laws = []
    for group in independent_groups(region, lifting, typical, cap):
        law = None if (group.lower > group.upper).any() else _law(group, lifting, by_flow)
        if law is None:
            raise EmptySet("controls", [each.label for each in region.constraints])
        laws.append(law)
    return laws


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
