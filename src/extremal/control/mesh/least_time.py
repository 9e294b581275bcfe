"""Least time under limits that bind.

The final time is an unknown of the mesh, which finds a time at which the target is just reached. Its multipliers then
rule out the earlier times, as a rule all of them. Where they do not, a time is tried on its own: either that gives a
margin which rules out more, or it opens an earlier chance.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from extremal.control.final_time.advance import clear_of_zero
from extremal.control.final_time.lowest import Lowest
from extremal.control.mesh.audit import Audit
from extremal.control.mesh.best import Best
from extremal.control.mesh.excess import limit_miss
from extremal.control.mesh.hints import Motion
from extremal.control.mesh.margin import Margin
from extremal.control.mesh.outcomes import checkpoints, trajectory
from extremal.control.mesh.refinement import Refinement, Unsolved
from extremal.control.mesh.task import Task
from extremal.control.mesh.verdicts import conflict, least_miss
from extremal.model.constraints import FEASIBILITY, LinearConstraint
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.outcome import Outcome
from extremal.model.region import Region
from extremal.model.run import Run

METHOD = "adaptive mesh with a free final time"
_MOST_TRIALS = 200
_MOST_FAILURES = 10  # in a row, each with a quarter of the step
_LONGEST = 1e7  # without a horizon, the search gives up at this multiple of the first time that it tried


def least_time_within_limits(problem: ControlProblem, run: Run, free: Outcome) -> Outcome:
    """`free` is the answer with the limits ignored. It is empty if only the limits bound the controls."""
    path = free.trajectory
    if path and (miss := limit_miss(problem, path)) <= FEASIBILITY:
        return replace(free, trajectory=replace(path, limit_miss=miss))
    search = _Search(problem, run, free)
    if path and search.covered > problem.start:
        search.arrive(float(path.control.breaks[-1]), (path.state, path.control))
    return search.outcome()


class _Search:
    """No time before `covered` works, as `spans` prove."""

    def __init__(self, problem: ControlProblem, run: Run, free: Outcome) -> None:
        self.problem, self.run = problem, run
        self.spans: list[dict[str, Any]] = list(free.certificate.get("spans", []))
        self.covered = problem.start if free.bound is None else free.bound
        self.best: Best | None = None
        self.best_time = np.inf
        self.unused: list[Audit] = []  # proofs whose margins have not yet been reached
        self.last_proof: Audit | None = None

    def outcome(self) -> Outcome:
        start = self.problem.start
        first = step = (self.covered - start) / 4 or min(1.0, self.problem.end - start)
        failures = 0
        for _ in range(_MOST_TRIALS):
            if self._is_decided() or self.run.expired or failures > _MOST_FAILURES or step > _LONGEST * first:
                break
            before = self.covered
            end = min(before + step, self.problem.end, (before + self.best_time) / 2)
            if self._try(end):
                failures, step = 0, 1.5 * max(self.covered - before, 0.3 * (end - before))
            else:
                failures, step = failures + 1, (end - before) / 4
        # With the proof at a standstill, a later time may still work.
        for doubling in range(0 if self._is_decided() else 12):
            end = min(self.covered + first * 2**doubling, self.problem.end)
            if self.best or self.run.expired or (self._try(end) and self._is_decided()) or end == self.problem.end:
                break
        return self._conclusion()

    def _try(self, end: float) -> bool:
        """Whether one final time ruled out more times, or led to a better answer."""
        before, task = self.covered, Task(self.problem, "miss", end)
        try:
            trial = least_miss(task, self.run)
        except ProblemError:
            if len(self.spans) < 2:
                raise
            return False  # the mesh has outgrown its limit
        proof = trial.proof_of_a_miss()
        if proof is None:
            return bool(trial.last and self.arrive(end, trial.last.solution.motion))
        self._advance(proof, beyond=end - task.start)
        if self.covered == before and before > task.start:
            # A proof that leans on the limits at its last moments says nothing of earlier times.
            task = task.until(end)
            task.limits_until = before
            if proof := least_miss(task, self.run, np.union1d(trial.mesh, before)).proof_of_a_miss():
                self._advance(proof, beyond=end - task.start)
        return self.covered > before

    def arrive(self, end: float, guess: Motion) -> bool:
        """Look for a time near `end` at which the target is just reached, and say whether it is the best so far."""
        search = Refinement(Task(self.problem, "time", end), self.run, guess)
        with suppress(Unsolved):
            search.run_to_the_end()
        found = search.best
        time = found.primal.solution.final_time if found.primal else np.inf
        if not time < self.best_time or time > self.problem.end:
            return False
        self.best, self.best_time = found, time
        if found.dual:
            self._advance(found.dual, beyond=time - found.dual.solution.breaks[-1])
        return True

    def _advance(self, proof: Audit, beyond: float) -> None:
        problem, now = self.problem, float(proof.solution.breaks[-1])
        growth = abs(np.linalg.eigvals(problem.system.A.at(np.array([now]))[0]).real).max()
        # Past the proof's horizon no limit holds a control back, so its own set must.
        beyond = min(beyond, problem.end - now, 4 / max(growth, 1e-300)) * self._lowest["controls"].is_bounded
        self.unused = [each for each in self.unused if each.solution.breaks[-1] > self.covered]
        before = self.covered
        self._follow(proof, beyond)
        if self.covered == before:
            self.unused.append(proof)
        for each in self.unused if self.covered > before else []:
            self._follow(each, 0.0)
        self.run.report(self.best_time if self.best else None, self.covered, len(self.spans))

    def _follow(self, proof: Audit, beyond: float) -> None:
        """Rule out the times from `covered` on, for as long as either margin of the proof stays positive."""
        problem, constant = self.problem, not (self.problem.system.varies or proof.task.limits_vary)
        cuts = ["end", "start"][:: 1 if self._lowest["final"].is_bounded else -1] if constant else ["end"]
        for cut in cuts:
            if self._is_decided():
                return
            margin = Margin(
                proof, cut, beyond, self._controls(proof), self._lowest["final" if cut == "end" else "initial"]
            )
            if margin.times[-1] <= self.covered:
                return
            root = margin.first_zero(self.covered)
            until = clear_of_zero(margin, self.covered, root, 30 * margin.size, problem.start)
            if until == margin.times[-1] >= margin.now and problem.end == np.inf and margin.lasts_for_ever:
                until = np.inf
            if until > self.covered + 1e-12 * (margin.now - problem.start):
                self.spans.append(margin.span(until))
                self.covered, self.last_proof = until, proof

    @cached_property
    def _lowest(self) -> dict[str, Lowest]:
        return {which: Lowest(self.problem, which) for which in ("controls", "initial", "final")}

    def _controls(self, proof: Audit) -> Lowest:
        """Where only limits bound a control, its rate is zero but for rounding, which is charged at its own size."""
        if self._lowest["controls"].is_bounded:
            return self._lowest["controls"]
        region, size = self.problem.controls, 2 * proof.control_size
        caps = np.where(np.isinf([region.lower, region.upper]), [-size, size], [region.lower, region.upper])
        capped = Region(region.size, [*region.constraints, LinearConstraint("caps", np.eye(region.size), *caps)])
        return Lowest(self.problem._with(controls=capped), "controls")

    def _is_decided(self) -> bool:
        close = self.run.tol / 2 * (self.covered - self.problem.start)
        return self.covered >= self.problem.end or self.best_time - self.covered <= close

    def _conclusion(self) -> Outcome:
        certificate, problem = {"kind": "time", "spans": self.spans}, self.problem
        if self.best and self.best.primal:
            primal, dual = self.best.primal, self.best.dual
            note = "" if self._is_decided() or self.run.expired else "the times in between could not be ruled out"
            path, certificate = trajectory(primal, dual), certificate | checkpoints(primal.solution, None)
            return Outcome(METHOD, None, path, self.covered if self.spans else None, None, note, certificate)
        if self.covered >= problem.end and self.last_proof:
            when = "at any time" if problem.end == np.inf else f"at any time up to the horizon's end, {problem.end:g}"
            note = f"the target cannot be reached {when}: {conflict(self.last_proof.solution)}"
            return Outcome(METHOD, verdict="infeasible", note=note, certificate=certificate)
        note = f"within the limits the target cannot be reached before {self.covered:.6g}"
        return Outcome(
            METHOD, note=note + "; give a horizon to settle the question up to that time" * (problem.end == np.inf)
        )
