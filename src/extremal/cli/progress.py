"""Live progress on a terminal, and Ctrl-C as an early time limit."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from extremal.model.run import Progress, Run

_QUIET_SECONDS = 1.0  # a shorter solve shows nothing, and does not pay for importing Rich


@contextmanager
def watched(run: Run) -> Iterator[None]:
    """Show the search as it goes. The first Ctrl-C ends it with the best point so far, and the second at once."""

    def interrupt(*_: Any) -> None:
        if run.interrupted:
            raise KeyboardInterrupt
        run.interrupted = True

    display = _Display(run)
    is_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGINT, interrupt) if is_main else None
    if sys.stderr.isatty():
        run.listener = display.listen
        display.start()
    try:
        yield
    finally:
        if is_main:
            signal.signal(signal.SIGINT, before)
        display.finished.set()
        if display.is_alive():
            display.join()


class _Display(threading.Thread):
    def __init__(self, run: Run) -> None:
        super().__init__(daemon=True)
        self.search = run
        self.latest: Progress | None = None
        self.finished = threading.Event()

    def listen(self, progress: Progress) -> None:
        self.latest = progress

    def run(self) -> None:
        if self.finished.wait(_QUIET_SECONDS):
            return
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        with Live(console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False) as live:
            while not self.finished.is_set():
                live.update(Text(status_line(self.search, self.latest)), refresh=True)
                self.finished.wait(0.2)


def status_line(run: Run, progress: Progress | None) -> str:
    parts = [f"{time.perf_counter() - run.began:.0f} s"]
    if progress is None:
        parts.append("solving")
    else:
        _, value, bound, nodes = progress
        parts += [
            f"{name} {'-' if each is None else f'{each:.8g}'}" for name, each in (("value", value), ("bound", bound))
        ]
        parts.append(f"gap {abs(bound - value) / abs(value):.1e}" if value and bound is not None else "gap -")
        parts.append(f"nodes {nodes:,}")
    return "  ".join([*parts, "(stopping; Ctrl-C again quits)" if run.interrupted else "(Ctrl-C stops)"])
