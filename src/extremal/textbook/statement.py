"""A program in exact numbers: an objective, and constraints of the form g <= 0 or g = 0."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from extremal.model.constraints import Constraint, LinearConstraint
from extremal.model.errors import ProblemError
from extremal.model.expression import Relation
from extremal.model.program import Program
from extremal.textbook.number import formula_text
from extremal.textbook.translation import Guard, Translation, rational, rationals

MOST_DEGREE = 40
MOST_TERMS = 10_000
_MOST_KINKS = 6  # in one constraint, since each doubles its rows


@dataclass(frozen=True)
class Condition:
    """One scalar constraint, `lesser` <= `greater` or an equality. It is entry `entry` of the constraint `label`."""

    label: str
    entry: int
    lesser: Any
    greater: Any
    equality: bool
    give: float  # how far greater - lesser grows per unit of the user's right side

    @property
    def g(self) -> Any:
        return self.lesser - self.greater

    def __str__(self) -> str:
        if self.lesser.is_number and not self.equality:
            return f"{formula_text(self.greater)} >= {formula_text(self.lesser)}"
        return f"{formula_text(self.lesser)} {'=' if self.equality else '<='} {formula_text(self.greater)}"


@dataclass(frozen=True)
class Statement:
    """Minimise sign · objective. Equalities come first among the conditions."""

    symbols: tuple[Any, ...]
    objective: Any
    sign: int
    conditions: tuple[Condition, ...]
    guards: tuple[Guard, ...]
    entries: dict[str, int]  # of each constraint, by its label

    @property
    def names(self) -> list[str]:
        return [symbol.name for symbol in self.symbols]

    @property
    def goal(self) -> str:
        return "minimum" if self.sign > 0 else "maximum"

    def rates(self, multipliers: Sequence[Any]) -> dict[str, Any]:
        """The change in value per unit of each right side, from the λ of sign · objective + Σ λ g."""
        rates = {label: [0.0] * count for label, count in self.entries.items()}
        for condition, multiplier in zip(self.conditions, multipliers, strict=True):
            rates[condition.label][condition.entry] -= self.sign * condition.give * float(multiplier)
        return {label: each[0] if len(each) == 1 else each for label, each in rates.items()}

    def implies(self, guard: Guard) -> bool:
        """Whether the argument of a root plainly cannot be negative where the conditions hold."""
        stated = any(guard.expression == -condition.g for condition in self.conditions)
        return guard.must_be == "nonnegative" and (stated or bool(guard.expression.is_nonnegative))

    def labels(self, indices: Sequence[int]) -> str:
        return ", ".join(dict.fromkeys(self.conditions[index].label for index in indices))


def state(problem: Program) -> Statement:
    """From the formulas as written where there are any, so that 1/3 stays exact."""
    symbols = [sympy.Symbol(name, real=True) for each in problem.source.variables for name in each.entry_names]
    translation, written = Translation(symbols), problem.source.written
    if written:
        objective = np.ravel(translation.tree(written.objective))[0]
        chains = [(each.text, _written_chains(each, translation)) for each in written.subject_to]
    else:
        objective = translation.function(problem.objective)
        chains = [(each.label, _built_chains(each, translation)) for each in problem.region.constraints]
    conditions: list[Condition] = []
    entries: dict[str, int] = {}
    for label, group in chains:
        for chain in group:
            entry = entries.get(label, 0)
            entries[label] = entry + 1
            for link in chain:
                conditions += _smooth_pieces(Condition(label, entry, *link), translation.guards)
    conditions = list(dict.fromkeys(conditions))
    conditions.sort(key=lambda each: not each.equality)
    for expression in (objective, *(each.g for each in conditions)):
        degree, terms = _expanded_size(expression)
        if degree > MOST_DEGREE or terms > MOST_TERMS:
            size = f"degree up to {MOST_DEGREE}, with up to {MOST_TERMS:,} terms once expanded"
            raise ProblemError(f"exact work takes formulas of {size}; use the method auto")
    return Statement(tuple(symbols), objective, problem.sign, tuple(conditions), tuple(translation.guards), entries)


Link = tuple[Any, Any, bool, float]


def _written_chains(relation: Relation, translation: Translation) -> Iterator[list[Link]]:
    sides = np.broadcast_arrays(*(np.asarray(translation.tree(side), dtype=object) for side in relation.sides))
    columns = [side.ravel() for side in sides]

    def link(left: Any, sign: str, right: Any, give: float = 1.0) -> Link:
        return (right, left, False, -give) if sign == ">=" else (left, right, sign == "=", give)

    first = relation.signs[0]
    if relation.signs in (("<=", "<="), (">=", ">=")) and all(each.is_number for each in (*columns[0], *columns[2])):
        # In 0 <= x <= 1 both ends count as right sides, and they share a multiplier.
        yield from (
            [link(a, first, middle, -1.0), link(middle, first, b)] for a, middle, b in zip(*columns, strict=True)
        )
        return
    for lefts, sign, rights in zip(columns, relation.signs, columns[1:], strict=False):
        yield from ([link(left, sign, right)] for left, right in zip(lefts, rights, strict=True))


def _built_chains(constraint: Constraint, translation: Translation) -> Iterator[list[Link]]:
    if isinstance(constraint, LinearConstraint):
        middles = [translation.dot(row, translation.x) for row in rationals(constraint.matrix)]
    else:
        middles = [translation.function(constraint.function)]
    for low, middle, high in zip(np.ravel(constraint.low), middles, np.ravel(constraint.high), strict=True):
        upper: Link = (middle, rational(high), bool(low == high), 1.0)
        yield [upper] if low == high else [(rational(low), middle, False, -1.0), upper]


def _smooth_pieces(condition: Condition, guards: list[Guard]) -> Iterator[Condition]:
    """The same constraint without abs, min, max or a root on the outside, where their meaning allows it."""
    lesser, greater = condition.lesser, condition.greater
    if lesser == -sympy.oo or greater == sympy.oo:
        return
    root, level = (lesser, greater) if greater.is_Rational else (greater, lesser)
    if _is_root(root) and level.is_Rational and level >= 0:
        if Guard(root.base, "nonnegative") in guards and not root.base.is_nonnegative:
            yield replace(condition, lesser=sympy.S.Zero, greater=root.base, equality=False, give=0.0)
        yield replace(condition, lesser=lesser**2, greater=greater**2, give=2 * condition.give * float(level))
    elif not condition.equality and (cases := _cases(condition.g)):
        for case in cases:
            constant, rest = case.as_coeff_Add()
            yield from _smooth_pieces(replace(condition, lesser=rest, greater=-constant), guards)
    else:
        yield condition


def _cases(g: Any) -> list[Any]:
    """Formulas of which g is the greatest, if one of its terms is an abs, a max, or minus a min."""
    if len(g.atoms(sympy.Abs, sympy.Min, sympy.Max)) <= _MOST_KINKS:
        for term in sympy.Add.make_args(g):
            weight, kink = term.as_coeff_Mul()
            if isinstance(kink, sympy.Abs | sympy.Max if weight > 0 else sympy.Min):
                parts = (kink.args[0], -kink.args[0]) if isinstance(kink, sympy.Abs) else kink.args
                return [g - term + weight * part for part in parts]
    return []


def _is_root(expression: Any) -> bool:
    return bool(expression.is_Pow and expression.exp == sympy.S.Half and not expression.is_number)


def _expanded_size(expression: Any) -> tuple[int, int]:
    """Upper estimates of the degree and the number of terms, which expand nothing."""
    if not expression.args:
        return int(expression.is_Symbol), 1
    degrees, terms = zip(*map(_expanded_size, expression.args), strict=True)
    if expression.is_Pow and expression.exp.is_Rational:
        power = min(math.ceil(abs(expression.exp)), MOST_DEGREE + 1)
        degree, count = degrees[0] * power, math.comb(terms[0] + power - 1, power)
    else:
        degree, count = (sum(degrees), math.prod(terms)) if expression.is_Mul else (max(degrees), sum(terms))
    if count > MOST_TERMS:
        count = min(count, math.comb(len(expression.free_symbols) + degree, degree))
    return degree, count
