"""What every format offers: a source of lazy chunks of events."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import awkward as ak
import numpy as np

from cascadespin.errors import ConfigError, InputError
from cascadespin.events import COLLECTIONS, Level, flat, owners
from cascadespin.io._options import InputOptions

# No LHC sample has a typical leading pT of 5 TeV, and nearly all have one above 5000 MeV.
_MEV_LIKE = 5000.0
_JUDGED_EVENTS = 1000

Piece = tuple[int, Callable[[], ak.Array]]
"""A number of events, and the picklable function that makes them."""


@dataclass(frozen=True)
class Request:
    """What is wanted of a source. `collections` of None asks for whatever it has."""

    size: int
    max_events: int | None = None
    truth: bool = False
    collections: Collection[str] | None = None

    def limit(self, entries: int) -> int:
        """How many of a file's `entries` to read."""
        return entries if self.max_events is None else min(entries, self.max_events)


@dataclass(frozen=True)
class Chunk:
    """Entries `start` to `stop` of a file, not yet decoded. It can be sent to a worker."""

    path: str
    start: int
    stop: int
    _make: Callable[[], ak.Array] = field(repr=False)
    _check_units: bool = field(repr=False)

    def load(self) -> ak.Array:
        """The events."""
        events = self._make()
        if self._check_units:
            refuse_mev(events, self.path)
        return events


class Source(ABC):
    """An open file of events. Each format is a subclass, made from a path and the options.

    Attributes
    ----------
    name, signature, is_text
        The format's name, and a regular expression that finds it in the start of a file. A text
        file is decompressed and decoded before it is searched.
    path, format : str
    level : Level
    entries : int or None
        The number of events, or None if only reading the whole file would tell.
    has_truth : bool
    """

    name: ClassVar[str]
    signature: ClassVar[bytes]
    is_text: ClassVar[bool] = False

    format: str
    level: Level
    entries: int | None = None
    has_truth: bool = True

    def __init__(self, path: str, options: InputOptions) -> None:
        self.path = path
        self.options = options

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Where each part of an event comes from."""

    @abstractmethod
    def _pieces(self, request: Request) -> Iterator[Piece]:
        """The requested events, in order."""

    def chunks(
        self,
        size: int,
        *,
        max_events: int | None = None,
        truth: bool = False,
        collections: Collection[str] | None = None,
    ) -> Iterator[Chunk]:
        """Cut the file into chunks of at most `size` events. A file without events has none.

        Parameters
        ----------
        size : int
        max_events : int, optional
        truth : bool
            Whether to read the decay record, if there is one.
        collections : collection of str, optional
            What the file must have, of ``leptons, electrons, muons, taus, photons, jets, bjets``
            and ``met``. The rest is read if present. With ``taus``, jets that are taus are dropped.
        """
        if size < 1 or (max_events or 0) < 0:
            raise ConfigError("The chunk size must be positive, and max_events not negative.")
        start = 0
        for count, make in self._pieces(
            Request(size, max_events, truth and self.has_truth, collections)
        ):
            # Only the first chunk is judged, lest a freak event alone in a later one be refused.
            check_units = start == 0 and self.options.units != "GeV"
            yield Chunk(self.path, start, start + count, make, check_units)
            start += count


def refuse_mev(events: ak.Array, origin: str) -> None:
    """Refuse events whose hardest object typically has a pT that only makes sense in MeV."""
    events = events[:_JUDGED_EVENTS]
    hardest = np.zeros(len(events))
    for name in COLLECTIONS:
        objects = events[name]
        with np.errstate(all="ignore"):
            pt = np.hypot(flat(objects["px"]), flat(objects["py"]))
        np.maximum.at(hardest, owners(ak.num(objects)), np.where(np.isfinite(pt), pt, 0))
    hardest = np.sort(hardest[hardest > 0])
    if len(hardest) and (median := hardest[(len(hardest) - 1) // 2]) > _MEV_LIKE:
        raise InputError(
            f"{origin}: the momenta look like MeV, not GeV (median leading pT: {median:.0f}). "
            'Convert them, or read the file through a branch map with input.units = "MeV". '
            'If they really are GeV, set input.units = "GeV".'
        )
