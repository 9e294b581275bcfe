"""Solve on one mesh after another, until the gap closes and every junction is a node."""

import time
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from extremal.control.mesh import meshes
from extremal.control.mesh.audit import Audit
from extremal.control.mesh.basis import CONTROL_DEGREE
from extremal.control.mesh.best import JOINED, Best
from extremal.control.mesh.convexity import control_curvature
from extremal.control.mesh.diagnosis import Diagnosis, Targets
from extremal.control.mesh.hints import Hints, Motion
from extremal.control.mesh.limits import FAR
from extremal.control.mesh.pieces import Pieces
from extremal.control.mesh.program import MeshProgram
from extremal.control.mesh.scales import guess_scales
from extremal.control.mesh.task import Task
from extremal.engines.clarabel import ConeAnswer
from extremal.model.arrays import Array
from extremal.model.constraints import FEASIBILITY
from extremal.model.piecewise import Piecewise
from extremal.model.run import Run

_PRECISION = 2e-9  # the gap that is aimed for, unless `tol` asks for less
_MOST_SETBACKS = 4  # rounds that moved nodes to no avail; after these, nodes are only added
_MOST_ROUNDS = 40
_MOST_LOOSE = 3  # rounds in a row whose pieces do not join up, which finer meshes only make worse
_EXPLANATION = "The control is a polynomial on each piece. Nodes move to its junctions, and pieces with a gap are cut."


@dataclass
class Unsolved(Exception):
    """The program on a mesh has no point, or no minimum."""

    program: MeshProgram
    answer: ConeAnswer


class Refinement:
    """`run_to_the_end` leaves its findings in `best`."""

    def __init__(self, task: Task, run: Run, guess: Motion | None = None) -> None:
        self.task, self.run, self.hints = task, run, Hints(guess)
        curvature = control_curvature(task)
        self.regular, self.rates = curvature is not None and not run.grid, meshes.modes(task, curvature)
        on_steps = self.rates if self.regular or run.grid else meshes.lasting(self.rates, task)
        self.mesh, self.scales = meshes.first_mesh(task, on_steps, run.grid), guess_scales(task)
        self.first_scales = self.scales
        self.targets = Targets(min(_PRECISION, run.tol / 10))
        self.best = Best(self.targets.gap, task.end - task.start)
        self.last: Audit | None = None
        self.errors: list[float] = []
        self.control_errors: list[float] = []
        self.setbacks = self.accurate_rounds = self.closed_rounds = 0

    def restart(self, mesh: Array) -> None:
        self.mesh, self.hints, self.errors = mesh, Hints(self.hints.motion), []

    def proof_of_a_miss(self) -> Audit | None:
        dual = self.best.dual
        return dual if dual and self.best.bound_of(dual) > _PRECISION / 2 else None

    def run_to_the_end(self) -> None:
        found, joined, loose = None, None, 0
        for round_ in range(_MOST_ROUNDS):
            began = time.perf_counter()
            if (audit := self._solve(self.mesh, self.hints)) is None:
                break
            found, hints = self._diagnosed(audit), self.hints
            self.best.offer_bound(audit)
            self.best.offer_motion(audit)
            self._show(audit)
            if self._is_done(found):
                return
            found = found if found.targets == self.targets else self._read(audit, found.moving)
            joined, loose = (found, 0) if audit.solution.state_defect <= JOINED else (joined, loose + 1)
            mesh = audit.solution.stretched(found.next_mesh(self.rates))
            # Enough time is left over to find a feasible motion. The first round may have compiled code.
            needed = (time.perf_counter() - began) * (1 if self.best.primal else 4) * (round_ > 0)
            too_fine = len(mesh) > meshes.most_pieces(self.task) + 2 * (self.run.grid or 0)
            if self.run.seconds_left <= needed or self._has_stalled() or too_fine or loose > _MOST_LOOSE:
                break
            self.mesh, self.hints = mesh, replace(hints, kinks=found.kinks, minimiser=audit.minimiser)
        if found and self.task.aim != "miss":
            # The finest meshes may be past the engine's precision, so the last one that it solved well comes first.
            self._finish(list(dict.fromkeys([(joined or found).audit, found.audit])))

    def _finish(self, audits: list[Audit]) -> None:
        for audit, moving in product(audits, (True, False)):
            self._resume(audit)
            if self.run.expired or self._sharpen(self._read(audit, moving)) or self.best.is_closed(self.run.tol):
                break

    def _solve(self, mesh: Array, hints: Hints) -> Audit | None:
        """Solve in units that fit the answer. None if the engine fails."""
        for _ in range(4):
            program = MeshProgram(self._pieces(mesh), hints)
            answer = program.solve(self.run)
            if answer.status == "unbounded" and hints.excess and self.task.labels:
                return self._solve(mesh, replace(hints, excess=None))
            if answer.status in ("infeasible", "unbounded") and not hints.safe:
                raise Unsolved(program, answer)
            if answer.status in ("infeasible", "unbounded") or answer.detail == "MaxTime" or np.isnan(answer.x).any():
                return None
            solution = program.solution(answer)
            if solution.state_defect > 1e-4 and self.task.aim != "miss" and not hints.safe:
                raise Unsolved(program, answer)  # barely infeasible, as a rule, so that no engine could tell
            scales = self.first_scales.fitted(solution.state_size, solution.control_size)
            change = scales.distance(self.scales)
            self.scales = scales if change > 10 else self.scales
            if change < 1e3:
                break
        audit = Audit(solution, hints.safe)
        if hints.excess and (audit.excess[hints.excess(audit.pieces.times).max(axis=1) < -FAR] > 0).any():
            return self._solve(mesh, replace(hints, excess=None))
        self._resume(audit)
        return audit

    def _resume(self, audit: Audit) -> None:
        """Let the next solve start from this answer."""
        motion = audit.solution.motion
        self.last, self.hints = audit, Hints(motion, excess=Piecewise.steps(motion[0].breaks, audit.excess))
        if self.task.aim == "time":
            self.task = self.task.until(audit.solution.final_time)
            self.best.duration = self.task.end - self.task.start

    def _pieces(self, mesh: Array) -> Pieces:
        task, grid = self.task, self.run.grid
        if grid:
            return Pieces(task, np.linspace(task.start, task.end, grid + 1), mesh, self.scales, 0)
        if task.aim == "time" and len(task.corners) > 2:
            mesh = meshes.rebuilt(mesh, np.zeros(0), [], task.corners, task.corners)
        breaks = mesh if self.regular else meshes.with_layers(mesh, self.rates, meshes.most_pieces(task))
        return Pieces(task, mesh, breaks, self.scales, CONTROL_DEGREE)

    def _read(self, audit: Audit, moving: bool = True) -> Diagnosis:
        return Diagnosis(audit, self.targets, self.regular, moving and not self.run.grid)

    def _diagnosed(self, audit: Audit) -> Diagnosis:
        if self.closed_rounds > 3:
            # An error in the control that outlives the gap by several rounds is the noise of the program.
            self.targets = self.targets._replace(control=100 * self.targets.control)
        found, errors = self._read(audit, self.setbacks < _MOST_SETBACKS), self.errors
        self.best.allowance = found.allowance
        errors.append(found.error)
        self.control_errors.append(float(audit.control_errors.max()) * self.regular)
        self.closed_rounds += audit.gap <= found.allowance and not found.has_wide_zones
        if found.moving and len(errors) > 2 and min(errors[-2:]) > max(1.0, 0.5 * min(errors[:-2])):
            # After two rounds that gained nothing, the junctions were misread, so the next one only cuts.
            self.setbacks += 1
            return self._read(audit, moving=False)
        return found

    def _is_done(self, found: Diagnosis) -> bool:
        audit, best = found.audit, self.best
        if self.task.aim == "miss":
            # A mesh may show no miss only because its limits are broken between the nodes.
            miss, is_kept = audit.solution.shared, audit.excess.max(initial=0) <= FEASIBILITY
            return (miss <= _PRECISION / 10 and is_kept) or (best.dual is audit and audit.gap <= 1e-2 * miss)
        if not found.is_accurate:
            return False
        self.accurate_rounds += 1
        found = found if found.moving else self._read(audit)
        if found.has_wide_zones and self.accurate_rounds < 4 and self.setbacks < _MOST_SETBACKS:
            return False
        if best.primal is audit and self.task.aim == "cost" and not any(zone.width for zone in found.zones):
            return True
        without_bound = best.primal is not None and best.dual is None and self.accurate_rounds > 1
        if self._sharpen(found) or best.is_closed(self.targets.gap) or without_bound:
            return True
        self.targets, self.errors = self.targets._replace(excess=self.targets.excess / 30), []
        return self.targets.excess < (2e-8 if best.is_closed(self.run.tol / 10) else 1e-12)

    def _sharpen(self, found: Diagnosis) -> bool:
        """Solve strictly, with a node in place of each bracket, and say whether that motion closes the gap."""
        overshoot = Piecewise.steps(found.solution.breaks, found.audit.overshoot)
        for _ in range(4):
            mesh = found.solution.stretched(found.sharp_mesh() if found.moving else found.mesh)
            if (audit := self._solve(mesh, replace(self.hints, overshoot=overshoot, safe=True))) is None:
                return False
            self.best.offer_motion(audit)
            if self.best.is_feasible(audit) or (self.task.aim != "time" and audit.overshoot.max() <= FEASIBILITY / 2):
                break
            seen = overshoot(audit.pieces.times).max(axis=1) + audit.overshoot
            overshoot, found = Piecewise.steps(audit.solution.breaks, seen), self._read(audit, moving=False)
        return self.best.primal is audit and self.best.is_within(audit, 5)

    def _has_stalled(self) -> bool:
        """Well within the tolerance, two idle rounds are enough to stop. Outside it, a small mesh gets more of them."""
        is_cheap = len(self.mesh) < 200 and self.task.aim == "cost" and not self.best.is_closed(self.run.tol)
        idle, errors = 2 if self.best.is_closed(self.run.tol / 10) else 8 if is_cheap else 5, self.errors
        no_gain = len(errors) > idle + 1 and min(errors[-idle:]) > 0.5 * min(errors[:-idle]) > 0.5
        # Once the gap is closed, an error in the control that grows as the pieces shrink is the engine's noise.
        latest = self.control_errors[-3:]
        is_noise = len(latest) == 3 and latest[0] < latest[1] < latest[2] and self.best.is_closed(self.targets.gap)
        return no_gain or is_noise or self.accurate_rounds > 8

    def _show(self, audit: Audit) -> None:
        run, best, sign = self.run, self.best, self.task.problem.sign
        if self.task.aim == "cost":
            value = sign * best.value_of(best.primal) if best.primal else None
            run.report(value, sign * best.bound_of(best.dual) if best.dual else None, audit.pieces.count)
        if run.explain:
            name = {"cost": "value", "miss": "worst miss", "time": "final time"}[self.task.aim]
            reached = self.task.end if self.task.aim == "time" else sign * audit.objective[0]
            values = {"pieces": audit.pieces.count, name: reached, "gap": audit.gap}
            if self.task.labels:
                values["excess over limits"] = max(float(audit.excess.max()), 0.0)
            run.record("Meshes", _EXPLANATION, values)
