"""What the formats with named branches share: a schema turns their columns into events."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import awkward as ak

from cascadespin._columns import Column
from cascadespin.events import Beams
from cascadespin.io._branches import Pick
from cascadespin.io._schemas.beams import stated_beams
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._source import Request, Source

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
        picks = {name: self.branches.find(name) for name in self._layout.names(request)}
        stored = list(dict.fromkeys(pick.stored for pick in picks.values()))
        return stored, partial(_build, self._layout, picks, request)


def _build(
    layout: Layout,
    picks: Mapping[str, Pick],
    request: Request,
    stored: Mapping[str, Column],
    first_entry: int,
) -> ak.Array:
    columns = {name: pick.of(stored, layout.origin) for name, pick in picks.items()}
    return layout.events(columns, first_entry, request)
