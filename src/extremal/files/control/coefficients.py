"""Gather the factors that stand before the variables into the model's coefficients, which may depend on t."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from extremal.files import limits
from extremal.files.algebra.expansion import Expansion
from extremal.files.algebra.polynomials import Monomial, Rows
from extremal.files.control.time_functions import at_times, breaks_of
from extremal.files.limits import quoted
from extremal.model.arrays import Array, Matrix
from extremal.model.coefficient import Coefficient
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression

_ALWAYS_DENSE = 10_000  # entries


@dataclass(frozen=True, eq=False)
class _TimeSum:
    """The sum over k of products[k] · weights[k], where each product is of entries (formula, place) in t."""

    formulas: list[Expression]
    products: list[list[tuple[int, int]]]
    weights: Matrix
    shape: tuple[int, ...]
    _breaks: dict[tuple[float, float], list[float]] = field(default_factory=dict)

    def __call__(self, times: Array) -> Array:
        values = [at_times(formula, times) for formula in self.formulas]
        factors = np.ones((len(self.products), len(times)))
        for row, product in zip(factors, self.products, strict=True):
            for formula, place in product:
                row *= values[formula][:, place]
        return np.ascontiguousarray((self.weights.T @ factors).T).reshape(len(times), *self.shape)

    def breaks(self, start: float, end: float) -> list[float]:
        if (start, end) not in self._breaks:
            self._breaks.clear()
            self._breaks[start, end] = sorted(
                {t for each in self.formulas for t in breaks_of(each, start, end).tolist()}
            )
        return self._breaks[start, end]


class Gatherer:
    """Collects the entries of one coefficient, each a number times a product of functions of t."""

    def __init__(self, expansion: Expansion) -> None:
        self.expansion = expansion
        self._parts: dict[Monomial, list[tuple[Any, Any]]] = defaultdict(list)

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, timed: Monomial, places: Any, values: Any) -> None:
        """`places` count the entries along the rows."""
        self._parts[timed].append((places, values))

    def coefficient(self, name: str, shape: tuple[int, ...]) -> Coefficient:
        size = math.prod(shape)
        parts = self._parts or {(): [(0, 0.0)] if size else [(np.zeros(0, np.intp), np.zeros(0))]}
        places, values = ([np.hstack([each[i] for each in group]) for group in parts.values()] for i in (0, 1))
        if not all(np.isfinite(each).all() for each in values):
            raise ProblemError(f"{name} is beyond the range of floating point")
        if list(parts) == [()]:
            if len(shape) == 2 and size > max(_ALWAYS_DENSE, 3 * len(values[0])):
                return Coefficient(name, shape, sparse.csr_array((values[0], np.divmod(places[0], shape[1])), shape))
            constant = np.bincount(places[0], values[0], size).astype(float).reshape(shape)
            constant.flags.writeable = False
            return Coefficient(name, shape, constant)
        limits.within(size, limits.ENTRIES // 100, f"{name} depends on t and has {{}} entries")
        rows = np.repeat(np.arange(len(parts)), [len(each) for each in values])
        weights = sparse.csr_array((np.concatenate(values), (rows, np.concatenate(places))), (len(parts), size))
        atoms = self.expansion.atoms
        numbers = {atom: i for i, atom in enumerate(dict.fromkeys(atoms[each] for timed in parts for each in timed))}
        products = [[(numbers[atoms[each]], each - atoms[each].first) for each in timed] for timed in parts]
        function = _TimeSum([atom.node for atom in numbers], products, weights, shape)
        return Coefficient(name, shape, None, function, function.breaks)


class LinearRows:
    """Collects rows of the form state(t) @ x + control(t) @ u + constant(t)."""

    def __init__(self, expansion: Expansion, states: int) -> None:
        self.expansion, self.states, self.inputs = expansion, states, expansion.size - states
        self.state, self.control, self.constant = (Gatherer(expansion) for _ in range(3))

    def add(self, rows: Rows, places: Any, context: str) -> None:
        """Put `rows` at the given places. `context` says what a term that is not linear breaks."""
        matrix = sparse.csc_array(rows.matrix)
        matrix.eliminate_zeros()
        places = np.asarray(places, np.intp)
        for j in np.flatnonzero(np.diff(matrix.indptr)).tolist():
            timed, rest = self.expansion.split(rows.monomials[j])
            part = slice(*matrix.indptr[j : j + 2])
            where, values = places[matrix.indices[part]], matrix.data[part]
            if not rest:
                self.constant.add(timed, where, values)
            elif rest[-1] >= self.expansion.size:
                node = self.expansion.atoms[rest[-1]].node
                hint = "; a name with no equation and no [data] is a control" if node.op in ("mul", "div") else ""
                raise ProblemError(f"{context}, and {quoted(node.text)} is not{hint}")
            elif rest[0] < self.states:
                self.state.add(timed, where * self.states + rest[0], values)
            else:
                self.control.add(timed, where * self.inputs + rest[0] - self.states, values)

    def coefficients(self, count: int, name: str) -> tuple[Coefficient, Coefficient, Coefficient]:
        return (
            self.state.coefficient(f"a factor of a state in {name}", (count, self.states)),
            self.control.coefficient(f"a factor of a control in {name}", (count, self.inputs)),
            self.constant.coefficient(f"a term of {name}", (count,)),
        )
