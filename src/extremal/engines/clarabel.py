"""Clarabel, for convex quadratic and cone programs."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import clarabel
import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Matrix

# A kind with its number of rows. A power cone gives its exponent instead; it and an exponential cone have three rows.
ConeKind: TypeAlias = tuple[Literal["zero", "nonnegative", "second-order", "exponential", "power"], float]
Ending: TypeAlias = Literal["solved", "infeasible", "unbounded", "failed"]

_ENDINGS: dict[str, Ending] = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}


class ConeAnswer(NamedTuple):
    """The engine's word, which proves nothing until it is checked. After "failed" the arrays hold the last iterate.

    When solved, P x + q + A.T @ dual = 0. When infeasible, A.T @ dual = 0 and b·dual < 0. When unbounded, x is a ray.
    """

    status: Ending
    x: Array
    dual: Array
    slack: Array
    iterations: int
    detail: str  # Clarabel's own name for the ending


def solve_cones(
    P: Matrix | None,
    q: Array,
    A: Matrix,
    b: Array,
    cones: Sequence[ConeKind],
    *,
    tolerance: float = 1e-9,
    seconds: float = np.inf,
    **settings: Any,
) -> ConeAnswer:
    """Minimise x·Px / 2 + q·x with b - A x in the cones, for a symmetric P. `settings` are Clarabel's own."""
    options = clarabel.DefaultSettings()
    options.verbose, options.time_limit = False, max(seconds, 1e-3)
    options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = tolerance
    for name, value in settings.items():
        setattr(options, name, value)
    upper = sparse.csc_matrix((len(q), len(q))) if P is None else sparse.csc_matrix(sparse.triu(P))
    rows = sparse.csc_matrix(A)
    rows.sum_duplicates()
    try:
        found = clarabel.DefaultSolver(upper, q, rows, b, [_cone(*each) for each in cones if each[1]], options).solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how a numerical breakdown in Rust arrives
            raise
        return ConeAnswer("failed", np.full(len(q), np.nan), np.zeros(len(b)), np.zeros(len(b)), 0, str(error))
    detail = str(found.status)
    x, dual, slack = np.array(found.x), np.array(found.z), np.array(found.s)
    return ConeAnswer(_ENDINGS.get(detail, "failed"), x, dual, slack, found.iterations, detail)


def _cone(kind: str, size: float) -> Any:
    if kind == "exponential":
        return clarabel.ExponentialConeT()
    if kind == "power":
        return clarabel.PowerConeT(size)
    make = {"zero": clarabel.ZeroConeT, "nonnegative": clarabel.NonnegativeConeT}.get(kind, clarabel.SecondOrderConeT)
    return make(int(size))
