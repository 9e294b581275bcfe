"""Solve a convex control problem over a fixed horizon on a mesh."""

from extremal.control.ellipsoids import EmptySet
from extremal.control.infeasible import empty_set
from extremal.control.mesh.outcomes import METHOD, checkpoints, named_multipliers, trajectory
from extremal.control.mesh.refinement import Refinement, Unsolved
from extremal.control.mesh.task import Task
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Outcome
from extremal.model.run import Run


def solve_on_mesh(problem: ControlProblem, run: Run) -> Outcome:
    try:
        task = Task(problem)
    except EmptySet as empty:
        return empty_set(empty)
    task.require_convex()
    search = Refinement(task, run)
    search.run_to_the_end()
    primal, dual = search.primal, search.dual
    if primal is None:
        return Outcome(METHOD)
    certificate = checkpoints(primal.solution, dual and dual.solution)
    if dual is None:
        return Outcome(METHOD, trajectory=trajectory(primal, None), certificate=certificate)
    certificate |= {"kind": "dual", **dual.solution.multipliers()}
    return Outcome(METHOD, None, trajectory(primal, dual), problem.sign * search.bound_of(dual), None, "", certificate, named_multipliers(dual.solution))
