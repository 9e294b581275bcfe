"""Prove that no point is feasible, and name the constraints that conflict."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from extremal.model.arrays import Indices
from extremal.model.conic.cones import ConicSet
from extremal.model.conic.posed import Posed
from extremal.model.outcome import Outcome
from extremal.model.region import Region
from extremal.model.run import Run
from extremal.programs.conic.scaling import Scaling
from extremal.programs.conic.solver import ConicSolver
from extremal.verify.programs.multipliers import Least
from extremal.verify.programs.verdicts import contradiction

METHOD = "a sum of the constraints (Farkas's lemma)"
_MOST_NAMED = 12
_MOST_THINNED = 20  # a conflict of up to this many rows and bounds is thinned until each is needed


def crossed_bounds(region: Region) -> Outcome | None:
    """The verdict, if some lower limit is above its own upper limit."""
    variables, rows = region.lower > region.upper, region.low > region.high
    if not (variables.any() or rows.any()):
        return None
    first = np.eye(1, region.size + len(rows), int(np.append(variables, rows).argmax()))[0]
    ends, row = first[: region.size], first[region.size :]
    return _verdict(_labels(region.named(ends, 2 * ends, row)), "", {"kind": "conflict"})


def conflict(posed: Posed, run: Run, lifted: bool = False) -> Outcome | None:
    """The verdict, if the region is empty or, with `lifted`, if the objective is defined nowhere on it."""
    region, conic = posed.problem.region, posed.form(lifted).set
    found = refute(conic, run)
    if found is None:
        return None
    proof, least = _thinned(conic, region, found, run)
    rates, rows = least.rates[: region.size], least.rows
    named = region.named(np.maximum(rates, 0), np.minimum(rates, 0), rows[: len(region.low)], rows[len(region.low) :])
    where = " where the objective is defined" if lifted else ""
    outcome = _verdict(_labels(named), where, {"kind": "conflict", "lifted": lifted, **proof})
    run.record("Conflict", f"Weighted by their multipliers, the constraints add up to 0 >= {least.value:.6g}.")
    return outcome


def refute(conic: ConicSet, run: Run) -> tuple[dict[str, Any], Least] | None:
    """Multipliers that prove the set empty. They come from loosening every side by as little as will do."""
    scaling = Scaling(conic, np.zeros(conic.size), None)
    # Bounds stay firm unless a cone could clash with them alone.
    soft = np.arange(conic.size if conic.blocks else 0)
    matrix = sparse.vstack([sparse.csr_array(conic.matrix), sparse.eye_array(conic.size, format="csr")[soft]], "csr")
    low, high = np.append(conic.low, conic.lower[soft]), np.append(conic.high, conic.upper[soft])
    units = np.append(1 / scaling.rows, scaling.columns[soft])
    above, below = np.flatnonzero(np.isfinite(high)), np.flatnonzero(np.isfinite(low))
    loose = replace(
        conic,
        lower=np.full(conic.size, -np.inf) if len(soft) else conic.lower,
        upper=np.full(conic.size, np.inf) if len(soft) else conic.upper,
        matrix=matrix[np.append(above, below)],
        low=np.append(np.full(len(above), -np.inf), low[below]),
        high=np.append(high[above], np.full(len(below), np.inf)),
    ).with_variables(np.zeros(1), np.full(1, np.inf), np.append(-units[above], units[below])[:, None])
    for z, rows, cones in ConicSolver(loose, run).solutions(np.append(np.zeros(conic.size), 1.0)):
        summed = np.bincount(np.append(above, below), rows, len(low))[: len(conic.low)].astype(float)
        proof = {"at": z[:-1], "rows": summed, "cones": cones}
        if least := contradiction(conic, proof):
            return proof, least
        if z[-1] == 0 and not rows.any():
            break
    return None


def _thinned(
    conic: ConicSet, region: Region, found: tuple[dict[str, Any], Least], run: Run
) -> tuple[dict[str, Any], Least]:
    """Drop each of the user's rows and bounds in turn, and leave it out if the rest still conflict."""
    stated = len(region.low) + len(region.curved)

    def members(least: Least) -> Indices:
        return np.flatnonzero(np.append(least.rows[:stated], least.rates[: region.size]))

    kept = members(found[1])
    for member in kept if 2 < len(kept) <= _MOST_THINNED else ():
        if member in kept and not run.expired:
            slack = np.full(stated + region.size, np.inf)
            slack[kept[kept != member]] = 0
            on_rows = np.append(slack[:stated], np.zeros(len(conic.low) - stated))
            on_bounds = np.append(slack[stated:], np.zeros(conic.size - region.size))
            rest = replace(conic, low=conic.low - on_rows, high=conic.high + on_rows)
            if smaller := refute(replace(rest, lower=conic.lower - on_bounds, upper=conic.upper + on_bounds), run):
                found, kept = smaller, members(smaller[1])
    return found


def _labels(named: dict[str, Any]) -> list[str]:
    """The labels with a weight, and for a vector constraint its few entries that have one."""
    labels = []
    for label, weights in named.items():
        entries = np.flatnonzero(weights) + 1
        if 0 < len(entries) < min(np.size(weights), 6):
            labels.append(f"{label} ({'entry' if len(entries) == 1 else 'entries'} {', '.join(map(str, entries))})")
        elif len(entries):
            labels.append(label)
    return labels


def _verdict(labels: list[str], where: str, certificate: dict[str, Any]) -> Outcome:
    more = f"; and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
    what = "this constraint" if len(labels) == 1 else "these constraints at once"
    note = f"no point{where} meets {what}: {'; '.join(labels[:_MOST_NAMED])}{more}"
    note = note if labels else "the formulas are defined nowhere"
    return Outcome(METHOD, verdict="infeasible", note=note, certificate=certificate)
