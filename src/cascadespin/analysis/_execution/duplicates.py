"""Finding what was given twice: whole files, and collision events that several files hold."""

from __future__ import annotations

import os
import tempfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin._files import writing
from cascadespin.analysis._measurements.events.repeats import collision_keys
from cascadespin.errors import InputError
from cascadespin.events import flat
from cascadespin.io._source import Chunk, Source
from cascadespin.io._streams import split_tree

#: So many events are compared in memory at once, at 20 bytes each.
_BUCKET = 2_000_000
_RECORD = np.dtype([("key", "u8"), ("file", "i4"), ("entry", "i8")])
_ENDS = 2**16  # bytes at each end of a file by which its copy is known


def files_given_twice(paths: Sequence[str]) -> list[str]:
    """The files that repeat an earlier one: by another spelling, through a link or as a copy."""

    def size(path: str) -> int:
        with suppress(OSError, ValueError):
            return Path(split_tree(path)[0]).stat().st_size
        return -1

    def content(path: str) -> object:
        name, tree = split_tree(path)
        with suppress(OSError, ValueError), Path(name).open("rb") as file:
            head = file.read(_ENDS)
            file.seek(max(0, file.seek(0, os.SEEK_END) - _ENDS))
            return file.tell(), zlib.crc32(head + file.read()), tree
        return path

    sizes = {path: size(path) for path in paths}
    alike = Counter(sizes[path] for path in paths)
    seen, again = set(), []
    for path in (path for path in paths if alike[sizes[path]] > 1):
        if (key := content(path)) in seen:
            again.append(path)
        seen.add(key)
    return again


def repeated_entries(
    files: dict[int, Source], identifiers: Sequence[str], most: int | None
) -> dict[int, NDArray[np.uint8]]:
    """By file, a bit for each entry that says whether an earlier file has the same collision.

    Only the `identifiers` of the first `most` events are read. They are spread over temporary files
    by their hash, so that memory stays bounded.
    """
    buckets = 1 + sum(file.entries or _BUCKET for file in files.values()) // _BUCKET
    sizes: dict[int, int] = {}
    found: dict[int, NDArray[np.uint8]] = {}
    with writing(tempfile.gettempdir()), tempfile.TemporaryDirectory() as folder:
        for records in _records(files, identifiers, most):
            sizes[int(records["file"][-1])] = int(records["entry"][-1]) + 1
            place = records["key"] % np.uint64(buckets)
            for bucket in np.unique(place):
                with Path(folder, str(bucket)).open("ab") as stored:
                    stored.write(records[place == bucket].tobytes())
        for path in Path(folder).iterdir():
            records = np.fromfile(path, _RECORD)
            _, first, which = np.unique(records["key"], return_index=True, return_inverse=True)
            again = records[records["file"] != records["file"][first][which]]
            for number in np.unique(again["file"]).tolist():
                bits = found.setdefault(number, np.zeros(sizes[number] // 8 + 1, np.uint8))
                entries = again["entry"][again["file"] == number]
                np.bitwise_or.at(bits, entries // 8, (128 >> entries % 8).astype(np.uint8))
    return found


def _records(
    files: dict[int, Source], identifiers: Iterable[str], most: int | None
) -> Iterator[NDArray[np.void]]:
    for number, file in files.items():
        with suppress(InputError):  # the analysis will get there, and report it
            for chunk in file.chunks(200_000, max_events=most, collections=(), extra=identifiers):
                events = chunk.load()
                most = None if most is None else most - len(events)
                if len(events) and (keys := collision_keys(events)) is not None:
                    records = np.zeros(len(keys), _RECORD)
                    records["key"], records["file"] = keys, number
                    records["entry"] = flat(events["entry"])
                    yield records


@dataclass(frozen=True)
class Thinned:
    """A chunk without the events that are `dropped`."""

    chunk: Chunk
    start: int
    stop: int
    dropped: NDArray[np.intp]

    @classmethod
    def of(cls, chunk: Chunk, bits: NDArray[np.uint8]) -> Thinned:
        """`bits` are the file's, from `repeated_entries`."""
        own = np.unpackbits(bits[chunk.start // 8 : chunk.stop // 8 + 1])[chunk.start % 8 :]
        return cls(chunk, chunk.start, chunk.stop, np.flatnonzero(own[: chunk.stop - chunk.start]))

    def load(self) -> ak.Array:
        """The events."""
        events = self.chunk.load()
        return ak.to_packed(events[np.delete(np.arange(len(events)), self.dropped)])
