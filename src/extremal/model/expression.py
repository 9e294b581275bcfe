"""A formula as a tree: what the user wrote, kept for exact arithmetic, outside engines and typesetting."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

Operation: TypeAlias = Literal[
    "number",  # value: a float. The decimal that was typed is Fraction(repr(value)).
    "pi",
    "data",  # value: an array or a sparse matrix; text: its name
    "variable",  # value: the slice that it takes in the vector of all variables; text: its name
    "t",
    "time",  # the final time
    "index",  # value: a NumPy key, counted from 0
    "add",  # two or more arguments; a - b is add(a, neg(b))
    "neg",
    "mul",
    "div",
    "pow",
    "matmul",
    "sqrt",
    "exp",
    "log",
    "sin",
    "cos",
    "abs",
    "step",
    "min",  # of one vector, its least entry; of several arguments, entry by entry
    "max",
    "sum",
    "norm",
    "integral",
    "peak",
]


@dataclass(frozen=True, eq=False, slots=True)
class Expression:
    """One node. Constants are never folded, so that 1/3 stays exact."""

    op: Operation
    args: tuple["Expression", ...] = ()
    shape: tuple[int, ...] = ()
    value: Any = None
    text: str = ""


@dataclass(frozen=True)
class Relation:
    """A chain such as `0 <= u <= 1`: `signs[i]` stands between `sides[i]` and `sides[i + 1]`."""

    text: str
    sides: tuple[Expression, ...]
    signs: tuple[Literal["<=", ">=", "="], ...]


@dataclass(frozen=True)
class Written:
    """A problem as its file states it. In `dynamics`, the left side is the state whose rate is given."""

    objective: Expression
    subject_to: tuple[Relation, ...] = ()
    dynamics: tuple[Relation, ...] = ()
    initial: tuple[Relation, ...] = ()
    final: tuple[Relation, ...] = ()


def has_no_variable(node: Expression) -> bool:
    return node.op != "variable" and all(map(has_no_variable, node.args))
