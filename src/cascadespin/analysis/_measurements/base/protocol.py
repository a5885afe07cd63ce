"""What a measurement provides, and what it is given to work with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.findings import Finding
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.events import Floats, Ints, flat
from cascadespin.inference._sums.weightings import Weightings

if TYPE_CHECKING:
    from cascadespin.simulation import Generator


#: The branch that ties counter-events to their event.
GROUP = "event_group"


class Weighting(NamedTuple):
    """One way to weigh a chunk: as a sample, and maybe under a variation ``"NAME/SIDE"``."""

    sample: str
    variation: str = ""

    def column(self, owner: str) -> str:
        """Its name among the weightings of the `EventSample` of `owner`."""
        return self.variation if self.sample == owner else f"{self.sample}:{self.variation}"


@dataclass(frozen=True)
class Batch:
    """One chunk of one sample, after reconstruction.

    Attributes
    ----------
    weightings : mapping of arrays, shape (events,)
        The event weights of the sample itself, then those of its weight variations and of the
        samples that are reweighted from it. They are 0 for an event with broken momenta.
    source_events, events : ak.Array, shape (events,)
        The whole chunk before and after any smearing, with its decay record if there is one.
    rows : array, shape (selected,)
        The positions of the events that passed the selection.
    selected : ak.Array, shape (selected,)
        Those events, without their record.
    solutions : ak.Array, shape (selected, solutions)
    values : mapping of ak.Array, shape (selected, solutions)
        The observables of the solutions, by column.
    candidates : tuple
        The observables and weights of all likely solutions, where a fit has weighed them but kept
        only the best. Otherwise `values` and the weights of `solutions`.
    means : mapping of arrays, shape (selected,)
        ``mean_COLUMN`` and ``std_COLUMN`` from all draws, for the observables of ``run.means``.
    matched : ak.Array, shape (events, 0 or 1), or None
        The tree as it is found in each decay record. None if the chunk has no record.
    true_values : mapping of ak.Array, shape (events, 0 or 1)
        The observables of `matched`. It is empty if no event matches.
    varied : bool
        Whether this is the repeated reconstruction of a jet variation.
    """

    config: Config
    weightings: Mapping[Weighting, Floats]
    source_events: ak.Array
    events: ak.Array
    rows: Ints
    selected: ak.Array
    solutions: ak.Array
    values: Mapping[str, ak.Array]
    candidates: tuple[Mapping[str, ak.Array], ak.Array]
    means: Mapping[str, Floats]
    matched: ak.Array | None
    true_values: Mapping[str, ak.Array]
    varied: bool

    @property
    def nominal(self) -> Weighting:
        """The first weighting, to which `sample` and `event_weights` belong."""
        return next(iter(self.weightings))

    @property
    def sample(self) -> str:
        """The sample's name."""
        return self.nominal.sample

    @property
    def event_weights(self) -> Floats:
        """The nominal weight of each event, shape (events,)."""
        return self.weightings[self.nominal]

    @property
    def exact(self) -> list[Weighting]:
        """The weightings that are samples and not variations, and so need their errors."""
        return [weighting for weighting in self.weightings if not weighting.variation]

    def weights_of(self, rows: Ints | None = None, *, exact: bool = False) -> Weightings[Weighting]:
        """All weightings, or only the `exact` ones, of some events, with their groups."""
        rows = np.arange(len(self.events)) if rows is None else rows
        extra = self.source_events["extra"] if "extra" in self.source_events.fields else None
        groups = flat(extra[GROUP])[rows] if extra is not None and GROUP in extra.fields else None
        keys = self.exact if exact else self.weightings
        return Weightings({key: self.weightings[key][rows] for key in keys}, len(rows), groups)

    @property
    def columns(self) -> dict[str, Floats]:
        """The other weightings of the selected events, named as an `EventSample` keeps them."""
        others = list(self.weightings.items())[1:]
        return {key.column(self.sample): weights[self.rows] for key, weights in others}

    @cached_property
    def truth(self) -> tuple[Mapping[str, ak.Array], ak.Array] | None:
        """The true observables and their weights, shape (events, 0 or 1); None without a match."""
        if not self.true_values:
            return None
        found = flat(ak.num(self.matched))
        return self.true_values, ak.unflatten(np.repeat(self.event_weights, found), found)


class Filled(Protocol):
    """A config with the normalised tally of each sample, as a `Run` and a `Result` have them."""

    @property
    def config(self) -> Config:
        """The config."""

    @property
    def tallies(self) -> Mapping[str, Tally]:
        """The tallies."""


class Run(Protocol):
    """An analysis whose samples have all been processed and normalised.

    `findings` are those of the measurements that have concluded so far. `added` are the samples
    that `Measure.further_samples` has asked for.
    """

    config: Config
    tallies: dict[str, Tally]
    findings: list[Finding]
    added: Sequence[str]

    def generator(self, sample: str) -> Generator:
        """The generator of a generated sample, which knows its settings and cross-section."""


class Measure(Protocol):
    """One measurement. A module with a function `conclude` is one. The other members are optional.

    Attributes
    ----------
    fill : callable
        ``fill(batch)`` gives the `Tally` of the sums that it needs from one chunk, and is called
        again for each other weighting. It is faster to return those of all ``batch.weightings`` at
        once, in a mapping.
    TABLE : type
        Its own `Table` of the config, with the class variable ``key``. See `Config.table`.
    SUMS : tuple of types
        Its own classes of sums. Each has ``+``, ``scaled(factor)`` for a factor on the event
        weights, ``to_arrays()`` and ``from_arrays(arrays)``.
    check : callable
        ``check(config)`` refuses a config that does not suit it, before any work is done.
    simulations : callable
        ``simulations(config)`` names the samples whose decay record it needs.
    prepare : callable
        ``prepare(config)`` gives overrides of the config, before any sample is opened.
    further_samples : callable
        ``further_samples(run)`` gives overrides that add samples, after the others are processed.
        Only this measurement sees them.
    """

    def conclude(self, run: Run) -> Finding:
        """Its numbers, tables and figures, from the merged sums."""
