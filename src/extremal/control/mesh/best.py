"""The best feasible motion and the best bound that any mesh has given.

The two may come from different meshes. With a node exactly at a switch, the program's multipliers are no longer
unique, so the best bound comes from the mesh before, where a narrow bracket held the switch.
"""

import numpy as np

from extremal.control.mesh.audit import Audit
from extremal.control.mesh.diagnosis import RESOLVED
from extremal.model.constraints import FEASIBILITY

JOINED = 2e-9  # the mismatch between pieces that is trusted, summed over the horizon
_ROUNDING = 4e-15  # of the objective's terms


class Best:
    """Values are those of minimising. For least time they are shares of `duration`."""

    def __init__(self, precision: float, duration: float) -> None:
        self.precision, self.duration = precision, duration
        self.allowance = 0.0  # the gap that counts as closed
        self.primal: Audit | None = None
        self.dual: Audit | None = None

    def value_of(self, audit: Audit) -> float:
        if audit.task.aim != "time":
            return audit.objective[0]
        return (audit.solution.final_time - audit.task.start) / self.duration

    def bound_of(self, audit: Audit) -> float:
        return self.value_of(audit) - audit.gap - _ROUNDING * audit.objective[1]

    def is_within(self, audit: Audit | None, allowances: float) -> bool:
        """Whether a motion comes so near to the best bound."""
        distance = self.value_of(audit) - self.bound_of(self.dual) if audit and self.dual else np.inf
        return distance <= allowances * self.allowance

    def is_closed(self, tol: float) -> bool:
        return self.is_within(self.primal, tol / self.precision)

    def is_feasible(self, audit: Audit) -> bool:
        return bool(
            _is_sound(audit, audit.solution.state_defect, stretch=1e-8)
            and audit.excess.max(initial=0) <= max(2 * self.precision, 1e-10, 10 * audit.task.leeway)
            and audit.overshoot.max() <= FEASIBILITY / 2
        )

    def offer_bound(self, audit: Audit) -> None:
        """Of two bounds that are as good, the later has the better costate."""
        valid = _is_sound(audit, audit.solution.costate_defect, stretch=1e-4) and audit.is_conclusive
        if valid and (self.dual is None or self.bound_of(audit) >= self.bound_of(self.dual) - self.allowance / 10):
            self.dual = audit

    def offer_motion(self, audit: Audit) -> None:
        better = self.primal is None or self.value_of(audit) <= self.value_of(self.primal) + self.allowance
        if self.is_feasible(audit) and (better or self.is_within(audit, 5)):
            self.primal = audit


def _is_sound(audit: Audit, defect: float, stretch: float) -> bool:
    """Whether the pieces solve their differential equation to a precision that the value can bear."""
    settled = audit.task.aim != "time" or abs(audit.solution.shared) <= stretch
    value, size = audit.objective
    settled &= audit.drift <= 1e-8 * abs(value) + 1e-10 * size + 1e-25 * audit.solution.unit
    return bool(defect <= JOINED and audit.roughness.max() <= 10 * RESOLVED and settled)
