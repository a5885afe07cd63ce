"""What the benchmarks share: clocks, and the command line in a process of its own."""

import contextlib
import io
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

#: A label, a figure and a note.
Row = tuple[str, float, str]


class Usage(NamedTuple):
    wall: float
    cpu: float
    megabytes: float


def cpu_seconds(function: Callable[..., object], *arguments: object, repeat: int = 1) -> float:
    """The least CPU time of some calls."""
    times = []
    for _ in range(repeat):
        start = time.process_time()
        function(*arguments)
        times.append(time.process_time() - start)
    return min(times)


def command(*arguments: object) -> None:
    """The command line within this process, without its output."""
    from cascadespin import cli

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        cli.app(list(map(str, arguments)), standalone_mode=False)


def python(*arguments: object, **environment: str) -> Usage:
    """Seconds and peak memory of a new Python process as a user starts it, with its children."""
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    usual = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name}
    with subprocess.Popen(command, env=usual | environment, stdout=subprocess.DEVNULL) as job:
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, command)
    return Usage(
        time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    )


def cascadespin(*arguments: object, **environment: str) -> Usage:
    return python("-m", "cascadespin", *arguments, **environment)
