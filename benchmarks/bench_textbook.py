"""The exact methods have no peer, so each is held to a number of seconds."""

import numpy as np
from harness import Timing, case, product

import extremal as ex

EXAMPLES = {
    "stationary": -2,
    "lagrange": 820 / 9,
    "kkt": 277 / 13,
    "graphical": 36,
    "wolfe": 409 / 128,
    "beale": 25 / 6,
    "charnes-cooper": -51 / 40,
}


def _within(name: str, timing: Timing, seconds: float) -> bool:
    met = timing.seconds <= seconds
    verdict = f"target {seconds:g} s: {'met' if met else 'MISSED'}"
    print(f"{name}\n  extremal: {timing.seconds * 1e3:.1f} ms, error {timing.error:.0e}; {verdict}", flush=True)
    return met


def bench_examples() -> bool:
    timings = {
        method: product(case(f"textbook/{method}"), truth, method=method, explain=True)
        for method, truth in EXAMPLES.items()
    }
    met = [_within(f"{method}, with its steps", timing, 1) for method, timing in timings.items()]
    return all(met)


def bench_twenty_variables() -> bool:
    def make() -> ex.Program:
        generator = np.random.default_rng(1)
        factor, A = generator.integers(-5, 6, (20, 20)), generator.integers(-9, 10, (10, 20))
        objective = ex.Quadratic(factor.T @ factor, generator.integers(-300, 300, 20))
        return ex.Program(minimize=objective, over=ex.Polytope(A, A.sum(axis=1) / 2 + 1, low=0))

    truth = ex.solve(make()).value
    met = [_within(f"{m}, 20 variables and 10 rows", product(make, truth, method=m), 3) for m in ("wolfe", "beale")]
    return all(met)
