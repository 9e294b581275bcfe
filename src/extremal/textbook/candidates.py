"""The points at which an optimum may lie, each examined against the first-order conditions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

from extremal.model.outcome import Outcome
from extremal.textbook.matrices import echelon
from extremal.textbook.number import approximate, sign_of
from extremal.textbook.outcomes import Outcomes
from extremal.textbook.semialgebraic import Active
from extremal.textbook.statement import Statement
from extremal.textbook.varieties import Point

_TIE = Fraction(1, 10**40)


class Calculus(ABC):
    """The functions of a statement in one of two forms: rational functions, or whatever SymPy can handle."""

    statement: Statement
    objective: Any
    constraints: list[Any]
    unsolved: set[Active]  # the active sets whose equations may have solutions that were not found

    @abstractmethod
    def derivative(self, function: Any, index: int) -> Any: ...

    @abstractmethod
    def at(self, function: Any, x: Sequence[Any]) -> Any:
        """An exact number. Raises ArithmeticError where the function has no real value."""

    @abstractmethod
    def critical_points(self, active: Active) -> list[Point]: ...

    @abstractmethod
    def obstacle(self, end: Outcomes) -> Outcome | None:
        """An outcome that makes the comparison of candidates pointless."""

    @abstractmethod
    def settle(self, best: "Candidate | None", end: Outcomes) -> Outcome:
        """Decide whether the best of all the candidates is the global optimum."""

    def gradient(self, function: Any) -> list[Any]:
        return [self.derivative(function, i) for i in range(len(self.statement.symbols))]

    @cached_property
    def gradients(self) -> list[list[Any]]:
        """Of each constraint, and last of the objective."""
        return [self.gradient(function) for function in (*self.constraints, self.objective)]


class Candidate:
    """A solution of the equations of one active set. Each fact about it is worked out when first asked for."""

    def __init__(self, calculus: Calculus, active: Active, point: Point) -> None:
        self.calculus, self.active, self.x, self.on_continuum = calculus, active, point.x, point.on_continuum
        self.statement = calculus.statement

    @cached_property
    def broken(self) -> int | None:
        """The first constraint that it breaks."""
        others = (i for i in range(len(self.statement.conditions)) if i not in self.active)
        return next((i for i in others if sign_of(self.calculus.at(self.calculus.constraints[i], self.x)) > 0), None)

    @cached_property
    def value(self) -> Any:
        return self.calculus.at(self.calculus.objective, self.x)

    @cached_property
    def cost(self) -> Fraction:
        """The value to be minimised, to many digits."""
        return self.statement.sign * approximate(self.value)

    @cached_property
    def place(self) -> tuple[float, ...]:
        return tuple(map(float, self.x))

    def gradient(self, index: int) -> list[Any]:
        return [self.calculus.at(entry, self.x) for entry in self.calculus.gradients[index]]

    @cached_property
    def _balance(self) -> tuple[list[list[Any]], list[int]] | None:
        """Σ λ ∇g = -sign · ∇f in echelon form; None where a formula has no derivative."""
        try:
            columns = [*map(self.gradient, self.active), [-self.statement.sign * each for each in self.gradient(-1)]]
        except ArithmeticError:
            return None
        return echelon(list(zip(*columns, strict=True)))[:2]

    @property
    def differentiable(self) -> bool:
        return self._balance is not None

    @property
    def regular(self) -> bool:
        """Whether the gradients of the active constraints are independent."""
        return self._balance is not None and self._balance[1][: len(self.active)] == list(range(len(self.active)))

    @cached_property
    def multipliers(self) -> list[Any] | None:
        """One for each constraint, or None if there are none."""
        if self._balance is None or len(self.active) in self._balance[1]:
            return None
        found = {self.active[pivot]: row[-1] for row, pivot in zip(*self._balance, strict=True)}
        return [found.get(i, Fraction(0)) for i in range(len(self.statement.conditions))]

    @cached_property
    def wrong_sign(self) -> int | None:
        """The first inequality whose multiplier is negative."""
        pairs = enumerate(zip(self.statement.conditions, self.multipliers or [], strict=False))
        return next((i for i, (condition, rate) in pairs if not condition.equality and sign_of(rate) < 0), None)

    @property
    def meets_conditions(self) -> bool:
        return self.broken is None and self.multipliers is not None and self.wrong_sign is None

    def hessian(self) -> list[list[Any]]:
        """Of the Lagrangian f + sign · Σ λ g."""
        calculus, size = self.calculus, len(self.x)
        weights = [*(self.statement.sign * rate for rate in self.multipliers or []), 1]
        terms = [(weight, gradient) for weight, gradient in zip(weights, calculus.gradients, strict=True) if weight]

        def entry(i: int, j: int) -> Any:
            return sum(weight * calculus.at(calculus.derivative(each[i], j), self.x) for weight, each in terms)

        return [[entry(i, j) for j in range(size)] for i in range(size)]

    def optimum(self, end: Outcomes, reason: str, why: str) -> Outcome:
        return end.optimum(self.x, self.value, self.multipliers if self.meets_conditions else None, reason, why)


def ties(a: Fraction, b: Fraction) -> bool:
    return abs(a - b) <= _TIE * abs(a)


def best_of(candidates: Sequence[Candidate]) -> Candidate | None:
    """The first feasible one of least cost, and if possible one that has multipliers of the right signs."""
    feasible = [each for each in candidates if each.broken is None]
    least = min((each.cost for each in feasible), default=Fraction(0))
    best = [each for each in feasible if ties(each.cost, least)]
    return next((each for each in best if each.meets_conditions), best[0] if best else None)
