"""The inner loops of the semidefinite relaxation, in single precision. They suggest multipliers and prove nothing.

Each entry s_i becomes a row v_i of length at most 1, and the product s_i s_j becomes X_ij = v_i·v_j. A triangle is
three literals 2i + (1 if s_i is negated), in rising order. With a, b, c their values, 1 + ab + ac + bc >= 0.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from extremal.model.compiled import fast_kernel
from extremal.programs.nonconvex.box.lanes import WIDTH, add_scaled, dot, load, store, zeros

Singles: TypeAlias = NDArray[np.float32]
Whole: TypeAlias = int | np.intp  # a literal is passed as np.intp, lest Numba compile a kernel for that one value
Triangles: TypeAlias = NDArray[np.int32]

# The columns of `prices`, which has a row for each triangle.
MEAN, CURRENT, STEP = 0, 1, 2
_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-30)
_AVERAGING = np.float32(0.3)
_LEAST_MISS = np.float32(0.02)


@fast_kernel
def _row_times(left: Singles, row: int, right: Singles, column: Whole, count: Whole) -> Any:
    """left[row, :count] @ right[:count, column : column + WIDTH], in four sums that do not wait for one another."""
    a = b = c = d = zeros()
    for j in range(0, count, 4):
        a = add_scaled(a, left[row, np.uintp(j)], load(right, j, column))
        b = add_scaled(b, left[row, np.uintp(j + 1)], load(right, j + 1, column))
        c = add_scaled(c, left[row, np.uintp(j + 2)], load(right, j + 2, column))
        d = add_scaled(d, left[row, np.uintp(j + 3)], load(right, j + 3, column))
    return add_scaled(add_scaled(a, _ONE, b), _ONE, add_scaled(c, _ONE, d))


@fast_kernel
def sweep(
    weights: Singles, bend: Singles, vectors: Singles, pulls: Singles, overshoot: np.float32, times: Whole
) -> None:
    """Move each v_i past the maximum of 2 v_i·(W V)_i - bend_i |v_i|^2, and keep max(|(W V)_i|, bend_i) in `pulls`."""
    size = len(pulls)
    for _ in range(times):
        for i in range(size):
            pull = _row_times(weights, i, vectors, np.intp(0), size)
            length = np.sqrt(dot(pull, pull))
            pulls[i] = max(length, bend[i])
            moved = add_scaled(pull, -overshoot * pulls[i], load(vectors, i, 0))
            divisor = np.sqrt(dot(moved, moved))
            if length < bend[i]:
                divisor = max(divisor, (_ONE - overshoot) * bend[i])
            if divisor * divisor > _TINY:
                store(vectors, i, 0, add_scaled(zeros(), _ONE / divisor, moved))


@fast_kernel
def multiply(vectors: Singles, columns: Singles, products: Singles, size: int) -> None:
    """The upper triangle of X = V Vᵀ."""
    for i in range(size):
        for lane in range(WIDTH):
            columns[lane, i] = vectors[i, lane]
    for i in range(size):
        for start in range(i - i % WIDTH, size, WIDTH):
            store(products, i, start, _row_times(vectors, i, columns, start, np.intp(WIDTH)))


@fast_kernel
def reprice(weights: Singles, products: Singles, triangles: Triangles, prices: Singles, rate: np.float32) -> float:
    """Set each multiplier to its running mean plus a multiple of its triangle's miss, and return their sum.

    `weights` follows, so that it stays the objective plus the priced triangles.
    """
    total = np.float64(0)
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        i, j, k = np.uintp(a >> 1), np.uintp(b >> 1), np.uintp(c >> 1)
        ij, ik = np.float32(1 - 2 * ((a ^ b) & 1)), np.float32(1 - 2 * ((a ^ c) & 1))
        slack = _ONE + ij * products[i, j] + ik * products[i, k] + ij * ik * products[j, k]
        price = max(_ZERO, prices[t, MEAN] - rate * prices[t, STEP] * slack)
        change = price - prices[t, CURRENT]
        prices[t, CURRENT] = price
        prices[t, MEAN] += _AVERAGING * (price - prices[t, MEAN])
        total += price
        weights[i, j] += ij * change
        weights[j, i] += ij * change
        weights[i, k] += ik * change
        weights[k, i] += ik * change
        weights[j, k] += ij * ik * change
        weights[k, j] += ij * ik * change
    return float(total)


@fast_kernel
def iterate(
    weights: Singles,
    bend: Singles,
    vectors: Singles,
    pulls: Singles,
    columns: Singles,
    products: Singles,
    triangles: Triangles,
    prices: Singles,
    rates: Singles,
    overshoot: np.float32,
) -> float:
    """An augmented Lagrangian method with one sweep a step. Returns the sum of the multipliers."""
    total = 0.0
    for rate in rates:
        multiply(vectors, columns, products, len(pulls))
        total = reprice(weights, products, triangles, prices, rate)
        sweep(weights, bend, vectors, pulls, overshoot, np.intp(1))
    return total


@fast_kernel
def find_missed(products: Singles, size: int, triangles: Triangles, misses: Singles) -> int:
    """For each pair i < j, the triangle with some k > j that X misses most. Returns how many were written."""
    count = 0
    for i in range(size):
        for j in range(i + 1, size):
            # With ab = ±X_ij, the least of ac + bc over the sign of c is -|X_ik ± X_jk|.
            # The miss and k share one integer, so that the search runs on vector units.
            best = np.int32(0)
            for k in range(np.uintp(j + 1), np.uintp(size)):
                alike = abs(products[i, k] + products[j, k]) - products[i, j]
                unlike = abs(products[i, k] - products[j, k]) + products[i, j]
                best = max(best, np.int32(np.int32(max(alike, unlike) * np.float32(8192)) << 14 | np.int32(k)))
            miss, third = np.float32(best >> 14) / np.float32(8192) - _ONE, best & 16383
            if miss > _LEAST_MISS:
                both, apart = products[i, third] + products[j, third], products[i, third] - products[j, third]
                negated = abs(apart) + products[i, j] > abs(both) - products[i, j]
                triangles[count, 0], triangles[count, 1] = 2 * i, 2 * j + negated
                triangles[count, 2] = 2 * third + ((apart if negated else both) > 0)
                misses[count] = miss
                count += 1
    return count
