"""Look through a formula's tree, and rewrite it."""

from collections.abc import Iterator
from dataclasses import replace

from extremal.files.syntax import shapes
from extremal.model.expression import Expression


def levels(root: Expression) -> Iterator[list[Expression]]:
    """The nodes at each depth, from the root down."""
    level = [root]
    while level:
        yield level
        level = [arg for node in level for arg in node.args]


def find(root: Expression, *ops: str) -> Expression | None:
    """A node with one of these operations."""
    return next((node for level in levels(root) for node in level if node.op in ops), None)


def is_constant(root: Expression) -> bool:
    if root.op in ("variable", "t", "time", "integral", "peak"):
        return False
    return all(map(is_constant, root.args))


def with_number(node: Expression, ops: tuple[str, ...], value: float) -> Expression:
    """The tree with `value` for each leaf of these kinds."""
    if node.op in ops:
        return shapes.number(value)
    return replace(node, args=tuple(with_number(arg, ops, value) for arg in node.args)) if node.args else node


def negated(node: Expression) -> Expression:
    return Expression("neg", (node,), node.shape, text=f"-({node.text})")


def scaled_terms(node: Expression) -> Iterator[tuple[list[Expression], Expression]]:
    """The terms of a scalar sum, each with the constant factors that stand around it."""
    if node.op == "add":
        for arg in node.args:
            yield from scaled_terms(arg)
        return
    if node.op == "neg":
        factor, inner = shapes.number(-1), node.args[0]
    elif node.op == "mul" and is_constant(node.args[0]):
        factor, inner = node.args
    elif node.op == "mul" and is_constant(node.args[1]):
        inner, factor = node.args
    elif node.op == "div" and is_constant(node.args[1]):
        inner, below = node.args
        factor = Expression("div", (shapes.number(1), below), text=f"1/({below.text})")
    else:
        yield [], node
        return
    for factors, term in scaled_terms(inner):
        yield [factor, *factors], term


def scaled(factors: list[Expression], node: Expression) -> Expression:
    """A term of `scaled_terms` put together again."""
    for factor in reversed(factors):
        if factor.op == "number" and factor.value == -1:
            node = negated(node)
        else:
            node = Expression("mul", (factor, node), node.shape, text=f"({factor.text})*({node.text})")
    return node


def summed(terms: list[Expression]) -> Expression:
    return terms[0] if len(terms) == 1 else shapes.entrywise("add", terms, " + ".join(each.text for each in terms))
