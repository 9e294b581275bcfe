"""The running cost on the control, as weights on the columns of the lifted control."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from extremal.model.arrays import Array
from extremal.model.coefficient import Coefficient, smooth_mesh
from extremal.model.control_problem import ControlProblem
from extremal.model.piecewise import Piecewise, interpolate, quadrature
from extremal.model.running_cost import RunningCost


@dataclass(frozen=True)
class Column:
    """The norm of some controls (for one, its absolute value) or, given `powers`, their monomial."""

    controls: tuple[int, ...]
    powers: tuple[int, ...] | None = None


class Lifting:
    """sign · cost = weights(t) · (u, 1, columns), for the sign that makes the problem a minimisation."""

    def __init__(self, problem: ControlProblem, running: RunningCost) -> None:
        self.inputs, self.span, self.sign = problem.system.inputs, (problem.start, problem.end), problem.sign
        places: dict[Column, int] = {}
        self._parts: list[tuple[Coefficient, list[int], list[int]]] = []

        def add(weights: Coefficient, columns: list[Column]) -> None:
            used = range(len(columns)) if weights.varies else np.flatnonzero(np.asarray(weights.constant)).tolist()
            targets = [self.inputs + 1 + places.setdefault(columns[i], len(places)) for i in used]
            self._parts.append((weights, list(used), targets))

        if running.control:
            self._parts.append((running.control, list(range(self.inputs)), list(range(self.inputs))))
        if running.constant:
            self._parts.append((running.constant, [0], [self.inputs]))
        if running.absolute:
            add(running.absolute, [Column((i,)) for i in range(self.inputs)])
        for term in running.norms:
            add(term.weight, [Column(tuple(sorted(term.controls)))])
        if running.polynomial:
            rows = running.polynomial.exponents.tolist()
            monomials = [Column(tuple(i for i, p in enumerate(row) if p), tuple(p for p in row if p)) for row in rows]
            add(running.polynomial.weights, monomials)
        self.columns = list(places)
        self.varies = any(weights.varies for weights, _, _ in self._parts)

    def at(self, times: Array) -> Array:
        total = np.zeros((len(times), self.inputs + 1 + len(self.columns)))
        for weights, used, targets in self._parts:
            np.add.at(total.T, targets, weights.at(times).reshape(len(times), -1)[:, used].T)
        return self.sign * total

    def samples(self) -> Array:
        """The weights at times that resolve them."""
        return self.at(quadrature(self.weights.breaks)[0].ravel()) if self.varies else self.weights.coefficients[0]

    @cached_property
    def weights(self) -> Piecewise:
        if not self.varies:
            return Piecewise.steps(np.array(self.span), self.at(np.zeros(1)))
        return interpolate(self.at, smooth_mesh([weights for weights, _, _ in self._parts], *self.span))
