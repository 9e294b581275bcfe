"""The constraints that hold with equality near a point: Newton's method on them, and their multipliers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from extremal.engines.frame import Frame
from extremal.model.arrays import Array, dense
from extremal.programs.nonconvex.task import Task

_MOST_ENTRIES = 1_000_000  # of a dense Jacobian
_MOST_FREE = 700  # variables, for Newton's method


class Multipliers(NamedTuple):
    """The gradient of f - gain·g as a sum of the constraints' gradients. Positive weights belong to upper ends."""

    bounds: Array
    rows: Array
    curved: Array


class Face:
    """A constraint within `near` of x, in the frame's units, counts as met exactly; with `zeros`, so is x_i = 0."""

    def __init__(self, task: Task, frame: Frame, x: Array, near: float, zeros: bool = False) -> None:
        self.task, self.region = task, task.problem.region
        region, scale = self.region, frame.scale
        self.start, fixed = np.clip(x, region.lower, region.upper), np.zeros(len(x), dtype=bool)
        for end in (np.clip(0.0, region.lower, region.upper),) * zeros + (region.lower, region.upper):
            close = abs(self.start - end) <= near * scale
            self.start, fixed = np.where(close, end, self.start), fixed | close
        self.free = np.flatnonzero(~fixed)
        self.scale = np.maximum(scale, abs(self.start - frame.origin))[self.free]

        low = np.append(region.low, [each.low for each in region.curved])
        high = np.append(region.high, [each.high for each in region.curved])
        values = self._values(self.start)
        reach = np.append(
            abs(region.matrix) @ scale, [abs(each.function.gradient(x)) @ scale for each in region.curved]
        )
        ends = np.where(high - values < values - low, high, low)
        tight = (values > high) | (values < low) | (abs(values - ends) <= near * reach) | (low == high)
        self.active, self.ends = np.flatnonzero(tight), ends[tight]
        self.sides = np.where(low == high, 0, np.where(ends == high, 1, -1))[tight]
        self.rows = self.active[self.active < len(region.low)]
        self.curved = [region.curved[i - len(region.low)].function for i in self.active[len(self.rows) :]]
        self.is_small = len(self.active) * len(x) <= _MOST_ENTRIES

    def newton_points(self) -> Iterator[Array]:
        """The start, moved onto the face, and then each step toward a local maximum on it."""
        x = self.restored(self.start)
        yield x
        for _ in range(6 if self.is_small and len(self.free) <= _MOST_FREE else 0):
            step = None if self.task.run.expired and len(self.free) > 50 else self._ascent_step(x)
            if step is None:
                return
            x = self.restored(self._moved(x, step))
            yield x
            if abs(step).max() <= 1e-9:
                return

    def restored(self, x: Array) -> Array:
        """Gauss-Newton steps onto the active constraints."""
        for _ in range((8 if self.curved else 2) if len(self.active) and len(self.free) else 0):
            miss = self.ends - self._values(x)[self.active]
            step = self._least_step(x, miss) if miss.any() and np.isfinite(miss).all() else None
            if step is None:
                break
            x = self._moved(x, step)
            x[self.free[abs(x[self.free]) <= 1e-14 * abs(step).max() * self.scale]] = 0
            if abs(step).max() <= 1e-15:
                break
        return x

    def multipliers(self) -> Multipliers | None:
        """None unless the start is stationary, with weights of the right signs."""
        x, region = self.start, self.region
        if not self.is_small:
            return None
        normals, slope = self._normals(x), self._slope(x)
        if not (np.isfinite(normals).all() and np.isfinite(slope).all()):
            return None
        weights = self._weights(normals, slope)
        rest = slope - weights @ normals
        size = self.task.size * self.task.denominator(x)
        noise = 1e-7 * (abs(slope) + abs(weights) @ abs(normals))
        noise[self.free] += 1e-7 * size / self.scale
        held = (abs(rest) <= noise) | np.where(rest > 0, x == region.upper, x == region.lower)
        wrong = np.maximum(-self.sides * weights, 0)
        if not (held.all() and (wrong @ abs(normals) <= noise).all()):
            return None
        every = np.zeros(len(region.low) + len(region.curved))
        every[self.active] = np.where(wrong > 0, 0.0, weights)
        return Multipliers(np.where(abs(rest) > noise, rest, 0.0), *np.split(every, [len(region.low)]))

    def _values(self, x: Array) -> Array:
        return np.append(self.region.matrix @ x, [each.function(x) for each in self.region.curved])

    def _slope(self, x: Array) -> Array:
        return self.task.objective.slope(x, self.task.objective.gain(x))

    def _normals(self, x: Array) -> Array:
        return np.vstack([dense(self.region.matrix[self.rows]), *(each.gradient(x) for each in self.curved)])

    def _moved(self, x: Array, step: Array) -> Array:
        x = x.copy()
        x[self.free] += self.scale * step
        return np.clip(x, self.region.lower, self.region.upper)

    def _balanced(self, normals: Array) -> tuple[Array, Array]:
        """The normals over the free variables, in their units and of length one; and the lengths they had."""
        scaled = normals[:, self.free] * self.scale
        lengths = np.linalg.norm(scaled, axis=1)
        lengths[lengths == 0] = 1
        return scaled / lengths[:, None], lengths

    def _least_step(self, x: Array, miss: Array) -> Array | None:
        if not self.is_small:
            from scipy import sparse
            from scipy.sparse.linalg import lsmr

            blocks = [self.region.matrix[self.rows], *(each.gradient(x)[None] for each in self.curved)]
            rows = sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")[:, self.free] * self.scale
            units = abs(rows).sum(axis=1) + 1e-300
            return np.asarray(lsmr(rows / units[:, None], miss / units, atol=1e-14, btol=1e-14, maxiter=500)[0])
        normals, lengths = self._balanced(self._normals(x))
        if not np.isfinite(normals).all():
            return None
        return np.asarray(np.linalg.lstsq(normals, miss / lengths, rcond=1e-11)[0], dtype=float)

    def _weights(self, normals: Array, slope: Array) -> Array:
        balanced, lengths = self._balanced(normals)
        return np.asarray(np.linalg.lstsq(balanced.T, slope[self.free] * self.scale, rcond=1e-11)[0] / lengths)

    def _ascent_step(self, x: Array) -> Array | None:
        """Newton's step along the face, in the directions in which the Lagrangian bends down."""
        normals, slope, objective = self._normals(x), self._slope(x), self.task.objective
        if not (len(self.free) and np.isfinite(normals).all() and np.isfinite(slope).all()):
            return None
        _, sizes, basis = np.linalg.svd(self._balanced(normals)[0])
        basis = basis[np.count_nonzero(sizes > 1e-11) :]
        if not len(basis):
            return None
        edges = np.zeros((len(basis), len(x)))
        edges[:, self.free] = basis * self.scale
        bends = objective.bends(x, edges, objective.gain(x))
        for weight, function in zip(self._weights(normals, slope)[len(self.rows) :], self.curved, strict=True):
            shifted = np.array([function.gradient(x + 1e-6 * edge) for edge in edges])
            bends -= weight * (shifted - function.gradient(x)) / 1e-6
        hessian = bends @ edges.T
        if not np.isfinite(hessian).all():
            return None
        curvatures, axes = np.linalg.eigh(-(hessian + hessian.T) / 2)
        down = curvatures > 1e-12 * abs(curvatures).max()
        along = axes[:, down] @ ((edges @ slope) @ axes[:, down] / curvatures[down])
        return np.asarray(along @ basis) if along.any() else None
