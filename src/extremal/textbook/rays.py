"""A search for a feasible half-line along which a rational function falls without limit."""

import itertools
import random
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

from extremal.textbook.algebraic import LINE, real_roots
from extremal.textbook.matrices import dot, null_space
from extremal.textbook.number import approximate
from extremal.textbook.outcomes import along
from extremal.textbook.polyhedron import Vector, falling_direction, feasible_point
from extremal.textbook.quotient import Quotient, polynomial_at
from extremal.textbook.semialgebraic import Semialgebraic

_RANDOM_DIRECTIONS = 40


def falling_ray(region: Semialgebraic, cost: Quotient, near: Sequence[Any]) -> tuple[Vector, Vector] | None:
    """Its start and direction. `near` is a feasible point, which serves as a start if it is rational."""
    starts = [feasible_point(region.rows, region.size) or [], [approximate(each).limit_denominator() for each in near]]
    for start, direction in itertools.product(starts, _directions(region, cost)):
        line = [LINE.gens[0] * LINE(d) + LINE(a) for a, d in zip(start, direction, strict=True)]

        def on_line(polynomial: Any, line: list[Any] = line) -> Any:
            return LINE(polynomial_at(polynomial, line))

        top, bottom = map(on_line, cost)
        if top.degree() <= bottom.degree() or top.LC * bottom.LC >= 0:
            continue
        sides = [(on_line(g.top) * on_line(g.bottom), equality) for g, equality in region.sides]
        poles = [on_line(pole) for pole in region.poles]
        if all(poles) and all(not g if equality else g.LC <= 0 for g, equality in sides):
            # Past the last zero of all these, no sign changes.
            zeros = [root for each in (*poles, *(g for g, _ in sides)) if each for root in real_roots(each)]
            last = max(map(approximate, zeros), default=-1)
            ready = last < 0 or (last == 0 and region.contains(start))
            return along(start, direction, 0 if ready else int(last) + 1), direction
    return None


def _directions(region: Semialgebraic, cost: Quotient) -> Iterator[Vector]:
    """Those that keep the linear equalities: the simplest first, then ones that suit the rows, then mixtures."""
    flat = null_space([row.a for row in region.rows if row.equality], region.size)
    simple = [[sign * entry for entry in vector] for vector in flat for sign in (1, -1)]
    yield from simple
    yield from (along(a, b, 1) for a, b in itertools.combinations(simple, 2))
    generator = random.Random(0)
    draws = [[Fraction(generator.randint(-5, 5)) for _ in flat] for _ in range(_RANDOM_DIRECTIONS)]
    mixtures = [[dot(weights, column) for column in zip(*flat, strict=True)] for weights in draws if flat]
    slopes = [cost.linear_part(region.size)[0], *simple]
    yield from filter(None, (falling_direction(region.rows, slope) for slope in slopes))
    yield from mixtures
