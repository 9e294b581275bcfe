"""The best point and the best proved bound so far. Methods offer candidates, and only what checks out is kept."""

from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conclusion import program_term_size, relative_gap
from extremal.model.conic.posed import Posed
from extremal.model.constraints import FEASIBILITY
from extremal.model.functions import Ratio
from extremal.model.outcome import Outcome
from extremal.model.run import Run
from extremal.programs.conic.scaling import Solution
from extremal.verify.programs.multipliers import Least, bound_from, is_convex_at_level, least_of_terms

PRECISE = 1e-10  # a gap below which trying on is not worth the time


class Incumbent:
    """`value` and `bound` are those of F/G, which is minimised."""

    def __init__(self, posed: Posed, run: Run, sign_proof: dict[str, Any] | None = None) -> None:
        self.posed, self.run = posed, run
        self.point: Array | None = None
        self.value, self.bound = np.inf, -np.inf
        self._sign_proof = sign_proof
        self._proof: tuple[dict[str, Any], Least] | None = None

    @property
    def gap(self) -> float:
        point = self.point
        if point is None or self.bound == -np.inf:
            return np.inf
        return relative_gap(self.value, self.bound, lambda: program_term_size(self.posed.problem, point))

    @property
    def closed(self) -> bool:
        return self.gap <= self.run.tol

    @property
    def precise(self) -> bool:
        return self.gap <= min(self.run.tol, PRECISE)

    def value_at(self, x: Array) -> float:
        """F/G at a feasible point where it is defined, and infinity anywhere else."""
        with np.errstate(all="ignore"):
            if self.posed.problem.region.violation(x)[0] > FEASIBILITY:
                return np.inf
            value = self.posed.value(x)
            if not np.isfinite(value):
                return np.inf
            defined = self.posed.floor > 0 or (self.posed.denominator(x) > 0 and not self.posed.vanishes(x))
        return value if defined else np.inf

    def offer_point(self, z: Array) -> float:
        x = z[: self.posed.problem.size]
        value = self.value_at(x)
        # A value beyond the bound comes from the slack that feasibility allows, so the nearer one is the truer.
        # Of two values that differ by rounding, the later belongs to the more refined point.
        credible = self.bound - 1e-12 * abs(self.bound) <= value < self.value
        nearer = abs(value - self.bound) < abs(self.value - self.bound) - 1e-12 * abs(value)
        if credible or nearer or abs(value - self.value) <= 1e-15 * abs(value) < np.inf:
            self.point, self.value = x, value
            self._report()
        return value

    def offer_proof(
        self, solution: Solution, level: float, lifted: bool, convex: bool = False, cuts: dict[str, Array] | None = None
    ) -> Least:
        """Multipliers for F - level·G. `convex` says that the caller has shown that to be convex."""
        proof = self.proof(solution, level, lifted) | ({"cuts": cuts} if cuts else {})
        least = least_of_terms(self.posed, proof)
        bound = bound_from(self.posed, proof, least)
        if bound > self.bound and (convex or is_convex_at_level(self.posed, proof, least)):
            self.bound, self._proof = bound, (proof, least)
            self._report()
        return least

    def proof(self, solution: Solution, level: float, lifted: bool) -> dict[str, Any]:
        return {"level": level, "lifted": lifted, "at": solution.z, "rows": solution.rows, "cones": solution.cones}

    def certificate(self, kind: str, **evidence: Any) -> dict[str, Any]:
        return {"kind": kind, **({"denominator": self._sign_proof} if self._sign_proof else {}), **evidence}

    def outcome(self, method: str, note: str = "") -> Outcome:
        if self.point is None:
            undefined = "the objective had no value at any point tried; check its domain and any denominator"
            return Outcome(method, note="the time limit came first" if self.run.expired else undefined)
        if self._proof is None:
            return Outcome(method, self.point, note="" if self.run.expired else note)
        sign, (proof, least) = self.posed.problem.sign, self._proof
        if self.run.explain:
            text = "The multipliers turn the constraints into a bound that no feasible point passes."
            self.run.record("Dual bound", text, {"value": sign * self.value, "bound": sign * self.bound})
        return Outcome(
            method,
            self.point,
            bound=sign * self.bound,
            note="" if self.run.expired else note,
            certificate=self.certificate("multipliers", **proof),
            multipliers=self._multipliers(self.point, least) if self.closed else None,
        )

    def _multipliers(self, x: Array, least: Least) -> dict[str, Any]:
        region = self.posed.problem.region
        scale = self.posed.problem.sign / self.posed.denominator(x)
        rates, rows = least.rates[: len(x)], -scale * least.rows
        at_lower = (rates > 0) & np.isclose(x, region.lower, rtol=1e-6, atol=1e-9 * abs(x).max())
        at_upper = (rates < 0) & np.isclose(x, region.upper, rtol=1e-6, atol=1e-9 * abs(x).max())
        curved = [
            # A constraint on a ratio with one right side was multiplied through by its denominator.
            rate * abs(each.function.denominator(x))
            if isinstance(each.function, Ratio) and not 0 < each.high - each.low < np.inf
            else rate + 0.0
            for each, rate in zip(region.curved, rows[len(region.low) :], strict=False)
        ]
        return region.named(scale * rates * at_lower, scale * rates * at_upper, rows[: len(region.low)], curved)

    def _report(self) -> None:
        sign = self.posed.problem.sign
        value, bound = (sign * each if np.isfinite(each) else None for each in (self.value, self.bound))
        self.run.report(value, bound)
