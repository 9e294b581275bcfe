"""Prove the maximum of a convex function, or of a convex one over a concave one, on any bounded convex set.

Support planes enclose the set in a polytope, in the few dimensions on which the objective depends. If f - q·g is
convex and not positive at any corner, it is not positive on the set. So the best corner is a bound. The plane normal
to the gradient at that corner either cuts it off or touches the set at a point that is at least as good.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from extremal.model.arrays import Array, Indices
from extremal.model.functions import Function
from extremal.model.run import Run
from extremal.model.sets import ConvexSet
from extremal.programs.enclosure_polytope import Corners
from extremal.programs.level_set import ascend
from extremal.programs.objective import Mixture, Objective
from extremal.programs.objective_range import Range, objective_range

MOST_DIMENSIONS = 10
_MOST_BYTES = 300e6
_MOST_PLANES = 200_000
_ROUNDING = 4e-15
_SHARE_OF_TOL = 0.8
_ROUND_SECONDS = 0.2


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The best point, if one was met, and a bound with its certificate. `note` says why a gap is open."""

    best: Mixture | None
    bound: float | None
    certificate: dict[str, Any]
    note: str = ""


def enclose(
    function: Function,
    convex_set: ConvexSet,
    run: Run,
    sign: int = -1,
    start: Mixture | None = None,
    goal: float | None = None,
) -> Enclosure:
    """Minimise sign·function, with a bound that is valid whenever the search stops.

    The caller must know that any denominator is positive on the set, and that sign·(bound·denominator - numerator)
    is convex. That holds for a maximum of convex over concave if the bound is not negative or the denominator is
    linear. With a `goal`, the search is silent, and ends once the optimum is known to lie on one side of it.
    """
    size = convex_set.size or function.size or (len(start.point) if start else 0)
    reduced = objective_range(function, size, MOST_DIMENSIONS)
    if reduced is None:
        return Enclosure(start, None, {}, f"a proof needs an objective of at most {MOST_DIMENSIONS} dimensions")
    with np.errstate(all="ignore"):
        return _Search(Objective(function, sign), reduced, convex_set, run, start, goal).finish()


class _Search:
    """Gains, which are maximised, stand for values throughout."""

    def __init__(
        self,
        whole: Objective,
        reduced: Range,
        convex_set: ConvexSet,
        run: Run,
        start: Mixture | None,
        goal: float | None,
    ) -> None:
        self.whole, self.objective = whole, Objective(reduced.function, -int(whole.flip))
        self.range, self.set, self.run = reduced, convex_set, run
        self.best, self.gain = start, whole.flip * start.value if start else -np.inf
        self.polished = start
        self.goal = None if goal is None else whole.flip * goal
        self.touched: list[Array] = []  # support points, in the objective's range
        self.floor = -np.inf  # the score of a corner that would not be cut off
        self.batch = 16

    def finish(self) -> Enclosure:
        if not self._start_from_box():
            return Enclosure(
                self.best, None, {}, "the set is unbounded in the directions that the objective depends on"
            )
        note = ""
        while len(rows := self._open_corners()) and not (note := self._reason_to_stop()):
            self._cut(rows)
        if self.best is not None and self.best is not self.polished:
            self._polish(self.best)
        bound = self._bound()
        if self.floor > self._target() and not note:
            note = "rounding, or the edge of the objective's domain, keeps the enclosure from closing"
        if not np.isfinite(bound):
            return Enclosure(self.best, None, {}, note)
        if self.goal is None:
            self.run.report(self.whole.flip * self.gain, self.whole.flip * bound, self.corners.plane_count)
        return Enclosure(self.best, self.whole.flip * bound, self._certificate(), note)

    def _start_from_box(self) -> bool:
        dimensions = len(self.range.outputs)
        normals = np.concatenate([np.eye(dimensions), -np.eye(dimensions)])
        heights, proofs = self._support(normals)
        if not np.isfinite(heights).all():
            return False
        self.reach = np.maximum(abs(heights[:dimensions]), abs(heights[dimensions:]))
        self.normals, self.heights, self.proofs = [normals], [heights], list(proofs)
        self.middle = self.touched[0].mean(axis=0)
        above, below = (np.where(np.isfinite(part), abs(part), 0.0) for part in self.objective.parts(self.touched[0]))
        self.size_above, self.size_below = float(above.max()), float(below.max())
        self.noise = 1e-13 * self.size_above / (self.size_below or 1.0)
        low = -heights[dimensions:]
        self.corners = Corners(np.minimum(low, heights[:dimensions]), np.maximum(low, heights[:dimensions]))
        self._score(0)
        return True

    def _support(self, normals: Array) -> tuple[Array, list[Any]]:
        """Ask the set, and keep the best of the points at which the planes touch it."""
        directions = normals @ self.range.outputs
        points, heights, proofs = self.set.support_planes(directions)
        self.touched.append(points @ self.range.outputs.T)
        above, below = self.objective.parts(self.touched[-1])
        # A denominator that is zero but for rounding would make a value out of noise.
        gains = np.where(below > 1e-12 * np.fmax.reduce(below), above / below, np.nan)
        gains[~np.isfinite(gains)] = -np.inf
        top = gains.argmax()
        if gains[top] > self.gain + _ROUNDING * abs(gains[top]):
            self.gain = float(gains[top])
            self.best = Mixture.single(points[top], self.whole.flip * self.gain, directions[top])
        return heights, proofs

    def _polish(self, start: Mixture) -> None:
        if self.goal is None:
            self.best = self.polished = ascend(self.whole, self.set, self.run, start)
            self.gain = self.whole.flip * self.best.value

    def _score(self, first: int) -> None:
        """Give each new corner its gain: inf where it has none, so that it is cut off first."""
        corners = self.corners
        rows = first + corners.alive[first : corners.count].nonzero()[0]
        points = corners.points[rows]
        above, below = self.objective.parts(points)
        scores = above / below
        odd = ~((below > 1e-11 * self.size_below) & np.isfinite(scores))
        if odd.any():
            scores[odd] = self._odd_scores(points[odd], above[odd], below[odd])
        corners.scores[rows] = scores

    def _odd_scores(self, points: Array, above: Array, below: Array) -> Array:
        # Rounding can leave a corner just outside the domain, where the set touches its edge.
        outside = ~np.isfinite(above + below)
        above[outside], below[outside] = self.objective.parts(points[outside] + 1e-13 * (self.middle - points[outside]))
        # Where both vanish, f - q·g is zero whatever q is.
        zero = abs(below) <= 1e-11 * self.size_below
        scores = np.where((below > 0) & np.isfinite(above / below), above / below, np.inf)
        return np.where(zero & (above <= 1e-11 * self.size_above), -np.inf, scores)

    def _target(self) -> float:
        if not np.isfinite(self.gain):
            return -np.inf
        target = self.gain + max(_SHARE_OF_TOL * self.run.tol * abs(self.gain), self.noise)
        return target if self.goal is None else max(self.gain + self.noise, (self.gain + 999 * self.goal) / 1000)

    def _open_corners(self) -> Indices:
        """The corners that keep the gap open, worst first."""
        corners = self.corners
        corners.compact()
        scores = corners.scores[: corners.count]
        rows = ((scores > max(self._target(), self.floor)) & corners.alive[: corners.count]).nonzero()[0]
        if len(rows) > (most := 400 * self.batch):
            rows = rows[np.argpartition(-scores[rows], most)[:most]]
        return rows[(-scores[rows]).argsort()]

    def _reason_to_stop(self) -> str:
        if self.goal is not None and self.gain > self.goal + 1e-9 * self.size_above:
            return "the goal is passed"
        if self.run.expired:
            return "the search was interrupted" if self.run.interrupted else "the time limit came first"
        corners = self.corners
        if corners.count * (16 * len(self.reach) + 13) > _MOST_BYTES or corners.plane_count > _MOST_PLANES:
            return f"the enclosure in {len(self.reach)} dimensions outgrew its memory; a larger tol needs less"
        return ""

    def _cut(self, rows: Indices) -> None:
        corners, seconds, gain = self.corners, self.run.seconds_left, self.gain
        self._note_progress(float(corners.scores[rows[0]]))
        rows = corners.spread(rows, self.batch)
        normals = self._normals(corners.points[rows], corners.scores[rows])
        heights, proofs = self._support(normals)
        slack, first = _ROUNDING * (abs(normals) @ self.reach), corners.count
        heights = heights + slack
        used = corners.cut(rows, normals, heights, slack)
        self.normals.append(normals[used])
        self.heights.append(heights[used])
        self.proofs += [proof for proof, kept in zip(proofs, used.tolist(), strict=True) if kept]
        self._score(first)
        if self.gain == gain:
            self.floor = corners.scores[rows[corners.alive[rows]]].max(initial=self.floor)
        elif len(self.reach) > 3 and self.best is not None:
            self._polish(self.best)
        quick = not seconds - self.run.seconds_left > _ROUND_SECONDS
        self.batch = min(self.batch + len(rows), 2048) if quick else max(len(rows) // 2, 1)

    def _normals(self, points: Array, scores: Array) -> Array:
        """The gradients of f - q·g at corners, with q the best gain so far."""
        level = self.gain if np.isfinite(self.gain) else 0.0
        if np.isfinite(scores[0]):
            normals = self.objective.slopes(points, level)
        else:
            above, below = self.objective.parts(points)
            normals, known = np.full(points.shape, np.nan), np.isfinite(above + below)
            normals[known] = self.objective.slopes(points[known], level)
            # These corners are open only for their denominator, so the plane follows that.
            low = known & (above - level * below <= 0)
            normals[low] = self.objective.slopes(points[low], 1.0) - self.objective.slopes(points[low], 0.0)
        size = abs(normals) @ self.reach
        for row in (~((size > 0) & (size < np.inf))).nonzero()[0]:
            normals[row], size[row] = self._away_from_set(points[row]), 1.0
        return normals / size[:, None]

    def _away_from_set(self, corner: Array) -> Array:
        """The direction to a corner with no gradient from the nearest mixture of the support points."""
        from scipy.optimize import nnls

        touched = np.concatenate(self.touched)
        touched = touched[np.isfinite(touched).all(axis=1)]  # a set with an open edge may have no farthest point
        if not len(touched):
            return np.ones(len(corner))
        width = np.ptp(touched, axis=0) + 1e-9 * self.reach + 1e-300
        offsets = ((touched - corner) / width).T
        weights = nnls(np.vstack([offsets, np.ones(len(touched))]), np.eye(len(corner) + 1)[-1])[0]
        away = -(offsets @ weights)
        return np.asarray(away / (abs(away).max() or 1.0) / width)

    def _note_progress(self, bound: float) -> None:
        if self.goal is None and np.isfinite(self.gain):
            value, shown = self.whole.flip * self.gain, self.whole.flip * bound if bound < np.inf else None
            self.run.report(value, shown, self.corners.plane_count)
            if self.run.explain:
                values = {"planes": self.corners.plane_count, "value": value, "bound": shown}
                self.run.record("Enclose the set in support planes", values=values)

    def _bound(self) -> float:
        corners = self.corners
        bound = max(float(corners.scores[: corners.count][corners.alive[: corners.count]].max()), self.gain)
        # No relative gap can be measured from an optimum of exactly zero.
        return 0.0 if self.gain == 0 and bound <= self.noise else bound

    def _certificate(self) -> dict[str, Any]:
        points = self.corners.points[: self.corners.count][self.corners.alive[: self.corners.count]]
        return {
            "kind": "enclosure",
            "entries": self.range.entries,
            "outputs": self.range.outputs,
            "normals": np.concatenate(self.normals),
            "heights": np.concatenate(self.heights),
            "proofs": self.proofs,
            "inside": points.mean(axis=0),
            "corners": len(points),
        }
