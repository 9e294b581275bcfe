"""The programs that the active-set method takes: dense quadratics, their ratios, and linear over root."""

import numpy as np
from scipy import sparse

from extremal.model.arrays import dense
from extremal.model.conic.cones import ConicSet
from extremal.model.functions import Function, Linear, Quadratic, Root
from extremal.programs.conic.scaling import Solution
from extremal.programs.convex.active_set import ActiveSet, Piece
from extremal.programs.convex.homogeneous import Homogeneous
from extremal.programs.convex.incumbent import Incumbent

_MOST_SPARSE = 300  # a sparse matrix up to this order is treated as a dense one
_MOST_ROW_ENTRIES = 5_000_000


class DenseQuadratics:
    def __init__(self, best: Incumbent) -> None:
        self.best, posed = best, best.posed
        self.top, *rest = map(_piece, posed.weights, posed.parts)
        self.bottom = rest[0] if rest else _one(posed.problem.size)
        self.method = ActiveSet(posed.plain.set, best.run)

    @staticmethod
    def of(best: Incumbent) -> "DenseQuadratics | None":
        posed = best.posed
        fits = posed.is_quadratic and not posed.problem.region.curved and _is_small(posed.plain.set)
        return DenseQuadratics(best) if fits and any(map(_is_dense, posed.parts)) else None

    def minimize(self, level: float) -> Solution | None:
        return self.method.minimize(self.top, self.bottom, level)

    def solve(self) -> None:
        best, method = self.best, self.method
        if solution := method.minimize(self.top, self.bottom, None if best.posed.is_ratio else 0.0):
            _offer(best, solution, method.level, method.convex_levels[0] <= method.level <= method.convex_levels[1])
            _record(best, method, "Newton steps on the free variables, with the others held at their bounds.")


def solve_densely(best: Incumbent) -> str:
    """Try the active-set method, if it suits the problem, and return its name; else an empty string."""
    if quadratics := DenseQuadratics.of(best):
        quadratics.solve()
        return "dinkelbach (active set)" if best.posed.is_ratio else "active set"
    if any(isinstance(part, Root) for part in best.posed.parts) and best.posed.is_ratio:
        _linear_and_root(best)
        return "charnes-cooper (active set)"
    return ""


def _linear_and_root(best: Incumbent) -> None:
    """Maximise linear over root, or minimise its inverse: hold the linear part at 1 and minimise the square."""
    posed = best.posed
    inverse = isinstance(posed.parts[0], Root)
    root, line = posed.parts if inverse else posed.parts[::-1]
    on_root, on_line = posed.weights if inverse else (posed.weights[1], -posed.weights[0])
    if not (isinstance(root, Root) and isinstance(line, Linear) and on_root * root.sign > 0 and _is_dense(root.inner)):
        return
    if posed.problem.region.curved:
        return
    cone = Homogeneous(posed.plain.set, on_line * np.append(line.c, line.k), 1.0, 1.0)
    if not _is_small(cone.set):
        return
    inner, size = root.inner, cone.set.size
    square = np.empty((size, size))
    square[:-1, :-1], square[-1, :-1], square[:-1, -1], square[-1, -1] = (
        dense(inner.A),
        inner.b / 2,
        inner.b / 2,
        inner.k,
    )
    method, top = ActiveSet(cone.set, best.run), Piece(1.0, square, np.zeros(size), 0.0)
    solution = _least_square(method, top)
    least = top.at(solution.z)[0] if solution else 0.0
    if solution and solution.z[-1] > 0 and least > 0:
        x, rows = cone.point(solution.z), cone.multipliers(solution.rows) / (2 * (np.sqrt(least) if inverse else least))
        # A τ that is only rounding belongs to a limit, which the conic method tells from a point.
        column = np.append(abs(method.matrix[:, -1]), np.sqrt(abs(inner.k)))
        if np.any(column * solution.z[-1] > 1e-6 * np.append(abs(method.matrix) @ abs(solution.z), np.sqrt(least))):
            _offer(best, Solution(x, rows, np.zeros(0)), posed.value(x))
            _record(best, method, "With the linear part held at 1, the least square is a quadratic program.")


def _least_square(method: ActiveSet, top: Piece) -> Solution | None:
    """A singular covariance is first given a heavier diagonal, to find the few variables on which it is regular."""
    assert top.A is not None
    conic, one = method.conic, _one(len(top.b))
    # Variables that would lower the linear part start at zero, which is where most of them end.
    free = (conic.lower < conic.upper) & ((conic.lower < 0) | (method.matrix[-1] >= 0))
    free[-1] = True
    method.free, sides = free.copy(), method.sides.copy()
    if solution := method.minimize(top, one, 0.0):
        return solution
    method.free, method.sides = free, sides
    heavier = top._replace(A=top.A + np.diag(1e-4 * top.A.diagonal()))
    return method.minimize(heavier, one, 0.0) and method.minimize(top, one, 0.0)


def _offer(best: Incumbent, solution: Solution, level: float, convex: bool = False) -> None:
    if np.isfinite(best.offer_point(solution.z)):
        best.offer_proof(solution, level, lifted=False, convex=convex)


def _record(best: Incumbent, method: ActiveSet, text: str) -> None:
    if best.run.explain and best.precise and method.free is not None:
        values = {"steps": method.steps, "free variables": int(method.free.sum())}
        best.run.record("Active set", text, values | {"rows that hold": int(np.count_nonzero(method.sides))})


def _piece(weight: float, function: Function) -> Piece:
    if isinstance(function, Quadratic):
        return Piece(weight, dense(function.A), function.b, function.k)
    assert isinstance(function, Linear)
    return Piece(weight, None, function.c, function.k)


def _one(size: int) -> Piece:
    return Piece(1.0, None, np.zeros(size), 1.0)


def _is_dense(function: Function) -> bool:
    return isinstance(function, Quadratic) and (function.size <= _MOST_SPARSE or not sparse.issparse(function.A))


def _is_small(conic: ConicSet) -> bool:
    return len(conic.low) * max(conic.size, len(conic.low)) <= _MOST_ROW_ENTRIES
