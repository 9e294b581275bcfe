"""Minimise a convex polynomial plus ρ |E u - e|² / 2 over a polyhedron, by Newton's method on an active set.

A row of G is a kink: G u - h is charged at one slope below zero and another above. A constraint has slopes 0 and
infinity, and a·|u| has -a and a.
"""

import numpy as np

from extremal.model.arrays import Array, Indices
from extremal.model.compiled import kernel


@kernel
def descend(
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
        for k in range(len(exponents)):  # along a flat direction the monomials cancel, but their rounding stays
            terms = max(terms, 4e-16 * abs(weights[k] * _lowered(exponents[k], u, d, d)) / reach)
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
