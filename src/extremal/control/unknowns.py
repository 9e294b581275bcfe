"""One Newton step of the dual, with the finitely many unknowns treated exactly.

Given the dual's curvature K and the miss g, minimise  cost·w + curvature·w²/2 + e·K⁻¹e/2  over a box, where
e = g + D w. The step in the potentials is K⁻¹e. An active-set method keeps the columns of the free unknowns
independent, so K may be as near singular as it likes.
"""

from dataclasses import dataclass

import numpy as np

from extremal.control.solution import NoMinimum
from extremal.model.arrays import Array


@dataclass(frozen=True)
class Unknowns:
    D: Array
    cost: Array
    curvature: Array
    lower: Array
    upper: Array
    noise: Array  # the rounding of each rate


def dual_step(K: Array, g: Array, box: Unknowns, w: Array, free: list[int]) -> tuple[Array, Array, list[int]]:
    """The step, with the new w and free set. The given ones are where the search starts."""
    if not len(w):
        return np.linalg.solve(K, g), w, free
    k, w, free = len(g), w.copy(), list(free)
    balance = float(K.diagonal().max())
    K, cost, curvature = K / balance, box.cost * balance, box.curvature * balance
    step, stuck = np.zeros(k), np.zeros(len(w), dtype=bool)
    for _ in range(50 + 10 * k + 3 * len(w)):
        system = np.zeros((k + len(free), k + len(free)))
        system[:k, :k], system[:k, k:], system[k:, :k] = K, -box.D[:, free], box.D[:, free].T
        system[k:, k:] = np.diag(curvature[free])
        answer = np.linalg.solve(system, np.concatenate([g + box.D @ w, -(cost + curvature * w)[free]]))
        step, move = answer[:k], answer[k:]
        length, blocker = _room(box, w, free, move)
        if length < 1:
            _advance(box, w, free, move, length, blocker)
            continue
        w[free] += move

        rates = cost + curvature * w + step @ box.D
        noise = box.noise * balance + 1e-14 * (abs(step) @ abs(box.D))
        pull = np.where(np.where(rates > 0, w > box.lower, w < box.upper) & ~stuck, abs(rates) - noise, 0)
        pull[free] = 0
        j = int(pull.argmax())
        if pull[j] <= 0:
            break
        sign = -np.sign(rates[j])
        answer = np.linalg.solve(system, np.append(sign * box.D[:, j], np.zeros(len(free))))
        move = np.append(np.where(abs(answer[k:]) > 1e-13 * abs(answer[k:]).max(initial=0), answer[k:], 0), sign)
        free.append(j)
        change = box.D[:, free] @ move
        dependent = abs(change).max() <= 1e-11 * (abs(box.D[:, free]) @ abs(move)).max()
        bend = (0.0 if dependent else float(answer[:k] @ K @ answer[:k])) + float(curvature[free] @ move**2)
        length, blocker = _room(box, w, free, move)
        if bend * length > abs(rates[j]) if length < np.inf else bend > 0:
            w[free] += move * abs(rates[j]) / bend
        elif length < np.inf:
            # A step of no length that only swaps two unknowns must not be undone at once.
            stuck[:] = stuck if length == 0 else False
            stuck[j] = length == 0
            _advance(box, w, free, move, length, blocker)
        else:
            raise NoMinimum
    return step / balance, w, free


def _room(box: Unknowns, w: Array, free: list[int], move: Array) -> tuple[float, int]:
    """How many times `move` fits before a free unknown meets a bound, and that unknown's place among them."""
    if not free:
        return np.inf, -1
    gaps = np.where(move > 0, box.upper[free], box.lower[free]) - w[free]
    lengths = np.divide(gaps, move, out=np.full(len(free), np.inf), where=move != 0)
    return max(float(lengths.min()), 0.0), int(lengths.argmin())


def _advance(box: Unknowns, w: Array, free: list[int], move: Array, length: float, blocker: int) -> None:
    w[free] += length * move
    j = free.pop(blocker)
    w[j] = box.upper[j] if move[blocker] > 0 else box.lower[j]
