"""Solve a CVXPY problem as written, whether or not it follows CVXPY's rules, and fill in its variables."""

import time
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from extremal.cvxpy_method.translation import Translation
from extremal.files.algebra.constraints import program_constraints
from extremal.files.algebra.functions import function_of
from extremal.files.syntax import shapes, trees
from extremal.model.errors import ProblemError
from extremal.model.expression import Relation
from extremal.model.program import Program, Source
from extremal.model.region import Region
from extremal.model.result import Result
from extremal.solve import solve

# Each kind of constraint relates its `expr` to zero.
_SIGNS: dict[str, Any] = {"Inequality": "<=", "NonPos": "<=", "NonNeg": ">=", "Equality": "=", "Zero": "="}
_STATUSES = {"optimal": cp.OPTIMAL, "feasible": cp.USER_LIMIT, "infeasible": cp.INFEASIBLE, "unbounded": cp.UNBOUNDED}
_CVXPY_OPTIONS = ("verbose", "warm_start", "qcp")  # which callers pass by habit, and which change nothing here


def solve_cvxpy(problem: Any, *, algorithm: str = "auto", **options: Any) -> float:
    """`algorithm` is the method of `solve`. Our result is left in `problem.solver_stats.extra_stats`."""
    began = time.perf_counter()
    options = {name: value for name, value in options.items() if name not in _CVXPY_OPTIONS}
    if unknown := options.keys() - {"tol", "time_limit", "seed", "explain"}:
        raise ProblemError(f"the options are algorithm, tol, time_limit, seed and explain, not {', '.join(unknown)}")
    program = _program(problem)
    result = solve(program, algorithm, **options)
    if result.status not in _STATUSES:
        raise cp.SolverError(f"extremal ends with the status {result.status}. {result.message}")
    facts = {"solve_time": time.perf_counter() - began, "solver_specific_stats": result}
    problem.unpack(_solution(problem, program, result, facts))
    problem._solver_stats = cp.problems.problem.SolverStats.from_dict(facts, "extremal")
    return float(problem.value)


def _program(problem: Any) -> Program:
    if not problem.variables():
        raise ProblemError("the CVXPY problem has no variables")
    translation = Translation(problem.variables())
    objective = translation.tree(problem.objective.expr)
    relations = []
    for place, constraint in enumerate(problem.constraints):
        kind = type(constraint).__name__
        if kind not in _SIGNS:
            raise ProblemError(f"CVXPY's {kind} constraint is not supported; write it with <=, >= or ==")
        sides = [translation.spread(arg, constraint.shape) for arg in constraint.args] + [shapes.number(0)]
        left, right = sides[:2]
        if trees.is_constant(left):
            left, right = trees.negated(right), trees.negated(left)
        relations.append(Relation(_label(place), (left, right), (_SIGNS[kind],)))
    sense: dict[str, Any] = {problem.objective.NAME: function_of(objective, translation.size)}
    region = Region(translation.size, program_constraints((*relations, *translation.domain), translation.size))
    return Program(**sense, over=region, _source=Source(tuple(translation.variables)))


def _label(place: int) -> str:
    return f"constraints[{place}]"


def _solution(problem: Any, program: Program, result: Result, facts: dict[str, Any]) -> Any:
    status = _STATUSES[result.status]
    if result.variables is None:
        return Solution(status, program.sign * (np.inf if status == cp.INFEASIBLE else -np.inf), {}, {}, facts)
    values = zip(problem.variables(), result.variables.values(), strict=True)
    primal = {each.id: np.reshape(value, each.shape, order="F") for each, value in values}
    dual = {}
    for place, constraint in enumerate(problem.constraints):
        rates = np.array((result.multipliers or {}).get(_label(place), ()), dtype=float)
        if rates.size == constraint.size:
            # CVXPY's dual is the rate at which the minimised objective falls as the constraint is loosened.
            turn = 1 if type(constraint).__name__ == "NonNeg" else -1
            dual[constraint.id] = turn * program.sign * rates.reshape(constraint.shape, order="F")
    return Solution(status, result.value, primal, dual, facts)
