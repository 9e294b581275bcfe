"""Read a result back from what `to_dict` gave, or from its JSON. Nothing in it is trusted to have the right form."""

import math
from collections.abc import Callable
from typing import Any, get_args

import numpy as np

from extremal.model.arrays import as_array
from extremal.model.errors import ProblemError
from extremal.model.piecewise import Piecewise
from extremal.model.result import FORMAT, Result, Status

_MOST_DEGREE = 64


def result_from_dict(saved: Any) -> Result:
    """The result without its steps. Its certificate is left for `verify` to judge."""
    if not isinstance(saved, dict):
        raise ProblemError(f"a result must be one JSON object, not a {type(saved).__name__}")
    version = saved.get("format")
    if not _is_number(version) or version != FORMAT:
        advice = "; upgrade extremal to read it" if _is_number(version) and version > FORMAT else ""  # type: ignore[operator]
        raise ProblemError(f"a result must have format {FORMAT}, but this has {_brief(version)}{advice}")
    status = saved.get("status")
    if not isinstance(status, str) or status not in get_args(Status):
        raise ProblemError(f"the result's status must be one of {', '.join(get_args(Status))}, not {_brief(status)}")
    fields: dict[str, Any] = {}
    for name, (holds, wanted) in _FIELDS.items():
        if (value := saved.get(name)) is None:
            continue
        if not holds(value):
            raise ProblemError(f"the result's {name} must be {wanted}, not {_brief(value)}")
        fields[name] = value
    if saved.get("control") is not None:
        fields["control_pieces"] = piecewise_from_dict(saved["control"], "the result's control")
        if fields["control_pieces"].coefficients.ndim != 3:
            raise ProblemError("the result's control must have coefficients by piece, by power and by control")
    return Result(saved["status"], **fields)


def piecewise_from_dict(saved: Any, name: str) -> Piecewise:
    if not (isinstance(saved, dict) and "breaks" in saved and "coefficients" in saved):
        raise ProblemError(f"{name} must hold breaks and coefficients")
    breaks = as_array(saved["breaks"], f"the breaks of {name}")
    coefficients = as_array(saved["coefficients"], f"the coefficients of {name}")
    if breaks.ndim != 1 or len(breaks) < 2 or np.any(breaks[1:] < breaks[:-1]):
        raise ProblemError(f"the breaks of {name} must be two or more times in rising order")
    if coefficients.ndim < 2 or len(coefficients) != len(breaks) - 1 or not 0 < coefficients.shape[1] <= _MOST_DEGREE:
        raise ProblemError(f"{name} has {len(breaks)} breaks, but coefficients of shape {coefficients.shape}")
    return Piecewise(breaks, coefficients)


def _is_number(value: Any) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, int) and not isinstance(value, bool) and abs(value) < 1e308


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and all(map(_is_number, value))


def _is_point(value: Any) -> bool:
    return isinstance(value, dict) and all(_is_number(each) or _is_vector(each) for each in value.values())


def _brief(value: Any) -> str:
    if isinstance(value, list | dict) or (isinstance(value, int) and abs(value) > 1e20):
        return f"this {type(value).__name__}"
    return repr(value)[:60]


_FIELDS: dict[str, tuple[Callable[[Any], bool], str]] = {
    **dict.fromkeys(("value", "bound", "gap", "final_time"), (_is_number, "a finite number")),
    **dict.fromkeys(("method", "message", "exact"), (lambda value: isinstance(value, str), "text")),
    **dict.fromkeys(("switching_times", "initial_state", "final_state"), (_is_vector, "a list of finite numbers")),
    **dict.fromkeys(("multipliers", "certificate"), (lambda value: isinstance(value, dict), "an object")),
    "variables": (_is_point, "names with finite numbers or lists of them"),
    "tol": (lambda value: _is_number(value) and 0 < value < 1, "a number between 0 and 1"),
    "grid": (lambda value: type(value) is int and 0 < value <= 10_000_000, "a whole number of steps"),
}
