"""The first mesh, from the speeds of the plant's modes; and each next one, from what the last one showed."""

from itertools import pairwise

import numpy as np

from extremal.control.mesh.basis import Mask
from extremal.control.mesh.junctions import Zone
from extremal.control.mesh.task import Task, nearest
from extremal.dynamics.flow import subdivided
from extremal.model.arrays import Array, Indices
from extremal.model.errors import ProblemError

_FEWEST_PIECES = 7
_REACH = 1.7  # a piece spans this many time constants of a mode in full swing
_MOST_ENTRIES = 3e8  # in the maps of all pieces


def modes(task: Task, curvature: Array | None) -> Array:
    """The rates of the plant left alone and, for a regulator, of its optimal motion."""
    system, n, quadratic = task.system, task.n, task.running.quadratic
    some = (
        slice(None, None, max(1, len(task.samples) // 3))
        if system.varies or (quadratic and quadratic.varies)
        else slice(1)
    )
    times = task.samples[some]
    A = system.A.at(times)
    rates = [np.linalg.eigvals(A).ravel()]
    if quadratic and curvature is not None:
        B, M = system.B.at(times), 2 * task.problem.sign * quadratic.at(times)
        gain = B @ np.linalg.solve(curvature[some], B.swapaxes(1, 2))
        optimal = np.linalg.eigvals(np.block([[A, -gain], [-M[:, :n, :n], -A.swapaxes(1, 2)]])).ravel()
        rates.append(optimal[optimal.real <= 0])
    return np.concatenate(rates)


def lasting(rates: Array, task: Task) -> Array:
    """Without the modes that die away within a small part of a step."""
    return np.append(rates[-rates.real * (task.end - task.start) < 40 * _FEWEST_PIECES], 0)


def graded(start: float, end: float, rates: Array, longest: float, most: int) -> Array:
    """Breaks that resolve each mode from both ends inward, for as long as it takes to die away."""
    rates = rates[abs(rates) * longest > _REACH]
    marks, half = [0.0], (end - start) / 2
    first_steps, fading = _REACH / abs(rates), (-rates.real).clip(min=0) / 9
    while marks[-1] < half:
        marks.append(marks[-1] + (first_steps * np.exp(np.minimum(fading * marks[-1], 50))).min(initial=longest))
        if len(marks) > most / 2:
            raise ProblemError(
                f"the horizon is too long for a cost or limit on the state of this plant: its swings need over "
                f"{most:,} pieces; shorten it, or leave out the fastest lightly damped modes"
            )
    steps = np.diff(marks)
    steps = np.append(steps, steps[::-1][int(2 * marks[-1] - steps[-1] >= 2 * half * (1 - 1e-9)) :])
    return np.append(start + (end - start) * np.append(0, steps[:-1].cumsum()) / steps.sum(), end)


def most_pieces(task: Task) -> int:
    return int(min(_MOST_ENTRIES / (60 * (task.n + task.m) * (task.n + 8 * task.m + 2)), 50_000))


def first_mesh(task: Task, rates: Array, grid: int | None) -> Array:
    longest, most = (task.end - task.start) / _FEWEST_PIECES, most_pieces(task)
    kept = task.smooth_breaks
    if grid:
        steps = np.linspace(task.start, task.end, grid + 1)
        kept = np.union1d(steps, kept[abs(kept - steps[nearest(steps, kept)]) > 1e-9 * longest / grid])
        if abs(rates).max() * (steps[1] - steps[0]) <= _REACH:
            return kept
        corners = kept
    else:
        corners = task.corners
    spans = pairwise(corners)
    breaks = np.unique(np.concatenate([graded(start, end, rates, longest, most) for start, end in spans]))
    # A break for the modes that falls close to one for the coefficients would only make a sliver.
    room = np.minimum(np.diff(breaks, prepend=-np.inf), np.diff(breaks, append=np.inf))
    return np.union1d(kept, breaks[abs(breaks - kept[nearest(kept, breaks)]) > 0.3 * room])


def with_layers(steps: Array, rates: Array, most: int) -> Array:
    """Pieces within the steps, for the fast modes that a jump of the control sets off."""
    long = np.flatnonzero(np.diff(steps) * abs(rates).max() > 3 * _REACH)
    layers = [graded(steps[k], steps[k + 1], rates, steps[k + 1] - steps[k], most) for k in long]
    return np.unique(np.concatenate([steps, *layers])) if layers else steps


def divided(breaks: Array, parts: Indices, rough: Mask, rates: Array, most: int) -> Array:
    """The new breaks that cut each piece into its number of parts, and grade a rough piece that is stiff."""
    stiff = np.flatnonzero(rough & (np.diff(breaks) * abs(rates).max() > 12 * _REACH))
    layers = [graded(breaks[k], breaks[k + 1], rates, (breaks[k + 1] - breaks[k]) / 2, most) for k in stiff]
    parts = parts.copy()
    parts[stiff] = 1
    return np.setdiff1d(np.concatenate([subdivided(breaks, parts), *layers]), breaks)


def rebuilt(breaks: Array, added: Array, zones: list[Zone], kinks: Array, corners: Array) -> Array:
    """The mesh with `added`, a node at each kink, and the bracket time ± error in place of each zone."""
    marks = np.concatenate([_brackets(zones), kinks])
    dropped = np.zeros(len(breaks), bool)
    for zone in zones:
        dropped[zone.first + 1 : zone.last] = True
    movable = np.union1d(breaks[~dropped], added)
    marks = np.unique(marks[(marks > breaks[0]) & (marks < breaks[-1])])
    sliver = 1e-11 * (breaks[-1] - breaks[0]) + 64 * np.spacing(abs(breaks).max())
    marks = marks[
        (np.diff(marks, prepend=-np.inf) > sliver) & (abs(marks - corners[nearest(corners, marks)]) > 1e2 * sliver)
    ]
    if len(marks):
        closest = marks[nearest(marks, movable)]
        gaps = np.diff(movable, prepend=movable[0], append=movable[-1])
        outward = np.where(closest > movable, gaps[:-1], gaps[1:])
        clear = abs(movable - closest) > 0.4 * outward + sliver
        for zone in zones:
            clear &= ~(abs(movable - (zone.time or 0.0)) < zone.error)
        movable = movable[clear]
    return np.union1d(corners, np.append(movable, marks))


def _brackets(zones: list[Zone]) -> Array:
    """Two channels may see one junction. Their brackets then overlap, and become one."""
    spans: list[list[float]] = []
    for time, radius, width in sorted((zone.time or 0.0, zone.error, zone.width) for zone in zones):
        if spans and radius == 0 and time - spans[-1][1] <= 1e-2 * width:
            continue
        if spans and time - radius < spans[-1][1] and 0.1 < 2 * radius / (spans[-1][1] - spans[-1][0] + 1e-300) < 10:
            spans[-1] = [min(spans[-1][0], time - radius), max(spans[-1][1], time + radius)]
        else:
            spans.append([time - radius, time + radius])
    return np.array(spans).ravel()
