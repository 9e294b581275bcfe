"""A problem in finitely many variables."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

from extremal.model.arrays import Array
from extremal.model.errors import ProblemError
from extremal.model.expression import Written
from extremal.model.frozen import Frozen
from extremal.model.functions import Function
from extremal.model.region import Region
from extremal.model.sets import as_region, stated_size


@dataclass(frozen=True)
class Variable:
    """A named scalar, or a vector of `length` entries. Variables lie one after another in x."""

    name: str
    length: int | None = None

    @property
    def entry_names(self) -> list[str]:
        return [self.name] if self.length is None else [f"{self.name}[{i + 1}]" for i in range(self.length)]


@dataclass(frozen=True)
class Source:
    """What a file adds to the mathematics of a problem. `notes` point out likely slips."""

    variables: tuple[Variable, ...] = ()
    state_names: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()
    written: Written | None = None
    notes: tuple[str, ...] = ()


def one_objective(minimize: Any, maximize: Any) -> tuple[Any, int]:
    """The objective and its sign: the problem is to minimise sign · objective."""
    if (minimize is None) == (maximize is None):
        raise ProblemError("give exactly one of minimize and maximize")
    return (minimize, 1) if maximize is None else (maximize, -1)


class Program(Frozen):
    """Minimise or maximise a function over a set, a list of sets that all hold, or everywhere."""

    objective: Function
    sign: int  # 1 to minimise, -1 to maximise
    region: Region
    size: int
    title: str
    source: Source

    def __init__(
        self,
        *,
        minimize: Function | None = None,
        maximize: Function | None = None,
        over: Any = None,
        title: str = "",
        _source: Source | None = None,
    ) -> None:
        objective, sign = one_objective(minimize, maximize)
        if not isinstance(objective, Function):
            raise ProblemError(
                f"the objective is a {type(objective).__name__}; use Linear, Quadratic, Smooth or a ratio of them, "
                "or write a formula and read it with parse"
            )
        size = objective.size or stated_size(over)
        if not size:
            raise ProblemError("nothing gives the number of variables; state the set with vectors, as Box([0, 0], 1)")
        self._set(objective=objective, sign=sign, size=size, region=as_region(over, size, "x", "over"))
        self._set(title=str(title), source=_source or Source(variables=(Variable("x", size),)))

    def name_point(self, x: Array) -> dict[str, Any]:
        """Each variable's name with its number or list."""
        entries = iter((x + 0.0).tolist())
        return {
            each.name: next(entries) if each.length is None else list(islice(entries, each.length))
            for each in self.source.variables
        }
