"""The outcomes with no best point: infeasible, unbounded and unattained."""

from dataclasses import replace
from typing import Any

import numpy as np

from extremal.model.entrywise import is_written_out
from extremal.model.functions import Ratio
from extremal.model.outcome import Outcome
from extremal.programs.nonconvex.on_convex_set import shown_empty
from extremal.programs.nonconvex.paths import walk_path
from extremal.programs.nonconvex.strategy import Search
from extremal.programs.nonconvex.task import Proof, Task
from extremal.verify.programs.nonconvex import excess_over


def infeasible(search: Search) -> Outcome | None:
    task = search.task
    if search.conflict is not None:
        labels = ", ".join(f"`{label}`" for label in search.conflict[:8]) + ", ..." * (len(search.conflict) > 8)
        note = (
            f"no point meets {'these constraints together' if len(search.conflict) > 1 else 'the constraint'}: {labels}"
        )
        return Outcome("SCIP", verdict="infeasible", note=note, certificate={"kind": "word", "source": "SCIP"})
    if (search.region.lower > search.region.upper).any():
        shown_empty(task, search.frame)
    found = task.emptiness
    return found and replace(found, certificate={"kind": "empty-part", "proof": found.certificate})


def unbounded(task: Task, method: str) -> Outcome:
    way = "grows" if task.objective.flip > 0 else "falls"
    note = f"the objective {way} without limit {_where(task)}"
    task.record("Path", f"Along it, {note}.")
    return Outcome(method, verdict="unbounded", note=note, certificate={"kind": "path", **_saved_path(task)})


def unattained(task: Task, proof: Proof) -> Outcome:
    """The gain tends to `task.limit`. That is out of reach if f - limit·g is negative at every feasible point."""
    assert task.shown
    problem, flip = task.problem, task.objective.flip
    approach = f"the objective tends to {task.shown(task.limit):.10g} {_where(task)}"
    if isinstance(problem.objective, Ratio) and is_written_out(problem.objective) and not task.run.expired:
        excess = Task(excess_over(problem, task.limit), task.run, sign_only=True)
        below = Search(excess).run("auto")
        if below.bound < 0:
            certificate = {"kind": "approach", **_saved_path(task), "excess": below.bound, "proof": below.certificate}
            note = f"{approach}, but no feasible point reaches that value"
            return Outcome(
                below.method, bound=flip * task.limit, verdict="unattained", note=note, certificate=certificate
            )
    walk_path(task, task.limit - 100 * task.allowance)
    # A far point within the tolerance of the bound would pass for an optimum that may not exist.
    bound = flip * proof.bound if 2 * task.allowance < proof.bound - task.gain < np.inf else None
    note = f"{approach}, so a best point may not exist"
    return Outcome(proof.method, task.point, bound=bound, note=note, certificate=proof.certificate or {})


def _where(task: Task) -> str:
    assert task.path is not None
    if task.path.exponent < 0:
        return "near a point where it is undefined"
    names = [name for variable in task.problem.source.variables for name in variable.entry_names]
    moving = [name for name, rate in zip(names, task.path.direction, strict=False) if rate]
    return f"along a feasible ray that moves {', '.join(moving[:5])}{', ...' * (len(moving) > 5)}"


def _saved_path(task: Task) -> dict[str, Any]:
    assert task.path is not None
    return {"point": task.path.point, "direction": task.path.direction, "power": int(task.path.exponent)}
