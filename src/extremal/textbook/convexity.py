"""Whether a matrix or a formula is convex, with the minors that show it."""

import json
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Rational
from typing import Any, Literal

import numpy as np
import sympy

from extremal.files.problem_file import parse
from extremal.model.arrays import as_matrix, dense
from extremal.model.errors import ProblemError
from extremal.model.functions import Function, Smooth
from extremal.model.program import Program
from extremal.model.run import Run
from extremal.textbook.closed_forms import CANNOT, ClosedFormCalculus
from extremal.textbook.curvature import KINKS, MOST_HESSIAN_ORDER, is_convex, positive_symbols, principal_minors
from extremal.textbook.deadline import in_time
from extremal.textbook.matrices import Minor, Rows, leading_minors, nested_minors, positive_rank, scaled
from extremal.textbook.number import formula_text, fraction, show, show_all, sign_of
from extremal.textbook.quotient import Quotient
from extremal.textbook.route import MOST_FOR_TABLEAUX
from extremal.textbook.semialgebraic import Semialgebraic, lifted_ring
from extremal.textbook.statement import Statement, state
from extremal.textbook.translation import rational

_SHAPES: dict[int, Literal["convex", "concave"]] = {1: "convex", -1: "concave"}
_TRIAL_POINTS = 60


@dataclass(frozen=True)
class Convexity:
    """`minors` maps rows and columns of the matrix or the Hessian, counted from 1, to their determinant as text."""

    verdict: Literal["convex", "concave", "neither", "undecided"]
    reason: str
    minors: dict[tuple[int, ...], str]

    def __str__(self) -> str:
        lines = [f"  minor {', '.join(map(str, indices))}: {value}" for indices, value in self.minors.items()]
        return "\n".join([f"{self.verdict}: {self.reason}", *lines])


def convexity(given: Any, *, time_limit: float = 10) -> Convexity:
    """Decide, in exact arithmetic, whether something is convex, concave or neither, wherever it has a value.

    `given` is a formula such as "x^2 + x*y", a function such as `Quadratic(A)`, or a square matrix A, which stands for
    x·Ax. What is linear is both convex and concave, and is called convex.
    """
    if not (isinstance(time_limit, int | float) and time_limit > 0):
        raise ProblemError(f"the time limit must be a positive number of seconds, not {time_limit!r}")
    if isinstance(given, str | Function):
        problem = _as_program(given)
        found = in_time(Run(time_limit=time_limit), lambda: _of_formula(state(problem)))
    else:
        matrix = _symmetric(given)
        found = in_time(Run(time_limit=time_limit), lambda: _of_matrix(matrix, "the matrix"))
    return found or Convexity("undecided", "the time limit came first", {})


def _as_program(given: str | Function) -> Program:
    if isinstance(given, Smooth):
        raise ProblemError("convexity needs a formula, and a Smooth function hides its own")
    text = json.dumps(given, ensure_ascii=False) if isinstance(given, str) else ""
    problem = Program(minimize=given) if isinstance(given, Function) else parse(f"minimize = {text}")
    assert isinstance(problem, Program)  # the text has no dynamics
    _check_order(problem.size)
    return problem


def _check_order(order: int) -> None:
    if order > MOST_FOR_TABLEAUX:
        raise ProblemError(f"convexity works in exact arithmetic on up to {MOST_FOR_TABLEAUX} variables, not {order}")


def _symmetric(given: Any) -> Rows:
    floats = as_matrix(given, "the matrix")
    order, columns = floats.shape
    if order != columns or not order:
        raise ProblemError(f"convexity needs a square matrix, but this one is {order} by {columns}")
    _check_order(order)
    entries = np.array(given if isinstance(given, list | tuple) else dense(floats), dtype=object).reshape(order, order)
    exact = [[fraction(a if isinstance(a, Rational) else rational(float(a))) for a in row] for row in entries]
    return [[(exact[i][j] + exact[j][i]) / 2 for j in range(order)] for i in range(order)]


def _of_matrix(matrix: Rows, name: str) -> Convexity:
    proofs = {}
    for sign, shape in _SHAPES.items():
        nested = nested_minors(scaled(sign, matrix))
        proofs[sign] = [Minor(indices, value * sign ** len(indices)) for indices, value in nested]
        if nested and nested[-1].value < 0:
            continue
        way, pattern = ("positive", "are positive") if sign > 0 else ("negative", "alternate in sign from negative")
        if len(nested) == len(matrix):
            return Convexity(shape, f"{name} is {way} definite: its leading minors {pattern}", _shown(proofs[sign]))
        reason = f"{name} is {way} semidefinite: nested principal minors {pattern} up to its rank, {len(nested)}"
        reason = reason if nested else f"{name} is zero, so the function is linear: concave as well as convex"
        return Convexity(shape, reason, _shown([*proofs[sign], Minor(tuple(range(1, len(matrix) + 1)), Fraction(0))]))
    up, down = (", ".join(map(str, proofs[sign][-1].indices)) for sign in _SHAPES)
    rest = "and concave" if up == down else f"and that of minor {down} rules out concave"
    reason = f"{name} is indefinite: the sign of minor {up} rules out convex {rest}"
    leading = leading_minors(matrix) if len(matrix) <= MOST_HESSIAN_ORDER else []
    return Convexity("neither", reason, _shown([*leading, *proofs[1], *proofs[-1]]))


def _shown(minors: Sequence[Minor]) -> dict[tuple[int, ...], str]:
    return {
        indices: show(value) for indices, value in sorted(minors, key=lambda each: (len(each.indices), each.indices))
    }


def _of_formula(statement: Statement) -> Convexity:
    formula, symbols = statement.objective, list(statement.symbols)
    ring, name = lifted_ring(symbols), f"the Hessian in ({', '.join(statement.names)})"
    function = None if statement.guards else Quotient.of(formula, ring)
    if function and function.degree <= 2:
        return _of_matrix([function.diff(i).linear_part(len(symbols))[0] for i in range(len(symbols))], name)
    smooth = not formula.has(*KINKS)
    minors = list(principal_minors(formula, symbols)) if smooth and len(symbols) <= MOST_HESSIAN_ORDER else []
    answer = Convexity("undecided", "", {indices: formula_text(value) for indices, value in minors})
    against: dict[int, Sequence[Any]] = {}
    for sign, shape in _SHAPES.items():
        x = next(_points_against(statement, sign), None) if smooth else None
        proved = x is None and is_convex(sign * formula.xreplace(positive_symbols(statement)))
        if x is None and not proved and function and minors:
            x = next(
                (x for each in minors for x in _negative_points(each.value * sign ** len(each.indices), ring)), None
            )
            proved = x is None
        if proved:
            pattern = "is negative" if sign > 0 else "is positive at odd order or negative at even order"
            reason = f"no principal minor of {name} {pattern} anywhere in the domain"
            return replace(answer, verdict=shape, reason=reason if minors else f"it is built of {shape} parts")
        against |= {} if x is None else {sign: x}
    faults = [f"not {'positive' if s > 0 else 'negative'} semidefinite at {show_all(x)}" for s, x in against.items()]
    if len(against) == 2:
        return replace(answer, verdict="neither", reason=f"{name} is {' and '.join(faults)}")
    known = f"{name} is {faults[0]}, but " if faults else ""
    return replace(answer, reason=f"{known}no proof was found that it bends one way on a convex domain")


def _points_against(statement: Statement, sign: int) -> Iterator[Sequence[Any]]:
    """Simple points of the domain at which sign times the Hessian is not positive semidefinite."""
    calculus, generator = ClosedFormCalculus(statement), random.Random(0)
    hessian = [calculus.gradient(slope) for slope in calculus.gradients[-1]]
    for trial in range(_TRIAL_POINTS):
        reach = 1 + trial // 6
        x = [Fraction(generator.randint(-reach, 2 * reach), 1 + trial % 3) for _ in statement.symbols]
        try:
            values = [[sign * calculus.at(entry, x) for entry in row] for row in hessian]
            if calculus.in_domain(x) and positive_rank(values) is None:
                yield x
        except CANNOT:
            continue


def _negative_points(polynomial: Any, ring: Any) -> Iterator[Sequence[Any]]:
    """A point of each region in which the polynomial is negative: it keeps its sign between its zeros."""
    function = Quotient(ring.from_expr(sympy.expand(polynomial)), ring.one)
    constant, factors = function.top.factor_list()
    if constant < 0 or any(power % 2 for _, power in factors):
        between_zeros = Semialgebraic(ring, [], [factor for factor, _ in factors])
        yield from (x for x in between_zeros.samples() if sign_of(function.at(x)) < 0)
