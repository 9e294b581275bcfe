"""A convex final cost to be minimised. It lies above its tangents, so a linear control problem gives the bound."""

from dataclasses import replace

import numpy as np

from extremal.control.reachable_set import NoFarthestPoint
from extremal.control.terminal.models import descend, solve_simple
from extremal.control.terminal.sets import Ends, Proof, better, value_of, with_proof
from extremal.model.arrays import Array, dense
from extremal.model.combination import plus_last_entry, tangent, where_positive
from extremal.model.definite import as_squares
from extremal.model.functions import Function, Linear, Quadratic, Root
from extremal.model.outcome import Outcome
from extremal.programs.objective import Mixture, Objective

_CLOSED = 1e-10
_MOST_CUTS = 400
_MOST_MULTIPLIER_STEPS = 12
_PATIENCE = 25


def minimise_convex(ends: Ends, function: Function, start: Outcome | None = None) -> Outcome:
    """For sign·function convex. A verdict of unbounded comes only from a linear or quadratic function."""
    if isinstance(function, Linear | Quadratic):
        return solve_simple(ends, function)
    if isinstance(function, Root) and (at_apex := _at_apex(ends, function)):
        return at_apex
    outcome, model = descend(ends, function, start)
    if outcome.trajectory is None:
        return with_proof(outcome, None, None, outcome.note)
    outcome = _by_model(ends, function, outcome, model) or by_tangent(ends, function, outcome)
    if _is_closed(function, outcome) or ends.run.expired:
        return outcome
    try:
        return _by_cutting_planes(ends, function, outcome)
    except NoFarthestPoint as reason:
        return replace(outcome, note=str(reason))


def by_tangent(ends: Ends, function: Function, outcome: Outcome) -> Outcome:
    """The outcome with the bound that the tangent at its final state gives."""
    assert outcome.trajectory is not None
    points, weights = outcome.trajectory.final_state[None], np.ones(1)
    plane = tangent(function, points, weights)
    found = solve_simple(ends, plane) if plane else None
    if found is None or found.bound is None:
        return with_proof(
            outcome, None, None, found.note if found and not found.verdict else "no tangent gives a bound"
        )
    return with_proof(outcome, found.bound, tangents_proof(points, weights, found.certificate["proof"]))


def tangents_proof(points: Array, weights: Array, dual: Proof | None) -> Proof:
    return {"kind": "tangents", "points": points, "weights": weights, "dual": dual or {}}


def _by_model(ends: Ends, function: Function, outcome: Outcome, model: Function | None) -> Outcome | None:
    """On a set with no end, rounding can tilt a tangent so that it has no minimum.

    But where the last model has the function's slope to rounding, its multipliers serve for the function too.
    """
    if ends.is_bounded or model is None or outcome.bound is None or (path := outcome.trajectory) is None:
        return None
    dual = outcome.certificate["proof"]
    x = dual.get("tangent_at", path.final_state)
    plane = tangent(function, x[None], np.ones(1))
    if plane is None:
        return None
    tilt = float(abs(plane.c - model.gradient(x)) @ abs(x))
    if not tilt <= 1e-12 * (function.term_size(x) + abs(plane.c) @ abs(x)) or not np.allclose(
        plane.c, model.gradient(x), rtol=1e-11, atol=1e-12 * abs(model.gradient(0 * x)).max()
    ):
        return None
    return with_proof(outcome, outcome.bound + plane(x) - model(x), tangents_proof(x[None], np.ones(1), dual))


def _at_apex(ends: Ends, root: Root) -> Outcome | None:
    """The optimum of a norm |r(x)| plus a running cost, if it has r = 0, where the norm has no gradient.

    The method of multipliers finds the least running cost with r = 0. That is optimal if its multiplier m is no longer
    than 1, since then m·r is a mean of the tangents at r = ±m.
    """
    squares = as_squares(root.inner.A, root.inner.b, root.inner.k)
    free = solve_simple(ends, None).trajectory
    if squares is None or squares.constant or squares.linear.any() or not len(squares.shift) or free is None:
        return None
    sign, rows, shift = ends.problem.sign, dense(squares.factor), squares.shift
    size = float(np.linalg.norm(abs(rows) @ free.state_size + abs(shift))) or 1.0
    penalty, multiplier = 1e3 / size, np.zeros(len(shift))
    for _ in range(_MOST_MULTIPLIER_STEPS):
        aim = shift + multiplier / (2 * penalty)
        model = Quadratic(
            sign * penalty * rows.T @ rows, 2 * sign * penalty * aim @ rows, sign * penalty * float(aim @ aim)
        )
        found = solve_simple(ends, model)
        if found.trajectory is None or found.bound is None or ends.run.expired:
            return None
        dual, x = found.certificate["proof"], found.trajectory.final_state
        miss = rows @ dual.get("tangent_at", x) + shift
        multiplier = multiplier + 2 * penalty * miss
        if (length := float(np.linalg.norm(multiplier))) > 1:
            return None
        if np.linalg.norm(rows @ x + shift) <= 1e-13 * size:
            way = multiplier / length if length else np.eye(len(shift))[0]
            points = np.linalg.lstsq(rows, np.array([size * way - shift, -size * way - shift]).T)[0].T
            bound = found.bound + sign * (multiplier @ miss - length**2 / (4 * penalty))
            proof = tangents_proof(points, np.array([1 + length, 1 - length]) / 2, dual)
            return with_proof(replace(found, method="method of multipliers"), bound, proof)
    return None


def _is_closed(function: Function, outcome: Outcome) -> bool:
    if outcome.bound is None or outcome.trajectory is None:
        return False
    value, path = value_of(function, outcome), outcome.trajectory
    return abs(value - outcome.bound) <= _CLOSED * abs(value) + 1e-13 * function.term_size(path.final_state)


def _by_cutting_planes(ends: Ends, function: Function, start: Outcome) -> Outcome:
    """For a cost with a kink at its optimum: enclose it from below by tangents, and the set from within by points.

    The best mixture of the points under the greatest of the tangents is a matrix game. Its solution gives the next
    point at which to take a tangent, and a mixture of tangents along which to look for the next point.
    """
    assert start.trajectory is not None
    sign, run, priced = ends.problem.sign, ends.run, ends.priced
    objective = Objective(ends.reduced(where_positive(function)), sign)
    touching, mix = (ends.outputs @ start.trajectory.final_state)[None], np.ones(1)
    directions, points = np.zeros((0, priced.size)), np.zeros((0, priced.size))
    upper, lower, best, proof, idle = np.inf, -np.inf, None, None, 0
    with np.errstate(all="ignore"):
        slopes, offsets = _tangents(objective, touching)
        for step in range(_MOST_CUTS if np.isfinite(offsets).all() else 0):
            gap, direction = upper - lower, np.append(-mix @ slopes, -1.0)
            (point,), (height,), (dual,) = priced.support_planes(direction[None])
            if mix @ offsets - height > lower:
                lower = float(mix @ offsets - height)
                proof = tangents_proof(ends.state(touching[mix > 0]), mix[mix > 0], dual)
            if np.isnan(point).any():
                break
            directions, points = np.vstack([directions, direction]), np.vstack([points, point])
            game = _solve_game(offsets[:, None] + slopes @ points[:, :-1].T + points[:, -1], upper, gap)
            if game is None:
                break
            (mix, shares), mixed = game, game[1] @ points
            if (value := mixed[-1] - objective.gain(mixed[:-1])) < upper:
                upper, best = value, Mixture(mixed, sign * value, directions[shares > 0], shares[shares > 0])
            touching = np.vstack([touching, _within_domain(objective, mixed[:-1], touching[0])])
            slope, offset = _tangents(objective, touching[-1:])
            slopes, offsets, mix = np.vstack([slopes, slope]), np.append(offsets, offset), np.append(mix, 0.0)
            if run.explain:
                run.record("Cut with a tangent", values={"k": step, "value": sign * upper, "bound": sign * lower})
            idle = 0 if upper - lower < 0.99 * gap else idle + 1
            if upper - lower <= 0.1 * _CLOSED * abs(value) < np.inf or idle > _PATIENCE or run.expired:
                break
    outcome = start
    if best is not None:
        whole = plus_last_entry(ends.reduced(function), sign)
        outcome = better(function, sign, start, ends.outcome("cutting planes", whole, priced, best))
    if priced.doubt or proof is None or (start.bound is not None and sign * start.bound >= lower):
        return with_proof(outcome, start.bound, start.certificate["proof"], priced.doubt or start.note)
    return with_proof(outcome, sign * lower, proof)


def _tangents(objective: Objective, points: Array) -> tuple[Array, Array]:
    """The slopes and constants of the tangents of the cost, which is the gain's negative."""
    slopes = -objective.slopes(points, 0.0)
    return slopes, -objective.gains(points) - np.vecdot(slopes, points)


def _within_domain(objective: Objective, y: Array, inside: Array) -> Array:
    """y if it has a tangent; otherwise a point on the way to it, near the edge of the cost's domain."""
    if np.isfinite(_tangents(objective, y[None])[1][0]):
        return y
    for _ in range(12):
        middle = (inside + y) / 2
        inside, y = (middle, y) if np.isfinite(_tangents(objective, middle[None])[1][0]) else (inside, middle)
    return inside


def _solve_game(payoffs: Array, near: float, gap: float) -> tuple[Array, Array] | None:
    """The optimal mixtures of the rows, whose player maximises, and of the columns."""
    from extremal.engines.highs import LinearProgram

    rows, columns = payoffs.shape
    payoffs = payoffs - (near if np.isfinite(near) else 0.0)
    # The engine's tolerances are absolute, so the entries are magnified as the gap closes.
    spread = float(abs(payoffs).max()) or 1.0
    unit = max(min(spread, 1e3 * gap), 1e-6 * spread)
    matrix = np.block([[payoffs / unit, -np.ones((rows, 1))], [np.ones((1, columns)), np.zeros((1, 1))]])
    low, high = np.append(np.full(rows, -np.inf), 1.0), np.append(np.zeros(rows), 1.0)
    program = LinearProgram(matrix, low, high, np.append(np.zeros(columns), -np.inf), np.full(columns + 1, np.inf))
    answer = program.minimize(np.append(np.zeros(columns), 1.0), 1.0)
    if answer.status != "solved":
        return None
    mix, shares = np.maximum(answer.rows[:-1], 0), np.maximum(answer.x[:-1], 0)
    return mix / mix.sum(), shares / shares.sum()
