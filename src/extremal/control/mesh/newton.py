"""Minimise a cost that is not quadratic over the constraints of a mesh, through a sequence of quadratic programs."""

import numpy as np

from extremal.control.mesh.cones import ConeProgram, Quadric
from extremal.control.mesh.convexity import has_convex_final_cost
from extremal.control.mesh.objective import CurvedTerms
from extremal.engines.clarabel import ConeAnswer
from extremal.model.arrays import Array
from extremal.model.run import Run

_MOST_NEWTON_STEPS = 40
_MOST_TANGENTS = 150


class Tangents:
    """A final cost with a kink, as the greatest of its tangents. Their multipliers mix them into a subgradient."""

    def __init__(self, program: ConeProgram, curved: CurvedTerms) -> None:
        assert curved.terminal
        self.program, self.curved, self.terminal = program, curved, curved.terminal
        self.columns = np.append(curved.pieces.state_columns[-1], program.new_variables(1))
        self.places: list[Array] = []
        self.maps: list[Array] = []
        self.rows: list[int] = []
        self.size = 0.0

    def add(self, places: Array) -> None:
        scale, sign = self.curved.pieces.scales.x, self.curved.sign
        with np.errstate(all="ignore"):
            planes = [
                (x, sign * scale * self.terminal.gradient(x * scale), sign * self.terminal(x * scale)) for x in places
            ]
        planes = [plane for plane in planes if np.isfinite(plane[1]).all() and np.isfinite(plane[2])]
        self.size = self.size or float(np.median([abs(slope).max() for _, slope, _ in planes] or [1.0])) or 1.0
        for x, slope, value in planes:
            self.maps.append(np.append(slope, [-self.size, value - slope @ x]) / self.size)
            self.rows.append(
                self.program.require("nonnegative", self.maps[-1][None, None], self.columns[None]).rows.start
            )
            self.places.append(x * scale)

    def shortfall(self, point: Array) -> float:
        x = point[self.columns[:-1]] * self.curved.pieces.scales.x
        return float(self.curved.sign * self.terminal(x) / self.size - point[self.columns[-1]])

    def mixture(self, dual: Array) -> tuple[Array, Array]:
        weights = dual[self.rows] * (dual[self.rows] > 1e-14 * self.size)
        return np.array(self.places)[weights > 0], weights[weights > 0] / weights.sum()


def minimize(
    program: ConeProgram, terms: list[Quadric], curved: CurvedTerms, guess: Array | None, run: Run
) -> tuple[ConeAnswer, Tangents | None]:
    """Solve the program; by Newton's method about `guess` if it is not quadratic, and by tangents at a kink."""
    point = np.zeros(program.size)
    if not curved.exact:
        # Without a guess, zero is avoided: a cost that is not convex may be stationary there.
        point[: curved.pieces.size] = 0.1 if guess is None else guess
    answer = program.minimize(terms + curved.models(point, 1.0 if guess is None else 1e-4), run)
    if curved.exact or answer.status != "solved":
        return answer, None
    answer = _newton(program, terms, curved, answer, run)
    if (
        answer.status != "solved"
        or curved.final_model_fits(answer.x)
        or not has_convex_final_cost(curved.pieces.task.problem)
    ):
        return answer, None
    tangents, n = Tangents(program, curved), curved.pieces.task.n
    around = np.vstack([np.eye(n), -np.eye(n), np.ones(n), -np.ones(n)])
    last = answer.x[tangents.columns[:-1]]
    tangents.add(np.vstack([last + radius * around for radius in (1.0, 1e-2, 1e-4)]))
    terms = [*terms, Quadric(tangents.columns[None, -1:], np.array([[tangents.size]]))]
    for left in reversed(range(_MOST_TANGENTS)):
        before = np.append(answer.x, 0.0)[: program.size]
        answer = program.minimize(terms + curved.models(before, 0.0)[1:], run)
        if answer.status != "solved":
            break
        moved = abs(answer.x - before)[: curved.pieces.size].max() * bool(curved.polynomial)
        if (tangents.shortfall(answer.x) < 1e-11 and moved < 1e-5) or run.expired or not left:
            break
        tangents.add(answer.x[tangents.columns[None, :-1]])
    return answer, tangents


def _newton(
    program: ConeProgram, terms: list[Quadric], curved: CurvedTerms, answer: ConeAnswer, run: Run
) -> ConeAnswer:
    def objective(at: Array) -> float:
        return float(np.nan_to_num(curved.value(at) + sum(term.at(at) for term in terms), nan=np.inf))

    point, moved, short_steps = answer.x, 0.03, 0
    for _ in range(_MOST_NEWTON_STEPS):
        found = program.minimize(terms + curved.models(point, min(1.0, 0.1 * moved**2)), run)
        if found.status != "solved":
            return found if found.status == "unbounded" else answer
        answer, step, before = found, found.x - point, objective(point)
        share = min((2.0**-halvings for halvings in range(12)), key=lambda share: objective(point + share * step))
        point, moved = point + share * step, float(abs(step[: curved.pieces.size]).max())
        short_steps += share < 0.2
        settled = moved < 1e-8 or (moved < 1e-4 and before - objective(point) <= 1e-14 * abs(before))
        if settled or short_steps > 6 or run.expired:
            break
    return answer
