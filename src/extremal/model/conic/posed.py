"""Every program in one form: minimise F/G, where G is nowhere negative, and is 1 if the objective is no ratio."""

import math
from dataclasses import dataclass
from functools import cached_property

from extremal.model.arrays import Array
from extremal.model.conic.lifting import Lifted, lift
from extremal.model.curvature import Terms
from extremal.model.errors import ProblemError
from extremal.model.functions import Function, Linear, Quadratic, Ratio, Root
from extremal.model.program import Program


@dataclass(frozen=True, eq=False)
class Posed:
    """`sign` is that of the denominator on the region, and `floor` a number that G does not go below there."""

    problem: Program
    sign: int = 1
    floor: float = 1.0

    @property
    def parts(self) -> tuple[Function, ...]:
        objective = self.problem.objective
        return (objective.numerator, objective.denominator) if isinstance(objective, Ratio) else (objective,)

    @property
    def is_ratio(self) -> bool:
        return isinstance(self.problem.objective, Ratio)

    @property
    def is_quadratic(self) -> bool:
        return all(isinstance(part, Linear | Quadratic) for part in self.parts)

    @property
    def weights(self) -> tuple[int, int]:
        """What the two parts are multiplied by to give F and G."""
        return self.problem.sign * self.sign, self.sign

    @cached_property
    def plain(self) -> Lifted:
        """The region alone in conic form."""
        return lift(self.problem.region)

    @cached_property
    def lifted(self) -> Lifted:
        """The region in conic form, with F and G as linear functions on it."""
        found = lift(self.problem.region, self.parts)
        signed = zip(self.weights, found.functions, strict=False)
        return found._replace(functions=tuple(Linear(w * part.c, w * part.k) for w, part in signed))

    def form(self, lifted: bool) -> Lifted:
        return self.lifted if lifted else self.plain

    def terms(self, level: float, lifted: bool = False) -> Terms:
        """F - level·G, or just F if there is no denominator."""
        (above, below), parts = ((1, 1), self.lifted.functions) if lifted else (self.weights, self.parts)
        return list(zip((above, -level * below), parts, strict=False))

    def value(self, x: Array) -> float:
        """F/G, and NaN where a user's function refuses, as math.log does at zero."""
        try:
            return self.problem.sign * self.problem.objective(x)
        except ProblemError:
            raise
        except (ArithmeticError, ValueError):
            return math.nan

    def vanishes(self, x: Array) -> bool:
        """Whether G is zero at x up to rounding. A root is judged by its square."""
        below = self.parts[1].inner if isinstance(self.parts[1], Root) else self.parts[1]
        return abs(below(x)) <= 1e-14 * below.term_size(x)

    def denominator(self, x: Array) -> float:
        return self.sign * self.parts[1](x) if self.is_ratio else 1.0
