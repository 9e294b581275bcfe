"""What a rational function does on a set that is not compact.

If its least value is not attained, its minima over ever larger parts of the set run off along a curve on which the
gradients are dependent. Along that curve the value falls without limit, or tends to a root of a known polynomial.
Testing whether the function goes below one level between each two such roots tells which.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import sympy
from sympy.polys.orderings import grevlex
from sympy.polys.rings import PolyRing

from extremal.textbook.algebraic import LINE, real_roots
from extremal.textbook.candidates import ties
from extremal.textbook.number import approximate, round_up, simple_between
from extremal.textbook.quotient import Quotient
from extremal.textbook.semialgebraic import Semialgebraic, Side
from extremal.textbook.varieties import basis_of

_CENTRES = ((), (1, 2, -3, 5, -7, 11, -13, 17, -19, 23, -29, 31))


class Least(NamedTuple):
    """Points whose costs fall towards `limit`, which is None for no limit. Without points, the best is attained."""

    limit: Any
    approach: list[Sequence[Any]]


def at_most(cost: Quotient, level: Fraction) -> Side:
    return Side(Quotient(cost.top - cost.bottom * cost.top.ring(level), cost.bottom))


def least_value(region: Semialgebraic, cost: Quotient, best: Fraction | None) -> Least | None:
    """For a set that is not empty, where `best` is the least cost of any critical point. None if undecided."""
    found = (_limits(region, cost, region.remoteness(centre[: region.size])) for centre in _CENTRES)
    limits = next((each for each in found if each is not None), None)
    if limits is None:
        return None
    limits = [
        each for each in limits if best is None or (approximate(each) < best and not ties(best, approximate(each)))
    ]
    limits.sort(key=approximate)
    marks = [*map(approximate, limits), *([] if best is None else [best])] or [Fraction(0)]
    spread = round_up(max(map(abs, marks))) or Fraction(1)

    def descent(level: Fraction, next_level: Callable[[Fraction], Fraction]) -> list[Sequence[Any]]:
        points: list[Sequence[Any]] = []
        while len(points) < 3 and (x := region.narrowed(at_most(cost, level)).sample()):
            points.append(x)
            level = next_level(approximate(cost.at(x)))
        return points

    if approach := descent(-2 * spread, lambda reached: 10 * round_up(reached)):
        return Least(None, approach)
    for limit, low, high in zip(limits, marks, [*marks[1:], marks[-1] + spread], strict=False):
        if approach := descent(_nearer(low, high), partial(_nearer, low)):
            return Least(limit, approach)
    return None if best is None else Least(None, [])


def _nearer(limit: Fraction, reached: Fraction) -> Fraction:
    return simple_between(limit + (reached - limit) / 20, limit + (reached - limit) / 10)


def _limits(region: Semialgebraic, cost: Quotient, remoteness: Quotient) -> list[Any] | None:
    """The values y = cost at which the curves can run off; None if they are more than curves.

    A coordinate that satisfies c(y) x^k + lower terms = 0 stays finite wherever c(y) is not zero.
    """
    ring = PolyRing((*region.ring.symbols, sympy.Dummy("y")), sympy.QQ, _y_last)
    level = ring.gens[-1] * cost.bottom.set_ring(ring) - cost.top.set_ring(ring)
    product = LINE.one
    for active in region.active_sets():
        # Each basis is a far better start for the next than the equations themselves are.
        curves = basis_of(region.tangency(active, [cost, remoteness]), region.ring)
        basis = basis_of(basis_of([*curves, level], ring.clone(order=grevlex)), ring)
        for i in range(region.size + bool(region.near_poles)):
            leading = [_leading_coefficient(each) for each in basis if sum(each.LM[:-1]) == each.LM[i]]
            if not leading:
                return None
            product = product.lcm(reduce(lambda a, b: a.gcd(b), leading))
    return real_roots(product)


@cache
def _y_last(monomial: tuple[int, ...]) -> tuple[Any, int]:
    return grevlex(monomial[:-1]), monomial[-1]


def _leading_coefficient(polynomial: Any) -> Any:
    return LINE({each[-1:]: weight for each, weight in polynomial.items() if each[:-1] == polynomial.LM[:-1]})
