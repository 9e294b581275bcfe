"""The convex program on one mesh: state it, solve it, and read the motion and the costate from its answer."""

from typing import Any

import numpy as np

from extremal.control.mesh import basis
from extremal.control.mesh.cones import Block, ConeProgram, Quadric
from extremal.control.mesh.controls import Faces, Kinks, charge_kinks, constrain_controls
from extremal.control.mesh.limits import EndRows, LimitRows
from extremal.control.mesh.objective import CurvedTerms, minimize, state_terms
from extremal.control.mesh.pieces import Pieces
from extremal.control.mesh.solution import MIXED, OFF, ON, Solution, greatest_size
from extremal.control.mesh.stretch import stretch_terms
from extremal.engines.clarabel import ConeAnswer
from extremal.model.arrays import Array
from extremal.model.bernstein import along
from extremal.model.piecewise import Piecewise
from extremal.model.run import Run

Motion = tuple[Piecewise, Piecewise]  # a state and a control


class MeshProgram:
    """`guess` is the motion about which whatever is not linear or quadratic is expanded."""

    def __init__(self, pieces: Pieces, guess: Motion | None, kinks: Kinks | None = None, safe: bool = False) -> None:
        task, self.pieces, self.guess = pieces.task, pieces, guess
        self.program = program = ConeProgram(pieces.size)
        force, drift = stretch_terms(pieces, *guess) if task.aim == "time" and guess else (None, None)
        self.state = pieces.state_map(force)
        self.links = self._link_pieces()
        shared = pieces.columns[0, -1:]
        first, last = (np.append(pieces.state_columns[end], shared) for end in (0, -1))
        self.initial = EndRows(program, task.initial, pieces.scales.x, first, elastic=False)
        self.final = EndRows(program, task.final, pieces.scales.x, last, elastic=task.aim == "miss")
        self.limits = LimitRows(program, pieces, self.state, drift, safe)
        self.terms, self.faces = charge_kinks(program, pieces)
        self.faces += constrain_controls(program, pieces, kinks)
        self.terms += state_terms(pieces, self.state)
        if task.aim == "cost":
            program.require("zero", np.array([[[1.0, 0.0]]]), shared[None])
        else:
            # A miss cannot fall below zero, and one step may at most halve the horizon.
            program.require("nonnegative", np.array([[[-1.0, 0.0 if task.aim == "miss" else -0.5]]]), shared[None])
            self.terms.append(Quadric(shared[None], np.ones((1, 1))))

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
            series = basis.from_nodes(pieces.degree) @ control(pieces.times) / pieces.scales.u
            start[pieces.control_columns] = series.reshape(pieces.count, -1)
        return minimize(self.program, self.terms, curved, start, run)

    def motion(self, point: Array, one: float = 1.0) -> tuple[Array, Array, Array]:
        """The coefficients of state and control, and the state at the breaks. With `one` zero, those of a ray."""
        pieces, scales = self.pieces, self.pieces.scales
        w = np.column_stack([point[pieces.columns], np.full(pieces.count, one)])
        x = (self.state @ w[:, None, :, None])[..., 0] * scales.x
        u = point[pieces.control_columns].reshape(pieces.count, pieces.degree + 1, pieces.task.m) * scales.u
        return x, u, point[pieces.state_columns] * scales.x

    def solution(self, answer: ConeAnswer) -> Solution:
        pieces, dual = self.pieces, answer.dual
        x, u, nodes = self.motion(self._tidied(answer.x))
        ends = basis.at_ends(basis.STATE_DEGREE)[1] @ x
        size = greatest_size(x) + 1e-5 * pieces.scales.x
        density, atoms = self.limits.density(dual), self.limits.at_points(dual) / self.limits.sizes
        initial, final = self.initial.multipliers(dual), self.final.multipliers(dual)
        p, costate_defect = self._costate(dual, x, u, nodes[-1], density, atoms, initial, final)
        outer = [*self.limits.blocks, *self.initial.blocks, *self.final.blocks]
        return Solution(
            pieces,
            x,
            u,
            p,
            basis.from_nodes(basis.CONTROL_DEGREE) @ density,
            atoms,
            nodes,
            float(answer.x[pieces.size - 1]),
            initial,
            final,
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
        u = point[pieces.control_columns].reshape(pieces.count, pieces.degree + 1, task.m)
        noise = 1e-11 * (pieces.lengths.max() / np.bincount(pieces.step, pieces.lengths)[pieces.step, None]).clip(1, 1e3)
        for level in (0 * pieces.scales.u, task.controls.region.lower, task.controls.region.upper):
            flat = np.zeros(u.shape[1:])
            flat[0] = level / pieces.scales.u
            u = np.where((abs(u - flat).sum(axis=1) < noise)[:, None], flat, u)
        point[pieces.control_columns] = u.reshape(pieces.count, -1)
        return point

    def _costate(
        self, dual: Array, x: Array, u: Array, last: Array, density: Array, atoms: Array, *ends: dict[str, Any]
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
        initial, final = (
            scale * (given["bounds"] + given["rows"] @ shape.region.matrix + sum(given["curved"]))
            for given, shape in zip(ends, (task.initial, task.final), strict=True)
        )
        pull = sign * scale * terminal.gradient(last) if terminal else 0 * scale
        after = np.vstack([self.links.of(dual)[:-1], final + pull])
        p = pieces.costate(after + jumps[:, 1], rates * scale)
        before = basis.at_ends(basis.STATE_DEGREE)[0] @ p + jumps[:, 0]
        misses = abs(before - np.vstack([-initial, after[:-1]])).sum(axis=0).max()
        terms = abs(p).max() + abs(pull).max() + 1e-3 * self.program.unit
        return p / scale, float(misses / terms)

    def _activity(self, answer: ConeAnswer) -> tuple[Array, Array, Array, Array]:
        """Which faces bind where: `status`, `touched`, `involved` and `is_limit` of a solution."""
        pieces, task = self.pieces, self.pieces.task
        dual = answer.dual / self.program.unit
        shares = (pieces.lengths / pieces.lengths.max())[:, None, None]
        status = [_status(_binding(each, dual, answer.slack, shares, pieces)) for each in self.faces]
        of_limits = np.zeros((pieces.count, len(task.labels)), np.intp)
        for rows, _, block in self.limits.means:
            of_limits[:, rows] = _status(block.of(dual) / shares > 1e2 * block.of(answer.slack) + 1e-7)
        bearing = self.limits.at_points(dual) > 1e2 * self.limits.at_points(answer.slack) + 1e-7
        own = sum(len(each.controls) for each in self.faces)
        touched = np.zeros((pieces.count + 1, own + len(task.labels)), bool)
        touched[:-1, own:] = bearing[:, 0]
        touched[1:, own:] |= bearing[:, 1]
        involved = np.vstack([*(each.controls for each in self.faces), task.steering])
        return np.hstack([*status, of_limits]), touched, involved, np.arange(len(involved)) >= own


def _binding(faces: Faces, dual: Array, slack: Array, shares: Array, pieces: Pieces) -> Array:
    z, s = faces.block.of(dual)[pieces.step], faces.block.of(slack)[pieces.step]
    if faces.curved:
        # A ball binds on its surface, and a norm at its tip.
        inside = s[..., :1] - np.linalg.norm(s[..., 1:], axis=2, keepdims=True)
        return np.asarray((s[..., :1] < 1e-6) | ((inside < 1e-6) & (np.ptp(s[..., 0]) < 1e-9)))
    return np.asarray((s < 1e-9) | ((z / shares > s) & (s < 1e-4)))


def _status(binding: Array) -> Array:
    """One coefficient at an end that differs from the rest only shows a junction close by."""
    inner = binding[:, 1:-1] if binding.shape[1] > 4 else binding
    return np.where(inner.all(axis=1), ON, np.where(inner.any(axis=1), MIXED, OFF))


def _slackness(answer: ConeAnswer, blocks: list[Block]) -> float:
    return float(sum(abs(answer.dual[block.rows] @ answer.slack[block.rows]) for block in blocks))
