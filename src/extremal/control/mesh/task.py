"""A control problem as the mesh sees it: its sets as rows and balls, its limits in one stack, its cost convex."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from extremal.control.ellipsoids import EmptySet, as_ellipsoid
from extremal.control.laws.choice import choose_laws
from extremal.control.laws.groups import NoLaw
from extremal.control.laws.lifting import Lifting
from extremal.control.mesh.basis import Mask
from extremal.model.arrays import Array, Indices, dense
from extremal.model.coefficient import Coefficient, combine, smooth_mesh
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.piecewise import quadrature
from extremal.model.region import Region
from extremal.model.running_cost import PolynomialTerm, RunningCost

# What is minimised: the problem's cost, the worst miss of the limits and the target, or the final time.
Aim = Literal["cost", "miss", "time"]
_BRIEF = 1e-9  # of the horizon; a piece this short only marks a jump of a coefficient


class Shape:
    """A region as rows @ x <= sides, of which the first `equalities` hold with equality, and ellipsoids."""

    def __init__(self, region: Region, name: str) -> None:
        self.region = region
        matrix = np.vstack([np.eye(region.size), dense(region.matrix)])
        low, high = np.append(region.lower, region.low), np.append(region.upper, region.high)
        if (low > high).any():
            raise EmptySet(name, [each.label for each in region.constraints])
        groups = low == high, (low < high) & (high < np.inf), (low < high) & (low > -np.inf)
        equal, upper, lower = (np.flatnonzero(group) for group in groups)
        self.equalities, self.owners = len(equal), np.concatenate([equal, upper, lower])
        self.signs = np.repeat([1.0, -1.0], [len(equal) + len(upper), len(lower)])
        self.rows = self.signs[:, None] * matrix[self.owners]
        self.sides = np.concatenate([high[equal], high[upper], -low[lower]])
        self.ellipsoids = [as_ellipsoid(each, name) for each in region.curved]

    def multipliers(self, on_rows: Array, curved: list[Array]) -> dict[str, Any]:
        """The multipliers of `rows` and of the ellipsoids, as a certificate holds them."""
        size = self.region.size
        net = np.bincount(self.owners, self.signs * on_rows, size + len(self.region.low)).astype(float)
        return {"bounds": net[:size], "rows": net[size:], "curved": curved}

    def slope(self, multipliers: dict[str, Any]) -> Array:
        return np.asarray(multipliers["bounds"] + multipliers["rows"] @ self.region.matrix + sum(multipliers["curved"]))

    def height(self, multipliers: dict[str, Any]) -> float:
        """What slope·x cannot pass on the region."""
        net = np.append(multipliers["bounds"], multipliers["rows"])[self.owners] * self.signs
        net[self.equalities :] = net[self.equalities :].clip(min=0)
        weights = self.ellipsoid_weights(multipliers)
        curved = (
            w @ each.middle + each.radius * np.linalg.norm(w) for w, each in zip(weights, self.ellipsoids, strict=True)
        )
        return float(net @ self.sides + sum(curved))

    def ellipsoid_weights(self, multipliers: dict[str, Any]) -> list[Array]:
        pairs = zip(self.ellipsoids, multipliers["curved"], strict=True)
        return [np.linalg.lstsq(each.rows.T, vector)[0] for each, vector in pairs]


class Task:
    """The limits are C x + D u <= b. `end` stands in for the problem's where the final time is free."""

    def __init__(self, problem: ControlProblem, aim: Aim = "cost", end: float | None = None) -> None:
        if aim != "cost":
            problem = problem._with(terminal=None, running=RunningCost(), sign=1)
        self.problem, self.aim, self.system, self.running = problem, aim, problem.system, problem.running
        self.start, self.end = problem.start, problem.end if end is None else end
        self.n, self.m = problem.system.states, problem.system.inputs
        self.initial, self.final = Shape(problem.initial, "initial"), Shape(problem.final, "final")
        self.controls = Shape(problem.controls, "controls")
        self.C, self.D, self.b = stacked_limits(problem)
        self.limits_until = np.inf  # later than this, the limits are left out
        self.leeway = 0.0  # the share of their terms by which the limits and the target are widened
        self.labels = [each.label for each in problem.limits for _ in range(each.bound.shape[0])]
        self.limits_vary = self.C.varies or self.D.varies or self.b.varies
        self._survey()
        self.orders, self.steering = self._limit_orders()

    def until(self, end: float) -> "Task":
        other = copy.copy(self)
        other.end = end
        other._survey()
        return other

    def _survey(self) -> None:
        self.corners, self.smooth_breaks = self._breaks_until(self.end)
        inside = self.smooth_breaks[:-1, None] + np.diff(self.smooth_breaks)[:, None] * [0.113, 0.5, 0.887]
        self.samples = inside.ravel()

    def _breaks_until(self, end: float) -> tuple[Array, Array]:
        """The times at which a coefficient jumps or kinks, with both ends; and breaks that resolve every one."""
        system, brief = self.system, _BRIEF * (end - self.start)
        parts = [system.A, system.B, system.c, self.C, self.D, self.b, *self.running.coefficients]
        parts = [each for each in parts if each.varies]
        breaks = smooth_mesh(parts, self.start, end)
        if not parts:
            return breaks, breaks
        known = [t for each in parts if each.known_breaks for t in each.known_breaks(self.start, end)]
        inner = np.union1d(known, _closed_in_on(breaks, brief))
        inner = inner[(inner > self.start + brief) & (inner < end - brief) & (np.diff(inner, prepend=-np.inf) > brief)]
        corners = np.concatenate([[self.start], inner, [end]])
        if len(inner) > len(set(known)):
            breaks = smooth_mesh([replace(parts[0], known_breaks=lambda *_: inner), *parts[1:]], self.start, end)
        apart = abs(breaks - corners[nearest(corners, breaks)]) > 1e3 * brief
        return corners, np.union1d(corners, breaks[apart])

    @property
    def is_elastic(self) -> bool:
        return self.aim == "miss" or self.leeway > 0

    def many_samples(self) -> Array:
        return quadrature(self.smooth_breaks)[0].ravel()

    def envelope(self, coefficient: Coefficient) -> Array:
        """The greatest size of each entry over the horizon, as far as samples show."""
        return np.asarray(abs(self.sampled(coefficient)).max(axis=0))

    def sampled(self, coefficient: Coefficient) -> Array:
        return coefficient.at(self.samples if coefficient.varies else self.samples[:1])

    def limits_agree(self, *times: float) -> bool:
        """Whether the limits on the state are the same at these times, up to rounding."""
        try:
            changes = [(np.ptp(each.at(np.array(times)), axis=0), self.envelope(each)) for each in (self.C, self.b)]
        except ProblemError:
            return False
        return all(np.all(change <= 1e-13 * size) for change, size in changes)

    def _limit_orders(self) -> tuple[Indices, Mask]:
        """How often each limit is differentiated before a control shows, at most 3; and which controls then show."""
        orders, steering = np.zeros(len(self.labels), np.intp), self.envelope(self.D) > 0
        reach, A, B = self.envelope(self.C) > 0, self.envelope(self.system.A) > 0, self.envelope(self.system.B) > 0
        for _ in range(self.n):
            hidden = ~steering.any(axis=1)
            if not hidden.any():
                break
            orders += hidden
            steering[hidden] = reach[hidden] @ B
            reach = reach @ A
        return orders.clip(max=3), steering

    @cached_property
    def control_cost(self) -> RunningCost:
        """The cost of u, once x·Qx + 2 x·Nu is written as (x + Ku)·Q(x + Ku) - u·N'Ku with QK = N."""
        own, quadratic, n = (
            replace(self.running, constant=None, state=None, quadratic=None),
            self.running.quadratic,
            self.n,
        )
        if quadratic is None or not (crossed := self.envelope(quadratic)[:n, n:].any(axis=0)).any():
            return own
        i, j = np.nonzero(np.triu(np.outer(crossed, crossed)))

        def left_over(stack: Array) -> Array:
            return np.asarray(-(stack[:, n:, :n] @ completing_gain(stack, n))[:, i, j] * np.where(i == j, 1, 2))

        unit = np.eye(self.m, dtype=np.intp)
        return own + RunningCost(polynomial=PolynomialTerm(unit[i] + unit[j], quadratic.map(left_over, (len(i),))))

    def require_points(self) -> None:
        """Raise EmptySet if no initial state, or no control, meets its constraints."""
        for name in ("initial", "controls"):
            region: Region = getattr(self.problem, name)
            try:
                choose_laws(region, Lifting(self.problem, RunningCost()), np.ones(region.size), 1.0)
            except NoLaw:
                continue
            except EmptySet as empty:
                raise EmptySet(name, empty.labels) from None


def completing_gain(matrices: Array, n: int) -> Array:
    """K with QK = N, for a stack of matrices [[Q, N], [N', 0]]."""
    if not matrices[:, :n, n:].any():
        return np.zeros_like(matrices[:, :n, n:])
    units = np.sqrt(abs(matrices[:, :n, :n].diagonal(axis1=1, axis2=2)))
    units[units == 0] = 1.0
    products = units[:, :, None] * units[:, None]
    inverse = np.linalg.pinv(matrices[:, :n, :n] / products, rcond=1e-13, hermitian=True) / products
    return np.asarray(inverse @ matrices[:, :n, n:])


def nearest(marks: Array, times: Array) -> Indices:
    """For each time, the index of the nearest of the sorted marks."""
    return np.asarray(((marks[1:] + marks[:-1]) / 2).searchsorted(times))


def _closed_in_on(breaks: Array, brief: float) -> Array:
    """One time for each run of very short pieces: the end of its shortest."""
    lengths = np.diff(breaks)
    short = np.flatnonzero(lengths < brief)
    runs = np.split(short, np.flatnonzero(np.diff(short) > 1) + 1)
    return np.array([breaks[run[lengths[run].argmin()] + 1] for run in runs if len(run)])


def stacked_limits(problem: ControlProblem) -> tuple[Coefficient, Coefficient, Coefficient]:
    return (
        _stacked([each.state for each in problem.limits], (problem.system.states,)),
        _stacked([each.control for each in problem.limits], (problem.system.inputs,)),
        _stacked([each.bound for each in problem.limits], ()),
    )


def _stacked(parts: list[Coefficient], row: tuple[int, ...]) -> Coefficient:
    shape = (sum(part.shape[0] for part in parts), *row)
    if not parts:
        return Coefficient("limits", shape, np.zeros(shape))
    return combine(parts, lambda *stacks: np.concatenate(stacks, axis=1), shape)
