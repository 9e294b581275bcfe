from fractions import Fraction

import numpy as np
import pytest

import extremal as ex


@pytest.mark.parametrize(
    ("given", "verdict"),
    [
        ("x^2 + x*y + y^2", "convex"),
        ("2x + 1", "convex"),
        ("x^4 - 4x^3 + 6x^2", "convex"),
        ("x^4 + x^2*y^2 + y^4 - x*y^3", "convex"),
        ("x*log(x) + abs(y)", "convex"),
        ("sqrt(x^2 + y^2)", "convex"),
        ("log(1 - x - y) - exp(x)", "concave"),
        ("log(1 + 2exp(x - y) + exp(y^2))", "convex"),
        ("log(exp(x) - 1)", "undecided"),  # concave
        ("log(1 + exp(-x^2))", "neither"),
        ("x*y", "neither"),
        ("1/x", "neither"),
        ("sin(x)", "neither"),
        ("x^4 - 0.000001(x - 0.0001)^2", "neither"),  # concave only within 0.0005 of zero
        ("1/x^2", "undecided"),  # its Hessian is positive, but its domain has two parts
        ([[0, 0], [0, -1]], "concave"),  # both leading minors are zero
        ([[0.1, 0.2], [0.2, 0.4]], "convex"),
        ([[Fraction(1, 3), 1], [1, 3]], "convex"),
        (ex.Quadratic([[1, 3], [-3, 1]]), "convex"),
    ],
)
def test_verdicts(given, verdict):
    assert ex.convexity(given).verdict == verdict


def test_minors():
    assert ex.convexity([[2, 1], [1, 0.25]]).minors == {(1,): "2", (1, 2): "-1/2"}
    assert ex.convexity("x^4 + y^2").minors == {(1,): "12*x^2", (2,): "2", (1, 2): "24*x^2"}
    assert str(ex.convexity("-x^2")).startswith("concave: ")


@pytest.mark.parametrize("seed", range(30))
def test_matrices_agree_with_eigenvalues(seed):
    generator = np.random.default_rng(seed)
    factor = generator.integers(-2, 3, (generator.integers(1, 5), 4))
    matrix = factor.T * generator.choice([1, -1], len(factor)) @ factor
    values, answer = np.linalg.eigvalsh(matrix), ex.convexity(matrix)
    assert answer.verdict == ("convex" if values[0] > -1e-9 else "concave" if values[-1] < 1e-9 else "neither")
    for indices, value in answer.minors.items():
        chosen = np.array(indices) - 1
        assert int(value) == round(np.linalg.det(matrix[np.ix_(chosen, chosen)]))


@pytest.mark.parametrize("given", [[[1, 2, 3]], "x +", "__import__('os')", 'x"\nmaximize = "x', np.eye(61), None])
def test_bad_input(given):
    with pytest.raises(ex.ProblemError):
        ex.convexity(given)
