"""Turn the answers on meshes into a trajectory, a certificate and multipliers in the user's terms."""

from typing import Any

import numpy as np

from extremal.control.mesh.audit import Audit
from extremal.control.mesh.solution import Solution
from extremal.model.arrays import Array
from extremal.model.outcome import Trajectory
from extremal.model.piecewise import Piecewise

METHOD = "adaptive mesh, with Clarabel"
_SMALLEST_SWITCH = 1e-3  # of the control's size; a smaller jump is the mesh's own
_HARMLESS_GROWTH = 20.0


def trajectory(primal: Audit, dual: Audit | None, breaks: Array | None = None) -> Trajectory:
    """With `breaks`, the same pieces on a stretched mesh."""
    solution, sign = primal.solution, primal.task.problem.sign
    breaks = solution.breaks if breaks is None else breaks
    state, control = (Piecewise(breaks, each.coefficients) for each in (solution.state, solution.control))
    leaders = primal.pieces.leaders
    control = Piecewise(np.append(breaks[leaders], breaks[-1]), control.coefficients[leaders])
    costate = (dual or primal).solution.costate
    return Trajectory(
        control,
        solution.nodes[0],
        solution.nodes[-1],
        solution.state_size,
        state,
        Piecewise(costate.breaks, sign * costate.coefficients),
        *primal.running_cost,
        limit_miss=float(primal.excess.max(initial=0)),
        switching_times=control.jumps(_SMALLEST_SWITCH) if control.degree else None,
    )


def checkpoints(primal: Solution | None, dual: Solution | None, breaks: Array | None = None) -> dict[str, Any]:
    """Where `verify` restarts its integrations, so that an unstable plant cannot blow up their rounding."""
    either = primal or dual
    assert either is not None
    times = _restart_times(either, either.breaks if breaks is None else breaks)
    if not len(times):
        return {}
    found: dict[str, Any] = {"times": times}
    if primal:
        found["states"] = Piecewise(primal.breaks if breaks is None else breaks, primal.state.coefficients)(times)
    if dual:
        found["costates"] = dual.costate(times)
    return {"checkpoints": found}


def _restart_times(solution: Solution, breaks: Array) -> Array:
    """Inside pieces, clear of any point mass, and so close that nothing grows much in between."""
    pieces = solution.pieces
    A = pieces.A[:, pieces.A.shape[1] // 2]
    rate = np.linalg.eigvals(A).real.max(axis=1)
    if pieces.task.system.A.varies:
        rate = np.maximum(rate, np.minimum(np.linalg.eigvalsh(A + A.swapaxes(1, 2))[:, -1] / 2, 1 / pieces.lengths))
    growth = np.append(0, (rate.clip(min=0) * pieces.lengths).cumsum()) / np.log(_HARMLESS_GROWTH)
    # Even a chain of integrators magnifies rounding over a long horizon.
    growth += np.arange(len(breaks)) / 64
    return np.asarray(np.interp(np.arange(0.9437, growth[-1]), growth, breaks)) if growth[-1] > 2 else np.zeros(0)


def named_multipliers(solution: Solution) -> dict[str, Any]:
    """The change in the value per unit of each end condition's right side."""
    task, named = solution.pieces.task, {}
    rate = -task.problem.sign
    for which, shape, given in (("initial", task.initial, solution.initial), ("final", task.final, solution.final)):
        bounds, balls = rate * given["bounds"], []
        for each, vector in zip(shape.ellipsoids, given["curved"], strict=True):
            balls.append(rate * each.rate * float(np.linalg.norm(np.linalg.lstsq(each.rows.T, vector)[0])))
        upper = given["bounds"] > 0
        changes = shape.region.named(bounds * ~upper, bounds * upper, rate * given["rows"], balls)
        named |= {f"{which}: {label}": change for label, change in changes.items()}
    return named
