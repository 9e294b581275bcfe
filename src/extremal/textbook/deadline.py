"""Keep symbolic work, which never looks at a clock, to the time limit."""

import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

from extremal.model.run import Run

T = TypeVar("T")
_POLL_SECONDS = 0.02


class _Stop(BaseException):
    """Not an Exception, so that SymPy's own handlers let it pass."""


def in_time(run: Run, work: Callable[[], T]) -> T | None:
    """What `work` returns, or None if the run expires first.

    Signals reach only the main thread, so the work gets a thread of its own and is stopped by raising in it.
    """
    results: list[T] = []
    errors: list[Exception] = []
    ended = threading.Event()

    def guarded() -> None:
        try:
            try:
                results.append(work())
            except Exception as error:
                errors.append(error)
            ended.set()
        except _Stop:
            ended.set()

    worker = threading.Thread(target=guarded, name="extremal-exact", daemon=True)
    worker.start()
    try:
        while not ended.wait(_POLL_SECONDS) and not run.expired:
            pass
    finally:
        if not ended.is_set():
            threading.Thread(target=_stop, args=(worker, ended), daemon=True).start()
            worker.join(10 * _POLL_SECONDS)  # one product of huge integers cannot be cut short; it is not awaited
    if errors:
        raise errors[0]
    return results[0] if results else None


def _stop(worker: threading.Thread, ended: threading.Event) -> None:
    """Raise until the work ends, since Python drops an exception that lands in a finaliser."""
    while worker.is_alive() and not ended.is_set():
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(worker.ident or 0), ctypes.py_object(_Stop))
        ended.wait(5 * _POLL_SECONDS)
