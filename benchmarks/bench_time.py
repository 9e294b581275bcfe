"""Least time against CasADi, the peak against one final time, and feedback against HiGHS."""

import gc
import time
import tracemalloc
import warnings

import numpy as np
from bench_control import highs_on_a_grid, one_step
from harness import Timing, best_of, case, compare, product
from scipy.interpolate import CubicHermiteSpline

import extremal as ex

STEPS = 200


def casadi_least_time(start, top_speed, truth):
    """Multiple shooting with exact steps and a free final time, from a smooth path that takes 1.2 times the least."""
    import casadi

    x, u, duration = casadi.SX.sym("x", 2, STEPS + 1), casadi.SX.sym("u", 1, STEPS), casadi.SX.sym("T")
    h, (q, v) = duration / STEPS, casadi.vertsplit(x[:, :-1])
    defects = casadi.vec(x[:, 1:] - casadi.vertcat(q + h * v + h**2 / 2 * u, v + h * u))
    program = {"x": casadi.veccat(x, u, duration), "f": duration, "g": defects}
    solver = casadi.nlpsol("peer", "ipopt", program, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    low, high = np.full((STEPS + 1, 2), -np.inf), np.tile([np.inf, top_speed], (STEPS + 1, 1))
    low[[0, -1]] = high[[0, -1]] = [start, [0, 0]]
    times = np.linspace(0, 1.2 * truth, STEPS + 1)
    path = CubicHermiteSpline(times[[0, -1]], [start[0], 0], [start[1], 0])
    given = {
        "x0": np.concatenate([np.column_stack([path(times), path(times, 1)]).ravel(), path(times[1:], 2), times[-1:]]),
        "lbx": np.concatenate([low.ravel(), -np.ones(STEPS), [0.1]]),
        "ubx": np.concatenate([high.ravel(), np.ones(STEPS), [np.inf]]),
    }
    return best_of(lambda _: float(solver(lbg=0, ubg=0, **given)["f"]), truth)


def against_casadi(name, start, top_speed, truth):
    ours, peer = product(case(f"time-and-limits/{name}"), truth), casadi_least_time(start, top_speed, truth)
    return compare(name, ours, f"CasADi + IPOPT, {STEPS} steps", peer, 1) and ours.error < peer.error


def bench_fastest_stop():
    return against_casadi("fastest-stop", [1, 2], np.inf, 2 + 12**0.5)


def bench_speed_limit():
    return against_casadi("speed-limit", [-10, 0], 2, 7.0)


def bench_peak():
    peak = product(case("time-and-limits/space-station-peak"), 0.000598784400798)
    at_the_end = product(case("control/space-station"), 0.000595038961393)
    return compare("space-station-peak", peak, "extremal on space-station", at_the_end, 0.1)


def closed_loop(problem, controller, step=0.01):
    """The time of each call, and the last state, under a random input disturbance of 1% of the control's range."""
    advance, x, seconds = np.hstack(one_step(problem, step)), np.array(problem.initial.lower), []
    noise = 0.01 * np.random.default_rng(0).normal(size=round(problem.end / step))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # near the end the disturbance cannot be undone
        for k, push in enumerate(noise):
            began = time.perf_counter()
            u = controller(k * step, x)
            seconds.append(time.perf_counter() - began)
            x = advance @ np.append(x, u + push)
    return np.array(seconds), x


def bench_controller():
    problem = ex.load(case("control/damper"))
    controller = ex.Controller(problem)
    closed_loop(problem, controller)
    seconds, x = closed_loop(problem, controller)
    ours = Timing(float(np.median(seconds)), float(np.linalg.norm(x) / np.linalg.norm(problem.initial.lower)))
    peer = highs_on_a_grid(problem, 10_000, 6.60204938506)
    met = compare("damper, median feedback call (its error is the final miss)", ours, "HiGHS, 10,000 steps", peer, 500)
    tracemalloc.start()
    held = []
    for _ in range(4):
        closed_loop(problem, controller)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    print(
        f"  99th percentile {np.percentile(seconds, 99) * 1e3:.3f} ms, worst {seconds.max() * 1e3:.1f} ms;"
        f" memory held grew by {(held[-1] - held[-2]) / len(seconds):.1f} bytes a call"
    )
    return met
