"""Past a limit a problem is refused at once, before memory is taken. Below it, large problems are read."""

import io
import json
import os
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
from problem_text import parsed, toml
from scipy import sparse

import extremal as ex

CAPPED = """
import json, resource, sys
import extremal as ex
ex.load, __import__("openpyxl")
taken = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (taken + 400 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for path in sys.argv[1:]:
    try:
        ex.solve(ex.load(path), grid=10**12 if "grid" in path else None)
    except ex.ProblemError as error:
        print(json.dumps(str(error)))
    else:
        print('"accepted"')
"""


def write_oversized_data(folder):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    (folder / "big.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(folder / "big.npz", "w") as archive:
        archive.writestr("D.npy", header.getvalue())
    with zipfile.ZipFile(folder / "big.xlsx", "w") as archive:
        archive.writestr("sheet.xml", "")
        archive.filelist[0].file_size = 2**31
    with (folder / "big.csv").open("wb") as file:
        file.truncate(2**30)
    sparse.save_npz(folder / "thin.npz", sparse.eye_array(50_000, format="csr"))


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_refusals_under_a_cap_on_memory_and_time(tmp_path):
    write_oversized_data(tmp_path)
    motion = {"dynamics": "x' = u[1]", "variables": ["x", "u[2000]"], "horizon": 1}
    texts = {
        "size": "#" * (17 * 2**20),
        "brackets": toml(minimize="(" * 5000 + "x" + ")" * 5000),
        "signs": toml(minimize="-" * 5000 + "x"),
        "tower": toml(minimize="x^" * 5000 + "x"),
        "product": toml(minimize="x*" * 5000 + "x"),
        "indices": toml(minimize="x" + "[1:2]" * 5000, variables="x[2]"),
        "power": toml(minimize="x^999999999"),
        "variables": toml(minimize="sum(x)", variables="x[1000000000000]"),
        "vectors": toml(minimize="+".join(["sum(x)"] * 1000), variables="x[1000000]"),
        "square": toml(minimize="sum(x)^2", variables="x[50000]"),
        "squares": toml(minimize="x[1]", subject_to="x^2 <= 1", variables="x[50000]"),
        "expansion": toml(minimize="integral(sum(u)^60)", **motion),
        "filled": toml({"S": {"file": "thin.npz"}}, minimize="x @ (S + 1) @ x", variables="x[50000]"),
        "grid": toml(minimize="x", dynamics="x' = u", horizon=1),
        **{suffix: toml({"D": {"file": f"big.{suffix}"}}, minimize="x") for suffix in ("npy", "npz", "xlsx", "csv")},
        "lists": "a = " + "[" * 50_000 + "]" * 50_000,
        "key": "a." * 50_000 + "a = 1",
    }
    for name, text in texts.items():
        (tmp_path / f"{name}.toml").write_text(text)
    command = [sys.executable, "-c", CAPPED, *(f"{name}.toml" for name in texts)]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    for name, line in zip(texts, ran.stdout.splitlines(), strict=True):
        words = {"lists": "nested", "key": "more than 20", "grid": "10,000,000"}.get(name, "limit")
        assert words in json.loads(line), name
        assert len(line) < 400


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "p.csv")
    with pytest.raises(ex.ProblemError, match="pipe"):
        parsed({"D": {"file": "p.csv"}}, tmp_path, minimize="x")


def test_a_formula_of_100_000_terms():
    problem = parsed(minimize=" + ".join(f"{i % 7}x{i}" for i in range(100_000)))
    assert np.array_equal(problem.objective.c, np.arange(100_000) % 7)


def test_nesting_up_to_the_limit():
    problem = parsed(minimize="sin(" * 99 + "x" + ")" * 99)
    assert problem.objective.gradient(np.zeros(1)) == 1


def test_sparse_stays_sparse(tmp_path):
    n = 20_000
    sparse.save_npz(tmp_path / "S.npz", sparse.diags_array([1.0, 2.0], offsets=[0, 1], shape=(n, n), format="csr"))
    data = {"S": {"file": "S.npz"}}
    keys = {"minimize": "x @ (2*S - S) @ x + sum((S @ x - 1)^2)", "subject_to": "-S @ x <= 1", "variables": f"x[{n}]"}
    problem = parsed(data, tmp_path, **keys)
    assert (problem.objective.A.nnz, problem.region.matrix.nnz) == (3 * n - 2, 2 * n - 2)
    assert problem.objective(np.ones(n)) == 3 * n - 2 + 4 * (n - 1)
    keys = {"minimize": "x[1]", "dynamics": "x' = S @ x/2 + u", "variables": [f"x[{n}]", "u"], "horizon": 1}
    assert parsed(data, tmp_path, **keys).system.A.constant.nnz == 2 * n - 1


def test_a_dense_quadratic_takes_a_few_copies(tmp_path):
    matrix = np.random.default_rng(0).normal(size=(1000, 1000))
    np.save(tmp_path / "A.npy", matrix)
    tracemalloc.start()
    problem = parsed({"A": {"file": "A.npy"}}, tmp_path, minimize="0.5 * x @ A @ x + sum(x)", variables="x[1000]")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4.5 * matrix.nbytes
    assert problem.objective(np.ones(1000)) == pytest.approx(matrix.sum() / 2 + 1000)
