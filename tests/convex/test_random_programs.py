"""Seeded random programs against other solvers, and against themselves in other units."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog, minimize, nnls

import extremal as ex

DEA = Path(__file__).resolve().parents[3] / "shared" / "data" / "dea"
OBJECTIVES = {
    "linear": "c @ X",
    "quadratic": "c @ X + sum((F @ X - e)^2)",
    "linear ratio": "(c @ X + 1) / (v * (p @ X + 1))",
    "concave over convex": "-(p @ X + 1) / (v * (sum((F @ X - e)^2) + 1))",
    "kinks": "sum(abs(F @ X - e)) + norm(X) + max(X)",
    "logistic": "sum(log(1 + exp(F @ X - e)))",
    "efficiency": "-sum(log(1 + p*X)) / (v * (1 + sum(X)))",
}


def solved(problem, **options):
    result = ex.solve(problem, **options)
    assert ex.verify(problem, result).ok
    return result


def in_units(kind, seed, decades):
    """One problem for each seed, whatever the units, and the factor that they put on its value."""
    data, units = np.random.default_rng(seed), np.random.default_rng(seed + 1000)
    n, m = data.integers(2, 7, 2)
    A, F = data.integers(-2, 3, (m, n)), data.integers(-2, 3, (data.integers(1, 2 * n), n))
    D, rows, (w, v) = (10 ** units.uniform(-decades, decades, size) for size in (n, m, 2))
    tables = {"A": rows[:, None] * A * D, "b": rows * data.integers(-1, 5, m), "D": D, "w": w, "v": v, "F": F}
    tables |= {"c": data.normal(size=n), "e": data.normal(size=len(F)), "p": data.uniform(0.1, 2, n)}
    text = f'minimize = "w * ({OBJECTIVES[kind].replace("X", "(D*x)")})"\nvariables = ["x[{n}]"]\n'
    text += 'subject_to = ["A @ x <= b", "x >= 0"]\n[data]\n'
    text += "".join(f"{name} = {json.dumps(np.asarray(table).tolist())}\n" for name, table in tables.items())
    return ex.parse(text), w / v if "v *" in OBJECTIVES[kind] else w


@pytest.mark.parametrize("kind", OBJECTIVES)
@pytest.mark.parametrize("seed", range(6))
def test_units_change_neither_status_nor_value(kind, seed):
    (plain, _), (scaled, factor) = in_units(kind, seed, 0), in_units(kind, seed, 8)
    first, second = solved(plain), solved(scaled)
    assert first.status == second.status
    assert first.status in ("optimal", "infeasible", "unbounded", "unattained")
    if first.bound is not None:
        assert second.bound / factor == pytest.approx(first.bound, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_linear_programs_against_linprog(seed):
    problem, _ = in_units("linear", seed, 0)
    (rows, _), result = problem.region.constraints, solved(problem)
    truth = linprog(problem.objective.c, rows.matrix, rows.high, options={"presolve": False})
    assert result.status == {0: "optimal", 2: "infeasible", 3: "unbounded"}[truth.status]
    assert result.value == (pytest.approx(truth.fun, abs=1e-9) if truth.success else None)


@pytest.mark.parametrize(("size", "seed"), [(3, 0), (8, 1), (40, 2), (450, 3)])
@pytest.mark.parametrize("width", [0.2, 50])
def test_dense_ratio_on_a_box_against_descent(size, seed, width):
    random = np.random.default_rng(seed)
    A, C = (each @ each.T / size for each in random.normal(size=(2, size, 2 * size)))
    lopsided = A + np.triu(C) - np.tril(C)
    above = ex.Quadratic(lopsided, random.normal(size=size), 9.0 * size)
    ratio = above / ex.Quadratic(-C, random.normal(size=size), 2 * abs(C).sum() * width**2 + 9 * size * width)
    result = solved(ex.Program(minimize=ratio, over=ex.Box(-width, width)))
    options = {"ftol": 0, "gtol": 0}
    truth = minimize(ratio, np.zeros(size), jac=ratio.gradient, bounds=[(-width, width)] * size, options=options).fun
    assert (result.status, result.method) == ("optimal", "dinkelbach (active set)")
    assert result.value == pytest.approx(truth, rel=1e-10)


@pytest.mark.parametrize("samples", [12, 200])
@pytest.mark.parametrize("method", ["auto", "dinkelbach", "charnes-cooper"])
def test_sharpe_ratio_against_least_squares(samples, method):
    random = np.random.default_rng(samples)
    returns = random.normal(size=(samples, 30)) + 3 * random.normal(size=(samples, 1))
    weights = random.normal(size=samples) + 0.3 * returns.mean(axis=1)
    mean = weights @ returns
    # The best Sharpe ratio is the length of the projection of `weights` on the cone of the portfolios' returns.
    truth = np.linalg.norm(returns @ nnls(returns, weights)[0])
    budget = ex.Polytope(A_eq=np.ones(30), b_eq=1, low=0)
    result = solved(
        ex.Program(maximize=ex.Linear(mean) / ex.sqrt(ex.Quadratic(returns.T @ returns)), over=budget), method=method
    )
    assert result.status == "optimal"
    assert result.value == pytest.approx(truth, rel=1e-10)


@pytest.mark.parametrize(
    "objective", [lambda S, mean: ex.Quadratic(S, -mean), lambda S, mean: ex.Linear(-mean) / ex.sqrt(ex.Quadratic(S))]
)
def test_a_covariance_that_rounding_made_indefinite(objective):
    random = np.random.default_rng(0)
    returns = random.normal(size=(15, 60)) + 2
    exact, mean = returns.T @ returns / 15, random.normal(size=60)
    assert np.linalg.eigvalsh(exact.round(6))[0] < -1e-7
    budget = ex.Polytope(A_eq=np.ones(60), b_eq=1, low=0)
    truth, result = (solved(ex.Program(minimize=objective(S, mean), over=budget)) for S in (exact, exact.round(6)))
    assert (result.status, result.certificate["kind"]) == ("optimal", "multipliers")
    assert result.value == pytest.approx(truth.value, abs=1e-6)


def test_sparse_input_stays_sparse():
    size = 20_000  # as a dense matrix this would take 3 GB
    A = sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    wanted = np.sin(np.arange(size))
    ratio = ex.Quadratic(A, -2 * A @ wanted, wanted @ A @ wanted + 1) / ex.Linear(np.zeros(size), 4)
    result = solved(ex.Program(minimize=ratio, over=ex.Box(-2, 2)))
    assert result.status == "optimal"
    assert result.variables["x"] == pytest.approx(wanted, abs=1e-10)


@pytest.mark.skipif(not DEA.exists(), reason="the reference data is not beside the checkout")
def test_all_seventy_school_efficiencies():
    table = np.loadtxt(DEA / "charnes1981.csv", delimiter=";", skiprows=1, usecols=range(1, 9))
    scores = np.loadtxt(DEA / "reference_output_efficiency.csv", delimiter=",", skiprows=1)[:, 1]
    inputs, outputs = table * (np.arange(8) < 5), table * (np.arange(8) >= 5)
    weights = ex.Polytope(outputs - inputs, 0, low=0)
    results = [
        solved(ex.Program(maximize=ex.Linear(y) / ex.Linear(x), over=weights))
        for x, y in zip(inputs, outputs, strict=True)
    ]
    assert [result.status for result in results] == ["optimal"] * 70
    assert [result.value for result in results] == pytest.approx(1 / scores, rel=1e-9)
