"""Integrate x' = A(t) x + f(t) by implicit collocation, for plants that vary in time or are stiff."""

from collections.abc import Callable
from functools import cache, lru_cache, partial

import numpy as np
from scipy import linalg, sparse

from extremal.model.arrays import Array, Matrix, dense
from extremal.model.coefficient import Coefficient
from extremal.model.errors import ProblemError
from extremal.model.piecewise import DEGREE, node_times, sample, tail, through_nodes

Solver = Callable[[Array], Array]
_TOLERANCE = 2e-13
_MOST_STEPS = 200_000
_MOST_DENSE_STATES = 600
_FEW_STATES = 16  # up to here, factoring a step's whole system costs less than iterating


class Collocation:
    """On a step of length h, the increments Z at the nodes solve (D - h A) Z = h (A x + f), for the derivative D."""

    def __init__(self, A: Coefficient, rate: float, scale: Array) -> None:
        self.A, self.rate = A, rate
        # Pivoting depends on units, so the systems are solved in balanced ones.
        self.unit = 2.0 ** np.round(np.log2(scale))[:, None]
        self.magnitude = None if A.constant is None else abs(A.constant)

    def integrate(
        self, x: Array, times: Array, force: Callable[[Array], Array] | None, observe: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array, Array]:
        """Move each row of `x` along `times`, in place, in steps that resolve every state.

        Returns the greatest |x|, the integral of |x|, the steps' ends, and the coefficients of observe(x) on them.
        """
        solver = lru_cache(maxsize=8)(self._constant_solver)
        peak, area = abs(x), np.zeros(x.shape)
        ends, seen = [float(times[0])], []
        shortest = 1 / self.rate
        # Lengths are powers of two, so that a constant plant needs few factorisations.
        length = 2.0 ** np.floor(np.log2(4 * shortest))
        for goal in times[1:].tolist():
            while (now := ends[-1]) != goal:
                end = goal if abs(goal - now) <= 1.01 * length else now + np.copysign(length, goal - now)
                values, excess = self._step(x, now, end, force, peak, solver)
                if excess > 1 and abs(end - now) > max(shortest, 64 * np.spacing(abs(now))):
                    length = 2.0 ** np.floor(np.log2(abs(end - now) / (1.9 if excess < 1e4 else 7.9)))
                    continue
                if excess < 0.03 and end != goal:
                    length *= 2
                x[:] = values[-1]
                peak = np.maximum(peak, abs(values).max(axis=0))
                area += abs(end - now) * abs(values).mean(axis=0)
                ends.append(end)
                seen.append(observe(values))
                if len(ends) > _MOST_STEPS + len(times):
                    raise ProblemError(f"the horizon is too long for this plant: over {_MOST_STEPS:,} steps are needed")
                if not peak.max() < 1e250:
                    return np.full(x.shape, np.inf), area, np.array(ends), through_nodes(np.array(seen))
        return peak, area, np.array(ends), through_nodes(np.array(seen))

    def _step(
        self,
        x: Array,
        now: float,
        end: float,
        force: Callable[[Array], Array] | None,
        peak: Array,
        constant_solver: Callable[[float], Solver],
    ) -> tuple[Array, float]:
        """The states at the nodes, and their unresolved part as a multiple of what is allowed."""
        h, span = end - now, (np.array([now]), np.array([end]))
        if self.magnitude is None:
            stack = sample(self.A.at, *span)[0, 1:]
            make_solver = _stacked_solver if len(self.unit) <= _FEW_STATES else _iterating_solver
            solve = make_solver(stack * (self.unit.T / self.unit), h)
            rates, magnitude = partial(np.matmul, stack), abs(stack).max(axis=0)
        else:
            solve, magnitude = constant_solver(float(f"{h:.14e}")), self.magnitude
            rates = partial(_times_each, self.A.constant)
        pushes = 0.0 if force is None else sample(force, *span)[0, 1:, :, None]
        increments = np.zeros((DEGREE, *x.T.shape))
        for _ in range(2):  # the second pass gives each state its own digits, however small it is beside the others
            residual = h * (rates(x.T + increments) + pushes) - np.tensordot(_derivative(), increments, 1)
            increments += self.unit * solve(residual / self.unit)
        values = np.concatenate([x[None], x + increments.swapaxes(1, 2)])
        size = abs(values).max(axis=0)
        # What has died away needs no digits of its own, unless the plant may change and bring it back.
        fading = 1.0 if self.magnitude is not None else (size / (peak + 1e-300)).max(axis=1, keepdims=True).clip(max=1)
        size = np.maximum(size, fading * peak)
        rounding = 1e-15 * abs(h) * (magnitude @ size.T).T / (1 + abs(h) * magnitude.diagonal())
        rounding += 4 * np.spacing(abs(end)) / abs(h) * np.ptp(values, axis=0)
        return values, float((tail(values[None])[0] / (_TOLERANCE * size + rounding + 1e-300)).max())

    def _constant_solver(self, h: float) -> Solver:
        A, size = self.A.constant, self.A.shape[0]
        A = sparse.diags_array(1 / self.unit[:, 0]) @ A @ sparse.diags_array(self.unit[:, 0])
        if size <= 8:
            return _stacked_solver(np.broadcast_to(dense(A), (DEGREE, size, size)), h)
        # In the Schur basis of D the nodes uncouple, one after another.
        triangle, basis = linalg.schur(_derivative(), output="complex")
        if size <= _MOST_DENSE_STATES and not sparse.issparse(A):
            shifted = [linalg.lu_factor(shift * np.eye(size) - h * dense(A)) for shift in triangle.diagonal()]
            solvers = [partial(linalg.lu_solve, factors, check_finite=False) for factors in shifted]
        else:
            from scipy.sparse.linalg import splu

            identity, scaled = sparse.eye_array(size, format="csc"), h * sparse.csc_array(A)
            solvers = [splu(shift * identity - scaled).solve for shift in triangle.diagonal()]

        def solve(right: Array) -> Array:
            turned = np.tensordot(basis.conj().T, right, 1)
            for j in reversed(range(DEGREE)):
                turned[j] = solvers[j](turned[j] - np.tensordot(triangle[j, j + 1 :], turned[j + 1 :], 1))
            return np.asarray(np.tensordot(basis, turned, 1).real)

        return solve


def _times_each(A: Matrix, stack: Array) -> Array:
    """A @ stack[j] for each j, where A may be sparse."""
    nodes, size, columns = stack.shape
    return np.asarray((A @ stack.swapaxes(0, 1).reshape(size, -1)).reshape(size, nodes, columns).swapaxes(0, 1))


def _iterating_solver(stack: Array, h: float) -> Solver:
    """Picard's iteration, which needs only products with A. A stiff step, on which it fails, is factored."""
    integral, factored = np.linalg.inv(_derivative()), cache(partial(_stacked_solver, stack, h))

    def solve(right: Array) -> Array:
        term = np.tensordot(integral, right, 1)
        total, first = term.copy(), abs(term).max()
        for _ in range(60):
            term = (h * integral @ (stack @ term).reshape(DEGREE, -1)).reshape(right.shape)
            total += term
            left = abs(term).max(axis=0)
            if (left <= 1e-12 * abs(total).max(axis=0)).all():
                return total
            if not left.max() < 1e4 * first:
                break
        return factored()(right)

    return solve


def _stacked_solver(stack: Array, h: float) -> Solver:
    """For A given at each node."""
    size = stack.shape[1]
    if size > 24 and np.count_nonzero(stack[0]) < 0.1 * size**2:
        from scipy.sparse.linalg import splu

        blocks = sparse.block_diag([sparse.csr_array(block) for block in stack])
        solve = splu(sparse.csc_array(sparse.kron(_derivative(), sparse.eye_array(size)) - h * blocks)).solve
    else:
        matrix = np.zeros((DEGREE, size, DEGREE, size))
        matrix[:, np.arange(size), :, np.arange(size)] = _derivative()
        matrix[np.arange(DEGREE), :, np.arange(DEGREE), :] -= h * stack
        factors = linalg.lu_factor(matrix.reshape(DEGREE * size, -1), overwrite_a=True, check_finite=False)
        solve = partial(linalg.lu_solve, factors, check_finite=False)
    return lambda right: np.asarray(solve(right.reshape(DEGREE * size, -1)).reshape(right.shape))


@cache
def _derivative() -> Array:
    """From increments over the first node to slopes, at the other nodes of [0, 1]; in barycentric form."""
    nodes = node_times(np.zeros(1), np.ones(1))[0]
    weights = (-1.0) ** np.arange(DEGREE + 1)
    weights[[0, -1]] /= 2
    matrix = np.outer(1 / weights, weights) / (nodes[:, None] - nodes + np.eye(DEGREE + 1))
    np.fill_diagonal(matrix, 0)
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    return np.asarray(matrix[1:, 1:])
