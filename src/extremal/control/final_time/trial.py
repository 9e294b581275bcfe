"""Ask whether the target can be reached at one final time, in a way that stays well posed when it only just can.

The reduced constraints say that zero lies in a convex set. From a middle point z of that set we go as far as we can
towards zero: the least a for which a·z/|z| is in the set. It is positive while the target is out of reach and passes
smoothly through zero at the least time, where the control is the time-optimal one. No unit enters into it.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from extremal.control.reduced.dual import solve_reduced
from extremal.control.reduced.equations import Equations
from extremal.control.reduced.reduction import Reduction, Response
from extremal.control.reduced.solution import Solution
from extremal.control.reduced.trajectory import swept_prices
from extremal.model.arrays import Array
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Trajectory
from extremal.model.run import Run


@dataclass(frozen=True)
class Separation:
    """A solution p of the adjoint equation that keeps every motion `margin` short of the target at the last time."""

    times: Array  # the start, any checkpoints, and the final time
    costates: Array
    margin: float
    size: float  # of the margin's terms


@dataclass(frozen=True)
class Trial:
    reduction: Reduction
    solution: Solution
    shortfall: float  # a, as a share of the size of the constraints' terms
    separation: Separation


def over_horizon(problem: ControlProblem, end: float, **fields: Any) -> ControlProblem:
    """The same plant and sets with a fixed final time, and no limits on the state."""
    return problem._with(goal="cost", end=end, limits=(), **fields)


def try_final_time(problem: ControlProblem, end: float, run: Run, guide: Trial | Array | None) -> Trial:
    """`guide` is an earlier trial, or a guess of the costate at the start."""
    reduction = Reduction(Equations(over_horizon(problem, end)))
    middle, w = _middle(reduction)
    length = float(np.linalg.norm(middle))
    toward = middle / length if length else np.eye(1, len(middle))[0]
    widened = _with_shortfall(reduction, toward, 2 * length + 1)
    prices = np.append(1.0, _first_potentials(reduction, toward, guide))
    warm = Solution([], np.append(w, 0.0), prices, 0.0, 0.0, np.inf, prices, -np.inf, False)
    solution = solve_reduced(widened, np.ones(1), run, warm)
    prices, shortfall = np.append(0.0, solution.prices[1:]), float(solution.w[-1])
    solution = replace(solution, w=solution.w[:-1], prices=prices)
    response = reduction.respond(prices)
    terms = (response.effort + abs(reduction.D) @ abs(solution.w))[1:]
    separation = _separation(reduction, solution, response, float(abs(prices[1:]) @ terms))
    return Trial(reduction, solution, shortfall / (terms.max(initial=0) or 1.0), separation)


def _separation(reduction: Reduction, solution: Solution, response: Response, size: float) -> Separation:
    prices, equations = solution.prices, reduction.equations
    rates = prices @ reduction.D
    sides = np.where(rates > 0, reduction.lower, reduction.upper)
    for ball in reduction.balls:
        sides[ball] = -rates[ball] / (np.linalg.norm(rates[ball]) or 1.0)
    # A rate towards a side with no bound is rounding. The certificate drops it, and the size allows for that.
    endless = np.isinf(sides)
    margin = float(prices @ response.reach + rates @ np.where(endless, solution.w, sides))
    doubt = float(abs(rates[endless]) @ (abs(solution.w) + size / (abs(prices).max() or 1.0))[endless])
    sound = not response.capped and doubt <= 1e-8 * size
    costates = equations.sweep.costates(swept_prices(reduction, prices)).states
    final = equations.multipliers(prices @ reduction.basis[:, 1:])[0]
    costates[-1] = final_costate(equations.problem, final)
    return Separation(equations.sweep.times, costates, margin if sound else 0.0, size + 1e13 * doubt * sound)


def final_costate(problem: ControlProblem, multipliers: dict[str, Any]) -> Array:
    return np.asarray(multipliers["bounds"] + multipliers["rows"] @ problem.final.matrix + sum(multipliers["curved"]))


def final_velocity(problem: ControlProblem, path: Trajectory) -> Array:
    """Just before the end."""
    system, end = problem.system, np.nextafter(path.control.breaks[-1:], -np.inf)
    free = system.A.at(end)[0] @ path.final_state + system.c.at(end)[0]
    return np.asarray(free + system.B.at(end)[0] @ path.control(end)[0])


def _middle(reduction: Reduction) -> tuple[Array, Array]:
    """A point of the set, midway between the answers to two opposite prices, and the unknowns that go with it."""
    prices = np.append(0.0, np.cos(np.arange(reduction.constraints)))
    reach = (reduction.respond(prices).reach + reduction.respond(-prices).reach) / 2
    w = np.clip(0.0, reduction.lower, reduction.upper)
    bounded = np.isfinite(reduction.lower) & np.isfinite(reduction.upper)
    w[bounded] = (reduction.lower[bounded] + reduction.upper[bounded]) / 2
    return (reach + reduction.D @ w)[1:], w


def _with_shortfall(reduction: Reduction, toward: Array, most: float) -> Reduction:
    widened = copy.copy(reduction)
    widened.D = np.column_stack([reduction.D, np.append(1.0, -toward)])
    widened.lower, widened.upper = np.append(reduction.lower, -0.5), np.append(reduction.upper, most)
    widened.curvature = np.append(reduction.curvature, 0.0)
    return widened


def _first_potentials(reduction: Reduction, toward: Array, guide: Trial | Array | None) -> Array:
    """Those that match the guide, if they point the right way."""
    if guide is not None:
        rows = reduction.basis[1:, 1:]
        if isinstance(guide, Trial):
            multipliers = guide.solution.prices @ guide.reduction.basis[:, 1:]
        else:
            rows, multipliers = rows @ reduction.equations.matrix[:, : len(guide)], guide
        scale = abs(rows).max(axis=0, initial=0) + 1e-300
        potentials = np.linalg.lstsq((rows / scale).T, multipliers / scale)[0]
        if potentials @ toward > 1e-3 * np.linalg.norm(potentials):
            return np.asarray(potentials / (potentials @ toward))
    return toward
