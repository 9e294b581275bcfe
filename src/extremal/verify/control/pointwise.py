"""The least over a region of a cost that is linear in its weights, for many sets of weights at once.

The weights are laid out as: m for u, m for |u| if the cost has such terms, one a norm, and one a monomial.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.csgraph import connected_components

from extremal.model.arrays import Array, Indices, dense
from extremal.model.region import Region
from extremal.verify.control.blocks import Block, Minima, Weights, closed_form, on_intervals
from extremal.verify.control.general_block import by_multipliers
from extremal.verify.control.shapes import Ellipsoid, ellipsoid


@dataclass(frozen=True)
class Form:
    """Which terms a cost has besides the linear one."""

    absolute: bool = False
    norms: tuple[tuple[int, ...], ...] = ()
    exponents: Indices = field(default_factory=lambda: np.zeros((0, 0), np.intp))


class Minimum:
    """The entries of u fall into blocks that no term or constraint joins, and each block is minimised alone.

    Along a direction without a bound, a rate within `slack` of zero counts as zero. `typical` is the size of u.
    """

    def __init__(self, region: Region, form: Form, slack: Array, typical: Array | None = None) -> None:
        m = region.size
        self.region, self.form, self.slack = region, form, slack
        self.typical = np.zeros(m) if typical is None else typical
        self.exponents = form.exponents.reshape(len(form.exponents), m)
        self.shapes = [ellipsoid(each) for each in region.curved]
        self.groups = np.array([np.isin(np.arange(m), group) for group in form.norms]).reshape(len(form.norms), m)
        curved = [each.axes.any(axis=0) for each in self.shapes]
        ties = np.vstack([dense(region.matrix) != 0, self.groups, self.exponents > 0, *curved]).astype(float)
        self.alone = np.flatnonzero(~ties.any(axis=0))
        labels = connected_components(ties.T @ ties > 0)[1] if ties.any() else np.arange(m)
        self.joined = np.flatnonzero(ties.any(axis=0) & (np.bincount(labels)[labels] > 1))
        self.laws = [self._law(np.flatnonzero(labels == each)) for each in np.unique(labels[ties.any(axis=0)])]

    def __call__(self, weights: Array) -> Minima:
        """`weights` has the axes: piece, point of the piece, weight."""
        m, alone = self.region.size, self.alone
        linear, rest = weights[..., :m], weights[..., m:]
        absolute, rest = (rest[..., :m], rest[..., m:]) if self.form.absolute else (np.zeros_like(linear), rest)
        parts = Weights(linear, absolute, rest[..., : len(self.groups)], rest[..., len(self.groups) :])
        ends = self.region.lower[alone], self.region.upper[alone]
        values, steady = on_intervals(linear[..., alone], absolute[..., alone], *ends, self.slack[alone])
        for law in self.laws:
            found = law(parts)
            values, steady = values + found.values, steady & found.steady
        return Minima(values, steady)

    def at(self, weights: Array) -> Array:
        """The least value for each row of weights."""
        return self(weights[:, None]).values[:, 0]

    def _law(self, entries: Indices) -> Callable[[Weights], Minima]:
        region, matrix = self.region, dense(self.region.matrix)[:, entries]
        rows, norms = matrix.any(axis=1), self.groups[:, entries].any(axis=1)
        monomials = self.exponents[:, entries].any(axis=1)
        shapes = [Ellipsoid(each.axes[:, entries], each.center[entries], each.radius) for each in self.shapes]
        block = Block(
            rows=np.vstack([np.eye(len(entries)), matrix[rows]]),
            low=np.append(region.lower[entries], region.low[rows]),
            high=np.append(region.upper[entries], region.high[rows]),
            ellipsoids=[each for each in shapes if each.axes.any()],
            absolute=self.form.absolute,
            norms=self.groups[norms][:, entries],
            exponents=self.exponents[monomials][:, entries],
            slack=self.slack[entries],
            typical=self.typical[entries],
        )
        law = closed_form(block) or by_multipliers(block)
        columns = entries, entries, norms, monomials
        return lambda parts: law(Weights(*(part[..., own] for part, own in zip(parts, columns, strict=True))))
