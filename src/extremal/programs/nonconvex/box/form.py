"""A ratio of quadratics on a box, as two matrices: f(x) = z·Fz and g(x) = z·Gz, where z = (1, x)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from extremal.model.arrays import Array, Indices
from extremal.model.homogeneous import homogeneous_matrix, quadratic_value
from extremal.programs.nonconvex.task import Task

EPS = float(np.finfo(float).eps)
MOST_VARIABLES = 2000  # for a tree; beyond this, one eigenvalue takes longer than a search may overrun its limit


@dataclass(frozen=True, eq=False)
class BoxRatio:
    """Maximise f/g on lower <= x <= upper, where g >= floor > 0. With no `below`, g is 1."""

    above: Array
    below: Array | None
    lower: Array
    upper: Array
    floor: float

    def denominator(self, x: Array) -> float:
        return 1.0 if self.below is None else quadratic_value(self.below, x)

    def value(self, x: Array) -> float:
        return quadratic_value(self.above, x) / self.denominator(x)


class Level:
    """The quadratic f - q·g, which is positive exactly where the ratio passes q."""

    def __init__(self, ratio: BoxRatio, q: float) -> None:
        self.ratio, self.q = ratio, q
        if ratio.below is None:
            self.matrix = ratio.above.copy()
            self.matrix[0, 0] -= q
        else:
            self.matrix = ratio.above - q * ratio.below
        self.peaks_at_ends = self.matrix.diagonal()[1:] >= 0  # for each variable, whatever the others are

    @cached_property
    def _term_sizes(self) -> Array:
        if self.ratio.below is None:
            sizes = abs(self.ratio.above)
            sizes[0, 0] += abs(self.q)
            return sizes
        return np.asarray(abs(self.ratio.above) + abs(self.q) * abs(self.ratio.below))

    def rounding(self, lower: Array, upper: Array) -> float:
        """A limit on the error of `centred`, and of any sum of its entries, at every point of a part."""
        return 2 * (len(lower) + 8) * EPS * quadratic_value(self._term_sizes, np.maximum(-lower, upper))

    def centred(self, lower: Array, upper: Array) -> tuple[Array, Indices]:
        """The matrix in (1, s), where s spans [-1, 1] as each free variable spans its range; and those variables."""
        free = np.flatnonzero(lower < upper)
        centre, half = np.append(1.0, (lower + upper) / 2), np.append(1.0, (upper - lower)[free] / 2)
        rows, slope = np.append(0, free + 1), self.matrix @ centre
        matrix = self.matrix.take(rows, axis=0).take(rows, axis=1)
        matrix[0] = matrix[:, 0] = slope[rows]
        matrix[0, 0] = slope @ centre
        matrix *= half
        matrix *= half[:, None]
        return matrix, free


def box_ratio(task: Task) -> BoxRatio:
    objective, region = task.objective, task.problem.region
    below = None if objective.denominator is None else homogeneous_matrix(objective.denominator)
    above = homogeneous_matrix(objective.numerator, objective.flip)
    return BoxRatio(above, below, region.lower, region.upper, task.floor)


def to_signs(x: Array, lower: Array, upper: Array) -> Array:
    """The vector (1, s) of `Level.centred` that is nearest to x."""
    free = lower < upper
    return np.append(1.0, np.clip(2 * (x - lower)[free] / (upper - lower)[free] - 1, -1, 1))


def from_signs(signs: Array, lower: Array, upper: Array) -> Array:
    """The inverse of `to_signs`, exact at the ends of each range."""
    x, free, s = lower.copy(), lower < upper, signs[1:]
    inside = np.clip((lower + upper)[free] / 2 + s * (upper - lower)[free] / 2, lower[free], upper[free])
    x[free] = np.where(s <= -1, lower[free], np.where(s >= 1, upper[free], inside))
    return x
