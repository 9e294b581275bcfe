"""The motion that takes no time at all."""

import numpy as np

from extremal.control.final_time.lowest import Lowest
from extremal.control.laws.law import Law
from extremal.model.arrays import Array
from extremal.model.coefficient import Coefficient
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Trajectory
from extremal.model.piecewise import Piecewise
from extremal.model.system import LinearSystem


def at_a_standstill(problem: ControlProblem) -> ControlProblem:
    """The same sets over a unit of time in which nothing moves, so that the final state is the initial one."""
    n, m = problem.system.states, problem.system.inputs
    still = LinearSystem(Coefficient("A", (n, n), np.zeros((n, n))), Coefficient("B", (n, m), np.zeros((n, m))))
    return problem._with(goal="cost", system=still, start=0.0, end=1.0, limits=())


def instant(problem: ControlProblem, x: Array, u: Array, costate: Array) -> Trajectory:
    control = Piecewise.steps(np.array([problem.start, problem.start]), u[None])
    return Trajectory(
        control,
        x,
        x,
        abs(x),
        lambda times: np.tile(x, (len(times), 1)),
        lambda times: np.tile(costate, (len(times), 1)),
    )


def best_control(controls: Lowest, rates: Array) -> Array:
    """An admissible control that makes rates·u least."""
    u = np.zeros(len(rates))
    for law in controls.laws:
        u[law.controls] = _minimiser(law, rates[law.controls])
    return u


def _minimiser(law: Law, rates: Array) -> Array:
    return law.reply(Piecewise.steps(np.array([0.0, 1.0]), np.eye(len(rates))[None]), rates).reach
