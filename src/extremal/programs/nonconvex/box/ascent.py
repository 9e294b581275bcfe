"""Good points of a quadratic s·Cs, where s[0] = 1 and every other entry lies in [-1, 1]."""

import numpy as np

from extremal.model.arrays import Array
from extremal.model.compiled import fast_kernel
from extremal.programs.nonconvex.box.form import BoxRatio, Level, from_signs, to_signs

_MOST_SWEEPS = 30


@fast_kernel
def _move(matrix: Array, signs: Array, slope: Array, i: int, target: float) -> float:
    """Set one entry, keep slope = C s, and return the gain."""
    step = target - signs[i]
    gain = step * (2 * slope[i] + step * matrix[i, i])
    signs[i] = target
    for j in range(len(signs)):
        slope[j] += step * matrix[i, j]
    return float(gain)


@fast_kernel
def _climb(matrix: Array, signs: Array, slope: Array) -> float:
    """Move one entry at a time to its best place, and return the gain."""
    total = 0.0
    for _ in range(_MOST_SWEEPS):
        gain = 0.0
        for i in range(1, len(signs)):
            pull = slope[i] - matrix[i, i] * signs[i]
            target = pull / -matrix[i, i] if abs(pull) < -matrix[i, i] else 1.0 if pull > 0 else -1.0
            if target != signs[i] and (pull != 0 or abs(signs[i]) != 1 or matrix[i, i] < 0):
                gain += _move(matrix, signs, slope, i, target)
        total += gain
        if gain <= 1e-6 * total:
            break
    return total


@fast_kernel
def _wander(matrix: Array, best: Array, signs: Array, slope: Array, kicks: Array) -> None:
    """Climb again after each row of `kicks` has turned some entries over, and leave the highest point in `best`."""
    size = len(signs)
    _climb(matrix, signs, slope)
    for j in range(size):
        best[j] = signs[j]
    lead = 0.0  # of the current point over the best one
    for kick in range(len(kicks)):
        for turn in range(kicks.shape[1]):
            i = 1 + int(kicks[kick, turn] * (size - 1))
            lead += _move(matrix, signs, slope, i, -1.0 if signs[i] > 0 else 1.0)
        lead += _climb(matrix, signs, slope)
        if lead > 0:
            lead = 0.0
            for j in range(size):
                best[j] = signs[j]


def wander(matrix: Array, start: Array, kicks: int, random: np.random.Generator) -> Array:
    """The best of the local maxima that are met on a random walk from `start`."""
    best, turns = start.copy(), min(len(start) // 5 + 1, 40)
    _wander(matrix, best, start.copy(), matrix @ start, random.random((kicks * (len(start) > 1), turns)))
    return best


def settle(matrix: Array, signs: Array) -> Array:
    """The local maximum to full precision: Newton's method on the entries that are not at an end."""
    signs = signs.copy()
    for _ in range(_MOST_SWEEPS):
        _climb(matrix, signs, matrix @ signs)
        inner = np.flatnonzero(abs(signs) < 1)
        if not len(inner):
            break
        curvature, unit = matrix[np.ix_(inner, inner)], 1 / np.sqrt(abs(matrix[inner, inner]) + 1e-300)
        balanced = 1e-13 * np.eye(len(inner)) - curvature * unit * unit[:, None]
        step = np.zeros(len(signs))
        try:
            step[inner] = unit * np.linalg.solve(balanced, unit * (matrix[inner] @ signs))
        except np.linalg.LinAlgError:
            break
        with np.errstate(all="ignore"):
            room = min(1.0, float(np.nanmin((np.copysign(1, step) - signs)[inner] / step[inner])))
        trials = np.clip(signs + np.outer([1.0, room], step), -1, 1)
        gains = np.einsum("ij,ij->i", (trials - signs) @ matrix, trials + signs)
        if not gains.max() > 0:
            break
        signs = trials[gains.argmax()]
    return signs


def ascend(ratio: BoxRatio, x: Array, kicks: int, random: np.random.Generator) -> Array:
    """Dinkelbach's iteration with local subproblems: raise f - q·g, then q, until neither moves."""
    value = ratio.value(x)
    for _ in range(_MOST_SWEEPS):
        matrix, _ = Level(ratio, value).centred(ratio.lower, ratio.upper)
        signs = settle(matrix, wander(matrix, to_signs(x, ratio.lower, ratio.upper), kicks, random))
        trial = from_signs(signs, ratio.lower, ratio.upper)
        gain = ratio.value(trial) - value
        if not gain >= 0:
            break
        x, value = trial, value + gain
        if gain <= 1e-15 * abs(value) or ratio.below is None:
            break
    return x
