"""Follow a separating plane to later final times, for as long as it keeps the target out of reach."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from extremal.control.final_time.lowest import Lowest
from extremal.control.final_time.moving_end import MovingEnd
from extremal.control.final_time.one_costate import OneCostate, transposed
from extremal.control.final_time.profile import ENDLESS, Profile
from extremal.control.final_time.trial import Separation
from extremal.dynamics.flow import Flow
from extremal.model.arrays import Array
from extremal.model.control_problem import ControlProblem
from extremal.model.piecewise import Piecewise

_MOST_GROWTH = 8.0  # the exponent by which the costate may grow in one advance
_TOUCH = 1e-14  # a margin below this share of its terms has met zero, even if it then turns back
# A span ends where the margin is still a clear share of its terms: the first, or near a double zero the second.
_RETREATS = ((1e-12, np.append(0.0, 10.0 ** np.arange(-12, -7.9, 0.5))), (3e-14, 10.0 ** np.arange(-8, 0.1, 0.125)))


@dataclass(frozen=True)
class Advance:
    """The margin vanishes at `root`, unless it `lasts` that far. `span` proves the times before its "until"."""

    root: float
    lasts: bool
    span: dict[str, Any]


class Planes:
    """There are three ways to move a plane, named for how the certificate cuts its proof short.

    "end" carries the costate on past the final time, "start" carries it back before the start of a constant system,
    and "none" keeps the final costate of a time-varying one.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem
        self.controls, self.initial, self.final = (Lowest(problem, which) for which in ("controls", "initial", "final"))
        self.cuts = ["end", "none" if problem.system.varies else "start"]
        if not self.final.is_bounded:
            self.cuts.reverse()

    def modes(self, t: float) -> Array:
        A = self.problem.system.A
        return np.linalg.eigvals(A.at(np.array([t]))[0]) if A.varies else self._constant_modes

    @cached_property
    def _constant_modes(self) -> Array:
        return np.linalg.eigvals(self.problem.system.A.at(np.zeros(1))[0])

    def advance(self, plane: Separation, cut: str, covered: float, window: float) -> Advance:
        """From `covered`, which is at most the plane's own final time, to at most `window` past that time."""
        problem, now = self.problem, float(plane.times[-1])
        growth = {"end": -1, "start": 1, "none": 0}[cut] * self.modes(now).real
        end = min(problem.end, now + min(window, _MOST_GROWTH / max(growth.max(), 1e-300)))
        if not end > covered:
            return Advance(covered, False, {"until": covered})
        profile, costate = self._profile(plane, cut, covered, end)
        if isinstance(profile, OneCostate) and not profile.meets_its_set():
            return Advance(covered, False, {"until": covered})
        touch = _TOUCH * (plane.size + profile.size_at(now))
        profile.base -= touch
        root = profile.first_zero(covered)
        profile.base += touch
        if root - now < 1e-3 * (now - problem.start):
            crossing = profile.first_zero(root)
            root = crossing if crossing - root < 1e-8 * (now - problem.start) else root
        until = clear_of_zero(profile, covered, root, plane.size, problem.start)
        return Advance(root, until == end, self._span(plane, cut, costate, until))

    def _profile(self, plane: Separation, cut: str, since: float, end: float) -> tuple[Profile, Piecewise | None]:
        problem, now = self.problem, float(plane.times[-1])
        if cut == "none":
            base = float(self.final(-plane.costates[-1]))
            return MovingEnd(problem, end, plane.costates[-1], base, self.controls, self.initial), None
        A = problem.system.A
        if cut == "end":
            flow, p, meets = Flow(A, since, end).adjoint(), plane.costates[-1], (self.final, -1)
        else:
            flow, p, meets = Flow(transposed(A), since, end), plane.costates[0], (self.initial, 1)
        if cut == "end" and since == plane.times[0]:
            p = plane.costates[0]
        elif now - since > 1e-9 / flow.rate:
            p = flow.run(p, now, since).final[0]
        else:
            p = p + (since - now) * (flow.A.at(np.array([now]))[0] @ p)
        costate = flow.path(p, since, end)
        profile = OneCostate(problem, costate, 0.0, self.controls, *meets)
        offset = float(profile.at(np.array([now]))[0])
        profile.base = plane.margin - offset if offset > -ENDLESS else 0.0
        return profile, costate

    def _span(self, plane: Separation, cut: str, costate: Piecewise | None, until: float) -> dict[str, Any]:
        times, costates, start = plane.times, plane.costates, self.problem.start
        if costate is None:
            return {"until": until, "cut": cut, "proof": {"costate": costates[-1]}}
        end = max(until, float(times[-1]))
        later = np.append(costate.breaks[(costate.breaks > times[-1]) & (costate.breaks < end)], end)
        if cut == "end":
            times, costates = np.append(times, later), np.vstack([costates, costate(later)])
        else:
            times = np.append(start + end - later[::-1], times + end - times[-1])
            costates = np.vstack([costate(later[::-1]), costates])
        return {"until": until, "end": end, "cut": cut, "proof": self.proof(times, costates)}

    def proof(self, times: Array, costates: Array) -> dict[str, Any]:
        """The final costate, with the earlier ones as checkpoints if integrating backward would magnify rounding."""
        growth = self.modes(float(times[-1])).real.max() * (times[-1] - times[0])
        if len(times) < 3 or not (self.problem.system.A.varies or growth > 3):
            return {"costate": costates[-1]}
        return {"costate": costates[-1], "checkpoints": {"times": times[1:-1], "costates": costates[1:-1]}}


def clear_of_zero(profile: Profile, since: float, root: float, size: float, start: float) -> float:
    """The latest of some times up to `root` at which the margin is positive beyond doubt, or else `since`."""
    for clearance, retreats in _RETREATS:
        times = np.maximum(root - retreats * (root - start), since)
        clear = np.flatnonzero(profile.at(times) > clearance * (size + profile.size_at(root)))
        if len(clear):
            return float(times[clear[0]])
    return since
