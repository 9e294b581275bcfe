"""What every global search shares: the gain to maximise, the best point so far, and when to stop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conclusion import ZERO, program_term_size
from extremal.model.domain import poles
from extremal.model.functions import Formula, Function
from extremal.model.outcome import Outcome
from extremal.model.program import Program
from extremal.model.run import Run
from extremal.programs.objective import Objective
from extremal.verify.programs.growth import Path

STRICT = 1e-12  # the miss of a constraint, as a share of its terms, that counts as none
_LOOSE = 5e-9
_BLOWN_UP = 1e7
_TOUCHING = 1e-7  # of its terms: how closely a minimum of zero is held to be no less


class Proof(NamedTuple):
    """No feasible point has a gain above `bound`. `method` names what found that out."""

    method: str
    bound: float = np.inf
    certificate: dict[str, Any] | None = None
    note: str = ""


@dataclass(eq=False)
class Task:
    """Maximise the gain, which is the objective or its negative. A denominator is at least `floor` >= 0.

    `shown` turns a gain into the user's value; without it, the search reports nothing. With `sign_only`, all that
    matters is whether the gain can be positive.
    """

    problem: Program
    run: Run
    floor: float = 1.0
    shown: Callable[[float], float] | None = None
    sign_only: bool = False
    least_allowance: float = 0.0
    point: Array | None = None
    gain: float = -np.inf
    limit: float = -np.inf  # the highest gain that is approached along some path, which is `path`
    path: Path | None = None
    miss: float = np.inf  # by how much the best point breaks a constraint, as a share of its terms
    _size: float | None = None
    emptiness: Outcome | None = None  # a verdict on the convex part of the region
    random: np.random.Generator = field(init=False)

    def __post_init__(self) -> None:
        self.random = np.random.default_rng(self.run.seed)

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.problem.objective, self.problem.sign)

    def terms(self, level: float) -> list[tuple[float, Function]]:
        """The weighted functions of f - level·g; without a denominator, only f."""
        above, below = self.objective.numerator, self.objective.denominator
        return [(self.objective.flip, above)] + ([] if below is None else [(-level, below)])

    def denominator(self, x: Array) -> float:
        return 1.0 if self.objective.denominator is None else self.objective.denominator(x)

    def at_pole(self, x: Array) -> bool:
        """Whether the denominator is lost in its own rounding, so that the gain means nothing."""
        below = self.objective.denominator
        return below is not None and not self.floor and not below(x) > 1e-7 * below.term_size(x)

    def keep(self, x: Array, settled: bool = False) -> bool:
        """Make x the best point if it is feasible and better.

        Strict feasibility is worth a slight loss. So is being `settled`: near a maximum, the gain cannot tell which
        of two points is the more exact.
        """
        miss = self.problem.region.violation(x)[0]
        if miss > _LOOSE or self.at_pole(x):
            return False
        gain, strict = self.objective.gain(x), miss <= STRICT
        handicap = (
            0.0
            if self.point is None or strict == (self.miss <= STRICT)
            else (1e-9 + 100 * max(miss, self.miss)) * self.size
        )
        noise = (4e-15 + 10 * min(self.miss, STRICT)) * abs(gain) if settled and gain > -np.inf else 0.0
        if not gain + noise > self.gain + (-handicap if strict else handicap) or self._is_noise(x, gain):
            return False
        self.point, self.gain, self.miss, self._size = x, gain, miss, None
        return True

    def _is_noise(self, x: Array, gain: float) -> bool:
        """Whether a division has blown the terms up so far that the gain is their rounding, as near 0/0."""
        usual = self._usual_terms
        return usual < np.inf and self.problem.objective.term_size(x) > _BLOWN_UP * max(abs(gain), usual)

    @cached_property
    def _usual_terms(self) -> float:
        """The size of the objective's terms at ordinary points; infinite unless it is a formula with a pole."""
        function, region = self.problem.objective, self.problem.region
        if not any(isinstance(part, Formula) for _, part in self.terms(1.0)) or next(poles(function), None) is None:
            return np.inf
        nearest = np.clip(0.0, region.lower, region.upper)
        reach = 1 + abs(nearest)
        low = np.where(region.lower > -np.inf, region.lower, nearest - reach)
        high = np.where(region.upper < np.inf, region.upper, nearest + reach)
        sizes = [function.term_size(x) for x in np.random.default_rng(0).uniform(low, high, (5, region.size))]
        return max((size for size in sizes if 0 < size < np.inf), default=np.inf)

    @property
    def size(self) -> float:
        """What a gap is measured against: the gain, or the size of its terms where they cancel."""
        if self._size is None:
            terms = program_term_size(self.problem, self.point) if self.point is not None else 0.0
            self._size = terms if abs(self.gain) <= ZERO * terms < np.inf else abs(self.gain)
        return self._size

    @property
    def allowance(self) -> float:
        """How far above the gain a bound may lie."""
        tol = self.run.tol if not self.sign_only else 0.5 if self.size == abs(self.gain) else _TOUCHING
        return max(tol * self.size, self.least_allowance)

    @property
    def done(self) -> bool:
        settled = self.sign_only and self.gain > 0 and self.size == self.gain
        return self.run.expired or settled or self.limit == np.inf

    @property
    def height(self) -> float:
        """The highest gain that is known to be reached or approached."""
        return max(self.gain, self.limit)

    def closes(self, proof: Proof) -> bool:
        return self.point is not None and proof.bound - self.height <= self.allowance

    @contextmanager
    def lent_run(self, recorded: bool = False) -> Iterator[Run]:
        """The run for a general method: silent unless its values are the user's, and with steps only if `recorded`."""
        run = self.run
        saved = run.listener, run.history, run.explain
        if self.shown is None or self.shown(4.0) != 4.0 * self.objective.flip:
            run.listener, run.history = None, []
        run.explain &= recorded and self.shown is not None
        try:
            yield run
        finally:
            run.listener, run.history, run.explain = saved

    def report(self, bound: float = np.inf, nodes: int = 0) -> None:
        if self.shown:
            value, limit = (self.shown(each) if np.isfinite(each) else None for each in (self.gain, bound))
            self.run.report(value, limit, nodes)

    def record(self, title: str, text: str, bound: float | None = None, **counts: Any) -> None:
        """One step of the explanation, with the best value and any bound in the user's sense."""
        if self.shown and self.run.explain:
            gains = {"best value": self.gain} | ({} if bound is None else {"bound": bound})
            values = {name: self.shown(gain) if np.isfinite(gain) else "none" for name, gain in gains.items()}
            self.run.record(title, text, counts | values)
