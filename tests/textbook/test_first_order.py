"""stationary, lagrange, kkt and graphical, against closed forms and brute force."""

import contextlib
import itertools
import json
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy

import extremal as ex
from extremal.model.run import Run
from extremal.textbook.deadline import in_time


def program(objective, *constraints):
    sense, formula = objective.split(" ", 1)
    return ex.parse(f'{sense}imize = "{formula}"\nsubject_to = {json.dumps(constraints)}')


def solved(method, *formulas, **options):
    problem = program(*formulas)
    result = ex.solve(problem, method, **options)
    assert ex.verify(problem, result).failed == []
    return result


@pytest.mark.parametrize(
    ("method", "formulas", "exact"),
    [
        ("stationary", ["min x^4 + y^4 - 4x*y"], "-2"),
        ("stationary", ["min 0.1x^2 - 0.3x"], "-9/40"),
        ("stationary", ["min x^6 - 6x^2"], "-4*sqrt(2)"),
        ("stationary", ["min (x^2 + y^2 - 1)^2"], "0"),  # a circle of minima
        ("stationary", ["min 100(y - x^2)^2 + (1 - x)^2"], "0"),
        ("stationary", ["min x^4*y^2 + x^2*y^4 - 3x^2*y^2 + 1"], "0"),  # neither convex nor coercive
        ("stationary", ["max x / (1 + x^2)"], "1/2"),
        ("stationary", ["min x^2 + 1/x^2"], "2"),
        ("stationary", ["min x*exp(x)"], "-exp(-1)"),
        ("stationary", ["min sin(x) + cos(x)"], "-sqrt(2)"),
        ("lagrange", ["min 4x^2 + 2y^2 + z^2 - 4x*y", "x + y + z = 15", "2x - y + 2z = 20"], "820/9"),
        ("lagrange", ["max x*y*z", "x^2 + y^2 + z^2 = 1"], "sqrt(3)/9"),
        ("lagrange", ["min x", "y^2 = x^3"], "0"),  # a cusp, with no multiplier
        ("lagrange", ["min x + 2y", "(x^2 + y^2 - 1)^2 = 0"], "-sqrt(5)"),  # the gradient vanishes all along
        ("lagrange", ["min x + y", "x^2 + y^2 = 1", "2x^2 + 2y^2 = 2"], "-sqrt(2)"),
        ("lagrange", ["max log(x) + 2log(y)", "x + y = 3"], "log(4)"),
        ("kkt", ["max 8x + 10y - x^2 - y^2", "3x + 2y <= 6", "x >= 0", "y >= 0"], "277/13"),
        ("kkt", ["min (x - 2)^2", "x^2 = 0"], "4"),
        ("kkt", ["max x", "y <= (1 - x)^3", "x >= 0", "y >= 0"], "1"),
        ("kkt", ["min x*y + 2/x + 2/y", "x >= 0", "y >= 0"], "3*2**(2/3)"),
        ("kkt", ["min x / y", "1 <= x <= 2", "0 <= y <= 1"], "1"),
        ("kkt", ["min x + y", "sqrt(x^2 + y^2) <= 2", "abs(y) <= 1"], "-1 - sqrt(3)"),
        ("kkt", ["min 1e-8*x^2 - 1e9*y", "x^2 + y^2 <= 1e-6"], "-10**6"),
        ("kkt", ["min sin(x)", "1 <= x <= 12"], "-1"),
        ("kkt", ["min cos(x)", "x <= -1"], "-1"),
        ("kkt", ["min x", "sqrt(x) <= 2"], "0"),
        ("graphical", ["min (x - 2)^2 + (y - 2)^2", "abs(x) + 2abs(y) <= 1"], "5"),
        ("graphical", ["max 3x + 5y", "x <= 4", "9x^2 + 5y^2 <= 216", "x >= 0", "y >= 0"], "36"),
    ],
)
def test_known_optima(method, formulas, exact):
    result = solved(method, *formulas, explain=True)
    assert result.status == "optimal"
    assert sympy.simplify(sympy.sympify(result.exact) - sympy.sympify(exact)) == 0


def test_a_value_without_radicals_is_a_numbered_root():
    result = solved("stationary", "min x^6 + x^5 - x")
    roots = np.roots([6, 5, 0, 0, 0, -1])
    least = min(x**6 + x**5 - x for x in roots[roots.imag == 0].real)
    assert result.exact.startswith("CRootOf")
    assert float(sympy.sympify(result.exact)) == pytest.approx(least, rel=1e-12)


@pytest.mark.parametrize(
    ("formulas", "status", "bound"),
    [
        (["min x^3 - 3x"], "unbounded", None),
        (["min x^2 + y^2*(1 + x)^3"], "unbounded", None),  # its one stationary point is a strict local minimum
        (["min (y - x^2)^2 - x"], "unbounded", None),  # bounded along every line
        (["min x + y", "x*y = 1"], "unbounded", None),
        (["min 3x^3*y - y - 2x + 3x^4", "1 - x + x*y <= 0"], "unbounded", None),
        (["max x / y", "1 <= x <= 2", "0 <= y <= 1"], "unbounded", None),
        (["max (3x*y + x^2 + y) / (x^2 + y^2)"], "unbounded", None),  # as 1/y near the origin
        (["max log(x)"], "unbounded", None),
        (["min x^2 + (x*y - 1)^2"], "unattained", 0),
        (["min x^4 / x^2 + 3"], "unattained", 3),  # the least point is a pole, though it cancels
        (["max x / (1 + x)", "x >= 0"], "unattained", 1),
        (["min exp(x)"], "unattained", 0),
        (["min (x^2 + 1) / x"], "undefined", None),
        (["min x", "x^2 + y^2 = -1"], "infeasible", None),
        (["min x + sin(x)"], "feasible", None),
        (["min x^4 - 1e300*x"], "unknown", None),
    ],
)
def test_a_local_optimum_is_not_called_global(formulas, status, bound):
    result = solved("kkt", *formulas)
    assert (result.status, result.bound) == (status, bound)


def test_infeasible_names_only_the_constraints_in_conflict():
    message = solved("kkt", "min x", "x^2 + y^2 <= 1", "x <= 7", "x + y >= 3").message
    assert message.endswith(": x^2 + y^2 <= 1, x + y >= 3.")
    assert "denominator is zero" in solved("kkt", "min 1 / x", "x^2 <= 0").message


@pytest.mark.parametrize("template", ["x^2 + 2y^2 <= {}", "-x^2 - 2y^2 >= -6 + {}", "1 <= sqrt(x^2 + y^2) <= {}"])
@pytest.mark.parametrize("objective", ["min x + 3y", "max x*y + x"])
def test_multipliers_are_rates_of_change(objective, template):
    low, middle, high = (solved("kkt", objective, template.format(side)) for side in (2.9999, 3, 3.0001))
    assert middle.multipliers[template.format(3)] == pytest.approx((high.value - low.value) / 2e-4, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "formulas", "phrases"),
    [
        ("stationary", ["min x^4 + y^4 - 4x*y"], ["strict local minimum", "saddle point", "coercive"]),
        ("stationary", ["max -x^4"], ["decides nothing", "-24, and its order, 4, is even: a strict local maximum"]),
        ("stationary", ["min x^3"], ["inflection"]),
        ("stationary", ["min (x - y)^2"], ["decides nothing", "continuum"]),
        ("lagrange", ["max x*y", "x + y = 10"], ["bordered Hessian", "strict local maximum"]),
        ("lagrange", ["min x^2 + y^2 + z^2", "z = 1", "y + z = 3"], ["strict local minimum"]),
        ("kkt", ["min (x - 2)^2", "x^2 = 0"], ["no multipliers exist", "closed and bounded"]),
        ("kkt", ["min (x - 2)^2", "0 <= x <= 1"], ["breaks constraint 2", "λ1 is negative", "are sufficient"]),
        (
            "graphical",
            ["max x + y", "x^2 + y^2 <= 2", "x >= 0"],
            ["(1, 1)", "tangent point", "(0, -sqrt(2))", "corner"],
        ),
    ],
)
def test_explanations(method, formulas, phrases):
    text = " ".join(solved(method, *formulas, explain=True).explanation().split())
    assert [phrase for phrase in phrases if phrase not in text] == []


@pytest.mark.parametrize(
    ("method", "formulas", "words"),
    [
        ("stationary", ["min x^2", "x = 1"], "use lagrange"),
        ("lagrange", ["min x^2", "x >= 1"], "use kkt"),
        ("graphical", ["min x + y + z"], "two variables"),
        ("kkt", ["min abs(x)"], "kink"),
        ("kkt", ["min x^1000"], "degree up to"),
        ("kkt", ["min (a + b + c + d + e + f + g + h)^30"], "terms"),
        ("kkt", ["min x", *(f"x >= {k}" for k in range(13))], "12 inequalities"),
        ("stationary", ["min " + " + ".join(f"x{k}^2" for k in range(13))], "12 variables"),
    ],
)
def test_refusals(method, formulas, words):
    with pytest.raises(ex.ProblemError, match=words):
        ex.solve(program(*formulas), method)


def test_problems_built_in_python():
    farthest = ex.Program(maximize=ex.Quadratic(np.eye(2)), over=ex.Ball([0.3, 0.4], 0.1))
    assert ex.solve(farthest, "kkt").exact == "9/25"
    with pytest.raises(ex.ProblemError, match="Smooth"):
        ex.solve(ex.Program(minimize=ex.Smooth(np.sum, np.ones_like), over=ex.Box([0], [1])), "kkt")


def test_the_time_limit_holds_off_the_main_thread():
    terms = " + ".join(f"{a}^6 + {k + 2}*{a}*{b}^4 - {a}" for k, (a, b) in enumerate(itertools.pairwise("abcdefa")))
    with ThreadPoolExecutor() as pool:
        result = pool.submit(ex.solve, program(f"min {terms}"), "stationary", time_limit=0.2).result()
    assert result.status == "unknown"
    assert "time limit" in result.message


def test_work_that_drops_the_first_stop_is_stopped_again():
    ended, given_up = threading.Event(), threading.Event()

    def spin():
        while not given_up.is_set():
            time.sleep(0.001)

    def stubborn():
        with contextlib.suppress(BaseException):
            spin()
        try:
            spin()
        finally:
            ended.set()

    assert in_time(Run(time_limit=0.1), stubborn) is None
    was_stopped = ended.wait(30)
    given_up.set()
    assert was_stopped


@pytest.mark.parametrize("seed", range(12))
def test_no_point_of_a_grid_beats_the_bound(seed):
    generator = random.Random(seed)
    x, y = np.meshgrid(*[np.linspace(-2, 2, 401)] * 2)

    def polynomial(degree):
        powers = generator.sample([(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)], 3)
        terms = [(generator.choice([-3, -1, 1, 2]), i, j) for i, j in powers]
        return " + ".join(f"({c})*x^{i}*y^{j}" for c, i, j in terms), sum(c * x**i * y**j for c, i, j in terms)

    (objective, values), (constraint, sides) = polynomial(4), polynomial(2)
    result = solved("graphical", f"min {objective}", f"{constraint} <= 3", "-2 <= x <= 2", "-2 <= y <= 2")
    assert result.status == "optimal"
    assert result.bound - 1e-9 <= values[sides <= 3].min() <= result.value + 0.02 * np.ptp(values)
