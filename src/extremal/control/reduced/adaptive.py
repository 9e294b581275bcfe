"""The adaptive (support) method, for  min c·x  with  A x = b  and  lower <= x <= upper.

It keeps a feasible x and a support: as many independent columns as there are rows. The support gives the potentials
ν and the cocontrol Δ = c - Aᵀν, and these a pseudocontrol that sits on the bounds which Δ prefers. The suboptimality
estimate β = Δ·(x - pseudocontrol) bounds the distance to the optimum. Each iteration changes the control, moving x
toward the pseudocontrol, and then the support, with a long step that passes many sign changes of Δ at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from extremal.model.arrays import Array, Indices
from extremal.model.compiled import fast_kernel, kernel

_ITERATIONS_A_FACTORISATION = 20
_RUNNING, _OPTIMAL = 0, 1


@dataclass
class SupportProgram:
    """The last len(b) columns are artificial: they absorb the miss in the first phase, and are then held at zero."""

    A: Array
    b: Array
    lower: Array
    upper: Array
    x: Array
    support: Indices
    iterations: int = 0

    def potentials(self, c: Array) -> Array:
        return np.asarray(np.linalg.solve(self.A[:, self.support].T, c[self.support]))

    def minimise(self, c: Array, floor: float, proceed: Callable[[float], bool], batch: int) -> None:
        """Iterate until β is zero or c·x <= floor. After each batch of iterations, `proceed(β)` may end the search."""
        rows, columns = self.A.shape
        pseudo, state = self.x.copy(), np.zeros(2)
        work, order, small = np.empty((4, columns)), np.empty(columns, np.intp), np.empty((3, rows))
        most = self.iterations + 200 + 60 * rows
        while self.iterations < most:
            inverse = np.ascontiguousarray(np.linalg.inv(self.A[:, self.support]))
            status = iterate(
                self.A, self.b, c, self.lower, self.upper, self.x, pseudo, self.support, inverse, floor,
                min(batch, _ITERATIONS_A_FACTORISATION), state, work, order, small,
            )  # fmt: skip
            self.iterations += int(state[1])
            if not proceed(float(state[0])) or status == _OPTIMAL:
                return


@fast_kernel
def iterate(
    A: Array, b: Array, c: Array, lower: Array, upper: Array, x: Array, pseudo: Array, support: Indices,
    inverse: Array, floor: float, count: int, state: Array, work: Array, order: Indices, small: Array,
) -> int:  # fmt: skip
    """`state` gets β and the number of changes of support."""
    rows, columns = A.shape
    cocontrol, direction, rest, column = work[0], work[1], small[0], small[1]
    state[1] = 0
    for _ in range(count):
        state[0] = _price(A, c, lower, upper, x, pseudo, support, inverse, cocontrol, small)
        if state[0] <= 0:
            return _OPTIMAL
        size = _complete(A, b, pseudo, support, inverse, rest)

        # Change of control: as far toward the pseudocontrol as the support's own bounds allow.
        theta, leaving, excess = 1.0, -1, 0.0
        for i in range(rows):
            j, length = support[i], 0.0
            for r in range(rows):
                length = max(length, abs(A[r, j]))
            edge = min(max(pseudo[j], lower[j]), upper[j])
            if abs(pseudo[j] - edge) * length <= 4e-15 * size:
                pseudo[j] = edge
                continue
            share = max(0.0, (edge - x[j]) / (pseudo[j] - x[j]))
            if leaving < 0 or share < theta or (share == theta and abs(pseudo[j] - edge) > abs(excess)):
                theta, leaving, excess = share, i, pseudo[j] - edge
        value = 0.0
        for j in range(columns):
            x[j] = min(max(pseudo[j] + (1 - theta) * (x[j] - pseudo[j]), lower[j]), upper[j])
            value += c[j] * x[j]
        state[0] *= 1 - theta
        if leaving < 0 or state[0] <= 0 or value <= floor:
            return _OPTIMAL

        # Change of support: the cocontrol leaves zero at the column that blocked the step.
        for j in range(columns):
            direction[j] = 0.0
        for r in range(rows):
            weight = -inverse[leaving, r] if excess > 0 else inverse[leaving, r]
            for j in range(columns):
                direction[j] += weight * A[r, j]
        for i in range(rows):
            direction[support[i]] = 0.0
        entering = _long_step(lower, upper, pseudo, work, order, abs(excess))
        if entering < 0:
            return _OPTIMAL
        pseudo[support[leaving]] = upper[support[leaving]] if excess > 0 else lower[support[leaving]]
        support[leaving] = entering
        _exchange(A, inverse, leaving, entering, column)
        state[1] += 1
    return _RUNNING


@fast_kernel
def _price(
    A: Array, c: Array, lower: Array, upper: Array, x: Array, pseudo: Array, support: Indices, inverse: Array,
    cocontrol: Array, small: Array,
) -> float:  # fmt: skip
    """Fill in the cocontrol and the pseudocontrol off the support, and return β."""
    rows, columns = A.shape
    potentials, residual = small[1], small[2]
    for r in range(rows):
        potentials[r] = 0.0
    for _ in range(2):  # the second pass refines the first
        for i in range(rows):
            residual[i] = c[support[i]]
            for r in range(rows):
                residual[i] -= potentials[r] * A[r, support[i]]
        for i in range(rows):
            for r in range(rows):
                potentials[r] += residual[i] * inverse[i, r]
    for j in range(columns):
        cocontrol[j] = c[j]
    for r in range(rows):
        potential = potentials[r]
        for j in range(columns):
            cocontrol[j] -= potential * A[r, j]
    for i in range(rows):
        cocontrol[support[i]] = 0.0
    beta = 0.0
    for j in range(columns):
        if abs(cocontrol[j]) <= 2e-15 * abs(c[j]):
            cocontrol[j] = 0.0
        pseudo[j] = lower[j] if cocontrol[j] > 0 else upper[j] if cocontrol[j] < 0 else pseudo[j]
        beta += cocontrol[j] * (x[j] - pseudo[j])
    return beta


@fast_kernel
def _complete(A: Array, b: Array, pseudo: Array, support: Indices, inverse: Array, rest: Array) -> float:
    """Give the pseudocontrol the values on the support that meet A x = b. Returns the size of the terms."""
    rows, columns = A.shape
    size = 0.0
    for _ in range(2):
        size = 0.0
        for r in range(rows):
            total, terms = b[r], abs(b[r])
            for j in range(columns):
                total -= A[r, j] * pseudo[j]
                terms += abs(A[r, j] * pseudo[j])
            rest[r], size = total, max(size, terms)
        for i in range(rows):
            for r in range(rows):
                pseudo[support[i]] += inverse[i, r] * rest[r]
    return size


@kernel
def _long_step(lower: Array, upper: Array, pseudo: Array, work: Array, order: Indices, slope: float) -> int:
    """The column at whose sign change the dual stops improving: a weighted median, found without sorting."""
    cocontrol, direction, steps, drops = work[0], work[1], work[2], work[3]
    largest, count = 0.0, 0
    for j in range(len(pseudo)):
        largest = max(largest, abs(direction[j]))
    for j in range(len(pseudo)):
        drop = direction[j] * (pseudo[j] - (lower[j] if direction[j] > 0 else upper[j]))
        if drop > 0 and abs(direction[j]) > 1e-13 * largest:
            order[count], steps[count], drops[count] = j, max(0.0, -cocontrol[j] / direction[j]), drop
            count += 1
    if count == 0:
        return -1
    first, last = 0, count - 1
    while first < last:
        pivot, left, right = steps[(first + last) // 2], first - 1, last + 1
        while True:
            left, right = left + 1, right - 1
            while steps[left] < pivot:
                left += 1
            while steps[right] > pivot:
                right -= 1
            if left >= right:
                break
            steps[left], steps[right] = steps[right], steps[left]
            drops[left], drops[right] = drops[right], drops[left]
            order[left], order[right] = order[right], order[left]
        passed = 0.0
        for i in range(first, right + 1):
            passed += drops[i]
        if passed >= slope:
            last = right
        else:
            first, slope = right + 1, slope - passed
    for i in range(first):
        pseudo[order[i]] = lower[order[i]] if direction[order[i]] > 0 else upper[order[i]]
    return int(order[first])


@kernel
def _exchange(A: Array, inverse: Array, leaving: int, entering: int, column: Array) -> None:
    rows = len(inverse)
    for i in range(rows):
        column[i] = 0.0
        for r in range(rows):
            column[i] += inverse[i, r] * A[r, entering]
    for r in range(rows):
        pivot = inverse[leaving, r] / column[leaving]
        for i in range(rows):
            inverse[i, r] -= column[i] * pivot
        inverse[leaving, r] = pivot
