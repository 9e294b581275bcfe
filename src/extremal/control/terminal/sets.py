"""The sets over which a final cost is a program: the final states in the cost's range, and these with their price."""

import copy
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from extremal.control.reachable_set import NoFarthestPoint, ReachableSet
from extremal.control.reduced.dual import solve_reduced
from extremal.control.reduced.equations import Equations
from extremal.control.reduced.mixture import mixed_solution, unmixed
from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import NoMinimum, OutOfReach, Solution
from extremal.control.reduced.trajectory import dual_certificate, named_multipliers, trajectory
from extremal.model.arrays import Array
from extremal.model.batches import values_at
from extremal.model.combination import box_on_entries, plus_last_entry
from extremal.model.control_problem import ControlProblem
from extremal.model.forms import on_entries
from extremal.model.functions import Formula, Function, Ratio
from extremal.model.outcome import Outcome, Trajectory
from extremal.model.region import Region
from extremal.model.run import Run
from extremal.model.sets import ConvexSet, SupportPlanes
from extremal.programs.objective import Mixture
from extremal.programs.objective_range import objective_range

Proof = dict[str, Any]

_GRACE = 1.0  # seconds allowed, past any limit, to turn the best point into a control
_MISS = 1e-9
_CAP = 3e4  # stands for an absent bound on a control, in units of the control that the problem calls for


class Ends:
    """The values y = outputs @ x(T) that matter to a problem's final cost. The sets are formed on first use."""

    def __init__(self, problem: ControlProblem, run: Run) -> None:
        assert problem.terminal is not None
        self.problem, self.run, self.states = problem, run, problem.system.states
        found = objective_range(problem.terminal, self.states, self.states)
        assert found is not None
        self.outputs, self.entries = found.outputs, found.entries
        self.has_running_cost = bool(problem.running.coefficients)

    @cached_property
    def reachable(self) -> ReachableSet:
        return _PatientSet(self.problem, self.outputs, _run=silent(self.run))

    @cached_property
    def priced(self) -> "PricedSet":
        return PricedSet(self.problem, self.outputs, self.reachable, self.run)

    @cached_property
    def box(self) -> SupportPlanes | None:
        """The planes along each output, then against each; None if the set has no end."""
        axes = np.eye(len(self.outputs))
        try:
            return self.reachable.support_planes(np.concatenate([axes, -axes]))
        except NoFarthestPoint:
            return None

    @property
    def is_bounded(self) -> bool:
        return self.reachable._direct or self.box is not None

    @cached_property
    def domain(self) -> Region | None:
        """The box, for a formula such as x^3 or 1/x, whose curvature depends on where it is taken."""
        cost = self.problem.terminal
        parts = (cost.numerator, cost.denominator) if isinstance(cost, Ratio) else (cost,)
        if not any(isinstance(part, Formula) for part in parts) or self.box is None:
            return None
        high, minus_low = self.box.heights.reshape(2, -1)
        return box_on_entries(-minus_low, high, self.entries, self.states)

    def box_proof(self) -> Proof:
        assert self.box is not None
        return self.in_range({"kind": "box", "proofs": self.box.proofs})

    def for_subproblem(self, **fields: Any) -> "Ends":
        """The same final states, for a problem with these fields changed. Its steps go unrecorded."""
        other = copy.copy(self)
        other.problem, other.run = self.problem._with(**fields), silent(self.run)
        other.has_running_cost, other.reachable = bool(other.problem.running.coefficients), self.reachable
        vars(other).pop("priced", None)
        return other

    def reduced(self, function: Function) -> Function:
        """A function of the final state as one of y."""
        # A formula is always wrapped, so that its enclosure keeps to all of y, and so stays within `domain`.
        whole = len(self.entries) == self.states and not isinstance(function, Formula)
        return function if whole else on_entries(function, self.entries, self.states)

    def state(self, y: Array) -> Array:
        """A state with these outputs."""
        x = np.zeros((*y.shape[:-1], self.states))
        x[..., self.entries] = y
        return x

    def program(self, function: Function) -> tuple[Function, ConvexSet]:
        """The final cost `function` plus any running cost, as a function on a set."""
        if self.has_running_cost:
            return plus_last_entry(self.reduced(function), self.problem.sign), self.priced
        return self.reduced(function), self.reachable

    def in_range(self, proof: Proof) -> Proof:
        """A proof about y, with what ties y to the final state."""
        return proof | {"range": {"entries": self.entries, "outputs": self.outputs}}

    def outcome(self, method: str, function: Function, convex_set: ConvexSet, best: Mixture) -> Outcome:
        """The motion to a point of a set, with the costate and the multipliers of that function on the set."""
        assert isinstance(convex_set, ReachableSet | PricedSet)
        sign, directions, shares = self.problem.sign, best.directions, best.weights
        with np.errstate(all="ignore"):
            pull = -sign * function.gradient(best.point)
            factor = pull @ directions[0] / (directions[0] @ directions[0])
        if len(shares) == 1 and 0 < factor < np.inf:
            directions = factor * directions
        elif np.isfinite(pull).all():
            directions, shares = np.vstack([pull, directions]), np.append(0.0, shares)
        if self.run.seconds_left < _GRACE:
            convex_set._run = Run(self.run.tol, _GRACE, self.run.seed, self.run.grid)
        reduction, solutions = convex_set._reduction, [convex_set._solve(each) for each in directions]
        path, dual = trajectory(reduction, unmixed(reduction, mixed_solution(solutions, shares), self.run))
        multipliers = named_multipliers(reduction.equations, solutions[0].prices @ reduction.basis[:, 1:], sign)
        path = _scaled_costate(path, sign * reduction.equations.problem.sign)
        return Outcome(method, trajectory=path, certificate=certificate_for(dual), multipliers=multipliers)


class _PatientSet(ReachableSet):
    """Once the set has been seen to end, a direction that fails costs a search only that plane."""

    has_answered = False

    def support_planes(self, directions: Array) -> SupportPlanes:
        if self._direct or not self.has_answered:
            planes = super().support_planes(directions)
            self.has_answered = self.has_answered or len(directions) >= 2 * self.size
            return planes
        planes = SupportPlanes(
            np.full(directions.shape, np.nan), np.full(len(directions), np.inf), [None] * len(directions)
        )
        for row in range(len(directions)):
            with suppress(NoFarthestPoint):
                if row == 0 or not self._run.expired:
                    one = super().support_planes(directions[row : row + 1])
                    planes.points[row], planes.heights[row], planes.proofs[row] = (part[0] for part in one)
        return planes


class PricedSet(ConvexSet):
    """The points (y, z) where z is at least the running cost, in the sense to be minimised, of a motion to y.

    Its farthest points solve convex control problems. Upwards it ends at `ceiling`, if the caller sets one.
    """

    size: int

    def __init__(self, problem: ControlProblem, outputs: Array, reachable: ReachableSet, run: Run) -> None:
        self.size, self.ceiling, self._reachable = len(outputs) + 1, np.inf, reachable
        # A cost on the state rides on the first output, so it gets an output of its own.
        self._costs = 2 if problem.running.state else 1
        rows = np.vstack([np.zeros((self._costs - 1, outputs.shape[1])), outputs])
        self._reduction = Reduction(Equations(problem._with(terminal=None), rows), _CAP)
        self._run, self._last = silent(run), list[Solution]()
        self.doubt = self._reduction.doubt

    def support(self, direction: Any) -> Array:
        return np.asarray(self.support_planes(np.asarray(direction, float)[None]).points[0])

    def support_planes(self, directions: Array) -> SupportPlanes:
        """Along a direction that does not lead down, the point is merely one of the set."""
        solutions, first = [self._solve(directions[0])], self._costs
        for direction in directions[1:]:
            unanswered = replace(solutions[0], bound=-np.inf, miss=np.inf)
            solutions.append(unanswered if self._run.expired else self._solve(direction))
        points = np.array([np.append(s.image[first : first + self.size - 1], s.image[:first].sum()) for s in solutions])
        points[[s.miss > _MISS for s in solutions]] = np.nan  # the plane stands even so
        upward = directions[:, -1]
        heights = np.where(upward < 0, upward * np.array([s.bound for s in solutions]), np.inf)
        proofs: list[Any] = [dual_certificate(self._reduction, s.prices) for s in solutions]
        if np.isfinite(self.ceiling) and len(rows := np.flatnonzero(upward >= 0)):
            sides = self._reachable.support_planes(directions[rows, :-1])
            heights[rows] = sides.heights + upward[rows] * self.ceiling
            for row, proof in zip(rows, sides.proofs, strict=True):
                proofs[row] = proof
        return SupportPlanes(points, heights, proofs)

    def _solve(self, direction: Array) -> Solution:
        objective = np.append(np.ones(self._costs), -direction[:-1] / (abs(direction[-1]) or 1.0))
        warm = min(self._last, key=lambda s: float(abs(s.prices[: len(objective)] - objective).sum()), default=None)
        try:
            solution = solve_reduced(self._reduction, objective, self._run, warm)
        except (OutOfReach, NoMinimum):
            self._reachable.support(np.zeros(self.size - 1))  # an empty set raises here, with its proof
            raise NoFarthestPoint("the running cost does not hold the final state within bounds") from None
        if solution.capped:
            raise NoFarthestPoint("the running cost does not hold the control within bounds")
        if solution.miss <= _MISS:
            self._last = [*self._last[-31:], solution]
        return solution


@dataclass
class _Silent(Run):
    whole: Run = field(default_factory=Run)

    @property
    def seconds_left(self) -> float:
        return self.whole.seconds_left


def silent(run: Run) -> Run:
    """The run for a subproblem, whose values and bounds are not the problem's. It ends when the whole does."""
    return _Silent(run.tol, run.time_limit, run.seed, run.grid, began=run.began, whole=run)


def certificate_for(dual: dict[str, Any], proof: Proof | None = None) -> dict[str, Any]:
    """The certificate of a motion: where its replay restarts, which its dual certificate knows, and a proof."""
    certificate: dict[str, Any] = {"kind": "terminal", "proof": proof}
    if "checkpoints" in dual:
        certificate["checkpoints"] = {name: dual["checkpoints"].get(name) for name in ("times", "states")}
    return certificate


def with_proof(outcome: Outcome, bound: float | None, proof: Proof | None, note: str = "") -> Outcome:
    certificate = outcome.certificate | {"proof": None if bound is None else proof}
    return replace(outcome, bound=bound, note=note, certificate=certificate)


def saved_motion(outcome: Outcome) -> dict[str, Any]:
    """What `verify` needs to replay the outcome's motion as a witness."""
    assert outcome.trajectory is not None
    path = outcome.trajectory
    return {
        "control": path.control,
        "initial_state": path.initial_state,
        "checkpoints": outcome.certificate.get("checkpoints"),
    }


def against_limits(problem: ControlProblem, outcome: Outcome) -> Outcome:
    """The outcome, with its motion held against the limits on the state, which the sets here leave out."""
    if not problem.limits or outcome.trajectory is None:
        return outcome
    from extremal.control.mesh.excess import limit_miss

    return replace(outcome, trajectory=replace(outcome.trajectory, limit_miss=limit_miss(problem, outcome.trajectory)))


def keeps_limits(ends: Ends, outcome: Outcome) -> bool:
    path = against_limits(ends.problem, outcome).trajectory
    return path is not None and path.limit_miss <= ends.run.tol / 2


def scaled_outcome(outcome: Outcome, factor: float) -> Outcome:
    """The outcome for an objective that changes `factor` times as fast."""
    assert outcome.trajectory is not None
    rates = {label: (factor * np.asarray(rate)).tolist() for label, rate in (outcome.multipliers or {}).items()}
    return replace(outcome, trajectory=_scaled_costate(outcome.trajectory, factor), multipliers=rates or None)


def _scaled_costate(path: Trajectory, factor: float) -> Trajectory:
    costate = path.costate
    return path if costate is None or factor == 1 else replace(path, costate=lambda times: factor * costate(times))


def value_of(function: Function, outcome: Outcome) -> float:
    """The final cost plus the running cost; NaN without a motion."""
    if outcome.trajectory is None:
        return np.nan
    with np.errstate(all="ignore"):
        return float(values_at(function, outcome.trajectory.final_state[None])[0]) + outcome.trajectory.running_cost


def better(function: Function, sign: int, first: Outcome, second: Outcome) -> Outcome:
    """The first, unless the second is better beyond rounding."""
    old, new = sign * value_of(function, first), sign * value_of(function, second)
    return second if new < old - 1e-12 * abs(old) or np.isnan(old) else first
