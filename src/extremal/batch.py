"""Solve many problems: on this machine's cores, or on any executor."""

import math
import os
import signal
import sys
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from typing import Any, TypeAlias

import cloudpickle
import loky

from extremal.files.problem_file import load
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.program import Program
from extremal.model.result import Result
from extremal.solve import new_run, solve

Job: TypeAlias = Program | ControlProblem | str | os.PathLike[str]
Answer: TypeAlias = Result | ProblemError | RuntimeError

_LARGEST_CHUNK = 50
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def solve_many(
    problems: Iterable[Job],
    executor: Executor | None = None,
    *,
    method: str = "auto",
    tol: float = 1e-6,
    time_limit: float | None = 60,
    seed: int = 0,
    grid: int | None = None,
    explain: bool = False,
    progress: bool | None = None,
) -> list[Result]:
    """The results of problems, or of the paths of problem files, in their order. The options are those of `solve`.

    A problem that is refused, fails or kills its worker gets the status `unknown`, with the cause as its message.
    `executor` is any `concurrent.futures` executor, or a Dask client; by default each core has one process.
    `progress` turns the bar on or off; by default it shows on a terminal.
    """
    if isinstance(problems, str | os.PathLike | Mapping) or not isinstance(problems, Iterable):
        raise ProblemError("solve_many takes a list of problems; for one, use solve")
    settings: dict[str, Any] = {"tol": tol, "time_limit": time_limit, "seed": seed, "grid": grid, "explain": explain}
    new_run(**settings)
    shown = sys.stderr.isatty() if progress is None else progress
    return [
        each if isinstance(each, Result) else Result("unknown", message=_excuse(each), tol=tol, grid=grid)
        for _, each in in_order(list(problems), executor, {"method": method, **settings}, shown)
    ]


def _excuse(error: Exception) -> str:
    return f"Not solved: {error}{'' if str(error).endswith('?') else '.'}"


def in_order(
    jobs: Sequence[Job], executor: Any, options: dict[str, Any], progress: bool
) -> Iterator[tuple[Job, Answer]]:
    """Each job with its result or error, once those before it are done. Ctrl-C first lets out all that are done."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ProblemError(f"executor must be a concurrent.futures executor or None, not a {type(executor).__name__}")
    waiting: dict[int, Answer] = {}
    delivered = 0
    with _bar(len(jobs), progress) as advance:
        try:
            for place, answer in _Dispatch(jobs, executor, options).answers():
                advance()
                waiting[place] = answer
                while delivered in waiting:
                    yield jobs[delivered], waiting.pop(delivered)
                    delivered += 1
        except KeyboardInterrupt:
            yield from ((jobs[place], waiting[place]) for place in sorted(waiting))
            raise


class _Dispatch:
    """Sends the jobs out in chunks, so that a small problem does not cost more to send than to solve."""

    def __init__(self, jobs: Sequence[Job], executor: Executor | None, options: dict[str, Any]) -> None:
        self.jobs, self.executor, self.options = jobs, executor, options
        self.cores: int = loky.cpu_count()
        self.running: dict[Future[list[bytes]], list[int]] = {}

    def answers(self) -> Iterator[tuple[int, Answer]]:
        count = len(self.jobs)
        if self.executor is None and min(self.cores, count) <= 1:
            yield from enumerate(_attempt(job, self.options) for job in self.jobs)
            return
        size = min(_LARGEST_CHUNK, math.ceil(count / (16 * self.cores if self.executor is None else 512))) or 1
        try:
            lost = yield from self._run(deque(list(range(count)[i : i + size]) for i in range(0, count, size)))
            # A dying worker takes innocent jobs with it. Run alone, only the guilty one fails again.
            for place in sorted(lost):
                if again := (yield from self._run(deque([[place]]))):
                    yield place, RuntimeError(f"its worker died or gave no answer ({again[place]})")
        finally:
            self._abandon()

    def _run(self, chunks: deque[list[int]]) -> Generator[tuple[int, Answer], None, dict[int, str]]:
        """Yield the answers that come, and return the jobs that got none, each with the kind of failure."""
        lost: dict[int, str] = {}
        while chunks or self.running:
            while chunks and len(self.running) < (2 * self.cores if self.executor is None else 1024):
                chunk = chunks.popleft()
                self.running[self._submit([_packed(self.jobs[place]) for place in chunk])] = chunk
            for future in wait(self.running, return_when=FIRST_COMPLETED).done:
                chunk = self.running.pop(future)
                try:
                    answers = [cloudpickle.loads(each) for each in future.result()]
                except (Exception, SystemExit) as error:
                    lost |= dict.fromkeys(chunk, type(error).__name__)
                else:
                    yield from zip(chunk, answers, strict=True)
        return lost

    def _submit(self, packed: list[bytes]) -> Future[list[bytes]]:
        # The last argument keeps an executor that remembers answers, as Dask's does, from repeating a failure.
        arguments = (packed, self.options, uuid.uuid4().hex)
        if self.executor is not None:
            try:
                return self.executor.submit(_work, *arguments)
            except BrokenExecutor:
                self.executor = None  # a pool of the standard library is of no use once a worker has died
        try:
            return self._local_pool().submit(_work, *arguments)
        except BrokenExecutor:
            return self._local_pool().submit(_work, *arguments)

    def _local_pool(self) -> Executor:
        """Loky's pool needs no `if __name__ == "__main__"` in the caller, and is replaced when a worker dies."""
        pool: Executor = loky.get_reusable_executor(self.cores, timeout=30, env=_ONE_THREAD, initializer=_start_worker)
        return pool

    def _abandon(self) -> None:
        """Leave no work running after Ctrl-C."""
        if self.running and self.executor is None:
            self._local_pool().shutdown(kill_workers=True)  # type: ignore[call-arg]
            return
        for future in self.running:
            future.cancel()


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller handles Ctrl-C


def _work(packed: list[bytes], options: dict[str, Any], _attempt_name: str) -> list[bytes]:
    """What a worker runs. Both ways go through cloudpickle, which can send a user's lambdas."""
    return [_packed(_attempt(each, options)) for each in packed]


def _attempt(job: Any, options: dict[str, Any]) -> Answer:
    try:
        job = cloudpickle.loads(job) if isinstance(job, _Packed) else job
        if isinstance(job, RuntimeError):
            return job
        return solve(load(job) if isinstance(job, str | os.PathLike) else job, **options)
    except ProblemError as error:
        return ProblemError(str(error))
    except Exception as error:
        return RuntimeError(f"it failed with {error!r}")


class _Packed(bytes):
    """A pickle made here, as opposed to bytes that a caller passed for a problem."""


def _packed(value: Any) -> bytes:
    try:
        # A worker may be in another folder.
        return _Packed(cloudpickle.dumps(os.path.abspath(value) if isinstance(value, str | os.PathLike) else value))
    except Exception as error:
        return _Packed(cloudpickle.dumps(RuntimeError(f"it cannot be sent between processes ({error!r})")))


@contextmanager
def _bar(total: int, shown: bool) -> Iterator[Callable[[], None]]:
    if not shown:
        yield lambda: None
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
    console = Console(stderr=True, soft_wrap=True)
    with progress.Progress(*columns, console=console, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task("", total=total)
        yield lambda: bar.advance(task)
