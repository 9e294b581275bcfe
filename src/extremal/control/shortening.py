"""What is left of a piecewise polynomial matrix from some time on."""

from extremal.model.arrays import Array
from extremal.model.compiled import kernel
from extremal.model.piecewise import Piecewise


def from_time(function: Piecewise, t: float) -> Piecewise:
    piece = function.piece_at(t)
    breaks, series = function.breaks[piece:].copy(), function.coefficients[piece:].copy()
    shorten(series[0], (t - breaks[0]) / (breaks[1] - breaks[0]))
    breaks[0] = t
    return Piecewise(breaks, series)


@kernel
def shorten(series: Array, share: float) -> None:
    """Expand a piece anew over what is left after a share of it has passed."""
    terms, rows, columns = series.shape
    power = 1.0
    for i in range(terms):
        for r in range(rows):
            for c in range(columns):
                for j in range(terms - 2, i - 1, -1):
                    series[j, r, c] += share * series[j + 1, r, c]
                series[i, r, c] *= power
        power *= 1 - share
