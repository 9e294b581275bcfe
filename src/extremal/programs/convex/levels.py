"""Minimise F - level·G, which is a step of Dinkelbach's method and the whole of a program with no denominator."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Matrix
from extremal.model.constraints import FEASIBILITY
from extremal.model.curvature import is_convex
from extremal.model.definite import weighted_sum
from extremal.model.functions import Quadratic
from extremal.programs.conic.scaling import Solution
from extremal.programs.conic.solver import ConicSolver
from extremal.programs.convex.incumbent import PRECISE, Incumbent


class Minimum(NamedTuple):
    """The minimiser with the least value, or else the engine's hint that the problem is infeasible or unbounded."""

    solution: Solution | None
    least: float = np.nan
    hint: str = ""


class Levels:
    """Every point and every set of multipliers that turns up is offered to the incumbent."""

    def __init__(self, best: Incumbent, lifted: bool | None = None) -> None:
        self.best, self.posed = best, best.posed
        self.lifted = not self.posed.is_quadratic if lifted is None else lifted
        self.form = self.posed.form(self.lifted)

    @cached_property
    def solver(self) -> ConicSolver:
        return ConicSolver(self.form.set, self.best.run)

    def is_convex_at(self, level: float) -> bool:
        return self.form.is_convex(self.objective(level)[0]) if self.lifted else is_convex(self.posed.terms(level))

    def objective(self, level: float) -> tuple[Array, Matrix | None]:
        """c and P, in the variables of the conic form."""
        terms = [(weight, function) for weight, function in self.posed.terms(level, self.lifted) if weight]
        c, size = np.zeros(self.form.set.size), np.zeros(self.form.set.size)
        for weight, function in terms:
            slope = weight * (function.b if isinstance(function, Quadratic) else function.gradient(c))
            c[: len(slope)] += slope
            size[: len(slope)] += abs(slope)
        c[abs(c) <= 1e-15 * size] = 0
        matrices = [(2 * weight, function.A) for weight, function in terms if isinstance(function, Quadratic)]
        return c, padded(weighted_sum(matrices), len(c)) if matrices else None

    def minimize(self, level: float, insist: bool = False) -> Minimum:
        """The function must be convex at this level. `insist` goes on past a hint that could not be proved."""
        found, closest = Minimum(None), np.inf
        for proposal in self.solver.proposals(*self.objective(level)):
            if proposal.solution is None:
                if found.solution is None and not insist:
                    return Minimum(None, hint=proposal.hint)
                continue
            miss, least = self.offer(proposal.solution, level)
            if miss < closest or found.solution is None:
                found, closest = Minimum(proposal.solution, least), miss
            if closest <= min(PRECISE, self.best.run.tol) or (proposal.last and closest <= self.best.run.tol):
                break
        return found

    def offer(self, solution: Solution, level: float) -> tuple[float, float]:
        """How far the solution is from being proved the minimiser, and the value there."""
        x = solution.z[: self.posed.problem.size]
        least = self.best.offer_proof(solution, level, self.lifted, convex=True)
        self.best.offer_point(x)
        value = sum(weight * function(x) for weight, function in self.posed.terms(level) if weight)
        if not self.posed.is_ratio:
            return self.best.gap, value
        miss = abs(value - least.value) / (least.size or 1.0)
        return (
            miss if np.isfinite(miss) and self.posed.problem.region.violation(x)[0] <= FEASIBILITY else np.inf
        ), value


def padded(matrix: Matrix, size: int) -> Matrix:
    """A square matrix as a sparse one of a greater order."""
    matrix = sparse.csr_array(matrix)
    matrix.resize((size, size))
    return matrix
