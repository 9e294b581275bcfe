"""Recompute the bound of a branch and bound on a box from the multipliers at its leaves."""

from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.functions import Ratio
from extremal.model.homogeneous import homogeneous_matrix, quadratic_value
from extremal.model.program import Program

_EPS = float(np.finfo(float).eps)


class BoxTree:
    """For the greatest f/g, which is the objective or its negative, where g >= floor > 0."""

    def __init__(self, problem: Program, floor: float) -> None:
        objective, self.region, self.floor = problem.objective, problem.region, floor
        self.is_ratio = isinstance(objective, Ratio)
        if isinstance(objective, Ratio):
            self.above = homogeneous_matrix(objective.numerator, -problem.sign)
            self.below = homogeneous_matrix(objective.denominator)
        else:
            self.above = homogeneous_matrix(objective, -problem.sign)
            self.below = np.diag(np.eye(1, problem.size + 1)[0])

    def bound(self, level: float, nodes: list[dict[str, Any]]) -> float:
        """The bound that the tree proves, less what rounding can account for. Raises ValueError if it is no proof."""
        if not (np.isfinite(self.region.upper - self.region.lower).all() and self.floor > 0):
            raise ValueError("the tree needs a box, with a denominator that stays away from zero")
        bends = self.above.diagonal()[1:] - level * self.below.diagonal()[1:]
        excesses, seen = [], set()
        waiting = [(0, self.region.lower, self.region.upper)]
        while waiting:
            place, lower, upper = waiting.pop()
            if place in seen or place < 0:
                raise ValueError("the nodes do not form a tree")
            seen.add(place)
            node = nodes[place]
            if "children" in node:
                waiting += _children(node, lower, upper, bends)
            elif node["level"] <= level:
                excesses.append(self._excess(node, lower, upper))
            else:
                raise ValueError("a leaf lies above the level of the tree")
        excess = float(np.max(excesses))
        return level + (float(np.maximum(excess, 0)) / self.floor if self.is_ratio else excess)

    def _excess(self, leaf: dict[str, Any], lower: Array, upper: Array) -> float:
        """The most that f - level·g can be on a part, written in z = (1, s) with each s between -1 and 1."""
        free = np.flatnonzero(lower < upper)
        rows, half = np.append(0, free + 1), np.append(1.0, (upper - lower)[free] / 2)
        whole, centre = self.above - leaf["level"] * self.below, np.append(1.0, (lower + upper) / 2)
        matrix = whole[np.ix_(rows, rows)]
        matrix[0, :] = matrix[:, 0] = (whole @ centre)[rows]
        matrix[0, 0] = centre @ whole @ centre
        matrix *= np.outer(half, half)
        rounding = 4 * _EPS * quadratic_value(abs(whole), np.maximum(-lower, upper))
        if "diagonal" not in leaf:
            sums = abs(matrix).sum(axis=1) + 2 * np.minimum(matrix.diagonal(), 0)
            return float(sums[0] + np.maximum(sums[1:], 0).sum() - rounding)
        # Each triangle a, b, c of signed entries has 1 + ab + ac + bc >= 0 on the box, so adding it keeps the bound.
        literals, prices = np.array(leaf["triangles"], np.intp).reshape(-1, 3), np.array(leaf["prices"], float)
        members, signs = literals // 2, 1 - 2 * (literals % 2)
        if not ((prices >= 0).all() and (members >= 0).all() and (np.diff(members) > 0).all()):
            raise ValueError("a triangle of the proof is not a valid inequality")
        for a, b in ((0, 1), (1, 0), (0, 2), (2, 0), (1, 2), (2, 1)):
            np.add.at(matrix, (members[:, a], members[:, b]), prices * signs[:, a] * signs[:, b])
        diagonal = np.array(leaf["diagonal"], float).reshape(len(matrix))
        diagonal += max(np.linalg.eigvalsh(matrix - np.diag(diagonal))[-1], 0.0)
        return float(diagonal[0] + np.maximum(diagonal[1:], 0).sum() + 2 * prices.sum() - rounding)


def _children(node: dict[str, Any], lower: Array, upper: Array, bends: Array) -> list[tuple[int, Array, Array]]:
    variable = node["ends" if "ends" in node else "halves"]
    low, high = lower[variable], upper[variable]
    if "ends" in node and not bends[variable] >= 0:
        raise ValueError("a variable was tried only at its ends, but the maximum may lie between them")
    ranges = ((low, low), (high, high)) if "ends" in node else ((low, (low + high) / 2), ((low + high) / 2, high))
    chosen = np.arange(len(lower)) == variable
    return [
        (place, np.where(chosen, least, lower), np.where(chosen, most, upper))
        for place, (least, most) in zip(node["children"], ranges, strict=True)
    ]
