"""Seeded random control problems, each built around a known feasible motion."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

import extremal as ex

PLANTS = ["random", "chain", "swings", "unstable", "stiff", "varying", "uncontrollable", "twin"]
SETS = ["box", "box", "one-sided", "polytope", "ball", "ball-and-box", "wide"]
COSTS = ["fuel", "fuel", "linear", "thrust", "energy", "quartic", "mixed", "squares", "state"]
STARTS = ["point", "point", "box", "polytope", "ball"]
ENDS = ["point", "point", "some", "box", "repeated", "ball", "free"]


@dataclass
class Sample:
    problem: ex.ControlProblem
    kinds: tuple
    A: object
    B: np.ndarray
    units: np.ndarray


def _plant(rng, kind, n, m):
    A, B, horizon = rng.normal(size=(n, n)) / np.sqrt(n) - 0.3 * np.eye(n), rng.normal(size=(n, m)), rng.uniform(2, 6)
    if kind in ("chain", "twin"):
        A, B = np.eye(n, k=1), np.eye(n)[:, ::-1][:, np.arange(m) % n]
        if kind == "twin":
            A[n // 2 - 1, n // 2] = 0
            B[:, -1] = np.eye(n)[n // 2 - 1]
    elif kind == "swings":
        A, horizon = 2 * (A - A.T), 3 * horizon
    elif kind == "unstable":
        A, horizon = A + A.T + np.eye(n), 3 * horizon
    elif kind == "stiff":
        fast = 10 ** rng.uniform(3, 7)
        A[0], B[0] = fast * (A[0] * 0.3 - np.eye(n)[0]), fast * B[0]
    elif kind == "uncontrollable":
        A[-1, :-1], B[-1] = 0, 0
        turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
        A, B = turn @ A @ turn.T, turn @ B
    elif kind == "varying":
        base, wave, jump = A, rng.normal(size=(n, n)) / n, rng.uniform(0, horizon)
        return (lambda t: base + wave * (np.sin(2 * t) + (t > jump))), B, horizon
    return A, B, horizon


def _cost(rng, kind, n, m, units, far):
    if kind == "squares":
        rows = rng.normal(size=(rng.integers(1, n + 1), n)) / units
        aim = rows @ (far * units * rng.normal(size=n))
        return ex.Quadratic(rows.T @ rows, -2 * aim @ rows, aim @ aim) + ex.Fuel(rng.choice([0, 0.3]))
    quartic = ex.PolynomialCost({tuple(4 * row): 1 for row in np.eye(m, dtype=int)})
    root = rng.normal(size=(m, m))
    return {
        "fuel": ex.Fuel(rng.choice([1.0, 1.0, 3.0], m)),
        "linear": ex.Linear(rng.normal(size=n) / units),
        "thrust": ex.Thrust(),
        "energy": ex.Energy(root @ root.T + 0.1 * np.eye(m)),
        "quartic": quartic,
        "mixed": quartic + ex.Energy(root @ root.T) + ex.Fuel(lambda t: 1 + 0.1 * t),
        "state": ex.Fuel() + ex.LinearCost(state=rng.normal(size=n) / units),
    }[kind]


def random_control(seed, plants=PLANTS, sets=SETS, costs=COSTS, starts=STARTS, ends=ENDS, rescale=None, beyond=False):
    """With `beyond`, the target is moved far from the known motion."""
    rng = np.random.default_rng(seed)
    kinds = plant, shape, cost, start, end = tuple(
        str(rng.choice(each)) for each in (plants, sets, costs, starts, ends)
    )
    n, m = int(rng.integers(2, 6)), int(rng.integers(1, 4))
    A, B, horizon = _plant(rng, plant, n, m)
    at = A if callable(A) else lambda t: A
    x0, phase = rng.normal(size=n) * rng.choice([0, 1, 1]), rng.uniform(0, 6, m)
    strength = rng.choice([0.25, 0.25, 0.01])

    def force(t):
        return B @ (strength * (np.sin(t + phase) + (shape == "one-sided")))

    if plant == "unstable":
        # The bounded motion under this force, mode by mode.
        rates, modes = np.linalg.eigh(A)
        pushes = modes.T @ B * strength
        swing = pushes @ np.exp(1j * phase) / (1j - rates)
        level = -pushes.sum(axis=1) / rates * (shape == "one-sided")
        x0, xT = (modes @ ((swing * np.exp(1j * t)).imag + level) for t in (0, horizon))
    else:
        options = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-14}
        xT = solve_ivp(lambda t, x: at(t) @ x + force(t), (0, horizon), x0, **options).y[:, -1]
    far, spread = abs(xT).max() + 0.1, rng.uniform(-6, 6, n)
    xT = xT + beyond * 30 * far * rng.normal(size=n)
    units = (
        10**spread
        if (rng.random() < 0.3 if rescale is None else rescale) and "ball" not in (start, end)
        else np.ones(n)
    )

    rows, some = rng.normal(size=(3, n)), rng.normal(size=(max(n - 2, 1), n))
    twice = np.vstack([some, 2 * some[0], some.sum(axis=0)])
    near = ex.Box((x0 - 0.1) * units, (x0 + 0.05) * units)
    initial = {
        "point": x0 * units,
        "box": near,
        "polytope": [near, ex.Polytope(rows / units, rows @ x0 + 0.02, A_eq=some[:1] / units, b_eq=some[:1] @ x0)],
        "ball": ex.Ball(x0, 0.1),
    }[start]
    final = {
        "point": xT * units,
        "some": ex.Polytope(rows / units, rows @ xT + 0.05, A_eq=some / units, b_eq=some @ xT),
        "box": ex.Box((xT - 0.02 * far) * units, np.where(rng.random(n) < 0.5, np.inf, (xT + 0.02 * far) * units)),
        "repeated": ex.Polytope(A_eq=twice / units, b_eq=twice @ xT),
        "ball": ex.Ball(xT, 0.05 * far),
        "free": None,
    }[end]
    controls = {
        "box": ex.Box(-1, rng.uniform(0.5, 2, m)),
        "one-sided": ex.Box(0, 1),
        "polytope": ex.Polytope(np.vstack([np.ones(m), rng.normal(size=(2, m)) / 2]), 0.8 * np.ones(3), low=-1, high=1),
        "ball": ex.Ball(0, 1),
        "ball-and-box": [ex.Ball(0, 1), ex.Box(-0.6, 0.8)],
        "wide": None if cost in ("energy", "quartic", "mixed") else ex.Box(-300, 300),
    }[shape]
    scaled = (lambda t: units[:, None] * A(t) / units) if callable(A) else units[:, None] * A / units
    problem = ex.ControlProblem(
        ex.LinearSystem(scaled, units[:, None] * B),
        horizon=horizon,
        initial=initial,
        final=final,
        controls=controls,
        minimize=_cost(rng, cost, n, m, units, far),
    )
    return Sample(problem, (*kinds, n, m, units.max() > 1 or units.min() < 1), at, B, units)
