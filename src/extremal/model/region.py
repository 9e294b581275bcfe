"""The points that meet a list of constraints, sorted into bounds, rows and curved constraints."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Indices, Matrix
from extremal.model.constraints import Constraint, CurvedConstraint, LinearConstraint
from extremal.model.frozen import Frozen

_MOST_DENSE_ENTRIES = 20_000


class Region(Frozen):
    """lower <= x <= upper, low <= matrix @ x <= high, and each of `curved`.

    A written row with one variable becomes a bound. `matrix` is dense when it is small or mostly filled.
    """

    size: int
    constraints: tuple[Constraint, ...]
    lower: Array
    upper: Array
    matrix: Matrix
    low: Array
    high: Array
    curved: tuple[CurvedConstraint, ...]
    # Written rows are numbered through all linear constraints. These tie bounds and rows back to them.
    _labels: list[str]
    _goes_on: list[bool]  # whether a row stands for the same written entry as the row before it
    _entry: Array
    _lower_source: Indices
    _upper_source: Indices
    _row_source: Indices

    def __init__(self, size: int, constraints: Iterable[Constraint] = ()) -> None:
        constraints = tuple(constraints)
        linear = [each for each in constraints if isinstance(each, LinearConstraint)]
        blocks = [sparse.csr_array(each.matrix) for each in linear]
        rows = sparse.vstack([sparse.csr_array((0, size)), *blocks], format="csr")
        rows.eliminate_zeros()
        low = np.concatenate([[], *(each.low for each in linear)])
        high = np.concatenate([[], *(each.high for each in linear)])

        counts = np.diff(rows.indptr)
        single, general = np.flatnonzero(counts == 1), np.flatnonzero(counts != 1)
        column, entry = rows.indices[rows.indptr[single]], np.ones(len(low))
        entry[single] = rows.data[rows.indptr[single]]
        floors = (np.where(entry > 0, low, high) / entry)[single]
        ceilings = (np.where(entry > 0, high, low) / entry)[single]
        lower, lower_source = _greatest(size, column, floors, single)
        minus_upper, upper_source = _greatest(size, column, -ceilings, single)
        upper = 0.0 - minus_upper
        # Division can leave two bounds that meet crossed by a rounding error.
        upper = np.where((lower > upper) & np.isclose(lower, upper, rtol=1e-15, atol=0), lower, upper)

        matrix = rows[general]
        if len(general) * size <= max(_MOST_DENSE_ENTRIES, 3 * matrix.nnz):
            matrix = matrix.toarray()
        self._set(size=size, constraints=constraints, lower=lower + 0.0, upper=upper)
        self._set(matrix=matrix, low=low[general], high=high[general], _row_source=general)
        self._set(curved=tuple(each for each in constraints if isinstance(each, CurvedConstraint)))
        self._set(_labels=[each.label for each in linear for _ in each.low], _entry=entry)
        self._set(_goes_on=[flag for each in linear for flag in _going_on(each)])
        self._set(_lower_source=lower_source, _upper_source=upper_source)
        for array in (self.lower, self.upper, self.low, self.high):
            array.flags.writeable = False

    @property
    def is_box(self) -> bool:
        return not len(self.low) and not self.curved

    @np.errstate(all="ignore")
    def violation(self, x: Array, scale: Array | None = None) -> tuple[float, str]:
        """The worst miss, as a fraction of the size of its constraint's terms, and that constraint's label.

        `scale` stands for |x| in that size, as the greatest |x| along a trajectory does for a state.
        """
        scale = np.abs(x) if scale is None else np.maximum(scale, np.abs(x))
        if not scale.sum() < np.inf:
            return np.inf, "the point is not finite"
        worst, label = 0.0, ""
        sides = [(x, self.lower, self.upper, self._lower_source, self._upper_source)]
        if len(self.low):
            sides.append((self.matrix @ x, self.low, self.high, self._row_source, self._row_source))
        for values, low, high, low_source, high_source in sides:
            within = np.maximum(np.minimum(values, high), low)
            excess = np.maximum(low - values, values - high)
            if len(excess) and excess.max() > 0:
                terms = scale if values is x else abs(self.matrix) @ scale
                shares = np.maximum(excess, 0) / (terms + abs(within) + 5e-324)
                i = shares.argmax()
                if shares[i] > worst:
                    worst, label = (
                        float(shares[i]),
                        self._labels[(low_source if values[i] < low[i] else high_source)[i]],
                    )
        for each in self.curved:
            value = each.function(x)
            if not np.isfinite(value):
                return np.inf, each.label
            nearest = min(max(value, each.low), each.high)
            if value != nearest:
                # Multiplied out, a small ball far from the origin has huge terms that the user never wrote.
                size = np.nan_to_num(each.function.term_size(np.copysign(scale, x)), posinf=0.0)
                size = np.fmin(size, abs(each.function.gradient(x)) @ scale + 1e-6 * size)
                share = abs(value - nearest) / (max(float(size), abs(value)) + abs(nearest))
                worst, label = max((worst, label), (share, each.label))
        return worst, label

    def named(self, at_lower: Array, at_upper: Array, rows: Array, curved: Iterable[float] = ()) -> dict[str, Any]:
        """Rates of change per unit of each bound, row and curved constraint, under the user's labels and units."""
        sources = np.concatenate([self._lower_source, self._upper_source, self._row_source]) + 1  # 0: no such bound
        written = np.bincount(sources, np.concatenate([at_lower, at_upper, rows]), len(self._labels) + 1)[1:]
        grouped: dict[str, list[float]] = {}
        by_row, first = (written / self._entry + 0.0).tolist(), 0
        for constraint in self.constraints:
            if isinstance(constraint, LinearConstraint):
                rates = grouped.setdefault(constraint.label, [])
                own = slice(first, first := first + len(constraint.low))
                if not any(self._goes_on[own]):
                    rates += by_row[own]
                    continue
                for rate, goes_on in zip(by_row[own], self._goes_on[own], strict=True):
                    rates.append(rates.pop() + rate if goes_on else rate)
        for each, rate in zip(self.curved, curved, strict=False):
            grouped.setdefault(each.label, []).append(float(rate))
        return {label: rates[0] if len(rates) == 1 else rates for label, rates in grouped.items() if rates}


def _going_on(constraint: LinearConstraint) -> list[bool]:
    if constraint.entries is None:
        return [False] * len(constraint.low)
    return list((np.diff(constraint.entries, prepend=-1) == 0).tolist())


def _greatest(size: int, column: Indices, values: Array, source: Indices) -> tuple[Array, Indices]:
    """For each variable, the greatest of its values and the row that gave it; -inf and -1 if it has none."""
    best, origin = np.full(size, -np.inf), np.full(size, -1)
    np.maximum.at(best, column, values)
    winners = np.flatnonzero((values == best[column]) & np.isfinite(values))[::-1]
    origin[column[winners]] = source[winners]
    return best, origin
