"""Report a target that cannot be reached, with the proof and the distance."""

from dataclasses import replace

import numpy as np

from extremal.control.ellipsoids import EmptySet
from extremal.control.reduced.dual import solve_reduced
from extremal.control.reduced.equations import Equations
from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import NoMinimum, OutOfReach, Solution
from extremal.control.reduced.trajectory import dual_certificate, named_multipliers
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Outcome
from extremal.model.run import Run
from extremal.model.running_cost import RunningCost

_METHOD = "separating plane"
_MOST_NAMED = 8


def without_objective(problem: ControlProblem) -> ControlProblem:
    return problem._with(terminal=None, running=RunningCost(), sign=1)


def nearest_miss(problem: ControlProblem, run: Run) -> tuple[Reduction, Solution]:
    """The admissible control that ends closest to the target. Its value is the squared distance."""
    reduction = Reduction(Equations(without_objective(problem), soft=True))
    return reduction, solve_reduced(reduction, np.ones(1), run)


def empty_set(empty: EmptySet) -> Outcome:
    subject = "control" if empty.which == "controls" else f"{empty.which} state"
    note = f"no {subject} meets {listed(empty.labels)}"
    return Outcome(_METHOD, verdict="infeasible", note=note, certificate={"kind": "empty", "set": empty.which})


def out_of_reach(reduction: Reduction, proof: OutOfReach, run: Run) -> Outcome:
    """Prefer the plane that touches the reachable set at its nearest point, since its margin is the distance."""
    prices, margin, nearest = proof.prices, proof.margin, False
    if _normal_length(reduction, prices):
        try:
            soft, solution = nearest_miss(reduction.equations.problem, replace(run, explain=False))
            # The dual value is margin - |normal|² / 4, and at its greatest it is the squared distance.
            length = _normal_length(soft, solution.prices)
            found = solution.bound + length**2 / 4
            if (
                solution.feasible
                and not solution.capped
                and found / length > 0.5 * margin / _normal_length(reduction, prices)
            ):
                reduction, prices, margin = soft, np.append(0.0, solution.prices[1:]), found
                nearest = solution.value - solution.bound <= 1e-6 * solution.value
        except (OutOfReach, NoMinimum, ZeroDivisionError):
            pass  # the first proof stands
    certificate = dual_certificate(reduction, prices) | {"kind": "unreachable"}
    named = named_multipliers(reduction.equations, prices @ reduction.basis[:, 1:], 1.0)
    active = [label.split(": ", 1) for label, rate in named.items() if np.any(rate)]
    length = _normal_length(reduction, prices)
    if length:
        distance = margin / length
        scope = f" on {run.grid} steps" if run.grid else ""
        target = listed([label for which, label in active if which == "final"])
        note = f"the target is out of reach{scope}: the nearest final state misses {target} by "
        note += f"{distance:.6g}" if nearest else f"at least {distance:.6g}"
        certificate["distance"] = distance
    else:
        note = f"no state meets {listed([label for _, label in active])}"
    return Outcome(_METHOD, verdict="infeasible", note=note, certificate=certificate)


def _normal_length(reduction: Reduction, prices: np.ndarray) -> float:
    """The length of the final costate: a margin over it is a distance between final states."""
    equations = reduction.equations
    multipliers = prices @ reduction.basis[:, 1 : 1 + equations.swept] @ equations.sweep.final_map
    rows = equations.sweep.rows
    length = float(np.linalg.norm(multipliers @ rows))
    return length if length > 1e-9 * np.linalg.norm(abs(multipliers) @ abs(rows)) else 0.0


def listed(labels: list[str]) -> str:
    more = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
    return ", ".join(f"'{label}'" for label in labels[:_MOST_NAMED]) + more
