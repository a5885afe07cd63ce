"""Parquet files: events saved by ``ak.to_parquet``, or columns of any other known layout."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import awkward as ak

from cascadespin.errors import require
from cascadespin.events import Level
from cascadespin.io._options import InputOptions
from cascadespin.io._schemas import table_layout
from cascadespin.io._schemas.columns import Branches, Column, leaves, take_columns
from cascadespin.io._source import Piece, Request, Source
from cascadespin.io._streams import open_binary, refusing


class ParquetSource(Source):
    """A Parquet file. Its rows cannot be reached at random, so a chunk carries its columns."""

    name, signature = "Parquet", rb"\APAR1"

    def __init__(self, path: str, options: InputOptions) -> None:
        super().__init__(path, options)
        with self._open() as file:
            self.entries = int(file.metadata.num_rows)
            self._keys = leaves(_as_array(file.schema_arrow.empty_table()))
        self._branches = Branches(self._keys)
        self._layout = table_layout(path, self._branches, options)
        self.format = f"Parquet ({self._layout.format})"
        self.level, self.has_truth = self._layout.level, self._layout.has_truth
        if "level" in self._layout.stored and self.entries:
            with closing(self._batches(["level"], 1, 1)) as batches, refusing(path):
                self.level = Level(next(batches)["level"].values[0])

    @contextmanager
    def _open(self) -> Iterator[Any]:
        parquet = require("pyarrow.parquet", f"{self.path}: reading a Parquet file")
        with refusing(self.path), open_binary(self.path, seekable=True) as stream:
            yield parquet.ParquetFile(stream, pre_buffer=False, buffer_size=2**20)

    def _batches(self, names: list[str], size: int, stop: int) -> Generator[dict[str, Column]]:
        """The columns `names` of the first `stop` rows, `size` rows at a time."""
        fields = list(dict.fromkeys(self._keys[self._branches.stored(name)][0] for name in names))
        with self._open() as file:
            for batch in file.iter_batches(size, columns=fields, use_threads=False):
                if stop <= 0:
                    return
                yield take_columns(_as_array(batch)[:stop], names, self.path)
                stop -= len(batch)

    def describe(self) -> dict[str, str]:
        """The columns behind each part of an event."""
        return self._layout.describe()

    def _pieces(self, request: Request) -> Iterator[Piece]:
        stop = request.limit(self.entries or 0)
        if not stop:
            return
        start = 0
        for columns in self._batches(self._layout.names(request), request.size, stop):
            count = next(iter(columns.values())).events
            yield count, partial(self._layout.events, columns, start, request)
            start += count


def _as_array(table: Any) -> ak.Array:
    """An Arrow table without awkward's notes on types, which do not fit a choice of columns."""
    return ak.from_arrow(table.replace_schema_metadata(None))
