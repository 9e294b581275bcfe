"""The closing steps of a control solve, for `explain`."""

from itertools import pairwise

from extremal.control.reduced.reduction import Reduction
from extremal.control.reduced.solution import Solution
from extremal.model.outcome import Trajectory
from extremal.model.run import Run, Table

_MOST_ARCS = 40


def record_laws(reduction: Reduction, solution: Solution, path: Trajectory, run: Run) -> None:
    problem = reduction.equations.problem
    if reduction.by_flow:
        _record_flow(reduction, solution, run)
    run.record(
        "Maximum principle",
        "The costate puts a price on each control at each time. No admissible control can beat the one that is "
        "cheapest at those prices, which gives the bound.",
        {"initial costate": path.costate(path.control.breaks[:1])[0] if path.costate else None},
    )
    edges = [problem.start, *path.control.jumps().tolist(), problem.end]
    arcs = [[start, end, *path.control((start + end) / 2)] for start, end in pairwise(edges)]
    text = "The control at the middle of each arc between switches"
    text += f" (the first {_MOST_ARCS} of {len(arcs)})." if len(arcs) > _MOST_ARCS else "."
    run.record("Arcs", text, table=Table(["from", "to", *problem.source.control_names], arcs[:_MOST_ARCS]))


def _record_flow(reduction: Reduction, solution: Solution, run: Run) -> None:
    from extremal.control.laws.backward_flow import FlowLaw

    for law, weights in zip(reduction.laws, reduction.weights, strict=True):
        if isinstance(law, FlowLaw):
            rates = solution.prices @ weights(weights.breaks[:1])
            law.choose(rates, abs(rates))
            if law.ball:
                text = f"At the first time, every minimiser lies within {law.ball * law.size.max():.4g} of zero."
            else:
                text = "The terms of highest degree give no ball that holds the minimisers, and the flow needs none."
            for rho, u in law.trace:
                run.record("Backward flow", f"{text} The path u(rho) ends at the minimiser.", {"rho": rho, "u": u})
