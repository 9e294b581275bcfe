"""What a method hands back. `conclusion` turns it into a result with a status."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A control with the motion that it causes, integrated from the problem as given.

    `state` and `costate` map a vector of times to one row a time, and may do their work on the first call. The
    costate is the rate at which the value changes with the state, so at the end it is the final cost's gradient.
    """

    control: Piecewise  # from the start to the final time, or to the time of the peak
    initial_state: Array
    final_state: Array
    state_size: Array  # the greatest |x| seen along the way
    state: Callable[[Array], Array]
    costate: Callable[[Array], Array] | None = None
    running_cost: float = 0.0
    running_size: float = 0.0  # the same integral with no terms cancelling
    limit_miss: float = 0.0  # the worst excess over a limit at any time, as a fraction of the size of its terms
    flaw: str = ""  # what else it is known to miss, which makes it infeasible
    switching_times: Array | None = None  # where the method knows them better than the control's jumps show


@dataclass(frozen=True, eq=False)
class Outcome:
    """A point and a bound, or a proved verdict. The bound is in the user's sense: an upper one for a maximum.

    `note` is a clause for the message. With a verdict it says what was proved; otherwise, why a gap is open.
    `certificate` holds a "kind" that `verify` knows, with plain values and NumPy arrays.
    """

    method: str
    point: Array | None = None
    trajectory: Trajectory | None = None
    bound: float | None = None
    verdict: Literal["infeasible", "unbounded", "unattained", "undefined"] | None = None
    note: str = ""
    certificate: dict[str, Any] = field(default_factory=dict)
    multipliers: dict[str, Any] | None = None
    exact: str | None = None
