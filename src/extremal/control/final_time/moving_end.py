"""The profile of a fixed output of a time-varying system: F(T) = base + the least of direction·x(T).

For T in a short piece that starts at a, the costate before a is linear in d(T) = Phi(T, a)' direction.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from extremal.control.final_time.lowest import Lowest
from extremal.control.final_time.one_costate import inputs_at
from extremal.control.final_time.profile import Profile, parts_of
from extremal.dynamics.flow import Flow, halved, subdivided
from extremal.model.arrays import Array, Indices
from extremal.model.bernstein import antiderivative, control_points, diagonal
from extremal.model.coefficient import smooth_mesh
from extremal.model.control_problem import ControlProblem
from extremal.model.piecewise import Piecewise, interpolate, node_times, through_nodes


class MovingEnd(Profile):
    def __init__(
        self, problem: ControlProblem, end: float, direction: Array, base: float, controls: Lowest, initial: Lowest
    ) -> None:
        system, self.base, self.controls, self.initial = problem.system, base, controls, initial
        flow = Flow(system.A, problem.start, end)
        mesh = halved(smooth_mesh([system.A, system.B, system.c], problem.start, end))
        self.times = subdivided(mesh, np.ceil(np.diff(mesh) * flow.rate / 1.5).astype(np.intp).clip(min=1))
        local = _transitions(flow, self.times)
        # B and c, carried back to the start of each piece.
        self.inputs = interpolate(lambda t: np.linalg.solve(local(t), inputs_at(problem, t)).astype(float), self.times)
        self.input_points, self.steps = control_points(self.inputs), local.coefficients.sum(axis=1)
        self.directions = control_points(Piecewise(self.times, direction @ local.coefficients))
        self._history = lru_cache(maxsize=8)(self._carried_forward)

    def below(self, pieces: Indices, starts: Array, ends: Array) -> Array:
        d = parts_of(self.directions, pieces, starts, ends)
        rates = np.einsum("kja,kiab->kjib", d, parts_of(self.input_points, pieces, starts, ends))
        lengths = self.inputs.lengths[pieces] * (ends - starts)
        recent = antiderivative(self.controls(rates[..., :-1]) + rates[..., -1], lengths)
        earlier = np.array([self._least_at(*each) for each in zip(pieces.tolist(), starts, d, strict=True)])
        return diagonal(recent + earlier[:, :, None]) + self.base

    def _least_at(self, piece: int, share: float, d: Array) -> Array:
        """The least of costate·x at a share of a piece, for each row of d."""
        past, transition = self._history(piece)
        start, now = self.times[piece], float(self._times_of(np.array(piece), share))
        breaks, series = self.times[: piece + 1], past
        if now > start:
            values = self.inputs(node_times(np.array([start]), np.array([now])), np.array([[piece]]))
            breaks, series = np.append(breaks, now), np.concatenate([past, through_nodes(values)])
        least = self.initial(d @ transition)
        if len(series):
            least = least + d @ Piecewise(breaks, series[..., -1]).integrals().sum(axis=0)
            for law in self.controls.laws:
                weights = Piecewise(breaks, np.ascontiguousarray(series[..., law.controls]))
                least += (law.reaches(weights, d) * d).sum(axis=1)
        return least

    def _carried_forward(self, piece: int) -> tuple[Array, Array]:
        """Phi(a, t) [B c] on the earlier pieces, and Phi(a, t0), where the piece starts at a."""
        transition = np.eye(self.steps.shape[1])
        transitions = np.zeros((piece, 1, *transition.shape))
        for earlier in reversed(range(piece)):
            transitions[earlier] = transition = transition @ self.steps[earlier]
        return transitions @ self.inputs.coefficients[:piece], transition


def _transitions(flow: Flow, breaks: Array) -> Piecewise:
    """Phi(t, a) on each piece, where a is its start."""
    identity, values = np.eye(flow.size), []
    for times in node_times(breaks[:-1], breaks[1:]):
        values.append(flow.run(identity, times[0], times[-1], C=sparse.eye_array(flow.size)).path(times).swapaxes(1, 2))
    return Piecewise(breaks, through_nodes(np.array(values)))
