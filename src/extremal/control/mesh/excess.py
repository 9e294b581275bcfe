"""How far a motion breaks the limits, at any time."""

import numpy as np

from extremal.control.mesh.task import stacked_limits
from extremal.dynamics.flow import subdivided
from extremal.dynamics.roots import highest
from extremal.model.arrays import Array
from extremal.model.coefficient import smooth_mesh
from extremal.model.control_problem import ControlProblem
from extremal.model.outcome import Trajectory
from extremal.model.piecewise import fit, quadrature


def limit_miss(problem: ControlProblem, path: Trajectory) -> float:
    """The worst excess along any trajectory, as a share of the size of its limit's terms."""
    (C, D, b), control = stacked_limits(problem), path.control
    start, end = control.breaks[[0, -1]]
    if start == end:
        at = control.breaks[:1]
        parts = np.hstack([C.at(at)[0] * path.initial_state, D.at(at)[0] * control.coefficients[0, 0], -b.at(at).T])
        return max(0.0, float((parts.sum(axis=1) / (abs(parts).sum(axis=1) + 1e-300)).max()))
    breaks = np.union1d(control.breaks, smooth_mesh([C, D, b], start, end))
    breaks = subdivided(breaks, np.ceil(8 * np.diff(breaks) / (end - start)).astype(np.intp))
    samples = quadrature(breaks, 3)[0].ravel()
    terms = abs(C.at(samples)).max(axis=0) @ path.state_size + abs(b.at(samples)).max(axis=0)
    terms += abs(D.at(samples)).max(axis=0) @ abs(control(samples)).max(axis=0) + 1e-300

    def shares(times: Array) -> Array:
        used = C.at(times) @ path.state(times)[..., None] + D.at(times) @ control(times)[..., None]
        # Adding one makes the fit's tolerance a share of the terms, even where they cancel.
        return np.asarray(1 + (used[..., 0] - b.at(times)) / terms)

    return max(0.0, float(highest(fit(shares, breaks, 1e-11, noisy=True)).max()) - 1)
