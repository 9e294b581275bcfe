"""One Lagrangian, cut short, gives a bound for every earlier final time.

Cut at its "end", the costate stays and the target is met earlier. Cut at its "start", which needs a constant system,
the multipliers stay and the motion begins later. Either way the bound after a time r is

    F(r) = constant + the integral up to r of (rate + least cost of u) + the least of v(r)·x over one of the end sets,

where v is the costate, up to sign, at the cut.
"""

import numpy as np
from scipy import linalg

from extremal.model.arrays import Array, dense
from extremal.model.bernstein import antiderivative, control_points, raised
from extremal.model.piecewise import Piecewise
from extremal.verify.control.integration import balancing
from extremal.verify.control.lagrangian import VANISHING, Lagrangian
from extremal.verify.control.pointwise import Form, Minimum
from extremal.verify.control.polynomials import DEEPEST, PARTS, cut, restricted

_MOST_PIECES = 200_000


class Shortened:
    def __init__(self, lagrangian: Lagrangian, side: str) -> None:
        problem = lagrangian.problem
        if side not in ("start", "end"):
            raise ValueError(f"a proof cannot be cut at {side!r}")
        if side == "start" and (
            problem.system.varies or (lagrangian.on_a_mesh and any(each.varies for each in lagrangian.limits))
        ):
            raise ValueError("only a proof for a constant system can be cut at its start")
        self.lagrangian, self.forward = lagrangian, side == "end"
        self.region = problem.final if self.forward else problem.initial
        self.edge = Minimum(self.region, Form(), VANISHING * lagrangian.costate_size)
        weights, rate = lagrangian.integrand
        self.weights, self.rate, self.costate = (self._in_order(each) for each in (weights, rate, lagrangian.costate))
        charges = np.zeros(len(lagrangian.breaks))
        charges[lagrangian.breaks.searchsorted(list(lagrangian.charges))] = list(lagrangian.charges.values())
        self.lengths, charges = (each if self.forward else each[::-1] for each in (weights.lengths, charges))
        self.times = problem.start + np.append(0, self.lengths.cumsum())
        gains = self._gains(self.weights, self.rate, self.lengths)
        first = lagrangian.final.constant
        if self.forward:
            first = Minimum(problem.initial, Form(), VANISHING * lagrangian.costate_size).at(
                lagrangian.adjoint.last[None]
            )[0]
            first = max(first, lagrangian.at_start()[0])
        self.levels = first + np.append(0, gains).cumsum() + charges.cumsum()  # F at each break, without its last term

    def stays_above(self, level: float, since: float, until: float) -> bool:
        """Whether F > level for all final times from `since` to `until`."""
        starts = np.clip((since - self.times[:-1]) / self.lengths, 0, 1)
        ends = np.clip((until - self.times[:-1]) / self.lengths, 0, 1)
        own = np.flatnonzero(ends > starts)
        if not len(own):
            return bool(until <= self.times[-1] * (1 + 1e-15 * np.sign(self.times[-1])))
        starts, ends, lengths = starts[own], ends[own], self.lengths[own]
        before = restricted(self.weights[own], 0 * starts, starts), restricted(self.rate[own], 0 * starts, starts)
        levels = self.levels[own] + (self._gains(*before, lengths * starts) if starts.any() else 0.0)
        weights, rate, v = (restricted(each[own], starts, ends) for each in (self.weights, self.rate, self.costate))
        v, lengths = (-v if self.forward else v), lengths * (ends - starts)
        for _ in range(DEEPEST):
            # Both minima are concave, so the polynomial through their values at the control points lies below F.
            rates = self.lagrangian.minimum(weights).values + rate
            below = levels[:, None] + antiderivative(rates, lengths) + raised(self.edge(v).values, rates.shape[1])
            unsure = ~(below.min(axis=1) > level)
            if not unsure.any():
                return True
            if not np.all(below[:, 0] > level) or unsure.sum() > _MOST_PIECES:
                break
            weights, rate, v = (cut(each[unsure]) for each in (weights, rate, v))
            lengths = np.repeat(lengths[unsure] / PARTS, PARTS)
            gains = self._gains(weights, rate, lengths).reshape(-1, PARTS)
            levels = (levels[unsure, None] + np.pad(gains[:, :-1].cumsum(axis=1), ((0, 0), (1, 0)))).ravel()
        return False

    def stays_positive_for_ever(self) -> bool:
        """Past its horizon the costate runs on freely. F is superadditive in it, so its parts are bounded apart."""
        lagrangian, system = self.lagrangian, self.lagrangian.problem.system
        if system.varies:
            return False
        scale, sign = balancing(system.A, lagrangian.breaks), -1 if self.forward else 1
        generator = sign * dense(system.A.constant).T * scale[:, None] / scale
        p = lagrangian.final.slope if self.forward else lagrangian.adjoint.last
        lasting, fading, loss = _split(generator, p * scale)
        if abs(lasting).max() <= 1e-11 * (lagrangian.costate_size * scale).max():
            lasting = 0 * lasting
        # The fading part is a mixture of these columns, with weights whose sizes and their integrals are bounded.
        columns = np.vstack([fading.T, -fading.T]) / scale
        worst_edge = np.minimum(self.edge.at(sign * columns).reshape(2, -1).min(axis=0), 0).sum()
        worst_rate = np.minimum(self._free_rates(columns).reshape(2, -1).min(axis=0), 0).sum()
        margin = self.levels[-1] + self.edge.at(sign * lasting[None] / scale)[0] + worst_edge + worst_rate * loss
        return bool(margin > 0 and self._never_falls(generator, lasting, scale, sign))

    def _never_falls(self, generator: Array, p: Array, scale: Array, sign: int) -> bool:
        """Whether each Taylor coefficient of F's lower bound is at least zero; they repeat once p is an eigenvector."""
        for _ in range(len(p) + 1):
            slope = generator @ p
            slope[abs(slope) <= 1e-11 * abs(generator) @ abs(p) + 1e-14 * abs(generator).max() * abs(p).max()] = 0
            terms = self._free_rates(p[None] / scale)[0], self.edge.at(sign * slope[None] / scale)[0]
            if not sum(terms) >= -1e-12 * min(abs(terms[0]), abs(terms[1])):
                return False
            growth = slope @ p / (p @ p or 1.0)
            if growth >= 0 and abs(slope - growth * p).max() <= 1e-10 * abs(slope).max():
                return True
            p = slope
        return False

    def _free_rates(self, costates: Array) -> Array:
        system = self.lagrangian.problem.system
        B, c = dense(system.B.constant), dense(system.c.constant)
        pushes = costates @ B
        pushes[abs(pushes) <= 1e-12 * (abs(costates) @ abs(B))] = 0
        unit = abs(costates).max(axis=1) / (self.lagrangian.costate_size.max() or 1.0) + 1e-300
        return np.asarray(self.lagrangian.minimum.at(pushes / unit[:, None]) * unit + costates @ c)

    def _in_order(self, function: Piecewise) -> Array:
        points = control_points(function)
        return points if self.forward else points[::-1, ::-1]

    def _gains(self, weights: Array, rate: Array, lengths: Array) -> Array:
        return np.asarray(self.lagrangian.least_by_piece(weights, lengths) + rate.mean(axis=1) * lengths)


def _split(generator: Array, p: Array) -> tuple[Array, Array, float]:
    """Split p, where p' = generator @ p, into a part that lasts and one that fades.

    The second is columns @ z, where no entry of z passes 1 in size, nor its integral the number returned.
    """
    edge = -1e-7 * abs(generator).max()
    triangle, fading, count = linalg.schur(generator, sort=lambda real, imaginary: real < edge)
    lasting = linalg.schur(generator, sort=lambda real, imaginary: real >= edge)[1][:, : len(p) - count]
    shares = np.linalg.solve(np.hstack([fading[:, :count], lasting]), p)
    if not count:
        return p, np.zeros((len(p), 1)), 0.0
    # With M'P + PM = -1, the length of z = sqrt(P) y falls at least at the rate 1 / (2 max(P)).
    squares, axes = np.linalg.eigh(linalg.solve_continuous_lyapunov(triangle[:count, :count].T, -np.eye(count)))
    length = np.linalg.norm(np.sqrt(squares) * (axes.T @ shares[:count]))
    return lasting @ shares[count:], fading[:, :count] @ (axes / np.sqrt(squares)) * length, 2 * squares.max()
