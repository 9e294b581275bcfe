"""The part of a program that concerns the control alone: its set, and costs with a kink."""

from typing import NamedTuple

import numpy as np

from extremal.control.ellipsoids import Ellipsoid
from extremal.control.mesh import basis
from extremal.control.mesh.basis import Mask
from extremal.control.mesh.cones import Block, ConeProgram, Quadric
from extremal.control.mesh.hints import Hints
from extremal.control.mesh.pieces import Pieces
from extremal.control.mesh.stretch import stretching_steps
from extremal.model.arrays import Array
from extremal.model.piecewise import gauss_rule, quadrature

_SLIGHT = 1e-7  # an overshoot that is mended by shrinking the ball


class Faces(NamedTuple):
    """Constraints by step, place in the step and face; and for each face, which controls it involves."""

    block: Block
    controls: Mask
    curved: bool = False


def constrain_controls(program: ConeProgram, pieces: Pieces, hints: Hints) -> list[Faces]:
    """Planes hold at the Bernstein coefficients, and so at all times.

    A free arc is not held at the kink where it ends. A slightly misplaced node then costs an error of second order
    only, so the nodes converge quadratically, and the overshoot with them.
    """
    shape, columns = pieces.task.controls, np.hstack([pieces.step_columns, pieces.shared_columns[pieces.leaders]])

    def growing(maps: Array) -> Array:
        maps = np.broadcast_to(maps, (len(columns), *maps.shape[1:]))
        return np.concatenate(
            [maps[..., :-1], stretching_steps(pieces)[:, None, None, None] * maps[..., -1:], maps[..., -1:]], axis=3
        )

    planes, _ = unit_rows(shape.rows * pieces.scales.u, shape.sides)
    maps = growing(_at_places(np.eye(pieces.degree + 1)[None], planes))
    program.require("zero", maps[:, :, : shape.equalities], columns)
    maps = maps[:, :, shape.equalities :]
    if hints.kinks is not None and len(hints.kinks) and hints.minimiser:
        u = hints.minimiser(pieces.times.ravel()).reshape(*pieces.times.shape, -1) / pieces.scales.u
        free = (u @ planes[shape.equalities :, :-1].T + planes[shape.equalities :, -1]).max(axis=1) < -1e-9
        at_kink = np.isin(pieces.breaks, hints.kinks)[:, None]
        maps[:, 0, :, -1] -= free & at_kink[:-1]
        maps[:, -1, :, -1] -= free & at_kink[1:]
    block = program.require("nonnegative", maps, columns)
    faces = [Faces(block, shape.rows[shape.equalities :] != 0)]
    for each in shape.ellipsoids:
        cone = growing(_ball_maps(pieces, each, hints))
        faces.append(Faces(program.require("second-order", cone, columns), np.atleast_2d(each.rows.any(axis=0)), True))
    return faces


def _ball_maps(pieces: Pieces, ball: Ellipsoid, hints: Hints) -> Array:
    """Only a control that keeps to the surface needs Gauss's places. A slight overshoot is mended by shrinking."""
    rows, times = ellipsoid_rows(ball, pieces.scales.u)[0], quadrature(pieces.steps, 7)[0]
    cautious = np.zeros(len(times), bool)
    if hints.motion:
        reach = np.linalg.norm(hints.motion[1](times.ravel()) @ ball.rows.T - ball.middle, axis=1)
        cautious |= reach.reshape(times.shape).min(axis=1) < 0.99 * ball.radius
    if hints.overshoot:
        seen = hints.overshoot(times).max(axis=1)
        cautious |= seen > _SLIGHT
        rows[0] *= 1 - 3 * seen[~cautious].max(initial=0)
    return _at_places(_curve_places(pieces, cautious), rows)


def charge_kinks(program: ConeProgram, pieces: Pieces) -> tuple[list[Quadric], list[Faces]]:
    """Each absolute value and norm is replaced by a polynomial that lies above it."""
    task, terms, faces = pieces.task, [], []
    columns, count = pieces.step_columns, pieces.degree + 1
    weighted = task.problem.sign * pieces.weights[:, :, None]
    for i in np.flatnonzero(task.envelope(task.running.absolute)) if task.running.absolute else []:
        assert task.running.absolute
        above, unit = program.new_variables(len(columns), count), np.eye(task.m + 1)[i]
        maps = _at_places(np.eye(pieces.degree + 1)[None], np.array([unit, -unit]))
        maps = _with_ceiling(maps, np.ones(2))
        block = program.require("nonnegative", maps, np.hstack([columns, above]))
        faces.append(Faces(block, np.array([unit[:-1], unit[:-1]]) > 0))
        price = (weighted * pieces.at(task.running.absolute))[:, :, i] * pieces.scales.u[i]
        terms.append(Quadric(above[pieces.step], (price[:, None] @ pieces.shapes)[:, 0]))
    for term in task.running.norms:
        own, above = list(term.controls), program.new_variables(len(columns), count)
        size = pieces.scales.u[own].max()
        rows = np.vstack([np.zeros(task.m + 1), np.eye(task.m + 1)[own] * pieces.scales.u[own, None] / size])
        places = _curve_places(pieces)
        maps = _with_ceiling(_at_places(places, rows), np.eye(len(rows))[0])
        block = program.require("second-order", maps, np.hstack([columns, above]))
        faces.append(Faces(block, np.atleast_2d(rows[:, :-1].any(axis=0)), True))
        price = weighted * pieces.at(term.weight)[:, :, None] * size
        terms.append(
            Quadric(above[pieces.step], (price * (pieces.shapes @ np.linalg.inv(places)[pieces.step])).sum(axis=1))
        )
    return terms, faces


def unit_rows(rows: Array, sides: Array) -> tuple[Array, Array]:
    """The maps rows @ x - sides, each divided by the size of its terms; and those sizes."""
    maps = np.column_stack([rows, -sides])
    sizes = abs(maps).max(axis=1)
    sizes[sizes == 0] = 1.0
    return maps / sizes[:, None], sizes


def ellipsoid_rows(shape: Ellipsoid, scale: Array) -> tuple[Array, float]:
    """The same for the second-order cone of an ellipsoid."""
    rows = np.vstack([np.zeros(len(scale)), shape.rows * scale])
    maps = np.column_stack([rows, -np.append(shape.radius, shape.middle)])
    size = float(abs(maps).max())
    return maps / size, size


def _at_places(places: Array, maps: Array) -> Array:
    """Affine maps of u as maps of its coefficients, by step, place, row and coefficient."""
    linear = places[:, :, None, :, None] * maps[:, None, :-1]
    linear = linear.reshape(*linear.shape[:3], places.shape[2] * (maps.shape[1] - 1))
    return np.concatenate([linear, np.broadcast_to(maps[:, -1:], (*linear.shape[:3], 1))], axis=3)


def _with_ceiling(maps: Array, rows: Array) -> Array:
    """Subtract, from the given rows, a new variable for each place."""
    ceiling = -np.eye(maps.shape[1])[:, None] * rows[:, None]
    return np.concatenate([maps[..., :-1], np.broadcast_to(ceiling, (len(maps), *ceiling.shape)), maps[..., -1:]], 3)


def _curve_places(pieces: Pieces, cautious: Mask | bool = False) -> Array:
    """For each step, the values of the control that meet a cone, as maps of its coefficients.

    Bernstein coefficients would hold a turning control well inside its ball, so they serve only on short or
    `cautious` steps, where it may jump. Elsewhere the places are Gauss's, and the mesh is refined until the overshoot
    is negligible.
    """
    lengths, count = pieces.step_lengths, pieces.degree + 1
    neighbours = np.maximum(np.append(lengths[1:], 0), np.append(0, lengths[:-1]))
    short = cautious | (lengths < 0.05 * neighbours) | (lengths < 2e-3 * lengths.max())
    return np.where(short[:, None, None], np.eye(count), basis.bernstein_at(gauss_rule(count)[0], pieces.degree))
