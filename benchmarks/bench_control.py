"""Linear control problems and polynomial running costs, beside grids solved by HiGHS, NumPy and IPOPT."""

import tracemalloc

import numpy as np
from harness import best_of, case, compare, product
from scipy.linalg import expm

import extremal as ex

DAMPER = 6.60204938506


def one_step(problem, step):
    """The matrices that take the state and a constant control to the state a step later."""
    A, B = (each.at(np.zeros(1))[0] for each in (problem.system.A, problem.system.B))
    whole = expm(step * np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]))
    return np.split(whole[: len(A)], [len(A)], axis=1)


def highs_on_a_grid(problem, steps, truth, solver="simplex", presolve="off"):
    """The least fuel from the condensed program, whose columns are built by doubling."""
    import highspy

    def solve(_):
        step, n = (problem.end - problem.start) / steps, problem.system.states
        transition, columns = one_step(problem, step)
        target = -np.linalg.matrix_power(transition, steps) @ problem.initial.lower
        while columns.shape[1] < steps:
            columns, transition = np.hstack([columns, transition @ columns]), transition @ transition
        highs, entries = highspy.Highs(), columns[:, :steps].T.ravel()
        for option, value in {"output_flag": False, "solver": solver, "presolve": presolve, "time_limit": 9.0}.items():
            highs.setOptionValue(option, value)
        highs.addRows(n, target, target, 0, [], [], [])
        starts, rows = np.arange(steps, dtype=np.int32) * n, np.tile(np.arange(n, dtype=np.int32), steps)
        highs.addCols(steps, np.full(steps, step), np.zeros(steps), np.ones(steps), len(entries), starts, rows, entries)
        highs.run()
        return highs.getObjectiveValue()

    return best_of(solve, truth)


def bench_damper():
    path = case("control/damper")
    ours = product(path, DAMPER)
    default, tuned = (highs_on_a_grid(ex.load(path), 10_000, DAMPER, presolve=each) for each in ("choose", "off"))
    met = compare("damper", ours, "HiGHS dual simplex, 10,000 steps, default options", default, 100)
    return compare("damper", ours, "the same with presolve off", tuned, 100) and met


def bench_damper_on_a_grid():
    path = case("control/damper")
    peers = {solver: highs_on_a_grid(ex.load(path), 100_000, DAMPER, solver) for solver in ("simplex", "ipm")}
    faster = min(peers, key=lambda solver: peers[solver].seconds)
    return compare("damper, grid=100000", product(path, DAMPER, grid=100_000), f"HiGHS {faster}", peers[faster], 20)


def bench_space_station():
    path, truth = case("control/space-station"), 0.000595038961393
    problem, steps = ex.load(path), 20_000

    def adjoint(_):
        transition, push = one_step(problem, problem.end / steps)
        costates = np.empty((steps + 1, len(transition)))
        costates[0], transition = problem.terminal.c, np.ascontiguousarray(transition.T)
        for k in range(steps):
            np.dot(transition, costates[k], out=costates[k + 1])
        pairs = (costates[:-1] @ push, problem.controls), (costates[-1], problem.initial)
        return sum(np.maximum(rates * box.lower, rates * box.upper).sum() for rates, box in pairs)

    return compare("space-station", product(path, truth), "20,000 adjoint steps in NumPy", best_of(adjoint, truth), 5)


def bench_quartic_pair():
    import casadi

    path, truth, steps = case("running-cost/quartic-pair"), 1.131193314374, 200
    system = ex.load(path).system
    A, B = system.A.constant, system.B.constant
    # A third state gathers the integral of x1 + x2, so that each step is exact.
    whole = expm(np.block([[A, np.zeros((2, 1)), B], [np.ones((1, 2)), np.zeros((1, 3))], [np.zeros((2, 5))]]) / steps)
    x, u = casadi.SX.sym("x", 2, steps + 1), casadi.SX.sym("u", 2, steps)
    moved = casadi.DM(whole[:3, :2]) @ x[:, :-1] + casadi.DM(whole[:3, 3:]) @ u
    both = u[0, :] + u[1, :]
    cost = casadi.sum2(moved[2, :] + (u[0, :] ** 4 + u[1, :] ** 4 + 3 * both**2 + 2 * both + 3) / steps)
    program = {"x": casadi.veccat(x, u), "f": cost, "g": casadi.veccat(x[:, 0], x[:, 1:] - moved[:2, :])}
    solver = casadi.nlpsol("peer", "ipopt", program, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    peer = best_of(lambda _: float(solver(x0=0, lbg=0, ubg=0)["f"]), truth)
    return compare("quartic-pair", product(path, truth), "CasADi + IPOPT, 200 steps", peer, 3)


def _time_and_memory(make, **options):
    seconds = product(make, 1.0, **options).seconds
    problem = make()
    tracemalloc.start()
    ex.solve(problem, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds * 1e3:.1f} ms, {peak / 1e6:.1f} MB", peak


def bench_growth():
    """Time and memory at the benchmarks' sizes, and at ten times those."""

    def longer(name, factor):
        path = case(name)
        return lambda: (problem := ex.load(path))._with(end=factor * problem.end)

    runs = {
        "damper, grid": [(longer("control/damper", 1), {"grid": grid}) for grid in (100_000, 1_000_000)],
        "damper, horizon": [(longer("control/damper", factor), {}) for factor in (1, 10, 100)],
        "space-station, horizon": [(longer("control/space-station", factor), {}) for factor in (1, 10)],
        "cube-root, horizon": [(longer("running-cost/cube-root", factor), {}) for factor in (1, 10)],
    }
    largest = 0
    for name, sizes in runs.items():
        found = [_time_and_memory(make, **options) for make, options in sizes]
        largest = max(largest, *(peak for _, peak in found))
        print(f"{name}, in steps of ten: {'; '.join(text for text, _ in found)}", flush=True)
    return largest < 500e6
