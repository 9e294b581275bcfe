"""Take an interior-point answer of a quadratic program to full precision, by solving on its active set.

Where a slack and its multiplier both vanish, as they do at a junction, an interior-point method leaves the square
root of its tolerance in each.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from extremal.engines.clarabel import ConeAnswer
from extremal.model.arrays import Array, Matrix

_PROXIMITY = 1e-12  # keeps whatever the active set leaves open near the answer given
_ROUNDS = 6


def polished(P: Matrix, q: Array, A: Matrix, b: Array, equal: Array, answer: ConeAnswer) -> ConeAnswer:
    """`equal` marks the equalities among the rows of A x <= b. If no active set fits, the answer stands."""
    if np.minimum(answer.slack, answer.dual)[~equal].max(initial=0) < 1e-11:
        return answer
    A, active = A.tocsr(), equal | (answer.dual > answer.slack)
    for _ in range(_ROUNDS):
        found = _on_active_set(P, q, A[active], b[active], np.append(answer.x, answer.dual[active]))
        if found is None:
            break
        x, dual = found[: len(q)], np.zeros(len(b))
        dual[active] = found[len(q) :]
        slack = b - A @ x
        broken, pulling = ~active & (slack < -1e-12), ~equal & (dual < -1e-15)
        if not (broken.any() or pulling.any()):
            if abs(slack[active]).max() > 1e-12 or abs(P @ x + q + dual @ A).max() > 1e-13 * max(1, abs(dual).max()):
                break
            return answer._replace(x=x, dual=np.where(equal, dual, dual.clip(min=0)), slack=slack * ~active)
        active = (active | broken) & ~pulling
    return answer


def _on_active_set(P: Matrix, q: Array, A: Matrix, b: Array, start: Array) -> Array | None:
    system = sparse.block_array([[P, A.T], [A, None]], format="csc")
    shift = sparse.diags_array(np.repeat([1e-2 * _PROXIMITY, -_PROXIMITY], [len(q), len(b)]))
    try:
        factors = splu(sparse.csc_array(system + shift))
    except RuntimeError:
        return None
    right = np.append(-q, b)
    for _ in range(4):
        start = start + factors.solve(right - system @ start)
    return start if np.isfinite(start).all() else None
