"""Newton's method on the switching times and the potentials together, compiled whole for feedback.

With V the antiderivative of W, a step control reaches  V(T) v(T) - V(t) v(t) + the sum of V(τ) · jump  over its
switches. Disturbances are met by very brief pulses, on which the dual alone is nearly singular. In these unknowns a
pulse's width enters linearly, so the method takes a few steps, and a pulse whose width reaches zero is dropped.
"""

import numpy as np

from extremal.model.arrays import Array, Indices
from extremal.model.compiled import kernel

_MOST_STEPS = 24
_LONGEST_MOVE = 0.3  # of a switch, as a share of a piece of V; of the potentials, as a share of their size


@kernel
def settle(
    V: Array, breaks: Array, now: float, offset: Array, softness: Array, priced: int, prices: Array, first: Array,
    times: Array, jumps: Array, owners: Indices, count: int, reach: Array, work: Array, system: Array, cautious: int,
) -> tuple[int, bool]:  # fmt: skip
    """Improve `prices` and the `count` switches in place. Returns their new number, and whether they settled.

    `first` is the lifted control at `now`, and jumps[i] is its fall at times[i]. The switches of each law, named in
    `owners`, stand together and in order. The rows past `priced` of offset + reach - softness @ prices must vanish.
    The first `cautious` steps take every curvature as positive, which sizes a new pulse before it is moved.
    """
    rows, k = len(prices), len(prices) - priced
    for step in range(_MOST_STEPS):
        size = _reach(V, breaks, now, first, times, jumps, count, reach, work)
        miss, stationary = 0.0, True
        for r in range(k):
            system[r, k] = offset[priced + r] + reach[priced + r]
            for c in range(rows):
                system[r, k] -= softness[priced + r, c] * prices[c]
            for c in range(k):
                system[r, c] = softness[priced + r, priced + c]
            miss = max(miss, abs(system[r, k]) / (size + abs(offset[priced + r])))
        for i in range(count):
            # The rate is the Lagrangian's derivative in the switch, which moves by -(rate + a·step) / slope.
            rate, slope, terms = 0.0, 1e-300, 0.0
            for r in range(rows):
                rate += prices[r] * work[i, 0, r]
                slope += prices[r] * work[i, 1, r]
                terms += abs(prices[r] * work[i, 0, r])
            slope = abs(slope) if step < cautious else slope
            work[i, 2, 0], work[i, 1, 0] = rate, slope
            stationary = stationary and abs(rate) <= 1e-10 * terms
            for r in range(k):
                system[r, k] -= work[i, 0, priced + r] * rate / slope
                for c in range(k):
                    system[r, c] += work[i, 0, priced + r] * work[i, 0, priced + c] / slope
        if stationary and miss <= 1e-13:
            return count, True
        _solve(system, k)
        count, blind = _step(breaks, now, priced, prices, first, times, jumps, owners, count, work, system)
        if blind:
            return count, False
    return count, False


@kernel
def piece_of(breaks: Array, t: float) -> int:
    piece, last = 0, len(breaks) - 2
    while piece < last:
        middle = (piece + last + 1) // 2
        piece, last = (middle, last) if breaks[middle] <= t else (piece, middle - 1)
    return piece


@kernel
def _reach(
    V: Array, breaks: Array, now: float, first: Array, times: Array, jumps: Array, count: int, reach: Array, work: Array
) -> float:
    """Fill in the reach and, in work[i], W · jump with its derivative. Returns the size of the reach's terms."""
    terms, rows, columns = V.shape[1:]
    size = 1e-300
    for r in range(rows):
        reach[r] = 0.0
    for c in range(columns):
        jumps[count, c] = -first[c]
    times[count] = now
    # V vanishes at the end, so the start counts as one more switch and the end as none.
    for i in range(count + 1):
        piece = piece_of(breaks, times[i])
        half = (breaks[piece + 1] - breaks[piece]) / 2
        z = (times[i] - breaks[piece]) / half - 1
        work[i, 2, 1] = 2 * half
        for r in range(rows):
            value, slope, bend = 0.0, 0.0, 0.0
            for j in range(terms - 1, -1, -1):
                bend, slope, value = bend * z + slope, slope * z + value, value * z
                for c in range(columns):
                    value += V[piece, j, r, c] * jumps[i, c]
            reach[r] += value
            if r:  # the second term allows for the rounding of the time itself
                size = max(size, abs(value) + 0.02 * abs(times[i] * slope / half))
            work[i, 0, r], work[i, 1, r] = slope / half, 2 * bend / half**2
    return size


@kernel
def _solve(system: Array, k: int) -> None:
    """Gauss's elimination. The last column becomes the answer; a slight damping covers too few switches."""
    largest = 1e-290
    for r in range(k):
        largest = max(largest, abs(system[r, r]))
    for r in range(k):
        system[r, r] += 1e-13 * largest
    for c in range(k):
        pivot = c
        for r in range(c + 1, k):
            pivot = r if abs(system[r, c]) > abs(system[pivot, c]) else pivot
        for j in range(k + 1):
            system[c, j], system[pivot, j] = system[pivot, j], system[c, j]
        for r in range(k):
            factor = system[r, c] / system[c, c] * (r != c)
            for j in range(k + 1):
                system[r, j] -= factor * system[c, j]
    for r in range(k):
        system[r, k] /= system[r, r]


@kernel
def _step(
    breaks: Array, now: float, priced: int, prices: Array, first: Array, times: Array, jumps: Array, owners: Indices,
    count: int, work: Array, system: Array,
) -> tuple[int, bool]:  # fmt: skip
    """Go as far as the first arc that vanishes, and drop it. A step is blind if the switches cannot meet the target."""
    k, step, size = len(prices) - priced, 0.0, 0.0
    for r in range(k):
        step, size = max(step, abs(system[r, k])), max(size, abs(prices[priced + r]))
    if not step < np.inf:
        return count, True
    length = min(1.0, _LONGEST_MOVE * size / (step + 1e-300))
    blind = length < 1e-3
    for i in range(count):
        move = work[i, 2, 0]
        for r in range(k):
            move += work[i, 0, priced + r] * system[r, k]
        work[i, 2, 0] = -move / work[i, 1, 0]
        length = min(length, _LONGEST_MOVE * work[i, 2, 1] / (abs(work[i, 2, 0]) + 1e-300))
    closing, into = -1, 0
    for i in range(count):
        move = work[i, 2, 0]
        if (i == 0 or owners[i - 1] != owners[i]) and times[i] + length * move < now:
            length, closing, into = (now - times[i]) / move, i, -1
        if i + 1 < count and owners[i + 1] == owners[i]:
            if times[i] + length * move > times[i + 1] + length * work[i + 1, 2, 0]:
                length, closing, into = (times[i + 1] - times[i]) / (move - work[i + 1, 2, 0]), i, 1
        elif times[i] + length * move > breaks[-1]:
            length, closing, into = (breaks[-1] - times[i]) / move, i, 0
    for r in range(k):
        prices[priced + r] += length * system[r, k]
    for i in range(count):
        times[i] += length * work[i, 2, 0]
    if closing >= 0:
        count = drop(first, times, jumps, owners, count, closing, into)
    return count, blind


@kernel
def drop(first: Array, times: Array, jumps: Array, owners: Indices, count: int, index: int, into: int) -> int:
    """Remove a switch, merging it into the start (-1), the next switch (1) or the end (0)."""
    gone, left, size = 1, 0.0, 0.0
    for c in range(len(first)):
        if into < 0:
            first[c] -= jumps[index, c]
        elif into > 0:
            jumps[index + 1, c] += jumps[index, c]
            left, size = left + abs(jumps[index + 1, c]), size + abs(jumps[index, c])
    if into > 0 and left <= 1e-14 * size:
        gone = 2
    for i in range(index, count - gone):
        times[i], owners[i] = times[i + gone], owners[i + gone]
        for c in range(len(first)):
            jumps[i, c] = jumps[i + gone, c]
    return count - gone
