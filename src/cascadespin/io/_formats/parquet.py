"""Parquet and Arrow files: events saved by awkward, or columns of any other known layout."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from functools import reduce
from operator import getitem
from typing import Any

import awkward as ak
import numpy as np

from cascadespin._columns import Column, as_column
from cascadespin.errors import require
from cascadespin.events import Level
from cascadespin.io._branches import Branches
from cascadespin.io._formats.table import RowSource
from cascadespin.io._options import InputOptions
from cascadespin.io._schemas import table_layout
from cascadespin.io._streams import open_binary, refusing


class ParquetSource(RowSource):
    """A Parquet file."""

    name, signature = "Parquet", rb"\APAR1"

    def __init__(self, path: str, options: InputOptions) -> None:
        super().__init__(path, options)
        with self._open() as file:
            self.entries, schema = self._outline(file)
            self._keys = {".".join(filter(None, keys)): keys for keys in _leaves(schema)}
        self.branches = Branches(path, self._keys, self._first)
        self._adopt(table_layout(path, self.branches, options))
        self.format = f"{self.name} ({self.schema})"
        if "level" in self._layout.stored and self.entries:
            with refusing(path):
                self.level = Level(np.nan_to_num(self.branches.peek("level", 100)).max())

    @contextmanager
    def _open(self) -> Iterator[Any]:
        require("pyarrow", f"{self.path}: reading a {self.name} file")
        with refusing(self.path), open_binary(self.path, seekable=True) as stream:
            yield self._reader(stream)

    def _reader(self, stream: Any) -> Any:
        from pyarrow import parquet

        return parquet.ParquetFile(
            stream, pre_buffer=False, buffer_size=2**20, page_checksum_verification=True
        )

    def _outline(self, file: Any) -> tuple[int, Any]:
        """The number of rows, and the Arrow schema."""
        return int(file.metadata.num_rows), file.schema_arrow

    def _rows(self, file: Any, fields: list[str], size: int) -> Iterator[Any]:
        """Arrow tables of at most `size` rows."""
        yield from file.iter_batches(size, columns=fields, use_threads=False)

    def _batches(
        self, names: list[str], size: int, stop: int | None
    ) -> Generator[dict[str, Column]]:
        stop = stop or self.entries or 0
        fields = list(dict.fromkeys(self._keys[name][0] for name in names))
        with self._open() as file:
            for batch in self._rows(file, fields, size):
                arrays = {field: ak.from_arrow(batch[field])[:stop] for field in fields}
                yield {
                    n: as_column(reduce(getitem, self._keys[n], arrays), n, self.path)
                    for n in names
                }
                if (stop := stop - len(batch)) <= 0:
                    return


class ArrowSource(ParquetSource):
    """An Arrow IPC file, also called Feather."""

    name, signature = "Arrow", rb"\AARROW1"

    def _reader(self, stream: Any) -> Any:
        from pyarrow import ipc

        return ipc.open_file(stream)

    def _outline(self, file: Any) -> tuple[int, Any]:
        return sum(len(file.get_batch(n)) for n in range(file.num_record_batches)), file.schema

    def _rows(self, file: Any, fields: list[str], size: int) -> Iterator[Any]:
        for number in range(file.num_record_batches):
            batch = file.get_batch(number).select(fields)
            yield from (batch.slice(start, size) for start in range(0, len(batch), size))


def _leaves(fields: Any) -> Iterator[tuple[str, ...]]:
    """The keys that lead to each column of numbers, through any lists and records."""
    from pyarrow import types

    for field in fields:
        kind = getattr(field.type, "storage_type", field.type)
        while hasattr(kind, "value_field"):
            kind = getattr(kind.value_type, "storage_type", kind.value_type)
        if types.is_struct(kind):
            yield from ((field.name, *keys) for keys in _leaves(kind))
        else:
            yield (field.name,)
