"""A convex region, and functions on it, as a conic set in more variables z = (x, new ones)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from extremal.model.arrays import Array
from extremal.model.conic.affine import Affine, NotConvex, from_matrix, stack
from extremal.model.conic.atoms import CONCAVE, CONVEX, Atoms
from extremal.model.conic.cones import Block, ConicSet, polyhedron
from extremal.model.conic.formulas import Reader
from extremal.model.constraints import CurvedConstraint
from extremal.model.functions import Function, Linear, Ratio
from extremal.model.ranges import implied_box
from extremal.model.region import Region


class Lifted(NamedTuple):
    """The rows of `set` are the region's own, then one for each curved constraint, then those of the new variables.

    `functions` are linear in z. `bend` is 1 for a variable held above what it stands for, and -1 for one held below.
    """

    set: ConicSet
    functions: tuple[Linear, ...]
    bend: Array

    def is_convex(self, c: Array) -> bool:
        """Whether c·z stands for a convex function of x."""
        return bool(np.all(c * self.bend >= 0))


def lift(region: Region, functions: Sequence[Function] = ()) -> Lifted:
    """Raises NotConvex unless the rules show that the region is convex and can read each function."""
    own = polyhedron(region.lower, region.upper, region.matrix, region.low, region.high)
    linear = tuple(each for each in functions if isinstance(each, Linear))
    if not region.curved and len(linear) == len(functions):
        return Lifted(replace(own, implied=cache(partial(implied_box, region))), linear, np.zeros(region.size))
    atoms = Atoms(*implied_box(region))
    reader = Reader(atoms)
    with np.errstate(all="ignore"):
        curved = [_row(reader, constraint) for constraint in region.curved]
        values = [reader.products.settled(reader.function(each)) for each in functions]
    size = len(atoms.bend)
    rows = stack([*(row for row, _, _ in curved), *atoms.nonnegative])
    added = len(rows) - len(curved)
    low = np.append([low for _, low, _ in curved], np.zeros(added)) - rows.offset
    high = np.append([high for _, _, high in curved], np.full(added, np.inf)) - rows.offset
    endless = np.full(size - region.size, np.inf)
    cones = {shape: stack(parts) for shape, parts in atoms.cones.items()}
    joined = stack(list(cones.values()))
    conic = replace(
        own.with_variables(-endless, endless).with_rows(rows.matrix(size), low, high),
        cone_matrix=joined.matrix(size),
        cone_offset=joined.offset,
        blocks=tuple(Block(power, len(block) // width, width) for (power, width), block in cones.items()),
        implied=lambda: (atoms.lower, atoms.upper),
    )
    return Lifted(conic, tuple(Linear(each.matrix(size).toarray(), each.offset[0]) for each in values), atoms.bend)


def _row(reader: Reader, constraint: CurvedConstraint) -> tuple[Affine, float, float]:
    """The constraint as low <= row <= high, with its right side moved to the left if it has only one."""
    function, low, high = constraint.function, constraint.low, constraint.high
    if np.isfinite(low) and np.isfinite(high) and low != high:
        row = reader.products.settled(reader.function(function))
        least, most = reader.atoms.range(row)
        low, high = (low if low > least[0] else -np.inf), (high if high < most[0] else np.inf)
    elif np.isfinite(low) or np.isfinite(high):
        side = low if np.isfinite(low) else high
        row, low, high = reader.products.settled(_excess(reader, function, side)), low - side, high - side
    else:
        row = from_matrix(np.zeros((1, 1)), 0.0)
    if np.isfinite(high):
        reader.atoms.require(row, CONVEX)
    if np.isfinite(low):
        reader.atoms.require(row, CONCAVE)
    return row, low, high


def _excess(reader: Reader, function: Function, side: float) -> Affine:
    """function - side; for a ratio, that times the size of its denominator."""
    if not isinstance(function, Ratio):
        return reader.function(function) - side
    above, below = reader.function(function.numerator), reader.function(function.denominator)
    below = reader.products.settled(below)
    least, most = reader.atoms.range(below)
    if least[0] < 0 < most[0]:
        raise NotConvex
    return (above - below * side) * (1.0 if least[0] >= 0 else -1.0)
