"""Hold the answer on a mesh against the problem in continuous time, piece by piece.

Along the computed costate the Lagrangian no longer depends on the state. So the value exceeds the dual bound by the
integral of H(u) - min H, for the Hamiltonian H, plus the sum of multiplier times slack. No term of it is negative.
"""

from functools import cached_property

import numpy as np

from extremal.control.laws.choice import choose_laws
from extremal.control.laws.groups import NoLaw
from extremal.control.laws.law import Law
from extremal.control.laws.lifting import Lifting
from extremal.control.mesh import basis
from extremal.control.mesh.solution import Solution, greatest_size
from extremal.control.mesh.task import completing_gain
from extremal.dynamics.roots import highest, zeros
from extremal.model.arrays import Array, Indices
from extremal.model.piecewise import Piecewise, interpolate, quadrature

_CAP = 1.001  # an unbounded control with no curvature is charged for its rate at its own greatest size
_VANISHING = 2e-8  # and that charge must be below this share of the rate's terms


class Audit:
    """Values are those of minimising: the user's times the problem's sign."""

    def __init__(self, solution: Solution, safe: bool = False) -> None:
        self.safe = safe  # then the multipliers prove nothing
        self.solution, self.pieces, self.task = solution, solution.pieces, solution.pieces.task
        self.control_size = np.maximum(solution.control_size, 1e-2 * self.pieces.scales.u)

    @cached_property
    def running_cost(self) -> tuple[float, float]:
        """The integral in the user's sense, and the size of its terms."""
        solution, running = self.solution, self.task.running
        if not running.coefficients:
            return 0.0, 0.0
        kinked = running.absolute or running.norms
        breaks = np.union1d(solution.breaks, zeros(solution.control)) if kinked else solution.breaks
        degree = running.polynomial.exponents.sum(axis=1).max() if running.polynomial else 0
        times, weights = (each.ravel() for each in quadrature(breaks, int(np.clip(4 * degree + 1, 13, 40))))
        terms = running.terms(times, solution.state(times), solution.control(times))
        return float(weights @ terms.sum(axis=1)), float(weights @ abs(terms).sum(axis=1))

    @cached_property
    def objective(self) -> tuple[float, float]:
        """The value, and the size of its terms."""
        solution, problem = self.solution, self.task.problem
        if self.task.aim != "cost":
            return solution.shared, 1.0
        value, size = self.running_cost
        if problem.terminal:
            value, size = (
                value + problem.terminal(solution.nodes[-1]),
                size + problem.terminal.term_size(solution.state_size),
            )
        return problem.sign * value, size

    @cached_property
    def drift(self) -> float:
        """To first order, what the value gains from the rounding by which the pieces miss each other and the start."""
        solution, initial = self.solution, self.task.initial
        misses = basis.at_ends(basis.STATE_DEGREE)[1] @ solution.x - solution.nodes[1:]
        outside = initial.slope(solution.initial) @ solution.nodes[0] - initial.height(solution.initial)
        return abs(float((solution.links * misses).sum())) + max(float(outside), 0.0)

    @cached_property
    def roughness(self) -> Array:
        """By piece: the last coefficient of state or costate, as a share of its size."""
        x, p, scale = self.solution.x, self.solution.p, self.pieces.scales.x
        costate_size = greatest_size(p) * scale
        of_state = abs(x[:, -1]) / (self.solution.state_size + 1e-4 * scale)
        if self.safe:
            return np.asarray(of_state.max(axis=1))
        of_costate = (
            abs(p[:, -1]) * scale / (costate_size + 1e-3 * costate_size.max() + 1e-3 * self.objective[1] + 1e-300)
        )
        return np.asarray(np.maximum(of_state, of_costate).max(axis=1))

    @cached_property
    def excess(self) -> Array:
        """By piece and limit: the most by which it is broken at any time, as a share of its terms."""
        solution, task = self.solution, self.task
        if not task.labels:
            return np.zeros((self.pieces.count, 0))
        if task.limits_vary:
            over = interpolate(self._over, solution.breaks)
        else:
            C, D, b = (task.sampled(each)[0] for each in (task.C, task.D, task.b))
            series = solution.x @ C.T
            series[:, : solution.u.shape[1]] += solution.u @ D.T
            series[:, 0] -= b
            over = basis.as_piecewise(solution.breaks, series)
        terms = task.envelope(task.C) @ solution.state_size + task.envelope(task.D) @ solution.control_size
        shares = highest(over) / (terms + task.envelope(task.b) + 1e-300)
        return np.where(self.pieces.breaks[1:, None] > task.limits_until, 0.0, shares)

    def _over(self, times: Array) -> Array:
        task, x, u = self.task, self.solution.state(times), self.solution.control(times)
        return np.asarray(
            (task.C.at(times) @ x[..., None] + task.D.at(times) @ u[..., None])[..., 0] - task.b.at(times)
        )

    @cached_property
    def overshoot(self) -> Array:
        """By piece: how far the control leaves its set, as a share of the terms."""
        shape, solution = self.task.controls, self.solution
        used = solution.points[self.pieces.step] @ shape.rows.T - shape.sides
        used[..., : shape.equalities] = abs(used[..., : shape.equalities])
        worst = (used / (abs(shape.rows) @ solution.control_size + abs(shape.sides) + 1e-300)).max(
            axis=(1, 2), initial=0
        )
        for each in shape.ellipsoids:
            square = interpolate(
                lambda t, ball=each: ((solution.control(t) @ ball.rows.T - ball.middle) ** 2).sum(1, keepdims=True),  # type: ignore[misc]
                solution.breaks,
            )
            terms = each.radius + np.linalg.norm(abs(each.rows) @ solution.control_size) + 1e-300
            worst = np.maximum(worst, (np.sqrt(highest(square)[:, 0].clip(min=0)) - each.radius) / terms)
        return np.asarray(worst)

    def rates(self, times: Array) -> Array:
        """The part of the Hamiltonian's slope in u that the state, the costate and the limits make."""
        solution, task, n = self.solution, self.task, self.task.n
        rates = (solution.costate(times)[:, None] @ task.system.B.at(times))[:, 0]
        if not task.orders.all():
            rates += (solution.density(times)[:, None] @ task.D.at(times))[:, 0]
        if task.running.quadratic and task.control_cost.polynomial is not task.running.polynomial:
            matrices = task.running.quadratic.at(times if task.running.quadratic.varies else times[:1])
            completed = (
                solution.state(times)[..., None] + completing_gain(matrices, n) @ solution.control(times)[..., None]
            )
            rates += 2 * task.problem.sign * (matrices[:, n:, :n] @ completed)[..., 0]
        return np.asarray(rates)

    @cached_property
    def laws(self) -> list[Law]:
        """Empty with a grid, and where no law fits."""
        task = self.task
        try:
            return (
                choose_laws(task.problem.controls, Lifting(task.problem, task.control_cost), self.control_size, _CAP)
                if self.pieces.degree
                else []
            )
        except NoLaw:
            return []

    @cached_property
    def replies(self) -> list[tuple[Indices, Piecewise, bool]]:
        """For each group of controls: its members, the minimiser of the Hamiltonian, and whether a cap held it."""
        task = self.task
        if not self.laws:
            return []
        lifting = Lifting(task.problem, task.control_cost)

        def weights(times: Array) -> Array:
            total = lifting.at(times)
            total[:, : task.m] += self.rates(times)
            return total

        table, replies = interpolate(weights, self.solution.breaks), []
        for law in self.laws:
            own = table.coefficients[:, :, None, np.append(law.controls, task.m + 1 + law.costs)]
            reply = law.reply(Piecewise(table.breaks, np.array(own, order="C")), np.ones(1))
            best = reply.control()
            replies.append(
                (law.controls, Piecewise(best.breaks, best.coefficients[..., : len(law.controls)]), reply.capped)
            )
        return replies

    def minimiser(self, times: Array) -> Array:
        best = np.empty((len(times), self.task.m))
        for controls, own, _ in self.replies:
            best[:, controls] = own(times)
        return best

    @cached_property
    def _against_the_minimiser(self) -> tuple[Array, Array]:
        solution, task, count = self.solution, self.task, self.pieces.count
        if not self.laws:
            # Constant controls meet their constraints exactly, so the program's own multipliers tell the gap.
            return np.full(count, solution.control_slackness / count), np.zeros(count)
        breaks = np.unique(np.concatenate([solution.breaks, *(best.breaks for _, best, _ in self.replies)]))
        if task.running.absolute or task.running.norms:
            breaks = np.union1d(breaks, zeros(solution.control))
        times, weights = quadrature(breaks, 13)
        piece, flat = solution.state.piece_at(breaks[:-1]), times.ravel()
        u = solution.control(flat)
        best = self.minimiser(flat)
        saved = (task.control_cost.terms(flat, None, u) - task.control_cost.terms(flat, None, best)).sum(axis=1)
        above = (self.rates(flat) * (u - best)).sum(axis=1) + task.problem.sign * saved
        errors = np.zeros(count)
        np.maximum.at(errors, piece, (abs(u - best) / self.control_size).reshape(len(piece), -1).max(axis=1))
        gaps = np.bincount(piece, (weights * above.reshape(times.shape)).sum(axis=1), count)
        return abs(gaps.astype(float)), errors

    @property
    def gaps(self) -> Array:
        """By piece: the integral of H(u) - min H."""
        return self._against_the_minimiser[0]

    @property
    def control_errors(self) -> Array:
        """By piece: how far the control is from the minimiser, as a share of its size."""
        return self._against_the_minimiser[1]

    @property
    def gap(self) -> float:
        return float(self.gaps.sum()) + self.solution.slackness + self._above_the_tangents

    @cached_property
    def _above_the_tangents(self) -> float:
        final, x, (places, weights) = self.task.problem.terminal, self.solution.nodes[-1], self.solution.tangents
        if final is None:
            return 0.0
        return float(abs(weights @ [final(x) - final(at) - final.gradient(at) @ (x - at) for at in places]))

    @property
    def is_conclusive(self) -> bool:
        """Whether the gap rests on a true minimum of the Hamiltonian."""
        known = bool(self.laws) or not (self.pieces.degree and self.task.m)
        return known and not any(law.doubt for law in self.laws) and self.rates_vanish

    @property
    def rates_vanish(self) -> bool:
        """Whether each control that could run off to infinity has no reason to, up to rounding."""
        if not any(capped for _, _, capped in self.replies):
            return True
        solution, task = self.solution, self.task
        # Along a limit the costate may be zero only because the limit's pull cancels the rest of its rate.
        pulls = solution.density.integrals().sum(axis=0) @ task.envelope(task.C)
        terms = (greatest_size(solution.p) + 1e-3 * pulls) @ task.envelope(task.system.B) @ self.control_size
        return bool(self.gaps.sum() <= _VANISHING * (terms * self.pieces.lengths.sum() + 1e-2 * self.objective[1]))
