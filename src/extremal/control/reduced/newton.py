"""The final procedure: Newton's method on the potentials, with the switches as the zeros of the cocontrol.

The dual is concave. Its gradient is the miss of the target and its Hessian comes from the laws. A damping term, set
from how well the last step was predicted, makes the method safe far from the answer and where switches come and go.
"""

import numpy as np

from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import Solution
from extremal.control.reduced.unknowns import Unknowns, dual_step
from extremal.model.arrays import Array
from extremal.model.run import Run

_FULL_PRECISION = 3e-15
_MOST_FAILURES = 20  # in a row: the potentials are at a kink of the dual, which no shorter step leaves


def newton(reduction: Reduction, prices: Array, w: Array | None, run: Run, most_steps: int = 60) -> Solution:
    """Improve the potentials in `prices`. `w` marks a warm start. The answer is `feasible` if the method converged."""
    p, scale = reduction.priced, reduction.price_scale(prices)
    response, identity = reduction.respond(prices), np.eye(reduction.constraints)
    warm, w, free = w is not None, start_of_unknowns(reduction, prices, w, scale), always_free(reduction)
    # From a cold start, the first step is about as long as the potentials' natural size.
    damping = (1e-6 if warm else float(abs(response.reach + reduction.D @ w)[p:].max()) + 1e-3) / scale
    value = reduction.dual_value(prices, response.reach, w, scale)
    best = None if len(w) else Solution.of(reduction, response, w, prices, value)
    relief = 8.0  # by which the damping falls after a good step; less for a while after a bad one
    failures = 0
    for _ in range(most_steps):
        if (best and (best.miss <= _FULL_PRECISION or run.expired)) or failures == _MOST_FAILURES:
            break
        hessian = response.hessian[p:, p:]
        damping = max(damping, 1e-15 * hessian.diagonal().max(), 1e-30 / scale)
        try:
            step, moved, moved_free = dual_step(
                hessian + damping * identity, response.reach[p:], unknowns_at(reduction, prices, scale), w, free
            )
        except np.linalg.LinAlgError:
            break
        trial_prices = prices.copy()
        trial_prices[p:] += step
        trial = reduction.respond(trial_prices)
        trial_value = reduction.dual_value(trial_prices, trial.reach, moved, scale)
        candidate = Solution.of(reduction, trial, moved, trial_prices, trial_value)

        model = reduction.dual_value(trial_prices, response.reach, moved, scale) - step @ hessian @ step / 2
        foreseen, gained = float(model) - value, trial_value - value
        if value == -np.inf or (best is None and foreseen <= 1e-13 * candidate.size):
            quality = 0.5 if trial_value > -np.inf else 0.0
        elif best and foreseen <= 1e-13 * best.size:
            # The dual value no longer tells steps apart, but the miss does.
            quality = 1.0 if candidate.miss < 0.9 * best.miss else 0.0
            if not quality and (best.feasible or candidate.miss > 100 * best.miss):
                break
        else:
            quality = gained / foreseen
        failures = 0 if quality > 1e-3 else failures + 1
        if not failures:
            prices, response, value, best, w, free = trial_prices, trial, trial_value, candidate, moved, moved_free
            damping /= (
                relief**3 if abs(quality - 1) < 0.01 else relief if quality > 0.7 else 1.2 if quality > 0.3 else 0.7
            )
            relief = min(10.0, 1.6 * relief)
            if run.explain:
                _record(run, reduction, best)
        else:
            overshoot = (foreseen - gained) / (step @ step + 1e-300) if np.isfinite(gained) else 0.0
            relief = 2.0
            damping = max(4 * damping, min(float(overshoot), 100 * (damping + hessian.diagonal().max()) + 1 / scale))
            if abs(step).max() <= 1e-15 * abs(prices[p:]).max():
                break
    return best or Solution.of(reduction, response, w, prices, value)


def start_of_unknowns(reduction: Reduction, prices: Array, w: Array | None, scale: float) -> Array:
    """The given unknowns or, without them, those that are best at these prices, where that is finite."""
    if w is not None:
        return w
    near = np.clip(0.0, reduction.lower, reduction.upper)
    best = reduction.best_unknowns(prices, near, scale)
    return np.where(np.isfinite(best), best, near)


def always_free(reduction: Reduction) -> list[int]:
    """The unknowns with a quadratic cost, which have no bounds."""
    return [int(j) for j in reduction.curvature.nonzero()[0]]


def unknowns_at(reduction: Reduction, prices: Array, scale: float) -> Unknowns:
    noise = 0.1 * reduction.rate_noise(prices, scale) if len(reduction.lower) else reduction.lower
    rows = reduction.D[reduction.priced :]
    return Unknowns(
        rows, prices @ reduction.D, reduction.curvature, reduction.lower, reduction.upper, noise, reduction.balls
    )


def _record(run: Run, reduction: Reduction, solution: Solution) -> None:
    bound = reduction.equations.problem.sign * (solution.bound + reduction.constant)
    switches = sum(len(control().jumps()) for control in solution.controls)
    text = "Newton's method moves the potentials until the control that they call for meets the target."
    run.record("Final procedure", text, {"bound": bound, "miss": solution.miss, "switches": switches})
