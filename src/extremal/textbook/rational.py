"""Problems made of polynomials and their ratios, on which every question can be decided."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

from extremal.model.functions import Function
from extremal.model.outcome import Outcome
from extremal.textbook.at_infinity import at_most, least_value
from extremal.textbook.candidates import Calculus, Candidate
from extremal.textbook.compactness import is_compact
from extremal.textbook.number import round_up, sign_of
from extremal.textbook.outcomes import Outcomes, floats
from extremal.textbook.polyhedron import conflict, feasible_point
from extremal.textbook.quotient import Quotient, polynomial_at
from extremal.textbook.rays import falling_ray
from extremal.textbook.semialgebraic import Active, Semialgebraic, Side, lifted_ring
from extremal.textbook.statement import Statement
from extremal.textbook.varieties import Point

_COMPARED = "is attained at one of the candidates, and this is the best of them."


class RationalCalculus(Calculus):
    def __init__(self, statement: Statement, cost: Quotient, feasible: Semialgebraic, divisor: Function | None) -> None:
        self.statement, self.cost, self.feasible, self.divisor = statement, cost, feasible, divisor
        self.objective = Quotient(statement.sign * cost.top, cost.bottom)
        self.constraints = [side.g for side in feasible.sides]
        self.unsolved = set()

    @staticmethod
    def of(statement: Statement, divisor: Function | None = None) -> "RationalCalculus | None":
        """None if a formula is not rational. `divisor` is the denominator of an objective that is a ratio."""
        ring = lifted_ring(statement.symbols)
        formulas = [statement.sign * statement.objective, *(condition.g for condition in statement.conditions)]
        guards = [guard for guard in statement.guards if not statement.implies(guard)]
        formulas += [guard.expression for guard in guards]
        functions = [function for formula in formulas if (function := Quotient.of(formula, ring))]
        if len(functions) < len(formulas):
            return None
        sides = [Side(g, condition.equality) for g, condition in zip(functions[1:], statement.conditions, strict=False)]
        divisors = [function.bottom for function in functions]
        for guard, function in zip(guards, functions[1 + len(sides) :], strict=True):
            if guard.must_be != "nonzero" or not function.top:
                return None
            divisors.append(function.top)
        poles = dict.fromkeys(factor.monic() for each in divisors for factor, _ in each.factor_list()[1])
        return RationalCalculus(statement, functions[0], Semialgebraic(ring, sides, list(poles)), divisor)

    def derivative(self, function: Quotient, index: int) -> Quotient:
        return function.diff(index)

    def at(self, function: Quotient, x: Sequence[Any]) -> Any:
        return function.at(x)

    def critical_points(self, active: Active) -> list[Point]:
        return self.feasible.critical_points(active, self.cost)

    @cached_property
    def _samples(self) -> list[Sequence[Any]]:
        return list(self.feasible.samples())

    def obstacle(self, end: Outcomes) -> Outcome | None:
        if self.divisor is None or not self.feasible.near_poles:
            return None
        by_sign = {sign_of(self.divisor(floats(x))): x for x in self._samples}
        return end.undefined(by_sign[-1], by_sign[1]) if {-1, 1} <= by_sign.keys() else None

    def settle(self, best: Candidate | None, end: Outcomes) -> Outcome:
        start = best.x if best else self.feasible.sample()
        if start is None:
            conflicting = self._conflict()
            with_poles = Semialgebraic(self.feasible.ring, [self.feasible.sides[i] for i in conflicting])
            return end.infeasible(conflicting, by_poles=bool(self.feasible.poles and with_poles.sample()))
        if best:
            if self._is_compact(self.feasible):
                why = f"The feasible set is closed and bounded, so the {self.statement.goal} {_COMPARED}"
                return best.optimum(end, "compact", why)
            level = best.cost if isinstance(best.value, Fraction) else round_up(best.cost)
            if self._is_compact(self.feasible.narrowed(at_most(self.cost, level))):
                why = "The objective is coercive: the points that do this well form a closed and bounded set."
                return best.optimum(end, "coercive", f"{why} So the {self.statement.goal} {_COMPARED}")
        if ray := falling_ray(self.feasible, self.cost, start):
            return end.ray(*ray)
        least = least_value(self.feasible, self.cost, best.cost if best else None)
        if least is None:
            note = "the feasible set is not bounded, and what the objective does far away could not be decided"
            return end.unproved(note, start, best and best.value)
        if best and not least.approach:
            why = "No feasible path to infinity or to a pole leads to a better value."
            return best.optimum(end, "limits", f"{why} So the {self.statement.goal} {_COMPARED}")
        if least.limit is None:
            return end.unbounded(least.approach)
        return end.unattained(self.statement.sign * least.limit, least.approach)

    def _is_compact(self, part: Semialgebraic) -> bool:
        """For a part of the feasible set. A denominator of one sign there can be multiplied out."""
        sides = []
        for (top, bottom), equality in part.sides:
            near = any(not bottom % pole for pole in part.near_poles)
            signs = {sign_of(polynomial_at(bottom, x)) for x in self._samples} if near else {sign_of(bottom.coeff(1))}
            sides.append(Side.of(top if equality else top * (signs.pop() if len(signs) == 1 else bottom), equality))
        return is_compact(Semialgebraic(part.ring, sides), part.near_poles)

    def _conflict(self) -> list[int]:
        """Constraints that cannot hold at once, none of which can be spared."""
        whole = self.feasible
        if feasible_point(whole.rows, whole.size) is None:
            linear = [i for i, side in enumerate(whole.sides) if side.g.degree <= 1]
            return [linear[i] for i in conflict(whole.rows)]
        kept = list(range(len(whole.sides)))
        for spared in range(len(whole.sides)):
            rest = [i for i in kept if i != spared]
            if Semialgebraic(whole.ring, [whole.sides[i] for i in rest], whole.poles).sample() is None:
                kept = rest
        return kept
