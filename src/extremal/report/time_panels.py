"""Panels that show a trajectory, or the course of a search."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from extremal.model.arrays import Array
from extremal.model.control_problem import ControlProblem
from extremal.model.result import Result
from extremal.report.style import COLOURS, FAINT, MARK, dots, dress, legend
from extremal.report.table import sampled_control

_MOST_MARKED_SWITCHES = 40
_MOST_LEVEL_ENTRIES = 50_000_000


class Motion:
    """A trajectory, sampled once for all its panels."""

    def __init__(self, result: Result, problem: ControlProblem) -> None:
        self.result, self.problem = result, problem
        self.switches = result.switching_times or []
        self.times, self.controls = sampled_control(result, min(1001 + 20 * len(self.switches), 5001))

    @cached_property
    def states(self) -> Array:
        return self.result.state(self.times)

    def draw_controls(self, axes: Any) -> None:
        self._curves(axes, "Control", self.controls, self.problem.source.control_names)

    def draw_states(self, axes: Any) -> None:
        """States too small to see beside the others are magnified, as their labels say."""
        shown, sizes = _largest(self.states), abs(self.states).max(axis=0)
        faint = (sizes < sizes.max() / 30) & (sizes > 1e-12 * sizes.max())
        zoom = 10.0 ** np.floor(np.log10(np.divide(sizes.max(), sizes, out=np.ones_like(sizes), where=faint)))
        names = zip(self.problem.source.state_names, zoom, strict=True)
        self._curves(
            axes, "State", self.states * zoom, [f"{name} × {k:g}" if k > 1 else name for name, k in names], shown
        )
        for limit in self.problem.limits:
            if len(self.times) * np.prod(limit.state.shape) > _MOST_LEVEL_ENTRIES:
                continue
            rows, others, ends = (part.at(self.times) for part in (limit.state, limit.control, limit.bound))
            for row in range(ends.shape[1]):
                used = np.flatnonzero(rows[:, row].any(axis=0)).tolist()
                if len(used) == 1 and used[0] in shown and rows[:, row, used[0]].all() and not others[:, row].any():
                    level = zoom[used[0]] * ends[:, row] / rows[:, row, used[0]]
                    axes.plot(self.times, level, "--", color=COLOURS[shown.index(used[0])], linewidth=0.9)

    def draw_switching(self, axes: Any) -> None:
        """The rate at which the value changes with each control, leaving out the control's own curved costs."""
        running, B = self.problem.running, self.problem.system.B
        costates = self.result.costate(self.times)
        rates = np.einsum("ti,tij->tj", costates, B.at(self.times))
        if running.control:
            rates += running.control.at(self.times)
        names, priced = list(self.problem.source.control_names), set[int]()
        # Controls with a price on their size wake only where the size of their rates passes that price.
        prices = running.absolute.at(self.times) if running.absolute else np.zeros_like(rates)
        for term in running.norms:
            rates = np.column_stack([rates, np.linalg.norm(rates[:, term.controls], axis=1)])
            prices = np.column_stack([prices, term.weight.at(self.times)])
            names.append(f"norm of {', '.join(names[i] for i in term.controls)}")
            priced.update(term.controls)
        self._curves(axes, "Switching function", rates, names)
        for i in set(_largest(rates)) - priced:
            signs = [1, -1] if i < self.problem.system.inputs and prices[:, i].any() else [1]
            axes.plot(self.times, np.outer(prices[:, i], signs), "--", color=FAINT, linewidth=0.9)

    def draw_phase(self, axes: Any) -> None:
        first, second = self._phase_pair()
        x, y = self.states[:, first], self.states[:, second]
        axes.plot(x, y, color=COLOURS[0], linewidth=1.5)
        entries = [(axes.plot(x[0], y[0], "o", color=COLOURS[2], zorder=4)[0], "start")]
        entries.append((axes.plot(x[-1], y[-1], "s", color=MARK, zorder=4)[0], "end"))
        if 0 < len(self.switches) <= _MOST_MARKED_SWITCHES:
            at = self.result.state(self.switches)
            entries.append((dots(axes, at[:, first], at[:, second]), "switch"))
        names = self.problem.source.state_names
        axes.locator_params(axis="x", nbins=5)
        dress(axes, "Phase plane", names[first], names[second])
        legend(axes, entries)

    def _phase_pair(self) -> tuple[int, int]:
        """A state and its rate, if one state is the rate of another; else the first two."""
        A = self.problem.system.A.at(self.times[:1])[0]
        for first in np.flatnonzero(np.count_nonzero(A, axis=1) == 1).tolist():
            if (second := int(np.flatnonzero(A[first])[0])) != first:
                return first, second
        return 0, 1

    def _curves(self, axes: Any, title: str, values: Array, names: Sequence[str], shown: Sequence[int] = ()) -> None:
        shown = shown or _largest(values)
        marker = "o" if len(self.times) == 1 else ""
        lines = [axes.plot(self.times, values[:, i], marker=marker, color=COLOURS[k])[0] for k, i in enumerate(shown)]
        for time in self.switches if len(self.switches) <= _MOST_MARKED_SWITCHES else []:
            axes.axvline(time, color=FAINT, linewidth=0.5, alpha=0.5, zorder=0)
        axes.margins(x=0, y=0.08)
        dress(axes, title + f" (the {len(shown)} largest of {len(names)})" * (len(shown) < len(names)), "t")
        legend(axes, [(line, names[i]) for line, i in zip(lines, shown, strict=True)])


def draw_progress(result: Result, axes: Any) -> None:
    seconds = [each.seconds for each in result.history]
    entries = []
    for name, colour, style in (("value", COLOURS[0], "-"), ("bound", COLOURS[1], "--")):
        levels = np.array([getattr(each, name) for each in result.history], dtype=float)
        if np.isfinite(levels).any():
            marker = "." if len(levels) < 40 else ""
            entries.append((axes.step(seconds, levels, style, where="post", color=colour, marker=marker)[0], name))
    axes.ticklabel_format(axis="y", useOffset=False)
    dress(axes, "Best value and bound", "seconds")
    legend(axes, entries)


def _largest(values: Array) -> list[int]:
    """As many columns as there are colours, in their own order."""
    return sorted(np.argsort(-abs(values).max(axis=0), kind="stable")[: len(COLOURS)].tolist())
