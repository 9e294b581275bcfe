"""Checks on the single points that results and certificates of programs hold."""

from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.constraints import FEASIBILITY
from extremal.model.program import Program
from extremal.model.result import Result
from extremal.verify.findings import Verification
from extremal.verify.programs.multipliers import vector


def point_of(problem: Program, saved: Result) -> Array:
    """The result's variables as one vector."""
    named, stated = saved.variables or {}, problem.source.variables
    if set(named) != {each.name for each in stated}:
        raise ValueError("the result's variables are not those of the problem")
    return np.concatenate([vector(np.atleast_1d(named[each.name]), each.length or 1) for each in stated])


def feasible_point(problem: Program, point: Any, name: str, findings: Verification) -> Array:
    x = vector(point, problem.size)
    share, label = problem.region.violation(x)
    findings.require(share <= FEASIBILITY, f"{name} meets every constraint", f"{name} breaks {label}")
    return x
