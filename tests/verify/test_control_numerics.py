"""The integration and the pointwise minima inside verify, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import linalg, optimize
from scipy.integrate import quad, solve_ivp

import extremal as ex
from extremal.model.bernstein import control_points
from extremal.model.coefficient import Coefficient
from extremal.model.sets import as_region
from extremal.verify.control.integration import integrate, integrate_adjoint
from extremal.verify.control.least_integral import least_integrals
from extremal.verify.control.pointwise import Form, Minimum
from extremal.verify.control.polynomials import interpolate


def constant(vector):
    return lambda times: np.tile(vector, (len(times), 1))


@pytest.mark.parametrize("seed", range(4))
def test_integration_matches_the_matrix_exponential_in_any_units(seed):
    random = np.random.default_rng(seed)
    A, f, x = random.normal(size=(5, 5)) - np.eye(5), random.normal(size=5), random.normal(size=5)
    unit = 10.0 ** random.integers(-8, 9, 5)
    truth = linalg.expm(3 * np.block([[A, f[:, None]], [np.zeros((1, 6))]]))[:5] @ np.append(x, 1)
    scaled = Coefficient.of(A * unit[:, None] / unit, "A", (5, 5))
    found = integrate(scaled, constant(f * unit), np.array([0, 1, 3.0]), x * unit)
    assert found.last / unit == pytest.approx(truth, abs=1e-12 * abs(truth).max())


def test_stiffness_costs_few_pieces():
    A = Coefficient.of([[-1e9, 0], [1, -1]], "A", (2, 2))
    found = integrate(A, constant([1e9, 0]), np.array([0, 5.0]), np.zeros(2))
    assert found.last == pytest.approx([1, 1 - np.exp(-5) / (1 - 1e-9)], rel=1e-12)
    assert len(found.path.breaks) < 200


def test_adjoint_of_a_time_varying_system():
    def A(t):
        return np.array([[0, 1], [-2 - np.cos(t), -0.1]])

    found = integrate_adjoint(Coefficient.of(A, "A", (2, 2)), constant([1, 0]), np.array([0, 9.0]), np.array([1, 2.0]))
    truth = solve_ivp(lambda t, p: -A(t).T @ p - [1, 0], (9, 0), [1, 2], "DOP853", [4, 0], rtol=1e-13, atol=1e-13).y
    assert np.array([found.path(4.0), found.last]) == pytest.approx(truth.T, abs=1e-10)


def least_integral(sets, size, form, weights, end=1.0):
    minimum = Minimum(as_region(sets, size, "u", "controls"), form, np.full(size, 1e-12))
    pieces = interpolate(lambda t: np.column_stack(np.broadcast_arrays(*weights(t))), np.array([0, end]))
    return least_integrals(minimum, control_points(pieces), pieces.lengths, np.array([1e-17])).sum()


def test_a_narrow_pair_of_switches_is_counted():
    width = 1e-4
    found = least_integral(ex.Box(0, 1), 1, Form(), lambda t: [(t - 0.3137) ** 2 - width**2])
    assert found == pytest.approx(-4 / 3 * width**3, rel=1e-3)


def test_a_brief_coast_on_a_ball_is_counted():
    half = 0.002
    found = least_integral(ex.Ball(0, 1), 2, Form(norms=((0, 1),)), lambda t: [t - 0.3137, 1, np.hypot(1, half)])
    burns = [quad(lambda s: np.hypot(1, half) - np.hypot(s, 1), half, end)[0] for end in (0.3137, 1 - 0.3137)]
    assert found == pytest.approx(sum(burns), rel=1e-11)


def test_double_well_and_cube_root():
    quartic = Form(exponents=np.array([[4], [2]]))
    assert least_integral(None, 1, quartic, lambda t: [4 * t - 4, 1, 0], 2.0) == pytest.approx(-18 / 7, rel=1e-12)

    def well(t):
        return min(u**4 - 2 * u**2 + (t - 0.4) * u for u in np.roots([4, 0, -4, t - 0.4]).real)

    truth = quad(well, 0, 1, points=[0.4])[0]
    assert least_integral(None, 1, quartic, lambda t: [t - 0.4, 1, -2]) == pytest.approx(truth, rel=1e-12)


@pytest.mark.parametrize(
    ("sets", "form", "weights"),
    [
        (None, Form(absolute=True), lambda t: [1.001 * np.sin(3 * t), 0, 1, 1]),
        (None, Form(exponents=np.array([[3, 0]])), lambda t: [t, 0, 1]),
        (None, Form(norms=((0, 1),)), lambda t: [t, t, 1.4]),
        (ex.Polytope([[1, 1]], [1]), Form(), lambda t: [-1, -t]),
        (None, Form(exponents=np.array([[2, 0], [1, 1], [0, 2]])), lambda t: [t, 0, 1, 2, 1]),
    ],
)
def test_no_minimum(sets, form, weights):
    assert least_integral(sets, 2, form, weights) == -np.inf


TRIANGLE = ex.Polytope([[1, 2], [-1, 0.3], [0.2, -1]], [1, 1, 0.7])
CONVEX = np.array([[4, 0], [0, 4], [2, 0], [1, 1], [0, 2]])


@pytest.mark.parametrize(
    "sets", [[TRIANGLE], [ex.Ball([0.2, 0.1], 0.8)], [TRIANGLE, ex.Ball(0, 0.9)], [ex.Box(-1, 0.3)]]
)
@pytest.mark.parametrize("form", [Form(), Form(True), Form(norms=((0, 1),)), Form(True, ((0, 1),), CONVEX)])
def test_minimum_agrees_with_a_general_solver(sets, form):
    random, region = np.random.default_rng(1), as_region(sets, 2, "u", "controls")
    slopes = 2 * random.normal(size=(6, 2))
    rest = [0.3, 0.5] * form.absolute + [0.4] * len(form.norms) + [1, 1, 3, 6, 3][: len(form.exponents)]
    found = Minimum(region, form, np.zeros(2)).at(np.hstack([slopes, np.tile(rest, (6, 1))]))

    def cost(u, slope):
        terms = [*abs(u)] * form.absolute + [np.hypot(*u)] * len(form.norms) + [(u**e).prod() for e in form.exponents]
        return slope @ u + np.dot(rest, terms)

    inside = [{"type": "ineq", "fun": lambda u, c=c: c.high**2 - c.function.inner(u)} for c in region.curved]
    inside += [{"type": "ineq", "fun": lambda u: region.high - region.matrix @ u}] * bool(len(region.high))
    for slope, least in zip(slopes, found, strict=True):
        values = [cost(np.zeros(2), slope)]
        for signs in np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]):
            box = optimize.Bounds(np.where(signs > 0, 0, region.lower), np.where(signs > 0, region.upper, 0))
            run = optimize.minimize(cost, 0.1 * signs, (slope,), "SLSQP", bounds=box, constraints=inside, tol=1e-13)
            values += [run.fun] * (region.violation(run.x)[0] < 1e-8)
        assert least == pytest.approx(min(values), abs=2e-7)
