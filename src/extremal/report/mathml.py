"""Formulas as MathML, which browsers typeset by themselves. `Markup` escapes every name."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from markupsafe import Markup

from extremal.model.arrays import dense
from extremal.model.expression import Expression, Relation
from extremal.report.layout import printable

MOST_SHOWN_ORDER = 8  # of a matrix that is written out
_MOST_TERMS = 60
_SIGNS = {"<=": "≤", ">=": "≥", "=": "="}
_GREEK = dict(
    zip(
        "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi rho sigma tau phi chi psi omega".split(),  # noqa: SIM905
        "αβγδεζηθκλμνξρστφχψω",
        strict=True,
    )
)
_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly a piece binds
_BINDING = {"add": _SUM, "neg": _SUM, "mul": _PRODUCT, "matmul": _PRODUCT, "div": _PRODUCT, "pow": _POWER}
_BINDING |= {"exp": _POWER, "sum": _PRODUCT, "integral": _PRODUCT, "peak": _SUM}


def tag(name: str, *parts: Any) -> Markup:
    return Markup(f"<{name}>") + Markup().join(parts) + Markup(f"</{name}>")


def row(*parts: Any) -> Markup:
    return tag("mrow", *parts)


def operator(sign: str) -> Markup:
    return tag("mo", sign)


def fenced(inner: Markup, ends: str = "()") -> Markup:
    tall = any(f"<{each}" in inner for each in ("mfrac", "mtable"))
    left, right = (
        Markup('<mo stretchy="{}" lspace="0" rspace="0">{}</mo>').format(str(tall).lower(), end) for end in ends
    )
    return row(left, inner, right)


def listed(parts: Iterable[Markup]) -> Markup:
    return row(operator(",").join(parts))


def name(text: str) -> Markup:
    """x1 and x_max get a subscript, and Greek names their letters."""
    match = re.fullmatch(r"([^\W\d_]+)(?:(\d+)|_(\w+))?", text)
    if not match:
        return tag("mi", printable(text))
    stem, index = tag("mi", _GREEK.get(match[1], match[1])), match[2] or match[3]
    return tag("msub", stem, tag("mn" if index.isdigit() else "mi", index)) if index else stem


def number(value: float, digits: int = 12) -> Markup:
    mantissa, _, exponent = f"{abs(value):.{digits}g}".replace("inf", "∞").partition("e")
    size = tag("mn", mantissa)
    if exponent:
        scale = power(tag("mn", "10"), number(int(exponent)))
        size = scale if mantissa == "1" else row(size, operator("×"), scale)
    return row(operator("−"), size) if value < 0 else size


def array(values: Any) -> Markup | None:
    """A number, a vector or a matrix written out; None if it is too large."""
    if max(np.shape(values), default=0) > MOST_SHOWN_ORDER:
        return None
    values = np.asarray(dense(values))
    if values.ndim < 2:
        return fenced(listed(number(each, 6) for each in values)) if values.ndim else number(float(values))
    lines = [tag("mtr", *(tag("mtd", number(each, 6)) for each in line)) for line in values]
    return Markup('<mtable class="matrix">{}</mtable>').format(Markup().join(lines))


class Typesetter:
    """`horizon` gives the ends of integrals. The variables named in `final` are written as their values at T."""

    def __init__(self, horizon: tuple[Markup, Markup] | None = None, final: Iterable[str] = ()) -> None:
        self.horizon, self.final = horizon or (Markup(), Markup()), set(final)

    def relation(self, relation: Relation, rate: bool = False) -> Markup:
        first, *others = (self.formula(side) for side in relation.sides)
        first = derivative(first) if rate else first
        return row(first, *(operator(_SIGNS[sign]) + side for sign, side in zip(relation.signs, others, strict=True)))

    def formula(self, node: Expression, needs: int = _SUM) -> Markup:
        scientific = node.op == "number" and "e" in f"{node.value:.12g}"
        binding = (
            _SUM if node.op == "number" and node.value < 0 else _PRODUCT if scientific else _BINDING.get(node.op, _ATOM)
        )
        piece = self._leaf(node) if not node.args or node.op == "index" else self._inner(node)
        return fenced(piece) if binding < needs else piece

    def _leaf(self, node: Expression) -> Markup:
        if node.op == "number":
            return number(node.value)
        if node.op in ("pi", "t", "time"):
            return tag("mi", {"pi": "π", "t": "t", "time": "T"}[node.op])
        if node.op == "data" and not node.text.isidentifier():
            return array(node.value) or tag("mtext", f"[{' × '.join(map(str, node.shape))} numbers]")
        if node.op != "index":
            return row(name(node.text), fenced(name("T"))) if node.text in self.final else name(node.text)
        (whole,) = node.args
        if node.text == whole.text:  # a change of shape that the user did not write
            return self.formula(whole, _ATOM)
        keys = node.value if isinstance(node.value, tuple) else (node.value,)
        entry = tag("msub", row(Typesetter(self.horizon).formula(whole, _ATOM)), listed(map(_key, keys)))
        return row(entry, fenced(name("T"))) if whole.text in self.final else entry

    def _inner(self, node: Expression) -> Markup:
        first, last = node.args[0], node.args[-1]
        match node.op:
            case "add":
                terms = [self._signed(term) for term in node.args[1:_MOST_TERMS]]
                return row(
                    self.formula(first), *terms, *[operator("+") + operator("⋯")] * (len(node.args) > _MOST_TERMS)
                )
            case "neg":
                return row(operator("−"), self.formula(first, _PRODUCT))
            case "mul" | "matmul":
                left = self.formula(first, _SUM if first.op == "neg" else _PRODUCT)
                return row(left, _times(node), self.formula(last, _PRODUCT))
            case "div":
                return tag("mfrac", row(self.formula(first)), row(self.formula(last)))
            case "pow":
                return power(self.formula(first, _ATOM), row(self.formula(last)))
            case "exp":
                return tag("msup", Markup('<mi mathvariant="normal">e</mi>'), row(self.formula(first)))
            case "sqrt":
                return tag("msqrt", self.formula(first))
            case "abs" | "norm":
                return fenced(self.formula(first), "||" if node.op == "abs" else "‖‖")
            case "sum":
                return row(operator("∑"), self.formula(first, _PRODUCT))
            case "integral":
                return integral(self.horizon, Typesetter(self.horizon).formula(first, _PRODUCT))
            case "peak":
                return row(tag("munder", operator("max"), name("t")), Typesetter(self.horizon).formula(first, _PRODUCT))
        return row(tag("mi", node.op), fenced(listed(map(self.formula, node.args))))

    def _signed(self, term: Expression) -> Markup:
        if term.op == "neg":
            return operator("−") + self.formula(term.args[0], _PRODUCT)
        return operator("+") + self.formula(term, _PRODUCT)


def integral(horizon: tuple[Markup, Markup], integrand: Markup) -> Markup:
    space = Markup('<mspace width="0.2em"></mspace><mi mathvariant="normal">d</mi>')
    return row(tag("msubsup", operator("∫"), *map(row, horizon)), integrand, space, name("t"))


def derivative(of: Markup) -> Markup:
    return row(of, Markup('<mo lspace="0" rspace="0">′</mo>'))


def power(base: Markup, exponent: Markup) -> Markup:
    """Above the subscript, if the base has one."""
    if base.startswith("<msub>"):
        return tag("msubsup", base[len("<msub>") : -len("</msub>")], exponent)
    return tag("msup", row(base), exponent)


def _times(product: Expression) -> Markup:
    """A dot where plain neighbours could be misread: before a number, and between two vectors."""
    left, right = product.args
    if left.shape and right.shape and product.op == "mul":
        return operator("∘")
    leading = right
    while leading.op in ("pow", "mul", "matmul"):
        leading = leading.args[0]
    if leading.op in ("number", "div") or (product.op == "matmul" and len(left.shape) == 1):
        return operator("⋅")
    return Markup('<mspace width="0.12em"></mspace>')


def _key(key: int | slice) -> Markup:
    if isinstance(key, slice):
        return tag("mn", f"{(key.start or 0) + 1}:{key.stop or ''}")
    return number(key + 1)
