"""Make `problem.solve(method="extremal")` work in CVXPY, without importing CVXPY for those who do not use it."""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def register() -> None:
    """Register the method now if CVXPY is loaded, and otherwise as soon as it is."""
    if hasattr(sys.modules.get("cvxpy"), "Problem"):
        sys.modules["cvxpy"].Problem.register_solve("extremal", _solve)
    else:
        sys.meta_path.insert(0, _AfterCvxpy())


def _solve(problem: Any, *arguments: Any, **options: Any) -> Any:
    from extremal.cvxpy_method.solve import solve_cvxpy

    return solve_cvxpy(problem, *arguments, **options)


class _AfterCvxpy:
    """Finds CVXPY as Python would, and registers the method once its own loader has run."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "cvxpy":
            return None
        others = (each for each in sys.meta_path if each is not self and hasattr(each, "find_spec"))
        spec = next(filter(None, (each.find_spec(name, path, target) for each in others)), None)
        if spec is not None and spec.loader is not None:
            spec.loader = _RegisteringLoader(spec.loader)  # type: ignore[assignment]
        return spec


class _RegisteringLoader:
    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        sys.meta_path[:] = [each for each in sys.meta_path if not isinstance(each, _AfterCvxpy)]
        register()
