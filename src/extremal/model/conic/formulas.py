"""Read a function as an affine one of the variables and of new ones that stand for its nonlinear parts."""

from typing import Any

import numpy as np
from scipy import sparse

from extremal.model import evaluation
from extremal.model.conic.affine import Affine, NotConvex, affine, from_matrix, stack, total, variables
from extremal.model.conic.atoms import CONCAVE, Atoms
from extremal.model.conic.products import Products
from extremal.model.expression import Expression, has_no_variable
from extremal.model.functions import Formula, Function, Linear, Quadratic, Ratio, Root


class Reader:
    """Raises NotConvex where the rules give out. A constant part of a formula is read as a plain array."""

    def __init__(self, atoms: Atoms) -> None:
        self.atoms, self.products = atoms, Products(atoms)

    def function(self, function: Function) -> Affine:
        """The function, in which products may still be held."""
        if isinstance(function, Linear):
            return from_matrix(function.c[None], function.k)
        if isinstance(function, Quadratic):
            return self.products.quadratic(function.A, function.b, function.k)
        if isinstance(function, Root):
            return self._root(function.inner) * function.sign
        if isinstance(function, Ratio):
            return self._quotient(self.function(function.numerator), self.function(function.denominator))
        if isinstance(function, Formula):
            return affine(self._read(function.expression))
        raise NotConvex

    def _root(self, inner: Quadratic) -> Affine:
        entries = sparse.coo_array(inner.A)
        if entries.nnz == 2 and entries.row[0] != entries.col[0] and not inner.b.any() and not inner.k:
            first, second = variables(entries.row[:1]) * (2 * entries.data[0]), variables(entries.col[:1])
            if all(self.atoms.range(factor)[0][0] >= 0 for factor in (first, second)):
                return self.atoms.mean(first, second, 0.5)
        return self._power(self.function(inner), 0.5)

    def _settled(self, node: Expression) -> Affine:
        return self.products.settled(affine(self._read(node)))

    def _read(self, node: Expression) -> Any:
        if node.op == "variable":
            return variables(np.arange(node.value.start, node.value.stop))
        if not node.args:
            return evaluation.evaluate(node)
        if (joint := self._joint(node)) is not None:
            return joint
        args = [self._read(arg) for arg in node.args]
        if not any(isinstance(arg, Affine) for arg in args):
            return evaluation.apply(node, args)
        if len(node.shape) > 1:
            raise NotConvex
        return self._arithmetic(node, args)

    def _arithmetic(self, node: Expression, args: list[Any]) -> Affine:
        first, last = args[0], args[-1]
        match node.op:
            case "add":
                return total([affine(arg) for arg in args])
            case "neg":
                return -affine(first)
            case "sum":
                return affine(first).summed()
            case "index":
                return affine(first).take(np.atleast_1d(np.arange(len(first))[node.value]))
            case "matmul" if not isinstance(first, Affine) and np.ndim(first) == 2:
                return affine(last).premultiplied(first)
            case "matmul" if not isinstance(last, Affine) and np.ndim(last) == 2:
                return affine(first).premultiplied(last.T)
            case "matmul":
                return self._product(affine(first), affine(last)).summed()
            case "mul":
                return self._product(affine(first), affine(last))
            case "div":
                return self._quotient(affine(first), affine(last))
            case "sqrt":
                return self._power(first, 0.5)
            case "pow" if isinstance(last, Affine):
                if isinstance(first, Affine):
                    raise NotConvex
                return self.atoms.exp(self.products.settled(last * np.log(first)))
            case "pow":
                return self._powers(first, affine(last).offset)
        return self._atom(node.op, [self.products.settled(affine(arg)) for arg in args])

    def _atom(self, name: str, args: list[Affine]) -> Affine:
        atoms = self.atoms
        if name == "max":
            return atoms.greatest(args)
        if name == "min":
            return -atoms.greatest([-arg for arg in args])
        if rule := {"abs": atoms.absolute, "norm": atoms.norm, "exp": atoms.exp, "log": atoms.log}.get(name):
            return rule(args[0])
        raise NotConvex

    def _product(self, left: Affine, right: Affine) -> Affine:
        if not len(right.rows):
            return left * right.offset
        return self.products.product(left, right) if len(left.rows) else right * left.offset

    def _quotient(self, above: Affine, below: Affine) -> Affine:
        if not len(below.rows):
            return above * (1 / below.offset)
        below = self.products.settled(below)
        if not len(above.rows):
            return self.atoms.power(below, -1.0) * above.offset
        length = max(len(above), len(below))
        for sign in (1.0, -1.0):
            if vectors := self.products.sums_of_squares(above.spread(length) * sign):
                divisors = (below.spread(length).take(np.array([entry])) for entry in range(length))
                return stack(list(map(self.atoms.squares_over, vectors, divisors))) * sign
        raise NotConvex

    def _powers(self, base: Affine, exponents: Any) -> Affine:
        base = base.spread(max(len(base), len(exponents)))
        exponents = np.broadcast_to(exponents, len(base))
        parts = [self._power(base.take(np.flatnonzero(exponents == p)), float(p)) for p in np.unique(exponents)]
        return stack(parts).take(np.argsort(np.argsort(exponents, kind="stable")))

    def _power(self, base: Affine, p: float) -> Affine:
        if p in (0, 1):
            return base if p else affine(np.ones(len(base)))
        if p == 2:
            return self.products.product(base, base)
        if 0.5 <= p < 1 and (vectors := self.products.sums_of_squares(base)):
            return self._power(stack([self.atoms.norm(vector) for vector in vectors]), 2 * p)
        return self.atoms.power(self.products.settled(base), p)

    def _joint(self, node: Expression) -> Affine | None:
        """Forms whose curvature shows only in the whole, and not in their parts."""
        if node.op == "log" and node.args[0].op in ("add", "sum"):
            return self._log_of_exponentials(node)
        if node.op in ("mul", "matmul", "sqrt", "pow") and all(len(arg.shape) < 2 for arg in node.args):
            entropy = self._entropy(node) if node.op in ("mul", "matmul") else None
            return self._mean(node) if entropy is None else entropy
        return None

    def _log_of_exponentials(self, node: Expression) -> Affine | None:
        (inner,) = node.args
        terms = inner.args if inner.op == "add" else (inner,)
        constants = [evaluation.evaluate(term) for term in terms if has_no_variable(term)]
        terms = tuple(term for term in terms if not has_no_variable(term))
        terms = tuple(term.args[0] if term.op == "sum" and not node.shape else term for term in terms)
        if not terms or any(term.op != "exp" for term in terms) or not all(np.all(each > 0) for each in constants):
            return None
        exponents = [self._settled(term.args[0]) for term in terms] + [affine(np.log(each)) for each in constants]
        return self.atoms.log_of_exponentials(exponents, int(np.prod(node.shape)))

    def _entropy(self, node: Expression) -> Affine | None:
        """k·u·log(u) and k·u·log(u / v), with the quotient either way up."""
        factor, logarithm = node.args if node.args[1].op == "log" else node.args[::-1]
        if logarithm.op != "log" or has_no_variable(factor) or has_no_variable(logarithm):
            return None
        (inner,) = logarithm.args
        u, v = map(self._settled, inner.args) if inner.op == "div" else (self._settled(inner), affine(1.0))
        outer = self._settled(factor).merged()
        for sign, own, other in ((1.0, u.merged(), v), (-1.0, v.merged(), u)):
            if len(own) == len(outer) and np.array_equal(own.rows, outer.rows):
                k = np.ones(len(own))
                k[own.rows] = outer.weights / own.weights
                if outer.equals(own * k):
                    entries = self.atoms.entropy(own, other) * (sign * k)
                    return entries.summed() if node.op == "matmul" else entries
        raise NotConvex

    def _mean(self, node: Expression) -> Affine | None:
        """A product of positive powers whose exponents add up to at most one, as in sqrt(x*y) and x^0.3 * y^0.6."""
        factors = _factors(node, 1.0)
        varying = [(base, p) for base, p in factors if not has_no_variable(base)]
        exponents = [p for _, p in varying]
        if len(varying) < 2 or min(exponents) <= 0 or sum(exponents) > 1 + 1e-15:
            return None
        bases = [self._settled(base) for base, _ in varying]
        if any(np.any(self.atoms.range(base)[0] < 0) or not self.atoms.bends(base, CONCAVE).all() for base in bases):
            raise NotConvex
        mean, degree = bases[0], exponents[0]
        for base, p in zip(bases[1:], exponents[1:], strict=True):
            mean, degree = self.atoms.mean(mean, base, degree / (degree + p)), degree + p
        mean = mean if degree >= 1 - 1e-15 else self.atoms.power(mean, degree)
        for factor, p in factors:
            mean = mean * evaluation.evaluate(factor) ** p if has_no_variable(factor) else mean
        return mean


def _factors(node: Expression, p: float) -> list[tuple[Expression, float]]:
    """node^p as a product of powers, which is right wherever the bases are not negative."""
    if node.op == "mul":
        return [factor for arg in node.args for factor in _factors(arg, p)]
    if node.op == "sqrt" or (node.op == "pow" and not node.args[1].shape and has_no_variable(node.args[1])):
        return _factors(node.args[0], p * (0.5 if node.op == "sqrt" else float(evaluation.evaluate(node.args[1]))))
    return [(node, p)]
