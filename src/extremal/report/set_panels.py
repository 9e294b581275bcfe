"""Panels that show a feasible or reachable set, with the objective's level curves and the optimum."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from extremal.model.arrays import Array, dense
from extremal.model.constraints import CurvedConstraint
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.functions import Function, Linear, Quadratic, Ratio, Root
from extremal.model.program import Program
from extremal.model.ranges import implied_box
from extremal.model.result import Result
from extremal.model.run import Run
from extremal.report.style import COLOURS, FAINT, FILL, MARK, dots, dress, legend, literal, star

_GRID = 141
_OUTLINE_DIRECTIONS = 180
_OUTLINE_SECONDS = 10
_MOST_BARS = 24


def draw_region(result: Result, problem: Program, axes: Any) -> None:
    """For two variables. Each constraint whites out its own far side, which keeps the corners sharp."""
    best, marks = _landmarks(result, problem)
    grid = _grid(*_window(problem, marks))
    entries: list[tuple[Any, str]] = []
    edges = _edges(problem, grid)
    if edges and result.status != "infeasible" and not any(low == high for _, _, low, high in edges):
        axes.fill(*grid[[0, 0, -1, -1], [0, -1, -1, 0]].T, color=FILL, linewidth=0, zorder=0)
        entries.append((Patch(color=FILL), "feasible"))
    colours: dict[str, str] = {}
    for label, values, low, high in edges:
        colour = colours.setdefault(label, COLOURS[len(colours) % (len(COLOURS) - 1)])
        for excess in [values - high] * int(high < np.inf) + [low - values] * int(-np.inf < low < high):
            _contour(axes, grid, excess, [0], colors=colour, linewidths=2.4 if low == high else 1.3, zorder=3)
            outside = np.nan_to_num(excess, nan=1.0, posinf=1.0, neginf=-1.0)
            if outside.max() > 0:
                axes.contourf(*grid.T, outside.T, [0, 2 * outside.max()], colors="white", zorder=1)
    if len(colours) < len(COLOURS):
        entries += [(Line2D([], [], color=colour), label) for label, colour in colours.items()]
    entries += _level_curves(axes, grid, problem.objective, result.value)
    if len(marks) > (best is not None):
        entries.append((dots(axes, *marks.T), "candidates"))
    if best is not None:
        entries.append((star(axes, *best), f"{_best_name(result)} ({best[0]:.4g}, {best[1]:.4g})"))
    axes.set(xlim=grid[[0, -1], 0, 0], ylim=grid[0, [0, -1], 1])
    dress(axes, "Feasible set and level curves" if edges else "Level curves", *_names(problem))
    legend(axes, entries)


def draw_curve(result: Result, problem: Program, axes: Any) -> None:
    """For one variable."""
    best, marks = _landmarks(result, problem)
    points = np.linspace(*_window(problem, marks), 601)
    values = _values(problem.objective, points)
    feasible = np.array([problem.region.violation(point)[0] == 0 for point in points])
    axes.plot(points, values, color=FAINT, linewidth=1)
    (line,) = axes.plot(points, np.where(feasible, values, np.nan), color=COLOURS[0], linewidth=2)
    entries = [(line, "objective" if feasible.all() else "where feasible")]
    if len(marks) > (best is not None):
        entries.append((dots(axes, marks[:, 0], _values(problem.objective, marks)), "candidates"))
    if best is not None:
        entries.append((star(axes, best[0], problem.objective(best)), f"{_best_name(result)} at {best[0]:.6g}"))
    if np.isfinite(values).any():
        low, high = np.nanpercentile(values, [10, 90])
        if np.nanmax(values) - np.nanmin(values) > 20 * (high - low) > 0:  # a pole would flatten all else
            axes.set_ylim(low - (high - low), high + (high - low))
    dress(axes, "Objective", *_names(problem))
    legend(axes, entries)


def draw_variables(result: Result, problem: Program, axes: Any) -> None:
    x, names = np.hstack(list((result.variables or {}).values())), _names(problem)
    if len(x) <= _MOST_BARS:
        axes.bar(range(len(x)), x, color=COLOURS[0])
        axes.set_xticks(range(len(x)), [literal(name, 16) for name in names], rotation=90 * (len(x) > 8))
    else:
        axes.stairs(x, np.arange(len(x) + 1) + 0.5, fill=True, color=COLOURS[0], linewidth=0.5)
    axes.axhline(0, color=FAINT, linewidth=0.8)
    dress(axes, "Variables", "" if len(x) <= _MOST_BARS else "number")


class Reach:
    """The reachable set, in two outputs of the final state on which alone the objective depends."""

    def __init__(self, result: Result, function: Function, outputs: Array, names: list[str], outline: Array) -> None:
        self.result, self.function, self.outputs, self.names, self.outline = result, function, outputs, names, outline

    @staticmethod
    def of(result: Result, problem: ControlProblem) -> "Reach | None":
        """None if there are no two such outputs, or the set is not bounded."""
        from extremal.control.reachable_set import ReachableSet
        from extremal.programs.objective_range import objective_range

        if problem.terminal is None or problem.limits or problem.running.coefficients:
            return None
        function, outputs, names = problem.terminal, np.eye(2), list(problem.source.state_names)
        if len(names) != 2:
            found = objective_range(function, len(names), 2)
            if found is None or len(found.outputs) != 2:
                return None
            function, outputs = found.function, found.outputs
            names = [
                names[i] + " + ..." * int(np.count_nonzero(row) > 1)
                for i, row in zip(found.entries, outputs, strict=True)
            ]
        try:
            run = Run(time_limit=_OUTLINE_SECONDS, grid=result.grid)
            planes = ReachableSet(problem, outputs, _run=run).support_planes
            widths = np.ptp(planes(np.vstack([np.eye(2), -np.eye(2)])).points, axis=0)
            angles = np.linspace(0, 2 * np.pi, _OUTLINE_DIRECTIONS, endpoint=False)
            outline = planes(np.column_stack([np.cos(angles), np.sin(angles)]) / np.where(widths > 0, widths, 1)).points
        except ProblemError:
            return None
        return Reach(result, function, outputs, names, outline)

    def draw(self, axes: Any) -> None:
        patch = axes.fill(*self.outline.T, facecolor=FILL, edgecolor=COLOURS[0], linewidth=1.2, zorder=1)[0]
        grid = _grid(*_padded(self.outline.min(axis=0), self.outline.max(axis=0)))
        entries = [(patch, "reachable"), *_level_curves(axes, grid, self.function, self.result.value)]
        if self.result.final_state is not None:
            entries.append((star(axes, *self.outputs @ self.result.final_state), _best_name(self.result)))
        dress(axes, "Final states and level curves", *self.names)
        legend(axes, entries)


def _landmarks(result: Result, problem: Program) -> tuple[Array | None, Array]:
    """The best point, and every point worth showing."""
    best = None if result.variables is None else np.hstack(list(result.variables.values()))
    listed = result.certificate.get("candidates", []) if result.certificate.get("kind") == "exact" else []
    return best, np.array([*listed, *([] if best is None else [best])], dtype=float).reshape(-1, problem.size)


def _window(problem: Program, marks: Array) -> tuple[Array, Array]:
    """Around the landmarks, and out to the set's own bounds unless those would shrink the landmarks to a dot."""
    ends = np.array(implied_box(problem.region))
    known = marks if len(marks) else np.clip(np.zeros((1, problem.size)), *ends)
    low, high = known.min(axis=0), known.max(axis=0)
    reach = np.maximum(high - low, abs(known).max(axis=0))
    reach = np.where(reach > 0, reach, reach.max() or np.inf)
    near = np.isfinite(ends) & (abs(ends - known[0]) <= 100 * reach)
    free = np.where(high > low, (high - low) / 4, np.where(np.isfinite(reach), reach, 2.0))
    return _padded(np.where(near[0], ends[0], low - free), np.where(near[1], ends[1], high + free))


def _padded(low: Array, high: Array) -> tuple[Array, Array]:
    low, high = np.minimum(low, high), np.maximum(low, high)
    margin = 0.12 * np.where(high - low > 1e-9 * abs(high), high - low, np.where(high != 0, abs(high), 1.0))
    return low - margin, high + margin


def _grid(low: Array, high: Array) -> Array:
    """grid[i, j] is the point with the i-th first coordinate and the j-th second."""
    return np.stack(np.meshgrid(*np.linspace(low, high, _GRID).T, indexing="ij"), axis=-1)


def _edges(problem: Program, grid: Array) -> list[tuple[str, Array, float, float]]:
    edges = []
    for each in problem.region.constraints:
        if isinstance(each, CurvedConstraint):
            edges.append((each.label, _values(each.function, grid), float(each.low), float(each.high)))
        else:
            rows = zip(dense(each.matrix), each.low, each.high, strict=True)
            edges += [(each.label, grid @ row, low, high) for row, low, high in rows]
    return edges


def _values(function: Function, points: Array) -> Array:
    """At each point of an array whose last axis is the vector; NaN where there is no value."""
    with np.errstate(all="ignore"):
        if isinstance(function, Linear):
            values = points @ function.c + function.k
        elif isinstance(function, Quadratic):
            values = ((points @ dense(function.A) + function.b) * points).sum(axis=-1) + function.k
        elif isinstance(function, Root):
            values = function.sign * np.sqrt(_values(function.inner, points))
        elif isinstance(function, Ratio):
            values = _values(function.numerator, points) / _values(function.denominator, points)
        else:
            flat = [_value_or_nan(function, point) for point in points.reshape(-1, points.shape[-1])]
            values = np.reshape(flat, points.shape[:-1])
    return np.where(np.isfinite(values), values, np.nan)


def _value_or_nan(function: Function, point: Array) -> float:
    try:
        return function(point)
    except (ArithmeticError, ValueError):  # a user's function, outside the set that it was written for
        return np.nan


def _level_curves(axes: Any, grid: Array, function: Function, best: float | None) -> list[tuple[Any, str]]:
    values = _values(function, grid)
    if not np.isfinite(values).any():
        return []
    quantiles = np.nanquantile(values, [0.02, *np.linspace(0.1, 0.9, 7), 0.98])
    # Each level is as round as the distance to its neighbours allows.
    gaps = np.diff(quantiles, prepend=-np.inf, append=np.inf).clip(min=1e-6 * abs(quantiles).min() + 1e-100)
    unit = 10 ** np.floor(np.log10(np.minimum(gaps[:-1], gaps[1:]) / 1.5))
    levels = np.unique(np.round(quantiles / unit) * unit + 0.0)
    if curves := _contour(axes, grid, values, levels, colors=FAINT, linewidths=0.7, zorder=2):
        axes.clabel(curves, fontsize=7, fmt="%g", colors="#6b747c")
    entries: list[tuple[Any, str]] = [(Line2D([], [], color=FAINT, linewidth=0.7), "level curves")]
    if best is not None and _contour(
        axes, grid, values, [best], colors=MARK, linewidths=1.1, linestyles="--", zorder=4
    ):
        entries.append((Line2D([], [], color=MARK, linewidth=1.1, linestyle="--"), f"level {best:.6g}"))
    return entries


def _contour(axes: Any, grid: Array, values: Array, levels: Any, **look: Any) -> Any:
    """The curves of those levels that the values cross; None if they cross none."""
    known = values[np.isfinite(values)]
    crossed = [level for level in levels if len(known) and known.min() < level < known.max()]
    return axes.contour(*grid.T, values.T, crossed, **{"linestyles": "-", **look}) if crossed else None


def _names(problem: Program) -> list[str]:
    return [name for each in problem.source.variables for name in each.entry_names]


def _best_name(result: Result) -> str:
    return "optimum" if result.status == "optimal" else "best found"
