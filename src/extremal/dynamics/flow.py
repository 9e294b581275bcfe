"""The solutions of x' = A(t) x + B(t) u(t), forward or backward in time, as piecewise polynomials."""

import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from extremal.dynamics import taylor
from extremal.dynamics.taylor import Entries
from extremal.model.arrays import Array, Indices, Matrix, dense
from extremal.model.coefficient import Coefficient, smooth_mesh
from extremal.model.errors import ProblemError
from extremal.model.piecewise import DEGREE, Piecewise, interpolate

MOST_PIECES = 1_000_000
_NOTHING = Entries.of(np.zeros((0, 0)))


@dataclass(frozen=True)
class Motion:
    """Each array has a row for each starting state. `path` holds the outputs, one row for each too."""

    final: Array
    peak: Array  # the greatest |x| at the ends of the steps
    area: Array  # roughly, the integral of |x|
    path: Piecewise


class Flow:
    """An integrator for one A between two times: Taylor series where they are cheap, and collocation elsewhere."""

    def __init__(self, A: Coefficient, start: float, end: float) -> None:
        self.A, self.size, self.duration = A, A.shape[0], end - start
        self.mesh = halved(smooth_mesh([A], start, end)) if A.varies else np.array([start, end])
        self.entries = Entries.of(_envelope(A, self.mesh) if A.varies else A.constant)
        self.rate, self.scale = taylor.rate_bound(self.entries, self.size, self.duration)
        self.implicit = A.varies or self._is_stiff()

    def adjoint(self) -> "Flow":
        """The flow of p' = -Aᵀ p."""
        other = copy.copy(self)
        if self.A.constant is None:
            other.A = self.A.map(lambda stack: -stack.swapaxes(1, 2), self.A.shape)
        else:
            other.A = replace(self.A, constant=-self.A.constant.T)
        other.entries = Entries(self.entries.columns, self.entries.rows, -self.entries.values)
        other.scale = 1 / self.scale
        return other

    def run(
        self, x: Array, start: float, end: float, B: Matrix = None, drive: Piecewise | None = None, C: Matrix = None
    ) -> Motion:
        """Move each row of `x` from `start` to `end`, either of which may be the later, under the force B @ drive.

        `path` holds C @ x; without C it holds nothing. On overflow `peak` is not finite.
        """
        x = np.array(x, dtype=float, order="C", ndmin=2)
        C = np.zeros((0, self.size)) if C is None else C
        low, high = min(start, end), max(start, end)
        inner = self.mesh if drive is None else np.union1d(self.mesh, drive.breaks)
        breaks = np.concatenate([[low], inner[(inner > low) & (inner < high)], [high]])
        order = slice(None, None, 1 if start < end else -1)
        if not len(x):
            return Motion(x, x, x, Piecewise(breaks, np.zeros((len(breaks) - 1, DEGREE + 1, 0, C.shape[0]))))
        if self.implicit:
            from extremal.dynamics.collocation import Collocation

            force = None if drive is None else partial(_force, B, drive)
            observer = dense(C).T
            with np.errstate(over="ignore", invalid="ignore"):
                peak, area, times, series = Collocation(self.A, self.rate, self.scale).integrate(
                    x, breaks[order], force, lambda values: values @ observer
                )
        else:
            breaks = self._short_pieces(breaks, smooth_drive=drive is not None and drive.degree > 0)
            times = breaks[order].copy()
            if drive is not None:
                drive = drive.on(breaks)
                drive = drive if start < end else Piecewise(times, _mirrored(drive.coefficients))
            inputs = _NOTHING if drive is None else Entries.of(B)
            with np.errstate(over="ignore", invalid="ignore"):
                peak, area, series = taylor.integrate(
                    self.entries, self.rate, x, times, inputs, drive, Entries.of(C), C.shape[0]
                )
        return Motion(x, peak, area, Piecewise(times[order].copy(), series if start < end else _mirrored(series)))

    def path(self, x: Array, start: float, end: float, B: Matrix = None, drive: Piecewise | None = None) -> Piecewise:
        """The whole state along one solution."""
        pieces = self.run(x, start, end, B, drive, identity(self.size)).path
        return Piecewise(pieces.breaks, pieces.coefficients[:, :, 0])

    def _short_pieces(self, breaks: Array, smooth_drive: bool) -> Array:
        lengths = breaks[1:] - breaks[:-1]
        # At least a few steps, so that the peak of a state that starts and ends at zero is seen.
        density = max(self.rate / taylor.REACH * (1 + smooth_drive), 5 / self.duration)
        counts = np.ceil(lengths * density).astype(np.intp).clip(min=1)
        return subdivided(breaks, counts)

    def _is_stiff(self) -> bool:
        """Whether implicit steps, each far dearer, would be far fewer."""
        pieces = self.rate * self.duration / taylor.REACH
        needed = pieces
        if pieces > (3000 if self.size <= 12 else 20_000):
            if self.size > 1500:
                return True
            modes = np.linalg.eigvals(dense(self.A.constant))
            lifetimes = 30 / np.maximum(-modes.real, 30 / self.duration)
            needed = min(pieces, 40 + float((abs(modes) * lifetimes).max()) / taylor.REACH)
        if needed > MOST_PIECES:
            raise ProblemError(
                f"the horizon is too long for this plant: it spans about {needed / 2:.1g} of its fastest swings or "
                f"growth times, and the limit is {MOST_PIECES // 2:,}"
            )
        return pieces > min(30 * needed, MOST_PIECES)


def identity(size: int) -> Matrix:
    return np.eye(size) if size <= 64 else sparse.eye_array(size)


def subdivided(breaks: Array, counts: Indices) -> Array:
    """Each piece cut into its count of equal parts."""
    marks = np.concatenate([[0], counts.cumsum()])
    return np.asarray(np.interp(np.arange(marks[-1] + 1), marks, breaks))


def halved(breaks: Array) -> Array:
    """Where each of two functions is resolved on `breaks`, their product is resolved on these."""
    return np.union1d(breaks, (breaks[1:] + breaks[:-1]) / 2)


def forcing(B: Coefficient, control: Piecewise) -> tuple[Matrix, Piecewise]:
    """B(t) u(t) as a constant matrix and a drive, which is what `Flow.run` takes."""
    if B.constant is not None:
        return B.constant, control
    breaks = halved(np.union1d(control.breaks, smooth_mesh([B], *control.breaks[[0, -1]])))
    return identity(B.shape[0]), interpolate(lambda t: np.einsum("tij,tj->ti", B.at(t), control(t)), breaks)


def joined(parts: list[Piecewise]) -> Piecewise:
    """Functions on adjoining spans, as one."""
    if len(parts) == 1:
        return parts[0]
    breaks = np.concatenate([parts[0].breaks[:1], *(part.breaks[1:] for part in parts)])
    return Piecewise(breaks, np.concatenate([part.coefficients for part in parts]))


def _force(B: Matrix, drive: Piecewise, times: Array) -> Array:
    return np.asarray(B @ drive(times).T).T


def _mirrored(coefficients: Array) -> Array:
    """The same pieces with time running the other way."""
    mirrored = coefficients[::-1].copy()
    mirrored[:, 1::2] *= -1
    return mirrored


def _envelope(A: Coefficient, mesh: Array) -> Array:
    """The greatest size of each entry, as far as the middles of the pieces show."""
    middles = (mesh[1:] + mesh[:-1]) / 2
    return np.asarray(np.max([abs(A.at(middles[i : i + 64])).max(axis=0) for i in range(0, len(middles), 64)], axis=0))
