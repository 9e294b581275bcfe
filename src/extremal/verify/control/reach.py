"""The support function of the reachable set, recomputed from dual certificates for many directions at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from extremal.model.arrays import Array
from extremal.model.bernstein import control_points
from extremal.model.constraints import FEASIBILITY
from extremal.model.control_problem import ControlProblem
from extremal.model.piecewise import DEGREE
from extremal.verify.control.integration import apply, integrate_adjoint
from extremal.verify.control.lagrangian import PRECISION, VANISHING, Lagrangian, input_rate_size, least_at_start
from extremal.verify.control.least_integral import least_integrals
from extremal.verify.control.pointwise import Form, Minimum
from extremal.verify.control.polynomials import PRODUCT_DEGREE, interpolate, merge, step_integrals
from extremal.verify.control.replay import problem_mesh
from extremal.verify.control.shapes import Terms, multiplier_terms

_MOST_NUMBERS = 4_000_000


def support_heights(
    problem: ControlProblem, directions: Array, proofs: Sequence[Any], grid: int | None = None
) -> tuple[Array, Array]:
    """For each row d, a height that d·x(T) never passes and the size of its terms.

    `proofs[i]` is None, or the dual certificate of minimising -d·x(T).
    """
    proofs = [proof or {} for proof in proofs]
    finals = [multiplier_terms(problem.final, proof.get("final")) for proof in proofs]
    alone = np.array([_needs_its_own_costate(proof) for proof in proofs], dtype=bool)
    least, sizes = np.zeros(len(directions)), np.zeros(len(directions))
    for i in np.flatnonzero(alone):
        lagrangian = Lagrangian(problem, proofs[i], problem.end, Terms(-directions[i], 0.0, abs(directions[i]), 0.0))
        least[i], sizes[i] = lagrangian.least(grid) if lagrangian.adjoint.defect <= FEASIBILITY else (-np.inf, 0.0)
    shared = np.flatnonzero(~alone)
    if len(shared):
        costates = np.array([finals[i].slope - directions[i] for i in shared])
        found = _least_together(problem, costates, [proofs[i].get("initial") for i in shared], grid)
        least[shared], sizes[shared] = found + np.array([(finals[i].constant, finals[i].size) for i in shared]).T
    return -least, sizes


def _needs_its_own_costate(proof: dict[str, Any]) -> bool:
    restarts = (proof.get("checkpoints") or {}).get("costates")
    return any(each is not None for each in (restarts, proof.get("limit_density"), proof.get("limit_atoms")))


def _least_together(problem: ControlProblem, costates: Array, initials: list[Any], grid: int | None) -> Array:
    """The adjoint equation is linear, so it is integrated only for a basis of the final costates."""
    system, mesh = problem.system, problem_mesh(problem, problem.end)
    mixtures, basis = _spanning(costates)
    solutions = [integrate_adjoint(system.A, lambda t: np.zeros((len(t), system.states)), mesh, p) for p in basis]
    breaks = merge(problem.start, problem.end, *(each.path.breaks for each in solutions))

    def rates(times: Array) -> Array:
        values = [each.path(times) for each in solutions]
        pushes = [apply(system.B, times, p, transposed=True) for p in values]
        drifts = [(p * system.c.at(times)).sum(axis=1, keepdims=True) for p in values]
        return np.concatenate([pushes, drifts], axis=2).swapaxes(0, 1)

    both = interpolate(rates, breaks, PRODUCT_DEGREE if system.B.varies or system.c.varies else DEGREE)
    costate_sizes = abs(mixtures) @ np.array([each.size for each in solutions])
    costate_sizes += 1e-5 * costate_sizes.max(axis=1, keepdims=True)
    units = costate_sizes.max(axis=1) + 1e-300
    rate_size = input_rate_size(problem, breaks, (costate_sizes / units[:, None]).max(axis=0))
    minimum = Minimum(problem.controls, Form(), VANISHING * rate_size)
    if grid:
        lengths = np.full(grid, (problem.end - problem.start) / grid)
        points = (step_integrals(both, grid) / lengths[0])[:, None, :, :-1]
    else:
        lengths, points = both.lengths, control_points(both)[..., :-1]
    batches = np.array_split(mixtures / units[:, None], 1 + len(mixtures) * points[:, :, 0].size // _MOST_NUMBERS)
    pushed = np.hstack([_least_pushes(minimum, points, lengths, batch) for batch in batches if len(batch)]) * units
    drift = mixtures @ both.integrals()[..., -1].sum(axis=0)
    at_start = mixtures @ np.array([each.last for each in solutions])
    starts = [least_at_start(problem, *each) for each in zip(initials, at_start, costate_sizes, strict=True)]
    return np.asarray(pushed + np.array([drift, abs(drift)]) + np.array(starts).T)


def _least_pushes(minimum: Minimum, points: Array, lengths: Array, mixtures: Array) -> Array:
    mixed = np.tensordot(mixtures, points, (1, 2))
    flat = mixed.reshape(len(mixtures) * len(points), points.shape[1], points.shape[3])
    sampled = np.nan_to_num(abs(minimum.at(flat.mean(axis=1))), posinf=0).reshape(len(mixtures), -1) @ lengths
    tolerance = np.repeat(100 * PRECISION * sampled, len(points))
    integrals = least_integrals(minimum, flat, np.tile(lengths, len(mixtures)), tolerance).reshape(len(mixtures), -1)
    return np.array([integrals.sum(axis=1), abs(integrals).sum(axis=1)])


def _spanning(rows: Array) -> tuple[Array, Array]:
    """rows = mixtures @ basis, with few rows in the basis."""
    scale = abs(rows).max(axis=0)
    used = np.flatnonzero(scale)
    if len(used) <= 8:
        used = used if len(used) else np.zeros(1, np.intp)
        return rows[:, used], np.eye(rows.shape[1])[used]
    scaled = rows[:, used] / scale[used]
    _, values, vectors = linalg.svd(scaled / (abs(scaled).max(axis=1, keepdims=True) + 1e-300), full_matrices=False)
    vectors = vectors[values > 1e-14 * values[0]]
    basis = np.zeros((len(vectors), rows.shape[1]))
    basis[:, used] = vectors * scale[used]
    return scaled @ vectors.T, basis
