"""What each name in a problem's formulas stands for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from extremal.files.limits import quoted, suggestion
from extremal.model.arrays import Indices
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression
from extremal.model.program import Variable


@dataclass
class Scope:
    """In a control problem the vector of all variables is the states, then the controls."""

    leaves: dict[str, Expression]
    single_rows: frozenset[str] = frozenset()  # vectors that their file holds as a matrix of one row
    infinite: frozenset[Expression] = frozenset()  # the data that holds infinities
    variables: tuple[Variable, ...] = ()
    size: int = 0
    states: int = 0
    entries: int = 0  # of the vectors in the formulas read so far
    notes: list[str] = field(default_factory=list)

    def leaf(self, name: str, source: str) -> Expression:
        if name not in self.leaves:
            advice = suggestion(name, self.leaves) or "; add it to variables or to [data]"
            raise ProblemError(f"{quoted(source)} uses the unknown name {quoted(name)}{advice}")
        return self.leaves[name]

    def note(self, text: str) -> None:
        if len(self.notes) < 20 and text not in self.notes:
            self.notes.append(text)

    def place(self, variables: list[Variable], order: Indices | None = None) -> None:
        """Lay the variables one after another or, with `order`, put the entry laid at order[i] at place i."""
        places = None if order is None else np.argsort(order)
        self.variables, self.size = tuple(variables), 0
        for each in variables:
            where: Any = slice(self.size, self.size + (each.length or 1))
            self.size = where.stop
            if places is not None:
                where = places[where]
                where = slice(int(where[0]), int(where[-1]) + 1) if np.all(np.diff(where) == 1) else where
            shape = () if each.length is None else (each.length,)
            self.leaves[each.name] = Expression("variable", (), shape, where, each.name)

    def entry_names(self) -> list[str]:
        names = [""] * self.size
        for each in self.variables:
            for place, name in zip(positions(self.leaves[each.name]), each.entry_names, strict=True):
                names[place] = name
        return names


def positions(node: Expression) -> Any:
    """Where a variable, or a part of one, lies in the vector of all variables: a sequence of whole numbers."""
    if node.op == "index":
        whole = positions(node.args[0])
        return whole[node.value] if node.shape else [whole[node.value]]
    return range(node.value.start, node.value.stop) if isinstance(node.value, slice) else node.value.tolist()
