"""Control problems with a linear or convex quadratic final cost and a running cost on the control."""

from dataclasses import replace

import numpy as np

from extremal.control.dual import solve_reduced
from extremal.control.ellipsoids import EmptySet
from extremal.control.equations import Equations
from extremal.control.explanation import record_laws
from extremal.control.infeasible import empty_set, out_of_reach
from extremal.control.laws.corners import CornerLaw
from extremal.control.reduction import Reduction
from extremal.control.solution import NoMinimum, OutOfReach, Solution
from extremal.control.trajectory import named_multipliers, trajectory
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Outcome
from extremal.model.run import Run

_CAPS = (30.0, 3e4, 3e7, 3e10)  # what stands for an absent bound on a control, tried in turn


def solve_convex(problem: ControlProblem, run: Run) -> Outcome:
    """The optimum over a fixed horizon. Limits on the state are ignored. Raises NoLaw if no pointwise law fits."""
    try:
        equations = Equations(problem)
        return _solve_under_caps(equations, run)
    except EmptySet as empty:
        return empty_set(empty)


def _solve_under_caps(equations: Equations, run: Run) -> Outcome:
    best: tuple[Reduction, Solution] | None = None
    for cap in _CAPS:
        reduction = Reduction(equations, cap, run.by_flow)
        try:
            solution = solve_reduced(reduction, np.ones(reduction.priced), run)
        except OutOfReach as proof:
            if proof.capped:
                continue
            return out_of_reach(reduction, proof, run)
        except NoMinimum:
            solution = None
        if solution and not solution.capped:
            return outcome_of(reduction, solution, run)
        from extremal.control.unbounded import ray_outcome, uncapped_bound

        if best is None and (ray := ray_outcome(equations.problem, run)):
            return ray
        if solution is None or (best and not solution.feasible):
            break
        best = reduction, solution
        # Without a grid or a cost that grows, a higher cap only makes the pulses narrower.
        if run.expired or (cap > _CAPS[0] and not run.grid and not any(law.grows for law in reduction.laws)):
            break
    if best is None:
        return Outcome("adaptive", note="a control or the initial state has no bound, and no optimum was found")
    note = "a control has no bound, and does better the nearer it comes to an impulse"
    return replace(outcome_of(best[0], uncapped_bound(*best), run), note=note)


def outcome_of(reduction: Reduction, solution: Solution, run: Run) -> Outcome:
    equations, sign = reduction.equations, reduction.equations.problem.sign
    path, certificate = trajectory(reduction, solution)
    if run.explain:
        record_laws(reduction, solution, path, run)
    doubt = next((law.doubt for law in reduction.laws if law.doubt), "")
    method = _method_name(reduction, run)
    if doubt or solution.capped or solution.bound == -np.inf:
        return Outcome(method, trajectory=path, note=doubt, certificate=certificate)
    multipliers = named_multipliers(equations, solution.prices @ reduction.basis[:, 1:], sign)
    bound = sign * (solution.bound + reduction.constant)
    note = "" if solution.closed(reduction) or run.expired else "the dual method stalled short of full precision"
    return Outcome(method, None, path, bound, None, note, certificate, multipliers)


def _method_name(reduction: Reduction, run: Run) -> str:
    if reduction.by_flow:
        return "backward-flow"
    if not reduction.constraints:
        return "maximum principle"
    if all(isinstance(law, CornerLaw) and len(law.controls) == 1 for law in reduction.laws):
        return "adaptive" if run.grid else "adaptive, with the final procedure"
    return "Newton's method on the potentials"
