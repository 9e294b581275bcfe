"""The objects of python-control, SciPy and pandas go in as they are."""

import control
import numpy as np
import pandas as pd
import pytest
from scipy import signal, sparse

import extremal as ex
from extremal.files.data.sources import read_data

A, B, C, D = [[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]]


def least_energy(system, initial=(0, 0)):
    return ex.solve(ex.ControlProblem(system, horizon=1, initial=initial, final=[1, 0], minimize=ex.Energy())).value


@pytest.mark.parametrize(
    "system",
    [
        control.ss(A, B, C, D),
        control.ss(A, B, C, D, dt=None),
        signal.StateSpace(A, B, C, D),
        signal.lti(A, B, C, D),
        ex.LinearSystem(pd.DataFrame(A), pd.Series([0, 1], dtype="Int64")),
        ex.LinearSystem(sparse.coo_matrix(A), sparse.lil_array(np.array(B))),
        ex.LinearSystem(lambda t: sparse.csc_array(A), lambda t: pd.DataFrame(B)),
    ],
    ids=range(7),
)
def test_systems(system):
    assert least_energy(system, pd.Series({"q": 0, "v": 0})) == pytest.approx(12)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (control.ss(A, B, C, D, dt=0.1), "discrete"),
        (control.ss(A, B, C, D, dt=True), "discrete"),
        (signal.StateSpace(A, B, C, D, dt=0.1), "discrete"),
        (control.tf([1], [1, 0, 0]), "state-space"),
        (signal.TransferFunction([1], [1, 0, 0]), "state-space"),
    ],
    ids=range(5),
)
def test_other_systems_are_refused_by_name(system, words):
    with pytest.raises(ex.ProblemError, match=words):
        least_energy(system)


@pytest.mark.parametrize("form", [pd.DataFrame, sparse.csr_matrix, sparse.dia_array])
def test_sharpe_ratio(form):
    returns = pd.DataFrame(np.random.default_rng(0).normal(0.3, 1, (500, 3)), columns=list("abc"))
    mean, covariance = returns.mean(), returns.cov()
    budget = ex.Polytope(A_eq=form(np.ones((1, 3))), b_eq=1, low=pd.Series([0, 0, 0]))
    result = ex.solve(ex.Program(maximize=ex.Linear(mean) / ex.sqrt(ex.Quadratic(form(covariance))), over=budget))
    assert result.value == pytest.approx(np.sqrt(mean @ np.linalg.solve(covariance, mean)))


@pytest.mark.parametrize("values", [[1.0, None], pd.array([1, pd.NA]), ["1", "x"]], ids=range(3))
def test_missing_values_are_refused(values):
    with pytest.raises(ex.ProblemError, match="c of Linear"):
        ex.Linear(pd.Series(values))


def test_tables_that_pandas_saves(tmp_path):
    frame = pd.DataFrame({"a": [1.5, 2.25, -3], "b": [1000.125, 5, 6]})
    frame.to_csv(tmp_path / "0.csv")
    frame.set_index(pd.date_range("2024-01-01", periods=3)).to_csv(tmp_path / "1.csv", sep=";", decimal=",")
    frame.set_index(pd.Index(["p", "q", "r"], name="asset")).to_csv(tmp_path / "2.csv", sep="\t", encoding="utf-16")
    pd.DataFrame(frame.to_numpy()).to_csv(tmp_path / "3.csv")
    pd.DataFrame(frame.to_numpy()).to_excel(tmp_path / "4.xlsx")
    frame.to_excel(tmp_path / "5.xlsx", startrow=2, startcol=1)
    for path in tmp_path.iterdir():
        assert read_data({"D": {"file": path.name}}, tmp_path).values["D"].tolist() == frame.to_numpy().tolist(), path
