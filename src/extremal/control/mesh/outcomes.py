"""Turn the answers on meshes into a trajectory, a certificate and multipliers in the user's terms."""

from typing import Any

import numpy as np

from extremal.control.mesh.audit import Audit
from extremal.control.mesh.pieces import Pieces
from extremal.control.mesh.solution import Solution
from extremal.model.arrays import Array
from extremal.model.outcome import Trajectory
from extremal.model.piecewise import Piecewise

METHOD = "adaptive mesh"
_SMALLEST_SWITCH = 1e-3  # of the control's size; a smaller jump is the mesh's own


def trajectory(primal: Audit, dual: Audit | None) -> Trajectory:
    solution, sign = primal.solution, float(primal.task.problem.sign)
    state, control = solution.motion
    costate = (dual or primal).solution.costate
    if primal.task.aim == "time":
        sign *= primal.task.end - primal.task.corners[-2]  # the multipliers are those of the share θ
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


def checkpoints(primal: Solution | None, dual: Solution | None) -> dict[str, Any]:
    """Where `verify` restarts its integrations, so that an unstable plant cannot blow up their rounding.

    They are breaks of both meshes, since the pieces are far more accurate there than inside.
    """
    either = primal or dual
    assert either is not None
    breaks = primal.motion[0].breaks if primal else either.breaks
    shared = np.flatnonzero(np.isin(breaks, dual.breaks) if primal and dual else np.ones(len(breaks)))[1:-1]
    growth = _growth(either.pieces)
    chosen = shared[np.diff(np.floor(growth[shared]), prepend=0) > 0]
    if growth[-1] < 3 or not len(chosen):
        return {}
    found: dict[str, Any] = {"times": breaks[chosen]}
    if primal:
        found["states"] = primal.nodes[chosen]
    if dual:
        task, after = dual.pieces.task, dual.breaks.searchsorted(breaks[chosen])
        # Where limits vary, a point mass at the start of a piece lies just inside it.
        masses = 0.0 if task.limits_vary else dual.atoms[after, 0] @ task.sampled(task.C)[0]
        found["costates"] = dual.links[after - 1] - masses
    return {"checkpoints": found}


def _growth(pieces: Pieces) -> Array:
    """Up to each break, the logarithm of the most by which an error can have grown."""
    A = pieces.A[:, pieces.A.shape[1] // 2]
    rate = np.linalg.eigvals(A).real.max(axis=1)
    if pieces.task.system.A.varies:
        rate = np.maximum(rate, np.minimum(np.linalg.eigvalsh(A + A.swapaxes(1, 2))[:, -1] / 2, 1 / pieces.lengths))
    # Even a chain of integrators magnifies rounding over many pieces.
    return np.asarray(np.append(0, (rate.clip(min=0) * pieces.lengths + 1 / 16).cumsum()) / 2)


def named_multipliers(solution: Solution, negligible: float = 0.0) -> dict[str, Any]:
    """The change in the value per unit of each end condition's right side; zero where `negligible`."""
    task, scale = solution.pieces.task, solution.pieces.scales.x
    named: dict[str, Any] = {}
    rate = -task.problem.sign
    for which, shape, given in (("initial", task.initial, solution.initial), ("final", task.final, solution.final)):
        bounds = given["bounds"] * (abs(given["bounds"]) * scale > negligible)
        rows = given["rows"] * (abs(given["rows"]) * (abs(shape.region.matrix) @ scale) > negligible)
        lengths = [float(np.linalg.norm(each)) for each in shape.ellipsoid_weights(given)]
        balls = [
            rate * each.rate * length * (length * each.radius >= negligible)
            for each, length in zip(shape.ellipsoids, lengths, strict=True)
        ]
        changes = shape.region.named(rate * bounds.clip(max=0), rate * bounds.clip(min=0), rate * rows, balls)
        named |= {f"{which}: {label}": change for label, change in changes.items()}
    return named
