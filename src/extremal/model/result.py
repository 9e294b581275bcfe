"""The answer to a problem."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from types import ModuleType
from typing import Any, Literal, TypeAlias

import numpy as np

from extremal.model.arrays import Array, as_array
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.outcome import Trajectory
from extremal.model.piecewise import Piecewise
from extremal.model.program import Program
from extremal.model.run import Progress, Step

FORMAT = 1
Status: TypeAlias = Literal["optimal", "feasible", "infeasible", "unbounded", "unattained", "undefined", "unknown"]
_UNSAVED = ("control_pieces", "trajectory", "problem", "history")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A status, the best point and value, and a bound with the certificate that `verify` recomputes it from."""

    status: Status
    value: float | None = None
    bound: float | None = None  # no feasible point does better
    gap: float | None = None
    method: str = ""
    message: str = ""
    variables: dict[str, Any] | None = None
    multipliers: dict[str, Any] | None = None  # the change in value per unit of each constraint's right side
    switching_times: list[float] | None = None
    initial_state: list[float] | None = None
    final_state: list[float] | None = None
    final_time: float | None = None
    exact: str | None = None
    tol: float = 1e-6
    grid: int | None = None
    certificate: dict[str, Any] = field(default_factory=dict)
    steps: tuple[Step, ...] = ()
    control_pieces: Piecewise | None = None
    history: tuple[Progress, ...] = ()
    trajectory: Trajectory | None = None
    problem: Program | ControlProblem | None = None
    format: int = FORMAT

    def control(self, t: Any) -> Array:
        """The control at a time or an array of times; the last axis is the vector."""
        return self._sample("control", self.control_pieces, t)

    def state(self, t: Any) -> Array:
        return self._sample("state", self.trajectory.state if self.trajectory else None, t)

    def costate(self, t: Any) -> Array:
        """The rate at which the value changes with the state at time t."""
        return self._sample("costate", self.trajectory.costate if self.trajectory else None, t)

    def _sample(self, name: str, function: Callable[[Array], Array] | None, t: Any) -> Array:
        if function is None or self.control_pieces is None:
            saved = "; a saved result keeps only the control" if self.control_pieces and not self.trajectory else ""
            raise ProblemError(f"this {self.status} result has no {name}{saved}")
        times, (start, end) = as_array(t, "t"), self.control_pieces.breaks[[0, -1]]
        slack = 1e-9 * (end - start)
        if times.size and not start - slack <= times.min() <= times.max() <= end + slack:
            raise ProblemError(f"t must lie within the horizon, from {start:.10g} to {end:.10g}")
        values = function(np.clip(times.ravel(), start, end))
        return values.reshape(times.shape + values.shape[1:])

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON can hold it."""
        saved = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in _UNSAVED}
        return dict(plain({"format": self.format, **saved, "control": self.control_pieces}))

    def plot(self, ax: Any = None, *, fig: Any = None, panels: str | Sequence[str] | None = None) -> Any:
        """Draw on Matplotlib axes, on a figure, or on a new figure, and return the figure.

        `panels` picks from control, state, switching, phase, reachable, region, variables and progress. By default a
        figure gets all that fit the problem, and axes get as many of them as there are axes.
        """
        return _display().plot(self, fig if ax is None else ax, panels)

    def explanation(self) -> str:
        """The steps of a solve with `explain=True`, as text."""
        return str(_display().text(self, steps=True))

    def to_html(self) -> str:
        """One page that works offline, with the problem, the answer, its check, the plots and the steps."""
        return str(_display().html(self, whole=True))

    def _repr_html_(self) -> str:
        return str(_display().html(self, whole=False))

    def __str__(self) -> str:
        return str(_display().text(self, steps=False))

    def __repr__(self) -> str:
        return f"<Result {self.status}: {self.message}>"


def _display() -> ModuleType:
    """The one import that points to a higher floor."""
    from extremal.report import display

    return display


def plain(value: Any) -> Any:
    """Lists, dictionaries, text and finite numbers only. Other numbers become None, and fractions become text."""
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind in "biuf" and np.isfinite(value).all()
        return value.tolist() if finite else plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if is_dataclass(value):
        return {each.name: plain(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    return [plain(entry) for entry in value] if isinstance(value, list | tuple) else str(value)
