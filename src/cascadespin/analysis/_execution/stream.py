"""Taking the samples of a config through a function, chunk by chunk."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import awkward as ak

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.checkpoints import RunningSum
from cascadespin.analysis._execution.executors import available_cores, map_in_order
from cascadespin.analysis._execution.processor import Processor
from cascadespin.analysis._execution.progress import bars
from cascadespin.analysis._execution.samples import Chunk, SampleInput
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.errors import ConfigError, InputError

#: With fewer events than this, one process is as quick as several.
LARGE_INPUT = 20_000

#: Takes a chunk's events and the name of their sample.
Step = Callable[[ak.Array, str], Any]


class _Task(NamedTuple):
    step: Step
    sample: str
    file: int
    chunk: Chunk
    skip_bad_files: bool

    @property
    def events(self) -> int:
        return self.chunk.stop - self.chunk.start


def _work(task: _Task) -> Any:
    try:
        events = task.chunk.load()
    except InputError as error:
        if task.skip_bad_files:
            return error
        raise
    return task.step(events, task.sample)


@dataclass(frozen=True)
class Stream:
    """Where chunks are processed, and which checkpoints were saved on the way.

    Attributes
    ----------
    workers, scheduler, progress
        As for `run`.
    """

    workers: int | None = None
    scheduler: str | None = None
    progress: bool = False
    _checkpoints: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise ConfigError(f"{self.workers} workers cannot do the work. Ask for 1 or more.")

    def map(
        self, step: Step, source: SampleInput, done: tuple[int, int] = (0, 0)
    ) -> Generator[tuple[int, Any]]:
        """``step(events, sample)`` for each chunk of one sample after the (chunks, events) `done`.

        Each result comes after the number of its file. With ``skip_bad_files``, the files that
        turned out bad are in ``source.skipped`` at the end, and some of their chunks may have been
        yielded by then.
        """
        with closing(self._results(step, [source], {source.name: done})) as results:
            yield from ((task.file, result) for task, result in results if result is not None)

    def tally(self, config: Config, sources: Iterable[SampleInput]) -> dict[str, Tally]:
        """The sum of each sample's tallies, going on from where an interrupted run stopped."""
        processor = Processor(config)
        sums = {source.name: RunningSum(source) for source in sources}
        self._checkpoints.extend(total.path for total in sums.values() if total.path)
        done = {name: (total.chunks, total.events) for name, total in sums.items()}
        inputs = [total.source for total in sums.values()]
        try:
            with closing(self._results(processor.tally, inputs, done)) as results:
                for task, tally in results:
                    sums[task.sample].add(task.file, task.events, tally or Tally())
        finally:
            for total in sums.values():
                total.save()
        for source in inputs:
            source.require_a_good_file()
        tallies = {name: total.total() for name, total in sums.items()}
        again = [s for s in inputs if s.is_limited and len(s.good_files) < len(s.sources)]
        for source in again:
            source.drop_skipped()
        tallies |= self.tally(config, again) if again else {}
        return {name: t if t.events else processor.empty(name) for name, t in tallies.items()}

    def forget(self) -> None:
        """Remove the checkpoints, once the result is safe."""
        for path in self._checkpoints:
            with suppress(OSError):
                path.unlink()

    def _results(
        self, step: Step, sources: list[SampleInput], done: Mapping[str, tuple[int, int]]
    ) -> Generator[tuple[_Task, Any]]:
        by_name = {source.name: source for source in sources}
        tasks: Iterator[_Task] = (
            _Task(step, source.name, file, chunk, source.config.run.skip_bad_files)
            for source in sources
            for file, chunk in itertools.islice(
                source.chunks(), done.get(source.name, (0, 0))[0], None
            )
        )
        workers, tasks = self._sized(tasks)
        results = map_in_order(_work, tasks, workers=workers, scheduler=self.scheduler)
        with bars(shown=self.progress) as display, closing(results):
            shown = {
                name: display.add_task(name, total=s.entries, completed=done.get(name, (0, 0))[1])
                for name, s in by_name.items()
            }
            for task, result in results:
                if is_bad := isinstance(result, InputError):
                    by_name[task.sample].skip(task.file, result)
                yield task, None if is_bad else result
                display.update(shown[task.sample], advance=task.events, refresh=True)
            for bar in display.tasks:
                display.update(bar.id, total=bar.completed)

    def _sized(self, tasks: Iterator[_Task]) -> tuple[int, Iterator[_Task]]:
        """The workers to use, from a look at the first tasks, and all the tasks again."""
        if self.workers is not None:
            return self.workers, tasks
        first: list[_Task] = []
        events, cores, is_large = 0, available_cores(), False
        for task in tasks:
            first.append(task)
            events += task.events
            # A chunk of showered events carries megabytes of text, however few events it has.
            is_large = events > LARGE_INPUT or len(first) > 4 * cores
            if is_large and len(first) >= cores:
                break
        workers = min(cores, len(first)) if is_large else 1
        # Popping lets go of each chunk, which may carry its text.
        return workers, itertools.chain((first.pop(0) for _ in range(len(first))), tasks)
