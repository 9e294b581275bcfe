"""Recompute a bound from the support planes that enclose a set."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from extremal.model.arrays import Array, dense
from extremal.model.batches import values_at
from extremal.model.forms import linear_forms, on_entries
from extremal.model.functions import Function, Ratio
from extremal.verify.findings import Verification

# From directions, one a row, and the proof saved with each, to heights that the set does not pass.
SupportHeights: TypeAlias = Callable[[Array, list[Any]], Array]

_SLACK = 1e-8  # of the bound
_NOISE = 1e-10  # of the size of the function over the enclosure
_MOST_CORNERS = 1_000_000


def check_enclosure(
    function: Function,
    sign: int,
    bound: float,
    certificate: dict[str, Any],
    support_heights: SupportHeights,
    findings: Verification,
    name: str = "the objective",
) -> bool:
    """Check that sign·(numerator - bound·denominator) is not negative at any corner of the enclosure.

    That proves the bound if this function is concave and the denominator is positive, which the caller checks.
    """
    outputs, normals = np.array(certificate["outputs"], float), np.array(certificate["normals"], float)
    reduced = in_outputs(function, certificate)
    if reduced is None:
        return findings.require(False, "", f"{name} depends on more than the outputs that the certificate encloses")
    saved = np.array(certificate["heights"], float)
    heights = np.maximum(saved, support_heights(normals @ outputs, certificate["proofs"]))
    inside = np.array(certificate["inside"], float)
    if certificate["corners"] > _MOST_CORNERS and len(inside) > 3 and len(normals) > 200:
        findings.trusted.append("the enclosure has too many corners to list again: its bound is the solver's word")
        held = (heights - saved <= _SLACK * (abs(saved) + abs(saved - normals @ inside))).all()
        return findings.require(held, f"{len(normals)} planes enclose the set", "a plane cuts into the set")
    corners = _corners(normals, heights, inside) if np.isfinite(heights).all() else None
    if corners is None:
        return findings.require(False, "", "the planes of the certificate do not enclose the set")
    above, below = _parts(reduced, corners, inside)
    excess = sign * (bound * below - above)
    allowed = _SLACK * abs(bound * below) + _NOISE * (abs(above) + abs(bound * below)).mean()
    return findings.require(
        (excess <= allowed).all(),
        f"{len(normals)} support planes, with heights recomputed, enclose the set in {len(inside)} dimensions, "
        f"and at none of the corners does {name} pass {bound:.10g}",
        f"{name} passes {bound:.10g} at a corner of the enclosure",
    )


def in_outputs(function: Function, certificate: dict[str, Any]) -> Function | None:
    """The function of the certificate's outputs, if it depends on nothing else."""
    outputs, entries = np.array(certificate["outputs"], float), np.array(certificate["entries"], np.intp)
    size = outputs.shape[1]
    if function.size not in (None, size) or len(set(entries.tolist())) != len(outputs) or entries.min() < 0:
        return None
    forms = linear_forms(function, size)
    for first in range(0, forms.shape[0], 1000):
        rows = dense(forms[first : first + 1000])
        # Rounding in an output is measured against the largest entry of its column, in balanced units.
        units = abs(forms[:, entries]).sum(axis=0) + 1e-300
        scale = np.outer((abs(rows[:, entries]) / units).sum(axis=1), units @ abs(outputs))
        if not (abs(rows - rows[:, entries] @ outputs) <= 1e-10 * scale).all():
            return None
    return function if np.array_equal(entries, np.arange(size)) else on_entries(function, entries, size)


def _corners(normals: Array, heights: Array, inside: Array) -> Array | None:
    """The corners of normals @ y <= heights, or None if that is unbounded.

    Seen from `inside`, each plane is a point of the polar polytope, and each facet of that is a corner.
    """
    from scipy.spatial import ConvexHull, QhullError

    # Raising a plane is always safe, and gives a flat polytope some thickness.
    room = heights - normals @ inside
    room = np.maximum(room, 1e-13 * (abs(normals) @ _reach(normals, heights, inside)) + 1e-150)
    polar = normals / room[:, None]
    if len(inside) == 1:
        return inside + 1 / np.array([[polar.max()], [polar.min()]]) if polar.min() < 0 < polar.max() else None
    units = abs(polar).max(axis=0)
    if not units.all():
        return None
    _, lengths, axes = np.linalg.svd(polar / units, full_matrices=False)
    frame = axes.T / lengths / units[:, None]
    polar = polar @ frame
    try:
        hull = ConvexHull(polar, qhull_options="QJ Pp")
    except QhullError:
        return None
    if not (hull.equations[:, -1] < 0).all():
        return None
    corners = hull.equations[:, :-1] / -hull.equations[:, -1:]
    # Qhull shakes its input a little, so each corner is pushed out until it reaches all its own planes.
    reached = np.min([np.vecdot(polar[planes], corners) for planes in hull.simplices.T], axis=0)
    return inside + (corners / reached[:, None]) @ frame.T if (reached > 0).all() else None


def _reach(normals: Array, heights: Array, inside: Array) -> Array:
    """The size of each output on the set, which the planes along its axis show."""
    along_axis = (normals != 0) & (np.count_nonzero(normals, axis=1) == 1)[:, None]
    ends = np.divide(heights[:, None], normals, out=np.zeros(normals.shape), where=along_axis)
    return np.asarray(np.maximum(abs(ends).max(axis=0), abs(inside)))


def _parts(function: Function, corners: Array, inside: Array) -> tuple[Array, Array]:
    if isinstance(function, Ratio):
        return _values(function.numerator, corners, inside), _values(function.denominator, corners, inside)
    return _values(function, corners, inside), np.ones(len(corners))


def _values(function: Function, corners: Array, inside: Array) -> Array:
    """Where the set touches the edge of the function's domain, rounding can leave a corner just outside."""
    with np.errstate(all="ignore"):
        values = np.array(values_at(function, corners))
        for share in (1e-12, 1e-10, 1e-9):
            rows = np.flatnonzero(~np.isfinite(values))
            values[rows] = values_at(function, corners[rows] + share * (inside - corners[rows]))
    return np.where(np.isfinite(values), values, np.nan)
