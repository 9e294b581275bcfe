"""Solve on one mesh after another, until the gap closes and every junction is a node.

The bound and the motion may come from different meshes. With a node exactly at a switch, the program's multipliers
are no longer unique, so the best bound comes from the mesh before, where a narrow bracket held the switch.
"""

import os
import time
from dataclasses import dataclass

import numpy as np

from extremal.control.mesh import meshes
from extremal.control.mesh.audit import Audit
from extremal.control.mesh.controls import Kinks
from extremal.control.mesh.convexity import control_curvature
from extremal.control.mesh.diagnosis import RESOLVED, Diagnosis
from extremal.control.mesh.pieces import Pieces
from extremal.control.mesh.program import MeshProgram
from extremal.control.mesh.scales import guess_scales
from extremal.control.mesh.solution import Motion
from extremal.control.mesh.basis import CONTROL_DEGREE
from extremal.control.mesh.task import Task
from extremal.engines.clarabel import ConeAnswer
from extremal.model.arrays import Array
from extremal.model.constraints import FEASIBILITY
from extremal.model.piecewise import Piecewise
from extremal.model.run import Run

_PRECISION = 2e-9  # the gap and the excess over a limit that are aimed for, unless `tol` asks for less
_FIRST_SLACK = 1e-5
_CONTROL_ERROR = 2e-7
_JOINED = 2e-9
_MOST_SETBACKS = 4  # rounds that moved nodes to no avail; after these, nodes are only added
_MOST_ROUNDS = 40


@dataclass
class Unsolved(Exception):
    """The program on the first mesh has no point, or no minimum."""

    program: MeshProgram
    answer: ConeAnswer


class Refinement:
    """After `run_to_the_end`, `primal` is the best feasible motion and `dual` gives the best bound, if there are any."""

    def __init__(self, task: Task, run: Run, guess: Motion | None = None) -> None:
        self.task, self.run, self.guess = task, run, guess
        curvature = control_curvature(task)
        self.regular, self.rates = curvature is not None and not run.grid, meshes.modes(task, curvature)
        self.mesh, self.scales = meshes.first_mesh(task, self.rates if self.regular or run.grid else meshes.lasting(self.rates, task), run.grid), guess_scales(task)
        self.precision, self.allowance = min(_PRECISION, run.tol / 10), 0.0
        self.primal: Audit | None = None
        self.dual: Audit | None = None
        self.last: Audit | None = None
        self.kinks: Kinks | None = None
        self.errors: list[float] = []
        self.setbacks = self.accurate_rounds = self.closed_rounds = 0
        self.slack = _FIRST_SLACK

    def restart(self, mesh: Array) -> None:
        self.mesh, self.kinks, self.errors = mesh, None, []

    def proof_of_a_miss(self) -> Audit | None:
        return self.dual if self.dual and self.bound_of(self.dual) > self.precision / 2 else None

    def run_to_the_end(self) -> None:
        found, longest = None, 0.0
        while len(self.errors) < _MOST_ROUNDS:
            began = time.perf_counter()
            if (audit := self._solve(self.mesh, self.kinks)) is None:
                break
            found = self._diagnosed(audit)
            if os.environ.get("DBG"): print(len(self.errors), len(audit.solution.breaks) - 1, f"val {audit.objective[0]:.12g} gap {audit.gap:.1e} exc {audit.excess.max(initial=0):.0e} ov {audit.overshoot.max():.0e} rough {audit.roughness.max():.0e} uerr {audit.control_errors.max():.0e} def {audit.solution.state_defect:.0e} {audit.solution.costate_defect:.0e}", found.moving, [f"{z.time or -1:.9g}±{z.error:.0e}/{z.width:.0e}/{z.room:.0e}" for z in found.zones][:6])
            self._keep(audit)
            self._show(audit)
            if self._is_done(found):
                return
            found = found if found.slack == self.slack else self._read(audit, found.moving)
            mesh = audit.solution.stretched(found.next_mesh(self.rates))
            # Enough time is left over to find a feasible motion. The first round may have compiled code.
            longest = time.perf_counter() - began if len(self.errors) > 1 else 0.0
            late = self.run.seconds_left <= longest * (1 if self.primal else 4)
            if late or self._has_stalled() or len(mesh) > meshes.most_pieces(self.task) + 2 * (self.run.grid or 0):
                break
            self.mesh, self.kinks = mesh, Kinks(found.kinks, audit.minimiser)
        if found and self.task.aim != "miss" and not self.run.expired:
            if not self._sharpen(self._read(found.audit)) and not self._is_closed(self.run.tol / self.precision):
                self._sharpen(self._read(found.audit, moving=False))

    def _solve(self, breaks: Array, kinks: Kinks | None = None, overshoot: Piecewise | None = None) -> Audit | None:
        """Solve in units that fit the answer. None if the engine fails.

        Given the `overshoot` of an earlier control, the solve is for a motion that keeps every constraint strictly.
        """
        safe = overshoot is not None
        for _ in range(4):
            program = MeshProgram(self._pieces(breaks), self.guess, kinks, safe, overshoot)
            answer = program.solve(self.run)
            if os.environ.get("DBG"): print("   ", answer.detail, answer.iterations, self.scales)
            if answer.status in ("infeasible", "unbounded") and not safe:
                raise Unsolved(program, answer)
            if answer.status in ("infeasible", "unbounded") or not np.isfinite(answer.x).all() or answer.detail == "MaxTime":
                return None
            solution = program.solution(answer)
            scales, change = self.scales.fitted(solution.state_size, solution.control_size)
            self.scales = scales if change > 10 else self.scales
            if change < 1e3:
                break
        self.last, self.guess = Audit(solution, safe), solution.motion
        if self.task.aim == "time":
            self.task = self.task.until(float(solution.motion[0].breaks[-1]))
        return self.last

    def _pieces(self, mesh: Array) -> Pieces:
        task, grid = self.task, self.run.grid
        if grid:
            return Pieces(task, np.linspace(task.start, task.end, grid + 1), mesh, self.scales, 0)
        if task.aim == "time" and len(task.corners) > 2:
            mesh = meshes.rebuilt(mesh, np.zeros(0), [], task.corners, task.corners)
        breaks = mesh if self.regular else meshes.with_layers(mesh, self.rates, meshes.most_pieces(task))
        return Pieces(task, mesh, breaks, self.scales, CONTROL_DEGREE)

    def _read(self, audit: Audit, moving: bool = True) -> Diagnosis:
        # An error in the control that outlives the gap by several rounds is the noise of the program.
        control_error = _CONTROL_ERROR * 100.0 ** max(0, self.closed_rounds - 3)
        return Diagnosis(audit, self.precision, self.slack, control_error, self.regular, moving and not self.run.grid)

    def _diagnosed(self, audit: Audit) -> Diagnosis:
        """After two rounds that gained nothing, the junctions were misread, so the next one only cuts."""
        found, errors = self._read(audit, self.setbacks < _MOST_SETBACKS), self.errors
        self.allowance = found.allowance
        errors.append(found.error)
        self.closed_rounds += audit.gap <= found.allowance and not found.has_wide_zones
        if found.moving and len(errors) > 2 and min(errors[-2:]) > max(1.0, 0.5 * min(errors[:-2])):
            self.setbacks += 1
            return self._read(audit, moving=False)
        return found

    def _is_done(self, found: Diagnosis) -> bool:
        audit = found.audit
        if self.task.aim == "miss":
            miss = audit.solution.shared
            return miss <= self.precision / 10 or (self.dual is audit and audit.gap <= 1e-2 * miss)
        if not found.is_accurate:
            return False
        self.accurate_rounds += 1
        found = found if found.moving else self._read(audit)
        if found.has_wide_zones and self.accurate_rounds < 4:
            return False
        if self.primal is audit and self.task.aim == "cost" and not any(zone.width for zone in found.zones):
            return True
        if self._sharpen(found) or self._is_closed(1) or (self.primal and not self.dual and self.accurate_rounds > 1):
            return True
        self.slack, self.errors = self.slack / 30, []
        return self.slack < (1e-12 if not self._is_closed(0.1 * self.run.tol / self.precision) else 2e-8)

    def _sharpen(self, found: Diagnosis) -> bool:
        """Solve with a node in place of each bracket, and take that motion if the bound shows it to be as good."""
        overshoot = Piecewise.steps(found.solution.breaks, found.audit.overshoot)
        for _ in range(4):
            mesh = found.sharp_mesh() if found.moving else found.mesh
            if (audit := self._solve(found.solution.stretched(mesh), overshoot=overshoot)) is None:
                return False
            if os.environ.get("DBG"): print("sharp", f"{audit.objective[0]:.12g} {self._distance(audit):.1e} exc {audit.excess.max(initial=0):.0e} rough {audit.roughness.max():.0e} def {audit.solution.state_defect:.0e}")
            if self._is_feasible(audit) and self._distance(audit) <= 5 * self.allowance:
                self.primal = audit
                return True
            self._keep_motion(audit)
            if self.task.aim != "time" or self._is_feasible(audit):
                break
            found = self._read(audit, moving=False)
        return False

    def value_of(self, audit: Audit) -> float:
        """The objective; for least time, the final time as a share of the latest horizon."""
        if self.task.aim != "time":
            return audit.objective[0]
        end = float(audit.solution.stretched(audit.solution.breaks[-1:])[0])
        return (end - self.task.start) / (self.task.end - self.task.start)

    def bound_of(self, audit: Audit) -> float:
        return self.value_of(audit) - audit.gap - 4e-15 * audit.objective[1]

    def _distance(self, audit: Audit) -> float:
        return np.inf if self.dual is None else self.value_of(audit) - self.bound_of(self.dual)

    def _is_closed(self, allowances: float) -> bool:
        return self.primal is not None and self._distance(self.primal) <= allowances * self.allowance

    def _is_feasible(self, audit: Audit) -> bool:
        solution = audit.solution
        return bool(
            solution.state_defect <= _JOINED
            and audit.roughness.max() <= 10 * RESOLVED
            and audit.excess.max(initial=0) <= 2 * self.precision
            and audit.overshoot.max() <= FEASIBILITY / 2
            and (self.task.aim != "time" or abs(solution.shared) <= 1e-8)
        )

    def _keep(self, audit: Audit) -> None:
        """Note a better bound, or a better feasible motion."""
        trusted = audit.solution.costate_defect <= _JOINED and audit.roughness.max() <= 10 * RESOLVED
        trusted &= self.task.aim != "time" or abs(audit.solution.shared) <= 1e-4
        if trusted and audit.is_conclusive:
            if self.dual is None or self.bound_of(audit) >= self.bound_of(self.dual) - self.allowance / 10:
                self.dual = audit
        self._keep_motion(audit)

    def _keep_motion(self, audit: Audit) -> None:
        if self._is_feasible(audit):
            if self.primal is None or self.value_of(audit) <= self.value_of(self.primal) + self.allowance:
                self.primal = audit

    def _has_stalled(self) -> bool:
        """Well within the tolerance, two idle rounds are enough to stop."""
        idle = 2 if self._is_closed(0.1 * self.run.tol / self.precision) else 5
        return len(self.errors) > idle + 1 and min(self.errors[-idle:]) > 0.5 * min(self.errors[:-idle]) > 0.5 or self.accurate_rounds > 8

    def _show(self, audit: Audit) -> None:
        run, sign = self.run, self.task.problem.sign
        if self.task.aim == "cost":
            value = self.primal and sign * self.value_of(self.primal)
            run.report(value, self.dual and sign * self.bound_of(self.dual), audit.pieces.count)
        if run.explain:
            name, value = {
                "cost": ("value", sign * audit.objective[0]),
                "miss": ("worst miss", audit.objective[0]),
                "time": ("final time", self.task.end),
            }[self.task.aim]
            values = {"pieces": audit.pieces.count, name: value, "gap": audit.gap}
            if self.task.labels:
                values["excess over limits"] = max(float(audit.excess.max()), 0.0)
            text = "The control is a polynomial on each piece. Nodes move to its junctions, and pieces with a gap are cut."
            run.record("Meshes", text, values)
