"""Programs in which a local optimum need not be global: put the problem in a standard form, search, and report."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from extremal.model.curvature import cheap_floor
from extremal.model.definite import is_semidefinite
from extremal.model.functions import Ratio
from extremal.model.homogeneous import homogeneous_matrix, under_root
from extremal.model.outcome import Outcome
from extremal.model.program import Program
from extremal.model.run import Run
from extremal.programs.denominator import denominator_sign
from extremal.programs.nonconvex.paths import walk_path
from extremal.programs.nonconvex.strategy import Search
from extremal.programs.nonconvex.task import Proof, Task
from extremal.programs.nonconvex.verdicts import infeasible, unattained, unbounded
from extremal.verify.programs.nonconvex import squared, with_positive_denominator

_SIGN_SHARE = 0.7  # of the time left; the rest is kept for finding a good point


def solve_globally(problem: Program, method: str, run: Run, sign_only: bool = False) -> Outcome:
    """Run `auto`, `level-set` or `dinkelbach`.

    With `sign_only` the search is silent, and ends as soon as it knows whether sign · objective can be negative.
    """
    with np.errstate(all="ignore"), _share_of_time(run, _SIGN_SHARE if sign_only else 1.0):
        if not isinstance(problem.objective, Ratio):
            return _solve(problem, method, run, 1.0, sign_only)
        found = denominator_sign(problem, run)
        if isinstance(found, Outcome):
            return found
        if found is None:
            return _without_proof(problem, run)
        outcome = _solve(with_positive_denominator(problem, found.sign), method, run, found.floor, sign_only)
    return replace(outcome, certificate=outcome.certificate | {"denominator": found.proof})


@contextmanager
def _share_of_time(run: Run, share: float) -> Iterator[None]:
    whole = run.time_limit
    if whole < np.inf:
        run.time_limit -= (1 - share) * run.seconds_left
    try:
        yield
    finally:
        run.time_limit = whole


def _solve(problem: Program, method: str, run: Run, floor: float, sign_only: bool) -> Outcome:
    root = under_root(problem.objective)
    if root is None or sign_only or not _can_be_squared(problem):
        shown = None if sign_only else lambda gain: -problem.sign * gain
        return _search(Task(problem, run, floor, shown, sign_only), method)
    inner = squared(problem)

    def unsquared(square: float) -> float:
        return root[0] * math.sqrt(max(square, 0.0))

    outcome = _search(Task(inner, run, floor * floor, lambda gain: unsquared(-inner.sign * gain)), method)
    if outcome.point is not None and outcome.multipliers:
        outcome = replace(outcome, multipliers=_scaled(outcome.multipliers, problem.objective(outcome.point)))
    bound = None if outcome.bound is None else unsquared(outcome.bound)
    return replace(outcome, bound=bound, certificate={"kind": "squared", "proof": outcome.certificate})


def _can_be_squared(problem: Program) -> bool:
    """A search for a small square must not wander to where it is negative, and the root has no value."""
    inner = squared(problem)
    above = inner.objective.numerator if isinstance(inner.objective, Ratio) else inner.objective
    return (
        inner.sign < 0
        or cheap_floor(above, 1.0, problem.region) >= 0
        or (problem.size <= 2000 and is_semidefinite(homogeneous_matrix(above)))
    )


def _scaled(multipliers: dict[str, Any], value: float) -> dict[str, Any] | None:
    """From rates of change of the square to those of the value."""
    return {label: (np.array(rate) / (2 * value)).tolist() for label, rate in multipliers.items()} if value else None


def _search(task: Task, method: str) -> Outcome:
    search = Search(task)
    proof = search.run(method)
    if task.limit == np.inf and not task.sign_only:
        return unbounded(task, proof.method)
    if task.point is None:
        return infeasible(search) or Outcome(proof.method, note=proof.note)
    if task.sign_only:
        return _sign_outcome(task, proof)
    if search.is_rising():
        return unattained(task, proof)
    return _outcome(task, proof, search.named_multipliers())


def _outcome(task: Task, proof: Proof, multipliers: dict[str, Any] | None = None) -> Outcome:
    bound = task.objective.flip * proof.bound if proof.bound < np.inf else None
    note = "" if task.closes(proof) or task.run.expired else proof.note
    certificate = proof.certificate or {}
    return Outcome(proof.method, task.point, bound=bound, note=note, certificate=certificate, multipliers=multipliers)


def _sign_outcome(task: Task, proof: Proof) -> Outcome:
    if task.limit > 0:
        walk_path(task, 0.0)
    if task.point is not None and task.size != abs(task.gain) and task.closes(proof) and task.limit <= 0:
        # No bound in floating point can tell a function that touches zero from one that dips a hair below.
        source = f"{proof.method}, which finds no dip below zero beyond {task.allowance:.0e}"
        proof = Proof(proof.method, task.gain, {"kind": "word", "source": source})
    return _outcome(task, proof)


def _without_proof(problem: Program, run: Run) -> Outcome:
    """The best point that local searches find, where the denominator may change sign."""
    tasks = [Task(with_positive_denominator(problem, sign), run, floor=0.0) for sign in (1, -1)]
    for task in tasks:
        if tasks[0].point is None or not run.expired:
            Search(task).look_locally()
    best = max(tasks, key=lambda task: task.gain)
    return Outcome("local ascent", best.point, note="the denominator's sign could not be settled")
