"""The reachable set of a linear system, as a convex set: the maximum principle gives its support function."""

from dataclasses import replace
from typing import Any

import numpy as np

from extremal.control.ellipsoids import EmptySet
from extremal.control.infeasible import empty_set, out_of_reach, without_objective
from extremal.control.laws.groups import NoLaw
from extremal.control.reduced.dual import solve_reduced
from extremal.control.reduced.equations import Equations
from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import NoMinimum, OutOfReach, Solution
from extremal.control.reduced.trajectory import dual_certificate
from extremal.model.arrays import Array, as_matrix, as_vector, dense
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.outcome import Outcome
from extremal.model.run import Run
from extremal.model.sets import ConvexSet, SupportPlanes


class NothingReachable(ProblemError):
    """The set is empty. `outcome` holds the proof."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(f"the reachable set is empty: {outcome.note}")
        self.outcome = outcome


class NoFarthestPoint(ProblemError):
    """The set has no end in some direction, or none that could be found."""


class ReachableSet(ConvexSet):
    """The values of outputs @ x(T) that a control problem's constraints allow; by default, the final states.

    The problem's objective plays no part.
    """

    size: int

    def __init__(self, problem: ControlProblem, outputs: Any = None, *, _run: Run | None = None) -> None:
        if not isinstance(problem, ControlProblem) or problem.end == np.inf:
            raise ProblemError("a reachable set needs a control problem with a horizon")
        if problem.limits and _run is None:
            raise ProblemError("a reachable set cannot take limits on the state; leave them out for an enclosing set")
        n = problem.system.states
        rows = np.eye(n) if outputs is None else dense(as_matrix(outputs, "outputs"))
        if rows.shape[1] != n:
            raise ProblemError(f"outputs has {rows.shape[1]} columns, but there are {n} states")
        self.size, self._warm = len(rows), list[Solution]()
        self._run = Run(time_limit=np.inf) if _run is None else replace(_run, explain=False)
        try:
            self._reduction = Reduction(Equations(without_objective(problem), rows))
        except EmptySet as empty:
            raise NothingReachable(empty_set(empty)) from None
        except NoLaw as reason:
            raise ProblemError(f"the reachable set cannot be formed: {reason}") from None
        reduction = self._reduction
        self._direct = not (reduction.constraints or reduction.balls or any(law.has_caps for law in reduction.laws))
        self._direct = self._direct and bool(np.isfinite(reduction.upper - reduction.lower).all())
        self._staged = len(reduction.equations.sweep.stages) > 1
        self._weights = reduction.weights
        if self._run.grid and self._direct:
            self._weights = reduction.on_grid(self._run.grid).weights

    def support(self, direction: Any) -> Array:
        return np.asarray(self.support_planes(as_vector(direction, "the direction", self.size)[None]).points[0])

    def support_planes(self, directions: Array) -> SupportPlanes:
        reduction = self._reduction
        if not self._direct:
            found = [self._solve(direction) for direction in directions]
            points, heights = np.array([s.image[1 : 1 + self.size] for s in found]), np.array([-s.bound for s in found])
            return SupportPlanes(points, heights, [dual_certificate(reduction, s.prices) for s in found])
        prices = np.zeros((len(directions), 1 + self.size))
        prices[:, 1:] = -directions
        images = reduction.offset + np.zeros(prices.shape)
        for law, weights in zip(reduction.laws, self._weights, strict=True):
            images += law.reaches(weights, prices)
        if len(reduction.lower):
            images += np.where(prices @ reduction.D > 0, reduction.lower, reduction.upper) @ reduction.D.T
        points = images[:, 1:]
        proofs = [dual_certificate(reduction, each) for each in prices] if self._staged else [None] * len(points)
        return SupportPlanes(points, np.einsum("ij,ij->i", points, directions), list(proofs))

    def _solve(self, direction: Array) -> Solution:
        """From the earlier solution whose direction is nearest."""
        objective, p = np.append(0.0, -direction), self._reduction.priced
        length = float(np.linalg.norm(objective))
        warm = max(self._warm, key=lambda s: s.prices[:p] @ objective, default=None)
        try:
            warm = warm and replace(warm, prices=warm.prices * length)
            solution = solve_reduced(self._reduction, objective, self._run, warm)
        except OutOfReach as proof:
            if not proof.capped:
                raise NothingReachable(out_of_reach(self._reduction, proof, self._run)) from None
            raise NoFarthestPoint("the reachable set is not bounded, since a control is not") from None
        except NoMinimum:
            raise NoFarthestPoint("the reachable set is not bounded, since the initial state is not") from None
        if solution.capped:
            raise NoFarthestPoint("the reachable set is not bounded, since a control is not")
        if solution.miss > 1e-9:
            raise NoFarthestPoint("no admissible control was found, though none was ruled out")
        if length:
            self._warm = [*self._warm[-63:], replace(solution, prices=solution.prices / length)]
        return solution
