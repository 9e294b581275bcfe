"""Recognise a program in which a local optimum is global, and run the fastest method that is sound for it."""

from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import sparse

from extremal.model.conic.affine import NotConvex
from extremal.model.conic.posed import Posed
from extremal.model.curvature import is_convex
from extremal.model.definite import sum_is_semidefinite
from extremal.model.functions import Formula, Quadratic, Ratio, Smooth
from extremal.model.outcome import Outcome
from extremal.model.program import Program
from extremal.model.run import Run
from extremal.programs.convex.charnes_cooper import CharnesCooper
from extremal.programs.convex.dense import solve_densely
from extremal.programs.convex.descent import descend
from extremal.programs.convex.dinkelbach import Dinkelbach
from extremal.programs.convex.incumbent import Incumbent
from extremal.programs.convex.infeasible import conflict, crossed_bounds
from extremal.programs.convex.levels import Levels, padded
from extremal.programs.convex.smooth import SmoothNewton
from extremal.programs.convex.starts import some_point
from extremal.programs.convex.threads import suitable_threads
from extremal.programs.convex.unattained import fading_limit
from extremal.programs.convex.unbounded import endless_ray, pole
from extremal.programs.convex.vanishing import vanishing_limit
from extremal.programs.denominator import Sign, cheap_sign, searched_sign

_MOST_ROUNDING = 1e-4  # how far below zero, against the diagonal, an eigenvalue may be put down to rounded data
_FEW = 100  # variables, beyond which several quadratic programs cost less than one cone program
_TROUBLE = "rounding kept the multipliers from proving more"


def solve_convex(problem: Program, method: str, run: Run) -> Outcome | None:
    """None if the program is not shown to be convex, or a ratio that becomes so."""
    with suppress(NotConvex), np.errstate(all="ignore"):
        best = crossed_bounds(problem.region) or _begin(problem, method, run)
        if not isinstance(best, Incumbent):
            return best
        with suitable_threads(problem.size):
            return _descend(best) if method == "conditional-gradient" else _solve(best, method)
    return None


def _solve(best: Incumbent, method: str) -> Outcome | None:
    posed = best.posed
    if any(isinstance(part, Smooth) for part in posed.parts):
        return _smooth(best, method)
    if method == "auto" and (name := solve_densely(best)) and (best.precise or best.run.expired):
        return best.outcome(name)
    if not _may_be_convex(posed):
        return None if posed.is_ratio else _nearly_convex(best)
    return _ratio(best, method) if posed.is_ratio else _whole(best)


def _begin(problem: Program, method: str, run: Run) -> Incumbent | Outcome | None:
    """Settle the denominator's sign. A search for it is left to the global methods if they will run anyway."""
    if not isinstance(problem.objective, Ratio):
        return Incumbent(Posed(problem), run)
    with suitable_threads(problem.size):
        sign: Sign | Outcome | None = cheap_sign(problem)
    if sign is None:
        if method != "conditional-gradient" and not any(_may_be_convex(Posed(problem, each)) for each in (1, -1)):
            return None
        sign = searched_sign(problem, run)
    return Incumbent(Posed(problem, sign.sign, sign.floor), run, sign.proof) if isinstance(sign, Sign) else sign


def _may_be_convex(posed: Posed) -> bool:
    """Whether F is convex and G bends one way. Formulas pass, since lifting them will tell."""
    (above, *below), region = posed.parts, posed.problem.region
    if not isinstance(above, Formula) and not is_convex([(posed.weights[0], above)], region):
        return False
    return all(isinstance(part, Formula) or any(is_convex([(w, part)], region) for w in (-1, 1)) for part in below)


def _whole(best: Incumbent) -> Outcome | None:
    """A linear, quadratic or cone program."""
    levels = Levels(best)
    if levels.lifted and not levels.is_convex_at(0.0):
        return None
    kind = "cone" if levels.form.set.blocks else "linear" if levels.objective(0.0)[1] is None else "quadratic"
    name = f"{kind} program ({'HiGHS' if kind == 'linear' else 'Clarabel'})"
    if best.run.explain:
        sizes = {"variables": levels.form.set.size, "rows": len(levels.form.set.low)}
        best.run.record("Structure", f"This is a convex {kind} program, so a local optimum is global.", sizes)
    if levels.lifted and (verdict := fading_limit(best, name)):
        return verdict
    hint = levels.minimize(0.0).hint
    if verdict := _no_optimum(best, name):
        return verdict
    if hint:
        levels.minimize(0.0, insist=True)
    return best.outcome(name, _TROUBLE)


def _nearly_convex(best: Incumbent) -> Outcome | None:
    """A quadratic whose matrix was semidefinite before it was rounded to a few digits, as in a saved covariance."""
    ((sign, quadratic),) = best.posed.terms(0.0)
    if not isinstance(quadratic, Quadratic):
        return None
    shift = _MOST_ROUNDING * sparse.diags_array(abs(quadratic.A.diagonal()), format="csr")
    if not sum_is_semidefinite([(sign, quadratic.A), (1.0, shift)]):
        return None
    levels = Levels(best)
    c, P = levels.objective(0.0)
    if next(levels.solver.solutions(c, P + padded(2 * shift, len(c))), None):
        for solution in islice(levels.solver.solutions(c, P), 1):  # polished from the answer before
            best.offer_proof(solution, 0.0, lifted=False)
            best.offer_point(solution.z)
    return best.outcome("quadratic program (Clarabel)") if best.closed else None


def _ratio(best: Incumbent, method: str) -> Outcome | None:
    """Where one of the two methods leaves a gap, the other follows, and the result names both."""
    names: list[str] = []
    posed = best.posed
    quadratic = posed.is_quadratic and any(isinstance(part, Quadratic) for part in posed.parts)
    parametric = method == "dinkelbach" or (method == "auto" and quadratic and posed.problem.size > _FEW)
    for kind in (Dinkelbach, CharnesCooper) if parametric else (CharnesCooper, Dinkelbach):
        way = kind(best)
        verdict = way.solve()
        name = ", then ".join(names := [*names, way.method])
        if way.not_convex and not best.closed:
            return None
        if verdict := verdict or vanishing_limit(best, name) or _no_optimum(best, name):
            return replace(verdict, method=verdict.method if verdict.verdict == "infeasible" else name)
        if isinstance(way, CharnesCooper) and way.hinted and not best.closed and (verdict := way.solve(insist=True)):
            return verdict
        if best.closed or best.run.expired:
            break
    return best.outcome(name, _TROUBLE)


def _smooth(best: Incumbent, method: str) -> Outcome | None:
    if method == "charnes-cooper" or not _may_be_convex(best.posed):
        return None
    newton = SmoothNewton(best)
    newton.solve(dinkelbach=method == "dinkelbach")
    if best.point is None:
        return conflict(best.posed, best.run) or best.outcome(newton.method)
    if not is_convex(best.posed.terms(best.value), best.posed.problem.region):
        return None
    return best.outcome(newton.method, "the tangent planes prove no more")


def _descend(best: Incumbent) -> Outcome:
    """The point is always the method's own. Only where its tangent proves too little is the bound taken elsewhere."""
    if not best.posed.problem.region.is_box and (empty := conflict(best.posed, best.run)):
        return empty
    descend(best)
    if not best.closed and not best.run.expired:
        point, value = best.point, best.value
        with suppress(NotConvex):
            if (other := _solve(best, "auto")) and other.verdict:
                return other
        best.point, best.value = point, value
    return best.outcome("conditional-gradient", "conditional gradient stops at a local optimum; auto may do better")


def _no_optimum(best: Incumbent, name: str) -> Outcome | None:
    """The verdict, if the program is infeasible or unbounded. An engine's word for either is never taken."""
    if best.run.expired or (best.point is not None and best.bound > -np.inf):
        return None
    start = some_point(best)
    if start is None:
        return conflict(best.posed, best.run) or conflict(best.posed, best.run, lifted=True)
    return endless_ray(best, start, name) or pole(best, start, name)
