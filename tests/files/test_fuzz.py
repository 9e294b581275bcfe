"""Whatever goes in, only ProblemError comes out. FUZZ_ROUNDS=100 runs a hundred times as long."""

import contextlib
import copy
import io
import json
import os
import random
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from problem_text import toml
from scipy import sparse
from scipy.io import savemat

import extremal as ex
from extremal.files.data.sources import read_data

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "1"))
EXAMPLES = {path.name: path.read_text("utf-8") for path in sorted(Path(ex.__file__).parent.glob("examples/*.toml"))}
DATA = {"A": [[1, 2], [3, 4]], "c": [1, -1], "k": 2, "col": [[1], [2]], "row": [[1, 2]], "one": [3]}
LEAVES = [*DATA, "x", "x", "y", "u", "u", "w", "t", "time", "pi", "0", "1", "2", "0.5", "1e300", "1e-300", "[1, 2]"]
CALLS = ["sqrt", "exp", "log", "sin", "abs", "abs", "min", "max", "sum", "sum", "norm", "step", "integral", "peak"]
JUNK = [
    *"()[]+-*/^@,:='\"\\<>|‖√²₁·π.eE019 \n\t#{}\0\x1b\u202e\ud800",
    "**",
    "<=",
    "nan",
    "inf",
    "[data]",
    "true",
    "9" * 400,
]


def formula(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(LEAVES)
    a, b = formula(rng, depth - 1), formula(rng, rng.randrange(depth))
    index = rng.choice(["1", "2", "1:2", ":", "1, 2", "2:2", "0", ":, 1"])
    calls = [f"{rng.choice(CALLS)}({a})"] * 3 + [f"{rng.choice(['min', 'max'])}({a}, {b})"]
    return rng.choice([f"({a} {rng.choice('+-*/@^')} {b})"] * 5 + calls + [f"-{a}", f"({a})[{index}]", f"({a})^2"])


def use(problem):
    """Evaluate what was read, so that faults which wait for a method show too."""
    with np.errstate(all="ignore"):
        if isinstance(problem, ex.Program):
            x = np.linspace(0.5, 1.5, problem.size)
            assert problem.objective.gradient(x).shape == x.shape
            problem.objective.term_size(x), problem.region.violation(x)
            return
        parts = [problem.system.A, problem.system.B, problem.system.c, *problem.running.coefficients]
        for part in parts + [each for limit in problem.limits for each in (limit.state, limit.control, limit.bound)]:
            assert part.at(np.array([0.5, 0.6, 0.7])).shape == (3, *part.shape)
            if part.known_breaks:
                part.known_breaks(0.0, 1.0)


def test_random_formulas():
    rng, accepted = random.Random(0), 0
    for _ in range(500 * ROUNDS):
        keys = {"minimize": "y", "variables": ["x[2]", "y", "u[2]", "w[1]"]}
        text, relation = formula(rng, 3), f"{formula(rng, 2)} {rng.choice(['<=', '>=', '='])} {formula(rng, 2)}"
        changes = [{"minimize": text}, {"minimize": f"sum({text})"}, {"subject_to": relation}]
        if rng.random() < 0.6:
            keys |= {"horizon": 1, "dynamics": ["x' = u", "y' = w"]}
            changes += [{"dynamics": [f"x' = {text}", "y' = w"]}, {"minimize": f"integral(sum({text}))"}]
            changes += [{"final": relation}, {"minimize": None, "maximize": f"peak({text})"}]
        keys = {key: value for key, value in (keys | rng.choice(changes)).items() if value}
        with contextlib.suppress(ex.ProblemError):
            use(ex.parse(toml(DATA, **keys)))
            accepted += 1
    assert accepted > 100 * ROUNDS


def mutated(rng, original, junk):
    for _ in range(rng.randint(1, 3)):
        place = rng.randrange(len(original) + 1)
        filling = rng.choice([junk(), junk(), original[:0], original[rng.randrange(place + 1) :][:8]])
        original = original[:place] + filling + original[place + rng.choice([0, 1, len(filling)]) :]
    return original


def test_damaged_problem_files():
    rng, refused = random.Random(1), 0
    for _ in range(500 * ROUNDS):
        try:
            use(ex.parse(mutated(rng, rng.choice(list(EXAMPLES.values())), lambda: rng.choice(JUNK))))
        except ex.ProblemError as error:
            refused += 1
            assert str(error).isprintable()
    assert refused > 150 * ROUNDS


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def sample_files():
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    thin = sparse.csc_array([[1.0, 0], [2, 3]])
    yield ".csv", b'sep=;\nTitle\nname;a;b\n"p";1,5;2\nq;3;4\n'
    yield ".csv", b"a,b\n1.5,2\n3,4\n"
    yield ".npy", saved(lambda file: np.save(file, np.eye(2)))
    yield ".npz", saved(lambda file: sparse.save_npz(file, thin, compressed=False))
    yield ".xlsx", saved(book.save)
    for options in ({}, {"do_compression": True}, {"format": "4"}):
        for value in (thin, np.eye(2)):
            yield ".mat", saved(lambda file: savemat(file, {"a": 1, "D": value}, **options))  # noqa: B023


def test_damaged_data_files(tmp_path):
    rng, refused = random.Random(2), 0
    for suffix, content in sample_files():
        for _ in range(40 * ROUNDS):
            junk = lambda: rng.choice([rng.randbytes(1), bytes([rng.choice(b'\0\1\5\x0e,;"\n ')])])  # noqa: E731
            (tmp_path / f"d{suffix}").write_bytes(mutated(rng, content, junk))
            columns = {"columns": ["a"]} if suffix == ".csv" and rng.random() < 0.5 else {}
            try:
                value = read_data({"D": {"file": f"d{suffix}", **columns}}, tmp_path).values["D"]
                assert np.isfinite(value.sum())
            except ex.ProblemError:
                refused += 1
    assert refused > 100 * ROUNDS


MPS = b"NAME a\nROWS\n N c\n G r\nCOLUMNS\n x c -4 r 1\n y r 1\nRHS\n b r 3\nRANGES\n b r 1\nBOUNDS\n UP b x 2\nQUADOBJ\n x x 2\nENDATA\n"  # noqa: E501
LP = b"Maximize\n c: 3 x + 2 y + [ x^2 ]/2\nSubject To\n r: x + y <= 4\nBounds\n x <= 3\nEnd\n"


def test_damaged_solver_files(tmp_path):
    rng, refused = random.Random(3), 0
    for name, content in [("a.mps", MPS), ("a.lp", LP)] * 100 * ROUNDS:
        (tmp_path / name).write_bytes(mutated(rng, content, lambda: rng.choice(JUNK).encode(errors="replace")))
        try:
            use(ex.load(tmp_path / name))
        except ex.ProblemError:
            refused += 1
    assert refused > 50 * ROUNDS


@pytest.mark.parametrize("name", ["damper", "sharpe", "convex-maximum", "speed-limit", "ratio-oscillator"])
def test_damaged_results(name):
    problem = ex.parse(EXAMPLES[f"{name}.toml"])
    original = json.loads(json.dumps(ex.solve(problem).to_dict()))
    rng, rejected = random.Random(4), 0
    junk = [
        None,
        True,
        -1,
        0,
        2.5,
        1e308,
        float("nan"),
        10**400,
        "",
        "dual",
        [],
        [[]],
        [1],
        [[1, 2], [3]],
        {},
        {"kind": 1},
    ]
    for _ in range(12 * ROUNDS):
        holder = result = copy.deepcopy(original)
        key = rng.choice([*result, *["certificate"] * 10, *["control"] * 3])
        while isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.8:
            holder = holder[key]
            key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        holder[key] = rng.choice(junk)
        try:
            rejected += not ex.verify(problem, result).ok
        except ex.ProblemError:
            rejected += 1
    assert rejected > 2 * ROUNDS
