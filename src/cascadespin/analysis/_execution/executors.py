"""Running a function over a stream of tasks: here, on local cores, or on a Dask cluster."""

from __future__ import annotations

import concurrent.futures
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from cascadespin.errors import CascadeSpinError, CascadeSpinWarning, ConfigError, require

T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 4
_ATTEMPTS = 4
_KEEPS_DYING = (
    "Workers died several times on one chunk, most likely for lack of memory. "
    "Lower --chunk-size or --workers, and run the same command again."
)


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


@dataclass
class _Job:
    function: Callable[[Any], Any]
    task: Any
    future: Any


class _LocalPool:
    """A process pool that is built anew when one of its workers is killed."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._start()

    def _start(self) -> None:
        self._bystanders = set(multiprocessing.active_children())
        self._processes: set[Any] = set()
        # Forked workers start with our imports done, and do not run a user's script again.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self._pool = concurrent.futures.ProcessPoolExecutor(self._workers, context, _follow_parent)

    def size(self) -> int:
        return self._workers

    def submit(self, function: Callable[[Any], Any], task: Any) -> _Job:
        future: concurrent.futures.Future[Any] = concurrent.futures.Future()
        with suppress(BrokenProcessPool):  # `pop` notices the dead worker and submits again
            future = self._pool.submit(function, task)
        self._processes |= set(multiprocessing.active_children()) - self._bystanders
        return _Job(function, task, future)

    def pop(self, pending: deque[_Job]) -> Any:
        for _ in range(_ATTEMPTS):
            with suppress(BrokenProcessPool):
                result = self._wait(pending[0].future)
                pending.popleft()
                return result
            self.close()
            self._start()
            for job in pending:
                if not job.future.done() or job.future.cancelled() or job.future.exception():
                    job.future = self.submit(job.function, job.task).future
        raise CascadeSpinError(_KEEPS_DYING)

    def _wait(self, future: concurrent.futures.Future[Any]) -> Any:
        # The pool itself misses the death of a worker that was half way through sending a result.
        sentinels = [process.sentinel for process in self._processes]
        while not concurrent.futures.wait([future], timeout=0.5).done:
            if not sentinels or multiprocessing.connection.wait(sentinels, timeout=0):
                raise BrokenProcessPool
        return future.result()

    def close(self) -> None:
        for process in self._processes:
            process.kill()
        # With our own end closed too, the pool's thread stops waiting for such a result.
        with suppress(AttributeError, OSError):
            self._pool._result_queue._writer.close()  # type: ignore[attr-defined]
        self._pool.shutdown()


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
        future = self._client.submit(_Call(function, task), pure=False)
        return _Job(function, task, future)

    def pop(self, pending: deque[_Job]) -> Any:
        try:
            return pending.popleft().future.result()
        except self._dask.KilledWorker as error:
            raise CascadeSpinError(_KEEPS_DYING) from error
        except (concurrent.futures.CancelledError, self._dask.comm.CommClosedError) as error:
            raise CascadeSpinError(
                f"{self._address}: the connection to the Dask scheduler was lost. "
                "Start it again, and run the same command."
            ) from error

    def close(self) -> None:
        self._client.close()


class _Call:
    """A function with its argument, as one thing that Dask sends whole."""

    def __init__(self, function: Callable[[Any], Any], task: Any) -> None:
        self._function, self._task = function, task

    def __call__(self) -> Any:
        return self._function(self._task)
