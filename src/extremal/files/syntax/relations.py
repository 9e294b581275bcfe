"""Parse an objective, a constraint, or an equation of motion."""

import math
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy import sparse

from extremal.files import limits
from extremal.files.limits import quoted
from extremal.files.syntax import shapes, trees
from extremal.files.syntax.parser import Parser
from extremal.files.syntax.scope import Scope
from extremal.files.syntax.tokens import Text
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression, Relation

_SIGNS = ("<=", ">=", "=")


def parse_objective(text: Text, scope: Scope) -> Expression:
    parser = Parser(text, scope)
    if any(token.kind in _SIGNS for token in text.tokens):
        parser.refuse("an objective has no relation; leave out a name such as z =, and put constraints in subject_to")
    node = parser.formula()
    _finish(parser)
    return shapes.scalar(node, "the objective")


def parse_relations(text: Text, scope: Scope) -> list[Relation]:
    """The chains that one string states: one as a rule, and more for `x1, x2 >= 0` or `x >= 0, y <= 1`."""
    parser = Parser(text, scope)
    groups, signs = [_group(parser)], list[Any]()
    while parser.next.kind in _SIGNS:
        signs.append(parser.take().kind)
        groups.append(_group(parser))
    _finish(parser)
    if not signs:
        parser.refuse("a constraint needs <=, >= or =")
    chains = _chains(groups, signs, parser)
    relations: list[Relation] = []
    for sides, between in chains:
        if scope.infinite.intersection(sides):
            pairs = zip(pairwise(sides), between, strict=True)
            relations += filter(None, (_finite_part(*pair, sign, parser) for pair, sign in pairs))
        else:
            relations.append(Relation(text.source, shapes.aligned(list(sides), text.source)[0], between))
    return relations


def _finite_part(left: Expression, right: Expression, sign: Any, parser: Parser) -> Relation | None:
    """The relation without the entries whose bound is infinite."""
    sides, shape = shapes.aligned([left, right], parser.source)
    kept = np.ones(math.prod(shape), bool)
    for side, is_upper in ((left, sign == ">="), (right, sign == "<=")):
        if side in parser.scope.infinite:
            values = np.ravel(side.value)
            if sign == "=" or len(shape) > 1 or (-np.inf if is_upper else np.inf) in values:
                parser.refuse(f"the data {side.text} holds an infinity that does not stand for an absent bound")
            kept &= np.isfinite(values)
    if not kept.any():
        return None
    if not kept.all():
        rows = sparse.eye_array(len(kept), format="csr")[np.flatnonzero(kept)]
        choice = Expression("data", (), rows.shape, rows, "finite")

        def part(side: Expression, given: Expression) -> Expression:
            if given in parser.scope.infinite:
                return Expression("data", (), rows.shape[:1], np.ravel(given.value)[kept], given.text)
            return shapes.matrix_product(choice, side, side.text) if side.shape else side

        sides = (part(sides[0], left), part(sides[1], right))
    return Relation(parser.source, sides, (sign,))


def parse_equation(text: Text, scope: Scope) -> Relation:
    """An equation of motion, whose left side is a state or some of its entries."""
    parser = Parser(text, scope)
    state = parse_state(parser)
    rate = parser.formula()
    _finish(parser)
    sides, shape = shapes.aligned([state, rate], text.source)
    if math.prod(shape) != math.prod(state.shape):
        raise ProblemError(f"in {quoted(text.source)}, {shapes.described(state)}, but {shapes.described(rate)}")
    return Relation(text.source, sides, ("=",))


def parse_state(parser: Parser) -> Expression:
    """The left side of an equation of motion, up to and with its equals sign."""
    state = parser.formula() if parser.next.kind == "name" else None
    whole = state.args[0] if state and state.op == "index" else state
    if not (state and whole and whole.op == "variable" and parser.accept("'")):
        parser.refuse("an equation of motion starts with a state and a prime, as in x' = -x + u")
    if parser.next.kind == "'":
        parser.refuse("write a second derivative as two equations, such as q' = v and v' = u")
    parser.expect("=", "=")
    return state


def _finish(parser: Parser) -> None:
    if parser.next.kind == "'":
        parser.refuse("a prime belongs on the left of an equation in dynamics; for a transpose write x @ A")
    parser.expect("end", "an operator such as * or the end of the formula")


def _group(parser: Parser) -> list[Expression]:
    """The formulas, with commas between them, that stand on one side of a relation's sign."""
    group = [parser.formula(is_side=True)]
    while parser.next.kind == ",":
        last = parser.tokens[parser.place - 1]
        parser.take()
        if last.kind == parser.next.kind == "number" and parser.next.start == last.end + 1:
            parser.refuse(f"{last.word},{parser.next.word} holds a comma; write decimals with a point")
        group.append(parser.formula(is_side=True))
    return group


def _chains(groups: list[list[Expression]], signs: list[Any], parser: Parser) -> list[tuple[Any, Any]]:
    if len(groups) == 3 and len(groups[1]) > 1 and _is_shared_range(groups, signs):
        if len(groups[1]) == 2:
            parser.scope.note(f"{quoted(parser.source)} is read with both ends holding for each variable")
        return [((groups[0][0], middle, groups[2][0]), tuple(signs)) for middle in groups[1]]
    # Any other comma between two signs ends one chain and starts the next.
    chains: list[tuple[list[list[Expression]], list[Any]]] = [([groups[0]], [])]
    for place, (sign, group) in enumerate(zip(signs, groups[1:], strict=True), start=1):
        is_inner = place < len(signs)
        if is_inner and len(group) > 1 and not (len(group) == 2 or trees.is_constant(group[0])):
            parser.refuse("its commas can be read in more than one way; give each constraint its own string")
        chains[-1][0].append(group[:1] if is_inner else group)
        chains[-1][1].append(sign)
        if is_inner and len(group) > 1:
            chains.append(([group[1:]], []))
    for sides, _ in chains:
        lists = [group for group in sides if len(group) > 1]
        if len(lists) > 1 or any(trees.is_constant(each) for group in lists for each in group):
            parser.refuse("commas may list variables on one side only, as in x1, x2 >= 0")
        if lists:
            size = sum(len(group[0].text) for group in sides if len(group) == 1) * len(lists[0])
            limits.within(size, limits.PROBLEM_BYTES, "has {} characters when written out", parser.source)
    return [(each, tuple(signs)) for sides, signs in chains for each in product(*sides)]


def _is_shared_range(groups: list[list[Expression]], signs: list[Any]) -> bool:
    """Whether this is a range for several variables, such as `0 <= x, y <= 1`."""
    low, middle, high = groups
    has_constant_ends = len(low) == len(high) == 1 and trees.is_constant(low[0]) and trees.is_constant(high[0])
    are_variables = all(each.op in ("variable", "index") and not trees.is_constant(each) for each in middle)
    return has_constant_ends and are_variables and signs[0] == signs[1] != "="
