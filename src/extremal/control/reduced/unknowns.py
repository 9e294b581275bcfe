"""One Newton step of the dual, with the finitely many unknowns treated exactly.

Given the dual's curvature K and the miss g, minimise  cost·w + curvature·w²/2 + e·K⁻¹e/2  over a box and
balls, where
e = g + D w. The step in the potentials is K⁻¹e. An active-set method keeps the columns of the free unknowns
independent, so K may be as near singular as it likes.
"""

from dataclasses import dataclass, replace

import numpy as np

from extremal.control.reduced.solution import NoMinimum
from extremal.model.arrays import Array


@dataclass(frozen=True)
class Unknowns:
    D: Array
    cost: Array
    curvature: Array
    lower: Array
    upper: Array
    noise: Array  # the rounding of each rate
    balls: list[slice]  # runs of unknowns whose length is at most one


def dual_step(K: Array, g: Array, box: Unknowns, w: Array, free: list[int]) -> tuple[Array, Array, list[int]]:
    """The step, with the new w and free set. The given ones are where the search starts."""
    if not len(w):
        return np.asarray(np.linalg.solve(K, g)), w, free
    return _within_ball(K, g, box, w, free) if box.balls else _within_box(K, g, box, w, free)


def _within_ball(K: Array, g: Array, box: Unknowns, w: Array, free: list[int]) -> tuple[Array, Array, list[int]]:
    """Charge ρ |ξ|² / 2 for the first ball's unknowns ξ, and find the ρ >= 0 at which it just holds them.

    1 / |ξ| rises almost linearly with ρ, so the secant method suits it.
    """
    ball, rest = box.balls[0], replace(box, curvature=box.curvature.copy(), balls=box.balls[1:])
    least = 0.01 * float(box.noise[ball].max()) + 1e-300
    rho, low, high, last = max(float(np.linalg.norm(box.cost[ball])) or 1e15 * least, least), 0.0, np.inf, (0.0, -1.0)
    for _ in range(80):
        rest.curvature[ball] = rho
        step, w, free = dual_step(K, g, rest, w, free)
        slack = 1 / (float(np.linalg.norm(w[ball])) + 1e-150) - 1
        low, high = (rho, high) if slack < 0 else (low, rho)
        if abs(slack) < 1e-14 or high <= least or high <= low * (1 + 1e-14):
            break
        guess = rho - slack * (rho - last[0]) / (slack - last[1]) if slack != last[1] else -1.0
        middle = least if low == 0 else 1e3 * low if high == np.inf else float(np.sqrt(low * high))
        last, rho = (rho, slack), max(guess, least) if low < guess < high else middle
    w[ball] *= min(1.0, 1 + slack)
    return step, w, free


def _within_box(K: Array, g: Array, box: Unknowns, w: Array, free: list[int]) -> tuple[Array, Array, list[int]]:
    k, w, free = len(g), w.copy(), list(free)
    # With K small beside D, elimination pivots on D first, and a slight curvature is not lost in rounding.
    balance = 1e6 * float(K.diagonal().max())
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
