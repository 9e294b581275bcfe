"""Users' own convex functions: Newton's method on differences of the gradient, and a bound from tangent planes."""

from dataclasses import replace

import numpy as np

from extremal.model.arrays import Array
from extremal.model.combination import Combination
from extremal.model.conic.posed import Posed
from extremal.model.curvature import is_convex
from extremal.model.functions import Smooth
from extremal.model.program import Program
from extremal.programs.conic.scaling import Solution
from extremal.programs.conic.solver import ConicSolver
from extremal.programs.convex.dinkelbach import record_step
from extremal.programs.convex.incumbent import Incumbent
from extremal.programs.convex.levels import padded
from extremal.programs.convex.starts import scattered_points
from extremal.programs.convex.tangents import slope_at, surround

_MOST_STEPS = 200
_MOST_NEWTON_VARIABLES = 2000
_QUASI_NEWTON_FROM = 60  # variables, on a box
_SHARES = (1.0, 0.99, *0.5 ** np.arange(1, 50))


class SmoothNewton:
    """Each step minimises a quadratic model of F - q·G on the region, where q is the present ratio."""

    def __init__(self, best: Incumbent) -> None:
        self.best, self.posed, self.region = best, best.posed, best.posed.problem.region
        self.conic = best.posed.plain.set
        self.method = "newton on the given gradient (Clarabel)"
        self._rows = np.zeros(len(self.conic.low))  # the multipliers of the last model

    def solve(self, dinkelbach: bool = False) -> None:
        """With `dinkelbach`, q stays fixed until F - q·G has been minimised."""
        best = self.best
        x = self._start()
        if x is None:
            return
        if dinkelbach:
            self._dinkelbach()
            return
        if self.region.is_box and len(x) >= _QUASI_NEWTON_FROM:
            x, self.method = self._quasi_newton(x), "L-BFGS-B (SciPy)"
            self._offer(Solution(x, np.zeros(0), np.zeros(0)))
        if not best.precise and len(x) <= _MOST_NEWTON_VARIABLES:
            self._newton(x)
        surround(best, self._rows)

    def slope(self, x: Array, level: float) -> Array:
        return slope_at(self.posed, x, level)

    def _start(self) -> Array | None:
        for x in scattered_points(self.conic, self.region.size, self.best.run):
            if np.isfinite(value := self.best.value_at(x)) and np.isfinite(self.slope(x, value)).all():
                self.best.offer_point(x)
                return x
        return None

    def _dinkelbach(self) -> None:
        best, posed = self.best, self.posed
        self.method = "dinkelbach (newton on the given gradient)"
        for step in range(_MOST_STEPS):
            x, level = best.point, best.value
            if x is None or not is_convex(posed.terms(level), self.region) or best.run.expired:
                return
            excess = Combination(posed.terms(level))
            problem = Program(minimize=Smooth(excess, excess.gradient, "convex"), over=self.region)
            inner = Incumbent(Posed(problem), replace(best.run, explain=False, listener=None, history=[]))
            inner.offer_point(x)
            (newton := SmoothNewton(inner))._newton(x)
            self._rows = newton._rows
            assert inner.point is not None
            record_step(best, step, level, inner.point, inner.value)
            if not best.offer_point(inner.point) < level - 1e-14 * abs(level):
                break
        surround(best, self._rows)

    def _quasi_newton(self, x: Array) -> Array:
        from scipy.optimize import Bounds, minimize

        best, size = self.best, abs(self.best.value) or 1.0

        def scaled(x: Array) -> tuple[float, Array]:
            value = best.value_at(x)
            return value / size, self.slope(x, value) / (size * self.posed.denominator(x)) if value < np.inf else 0 * x

        def watch(intermediate_result: object) -> None:
            if best.run.expired:
                raise StopIteration

        bounds, options = Bounds(self.region.lower, self.region.upper), {"ftol": 0, "gtol": 0, "maxiter": 5000}
        found = minimize(scaled, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=watch)
        best.run.record("Quasi-Newton descent", values={"iterations": found.nit})
        return np.asarray(found.x) if np.isfinite(best.offer_point(found.x)) else x

    def _newton(self, x: Array) -> None:
        best, solver = self.best, ConicSolver(self.conic, self.best.run)
        self.method = "newton on the given gradient (Clarabel)"
        damping, idle, first, value = 1e-3, 0, abs(x), best.value_at(x)
        for step in range(_MOST_STEPS):
            slope, typical = self.slope(x, value), _typical(x, first)
            hessian = self._hessian(x, value, slope, typical)
            hessian += np.diag(damping * abs(slope * typical).max() / np.maximum(typical, first) ** 2)
            c = np.append(slope - hessian @ x, np.zeros(self.conic.size - len(x)))
            model = next(solver.solutions(c, padded(hessian, len(c))), None) if np.isfinite(c).all() else None
            if model is None or best.run.expired:
                return
            self._offer(model)
            self._rows = model.rows
            share, x, following = self._search(x, value, model.z[: len(x)])
            if best.run.explain:
                best.run.record("Newton step", values={"k": step, "value": self.posed.problem.sign * following})
            idle = 0 if following < value - 1e-14 * abs(value) else idle + 1
            damping, value = max(damping * (0.01 if share > 0.9 else 10), 1e-14), following
            if best.gap <= 1e-13 or idle > 2 or abs(x).max() > 1e60:
                return

    def _hessian(self, x: Array, level: float, slope: Array, typical: Array) -> Array:
        """Differences of the gradient, made symmetric and semidefinite."""
        steps = 1e-6 * typical * np.where(x + 1e-6 * typical > self.region.upper, -1, 1)
        steps[self.region.lower == self.region.upper] = 0
        changes = np.array([self.slope(point, level) - slope for point in x + np.diag(steps)])
        hessian = np.nan_to_num(changes / np.where(steps, steps, 1)[:, None], posinf=0, neginf=0)
        unit = np.sqrt(np.maximum(hessian.diagonal(), 0))
        inverse = np.divide(1, unit, out=np.zeros(len(x)), where=unit > 0)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(inverse, inverse))
        return np.asarray((vectors * np.maximum(values, 1e-10)) @ vectors.T * np.outer(unit, unit))

    def _search(self, x: Array, value: float, target: Array) -> tuple[float, Array, float]:
        for share in _SHARES:
            trial = target if share == 1 else x + share * (target - x)
            found = self.best.value_at(trial)
            if found <= value + 1e-14 * abs(value) and np.isfinite(self.slope(trial, found)).all():
                self.best.offer_point(trial)
                return share, trial, found
        return 0.0, x, value

    def _offer(self, solution: Solution) -> None:
        x = solution.z[: self.region.size]
        level = self.best.offer_point(x)
        if np.isfinite(level) and np.isfinite(self.slope(x, level)).all():
            self.best.offer_proof(solution, level, lifted=False)


def _typical(x: Array, first: Array) -> Array:
    """A size for each variable: its own, unless that is next to nothing."""
    size = np.maximum(abs(x), 1e-4 * first)
    return np.where(size > 1e-12 * size.max(), size, size.max() or 1.0)
