"""How hot loops are compiled."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from extremal.model.run import Compiling

Loop = TypeVar("Loop", bound=Callable[..., Any])


def kernel(function: Loop) -> Loop:
    """Compile on first use and keep the machine code on disk, or in memory where nothing is writable."""
    return _compile(function, fastmath=False)


def fast_kernel(function: Loop) -> Loop:
    """A kernel whose sums may be reordered, so that they run on vector units."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def _compile(function: Loop, fastmath: Any) -> Loop:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(Loop, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Loop, numba.njit(**options)(function))


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once why a solve pauses, and times the pause. Numba sends no event for a kernel that it finds on disk."""

    def __init__(self) -> None:
        self.is_given = False
        self.starts: list[float] = []  # a kernel compiles those that it calls

    def on_start(self, started: Any) -> None:
        self.starts.append(time.perf_counter())
        is_ours = started.data["dispatcher"].py_func.__module__.startswith("extremal.")
        if is_ours and not self.is_given and sys.stderr and multiprocessing.parent_process() is None:
            self.is_given = True
            print("extremal: compiling for first use, which takes up to about 20 s", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        began = self.starts.pop()
        if not self.starts:
            Compiling.seconds += time.perf_counter() - began


event.register("numba:compile", _Notice())
