"""Choose the panels that fit a result, and lay them out."""

import io
import textwrap
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure, FigureBase

from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.program import Program
from extremal.model.result import Result
from extremal.report.set_panels import Reach, draw_curve, draw_region, draw_variables
from extremal.report.style import literal
from extremal.report.time_panels import Motion, draw_progress

Panels = dict[str, Callable[[Any], None]]
_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".webp")
_OVER_TIME = ("control", "state", "switching")
_MOST_STATES_FOR_PHASE = 12


def plot(result: Result, target: Any = None, names: str | Sequence[str] | None = None) -> Any:
    """Draw on one axes, on several, on a figure, or on a new pyplot figure. Return the figure."""
    panels = _chosen(_panels(result), names)
    if target is None:
        from matplotlib import pyplot

        target = pyplot.figure(figsize=_size(panels), layout="constrained")
    if isinstance(target, FigureBase):
        _fill(target, panels, result)
        return target
    all_axes = np.ravel(np.asarray(target, dtype=object)).tolist()
    if not all_axes or not all(hasattr(axes, "plot") and hasattr(axes, "figure") for axes in all_axes):
        raise ProblemError(f"plot draws on Matplotlib axes or a figure, not on a {type(target).__name__}")
    if names is not None and len(panels) > len(all_axes):
        raise ProblemError(f"{len(panels)} panels need as many axes, but {len(all_axes)} were given")
    for draw, axes in zip(panels.values(), all_axes, strict=False):
        draw(axes)
    return all_axes[0].figure


def plot_bytes(result: Result, suffix: str, titled: bool = True) -> bytes:
    """The picture as a file of the kind that `suffix`, such as ".png", names. No window or pyplot is involved."""
    kind, panels, picture = picture_format(suffix), _panels(result), io.BytesIO()
    with matplotlib.rc_context({"text.usetex": False, "svg.hashsalt": "extremal"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=_size(panels), layout="constrained")
        _fill(figure, panels, result, titled)
        figure.savefig(picture, format=kind, dpi=110, metadata={"Date": None} if kind == "svg" else None)
    return picture.getvalue()


def picture_format(suffix: str) -> str:
    if suffix.lower() not in _SUFFIXES:
        raise ProblemError(f"a plot's file must end in one of {', '.join(_SUFFIXES)}, not {suffix!r}")
    return suffix.lower()[1:]


def has_plot(result: Result) -> bool:
    problem = result.problem
    drawable = isinstance(problem, Program) and (problem.size <= 2 or result.variables is not None)
    return drawable or (problem is not None and result.trajectory is not None)


def _panels(result: Result) -> Panels:
    problem, panels = result.problem, Panels()
    if problem is None:
        raise ProblemError("a saved result does not hold its problem; solve again to plot it")
    if not has_plot(result):
        return {"message": partial(_draw_message, result)}
    if isinstance(problem, ControlProblem):
        panels |= _control_panels(result, problem)
    elif problem.size <= 2:
        panels["region"] = partial(draw_region if problem.size == 2 else draw_curve, result, problem)
    else:
        panels["variables"] = partial(draw_variables, result, problem)
    if len({(each.value, each.bound) for each in result.history}) > 2 and result.certificate.get("kind") != "exact":
        panels["progress"] = partial(draw_progress, result)
    return panels


def _control_panels(result: Result, problem: ControlProblem) -> Panels:
    motion, system = Motion(result, problem), problem.system
    has_costate = result.trajectory is not None and result.trajectory.costate is not None
    fitting = {
        "control": (motion.draw_controls, system.inputs > 0),
        "state": (motion.draw_states, True),
        "switching": (motion.draw_switching, has_costate and bool(motion.switches) and not problem.running.quadratic),
        "phase": (motion.draw_phase, 2 <= system.states <= _MOST_STATES_FOR_PHASE),
    }
    panels: Panels = {name: draw for name, (draw, fits) in fitting.items() if fits}
    if reach := Reach.of(result, problem):
        panels["reachable"] = reach.draw
    return panels


def _chosen(panels: Panels, names: str | Sequence[str] | None) -> Panels:
    names = list(panels) if names is None else [names] if isinstance(names, str) else names
    if not names or any(name not in panels for name in names):
        raise ProblemError(f"the panels that fit this result are {', '.join(panels)}, not {list(names)}")
    return {name: panels[name] for name in names}


def _columns(panels: Panels) -> list[list[str]]:
    """Those over time stand on the left, and the others on the right."""
    over_time = [name for name in panels if name in _OVER_TIME]
    others = [name for name in panels if name not in _OVER_TIME]
    return [column for column in (over_time, others) if column] if over_time else [[name] for name in others]


def _size(panels: Panels) -> tuple[float, float]:
    columns = _columns(panels)
    height = max(sum(1.9 if name in _OVER_TIME else 2.7 for name in column) for column in columns)
    return (8, 12)[len(columns) > 1], 1.5 if "message" in panels else max(height + 0.5, 4.8)


def _fill(figure: Any, panels: Panels, result: Result, titled: bool = True) -> None:
    columns = _columns(panels)
    outer = figure.add_gridspec(1, len(columns), width_ratios=[1.3, 1][: len(columns)])
    for place, column in zip(outer, columns, strict=True):
        over_time = column[0] in _OVER_TIME
        stack = place.subgridspec(len(column), 1).subplots(sharex=over_time, squeeze=False)[:, 0]
        for name, axes in zip(column, stack, strict=True):
            panels[name](axes)
            if over_time and axes is not stack[-1]:
                axes.set_xlabel("")
    if titled and result.problem and "message" not in panels:
        verdict = result.status if result.value is None else f"{result.status}, value {result.value:.8g}"
        title = f"{literal(result.problem.title, 70)}: {verdict}" if result.problem.title else verdict.capitalize()
        figure.suptitle(title, fontsize=12)


def _draw_message(result: Result, axes: Any) -> None:
    lines = [literal(line, 200) for line in textwrap.wrap(result.message, 90, max_lines=6)]
    axes.text(0.5, 0.5, "\n".join(lines), ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()
