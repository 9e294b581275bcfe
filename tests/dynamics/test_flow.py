import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from extremal.dynamics.flow import Flow
from extremal.dynamics.roots import zeros
from extremal.model.coefficient import Coefficient
from extremal.model.piecewise import Piecewise, fit, interpolate


def flow_of(A, size, end):
    return Flow(Coefficient.of(A, "A", (size, size)), 0, end)


@pytest.mark.parametrize("seed", range(4))
def test_matches_the_matrix_exponential_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, x, units = rng.normal(size=(5, 5)), rng.normal(size=5), 10 ** rng.uniform(-8, 8, 5)
    flow = flow_of(units[:, None] * A / units, 5, 3)
    path = flow.path(units * x, 0, 3)
    assert len(path.breaks) < 20
    for t in (0.0, 0.7, 3.0):
        assert path(t) / units == pytest.approx(expm(A * t) @ x, rel=1e-11, abs=1e-12)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("varying", [False, True])
def test_a_driven_motion_matches_scipy(varying, backward):
    def A(t):
        return np.array([[0, 1], [-4 - varying * np.cos(3 * t), -0.1]])

    B, span = np.array([[0.0], [1.0]]), (6, 0) if backward else (0, 6)
    drive = fit(lambda t: np.sin(t**2 / 3)[:, None], np.array([0.0, 6.0]))
    path = flow_of(A if varying else A(0), 2, 6).path(np.array([1.0, 0.0]), *span, B, drive)
    truth = solve_ivp(lambda t, x: A(t) @ x + [0, np.sin(t**2 / 3)], span, [1, 0], "DOP853", rtol=1e-12, atol=1e-13)
    assert path(truth.t) == pytest.approx(truth.y.T, abs=1e-10)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("size", [3, 20])
def test_a_stiff_plant_takes_few_steps(size, form):
    rates = -np.logspace(0, 9, size)
    path = flow_of(form(np.diag(rates)), size, 2).path(np.ones(size), 0, 2)
    times = np.array([1e-9, 1e-6, 1e-3, 1, 2])
    assert len(path.breaks) < 200
    assert path(times) == pytest.approx(np.exp(np.outer(times, rates)), abs=1e-11)


def test_an_unannounced_jump_is_found():
    final = flow_of(lambda t: [[-1.0 if t < np.pi / 4 else 2.0]], 1, 2).run(np.ones(1), 0, 2).final
    assert final.item() == pytest.approx(np.exp(-np.pi / 4 + 2 * (2 - np.pi / 4)), rel=1e-12)


def test_a_close_pair_of_zeros_is_not_missed():
    function = interpolate(lambda t: (t - 0.3) * (t - 0.300002) * np.exp(t), np.array([0.0, 1.0]))
    assert zeros(function) == pytest.approx([0.3, 0.300002], abs=1e-9)
    assert len(zeros(Piecewise(np.array([0.0, 1.0]), np.zeros((1, 17))))) == 0
