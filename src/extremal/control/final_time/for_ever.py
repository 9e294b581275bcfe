"""Prove that a constant system never reaches its target.

The costate is kept to the modes in which it does not grow, and followed to a late time. After that its fading part
can take only a bounded amount from the margin, and its lasting part takes nothing if each of its Taylor terms helps.
"""

from typing import Any

import numpy as np
from scipy import linalg

from extremal.control.final_time.advance import Planes
from extremal.control.final_time.lowest import Lowest
from extremal.control.final_time.one_costate import OneCostate
from extremal.control.final_time.profile import ENDLESS
from extremal.control.final_time.trial import Separation
from extremal.dynamics.flow import Flow
from extremal.model.arrays import Array, dense
from extremal.model.coefficient import Coefficient

_SETTLING = 15.0  # a stable plant is followed for so many of its longest time constants,
_MOST_TURNS = 3000.0  # unless it swings through more radians than this meanwhile
_SAFETY = 10.0
_LEAST_MARGIN = 1e-10  # as a share of its terms


def span_for_ever(planes: Planes, plane: Separation, covered: float, end: float) -> dict[str, Any] | None:
    """A span that covers all times from `covered` on, if this plane leads to one by about the time `end`."""
    start, rates = planes.problem.start, planes.modes(0.0)
    if rates.real.max() < 0:
        settled = min(_SETTLING / -rates.real.max(), _MOST_TURNS / (abs(rates.imag).max() + 1e-300))
        if settled > 100 * (end - start):
            return None
        end = max(end, start + settled)
    for cut in planes.cuts:
        modes = _Modes(planes, cut)
        p = plane.costates[0 if cut == "end" else -1]
        calm = modes.calm_projection()
        attempts = [(modes.generator @ calm, calm @ p)] if modes.rates.real.min() <= modes.flat else []
        if modes.rates.real.max() > modes.flat and modes.rates.real.max() * (end - start) < 200:
            attempts.append((modes.generator, p))
        for generator, first in attempts:
            if span := _attempt(planes, modes, generator, first, covered, end):
                return span
    return None


class _Modes:
    """The costate obeys p' = generator @ p as the final time grows, and meets `end_set` as sign · p."""

    def __init__(self, planes: Planes, cut: str) -> None:
        A = dense(planes.problem.system.A.constant)
        self.cut, self.sign = cut, -1 if cut == "end" else 1
        self.end_set, self.other_set = (planes.final, planes.initial)[:: -self.sign]
        self.generator, self.rates = self.sign * A.T, self.sign * planes.modes(0.0)
        self.scale = linalg.matrix_balance(abs(A), permute=False, separate=True)[1][0]
        self.balanced = self.generator * self.scale[:, None] / self.scale
        self.flat = 1e-7 * abs(self.balanced).max()

    def calm_projection(self) -> Array:
        """Onto the modes that do not grow, along those that do."""
        return self.split(self.flat)[0]

    def split(self, edge: float) -> tuple[Array, Array, Array, Array]:
        """The projection onto the modes whose rate is at most `edge`, as a basis times coordinates; and their block."""
        triangle, turn, count = linalg.schur(self.balanced, sort=lambda real, imaginary: real <= edge)
        own, coupling = triangle[:count, :count], triangle[:count, count:]
        if coupling.size:
            coupling = linalg.solve_sylvester(own, -triangle[count:, count:], coupling)
        basis, coordinates = (
            turn[:, :count] / self.scale[:, None],
            np.hstack([np.eye(count), coupling]) @ turn.T * self.scale,
        )
        projection = np.eye(len(turn)) if count == len(turn) else basis @ coordinates
        return projection, basis, coordinates, own


def _attempt(
    planes: Planes, modes: _Modes, generator: Array, first: Array, covered: float, end: float
) -> dict[str, Any] | None:
    problem, start = planes.problem, planes.problem.start
    base = float(modes.other_set(-modes.sign * first))
    if not (first.any() and base > -ENDLESS):
        return None
    costate = Flow(Coefficient("A", generator.shape, generator), start, end).path(first, start, end)
    profile = OneCostate(problem, costate, base, planes.controls, modes.end_set, modes.sign)
    size = abs(base) + profile.size_at(end) + profile.size_at(start)
    profile.base -= _LEAST_MARGIN * (abs(base) + profile.size_at(covered))
    if profile.first_zero(covered) < end:
        return None
    values = costate(costate.breaks)
    lasting, loss = _fading_loss(planes, modes, values[-1])
    lasting *= abs(lasting * modes.scale).max() > 1e-12 * abs(values * modes.scale).max()
    margin = base + float(profile.gain(end) + modes.end_set(modes.sign * lasting))
    if not (margin > _SAFETY * loss + _LEAST_MARGIN * size and _never_falls(planes, modes, lasting)):
        return None
    times = costate.breaks if modes.cut == "end" else start + end - costate.breaks[::-1]
    return {"until": None, "end": end, "cut": modes.cut, "proof": planes.proof(times, values[:: -modes.sign])}


def _fading_loss(planes: Planes, modes: _Modes, p: Array) -> tuple[Array, float]:
    """The lasting part of p, and the most that the rest can take from the margin, by a Lyapunov function."""
    projection, basis, coordinates, block = modes.split(-modes.flat - 1e-300)
    if not len(block):
        return p.copy(), 0.0
    squares, axes = np.linalg.eigh(linalg.solve_continuous_lyapunov(block.T, -np.eye(len(block))))
    reach = np.linalg.norm(np.sqrt(squares) * (coordinates @ p @ axes)) * (basis @ axes / np.sqrt(squares)).T
    both = np.array([reach, -reach])
    worst = modes.end_set(both).min(axis=0).clip(max=0), _rate(planes, both).min(axis=0).clip(max=0)
    return p - projection @ p, -float(worst[0].sum() + 2 * squares.max() * worst[1].sum())


def _never_falls(planes: Planes, modes: _Modes, p: Array) -> bool:
    end_set: Lowest = modes.end_set
    for _ in range(len(p) + 1):
        slope = modes.generator @ p
        slope[abs(slope) <= 1e-12 * abs(modes.generator) @ abs(p)] = 0
        if not _rate(planes, p) + end_set(modes.sign * slope) >= 0:
            return False
        own, next_ = p * modes.scale, slope * modes.scale
        growth = next_ @ own / (own @ own or 1.0)
        if growth >= 0 and abs(next_ - growth * own).max() <= 1e-11 * abs(next_).max():
            return True
        p = slope
    return False


def _rate(planes: Planes, p: Array) -> Array:
    system = planes.problem.system
    B = dense(system.B.constant)
    pushes = np.where(abs(p @ B) > 1e-13 * abs(p) @ abs(B), p @ B, 0.0)
    return np.asarray(planes.controls(pushes) + p @ dense(system.c.constant))
