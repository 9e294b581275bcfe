"""Random formulas: wherever the convex methods claim a bound, no point of a grid may pass it."""

import numpy as np
import pytest

import extremal as ex
from extremal.model.conclusion import conclude
from extremal.model.run import Run
from extremal.programs.convex.methods import solve_convex

LEAVES = ["x", "y", "(x - y)", "(x + 2y + 3)", "(2 - x)", "(y + 1.5)", "(x^2 + y^2)", "0.5"]
FORMS = ["abs({a})", "exp({a})", "log({a})", "sqrt({a})", "{a}^2", "{a}^3", "{a}^4", "{a}^1.5", "{a}^0.7", "{a}^-2"]
FORMS += [
    "-{a}",
    "1/{a}",
    "{a} + {b}",
    "{a} - {b}",
    "{a}*{b}",
    "{a}^2/{b}",
    "{a}/{b}",
    "max({a}, {b})",
    "min({a}, {b})",
]
FORMS += ["{a}*log({a})", "{a}*log({a}/{b})", "sqrt({a}*{b})", "sqrt({a}^2 + {b}^2)", "log(exp({a}) + exp({b}))"]


def formula(random, depth):
    if not depth:
        return random.choice(LEAVES)
    return f"({random.choice(FORMS).format(a=formula(random, depth - 1), b=formula(random, random.integers(depth)))})"


def claim(seed):
    """A random problem with what the convex methods make of it, and the least value on a grid of feasible points."""
    random = np.random.default_rng(seed)
    left, right = random.choice([-2.0, -1.0, 0.0, 0.5]), random.choice([1.0, 2.5])
    rules = [f"{left} <= x <= {right}", "-1 <= y <= 1", f"{formula(random, 1)} {random.choice(['<=', '>='])} 0.8"]
    text = f'minimize = "{formula(random, random.integers(1, 3))}"\nvariables = ["x", "y"]\n'
    text += f"subject_to = {rules[: random.integers(2, 4)]}"
    try:
        problem, run = ex.parse(text), Run(time_limit=2)
    except ex.ProblemError:
        return None
    outcome = solve_convex(problem, "auto", run)
    if outcome is None:
        return None
    grid = np.stack(np.meshgrid(np.linspace(left, right, 14), np.linspace(-1, 1, 14)), axis=-1).reshape(-1, 2)
    values = [problem.objective(x) for x in grid if problem.region.violation(x)[0] == 0]
    return problem, conclude(problem, outcome, run), min(filter(np.isfinite, values), default=np.inf)


@pytest.mark.parametrize("first", range(0, 100, 25))
def test_no_grid_point_passes_a_bound(first):
    claims = [found for seed in range(first, first + 25) if (found := claim(seed))]
    assert len(claims) >= 5
    for problem, result, least in claims:
        assert ex.verify(problem, result).ok
        assert result.status != "infeasible" or least == np.inf
        assert result.bound is None or result.bound <= least + 1e-9 * abs(least) + 1e-12
