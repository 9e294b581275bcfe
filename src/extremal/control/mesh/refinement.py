"""Solve on one mesh after another, until the gap closes and every junction is a node.

The bound and the motion may come from different meshes. With a node exactly at a switch, the program's multipliers
are no longer unique, so the best bound comes from the mesh before, where a narrow bracket held the switch.
"""

import os
from dataclasses import dataclass

import numpy as np

from extremal.control.mesh import meshes
from extremal.control.mesh.audit import Audit
from extremal.control.mesh.controls import Kinks
from extremal.control.mesh.junctions import Zone, find_zones
from extremal.control.mesh.pieces import Pieces
from extremal.control.mesh.program import MeshProgram, Motion
from extremal.control.mesh.scales import guess_scales
from extremal.control.mesh.solution import MIXED, Solution
from extremal.control.mesh.stretch import stretched
from extremal.control.mesh.task import Task, nearest
from extremal.engines.clarabel import ConeAnswer
from extremal.model.arrays import Array
from extremal.model.conclusion import ZERO
from extremal.model.constraints import FEASIBILITY
from extremal.model.piecewise import Piecewise
from extremal.model.run import Run

_PRECISION = 2e-9  # the gap and the excess over a limit that are aimed for, unless `tol` asks for less
_RESOLVED = 3e-9  # the roughness that is aimed for; ten times as much is still trusted
_CONTROL_ERROR = 2e-7
_JOINED = 2e-9
_PATIENCE = 12  # rounds in which nodes may move; after that they are only added
_MOST_ROUNDS = 40


@dataclass
class Unsolved(Exception):
    """The program on a mesh has no point, or no minimum."""

    program: MeshProgram
    answer: ConeAnswer


class Refinement:
    """After `run_to_the_end`, `primal` is the best feasible motion and `dual` gives the best bound; either may be None."""

    def __init__(self, task: Task, run: Run, guess: Motion | None = None) -> None:
        self.task, self.run, self.guess = task, run, guess
        self.curvature = meshes.control_curvature(task)
        self.rates = meshes.modes(task, self.curvature)
        self.breaks, self.scales = meshes.first_mesh(task, self.rates, run.grid), guess_scales(task)
        self.precision = min(_PRECISION, run.tol / 10)
        self.primal: Audit | None = None
        self.dual: Audit | None = None
        self.last: Audit | None = None
        self.kinks: Kinks | None = None
        self.rounds = 0

    def run_to_the_end(self) -> None:
        errors: list[float] = []
        while self.rounds < _MOST_ROUNDS and not (self.run.expired and self.rounds):
            audit = self._solve(self.breaks)
            if audit is None:
                break
            solution = audit.solution
            zones = [] if self.run.grid else find_zones(solution, limits_only=self.curvature is not None)
            located = [zone for zone in zones if zone.time is not None] if self.rounds <= _PATIENCE else []
            if os.environ.get("DBG"): print(self.rounds, len(solution.breaks) - 1, f"val {audit.objective[0]:.12g} gap {audit.gap:.1e} slk {solution.slackness:.0e} exc {audit.excess.max(initial=0):.0e} ov {audit.overshoot.max():.0e} rough {audit.roughness.max():.0e} uerr {audit.control_errors.max():.0e} def {solution.state_defect:.0e} {solution.costate_defect:.0e}", [f"{z.time or -1:.9g}±{z.error:.0e}/{z.width:.0e}/{z.room:.0e}" for z in zones][:6])
            if self.task.aim == "miss" and self._miss_is_decided(audit):
                break
            wide = [zone for zone in located if not zone.is_narrow]
            parts = self._parts(audit, located, sparing=bool(wide))
            if not wide:
                self._keep(audit)
                settled = self._is_settled(audit, located)
                if settled and (sharp := self._sharpened(audit, located)):
                    self.primal = sharp
                    break
                if settled and self._is_closed() and not any(zone.width for zone in located):
                    break
                errors.append(self._error(audit))
                if self._has_stalled(errors):
                    break
            breaks = self._next_mesh(audit, located, parts)
            if len(breaks) > meshes.most_pieces(self.task) * (1 + bool(self.run.grid) * 1e3):
                break
            if np.array_equal(breaks, self.breaks):
                break
            self.breaks = breaks
        self._make_do()

    def _solve(self, breaks: Array, safe: bool = False) -> Audit | None:
        """Solve in units that fit the answer. None if the engine fails."""
        for _ in range(4):
            self.rounds += 1
            program = MeshProgram(Pieces(self.task, breaks, self.scales, self.run.grid), self.guess, None if safe else self.kinks, safe)
            answer = program.solve(self.run)
            if os.environ.get("DBG"): print("   ", answer.detail, answer.iterations, self.scales)
            if answer.status in ("infeasible", "unbounded") and self.last is None:
                raise Unsolved(program, answer)
            if answer.status in ("infeasible", "unbounded") or not np.isfinite(answer.x).all():
                return None
            solution = program.solution(answer)
            scales, change = self.scales.fitted(solution.state_size, solution.control_size)
            self.scales = scales if change > 10 else self.scales
            if change < 1e3:
                break
        self.last, self.guess = Audit(solution), self._moved(solution)
        if self.task.aim == "time":
            self.task = self.task.until(float(self.guess[0].breaks[-1]))
        return self.last

    def _moved(self, solution: Solution) -> Motion:
        breaks = self._stretched(solution, solution.breaks)
        return Piecewise(breaks, solution.state.coefficients), Piecewise(breaks, solution.control.coefficients)

    def _stretched(self, solution: Solution, times: Array) -> Array:
        return stretched(solution.pieces.task, times, solution.shared) if self.task.aim == "time" else times

    def _allowance(self, audit: Audit) -> float:
        """The gap that counts as closed."""
        value, size = audit.objective
        if self.task.aim != "cost":
            return self.precision
        return self.precision * (size if abs(value) <= ZERO * size else max(abs(value), 1e-6 * size))

    def _error(self, audit: Audit) -> float:
        """The worst of what is left, as a multiple of what is allowed."""
        limits = max(audit.excess.max(initial=0), audit.overshoot.max()) / self.precision
        return float(max(audit.gap / (self._allowance(audit) + 1e-300), limits, audit.roughness.max() / _RESOLVED))

    def _faults(self, audit: Audit, located: list[Zone]) -> tuple[Array, Array]:
        """By piece: whether it holds too much of the gap or breaks a constraint, and whether it is unresolved."""
        gaps, allowance, excess = audit.gaps, self._allowance(audit), audit.excess.copy()
        errors = audit.control_errors * (self.curvature is not None and self.rounds <= 2 * _PATIENCE)
        for zone in located:
            # These go once the junction is a node.
            excess[zone.first : zone.last, self.task.orders == 0] = 0
            errors[max(zone.first - 1, 0) : zone.last + 1] = 0
        faulty = (gaps > max(allowance / (2 * len(gaps)), 1e-2 * gaps.max())) & (gaps.sum() > allowance or not audit.rates_vanish)
        broken = np.maximum(excess.max(axis=1, initial=0), audit.overshoot)
        faulty |= (broken > max(self.precision, 1e-3 * broken.max())) | (errors > max(_CONTROL_ERROR, 1e-2 * errors.max()))
        return faulty, audit.roughness > _RESOLVED

    def _is_settled(self, audit: Audit, located: list[Zone]) -> bool:
        return not np.any(self._faults(audit, located))

    def _parts(self, audit: Audit, located: list[Zone], sparing: bool) -> Array:
        """Into how many parts to cut each piece. A junction's own pieces and neighbours wait for its bracket."""
        faulty, rough = self._faults(audit, located)
        mixed = (audit.solution.status == MIXED).any(axis=1)
        parts = np.where(faulty & mixed, 4, np.where(faulty | rough, 2, 1))
        for zone in located:
            if not zone.is_narrow:
                near = slice(max(zone.first - 3, 0), zone.last + 3)
                disturbance = 1e-3 * min(1.0, zone.width / zone.room) ** 2
                parts[near] = np.where((audit.roughness[near] > max(disturbance, _RESOLVED)) | (mixed[near] & faulty[near]), parts[near], 1)
        for zone in located:
            parts[zone.first : zone.last] = 1
        return np.asarray(parts)

    def _next_mesh(self, audit: Audit, located: list[Zone], parts: Array) -> Array:
        solution, task = audit.solution, audit.task
        faulty, rough = self._faults(audit, located)
        kinks = self._kinks(audit, located)
        self.kinks = Kinks(kinks, audit.minimiser) if self.rounds < _PATIENCE else None
        if len(kinks):
            # What a misplaced kink does to its piece and the next goes away when it becomes a node.
            misplaced = kinks[abs(kinks - solution.breaks[nearest(solution.breaks, kinks)]) > 1e-8 * solution.pieces.lengths[solution.control.piece_at(kinks)]]
            if len(misplaced) and self.rounds <= _PATIENCE / 2:
                parts = np.where(audit.roughness > 1e-5, parts, 1) if self.rounds < 3 else parts
                own = solution.control.piece_at(misplaced)
                parts[np.clip(np.concatenate([own - 1, own, own + 1]), 0, len(parts) - 1)] = 1
        radii = [_radius(zone, bool(faulty[zone.first - 1 : zone.last + 1].any())) for zone in located]
        added = meshes.divided(solution.breaks, parts, rough & (parts > 1), self.rates, meshes.most_pieces(task))
        if self.run.grid:
            return np.union1d(solution.breaks, added)
        return self._stretched(solution, meshes.rebuilt(solution.breaks, added, located, radii, kinks, task.corners))

    def _kinks(self, audit: Audit, located: list[Zone]) -> Array:
        """Where the cost curves in every control, the minimiser of the Hamiltonian shows its junctions itself."""
        if self.curvature is None or self.run.grid or self.rounds > _PATIENCE:
            return np.zeros(0)
        breaks = audit.solution.breaks
        kinks = np.concatenate([_kinks_of(best) for _, best, _ in audit.replies])
        for zone in located:
            kinks = kinks[(kinks < breaks[zone.first]) | (kinks > breaks[zone.last]) | ~np.isin(kinks, breaks)]
        return kinks

    def _sharpened(self, audit: Audit, located: list[Zone]) -> Audit | None:
        """The motion with a node in place of each bracket, if it is feasible and the bound shows it to be as good."""
        if not any(zone.width for zone in located) and self.task.aim != "time":
            return None
        for _ in range(3):
            solution, nothing = audit.solution, np.zeros(0)
            breaks = meshes.rebuilt(solution.breaks, nothing, located, [0.0] * len(located), self._kinks(audit, located), audit.task.corners)
            found = self._solve(self._stretched(solution, breaks), safe=True)
            if found is None:
                return None
            audit = found
            if os.environ.get("DBG"): print("sharp", f"{audit.objective[0]:.12g} {self._distance(audit):.1e} exc {audit.excess.max(initial=0):.0e} rough {audit.roughness.max():.0e}")
            if self._is_feasible(audit, 5 * self.precision) and self._distance(audit) <= 5 * self._allowance(audit):
                return audit
            located = [zone for zone in find_zones(audit.solution, self.curvature is not None) if zone.time is not None and not zone.width]
            if self.task.aim != "time":
                break
        return None

    def value_of(self, audit: Audit) -> float:
        """The objective; for least time, the final time as a share of the latest horizon."""
        if self.task.aim != "time":
            return audit.objective[0]
        end = float(self._stretched(audit.solution, audit.solution.breaks[-1:])[0])
        return (end - self.task.start) / (self.task.end - self.task.start)

    def bound_of(self, audit: Audit) -> float:
        return self.value_of(audit) - audit.gap

    def _distance(self, audit: Audit) -> float:
        return np.inf if self.dual is None else self.value_of(audit) - self.bound_of(self.dual)

    def _is_closed(self) -> bool:
        return self.primal is not None and self._distance(self.primal) <= 5 * self._allowance(self.primal)

    def _is_feasible(self, audit: Audit, excess: float) -> bool:
        solution = audit.solution
        return bool(
            solution.state_defect <= _JOINED
            and audit.roughness.max() <= 10 * _RESOLVED
            and audit.excess.max(initial=0) <= excess
            and audit.overshoot.max() <= FEASIBILITY / 2
            and (self.task.aim != "time" or abs(solution.shared) <= 1e-7)
        )

    def _keep(self, audit: Audit) -> None:
        """Note a better bound, or a better feasible motion."""
        trusted = audit.solution.costate_defect <= _JOINED and audit.roughness.max() <= 10 * _RESOLVED
        trusted &= self.task.aim != "time" or abs(audit.solution.shared) <= 1e-4
        if trusted and audit.rates_vanish and (self.dual is None or audit.gap < self.dual.gap):
            self.dual = audit
        if self._is_feasible(audit, max(self.run.tol, FEASIBILITY) / 2):
            if self.primal is None or self._error(audit) <= max(1.0, self._error(self.primal)):
                self.primal = audit

    def _has_stalled(self, errors: list[float]) -> bool:
        """Within the tolerance one idle round is enough to stop; beyond it, several."""
        idle = 2 if self.primal and self._distance(self.primal) <= 0.1 * self.run.tol / self.precision * self._allowance(self.primal) else 6
        return len(errors) > idle and min(errors[-idle:]) > 0.5 * min(errors[:-idle])

    def _miss_is_decided(self, audit: Audit) -> bool:
        if audit.solution.shared <= self.precision / 10:
            return True
        self._keep(audit)
        return self.dual is audit and audit.gap <= 1e-3 * audit.solution.shared

    def _make_do(self) -> None:
        """Where the rounds ended early, take what the last mesh offers."""
        if self.last and (self.primal is None or self.dual is None) and self.task.aim != "miss":
            self._keep(self.last)
            if self.primal is None and not self.task.orders.all() and not self.run.expired:
                safe = self._solve(self._stretched(self.last.solution, self.last.solution.breaks), safe=True)
                self.primal = safe if safe and self._is_feasible(safe, self.run.tol / 2) else None


def _radius(zone: Zone, faulty: bool) -> float:
    """Half the width of the next bracket. A junction found at the edge of the last one may lie well beyond it."""
    assert zone.time is not None
    if not zone.width:
        return max(3 * zone.error, 0.03 * zone.room) if faulty else 0.0
    return float(np.clip(3 * zone.error, min(2e-4 * zone.room, 0.2 * zone.width), max(0.2 * zone.width, 3 * zone.error * zone.is_narrow)))


def _kinks_of(function: Piecewise) -> Array:
    """The breaks at which the slope jumps by a good share of itself."""
    slope, inner = function.derivative(), function.breaks[1:-1]
    after = np.arange(1, len(inner) + 1)
    left, right = slope(inner, after - 1), slope(inner, after)
    noise = 1e-6 * abs(function.coefficients[:, 0]).max() / (function.breaks[-1] - function.breaks[0])
    return np.asarray(inner[(abs(left - right) > 0.05 * (abs(left) + abs(right)).max(axis=1, keepdims=True, initial=0) + noise).any(axis=1)])
