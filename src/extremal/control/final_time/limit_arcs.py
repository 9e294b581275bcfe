"""Least time from one point to another under limits that the one control acts on directly, such as a speed limit.

The control is on a bound, or it rides a limit  C x <= b  by keeping C x' = 0. There the switching function Bᵀp stays
zero, which fixes the limit's multiplier μ in  p' = -Aᵀp - Cᵀμ. So on each arc z = (x, 1, p) obeys a constant linear
system, and Newton's method finds the arcs' lengths and p(t0). The answer without limits suggests their order.
Nothing rests on that: every condition is checked, and where one fails the mesh takes over.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from extremal.control.final_time.advance import Planes
from extremal.control.final_time.guess import guess_least_time
from extremal.control.reduced.trajectory import named_at_fixed_ends
from extremal.dynamics.flow import Flow, joined
from extremal.dynamics.roots import dot, highest, zeros
from extremal.model.arrays import Array, dense
from extremal.model.coefficient import Coefficient
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Outcome, Trajectory
from extremal.model.piecewise import Piecewise

METHOD = "Newton's method on the arcs"
_MOST_GROWTH = 6.0  # the exponent by which a mode may grow or fade, since the shooting is in one piece
_ROUNDING = 1e-11


class Arc(NamedTuple):
    """z' = generator @ z, with u = control·z and μ = density·z. `limit` is the row that it rides, if any."""

    generator: Array
    control: Array
    density: Array
    limit: int | None


class Plant:
    """The rows in z of the switching function and of each limit's excess, and the arcs that they allow."""

    def __init__(self, problem: ControlProblem) -> None:
        system, self.n = problem.system, problem.system.states
        self.A, self.B, self.c = dense(system.A.constant), dense(system.B.constant)[:, 0], system.c.constant
        self.C = np.vstack([dense(each.state.constant) for each in problem.limits])
        bounds = np.concatenate([np.asarray(each.bound.constant) for each in problem.limits])
        self.excess = np.column_stack([self.C, -bounds, 0 * self.C])
        self.switching = np.concatenate([np.zeros(self.n + 1), self.B])
        self.low, self.high = float(problem.controls.lower[0]), float(problem.controls.upper[0])

    def arc(self, level: float = 0.0, limit: int | None = None) -> Arc:
        n = self.n
        generator, control, density = np.zeros((2 * n + 1, 2 * n + 1)), np.zeros(2 * n + 1), np.zeros(2 * n + 1)
        generator[:n, :n], generator[:n, n], generator[n + 1 :, n + 1 :], control[n] = self.A, self.c, -self.A.T, level
        if limit is not None:
            row = self.C[limit]
            control, density = -row @ generator[:n] / (row @ self.B), self.switching @ generator / (row @ self.B)
            generator[n + 1 :] -= np.outer(row, density)
        generator[:n] += np.outer(self.B, control)
        return Arc(generator, control, density, limit)


def least_time_on_arcs(problem: ControlProblem) -> Outcome | None:
    """None if the problem is of another kind, if no limit binds, or if the answer fails a check."""
    constant = not any(part.varies for each in problem.limits for part in (each.state, each.control, each.bound))
    if not constant or problem.system.inputs != 1 or not problem.controls.is_box:
        return None
    if any(np.any(each.control.constant) for each in problem.limits) or not (
        guess := guess_least_time(Planes(problem))
    ):
        return None
    plant, start = Plant(problem), np.concatenate([problem.initial.lower, [1.0], guess.initial_costate])
    try:
        with np.errstate(all="raise", under="ignore"):
            arcs, lengths = _suggested(plant, start, guess.time - problem.start)
            if not arcs or not _settle(plant, arcs, lengths, start, problem.final.lower):
                return None
    except (np.linalg.LinAlgError, FloatingPointError):
        return None
    modes = np.linalg.eigvals([arc.generator for arc in arcs])
    if abs(modes.real).max(axis=1) @ lengths > _MOST_GROWTH or not problem.start + lengths.sum() <= problem.end:
        return None
    return _checked(problem, plant, arcs, problem.start + np.append(0, lengths.cumsum()), start)


def _paths(arcs: list[Arc], times: Array, z: Array) -> list[Piecewise]:
    paths = []
    for arc, (early, late) in zip(arcs, pairwise(times), strict=True):
        paths.append(Flow(Coefficient("A", arc.generator.shape, arc.generator), early, late).path(z, early, late))
        z = paths[-1].coefficients[-1].sum(axis=0)
    return paths


def _along(path: Piecewise, rows: Array) -> Piecewise:
    return Piecewise(path.breaks, path.coefficients @ rows.T)


def _suggested(plant: Plant, start: Array, duration: float) -> tuple[list[Arc], Array]:
    """The arcs without limits, with one that rides a limit wherever they pass it. None where they pass none."""
    switching = _along(_paths([plant.arc()], np.array([0, duration]), start)[0], plant.switching)
    times = np.concatenate([[0], zeros(switching), [duration]])
    bangs = [plant.arc(plant.low if s > 0 else plant.high) for s in switching((times[1:] + times[:-1]) / 2)]
    excess = _along(joined(_paths(bangs, times, start)), plant.excess)
    cuts = np.union1d(times, zeros(excess))
    middles = (cuts[1:] + cuts[:-1]) / 2
    passed = excess(middles) > 0
    limits = np.where(passed.any(axis=1), passed.argmax(axis=1), -1)
    if limits.max() < 0 or limits[0] >= 0 or not (plant.C[limits[limits >= 0]] @ plant.B).all():
        return [], cuts
    kinds = np.where(limits >= 0, -1 - limits, times.searchsorted(middles) - 1)
    firsts = np.flatnonzero(np.append(True, kinds[1:] != kinds[:-1]))
    arcs = [bangs[kind] if kind >= 0 else plant.arc(limit=-1 - kind) for kind in kinds[firsts].tolist()]
    return arcs, np.diff(np.append(cuts[firsts], duration))


def _settle(plant: Plant, arcs: list[Arc], lengths: Array, start: Array, target: Array) -> bool:
    """Move `lengths` and the costate in `start` in place. An arc starts on its limit, or else where Bᵀp = 0."""
    n, count, normal = plant.n, len(arcs), start[plant.n + 1 :].copy()
    junctions = [plant.switching if arc.limit is None else plant.excess[arc.limit] for arc in arcs[1:]]
    for _ in range(25):
        # Column 0 is z, and the others are its derivatives in the lengths and in p(t0).
        z, rows = np.zeros((len(start), 1 + count + n)), []
        z[:, 0], z[n + 1 :, 1 + count :] = start, np.eye(n)
        for i, arc in enumerate(arcs):
            z = expm(arc.generator * lengths[i]) @ z
            z[:, 1 + i] = arc.generator @ z[:, 0]
            rows.append(junctions[i] @ z if i < count - 1 else z[:n] - np.outer(target, np.arange(z.shape[1]) == 0))
        system = np.vstack([*rows, np.concatenate([np.zeros(1 + count), normal])])
        system /= abs(system[:, 1:]).max(axis=1, keepdims=True)
        step = np.linalg.solve(system[:, 1:], -system[:, 0])
        share = 0.8 / max(0.8, float((-step[:count] / lengths).max()))
        lengths += share * step[:count]
        start[n + 1 :] += share * step[count:]
        if abs(step[:count]).max() <= 1e-8 * lengths.min() and abs(step[count:]).max() <= 1e-8 * abs(normal).max():
            return True  # the error after a step is about its square
    return False


def _checked(problem: ControlProblem, plant: Plant, arcs: list[Arc], times: Array, start: Array) -> Outcome | None:
    """The outcome, if the motion is admissible and its multipliers rule out every earlier time."""
    n, paths, target = plant.n, _paths(arcs, times, start), problem.final.lower
    whole, one = joined(paths), np.eye(len(start))[n]
    size = np.maximum(abs(whole.coefficients[:, 0]).max(axis=0), abs(start))
    controls, densities, breaches = [], [], []
    for arc, path in zip(arcs, paths, strict=True):
        sign = 0 if arc.limit is not None else 1 if arc.control[n] == plant.low else -1
        held = [arc.control - plant.low * one, plant.high * one - arc.control, arc.density, sign * plant.switching]
        rows = np.vstack([*held, -plant.excess])
        breaches.append(_along(path, -rows / (abs(rows) @ size + 1e-300)[:, None]))
        controls.append(_along(path, arc.control[None]))
        densities.append(_along(path, np.outer(np.arange(len(plant.C)) == arc.limit, arc.density)))
    final = whole.coefficients[-1].sum(axis=0)
    if not highest(joined(breaches)).max() <= _ROUNDING or problem.final.violation(final[:n], size[:n])[0] > _ROUNDING:
        return None

    # This motion minimises the Lagrangian up to any time r, so p(r)·(x(r) - target) > 0 rules that time out.
    state, costate = _along(whole, np.eye(n, len(start))), _along(whole, np.eye(len(start))[n + 1 :])
    away = Piecewise(whole.breaks, state.coefficients.copy())
    away.coefficients[:, 0] -= target
    end, closing = float(times[-1]), -float(final[n + 1 :] @ (arcs[-1].generator @ final)[:n])
    until = end - _ROUNDING * (end - problem.start)
    clear = closing * (end - problem.start) > 1e-3 * size[n + 1 :] @ size[:n]
    margin = dot(costate, away)
    if not (clear and margin(times[0]) > 0 and (margin.coefficients[:, 0] > 0).all() and (zeros(margin) > until).all()):
        return None
    proof = {"costate": final[n + 1 :], "limit_density": joined(densities)}
    certificate = {"kind": "time", "spans": [{"until": until, "end": end, "cut": "end", "proof": proof}]}
    rates = Piecewise(whole.breaks, costate.coefficients / closing)
    motion = Trajectory(joined(controls), start[:n], final[:n], size[:n], state, rates)
    multipliers = named_at_fixed_ends(problem, start[n + 1 :] / closing, -final[n + 1 :] / closing)
    return Outcome(METHOD, trajectory=motion, bound=until, certificate=certificate, multipliers=multipliers)
