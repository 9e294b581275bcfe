"""A set given by rational functions that are zero or at most zero, and the critical points of a function on it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import sympy

from extremal.textbook.matrices import null_space
from extremal.textbook.number import sign_of
from extremal.textbook.polyhedron import Row
from extremal.textbook.quotient import Quotient, polynomials_in
from extremal.textbook.varieties import Point, Polynomials, basis_of, is_finite, minors, telling_points

Active = tuple[int, ...]


class Side(NamedTuple):
    """g <= 0, or g = 0."""

    g: Quotient
    equality: bool = False

    @staticmethod
    def of(polynomial: Any, equality: bool = False) -> "Side":
        return Side(Quotient(polynomial, polynomial.ring.one), equality)


def lifted_ring(symbols: Sequence[Any]) -> Any:
    """Polynomials in x and in one more variable z, which stands for 1 over the product of the denominators."""
    return polynomials_in([*symbols, sympy.Dummy("z")])


def active_sets(equalities: Sequence[bool]) -> Iterator[Active]:
    """The equalities with each choice of inequalities, smallest first."""
    always = tuple(i for i, equality in enumerate(equalities) if equality)
    others = [i for i, equality in enumerate(equalities) if not equality]
    for count in range(len(others) + 1):
        yield from (always + chosen for chosen in itertools.combinations(others, count))


class Semialgebraic:
    """The points that meet `sides` and at which none of the polynomials `poles` is zero. With z, it is closed."""

    def __init__(self, ring: Any, sides: Sequence[Side], poles: Polynomials = ()) -> None:
        self.ring, self.sides, self.poles = ring, list(sides), list(poles)
        self.size = ring.ngens - 1
        self._corners: dict[Active, list[Point]] = {}

    def narrowed(self, *sides: Side) -> "Semialgebraic":
        return Semialgebraic(self.ring, [*self.sides, *sides], self.poles)

    def active_sets(self) -> Iterator[Active]:
        return active_sets([side.equality for side in self.sides])

    def contains(self, x: Sequence[Any]) -> bool:
        if not all(Quotient(pole, self.ring.one).at(x) for pole in self.poles):
            return False
        return all(sign_of(side.g.at(x)) in ((0,) if side.equality else (-1, 0)) for side in self.sides)

    @cached_property
    def rows(self) -> list[Row]:
        """The sides that are linear."""
        return [Row.of(side.g, side.equality, self.size) for side in self.sides if side.g.degree <= 1]

    @cached_property
    def near_poles(self) -> list[Any]:
        """The poles, without those that plainly keep their distance from zero on the set."""
        signs = [row for row in self.rows if row.b <= 0 and sum(map(bool, row.a)) == 1 and min(row.a) < 0]
        nonnegative = {row.a.index(min(row.a)) for row in signs}

        def stays_away(pole: Any) -> bool:
            odd = {i for monomial in pole for i, power in enumerate(monomial) if power % 2}
            return odd <= nonnegative and all(weight * pole.coeff(1) > 0 for weight in pole.values())

        return [pole for pole in self.poles if not stays_away(pole)]

    def remoteness(self, centre: Sequence[int] = ()) -> Quotient:
        """A function that grows without limit far away and near a pole."""
        product = math.prod(self.near_poles, start=self.ring.one) ** 2
        square = sum((x - c) ** 2 for x, c in itertools.zip_longest(self.ring.gens[:-1], centre, fillvalue=0))
        return Quotient(square * product + 1, product)

    def tangency(self, active: Active, functions: Sequence[Quotient]) -> list[Any]:
        """Equations that say: the active sides are zero, and their gradients and the functions' are dependent."""
        sides = [self.sides[i].g for i in active]
        flat = null_space([side.linear_part(self.size)[0] for side in sides if side.degree <= 1], self.size)
        curved = [Quotient(side.top, self.ring.one) for side in sides if side.degree > 1]
        slopes = [[_along(self.slope(each), direction) for direction in flat] for each in (*functions, *curved)]
        inverse = self.ring.gens[-1] * math.prod(self.poles, start=self.ring.one) - 1
        return [inverse, *(side.top for side in sides), *minors(slopes, self.ring)]

    def slope(self, function: Quotient) -> list[Any]:
        """Polynomials that are parallel to its gradient."""
        top, bottom = function
        entries = [top.diff(i) * bottom - top * bottom.diff(i) for i in range(self.ring.ngens)]
        for pole in self.poles:
            while any(entries) and not any(entry % pole for entry in entries):
                entries = [entry // pole for entry in entries]
        return entries

    def critical_points(self, active: Active, function: Quotient) -> list[Point]:
        """The points of `tangency`, feasible or not. Over all active sets they include a minimum, if there is one.

        Ask for one function only, and for the sets in the order of `active_sets`.
        """
        for i in active:
            if (corners := self._corners.get(tuple(j for j in active if j != i))) is not None:
                self._corners[active] = [point for point in corners if not self.sides[i].g.at(point.x)]
                return self._corners[active]
        equations = self.tangency(active, [function])
        basis = basis_of(equations, self.ring)
        found = telling_points(basis, self.slope(function), self.ring)
        points = [point._replace(x=point.x[:-1]) for point in found]
        if is_finite(basis) and len(equations) == len(active) + 1:
            self._corners[active] = points
        return points

    def samples(self) -> Iterator[Sequence[Any]]:
        """At least one point of each connected part, so none only if the set is empty."""
        fresh, remoteness = self.narrowed(), self.remoteness()
        for active in self.active_sets():
            yield from (point.x for point in fresh.critical_points(active, remoteness) if self.contains(point.x))

    def sample(self) -> Sequence[Any] | None:
        return next(self.samples(), None)


def _along(slope: Polynomials, direction: Sequence[Fraction]) -> Any:
    terms = (each * sympy.QQ(step.numerator, step.denominator) for each, step in zip(slope, direction, strict=False))
    return sum(terms, slope[0].ring.zero)
