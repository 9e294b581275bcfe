"""Quick proofs that a formula is convex: by the rules of composition, or by the signs of its Hessian's minors."""

import itertools
from collections.abc import Iterable
from typing import Any

import sympy

from extremal.textbook.matrices import Minor, positive_rank
from extremal.textbook.quotient import Quotient, polynomials_in
from extremal.textbook.statement import Statement

KINKS = (sympy.Abs, sympy.Min, sympy.Max, sympy.Heaviside, sympy.sign)
MOST_HESSIAN_ORDER = 4


def positive_symbols(statement: Statement) -> dict[Any, Any]:
    """The variables that cannot be negative, as positive ones: convexity inside a set holds on its edge too."""
    nonnegative = [-condition.g for condition in statement.conditions]
    nonnegative += [guard.expression for guard in statement.guards if guard.must_be != "nonzero"]
    found = {}
    for expression in nonnegative:
        constant, rest = expression.as_coeff_Add()
        factor, symbol = rest.as_coeff_Mul()
        if symbol.is_Symbol and factor > 0 >= constant:
            found[symbol] = sympy.Symbol(symbol.name, positive=True)
    return found


def is_convex_problem(statement: Statement) -> bool:
    positive, conditions = positive_symbols(statement), statement.conditions
    formulas = [statement.sign * statement.objective, *(each.g for each in conditions if not each.equality)]
    flat = all(_is_affine(each.g) for each in conditions if each.equality)
    return flat and all(is_convex(formula.xreplace(positive)) for formula in formulas)


def is_convex(formula: Any) -> bool:
    """True only with a proof, which holds wherever the formula has a value and its symbols have their signs."""
    if _is_affine(formula):
        return True
    if (matrix := _quadratic_form(formula)) is not None:
        return positive_rank([row[:-1] for row in matrix[:-1]]) is not None
    return _by_rules(formula) or _by_minors(formula)


def principal_minors(formula: Any, symbols: list[Any]) -> Iterable[Minor]:
    hessian = sympy.hessian(formula, symbols)
    for order in range(1, len(symbols) + 1):
        for chosen in itertools.combinations(range(len(symbols)), order):
            value = hessian.extract(chosen, chosen).det(method="berkowitz")
            yield Minor(tuple(i + 1 for i in chosen), sympy.factor(value))


def delicate_parts(formula: Any) -> list[Any]:
    """What stands under a root, in a logarithm or in a divisor. The formula may not be smooth where one is zero."""
    bases = [each.base for each in formula.atoms(sympy.Pow) if not (each.exp.is_Integer and each.exp > 0)]
    return bases + [each.args[0] for each in formula.atoms(sympy.log)]


def _by_rules(formula: Any) -> bool:
    factor, rest = formula.as_independent(*formula.free_symbols, as_Add=False)
    if not (factor.is_positive or factor.is_negative):
        return False
    sign = 1 if factor.is_positive else -1
    if rest.is_Add:
        quadratic, others = sympy.sift(rest.args, lambda term: _quadratic_form(term) is not None, binary=True)
        return bool(others) and all(is_convex(sign * part) for part in (sympy.Add(*quadratic), *others))
    if isinstance(rest, sympy.exp | sympy.Max):
        return sign > 0 and all(map(is_convex, rest.args))
    if isinstance(rest, sympy.log) and sign > 0:
        return all(map(_is_log_convex, sympy.Add.make_args(rest.args[0])))
    if isinstance(rest, sympy.log | sympy.Min):
        return sign < 0 and all(is_convex(-arg) for arg in rest.args)
    if isinstance(rest, sympy.Abs):
        return sign > 0 and _is_affine(rest.args[0])
    return bool(rest.is_Pow and rest.exp.is_Rational) and _is_convex_power(rest.base, rest.exp, sign)


def _is_log_convex(term: Any) -> bool:
    """Whether this is a product of positive numbers and exponentials of convex formulas. Sums of such stay so."""
    return all(
        is_convex(each.args[0]) if isinstance(each, sympy.exp) else each.is_number and each.is_positive
        for each in sympy.Mul.make_args(term)
    )


def _is_convex_power(base: Any, power: Any, sign: int) -> bool:
    if sign < 0:
        return bool(0 < power < 1) and is_convex(-base)
    if power == sympy.S.Half:
        matrix = _quadratic_form(base)
        return matrix is not None and positive_rank(matrix) is not None
    if power < 0:
        return bool(base.is_positive or not power.is_Integer) and is_convex(-base)
    if _is_affine(base) and power > 1 and not power.is_odd:
        return True
    return bool(power > 1 and base.is_nonnegative) and is_convex(base)


def _by_minors(formula: Any) -> bool:
    """Sound only where the formula is smooth throughout, so each root, logarithm and divisor must be positive."""
    symbols = sorted(formula.free_symbols, key=str)
    delicate = delicate_parts(formula)
    if len(symbols) > MOST_HESSIAN_ORDER or formula.has(*KINKS) or not all(each.is_positive for each in delicate):
        return False
    return all(minor.value.is_nonnegative for minor in principal_minors(formula, symbols))


def _is_affine(formula: Any) -> bool:
    symbols = formula.free_symbols
    return not symbols or bool(formula.is_polynomial(*symbols) and sympy.Poly(formula, *symbols).total_degree() <= 1)


def _quadratic_form(formula: Any) -> list[list[Any]] | None:
    """The symmetric matrix in (x, 1) of twice a quadratic with rational coefficients."""
    symbols = sorted(formula.free_symbols, key=str) or [sympy.Dummy()]
    function, size = Quotient.of(formula, polynomials_in(symbols)), len(symbols)
    if function is None or function.degree > 2:
        return None
    slope, constant = function.linear_part(size)
    rows = [[*function.diff(i).linear_part(size)[0], slope[i]] for i in range(size)]
    return [*rows, [*slope, 2 * constant]]
