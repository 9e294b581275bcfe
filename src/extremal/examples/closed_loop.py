"""Bring two coupled masses to rest under a disturbance: `python -m extremal.examples.closed_loop`.

The control that was optimal at the start is applied blindly, and then the controller is asked anew at every step.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

import extremal as ex
from extremal.model.arrays import Array

A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [0.1, -1.01, 0, 0]])
B = np.array([[0], [0], [1], [0]])
START, HORIZON, STEP = np.array([0.1, 0.25, 2, 1]), 25.0, 0.01


def simulate(control: Callable[[float, Array], Array]) -> tuple[float, float]:
    """The fuel used and the distance from rest at the end, with a gust that the model does not know of."""
    advance, x, fuel = expm(STEP * np.block([[A, B], [np.zeros((1, 5))]]))[:4], START, 0.0
    for t in np.arange(0, HORIZON, STEP):
        u, gust = control(t, x), 0.1 * np.sin(0.8 * t) * (t < 10)
        x, fuel = advance @ np.append(x, u + gust), fuel + STEP * float(u[0])
    return fuel, float(np.linalg.norm(x))


def main() -> None:
    problem = ex.ControlProblem(
        ex.LinearSystem(A, B), horizon=HORIZON, initial=START, final=0, controls=ex.Box(0, 1), minimize=ex.Fuel()
    )
    planned, controller = ex.solve(problem), ex.Controller(problem, hold=STEP)
    print("open loop:   fuel {:.4f}, misses by {:.1e}".format(*simulate(lambda t, x: planned.control(t))))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # in the last seconds a tiny miss can no longer be undone
        print("closed loop: fuel {:.4f}, misses by {:.1e}".format(*simulate(controller)))
    print(f"last call:   {controller.message}")


if __name__ == "__main__":
    main()
