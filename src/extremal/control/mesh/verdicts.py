"""Problems with no solution: the proof that the limits conflict, or a ray along which the objective falls."""

import numpy as np

from extremal.control.infeasible import listed
from extremal.control.mesh import basis
from extremal.control.mesh.hints import Hints
from extremal.control.mesh.outcomes import METHOD, checkpoints, named_multipliers
from extremal.control.mesh.program import MeshProgram
from extremal.control.mesh.refinement import Refinement, Unsolved
from extremal.control.mesh.solution import Solution
from extremal.control.mesh.task import Task
from extremal.model.arrays import Array
from extremal.model.conclusion import conclude
from extremal.model.costs import Energy
from extremal.model.outcome import Outcome
from extremal.model.run import Run
from extremal.verify import verify


def least_miss(task: Task, run: Run, mesh: Array | None = None) -> Refinement:
    """Widen the limits and the target by as small a share of their terms as lets some motion meet them."""
    search = Refinement(task, run)
    search.mesh = search.mesh if mesh is None else mesh
    try:
        search.run_to_the_end()
    except Unsolved:
        search.last = None
    return search


def infeasible(proof: Solution, grid: int | None) -> Outcome:
    certificate = {"kind": "unreachable", **proof.multipliers(), **checkpoints(None, proof)}
    scope = f"on {grid} steps, " if grid else ""
    return Outcome(METHOD, verdict="infeasible", note=scope + conflict(proof), certificate=certificate)


def conflict(proof: Solution) -> str:
    """Name the limits and end conditions that bear the multipliers of a least miss. These add up to one."""
    task, shares = proof.pieces.task, proof.limit_masses()
    limits = list(dict.fromkeys(label for label, share in zip(task.labels, shares, strict=True) if share > 1e-6))
    rates = named_multipliers(proof, negligible=1e-6)
    target = [
        label.removeprefix("final: ") for label, rate in rates.items() if label.startswith("final: ") and np.any(rate)
    ]
    amount = f"at best a constraint is missed by {proof.shared:.2g} of its terms"
    if not limits:
        return f"no admissible motion ends with {listed(target)}; {amount}"
    kept = f"no admissible motion keeps to the limit{'s' * (len(limits) > 1)} {listed(limits)}"
    return f"{kept} and ends with {listed(target)}; {amount}" if target else f"{kept}; {amount}"


def unbounded(unsolved: MeshProgram, run: Run) -> Outcome | None:
    """None unless a ray that keeps the limits at all times, and a feasible motion, stand up to `verify`."""
    pieces, problem = unsolved.pieces, unsolved.pieces.task.problem
    program = MeshProgram(pieces, Hints(unsolved.guess, safe=True))
    answer = program.solve(run)
    if answer.status != "unbounded":
        return None
    gentle = problem._with(
        terminal=None, sign=1, running=Energy(pieces.scales.u**-2).running(pieces.task.n, pieces.task.m)
    )
    base = Refinement(Task(gentle), run)
    try:
        base.run_to_the_end()
    except Unsolved:
        return None
    if base.best.primal is None:
        return None
    ray = answer.x / abs(answer.x[: pieces.size]).max()
    _, points, nodes = program.motion(np.where(abs(ray) > 1e-5, ray, 0.0), one=0.0)
    solution = base.best.primal.solution
    certificate = {"kind": "ray", "control": solution.control, "initial_state": solution.nodes[0]}
    certificate |= {"control_ray": basis.control_of(pieces.steps, points), "initial_ray": nodes[0]}
    note = f"the objective improves without limit as the {'control' if points.any() else 'initial state'} grows"
    outcome = Outcome(METHOD, verdict="unbounded", note=note, certificate=certificate)
    return outcome if verify(problem, conclude(problem, outcome, run)) else None
