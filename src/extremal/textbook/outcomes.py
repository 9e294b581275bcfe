"""The outcomes of exact methods, with the certificates that `verify.exact` reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.outcome import Outcome
from extremal.model.run import Run
from extremal.textbook.number import exact_text, show, show_all
from extremal.textbook.statement import Statement

Coordinates = Sequence[Any]


def floats(point: Coordinates) -> Array:
    return np.array([float(coordinate) for coordinate in point])


@dataclass(frozen=True)
class Outcomes:
    """Each way for a method to end records the last step of the explanation. Values are in the user's sense."""

    method: str
    statement: Statement
    run: Run

    def optimum(self, x: Coordinates, value: Any, multipliers: Coordinates | None, reason: str, why: str) -> Outcome:
        """`reason` is a word that `verify` knows, and `why` says the same to the reader."""
        if self.run.explain:
            values = {**dict(zip(self.statement.names, map(show, x), strict=True)), "objective": show(value)}
            self.run.record(f"Global {self.statement.goal}", why, values)
        self.run.report(float(value), float(value))
        rates = None if multipliers is None else self.statement.rates(multipliers)
        certificate = {"kind": "exact", "reason": reason}
        return Outcome(
            self.method,
            floats(x),
            bound=float(value),
            certificate=certificate,
            multipliers=rates,
            exact=exact_text(value),
        )

    def unproved(self, note: str, x: Coordinates | None = None, value: Any = None) -> Outcome:
        self._conclude(note)
        point, exact = None if x is None else floats(x), None if value is None else exact_text(value)
        return Outcome(self.method, point, note=note, certificate={"kind": "exact", "reason": "none"}, exact=exact)

    def infeasible(self, conflicting: Sequence[int], by_poles: bool = False) -> Outcome:
        """`by_poles` says that these constraints do hold at some points, but only where a denominator is zero."""
        cause = (
            "a denominator is zero wherever these constraints hold"
            if by_poles
            else "no point meets these constraints at once"
        )
        return self._verdict("infeasible", f"{cause}: {self.statement.labels(conflicting)}", {})

    def ray(self, start: Coordinates, direction: Coordinates) -> Outcome:
        note = f"{self._endless} from {show_all(start)} in the direction {show_all(direction)}"
        return self._verdict("unbounded", note, {"point": floats(start), "direction": floats(direction)})

    def unbounded(self, points: Sequence[Coordinates]) -> Outcome:
        """`points` are feasible, and ever better."""
        return self._verdict("unbounded", self._endless, {"points": [floats(point) for point in points]})

    def unattained(self, limit: Any, points: Sequence[Coordinates]) -> Outcome:
        """`points` are feasible, and ever nearer to the limit."""
        note = f"the objective comes as near as one likes to {show(limit)}, but never reaches or passes it"
        self._conclude(note)
        certificate = {"kind": "exact", "reason": "unattained", "points": [floats(point) for point in points]}
        return Outcome(
            self.method,
            bound=float(limit),
            verdict="unattained",
            note=note,
            certificate=certificate,
            exact=exact_text(limit),
        )

    def undefined(self, below: Coordinates, above: Coordinates) -> Outcome:
        note = f"the denominator is negative at {show_all(below)} and positive at {show_all(above)}, both feasible"
        return self._verdict("undefined", note, {"points": [floats(below), floats(above)]})

    @property
    def _endless(self) -> str:
        return f"the objective {'falls' if self.statement.sign > 0 else 'rises'} without limit"

    def _verdict(self, verdict: Any, note: str, evidence: dict[str, Any]) -> Outcome:
        self._conclude(note)
        certificate = {"kind": "exact", "reason": verdict, **evidence}
        return Outcome(self.method, verdict=verdict, note=note, certificate=certificate)

    def _conclude(self, note: str) -> None:
        self.run.record("Conclusion", f"{note[:1].upper()}{note[1:]}.")


def along(start: Coordinates, direction: Coordinates, length: Fraction | int) -> list[Any]:
    return [a + length * d for a, d in zip(start, direction, strict=True)]
