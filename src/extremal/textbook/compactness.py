"""A proof that a set given by polynomials is bounded and keeps clear of some poles."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

from extremal.textbook.polyhedron import falling_direction
from extremal.textbook.semialgebraic import Semialgebraic, Side
from extremal.textbook.varieties import Polynomials


def is_compact(region: Semialgebraic, poles: Polynomials) -> bool:
    """True only with a proof; False may mean that there is none of this kind."""
    bounded = _is_polytope(region) or any(_closes_at_infinity(region, weights) for weights in _weightings(region))
    return bounded and all(region.narrowed(Side.of(pole, equality=True)).sample() is None for pole in poles)


def _is_polytope(region: Semialgebraic) -> bool:
    """Every direction but zero lowers some x_i, or else their negated sum."""
    size = region.size
    slopes = [[Fraction(i == j) for j in range(size)] for i in range(size)] + [[Fraction(-1)] * size]
    return not any(falling_direction(region.rows, slope) for slope in slopes)


def _closes_at_infinity(region: Semialgebraic, weights: Sequence[int]) -> bool:
    """Along a path to infinity x_i grows as d_i · t^weight_i, and the leading terms of each side must hold at d."""
    sides = [Side.of(_leading_terms(side.g.top, weights), side.equality) for side in region.sides]
    if any(_is_plainly_positive(side.g.top, region.size) for side in sides):
        return True
    sphere = Side.of(sum(x**2 for x in region.ring.gens[:-1]) - 1, equality=True)
    return Semialgebraic(region.ring, [sphere, *dict.fromkeys(sides)]).sample() is None


def _weightings(region: Semialgebraic) -> Iterator[tuple[int, ...]]:
    """Those that put a side's highest pure powers on one level, as x⁴ + y² needs, and then equal weights."""
    found = []
    for side in region.sides:
        highest = [max((each[i] for each in side.g.top if sum(each) == each[i]), default=0) for i in range(region.size)]
        if all(highest):
            found.append(tuple(math.lcm(*highest) // power for power in highest))
    yield from dict.fromkeys([*found, (1,) * region.size])


def _leading_terms(polynomial: Any, weights: Sequence[int]) -> Any:
    levels = {each: sum(power * weight for power, weight in zip(each, weights, strict=False)) for each in polynomial}
    top = max(levels.values(), default=0)
    return polynomial.ring({each: polynomial[each] for each in polynomial if levels[each] == top})


def _is_plainly_positive(form: Any, size: int) -> bool:
    """Whether it is a sum of even terms that has a pure power of each variable."""
    even = all(weight > 0 and not any(power % 2 for power in each) for each, weight in form.items())
    return even and all(any(sum(each) == each[i] > 0 for each in form) for i in range(size))
