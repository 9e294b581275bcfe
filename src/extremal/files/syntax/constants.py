"""The values of formulas that hold only numbers and data."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from extremal.files import limits
from extremal.files.limits import quoted
from extremal.model.errors import ProblemError
from extremal.model.evaluation import apply, evaluate, stays_sparse
from extremal.model.expression import Expression


def constant_value(node: Expression) -> Any:
    """A number, an array or a sparse matrix."""
    if node.args:
        return folded(node, [constant_value(arg) for arg in node.args])
    return evaluate(node) if node.value is None else node.value


def folded(node: Expression, args: list[Any]) -> Any:
    """The value of an operation on constants."""
    if not (stays_sparse(node, args) or (node.op == "matmul" and all(map(sparse.issparse, args)))):
        parts = [node] if node.op in ("index", "matmul") else [node, *node.args]
        limits.within(max(math.prod(each.shape) for each in parts), limits.ENTRIES, "needs {} entries", node.text)
    with np.errstate(all="ignore"):
        value = apply(node, [np.float64(arg) if isinstance(arg, float) else arg for arg in args])
    if not np.isfinite(value.data if sparse.issparse(value) else value).all():
        raise ProblemError(f"{quoted(node.text)} is not a finite real number")
    return value if node.shape else float(value)
