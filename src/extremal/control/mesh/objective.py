"""The smooth part of the objective as quadrics, or as quadratic models where it is not quadratic."""

from collections.abc import Callable

import numpy as np

from extremal.control.mesh import basis
from extremal.control.mesh.cones import Quadric
from extremal.control.mesh.pieces import Pieces
from extremal.model.arrays import Array, Indices, dense
from extremal.model.bernstein import along
from extremal.model.definite import is_semidefinite
from extremal.model.functions import Function, Linear, Quadratic


def state_terms(pieces: Pieces, state: Array) -> list[Quadric]:
    """The linear terms, and the quadratic ones that involve the state."""
    task, running, n = pieces.task, pieces.task.running, pieces.task.n
    if not (running.state or running.control or running.quadratic):
        return []
    x = along(basis.at_nodes(basis.STATE_DEGREE), state)
    z = np.concatenate([x, np.broadcast_to(pieces.control, (pieces.count, *pieces.control.shape[1:]))], axis=2)
    scale, weights = np.append(*pieces.scales), task.problem.sign * pieces.weights[:, :, None]
    prices = np.zeros(z.shape[:3])
    for part, coefficient in ((slice(n), running.state), (slice(n, None), running.control)):
        if coefficient:
            prices[:, :, part] = pieces.at(coefficient)
    flat = z.reshape(pieces.count, -1, z.shape[3])
    slope = ((weights * prices * scale).reshape(pieces.count, 1, -1) @ flat)[:, 0, :-1]
    if not running.quadratic:
        return [Quadric(pieces.columns, slope)]
    pulled = (pieces.at(running.quadratic) * np.outer(scale, scale)) @ z * (2 * weights[..., None])
    hessian = flat.swapaxes(1, 2) @ pulled.reshape(flat.shape)
    return [Quadric(pieces.columns, slope + hessian[:, :-1, -1], hessian[:, :-1, :-1])]


class CurvedTerms:
    """The polynomial in the controls and the final cost, with their quadratic models about any point."""

    def __init__(self, pieces: Pieces) -> None:
        problem = pieces.task.problem
        self.pieces, self.sign, self.terminal = pieces, problem.sign, problem.terminal
        self.polynomial = polynomial = problem.running.polynomial
        self.exact = isinstance(self.terminal, Linear | None) or (
            isinstance(self.terminal, Quadratic) and is_semidefinite(self.sign * self.terminal.A)
        )
        self._slope_error: Callable[[Array], float] = lambda at: 0.0
        if polynomial:
            self.exact &= bool(polynomial.exponents.sum(axis=1).max() == 2)
            units = (pieces.scales.u**polynomial.exponents).prod(axis=1)
            self.weights = self.sign * pieces.weights[:, :, None] * pieces.at(polynomial.weights) * units

    def value(self, point: Array) -> float:
        total = self.sign * self.terminal(self._final(point) * self.pieces.scales.x) if self.terminal else 0.0
        if self.polynomial:
            total += (self.weights * monomials(self.polynomial.exponents, self._controls(point))).sum()
        return float(total)

    def models(self, point: Array, damping: float) -> list[Quadric]:
        """`damping` adds that share of a typical curvature, which keeps a step finite where the Hessian vanishes."""
        models = [self._final_model(self.terminal, self._final(point), damping)] if self.terminal else []
        if self.polynomial:
            models.append(self._control_model(self.polynomial.exponents, self._controls(point), damping))
        return models

    def _final(self, point: Array) -> Array:
        return np.asarray(point[self.pieces.state_columns[-1]])

    def _controls(self, point: Array) -> Array:
        pieces = self.pieces
        return np.asarray(pieces.shapes @ point[pieces.control_columns].reshape(pieces.count, -1, pieces.task.m))

    def _control_model(self, exponents: Indices, u: Array, damping: float) -> Quadric:
        pieces, values = self.pieces, self.pieces.shapes
        slope, hessian = polynomial_derivatives(exponents, self.weights, u)
        if not self.exact:
            typical = abs(self.weights) @ (exponents * (exponents.sum(axis=1, keepdims=True) > 2))
            hessian = _convex_part(hessian) + damping * typical[..., None] * np.eye(u.shape[2])
        slope = values.swapaxes(1, 2) @ (slope - (hessian @ u[..., None])[..., 0])
        products = (values[..., None] * values[:, :, None]).reshape(*values.shape[:2], -1)
        hessian = products.swapaxes(1, 2) @ hessian.reshape(*u.shape[:2], -1)
        count, size = values.shape[2], pieces.control_columns.shape[1]
        hessian = hessian.reshape(-1, count, count, u.shape[2], u.shape[2]).swapaxes(2, 3)
        return Quadric(pieces.control_columns, slope.reshape(-1, size), hessian.reshape(-1, size, size))

    def _final_model(self, terminal: Function, x: Array, damping: float) -> Quadric:
        scale = self.pieces.scales.x

        def gradient(at: Array) -> Array:
            return np.nan_to_num(self.sign * scale * terminal.gradient(at * scale), posinf=0, neginf=0)

        slope = gradient(x)
        if isinstance(terminal, Linear):
            return Quadric(self.pieces.state_columns[-1:], slope[None])
        if isinstance(terminal, Quadratic):
            hessian = 2 * self.sign * dense(terminal.A) * np.outer(scale, scale)
            hessian = hessian if self.exact else _convex_part(hessian)
        else:
            hessian = _convex_part(_differences(gradient, x)) + damping * np.diag(abs(slope))
        self._slope_error = lambda at: (
            abs(gradient(at) - slope - hessian @ (at - x)).max() / (abs(slope).max() + 1e-300)
        )
        return Quadric(self.pieces.state_columns[-1:], (slope - hessian @ x)[None], hessian[None])

    def final_model_fits(self, point: Array) -> bool:
        """Whether the last model has the final cost's own slope at a point."""
        return isinstance(self.terminal, Linear | Quadratic | None) or bool(
            self._slope_error(self._final(point)) <= 1e-10
        )


def monomials(exponents: Indices, u: Array) -> Array:
    return np.asarray((u[..., None, :] ** exponents.clip(min=0)).prod(axis=-1))


def polynomial_derivatives(exponents: Indices, weights: Array, u: Array) -> tuple[Array, Array]:
    """The gradient and Hessian of weights · monomials(u), for stacks of weights and of u."""
    slope, hessian = np.zeros(u.shape), np.zeros((*u.shape, u.shape[-1]))
    unit = np.eye(u.shape[-1], dtype=np.intp)
    for i in np.flatnonzero(exponents.any(axis=0)):
        own = exponents[:, i] > 0
        lowered, factors = exponents[own] - unit[i], weights[..., own] * exponents[own, i]
        slope[..., i] = (factors * monomials(lowered, u)).sum(axis=-1)
        for j in np.flatnonzero(lowered.any(axis=0)):
            hessian[..., i, j] = (factors * lowered[:, j] * monomials(lowered - unit[j], u)).sum(axis=-1)
    return slope, hessian


def _differences(gradient: Callable[[Array], Array], x: Array, step: float = 1e-6) -> Array:
    columns = np.array([gradient(x + nudge) - gradient(x - nudge) for nudge in step * np.eye(len(x))])
    return np.asarray((columns + columns.T) / (4 * step))


def _convex_part(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * values.clip(min=0)[..., None, :]) @ vectors.swapaxes(-1, -2))
