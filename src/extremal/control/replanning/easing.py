"""Widen the limits on the state just enough for a motion to keep them, after a disturbance has made that impossible."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from extremal.control.infeasible import without_objective
from extremal.control.route import solve_control
from extremal.model.arrays import Array
from extremal.model.coefficient import Coefficient
from extremal.model.constraints import Limit
from extremal.model.control_problem import ControlProblem
from extremal.model.region import Region
from extremal.model.run import Run

_FADING = 8.0  # the widening falls by e to this power over the time left, so that the state is led back
_LEAST_SHARE, _GROWTH, _MOST_SHARE = 1e-4, 3.0, 1e3  # of a limit's terms


def eased_limits(problem: ControlProblem, fading: bool, new_run: Callable[[], Run]) -> tuple[Limit, ...] | None:
    """For a fixed start and horizon. None if the limits can be kept as they are, or if no widening helps."""
    anywhere = without_objective(problem)._with(final=Region(problem.system.states))
    if solve_control(anywhere, "auto", new_run()).verdict != "infeasible":
        return None
    measures = [_measured(limit, problem) for limit in problem.limits]
    share = max(_LEAST_SHARE, 1.01 * max(excess for _, excess in measures))
    rate = fading * _FADING / (problem.end - problem.start)
    while share < _MOST_SHARE:
        limits = tuple(
            _widened(limit, share * sizes, problem.start, rate)
            for limit, (sizes, _) in zip(problem.limits, measures, strict=True)
        )
        if solve_control(anywhere._with(limits=limits), "auto", new_run()).trajectory:
            return limits
        share *= _GROWTH
    return None


def _measured(limit: Limit, problem: ControlProblem) -> tuple[Array, float]:
    """The size of each row's terms, zero if it holds no state; and the share by which the state breaks one now."""
    now, x = np.array([problem.start]), problem.initial.lower
    C, D, b = (part.at(now)[0] for part in (limit.state, limit.control, limit.bound))
    sizes = (abs(C) @ (abs(x) + 1e-2 * abs(x).max()) + abs(b)) * C.any(axis=1)
    alone = (sizes > 0) & ~D.any(axis=1)
    return sizes, float(((C @ x - b)[alone] / sizes[alone]).max(initial=0))


def _widened(limit: Limit, amounts: Array, since: float, rate: float) -> Limit:
    def faded(times: Array) -> Array:
        return np.outer(np.exp(rate * (since - times)), amounts)

    extra = Coefficient("limits", amounts.shape, function=faded) if rate else Coefficient.of(amounts, "", amounts.shape)
    return replace(limit, bound=limit.bound + extra) if amounts.any() else limit
