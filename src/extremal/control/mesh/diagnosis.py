"""What one answer says about the next mesh: which pieces to cut, and where the junctions lie."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from extremal.control.mesh import meshes
from extremal.control.mesh.audit import Audit
from extremal.control.mesh.basis import Mask
from extremal.control.mesh.junctions import Zone, find_zones, kinks_of
from extremal.control.mesh.solution import MIXED, ON
from extremal.control.mesh.task import nearest
from extremal.model.arrays import Array, Indices
from extremal.model.conclusion import ZERO

RESOLVED = 3e-9  # the roughness that is aimed for
_OVERSHOOT = 3e-8  # beyond its set, that a last solve can mend


class Targets(NamedTuple):
    """Each is a share of the size of its terms."""

    gap: float
    excess: float = 1e-5  # over a limit, that a last solve can mend
    control: float = 2e-7


class Diagnosis:
    """A `regular` cost curves in every control. Then the minimiser of the Hamiltonian is continuous, and shows both
    the control's error and its kinks. Unless `moving`, no junction is looked for, and the mesh can only be cut finer.
    """

    def __init__(self, audit: Audit, targets: Targets, regular: bool, moving: bool) -> None:
        self.audit, self.solution, self.targets = audit, audit.solution, targets
        self.regular, self.moving = regular and bool(audit.laws), moving
        # A grid's steps are given, so there it is the pieces that are cut.
        self.mesh = audit.pieces.steps if audit.pieces.degree else audit.pieces.breaks
        self.firsts = audit.pieces.breaks.searchsorted(self.mesh[:-1])
        self.stretch = abs(self.solution.final_time - float(self.mesh[-1]))
        self.roughness = np.maximum.reduceat(audit.roughness, self.firsts)
        zones = find_zones(self.solution, limits_only=self.regular) if moving else []
        self.zones = [zone for zone in zones if zone.time is not None]
        self.has_wide_zones = not all(zone.is_narrow for zone in self.zones)

    @cached_property
    def allowance(self) -> float:
        """The gap that counts as closed."""
        value, size = self.audit.objective
        if self.audit.task.aim != "cost":
            return self.targets.gap
        return self.targets.gap * (size if abs(value) <= ZERO * size else max(abs(value), 1e-6 * size)) + 1e-300

    @cached_property
    def broken(self) -> Array:
        """By piece, as a multiple of what may stand."""
        # Under a multiplier that dwarfs the value, a slight excess is dear to mend.
        weight = (self.solution.limit_masses() * self.targets.gap / self.allowance).clip(1, 1e3)
        excess = np.maximum.reduceat(self.audit.excess, self.firsts)
        if self.audit.task.aim == "cost":
            excess *= weight
        if self.solution.pieces.degree:
            # On an arc that follows a limit, the excess is a ripple, which costs nothing to remove.
            excess *= np.where(self.solution.status[:, self.solution.is_limit] == ON, 1e-3, 1.0)
        for zone in self.zones:
            # A limit on the control is broken in a bracket however narrow, until the junction is a node.
            excess[zone.first : zone.last, self.audit.task.orders == 0] *= zone.width / zone.room * 1e-6
        overshoot = np.maximum.reduceat(self.audit.overshoot, self.firsts)
        return np.asarray(
            np.maximum(
                excess.max(axis=1, initial=0) / self.targets.excess, overshoot / min(self.targets.excess, _OVERSHOOT)
            )
        )

    @cached_property
    def inaccurate(self) -> Mask:
        """By piece: whether it holds too much of the gap, or too large an error in the control."""
        audit = self.audit
        gaps = np.add.reduceat(audit.gaps, self.firsts)
        errors = np.maximum.reduceat(audit.control_errors, self.firsts) * self.regular
        for zone in self.zones:
            errors[max(zone.first - 1, 0) : zone.last + 1] = 0
        is_open = gaps.sum() > self.allowance or not audit.rates_vanish
        large = is_open & (gaps > max(min(self.allowance, gaps.sum()) / (2 * len(gaps)), 1e-2 * gaps.max()))
        return np.asarray(large | (errors > max(self.targets.control, 1e-2 * errors.max())))

    @cached_property
    def faulty(self) -> Mask:
        return np.asarray(self.inaccurate | (self.broken > max(1.0, 1e-2 * self.broken.max())))

    @property
    def rough(self) -> Mask:
        return self.roughness > RESOLVED

    @property
    def is_accurate(self) -> bool:
        """Whether all that may be left to do is to make the junctions nodes, and to keep the limits strictly."""
        return not (self.faulty.any() or self.rough.any())

    @property
    def error(self) -> float:
        """The worst of what is left, as a multiple of what is allowed."""
        audit = self.audit
        drift = 1e-3 * self.stretch / (self.mesh[-1] - self.mesh[0]) / self.targets.gap
        return float(max(drift, audit.gap / self.allowance, self.broken.max(), audit.roughness.max() / RESOLVED))

    @cached_property
    def kinks(self) -> Array:
        if not (self.regular and self.moving):
            return np.zeros(0)
        breaks = self.mesh
        kinks = np.concatenate([kinks_of(best) for _, best, _ in self.audit.replies])
        for zone in self.zones:
            kinks = kinks[(kinks < breaks[zone.first]) | (kinks > breaks[zone.last]) | ~np.isin(kinks, breaks)]
        return kinks

    def next_mesh(self, rates: Array) -> Array:
        breaks, task, parts = self.mesh, self.audit.task, self._parts()
        needs_layers = self.rough & (parts > 1) & (self.regular or not self.solution.pieces.degree)
        added = meshes.divided(breaks, parts, needs_layers, rates, meshes.most_pieces(task))
        switches = self._missed_switches(parts > 1)
        if not self.moving:
            return np.union1d(breaks, np.append(added, switches))
        return meshes.rebuilt(breaks, added, self._brackets(), np.append(self.kinks, switches), task.corners)

    def sharp_mesh(self) -> Array:
        """With a node in place of each bracket."""
        zones = [zone._replace(error=0.0) for zone in self.zones]
        return meshes.rebuilt(self.mesh, np.zeros(0), zones, self.kinks, self.audit.task.corners)

    @cached_property
    def switches(self) -> Array:
        """Those of the Hamiltonian's minimiser."""
        return np.unique(np.concatenate([[], *(best.jumps(1e-3) for _, best, _ in self.audit.replies)]))

    def _missed_switches(self, cut: Mask) -> Array:
        """Switches in pieces where the control makes none. Many in one piece are only the noise of a singular arc."""
        status, own = self.solution.status, self.mesh.searchsorted(self.switches) - 1
        if self.regular or not len(own):
            return np.zeros(0)
        on_bound = (status != MIXED).all(axis=1) & (status[:, ~self.solution.is_limit] == ON).any(axis=1)
        wanted = cut & self.inaccurate & on_bound & (np.bincount(own, minlength=len(cut)) <= 2)
        clear = abs(self.switches - self.mesh[nearest(self.mesh, self.switches)]) > 1e-5 * np.diff(self.mesh)[own]
        return np.asarray(self.switches[wanted[own] & clear])

    def _parts(self) -> Indices:
        """Into how many parts to cut each piece. Those that a junction disturbs wait until it has been moved."""
        roughness, breaks = self.roughness, self.mesh
        if self.zones and self.stretch > 1e-2 * (breaks[-1] - breaks[0]):
            return np.where(roughness > 1e-5, 2, 1)
        mixed = (self.solution.status == MIXED).any(axis=1)[self.solution.pieces.step[self.firsts]] & self.faulty
        parts = np.where(mixed, 4, np.where(self.faulty | self.rough, 2, 1))
        disturbance = np.zeros(len(parts))
        for zone in self.zones:
            if not zone.is_narrow or zone.is_at_edge or self.faulty[zone.first : zone.last].any():
                near = slice(max(zone.first - 3, 0), zone.last + 3)
                disturbance[near] = np.maximum(disturbance[near], min(1.0, zone.width / zone.room) ** 2 + 1e-9)
        own = self.solution.control.piece_at(self.kinks)
        misplaced = abs(self.kinks - breaks[nearest(breaks, self.kinks)]) / np.diff(breaks)[own]
        for piece, share in zip(own[misplaced > 1e-9].tolist(), misplaced[misplaced > 1e-9], strict=True):
            near = slice(max(piece - 1, 0), piece + 2)
            disturbance[near], mixed[near] = np.maximum(disturbance[near], share), False
        parts[(disturbance > 0) & ~mixed & (roughness < RESOLVED + 1e-3 * disturbance)] = 1
        for zone in self.zones:
            parts[zone.first : zone.last] = 1
        return np.asarray(parts)

    def _bracketed(self, zone: Zone) -> Zone:
        """The middle of the next bracket as `time`, and half its width as `error`."""
        assert zone.time is not None
        if zone.is_at_edge and self.faulty[zone.first - 1 : zone.last + 1].any():
            # The junction lies between where the control jumps and where the Hamiltonian's minimiser does.
            switches = np.append(np.inf, self.switches) - zone.time
            off = float(switches[abs(switches).argmin()])
            is_outside = zone.inside < -1e-6 * zone.room
            if is_outside or not zone.width / 4 < abs(off) < zone.room:
                off = 0.0
            least = min(0.2 * np.sqrt(zone.width * zone.room), 0.1 * zone.room)
            least = least or (0.3 * -zone.inside if is_outside else 0.03 * zone.room)
            return zone._replace(time=zone.time + off / 2, error=max(3 * zone.error, abs(off), least))
        if zone.is_narrow and not self.faulty[zone.first : zone.last].any():
            return zone._replace(error=max(3 * zone.error, min(zone.width / 2, 2.5 * zone.finest)) * bool(zone.width))
        return zone._replace(
            error=float(np.clip(3 * zone.error, min(zone.finest, 0.12 * zone.width), 0.12 * zone.width))
        )

    def _brackets(self) -> list[Zone]:
        """The junctions move one another, so no bracket may run far ahead of the least certain."""
        zones = [self._bracketed(zone) for zone in self.zones]
        unplaced = (self.solution.status == MIXED).any(axis=1) & self.faulty
        for zone in self.zones:
            unplaced[zone.first : zone.last] = False
        doubt = max([0.02 * np.diff(self.mesh)[unplaced].max(initial=0), *(0.25 * zone.error for zone in zones)])
        doubt = max(doubt, 0.02 * self.stretch)
        return [
            zone._replace(error=max(zone.error, min(doubt, 0.1 * zone.room))) if zone.error else zone for zone in zones
        ]
