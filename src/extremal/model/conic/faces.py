"""Two sets that derive from a conic one: its endless directions, and the face that a set of multipliers exposes."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from extremal.model.arrays import Array, Indices, Matrix
from extremal.model.conic.affine import Affine, from_matrix, stack
from extremal.model.conic.cones import EXPONENTIAL, ConicSet, dual_reach


def directions(conic: ConicSet) -> ConicSet:
    """The directions in which the set has no end.

    A cone whose t or s is constant leaves only a flat piece, which is stated as rows so that solvers can cope.
    """
    constant = _constant_rows(conic)
    low, high = np.full((2, len(constant)), [[-np.inf], [np.inf]])
    kept = []
    for power, rows in conic.cone_rows():
        flat = constant[rows[:, :2]].any(axis=1)
        kept.append(rows[~flat])
        low[rows[flat, :2]], high[rows[flat, 2:]] = 0, 0
        if power == EXPONENTIAL:
            high[rows[flat, 1]] = 0
        else:
            low[rows[flat, 2:]] = 0
    stated = np.flatnonzero((np.isfinite(low) | np.isfinite(high)) & ~constant)
    ends = {name: _zeroed(getattr(conic, name)) for name in ("lower", "upper", "low", "high")}
    cone = replace(conic, cone_offset=0 * conic.cone_offset, implied=None, **ends)  # type: ignore[arg-type]
    return cone.with_rows(conic.cone_matrix[stated], low[stated], high[stated]).keeping_cones(kept)


def openings(conic: ConicSet) -> Matrix:
    """A row for each cone. Going far enough in a direction where that row rises makes room for any change in u."""
    constant = _constant_rows(conic)
    positive = constant & (conic.cone_offset > 0)
    picked, usable = [np.arange(0)], [np.zeros(0)]
    for power, rows in conic.cone_rows():
        by_t, by_s = positive[rows[:, 1]], positive[rows[:, 0]] & (power != EXPONENTIAL)
        picked.append(np.where(by_t, rows[:, 0], rows[:, 1]))
        usable.append(np.where(by_t | by_s, 1.0, 0.0))
    return sparse.diags_array(np.concatenate(usable)) @ sparse.csr_array(conic.cone_matrix)[np.concatenate(picked)]


def fadings(conic: ConicSet) -> Matrix:
    """A row for each cone. As that row rises, all that the cone asks is t > 0: so it is with exp(-x) and 1/x."""
    constant = _constant_rows(conic)
    picked, signs = [np.arange(0)], [np.zeros(0)]
    for power, rows in conic.cone_rows():
        picked.append(rows[:, 2] if power == EXPONENTIAL else rows[:, 1])
        by_u = power == EXPONENTIAL
        signs.append(np.where(constant[rows[:, 1:2] if by_u else rows[:, 2:]].all(axis=1), -1.0 if by_u else 1.0, 0.0))
    return sparse.diags_array(np.concatenate(signs)) @ sparse.csr_array(conic.cone_matrix)[np.concatenate(picked)]


def split_cones(conic: ConicSet, rising: Matrix, direction: Array) -> tuple[list[Indices], list[Indices]]:
    """Block by block, the lines of the cones whose row of `rising` rises along the direction, and of the others."""
    rises = rising @ direction > 1e-9 * (abs(rising) @ abs(direction))
    masks = np.split(rises, np.cumsum([block.number for block in conic.blocks], dtype=int))
    pairs = [(lines, mask) for (_, lines), mask in zip(conic.cone_rows(), masks, strict=False)]
    return [lines[mask] for lines, mask in pairs], [lines[~mask] for lines, mask in pairs]


def without_opened(conic: ConicSet, direction: Array) -> ConicSet:
    """The set less the cones that going along `direction` opens, as a growing x opens t <= log(x)."""
    return conic.keeping_cones(split_cones(conic, openings(conic), direction)[1])


def exposed_face(conic: ConicSet, rows: Array, cones: Array, rates: Array) -> ConicSet:
    """A set that holds every point at which each of these multipliers has a zero product with its slack."""
    face = replace(
        conic,
        lower=np.where(rates < 0, conic.upper, conic.lower),
        upper=np.where(rates > 0, conic.lower, conic.upper),
        low=np.where(rows > 0, conic.high, conic.low),
        high=np.where(rows < 0, conic.low, conic.high),
        implied=None,
    )
    values = from_matrix(conic.cone_matrix, conic.cone_offset)
    zero: list[Affine] = []
    nonnegative: list[Affine] = []
    for power, lines in conic.cone_rows():
        for line in lines[cones[lines].any(axis=1)]:
            t, s, u = (values.take(part) for part in (line[:1], line[1:2], line[2:]))
            zero += _touching(power, t, s, u, cones[line])
            nonnegative += [t, s, -u] if power == EXPONENTIAL and not cones[line[2]] else [t, s]
    for joined, room in ((stack(zero), 0.0), (stack(nonnegative), np.inf)):
        face = face.with_rows(joined.matrix(conic.size), -joined.offset, room - joined.offset)
    untouched: list[Indices] = [lines[~cones[lines].any(axis=1)] for _, lines in conic.cone_rows()]
    return face.keeping_cones(untouched)


def _touching(power: float, t: Affine, s: Affine, u: Affine, dual: Array) -> list[Affine]:
    """What vanishes where one cone touches the plane of its multiplier."""
    on_t, on_s, on_u = dual[0], dual[1], dual[2:]
    if power == EXPONENTIAL:
        height = -on_u[0] / on_t if on_u[0] else 0.0
        return [_balance(u, s * np.log(height)), _balance(t, s * height)] if height else [s, t * on_t]
    both = t * on_t + s * on_s
    if np.linalg.norm(on_u) <= (1 - 1e-9) * dual_reach(power, on_t, on_s):
        return [both, u]
    return [_balance(t * (on_t * (power - 1)), s * on_s), _balance(u, both * (-on_u / (on_u @ on_u)))]


def _balance(left: Affine, right: Affine) -> Affine:
    """left - right, without the coefficients that cancel up to rounding."""
    rest = (left - right).merged()
    sizes = (_absolute(left) + _absolute(right)).matrix(int(max(*left.columns, *right.columns, 0, 0)) + 1)
    real = abs(rest.weights) > 1e-12 * sizes[rest.rows, rest.columns] if len(rest.rows) else np.zeros(0, bool)
    offset = np.where(abs(rest.offset) > 1e-12 * (abs(left.offset) + abs(right.offset)), rest.offset, 0.0)
    return Affine(rest.rows[real], rest.columns[real], rest.weights[real], offset)


def _absolute(u: Affine) -> Affine:
    return replace(u, weights=abs(u.weights))


def _constant_rows(conic: ConicSet) -> NDArray[np.bool]:
    return np.asarray(abs(conic.cone_matrix) @ np.ones(conic.size) == 0)


def _zeroed(ends: Array) -> Array:
    return np.where(np.isfinite(ends), 0.0, ends)
