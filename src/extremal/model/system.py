"""The linear system x' = A(t) x + B(t) u + c(t)."""

from dataclasses import replace
from typing import Any

import numpy as np

from extremal.model.arrays import as_matrix, as_vector
from extremal.model.coefficient import Coefficient
from extremal.model.errors import ProblemError
from extremal.model.frozen import Frozen


class LinearSystem(Frozen):
    """x' = A x + B u + c. Each is an array, a sparse matrix or a piecewise smooth function of t.

    Jumps are found by sampling, which can miss a brief pulse: list its ends in `breaks`.
    """

    A: Coefficient
    B: Coefficient
    c: Coefficient
    states: int
    inputs: int

    def __init__(self, A: Any, B: Any, c: Any = None, *, breaks: Any = ()) -> None:
        states, columns = _shape(A, "A")
        if states != columns or not states:
            raise ProblemError(f"A must be square, but is {states} by {columns}")
        rows, inputs = _shape(B, "B")
        if (rows, inputs) == (1, states):
            rows, inputs = states, 1
        if rows != states:
            raise ProblemError(f"B has {rows} rows, but A has {states}")
        parts = {
            "A": Coefficient.of(A, "A", (states, states)),
            "B": Coefficient.of(B, "B", (states, inputs)),
            "c": Coefficient.of(0.0 if c is None else c, "c", (states,)),
        }
        times = as_vector(breaks, "breaks").tolist()
        if times:
            parts = {name: replace(part, known_breaks=lambda start, end: times) for name, part in parts.items()}
        self._set(**parts, states=states, inputs=inputs)

    @property
    def varies(self) -> bool:
        return self.A.varies or self.B.varies or self.c.varies


def as_system(given: Any) -> LinearSystem:
    """A LinearSystem as it is, or from a state-space system of python-control or SciPy."""
    if isinstance(given, LinearSystem):
        return given
    if getattr(given, "dt", None):
        raise ProblemError(f"the system is discrete-time (dt = {given.dt}); give its continuous-time form")
    if not (hasattr(given, "A") and hasattr(given, "B")):
        raise ProblemError(f"the system is a {type(given).__name__}; give a LinearSystem or a state-space system")
    return LinearSystem(given.A, given.B)


def _shape(value: Any, name: str) -> tuple[int, ...]:
    if isinstance(value, Coefficient):
        return value.shape
    if not callable(value):
        return tuple(as_matrix(value, name).shape)
    # The horizon is not known yet, and the function need not be defined at 0.
    failure: Exception | None = None
    for t in (0.0, 1.0, 10.0, 100.0, 1e4):
        try:
            with np.errstate(all="ignore"):
                return tuple(as_matrix(value(t), f"{name}({t:g})").shape)
        except (ArithmeticError, ValueError) as error:
            failure = failure or error
    raise ProblemError(f"{name} cannot be evaluated: {failure}")
