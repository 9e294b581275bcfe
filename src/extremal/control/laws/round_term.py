"""A ball, or a cost on a norm, at each of many times: it acts as ρ |E u - e|² / 2, for the ρ that fits it."""

import numpy as np

from extremal.control.laws.active_set import descend
from extremal.model.arrays import Array, Indices
from extremal.model.compiled import kernel

# Where nothing else decides it, the minimiser jumps across the ball; ACROSS tells the two sides apart.
FREE, ON_BALL, OFF, ACROSS = 0, 1, 2, 3


@kernel
def minimise_all(
    rates: Array, weights: Array, exponents: Indices, G: Array, h: Array, slopes: Array, E: Array, e: Array,
    flat: Array, radius: float, prices: Array, noise: Array, extra: float, chained: bool, points: Array, bends: Array,
    states: Indices, side: Indices, work: Array, system: Array,
) -> None:  # fmt: skip
    """`points` holds admissible starts, and gets the minimisers. If `chained`, each starts from the one before.

    `prices` is the weight of |E u|, and `extra` a further ρ on all of u. `states` tells how the round term acts.
    The rows of `flat` are orthonormal directions along which the polynomial is constant.
    """
    d, rho = points.shape[1], 0.0
    for row in range(len(points)):
        u, bend, size = points[row], bends[row], prices[row] + extra
        for i in range(d):
            u[i] = points[row - 1, i] if chained and row else u[i]
            size += abs(rates[row, i])
        for k in range(len(exponents)):
            size += abs(weights[row, k])
        size = size if size > 1e-150 else 1.0
        # F = min(ρ r / price, radius / r) rises with ρ, for r = |E u - e|. Find F = 1, on a scale of log ρ.
        least, most = 1e-13 * size / min(max(radius, 1.0), 1e3), 1e14 * size
        low, high = 0.0, np.inf
        rho = 0.0 if not len(E) else min(max(rho, least), most) if rho else size
        r, turn, on_ball = 0.0, 0.0, False
        for _ in range(200):
            descend(
                rates[row], weights[row], exponents, G, h, slopes[row], E, e, flat, rho, extra, noise[row], u, bend,
                side, work, system,
            )  # fmt: skip
            if not len(E):
                break
            r, turn = _round_term(E, e, u, bend, work)
            by_norm, by_ball = rho * r / prices[row] if prices[row] > 0 else np.inf, radius / r
            on_ball = by_ball < by_norm
            level = np.log(min(by_norm, by_ball)) if r > 0 else (-1.0 if prices[row] > 0 else 1.0)
            low, high = (rho, high) if level < 0 else (low, rho)
            rise = rho * turn / r**2 if on_ball else 1 - rho * turn / r**2
            if abs(level) < 1e-11 * rise:
                for i in range(0 if on_ball else d):
                    u[i] += work[1, i] * rho * level / rise  # the last step in ρ, taken to first order
                break
            if abs(level) < 2e-15 or high <= least or low >= most or high <= low * (1 + 1e-14):
                break
            guess = rho * np.exp(-level / rise) if rise > 1e-12 else -1.0
            middle = least if low == 0 else most if high == np.inf else np.sqrt(low * high)
            rho = min(max(guess, least), most) if low < guess < high else middle
        states[row] = FREE if not len(E) or high <= least else OFF if low >= most else ON_BALL if on_ball else FREE
        if len(E) and high > least and low < most and turn > 0:
            if on_ball:
                turn, across = _onto_ball(E, e, radius, u, bend, work)
                states[row] = ACROSS if across else ON_BALL
            # The rank-one term through which ρ itself moves with the rates.
            factor = -1 / turn if on_ball else rho / max(r**2 - rho * turn, 1e-14 * r**2)
            for i in range(d):
                for j in range(d):
                    bend[i, j] += factor * work[1, i] * work[1, j]


@kernel
def _onto_ball(E: Array, e: Array, radius: float, u: Array, bend: Array, work: Array) -> tuple[float, bool]:
    """Move u onto the ball as ρ would, which a slight pull cannot do to full precision. Returns z·bend z and a side."""
    r, turn = _round_term(E, e, u, bend, work)
    for _ in range(6):
        if abs(r - radius) <= 4e-16 * radius or not turn > 0:
            break
        for i in range(len(u)):
            u[i] -= work[1, i] * (r - radius) * r / turn
        r, turn = _round_term(E, e, u, bend, work)
    lean = 0.0
    for i in range(len(u)):
        lean += work[1, i] * np.sqrt(i + 1.7)  # near a jump, bend z lies along it
    return turn, lean > 0


@kernel
def _round_term(E: Array, e: Array, u: Array, bend: Array, work: Array) -> tuple[float, float]:
    """r = |E u - e| and z·bend z, for z = Eᵀ(E u - e). Leaves bend z in work[1]."""
    z, square, turn = work[0], 0.0, 0.0
    for i in range(len(u)):
        z[i] = 0.0
    for q in range(len(E)):
        gap = -e[q]
        for i in range(len(u)):
            gap += E[q, i] * u[i]
        square += gap * gap
        for i in range(len(u)):
            z[i] += gap * E[q, i]
    for i in range(len(u)):
        work[1, i] = 0.0
        for j in range(len(u)):
            work[1, i] += bend[i, j] * z[j]
        turn += z[i] * work[1, i]
    return np.sqrt(square), turn
