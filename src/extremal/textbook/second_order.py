"""What the second and higher derivatives say about a point that meets the first-order conditions."""

from fractions import Fraction
from typing import Any, NamedTuple

from extremal.textbook.candidates import Candidate
from extremal.textbook.matrices import (
    Minor,
    Rows,
    echelon,
    leading_minors,
    null_space,
    positive_rank,
    restricted,
    scaled,
)
from extremal.textbook.number import show, sign_of

MOST_ORDER = 80


class SecondOrder(NamedTuple):
    """`matrix` is the Hessian, bordered by the active gradients, with its rows named by `names`."""

    names: list[str]
    matrix: Rows
    minors: list[Minor]
    verdict: str


def second_order(candidate: Candidate) -> SecondOrder:
    """For a regular point with multipliers. Raises ArithmeticError where there is no second derivative."""
    size, count, hessian = len(candidate.x), len(candidate.active), candidate.hessian()
    normals = [candidate.gradient(i) for i in candidate.active]
    # The test on minors needs the border's first columns to be independent.
    first = echelon(normals)[1]
    order = [*first, *(j for j in range(size) if j not in first)]
    matrix = [[*[Fraction(0)] * count, *(normal[j] for j in order)] for normal in normals]
    matrix += [[*(normal[i] for normal in normals), *(hessian[i][j] for j in order)] for i in order]
    names = [*(f"λ{i + 1}" for i in candidate.active), *(candidate.statement.names[j] for j in order)]
    minors = leading_minors(matrix, 2 * count + 1)
    return SecondOrder(names, matrix, minors, _verdict(candidate, minors, hessian, normals))


def _verdict(candidate: Candidate, minors: list[Minor], hessian: Rows, normals: Rows) -> str:
    count = len(candidate.active)
    if not minors:
        return "The constraints leave no direction in which to move, so there is nothing to test."
    signs = [sign_of(minor.value) * (-1) ** count for minor in minors]
    first = "positive" if count % 2 == 0 else "negative"
    if all(sign > 0 for sign in signs):
        return f"Every minor is {first}: a strict local minimum."
    if signs == [(-1) ** order for order in range(1, len(signs) + 1)]:
        return f"The minors alternate in sign, and the first is not {first}: a strict local maximum."
    saddle = "the objective curves up one way and down another, so this is a saddle point."
    if all(signs):
        return f"The minors fit neither pattern: {saddle}"
    tangential = restricted(hessian, null_space(normals, len(hessian)))
    if positive_rank(tangential) is None and positive_rank(scaled(-1, tangential)) is None:
        return f"A minor is zero, but the whole matrix decides: {saddle}"
    undecided = "A minor is zero, so the test decides nothing."
    return f"{undecided} {_higher_derivatives(candidate)}" if len(candidate.x) == 1 else undecided


def _higher_derivatives(candidate: Candidate) -> str:
    calculus, function = candidate.calculus, candidate.calculus.objective
    for order in range(1, MOST_ORDER + 1):
        function = calculus.derivative(function, 0)
        value: Any = calculus.at(function, candidate.x)
        if value:
            extreme = f"a strict local {'minimum' if sign_of(value) > 0 else 'maximum'}"
            kind = "odd: an inflection point, and no extremum" if order % 2 else f"even: {extreme}"
            return f"The first derivative that is not zero there is {show(value)}, and its order, {order}, is {kind}."
    return f"Every derivative up to order {MOST_ORDER} is zero there."
