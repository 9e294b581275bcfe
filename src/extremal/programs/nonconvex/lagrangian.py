"""Prove the best point from its own multipliers, as the S-lemma always can for a quadratic on a ball."""

from typing import Any

import numpy as np

from extremal.model.arrays import Array, dense
from extremal.model.constraints import CurvedConstraint
from extremal.model.homogeneous import quadratic_sides
from extremal.programs.nonconvex.face import Multipliers
from extremal.programs.nonconvex.task import Proof, Task
from extremal.verify.programs.quadratic_dual import lagrangian_is_negative

MOST_ROWS = 1200  # variables and linear constraints together


def bound_by_multipliers(task: Task, multipliers: Multipliers, scale: Array) -> Proof | None:
    """The objective must be quadratic. `scale` holds the variables' units."""
    x, region = task.point, task.problem.region
    assert x is not None
    width = region.upper - region.lower
    two_sided = (width > 0) & (width < np.inf)
    certificate: dict[str, Any] = {"kind": "quadratic-dual", "rows": multipliers.rows}
    certificate["bounds"] = np.where(two_sided, 0.0, multipliers.bounds)
    products = np.where(two_sided, abs(multipliers.bounds) / width, 0.0)
    curved = [_side_weights(each, weight, x) for each, weight in zip(region.curved, multipliers.curved, strict=True)]
    # The square of an equality costs nothing, and a large multiple of it hides the directions that leave the region.
    size = sum(abs(weight) * function.term_size(abs(x) + scale) for weight, function in task.terms(task.gain))
    equalities = (region.low == region.high) * size / ((dense(region.matrix) * scale) ** 2).sum(axis=1).clip(1e-300)
    pinned = (width == 0) * size / scale**2
    for allowance in (min(task.allowance, 1e-9 * task.size), task.allowance):
        level = task.gain + allowance / 2
        for stiffness in (1.0, 1e2, 1e4) if equalities.any() or pinned.any() else (0.0,):
            # Where several points tie, slightly larger multipliers make the Lagrangian strictly concave.
            for extra in (0.0, 0.1, 0.001) if curved or products.any() else (0.0,):
                factor = 1 + extra * allowance / (task.size or 1.0)
                certificate["bound_products"] = factor * products + stiffness * pinned
                certificate["row_products"] = stiffness * equalities
                certificate["curved"] = [[weight * factor for weight in weights] for weights in curved]
                if task.run.expired:
                    return None
                if lagrangian_is_negative(task.problem, level, certificate):
                    task.record(
                        "Lagrangian bound", "With the best point's multipliers, the Lagrangian is concave.", level
                    )
                    return Proof("local ascent with a Lagrangian bound", level, certificate | {"level": level})
    return None


def _side_weights(constraint: CurvedConstraint, weight: float, x: Array) -> list[float]:
    """The multiplier of a constraint, as multipliers of its sides stated as quadratics."""
    pull, weights = weight * constraint.function.gradient(x), []
    for side in quadratic_sides(constraint.function, constraint.low, constraint.high):
        normal = 2 * (side @ np.append(1.0, x))[1:]
        weights.append(max(float(pull @ normal / (normal @ normal)), 0.0) if weight and normal.any() else 0.0)
    return weights
