"""Problems with roots, logarithms, exponentials or angles, which get what SymPy can decide."""

import itertools
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from extremal.model.outcome import Outcome
from extremal.textbook.candidates import Calculus, Candidate, ties
from extremal.textbook.curvature import delicate_parts
from extremal.textbook.number import ClosedForm, approximate, fraction, sign_of
from extremal.textbook.outcomes import Outcomes
from extremal.textbook.semialgebraic import Active
from extremal.textbook.statement import Statement
from extremal.textbook.varieties import Point

# SymPy signals in many ways that it cannot do something.
CANNOT = (NotImplementedError, ArithmeticError, ValueError, TypeError, RecursionError, sympy.PoleError)
_ALLOWED_SIGNS = {"nonzero": (-1, 1), "positive": (1,), "nonnegative": (0, 1)}


class ClosedFormCalculus(Calculus):
    """SymPy does not promise every solution of a system, so in several variables only convexity proves an optimum."""

    def __init__(self, statement: Statement) -> None:
        self.statement, self.objective = statement, statement.objective
        self.constraints = [condition.g for condition in statement.conditions]
        self.unsolved = set()

    def derivative(self, function: Any, index: int) -> Any:
        return function.diff(self.statement.symbols[index])

    def at(self, function: Any, x: Sequence[Any]) -> Any:
        forms = [each.form if isinstance(each, ClosedForm) else sympy.Rational(each) for each in x]
        return _number(function.xreplace(dict(zip(self.statement.symbols, forms, strict=True))))

    def critical_points(self, active: Active) -> list[Point]:
        try:
            solutions = self._on_interval(active) if self._interval is not None else self._solutions(active)
        except CANNOT:
            self.unsolved.add(active)
            return []
        return [point for solution in solutions if (point := self._point(solution, active))]

    def in_domain(self, x: Sequence[Any]) -> bool:
        return all(sign_of(self.at(each, x)) in _ALLOWED_SIGNS[kind] for each, kind in self.statement.guards)

    def obstacle(self, end: Outcomes) -> None:
        return None

    def settle(self, best: Candidate | None, end: Outcomes) -> Outcome:
        if self._interval is not None and not self.unsolved:
            try:
                return self._compare_with_ends(best, end)
            except CANNOT:
                pass
        if best is None:
            how = "could not solve the equations" if self.unsolved else "found no feasible solution of the equations"
            return end.unproved(f"SymPy {how} for a stationary point; the method auto searches numerically")
        note = "with formulas that are not rational, neither the list of candidates nor a global reason is certain"
        return end.unproved(f"{note}; the method auto searches for a bound", best.x, best.value)

    def _solutions(self, active: Active) -> list[list[Any]]:
        symbols, rates = self.statement.symbols, [sympy.Dummy(real=True) for _ in active]
        equations = [self.constraints[i] for i in active]
        if len(active) < len(symbols):
            lagrangian = self.objective + sum(rate * g for rate, g in zip(rates, equations, strict=True))
            equations += self.gradient(lagrangian)
        solved = sympy.solve(equations, [*symbols, *rates], dict=True)
        return [[solution.get(symbol, symbol) for symbol in symbols] for solution in solved]

    def _point(self, solution: list[Any], active: Active) -> Point | None:
        """The solution if it is real, within the domain and correct. Of a family, one such member."""
        free = set().union(*(each.free_symbols for each in solution))
        for level in (0, 1, sympy.S.Half, -1)[: 4 if free else 1]:
            try:
                x = [_number(each.subs(dict.fromkeys(free, level))) for each in solution]
                if self.in_domain(x) and not any(self.at(self.constraints[i], x) for i in active):
                    return Point(x, bool(free))
            except CANNOT:
                continue
        return None

    @cached_property
    def _interval(self) -> Any:
        """For one variable: the feasible set, if it is an interval inside which the objective is smooth."""
        if len(self.statement.symbols) > 1 or any(each.equality for each in self.statement.conditions):
            return None
        (x,), guards = self.statement.symbols, self.statement.guards
        relations = [g <= 0 for g in self.constraints]
        relations += [each >= 0 if kind == "nonnegative" else each > 0 for each, kind in guards if kind != "nonzero"]
        delicate = [each for each in delicate_parts(self.objective) if not each.is_positive]
        try:
            # SymPy solves a periodic inequality on one period only.
            if any(each.has(sympy.sin, sympy.cos) for each in (*relations, *(guard.expression for guard in guards))):
                return None
            interval = sympy.Intersection(
                sympy.S.Reals, *(sympy.solveset(each, x, sympy.S.Reals) for each in relations)
            )
            for each, kind in guards:
                interval -= sympy.solveset(each, x, interval) if kind == "nonzero" else sympy.S.EmptySet
            if not isinstance(interval, sympy.Interval):
                return None
            smooth = all(sympy.solveset(each, x, interval.interior) is sympy.S.EmptySet for each in delicate)
            period = sympy.periodicity(self.objective, x) if interval.measure.is_infinite else None
            if period and sympy.simplify(self.objective.subs(x, x + period) - self.objective) != 0:
                period = None
        except CANNOT:
            return None
        if period:  # one period holds every value
            anchor = next(iter(interval.boundary), 0)
            interval &= sympy.Interval(anchor - period * int(anchor == interval.end), anchor + period)
        return interval if smooth else None

    def _on_interval(self, active: Active) -> list[list[Any]]:
        (x,), interval = self.statement.symbols, self._interval
        ends = [[each] for each in interval.boundary if each in interval]
        if active:
            return ends
        slope = self.objective.diff(x)
        zeros = sympy.solveset(sympy.factor(slope), x, interval)
        if not (zeros is sympy.S.EmptySet or isinstance(zeros, sympy.FiniteSet)) or _misses_one(slope, zeros, interval):
            self.unsolved.add(active)
            return [each for each in self._solutions(active) if interval.contains(each[0]) == sympy.true]
        # An end of the domain, such as 0 for a square root, is a candidate too.
        edges = [end for end in ends if any(each.subs(x, end[0]) == 0 for each, _ in self.statement.guards)]
        return [*([zero] for zero in zeros), *edges]

    def _compare_with_ends(self, best: Candidate | None, end: Outcomes) -> Outcome:
        (x,), interval, sign = self.statement.symbols, self._interval, self.statement.sign
        limits = []
        for edge, inward in ((interval.start, 1), (interval.end, -1)):
            if edge.is_infinite or edge not in interval:
                limit = sympy.limit(sign * self.objective, x, edge, "+" if inward > 0 else "-")
                if limit == -sympy.oo:
                    return end.unbounded(_approach(interval, edge, inward))
                if limit != sympy.oo:
                    limits.append((_number(limit), edge, inward))
        if limits:
            limit, edge, inward = min(limits, key=lambda each: approximate(each[0]))
            if best is None or (approximate(limit) < best.cost and not ties(best.cost, approximate(limit))):
                return end.unattained(sign * limit, _approach(interval, edge, inward))
        if best is None:
            raise NotImplementedError
        why = "SymPy lists every stationary point on the interval, and neither end of it does better than this one."
        return best.optimum(end, "interval", why)


def _number(constant: Any) -> Any:
    if constant.is_Rational:
        return fraction(constant)
    value = constant.evalf(30, chop=False)
    if not (value.is_number and value.is_finite) or constant.has(sympy.AccumBounds):
        raise ArithmeticError
    real, imaginary = value.as_real_imag()
    if abs(imaginary) > abs(real) / 10**25:
        raise ArithmeticError
    return ClosedForm(constant)


def _approach(interval: Any, edge: Any, inward: int) -> list[list[Fraction]]:
    """Points of the interval that close in on one of its ends."""
    if edge.is_infinite:
        reach = 1 + max((abs(approximate(_number(each))) for each in interval.boundary), default=0)
        return [[-inward * reach * 4**k] for k in range(1, 4)]
    width = approximate(_number(interval.measure)) if interval.measure.is_finite else Fraction(1)
    return [[approximate(_number(edge)) + inward * width / 100**k] for k in range(1, 4)]


def _misses_one(slope: Any, zeros: Any, interval: Any) -> bool:
    """A guard on SymPy's word: between the zeros that it lists, samples of the slope must keep one sign."""
    (x,) = slope.free_symbols or [sympy.Dummy()]
    marks = sorted({float(interval.start), *(float(_number(zero)) for zero in zeros), float(interval.end)})
    for low, high in itertools.pairwise(marks):
        anchor = next((each for each in (low, high) if np.isfinite(each)), 0.0)
        spread = np.geomspace(1e-3, 1e3, 25) * (1 + abs(anchor))
        places = np.linspace(low, high, 52)[1:-1] if np.isfinite(high - low) else anchor + np.append(spread, -spread)
        values = [slope.evalf(subs={x: place}) for place in places if low < place < high]
        if {1, -1} <= {int(sympy.sign(value)) for value in values if value.is_Number and abs(value) > 1e-100}:
            return True
    return False
