"""What a control problem charges along the way, sorted by the kind of term."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from extremal.model.arrays import Array, Indices
from extremal.model.coefficient import Coefficient, combine


def monomials(exponents: Indices, u: Array) -> Array:
    """prod(u ** exponents[i]) for each row of u and each i, by repeated products, which are far quicker than powers."""
    powers = np.ones((exponents.max(initial=0) + 1, *u.T.shape))
    for power in range(1, len(powers)):
        np.multiply(powers[power - 1], u.T, out=powers[power])
    return np.asarray(powers[exponents, np.arange(u.shape[1])].prod(axis=1).T)


@dataclass(frozen=True, eq=False)
class NormTerm:
    """weight(t) · norm(u[controls])."""

    controls: tuple[int, ...]
    weight: Coefficient


@dataclass(frozen=True, eq=False)
class PolynomialTerm:
    """The sum over i of weights(t)[i] · prod(u ** exponents[i]). Each row has degree two or more; rows may repeat."""

    exponents: Indices
    weights: Coefficient

    def __add__(self, other: "PolynomialTerm") -> "PolynomialTerm":
        exponents = np.vstack([self.exponents, other.exponents])
        weights = combine([self.weights, other.weights], lambda a, b: np.hstack([a, b]), (len(exponents),))
        return PolynomialTerm(exponents, weights)


@dataclass(frozen=True, eq=False)
class RunningCost:
    """The integrand: constant + state·x + control·u + absolute·|u| + norms + polynomial(u) + z·(quadratic z).

    Here z is x followed by u. `quadratic` is symmetric and its block for u alone is zero, since `polynomial` holds
    those terms. A term that is absent is None.
    """

    constant: Coefficient | None = None
    state: Coefficient | None = None
    control: Coefficient | None = None
    absolute: Coefficient | None = None
    norms: tuple[NormTerm, ...] = ()
    polynomial: PolynomialTerm | None = None
    quadratic: Coefficient | None = None

    def __add__(self, other: "RunningCost") -> "RunningCost":
        def add(a: Any, b: Any) -> Any:
            return b if a is None else a if b is None else a + b

        return RunningCost(*(add(getattr(self, each.name), getattr(other, each.name)) for each in fields(self)))

    @property
    def coefficients(self) -> list[Coefficient]:
        parts = [self.constant, self.state, self.control, self.absolute, self.quadratic]
        parts += [term.weight for term in self.norms] + [self.polynomial.weights if self.polynomial else None]
        return [part for part in parts if part is not None]

    def terms(self, times: Array, x: Array | None, u: Array) -> Array:
        """The terms of the integrand, one row a time. Without `x`, those that involve the state are left out."""
        columns = [np.zeros((len(times), 1))]
        if self.constant:
            columns.append(self.constant.at(times)[:, None])
        if self.control:
            columns.append(self.control.at(times) * u)
        if self.absolute:
            columns.append(self.absolute.at(times) * abs(u))
        for term in self.norms:
            columns.append((term.weight.at(times) * np.linalg.norm(u[:, term.controls], axis=1))[:, None])
        if self.polynomial:
            columns.append(self.polynomial.weights.at(times) * monomials(self.polynomial.exponents, u))
        if self.state and x is not None:
            columns.append(self.state.at(times) * x)
        if self.quadratic and x is not None:
            z = np.hstack([x, u])
            columns.append(z * np.einsum("tij,tj->ti", self.quadratic.at(times), z))
        return np.hstack(columns)
