"""The threads that bound parts of a box."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

_LEAST_FOR_THREADS = 45  # variables; with fewer, a part is bounded sooner than a thread takes it up


class _AtOnce(Executor):
    def submit(self, work: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        future = Future[Any]()
        future.set_result(work(*args, **options))
        return future


@contextmanager
def workers(size: int) -> Iterator[tuple[Executor, int]]:
    """An executor for a box of `size` variables, and how many splits to keep under way on it."""
    if size < _LEAST_FOR_THREADS:
        yield _AtOnce(), 1
        return
    from threadpoolctl import threadpool_limits

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(cores)
    with threadpool_limits(1, "blas"):
        try:
            yield pool, 2 * cores
        finally:
            pool.shutdown(cancel_futures=True)
