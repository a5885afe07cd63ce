"""What a measurement provides, and what it is given to work with."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.findings import Finding
from cascadespin.analysis._measurements.tally import Tally
from cascadespin.events import Floats, Ints, flat
from cascadespin.observables import evaluate

if TYPE_CHECKING:
    from cascadespin.simulation import Generator


@dataclass(frozen=True)
class Batch:
    """One chunk of one sample, after reconstruction.

    Attributes
    ----------
    events : ak.Array, shape (events,)
        The whole chunk as it was read, with its decay record if there is one.
    event_weights : array, shape (events,)
        The weight of each of these events. It is 0 for one with broken momenta.
    rows : array, shape (selected,)
        The positions of the events that passed the selection.
    selected : ak.Array, shape (selected,)
        Those events as the detector measured them.
    solutions : ak.Array, shape (selected, solutions)
    values : mapping of ak.Array, shape (selected, solutions)
        The observables of the solutions, by column.
    matched : ak.Array, shape (events, 0 or 1), or None
        The tree as it is found in each decay record. None if the chunk has no record.
    """

    config: Config
    sample: str
    events: ak.Array
    event_weights: Floats
    rows: Ints
    selected: ak.Array
    solutions: ak.Array
    values: Mapping[str, ak.Array]
    matched: ak.Array | None

    @cached_property
    def weights(self) -> ak.Array:
        """Each solution's weight times its event's, shape (selected, solutions)."""
        return self.solutions["weight"] * self.event_weights[self.rows]

    @cached_property
    def truth(self) -> tuple[dict[str, ak.Array], ak.Array] | None:
        """The true observables and their weights, shape (events, 0 or 1); None without a match."""
        if self.matched is None or not (found := flat(ak.num(self.matched))).any():
            return None
        weights = ak.unflatten(np.repeat(self.event_weights, found), found)
        return evaluate(self.config.catalogue, self.matched, self.events), weights


class Run(Protocol):
    """An analysis whose samples have all been processed."""

    config: Config
    tallies: dict[str, Tally]

    def process(self, samples: Iterable[str], overrides: Mapping[str, Any]) -> dict[str, Tally]:
        """The tallies of these samples, processed again with other values for some config keys."""

    def generator(self, sample: str) -> Generator:
        """The generator of a generated sample, which knows its settings and cross-section."""


class Measure(Protocol):
    """One measurement. A module with these two functions is one."""

    def fill(self, batch: Batch) -> Tally:
        """The sums that it needs from one chunk. They must add from chunk to chunk."""

    def conclude(self, run: Run) -> Finding:
        """Its numbers, tables and figures, from the merged sums."""
