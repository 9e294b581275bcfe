"""Formulas mean what NumPy means by them, and become the most specific function."""

import numpy as np
import pytest
from problem_text import parsed

import extremal as ex
from extremal.model.functions import Formula, Linear, Quadratic, Ratio, Root

X = np.array([0.7, -1.3])


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("2x1 + 3x2", lambda a, b: 2 * a + 3 * b),
        ("-x1^2 - x2", lambda a, b: -(a**2) - b),
        ("2^3^2 * x1 + 2**-1 x2", lambda a, b: 512 * a + b / 2),
        ("1/2x1 + x2/4/2", lambda a, b: a / 2 + b / 8),
        ("(x1 + 1)(x2 - 2) - 2(x1 - -x2)", lambda a, b: (a + 1) * (b - 2) - 2 * (a + b)),
        ("1e-3x1 + .5E+1*x2 + 2pi", lambda a, b: 1e-3 * a + 5 * b + 2 * np.pi),
        ("2x₁x₂ − 0.5·x₂² + 3×x₁³", lambda a, b: 2 * a * b - b * b / 2 + 3 * a**3),
        ("½x₁ + 10⁻²x₂ + 2π", lambda a, b: a / 2 + b / 100 + 2 * np.pi),
        ("2|x1 - 3*|x2|| + √(x1^2 + 1)", lambda a, b: 2 * abs(a - 3 * abs(b)) + np.sqrt(a * a + 1)),
        ("ln(x1) + min(x1, x2, 0) + step(0*x2)", lambda a, b: np.log(a) + b + 1),
        ("𝑥1 + x₂⁴", lambda a, b: a + b**4),
        ("sum([1, 2, 1/4] * x1) + x2", lambda a, b: 3.25 * a + b),
        ("5 - 3*(x1/(x2 + 4))/2", lambda a, b: 5 - 1.5 * a / (b + 4)),
        ("x1/(x2 + 4)*x2", lambda a, b: a * b / (b + 4)),
    ],
)
def test_value(formula, truth):
    assert parsed(minimize=formula).objective(X) == pytest.approx(truth(*X), rel=1e-14)


@pytest.mark.parametrize(
    ("formula", "kinds"),
    [
        ("c @ x + 1", Linear),
        ("c·x", Linear),
        ("(x[1] + 1)^2 - x[1]^2", Linear),
        ("0.5 * x @ A @ x", Quadratic),
        ("norm(A @ x - c)^2", Quadratic),
        ("sum(abs(x)^2)", Quadratic),
        ("-2 * sqrt(x @ A @ x + 1)", Root),
        ("(x @ x)^0.5", Root),
        ("norm(A @ x - c)", Root),
        ("sum(x^3)", Formula),
        ("-(c @ x) / norm(x)", (Linear, Root)),
        ("3 * (x @ x / (1 + sum(x))) + 2", (Quadratic, Linear)),
        ("sum(log(x)) / (1 + sum(x))", (Formula, Linear)),
    ],
)
def test_kind(formula, kinds):
    function = parsed({"A": [[2, 1], [0, 3]], "c": [1, 2]}, minimize=formula, variables=["x[2]"]).objective
    if isinstance(kinds, tuple):
        assert isinstance(function, Ratio)
        assert isinstance(function.numerator, kinds[0])
        assert isinstance(function.denominator, kinds[1])
    else:
        assert isinstance(function, kinds)


def random_formula(rng, n, depth, vector):
    """The same formula in our language and in Python's."""
    if depth == 0:
        vectors = [("x", "x"), ("c", "c"), ("(A @ x)", "(A @ x)"), ("(x @ A)", "(x @ A)"), ("A[2]", "A[1]")]
        scalars = [("y", "y"), ("x[2]", "x[1]"), ("1.5", "1.5"), ("A[1, 2]", "A[0, 1]"), ("sum(x[2:3])", "sum(x[1:3])")]
        return (vectors if vector else scalars)[rng.integers(5)]
    patterns = [
        "({a} + {b})",
        "({a} - {s})",
        "({s} * {a})",
        "({a} * {b})",
        "(-{a})",
        "({a} / 4)",
        "({a}**2)",
        "abs({a})",
    ]
    if vector:
        patterns += ["(A @ {a})", "((2 * A - A @ A) @ {a})", "(({s} * A) @ {a})", "({a} / (3 + c**2))"]
    else:
        patterns += ["({u} @ {v})", "sum({u})", "norm({u})", "({u} @ A @ {v})", "({a} / (2 + {b}**2))"]
    pattern = patterns[rng.integers(len(patterns))]
    kinds = {"a": vector, "b": vector, "s": False, "u": True, "v": True}
    parts = {key: random_formula(rng, n, rng.integers(depth), kind) for key, kind in kinds.items()}
    return tuple(pattern.format(**{key: pair[i] for key, pair in parts.items()}) for i in (0, 1))


@pytest.mark.parametrize(("n", "is_sparse"), [(3, False), (30, False), (80, True)])
def test_random_formulas_agree_with_numpy(n, is_sparse, tmp_path):
    from scipy import sparse

    rng = np.random.default_rng(n)
    A, c, x, y = rng.normal(size=(n, n)), rng.normal(size=n), rng.normal(size=n), 0.3
    if is_sparse:
        A *= rng.random((n, n)) < 0.05
        sparse.save_npz(tmp_path / "A.npz", sparse.csr_array(A))
    else:
        np.savez(tmp_path / "A.npz", A=A)
    names = {"A": A, "c": c, "x": x, "y": y, "norm": np.linalg.norm}
    for _ in range(40):
        (ours, theirs), (row, their_row) = (random_formula(rng, n, 4, vector) for vector in (False, True))
        keys = {"minimize": ours, "subject_to": [f"{row} <= 0"], "variables": [f"x[{n}]", "y"]}
        problem = parsed({"A": {"file": "A.npz"}, "c": c}, tmp_path, **keys)
        point = np.append(x, y)
        assert problem.objective(point) == pytest.approx(eval(theirs, names), rel=1e-9, abs=1e-9), ours
        excess = [
            np.max(each.matrix @ point - each.high) if hasattr(each, "matrix") else each.function(point) - each.high
            for each in problem.region.constraints
        ]
        assert max(excess) == pytest.approx(max(eval(their_row, names)), rel=1e-9, abs=1e-9), row


def test_shifted_squares_keep_their_digits():
    square = parsed(minimize="(x - 1e6)^2 + 1").objective
    assert square(np.array([1e6 + 2**-10])) == 1 + 2**-20
    assert (-square)(np.array([1e6])) == -1
    distance = parsed({"b": [1e3 / 3, 0.1]}, minimize="norm(x - b)", variables=["x[2]"]).objective
    assert distance(np.array([1e3 / 3, 0.1 + 2**-40])) == pytest.approx(2**-40, rel=1e-4)


def test_terms_that_cancel_leave_nothing():
    assert not parsed(minimize="0.1x + 0.2x - 0.3x + y").objective.c[0]


@pytest.mark.parametrize(
    ("constraints", "inside", "outside"),
    [
        ("x, y >= 0", [(0, 1)], [(-1, 1), (1, -1)]),
        ("0 ≤ x, y ≤ 1", [(0, 1)], [(2, 0), (0, -1)]),
        ("x >= 0, y <= 1", [(5, -5)], [(-1, 0), (0, 2)]),
        ("0 <= x <= y <= 2", [(1, 1)], [(2, 1), (1, 3), (-1, 0)]),
        ("3 >= x + y >= 1", [(1, 1)], [(0, 0), (2, 2)]),
        ("abs(x - 1) <= y", [(0, 1), (2, 1)], [(-1, 1), (3, 1)]),
        ("2 >= abs(x) + abs(y)", [(1, -1)], [(-1.5, 1), (1, -1.5)]),
        ("min(x, 2y) >= max(1, -x)", [(1, 0.5)], [(0.5, 1), (1, 0.4)]),
        ("x + y == 1\nx >= 0", [(0, 1)], [(-1, 2), (1, 1)]),
    ],
)
def test_linear_constraints(constraints, inside, outside):
    region = parsed(minimize="x + y", subject_to=constraints).region
    assert not region.curved
    for point in inside + outside:
        assert (region.violation(np.array(point, float))[0] == 0) == (point in inside)


def test_data_may_be_infinite_only_as_an_absent_bound():
    data = {"low": [0, -np.inf, -np.inf], "high": [np.inf, 2, np.inf], "top": np.inf}
    region = parsed(data, minimize="sum(x)", variables="x[3]", subject_to=["low <= x <= high", "top >= x"]).region
    assert (region.lower.tolist(), region.upper.tolist()) == (data["low"], data["high"])
    for constraint in ("x >= high", "x = low", "x <= 2*high", "high @ x <= 1"):
        with pytest.raises(ex.ProblemError, match="infinity"):
            parsed(data, minimize="sum(x)", variables="x[3]", subject_to=constraint)


def test_an_absolute_value_has_one_multiplier():
    result = ex.solve(parsed(minimize="3x - y", subject_to=["abs(x) <= 2", "y <= 1"]))
    assert result.multipliers == pytest.approx({"abs(x) <= 2": -3, "y <= 1": -1})


def test_variables_go_by_name():
    problem = parsed(minimize="x10 + x2 + a + β")
    assert [each.name for each in problem.source.variables] == ["a", "x2", "x10", "β"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"minimize": "(x + 1^2"}, ["(x + 1^2", ")"]),
        ({"minimize": "z = 3x"}, ["leave out", "z ="]),
        ({"minimize": "x y"}, ["x y", "*"]),
        ({"minimize": "sqr(x)"}, ["sqr", "sqrt"]),
        ({"minimize": "x(1 + x)"}, ["x*(...)"]),
        ({"minimize": "sin x"}, ["sin(x)"]),
        ({"minimize": "x/0"}, ["x/0", "zero"]),
        ({"minimize": "x + log(-1)"}, ["log(-1)"]),
        ({"minimize": "1e999 * x"}, ["1e999"]),
        ({"minimize": "1e200 * x * 1e200"}, ["range"]),
        ({"minimize": "2e1 + e1"}, ["2e1", "multiple"]),
        ({"minimize": "x[2]"}, ["x[2]", "variables"]),
        ({"minimize": "x", "variables": ["x[3]"]}, ["one number", "sum"]),
        ({"minimize": "x[4]", "variables": ["x[3]"]}, ["x[4]", "3"]),
        ({"minimize": "x[1.5]", "variables": ["x[3]"]}, ["whole"]),
        ({"minimize": "x' * x"}, ["transpose"]),
        ({"minimize": "integral(x)"}, ["dynamics"]),
        ({"minimize": "alpha + alpah", "variables": ["alpha"]}, ['did you mean "alpha"']),
        ({"minimize": "x", "subject_to": "x < 1"}, ["<="]),
        ({"minimize": "x", "subject_to": "x <= 1,5"}, ["decimals"]),
        ({"minimize": "x", "subject_to": "x <= 1, 5"}, ["commas"]),
        ({"minimize": "x", "subject_to": "x >= 0 and y >= 0"}, ['"and"']),
        ({"minimize": "x", "subject_to": "x <= inf"}, ["infinite"]),
        ({"minimize": "x", "subject_to": "x + 1"}, ["<="]),
        ({"minimize": "x", "constraints": "x >= 1"}, ["subject_to"]),
        ({"minimize": "x", "Minimise": "x"}, ["twice"]),
        ({"minimize": "x", "horizon": 1}, ["dynamics"]),
        ({"minimize": "x", "data": {"subject_to": "x >= 1"}}, ["above"]),
    ],
)
def test_refusals_name_the_cause(keys, words):
    text = "\n".join(
        "[data]\nsubject_to = 'x >= 1'" if key == "data" else f"{key} = {value!r}" for key, value in keys.items()
    )
    with pytest.raises(ex.ProblemError) as caught:
        ex.parse(text)
    assert all(word in str(caught.value) for word in words), caught.value


def test_likely_slips_get_a_note():
    notes = parsed({"k": 2}, minimize="cost^2 + kz + z", subject_to=["cost + z >= 1", "cots <= 3"]).source.notes
    assert len(notes) == 2
    assert 'did you mean "cost"' in notes[0]
    assert 'did you mean "k*z"' in notes[1]
    assert "(√2) * " in parsed(minimize="√2π + x^2 + x").source.notes[0]


CLEAN = 'title = "Café"\nmaximize = "α*x² + y"\nsubject_to = ["x ≤ 2", "y ≤ 1"]\n[data]\n"α" = 3\n'


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", "\r\n").replace("α", "a").replace("≤", "<=").replace("*", "·").encode("cp1252"),
        CLEAN.replace('"α" =', "α =").encode(),
        CLEAN.replace('"x ≤ 2"', "“x ≤ 2”").replace(" = ", "\xa0= ").encode(),
        CLEAN.replace("maximize", "MAXIMISE").replace("subject_to", "Subject to").replace("data", "Data").encode(),
        f"```toml\n{CLEAN}```\n".encode(),
    ],
    ids=range(9),
)
def test_problem_files_as_people_save_them(content, tmp_path):
    (tmp_path / "p.toml").write_bytes(content)
    problem = ex.load(tmp_path / "p.toml")
    assert (problem.title, problem.sign, problem.objective(np.array([2.0, 1.0]))) == ("Café", -1, 13)
    assert problem.region.upper.tolist() == [2, 1]
