"""One solve in progress: its options, its clock, and the record of its steps. Methods never print."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Table:
    """Cells are text, numbers or fractions. `marked` is the row and column of a pivot, counted from 0."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    marked: tuple[int, int] | None = None


@dataclass(frozen=True)
class Step:
    """One step of any method. Steps in a row with one title and the same `values` keys read as a table."""

    title: str
    text: str = ""
    values: Mapping[str, Any] = field(default_factory=dict)
    table: Table | None = None


class Progress(NamedTuple):
    """The best value and bound so far, in the user's sense."""

    seconds: float
    value: float | None
    bound: float | None
    nodes: int


class Compiling:
    """The seconds that this process has spent compiling kernels, which no time limit counts."""

    seconds = 0.0


@dataclass
class Run:
    tol: float = 1e-6
    time_limit: float = 60.0
    seed: int = 0
    grid: int | None = None
    explain: bool = False  # guard each `record` with this, so that steps cost nothing when off
    by_flow: bool = False  # every pointwise minimum is to be found by the backward flow
    listener: Callable[[Progress], None] | None = None
    interrupted: bool = False  # set by Ctrl-C, which then acts as the time limit does
    began: float = field(default_factory=time.perf_counter)
    compiled_before: float = field(default_factory=lambda: Compiling.seconds)
    steps: list[Step] = field(default_factory=list)
    history: list[Progress] = field(default_factory=list)

    @property
    def seconds_left(self) -> float:
        deadline = self.began + self.time_limit + (Compiling.seconds - self.compiled_before)
        return 0.0 if self.interrupted else max(0.0, deadline - time.perf_counter())

    @property
    def expired(self) -> bool:
        return self.seconds_left == 0

    def record(
        self, title: str, text: str = "", values: Mapping[str, Any] | None = None, table: Table | None = None
    ) -> None:
        if self.explain:
            self.steps.append(Step(title, text, values or {}, table))

    def report(self, value: float | None, bound: float | None, nodes: int = 0) -> None:
        """Note the state of a search, for the live display and for the plot of value and bound over time."""
        progress = Progress(time.perf_counter() - self.began, value, bound, nodes)
        if len(self.history) >= 1000:
            del self.history[1::2]
        self.history.append(progress)
        if self.listener:
            self.listener(progress)
