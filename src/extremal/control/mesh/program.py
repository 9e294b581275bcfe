"""The convex program on one mesh: state it, solve it, and read the motion and the costate from its answer."""

from typing import Any

import numpy as np

from extremal.control.mesh import basis
from extremal.control.mesh.basis import Mask
from extremal.control.mesh.cones import Block, ConeProgram, Quadric
from extremal.control.mesh.controls import Faces, charge_kinks, constrain_controls
from extremal.control.mesh.hints import Hints
from extremal.control.mesh.limits import EndRows, LimitRows
from extremal.control.mesh.newton import Tangents, minimize
from extremal.control.mesh.objective import CurvedTerms, state_terms
from extremal.control.mesh.pieces import Pieces
from extremal.control.mesh.solution import MIXED, OFF, ON, Solution, greatest_size
from extremal.control.mesh.stretch import stretch_terms, stretching_steps
from extremal.engines.clarabel import ConeAnswer
from extremal.model.arrays import Array
from extremal.model.bernstein import along
from extremal.model.piecewise import quadrature
from extremal.model.run import Run

_SMOOTHING = 1e-5


class MeshProgram:
    def __init__(self, pieces: Pieces, hints: Hints) -> None:
        task, self.pieces, self.guess = pieces.task, pieces, hints.motion
        self.program = program = ConeProgram(pieces.size)
        force, drift = stretch_terms(pieces, *self.guess) if task.aim == "time" and self.guess else (None, None)
        self.state = pieces.state_map(force)
        self.tangents: Tangents | None = None
        self.links = self._link_pieces()
        first, last = (np.append(pieces.state_columns[end], pieces.shared_columns[end]) for end in (0, -1))
        self.initial = EndRows(program, task.initial, pieces.scales.x, first, elastic=False)
        self.final = EndRows(program, task.final, pieces.scales.x, last, elastic=task.is_elastic)
        self.limits = LimitRows(program, pieces, self.state, drift, hints)
        self.terms, self.faces = charge_kinks(program, pieces)
        self.faces += constrain_controls(program, pieces, hints)
        self.terms += state_terms(pieces, self.state)
        if pieces.degree and task.labels and task.m:
            program.preference = _against_ripples(pieces)
        if task.aim == "cost":
            program.require("zero", np.array([[[1.0, -task.leeway]]]), pieces.shared_columns)
        else:
            shared = pieces.shared_columns
            program.require("zero", np.array([[[1.0, -1.0, 0.0]]]), np.hstack([shared[:-1], shared[1:]]))
            # A miss cannot fall below zero, and one step may at most halve the horizon.
            program.require("nonnegative", np.array([[[-1.0, 0.0 if task.aim == "miss" else -0.5]]]), shared[:1])
            if task.aim == "time" and (room := (task.problem.end - task.end) / (task.end - task.corners[-2])) < 1e3:
                program.require("nonnegative", np.array([[[1.0, -room]]]), shared[:1])
            self.terms.append(Quadric(shared[:1], np.ones((1, 1))))

    def _link_pieces(self) -> Block:
        pieces, n = self.pieces, self.pieces.task.n
        ends = along(basis.at_ends(basis.STATE_DEGREE)[1:], self.state)[:, 0]
        ends[abs(ends) < 1e-16] = 0
        maps = np.concatenate([np.broadcast_to(-np.eye(n), (pieces.count, n, n)), ends], axis=2)
        return self.program.require("zero", maps, np.hstack([pieces.state_columns[1:], pieces.columns]))

    def solve(self, run: Run) -> ConeAnswer:
        pieces, curved, start = self.pieces, CurvedTerms(self.pieces), None
        if self.guess and not curved.exact:
            state, control = self.guess
            start = np.zeros(pieces.size)
            start[pieces.state_columns] = state(pieces.breaks) / pieces.scales.x
            u = control(quadrature(pieces.steps, len(basis.NODES))[0]) / pieces.scales.u
            start[pieces.step_columns] = (
                basis.to_bernstein(pieces.degree) @ basis.from_nodes(pieces.degree) @ u
            ).reshape(len(u), -1)
        answer, self.tangents = minimize(self.program, self.terms, curved, start, run)
        return answer

    def motion(self, point: Array, one: float = 1.0) -> tuple[Array, Array, Array]:
        """`x`, `points` and `nodes` of a solution; or with `one` zero, of a ray."""
        pieces, scales = self.pieces, self.pieces.scales
        w = np.column_stack([point[pieces.columns], np.full(pieces.count, one)])
        x = (self.state @ w[:, None, :, None])[..., 0] * scales.x
        points = point[pieces.step_columns].reshape(len(pieces.leaders), pieces.degree + 1, pieces.task.m) * scales.u
        points /= 1 + stretching_steps(pieces)[:, None, None] * point[pieces.shared_columns[0, 0]]
        return x, points, point[pieces.state_columns] * scales.x

    def solution(self, answer: ConeAnswer) -> Solution:
        pieces, dual = self.pieces, answer.dual * (abs(answer.dual) > 1e-15 * self.program.unit)
        x, points, nodes = self.motion(self._tidied(answer.x))
        u = basis.from_nodes(pieces.degree) @ pieces.shapes @ points[pieces.step]
        ends = basis.at_ends(basis.STATE_DEGREE)[1] @ x
        size = greatest_size(x) + 1e-5 * pieces.scales.x
        density, atoms = self.limits.density(dual), self.limits.at_points(dual) / self.limits.sizes
        initial, final = self.initial.multipliers(dual), self.final.multipliers(dual)
        tangents = self.tangents.mixture(dual) if self.tangents else (nodes[-1:], np.ones(1))
        p, costate_defect = self._costate(dual, x, u, tangents, density, atoms, initial, final)
        outer = [*self.limits.blocks, *self.initial.blocks, *self.final.blocks]
        return Solution(
            pieces,
            x,
            u,
            points,
            p,
            basis.from_nodes(basis.CONTROL_DEGREE) @ density,
            atoms,
            nodes,
            self.links.of(dual) / pieces.scales.x,
            self.program.unit,
            float(answer.x[pieces.shared_columns[0, 0]]),
            initial,
            final,
            tangents,
            _slackness(answer, outer),
            _slackness(answer, [each.block for each in self.faces]),
            float((abs(ends - nodes[1:]).sum(axis=0) / size).max()),
            costate_defect,
            *self._activity(answer),
        )

    def _tidied(self, point: Array) -> Array:
        """What lies on a bound up to the engine's last digits is put exactly on it."""
        pieces, task, point = self.pieces, self.pieces.task, point.copy()
        for end, region in ((0, task.initial.region), (-1, task.final.region)):
            x = point[pieces.state_columns[end]]
            inside = np.clip(x, region.lower / pieces.scales.x, region.upper / pieces.scales.x)
            point[pieces.state_columns[end]] = np.where(abs(inside - x) < 1e-10, inside, x)
        u = point[pieces.step_columns].reshape(len(pieces.leaders), pieces.degree + 1, task.m)
        growth = 1 + stretching_steps(pieces)[:, None, None] * point[pieces.shared_columns[0, 0]]
        noise = 1e-12 * (pieces.step_lengths.max() / pieces.step_lengths[:, None]).clip(1, 30)
        for level in (
            np.array([np.zeros(task.m), task.controls.region.lower, task.controls.region.upper]) / pieces.scales.u
        ):
            level = level * growth
            u = np.where((abs(u - level).max(axis=1) < noise)[:, None], level, u)
        point[pieces.step_columns] = u.reshape(pieces.step_columns.shape)
        return point

    def _costate(
        self,
        dual: Array,
        x: Array,
        u: Array,
        tangents: tuple[Array, Array],
        density: Array,
        atoms: Array,
        *ends: dict[str, Any],
    ) -> tuple[Array, float]:
        """Its coefficients, and how far it is from joining up and from meeting its conditions at both ends."""
        pieces, task, scale = self.pieces, self.pieces.task, self.pieces.scales.x
        running, sign, terminal = task.running, task.problem.sign, task.problem.terminal
        rates = (density[:, :, None] @ pieces.at(task.C))[:, :, 0]
        if running.state:
            rates += sign * pieces.at(running.state)
        if running.quadratic:
            z = np.concatenate([basis.at_nodes(basis.STATE_DEGREE) @ x, basis.at_nodes(pieces.degree) @ u], axis=2)
            rates += 2 * sign * (pieces.at(running.quadratic)[:, :, : task.n] @ z[..., None])[..., 0]
        jumps = (atoms[:, :, None] @ pieces.at(task.C, pieces.end_times))[:, :, 0] * scale
        initial, final = scale * task.initial.slope(ends[0]), scale * task.final.slope(ends[1])
        pull = (
            sign * scale * (tangents[1] @ np.array([terminal.gradient(at) for at in tangents[0]]))
            if terminal
            else 0 * scale
        )
        after = np.vstack([self.links.of(dual)[:-1], final + pull])
        p = pieces.costate(after + jumps[:, 1], rates * scale)
        before = basis.at_ends(basis.STATE_DEGREE)[0] @ p + jumps[:, 0]
        misses = abs(before - np.vstack([-initial, after[:-1]])).sum(axis=0).max()
        terms = abs(p).max() + abs(pull).max() + 1e-3 * self.program.unit
        return p / scale, float(misses / terms)

    def _activity(self, answer: ConeAnswer) -> tuple[Array, Mask, Mask, Mask]:
        """Which faces bind where: `status`, `touched`, `involved` and `is_limit` of a solution."""
        pieces, task = self.pieces, self.pieces.task
        dual = answer.dual / self.program.unit
        shares = (pieces.lengths / pieces.lengths.max())[:, None, None]
        status = [_status(_binding(each, dual, answer.slack, pieces.step_lengths)) for each in self.faces]
        of_limits = np.zeros((pieces.count, len(task.labels)), np.intp)
        masses = self.limits.at_points(dual)
        floor = 1e-7 + 1e-4 * masses.max(axis=(0, 1))
        for rows, _, block in self.limits.means:
            floor[rows] = np.maximum(floor[rows], 1e-4 * block.of(dual).max(axis=(0, 1)))
            of_limits[:, rows] = _status(block.of(dual) / shares > 1e2 * block.of(answer.slack) + floor[rows])
        bearing = masses > 1e2 * self.limits.at_points(answer.slack) + floor
        own = sum(len(each.controls) for each in self.faces)
        touched = np.zeros((pieces.count + 1, own + len(task.labels)), bool)
        touched[:-1, own:] = bearing[:, 0]
        touched[1:, own:] |= bearing[:, 1]
        involved = np.vstack([*(each.controls for each in self.faces), task.steering])
        mean = np.add.reduceat(of_limits * pieces.lengths[:, None], pieces.leaders) / pieces.step_lengths[:, None]
        of_limits = np.where(mean > 0.95 * ON, ON, np.where(mean > 0.05, MIXED, OFF))
        return (
            np.hstack([*status, of_limits]),
            touched[np.append(pieces.leaders, -1)],
            involved,
            np.arange(len(involved)) >= own,
        )


def _against_ripples(pieces: Pieces) -> Quadric:
    """Where the cost leaves the control open, its two highest terms could ripple through a limit unseen."""
    highest = np.kron(basis.from_bernstein(pieces.degree)[-2:], np.eye(pieces.task.m))
    weights = _SMOOTHING * (pieces.step_lengths / pieces.step_lengths.max()) ** 2
    return Quadric(
        pieces.step_columns, np.zeros(pieces.step_columns.shape), weights[:, None, None] * (highest.T @ highest)
    )


def _binding(faces: Faces, dual: Array, slack: Array, lengths: Array) -> Mask:
    z, s, shares = faces.block.of(dual), faces.block.of(slack), (lengths / lengths.max())[:, None, None]
    if faces.curved:
        # A ball binds on its surface, and a norm at its tip.
        inside = s[..., :1] - np.linalg.norm(s[..., 1:], axis=2, keepdims=True)
        return np.asarray((s[..., :1] < 1e-6) | ((inside < 1e-6) & (np.ptp(s[..., 0]) < 1e-9)))
    return np.asarray((s < 1e-9) | ((z / shares > s) & (s < 1e-4)))


def _status(binding: Mask) -> Array:
    """One coefficient at an end that differs from the rest only shows a junction close by."""
    inner = binding[:, 1:-1] if binding.shape[1] > 4 else binding
    return np.where(inner.all(axis=1), ON, np.where(inner.any(axis=1), MIXED, OFF))


def _slackness(answer: ConeAnswer, blocks: list[Block]) -> float:
    return float(sum(abs(answer.dual[block.rows] @ answer.slack[block.rows]) for block in blocks))
