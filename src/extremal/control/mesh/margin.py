"""What the multipliers from one final time prove about the others.

The Lagrangian is cut short, or carried on with no multipliers on the limits. Cut at its "end", the costate stays and
meets the target at another time. Cut at its "start", which needs a problem that does not depend on time, the motion
begins at another time. The target is out of reach wherever the least value of what is left, the margin, is positive.
"""

from typing import Any

import numpy as np

from extremal.control.final_time.lowest import Lowest
from extremal.control.final_time.one_costate import least_gain, transposed
from extremal.control.final_time.profile import Profile, parts_of
from extremal.control.mesh.audit import Audit
from extremal.control.mesh.outcomes import checkpoints
from extremal.dynamics.flow import Flow, joined
from extremal.model.arrays import Array, Indices
from extremal.model.bernstein import antiderivative, control_points, raised
from extremal.model.piecewise import Piecewise, interpolate

_NOISE = 1e-13  # of the margin's terms


class Margin(Profile):
    """As a function of the final time, up to `beyond` past that of the audited answer."""

    def __init__(self, audit: Audit, cut: str, beyond: float, controls: Lowest, end_set: Lowest) -> None:
        solution, task = audit.solution, audit.task
        self.audit, self.cut, self.controls, self.end_set = audit, cut, controls, end_set
        self.now, forward = float(solution.breaks[-1]), cut == "end"
        ends = [(task.initial, solution.initial), (task.final, solution.final)][:: 1 if forward else -1]
        self.base = -ends[0][0].height(ends[0][1])
        self.outer = ends[1][0].slope(ends[1][1]) * (1 if forward else -1)  # the costate outside its horizon

        inside = interpolate(lambda t: self._columns(t, solution.costate(t), solution.density(t)), solution.breaks)
        charges = -(solution.atoms * audit.pieces.at(task.b, audit.pieces.end_times)).sum(axis=2)
        if not forward:
            mirrored = inside.coefficients[::-1] * (-1.0) ** np.arange(inside.degree + 1)[:, None]
            breaks = np.append(task.start + self.now - inside.breaks[:0:-1], self.now)
            inside, charges = Piecewise(breaks, mirrored), charges[::-1, ::-1]
        self.whole = joined([inside, self._carried_on(self.now + beyond)]) if self.now + beyond > self.now else inside
        self.times, paid = self.whole.breaks, charges.cumsum()
        self.paid = np.append(paid[::2], np.full(len(self.times) - len(inside.breaks), paid[-1]))

        points, m = control_points(self.whole), task.m
        self.rates, self.costate = points[..., : m + 1], points[..., m + 1 :] * (-1 if forward else 1)
        self.gain = least_gain(Piecewise(self.times, self.whole.coefficients[..., : m + 1]), controls.laws)
        self.size = abs(self.base) + abs(charges).sum() + float(abs(self.gain.coefficients[:, 0]).max())
        self.size += float(abs(solution.p[:, 0]).max(axis=0) @ solution.state_size)
        # Before the first multiplier of a limit the margin may be all noise, which must not pass for a proof.
        self.base -= (_NOISE + 2 * solution.costate_defect) * self.size

    def _columns(self, times: Array, p: Array, density: Array) -> Array:
        """The rates of the controls, the rate that is left, and the costate."""
        task = self.audit.task
        rates = (p[:, None] @ task.system.B.at(times) + density[:, None] @ task.D.at(times))[:, 0]
        rest = (p * task.system.c.at(times)).sum(axis=1) - (density * task.b.at(times)).sum(axis=1)
        return np.column_stack([rates, rest, p])

    def _carried_on(self, end: float) -> Piecewise:
        task = self.audit.task
        flow = (
            Flow(task.system.A, self.now, end).adjoint()
            if self.cut == "end"
            else Flow(transposed(task.system.A), self.now, end)
        )
        path = flow.path(self.outer, self.now, end)
        breaks = np.union1d(path.breaks, task.until(end).smooth_breaks.clip(min=self.now))
        return interpolate(lambda t: self._columns(t, path(t), np.zeros((len(t), len(task.labels)))), breaks)

    def below(self, pieces: Indices, starts: Array, ends: Array) -> Array:
        rates = parts_of(self.rates, pieces, starts, ends)
        gains = antiderivative(
            self.controls(rates[..., :-1]) + rates[..., -1], self.whole.lengths[pieces] * (ends - starts)
        )
        at_end = raised(self.end_set(parts_of(self.costate, pieces, starts, ends)), rates.shape[1])
        so_far = self.base + self.paid[pieces] + self.gain(self._times_of(pieces, starts))
        return np.asarray(gains + at_end + so_far[:, None])

    @property
    def lasts_for_ever(self) -> bool:
        """With no costate outside its horizon, the margin stays as it is at the end."""
        scale = self.audit.pieces.scales.x
        return not self.audit.task.system.varies and bool(abs(self.outer) @ scale <= 1e-12 * self.size)

    def span(self, until: float) -> dict[str, Any]:
        """The part of a certificate of kind "time" that proves the times up to `until`."""
        solution, start = self.audit.solution, self.audit.task.start
        end = max(self.now, until) if until < np.inf else self.now
        proof = solution.multipliers() | checkpoints(None, solution)
        if self.cut == "end" and until == np.inf:
            del proof["final"]
        if end > self.now:
            density, nothing = solution.density, 0 * solution.density.coefficients[:1]
            if self.cut == "end":
                del proof["final"]
                proof["costate"] = self.whole(np.array([end]))[0, self.rates.shape[2] :]
                breaks, series = np.append(density.breaks, end), np.vstack([density.coefficients, nothing])
            else:
                for timed in (proof["limit_atoms"], proof.get("checkpoints", {"times": np.zeros(0)})):
                    timed["times"] = np.minimum(timed["times"] + (end - self.now), end)
                breaks = np.concatenate([[start], density.breaks[:-1] + (end - self.now), [end]])
                series = np.vstack([nothing, density.coefficients])
            proof["limit_density"] = Piecewise(breaks, series)
        return {"until": until, "end": end, "cut": self.cut, "proof": proof}
