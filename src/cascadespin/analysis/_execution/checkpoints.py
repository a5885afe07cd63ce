"""What an interrupted command leaves for the next one: sums for `run`, rows for `reconstruct`."""

from __future__ import annotations

import json
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import awkward as ak
import numpy as np
import uproot

from cascadespin._cache import cache_folder
from cascadespin._files import atomic_file
from cascadespin.analysis._execution import store
from cascadespin.analysis._execution.samples import SampleInput
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.errors import InputError
from cascadespin.events import flat
from cascadespin.io._streams import refusing

_SUM_SECONDS = 1.0
# Rows are kept beside the output, which a short run should not litter.
_ROWS_SECONDS = 10.0


def _key(source: SampleInput) -> str:
    return store.digest(source.identity(), store.code_digest())


class _State(NamedTuple):
    """The first chunks of a sample, summed. The open file is kept apart, as it may prove bad."""

    chunks: int
    events: int
    file: int
    closed: Tally
    open: Tally


class RunningSum:
    """The running sum of one sample, with its checkpoint."""

    def __init__(self, source: SampleInput) -> None:
        self.source = source
        self._state = _State(0, 0, 0, Tally(), Tally())
        folder = cache_folder("checkpoints")
        self.path = folder / f"{_key(source)}.npz" if folder else None
        if self.path and (arrays := store.fetch(self.path)):
            *position, skipped = json.loads(arrays["position"].item())
            parts = (Tally.from_arrays(arrays, part) for part in ("closed", "open"))
            self._state = _State(*position, *parts)
            source.skipped.update(skipped)
        self.chunks, self.events = self._state.chunks, self._state.events
        self._saved = self._state
        self._due = time.monotonic() + _SUM_SECONDS

    def add(self, file: int, events: int, tally: Tally) -> None:
        """Count the next chunk, which has so many `events` of the source number `file`."""
        state = self._state
        if file != state.file:
            state = state._replace(file=file, closed=self.total(), open=Tally())
        # One assignment, so that Ctrl-C cannot leave a chunk half counted.
        self._state = state._replace(
            chunks=state.chunks + 1,
            events=state.events + events,
            open=state.open + tally,
        )
        if time.monotonic() > self._due:
            self.save()

    def total(self) -> Tally:
        """The sum so far, without the files that turned out bad."""
        state = self._state
        return state.closed if self.source.is_skipped(state.file) else state.closed + state.open

    def save(self) -> None:
        """Write the checkpoint."""
        state, start = self._state, time.monotonic()
        if self.path and state is not self._saved:
            position = json.dumps([state.chunks, state.events, state.file, self.source.skipped])
            arrays = state.closed.to_arrays("closed") | state.open.to_arrays("open")
            store.keep(self.path, arrays | {"position": np.array(position)})
            self._saved = state
        # However slow the disk, saving takes about a hundredth of the time at most.
        now = time.monotonic()
        self._due = now + max(_SUM_SECONDS, 100 * (now - start))


class WrittenRows:
    """The count of the rows written to the tree ``Events``, with their checkpoint.

    The checkpoint is a second name for the growing file, so it copies nothing and outlives a kill.
    A checksum tells whether the rows survived that.
    """

    def __init__(self, source: SampleInput, output: Path, *, resumable: bool) -> None:
        self._source, self._key, self._skipped = source, _key(source), len(source.skipped)
        name = f".{output.name[:40]}.{store.digest(output.name)[:8]}.resume"
        self._folder = output.with_name(name)
        self._rows, self._position = self._folder / "rows", self._folder / "position.json"
        self.chunks, self.tally, self._checksum = 0, Tally(), 0
        with suppress(InputError), refusing(str(self._folder)):
            key, chunks, tally, checksum = json.loads(self._position.read_bytes())
            tally = Tally(**tally)
            if (
                resumable
                and key == self._key
                and sum(map(_checksum, self.read(tally.events))) == checksum
            ):
                self.chunks, self.tally, self._checksum = chunks, tally, checksum
        self._due = time.monotonic() + _ROWS_SECONDS

    def read(self, events: int) -> Iterator[dict[str, Any]]:
        """The first rows of the checkpoint in chunks, in the form in which they were written."""
        size = self._source.config.run.chunk_size
        if events:
            with self._rows.open("rb") as raw, uproot.open(raw, array_cache=None) as file:
                branches = file["Events"].branches
                counters = {b.count_branch.name for b in branches if b.count_branch is not None}
                for start in range(0, events, size):
                    entries = {"entry_start": start, "entry_stop": min(start + size, events)}
                    read = {b.name: b.array(**entries) for b in branches if b.name not in counters}
                    lists = {k[4:]: read.pop(k) for k in list(read) if k.startswith("sol_")}
                    rows = {k: flat(v) if v.ndim == 1 else v for k, v in read.items()}
                    yield rows | ({"sol": ak.zip(lists)} if lists else {})

    def add(self, tally: Tally, columns: Mapping[str, Any], file: IO[bytes]) -> None:
        """Count the next chunk, whose `columns` have just been written to `file`."""
        self.chunks += 1
        self.tally += tally
        self._checksum += _checksum(columns)
        # Once a file has turned out bad, the tree will be written again without it.
        if time.monotonic() >= self._due and len(self._source.skipped) == self._skipped:
            file.flush()
            position = [self._key, self.chunks, vars(self.tally), self._checksum]
            with suppress(OSError), atomic_file(self._position) as partial:
                self._rows.unlink(missing_ok=True)
                os.link(file.name, self._rows)
                partial.write_text(json.dumps(position), encoding="utf-8")
            self._due = time.monotonic() + _ROWS_SECONDS

    def forget(self) -> None:
        """Remove the checkpoint."""
        shutil.rmtree(self._folder, ignore_errors=True)


def _checksum(columns: Mapping[str, Any]) -> int:
    """The sum of all numbers' bits, which is the same however the rows are cut into chunks."""
    leaves = [leaf for v in columns.values() for leaf in (ak.unzip(v) if v.ndim > 1 else [v])]
    arrays = (np.ascontiguousarray(flat(leaf) if leaf.ndim > 1 else leaf) for leaf in leaves)
    words = (array.view(np.uint32 if array.itemsize >= 4 else np.uint8) for array in arrays)
    return sum(int(column.sum(dtype=np.uint64)) for column in words)
