"""The commands, their exit codes, and what goes to which stream."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from problem_text import toml

import extremal as ex
from extremal.cli import output
from extremal.cli.main import _METHODS, main
from extremal.model.run import Compiling, Run
from extremal.solve import CONTROL_METHODS, PROGRAM_METHODS

EXAMPLES = Path(ex.__file__).parent / "examples"
DAMPER, FUEL = str(EXAMPLES / "damper.toml"), 6.60204938506
SQUARE = toml(minimize="(x - 3)^2 + 1", subject_to="x <= 1")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, **files):
        for name, text in files.items():
            Path(f"{name}.toml").write_text(text, "utf-8")
        return main(arguments), *capsys.readouterr()

    return run


def test_solve_then_verify(command):
    code, out, _ = command("solve", DAMPER, "--json")
    saved = json.loads(out)
    assert (code, saved["status"], saved["value"]) == (0, "optimal", pytest.approx(FUEL, rel=1e-10))
    assert saved == ex.solve(ex.load(DAMPER)).to_dict()
    Path("good.json").write_text(out, "utf-16")  # as PowerShell redirects
    Path("wrong.json").write_text(json.dumps(saved | {"value": 6.5}))
    Path("twice.json").write_text(out.replace("{", '{"value": 1, ', 1))
    Path("cut.json").write_text(out[:100])
    Path("newer.json").write_text(json.dumps(saved | {"format": 2}))
    codes = [
        command("verify", DAMPER, f"{name}.json")[0] for name in ("good", "wrong", "twice", "cut", "newer", "none")
    ]
    assert codes == [0, 1, 2, 2, 2, 2]


def test_exit_codes_and_streams(command):
    code, out, err = command("solve", "a.toml", a=toml(minimize="x", subject_to=["x >= 1", "x + typo^2 <= 0"]))
    assert (code, "infeasible" in out, "typo" in err) == (1, True, True)
    for arguments in (["b.toml"], ["missing.toml"], ["."], [DAMPER, "--tol", "nan"], [DAMPER, "--method", "wolfe"]):
        code, out, err = command("solve", *arguments, b="minimize = 'x +'")
        assert (code, out, err.count("\n"), err[:7]) == (2, "", 1, "error: ")


def test_several_files_keep_their_order_and_survive_a_bad_one(command):
    code, out, err = command("solve", DAMPER, "bad.toml", "a.toml", "--json", "--csv", "{name}.csv", a=SQUARE, bad="?")
    first, second, third = map(json.loads, out.splitlines())
    assert (code, first["value"], third["value"]) == (2, pytest.approx(FUEL), pytest.approx(5))
    assert second["file"] == "bad.toml"
    assert second["error"] in err
    assert sorted(path.name for path in Path().glob("*.csv")) == ["a.csv", "damper.csv"]


def test_ctrl_c_keeps_the_files_that_were_done(command, monkeypatch):
    def all_but_the_first(dispatch):
        yield from ((place, ex.solve(ex.load(dispatch.jobs[place]))) for place in (2, 1))
        raise KeyboardInterrupt

    monkeypatch.setattr("extremal.batch._Dispatch.answers", all_but_the_first)
    code, out, _ = command("solve", "*.toml", "--json", "--plot", "{name}.webp", a=SQUARE, b=SQUARE, c=SQUARE)
    assert (code, [json.loads(line)["file"] for line in out.splitlines()]) == (130, ["b.toml", "c.toml"])
    assert sorted(path.name for path in Path().glob("*.webp")) == ["b.webp", "c.webp"]


def test_output_files(command):
    code, out, _ = command("solve", DAMPER, "--explain", "--csv", "t.csv", "--plot", "p.PNG", "--report", "r.html")
    assert code == 0
    assert out.startswith("1. ")
    times, control = np.loadtxt("t.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
    assert np.trapezoid(control, times) == pytest.approx(FUEL, rel=1e-9)
    assert Path("p.PNG").read_bytes().startswith(b"\x89PNG")
    assert "6.602049" in Path("r.html").read_text("utf-8")


@pytest.mark.parametrize(
    "arguments", [["--csv", "no/t.csv"], ["--csv", "a.toml"], ["--plot", "p.doc"], [DAMPER, "--csv", "t.csv"]]
)
def test_a_bad_output_is_refused_before_solving(command, arguments):
    assert command("solve", "a.toml", *arguments, a=SQUARE)[:2] == (2, "")
    assert Path("a.toml").read_text() == SQUARE


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "t.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(ex.ProblemError, match="No space"):
        output.write_whole(tmp_path / "t.csv", b"new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("t.csv", "old")]


def test_user_text_stays_text(command):
    _, out, err = command("solve", "a.toml", a=toml(title="[bold]\x1b[2J[/x]", minimize="x^2"))
    assert "[bold]" in out
    assert "\x1b" not in out + err + command("solve", "\x1b[2J.toml")[2]


def test_examples(command):
    names = [line.split()[0] for line in command("examples")[1].splitlines()]
    assert names == sorted(path.stem for path in EXAMPLES.glob("*.toml"))
    assert command("examples", "damper")[1] == Path(DAMPER).read_text("utf-8")
    assert [command("examples", "damper", ".")[0] for _ in range(2)] == [0, 2]
    assert Path("damper.toml").read_text("utf-8") == Path(DAMPER).read_text("utf-8")
    assert "did you mean damper" in command("examples", "dampr")[2]


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_each_example_is_solved_and_verified(path):
    problem = ex.load(path)
    result = ex.solve(problem)
    assert (result.status, problem.source.notes) == ("optimal", ())
    assert ex.verify(problem, result).ok


def test_help_names_every_method_and_imports_nothing_heavy():
    assert all(method in _METHODS for method in PROGRAM_METHODS + CONTROL_METHODS)
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "extremal", "--help"], capture_output=True, text=True
    )
    assert "verify" in ran.stdout
    assert not [name for name in ("numpy", "numba", "scipy", "cvxpy", "rich") if f" {name}\n" in ran.stderr]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_keeps_the_best_point(tmp_path):
    matrix = np.random.default_rng(0).normal(size=(250, 250))
    keys = {"maximize": "x @ A @ x", "variables": "x[250]", "subject_to": "-1 <= x <= 1"}
    np.save(tmp_path / "A.npy", matrix - np.diag(matrix.diagonal()))
    (tmp_path / "hard.toml").write_text(toml({"A": {"file": "A.npy"}}, **keys))
    screen, terminal = os.openpty()
    arguments = [sys.executable, "-m", "extremal", "solve", "hard.toml", "--json", "--time-limit", "100"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen(arguments, cwd=tmp_path, stdout=subprocess.PIPE, stderr=terminal, env=environment) as search:
        os.close(terminal)
        shown = b""
        while b"nodes" not in shown:
            shown += os.read(screen, 4096)
        search.send_signal(signal.SIGINT)
        saved = json.loads(search.communicate()[0])
    os.close(screen)
    assert (search.returncode, saved["status"]) == (1, "feasible")
    assert "interrupted" in saved["message"]
    assert 0 < saved["value"] < saved["bound"]


def test_compiling_does_not_count_against_the_time_limit(monkeypatch):
    run = Run(time_limit=1, began=time.perf_counter() - 1000)
    assert run.expired
    monkeypatch.setattr(Compiling, "seconds", Compiling.seconds + 2000)
    assert not run.expired


def test_a_whole_solve_where_no_cache_can_be_written(tmp_path):
    # Permissions do not bind the superuser, so a file stands wherever Numba would make its folder.
    package = shutil.copytree(EXAMPLES.parent, tmp_path / "extremal", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (tmp_path / "home", *(each.with_name("__pycache__") for each in package.rglob("__init__.py"))):
        blocked.touch()
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    arguments = [sys.executable, "-m", "extremal", "solve", DAMPER, "--json", "--time-limit", "5"]
    ran = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (ran.returncode, json.loads(ran.stdout)["value"]) == (0, pytest.approx(FUEL, rel=1e-10))
    assert ran.stderr.count("\n") == ran.stderr.count("compiling") == 1
    assert not list(tmp_path.rglob("*.nbi"))
