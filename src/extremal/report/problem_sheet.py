"""A problem as lines of typeset mathematics, each under a heading such as "subject to"."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from markupsafe import Markup

from extremal.model.arrays import dense
from extremal.model.coefficient import Coefficient
from extremal.model.constraints import Limit
from extremal.model.control_problem import ControlProblem
from extremal.model.expression import Expression, Written
from extremal.model.functions import Formula, Function, Linear, Quadratic, Ratio, Root
from extremal.model.program import Program
from extremal.model.region import Region
from extremal.model.running_cost import PolynomialTerm
from extremal.report.layout import printable
from extremal.report.mathml import (
    Typesetter,
    array,
    derivative,
    fenced,
    integral,
    name,
    number,
    operator,
    power,
    row,
    tag,
)

Sheet = dict[str, list[Markup]]
_MOST_LINES = 30


def problem_sheet(problem: Program | ControlProblem) -> Sheet:
    written = problem.source.written
    sheet = _as_written(problem, written) if written else _Built(problem).sheet
    more = {heading: tag("mtext", f"and {len(lines) - _MOST_LINES} more") for heading, lines in sheet.items()}
    return {
        heading: lines if len(lines) <= _MOST_LINES else [*lines[:_MOST_LINES], more[heading]]
        for heading, lines in sheet.items()
        if lines
    }


def _as_written(problem: Program | ControlProblem, written: Written) -> Sheet:
    plain = Typesetter()
    groups = {"dynamics": written.dynamics, "initial": written.initial, "final": written.final}
    groups["subject to"] = written.subject_to
    objective = plain
    if isinstance(problem, ControlProblem):
        objective = Typesetter(_horizon(problem), (each.partition("[")[0] for each in problem.source.state_names))
    sheet = {_sense(problem): [objective.formula(written.objective)]}
    sheet |= {title: [plain.relation(each, title == "dynamics") for each in group] for title, group in groups.items()}
    trees = [written.objective, *(side for group in groups.values() for each in group for side in each.sides)]
    data = {node.text: node.value for tree in trees for node in _named_data(tree)}
    return sheet | {"horizon": _horizon_lines(problem), "data": [_defined(*each) for each in data.items()]}


class _Built:
    """A problem from Python or from a matrix file, in general symbols that the heading "data" then gives."""

    def __init__(self, problem: Program | ControlProblem) -> None:
        self.data: list[Markup] = []
        self.used: list[str] = []
        x = name("x")
        if isinstance(problem, Program):
            self.sheet = {_sense(problem): [self._function(problem.objective, x)]}
            self.sheet["subject to"] = self._region(problem.region, x)
        else:
            system, u = problem.system, name("u")
            rate = [self._coefficient("A", system.A) + x, self._coefficient("B", system.B) + u]
            rate += [self._coefficient("c", system.c)] if _is_used(system.c) else []
            self.sheet = {
                _sense(problem): [self._cost(problem)],
                "dynamics": [row(derivative(x), operator("="), operator("+").join(rate))],
                "initial": self._region(problem.initial, x),
                "final": self._region(problem.final, x),
                "subject to": [*self._region(problem.controls, u), *map(self._limit, problem.limits)],
                "horizon": _horizon_lines(problem),
            }
        self.sheet["data"] = self.data

    def _symbol(self, letter: str, values: Any) -> Markup:
        text = f"{letter}{self.used.count(letter) + 1}" if letter in self.used else letter
        self.used.append(letter)
        self.data.append(_defined(text, values))
        return name(text)

    def _coefficient(self, letter: str, given: Coefficient) -> Markup:
        return row(name(letter), fenced(name("t"))) if given.varies else self._symbol(letter, given.constant)

    def _function(self, function: Function, x: Markup) -> Markup:
        if isinstance(function, Ratio):
            return tag("mfrac", self._function(function.numerator, x), self._function(function.denominator, x))
        if isinstance(function, Root):
            return row(*[operator("−")] * (function.sign < 0), tag("msqrt", self._function(function.inner, x)))
        if not isinstance(function, Linear | Quadratic):
            return Typesetter().formula(function.expression) if isinstance(function, Formula) else name("f") + fenced(x)
        slope = function.c if isinstance(function, Linear) else function.b
        terms = [x + operator("⋅") + self._symbol("Q", function.A) + x] if isinstance(function, Quadratic) else []
        terms += [self._symbol("p", slope) + operator("⋅") + x] if slope.any() else []
        constant = operator("+" if function.k > 0 else "−") + number(abs(function.k)) if function.k else Markup()
        return row(operator("+").join(terms), constant) if terms else number(function.k)

    def _cost(self, problem: ControlProblem) -> Markup:
        if problem.goal == "time":
            return name("T")
        if problem.goal == "peak":
            outputs = (self._function(each, fenced(name("x") + operator(",") + name("u"))) for each in problem.outputs)
            return row(tag("munder", operator("max"), name("t")), fenced(operator(",").join(outputs)))
        x, u, running = name("x"), name("u"), problem.running
        parts = [self._function(problem.terminal, row(x, fenced(name("T"))))] if problem.terminal else []
        kinds = (("k", running.constant, Markup()), ("q", running.state, x), ("r", running.control, u))
        terms = [
            self._coefficient(letter, weight) + (operator("⋅") + of if of else "")
            for letter, weight, of in (*kinds, ("w", running.absolute, fenced(u, "||")))
            if weight
        ]
        terms += [self._coefficient("w", each.weight) + fenced(u, "‖‖") for each in running.norms]
        terms += self._monomials(running.polynomial) if running.polynomial else []
        if running.quadratic:
            both = fenced(x + operator(",") + u)
            terms.append(both + operator("⋅") + self._coefficient("M", running.quadratic) + both)
        if terms:
            parts.append(integral(_horizon(problem), fenced(operator("+").join(terms)) if terms[1:] else terms[0]))
        return row(operator("+").join(parts))

    def _monomials(self, polynomial: PolynomialTerm) -> list[Markup]:
        weights = polynomial.weights.constant
        if weights is None or len(weights) > _MOST_LINES:
            return [_words("polynomial") + fenced(name("u"))]
        factors = [
            [power(name(f"u{j + 1}"), number(k)) if k > 1 else name(f"u{j + 1}") for j, k in enumerate(powers) if k]
            for powers in polynomial.exponents
        ]
        sizes = [fenced(number(weight)) if weight < 0 else number(weight) * int(weight != 1) for weight in weights]
        return [row(size, *each) for size, each in zip(sizes, factors, strict=True)]

    def _limit(self, limit: Limit) -> Markup:
        sides = (("C", limit.state, "x"), ("D", limit.control, "u"))
        terms = [self._coefficient(letter, part) + name(of) for letter, part, of in sides if _is_used(part)]
        return row(operator("+").join(terms), operator("≤"), self._coefficient("d", limit.bound))

    def _region(self, region: Region, x: Markup) -> list[Markup]:
        curved = [(each.low, self._function(each.function, x), each.high) for each in region.curved]
        rows = [(region.low, self._symbol("G", region.matrix) + x, region.high)] if len(region.low) else []
        return [line for each in ((region.lower, x, region.upper), *rows, *curved) if (line := self._between(*each))]

    def _between(self, low: Any, middle: Markup, high: Any) -> Markup:
        def end(letter: str, values: Any) -> Markup:
            same = np.all(np.ravel(values) == np.ravel(values)[0])
            return number(np.ravel(values)[0]) if same else array(values) or self._symbol(letter, values)

        if not (np.isfinite(low).any() or np.isfinite(high).any()):
            return Markup()
        if np.array_equal(low, high):
            return row(middle, operator("="), end("b", low))
        below = end("a", low) + operator("≤") if np.isfinite(low).any() else Markup()
        return row(below, middle, operator("≤") + end("b", high) if np.isfinite(high).any() else Markup())


def _is_used(coefficient: Coefficient) -> bool:
    return coefficient.varies or bool(dense(coefficient.constant).any())


def _sense(problem: Program | ControlProblem) -> str:
    return "minimise" if problem.sign > 0 else "maximise"


def _horizon(problem: ControlProblem) -> tuple[Markup, Markup]:
    return number(problem.start), name("T")


def _horizon_lines(problem: Program | ControlProblem) -> list[Markup]:
    if not isinstance(problem, ControlProblem):
        return []
    end = operator("≤" if problem.goal == "time" else "=") + number(problem.end) if problem.end < np.inf else Markup()
    return [row(number(problem.start), operator("≤"), name("t"), operator("≤"), name("T"), end)]


def _named_data(tree: Expression) -> Iterator[Expression]:
    if tree.op == "data" and tree.text.isidentifier():
        yield tree
    for arg in tree.args:
        yield from _named_data(arg)


def _defined(symbol: str, values: Any) -> Markup:
    shape = np.shape(values)
    size = _words(f"a {shape[0]} by {shape[1]} matrix" if len(shape) == 2 else f"{np.prod(shape)} numbers")
    shown = array(values)
    return row(name(symbol), operator("=" if shown else ":"), shown or size)


def _words(text: str) -> Markup:
    return tag("mtext", printable(text))
