"""Keep linear algebra on one thread while the matrices are small.

NumPy and SciPy each bring a pool of threads. A method that calls them in turn has one pool spinning while the other
works, which on a machine with few free cores costs many times what the threads gain.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

_THREADED_FROM = 64  # variables, below which the libraries start no threads
_WORTH_THREADS = 3000


def suitable_threads(size: int) -> AbstractContextManager[Any]:
    return _pools().limit(limits=1, user_api="blas") if _THREADED_FROM <= size < _WORTH_THREADS else nullcontext()


@cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
