"""Evaluate formulas in t alone at many times at once, and find the times at which they jump, kink or spike."""

from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from extremal.files.limits import quoted
from extremal.files.syntax import shapes, trees
from extremal.model.arrays import Array, dense
from extremal.model.errors import ProblemError
from extremal.model.evaluation import apply, evaluate
from extremal.model.expression import Expression
from extremal.model.piecewise import fit

_REDUCTIONS: dict[str, Any] = {"sum": np.sum, "norm": np.linalg.norm, "min": np.min, "max": np.max}
_FIRST_PIECES = 8


def at_times(node: Expression, times: Array) -> Array:
    """The entries of the formula, one row a time."""
    with np.errstate(all="ignore"):
        return np.broadcast_to(_stack(node, times), (len(times), *node.shape)).reshape(
            len(times), int(np.prod(node.shape))
        )


def _stack(node: Expression, times: Array) -> Any:
    """The values along a first axis of time, which has length 1 for a constant."""
    if not node.args:
        return times if node.op == "t" else np.asarray(dense(evaluate(node)))[None]
    args = [_stack(arg, times) for arg in node.args]
    if node.op == "index":
        return args[0][:, *np.index_exp[node.value]]
    if node.op == "matmul":
        left, right = args[0] if args[0].ndim == 3 else args[0][:, None], np.atleast_3d(args[1])
        product = left @ right
        return product.reshape(len(product), *node.shape)
    if node.op in _REDUCTIONS and len(args) == 1:
        return _REDUCTIONS[node.op](args[0].reshape(len(args[0]), int(np.prod(node.args[0].shape))), axis=1)
    return apply(node, [arg.reshape(arg.shape + (1,) * (1 + len(node.shape) - arg.ndim)) for arg in args])


def breaks_of(node: Expression, start: float, end: float) -> Array:
    """The times between `start` and `end` at which a formula switches branch, or may have a narrow peak.

    Sampling can miss a brief pulse, so the arguments of step, abs, min and max are followed from one turning point to
    the next, innermost first: between two such points each changes sign once at most.
    """
    breaks = reduce(np.union1d, [breaks_of(arg, start, end) for arg in node.args], np.zeros(0))
    if node.op not in ("step", "abs", "min", "max", "exp", "pow") or trees.is_constant(node):
        return breaks
    if node.op == "pow" and trees.is_constant(node.args[1]) and abs(dense(evaluate(node.args[1]))).max() <= 8:
        return breaks
    mesh = np.union1d(breaks, np.linspace(start, end, _FIRST_PIECES + 1))
    found = [breaks]
    for watched in node.args if node.op in ("exp", "pow") else _deciders(node):
        if trees.is_constant(watched):
            continue
        turns = _turning_points(watched, mesh)
        if node.op in ("exp", "pow"):
            found.append(_extremes(watched, turns))
        else:
            found.append(_sign_changes(watched, turns))
    breaks = np.unique(np.concatenate(found))
    return breaks[(start < breaks) & (breaks < end)]


def _deciders(node: Expression) -> list[Expression]:
    """The formulas whose signs choose the branch of a step, abs, min or max."""
    if node.op in ("step", "abs"):
        return list(node.args)
    args = list(node.args)
    if len(args) == 1:
        args = [shapes.entry(args[0], i) for i in range(int(np.prod(args[0].shape)))]
    if len(args) > 30:
        return []  # each branch is then too seldom the greatest to follow; kinks are found by fitting
    return [trees.summed([a, trees.negated(b)]) for a, b in combinations(args, 2)]


def _turning_points(node: Expression, mesh: Array) -> Array:
    """Times, the mesh among them, between which each entry of the formula rises or falls."""

    def bounded(times: Array) -> Array:
        values = at_times(node, times)
        if np.isnan(values).any():
            raise ProblemError(f"{quoted(node.text)} is not finite at t = {times[np.isnan(values).any(axis=1)][0]:g}")
        return np.clip(values, -1e300, 1e300)

    pieces = fit(bounded, mesh)
    slopes = pieces.coefficients[:, 1:] * np.arange(1, pieces.degree + 1)[:, None]
    may_turn = 2 * abs(slopes[:, 0]) <= abs(slopes).sum(axis=1) * (1 + 1e-9)
    points = [pieces.breaks]
    for piece, entry in np.argwhere(may_turn & abs(slopes).any(axis=1)):
        slope = slopes[piece, :, entry]
        roots = polynomial.polyroots(polynomial.polytrim(slope, 1e-12 * abs(slope).max()))
        z = roots.real[(abs(roots.real) < 1) & (abs(roots.imag) < 0.01)]
        points.append(pieces.breaks[piece] + pieces.lengths[piece] * (z + 1) / 2)
    points.append(np.nextafter(mesh[1:], -np.inf))  # the value just before a jump
    return np.unique(np.concatenate(points))


def _sign_changes(node: Expression, times: Array) -> Array:
    """The first time past each change of sign, by bisection down to neighbouring floating-point numbers."""
    signs = at_times(node, times) >= 0
    place, entry = np.nonzero(signs[1:] != signs[:-1])
    before, after, wanted = times[place], times[place + 1], signs[place + 1, entry]
    for _ in range(120 if len(place) else 0):
        middle = (before + after) / 2
        if np.all((middle == before) | (middle == after)):
            break
        has_changed = (at_times(node, middle)[np.arange(len(middle)), entry] >= 0) == wanted
        before, after = np.where(has_changed, before, middle), np.where(has_changed, middle, after)
    # Of two neighbours, the one at which the formula is zero, as 3 is for both t - 3 and 3 - t.
    return np.where(wanted, after, before)


def _extremes(node: Expression, times: Array) -> Array:
    """Those of the turning points at which an entry does turn."""
    times = times[np.diff(times, prepend=-np.inf) > 1e-12 * (times[-1] - times[0])]
    steps = np.sign(np.diff(at_times(node, times), axis=0))
    return np.asarray(times[1:-1][(steps[1:] != steps[:-1]).any(axis=1)])
