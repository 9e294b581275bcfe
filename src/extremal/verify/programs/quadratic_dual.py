"""The Lagrangian bound of a quadratic problem: exact with one quadratic constraint, and often with more."""

from typing import Any

import numpy as np

from extremal.model.arrays import Array, dense
from extremal.model.functions import Ratio
from extremal.model.homogeneous import homogeneous_matrix, quadratic_sides
from extremal.model.program import Program
from extremal.model.region import Region

_EPS = float(np.finfo(float).eps)


def lagrangian_is_negative(problem: Program, level: float, certificate: dict[str, Any]) -> bool:
    """Whether f - level·g, less multiples of terms that are not positive on the region, is nowhere positive.

    f/g is the objective, negated for a minimum.
    """
    objective, region = problem.objective, problem.region
    if isinstance(objective, Ratio):
        parts = [
            homogeneous_matrix(objective.numerator, -problem.sign),
            homogeneous_matrix(objective.denominator, -level),
        ]
    else:
        parts = [homogeneous_matrix(objective, -problem.sign), -level * np.diag(np.eye(1, region.size + 1)[0])]
    matrix, sizes = parts[0] + parts[1], abs(parts[0]) + abs(parts[1])
    for term in _priced_constraints(region, certificate):
        matrix, sizes = matrix - term, sizes + abs(term)
    used = np.flatnonzero(sizes.any(axis=0))
    matrix, sizes = matrix[np.ix_(used, used)], sizes[np.ix_(used, used)]
    if not (np.isfinite(matrix).all() and (matrix.diagonal() < 0).all()):
        return False
    scale = np.outer(*[sizes.diagonal() ** -0.5] * 2)
    rounding = 4 * _EPS * (len(used) + len(region.low)) * (sizes * scale).sum(axis=1).max(initial=0)
    return bool(np.linalg.eigvalsh(matrix * scale).max(initial=-1) <= -rounding)


def _priced_constraints(region: Region, certificate: dict[str, Any]) -> Any:
    """Matrices in (1, x) of quadratics that are not positive on the region."""
    rows, identity = dense(region.matrix), np.eye(region.size)
    yield _half_spaces(rows, region.low, region.high, np.array(certificate["rows"], float))
    yield _half_spaces(identity, region.lower, region.upper, np.array(certificate["bounds"], float))
    yield _strips(identity, region.lower, region.upper, np.array(certificate["bound_products"], float))
    yield _strips(rows, region.low, region.high, np.array(certificate["row_products"], float))
    for each, weights in zip(region.curved, certificate["curved"], strict=True):
        for side, weight in zip(quadratic_sides(each.function, each.low, each.high), weights, strict=True):
            yield max(weight, 0.0) * side


def _half_spaces(rows: Array, low: Array, high: Array, weights: Array) -> Array:
    """The sum of weight · (row·x - end), with the upper end for a positive weight."""
    matrix = np.zeros((rows.shape[1] + 1,) * 2)
    matrix[0, 1:] = matrix[1:, 0] = weights @ rows / 2
    matrix[0, 0] = -weights @ np.where(weights > 0, high, np.where(weights < 0, low, 0.0))
    return matrix


def _strips(rows: Array, low: Array, high: Array, weights: Array) -> Array:
    """The sum of weight · (row·x - low)(row·x - high)."""
    used = weights > 0
    product = np.column_stack([-low, rows])[used].T @ (weights[used, None] * np.column_stack([-high, rows])[used])
    return np.asarray((product + product.T) / 2)
