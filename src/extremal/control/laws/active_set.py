"""Minimise a convex polynomial over a polyhedron, at each of many times, by Newton's method on an active set.

A row of G is a kink: G u - h is charged at one slope below zero and another above. A constraint has slopes 0 and
infinity, and a·|u| has -a and a. A ball, or a cost on a norm, adds ρ |E u - e|² / 2 with the ρ that fits it.
"""

import numpy as np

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
            _descend(
                rates[row],
                weights[row],
                exponents,
                G,
                h,
                slopes[row],
                E,
                e,
                flat,
                rho,
                extra,
                noise[row],
                u,
                bend,
                side,
                work,
                system,
            )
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


@kernel
def _descend(
    rates: Array, weights: Array, exponents: Indices, G: Array, h: Array, slopes: Array, E: Array, e: Array,
    flat: Array, rho: float, extra: float, noise: float, u: Array, bend: Array, side: Indices, work: Array,
    system: Array,
) -> None:  # fmt: skip
    """Move u to the minimiser. `side` is -1 or 1 for a row below or above its kink, and 0 for one held at it."""
    d, linear, gradient, trial, gaps = len(u), work[0], work[1, : len(u)], work[2, : len(u)], work[3]
    for q in range(len(G)):
        side[q] = 1 if slopes[q] < np.inf and _gap(G, h, q, u) > 0 else -1
    stiffening, size = 1.0, d
    for _ in range(300):
        size = d
        for i in range(d):
            linear[i] = rates[i]
        for q in range(len(G)):
            gaps[q] = _gap(G, h, q, u)
            size += side[q] == 0
            for i in range(d):
                linear[i] += side[q] * slopes[q] * G[q, i] if slopes[q] < np.inf else 0.0
        value = _expand(linear, weights, exponents, E, e, rho, extra, u, gradient, system, True)
        steepest, reach, terms = 0.0, 1e-300, noise
        for i in range(d):
            steepest, reach = max(steepest, abs(gradient[i])), max(reach, abs(u[i]))
            terms = max(terms, 4e-16 * (abs(linear[i]) + abs(system[i, i] * u[i])))
        for i in range(d):
            system[i, i] += stiffening * (1e-14 * abs(system[i, i]) + 1e-12 * steepest / (1 + reach) + 1e-200)
        if rho == 0:
            _hold_ties(flat, gradient, 8 * terms, system)
        _solve_step(G, side, gaps, gradient, size, system)
        step = system[:, size + d]

        # What is left of the gradient once the held rows have taken their share.
        left, fall, held, worst, excess = 0.0, 0.0, d, -1, terms
        rounding = 8 * terms * reach  # of the value, which also pays for putting held rows back on their kinks
        for i in range(d):
            trial[i] = gradient[i]
        for q in range(len(G)):
            if side[q] == 0:
                rounding += 2 * abs(step[held] * gaps[q])
                over = max(step[held] - slopes[q], (0.0 if slopes[q] == np.inf else -slopes[q]) - step[held])
                if over > excess:
                    worst, excess, gaps[q] = q, over, step[held]
                for i in range(d):
                    trial[i] += step[held] * G[q, i]
                held += 1
        for i in range(d):
            left, fall = max(left, abs(trial[i])), fall - trial[i] * step[i]
        if left <= terms + 4e-16 * steepest or (fall <= 1e-32 * abs(value) and left <= 1e4 * terms):
            if worst < 0:
                break
            side[worst] = 1 if gaps[worst] > 0 else -1
            continue
        if not fall > 0:
            stiffening *= 1e3  # the cost is not convex here
            continue

        # A row that depends on the held ones moves only by rounding. It must not join them, nor may more than d.
        length, blocker = 1.0, -1
        for q in range(len(G) if size < 2 * d else 0):
            rise, length_of_step = 0.0, 0.0
            for i in range(d):
                rise, length_of_step = rise + G[q, i] * step[i], length_of_step + abs(step[i])
            if side[q] * rise < -1e-14 * length_of_step - 1e-15 * reach and max(0.0, -gaps[q] / rise) < length:
                length, blocker = max(0.0, -gaps[q] / rise), q
        for _ in range(80):
            for i in range(d):
                trial[i] = u[i] + length * step[i]
            found = _expand(linear, weights, exponents, E, e, rho, extra, trial, gradient, system, False)
            if found <= value - 1e-3 * length * fall + rounding:
                break
            length, blocker = length / 4, -1
        for i in range(d):
            u[i] = trial[i]
        if blocker >= 0:
            side[blocker] = 0
    for i in range(d):
        for j in range(d):
            bend[i, j] = system[i, size + j]


@kernel
def _hold_ties(flat: Array, gradient: Array, noise: float, hessian: Array) -> None:
    """Where only rounding pulls along the flat directions, stiffen them, or the minimiser would wander."""
    stiffness = 0.0
    for i in range(len(gradient)):
        stiffness = max(stiffness, hessian[i, i])
    for q in range(len(flat)):
        pull = 0.0
        for i in range(len(gradient)):
            pull += flat[q, i] * gradient[i]
        for i in range(len(gradient) if abs(pull) <= noise else 0):
            for j in range(len(gradient)):
                hessian[i, j] += stiffness * flat[q, i] * flat[q, j]


@kernel
def _gap(G: Array, h: Array, q: int, u: Array) -> float:
    gap = -h[q]
    for i in range(len(u)):
        gap += G[q, i] * u[i]
    return float(gap)


@kernel
def _expand(
    linear: Array, weights: Array, exponents: Indices, E: Array, e: Array, rho: float, extra: float, u: Array,
    gradient: Array, hessian: Array, derivatives: bool,
) -> float:  # fmt: skip
    """The smooth part's value and, if asked, its gradient and Hessian."""
    d, value = len(u), 0.0
    for i in range(d):
        value += (linear[i] + extra * u[i] / 2) * u[i]
        if derivatives:
            gradient[i] = linear[i] + extra * u[i]
            for j in range(d):
                hessian[i, j] = extra * (i == j)
    for q in range(len(E)):
        gap = _gap(E, e, q, u)
        value += rho * gap * gap / 2
        for i in range(d if derivatives else 0):
            gradient[i] += rho * gap * E[q, i]
            for j in range(d):
                hessian[i, j] += rho * E[q, i] * E[q, j]
    for k in range(len(exponents)):
        value += weights[k] * _lowered(exponents[k], u, d, d)
        for i in range(d if derivatives else 0):
            if exponents[k, i]:
                gradient[i] += weights[k] * _lowered(exponents[k], u, i, d)
                for j in range(d):
                    if exponents[k, j] > (i == j):
                        hessian[i, j] += weights[k] * _lowered(exponents[k], u, i, j)
    return value


@kernel
def _lowered(powers: Indices, u: Array, first: int, second: int) -> float:
    """The monomial, differentiated by the variables `first` and `second` where those are in range."""
    value = 1.0
    for i in range(len(u)):
        power = powers[i]
        for _ in range((i == first) + (i == second)):
            value, power = value * power, power - 1
        for _ in range(power):
            value *= u[i]
    return value


@kernel
def _solve_step(G: Array, side: Indices, gaps: Array, gradient: Array, size: int, system: Array) -> None:
    """Border the Hessian with the held rows, and eliminate. The columns after it get its inverse, then the step."""
    d, held = G.shape[1], G.shape[1]
    for i in range(size):
        for j in range(d if i < d else 0, size + d + 1):
            system[i, j] = 1.0 if i < d and j == size + i else 0.0
    for i in range(d):
        system[i, size + d] = -gradient[i]
    for q in range(len(G)):
        if side[q] == 0:
            for i in range(d):
                system[held, i] = system[i, held] = G[q, i]
            system[held, size + d] = -gaps[q]
            held += 1
    scale = 1e-300
    for i in range(d):
        scale = max(scale, abs(system[i, i]))
    for i in range(d, size):
        for j in range(size + d + 1):
            system[i, j] *= 4 * scale  # so that the held rows are chosen as pivots, and met exactly
    for column in range(size):
        pivot = column
        for i in range(column, size):
            if abs(system[i, column]) > abs(system[pivot, column]):
                pivot = i
        divisor = system[pivot, column]
        for j in range(size + d + 1):
            system[column, j], system[pivot, j] = system[pivot, j], system[column, j]
            system[column, j] /= divisor
        for i in range(size):
            factor = system[i, column] if i != column else 0.0
            for j in range(size + d + 1):
                system[i, j] -= factor * system[column, j]
