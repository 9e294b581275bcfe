"""The profile that a single solution p of the adjoint equation gives.

    F(t0 + r) = base + the integral up to r of (p·c + the least of p·Bu) + the least of ±p·x over one of the end sets

Followed forward from t0, p meets the target at each later time. Followed backward from the final multipliers, in a
constant system, it meets the initial set after each longer time to go.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from extremal.control.final_time.lowest import Lowest
from extremal.control.final_time.profile import ENDLESS, Profile, parts_of
from extremal.control.laws.law import Law
from extremal.dynamics.flow import halved
from extremal.dynamics.roots import zeros
from extremal.model.arrays import Array, Indices, dense
from extremal.model.bernstein import antiderivative, control_points, raised
from extremal.model.coefficient import Coefficient, smooth_mesh
from extremal.model.control_problem import ControlProblem
from extremal.model.piecewise import Piecewise, interpolate, sample, through_nodes


class OneCostate(Profile):
    """`costate` is a function of the final time t0 + r. `end_set` is met by the costate times `sign`."""

    def __init__(
        self, problem: ControlProblem, costate: Piecewise, base: float, controls: Lowest, end_set: Lowest, sign: int
    ) -> None:
        self.base, self.controls, self.end_set, self.sign = base, controls, end_set, sign
        self.path, self.rate_path = _rates(problem, costate)
        self.times, self.lengths = self.path.breaks, self.path.lengths
        # Where the end set is one point and the controls are bounded, F itself is a piecewise polynomial.
        self.is_polynomial = end_set.is_point and controls.is_bounded
        self.gain = least_gain(self.rate_path, controls.laws)
        if self.is_polynomial:
            edge = Piecewise(self.times, self.path.coefficients @ (sign * end_set.center))
            edge = edge if len(self.gain.breaks) == len(self.times) else edge.on(self.gain.breaks)
            self.whole = Piecewise(edge.breaks, self.gain.coefficients.copy())
            self.whole.coefficients[:, :-1] += edge.coefficients

    @cached_property
    def costate(self) -> Array:
        return control_points(self.path)

    @cached_property
    def rates(self) -> Array:
        return control_points(self.rate_path)

    def at(self, times: Array) -> Array:
        return self.whole(times) + self.base if self.is_polynomial else super().at(times)

    def first_zero(self, since: float) -> float:
        if not self.is_polynomial:
            return super().first_zero(since)
        series, breaks = self.whole.coefficients.copy(), self.whole.breaks
        series[:, 0] += self.base
        found = np.append(zeros(Piecewise(breaks, series)), breaks[1:][series.sum(axis=1) <= 0])
        return float(found[found > since].min(initial=breaks[-1])) if self.at(np.array([since]))[0] > 0 else since

    def below(self, pieces: Indices, starts: Array, ends: Array) -> Array:
        rates = parts_of(self.rates, pieces, starts, ends)
        gains = antiderivative(self.controls(rates[..., :-1]) + rates[..., -1], self.lengths[pieces] * (ends - starts))
        costates = parts_of(self.costate, pieces, starts, ends)
        at_end = raised(self.end_set(costates if self.sign > 0 else -costates), rates.shape[1])
        return np.asarray(gains + at_end + self.base + self.gain(self._times_of(pieces, starts))[:, None])

    def meets_its_set(self) -> bool:
        """Whether the costate keeps clear of every direction in which the end set has no bound."""
        return self.end_set.is_bounded or bool(self.end_set(self.sign * self.costate).min() > -ENDLESS)

    def size_at(self, time: float) -> float:
        p = abs(self.path.coefficients[self.path.piece_at(time), :4]).sum(axis=0)
        gain = abs(self.gain.coefficients[self.gain.piece_at(time), :4]).sum()
        return float(gain + p @ (abs(self.end_set.center) + self.end_set.radius))


def transposed(A: Coefficient) -> Coefficient:
    """The matrix of the adjoint equation of a constant system in time to go."""
    assert A.constant is not None
    return replace(A, constant=A.constant.T)


def _rates(problem: ControlProblem, costate: Piecewise) -> tuple[Piecewise, Piecewise]:
    """The costate, and B'p with p·c after it, on the same breaks."""
    B, c = problem.system.B, problem.system.c
    if not (B.varies or c.varies):
        return costate, Piecewise(
            costate.breaks, costate.coefficients @ np.column_stack([dense(B.constant), dense(c.constant)])
        )
    breaks = halved(np.union1d(costate.breaks, smooth_mesh([B, c], *costate.breaks[[0, -1]])))
    return costate.on(breaks), interpolate(lambda t: np.einsum("ti,tij->tj", costate(t), inputs_at(problem, t)), breaks)


def inputs_at(problem: ControlProblem, times: Array) -> Array:
    """B with c as one more column."""
    return np.concatenate([problem.system.B.at(times), problem.system.c.at(times)[:, :, None]], axis=2)


def least_gain(rates: Piecewise, laws: list[Law]) -> Piecewise:
    """The integral so far of the rates under the control that makes them least."""
    controls = [law.reply(one_row(rates, law.controls), np.ones(1)).control() for law in laws]
    breaks = np.unique(np.concatenate([rates.breaks, *(each.breaks for each in controls)]))
    rates = rates if len(breaks) == len(rates.breaks) else rates.on(breaks)
    series = rates.coefficients[:, :, -1].copy()
    for law, control in zip(laws, controls, strict=True):
        own = Piecewise(rates.breaks, rates.coefficients[:, :, law.controls])
        if control.degree == 0:
            series += np.einsum("kji,ki->kj", own.coefficients, control(rates.breaks[:-1]))
        else:
            values = (sample(each, rates.breaks[:-1], rates.breaks[1:]) for each in (own, control))
            series += through_nodes(np.einsum("kji,kji->kj", *values))
    return Piecewise(rates.breaks, series).antiderivative()


def one_row(rates: Piecewise, columns: Indices) -> Piecewise:
    return Piecewise(rates.breaks, np.ascontiguousarray(rates.coefficients[:, :, None, columns]))
