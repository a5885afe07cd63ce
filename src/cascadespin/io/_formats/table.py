"""What the formats with named branches share: a schema turns their columns into events."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from functools import partial

import awkward as ak
import numpy as np

from cascadespin._columns import Column
from cascadespin.events import Beams
from cascadespin.io._branches import Pick
from cascadespin.io._schemas.beams import stated_beams
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._source import Piece, Request, Source

#: Makes events from columns by their stored names, and the entry of the first. It can be pickled.
Builder = Callable[[Mapping[str, Column], int], ak.Array]


class TableSource(Source):
    """A table whose `Layout` is known."""

    def _adopt(self, layout: Layout) -> None:
        self._layout = layout
        self.format = self.schema = layout.format
        self.level, self.has_truth, self.is_data = layout.level, layout.has_truth, layout.is_data
        self.assumptions, self.settings = layout.assumptions, layout.settings

    def describe(self) -> dict[str, str]:
        """The branches behind each part of an event."""
        return self._layout.describe()

    def _beams(self) -> Beams | None:
        return stated_beams(self.branches, self._layout.record)

    def _reading(self) -> dict[str, list[str]]:
        return super()._reading() | self._layout.reading()

    def _plan(self, request: Request) -> tuple[list[str], Builder]:
        """The stored branches to read, and the function that makes events of them."""
        names = (n for n in self._layout.names(request) if n not in self.branches.never_fired)
        picks = {name: self.branches.find(name) for name in names}
        stored = list(dict.fromkeys(pick.stored for pick in picks.values()))
        return stored, partial(_build, self._layout, picks, request)


class RowSource(TableSource):
    """A table whose rows cannot be reached at random, so that a chunk carries its columns."""

    @abstractmethod
    def _batches(
        self, names: list[str], size: int, stop: int | None
    ) -> Generator[dict[str, Column]]:
        """The columns `names` of the first `stop` rows, `size` rows at a time."""

    def _first(self, name: str, events: int) -> Column:
        with closing(self._batches([name], events, events)) as batches:
            return next(batches, {name: Column(np.zeros(0), None)})[name]

    def _pieces(self, request: Request) -> Iterator[Piece]:
        if 0 in (self.entries, request.max_events):
            return
        stored, build = self._plan(request)
        start = 0
        for columns in self._batches(stored, request.size, request.max_events):
            count = next(iter(columns.values())).events
            yield count, partial(build, columns, start)
            start += count


def _build(
    layout: Layout,
    picks: Mapping[str, Pick],
    request: Request,
    stored: Mapping[str, Column],
    first_entry: int,
) -> ak.Array:
    columns = {name: pick.of(stored, layout.origin) for name, pick in picks.items()}
    unfired = Column(np.zeros(next(iter(stored.values())).events, np.bool_), None)
    return layout.events(dict.fromkeys(request.extra, unfired) | columns, first_entry, request)
