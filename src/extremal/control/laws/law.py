"""What every pointwise law offers.

A law governs a group of controls that no constraint or cost ties to the others. Each nonlinear term of its cost is a
column of its own, so the running cost and the dynamics are both linear in the lifted control v = (u, |u|, ...).
Prices on the rows of W(t) give the rates s(t) = prices · W(t), and the law picks the v that minimises s(t)·v.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from extremal.model.arrays import Array, Indices
from extremal.model.compiled import fast_kernel
from extremal.model.piecewise import Piecewise


@dataclass(frozen=True)
class Reply:
    """A law's answer to prices."""

    reach: Array  # the integral of W v
    effort: Array  # the same with no cancelling
    hessian: Array  # minus the derivative of reach with respect to the prices
    control: Callable[[], Piecewise]  # the lifted control
    capped: bool = False  # only an artificial cap held the control back, so no bound follows


class Law(ABC):
    controls: Indices
    costs: Indices  # which columns of the lifted running cost follow the controls in v
    size: Array  # a typical magnitude for each control
    doubt = ""  # why the minimum may be only local
    has_caps = False  # whether an artificial bound stands for an absent one
    grows = False  # whether the cost outgrows any rate, so that no impulse can pay

    def cost_sizes(self) -> Array:
        """A typical magnitude for each lifted column."""
        return np.full(len(self.costs), self.size.max())

    @abstractmethod
    def reply(self, weights: Piecewise, prices: Array) -> Reply: ...

    def reaches(self, weights: Piecewise, prices: Array) -> Array:
        """The reach for each row of prices."""
        return np.array([self.reply(weights, each).reach for each in prices])


def merged_steps(breaks: Array, levels: Array) -> Piecewise:
    """A step function with no empty step, and no break between equal levels."""
    lasting = np.flatnonzero(breaks[1:] > breaks[:-1])
    levels = levels[lasting]
    fresh = np.concatenate([[True], (levels[1:] != levels[:-1]).any(axis=1)])
    starts = breaks[lasting[fresh]]
    return Piecewise.steps(np.concatenate([breaks[:1], starts[1:], breaks[-1:]]), levels[fresh])


def cell_integrals(weights: Piecewise, edges: Array) -> Array:
    """The integral of W over each cell, by row, column and cell."""
    pieces, terms, rows, columns = weights.coefficients.shape
    series = np.array(weights.coefficients.reshape(pieces, terms, -1).swapaxes(1, 2), order="C")
    totals = np.zeros((rows * columns, len(edges) - 1))
    _integrate_cells(series, weights.breaks, edges, totals, 1 / np.arange(1, terms + 1), np.empty(terms))
    return totals.reshape(rows, columns, -1)


@fast_kernel
def _integrate_cells(series: Array, breaks: Array, edges: Array, totals: Array, inverse: Array, means: Array) -> None:
    piece = 0
    for cell in range(len(edges) - 1):
        start = edges[cell]
        while start < edges[cell + 1]:
            while piece < len(series) - 1 and breaks[piece + 1] <= start:
                piece += 1
            end = edges[cell + 1] if piece == len(series) - 1 else min(edges[cell + 1], breaks[piece + 1])
            stretch = 2 / (breaks[piece + 1] - breaks[piece])
            low, high = (start - breaks[piece]) * stretch - 1, (end - breaks[piece]) * stretch - 1
            # The mean of z^j is the sum of low^i high^(j-i) over j + 1, in which nothing cancels on a short cell.
            total, power = 0.0, 1.0
            for j in range(len(means)):
                total = total * high + power
                power *= low
                means[j] = total * inverse[j]
            for entry in range(len(totals)):
                mean = 0.0
                for j in range(len(means)):
                    mean += series[piece, entry, j] * means[j]
                totals[entry, cell] += mean * (end - start)
            start = end
