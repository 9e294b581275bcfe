"""Control problems with a linear or convex quadratic final cost and a running cost on the control."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from extremal.control.ellipsoids import EmptySet
from extremal.control.explanation import record_laws
from extremal.control.infeasible import empty_set, out_of_reach
from extremal.control.laws.corners import CornerLaw
from extremal.control.reduced.dual import solve_reduced
from extremal.control.reduced.equations import Equations
from extremal.control.reduced.mixture import unmixed
from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import NoMinimum, OutOfReach, Solution
from extremal.control.reduced.trajectory import named_multipliers, trajectory
from extremal.control.stand_ins import at_no_cost, without_control_cost
from extremal.model.conclusion import control_value
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Outcome
from extremal.model.run import Run

_CAPS = (30.0, 3e4, 3e7, 3e10)  # what stands for an absent bound on a control, tried in turn
_ROUGH_GRID = 128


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
        if reduction.doubt:
            return _best_effort(reduction, run)
        try:
            solution = solve_reduced(reduction, np.ones(reduction.priced), run)
        except OutOfReach as proof:
            if proof.capped:
                continue
            return out_of_reach(reduction, proof, run)
        except NoMinimum:
            solution = None
        if solution and not solution.capped:
            return outcome_of(*(at_no_cost(reduction, solution, run) or (reduction, solution)), run)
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


def _best_effort(reduction: Reduction, run: Run) -> Outcome:
    """Where the minimum at each time may be only local, the dual method may fail; any feasible control then serves."""
    from extremal.control.unbounded import ray_outcome

    problem = reduction.equations.problem
    if verdict := ray_outcome(problem, run):
        return verdict
    found = [without_control_cost(reduction, run)]
    # On a ball such minima flicker from one time to the next, and no end of pieces would resolve them.
    steps = run.grid or (_ROUGH_GRID if problem.controls.curved or problem.running.norms else None)
    with suppress(OutOfReach, NoMinimum), np.errstate(all="ignore"):
        found.append((reduction, solve_reduced(reduction, np.ones(reduction.priced), replace(run, grid=steps))))
    best, least = Outcome(_method_name(reduction, run)), np.inf
    for outcome in (outcome_of(*solved, run) for solved in found if solved and solved[1].feasible):
        path = outcome.trajectory
        if path and not path.flaw and (value := problem.sign * control_value(problem, path)[0]) < least:
            best, least = outcome, value
    return replace(best, note=reduction.doubt)


def outcome_of(reduction: Reduction, solution: Solution, run: Run) -> Outcome:
    equations, sign = reduction.equations, reduction.equations.problem.sign
    path, certificate = trajectory(reduction, unmixed(reduction, solution, run))
    if run.explain:
        record_laws(reduction, solution, path, run)
    method, doubt = _method_name(reduction, run), reduction.doubt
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
