"""A result and its steps as plain text."""

import itertools
import textwrap

from extremal.model.result import Result
from extremal.model.run import Table
from extremal.report.layout import Section, details, headline, is_numeric, printable, sections

WIDTH = 100


def summary(result: Result) -> str:
    """The title, the message, the value with its bound, and the point."""
    title = result.problem.title if result.problem else ""
    opening = [printable(line) for line in (title, result.message) if line]
    blocks = [opening, _aligned(headline(result))]
    blocks += [[heading, *_aligned(facts)] for heading, facts in details(result)]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def explanation(result: Result) -> str:
    """The steps of a solve with `explain=True`. Square brackets mark a pivot."""
    if not result.steps:
        return "No steps were recorded; solve with explain=True to keep them."
    return "\n\n".join(_section(number, each) for number, each in enumerate(sections(result.steps), 1))


def _section(number: int, section: Section) -> str:
    text = textwrap.wrap(
        section.text, WIDTH, initial_indent="  ", subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    table = _table(section.table) if section.table else []
    return "\n".join([f"{number}. {section.title}", *text, *_aligned(section.facts), *table])


def _aligned(facts: list[tuple[str, str]]) -> list[str]:
    width = min(max((len(name) for name, _ in facts), default=0), WIDTH // 2)
    return [f"  {name:{width}}  {value}" for name, value in facts]


def _table(table: Table) -> list[str]:
    rows = [list(row) for row in table.rows]
    columns = []
    for j, (name, *cells) in enumerate(itertools.zip_longest(table.header, *rows, fillvalue="")):
        pad = str.rjust if is_numeric(cells) else str.ljust
        if table.marked and table.marked[1] == j:
            cells[table.marked[0]] = f"[{cells[table.marked[0]]}]"
        width = max(map(len, [name, *cells]))
        columns.append([pad(entry, width) for entry in (name, "-" * width, *cells)])
    return ["  " + "  ".join(line).rstrip() for line in zip(*columns, strict=True)]
