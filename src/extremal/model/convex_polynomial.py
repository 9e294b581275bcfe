"""Show that a polynomial in several variables is convex, by writing its Hessian form as a sum of squares."""

from collections import Counter
from itertools import combinations_with_replacement
from math import factorial, prod

import numpy as np

from extremal.model.arrays import Array, Indices

_LARGEST_GRAM = 400


def shown_convex(exponents: Indices, weights: Array) -> bool:
    """Whether the sum of weights[i] · u^exponents[i] is provably convex, for every row of `weights`.

    The proof covers quadratics, sums of even powers of affine functions, and sums of such parts by degree.
    """
    weights = np.unique(weights, axis=0) if len(weights) > 1 else weights
    degrees = exponents.sum(axis=1)
    parts = [degrees == degree for degree in sorted(set(degrees.tolist()))]
    if all(_is_sum_of_squares(exponents[part], weights[:, part], shifted=False) for part in parts):
        return True
    if len(parts) > 1 and _is_sum_of_squares(exponents, weights, shifted=True):
        return True
    return _some_gram_fits(exponents, weights)


def hessians(exponents: Indices, weights: Array, points: Array) -> Array:
    """The Hessian at each row of `points`, with the same row of `weights`."""
    unit = np.eye(exponents.shape[1], dtype=np.intp)
    factors = exponents[:, :, None] * (exponents[:, None, :] - unit)
    lowered = np.maximum(exponents[:, None, None] - unit[:, None] - unit, 0)
    return np.asarray(
        np.einsum("nk,kij,nkij->nij", weights, factors, (points[:, None, None, None] ** lowered).prod(-1))
    )


def _gram_layout(exponents: Indices, shifted: bool) -> tuple[Indices, Array, Indices] | None:
    """For the Gram matrix over y_i · (a monomial of u): each entry's term, its share of that term, and its class.

    Entries of one class multiply the same monomial of the Hessian form y·H(u)y, so only their sum is fixed.
    """
    top, count = int(exponents.sum(axis=1).max()), exponents.shape[1]
    # The index `count` stands for the constant 1, which makes the polynomial homogeneous.
    halves = list(combinations_with_replacement(range(count + shifted), top // 2 - 1))
    basis = [(i, half) for i in range(count) for half in halves]
    if top % 2 or len(basis) > _LARGEST_GRAM:
        return None
    terms = {tuple(np.repeat(range(count), row).tolist()): k for k, row in enumerate(exponents)}
    term, share = np.full((len(basis),) * 2, -1), np.zeros((len(basis),) * 2)
    classes: dict[tuple[int, int, tuple[int, ...]], int] = {}
    label = np.zeros_like(term)
    for a, (i, left) in enumerate(basis):
        for b, (j, right) in enumerate(basis):
            whole = tuple(sorted((i, j, *left, *right)))
            term[a, b] = terms.get(tuple(index for index in whole if index < count), -1)
            share[a, b] = top * (top - 1) * _orderings(left) * _orderings(right) / _orderings(whole)
            label[a, b] = classes.setdefault((min(i, j), max(i, j), tuple(sorted(left + right))), len(classes))
    return term, share, label


def _orderings(indices: tuple[int, ...]) -> int:
    return factorial(len(indices)) // prod(map(factorial, Counter(indices).values()))


def _is_sum_of_squares(exponents: Indices, weights: Array, shifted: bool) -> bool:
    """Try the Gram matrix that shares each term evenly. For a power of an affine function it has rank one."""
    if (exponents > 0).sum(axis=1).max() == 1 and not shifted:
        return bool((weights >= 0).all() and (exponents.max() % 2 == 0 or not weights.any()))
    if exponents.sum(axis=1).max() == 2:
        outer = exponents[:, :, None] * (exponents[:, None] - np.eye(exponents.shape[1]))
        return _is_semidefinite((weights @ outer.reshape(len(outer), -1)).reshape(-1, *outer.shape[1:]))
    layout = _gram_layout(exponents, shifted)
    if layout is None:
        return False
    padded = np.pad(weights, ((0, 0), (0, 1)))
    return all(_is_semidefinite(padded[i : i + 64, layout[0]] * layout[1]) for i in range(0, len(padded), 64))


def _is_semidefinite(grams: Array, rounding: float = 1e-12) -> bool:
    diagonal = np.einsum("...ii->...i", grams)
    if (diagonal < 0).any() or grams[diagonal == 0].any():
        return False
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return bool(np.linalg.eigvalsh(grams / scale[..., None] / scale[..., None, :]).min() >= -rounding)


def _some_gram_fits(exponents: Indices, weights: Array) -> bool:
    """Search all Gram matrices, by alternating reflections, where the weights keep one direction."""
    largest = weights[abs(weights).sum(axis=1).argmax()]
    multiples = weights @ largest / (largest @ largest or 1.0)
    layout = _gram_layout(exponents, shifted=True)
    if (
        layout is None
        or multiples.min() < 0
        or abs(weights - np.outer(multiples, largest)).max() > 1e-13 * abs(largest).max()
    ):
        return False
    term, share, label = layout
    # Units that even out the weights, by least squares on their logarithms.
    used = largest != 0
    powers = np.column_stack([exponents, np.ones(len(exponents))])
    even = largest * np.exp(powers @ np.linalg.lstsq(powers[used], -np.log(abs(largest[used])))[0])
    gram = np.append(even, 0)[term] * share
    sums, live = np.bincount(label.ravel(), gram.ravel()), np.ones(len(gram), dtype=bool)
    for _ in range(len(gram)):
        # A diagonal entry that is alone in a class with sum zero must vanish, and its whole row with it.
        counts = np.bincount(label[np.ix_(live, live)].ravel(), minlength=len(sums))
        live &= (sums[label.diagonal()] != 0) | (counts[label.diagonal()] > 1)
    if sums[counts == 0].any() or len(gram) > 60:
        return False
    label, point = label[np.ix_(live, live)], gram[np.ix_(live, live)]
    for _ in range(3000):
        values, vectors = np.linalg.eigh(point)
        positive = (vectors * values.clip(0)) @ vectors.T
        if abs(sums - np.bincount(label.ravel(), positive.ravel(), len(sums))).max() <= 1e-13 * abs(sums).max():
            return True
        mirrored = 2 * positive - point
        point = positive + ((sums - np.bincount(label.ravel(), mirrored.ravel(), len(sums))) / counts.clip(1))[label]
    return False
