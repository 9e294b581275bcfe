"""Every sign change of a polynomial on [-1, 1], found with bounds rather than by sampling."""

import numpy as np

from extremal.model.arrays import Array
from extremal.model.compiled import kernel
from extremal.model.piecewise import Piecewise

DEPTH = 48


@kernel
def horner(coefficients: Array, z: float) -> float:
    value = 0.0
    for j in range(len(coefficients) - 1, -1, -1):
        value = value * z + coefficients[j]
    return value


@kernel
def sign_changes(polynomial: Array, noise: float, found: Array, count: int, local: Array) -> int:
    """Append the sign changes to `found`, in order, and return the new count. `local` is work space of equal length.

    About the middle of an interval, with coefficients a_j scaled to it, there is no zero if |a_0| exceeds the sum of
    the other |a_j|, and at most one if |a_1| exceeds the sum of j |a_j| beyond it. Otherwise the interval is halved.
    Wiggles smaller than `noise` count as one crossing or none.
    """
    degree = len(polynomial) - 1
    depth, index = 0, 0
    while index < 1 << depth and count < len(found):
        radius = 1.0 / (1 << depth)
        middle = (2 * index + 1) * radius - 1
        for j in range(degree + 1):
            local[j] = polynomial[j]
        if depth:
            for i in range(degree):
                for j in range(degree - 1, i - 1, -1):
                    local[j] += middle * local[j + 1]
        spread, bend, power = 0.0, 0.0, 1.0
        for j in range(1, degree + 1):
            power *= radius
            spread += abs(local[j]) * power
            bend += (j if j > 1 else -1) * abs(local[j]) * power
        if abs(local[0]) <= spread + noise:
            if bend >= 0 and spread > noise and depth < DEPTH:
                depth, index = depth + 1, 2 * index
                continue
            rising = horner(polynomial, middle + radius) > 0
            if rising != (horner(polynomial, middle - radius) > 0):
                found[count] = bracketed_root(polynomial, middle - radius, middle + radius, rising)
                count += 1
        index += 1
        while depth and index % 2 == 0:
            depth, index = depth - 1, index // 2
    return count


@kernel
def bracketed_root(polynomial: Array, low: float, high: float, rising: bool) -> float:
    """Newton's method, kept inside the bracket by bisection."""
    z = (low + high) / 2
    for _ in range(200):
        value, slope = 0.0, 0.0
        for j in range(len(polynomial) - 1, -1, -1):
            slope = slope * z + value
            value = value * z + polynomial[j]
        if value == 0:
            break
        if (value > 0) == rising:
            high = z
        else:
            low = z
        step = value / slope
        if abs(step) <= 2e-16 * abs(z):
            break
        z = z - step if low < z - step < high else (low + high) / 2
        if not low < z < high:
            break
    return z


def zeros(function: Piecewise) -> Array:
    """The sorted times at which any entry of a function changes sign inside a piece."""
    pieces, terms = function.coefficients.shape[:2]
    polynomials = np.array(function.coefficients.reshape(pieces, terms, -1).swapaxes(1, 2), order="C")
    times = np.empty(polynomials.size)
    count = _all_zeros(polynomials, np.array(function.breaks), times, np.empty(terms))
    return np.sort(times[:count])


@kernel
def _all_zeros(polynomials: Array, breaks: Array, times: Array, local: Array) -> int:
    count = int(np.int64(0))  # not a literal, for which Numba would compile the callee twice
    for piece in range(len(polynomials)):
        first = count
        for entry in range(polynomials.shape[1]):
            polynomial, size = polynomials[piece, entry], 0.0
            for j in range(len(polynomial)):
                size += abs(polynomial[j])
            count = sign_changes(polynomial, 1e-14 * size, times, count, local)
        for i in range(first, count):
            times[i] = breaks[piece] + (times[i] + 1) / 2 * (breaks[piece + 1] - breaks[piece])
    return count


def highest(function: Piecewise) -> Array:
    """The greatest value of each entry on each piece."""
    series = function.coefficients
    top = np.maximum(series.sum(axis=1), series[:, ::2].sum(axis=1) - series[:, 1::2].sum(axis=1))
    turns = zeros(function.derivative())
    np.maximum.at(top, function.piece_at(turns), function(turns))
    return np.asarray(top)


def dot(left: Piecewise, right: Piecewise) -> Piecewise:
    """The scalar product of two vector functions of one degree on the same breaks."""
    products, terms = left.coefficients @ right.coefficients.swapaxes(1, 2), left.degree + 1
    series = np.zeros((len(products), 2 * terms - 1))
    for j in range(terms):
        series[:, j : j + terms] += products[:, j]
    return Piecewise(left.breaks, series)
