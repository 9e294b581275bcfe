"""A trajectory as samples, with each switch as a node, and as CSV."""

import csv
import io

import numpy as np

from extremal.model.arrays import Array
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.program import Program
from extremal.model.result import Result
from extremal.report.layout import printable

EVEN_NODES = 501


def sampled_control(result: Result, nodes: int = EVEN_NODES) -> tuple[Array, Array]:
    """Times and the control there. A switch comes twice, with the control before it and then after it."""
    control = result.control_pieces
    if control is None:
        raise ProblemError(f"this {result.status} result has no trajectory")
    start, end = control.breaks[[0, -1]]
    if end == start:
        return np.array([start]), control.coefficients[:1, 0]
    switches = np.union1d(control.jumps(), result.switching_times or [])
    corners = np.union1d(control.breaks if len(control.breaks) <= nodes else [start, end], switches)
    even = np.linspace(start, end, nodes)[1:-1]
    after = corners.searchsorted(even)
    apart = np.minimum(corners[after] - even, even - corners[after - 1]) > 1e-9 * (end - start)
    times = np.sort(np.concatenate([corners, switches, even[apart]]))
    before_switch = np.append(times[:-1] == times[1:], False)
    pieces = np.where(before_switch, control.breaks[1:-1].searchsorted(times), control.piece_at(times))
    return times, control(times, pieces)


def trajectory_csv(result: Result) -> str:
    """Time, the controls and the states, one row a node. For a program, one row a variable."""
    problem, text = result.problem, io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if isinstance(problem, Program):
        if result.variables is None:
            raise ProblemError(f"this {result.status} result has no point to write")
        names = [_as_text(name) for each in problem.source.variables for name in each.entry_names]
        values = np.hstack(list(result.variables.values())).tolist()
        writer.writerows([("variable", "value"), *zip(names, values, strict=True)])
    elif isinstance(problem, ControlProblem):
        times, controls = sampled_control(result)
        writer.writerow(["t", *map(_as_text, problem.source.control_names + problem.source.state_names)])
        writer.writerows((np.column_stack([times, controls, result.state(times)]) + 0.0).tolist())
    else:
        raise ProblemError("a saved result does not hold its problem; solve again to write a table")
    return text.getvalue()


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts as a formula does."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
