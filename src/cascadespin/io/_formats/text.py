"""What the text formats share: events as pieces of text, with named weights."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from itertools import islice, takewhile

import awkward as ak
import numpy as np

from cascadespin._columns import Column
from cascadespin.errors import InputError
from cascadespin.events import Beams, Level
from cascadespin.io._branches import Branches
from cascadespin.io._particles import species
from cascadespin.io._particles.collision import as_detected, beams_among, remarks
from cascadespin.io._particles.decay_record import Particles, showered_tree
from cascadespin.io._particles.hadron_level import describe_hadron_level, hadron_events
from cascadespin.io._particles.records import PARTON_LEVEL, parton_events
from cascadespin.io._source import Piece, Request, Source
from cascadespin.io._streams import CounterEvent, batches

_GROUP = "event_group"

Parsed = tuple[Particles, Mapping[str, Column]]


class TextSource(Source):
    """A generator's text file. It has branches too: ``weight``, and each ``weights.NAME``."""

    #: For the ids that the file declares, whether they are invisible.
    declared: Mapping[int, bool] = {}
    _stated: Beams | None = None

    @abstractmethod
    def _texts(self) -> Generator[bytes]:
        """The text of each event. Ends with an error unless the file is whole."""

    @abstractmethod
    def _parse(self, texts: list[bytes], first: int, names: Sequence[str]) -> Parsed:
        """The particles in GeV, and at least the branches `names`, from entry `first` on."""

    def _truth(self, particles: Particles) -> ak.Array:
        return showered_tree(particles)

    def _note_slip(self, text: str) -> None:
        if self.slip is None:
            self.slip, self.assumptions = text, [*self.assumptions, text]

    def _first_texts(self, events: int) -> list[bytes]:
        with closing(self._texts()) as texts:
            return list(islice(texts, events))

    def _survey(self, level: Level | None = None) -> None:
        """Judge the file by its first events. With a stable hadron, it is at hadron level."""
        self.level = Level.HADRON if level is None else level
        if not (texts := self._first_texts(3 if level is None else self.judged_events)):
            return
        particles = self._parse(texts, 0, ())[0]
        columns = particles.columns
        if (
            level is None
            and not (species.is_hadron(columns["pdg_id"]) & (columns["status"] == 1)).any()
        ):
            self.level = Level.PARTON
        momentum = particles.p4(slice(None))[:3]
        beams = self._stated or beams_among(columns["pdg_id"], columns["status"], momentum)
        transverse, notes = remarks(particles)
        self.assumptions = [*self.assumptions, *notes]
        self._stated = beams and beams._replace(transverse=transverse)

    def _beams(self) -> Beams | None:
        return self._stated

    def _declare(self, branches: Sequence[str], weights: Sequence[str]) -> None:
        """Name the file's branches and weights, and check the weight that the user has chosen."""
        branches = [*branches, *([_GROUP] if self.has_groups else [])]
        self.branches = Branches(self.path, [*branches, *(f"weights.{name}" for name in weights)])
        self.branches.aliases |= {name: f"weights.{name}" for name in weights}
        given = self.options.amendments
        self._weight = given.weight or "weight"
        self.branches.find(self._weight, "input.weight")
        hadrons = ("jet_radius", "jet_pt_min", "overlap_radius") * (self.level == Level.HADRON)
        amends = ["branches"] if given.weight and not (given.met or self.options.weight) else []
        self.settings = {"weight", "invisible", *hadrons, *amends}

    def describe(self) -> dict[str, str]:
        """Where each part of an event comes from."""
        hadrons = self.level == Level.HADRON
        parts = describe_hadron_level(self.options) if hadrons else dict(PARTON_LEVEL)
        names = list(self.branches.aliases.keys() - {"run", "event", "luminosityBlock"})
        others = f"; named weights: {len(names)}, such as {min(names)}" if names else ""
        return parts | {"weight": f"{self.options.amendments.weight or 'nominal'}{others}"}

    def _reading(self) -> dict[str, list[str]]:
        return super()._reading() | {"weight": [self._weight]}

    def _pieces(self, request: Request) -> Iterator[Piece]:
        with closing(self._texts()) as all_texts:
            for first, texts in batches(self._limited(all_texts, request), request.size):
                yield len(texts), partial(self._load, texts, first, request)

    def _limited(self, texts: Iterator[bytes], request: Request) -> Iterator[bytes]:
        """The first ``max_events``, and the rest of the last one's group."""
        yield from islice(texts, request.max_events)
        if self.has_groups:
            yield from takewhile(lambda text: isinstance(text, CounterEvent), texts)

    def _load(self, texts: list[bytes], first: int, request: Request) -> ak.Array:
        picks = {name: self.branches.find(name) for name in (self._weight, *request.extra)}
        names = [pick.stored for pick in picks.values() if pick.stored != _GROUP]
        particles, parsed = self._parse(texts, first, names)
        leads = [0 if isinstance(text, CounterEvent) else n for n, text in enumerate(texts)]
        stored = {**parsed, _GROUP: Column(first + np.maximum.accumulate(leads), None)}
        self._refuse_unstable(particles, first)
        columns = {name: pick.of(stored, self.path) for name, pick in picks.items()}
        fields = {
            "weight": columns[self._weight].single(self._weight, self.path),
            "entry": first + np.arange(len(texts)),
            "truth": self._truth(particles) if request.truth else None,
            "extra": {name: columns[name].array() for name in request.extra},
        }
        particles = as_detected(particles)
        if self.level == Level.HADRON:
            return hadron_events(particles, self.options, request.collections or (), **fields)
        return parton_events(particles, self.options, self.declared, **fields)

    def _refuse_unstable(self, particles: Particles, first: int) -> None:
        final = particles.event[particles.columns["status"] == 1]
        none = (np.bincount(final, minlength=len(particles.counts)) == 0) & (particles.counts > 0)
        if none.any():
            raise InputError(
                f"{self.path}: event {first + np.argmax(none) + 1} has no stable particle (status "
                "1), so nothing of it would be seen. Write the file with the standard status "
                "codes, and with its final particles."
            )


def weight_lists(lists: Sequence[Sequence[float]]) -> Column:
    """A column of each event's list of weights."""
    counts = np.array([len(weights) for weights in lists], np.int64)
    return Column(np.concatenate([np.zeros(0), *map(np.asarray, lists)]), counts)
