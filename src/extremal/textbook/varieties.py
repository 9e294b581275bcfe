"""The real solutions of polynomial equations: all of them if they are finite, and else the ones that matter."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from sympy.polys.groebnertools import groebner
from sympy.polys.matrices import DomainMatrix

from extremal.textbook.algebraic import LINE, first_relation, in_powers, real_roots
from extremal.textbook.quotient import polynomial_at

Polynomials = Sequence[Any]


class Point(NamedTuple):
    x: Sequence[Any]
    on_continuum: bool = False  # other solutions lie arbitrarily near


def basis_of(equations: Polynomials, ring: Any) -> list[Any]:
    return list(groebner([each.set_ring(ring) for each in equations if each], ring))


def minors(matrix: Sequence[Polynomials], ring: Any) -> list[Any]:
    """The determinants of full order, which all vanish exactly where the rows are dependent."""
    order, choices = len(matrix), itertools.combinations(zip(*matrix, strict=True), len(matrix))
    return [DomainMatrix([list(each) for each in chosen], (order, order), ring.to_domain()).det() for chosen in choices]


def is_finite(basis: Polynomials) -> bool:
    """Whether a Gröbner basis has finitely many complex solutions: each variable has a power that leads."""
    return bool(basis) and all(any(sum(each.LM) == each.LM[i] for each in basis) for i in range(basis[0].ring.ngens))


def telling_points(basis: Polynomials, gradient: Polynomials, ring: Any) -> Iterator[Point]:
    """Finitely many real solutions, which include every strict local minimum of (f, |x|², x1, x2, ...) in turn.

    `gradient` is parallel to that of f. So each connected set of local minima of f has a point among them.

    Off the zeros of some polynomials, the solutions are a manifold, cut out by a triangular set. There the first of
    the functions that is not constant must be stationary. Either case adds equations, so the search ends.
    """
    units = [[ring(int(i == j)) for j in range(ring.ngens)] for i in range(ring.ngens)]
    pending: list[tuple[Polynomials, list[Polynomials]]] = [(basis, [])]
    seen: set[tuple[Any, ...]] = set()
    while pending:
        basis, manifolds = pending.pop()
        if tuple(basis) in seen:
            continue
        seen.add(tuple(basis))
        if is_finite(basis):
            for x in finite_solutions(basis):
                yield Point(x, any(all(polynomial_at(each, x) for each in edges) for edges in manifolds))
            continue
        branches = [[factor] for factor in _factors(basis)]
        if not branches:
            ordered = basis_of(basis, ring.clone(order="lex"))
            branches = [[factor] for factor in _factors(ordered)]
        if not branches:
            normals, edges = _triangular_set(ordered, ring)
            branches, manifolds = [[edge] for edge in edges], [*manifolds, edges]
            for slope in (gradient, ring.gens, *units):
                if stationary := [rest for each in minors([*normals, slope], ring) if (rest := each.rem(basis))]:
                    branches.append(stationary)
                    break
        pending += [(basis_of([*basis, *more], ring), manifolds) for more in branches]


def finite_solutions(basis: Polynomials) -> Iterator[list[Any]]:
    """Every real solution, once. Each variable is written as a polynomial in one w that tells the solutions apart."""
    ring = basis[0].ring
    if basis[0] == 1:
        return
    for trial in itertools.count():
        if trial == 2:
            # Multiple solutions can defeat every w. These equations have the same solutions, each simple.
            simple = [first_relation(_powers(x, basis)).sqf_part() for x in ring.gens]
            extra = [ring(polynomial_at(each, [x])) for each, x in zip(simple, ring.gens, strict=True)]
            basis = basis_of([*basis, *extra], ring)
        powers = _powers(sum(x * (2 * trial + bool(trial)) ** i for i, x in enumerate(ring.gens)), basis)
        rank, expressed = in_powers(powers[:-1], [*powers, *(x.rem(basis) for x in ring.gens)])
        if expressed:
            for w in real_roots(LINE.gens[0] ** rank - expressed[rank]):
                yield [_value(each, w) for each in expressed[len(powers) :]]
            return


def _value(polynomial: Any, w: Any) -> Any:
    return w.like(polynomial) if hasattr(w, "like") else polynomial_at(polynomial, [w])


def _powers(element: Any, basis: Polynomials) -> list[Any]:
    """Its powers, reduced, up to the number of solutions: the count of monomials that no leading one divides."""
    ring = element.ring
    standard, frontier = set(), {ring.zero_monom}
    while frontier:
        standard |= frontier
        raised = {ring.monomial_mul(monomial, x.LM) for monomial in frontier for x in ring.gens}
        frontier = {each for each in raised if all(ring.monomial_div(each, other.LM) is None for other in basis)}
    reduced = {monomial: element.mul_monom(monomial).rem(basis) for monomial in standard}
    powers = [ring.one]
    for _ in standard:
        powers.append(sum((reduced[monomial] * weight for monomial, weight in powers[-1].items()), ring.zero))
    return powers


def _factors(basis: Polynomials) -> list[Any]:
    """The distinct factors of the first member that has more than one, or a repeated one."""
    for each in basis:
        factors = each.factor_list()[1]
        if sum(power for _, power in factors) > 1:
            return [factor for factor, _ in factors]
    return []


def _triangular_set(ordered: Polynomials, ring: Any) -> tuple[list[Polynomials], list[Any]]:
    """From a lexicographic basis, the least member for each leading variable: their gradients, and their edges.

    The edges are each member's leading coefficient and derivative in that variable. Where none is zero, these members
    alone give the solutions, and their gradients are independent.
    """
    least: dict[int, Any] = {}
    for each in sorted(ordered, key=lambda member: member.LM):
        least.setdefault(next(i for i, power in enumerate(each.LM) if power), each)
    edges = [edge for i, each in least.items() for edge in (each.coeff_wrt(i, each.degree(i)), each.diff(i))]
    normals: list[Polynomials] = [[each.diff(i).set_ring(ring) for i in range(ring.ngens)] for each in least.values()]
    return normals, [edge.set_ring(ring) for edge in edges if not edge.is_ground]
