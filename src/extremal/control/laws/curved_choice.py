"""The law for a group whose cost is a polynomial, or whose set and cost fit no closed form."""

import numpy as np

from extremal.control.laws.groups import Group, NoLaw
from extremal.control.laws.law import Law
from extremal.control.laws.lifting import Lifting
from extremal.control.laws.vertices import corners_and_rays
from extremal.model.arrays import Array
from extremal.model.convex_polynomial import hessians, shown_convex
from extremal.model.errors import ProblemError


def curved_law(group: Group, lifting: Lifting, by_flow: bool) -> Law | None:
    """None if the group's set is empty."""
    weights, exponents = lifting.samples()[:, lifting.inputs + 1 + group.costs], group.exponents()
    polynomial = np.array([bool(column.powers) for column in group.columns], dtype=bool)
    by_flow = by_flow and bool(polynomial.any())
    if len(group.controls) == 1 and not by_flow:
        from extremal.control.laws.scalar import ScalarLaw

        top = int(exponents.argmax())
        return ScalarLaw(group, grows=bool(exponents.max() % 2 == 0 and weights[:, polynomial][:, top].min() >= 0))

    convex = (weights[:, ~polynomial] >= 0).all() and (
        not len(exponents) or shown_convex(exponents, weights[:, polynomial])
    )
    if by_flow and not convex:
        raise ProblemError("backward-flow needs a cost on the control that is shown to be convex; use auto")
    start = _point_of(group)
    if start is None:
        return None
    from extremal.control.laws.backward_flow import FlowLaw
    from extremal.control.laws.coupled import CoupledLaw

    curved = (
        curved_directions(exponents, weights[:, polynomial], group.sizes()) if convex else np.zeros((0, len(start)))
    )
    # A ball acts as a price, which need not hold back a cost that is not convex.
    capped = not convex or _can_run_away(group, curved)
    law = (FlowLaw if by_flow else CoupledLaw)(group, start, curved, capped)
    law.grows = bool(len(exponents))
    if not convex:
        law.doubt = "the cost couples several controls and could not be shown convex, so each minimum may be local"
    if any(np.linalg.norm(ball.rows @ start - ball.middle) > ball.radius for ball in group.ellipsoids):
        # With no cost, the law gives a point of the polyhedron that is as near the ball as any.
        nothing = np.zeros((1, len(start) + len(group.costs)))
        u, ball = law.choose(nothing, nothing).lifted[0, : len(start)], group.ellipsoids[0]
        if np.linalg.norm(ball.rows @ u - ball.middle) > ball.radius * (1 + 1e-9):
            return None
    return law


def curved_directions(exponents: np.ndarray, weights: Array, size: Array) -> Array:
    """Rows that span the directions in which a convex polynomial curves. Along any other it is constant."""
    if not len(exponents):
        return np.zeros((0, len(size)))
    pure = (exponents.max(axis=1) == (top := exponents.sum(axis=1).max())) & (weights.min(axis=0) > 0)
    if (exponents.sum(axis=1) == top).sum() == pure.sum() == len(size) and exponents[pure].any(axis=0).all():
        return np.eye(len(size))  # the terms of highest degree are a power of each control
    count = 4 * len(size)
    points = np.sin(np.outer(np.arange(1, count + 1), np.sqrt(np.arange(2, len(size) + 2))))
    total = hessians(exponents, np.tile(weights.mean(axis=0), (count, 1)), points * size).sum(axis=0)
    scale = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(total / np.outer(scale, scale))
    return np.asarray(vectors[:, abs(values) > 1e-13].T * scale)


def _can_run_away(group: Group, curved: Array) -> bool:
    """Whether the set goes on for ever in a direction along which the cost does not curve."""
    if len(curved) == len(group.controls) or np.isfinite(group.upper - group.lower).all():
        return False
    held = np.vstack([curved, *(ball.rows for ball in group.ellipsoids)])
    cone = np.vstack([held, -held, group.planes()[0]]) * group.sizes()
    found = corners_and_rays(cone, np.zeros(len(cone)))
    return found is None or bool(len(found[1]))


def _point_of(group: Group) -> Array | None:
    point: Array = np.clip(0.0, group.lower, group.upper)
    if (group.G @ point <= group.h).all():
        return point
    found = corners_and_rays(*group.planes())
    if found is None:
        raise NoLaw("the polytope of controls has too many corners")
    return np.asarray(found[0].mean(axis=0)) if len(found[0]) else None
