"""Integrate x' = A(t) x + f(t) by Gauss collocation, which stiffness does not slow, on a mesh refined to rounding."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy import linalg

from extremal.model.arrays import Array, dense
from extremal.model.bernstein import along
from extremal.model.coefficient import Coefficient
from extremal.model.piecewise import Piecewise, gauss_rule
from extremal.verify.control.polynomials import from_series, merge

_RESOLVED = 1e-12  # the size of a piece's last coefficients; the error at its ends is far smaller
_MOST_VALUES = 60_000_000
_FEW_STATES = 16  # up to here, solving a piece's whole system costs less than iterating


@dataclass(frozen=True)
class Events:
    """At a time in `restarts` the solution starts again from the given value. After that, any of `jumps` is added."""

    restarts: dict[float, Array] = field(default_factory=dict)
    jumps: dict[float, Array] = field(default_factory=dict)
    least_size: Array | float = 0.0  # where the forcing cancels, the size below which an entry is only its rounding


class Solution(NamedTuple):
    path: Piecewise
    last: Array
    size: Array  # the greatest magnitude of each entry
    defect: float  # the sum of the mismatches at the restarts, as a share of `size`


def integrate(
    A: Coefficient, forcing: Callable[[Array], Array], breaks: Array, first: Array, events: Events | None = None
) -> Solution:
    """From `first` at breaks[0]. `A` and `forcing`, a function of a vector of times, are smooth between breaks."""
    events = events or Events()
    breaks = merge(breaks[0], breaks[-1], breaks, np.array([*events.restarts, *events.jumps]))
    scale, rates = balancing(A, breaks), np.linalg.eigvals(_samples(A, breaks)).ravel()
    breaks = _graded(breaks, np.asarray(rates, dtype=complex))
    stages = 16 if len(breaks) < 4000 or np.median(np.diff(breaks)) * abs(rates).max() > 0.1 else 6
    march = _varying(A, scale) if A.varies else _constant(dense(A.constant), scale)
    nodes, _, _, to_series = _rule(stages)
    while len(breaks) * stages * len(first) < _MOST_VALUES:
        lengths = np.diff(breaks)
        times = breaks[:-1, None] + lengths[:, None] * nodes
        pushes = forcing(times.ravel()).reshape(*times.shape, -1) / scale
        kept, added = _links(breaks, first, events)
        values, ends = march(times, lengths, pushes, kept, added[:-1] / scale)
        if not np.isfinite(values).all():
            raise ArithmeticError("the motion overflows")
        series = along(to_series, values)
        size = np.maximum(abs(values).max(axis=(0, 1)), events.least_size / scale)
        rough = _rough(series, size, breaks)
        if not rough.any():
            restarted = np.flatnonzero(~kept)[1:]
            given = np.array([events.restarts[t] for t in breaks[restarted]]).reshape(-1, len(first))
            misses = abs(ends[restarted - 1] - given / scale).sum(axis=0) / (size + 1e-5 * size.max() + 1e-300)
            last = ends[-1] * scale + added[-1]
            return Solution(from_series(breaks, series * scale), last, size * scale, float(misses.max()))
        breaks = np.union1d(breaks, (breaks[:-1] + lengths / 2)[rough])
    raise ArithmeticError("the motion is too long or too rough to integrate")


def integrate_adjoint(
    A: Coefficient, forcing: Callable[[Array], Array], breaks: Array, last: Array, events: Events | None = None
) -> Solution:
    """-p' = A.T p + forcing, backward from `last` at breaks[-1]."""
    events = events or Events()
    if A.constant is None:
        mirrored = Coefficient(A.name, A.shape, function=lambda times: A.at(-times).swapaxes(1, 2))
    else:
        mirrored = Coefficient(A.name, A.shape, A.constant.T)
    restarts, jumps = ({-t: value for t, value in each.items()} for each in (events.restarts, events.jumps))
    events = Events(restarts, jumps, events.least_size)
    found = integrate(mirrored, lambda times: forcing(-times), -breaks[::-1], last, events)
    signs = (-1.0) ** np.arange(found.path.degree + 1)
    return found._replace(path=Piecewise(-found.path.breaks[::-1], found.path.coefficients[::-1] * signs[:, None]))


def balancing(A: Coefficient, breaks: Array) -> Array:
    """Units for the states in which the rows and columns of A are alike in size."""
    return np.asarray(linalg.matrix_balance(abs(_samples(A, breaks)).max(axis=0), permute=False, separate=True)[1][0])


def _samples(A: Coefficient, breaks: Array) -> Array:
    return A.at(np.linspace(breaks[0], breaks[-1], 9)[1::2] if A.varies else breaks[:1])


def apply(matrix: Coefficient, times: Array, vectors: Array, *, transposed: bool = False) -> Array:
    """matrix(t) @ vector for each time, or with the transposed matrix."""
    if matrix.constant is not None:
        return np.asarray(vectors @ (matrix.constant if transposed else matrix.constant.T))
    return np.asarray(np.einsum("tij,ti->tj" if transposed else "tij,tj->ti", matrix.at(times), vectors))


@cache
def _rule(stages: int) -> tuple[Array, Array, Array, Array]:
    """On [0, 1]: Gauss nodes and weights, the integrals up to each node, and values at 0 and the nodes to a series."""
    nodes, weights = gauss_rule(stages)
    z = 2 * nodes - 1
    antiderivatives = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(z, stages - 1)), lbnd=-1, scl=0.5)
    to_series = np.linalg.inv(chebyshev.chebvander(np.append(-1, z), stages))
    return nodes, weights, np.asarray(chebyshev.chebvander(z, stages) @ antiderivatives, float), to_series.astype(float)


def _graded(breaks: Array, rates: NDArray[np.complex128]) -> Array:
    """Short pieces after each break, which lengthen as the modes that it excites die away."""
    rates = rates[abs(rates) > 0]
    lengths, offsets = np.diff(breaks), [0.0]
    while len(rates) and offsets[-1] < lengths.max():
        fading = np.exp(np.clip(-rates.real * offsets[-1] / 16, 0, 200))
        offsets.append(offsets[-1] + 3 * (fading / abs(rates)).min())
        if len(offsets) > 1_000_000:
            raise ArithmeticError("the motion is too fast to integrate over this horizon")
    counts = np.searchsorted(offsets, lengths * (1 - 1e-9))
    within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    return np.union1d(breaks, np.repeat(breaks[:-1], counts) + np.array(offsets)[within])


def _links(breaks: Array, first: Array, events: Events) -> tuple[NDArray[np.bool_], Array]:
    """Piece k starts from added[k], plus the end of the piece before it where kept[k]."""
    kept, added = np.arange(len(breaks) - 1) > 0, np.zeros((len(breaks), len(first)))
    added[0] = first
    for t, value in events.restarts.items():
        if breaks[0] < t < breaks[-1]:
            kept[breaks.searchsorted(t)], added[breaks.searchsorted(t)] = False, value
    for t, value in events.jumps.items():
        added[breaks.searchsorted(t)] += value
    return kept, added


def _rough(series: Array, size: Array, breaks: Array) -> NDArray[np.bool_]:
    # Rounding in the large entries leaks into the small ones, and the rounding of time shows in proportion to slope.
    blur = np.spacing(abs(breaks[[0, -1]]).max()) / np.diff(breaks)[:, None]
    allowed = _RESOLVED * (size + 1e-2 * size.max()) + 16 * blur * abs(series[:, 1:]).sum(axis=1)
    return np.asarray((abs(series[:, -2:]).max(axis=1) > allowed).any(axis=1))


# From times, lengths, forcing, kept and added: the values at each piece's start and nodes, and at its end.
_March = Callable[[Array, Array, Array, NDArray[np.bool_], Array], tuple[Array, Array]]


def _constant(A: Array, scale: Array) -> _March:
    """In Schur's triangular form each entry is a scalar equation, forced by the later ones, for all pieces at once."""
    triangle, basis = linalg.schur(A * scale / scale[:, None], output="complex")

    def march(
        times: Array, lengths: Array, pushes: Array, kept: NDArray[np.bool_], added: Array
    ) -> tuple[Array, Array]:
        _, weights, integrals, _ = _rule(times.shape[1])
        steps, rotation = linalg.schur(integrals, output="complex")
        rows = np.tensordot(basis.conj().T, pushes, (1, 2))
        starts, ends = basis.conj().T @ added.T, np.zeros((len(A), len(times)), complex)
        for i in reversed(range(len(A))):
            push = rows[i] + np.tensordot(triangle[i, i + 1 :], rows[i + 1 :], 1)
            z = lengths * triangle[i, i]
            # The values at the nodes are free · start + forced, where (1 - z · integrals) acts on each.
            sides = np.stack([np.ones_like(push), lengths[:, None] * push @ integrals.T])
            free, forced = _shifted_solve(steps, z, sides @ rotation.conj()) @ rotation.T
            gain, gift = _end_values(np.ones(len(z)), free), _end_values(np.zeros(len(z)), forced)
            mild = abs(z) < 4
            gain = np.where(mild, np.exp(z * mild), gain)
            gift = np.where(mild, (z[:, None] * forced + lengths[:, None] * push) @ weights, gift)
            starts[i, 1:] += kept[1:] * gift[:-1]
            band = np.array([np.ones_like(gain), -np.append(kept[1:], False).astype(float) * gain])
            starts[i] = linalg.lapack.ztbtrs(band, starts[i][:, None], uplo="L")[0][:, 0]
            rows[i], ends[i] = free * starts[i][:, None] + forced, gain * starts[i] + gift
        values = np.tensordot(np.concatenate([starts[:, :, None], rows], axis=2), basis, (0, 1))
        return values.real, (basis @ ends).real.T

    return march


def _shifted_solve(triangle: Array, z: Array, sides: Array) -> Array:
    """Solve (1 - z[k] · triangle) y = sides[:, k] for every k, in place."""
    for j in reversed(range(len(triangle))):
        sides[..., j] = (sides[..., j] + z * (sides[..., j + 1 :] @ triangle[j, j + 1 :])) / (1 - z * triangle[j, j])
    return sides


def _end_values(starts: Array, at_nodes: Array) -> Array:
    to_end = _rule(at_nodes.shape[1])[3].sum(axis=0)
    return np.asarray(starts + np.tensordot(at_nodes - starts[:, None], to_end[1:], (1, 0)))


def local_changes(matrices: Array, pushes: Array, lengths: Array) -> Array:
    """How far x moves from the start of each piece to each node, as a matrix that acts on (that start, 1).

    `matrices` and `pushes` hold A and f at the nodes. The first row of the result is for the start itself.
    """
    count, stages, n = pushes.shape
    changes = np.zeros((count, stages + 1, n, n + 1))
    batch = max(1, 2_000_000 // (stages * n) ** 2)
    for part in (slice(low, low + batch) for low in range(0, count, batch)):
        integrals = lengths[part, None, None] * _rule(stages)[2]
        coupling = np.einsum("kij,kjab->kiajb", integrals, matrices[part]).reshape(-1, stages * n, stages * n)
        sides = np.concatenate([matrices[part], pushes[part, :, :, None]], axis=3)
        sides = np.einsum("kij,kjab->kiab", integrals, sides).reshape(-1, stages * n, n + 1)
        changes[part, 1:] = np.linalg.solve(np.eye(stages * n) - coupling, sides).reshape(-1, stages, n, n + 1)
    return changes


def _changes_from(start: Array, matrices: Array, pushes: Array, length: float) -> Array:
    """The same for one piece and one start, by Picard's iteration unless the piece is too stiff for it."""
    integrals = length * _rule(len(pushes))[2]
    term = integrals @ (matrices @ start + pushes)
    total, first = term.copy(), abs(term).max()
    for _ in range(60):
        term = integrals @ (matrices @ term[:, :, None])[:, :, 0]
        total += term
        if abs(term).max() <= 1e-18 * first:
            return np.asarray(total)
        if not abs(term).max() < 30 * first:
            break
    return np.asarray(local_changes(matrices[None], pushes[None], np.array([length]))[0, 1:] @ np.append(start, 1))


def transitions(A: Coefficient, breaks: Array) -> Piecewise:
    """The transition matrix from the start of each piece, for pieces so short that no mode changes much."""
    nodes, _, _, to_series = _rule(16)
    lengths, n = np.diff(breaks), A.shape[0]
    times = breaks[:-1, None] + lengths[:, None] * nodes
    scale = balancing(A, breaks)
    matrices = A.at(times.ravel()).reshape(*times.shape, n, n) * scale / scale[:, None]
    values = np.eye(n) + local_changes(matrices, np.zeros((*times.shape, n)), lengths)[..., :n]
    return from_series(breaks, along(to_series, values * scale[:, None] / scale))


def _varying(A: Coefficient, scale: Array) -> _March:
    """One linear system a piece gives the values at its nodes as an affine function of its start."""
    n = len(scale)

    def march(
        times: Array, lengths: Array, pushes: Array, kept: NDArray[np.bool_], added: Array
    ) -> tuple[Array, Array]:
        stages = times.shape[1]
        values, ends = np.zeros((len(times), stages + 1, n)), np.zeros((len(times), n))
        batch = max(1, 2_000_000 // (stages * n * n))
        for low in range(0, len(times), batch):
            part = slice(low, low + batch)
            matrices = A.at(times[part].ravel()).reshape(-1, stages, n, n) * scale / scale[:, None]
            if n > _FEW_STATES:
                for k, own in enumerate(matrices, low):
                    values[k] = start = added[k] + ends[k - 1] * kept[k]
                    values[k, 1:] += _changes_from(start, own, pushes[k], lengths[k])
                    ends[k] = _end_values(values[k, :1], values[k, None, 1:])[0]
                continue
            changes = local_changes(matrices, pushes[part], lengths[part])
            for k, to_end in enumerate(_end_values(changes[:, 0], changes[:, 1:]), low):
                values[k] = start = added[k] + ends[k - 1] * kept[k]
                ends[k] = start + to_end[:, :n] @ start + to_end[:, n]
            values[part] += np.einsum("kiab,kb->kia", changes[..., :n], values[part, 0]) + changes[..., n]
        return values, ends

    return march
