"""Turn relations into the model's constraints."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from extremal.files import limits
from extremal.files.algebra.expansion import Expansion
from extremal.files.algebra.faithful import as_written
from extremal.files.algebra.functions import affine_parts, ratio_of, structured
from extremal.files.algebra.pieces import linear_pieces
from extremal.files.algebra.polynomials import Rows, Terms, add_terms
from extremal.files.limits import quoted
from extremal.files.syntax import shapes, trees
from extremal.files.syntax.constants import constant_value
from extremal.model.arrays import Array, Indices, dense
from extremal.model.constraints import Constraint, CurvedConstraint, LinearConstraint
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression, Relation
from extremal.model.functions import Formula, Function, Quadratic, Root

_ENDS = {"<=": (-math.inf, 0.0), ">=": (0.0, math.inf), "=": (0.0, 0.0)}


@dataclass(frozen=True, eq=False)
class Range:
    """low <= node <= high, entry by entry."""

    label: str
    node: Expression
    low: Array
    high: Array


def ranges_of(relation: Relation) -> Iterator[Range]:
    """A chain as ranges: its middle between two constant ends, or else each left side less its right."""
    label, sides, signs = relation.text, relation.sides, relation.signs
    count = max(math.prod(side.shape) for side in sides)
    limits.within(count, limits.ENTRIES // 10, "stands for {} constraints", label)

    def value(side: Expression) -> Array:
        return np.broadcast_to(np.ravel(dense(constant_value(side))), count)

    if signs in (("<=", "<="), (">=", ">=")) and trees.is_constant(sides[0]) and trees.is_constant(sides[2]):
        low, _, high = sides if signs[0] == "<=" else sides[::-1]
        yield Range(label, sides[1], value(low), value(high))
        return
    for (left, right), sign in zip(pairwise(sides), signs, strict=True):
        if trees.is_constant(right):
            node, level = left, value(right)
        elif trees.is_constant(left):
            node, level = trees.negated(right), -value(left)
        else:
            node, level = trees.summed([left, trees.negated(right)]), np.zeros(count)
        yield Range(label, node, level + _ENDS[sign][0], level + _ENDS[sign][1])


def program_constraints(relations: tuple[Relation, ...], size: int) -> list[Constraint]:
    constraints: list[Constraint] = []
    curved = 0
    for stated in (each for relation in relations for each in ranges_of(relation)):
        expansion = Expansion(size, degree=2)
        rows = expansion.rows(expansion.form(stated.node), len(stated.low))
        if linear := linearised(stated, expansion, rows, most_pieces=64):
            constraints.append(linear_constraint(stated.label, *linear, range(size)))
            continue
        curved += len(rows)
        limits.within(curved * size, limits.ENTRIES, "nonlinear constraints times variables come to {}")
        for i in range(len(rows)):
            constraint = curved_constraint(stated, expansion, rows, i, range(size))
            if constraint is None:
                node = shapes.entry(stated.node, i)
                function: Function = ratio_of(node, size) or Formula(node, size)
                constraint = CurvedConstraint(stated.label, function, float(stated.low[i]), float(stated.high[i]))
            constraints.append(constraint)
    return constraints


def linearised(
    stated: Range, expansion: Expansion, rows: Rows, most_pieces: int
) -> tuple[Rows, Array, Array, Indices | None] | None:
    """The range as rows that are linear in the variables, with their ends and the entry that each came from."""
    rests = (expansion.split(monomial)[1] for monomial in rows.monomials)
    if all(not rest or (len(rest) == 1 and rest[0] < expansion.size) for rest in rests):
        return rows, stated.low, stated.high, None
    pieces: list[Terms] = []
    ends, entries = [], []
    for i, (low, high) in enumerate(zip(stated.low.tolist(), stated.high.tolist(), strict=True)):
        for sign, end, kept in ((1.0, high, (-math.inf, high)), (-1.0, low, (low, math.inf))):
            if math.isinf(end) or (sign < 0 and end <= 0 and stated.node.op in ("abs", "norm")):
                continue
            if (found := linear_pieces(expansion, add_terms({}, rows.terms(i), sign), most_pieces)) is None:
                return None
            pieces += [add_terms({}, piece, sign) for piece in found]
            ends += [kept] * len(found)
            entries += [i] * len(found)
    if not pieces:
        return None
    return Rows.of_terms(pieces), np.array(ends)[:, 0], np.array(ends)[:, 1], np.array(entries)


def linear_constraint(
    label: str, rows: Rows, low: Array, high: Array, entries: Indices | None, variables: range
) -> LinearConstraint:
    part, places, constants = affine_parts(rows, variables)
    if not (np.isfinite(part.data if sparse.issparse(part) else part).all() and np.isfinite(constants).all()):
        raise ProblemError(f"the coefficients of {quoted(label)} are beyond the range of floating point")
    shape = (len(rows), len(variables))
    if sparse.issparse(part):
        matrix = sparse.csr_array((part.data.copy(), places[part.indices], part.indptr.copy()), shape)
    elif len(rows) > 1 and np.array_equal(places, np.arange(len(variables))):
        matrix = part
    else:
        i, j = np.nonzero(part)
        matrix = sparse.csr_array((part[i, j], places[j], i.searchsorted(np.arange(len(rows) + 1))), shape)
    return LinearConstraint(label, matrix, low - constants, high - constants, entries)


def curved_constraint(stated: Range, expansion: Expansion, rows: Rows, i: int, variables: range) -> Constraint | None:
    """Entry i of a range, if it is at most quadratic or the root of a quadratic."""
    terms = rows.terms(i)
    # The constant stays with a quadratic, whose terms give the constraint its size, and leaves a root.
    for shift in (0.0, terms.get((), 0.0)):
        if function := structured(expansion, add_terms(dict(terms), {(): -shift}), variables, stated.label):
            square = function.inner if isinstance(function, Root) else function
            entries = len(rows) * (square.A.size if isinstance(square, Quadratic) else 0)
            limits.within(entries, 2 * limits.ENTRIES, "needs matrices of {} entries in all", stated.label)
            if expansion.has_shifted_product and not variables.start and len(rows) == 1:
                function = as_written(function, trees.summed([shapes.entry(stated.node, i), shapes.number(-shift)]))
            return CurvedConstraint(stated.label, function, float(stated.low[i] - shift), float(stated.high[i] - shift))
    return None
