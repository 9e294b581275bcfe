"""The conditions at both ends of a control problem, as linear equations in the control and finitely many unknowns.

With the sweep's M, S and W, and the initial constraints' rows G:

    integral of W u + S x(t0) - M y = 0,   where y = R x(T) holds the outputs and each constrained row,
    G x(t0) - z = 0.

Each of x(t0), y and z is an origin plus an unknown that lies in a box, or a ball, or is zero.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from extremal.control.ellipsoids import Ellipsoid, EmptySet, as_ellipsoid, square_roots
from extremal.dynamics.flow import Flow
from extremal.dynamics.sweep import Sweep
from extremal.model.arrays import Array, dense
from extremal.model.coefficient import Coefficient, combine
from extremal.model.control_problem import ControlProblem
from extremal.model.functions import Function, Linear, Quadratic
from extremal.model.region import Region


@dataclass(frozen=True)
class Block:
    """low <= rows @ x <= high. With a ball, `low` is its middle. A squared block costs |rows @ x - low|²."""

    rows: Array
    low: Array
    high: Array
    ball: Ellipsoid | None = None
    squared: bool = False


class Equations:
    """`outputs` are rows of x(T) that a caller puts prices on; by default, the linear part of the objective.

    With `soft`, each final constraint may be missed, at the cost of its squared distance.
    """

    def __init__(self, problem: ControlProblem, outputs: Array | None = None, soft: bool = False) -> None:
        self.problem, n = problem, problem.system.states
        A, B = _with_state_cost(problem)
        squares, linear, self.constant = _completed_square(problem.terminal, problem.sign, n)
        if outputs is None:
            outputs = linear[None] if linear.any() or problem.running.state else np.zeros((0, n))
        self.outputs = len(outputs)
        self.bounded = np.flatnonzero(np.isfinite(problem.final.lower) | np.isfinite(problem.final.upper))
        bounds = np.zeros((len(self.bounded), n))
        bounds[np.arange(len(bounds)), self.bounded] = 1
        self.final = [
            Block(outputs, np.zeros(len(outputs)), np.zeros(len(outputs))),
            Block(bounds, problem.final.lower[self.bounded], problem.final.upper[self.bounded]),
            *_blocks(problem.final, "final"),
            *squares,
        ]
        self.initial = _blocks(problem.initial, "initial")

        rows = np.vstack([block.rows for block in self.final])
        if problem.running.state:
            rows = np.column_stack([rows, problem.sign * (np.arange(len(rows)) == 0)])
        self.sweep = Sweep(Flow(A, problem.start, problem.end), B, rows, problem.start, problem.end)
        self.swept = len(rows)
        self._lay_out_unknowns(soft)

    def _lay_out_unknowns(self, soft: bool) -> None:
        """The unknowns are x(t0), y and z, in that order; then, if soft, the misses."""
        start, n, k = self.problem.initial, self.problem.system.states, self.swept
        blocks = self.final + self.initial
        low = np.concatenate([start.lower, *(block.low for block in blocks)])
        high = np.concatenate([start.upper, *(block.high for block in blocks)])
        self.curvature, self.balls, self.places = np.zeros(len(low)), [], []
        self.origin = np.where(low == high, low, 0.0)
        self.lower, self.upper = low - self.origin, high - self.origin
        first = n
        for block in blocks:
            place = slice(first, first := first + len(block.rows))
            self.places.append(place)
            if block.squared:
                self.lower[place], self.upper[place], self.curvature[place] = -np.inf, np.inf, 2.0
            elif block.ball and block.ball.radius:
                self.lower[place], self.upper[place] = -np.inf, np.inf
                self.balls.append((place, block.ball.radius))

        self.matrix = np.zeros((len(low) - n, len(low)))
        self.matrix[:k, :n], self.matrix[:k, n : n + k] = self.sweep.initial_map[:, :n], -self.sweep.final_map
        if len(self.matrix) > k:
            self.matrix[k:, :n] = np.vstack([block.rows for block in self.initial])
            self.matrix[k:, n + k :] = -np.eye(len(self.matrix) - k)
        if soft:
            self.matrix = np.hstack([self.matrix, self.matrix[:, n : n + k] * self._row_lengths()])
            self.origin, self.curvature = (
                np.append(self.origin, np.zeros(k)),
                np.append(self.curvature, np.full(k, 2.0)),
            )
            self.lower, self.upper = (
                np.append(self.lower, np.full(k, -np.inf)),
                np.append(self.upper, np.full(k, np.inf)),
            )

    def intended_rows(self, unknowns: Array) -> Array:
        """The value that these unknowns give to R x(T)."""
        n, k = self.problem.system.states, self.swept
        misses = unknowns[n + len(self.matrix) :]
        return unknowns[n : n + k] + (misses * self._row_lengths() if len(misses) else 0)

    def _row_lengths(self) -> Array:
        return np.concatenate([np.ones(len(b.rows)) if b.ball else np.linalg.norm(b.rows, axis=1) for b in self.final])

    def multipliers(self, prices: Array) -> tuple[dict[str, Any], dict[str, Any], Array]:
        """From prices on the equations: the multipliers of the final and initial constraints, and of every unknown."""
        rates = -prices @ self.matrix
        # A multiplier that points at an absent side is rounding.
        absent = np.where(rates > 0, self.upper, self.lower)
        n = self.problem.system.states
        for place, _ in self.balls:
            absent[place] = 0
        rates[n:][np.isinf(absent[n:]) & (self.curvature[n:] == 0)] = 0
        parts = [(block, rates[place]) for block, place in zip(self.final + self.initial, self.places, strict=True)]
        final, initial = parts[: len(self.final)], parts[len(self.final) :]
        bounds = np.zeros(n)
        bounds[self.bounded] = final[1][1]
        return (
            {"bounds": bounds, "rows": final[2][1], "curved": [m @ block.rows for block, m in final if block.ball]},
            {"rows": initial[0][1], "curved": [m @ block.rows for block, m in initial if block.ball]},
            rates,
        )


def is_convex_quadratic(terminal: Function | None, sign: int) -> bool:
    """Whether sign · terminal is absent, linear or a convex quadratic, as `Equations` needs."""
    if isinstance(terminal, Quadratic):
        return bool((sign * square_roots(dense(terminal.A))[1] > 0).all())
    return terminal is None or isinstance(terminal, Linear)


def _completed_square(terminal: Function | None, sign: int, n: int) -> tuple[list[Block], Array, float]:
    """sign · terminal as |F x - m|² + c·x + k."""
    if isinstance(terminal, Linear):
        return [], sign * terminal.c, sign * terminal.k
    if not isinstance(terminal, Quadratic):
        return [], np.zeros(n), 0.0
    rows, b = square_roots(dense(terminal.A))[0], sign * terminal.b
    sizes = np.linalg.norm(rows, axis=0)
    used = sizes > 0
    middle = np.linalg.lstsq((rows[:, used] / sizes[used]).T, -b[used] / sizes[used] / 2)[0]
    linear = b + 2 * middle @ rows
    linear[abs(linear) <= 1e-13 * np.linalg.norm(middle) * sizes] = 0
    constant = sign * terminal.k - float(middle @ middle)
    constant = 0.0 if abs(constant) <= 4e-15 * abs(terminal.k) else constant
    return [Block(rows, middle, middle, squared=True)], linear, constant


def _blocks(region: Region, which: str) -> list[Block]:
    """The general rows, then each ball."""
    if (region.lower > region.upper).any() or (region.low > region.high).any():
        crossed = (region.lower > region.upper).astype(float)
        named = region.named(crossed, crossed, (region.low > region.high).astype(float))
        raise EmptySet(which, [label for label, marks in named.items() if np.any(marks)])
    balls = [as_ellipsoid(constraint, which) for constraint in region.curved]
    return [
        Block(dense(region.matrix), region.low, region.high),
        *(Block(b.rows, b.middle, b.middle, b) for b in balls),
    ]


def _with_state_cost(problem: ControlProblem) -> tuple[Coefficient, Coefficient]:
    """A, and B with c as one more column. A running cost that is linear in the state becomes one more state."""
    system, cost = problem.system, problem.running.state
    n, m = system.states, system.inputs
    B = combine([system.B, system.c], lambda B, c: np.concatenate([B, c[:, :, None]], axis=2), (n, m + 1))
    if cost is None:
        return system.A, B
    B = B.map(lambda stack: np.pad(stack, ((0, 0), (0, 1), (0, 0))), (n + 1, m + 1))
    if sparse.issparse(system.A.constant) and cost.constant is not None:
        grown = sparse.hstack([sparse.vstack([system.A.constant, cost.constant[None]]), np.zeros((n + 1, 1))], "csr")
        return replace(system.A, shape=(n + 1, n + 1), constant=grown), B

    def grow(A: Array, row: Array) -> Array:
        stack = np.zeros((len(A), n + 1, n + 1))
        stack[:, :n, :n], stack[:, n, :n] = A, row
        return stack

    return combine([system.A, cost], grow, (n + 1, n + 1)), B
