"""Check a bound or a verdict for a control problem whose final cost is not a convex quadratic."""

from dataclasses import replace
from typing import Any

import numpy as np

from extremal.model.arrays import Array, dense
from extremal.model.combination import at_level, bends_up, box_on_entries, is_convex_at, plus_last_entry, tangent
from extremal.model.control_problem import ControlProblem
from extremal.model.functions import Function, Linear, Quadratic, Ratio, Root, Smooth
from extremal.model.outcome import Trajectory
from extremal.model.region import Region
from extremal.model.result import Result
from extremal.model.running_cost import RunningCost
from extremal.verify.control.dual import _check_control_cost, check_costate
from extremal.verify.control.lagrangian import Lagrangian
from extremal.verify.control.reach import support_heights
from extremal.verify.control.replay import Motion, check_grid, check_motion, checkpoints_of, replay, saved_function
from extremal.verify.control.shapes import Terms, finite
from extremal.verify.control.verdicts import check_ray
from extremal.verify.enclosure import check_enclosure, in_outputs
from extremal.verify.findings import Verification

_STATUSES_PROVED = {
    "terminal": ("optimal", "feasible"),
    "two-signs": ("undefined",),
    "pole": ("unbounded",),
    "tangent-ray": ("unbounded",),
    "square": ("unbounded",),
}
_ZERO = 1e-11  # of a function's terms


def check_terminal(problem: ControlProblem, saved: Result, findings: Verification) -> None:
    certificate, function = saved.certificate, problem.terminal
    kind = certificate["kind"]
    if saved.status not in _STATUSES_PROVED.get(kind, ()) or function is None or problem.running.quadratic:
        findings.failed.append(f"the certificate is not of a kind that proves this problem {saved.status}")
        return
    parts = (function.numerator, function.denominator) if isinstance(function, Ratio) else (function,)
    if kind != "two-signs" and any(isinstance(part, Smooth) for part in parts):
        findings.trusted.append("the curvature and the gradient that were given to Smooth")
    if kind == "terminal":
        assert saved.bound is not None
        claims = _Claims(problem, saved, findings, _replayed(problem, saved))
        claims.check(claims.oriented(function), saved.bound, certificate["proof"])
    elif kind == "two-signs":
        _check_two_signs(problem, saved, findings)
    elif kind == "pole":
        _check_pole(problem, saved, findings)
    else:
        _check_tangent_ray(problem, function, saved, findings)


class _Claims:
    """Claims that no motion makes problem.sign·(a function of the final state + the running cost) less than a bound."""

    def __init__(
        self,
        problem: ControlProblem,
        saved: Result,
        findings: Verification,
        motion: Motion,
        name: str = "the objective",
    ) -> None:
        self.problem, self.saved, self.findings, self.motion, self.name = problem, saved, findings, motion, name
        self.has_running_cost = bool(problem.running.coefficients)

    def about(self, name: str, sign: int) -> "_Claims":
        """Claims about some other function of the final state alone."""
        problem = self.problem._with(sign=sign, running=RunningCost())
        return _Claims(problem, self.saved, self.findings, self.motion, name)

    def oriented(self, function: Function) -> Function:
        """A ratio with its denominator made positive, once that is checked; any other function as it is."""
        if not isinstance(function, Ratio):
            return function
        given = self.saved.certificate["denominator"]
        if given["sign"] < 0:
            function = Ratio(-function.numerator, -function.denominator)
        name = "the denominator" if given["sign"] > 0 else "the denominator's negative"
        self.about(name, 1).check(function.denominator, 0.0, given["proof"])
        return function

    def check(self, function: Function, bound: float, proof: dict[str, Any]) -> None:
        kind, sign = proof["kind"], self.problem.sign
        alone = isinstance(function, Ratio) and not self.has_running_cost
        if kind == "box":
            self._by_box(function, bound, proof)
        elif kind == "square":
            self._by_square(function, bound, proof)
        else:
            weight = -sign if kind == "enclosure" else sign
            bends = (
                is_convex_at(function, bound, weight, self._domain(proof))
                if isinstance(function, Ratio) and alone
                else bends_up(function, weight, self._domain(proof))
            )
            subject = "numerator less bound times denominator" if alone else self.name
            shape = "convex" if weight > 0 else "concave"
            self.findings.require(bends, f"{subject} is {shape}", f"{subject} is not {shape}, as the proof needs")
            if kind == "enclosure":
                self._by_enclosure(function, bound, proof)
            else:
                self._by_tangents(function, bound, proof)

    def _domain(self, proof: dict[str, Any]) -> Region | None:
        """A box around the reachable set on which curvature is judged, if the proof looks at nothing outside it."""
        given, problem = self.saved.certificate.get("domain"), self.problem
        if given is None or problem.terminal is None:
            return None
        outputs = self._in_range(problem.terminal, given)[1]
        high, minus_low = self._heights(np.vstack([outputs, -outputs]), given["proofs"]).reshape(2, -1)
        if proof["kind"] == "tangents":
            y, room = (
                finite(proof["points"], (-1, problem.system.states)) @ outputs.T,
                1e-9 * (abs(high) + abs(minus_low)),
            )
            if not ((y <= high + room) & (-y <= minus_low + room)).all():
                return None
        elif proof["kind"] == "enclosure" and not _starts_from_box(proof, outputs, np.append(high, minus_low)):
            return None
        return box_on_entries(-minus_low, high, np.array(given["range"]["entries"]), problem.system.states)

    def _by_square(self, function: Function, bound: float, proof: dict[str, Any]) -> None:
        if not isinstance(function, Root) or self.has_running_cost:
            raise ValueError("the objective is not a root")
        sign, length = self.problem.sign * int(function.sign), function.sign * bound
        if sign > 0 and length <= 0:
            self.findings.passed.append("a root is never negative")
        elif self.findings.require(length >= 0, "a root rises with its square", "a root cannot be negative"):
            self.about("the square", sign).check(function.inner, length**2, proof["of"])

    def _by_tangents(self, function: Function, bound: float, proof: dict[str, Any]) -> None:
        problem, path, claim = self.problem, self.motion.trajectory, f"{self.name} does not pass {bound:.12g}"
        allowed = 0.0
        if isinstance(function, Ratio) and not self.has_running_cost:
            allowed = 1e-9 * abs(bound * function.denominator(path.final_state))
            function, bound = at_level(function, bound), 0.0
        if proof["kind"] == "dual":
            place = proof.get("tangent_at")
            proof = {"points": [path.final_state if place is None else place], "weights": [1.0], "dual": proof}
        points = finite(proof["points"], (-1, problem.system.states))
        weights = finite(proof["weights"], (len(points),))
        plane = tangent(function, points, weights)
        if plane is None or weights.min() < 0 or abs(weights.sum() - 1) > 1e-12:
            raise ValueError("the certificate holds no mean of tangents")
        slope_size = weights @ [_slope_size(function, x, path.state_size) for x in points]
        cost = Terms(
            problem.sign * plane.c, problem.sign * plane.k, slope_size, abs(plane.k) + slope_size @ abs(points[0])
        )
        least, size = self._least(cost, proof["dual"])
        self.findings.require(
            problem.sign * bound <= least + 1e-9 * abs(least) + allowed + _ZERO * size,
            f"a tangent and the multipliers prove that {claim}",
            f"the tangent and the multipliers do not prove that {claim}",
        )

    def _least(self, cost: Terms, dual: dict[str, Any] | None) -> tuple[float, float]:
        """A floor under a linear final cost plus the running cost, and the size of its terms."""
        problem, own = self.problem, Verification()
        lagrangian = Lagrangian(problem, dual or {}, problem.end, cost, problem.running, self.motion)
        _check_control_cost(lagrangian, own)
        check_costate(lagrangian, own)
        self.findings.trusted += [line for line in own.trusted if line not in self.findings.trusted]
        least, size = lagrangian.least(self.saved.grid)
        return (least, size) if own.ok and np.isfinite(least) else (np.nan, 0.0)

    def _in_range(self, function: Function, proof: dict[str, Any]) -> tuple[Function, Array]:
        reduced = in_outputs(function, proof["range"])
        if reduced is None:
            raise ValueError(f"{self.name} depends on more than the certificate's outputs")
        return reduced, finite(proof["range"]["outputs"], (-1, self.problem.system.states))

    def _heights(self, directions: Array, proofs: list[Any]) -> Array:
        return support_heights(self.problem, directions, proofs, self.saved.grid)[0]

    def _by_enclosure(self, function: Function, bound: float, proof: dict[str, Any]) -> None:
        sign, (reduced, outputs) = self.problem.sign, self._in_range(function, proof)
        if not self.has_running_cost:
            check_enclosure(
                reduced,
                sign,
                bound,
                proof,
                lambda rows, duals: self._heights(rows @ outputs, duals),
                self.findings,
                self.name,
            )
            return
        # The last entry is the running cost. It is below this ceiling on every motion that could pass the bound.
        limit = float(proof["final_cost"]["bound"])
        self.about("the final cost", sign)._by_enclosure(function, limit, proof["final_cost"]["proof"])
        ceiling = sign * (bound - limit)

        def heights(directions: Array, duals: list[Any]) -> Array:
            across, upward, found = directions[:, :-1] @ outputs, directions[:, -1], np.zeros(len(directions))
            sides = np.flatnonzero(upward >= 0)
            found[sides] = self._heights(across[sides], [duals[i] for i in sides]) + upward[sides] * ceiling
            for i in np.flatnonzero(upward < 0):
                slope = across[i] / upward[i]
                found[i] = upward[i] * self._least(Terms(slope, 0.0, abs(slope), 0.0), duals[i])[0]
            return found

        check_enclosure(plus_last_entry(reduced, sign), sign, bound, proof, heights, self.findings)

    def _by_box(self, function: Function, bound: float, proof: dict[str, Any]) -> None:
        reduced, outputs = self._in_range(function, proof)
        if not isinstance(reduced, Linear | Quadratic) or self.has_running_cost:
            raise ValueError("interval arithmetic needs a quadratic")
        high, minus_low = self._heights(np.vstack([outputs, -outputs]), proof["proofs"]).reshape(2, -1)
        middle, radius, sign = (high - minus_low) / 2, (high + minus_low) / 2, self.problem.sign
        least = sign * reduced(middle) - abs(reduced.gradient(middle)) @ radius
        if isinstance(reduced, Quadratic):
            terms = sign * dense(reduced.A) * np.outer(radius, radius)
            least += np.where(np.eye(len(radius), dtype=bool), np.minimum(terms, 0), -abs(terms)).sum()
        claim = f"{self.name} does not pass {bound:.12g} on a box around the reachable set"
        self.findings.require(least >= sign * bound, claim, f"it is not shown that {claim}")


def _starts_from_box(proof: dict[str, Any], outputs: Array, heights: Array) -> bool:
    """Whether the enclosure's planes include the sides of this box, so that its corners lie within."""
    mixed = np.array(proof["normals"]) @ np.array(proof["outputs"])
    priced = mixed[:, len(outputs) :].any(axis=1)
    sides, saved = (
        mixed[~priced, : len(outputs)] @ np.array(proof["range"]["outputs"]),
        np.array(proof["heights"])[~priced],
    )
    room = 1e-9 * np.tile(abs(heights).reshape(2, -1).sum(axis=0), 2)
    return all(
        ((sides == side).all(axis=1) & (saved <= height)).any()
        for side, height in zip(np.vstack([outputs, -outputs]), heights + room, strict=True)
    )


def _slope_size(function: Function, x: Array, state_size: Array) -> Array:
    """The size of the terms of each entry of the gradient, against which its rounding is judged."""
    if isinstance(function, Quadratic):
        return np.asarray(2 * (abs(function.A) @ abs(x)) + abs(function.b))
    with np.errstate(all="ignore"):
        slope = function.gradient(x)
        change = (function.gradient(x + 1e-9 * state_size) - slope) / 1e-9
    # At a kink the change says nothing about rounding.
    smooth = np.isfinite(change) & (abs(change) * state_size <= 1e4 * function.term_size(x))
    return np.asarray(abs(slope) + np.where(smooth, abs(change), 0.0))


def _replayed(problem: ControlProblem, saved: Result) -> Motion:
    given = {"control": saved.control_pieces, "initial_state": saved.initial_state}
    return _motion(problem, given | {"checkpoints": saved.certificate.get("checkpoints")})


def _motion(problem: ControlProblem, given: dict[str, Any]) -> Motion:
    n, control = problem.system.states, saved_function(given["control"], problem.system.inputs)
    return replay(problem, control, finite(given["initial_state"], (n,)), checkpoints_of(given, "states", n))


def _witnesses(problem: ControlProblem, saved: Result, findings: Verification) -> tuple[Ratio, Motion, Motion]:
    """The ratio, and the certificate's two motions, once they are found admissible."""
    if not isinstance(problem.terminal, Ratio):
        raise ValueError("the objective is not a ratio")
    first, second = (_motion(problem, given) for given in saved.certificate["motions"])
    own = Verification()
    for motion in (first, second):
        check_grid(problem, motion.trajectory.control, saved.grid, own)
        check_motion(problem, motion, saved.tol, own)
    findings.require(own.ok, "both motions of the certificate are admissible", "; ".join(own.failed))
    return problem.terminal, first, second


def _share(function: Function, path: Trajectory, *others: Trajectory) -> float:
    """The function at the end of a motion, as a share of the size of its terms along it and any others."""
    with np.errstate(all="ignore"):
        sizes = [function.term_size(x) for each in (path, *others) for x in (each.final_state, each.state_size)]
    return function(path.final_state) / float(np.nan_to_num(sizes, posinf=0.0).max())


def _check_two_signs(problem: ControlProblem, saved: Result, findings: Verification) -> None:
    ratio, first, second = _witnesses(problem, saved, findings)
    g, paths = ratio.denominator, (first.trajectory, second.trajectory)
    findings.require(
        _share(g, paths[0]) > _ZERO and _share(g, paths[1]) < -_ZERO,
        f"they make the denominator {g(paths[0].final_state):.6g} and {g(paths[1].final_state):.6g}",
        "the two motions do not give the denominator both signs",
    )


def _check_pole(problem: ControlProblem, saved: Result, findings: Verification) -> None:
    given, first, second = _witnesses(problem, saved, findings)
    ratio = _Claims(problem, saved, findings, first).oriented(given)
    assert isinstance(ratio, Ratio)
    inside, edge = first.trajectory, second.trajectory
    findings.require(
        _share(ratio.denominator, inside, edge) > _ZERO >= abs(_share(ratio.denominator, edge, inside))
        and problem.sign * _share(ratio.numerator, edge) < -1e-7,
        "from one motion to the other the denominator falls to zero, up to rounding, and the numerator does not",
        "the ratio does not improve without limit between the two motions",
    )


def _check_tangent_ray(problem: ControlProblem, function: Function, saved: Result, findings: Verification) -> None:
    certificate = saved.certificate
    if certificate["kind"] == "square":
        if not isinstance(function, Root) or problem.running.coefficients or problem.sign * function.sign > 0:
            raise ValueError("the objective does not improve with its square")
        problem, function, certificate = problem._with(sign=-1), function.inner, certificate["of"]
    plane = tangent(function, finite(certificate["point"], (problem.system.states,))[None], np.ones(1))
    findings.require(
        plane and not isinstance(function, Ratio) and bends_up(function, -problem.sign),
        "the final cost is at least as good as its tangent",
        "the final cost may be worse than its tangent",
    )
    check_ray(problem._with(terminal=plane), replace(saved, certificate=certificate["ray"]), findings)
