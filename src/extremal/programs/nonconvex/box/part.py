"""One part of the box: its bound, its best point, and how it is split."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.run import Run
from extremal.programs.nonconvex.box.ascent import settle, wander
from extremal.programs.nonconvex.box.form import MOST_VARIABLES, Level, from_signs, to_signs
from extremal.programs.nonconvex.box.lanes import WIDTH
from extremal.programs.nonconvex.box.relaxation import Dual, Relaxation, Start, at_point, termwise


@dataclass(frozen=True, eq=False)
class Part:
    """On lower <= x <= upper, f - level·g is at most `excess`, as `dual` proves."""

    lower: Array
    upper: Array
    point: Array
    level: float = -np.inf
    excess: float = np.inf
    rounding: float = 0.0
    dual: Dual | None = None
    start: Start | None = None
    variable: int | None = None  # the one to branch on

    @property
    def bytes(self) -> int:
        arrays = [self.lower, self.upper, self.point, *(self.start or ()), *(self.dual or ())[1:]]
        return 2000 + sum(np.asarray(each).nbytes for each in arrays)

    def proof(self) -> dict[str, Any]:
        if self.dual is None or self.dual.diagonal is None:
            return {"level": self.level}
        _, diagonal, triangles, prices = self.dual
        return {"level": self.level, "diagonal": diagonal, "triangles": triangles.ravel(), "prices": prices}


def cheaply_bounded(part: Part, level: Level, matrix: Array, signs: Array) -> Part:
    """The bounds that need no iteration. `signs` is a local maximum of the part's matrix."""
    rounding, dual = level.rounding(part.lower, part.upper), termwise(matrix)
    if dual.bound + rounding > 0 and abs(signs @ matrix @ signs) <= 1e-3 * dual.bound + rounding:
        signs = settle(matrix, signs)
        has_room = signs @ matrix @ signs < -2 * rounding
        dual = at_point(matrix, signs, -rounding if has_room else 2 * rounding) or dual
    point = from_signs(signs, part.lower, part.upper)
    return replace(part, point=point, level=level.q, excess=dual.bound + rounding, rounding=rounding, dual=dual)


def bounded(part: Part, level: Level, seed: int, run: Run) -> Part:
    """The part with its bound at this level, and with the best point that was met in it."""
    random = np.random.default_rng([run.seed, seed])
    matrix, free = level.centred(part.lower, part.upper)
    if part.start is None:
        signs = to_signs(part.point, part.lower, part.upper)
    else:
        signs = np.append(1.0, np.where(part.start.vectors[1:] @ part.start.vectors[0] < 0, -1.0, 1.0))
    part = replace(cheaply_bounded(part, level, matrix, wander(matrix, signs, 10, random)), variable=None)
    if part.excess <= 4 * part.rounding or not 0 < len(free) <= MOST_VARIABLES:
        return part
    relaxation = Relaxation(matrix, part.start or _random_start(len(matrix), random))
    dual = relaxation.solve(-part.rounding, run)
    if dual is not None and dual.bound + part.rounding < part.excess:
        part = replace(part, excess=dual.bound + part.rounding, dual=dual)
    if part.excess <= 0:
        return part
    start = relaxation.end()
    return replace(part, start=start, variable=int(free[_branching_row(matrix, start.vectors.astype(float)) - 1]))


def split(part: Part, variable: int, to_ends: bool) -> list[Part]:
    """Two parts with the variable at each end of its range, or in each half of it."""
    low, high = part.lower[variable], part.upper[variable]
    row = 1 + int(np.count_nonzero((part.lower < part.upper)[:variable]))
    middle, children = (low + high) / 2, []
    for side, (least, most) in enumerate(((low, low), (high, high)) if to_ends else ((low, middle), (middle, high))):
        lower, upper = part.lower.copy(), part.upper.copy()
        lower[variable], upper[variable] = least, most
        start = part.start.fixed(row, negative=side == 0) if part.start and least == most else part.start
        children.append(Part(lower, upper, part.point, start=start))
    return children


def _random_start(size: int, random: np.random.Generator) -> Start:
    vectors = random.standard_normal((size, WIDTH), dtype=np.float32)
    return Start(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _branching_row(matrix: Array, vectors: Array) -> int:
    """The entry whose vector earns most from not lying along v_0, and has most in common with the others there."""
    across = vectors - np.outer(vectors @ vectors[0], vectors[0])
    earned = abs(np.vecdot(matrix @ across, across))
    shared = np.vecdot(across @ (across.T @ across), across)
    return 1 + int(np.argmax((earned * shared + 1e-9 * abs(matrix).sum(axis=1))[1:]))
