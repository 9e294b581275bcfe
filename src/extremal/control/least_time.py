"""The first time at which the target can be reached.

At a time that is too early, a plane separates the reachable set from the target. Followed in time, that plane rules
out every time up to the one at which it fails, and there the next plane is taken. So the times rise to the least one,
quadratically at the end, and never step over a brief chance. The planes are the certificate.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from extremal.control.convex import solve_convex
from extremal.control.ellipsoids import EmptySet
from extremal.control.final_time.advance import Advance, Planes
from extremal.control.final_time.arrival import arrival
from extremal.control.final_time.guess import guess_least_time
from extremal.control.final_time.instant import at_a_standstill, best_control, instant
from extremal.control.final_time.limit_arcs import least_time_on_arcs
from extremal.control.final_time.trial import Separation, Trial, final_costate, try_final_time
from extremal.control.infeasible import empty_set
from extremal.control.laws.groups import NoLaw
from extremal.control.reduced.solution import NoMinimum, OutOfReach
from extremal.model.arrays import Array
from extremal.model.constraints import FEASIBILITY
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.outcome import Outcome
from extremal.model.run import Run
from extremal.model.scaled_controls import scaled_controls

METHOD = "separating planes followed in time"
_REACHED = 1e-14  # the shortfall that is rounding
_NEARLY = 1e-9  # what is accepted where the search stalls
# Without a horizon, the search gives up at so many polynomial pieces, or at this exponent of an unstable mode.
_MOST_PIECES = 10_000
_MOST_GROWTH = 200.0


def least_time(problem: ControlProblem, run: Run) -> Outcome:
    if run.grid:
        raise ProblemError("least time takes no grid, since its steps would depend on the answer; leave grid out")
    try:
        if problem.limits and not run.explain and (outcome := least_time_on_arcs(problem)):
            return outcome
        free = _Search(problem, run).outcome()
    except EmptySet as empty:
        return empty_set(empty)
    except NoLaw as reason:
        raise ProblemError(f"least time needs simpler sets: {reason}") from None
    if not problem.limits or free.verdict:
        return free
    return _within_limits(problem, run, free)


def _within_limits(problem: ControlProblem, run: Run, free: Outcome) -> Outcome:
    from extremal.control.mesh.excess import limit_miss
    from extremal.control.mesh.least_time import least_time_within_limits

    scaled = scaled_controls(problem)
    if scaled and not (free.trajectory and limit_miss(problem, free.trajectory) <= FEASIBILITY):
        # The limits stay in, unheeded by the search, since they may be what bounds the initial state.
        free = scaled.unscaled(_Search(scaled.problem._with(limits=problem.limits), run).outcome())
        for span in free.certificate.get("spans", []):
            span["scaled"] = True
        if free.verdict or (free.note and not free.trajectory):
            return free
    return least_time_within_limits(problem, run, free)


def _has_converged(trial: Trial, before: Trial | None) -> bool:
    stalled = before is not None and 0.5 * before.shortfall < trial.shortfall <= 10 * _REACHED
    return trial.shortfall <= _REACHED / 10 or stalled


class _Search:
    def __init__(self, problem: ControlProblem, run: Run) -> None:
        self.problem, self.run, self.planes = problem, run, Planes(problem)
        self.quiet = replace(run, explain=False, listener=None, history=[])
        self.spans: list[dict[str, Any]] = []
        self.covered, self.last_step = problem.start, np.inf

    def outcome(self) -> Outcome:
        try:
            return self._search()
        except (OutOfReach, NoMinimum):
            return self._undecided("rounding hid whether it can be reached then")
        except ProblemError as error:
            if self.problem.end < np.inf or len(self.spans) < 4 or not self.problem.system.varies:
                raise
            return self._undecided(f"give a horizon, since later {error}")

    def _search(self) -> Outcome:
        problem, planes = self.problem, self.planes
        any_control = best_control(planes.controls, np.zeros(problem.system.inputs))
        plane = self._at_the_start()
        if isinstance(plane, Outcome):
            return plane
        if not isinstance(plane, Separation):
            return self._with_proof(Outcome(METHOD, trajectory=instant(problem, plane, any_control, 0 * plane)))
        if guessed := self._proved_guess():
            return self._arrive(guessed)
        step, trial = self._first_advance(plane), None
        while step.root > plane.times[-1]:
            self._accept(step)
            if self.covered == problem.end:
                return self._never(f"the target cannot be reached at any time up to the horizon's end, {problem.end:g}")
            if self._out_of_reach_for_ever(plane, step):
                return self._never("the target can never be reached, however long the time")
            if reason := self._reason_to_give_up(trial):
                return self._undecided(reason)
            trial, before = try_final_time(problem, step.root, self.quiet, trial), trial
            self._record(step.root, trial)
            if _has_converged(trial, before):
                break
            plane = trial.separation
            step = self._advance(plane, 2 * (step.root - problem.start))
        return self._arrive(trial)

    def _at_the_start(self) -> Separation | Array | Outcome:
        """A plane between the initial set and the target, or a point of both, or the proof that one is empty."""
        problem, initial, final = self.problem, self.problem.initial, self.problem.final
        if (
            initial.is_box
            and final.is_box
            and (initial.lower <= initial.upper).all()
            and (final.lower <= final.upper).all()
        ):
            x = np.clip(np.clip(0.0, final.lower, final.upper), initial.lower, initial.upper)
            if final.violation(x)[0] <= 1e-4 * FEASIBILITY:
                return np.asarray(x)
            miss = x - np.clip(x, final.lower, final.upper)
            p = np.divide(1, miss, out=np.zeros(len(x)), where=abs(miss) > 1e-12 * abs(x))
        else:
            still = solve_convex(at_a_standstill(problem), self.quiet)
            if still.trajectory:
                return still.trajectory.initial_state
            if still.certificate.get("kind") != "unreachable":
                return still
            p = final_costate(problem, still.certificate["final"])
        ends = np.array([self.planes.initial(p), self.planes.final(-p)])
        return Separation(np.array([problem.start]), p[None], float(ends.sum()), float(abs(ends).sum()))

    def _proved_guess(self) -> Trial | None:
        """One plane settles it if the target is met at the guessed time and that plane holds all the way there."""
        start, guess = self.problem.start, guess_least_time(self.planes)
        if guess is None:
            return None
        trial = try_final_time(self.problem, guess.time, self.quiet, guess.initial_costate)
        step = self.planes.advance(trial.separation, "end", start, 0.0)
        if abs(trial.shortfall) > _REACHED or step.span["until"] < guess.time - 1e-9 * (guess.time - start):
            return None
        self._accept(step)
        self._record(guess.time, trial)
        return trial

    def _first_advance(self, plane: Separation) -> Advance:
        """Nothing gives a scale of time yet, so the window is fitted to the plane's own lifetime."""
        start, fastest = self.problem.start, abs(self.planes.modes(self.problem.start)).max()
        window = min(2 / fastest if fastest else 1.0, self.problem.end - start)
        steady, step = not (fastest or self.problem.system.varies), self._advance(plane, window)
        for _ in range(4):
            if step.lasts and steady and step.root < self.problem.end:
                window *= 300
            elif not step.lasts and 0 < step.root - start < 1e-3 * window:
                window, steady = 10 * (step.root - start), False
            else:
                break
            other = self._advance(plane, window)
            step = other if other.span["until"] > 0.5 * (step.root + start) or not step.lasts else step
        return step

    def _advance(self, plane: Separation, window: float) -> Advance:
        """By the way of moving the plane that did best last time and, unless that is converging, by the other too."""
        planes, now = self.planes, float(plane.times[-1])
        step = planes.advance(plane, planes.cuts[0], self.covered, window)
        converging = now < step.root < now + 0.3 * self.last_step < np.inf
        if (
            not converging
            and step.root < min(now + window, self.problem.end)
            and self._other_is_worth_trying(step, now)
        ):
            other = planes.advance(plane, planes.cuts[1], self.covered, window)
            if other.root > step.root:
                step = other
                planes.cuts.reverse()
        return step

    def _other_is_worth_trying(self, step: Advance, now: float) -> bool:
        """Keeping the final costate of a time-varying plant is dear, so that waits until the search crawls."""
        if self.planes.cuts[1] != "none":
            return step.root <= now or len(self.spans) > 1
        return step.root <= now or step.lasts or len(self.spans) % 8 == 7

    def _accept(self, step: Advance) -> None:
        self.last_step = step.root - self.covered
        if step.span["until"] > self.covered:
            self.spans.append(step.span)
            self.covered = step.span["until"]
        self.run.report(None, self.covered, len(self.spans))

    def _out_of_reach_for_ever(self, plane: Separation, step: Advance) -> bool:
        problem = self.problem
        if problem.system.varies or not (step.lasts or (len(self.spans) % 4 == 0 and len(self.spans) > 7)):
            return False
        from extremal.control.final_time.for_ever import span_for_ever

        span = span_for_ever(self.planes, plane, self.covered, 2 * step.root - problem.start)
        self.spans += [span] if span else []
        return bool(span)

    def _reason_to_give_up(self, trial: Trial | None) -> str:
        if self.run.expired:
            return "the time limit came first"
        pieces = len(trial.reduction.equations.sweep.weights.breaks) if trial else 0
        elapsed = self.covered - self.problem.start
        growth = elapsed * self.planes.modes(self.covered).real.max()
        if self.problem.end == np.inf and (pieces > _MOST_PIECES or growth > _MOST_GROWTH or elapsed > 1e30):
            return "give a horizon to settle the question up to that time"
        return ""

    def _arrive(self, trial: Trial | None) -> Outcome:
        if trial is None or trial.solution.capped:
            if self.problem.limits:
                return Outcome(METHOD)
            raise ProblemError(
                "least time needs bounds on the controls and on the initial state: here one of them could do better "
                "the larger it grows"
            )
        if trial.shortfall > _NEARLY:
            return self._undecided("the search stalled there")
        end = trial.reduction.equations.problem.end
        if end - self.covered > 1e-5 * (end - self.problem.start) and self._only_approached(end, trial):
            return self._undecided("after that the state only creeps towards it, and may never arrive")
        return self._with_proof(arrival(self.problem, trial, self.quiet, METHOD))

    def _only_approached(self, end: float, trial: Trial) -> bool:
        earlier = end - 0.2 * (end - self.problem.start)
        return try_final_time(self.problem, earlier, self.quiet, trial).shortfall < FEASIBILITY

    def _with_proof(self, outcome: Outcome) -> Outcome:
        return replace(outcome, bound=self.covered, certificate=outcome.certificate | self._certificate())

    def _never(self, note: str) -> Outcome:
        return Outcome(METHOD, verdict="infeasible", note=note, certificate=self._certificate())

    def _undecided(self, reason: str) -> Outcome:
        return Outcome(METHOD, note=f"the target cannot be reached before {self.covered:.6g}; {reason}")

    def _certificate(self) -> dict[str, Any]:
        return {"kind": "time", "spans": self.spans}

    def _record(self, end: float, trial: Trial) -> None:
        if self.run.explain:
            text = "A plane keeps the target out of reach until the time at which the next plane is taken."
            self.run.record("Separating planes", text, {"time": end, "shortfall": max(trial.shortfall, 0.0)})
