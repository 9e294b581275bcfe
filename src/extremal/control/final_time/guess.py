"""A quick guess of the least time from one point to another, for a small constant plant with bang-bang controls.

With G(s) = exp(-A s) B, the target is met at T if  miss = x0 - target + the integral up to T of G u  vanishes (any
drift counts as one more column). So one integration serves for every T, and Newton's method moves T and the initial
costate together. Nothing rests on the guess: the search proves it, or goes on without it.
"""

from typing import NamedTuple

import numpy as np

from extremal.control.final_time.advance import Planes
from extremal.control.final_time.one_costate import transposed
from extremal.control.laws.corners import CornerLaw
from extremal.control.shortening import from_time
from extremal.dynamics.flow import Flow
from extremal.model.arrays import Array, dense
from extremal.model.piecewise import Piecewise

_MOST_STATES = 12
_MOST_STEPS = 60
_MOST_GROWTH = 16.0  # the exponent by which the modes may grow apart


class Guess(NamedTuple):
    time: float
    initial_costate: Array


def guess_least_time(planes: Planes) -> Guess | None:
    problem, laws = planes.problem, planes.controls.laws
    small = not problem.system.varies and problem.system.states <= _MOST_STATES
    points = planes.initial.is_point and planes.final.is_point and planes.controls.is_bounded
    if not (small and points and laws and all(isinstance(law, CornerLaw) for law in laws)):
        return None
    try:
        with np.errstate(all="raise", under="ignore"):
            return _newton(planes)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None


def _newton(planes: Planes) -> Guess | None:
    """In the coordinates of each window, the costate is a unit vector and the reachable set is about round."""
    problem, modes = planes.problem, planes.modes(0.0)
    longest = min(problem.end - problem.start, _MOST_GROWTH / (abs(modes.real).max() + 1e-300), 1e30)
    duration = min(1 / (abs(modes).max() or 1.0), longest / 2)
    window, p, damping = _Window(planes, min(8 * duration, longest)), None, 1.0
    for _ in range(_MOST_STEPS):
        if p is None or not window.length / 64 <= duration <= window.length:
            costate = None if p is None else p @ window.whitening
            window = window if p is None else _Window(planes, min(8 * duration, longest))
            p = window.offset if costate is None else np.linalg.solve(window.whitening.T, costate)
            p = p / np.linalg.norm(p)
        weights = window.until(duration)
        here = window.miss(weights, p)
        size = float(np.linalg.norm(window.offset) + here.effort.max())
        if abs(here.miss).max() <= 2e-15 * size:
            return Guess(problem.start + duration, p @ window.whitening)
        p, here, damping = _turned(window, weights, p, here, damping, size)
        margin, closing = float(p @ here.miss), -float(p @ window.velocity(weights, p))
        change = margin / closing if closing > 0 else np.sign(margin) * np.inf
        duration += min(max(change, -duration / 2), 2 * duration)
        if not duration < longest:
            break
    return None


class _Miss(NamedTuple):
    miss: Array
    effort: Array
    hessian: Array


class _Window:
    """G for times to go up to `length`, stored backward so that a shorter duration is a later start."""

    def __init__(self, planes: Planes, length: float) -> None:
        system, target = planes.problem.system, planes.final.center
        self.length, self.laws = length, [law for law in planes.controls.laws if isinstance(law, CornerLaw)]
        inputs = np.column_stack([dense(system.B.constant), system.c.constant + system.A.constant @ target])
        path = Flow(transposed(system.A), -length, 0.0).run(np.eye(system.states), 0.0, -length, C=inputs.T).path
        rows = path.coefficients[..., :-1].swapaxes(0, 2).reshape(system.states, -1)
        self.whitening = np.linalg.inv(np.asarray(np.linalg.qr(rows.T, "r")).T)
        series, self.offset = self.whitening @ path.coefficients, self.whitening @ (planes.initial.center - target)
        columns = [law.controls for law in self.laws] + [np.array([-1])] * bool(inputs[:, -1].any())
        self.weights = [Piecewise(path.breaks, np.array(series[..., own], order="C")) for own in columns]
        self.at_start = (-1.0) ** np.arange(path.degree + 1)

    def until(self, duration: float) -> list[Piecewise]:
        return [from_time(each, -duration) for each in self.weights]

    def miss(self, weights: list[Piecewise], p: Array) -> _Miss:
        replies = [law.reply(each, p) for law, each in zip(self.laws, weights, strict=False)]
        drift = weights[-1].integrals().sum(axis=0)[:, 0] if len(weights) > len(replies) else 0.0
        miss, effort, hessian = self.offset + drift + replies[0].reach, replies[0].effort, replies[0].hessian
        for reply in replies[1:]:
            miss, effort, hessian = miss + reply.reach, effort + reply.effort, hessian + reply.hessian
        return _Miss(miss, effort, hessian)

    def velocity(self, weights: list[Piecewise], p: Array) -> Array:
        """The derivative of the miss in the duration."""
        last = [each.coefficients[0].T @ self.at_start for each in weights]
        pushes = [law.corners @ G for law, G in zip(self.laws, last, strict=False)] + last[len(self.laws) :]
        return np.asarray(sum(each[(each @ p).argmin()] for each in pushes))


def _turned(
    window: _Window, weights: list[Piecewise], p: Array, here: _Miss, damping: float, size: float
) -> tuple[Array, _Miss, float]:
    """One damped Newton step that raises p·miss, across p while far off and across the velocity once near."""
    n, margin = len(p), float(p @ here.miss)
    system, velocity = np.zeros((n + 1, n + 1)), window.velocity(weights, p)
    near = abs(margin) < 0.1 * size and p @ velocity < -0.05 * np.linalg.norm(velocity)
    system[n, :n] = system[:n, n] = velocity if near else p
    sideways = float(np.linalg.norm(here.miss - margin * p))
    for _ in range(12):
        system[:n, :n] = here.hessian + (damping * sideways + 1e-14 * size) * np.eye(n)
        turned = p + np.linalg.solve(system, np.append(here.miss, 0.0))[:n]
        there = window.miss(weights, turned)
        if turned @ there.miss >= margin - 1e-15 * size:
            length = np.linalg.norm(turned)
            return turned / length, there._replace(hessian=there.hessian * length), max(damping / 2, 0.1)
        damping *= 4
    return p, here, damping
