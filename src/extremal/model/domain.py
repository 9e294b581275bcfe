"""Where a formula has a value: what must not be negative under a root or a logarithm, and where the poles lie."""

from collections.abc import Iterator
from functools import cache
from itertools import islice

import numpy as np

from extremal.model import evaluation
from extremal.model.arrays import dense
from extremal.model.combination import Combination
from extremal.model.constraints import Constraint, CurvedConstraint, LinearConstraint
from extremal.model.curvature import box_around, cheap_floor
from extremal.model.definite import is_semidefinite
from extremal.model.expression import Expression
from extremal.model.forms import degree
from extremal.model.functions import Formula, Function, Linear, Quadratic, Ratio, Root
from extremal.model.homogeneous import homogeneous_matrix
from extremal.model.program import Program
from extremal.model.region import Region

_LABEL = "the domain of the objective"
_MOST_ARGUMENTS = 100  # any that are left out only make the domain look larger
_MOST_DENSE_VARIABLES = 500


def within_domain(problem: Program) -> Program:
    """The same problem with its objective's domain stated as constraints, or itself if that would add nothing."""
    region = problem.region
    roots = islice((each for each, power in _arguments(problem.objective) if power % 1 or not power), _MOST_ARGUMENTS)
    box = cache(lambda: box_around(region))
    added = [_not_negative(each) for each in roots if not cheap_floor(each, 1.0, box()) >= 0]
    if not added:
        return problem
    goal = {"minimize" if problem.sign > 0 else "maximize": problem.objective}
    return Program(**goal, over=Region(region.size, [*region.constraints, *added]), title="", _source=problem.source)


def poles(function: Function) -> Iterator[Function]:
    """The divisors and the arguments of logarithms. Where one of them is zero, the function has no value."""
    return islice((each for each, power in _arguments(function) if power <= 0), _MOST_ARGUMENTS)


def _not_negative(function: Function) -> Constraint:
    if isinstance(function, Linear):
        return LinearConstraint(_LABEL, function.c[None], np.array([-function.k]), np.array([np.inf]))
    return CurvedConstraint(_LABEL, function, 0.0, np.inf)


def _arguments(function: Function) -> Iterator[tuple[Function, float]]:
    """Each scalar that is raised to a power, with that power. A logarithm counts as the power 0."""
    if isinstance(function, Ratio):
        yield function.denominator, -1.0
        yield from _arguments(function.numerator)
        yield from _arguments(function.denominator)
    elif isinstance(function, Combination):
        for _, part in function.terms:
            yield from _arguments(part)
    elif isinstance(function, Root):
        if function.size <= _MOST_DENSE_VARIABLES and not _is_square(function.inner):
            yield function.inner, 0.5
    elif isinstance(function, Formula):
        yield from _arguments_in(function.expression, function.size)


def _is_square(quadratic: Quadratic) -> bool:
    """Whether it is nowhere negative, or would be but for data that was rounded to a few digits."""
    matrix = homogeneous_matrix(quadratic)
    return is_semidefinite(matrix + 1e-4 * np.diag(matrix.diagonal()))


def _arguments_in(node: Expression, size: int) -> Iterator[tuple[Function, float]]:
    for arg in node.args:
        yield from _arguments_in(arg, size)
    if node.op == "pow" and not degree(node.args[1]):
        powers = np.unique(dense(evaluation.evaluate(node.args[1])))
        power = float(powers[0]) if len(powers) == 1 and powers[0] else None
    else:
        power = {"sqrt": 0.5, "log": 0.0, "div": -1.0}.get(node.op)
    if power is not None and degree(base := node.args[node.op == "div"]):
        for key in np.ndindex(base.shape):
            entry, origin = Formula(Expression("index", (base,), value=key) if key else base, size), np.zeros(size)
            yield Linear(entry.gradient(origin), entry(origin)) if degree(base) == 1 else entry, power
