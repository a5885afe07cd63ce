"""What every format offers: a source of lazy chunks of events."""

from __future__ import annotations

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import awkward as ak
import numpy as np

from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError
from cascadespin.events import COLLECTIONS, Beams, Level, flat, owners, with_beams
from cascadespin.io._branches import Branches
from cascadespin.io._options import COLLECTION_OF, InputOptions

# No LHC sample has a typical leading pT of 5 TeV, and nearly all have one above 5000 MeV.
_MEV_LIKE = 5000.0
TRIGGER = re.compile(r"(HLT|L1|DST|AlCa|trigPassed)[_.][\w.]+\Z")

#: What names an event, with the spellings of CMS, ATLAS and Delphes.
IDENTIFIERS = {
    "run": ("run", "runNumber", "RunNumber", "Run", "EventInfoAuxDyn.runNumber"),
    "luminosityBlock": (
        "luminosityBlock",
        "lumiBlock",
        "lumi",
        "Lumi",
        "EventInfoAuxDyn.lumiBlock",
    ),
    "event": (
        "event",
        "eventNumber",
        "EventNumber",
        "EventInfoAuxDyn.eventNumber",
        "Event.Number",
        "Event",
    ),
}

Piece = tuple[int, Callable[[], ak.Array]]
"""A number of events, and the picklable function that makes them."""


@dataclass(frozen=True)
class Request:
    """What is wanted of a source. `collections` of None asks for whatever it has.

    With `positions`, objects that keep an earlier ``source`` also get their ``position`` here.
    """

    size: int
    max_events: int | None = None
    truth: bool = False
    collections: Collection[str] | None = None
    extra: tuple[str, ...] = ()
    positions: bool = False

    def limit(self, entries: int) -> int:
        """How many of a file's `entries` to read."""
        return entries if self.max_events is None else min(entries, self.max_events)

    def pieces(self, entries: int | None, plan: Callable[[], Any]) -> Iterator[Piece]:
        """The pieces of a table. `plan` gives the function that reads from a start to a stop."""
        if total := self.limit(entries or 0):
            load = plan()
            for start in range(0, total, self.size):
                stop = min(start + self.size, total)
                yield stop - start, partial(load, start, stop)


@dataclass(frozen=True)
class Chunk:
    """Entries `start` to `stop` of a file, not yet decoded. It can be sent to a worker."""

    path: str
    start: int
    stop: int
    _make: Callable[[], ak.Array] = field(repr=False)
    _judged: int = field(default=0, repr=False)
    _beams: Beams | None = field(default=None, repr=False)

    def load(self) -> ak.Array:
        """The events."""
        events = self._make()
        if self._judged:
            refuse_mev(events[: self._judged], self.path)
        return with_beams(events, self._beams)


class Source(ABC):
    """An open file of events. Each format is a subclass, made from a path and the options.

    Attributes
    ----------
    name, signature, is_text
        The format's name, and a regular expression that finds it in the start of a file. A text
        file is decompressed and decoded before it is searched.
    path, format : str
    schema : str
        ``Delphes``, ``NanoAOD``, ``flat ntuple``, ``collections`` or ``particle records``.
    level : Level
    entries : int or None
        The number of events, or None if only reading the whole file would tell.
    has_truth : bool
        Whether a decay record is stored. `truth_fault` says whether it can be used.
    has_groups : bool
        Whether events come with counter-events. The branch ``event_group`` then holds the entry of
        the first event of each one's group, and no chunk ends within a group.
    is_data : bool or None
        Whether these are recorded collisions. None if the file does not tell.
    assumptions : sequence of str
        What had to be assumed to read the file, each with the setting that replaces it.
    slip : str or None
        That one of them which says that the last line is misspelt, once reading has got there.
    settings : collection of str
        The keys of `InputOptions` that apply to this file.
    """

    name: ClassVar[str]
    signature: ClassVar[bytes]
    is_text: ClassVar[bool] = False
    #: The units and the decay record are judged on so many of a file's first events.
    judged_events: ClassVar[int] = 100

    format: str
    level: Level
    schema: str = "particle records"
    entries: int | None = None
    has_truth: bool = True
    has_groups: bool = False
    is_data: bool | None = False
    assumptions: Sequence[str] = ()
    slip: str | None = None
    settings: Collection[str] = ()

    def __init__(self, path: str, options: InputOptions) -> None:
        self.path = path
        self.options = options
        self.branches = Branches(path, ())

    @classmethod
    def recognises(cls, head: bytes) -> bool:
        """Whether a file that starts so is of this format."""
        return re.search(cls.signature, head) is not None

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Where each part of an event comes from."""

    @abstractmethod
    def _pieces(self, request: Request) -> Iterator[Piece]:
        """The requested events, in order."""

    def _reading(self) -> dict[str, list[str]]:
        """What the files of one sample must agree on: the branches behind each part of an event."""
        return {"level": [f"{self.level.name.lower()} level"]}

    @property
    def sum_of_weights(self) -> float | None:
        """The summed generator weights before any skim, if the file stores them."""
        return None

    @property
    def point_sums(self) -> dict[str, float]:
        """The same for each mass point of a scan, by the name after ``GenModel_``."""
        return {}

    @cached_property
    def beams(self) -> Beams | None:
        """The beams, if the file states them."""
        with suppress(InputError):  # damage is reported when reading gets there
            return self._beams()
        return None

    def _beams(self) -> Beams | None:
        return None

    @property
    def identifiers(self) -> tuple[str, ...]:
        """Those of ``run``, ``luminosityBlock`` and ``event`` that can be asked for as `extra`."""
        for name, spellings in IDENTIFIERS.items():
            if (found := self.branches.first(*spellings)) and found != name:
                self.branches.aliases[name] = found
        self.branches.numbers.update(IDENTIFIERS)
        return tuple(name for name in IDENTIFIERS if name in self.branches)

    def matching(self, names: Iterable[str]) -> list[str]:
        """The fields of ``events.extra`` for names and patterns. Refuses one that is absent."""
        _ = self.identifiers  # it adds their usual names
        return self.branches.matching([names] if isinstance(names, str) else names)

    def allow_absent(self, triggers: Iterable[str]) -> None:
        """Take those of the `triggers` that have no branch here as never fired, and say so."""
        absent = {
            name for name in triggers if name not in self.branches
        } - self.branches.never_fired
        if absent:
            self.branches.never_fired |= absent
            note = f"{self.path} has no branch {', '.join(sorted(absent))}, so that trigger is "
            note += "taken as not fired there."
            self.assumptions = [*self.assumptions, note]

    @cached_property
    def truth_fault(self) -> str | None:
        """Why the decay record is absent or cannot be used, with the remedy. None if it can."""
        from cascadespin.truth._diagnosis import record_fault

        try:
            events = self._first_events(Request(1, truth=self.has_truth, collections=()))
        except InputError as error:
            return str(error)
        fault = None if events is None else record_fault(events)
        return fault and f"{self.path}: {fault}"

    @cached_property
    def lacks_tau_decays(self) -> bool:
        """Whether the first events have taus, and none of them has a decay mode."""
        with suppress(InputError):  # damage is reported when reading gets there
            for _, make in self._pieces(Request(2000, max_events=10_000, collections=("taus",))):
                if len(modes := flat(make()["taus"]["decay_mode"])):
                    return bool((modes < 0).all())
        return False

    def _first_events(self, request: Request) -> ak.Array | None:
        first = replace(request, size=self.judged_events, max_events=self.judged_events)
        parts = [make() for _, make in self._pieces(first)]
        return None if not parts else parts[0] if len(parts) == 1 else ak.concatenate(parts)

    def chunks(
        self,
        size: int,
        *,
        max_events: int | None = None,
        truth: bool = False,
        collections: Collection[str] | None = None,
        extra: Iterable[str] = (),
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
        extra : iterable of str
            Names or patterns of branches for the record ``extra``, beside those of ``input.keep``.
        """
        if size < 1 or (max_events or 0) < 0:
            raise ConfigError("The chunk size must be positive, and max_events not negative.")
        if self.entries == 0:  # an empty file may lack branches, and is no worse for it
            return
        names = (*self.matching(extra), *self.matching(self.options.keep))
        request = Request(size, max_events, truth and self.has_truth, collections, names)
        start = 0
        for count, make in self._pieces(request):
            # The units are judged on the same events, whatever the size of the chunks.
            judged = self.judged_events if start == 0 and self.options.units != "GeV" else 0
            if judged > count != self.entries:
                judged = 0
                self._judge_units(collections)
            yield Chunk(self.path, start, start + count, make, judged, self.beams)
            start += count

    def _judge_units(self, collections: Collection[str] | None) -> None:
        events = None
        with suppress(InputError):  # damage is reported when reading gets there
            events = self._first_events(Request(1, collections=collections))
        if events is not None:
            refuse_mev(events, self.path)


def triggers_among(names: Iterable[str], sources: Sequence[Source]) -> list[str]:
    """The names of triggers that any of the files has. Any other is more likely a slip."""
    triggers = (name for name in names if TRIGGER.match(name))
    return [name for name in triggers if any(name in source.branches for source in sources)]


def refuse_mev(events: ak.Array, origin: str) -> None:
    """Refuse events whose hardest object typically has a pT that only makes sense in MeV."""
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


def require_alike(sources: Iterable[Source], collections: Collection[str] | None = None) -> None:
    """Refuse files of one sample that differ in weight, collection, tagger or identification.

    Files of different schemas name their branches differently, so they need only agree on their
    level, and on having a weight. Kinds of object that are not among `collections` may differ.
    """
    wanted = {COLLECTION_OF.get(kind, kind) for kind in collections or ()}
    unused = {*COLLECTIONS, "met"} - wanted if collections is not None else set()
    firsts: dict[str, Source] = {}
    for source in sources:
        if source.entries == 0:
            continue
        firsts.setdefault(source.schema, source)
        for first in firsts.values():
            ours, theirs = source._reading(), first._reading()
            for part in ours | theirs:
                here, there = ours.get(part, []), theirs.get(part, [])
                if first.schema == source.schema or part == "level":
                    differ = here != there and COLLECTION_OF.get(part, part) not in unused
                else:
                    differ = part == "weight" and bool(here) != bool(there)
                if differ:
                    raise _unlike(part, (source.path, here), (first.path, there))


def _unlike(part: str, *files: tuple[str, list[str]]) -> InputError:
    (path, here), (other, there) = files
    lacks, has = [x for x in there if x not in here], [x for x in here if x not in there]
    terms = [f"{verb} {', '.join(n)}" for verb, n in (("lacks", lacks), ("has", has)) if n]
    return InputError(
        f"{path}: would not be read like {other}, which is in the same sample. For the {part}, it "
        f"{' and '.join(terms) or 'has other branches'}. Make the files alike, or give them as "
        "separate samples."
    )


def warn_of_unused_settings(sources: Sequence[Source]) -> None:
    """Warn of each ``[input]`` setting that applies to none of a run's files."""
    if not sources:
        return
    options = sources[0].options
    applied = {key for source in sources for key in source.settings} | {"keep"}
    applied |= {"units"} if options.units == "GeV" else set()
    formats = " or ".join(dict.fromkeys(source.format for source in sources))
    for key, info in InputOptions.model_fields.items():
        if key not in applied and getattr(options, key) != info.default:
            cause = f"it does not apply to {formats} input"
            if key == "branches":
                cause = "no input has any of the momenta that it names"
            warnings.warn(
                f"{sources[0].path}: input.{key} has no effect, because {cause}. "
                "Correct or remove it.",
                CascadeSpinWarning,
                stacklevel=3,
            )
