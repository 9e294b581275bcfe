"""SCIP, for nonconvex programs. Its tolerances are absolute, so every variable and constraint is scaled first."""

import ctypes
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Literal, NamedTuple

import numpy as np
import pyscipopt as scip
from scipy import sparse

from extremal.engines.frame import Frame
from extremal.model.arrays import Array, Matrix
from extremal.model.constraints import CurvedConstraint
from extremal.model.entrywise import Algebra
from extremal.model.functions import Function, Root
from extremal.model.region import Region
from extremal.model.run import Run

_SETTINGS = {
    "misc/catchctrlc": False,
    "limits/memory": 700,
    "limits/maxsol": 5,
    "numerics/feastol": 1e-7,  # any less, and its simplex solver writes warnings to the terminal
    "propagating/obbt/dualfeastol": 1e-7,
    "expr/pow/expandmaxexponent": 1,  # multiplying out would hide that a square is not negative
    "constraints/nonlinear/tightenlpfeastol": False,
    # These would cut off points near a pole without saying so.
    "expr/log/minzerodistance": 0.0,
    "expr/pow/minzerodistance": 0.0,
    # These push a variable to where a root or a logarithm has no value, and then call the problem infeasible.
    "misc/allowstrongdualreds": False,
    "constraints/nonlinear/checkvarlocks": "d",
    "nlhdlr/quotient/enabled": False,  # its cuts are wrong across a pole
    # The caller has run local searches already, and each of these can hold up an interrupt for seconds.
    "heuristics/multistart/freq": -1,
    "heuristics/nlpdiving/freq": -1,
    "heuristics/mpec/freq": -1,
}
_EVENTS = scip.SCIP_EVENTTYPE
_FAR = 1e15

# SCIP prints its errors even when told to be quiet, and PySCIPOpt has no switch for that. They still raise.
with suppress(OSError, AttributeError):
    ctypes.CDLL(scip.scip.__file__).SCIPmessageSetErrorPrinting(None, None)


class ScipAnswer(NamedTuple):
    """The engine's word. No point passes `bound`; "exhausted" means that it ran to the end of its search."""

    ending: Literal["exhausted", "enough", "stopped", "failed"]
    bound: float
    points: list[Array]
    nodes: int


_FAILURE = ScipAnswer("failed", np.inf, [], 0)


class ScipModel(Algebra):
    """One solve over a region. `typical` is a point at which each constraint's terms have their usual size.

    Variables and constraints are made of the order of `zoom`, so a larger zoom means tighter tolerances.
    """

    def __init__(self, region: Region, frame: Frame, typical: Array, zoom: float) -> None:
        frame = frame._replace(scale=frame.scale / zoom)
        self.model, self.frame, self.zoom = scip.Model(), frame, zoom
        self.refused = False
        self.model.hideOutput()
        self.model.setParams(_SETTINGS)
        ends = (np.array([frame.lower, frame.upper]) - frame.origin) / frame.scale
        self.z = [self.model.addVar(lb=_side(low), ub=_side(high)) for low, high in ends.T]
        self._add_rows(region)
        for constraint in region.curved:
            self._add_curved(constraint, typical)

    def set_objective(self, terms: Sequence[tuple[float, Function]], constant: float) -> None:
        """Maximise the constant plus the weighted functions."""
        height = self.model.addVar(lb=None)
        parts = [weight * self.of(function) for weight, function in terms if weight]
        self._constrain(self.total([*parts, constant, -height]), 0.0, np.inf)
        self.model.setObjective(height, "maximize")

    def solve(
        self,
        run: Run,
        cutoff: float = -np.inf,
        gap: float = 0.0,
        enough: float = np.inf,
        most_nodes: int = -1,
        watch: Callable[[float, int], None] | None = None,
    ) -> ScipAnswer:
        """Ignore points below `cutoff`; stop at a point above `enough`, or when the bound is within `gap` of one."""
        model = self.model
        if self.refused or not gap < _FAR:
            return _FAILURE
        model.setParams({"limits/time": min(run.seconds_left, 1e19), "limits/absgap": gap})
        model.setParam("limits/totalnodes", most_nodes)
        if np.isfinite(cutoff):
            model.setObjlimit(cutoff)
        watcher = _Watcher(run, enough, watch)
        model.includeEventhdlr(watcher, "watcher", "reports progress and stops the search")
        try:
            with _deferred_interrupt(watcher):
                model.optimizeNogil()
            return self._answer(cutoff, watcher.satisfied)
        except Exception:  # PySCIPOpt raises nothing more specific
            return _FAILURE
        finally:
            model.freeProb()

    def _answer(self, cutoff: float, satisfied: bool) -> ScipAnswer:
        model, frame, status = self.model, self.frame, self.model.getStatus()
        scaled = [np.array([model.getSolVal(found, z) for z in self.z]) for found in model.getSols()]
        points = [np.clip(frame.origin + frame.scale * z, frame.lower, frame.upper) for z in scaled]
        if status in ("unbounded", "inforunbd"):
            return ScipAnswer("failed", np.inf, points, model.getNTotalNodes())
        bound = cutoff if status == "infeasible" else max(cutoff, _bound_of(model))
        finished = status in ("optimal", "infeasible", "gaplimit")
        ending: Any = "exhausted" if finished else "enough" if satisfied else "stopped"
        return ScipAnswer(ending, bound, points, model.getNTotalNodes())

    def _add_rows(self, region: Region) -> None:
        rows = sparse.csr_array(region.matrix)
        offsets = rows @ self.frame.origin
        for i, (low, high) in enumerate(zip(region.low - offsets, region.high - offsets, strict=True)):
            span = slice(rows.indptr[i], rows.indptr[i + 1])
            columns = rows.indices[span]
            entries = rows.data[span] * self.frame.scale[columns]
            # Halfway, in ratio, between the largest and the smallest entry, so that neither is lost.
            sizes = abs(entries) if len(columns) else np.ones(1)
            unit = max(np.sqrt(sizes.max() * sizes.min()), 1e-4 * sizes.max())
            self._constrain(self._linear(entries / unit, columns), low / unit, high / unit)

    def _add_curved(self, constraint: CurvedConstraint, typical: Array) -> None:
        function, low, high = constraint.function, constraint.low, constraint.high
        if isinstance(function, Root):
            low, high = (low, high) if function.sign > 0 else (-high, -low)
            function, low, high = function.inner, max(low, 0.0) ** 2, high * abs(high)
        sizes = [function.term_size(typical), *(abs(side) for side in (low, high))]
        unit = (max((size for size in sizes if size < np.inf), default=0.0) or 1.0) / (3 * self.zoom)
        self._constrain(self.total([self.of(function)]) * (1 / unit), low / unit, high / unit)

    def _constrain(self, expression: Any, low: float, high: float) -> None:
        if low > -np.inf or high < np.inf:
            # Both sides at once: a chained comparison would move the constant term to one side only.
            sides = (float(side) if np.isfinite(side) else None for side in (low, high))
            try:
                self.model.addCons(scip.ExprCons(expression, *sides))
            except Exception:  # a coefficient beyond its range; PySCIPOpt raises nothing more specific
                self.refused = True

    def _linear(self, entries: Array, columns: Any) -> Any:
        return scip.quicksum(entry * self.z[j] for entry, j in zip(entries.tolist(), columns, strict=True))

    def _named(self, expression: Any) -> Any:
        """A new variable that equals the expression, so that using it twice does not copy it."""
        variable = self.model.addVar(lb=None)
        self._constrain(self.total([expression, -variable]), 0.0, 0.0)
        return variable

    def variable(self, index: int) -> Any:
        return float(self.frame.scale[index]) * self.z[index] + float(self.frame.origin[index])

    def quadratic(self, A: Matrix | None, b: Array, k: float) -> Any:
        origin, scale = self.frame.origin, self.frame.scale
        bent = np.zeros(len(b)) if A is None else A @ origin
        slope = (2 * bent + b) * scale
        terms = [float((bent + b) @ origin + k), self._linear(slope[slope != 0], np.flatnonzero(slope))]
        if A is not None:
            upper = sparse.triu(sparse.coo_array(A))
            entries = np.where(upper.row == upper.col, 1, 2) * upper.data * scale[upper.row] * scale[upper.col]
            pairs = zip(entries.tolist(), upper.row.tolist(), upper.col.tolist(), strict=True)
            terms += [entry * self.z[i] * self.z[j] for entry, i, j in pairs if entry]
        return scip.quicksum(terms)

    def power(self, base: Any, exponent: float) -> Any:
        return scip.scip.buildGenExprObj(base) ** exponent

    def call(self, name: str, argument: Any) -> Any:
        if name != "step":
            return abs(argument) if name == "abs" else getattr(scip, name)(argument)
        on, value = self.model.addVar(vtype="B"), self._named(argument)
        self.model.addConsIndicator(-value <= 0, on)
        self.model.addConsIndicator(value <= 0, on, activeone=False)
        return on

    def greater(self, left: Any, right: Any) -> Any:
        return self._named(super().greater(left, right))

    def total(self, terms: list[Any]) -> Any:
        general = [term for term in terms if isinstance(term, scip.scip.GenExpr)]
        return sum(general, scip.quicksum(term for term in terms if not isinstance(term, scip.scip.GenExpr)))


class _Watcher(scip.Eventhdlr):  # type: ignore[misc]
    """Runs often during a solve, which also gives Python's signal handlers their turn."""

    def __init__(self, run: Run, enough: float, watch: Callable[[float, int], None] | None) -> None:
        self.run, self.enough, self.watch = run, enough, watch
        self.interrupted, self.satisfied, self.reported = False, False, time.perf_counter()

    def eventinit(self) -> None:
        events = _EVENTS.NODESOLVED | _EVENTS.BESTSOLFOUND | _EVENTS.ROWADDEDLP | _EVENTS.PRESOLVEROUND
        self.model.catchEvent(events, self)

    def eventexec(self, event: Any) -> None:
        model, kind = self.model, event.getType()
        self.satisfied |= kind == _EVENTS.BESTSOLFOUND and model.getSolObjVal(model.getBestSol()) > self.enough
        if self.satisfied or self.interrupted or self.run.expired:
            model.setParam("limits/time", 0.0)  # unlike interruptSolve, this is allowed at every stage
        elif self.watch and kind & _EVENTS.NODESOLVED and time.perf_counter() > self.reported + 0.1:
            self.reported = time.perf_counter()
            self.watch(_bound_of(model), model.getNTotalNodes())


@contextmanager
def _deferred_interrupt(watcher: _Watcher) -> Iterator[None]:
    """SCIP would swallow a KeyboardInterrupt raised in a callback, so it is raised once SCIP has stopped."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: setattr(watcher, "interrupted", True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if watcher.interrupted:
        raise KeyboardInterrupt


def _bound_of(model: Any) -> float:
    bound = float(model.getDualbound())
    return bound if bound < _FAR else np.inf


def _side(limit: float) -> float | None:
    return float(limit) if abs(limit) < _FAR else None
