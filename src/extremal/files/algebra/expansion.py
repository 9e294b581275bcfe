"""Multiply a tree out into a polynomial.

The first symbols are the variables. Any part that is no polynomial in them becomes an atom, with one further symbol
for each of its entries: a function of t alone, a function such as abs(u), or a product too large to write out.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from extremal.files import limits
from extremal.files.algebra.polynomials import Monomial, Rows, Terms, add_rows, add_terms, multiply_terms
from extremal.files.limits import quoted
from extremal.files.syntax import shapes
from extremal.files.syntax.constants import folded
from extremal.files.syntax.scope import positions
from extremal.model.arrays import dense
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression

# A constant (a number, an array or a sparse matrix), a tree in t alone, Terms for a scalar, or Rows for the rest.
Form: TypeAlias = Any
_WRITTEN_OUT = 500  # a product of linear forms with more terms than this is kept as two matrices


@dataclass(frozen=True, eq=False)
class Atom:
    """`args` are the forms of the node's arguments or, for a product, its two factors as Rows."""

    kind: Literal["time", "function", "product"]
    node: Expression
    args: tuple[Form, ...]
    first: int  # the symbol of its first entry


def is_constant(form: Form) -> bool:
    return not isinstance(form, dict | Rows | Expression)


class Expansion:
    """Expands trees in `size` variables. A product above `degree` in the variables is left as an atom."""

    def __init__(self, size: int, degree: int) -> None:
        self.size, self.degree = size, degree
        self.atoms: dict[int, Atom] = {}  # by symbol
        self.has_shifted_product = False  # as (x - 1000)^2 is, which loses digits when multiplied out
        self._known: dict[Hashable, Atom] = {}
        self._written = 0.0

    def terms(self, node: Expression) -> Terms:
        return self.entry(self.form(node), 0)

    def form(self, node: Expression) -> Form:
        op = node.op
        if op in ("number", "data"):
            return node.value
        if op == "variable" or (op == "index" and node.args[0].op == "variable"):
            return Rows.of_symbols(positions(node)) if node.shape else {(positions(node)[0],): 1.0}
        if op in ("pi", "t"):
            return math.pi if op == "pi" else node
        if op in ("time", "integral", "peak"):
            raise ProblemError(f"{quoted(node.text)} can only be a term of the objective, times a constant")
        args = [self.form(arg) for arg in node.args]
        if op == "pow" and is_constant(args[1]) and not is_constant(args[0]):
            highest = abs(args[1]).max() if node.args[1].shape else abs(args[1])
            limits.within(math.ceil(highest), limits.POWER, "has the power {}", node.text)
        if op == "div" and is_constant(args[1]) and not np.all(dense(args[1])):
            raise ProblemError(f"{quoted(node.text)} divides by zero")
        if not any(isinstance(arg, dict | Rows) for arg in args):
            return folded(node, args) if all(map(is_constant, args)) else node
        rule = getattr(self, f"_{op}", None)
        result = rule(node, *args) if rule else None
        return self._atom("function", node, args) if result is None else result

    def entry(self, form: Form, i: int) -> Terms:
        """Entry i of a form. A scalar stands for every entry."""
        if isinstance(form, Expression):
            form = self._atom("time", form, [])
        if isinstance(form, dict | Rows):
            return form if isinstance(form, dict) else form.terms(i)
        value = float(form) if isinstance(form, float) else float(dense(form).flat[i if form.shape else 0])
        return {(): value} if value else {}

    def rows(self, form: Form, count: int) -> Rows:
        """A form as `count` entries."""
        if isinstance(form, Expression):
            form = self._atom("time", form, [])
        if isinstance(form, Rows):
            return form
        limits.within(count * (len(form) if isinstance(form, dict) else 1), limits.ENTRIES, "a formula has {} terms")
        if isinstance(form, dict):
            return Rows(np.tile(np.array(list(form.values())), (count, 1)), list(form))
        return Rows(np.broadcast_to(np.ravel(dense(form)), count)[:, None], [()])

    def split(self, monomial: Monomial) -> tuple[Monomial, Monomial]:
        """The symbols that depend on t alone, and the others."""
        if not monomial or monomial[-1] < self.size:
            return (), monomial
        timed = tuple(each for each in monomial if each >= self.size and self.atoms[each].kind == "time")
        return timed, tuple(each for each in monomial if each not in timed)

    def is_affine(self, form: Terms | Rows) -> bool:
        monomials = form if isinstance(form, dict) else form.monomials
        return all(not each or (len(each) == 1 and each[0] < self.size) for each in monomials)

    def spend(self, terms: float, node: Expression) -> None:
        self._written += terms
        if self._written > limits.TERMS:
            raise ProblemError(f"multiplied out, {quoted(node.text)} passes the limit of {limits.TERMS:,} terms")

    def product(self, node: Expression, left: Form, right: Form, count: int | None) -> Form:
        """left · right in `count` entries, or as a scalar; None if its degree is too high."""
        if is_constant(right):
            left, right = right, left
        if count is None and is_constant(left):
            return add_terms({}, self.entry(right, 0), float(left))
        if count is not None and is_constant(left):
            return self.rows(right, count).scaled(np.broadcast_to(np.ravel(dense(left)), count))
        a, b = (self.entry(each, 0) if count is None else self.rows(each, count) for each in (left, right))
        if self._degree(a) + self._degree(b) > self.degree:
            return None
        if isinstance(a, dict) and isinstance(b, dict):
            self.has_shifted_product |= len(a) > 1 or len(b) > 1
            pairs = float(len(a) * len(b))
        else:
            a, b = self.rows(a, count or 1), self.rows(b, count or 1)
            self.has_shifted_product |= (
                () in a.monomials or () in b.monomials or min(a.counts.max(), b.counts.max()) > 1
            )
            pairs = float(a.counts @ b.counts)
        if pairs > _WRITTEN_OUT and self.is_affine(a) and self.is_affine(b):
            factors = (self.rows(a, count or 1), self.rows(b, count or 1))
            return self._symbols(self._new_atom("product", node, factors, count or 1), count)
        self.spend(pairs, node)
        entries = [multiply_terms(self.entry(a, i), self.entry(b, i)) for i in range(count or 1)]
        return entries[0] if count is None else Rows.of_terms(entries)

    def _degree(self, form: Terms | Rows) -> int:
        monomials = form if isinstance(form, dict) else form.monomials
        if not self.atoms:
            return max(map(len, monomials), default=0)
        degrees = {"time": 0, "function": 1, "product": 2}
        each = (sum(1 if s < self.size else degrees[self.atoms[s].kind] for s in monomial) for monomial in monomials)
        return max(each, default=0)

    def _atom(self, kind: Literal["time", "function"], node: Expression, args: list[Form]) -> Terms | Rows:
        # A function of t that is written twice, as cos(t) often is, need be evaluated only once.
        key = (node.op, node.text, node.shape) if kind == "time" else node
        if key not in self._known:
            self._known[key] = self._new_atom(kind, node, tuple(args), math.prod(node.shape))
        return self._symbols(self._known[key], _count(node))

    def _new_atom(self, kind: Any, node: Expression, args: tuple[Form, ...], count: int) -> Atom:
        limits.within(len(self.atoms) + count, 2 * limits.TERMS, "makes {} nonlinear parts", node.text)
        atom = Atom(kind, node, args, self.size + len(self.atoms))
        self.atoms |= dict.fromkeys(range(atom.first, atom.first + count), atom)
        return atom

    def _symbols(self, atom: Atom, count: int | None) -> Terms | Rows:
        return {(atom.first,): 1.0} if count is None else Rows.of_symbols(range(atom.first, atom.first + count))

    # One rule for each operation that keeps polynomials polynomial. At least one argument holds a variable.

    def _add(self, node: Expression, *args: Form) -> Form:
        total: Terms = {}
        for arg, form in zip(node.args, args, strict=True):
            if not arg.shape:
                add_terms(total, self.entry(form, 0))
        if not node.shape:
            return total
        vectors = [form for arg, form in zip(node.args, args, strict=True) if arg.shape]
        return add_rows([self.rows(form, math.prod(node.shape)) for form in [*vectors, total]])

    def _neg(self, node: Expression, arg: Form) -> Form:
        return self.product(node, -1.0, arg, _count(node))

    def _mul(self, node: Expression, left: Form, right: Form) -> Form:
        return self.product(node, left, right, _count(node))

    def _div(self, node: Expression, above: Form, below: Form) -> Form:
        if isinstance(below, dict | Rows):
            return None
        if isinstance(above, dict) and is_constant(below) and not node.shape:
            return {monomial: value / float(below) for monomial, value in above.items()}
        inverse = shapes.entrywise("div", [shapes.number(1), node.args[1]], f"1/({node.args[1].text})")
        return self.product(node, above, folded(inverse, [1.0, below]) if is_constant(below) else inverse, _count(node))

    def _pow(self, node: Expression, base: Form, exponent: Form) -> Form:
        if not is_constant(exponent) or node.args[1].shape or exponent % 1 or not 0 <= exponent <= self.degree:
            return None
        power, inner = int(exponent), node.args[0]
        if power % 2 == 0 and inner.op in ("abs", "norm"):
            (arg,) = self._known[inner].args
            base, power = self.product(node, arg, arg, _count(inner.args[0])), power // 2
            base = self._sum(inner, base) if inner.op == "norm" and base is not None else base
        if base is None or power == 0:
            return None if base is None else self.rows(1.0, math.prod(node.shape)) if node.shape else {(): 1.0}
        result = base
        for _ in range(power - 1):
            if (result := self.product(node, result, base, _count(node))) is None:
                break
        return result

    def _sum(self, node: Expression, arg: Form) -> Form:
        return arg if isinstance(arg, dict) else arg.mixed(np.ones((1, len(arg)))).terms(0)

    def _index(self, node: Expression, arg: Rows) -> Form:
        entries = np.arange(len(arg)).reshape(node.args[0].shape)[node.value]
        return arg.picked(entries.ravel()) if node.shape else arg.terms(int(entries))

    def _matmul(self, node: Expression, left: Form, right: Form) -> Form:
        shape_left, shape_right = (arg.shape for arg in node.args)
        inner, count = shape_right[0], math.prod(node.shape)
        if is_constant(left) and len(shape_right) == 1:
            result = right.mixed(left if len(shape_left) == 2 else left[None])
        elif is_constant(right) and len(shape_left) == 1:
            result = left.mixed(right.T if len(shape_right) == 2 else right[None])
        elif not node.shape:
            products = self.product(node, left, right, inner)
            return None if products is None else self._sum(node, products)
        else:
            # A matrix that varies: form every product left[i, k] · right[k, j], and add over k.
            self.spend(count * inner, node)
            columns = math.prod(shape_right[1:])
            i, j, k = np.indices((count // columns, columns, inner)).reshape(3, -1)
            a = self.rows(left, math.prod(shape_left)).picked(i * inner + k)
            b = self.rows(right, math.prod(shape_right)).picked(k * columns + j)
            if (products := self.product(node, a, b, len(k))) is None:
                return None
            result = products.mixed(sparse.csr_array((np.ones(len(k)), (i * columns + j, np.arange(len(k))))))
        return result if node.shape else result.terms(0)


def _count(node: Expression) -> int | None:
    return math.prod(node.shape) if node.shape else None
