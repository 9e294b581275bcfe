"""The Lagrangian of a control problem for the multipliers in a certificate. Its least value is the bound.

With the costate p it is: constants + p(t0)·x(t0) + the integral of (a rate + a cost of u that is linear in its
weights). No state is left in it, so the least is taken over the initial set and, at each time, over the controls.
"""

import operator
from functools import cached_property
from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.bernstein import control_points
from extremal.model.coefficient import Coefficient, combine
from extremal.model.control_problem import ControlProblem
from extremal.model.piecewise import DEGREE, Piecewise, quadrature
from extremal.model.running_cost import RunningCost
from extremal.verify.control.blocks import on_intervals
from extremal.verify.control.integration import Events, apply, integrate_adjoint
from extremal.verify.control.least_integral import least_integrals
from extremal.verify.control.pointwise import Form, Minimum
from extremal.verify.control.polynomials import PRODUCT_DEGREE, greatest, interpolate, merge, sizes, step_integrals
from extremal.verify.control.replay import Motion, checkpoints_of, problem_mesh, saved_function
from extremal.verify.control.shapes import Terms, finite, multiplier_terms

VANISHING = 1e-9  # the rate of a state or control that has no bound counts as zero below this share of its terms
VANISHING_ON_A_MESH = 1e-7  # the same for multipliers that are polynomials; what is left is charged to the bound
PRECISION = 1e-15  # the error allowed on each part of the integral, as a share of the whole


class Lagrangian:
    """For minimising `final_cost`·x(end) + problem.sign · the integral of `running`. Either may be left out.

    A `motion` only lends the sizes of state and control, against which rounding is judged.
    """

    def __init__(
        self,
        problem: ControlProblem,
        certificate: dict[str, Any],
        end: float,
        final_cost: Terms | None = None,
        running: RunningCost | None = None,
        motion: Motion | None = None,
    ) -> None:
        n, m = problem.system.states, problem.system.inputs
        self.problem, self.certificate, self.end, self.motion = problem, certificate, end, motion
        self.running = running or RunningCost()
        self.final = multiplier_terms(problem.final, certificate.get("final"))
        if final_cost:
            self.final = Terms(*map(operator.add, self.final, final_cost))
        self.limits = [_stacked([getattr(each, part) for each in problem.limits]) for part in _PARTS if problem.limits]
        self.density = self._density()
        self.reference = saved_function(certificate["reference"], n + m) if self.running.quadratic else None
        jumps, self.charges = self._atoms()
        given = [each.breaks for each in (self.density, self.reference) if each]
        breaks = merge(problem.start, end, problem_mesh(problem, end), *given)
        least_size = self._cancelling() + 1e-4 * self.final.slope_size
        events = Events(checkpoints_of(certificate, "costates", n), jumps, least_size)
        self.adjoint = integrate_adjoint(problem.system.A, self._state_rates, breaks, self.final.slope, events)
        self.costate, self.breaks = self.adjoint.path, self.adjoint.path.breaks

    def least(self, grid: int | None = None) -> tuple[float, float]:
        """The bound, and the size of its terms."""
        at_start, start_size = self.at_start()
        weights, rate = self.integrand
        if grid:
            step = (self.end - self.problem.start) / grid
            along_the_way = step * self.minimum.at(step_integrals(weights, grid) / step)
        else:
            along_the_way = self.least_by_piece(control_points(weights), weights.lengths)
        terms = np.concatenate([along_the_way, rate.integrals(), [*self.charges.values(), -self._leak_charge]])
        size = start_size + self.final.size + abs(terms).sum() + self._tie_size
        return at_start + self.final.constant + float(terms.sum()), size

    def least_by_piece(self, points: Array, lengths: Array) -> Array:
        # Where the weight of an even power touches zero, its rounding must not count as a fall without limit.
        even = (self.form.exponents % 2 == 0).all(axis=1)
        even = np.append(np.zeros(points.shape[2] - len(even), dtype=bool), even)
        points = points + 1e-14 * even * abs(points).max(axis=1, keepdims=True)
        return least_integrals(self.minimum, points, lengths, np.full(len(points), self._tolerance))

    def at_start(self) -> tuple[float, float]:
        size = self.costate_size * (VANISHING_ON_A_MESH / VANISHING if self.on_a_mesh else 1)
        return least_at_start(self.problem, self.certificate.get("initial"), self.adjoint.last, size)

    @property
    def on_a_mesh(self) -> bool:
        return bool(self.reference or self.density or self.charges)

    @cached_property
    def costate_size(self) -> Array:
        size = np.maximum(self.adjoint.size, self.final.slope_size)
        if self.motion:
            # A rate is also rounding noise if, at the size of its state, it adds only noise to the cost.
            states = self.motion.trajectory.state_size
            worth = size @ states + self.motion.trajectory.running_size
            size = size + 1e-2 * np.divide(worth, states, out=np.zeros_like(size), where=states > 1e-9 * states.max())
        return np.asarray(size + 1e-5 * size.max())

    @cached_property
    def integrand(self) -> tuple[Piecewise, Piecewise]:
        """The weights of the control's cost, and the rate that is left."""
        system, coefficients = self.problem.system, [*self.running.coefficients, *self.limits]
        plain = not (self.reference or self.density or any(each.varies for each in [system.B, system.c, *coefficients]))
        both = interpolate(self._integrand, self.breaks, DEGREE if plain else PRODUCT_DEGREE).coefficients
        return Piecewise(self.breaks, both[:, :, :-1]), Piecewise(self.breaks, both[:, :, -1])

    @cached_property
    def form(self) -> Form:
        running, m = self.running, self.problem.system.inputs
        exponents = [running.polynomial.exponents if running.polynomial else np.zeros((0, m), np.intp)]
        exponents += [np.eye(m, dtype=np.intp)[self._pairs].sum(axis=0)]
        return Form(running.absolute is not None, tuple(each.controls for each in running.norms), np.vstack(exponents))

    @cached_property
    def minimum(self) -> Minimum:
        typical = self.motion.control_size if self.motion else None
        slack = np.where(self._leaks > 0, np.inf, VANISHING * self._rate_size)
        return Minimum(self.problem.controls, self.form, slack, typical)

    @property
    def _tie_size(self) -> float:
        """Where two controls tie, the rounding of the rates shows in the bound though all its terms may be zero."""
        m = self.problem.system.inputs
        pushes = np.vstack([np.eye(m), -np.eye(m)]) * self._rate_size
        worst = Minimum(self.problem.controls, Form(), np.zeros(m)).at(pushes)
        return 1e-3 * float(abs(worst[np.isfinite(worst)]).sum()) * (self.end - self.problem.start)

    @cached_property
    def _rate_size(self) -> Array:
        size = input_rate_size(self.problem, self.breaks, self.costate_size)
        size = size + sizes(self.integrand[0])[: len(size)]
        return size + (sizes(self.density) @ abs(self.limits[1].at(self._samples)).max(axis=0) if self.density else 0)

    @cached_property
    def _leaks(self) -> Array:
        """For each control, the integral of its rate towards a side with no bound, where that is only mesh error."""
        region, m = self.problem.controls, self.problem.system.inputs
        if not self.on_a_mesh:
            return np.zeros(m)
        times, shares = (each.ravel() for each in quadrature(self.breaks, PRODUCT_DEGREE))
        weights = self.integrand[0](times)
        outward = np.maximum(-weights[:, :m] * np.isinf(region.upper), weights[:, :m] * np.isinf(region.lower))
        leaks = shares @ np.maximum(outward - (weights[:, m : 2 * m] if self.form.absolute else 0), 0)
        alone = np.isin(np.arange(m), Minimum(region, self.form, np.zeros(m)).alone)
        return np.where(alone & (leaks <= VANISHING_ON_A_MESH * self._rate_size * shares.sum()), leaks, 0.0)

    @property
    def _leak_charge(self) -> float:
        return float(self._leaks @ self.motion.control_size) if self.motion else 0.0

    @cached_property
    def _tolerance(self) -> float:
        weights = self.integrand[0]
        times, shares = quadrature(self.breaks, 2)
        values = self.minimum.at(weights(times.ravel()))
        size = shares.ravel() @ np.where(np.isfinite(values), abs(values), 0) + self.final.size + self.at_start()[1]
        return PRECISION * float(size + (self.motion.trajectory.running_size if self.motion else 0))

    @cached_property
    def _samples(self) -> Array:
        return quadrature(problem_mesh(self.problem, self.end), 3)[0].ravel()

    @cached_property
    def _pairs(self) -> Any:
        """The products u[i] u[j] that completing the square of the state cost leaves behind."""
        n = self.problem.system.states
        crossed: Any = (
            self.running.quadratic.at(self._samples)[:, :n, n:].any(axis=(0, 1)) if self.running.quadratic else []
        )
        return np.array(np.nonzero(np.triu(np.outer(crossed, crossed))))

    def _cancelling(self) -> Array:
        """A small share of what the state cost and the limits would add to the costate if nothing cancelled."""
        terms = np.zeros(self.problem.system.states)
        if self.reference and self.running.quadratic:
            rates = abs(self.running.quadratic.at(self._samples)).max(axis=0) @ sizes(self.reference)
            terms += rates[: len(terms)] * (self.end - self.problem.start)
        if self.density:
            terms += self.density.integrals().sum(axis=0) @ abs(self.limits[0].at(self._samples)).max(axis=0)
        return 1e-3 * terms

    def _state_rates(self, times: Array) -> Array:
        rates = np.zeros((len(times), self.problem.system.states))
        if self.running.state:
            rates += self.problem.sign * self.running.state.at(times)
        if self.reference:
            rates += self._tangent(times)
        if self.density:
            rates += apply(self.limits[0], times, self.density(times), transposed=True)
        return rates

    def _tangent(self, times: Array) -> Array:
        """The slope in x of the state cost at the reference."""
        assert self.running.quadratic and self.reference
        slope = apply(self.running.quadratic, times, self.reference(times))
        return np.asarray(2 * self.problem.sign * slope[:, : self.problem.system.states])

    def _integrand(self, times: Array) -> Array:
        system, running, s, n = self.problem.system, self.running, self.problem.sign, self.problem.system.states
        p = self.costate(times)
        linear = apply(system.B, times, p, transposed=True) + (s * running.control.at(times) if running.control else 0)
        rate = (p * system.c.at(times)).sum(axis=1) + (s * running.constant.at(times) if running.constant else 0)
        others = [running.absolute, *(each.weight for each in running.norms)]
        others += [running.polynomial.weights] if running.polynomial else []
        weights = [s * each.at(times).reshape(len(times), -1) for each in others if each]
        if self.density:
            density = self.density(times)
            linear += apply(self.limits[1], times, density, transposed=True)
            rate -= (density * self.limits[2].at(times)).sum(axis=1)
        if self.reference and running.quadratic:
            # x·Qx + 2 x·Nu = (x + Ku)·Q(x + Ku) - u·N'Ku, where QK = N, and the first part lies above its tangent.
            slope, (x, u) = self._tangent(times), np.split(self.reference(times), [n], axis=1)
            rate -= (slope * x).sum(axis=1) / 2
            if self._pairs.size:
                matrices = s * running.quadratic.at(times if running.quadratic.varies else times[:1])
                K = completing_gain(matrices, n)
                along_u = (slope[:, None] @ K)[:, 0]
                linear, rate = linear + along_u, rate - (along_u * u).sum(axis=1) / 2
                i, j = self._pairs
                left = -(matrices[:, n:, :n] @ K)[:, i, j] * np.where(i == j, 1, 2)
                weights.append(np.broadcast_to(left, (len(times), len(i))))
        return np.hstack([linear, *weights, rate[:, None]])

    def _density(self) -> Piecewise | None:
        if not self.limits or self.certificate.get("limit_density") is None:
            return None
        density = saved_function(self.certificate["limit_density"], self.limits[2].shape[0])
        if density.breaks[0] > self.problem.start or density.breaks[-1] < self.end:
            raise ValueError("the multipliers of the limits do not cover the horizon")
        for row, noise in enumerate(1e-10 * sizes(density)):
            if greatest(Piecewise(density.breaks, -density.coefficients[:, :, row]), noise, noise) > noise:
                raise ValueError("a multiplier of a limit is negative")
        return density

    def _atoms(self) -> tuple[dict[float, Array], dict[float, float]]:
        """By time: the jump of the costate, and the constant that it costs."""
        atoms = self.certificate.get("limit_atoms")
        if not self.limits or not atoms or not len(atoms["times"]):
            return {}, {}
        times, owner = np.unique(finite(atoms["times"], (-1,)), return_inverse=True)
        weights = np.zeros((len(times), self.limits[2].shape[0]))
        np.add.at(weights, owner, finite(atoms["weights"], (len(owner), weights.shape[1])))
        on_control = self.limits[1].at(times).any(axis=2)
        if weights.min() < 0 or weights[on_control].any() or times[0] < self.problem.start or times[-1] > self.end:
            raise ValueError("a point multiplier is negative, outside the horizon, or on a limit of the control")
        jumps = apply(self.limits[0], times, weights, transposed=True)
        charges = -(weights * self.limits[2].at(times)).sum(axis=1)
        return dict(zip(times.tolist(), jumps, strict=True)), dict(zip(times.tolist(), charges.tolist(), strict=True))


_PARTS = ("state", "control", "bound")


def _stacked(parts: list[Coefficient]) -> Coefficient:
    shape = (sum(part.shape[0] for part in parts), *parts[0].shape[1:])
    return combine(parts, lambda *stacks: np.concatenate(stacks, axis=1), shape)


def completing_gain(matrices: Array, n: int) -> Array:
    """K with QK = N, for a stack of matrices [[Q, N], [N', 0]]."""
    scale = np.sqrt(abs(matrices[:, :n, :n].diagonal(axis1=1, axis2=2)))[:, :, None]
    scale = np.where(scale > 0, scale, 1.0)
    inverse = np.linalg.pinv(matrices[:, :n, :n] / scale / scale.swapaxes(1, 2), rcond=1e-13, hermitian=True)
    return np.asarray(inverse @ (matrices[:, :n, n:] / scale) / scale)


def input_rate_size(problem: ControlProblem, breaks: Array, costate_size: Array) -> Array:
    """The size of the terms of B'p."""
    B = problem.system.B
    times = np.linspace(breaks[0], breaks[-1], 33)[1::2] if B.varies else breaks[:1]
    return np.asarray(costate_size @ abs(B.at(times)).max(axis=0))


def least_at_start(problem: ControlProblem, multipliers: Any, costate: Array, size: Array) -> tuple[float, float]:
    """The least of costate·x over the initial set, by way of the multipliers of its rows, and the size of its terms."""
    region = problem.initial
    rows = multiplier_terms(region, {**(multipliers or {}), "bounds": None})
    slope = (costate + rows.slope)[None, None]
    least = on_intervals(slope, 0 * slope, region.lower, region.upper, VANISHING * (size + rows.slope_size)).values
    ends = np.nan_to_num(abs(np.array([region.lower, region.upper])), posinf=0).max(axis=0)
    return float(least.item()) + rows.constant, float(abs(slope[0, 0]) @ ends) + rows.size
