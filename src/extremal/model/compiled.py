"""How hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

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
