"""A bounded regulator with 12 states beside CasADi and python-control, and its growth with the horizon."""

import tracemalloc

import numpy as np
from harness import Timing, best_of, compare, product
from scipy import linalg

import extremal as ex

MASSES, HORIZON, BOUND, EFFORT = 6, 10.0, 0.5, 0.5


def chain() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Six masses joined by springs, of which three are pushed."""
    springs = 2 * np.eye(MASSES) - np.eye(MASSES, k=1) - np.eye(MASSES, k=-1)
    A = np.block([[0 * springs, np.eye(MASSES)], [-springs, -0.05 * springs]])
    B = np.vstack([np.zeros((MASSES, 3)), np.eye(MASSES)[:, ::2]])
    return A, B, np.append([1.0, -0.5, 0.8, 0.0, -1.0, 0.6], np.zeros(MASSES))


def regulator(horizon: float = HORIZON, reference=None) -> ex.ControlProblem:
    A, B, start = chain()
    cost = ex.Tracking(1.0, reference) + ex.Energy(EFFORT)
    return ex.ControlProblem(
        ex.LinearSystem(A, B), horizon=horizon, initial=start, controls=ex.Box(-BOUND, BOUND), minimize=cost
    )


def optimum() -> float:
    """The product's own value, but only once `verify` has recomputed a bound within 1e-11 of it."""
    result = ex.solve(regulator(), tol=1e-11)
    if result.status != "optimal" or not ex.verify(regulator(), result).ok:
        raise RuntimeError(result.message)
    return result.value


def with_casadi(steps: int, truth: float) -> Timing:
    """A control that is linear on each step, with the motion and the cost exact. Building the solver is not timed."""
    import casadi

    A, B, start = chain()
    n, m, h = *B.shape, HORIZON / steps
    grown = np.zeros((n + 2 * m, n + 2 * m))
    grown[:n, :n], grown[:n, n : n + m], grown[n : n + m, n + m :] = A, B, np.eye(m) / h
    weights = np.diag(np.repeat([1.0, EFFORT, 0.0], [n, m, m]))
    both = linalg.expm(np.block([[-grown.T, weights], [0 * grown, grown]]) * h)
    motion = both[len(grown) :, len(grown) :]
    cost = motion.T @ both[: len(grown), len(grown) :]

    x, u = casadi.MX.sym("x", n, steps + 1), casadi.MX.sym("u", m, steps + 1)
    z = casadi.vertcat(x[:, :-1], u[:, :-1], u[:, 1:] - u[:, :-1])
    program = {"x": casadi.veccat(x, u), "f": casadi.dot(z, cost @ z), "g": casadi.vec(x[:, 1:] - motion[:n] @ z)}
    constant = dict.fromkeys(("hessian_constant", "jac_c_constant", "jac_d_constant"), "yes")
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "mu_strategy": "adaptive", **constant}
    solver = casadi.nlpsol("regulator", "ipopt", program, {"ipopt": options, "print_time": False})
    room = np.append(np.full(n * steps, np.inf), np.full(m * (steps + 1), BOUND))
    return best_of(
        lambda _: float(solver(lbx=np.append(start, -room), ubx=np.append(start, room), lbg=0, ubg=0)["f"]), truth
    )


def with_python_control(points: int, truth: float) -> Timing:
    import control
    from control import optimal

    A, B, start = chain()
    system = control.ss(A, B, np.eye(len(A)), 0)
    cost = optimal.quadratic_cost(system, np.eye(len(A)), EFFORT * np.eye(3))
    bounds = optimal.input_range_constraint(system, np.full(3, -BOUND), np.full(3, BOUND))
    times = np.linspace(0, HORIZON, points)
    return best_of(lambda _: optimal.solve_ocp(system, times, start, cost, [bounds], print_summary=False).cost, truth)


def bench_bounded_regulator() -> bool:
    """CasADi's steps are doubled until its error is 1e-8. python-control cannot get there, so it runs a coarse grid."""
    truth = optimum()
    ours, steps = product(regulator, truth), 100
    while (peer := with_casadi(steps, truth)).error > 1e-8 and steps < 6400:
        steps *= 2
    name = "bounded regulator, 12 states"
    met = compare(name, ours, f"CasADi + IPOPT, {steps} steps", peer, 1)
    return compare(name, ours, "python-control, 20 points", with_python_control(20, truth), 1) and met


def bench_growth_with_the_horizon() -> bool:
    """A moving reference keeps the bounds busy from start to end."""

    def reference(t: float) -> np.ndarray:
        return np.append(np.full(MASSES, 0.8 * np.sin(t)), np.zeros(MASSES))

    print("bounded tracking, 12 states")
    rates = []
    for horizon in (20, 40, 80, 160):
        timing = product(lambda horizon=horizon: regulator(horizon, reference), 1.0)
        tracemalloc.start()
        ex.solve(regulator(horizon, reference))
        memory = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rates.append((timing.seconds / horizon, memory / horizon))
        print(f"  horizon {horizon}: {timing.seconds * 1e3:.0f} ms, {memory:.1f} MB", flush=True)
    linear = bool((np.array(rates[-1]) <= 2 * np.array(rates[0])).all())
    print(f"  time and memory per unit of horizon stay within a factor of 2: {'met' if linear else 'MISSED'}")
    return linear
