"""Running a function over a stream of tasks: here, on local cores, or on a Dask cluster."""

from __future__ import annotations

import concurrent.futures
import functools
import multiprocessing
import os
import signal
import sys
import threading
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from cascadespin.errors import CascadeSpinError, CascadeSpinWarning, ConfigError, require

T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 4
_ATTEMPTS = 4


def available_cores() -> int:
    """The cores that this process may use, which on a batch node are fewer than it has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_in_order(
    function: Callable[[T], R], tasks: Iterable[T], *, workers: int, scheduler: str | None = None
) -> Generator[tuple[T, R]]:
    """Yield each task with its result, in order, holding only a few tasks a worker at a time.

    `function` must be pure, since the task of a lost worker is run again.
    """
    if scheduler is None and workers == 1:
        yield from ((task, function(task)) for task in tasks)
        return
    pool = _LocalPool(workers) if scheduler is None else _DaskPool(scheduler)
    pending: deque[_Job] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(function, task))
            while len(pending) > 2 * pool.size():
                yield pending[0].task, pool.pop(pending)
        while pending:
            yield pending[0].task, pool.pop(pending)
    finally:
        pool.close()


@dataclass(eq=False)
class _Job:
    """A task on its way. `outcome` is a Dask future, or a local worker's (result, error)."""

    function: Callable[[Any], Any]
    task: Any
    outcome: Any = None
    attempts: int = 0


class _LocalPool:
    """Worker processes, of which a killed one is replaced and its task run again.

    Each has a pipe of its own, which closes when it dies. The standard library's pool shares one,
    and waits for ever if a worker is killed half way through sending a result.
    """

    def __init__(self, workers: int) -> None:
        # Forked workers start with our imports done, and do not run a user's script again.
        self._context: Any = multiprocessing.get_context(
            "fork" if sys.platform == "linux" else "spawn"
        )
        self._processes: dict[Connection, Any] = {}
        self._running: dict[Connection, _Job] = {}
        self._waiting: deque[_Job] = deque()
        for _ in range(workers):
            self._start()

    def _start(self) -> None:
        ours, theirs = self._context.Pipe()
        self._processes[ours] = self._context.Process(target=_serve, args=(theirs,), daemon=True)
        self._processes[ours].start()
        theirs.close()

    def _stop(self, pipe: Connection) -> None:
        process = self._processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()

    def _dispatch(self) -> None:
        for pipe in self._processes:
            if self._waiting and pipe not in self._running:
                job = self._running[pipe] = self._waiting.popleft()
                job.attempts += 1
                with suppress(OSError):  # `pop` notices the dead worker
                    pipe.send((job.function, job.task))

    def _cause(self, code: int | None) -> str:
        """Why workers keep dying, from the exit code of the last."""
        if code and code > 0 and self._context.get_start_method() == "spawn":
            return (
                "The workers cannot start. On this system each one imports your script, so put its "
                'work under `if __name__ == "__main__":`, or ask for 1 worker.'
            )
        if code == -getattr(signal, "SIGKILL", 9):
            return (
                "Workers died several times on one chunk, most likely for lack of memory. "
                "Lower --chunk-size or --workers, and run the same command again."
            )
        ending = signal.strsignal(-code) if code and code < 0 else f"exit code {code}"
        return (
            f"Workers died several times on one chunk ({ending}). Run with --workers 1 to see "
            "the cause."
        )

    def size(self) -> int:
        return len(self._processes)

    def submit(self, function: Callable[[Any], Any], task: Any) -> _Job:
        self._waiting.append(job := _Job(function, task))
        self._dispatch()
        return job

    def pop(self, pending: deque[_Job]) -> Any:
        while pending[0].outcome is None:
            pipe: Any = wait(list(self._running))[0]
            job = self._running.pop(pipe)
            try:
                job.outcome = pipe.recv()
            except (EOFError, OSError):
                if job.attempts == _ATTEMPTS:
                    self._processes[pipe].join(CONNECT_SECONDS)
                    raise CascadeSpinError(self._cause(self._processes[pipe].exitcode)) from None
                self._stop(pipe)
                self._start()
                self._waiting.appendleft(job)
            self._dispatch()
        result, error = pending.popleft().outcome
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        for pipe in list(self._processes):
            self._stop(pipe)


def _serve(pipe: Connection) -> None:
    """The life of a local worker."""
    _follow_parent()
    # With a worker on every core, threads of the linear algebra only wait for each other.
    threadpool_limits(1)
    with suppress(EOFError):
        while True:
            function, task = pipe.recv()
            try:
                pipe.send((function(task), None))
            except Exception as error:  # noqa: BLE001, as the parent raises it
                if not isinstance(error, CascadeSpinError):
                    error.add_note(f"In a worker:\n{traceback.format_exc()}")
                pipe.send((None, error))


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class _DaskPool:
    """A client of a Dask scheduler, which itself runs the tasks of a lost worker again."""

    def __init__(self, address: str) -> None:
        self._dask = require("distributed", "--scheduler", "'dask[distributed]'")
        self._address = address
        try:
            self._client = self._dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConfigError(
                f"{address}: no Dask scheduler answers there ({error}). Start one with "
                "`dask scheduler`, and give the address that it prints."
            ) from error
        if not self._client.nthreads():
            warnings.warn(
                f"The Dask scheduler at {address} has no workers yet; waiting for some. "
                f"Start one with `dask worker {address}`.",
                CascadeSpinWarning,
                stacklevel=1,
            )
        self._size = 1
        self._submitted = 0

    def size(self) -> int:
        return self._size

    def submit(self, function: Callable[[Any], Any], task: Any) -> _Job:
        # A cluster on a batch farm grows as its jobs start. Asking is not free, so do it rarely.
        if self._submitted % self._size == 0:
            self._size = max(1, sum(self._client.nthreads().values()))
        self._submitted += 1
        # Dask would search a bare task for keys and rebuild the dataclasses in it.
        future = self._client.submit(functools.partial(function, task), pure=False)
        return _Job(function, task, future)

    def pop(self, pending: deque[_Job]) -> Any:
        try:
            return pending.popleft().outcome.result()
        except self._dask.KilledWorker as error:
            raise CascadeSpinError(
                f"{self._address}: Dask gave up on a chunk, as {error.allowed_failures + 1} "
                f"workers were lost while they held it, the last at {error.last_worker.address}. "
                "Their logs say whether a batch system ended them or their memory ran out. Run "
                "the same command again: it goes on where it stopped."
            ) from error
        except (concurrent.futures.CancelledError, self._dask.comm.CommClosedError) as error:
            raise CascadeSpinError(
                f"{self._address}: the connection to the Dask scheduler was lost. "
                "Start it again, and run the same command."
            ) from error

    def close(self) -> None:
        self._client.close()
