"""Build a control problem from its parsed file."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from extremal.files import limits
from extremal.files.algebra.constraints import Range, curved_constraint, linear_constraint, linearised, ranges_of
from extremal.files.algebra.expansion import Expansion
from extremal.files.algebra.polynomials import Rows, add_rows
from extremal.files.control.coefficients import LinearRows
from extremal.files.control.objective import MOST_PIECES, control_objective, require_states
from extremal.files.document import Document
from extremal.files.limits import listed, quoted
from extremal.files.syntax import trees
from extremal.files.syntax.constants import constant_value
from extremal.files.syntax.relations import parse_objective
from extremal.files.syntax.scope import Scope, positions
from extremal.files.syntax.tokens import tokenize
from extremal.model.constraints import Constraint, CurvedConstraint, Limit
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.expression import Relation, Written
from extremal.model.program import Source
from extremal.model.region import Region
from extremal.model.system import LinearSystem


def control_problem(document: Document, written: Written, scope: Scope) -> ControlProblem:
    system = _system(written.dynamics, scope)
    horizon = _horizon(document.horizon, scope)
    start, end = [0.0, *(horizon or [math.inf])][-2:]
    objective = control_objective(written.objective, scope, end)
    initial = _region(written.initial, scope, "initial", start)
    final = _region(written.final, scope, "final", None if written.objective.op in ("time", "peak") else end)
    controls, path_limits = _along_the_way(written.subject_to, scope)
    names = scope.entry_names()
    _note_free_states(written.initial, names, scope)
    states, inputs = tuple(names[: scope.states]), tuple(names[scope.states :])
    return ControlProblem(
        system,
        horizon=horizon,
        initial=initial,
        final=final,
        controls=controls,
        limits=path_limits,
        title=document.title,
        _source=Source(scope.variables, states, inputs, written, tuple(scope.notes)),
        **{document.sense: objective},
    )


def _system(equations: tuple[Relation, ...], scope: Scope) -> LinearSystem:
    expansion = Expansion(scope.size, degree=1)
    rates = LinearRows(expansion, scope.states)
    for equation in equations:
        state, rate = equation.sides
        places = positions(state)
        context = f"{quoted(equation.text)} must be linear in the states and controls"
        rates.add(expansion.rows(expansion.form(rate), len(places)), places, context)
    return LinearSystem(*rates.coefficients(scope.states, "dynamics"))


def _horizon(given: Any, scope: Scope) -> list[float] | None:
    """The horizon's one or two times, each a number or a formula of constants such as "2*pi"."""
    if given is None:
        return None
    times = []
    for each in given if isinstance(given, list) and len(given) in (1, 2) else [given]:
        if isinstance(each, str) and trees.is_constant(node := parse_objective(tokenize(each), scope)):
            each = float(constant_value(node))
        if isinstance(each, bool) or not isinstance(each, int | float) or not (abs(each) < 1e300 or each == math.inf):
            raise ProblemError(f"the horizon must be a number T or a pair [t0, T], not {quoted(given)}")
        times.append(float(each))
    return times


def _region(relations: tuple[Relation, ...], scope: Scope, key: str, time: float | None) -> Region:
    """The initial or final states that are allowed. `time` is what t stands for there, if that is known."""
    constraints = []
    for relation in relations:
        for side in relation.sides:
            require_states(side, scope, f"{key} holds conditions on the state")
        if any(trees.find(side, "t", "time") for side in relation.sides):
            if time is None:
                raise ProblemError(f"{quoted(relation.text)} cannot depend on time, since the final time is free")
            ops = ("t", "time") if key == "final" else ("t",)
            relation = replace(relation, sides=tuple(trees.with_number(side, ops, time) for side in relation.sides))
        for stated in ranges_of(relation):
            constraints += _set_constraints(stated, scope, range(scope.states))
    return Region(scope.states, constraints)


def _along_the_way(relations: tuple[Relation, ...], scope: Scope) -> tuple[Region, list[Limit]]:
    """The fixed set of controls, and the limits that involve a state or t."""
    constraints, path_limits = [], []
    for stated in (each for relation in relations for each in ranges_of(relation)):
        leaves = [node for level in trees.levels(stated.node) for node in level if node.op in ("t", "variable")]
        if leaves and all(leaf.op == "variable" and positions(leaf)[0] >= scope.states for leaf in leaves):
            constraints += _set_constraints(stated, scope, range(scope.states, scope.size))
        else:
            path_limits.append(_limit(stated, scope))
    return Region(scope.size - scope.states, constraints), path_limits


def _set_constraints(stated: Range, scope: Scope, variables: range) -> list[Constraint]:
    expansion = Expansion(scope.size, degree=2)
    rows = expansion.rows(expansion.form(stated.node), len(stated.low))
    if linear := linearised(stated, expansion, rows, MOST_PIECES):
        return [linear_constraint(stated.label, *linear, variables)]
    limits.within(len(rows) * len(variables), limits.ENTRIES, "nonlinear constraints times variables come to {}")
    constraints: list[Constraint] = []
    for i in range(len(rows)):
        curved = curved_constraint(stated, expansion, rows, i, variables)
        if not isinstance(curved, CurvedConstraint):
            raise ProblemError(f"in a control problem {quoted(stated.label)} must be linear, a norm or a quadratic")
        if math.isinf(curved.high):  # so that 1 >= norm(u) is the same ball as norm(u) <= 1
            curved = CurvedConstraint(curved.label, -curved.function, -math.inf, -curved.low)
        constraints.append(curved)
    return constraints


def _limit(stated: Range, scope: Scope) -> Limit:
    expansion = Expansion(scope.size, degree=1)
    rows = expansion.rows(expansion.form(stated.node), len(stated.low))
    rows, low, high, _ = linearised(stated, expansion, rows, MOST_PIECES) or (rows, stated.low, stated.high, None)
    # Each finite end gives a row: sign · (entry - end) <= 0.
    ends = np.concatenate([high, low])
    kept = np.flatnonzero(np.isfinite(ends))
    excess = add_rows([rows.picked(kept % len(rows)), Rows(-ends[kept, None], [()])])
    gathered = LinearRows(expansion, scope.states)
    context = f"{quoted(stated.label)} involves a state or t, so it must be linear in the states and controls"
    gathered.add(excess.scaled(np.where(kept < len(rows), 1.0, -1.0)), range(len(kept)), context)
    state, control, constant = gathered.coefficients(len(kept), quoted(stated.label))
    return Limit(stated.label, state, control, constant.map(np.negative, constant.shape))


def _note_free_states(initial: tuple[Relation, ...], names: list[str], scope: Scope) -> None:
    mentioned = np.zeros(scope.states, bool)
    pending = [side for relation in initial for side in relation.sides]
    while pending:
        node = pending.pop()
        if node.op == "variable" or (node.op == "index" and node.args[0].op == "variable"):
            mentioned[positions(node)] = True
        else:
            pending += node.args
    if not mentioned.all():
        free = listed(names[place] for place in np.flatnonzero(~mentioned))
        scope.note(f"there is no initial condition on {free}, so the best start is chosen freely")
