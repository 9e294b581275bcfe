"""Parse one formula into a tree, by recursive descent. Nothing in it is ever executed."""

import math
from typing import NoReturn, cast

import numpy as np

from extremal.files import limits
from extremal.files.limits import quoted, suggestion
from extremal.files.syntax import shapes, trees
from extremal.files.syntax.constants import constant_value
from extremal.files.syntax.scope import Scope
from extremal.files.syntax.tokens import Text, Token
from extremal.model.arrays import as_array, dense
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression, Operation

_ENTRYWISE = ("sqrt", "exp", "log", "sin", "cos", "abs", "step")
FUNCTIONS = (*_ENTRYWISE, "min", "max", "sum", "norm", "integral", "peak")
_PROSE = ("and", "or", "not", "for", "if", "in", "at", "to", "where", "when", "with", "dt")
_CLOSING = {"(": ")", "[": "]", "|": "|", "‖": "‖"}


class Parser:
    """Reads the tokens of one formula from left to right."""

    def __init__(self, text: Text, scope: Scope) -> None:
        self.source, self.tokens = text
        self.scope = scope
        self.place = 0
        self.next = self.tokens[0]
        self.open: list[str] = []  # the brackets, signs and powers that the next token stands within

    def take(self) -> Token:
        token = self.next
        self.place = min(self.place + 1, len(self.tokens) - 1)
        self.next = self.tokens[self.place]
        return token

    def accept(self, kind: str) -> bool:
        return self.next.kind == kind and bool(self.take())

    def expect(self, kind: str, wanted: str) -> None:
        if not self.accept(kind):
            self.fail(wanted)

    def fail(self, wanted: str) -> NoReturn:
        token = self.next
        found = "it ends" if token.kind == "end" else f"{quoted(token.word, 30)} is at character {token.start + 1}"
        self.refuse(f"{found}, where {wanted} is needed")

    def refuse(self, reason: str) -> NoReturn:
        raise ProblemError(f"cannot read {quoted(self.source)}: {reason}")

    def formula(self, *, is_side: bool = False) -> Expression:
        """An objective, a rate, or one side of a constraint, which alone may be data that holds infinities."""
        node = self._sum()
        return node if is_side and node.op == "data" else self._checked(node)

    def _checked(self, root: Expression) -> Expression:
        """Refuse a tree that is too deep to walk, or whose vectors would take too long to multiply out."""
        for depth, level in enumerate(trees.levels(root), 1):
            self._check_depth(depth)
            if infinite := self.scope.infinite and [node.text for node in level if node in self.scope.infinite]:
                self.refuse(f"the data {infinite[0]} holds an infinity, so it can only stand alone as a bound")
            self.scope.entries += sum(node.shape[0] for node in level if len(node.shape) == 1 and node.op != "data")
            picked = (node.args[0] for node in level if node.op == "index")
            self.scope.entries -= sum(node.shape[0] for node in picked if node.op == "variable")
        limits.within(self.scope.entries, limits.VECTOR_ENTRIES, "brings the vectors to {} entries", self.source)
        return root

    def _since(self, start: int) -> str:
        return self.source[start : self.tokens[self.place - 1].end]

    def _check_depth(self, depth: int) -> None:
        if depth > limits.NESTING:
            self.refuse(f"its brackets and products are nested deeper than the limit of {limits.NESTING}")

    def _enter(self, kind: str) -> None:
        self.open.append(kind)
        self._check_depth(len(self.open))

    def _sum(self) -> Expression:
        start, terms = self.next.start, list[Expression]()
        while not terms or self.next.kind in ("+", "-"):
            sign = self.take() if self.next.kind in ("+", "-") else None
            term = self._product()
            if sign and sign.kind == "-":
                term = Expression("neg", (term,), term.shape, text=self._since(sign.start))
            terms.append(term)
        return terms[0] if len(terms) == 1 else shapes.entrywise("add", terms, self._since(start))

    def _product(self) -> Expression:
        start, node, length = self.next.start, self._power(), 0
        while (written := self.next.kind in ("*", "/", "@", "·")) or self._is_factor():
            sign = self.take().kind if written else "*"
            right, text = self._power(), self._since(start)
            is_open_ended = node.op in ("div", "pow", "sqrt") and node.text[-1].isascii() and node.text[-1].isalnum()
            if is_open_ended and not written:
                self.scope.note(f"{quoted(text)} is read as {quoted(f'({node.text}) * {right.text}')}")
            if sign == "@" or (sign == "·" and node.shape and right.shape):
                node = shapes.matrix_product(node, right, text)
            else:
                node = shapes.entrywise("div" if sign == "/" else "mul", [node, right], text)
            length += 1
            self._check_depth(length)
        return node

    def _is_factor(self) -> bool:
        """Whether the next token multiplies the last one with no sign between them, as in 2x or (a + b)(a - b)."""
        kind = self.next.kind
        if kind not in ("name", "(", "√", "|", "‖") or self.next.word in _PROSE:
            return False
        if kind in ("|", "‖"):
            return kind not in self.open[-1:]
        last = self.tokens[self.place - 1]
        # Two plain words side by side are more often a slip than a product.
        return last.kind != "name" or not self.source[last.start : self.next.end].isascii()

    def _power(self) -> Expression:
        start = self.next.start
        if self.next.kind in ("+", "-", "√"):
            sign = self.take().kind
            self._enter(self.open[-1] if self.open else sign)
            node = self._power()
            self.open.pop()
            op: Operation = "neg" if sign == "-" else "sqrt"
            return node if sign == "+" else Expression(op, (node,), node.shape, text=self._since(start))
        node, length = self._atom(), 0
        while self.next.kind == "[":
            node, length = self._index(node, start), length + 1
            self._check_depth(length)
        if self.next.kind == "raised":
            exponent = self._number(self.take().word)
        elif self.accept("^"):
            self._enter(self.open[-1] if self.open else "^")
            exponent = self._power()
            self.open.pop()
        else:
            return node
        return shapes.entrywise("pow", [node, exponent], self._since(start))

    def _atom(self) -> Expression:
        if self.next.kind not in ("name", "number", "fraction", *_CLOSING):
            self.fail("a number, a name or a bracket")
        token = self.take()
        if token.kind == "number":
            return self._number(token.word)
        if token.kind == "fraction":
            return shapes.entrywise("div", [self._number(part) for part in token.word.split("⁄")], token.word)
        if token.kind == "name":
            is_call = self.next.kind == "(" and token.word != "pi"
            return self._call(token) if is_call else self.scope.leaf(token.word, self.source)
        args = self._arguments(token.kind)
        text = self._since(token.start)
        if token.kind == "[":
            return self._literal(args, text)
        if len(args) > 1:
            self.refuse(f"{quoted(text)} holds a comma; write decimals with a point, and a vector as [1, 2]")
        return args[0] if token.kind == "(" else self._function("abs" if token.kind == "|" else "norm", args, text)

    def _arguments(self, bracket: str) -> list[Expression]:
        self._enter(bracket)
        args = [self._sum()]
        while self.accept(","):
            args.append(self._sum())
        self.expect(_CLOSING[bracket], f"an operator or a closing {_CLOSING[bracket]}")
        self.open.pop()
        return args

    def _number(self, word: str) -> Expression:
        value = float(word)
        if not math.isfinite(value) or (value == 0 and word.lower().partition("e")[0].strip("+-0.")):
            self.refuse(f"the number {quoted(word, 30)} is beyond the range of floating point")
        if (tail := word.lstrip("0123456789.")) and tail in self.scope.leaves:
            self.refuse(f"{word} could be a number or a multiple of {tail}; write it with * or with e+")
        return Expression("number", value=value, text=word)

    def _literal(self, args: list[Expression], text: str) -> Expression:
        if not all(trees.is_constant(self._checked(arg)) for arg in args):
            self.refuse(f"the list {quoted(text)} may hold only constants; group with round brackets")
        limits.within(sum(math.prod(arg.shape) for arg in args), limits.TERMS, "has {} entries", text)
        value = as_array([dense(constant_value(arg)) for arg in args], quoted(text))
        if value.ndim > 2:
            self.refuse(f"{quoted(text)} has more than two dimensions")
        return Expression("data", shape=value.shape, value=value, text=text)

    def _call(self, token: Token) -> Expression:
        name = "log" if token.word == "ln" else token.word
        if name not in FUNCTIONS:
            is_known = name in self.scope.leaves
            advice = f"; write {name} alone, or {name}*(...) for a product" if is_known else suggestion(name, FUNCTIONS)
            advice = advice or f"; a product needs *, and the functions are {', '.join(FUNCTIONS)}"
            self.refuse(f"{quoted(name)} is not a function{advice}")
        args = self._arguments(self.take().kind)
        return self._function(name, args, self._since(token.start))

    def _function(self, name: str, args: list[Expression], text: str) -> Expression:
        op = cast(Operation, name)
        if len(args) > 1 and name not in ("min", "max"):
            self.refuse(f"{name} takes one argument, but {quoted(text)} has {len(args)}")
        if name in ("integral", "peak") and not self.scope.states:
            self.refuse(f"{name} belongs to a control problem, and this one has no dynamics")
        if name == "norm" and len(shapes.squeezed(args[0]).shape) == 2:
            self.refuse(f"norm takes a vector, but {shapes.described(args[0])}")
        if name == "integral":
            args = [shapes.scalar(args[0], "an integrand")]
        if name in _ENTRYWISE or len(args) > 1:
            return shapes.entrywise(op, args, text)
        return Expression(op, tuple(args), text=text)

    def _index(self, node: Expression, start: int) -> Expression:
        self._enter(self.take().kind)
        ranges: list[int | tuple[int | None, int | None]] = []
        while not ranges or self.accept(","):
            first = None if self.next.kind == ":" else self._whole_number()
            if self.accept(":") or first is None:
                ranges.append((first, None if self.next.kind in ("]", ",") else self._whole_number()))
            else:
                ranges.append(first)
        self.expect("]", "a closing ]")
        self.open.pop()
        text = self._since(start)
        if ranges == [1] and node.op == "data" and node.text in self.scope.single_rows:
            if self.next.kind == "@" or self.source[max(0, start - 8) : start].rstrip().endswith("@"):
                return node
            self.scope.note(f"{node.text} has one row, so {quoted(text)} is read as its first entry")
        return shapes.indexed(node, ranges, text)

    def _whole_number(self) -> int:
        node = self._sum()
        node = self._checked(node) if node.args else node
        value = constant_value(node) if trees.is_constant(node) and not node.shape else np.nan
        if not (abs(value) < 1e15 and value == int(value)):
            self.refuse(f"the index {quoted(node.text)} must be a whole number")
        return int(value)
