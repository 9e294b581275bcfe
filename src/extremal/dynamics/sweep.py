"""Reduce a plant, once, to the few rows of its final state that matter.

For rows R, one backward sweep of the adjoint gives  M R x(T) = S x(t0) + integral of W(t) u(t).  On a stable plant
M = I and W = R Phi(T, t) B. Where rows grow, the sweep goes in stages, and at each the equations are recombined so
that [M, S] has orthonormal rows. That states the conditions on growing modes at the start, whether or not the plant
varies in time, and no transition matrix of 1e27 is ever formed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from extremal.dynamics.flow import Flow, Motion, forcing, halved, identity, joined
from extremal.model.arrays import Array, Matrix, dense
from extremal.model.coefficient import Coefficient, smooth_mesh
from extremal.model.errors import ProblemError
from extremal.model.piecewise import Piecewise, interpolate, quadrature

_MOST_GROWTH_UNSTAGED = 3e3
_MOST_GROWTH_IN_A_STAGE = 100.0
_MOST_STAGES = 20_000


@dataclass(frozen=True)
class Stage:
    """A span of the sweep. At its start the equations are multiplied by `mixing`, which makes the rows `rows`."""

    weights: Piecewise
    mixing: Array
    rows: Array


@dataclass(frozen=True)
class Passage:
    """A motion from start to end: its states at the ends of the stages, and on demand at any time."""

    states: Array
    peak: Array
    at: Callable[[Array], Array]
    defect: float = 0.0  # the sum of the corrections between stages, as a share of the peak


class Sweep:
    """`final_map` @ R x(T) = `initial_map` @ x(t0) + the integral of `weights` @ u."""

    def __init__(self, flow: Flow, B: Coefficient, rows: Array, start: float, end: float) -> None:
        self.flow, self.adjoint, self.B, self.rows = flow, flow.adjoint(), B, rows
        self.final_map, self.scale = np.eye(len(rows)), flow.scale
        motion, weights = self._back(rows, end, start)
        self.stages = [Stage(weights, self.final_map, motion.final)]
        self.area = motion.area
        if not _growth(rows, motion, self.scale) < _MOST_GROWTH_UNSTAGED:
            self._sweep_in_stages(start, end)
        self.initial_map = self.stages[0].rows
        self.times = np.array([start, *(stage.weights.breaks[-1] for stage in self.stages)])
        self.weights = self._gathered() if len(self.stages) > 1 else weights

    def _back(self, rows: Array, end: float, start: float) -> tuple[Motion, Piecewise]:
        if self.B.constant is not None:
            motion = self.adjoint.run(rows, end, start, C=self.B.constant.T)
            return motion, motion.path
        motion = self.adjoint.run(rows, end, start, C=identity(self.flow.size))
        breaks = halved(np.union1d(motion.path.breaks, smooth_mesh([self.B], start, end)))
        with np.errstate(over="ignore", invalid="ignore"):
            return motion, interpolate(lambda t: motion.path(t) @ self.B.at(t), breaks)

    def _sweep_in_stages(self, start: float, end: float) -> None:
        self.scale = _natural_scale(self.flow, self.B)
        lengths = np.linalg.norm(self.rows * self.scale, axis=1)
        lengths[lengths == 0] = 1
        # Rows that repeat others go first, as exact zeros: the triangular mixing then never stirs rounding into them.
        turn, strengths, _ = np.linalg.svd(self.rows * self.scale / lengths[:, None])
        repeats = len(turn) - int((strengths > 1e-14).sum())
        turn = np.where(abs(turn) > 1e-13, turn, 0).T[::-1] if repeats else np.eye(len(turn))
        self.final_map = self.first_mixing = turn / lengths
        rows, self.stages, self.area = self.final_map @ self.rows, [], 0 * self.area
        rows[:repeats] = 0
        length = min((end - start) / 2, 16 / self.flow.rate)
        while end > start:
            begin = start if end - start < 1.2 * length else end - length
            motion, weights = self._back(rows, end, begin)
            growth = float(np.linalg.norm(motion.peak * self.scale, axis=1).max())
            if not growth < _MOST_GROWTH_IN_A_STAGE and length * self.flow.rate > 1:
                length /= 2
                continue
            triangle = np.linalg.qr(np.hstack([motion.final * self.scale, self.final_map * lengths]).T).R
            mixing = np.tril(np.linalg.inv(triangle.T))
            rows, self.final_map = mixing @ motion.final, mixing @ self.final_map
            self.stages.append(Stage(weights, mixing, rows))
            self.area[repeats:] = np.maximum(self.area[repeats:], motion.area.max(axis=0) / max(growth, 1.0))
            end, length = begin, length * (2 if growth < 8 else 1)
            if len(self.stages) > _MOST_STAGES:
                raise ProblemError(
                    f"the plant grows too much over this horizon: over {_MOST_STAGES:,} stages are needed"
                )
        self.stages.reverse()

    def _gathered(self) -> Piecewise:
        """Every stage's weights, in the equations as they stand at the start."""
        mixing, parts = np.eye(len(self.rows)), []
        for stage in self.stages:
            mixing = mixing @ stage.mixing
            parts.append(Piecewise(stage.weights.breaks, mixing @ stage.weights.coefficients))
        return joined(parts)

    def costates(self, multipliers: Array) -> Passage:
        """The solution of p' = -Aᵀ p that goes with these multipliers of the equations."""
        final, states = multipliers @ self.final_map @ self.rows, []
        for stage in self.stages:
            states.append(multipliers @ stage.rows)
            multipliers = multipliers @ stage.mixing
        ends = np.array([*states, final])

        def pieces() -> Piecewise:
            spans = zip(ends[1:], self.times[1:], self.times, strict=False)
            return joined([self.adjoint.path(p, late, early) for p, late, early in spans])

        return Passage(ends, abs(ends).max(axis=0), on_demand(pieces))

    def states(self, initial: Array, control: Piecewise, outputs: Array | None = None) -> Passage:
        """The motion under a control. Given `outputs`, the intended R x(T), growing modes are held to it.

        Those modes would magnify rounding, so at the end of each stage they take the values that the rest of the
        control needs. The corrections are of the size of rounding if the control does reach `outputs`.
        """
        B, drive = forcing(self.B, control)
        owed = self._owed(control, outputs) if outputs is not None and len(self.stages) > 1 else None
        states, peak, corrected = [np.array(initial)], abs(initial), np.zeros(len(initial))
        for index, (early, late) in enumerate(zip(self.times, self.times[1:], strict=False)):
            motion = self.flow.run(states[-1], early, late, B, drive)
            x, peak = motion.final[0], np.maximum(peak, motion.peak[0])
            if owed is not None and index + 1 < len(self.stages):
                rows = self.stages[index + 1].rows
                correction = self.scale**2 * ((owed[index + 1] - rows @ x) @ rows)
                x, corrected = x + correction, corrected + abs(correction)
            states.append(x)

        def pieces() -> Piecewise:
            spans = zip(states, self.times, self.times[1:], strict=False)
            return joined([self.flow.path(x, early, late, B, drive) for x, early, late in spans])

        size = peak + 1e-5 * self.scale * (peak / self.scale).max() + 1e-300
        return Passage(np.array(states), peak, on_demand(pieces), float((corrected / size).max()))

    def _owed(self, control: Piecewise, outputs: Array) -> list[Array]:
        """What each stage's rows must make of the state at its start."""
        owed = [self.first_mixing @ outputs]
        for stage in reversed(self.stages):
            breaks = stage.weights.breaks
            inner = control.breaks[(control.breaks > breaks[0]) & (control.breaks < breaks[-1])]
            times, weights = quadrature(np.union1d(breaks, inner))
            pushed = np.einsum("pq,pqrc,pqc->r", weights, stage.weights(times), control(times))
            owed.append(stage.mixing @ (owed[-1] - pushed))
        return owed[:0:-1]


def _growth(rows: Array, motion: Motion, scale: Array) -> float:
    before = (abs(rows) * scale).max(axis=1, initial=1e-300)
    if not np.isfinite(motion.final).all():
        return np.inf
    with np.errstate(over="ignore"):
        return float(((motion.peak * scale).max(axis=1, initial=0) / before).max(initial=0))


def _natural_scale(flow: Flow, B: Coefficient) -> Array:
    """Sizes of the states under unit forces, in which no coupling looks negligible through its units alone."""
    rows, columns, values = flow.entries
    coupling: Matrix = sparse.csr_array((abs(values), (rows, columns)), shape=(flow.size, flow.size))
    damping = coupling.diagonal()
    coupling = coupling - sparse.diags_array(damping)
    push = abs(dense(B.constant) if B.constant is not None else B.at(flow.mesh).max(axis=0)).sum(axis=1)
    push = np.where(push > 0, push, 1e-6 * flow.scale * (push / flow.scale)[push > 0].min(initial=1.0))
    # Solve d = (push + coupling d) / (damping + r), for the least of some rates r at which that settles.
    rate = 1 / flow.duration
    while True:
        scale = push / (damping + rate)
        for _ in range(min(flow.size, 200) + 20):
            scale, before = np.minimum((push + coupling @ scale) / (damping + rate), 1e200), scale
        if rate > 4 * flow.rate or (scale.max() < 1e200 and (scale < 1.01 * before).all()):
            return np.asarray(scale / scale.max())
        rate *= 2


def on_demand(make: Callable[[], Piecewise]) -> Callable[[Array], Array]:
    made: list[Piecewise] = []

    def at(times: Array) -> Array:
        if not made:
            made.append(make())
        return made[0](times)

    return at
