"""Turn the objective of a control problem into a cost, a peak or the final time."""

import math

import numpy as np

from extremal.files.algebra.expansion import Expansion
from extremal.files.algebra.functions import function_of, structured
from extremal.files.algebra.pieces import linear_pieces
from extremal.files.control.running_cost import running_cost
from extremal.files.limits import quoted
from extremal.files.syntax import shapes, trees
from extremal.files.syntax.scope import Scope, positions
from extremal.model.costs import Cost, Peak, Time
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression
from extremal.model.running_cost import RunningCost

MOST_PIECES = 4096


class _Integral(Cost):
    """A cost whose running part is already sorted."""

    sorted: RunningCost

    def running(self, states: int, inputs: int) -> RunningCost:
        return self.sorted


def control_objective(node: Expression, scope: Scope, end: float) -> Cost | Peak | Time:
    """`end` is the end of the horizon, which is infinite if the file gives none."""
    if node.op == "time":
        return Time()
    if math.isinf(end):
        raise ProblemError('a control problem needs a horizon, T or [t0, T], unless its objective is "time" alone')
    if any(term.op == "time" for _, term in trees.scaled_terms(node)):
        raise ProblemError(
            f'the final time is free only in minimize = "time" alone, so in {quoted(node.text)} it would be a '
            "constant; leave it out, and compare several horizons"
        )
    if trees.find(node, "time"):
        scope.note(f'the final time is free only in minimize = "time", so here it is the end of the horizon, {end:g}')
        node = trees.with_number(node, ("time",), end)
    terms = list(trees.scaled_terms(node))
    if any(term.op == "peak" for _, term in terms):
        return _peak(node, terms, scope)
    integrands = [trees.scaled(factors, term.args[0]) for factors, term in terms if term.op == "integral"]
    rest = [trees.scaled(factors, term) for factors, term in terms if term.op != "integral"]
    terminal = None
    if rest:
        final = trees.with_number(trees.summed(rest) if integrands else node, ("t",), end)
        if inner := trees.find(final, "integral", "peak"):
            raise ProblemError(
                f"{quoted(inner.text)} can only be a term of the objective, times a constant; "
                "for any other use of a linear integral, make it a state that starts at 0"
            )
        require_states(final, scope, "outside integral(...) the objective is a function of the final state")
        terminal = function_of(final, scope.states)
    cost = _Integral(terminal=terminal)
    running = running_cost(trees.summed(integrands), scope.states, scope.entry_names()) if integrands else None
    cost._set(sorted=running or RunningCost())
    return cost


def require_states(node: Expression, scope: Scope, rule: str) -> None:
    for each in (each for level in trees.levels(node) for each in level if each.op == "variable"):
        if positions(each)[0] >= scope.states:
            raise ProblemError(f"{rule}, but {each.text} in {quoted(node.text)} is a control: it has no equation")


def _peak(node: Expression, terms: list[tuple[list[Expression], Expression]], scope: Scope) -> Peak:
    """A positive multiple of one peak, plus constants, is the peak of the same."""
    expansion = Expansion(scope.size, degree=1)
    (factors, peak), *others = sorted(terms, key=lambda term: term[1].op != "peak")
    scale = expansion.form(trees.scaled(factors, shapes.number(1)))
    if scale <= 0 or not all(trees.is_constant(term) for _, term in others):
        raise ProblemError(f'{quoted(node.text)} must be one peak alone; for several write "peak(max(a, b))"')
    output = trees.summed([trees.scaled(factors, peak.args[0]), *(trees.scaled(*other) for other in others)])
    rows = expansion.rows(expansion.form(output), int(np.prod(output.shape)))
    outputs, depends_on_t = [], trees.find(output, "t")
    for i in range(len(rows)):
        pieces = linear_pieces(expansion, rows.terms(i), MOST_PIECES)
        if pieces is None or depends_on_t:
            raise ProblemError(
                f"{quoted(peak.text)} must be the peak of a linear output that does not depend on t, "
                "or of abs or max of such outputs"
            )
        expansion.spend(len(pieces) * scope.size, peak)
        outputs += [structured(expansion, piece, range(scope.size), node.text) for piece in pieces]
    return Peak(*outputs)
