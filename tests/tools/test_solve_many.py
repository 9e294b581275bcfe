"""Many problems at once: in order, on any executor, and whatever one of them does."""

import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import extremal as ex


def push(distance):
    """From rest to rest in one second takes the energy 12 d²."""
    system = ex.LinearSystem(lambda t: [[0, 1], [0, 0]], [0, 1])
    return ex.ControlProblem(system, horizon=1, initial=[0, 0], final=[distance, 0], minimize=ex.Energy())


def program(function):
    return ex.Program(minimize=ex.Smooth(function, lambda x: 2 * x, "convex"), over=ex.Box([1], [2]))


def check(results, distances):
    assert [each.value for each in results] == pytest.approx([12 * each**2 for each in distances])
    assert results[-1].state(1.0) == pytest.approx([distances[-1], 0], abs=1e-8)
    assert ex.verify(push(distances[-1]), results[-1]).ok


@pytest.mark.parametrize("threads", [False, True])
def test_one_bad_problem_does_not_lose_the_others(threads, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.toml").write_text('minimize = "x^2 + 4"')
    lock = threading.Lock()
    bad = [None, "missing.toml", program(lambda x: {}["key"]), program(lambda x: lock.locked())]
    with ThreadPoolExecutor(2) as pool:
        results = ex.solve_many(iter([*bad, "a.toml", *map(push, range(1, 36))]), pool if threads else None)
    assert [each.status for each in results[:3]] == ["unknown"] * 3
    assert "missing.toml" in results[1].message
    assert "KeyError" in results[2].message
    assert results[4].value == 4
    check(results[5:], range(1, 36))


@pytest.mark.skipif(os.cpu_count() < 2, reason="with one core the problems are solved in this process")
def test_a_worker_that_dies():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        first, dead, *rest = ex.solve_many([push(1), program(lambda x: os._exit(1)), push(2), push(3)], pool)
    assert (dead.status, "died" in dead.message) == ("unknown", True)
    check([first, *rest], [1, 2, 3])


def test_dask_with_a_worker_that_dies():
    distributed = pytest.importorskip("distributed")
    from dask import config

    place = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **place) as cluster,
        distributed.Client(cluster) as client,
    ):
        problems = [push(1), program(lambda x: os._exit(1)), push(2), program(lambda x: x @ x)]
        first, dead, second, last = ex.solve_many(problems, client.get_executor())
        check(ex.solve_many([push(3)], client), [3])
    assert (dead.status, last.value) == ("unknown", pytest.approx(1))
    check([first, second], [1, 2])


def test_options_and_progress(capsys):
    (result,) = ex.solve_many([push(1)], grid=2, progress=True)
    assert (result.value, result.control(np.array([0.25, 0.75])).ravel()) == (pytest.approx(16), pytest.approx([4, -4]))
    assert "1/1" in capsys.readouterr().err
    assert ex.solve_many([]) == []
    for arguments in ({"tol": 2}, {"executor": 4}):
        with pytest.raises(ex.ProblemError):
            ex.solve_many([push(1)], **arguments)
