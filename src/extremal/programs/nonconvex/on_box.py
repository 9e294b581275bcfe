"""Quadratics and their ratios on a box."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from extremal.engines.frame import Frame
from extremal.model.functions import Quadratic
from extremal.model.homogeneous import from_matrix, homogeneous_matrix
from extremal.model.program import Program
from extremal.programs.nonconvex import on_convex_set
from extremal.programs.nonconvex.box.form import MOST_VARIABLES
from extremal.programs.nonconvex.task import Proof, Task

if TYPE_CHECKING:
    from extremal.programs.nonconvex.box.search import BoxSearch

_FEW_NEIGHBOURS = 4  # with so few cross terms a variable, SCIP's linear bounds do better than a deep tree
_TRIAL_NODES = 40
_ROUNDING_NOTE = "the terms of the objective are so much larger than its value that rounding keeps the gap open"


def applies(task: Task) -> bool:
    region = task.problem.region
    if not (
        region.is_box and task.objective.is_quadratic and task.floor and np.isfinite(region.upper - region.lower).all()
    ):
        return False
    return region.size <= MOST_VARIABLES or not all(map(sparse.issparse, _matrices(task)))


def cheap_bound(task: Task) -> Proof:
    return _search(task).bound_cheaply()


def by_branching(task: Task, frame: Frame) -> Iterator[Proof]:
    """Ever better bounds. A sparse problem that a short tree does not settle is left to SCIP."""
    search, size = _search(task), task.problem.size
    yield search.bound_cheaply()
    search.explore()
    if size > 40:
        yield from on_convex_set.by_enclosure(task, frame, 4)
    if not is_sparse(task):
        yield search.branch()._replace(
            note=_ROUNDING_NOTE if size <= MOST_VARIABLES else "the box is too large for a tree"
        )
    elif size <= 200:
        yield search.branch(_TRIAL_NODES)


def is_sparse(task: Task) -> bool:
    size = task.problem.size
    cross_terms = max(((each != 0).sum() - np.count_nonzero(each.diagonal()) for each in _matrices(task)), default=0)
    return bool(size > 20 and cross_terms <= _FEW_NEIGHBOURS * size)


def by_dinkelbach(task: Task) -> Iterator[Proof]:
    """Maximise f - q·g globally, and take the ratio at its maximiser as the next q, until that maximum is zero."""
    objective, region = task.objective, task.problem.region
    if objective.denominator is None:
        raise TypeError("Dinkelbach's method needs a ratio")
    above, below = homogeneous_matrix(objective.numerator, objective.flip), homogeneous_matrix(objective.denominator)
    task.keep((region.lower + region.upper) / 2)
    while task.point is not None:
        q = task.gain + task.allowance / 2
        step = Task(Program(maximize=from_matrix(above - q * below), over=region), task.run)
        step.least_allowance = task.allowance * task.denominator(task.point) / 4
        step.keep(task.point)
        search = _search(step)
        if not step.closes(found := search.bound_cheaply()):
            search.explore()
            found = search.branch()
        task.keep(search.best)
        bound = q + max(found.bound, 0) / task.floor
        task.report(bound, search.nodes)
        task.record("Dinkelbach's method", "Each step maximises f - q·g globally.", bound, nodes=search.nodes)
        name = "Dinkelbach's method with branch and bound"
        yield Proof(name, bound, _at_level(found.certificate or {}, q), _ROUNDING_NOTE)
        if task.gain + task.allowance / 2 <= q:
            return


def _at_level(certificate: dict[str, Any], q: float) -> dict[str, Any]:
    """A tree that bounds f - q·g, as a tree for the ratio: each leaf's own level moves into its constant term."""
    if certificate["kind"] != "box":
        return certificate
    nodes = [dict(node) for node in certificate["nodes"]]
    for leaf in (node for node in nodes if "level" in node):
        if "diagonal" in leaf:
            leaf["diagonal"] = np.append(leaf["diagonal"][0] + leaf["level"], leaf["diagonal"][1:])
        leaf["level"] = q
    return {"kind": "box", "level": q, "nodes": nodes}


def _matrices(task: Task) -> list[Any]:
    return [function.A for _, function in task.terms(0.0) if isinstance(function, Quadratic)]


def _search(task: Task) -> "BoxSearch":
    from extremal.programs.nonconvex.box.search import BoxSearch

    return BoxSearch(task)
