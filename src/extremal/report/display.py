"""What a result calls to show itself. Each loads its library when first used."""

from collections.abc import Sequence
from typing import Any

from extremal.model.result import Result


def plot(result: Result, target: Any, panels: str | Sequence[str] | None) -> Any:
    from extremal.report import plots

    return plots.plot(result, target, panels)


def html(result: Result, whole: bool) -> str:
    from extremal.report import page

    return page.page(result) if whole else page.fragment(result)


def text(result: Result, steps: bool) -> str:
    from extremal.report.text import explanation, summary

    return explanation(result) if steps else summary(result)
