"""A ratio of the final state, proved global, against one local solve by direct transcription."""

import numpy as np
from harness import best_of, case, compare, product
from scipy.linalg import expm

OSCILLATOR = 0.47438435174


def bench_ratio_oscillator() -> bool:
    """The peer has exact steps, exact derivatives and its set-up for free, and starts from u = 0."""
    ours = product(case("control/ratio-oscillator"), OSCILLATOR)
    import casadi

    steps = 200
    step = expm(np.array([[0, 1, 0], [-1, -0.1, 1], [0, 0, 0]]) * 10 / steps)[:2]
    x, u = casadi.SX.sym("x", 2, steps), casadi.SX.sym("u", 1, steps)
    before = casadi.horzcat(casadi.DM([1, 0]), x[:, :-1])
    q, v = x[0, -1], x[1, -1]
    program = {
        "x": casadi.veccat(x, u),
        "f": -(q**2 + 1.2 * v**2) / (100 + 3 * v - q**2 - v**2),
        "g": casadi.vec(x - casadi.DM(step) @ casadi.vertcat(before, u)),
    }
    solver = casadi.nlpsol("solver", "ipopt", program, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    limits = np.append(np.full(2 * steps, np.inf), np.ones(steps))
    coasting = np.array([np.linalg.matrix_power(step[:, :2], k)[:, 0] for k in range(1, steps + 1)])
    start = np.append(coasting, np.zeros(steps))

    def run(_: None) -> float:
        return -float(solver(x0=start, lbx=-limits, ubx=limits, lbg=0, ubg=0)["f"])

    return compare("ratio-oscillator, proved", ours, "CasADi + IPOPT, 200 steps", best_of(run, OSCILLATOR), 5)
