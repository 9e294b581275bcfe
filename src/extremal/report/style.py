"""The look that all plots share."""

from collections.abc import Sequence
from typing import Any

from extremal.report.layout import printable

# These stay apart for readers who confuse red and green.
COLOURS = ("#0b6fb3", "#d9730d", "#0f9373", "#b85c9a", "#5aaee0", "#8a6d1f", "#555555", "#c23b3b")
FILL, FAINT, MARK = "#dcebf7", "#9aa3ab", "#c23b3b"
_LONGEST_LABEL = 44


def literal(text: str, longest: int = _LONGEST_LABEL) -> str:
    """A user's words, which Matplotlib must not read as mathematics."""
    text = printable(text)
    return (text if len(text) <= longest else f"{text[: longest - 1]}…").replace("$", r"\$")


def dress(axes: Any, title: str, x_name: str = "", y_name: str = "") -> None:
    axes.set_title(literal(title, 80), loc="left", fontsize=10, fontweight="bold")
    axes.set_xlabel(literal(x_name))
    axes.set_ylabel(literal(y_name))
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)


def legend(axes: Any, entries: Sequence[tuple[Any, str]]) -> None:
    """Beside the axes, so that it hides nothing."""
    handles, labels = [handle for handle, _ in entries], [literal(label) for _, label in entries]
    axes.legend(handles, labels, frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.4)


def dots(axes: Any, x: Any, y: Any) -> Any:
    return axes.plot(x, y, "o", color="#333333", markerfacecolor="white", markersize=4.5, zorder=5)[0]


def star(axes: Any, x: float, y: float) -> Any:
    return axes.plot(x, y, "*", color=MARK, markersize=15, markeredgecolor="white", zorder=6, clip_on=False)[0]
