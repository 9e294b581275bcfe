"""The rules for a status, and the errors for bad input."""

import numpy as np
import pytest

import extremal as ex
from extremal.model.conclusion import conclude
from extremal.model.outcome import Outcome
from extremal.model.run import Run

CART = ex.LinearSystem([[0, 1], [0, 0]], [0, 1])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("x", "bound", "status"),
    [
        (1, 1 - 1e-7, "optimal"),
        (1, 1 - 1e-5, "feasible"),
        (1, None, "feasible"),
        (1, 1.1, "feasible"),
        (0.999, 0.999, "unknown"),
    ],
)
def test_only_a_feasible_point_with_a_closed_gap_is_optimal(x, bound, status, unit):
    problem = ex.Program(minimize=ex.Linear([1]), over=ex.Box(unit, None))
    outcome = Outcome("test", np.array([x * unit]), bound=bound and bound * unit)
    assert conclude(problem, outcome, Run()).status == status


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ex.LinearSystem([[0, 1]], [1]), "1 by 2"),
        (lambda: ex.LinearSystem(np.eye(2), np.ones((3, 1))), "3 rows"),
        (lambda: ex.LinearSystem([[np.nan]], [1]), "nan"),
        (lambda: ex.Quadratic(np.eye(2), [1, 2, 3]), "3 entries"),
        (lambda: ex.Linear([1, 2]) / ex.Linear([1]), "denominator"),
        (lambda: ex.Ball(0, -1), "negative"),
        (lambda: ex.Program(over=ex.Box(0, 1)), "minimize and maximize"),
        (lambda: ex.ControlProblem(CART, minimize=ex.Fuel()), "horizon"),
        (lambda: ex.ControlProblem(CART, horizon=[2, 1], minimize=ex.Fuel()), "from 2 to 1"),
        (lambda: ex.ControlProblem(CART, horizon=1, initial=[1, 2, 3], minimize=ex.Fuel()), "initial has 3"),
        (lambda: ex.solve(ex.Program(minimize=ex.Linear([1])), "dinkelbac"), "did you mean dinkelbach"),
        (lambda: ex.solve(ex.Program(minimize=ex.Linear([1])), tol=0), "tol"),
    ],
)
def test_bad_input_names_its_cause(build, words):
    with pytest.raises(ex.ProblemError, match=words):
        build()


def test_a_loose_tolerance_does_not_excuse_a_bound_beyond_the_value():
    problem = ex.Program(minimize=ex.Linear([1]), over=ex.Box(1, None))
    result = conclude(problem, Outcome("test", np.ones(1), bound=1.1), Run(tol=0.2))
    assert (result.status, result.bound) == ("feasible", None)


def test_a_problem_is_immutable_and_owns_its_data():
    costs = np.array([1.0, 2.0])
    problem = ex.Program(minimize=ex.Linear(costs), over=ex.Box(1, 2))
    costs[0] = -5
    with pytest.raises(AttributeError):
        problem.sign = -1
    assert ex.solve(problem).value == 3


def test_each_set_gives_its_farthest_point():
    assert ex.Box([0, 0], [1, 2]).support([1, -1]).tolist() == [1, 0]
    assert ex.Ball([1, 1], 5).support([3, 4]).tolist() == [4, 5]
    assert ex.Polytope([[1, 2]], [4], low=0).support([1, 3]).tolist() == [0, 2]
