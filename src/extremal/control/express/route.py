"""Take the compiled way where the problem allows it.

The general solver spends most of a small problem's time in Python, between its kernels. Here the same kernels are
called from one another. Anything unusual, such as growth, weak controllability or a cocontrol that vanishes, is left
to the general solver.
"""

import numpy as np

from extremal.control.express import stages
from extremal.control.reduced.trajectory import named_at_fixed_ends
from extremal.dynamics import taylor
from extremal.dynamics.flow import Flow
from extremal.dynamics.sweep import on_demand
from extremal.model.arrays import dense
from extremal.model.control_problem import ControlProblem
from extremal.model.functions import Linear
from extremal.model.outcome import Outcome, Trajectory
from extremal.model.piecewise import Piecewise

METHOD = "adaptive, with the final procedure"
_MOST_STATES = 24


def solve_express(problem: ControlProblem) -> Outcome | None:
    """None if the problem is not of this kind, or if the method does not settle it to full precision."""
    if not _applies(problem):
        return None
    system, running, sign = problem.system, problem.running, problem.sign
    n, m = system.states, system.inputs
    plant, ends, costs = np.empty((n, n + m + 1)), np.empty((5, n)), np.zeros((4, m))
    plant[:, :n], plant[:, n:-1], plant[:, -1] = dense(system.A.constant), dense(system.B.constant), system.c.constant
    ends[0], ends[1], ends[2], ends[3] = (
        problem.initial.lower,
        problem.initial.upper,
        problem.final.lower,
        problem.final.upper,
    )
    ends[4] = sign * problem.terminal.c if isinstance(problem.terminal, Linear) else 0.0
    costs[0], costs[1] = problem.controls.lower, problem.controls.upper
    for row, weights in ((2, running.control), (3, running.absolute)):
        if weights:
            costs[row] = weights.constant if sign > 0 else -np.asarray(weights.constant)
    found, totals = np.zeros((5, n)), np.zeros(3)
    breaks, levels = stages.solve(plant, ends, costs, problem.start, problem.end, taylor.centring(), found, totals)
    if not len(levels):
        return None

    final_state, peak, final_rates, initial_rates, final_costate = found
    bound, spent, size = totals.tolist()
    steady = float(np.asarray(running.constant.constant)) * (problem.end - problem.start) if running.constant else 0.0
    control = Piecewise.steps(breaks, levels)

    def states() -> Piecewise:
        drive = Piecewise.steps(breaks, np.column_stack([levels, np.ones(len(levels))]))
        return Flow(system.A, problem.start, problem.end).path(ends[0], problem.start, problem.end, plant[:, n:], drive)

    def costates() -> Piecewise:
        adjoint = Flow(system.A, problem.start, problem.end).adjoint()
        return adjoint.path(sign * final_costate, problem.end, problem.start)

    path = Trajectory(
        control, ends[0], final_state, peak, on_demand(states), on_demand(costates), sign * spent + steady,
        size + abs(steady), switching_times=breaks[1:-1],
    )  # fmt: skip
    multipliers = named_at_fixed_ends(problem, initial_rates, -final_rates)
    bound = sign * bound + steady + (problem.terminal.k if isinstance(problem.terminal, Linear) else 0.0)
    certificate = {"kind": "dual", "final": {"bounds": final_rates}}
    return Outcome(METHOD, trajectory=path, bound=bound, certificate=certificate, multipliers=multipliers)


def _applies(problem: ControlProblem) -> bool:
    running, system = problem.running, problem.system
    return (
        system.states <= _MOST_STATES
        and system.inputs > 0
        and not (system.varies or running.state or running.norms or running.polynomial)
        and not any(each.varies for each in running.coefficients)
        and (problem.terminal is None or isinstance(problem.terminal, Linear))
        and problem.initial.is_box
        and problem.final.is_box
        and problem.controls.is_box
    )
