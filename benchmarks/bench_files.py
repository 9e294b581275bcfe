"""The command's start-up, the reading of long formulas, and many problems on one core and on two."""

import subprocess
import sys
import time
from importlib.resources import files

import loky
import numpy as np
from harness import best_of

import extremal as ex


def bench_command() -> bool:
    def seconds(*arguments: str) -> float:
        def work(_: None) -> float:
            return subprocess.run([sys.executable, *arguments], check=True, capture_output=True).returncode + 1

        work(None)
        return best_of(work, 1).seconds

    ours = seconds("-m", "extremal", "solve", str(files("extremal") / "examples" / "damper.toml"))
    imports, asking = seconds("-c", "import numba, scipy.linalg"), seconds("-m", "extremal", "--help")
    is_met = ours <= 3 * imports
    print(
        f"the whole command on damper\n  extremal solve: {ours:.2f} s; extremal --help: {asking:.2f} s"
        f"\n  import numba, scipy.linalg: {imports:.2f} s"
        f"\n  {ours / imports:.1f} times as long, target at most 3: {'met' if is_met else 'MISSED'}"
    )
    return is_met


def bench_reading() -> None:
    print("reading a sum of distinct variables")
    for terms in (10_000, 100_000):
        text = 'minimize = "' + " + ".join(f"{i % 7 + 1}*x{i}" for i in range(terms)) + '"'
        print(f"  {terms:,} terms: {best_of(lambda _, text=text: ex.parse(text).size, terms, runs=3).seconds:.2f} s")


def rendezvous_problems(count: int) -> list[ex.ControlProblem]:
    """Least fuel with three pairs of thrusters in low orbit, from seeded random starts."""
    n = 0.00113
    A = np.eye(6, k=3)
    A[3, 0], A[3, 4], A[4, 3], A[5, 2] = 3 * n**2, 2 * n, -2 * n, -(n**2)
    system = ex.LinearSystem(A, np.eye(6, 3, k=-3))
    spread = np.random.default_rng(0).uniform(-1, 1, (count, 6)) * [200, 2000, 200, 0.2, 0.2, 0.2]
    common = {"horizon": 4500, "final": np.zeros(6), "controls": ex.Box(-0.002, 0.002), "minimize": ex.Fuel()}
    return [
        ex.ControlProblem(system, initial=each, **common) for each in np.add(spread, [-1000, -8000, 500, 0, 1.5, 0])
    ]


def bench_solve_many(count: int = 10_000) -> bool:
    problems = rendezvous_problems(count)
    ex.solve(problems[0])
    print(f"{count:,} rendezvous problems, the start of the workers included")
    values = []
    for cores in (1, 2):
        began = time.perf_counter()
        with loky.ProcessPoolExecutor(cores, env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
            results = ex.solve_many(problems, pool, progress=False)
        seconds, optimal = time.perf_counter() - began, sum(each.status == "optimal" for each in results)
        print(
            f"  {cores} worker{'s' * (cores > 1)}: {seconds:.1f} s, {count / seconds:.0f} a second, {optimal:,} optimal"
        )
        values.append([each.value for each in results])
        del results
    return optimal == count and np.allclose(*values, rtol=1e-9)
