"""CVXPY's expressions as our trees. Each becomes a number or a vector, with a matrix read column by column."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from extremal.files.syntax import shapes, trees
from extremal.model.arrays import as_array, as_matrix, dense
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression, Operation, Relation
from extremal.model.program import Variable

_ENTRYWISE: dict[str, Operation] = {"exp": "exp", "log": "log", "abs": "abs", "maximum": "max", "minimum": "min"}
_ENTRYWISE |= {"multiply": "mul", "DivExpression": "div", "AddExpression": "add", "NegExpression": "neg"}


class Translation:
    """`domain` gathers what the variables' attributes and the atoms require beyond the constraints."""

    def __init__(self, variables: list[Any]) -> None:
        self.leaves: dict[int, Expression] = {}
        self.variables: list[Variable] = []
        self.domain: list[Relation] = []
        self.size = 0
        names = [each.name() for each in variables]
        for each, name in zip(variables, names, strict=True):
            name = name if names.count(name) == 1 else f"{name}_{each.id}"
            shape = (each.size,) if each.size > 1 else ()
            self.leaves[each.id] = Expression("variable", (), shape, slice(self.size, self.size + each.size), name)
            self.variables.append(Variable(name, each.size if shape else None))
            self.size += each.size
            self._add_attributes(each)

    def _add_attributes(self, variable: Any) -> None:
        leaf = self.leaves[variable.id]
        for attribute, value in variable.attributes.items():
            if attribute in ("nonneg", "pos", "nonpos", "neg") and value:
                self._require(leaf, ">=" if attribute in ("nonneg", "pos") else "<=", shapes.number(0))
            elif attribute == "bounds" and value is not None:
                for sign, bound in zip((">=", "<="), value, strict=True):
                    ends = np.broadcast_to(dense(getattr(bound, "value", bound)), variable.shape).ravel("F")
                    if len(finite := np.flatnonzero(np.isfinite(ends))):
                        rows = sparse.eye_array(variable.size, format="csr")[finite]
                        self._require(_linear_map(rows, leaf), sign, _constant(ends[finite]))
            elif value is not None and value is not False:
                raise ProblemError(f"the variable {leaf.text} is {attribute}; only real continuous ones are supported")

    def _require(self, left: Expression, sign: Any, right: Expression) -> None:
        self.domain.append(Relation(f"{left.text} {sign} {right.text}", (left, right), (sign,)))

    def tree(self, expression: Any) -> Expression:
        if isinstance(expression, cp.Variable):
            return self.leaves[expression.id]
        if not expression.variables():
            return _constant(_value(expression))
        kind, args = type(expression).__name__.removesuffix("Approx"), expression.args
        if kind in _ENTRYWISE:
            return _node(_ENTRYWISE[kind], *(self.spread(arg, expression.shape) for arg in args))
        if kind == "Promote":
            return _node("add", self.tree(args[0]), _constant(np.zeros(expression.size)))
        if kind == "MulExpression" and args[0].variables() and args[1].variables() and expression.size == 1:
            return _node("sum", _node("mul", self.tree(args[0]), self.tree(args[1])))
        if kind == "MulExpression" and expression.ndim == 1 and args[0].ndim + args[1].ndim == 3:
            matrix, vector = args if args[0].ndim == 2 else args[::-1]
            if not matrix.variables():
                return _linear_map(_value(matrix) if matrix is args[0] else _value(matrix).T, self.tree(vector))
        if isinstance(expression, cp.atoms.affine.affine_atom.AffAtom) and (affine := self._affine(expression)):
            return affine
        parts = [self._nonlinear(kind.lower(), expression, x) for x in self._slices(expression)]
        if known := [part for part in parts if part]:
            return _stacked(known)
        raise ProblemError(f"CVXPY's {kind} is not supported in {expression}; write it with simpler functions")

    def spread(self, arg: Any, shape: tuple[int, ...]) -> Expression:
        """An argument broadcast to `shape`, where a number stands for every entry."""
        if arg.size in (1, int(np.prod(shape))):
            return self.tree(arg)
        places = np.broadcast_to(np.arange(arg.size).reshape(arg.shape, order="F"), shape).ravel("F")
        return _linear_map(sparse.eye_array(arg.size, format="csr")[places], self.tree(arg))

    def _affine(self, atom: Any) -> Expression | None:
        """Any atom that is linear in its arguments, through the Jacobian that CVXPY gives for it."""
        stand_ins = [cp.Variable(arg.shape, value=np.zeros(arg.shape)) if arg.variables() else arg for arg in atom.args]
        copy = atom.copy(stand_ins)
        if not copy.is_affine():
            return None
        slopes = copy.grad
        terms = [
            _linear_map(as_matrix(slopes[stand_in], "a slope").reshape((arg.size, -1)).T, self.tree(arg))
            for stand_in, arg in zip(stand_ins, atom.args, strict=True)
            if stand_in is not arg
        ]
        return trees.summed([*terms, _constant(copy.value)] if np.any(dense(copy.value)) else terms)

    def _slices(self, atom: Any) -> list[Expression]:
        """An atom's first argument or, if it works along an axis of a matrix, each column or row of that."""
        arg, axis = atom.args[0], getattr(atom, "axis", None)
        if axis is None or atom.size == 1:
            return [self.tree(arg)]
        if arg.ndim != 2:
            return []
        whole, entries = self.tree(arg), sparse.eye_array(arg.size, format="csr")
        places = np.moveaxis(np.arange(arg.size).reshape(arg.shape, order="F"), axis, -1)
        return [_linear_map(entries[each], whole) for each in places]

    def _nonlinear(self, kind: str, atom: Any, x: Expression) -> Expression | None:
        one = shapes.number(1)
        match kind:
            case "power":
                power = float(getattr(atom.p, "value", atom.p))
                if power not in (0, 1, 2, 4, 8, 16, 32, 64) and not 0 < power < 1:  # CVXPY's own domain
                    self._require(x, ">=", shapes.number(0))
                return _node("sqrt", x) if power == 0.5 else _node("pow", x, shapes.number(power))
            case "quadform":
                return _node("sum", _node("mul", x, _linear_map(_value(atom.args[1]), x)))
            case "quad_over_lin":
                below = self.tree(atom.args[1])
                if atom.args[1].variables():
                    self._require(below, ">=", shapes.number(0))
                return _node("div", _node("sum", _node("pow", x, shapes.number(2))), below)
            case "pnorm" if atom.p == 2:
                return _node("norm", x)
            case "norm1":
                return _node("sum", _node("abs", x))
            case "norm_inf":
                return _node("max", _node("abs", x))
            case "max" | "min":
                return _node("max" if kind == "max" else "min", x)
            case "log1p":
                return _node("log", _node("add", one, x))
            case "logistic":
                return _node("log", _node("add", one, _node("exp", x)))
            case "log_sum_exp":
                return _node("log", _node("sum", _node("exp", x)))
        return None


def _value(expression: Any) -> Any:
    if expression.variables() or expression.value is None:
        raise ProblemError(f"{expression} must be a constant, or a parameter that has a value")
    return expression.value


def _constant(value: Any) -> Expression:
    array = as_array(value, "a constant of the CVXPY problem").ravel("F")
    return shapes.number(array[0]) if array.size == 1 else Expression("data", (), array.shape, array, "[...]")


def _node(op: Operation, *args: Expression) -> Expression:
    text = f"{op}({', '.join(arg.text for arg in args[:4])})"[:200]
    is_reduction = op in ("sum", "norm") or (op in ("min", "max") and len(args) == 1)
    return Expression(op, args, text=text) if is_reduction else shapes.entrywise(op, list(args), text)


def _stacked(parts: list[Expression]) -> Expression:
    """The only part, or the vector whose entries the parts are."""
    units = zip(np.eye(len(parts)), parts, strict=True)
    return parts[0] if len(parts) == 1 else trees.summed([_node("mul", _constant(unit), part) for unit, part in units])


def _linear_map(matrix: Any, vector: Expression) -> Expression:
    if not vector.shape:
        return _node("mul", _constant(matrix), vector)
    matrix = as_matrix(matrix, "a matrix of the CVXPY problem")
    data = Expression("data", (), matrix.shape, matrix, "[...]")
    return shapes.squeezed(Expression("matmul", (data, vector), matrix.shape[:1], text=f"[...] @ {vector.text}"))
