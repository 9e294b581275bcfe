"""A result as plain strings in rows and tables, which the terminal, the page and the notebook then lay out."""

import itertools
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from extremal.model.control_problem import ControlProblem
from extremal.model.result import Result
from extremal.model.run import Step, Table

MOST_ENTRIES = 12  # of a vector or a list of names; the JSON form has them all
MOST_ROWS = 200  # of a run of like steps
LONGEST_EXACT = 200
_ROUNDING = 1e-12  # a state this far below its greatest size is shown as zero


@dataclass(frozen=True)
class Section:
    """One heading of an explanation. All cells of its table are text."""

    title: str
    text: str
    facts: list[tuple[str, str]]
    table: Table | None


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a name cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(
        " " if char.isspace() else ascii(char)[1:-1] if unicodedata.category(char)[0] == "C" else char for char in text
    )


def cell(value: Any, digits: int = 10) -> str:
    """Any value of a step or a result, on one line."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value + 0.0:.{digits}g}"
    if isinstance(value, list | tuple):
        shown = [cell(entry, min(digits, 7)) for entry in value[:MOST_ENTRIES]]
        return f"[{', '.join(shown)}{f', ... {len(value)} in all' if len(value) > MOST_ENTRIES else ''}]"
    return printable(str(value))


def headline(result: Result) -> list[tuple[str, str]]:
    """The status, the value with its proof, and what ran."""
    exact = result.exact
    if exact and len(exact) > LONGEST_EXACT:
        exact = f"{exact[:LONGEST_EXACT]}... ({len(exact)} characters)"
    facts = {
        "status": result.status,
        "value": result.value,
        "exact": exact,
        "bound": result.bound,
        "gap": None if result.gap is None else f"{result.gap:.2g}",
        "method": result.method or None,
        "grid": result.grid and f"{result.grid} steps",
    }
    return [(name, cell(value)) for name, value in facts.items() if value is not None]


def details(result: Result) -> list[tuple[str, list[tuple[str, str]]]]:
    """The point or the trajectory, and the multipliers, each under a heading."""
    motion = {
        "final time": result.final_time,
        "switching times": result.switching_times if result.switching_times != [] else "none",
        "initial state": _state(result, result.initial_state),
        "final state": _state(result, result.final_state),
    }
    groups = {"Variables": result.variables, "Trajectory": motion, "Multipliers": result.multipliers}
    return [(title, facts) for title, group in groups.items() if (facts := _facts(group or {}, 2 * MOST_ENTRIES))]


def sections(steps: Sequence[Step]) -> Iterator[Section]:
    """The steps in order. Those in a row with one title and the same keys become one table."""
    for _, run in itertools.groupby(steps, lambda step: (step.title, tuple(step.values), step.table is None)):
        group = list(run)
        if len(group) > 1 and group[0].values and group[0].table is None:
            yield _merged(group)
            continue
        for step in group:
            table = step.table and _as_text(step.table)
            yield Section(printable(step.title), printable(step.text), _facts(step.values, MOST_ROWS), table)


def _facts(values: Mapping[str, Any], most: int) -> list[tuple[str, str]]:
    given = [(name, value) for name, value in values.items() if value is not None]
    facts = [(cell(name), cell(value)) for name, value in given[:most]]
    return facts + [("...", f"{len(given)} in all")] * (len(given) > most)


def _state(result: Result, state: list[float] | None) -> Any:
    if state and result.trajectory:
        state = np.where(np.abs(state) <= _ROUNDING * result.trajectory.state_size, 0.0, state).tolist()
    if state is None or not isinstance(result.problem, ControlProblem) or len(state) > MOST_ENTRIES:
        return state
    names = result.problem.source.state_names
    return ", ".join(f"{name} = {cell(entry, 7)}" for name, entry in zip(names, state, strict=False))


def _merged(group: list[Step]) -> Section:
    # A text that only the first step has, or that all share, introduces the table. Others go beside their rows.
    remarks = any(step.text not in ("", group[0].text) for step in group[1:])
    header = [*group[0].values, *[""] * remarks]
    rows = [[*step.values.values(), *[step.text] * remarks] for step in group]
    if len(rows) > MOST_ROWS:
        skipped = [f"({len(rows) - MOST_ROWS} more)", *["..."] * (len(header) - 1)]
        rows[MOST_ROWS // 2 : -MOST_ROWS // 2] = [skipped]
    return Section(
        printable(group[0].title), "" if remarks else printable(group[0].text), [], _as_text(Table(header, rows))
    )


def _as_text(table: Table) -> Table:
    rows = [[cell(entry) for entry in row] for row in table.rows]
    return Table([cell(name) for name in table.header], rows, table.marked)


def is_numeric(column: Sequence[str]) -> bool:
    """Whether a column of cells holds numbers, which read best aligned to the right."""
    return all(entry.strip("-+./e0123456789") in ("", "inf", "nan") or "more)" in entry for entry in column)
