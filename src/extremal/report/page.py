"""A result as HTML: one whole page that works offline, or a fragment for a notebook."""

import base64
import itertools
from functools import cache
from typing import Any

import jinja2

from extremal.model.errors import ProblemError
from extremal.model.result import Result
from extremal.report import layout


def page(result: Result) -> str:
    """The problem, the answer, its check, the plots and the steps. The page loads nothing and runs no script."""
    from extremal.report.plots import has_plot, plot_bytes
    from extremal.report.problem_sheet import problem_sheet
    from extremal.verify import verify

    problem = result.problem
    if problem is None:
        raise ProblemError("a saved result does not hold its problem; solve again to write a report")
    picture = base64.b64encode(plot_bytes(result, ".svg", titled=False)).decode() if has_plot(result) else ""
    return _render("page.html", result, sheet=problem_sheet(problem), check=verify(problem, result), picture=picture)


def fragment(result: Result) -> str:
    """The answer, with the steps folded away."""
    return _render("fragment.html", result)


def _render(template: str, result: Result, **more: Any) -> str:
    return (
        _templates()
        .get_template(template)
        .render(
            title=result.problem.title if result.problem else "",
            result=result,
            headline=layout.headline(result),
            details=layout.details(result),
            sections=list(layout.sections(result.steps)),
            **more,
        )
    )


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("extremal.report")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    templates.filters["printable"] = layout.printable
    templates.filters["numeric_columns"] = lambda table: [
        layout.is_numeric(cells) for _, *cells in itertools.zip_longest(table.header, *table.rows, fillvalue="")
    ]
    return templates
