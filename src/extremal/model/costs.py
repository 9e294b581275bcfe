"""The objectives of control problems, as Python users write them. Costs add, scale, and add to a final cost."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from extremal.model.arrays import Array, as_array, as_number, as_vector
from extremal.model.coefficient import Coefficient, combine
from extremal.model.errors import ProblemError
from extremal.model.frozen import Frozen
from extremal.model.functions import Function, Linear
from extremal.model.running_cost import NormTerm, PolynomialTerm, RunningCost

# A part learns the numbers of states and of controls only when its problem is built. The last argument scales it.
Part = Callable[[int, int, float], RunningCost]


class Cost(Frozen):
    """An integral over the horizon, plus at most one function of the final state."""

    parts: tuple[Part, ...]
    terminal: Function | None

    def __init__(self, *parts: Part, terminal: Function | None = None) -> None:
        self._set(parts=parts, terminal=terminal)

    def running(self, states: int, inputs: int) -> RunningCost:
        return sum((part(states, inputs, 1.0) for part in self.parts), RunningCost())

    def __add__(self, other: "Cost | Function") -> "Cost":
        if isinstance(other, Function):
            other = Cost(terminal=other)
        if not isinstance(other, Cost):
            return NotImplemented
        if self.terminal and other.terminal:
            raise ProblemError("a cost takes one function of the final state; join the two into one")
        return Cost(*self.parts, *other.parts, terminal=self.terminal or other.terminal)

    def __radd__(self, other: "Function | int") -> "Cost":
        return self + other if isinstance(other, Function) else self if other == 0 else NotImplemented

    def __mul__(self, factor: float) -> "Cost":
        if not isinstance(factor, Real):
            return NotImplemented
        if self.terminal:
            raise ProblemError("scale the running cost before adding the function of the final state")
        scale = as_number(factor, "the factor of a cost")
        return Cost(*(_scaled_part(part, scale) for part in self.parts))

    __rmul__ = __mul__

    def __neg__(self) -> "Cost":
        return Cost(*(_scaled_part(part, -1.0) for part in self.parts), terminal=self.terminal and -self.terminal)

    def __sub__(self, other: "Cost | Function") -> "Cost":
        return self + -other

    def __rsub__(self, other: Function) -> "Cost":
        return -self + other


class Fuel(Cost):
    """The integral of the sum of weights · |u|. The weights are a number, a vector or a function of t."""

    def __init__(self, weights: Any = 1.0) -> None:
        weights = _kept(weights, "the weights of Fuel")
        super().__init__(lambda n, m, s: RunningCost(absolute=_scaled(weights, "the weights of Fuel", (m,), s)))


class Thrust(Cost):
    """The integral of weight · norm(u): the fuel of one engine that can point anywhere."""

    def __init__(self, weight: Any = 1.0) -> None:
        weight = _kept(weight, "the weight of Thrust")

        def part(n: int, m: int, s: float) -> RunningCost:
            return RunningCost(norms=(NormTerm(tuple(range(m)), _scaled(weight, "the weight of Thrust", (), s)),))

        super().__init__(part)


class LinearCost(Cost):
    """The integral of state·x + control·u + constant. Each may be a function of t."""

    def __init__(self, state: Any = None, control: Any = None, constant: Any = None) -> None:
        given = {"state": state, "control": control, "constant": constant}
        kept = {name: _kept(value, f"{name} of LinearCost") for name, value in given.items() if value is not None}

        def part(n: int, m: int, s: float) -> RunningCost:
            shapes = {"state": (n,), "control": (m,), "constant": ()}
            terms: dict[str, Any] = {
                name: _scaled(kept[name], f"{name} of LinearCost", shapes[name], s) for name in kept
            }
            return RunningCost(**terms)

        super().__init__(part)


class Energy(Cost):
    """The integral of u·Ru. R is a matrix, its diagonal, a number, or a function of t that gives one of these."""

    def __init__(self, R: Any = 1.0) -> None:
        R = _kept(R, "R of Energy")

        def part(n: int, m: int, s: float) -> RunningCost:
            matrix = _symmetric(R, "R of Energy", m, s)
            i, j = np.triu_indices(m) if matrix.varies else np.nonzero(np.triu(np.asarray(matrix.constant)))
            unit = np.eye(m, dtype=np.intp)
            weights = matrix.map(lambda stack: stack[:, i, j] * np.where(i == j, 1, 2), (len(i),))
            return RunningCost(polynomial=PolynomialTerm(unit[i] + unit[j], weights) if len(i) else None)

        super().__init__(part)


class PolynomialCost(Cost):
    """The integral of a polynomial in u, given as {powers: weight}: {(4, 0): 1, (1, 1): 6} is u1^4 + 6 u1 u2.

    With one control a power may be a plain number. A weight may be a function of t.
    """

    def __init__(self, terms: Mapping[Any, Any]) -> None:
        if not isinstance(terms, Mapping):
            raise ProblemError("PolynomialCost takes a dictionary of powers and weights, as {4: 1, 2: -2}")
        super().__init__(*(_monomial(powers, _kept(weight, "a weight")) for powers, weight in terms.items()))


class Tracking(Cost):
    """The integral of (x - r)·Q(x - r), for the reference r. Q is given as R is for Energy; r may depend on t."""

    def __init__(self, Q: Any = 1.0, reference: Any = None) -> None:
        Q = _kept(Q, "Q of Tracking")
        reference = None if reference is None else _kept(reference, "the reference of Tracking")

        def part(n: int, m: int, s: float) -> RunningCost:
            matrix = _symmetric(Q, "Q of Tracking", n, s)
            quadratic = matrix.map(lambda stack: np.pad(stack, ((0, 0), (0, m), (0, m))), (n + m, n + m))
            if reference is None:
                return RunningCost(quadratic=quadratic)
            pair = [matrix, Coefficient.of(reference, "the reference of Tracking", (n,))]
            state = combine(pair, lambda Q, r: -2 * np.einsum("tij,tj->ti", Q, r), (n,))
            constant = combine(pair, lambda Q, r: np.einsum("ti,tij,tj->t", r, Q, r), ())
            return RunningCost(constant=constant, state=state, quadratic=quadratic)

        super().__init__(part)


class Time(Frozen):
    """The final time, as in `minimize=Time()`."""


class Peak(Frozen):
    """The greatest value over the horizon of any of the outputs: each a Linear, or its vector, in x or in (x, u)."""

    outputs: tuple[Linear, ...]

    def __init__(self, output: Any, *more: Any) -> None:
        self._set(outputs=tuple(each if isinstance(each, Linear) else Linear(each) for each in (output, *more)))


def _kept(value: Any, name: str) -> Any:
    """A function as it is, and anything else as a copy that the user can no longer change."""
    return value if callable(value) else as_array(value, name)


def _scaled(value: Any, name: str, shape: tuple[int, ...], scale: float) -> Coefficient:
    return Coefficient.of(value, name, shape).map(lambda stack: scale * stack, shape)


def _scaled_part(part: Part, factor: float) -> Part:
    return lambda n, m, s: part(n, m, s * factor)


def _symmetric(value: Any, name: str, size: int, scale: float) -> Coefficient:
    def square(entries: Any) -> Array:
        array = as_array(entries, name)
        return array if array.ndim == 2 else np.diag(as_vector(array, name, size))

    matrix = Coefficient.of((lambda t: square(value(t))) if callable(value) else square(value), name, (size, size))
    return matrix.map(lambda stack: scale * (stack + stack.swapaxes(1, 2)) / 2, (size, size))


def _monomial(powers: Any, weight: Any) -> Part:
    def part(n: int, m: int, s: float) -> RunningCost:
        given = as_vector(np.atleast_1d(powers), f"the powers {powers} of PolynomialCost", m)
        if np.any(given < 0) or np.any(given % 1):
            raise ProblemError(f"the powers {powers} of PolynomialCost must be whole numbers, zero or more")
        scalar = _scaled(weight, f"the weight of {powers} in PolynomialCost", (), s)
        if given.sum() == 0:
            return RunningCost(constant=scalar)
        if given.sum() == 1:
            return RunningCost(control=scalar.map(lambda stack: np.outer(stack, given), (m,)))
        weights = scalar.map(lambda stack: stack[:, None], (1,))
        return RunningCost(polynomial=PolynomialTerm(given[None].astype(np.intp), weights))

    return part
