"""The least of direction·x(T) over all motions of a time-varying system, for every T in a range.

Within a short piece the costate is linear in one vector d(T), a polynomial in T. The least is concave in d, so its
values at the control points of d bound it for all T at once.
"""

import numpy as np

from extremal.model.arrays import Array, Indices
from extremal.model.bernstein import antiderivative, control_points, diagonal
from extremal.model.control_problem import ControlProblem
from extremal.model.piecewise import Piecewise
from extremal.verify.control.integration import balancing, transitions
from extremal.verify.control.lagrangian import VANISHING, input_rate_size
from extremal.verify.control.least_integral import least_integrals
from extremal.verify.control.pointwise import Form, Minimum
from extremal.verify.control.polynomials import DEEPEST, PARTS, interpolate, merge, restricted, sizes
from extremal.verify.control.replay import problem_mesh


class MovingEnd:
    def __init__(self, problem: ControlProblem, direction: Array, since: float, until: float) -> None:
        system, self.since = problem.system, since
        self.breaks = _short_pieces(problem, since, until)
        local = transitions(system.A, self.breaks)

        def pulled_back(times: Array) -> Array:
            inputs = np.concatenate([system.B.at(times), system.c.at(times)[:, :, None]], axis=2)
            return np.asarray(np.linalg.solve(local(times), inputs))

        # On each piece: B and c carried back to its start, and the direction carried back there from T.
        self.inputs = control_points(interpolate(pulled_back, self.breaks))
        carried = Piecewise(self.breaks, direction @ local.coefficients)
        self.directions, self.steps = control_points(carried), local.coefficients.sum(axis=1)
        size = sizes(carried) + 1e-5 * abs(direction).max()
        self.controls = Minimum(problem.controls, Form(), VANISHING * input_rate_size(problem, self.breaks, size))
        self.initial = Minimum(problem.initial, Form(), VANISHING * size)

    def stays_above(self, level: float) -> bool:
        pieces = np.arange(self.breaks.searchsorted(self.since), len(self.breaks) - 1)
        starts, width = np.zeros(len(pieces)), 1.0
        for _ in range(DEEPEST):
            if not len(pieces):
                return True
            batches = np.array_split(np.arange(len(pieces)), 1 + len(pieces) * len(self.breaks) // 3000)
            below = np.vstack([self._below(pieces[i], starts[i], width) for i in batches if len(i)])
            unsure = ~(below.min(axis=1) > level)
            if not np.all(below[:, 0] > level):
                break
            width /= PARTS
            pieces, starts = np.repeat(pieces[unsure], PARTS), (starts[unsure, None] + width * np.arange(PARTS)).ravel()
        return False

    def _below(self, pieces: Indices, starts: Array, width: float) -> Array:
        """Control points of a polynomial below the least, for T in the given shares of the given pieces."""
        lengths = np.diff(self.breaks)
        d = restricted(self.directions[pieces], starts, starts + width)
        ahead = np.einsum("kja,kiab->kjib", d, restricted(self.inputs[pieces], starts, starts + width))
        rates = self.controls.at(ahead.reshape(-1, ahead.shape[3])[:, :-1]).reshape(ahead.shape[:3])
        recent = antiderivative(rates + ahead[..., -1], width * lengths[pieces])
        return diagonal(recent + self._so_far(pieces, starts, d)[:, :, None])

    def _so_far(self, pieces: Indices, starts: Array, d: Array) -> Array:
        """The least of costate·x where each interval starts, for each d."""
        lengths, d = np.diff(self.breaks), d.copy()
        points = [np.einsum("kja,kiab->kjib", d, restricted(self.inputs[pieces], 0 * starts, starts))]
        owners, spans = [np.arange(len(pieces))], [starts * lengths[pieces]]
        for earlier in range(pieces.max() - 1, -1, -1):
            own = np.flatnonzero(pieces > earlier)
            d[own] = d[own] @ self.steps[earlier]
            points.append(np.tensordot(d[own], self.inputs[earlier], (2, 1)))
            owners, spans = [*owners, own], [*spans, np.full(len(own), lengths[earlier])]
        flat, span = np.concatenate(points).reshape(-1, *points[0].shape[2:]), np.repeat(np.hstack(spans), d.shape[1])
        sampled = np.nan_to_num(abs(self.controls.at(flat[:, :, :-1].mean(axis=1))), posinf=0)
        tolerance = np.full(len(span), 1e-13 * (sampled @ span) / d[..., 0].size)
        gains = least_integrals(self.controls, flat[..., :-1], span, tolerance) + span * flat[..., -1].mean(axis=1)
        least = self.initial(d).values
        np.add.at(least, np.hstack(owners), gains.reshape(-1, d.shape[1]))
        return least


def _short_pieces(problem: ControlProblem, since: float, until: float) -> Array:
    """Pieces over which the transition matrix stays near the identity."""
    A, breaks = problem.system.A, merge(problem.start, until, problem_mesh(problem, until), np.array([since]))
    scale = balancing(A, breaks)
    while True:
        lengths = np.diff(breaks)
        times = breaks[:-1, None] + lengths[:, None] * np.array([0.1, 0.5, 0.9])
        speeds = np.linalg.norm(A.at(times.ravel()) * scale / scale[:, None], 2, axis=(1, 2)).reshape(times.shape)
        long = speeds.max(axis=1) * lengths > 2
        if not long.any():
            return breaks
        breaks = np.union1d(breaks, times[long, 1])
