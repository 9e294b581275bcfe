"""Solve a reduced problem: a start from the adaptive method, Newton's method to end, and fallbacks where it cannot."""

import copy
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from extremal.control.laws.corners import CornerLaw
from extremal.control.reduced.bundle import bundle
from extremal.control.reduced.cells import Cells, fits_cells
from extremal.control.reduced.newton import newton, unknowns_at
from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import MISS, NoMinimum, OutOfReach, Solution, try_to_separate
from extremal.control.reduced.switches import sharpen, unblurred
from extremal.control.reduced.unknowns import dual_step
from extremal.dynamics.flow import subdivided
from extremal.model.arrays import Array
from extremal.model.run import Run

_MOST_REFINEMENTS = 60
_HUGE_POTENTIALS = 1e3  # times their natural size: the target may be on the edge of the reachable set
_GRID_RATIO = 24  # of the cells in one grid to those in the coarser one that starts it


def solve_reduced(reduction: Reduction, objective: Array, run: Run, warm: Solution | None = None) -> Solution:
    """Minimise objective · (the priced rows), over `run.grid` steps if that is set. Raises OutOfReach or NoMinimum."""
    prices = np.append(objective, np.zeros(reduction.constraints))
    solution = _solve(reduction, prices, run, warm)
    scale = reduction.price_scale(prices)
    if abs(solution.prices[reduction.priced :]).max(initial=0) > _HUGE_POTENTIALS * scale and not run.expired:
        solution = _on_the_edge(reduction.on_grid(run.grid), solution, run) or solution
    if reduction.constraints and abs(solution.value) <= 1e-12 * scale and solution.prices[reduction.priced :].any():
        return _at_rest(reduction.on_grid(run.grid), prices, solution) or solution
    return solution


def _on_the_edge(reduction: Reduction, found: Solution, run: Run) -> Solution | None:
    """At the edge of the reachable set the potentials have no limit, and a miss of e gains about the root of e.

    There the target alone decides the control, so solve with no objective. The bound comes from its potentials,
    magnified until their rounding is as large as what they still fall short by.
    """
    p, scale, aimless = reduction.priced, reduction.price_scale(found.prices), copy.copy(reduction)
    aimless.curvature = 0 * reduction.curvature
    normal = found.prices[p:] / abs(found.prices[p:]).max()
    edge = newton(aimless, np.append(np.zeros(p), normal), found.w, replace(run, explain=False), 12)
    if edge.miss > 1e-13 or edge.capped or abs(edge.prices).max() < 0.1:
        return None
    prices = np.append(found.prices[:p], 3e7 * scale * edge.prices[p:])
    response = reduction.respond(prices)
    bound = reduction.dual_value(prices, response.reach, edge.w, scale)
    exact = Solution.of(reduction, reduction.respond(edge.prices), edge.w, prices, bound)
    if found.feasible and exact.value - bound > 1e-6 * scale:
        return None
    return replace(exact, bound=min(bound, exact.value), capped=response.capped)


def _at_rest(reduction: Reduction, prices: Array, found: Solution) -> Solution | None:
    """Where nothing need be spent the potentials are zero, and their rounding would be the whole gap."""
    p, scale, response = reduction.priced, reduction.price_scale(prices), reduction.respond(prices)
    bound = reduction.dual_value(prices, response.reach, found.w, scale)
    if response.capped or not bound >= found.bound - 1e-14 * scale:
        return None
    K = np.eye(reduction.constraints) / scale
    w = dual_step(K, response.reach[p:], unknowns_at(reduction, prices, scale), found.w, [])[1]
    resting = Solution.of(reduction, response, w, prices, bound)
    return resting if resting.closed(reduction) else replace(found, prices=prices, bound=bound, capped=False)


def _solve(reduction: Reduction, prices: Array, run: Run, warm: Solution | None) -> Solution:
    objective = prices[: reduction.priced]
    on_cells = bool(reduction.constraints) and fits_cells(reduction, prices)
    if run.grid:
        if on_cells and (solution := _on_grid(reduction, prices, reduction.grid_edges(run.grid), run)):
            return solution
        reduction, on_cells = reduction.on_grid(run.grid), False
    if not reduction.constraints:
        return _unconstrained(reduction, prices)
    if warm is not None:
        solution = newton(reduction, np.append(objective, warm.prices[reduction.priced :]), warm.w, run, 25)
        if solution.closed(reduction):
            return solution
    if on_cells and (solution := _from_cells(reduction, prices, run)):
        return solution
    solution = newton(reduction, prices, None, run)
    if solution.closed(reduction):
        return solution
    try_to_separate(reduction, solution.prices[reduction.priced :], solution.w)
    return bundle(reduction, solution, run, partial(_finish, reduction, run))


def _unconstrained(reduction: Reduction, prices: Array) -> Solution:
    response = reduction.respond(prices)
    w = reduction.best_unknowns(prices, np.clip(0.0, reduction.lower, reduction.upper), 0.0)
    if not (np.isfinite(w).all() and np.isfinite(response.reach).all()):
        raise NoMinimum
    solution = Solution.of(reduction, response, w, prices, -np.inf)
    return replace(solution, bound=solution.value)


def _finish(reduction: Reduction, run: Run, rough: Solution) -> Solution | None:
    """Try both kinds of Newton's method from a solution that is close."""
    best = newton(reduction, rough.prices, rough.w, run, 12)
    if best.closed(reduction) or run.grid or not all(isinstance(law, CornerLaw) for law in reduction.laws):
        return best
    pairs = zip(reduction.laws, reduction.weights, strict=True)
    if any((weights.coefficients[:, 0, 0, len(law.controls) :] < 0).any() for law, weights in pairs):
        return best  # where effort is rewarded, a level between two corners does not earn their mean
    sharp = sharpen(reduction, [unblurred(control()) for control in rough.controls], rough) if rough.controls else None
    return sharp.joined(best) if sharp else best


def _from_cells(reduction: Reduction, prices: Array, run: Run) -> Solution | None:
    """Split the cells at the cocontrol's zeros until Newton's method takes hold, or the gap closes without it."""
    if not reduction.laws:
        return None
    breaks, scale = reduction.weights[0].breaks, reduction.price_scale(prices)
    per_piece = max(4, -(-(300 + 20 * reduction.constraints) // (len(breaks) - 1)))
    cells, best = Cells(reduction, prices, subdivided(breaks, np.full(len(breaks) - 1, per_piece))), None
    for _ in range(_MOST_REFINEMENTS):
        cells.solve(run)
        if cells.runs_away:
            return None
        if cells.feasible:
            exact, tilted = cells.candidate_prices()
            solution = newton(reduction, exact, cells.w, run, 20)
            if solution.closed(reduction):
                return solution
            for each in (exact, tilted):
                response = reduction.respond(each)
                bound = reduction.dual_value(each, response.reach, cells.w, scale)
                solution = cells.solution(each, bound, response.capped).joined(solution)
            sharp = sharpen(reduction, cells.bang_bang(), replace(solution, prices=exact, w=cells.w))
            best = (sharp.joined(solution) if sharp else solution).joined(best)
            if best.closed(reduction):
                return best
        else:
            response = try_to_separate(reduction, cells.separating_potentials(), cells.w)
        edges = _refined(cells, [control().breaks for control in response.controls])
        if len(edges) == len(cells.edges) or run.expired:
            break
        cells = Cells(reduction, prices, edges, cells)
    return best


def _refined(cells: Cells, switches: list[Array]) -> Array:
    """The edges with these switches, and the middles of the support's cells, where they are not already as good."""
    edges, support = cells.edges, cells.program.support
    own = support[support < cells.shares.stop] % (len(edges) - 1)
    new = reduce(np.union1d, switches, (edges[own] + edges[own + 1]) / 2)
    after, apart = edges.searchsorted(new).clip(1, len(edges) - 1), 1e-12 * (edges[-1] - edges[0])
    clear = (np.minimum(new - edges[after - 1], edges[after] - new) > apart) & (np.diff(new, prepend=-np.inf) > apart)
    return np.union1d(edges, new[clear])


def _on_grid(reduction: Reduction, prices: Array, edges: Array, run: Run) -> Solution | None:
    """The adaptive method on the user's grid, started from the same on coarser ones."""
    strides = [1]
    while len(edges) // (strides[-1] * _GRID_RATIO) > 20 + 4 * reduction.constraints:
        strides.append(strides[-1] * _GRID_RATIO)
    # A loose tolerance is the method's epsilon. At the default it runs on to the exact optimum, which costs little.
    epsilon, cells = run.tol if run.tol > Run.tol else 0.0, None
    for stride in reversed(strides):
        cells = Cells(reduction, prices, np.append(edges[:-1:stride], edges[-1]), cells)
        cells.solve(run, epsilon)
    if cells is None or cells.runs_away:
        return None
    if not cells.feasible:
        _raise_if_separated(reduction, cells)
        return None
    best, scale = None, reduction.price_scale(prices)
    for each in cells.candidate_prices():
        reach, _, capped = cells.reach_on_cells(each)
        best = cells.solution(each, reduction.dual_value(each, reach, cells.w, scale), capped).joined(best)
        if best.closed(reduction):
            break
    return best


def _raise_if_separated(reduction: Reduction, cells: Cells) -> None:
    prices = np.append(np.zeros(reduction.priced), cells.separating_potentials())
    reach, effort, capped = cells.reach_on_cells(prices)
    margin = reduction.dual_value(prices, reach, cells.w, 0.0)
    if margin > 10 * MISS * (abs(prices) @ (effort + abs(reduction.D) @ abs(cells.w))):
        raise OutOfReach(prices, margin, capped)
