"""Solve a convex control problem over a fixed horizon on a mesh."""

from dataclasses import replace

import numpy as np

from extremal.control.ellipsoids import EmptySet
from extremal.control.infeasible import empty_set
from extremal.control.mesh import verdicts
from extremal.control.mesh.convexity import has_convex_final_cost, require_convex_running_cost
from extremal.control.mesh.outcomes import METHOD, checkpoints, named_multipliers, trajectory
from extremal.control.mesh.refinement import Refinement, Unsolved
from extremal.control.mesh.task import Task
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Outcome
from extremal.model.run import Run

_MOST_RESTARTS = 6
_LEEWAY = 5e-10  # of a constraint's terms: well within what counts as feasible


def solve_on_mesh(problem: ControlProblem, run: Run) -> Outcome:
    """The running cost must be convex. With a final cost that is not, the answer comes without a bound."""
    try:
        task = Task(problem)
        require_convex_running_cost(task)
        search = Refinement(task, run)
        return _settle(search) or _outcome(search)
    except EmptySet as empty:
        return empty_set(empty)


def _settle(search: Refinement) -> Outcome | None:
    """Run the search. Where its mesh is too coarse to hold a feasible motion, that of the least miss takes over."""
    problem, run = search.task.problem, search.run
    for restart in range(_MOST_RESTARTS):
        try:
            search.run_to_the_end()
        except Unsolved as unsolved:
            if unsolved.answer.status == "unbounded":
                note = "the objective seems to have no bound, but no ray shows it"
                return verdicts.unbounded(unsolved.program, run) or Outcome(METHOD, note=note)
        else:
            if search.best.primal:
                return None
        if run.expired:
            return None
        miss = verdicts.least_miss(Task(problem, "miss"), run, search.mesh)
        if proof := miss.proof_of_a_miss():
            return verdicts.infeasible(proof.solution, run.grid)
        if miss.last is None:
            search.task.require_points()
            return None
        if np.array_equal(miss.mesh, search.mesh) or restart > 1:
            if search.task.leeway and np.array_equal(miss.mesh, search.mesh):
                return None
            # The constraints can only just be met, which leaves a program no interior.
            search.task.leeway = _LEEWAY
        search.restart(miss.mesh)
    return None


def _outcome(search: Refinement) -> Outcome:
    primal, dual, problem = search.best.primal, search.best.dual, search.task.problem
    if primal is None:
        return Outcome(
            METHOD, note="the time limit came first" if search.run.expired else "no mesh met the constraints"
        )
    note = "" if search.run.expired else "finer meshes did not close the gap"
    if not has_convex_final_cost(problem):
        word = "convex" if problem.sign > 0 else "concave"
        dual, note = None, f"the final cost is not shown to be {word}, so this optimum may be only local"
    elif dual is None and not search.run.expired and not primal.is_conclusive:
        note = "the least of the Hamiltonian over this set of controls, which a bound needs, could not be proved"
        if not primal.rates_vanish:
            note = "a control has no bound and no cost of its own, and does better the nearer it comes to an impulse"
    outcome = Outcome(METHOD, trajectory=trajectory(primal, dual), note=note)
    if dual is None:
        return replace(outcome, certificate=checkpoints(primal.solution, None))
    certificate = {"kind": "dual", **dual.solution.multipliers(), **checkpoints(primal.solution, dual.solution)}
    bound = problem.sign * search.best.bound_of(dual)
    return replace(outcome, bound=bound, certificate=certificate, multipliers=named_multipliers(dual.solution))
