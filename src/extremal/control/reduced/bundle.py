"""The method of last resort: mix the controls that answer many prices.

Any mixture of admissible controls is admissible, and costs no more than the mixture of their costs. So each answer
is a cutting plane of the dual, and the weights of the planes at a proximal step are a control. This needs no
smoothness, so it holds where the cocontrol vanishes on an interval, whatever the set and the cost.
"""

from collections.abc import Callable

import numpy as np

from extremal.control.reduced.mixture import Mixture
from extremal.control.reduced.newton import always_free, start_of_unknowns, unknowns_at
from extremal.control.reduced.reduction import Reduction, Response
from extremal.control.reduced.solution import Solution, try_to_separate
from extremal.control.reduced.unknowns import Unknowns, dual_step
from extremal.model.arrays import Array
from extremal.model.run import Run

Finisher = Callable[[Solution], Solution | None]


def bundle(reduction: Reduction, start: Solution, run: Run, finish: Finisher) -> Solution:
    """`finish` is offered the best solution now and then, and may return a better one."""
    p, k, scale = reduction.priced, reduction.constraints, reduction.price_scale(start.prices)
    prices = start.prices if abs(start.prices[p:]).max() < 1e6 * scale else np.append(start.prices[:p], np.zeros(k))
    w, planes = start_of_unknowns(reduction, prices, None, scale), [reduction.respond(prices)]
    value, capped = reduction.dual_value(prices, planes[0].reach, w, scale), planes[0].capped
    point, free, damping, best, progress = np.append(w, 1.0), [*always_free(reduction), len(w)], 1 / scale, start, 0
    for step_count in range(1, 300 + 80 * k):
        try:
            step, point, free = _proximal_step(reduction, prices, planes, damping, point, free, scale)
        except np.linalg.LinAlgError:
            point, free = np.append(w, np.eye(len(planes))[-1]), [len(point) - 1]
            continue
        w, shares = point[: len(w)], point[len(w) :]
        mixed = Solution.of(reduction, _mixture(planes, shares, capped), w, prices, value)
        gap = best.value - best.bound if best.feasible else np.inf
        best = mixed.joined(best)
        progress = step_count if not best.feasible or best.value - best.bound < 0.9 * gap else progress
        if step_count % 25 == 0 or best.closed(reduction):
            best = (finish(mixed if not best.feasible else best) or best).joined(best)
        if best.closed(reduction) or run.expired or step_count > progress + 40 + 10 * k:
            break
        if not best.feasible and step_count % 4 == 0:
            try_to_separate(reduction, step, w)

        trial_prices = np.append(prices[:p], prices[p:] + step)
        trial = reduction.respond(trial_prices)
        trial_value = reduction.dual_value(trial_prices, trial.reach, w, scale)
        foreseen = mixed.value + trial_prices[p:] @ mixed.image[p:] - value
        if not np.isfinite(trial.reach).all():
            damping *= 10
            continue
        if trial_value - value > 0.1 * foreseen or value == -np.inf:
            damping /= 5 if trial_value - value > 0.5 * foreseen else 1.5
            prices, value, capped = trial_prices, trial_value, trial.capped
        elif foreseen < 1e-13 * mixed.size + 1e-22 * scale or (step_count % 8 == 0 and not mixed.feasible):
            damping /= 10  # the mixture misses the target by damping · step
        damping = max(damping, 1e-14 / scale)
        planes, point, free = _pruned([*planes, trial], np.append(point, 0.0), free, len(w), 60 + 12 * k)
        if run.explain and best.feasible:
            sign, constant = reduction.equations.problem.sign, reduction.constant
            values = {"value": sign * (best.value + constant), "bound": sign * (best.bound + constant)}
            run.record("Mixing extremal controls", "The cocontrol alone does not settle the control here.", values)
    return best


def _proximal_step(
    reduction: Reduction,
    prices: Array,
    planes: list[Response],
    damping: float,
    point: Array,
    free: list[int],
    scale: float,
) -> tuple[Array, Array, list[int]]:
    """The weights of the planes join the unknowns, with one more row that makes them add up to one."""
    k, box = reduction.constraints, unknowns_at(reduction, prices, scale)
    reaches, count = np.array([plane.reach for plane in planes]), len(planes)
    centre = point[-count:] @ reaches
    # Measured from their mixture, nearly equal planes still have clearly independent columns.
    reaches = reaches - centre
    D = np.block([[box.D, reaches[:, -k:].T], [np.zeros(len(box.cost)), np.ones(count)]])
    noise = np.full(count, 2e-16 * float(abs(prices) @ planes[-1].effort))
    joint = Unknowns(
        D,
        np.append(box.cost, reaches @ prices),
        np.append(box.curvature, np.zeros(count)),
        np.append(box.lower, np.zeros(count)),
        np.append(box.upper, np.full(count, np.inf)),
        np.append(box.noise, noise),
        box.balls,
    )
    step, point, free = dual_step(np.diag([*[damping] * k, 0.0]), np.append(centre[-k:], -1.0), joint, point, free)
    point[-count:] = point[-count:].clip(0) / point[-count:].clip(0).sum()
    return step[:k], point, free


def _pruned(
    planes: list[Response], point: Array, free: list[int], first: int, most: int
) -> tuple[list[Response], Array, list[int]]:
    """Without the oldest plane that has no weight, once there are too many."""
    idle = [j for j in range(first, len(point) - 1) if point[j] == 0 and j not in free]
    if len(planes) <= most or not idle:
        return planes, point, free
    del planes[idle[0] - first]
    return planes, np.delete(point, idle[0]), [j - (j > idle[0]) for j in free]


def _mixture(planes: list[Response], shares: Array, capped: bool) -> Response:
    used = [plane for plane, share in zip(planes, shares, strict=True) if share > 0]
    shares = shares[shares > 0]
    controls = zip(*(plane.controls for plane in used), strict=True)
    reach, effort = (
        shares @ np.array([plane.reach for plane in used]),
        shares @ np.array([plane.effort for plane in used]),
    )
    return Response(reach, effort, np.zeros(0), [Mixture(each, shares) for each in controls], capped)
