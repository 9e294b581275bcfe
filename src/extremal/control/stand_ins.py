"""Simpler problems with the same plant and ends, whose controls serve where the problem's own method falls short."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from extremal.control.ellipsoids import EmptySet
from extremal.control.laws.groups import NoLaw
from extremal.control.laws.lifting import Lifting
from extremal.control.reduced.dual import solve_reduced
from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import NoMinimum, OutOfReach, Solution
from extremal.model.constraints import LinearConstraint
from extremal.model.region import Region
from extremal.model.run import Run

Solved = tuple[Reduction, Solution]


def at_no_cost(reduction: Reduction, solution: Solution, run: Run) -> Solved | None:
    """Where the controls that cost nothing suffice, hold the others at zero: their rounding would be the whole gap."""
    problem, rounding = reduction.equations.problem, 1e-12 * reduction.price_scale(solution.prices)
    if not reduction.constraints or abs(solution.bound) > rounding or (solution.feasible and solution.value == 0):
        return None
    charged = sorted({i for column in Lifting(problem, problem.running).columns for i in column.controls})
    if not 0 < len(charged) < problem.system.inputs or solution.prices[reduction.priced :].any():
        return None
    held = LinearConstraint("", np.eye(problem.system.inputs)[charged], np.zeros(len(charged)), np.zeros(len(charged)))
    solved = _solve(reduction, run, controls=Region(problem.system.inputs, [*problem.controls.constraints, held]))
    if solved is None or solved[1].value > rounding:
        return None
    prices = np.append(np.ones(solved[0].priced), np.zeros(solved[0].constraints))
    return solved[0], replace(solved[1], prices=prices, bound=solution.bound, capped=False)


def without_control_cost(reduction: Reduction, run: Run) -> Solved | None:
    """A feasible control, with no bound, found as if controls cost nothing."""
    running = replace(reduction.equations.problem.running, control=None, absolute=None, norms=(), polynomial=None)
    solved = _solve(reduction, run, running=running)
    return solved and (solved[0], replace(solved[1], bound=-np.inf))


def _solve(reduction: Reduction, run: Run, **changes: Any) -> Solved | None:
    """Solve with these fields of the problem changed. The motion is then charged as the problem itself says."""
    equations = copy.copy(reduction.equations)
    equations.problem = equations.problem._with(**changes)
    try:
        other = Reduction(equations)
        solution = solve_reduced(other, np.ones(other.priced), replace(run, explain=False))
    except (EmptySet, NoLaw, NoMinimum, OutOfReach):
        return None
    other.equations = reduction.equations
    return (other, solution) if solution.feasible else None
