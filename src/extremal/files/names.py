"""Find a problem's variables, put them in order, and note the names that look like slips."""

import re
from collections import Counter

import numpy as np
from scipy import sparse

from extremal.files import limits
from extremal.files.data.sources import Data
from extremal.files.document import Document
from extremal.files.limits import listed, quoted, suggestion
from extremal.files.syntax.parser import FUNCTIONS, Parser
from extremal.files.syntax.relations import parse_state
from extremal.files.syntax.scope import Scope, positions
from extremal.files.syntax.tokens import NAME, plain_name
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression
from extremal.model.program import Variable

_DECLARATION = re.compile(rf"\s*({NAME})\s*(?:\[\s*([0-9]{{1,18}}|{NAME})\s*\])?\s*(?:,|$)")
_NOT_NUMBERS = ("inf", "infinity", "nan")


def build_scope(document: Document, data: Data) -> Scope:
    leaves = {"pi": Expression("pi", text="pi")}
    if document.dynamics:
        leaves |= {"t": Expression("t", text="t"), "time": Expression("time", text="time")}
    for name, value in data.values.items():
        if name in leaves:
            raise ProblemError(f"{name} has its own meaning in formulas; give the data another name")
        leaves[name] = Expression("data", shape=value.shape, value=value, text=name)
    arrays = (leaves[name] for name, value in data.values.items() if not sparse.issparse(value))
    scope = Scope(
        leaves,
        data.single_rows,
        frozenset(each for each in arrays if np.isinf(each.value).any()),
        notes=data.notes[:10],
    )
    uses = _uses(document)
    variables = _found(uses, scope) if document.variables is None else _declared(document.variables, scope)
    if not variables:
        raise ProblemError("the problem has no variables: every name in its formulas is data")
    limits.within(sum(each.length or 1 for each in variables), limits.VARIABLES, "the problem has {} variables")
    scope.place(variables)
    if document.dynamics:
        _put_states_first(document, scope)
    _note_slips(document, uses, scope)
    return scope


def _uses(document: Document) -> Counter[str]:
    """How often each name stands for a value."""
    return Counter(
        token.word
        for text in document.formulas
        for token, following in zip(text.tokens, text.tokens[1:], strict=False)
        if token.kind == "name" and following.kind != "("
    )


def _found(uses: Counter[str], scope: Scope) -> list[Variable]:
    """Each name that is not data is a scalar. They go by name, with u2 before u10."""

    def by_name(name: str) -> list[tuple[int, str]]:
        parts = re.split("([0-9]+)", name)
        return [(len(part.lstrip("0")), part.lstrip("0")) if i % 2 else (0, part) for i, part in enumerate(parts)]

    names = [name for name in uses if name not in scope.leaves]
    for name in names:
        if name in FUNCTIONS and name not in ("step", "peak"):
            raise ProblemError(f"{name} is a function, and needs round brackets, as in {name}(x)")
        if name.lower() in _NOT_NUMBERS:
            raise ProblemError(f"a formula cannot hold {name}; leave out a bound that is infinite")
    return [Variable(name) for name in sorted(names, key=by_name)]


def _declared(declarations: list[str], scope: Scope) -> list[Variable]:
    variables: dict[str, Variable] = {}
    for text in declarations:
        place = 0
        while place < len(text) or not place:
            if not (match := _DECLARATION.match(text, place)):
                raise ProblemError(f'cannot read {quoted(text)} in variables; write a name, or a vector as "x[3]"')
            name, place = plain_name(match[1]), match.end()
            if name in variables:
                raise ProblemError(f"{name} stands twice in variables")
            if name in scope.leaves:
                meaning = "is also in [data]" if scope.leaves[name].op == "data" else "has its own meaning in formulas"
                raise ProblemError(f"the variable {name} {meaning}; give it another name")
            variables[name] = Variable(name, _length(match[2], text, scope) if match[2] else None)
    return list(variables.values())


def _length(word: str, text: str, scope: Scope) -> int:
    value = int(word) if word[0] in "0123456789" else scope.leaf(plain_name(word), text).value
    if value is None or np.shape(value) or value < 1 or value % 1:
        raise ProblemError(f"the length in {quoted(text)} must be a whole number, 1 or more")
    return int(value)


def _put_states_first(document: Document, scope: Scope) -> None:
    """Order the states as the equations do, and the controls after them."""
    names = scope.entry_names()
    states: dict[int, None] = {}
    for text in document.dynamics:
        for place in positions(parse_state(Parser(text, scope))):
            if place in states:
                raise ProblemError(f"{names[place]} has two equations in dynamics; the second is {quoted(text.source)}")
            states[place] = None
    for each in scope.variables:
        places = positions(scope.leaves[each.name])
        missing = [names[place] for place in places if place not in states]
        if 0 < len(missing) < len(places):
            raise ProblemError(f"{each.name} is a state, but dynamics has no equation for {listed(missing)}")
    controls = [place for place in range(scope.size) if place not in states]
    scope.place(list(scope.variables), np.array([*states, *controls]))
    scope.states = len(states)


def _note_slips(document: Document, uses: Counter[str], scope: Scope) -> None:
    if document.variables is not None:
        if unused := [each.name for each in scope.variables if not uses[each.name]]:
            scope.note(f"no formula uses {listed(unused)}")
        return
    once = [each.name for each in scope.variables if uses[each.name] == 1]
    for name in once[:5]:
        others = (other for other in scope.leaves if other != name and uses[other] != 1)
        cuts = [f"{name[:i]}*{name[i:]}" for i in range(1, 20) if name[:i] in scope.leaves and name[i:] in scope.leaves]
        advice = f"; did you mean {quoted(cuts[0])}?" if cuts else suggestion(name, others)
        advice = "; for the exponential write exp(...)" if name == "e" else advice
        scope.note(f"the name {quoted(name)} is used only once, and is taken for a variable{advice}")
    if once[5:]:
        scope.note(f"these names are also used only once: {listed(once[5:])}")
