"""Global optima of linear control problems and of ratios, with a bound that proves them."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from extremal import cvxpy_method

__version__ = "0.1.0"

# Each public name loads on first use, so that `extremal --help` pays for no numerical library.
_HOMES = {
    "Ball": "model.sets",
    "Box": "model.sets",
    "ControlProblem": "model.control_problem",
    "Controller": "feedback",
    "Energy": "model.costs",
    "Fuel": "model.costs",
    "Linear": "model.functions",
    "LinearCost": "model.costs",
    "LinearSystem": "model.system",
    "Peak": "model.costs",
    "PolynomialCost": "model.costs",
    "Polytope": "model.sets",
    "ProblemError": "model.errors",
    "Program": "model.program",
    "Quadratic": "model.functions",
    "ReachableSet": "control.reachable_set",
    "Result": "model.result",
    "Smooth": "model.functions",
    "Thrust": "model.costs",
    "Time": "model.costs",
    "Tracking": "model.costs",
    "convexity": "textbook.convexity",
    "load": "files.problem_file",
    "parse": "files.problem_file",
    "solve": "solve",
    "solve_many": "batch",
    "sqrt": "model.functions",
    "verify": "verify",
}
__all__ = sorted(_HOMES)  # noqa: PLE0605

if TYPE_CHECKING:
    from extremal.batch import solve_many as solve_many
    from extremal.control.reachable_set import ReachableSet as ReachableSet
    from extremal.feedback import Controller as Controller
    from extremal.files.problem_file import load as load
    from extremal.files.problem_file import parse as parse
    from extremal.model.control_problem import ControlProblem as ControlProblem
    from extremal.model.costs import Energy as Energy
    from extremal.model.costs import Fuel as Fuel
    from extremal.model.costs import LinearCost as LinearCost
    from extremal.model.costs import Peak as Peak
    from extremal.model.costs import PolynomialCost as PolynomialCost
    from extremal.model.costs import Thrust as Thrust
    from extremal.model.costs import Time as Time
    from extremal.model.costs import Tracking as Tracking
    from extremal.model.errors import ProblemError as ProblemError
    from extremal.model.functions import Linear as Linear
    from extremal.model.functions import Quadratic as Quadratic
    from extremal.model.functions import Smooth as Smooth
    from extremal.model.functions import sqrt as sqrt
    from extremal.model.program import Program as Program
    from extremal.model.result import Result as Result
    from extremal.model.sets import Ball as Ball
    from extremal.model.sets import Box as Box
    from extremal.model.sets import Polytope as Polytope
    from extremal.model.system import LinearSystem as LinearSystem
    from extremal.solve import solve as solve
    from extremal.textbook.convexity import convexity as convexity
    from extremal.verify import verify as verify


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'extremal' has no attribute {name!r}")
        value = getattr(import_module(f"extremal.{_HOMES[name]}"), name)
        setattr(self, name, value)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the modules `solve` and `verify` must not hide the functions of the same names.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*__all__, "__version__"]


sys.modules[__name__].__class__ = _Package
cvxpy_method.register()
