"""An optimal control problem for a linear system."""

import copy
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from extremal.model.arrays import as_array, dense
from extremal.model.coefficient import Coefficient
from extremal.model.constraints import Limit, LinearConstraint
from extremal.model.costs import Cost, Peak, Time
from extremal.model.errors import ProblemError
from extremal.model.frozen import Frozen
from extremal.model.functions import Function, Linear
from extremal.model.program import Source, Variable, one_objective
from extremal.model.region import Region
from extremal.model.running_cost import RunningCost
from extremal.model.sets import as_region, stated_size
from extremal.model.system import LinearSystem, as_system

_MOMENT = 1e-12  # of the horizon


class ControlProblem(Frozen):
    """Steer `system` from `initial` to `final`, each a point or a set, with u in `controls` at all times.

    `limits` is a Box or Polytope, or a list of them, in x or in (x, u), that holds at all times. The objective is a
    function of the final state, a cost such as Fuel(), their sum, Time() or Peak(output).
    """

    system: LinearSystem
    start: float
    end: float  # infinite for least time with no upper limit
    initial: Region
    final: Region
    controls: Region
    limits: tuple[Limit, ...]
    sign: int  # 1 to minimise, -1 to maximise
    goal: Literal["cost", "time", "peak"]
    terminal: Function | None
    running: RunningCost
    outputs: tuple[Linear, ...]  # of a peak, in (x, u)
    title: str
    source: Source

    def __init__(
        self,
        system: Any,
        *,
        horizon: Any = None,
        initial: Any = None,
        final: Any = None,
        controls: Any = None,
        limits: Any = None,
        minimize: Any = None,
        maximize: Any = None,
        title: str = "",
        _source: Source | None = None,
    ) -> None:
        system = as_system(system)
        n, m = system.states, system.inputs
        objective, sign = one_objective(minimize, maximize)
        self._set(system=system, sign=sign, title=str(title), **_objective_fields(objective, sign, n, m))
        start, end = _horizon(horizon, open_ended=self.goal == "time")
        self._set(start=start, end=end, limits=_limits(limits, n, m))
        self._set(initial=as_region(initial, n, "x(t0)", "initial"), final=as_region(final, n, "x(T)", "final"))
        if self.limits and self.goal != "time":
            self._set(final=_with_sudden_limits(self.final, self.limits, start, end))
        self._set(controls=as_region(controls, m, "u", "controls"))
        names = tuple(Variable("x", n).entry_names), tuple(Variable("u", m).entry_names)
        self._set(source=_source or Source(state_names=names[0], control_names=names[1]))

    def _with(self, **fields: Any) -> "ControlProblem":
        """A copy with some fields replaced, unchecked: for methods that solve one problem through others."""
        changed = copy.copy(self)
        changed._set(**fields)
        return changed

    def _reaching(self, output: Linear, level: float) -> "ControlProblem":
        """The problem of taking an output of the state up to a level in the least time."""
        n = self.system.states
        high = LinearConstraint("the level", output.c[None, :n], np.array([level - output.k]), np.array([np.inf]))
        return self._with(goal="time", sign=1, outputs=(), final=Region(n, [high]))


def _objective_fields(objective: Any, sign: int, n: int, m: int) -> dict[str, Any]:
    fields: dict[str, Any] = {"goal": "cost", "terminal": None, "running": RunningCost(), "outputs": ()}
    if isinstance(objective, Time):
        if sign < 0:
            raise ProblemError("time can be minimised, not maximised")
        return fields | {"goal": "time"}
    if isinstance(objective, Peak):
        if sign > 0:
            raise ProblemError("a peak can be maximised, not minimised; to keep an output low, put a limit on it")
        for output in objective.outputs:
            if output.size not in (n, n + m):
                raise ProblemError(f"the output of Peak has {output.size} entries, but x has {n} and u has {m}")
        outputs = tuple(Linear(np.pad(each.c, (0, n + m - each.size)), each.k) for each in objective.outputs)
        return fields | {"goal": "peak", "outputs": outputs}
    cost = Cost(terminal=objective) if isinstance(objective, Function) else objective
    if not isinstance(cost, Cost):
        raise ProblemError(
            f"the objective is a {type(objective).__name__}; use a function of the final state such as Linear, "
            "a cost such as Fuel(), Time() or Peak(output)"
        )
    if cost.terminal and cost.terminal.size not in (None, n):
        raise ProblemError(f"the objective is a function of {cost.terminal.size} variables, but there are {n} states")
    return fields | {"terminal": cost.terminal, "running": cost.running(n, m)}


def _horizon(horizon: Any, open_ended: bool) -> tuple[float, float]:
    if horizon is None and not open_ended:
        raise ProblemError("a control problem needs a horizon: the final time T, or [t0, T]")
    times = as_array(np.inf if horizon is None else horizon, "the horizon", infinite=open_ended).ravel().tolist()
    if len(times) not in (1, 2):
        raise ProblemError(f"the horizon must be T or [t0, T], but has {len(times)} entries")
    start, end = [0.0, *times][-2:]
    if not -np.inf < start < end:
        raise ProblemError(f"the horizon must end after it starts, but runs from {start:g} to {end:g}")
    return start, end


def _with_sudden_limits(final: Region, limits: tuple[Limit, ...], start: float, end: float) -> Region:
    """A limit that jumps just at the final time, as with step(t - T), is a constraint on the final state."""
    added, times = [], end - np.array([_MOMENT, 0, 0.387]) * (end - start)  # the last only lends a scale
    for limit in (each for each in limits if each.state.varies or each.bound.varies):
        with suppress(ProblemError):  # it may have no value there
            rows = np.concatenate([limit.state.at(times), limit.bound.at(times)[..., None]], axis=2)
            jumps = abs(rows[1] - rows[0]).max(axis=1) > 1e-6 * abs(rows).max(axis=(0, 2))
            kept = rows[1, jumps & ~limit.control.at(times)[1].any(axis=1)]
            if len(kept):
                added.append(LinearConstraint(limit.label, kept[:, :-1], np.full(len(kept), -np.inf), kept[:, -1]))
    return Region(final.size, [*final.constraints, *added]) if added else final


def _limits(given: Any, n: int, m: int) -> tuple[Limit, ...]:
    limits = []
    for each in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        if isinstance(each, Limit):
            limits.append(each)
            continue
        size, name = (n + m, "(x, u)") if stated_size(each) == n + m else (n, "x")
        for constraint in as_region(each, size, name, "limits").constraints:
            if not isinstance(constraint, LinearConstraint):
                raise ProblemError("limits on the state must be linear: use a Box or a Polytope")
            matrix = np.pad(dense(constraint.matrix), ((0, 0), (0, n + m - size)))
            rows, bound = np.vstack([matrix, -matrix]), np.concatenate([constraint.high, -constraint.low])
            rows, bound = rows[np.isfinite(bound)], bound[np.isfinite(bound)]
            parts = (rows[:, :n], rows[:, n:], bound)
            if len(bound):
                limits.append(Limit(constraint.label, *(Coefficient("limits", part.shape, part) for part in parts)))
    return tuple(limits)
