"""From the columns of a table to events. Delphes, NanoAOD and ntuples differ only in the map."""

from __future__ import annotations

from collections.abc import Collection as Container
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin.errors import InputError
from cascadespin.events import (
    Floats,
    Ints,
    Level,
    make_events,
    owners,
)
from cascadespin.io._decoding.decoder import Columns, Decoder, RecordBranches
from cascadespin.io._decoding.taus import with_tracks
from cascadespin.io._options import (
    COLLECTION_OF,
    BranchMap,
    MomentumBranches,
    ObjectBranches,
)
from cascadespin.io._particles.objects import OVERLAP_RADIUS, Objects
from cascadespin.io._source import Request

_SAME_DIRECTION = 1e-4  # in Delta R: the rounding of float32


@dataclass(frozen=True)
class Layout:
    """How to make events of one table.

    Attributes
    ----------
    origin : str
        The file, for messages.
    faults : mapping
        Why a kind of object that the file seems to have cannot be read, with the remedy.
    lacks : mapping
        The same for a kind that is only missed by an analysis which asks for it.
    remedy : str
        What to do about a kind that it does not have.
    scale : float
        GeV in the table's unit.
    overlap_radius : float or None
        Jets and taus this close to a lepton are dropped. With None, only those that are the lepton.
    also_jets : bool
        Whether taus and photons are also listed as jets. Those jets go if the kind is asked for.
    padded : bool
        Whether any pT of 0 or less, and not only 0 or -999, stands for an absent object.
    stored : mapping
        The branches of saved events with their ``entry``, ``level``, ``jets.source`` and so on.
    kept : sequence of str
        The branches that always go into ``extra``.
    constituents : sequence of MomentumBranches
        The tracks, and perhaps the particle-flow photons, from which the taus' decays are told.
    is_data, assumptions, settings
        As for a `Source`.
    """

    origin: str
    format: str
    branches: BranchMap
    record: RecordBranches | None = None
    level: Level = Level.DETECTOR
    faults: Mapping[str, str] = field(default_factory=dict)
    lacks: Mapping[str, str] = field(default_factory=dict)
    remedy: str = "Add it to input.branches."
    scale: float = 1.0
    overlap_radius: float | None = 0.0
    also_jets: bool = False
    padded: bool = False
    stored: Mapping[str, str] = field(default_factory=dict)
    kept: Sequence[str] = ()
    constituents: Sequence[MomentumBranches] = ()
    is_data: bool | None = None
    assumptions: Sequence[str] = ()
    settings: Container[str] = ()

    @property
    def has_truth(self) -> bool:
        """Whether there is a decay record, or ought to be."""
        return self.record is not None or "truth" in self.faults

    @property
    def decoder(self) -> Decoder:
        """What reads its columns."""
        return Decoder(self.origin, self.scale, self.padded)

    def describe(self) -> dict[str, str]:
        """The branches behind each part of an event."""
        parts: dict[str, list[str]] = {}
        for kind, table in self.branches.objects():
            text = ", ".join(value for _, value in table if isinstance(value, str))
            text += f"; tagged by {table.btag}" if table.btag else ""
            text += f"; with {', '.join(map(str, table.cuts))}" if table.cuts else ""
            decay = [name for name in table.decay_names() if name != table.decay_mode]
            text += f"; charged part from {', '.join(decay)}" if decay else ""
            parts.setdefault(kind, []).append(text)
        if self.constituents:
            parts["tau decays"] = [", ".join(table.names()) for table in self.constituents]
        if self.overlap_radius:
            parts["overlap"] = [
                f"no jet or tau within Delta R < {self.overlap_radius:g} of a lepton"
            ]
        for kind, other in (("met", self.branches.met), ("truth", self.record)):
            if other:
                parts[kind] = [", ".join(other.names())]
        parts["weight"] = [self.branches.weight or "1"]
        return {kind: " + ".join(texts) for kind, texts in parts.items()} | dict(self.faults)

    def reading(self) -> dict[str, list[str]]:
        """The branches that are read for each part of an event, the decay record aside."""
        parts = {"weight": [self.branches.weight] if self.branches.weight else []}
        for kind, table in (*self.branches.objects(), ("met", self.branches.met)):
            if table:  # a result says how many taus lack their decay
                optional = table.decay_names() if isinstance(table, ObjectBranches) else ()
                names = (name for name in table.names() if name not in optional)
                parts.setdefault(kind, []).extend(dict.fromkeys(names))
        return parts

    def names(self, request: Request) -> list[str]:
        """The branches to read. Refuses a request for what the table lacks."""
        wanted = request.collections
        for kind, fault in self.faults.items():
            if kind == "truth":
                needed = request.truth
            else:
                needed = wanted is None or kind in wanted or COLLECTION_OF.get(kind) in wanted
            if needed:
                raise InputError(f"{self.origin}: {fault}")
        present = {"met"} if self.branches.met else set()
        for kind, table in self.branches.objects():
            present |= {kind, COLLECTION_OF.get(kind, kind)}
            present |= {"electrons", "muons"} if kind == "leptons" and table.pdg_id else set()
            present |= {"bjets"} if table.btag else set()
        for kind in sorted(set(wanted or ()) - present):
            what = {"met": "missing pT (met)", "bjets": "b-tagged jets"}.get(kind, kind)
            remedy = self.lacks.get(kind, self.remedy)
            raise InputError(f"{self.origin}: has no branches for {what}. {remedy}")
        truth = self.record.names() if request.truth and self.record else []
        more = [*self.stored.values(), *self.kept, *request.extra]
        more += [name for table in self._constituents(request) for name in table.names()]
        return list(dict.fromkeys([*self.branches.names(), *truth, *more]))

    def events(self, columns: Columns, first_entry: int, request: Request) -> ak.Array:
        """Events from the `names` of the same request."""
        size = self.decoder.size(columns)
        with np.errstate(all="ignore"):  # bad momenta pass, and get their status later
            parts: dict[str, list[Objects]] = {}
            earlier: dict[str, Ints] = {}
            for kind, table in self.branches.objects():
                counts = self.decoder.counts(table.names(), columns)
                before = earlier.get(kind)
                objects = self.decoder.objects(kind, table, columns, counts, before)
                if request.positions:
                    objects = objects.with_columns(position=objects.columns["source"])
                objects = self._as_saved(kind, objects, columns, counts)
                earlier[kind] = counts if before is None else before + counts
                parts.setdefault(kind, []).append(objects)
            found = _collections({kind: Objects.merged(each) for kind, each in parts.items()})
            self._remove_overlaps(found, request.collections or ())
            if tables := self._constituents(request):
                event = [owners(self.decoder.counts(table.names(), columns)) for table in tables]
                p4 = [self.decoder.momenta(table, columns) for table in tables]
                found["taus"] = with_tracks(found["taus"], *map(Objects, event, p4))
            entry: NDArray[Any] = first_entry + np.arange(size)
            level: NDArray[Any] = np.asarray(self.level)
            if self.stored:  # a masked event has neither, and is at the level of the others
                entry, level = (
                    self.decoder.single(columns, self.stored[k]) for k in ("entry", "level")
                )
                level = np.nan_to_num(level, nan=np.nan_to_num(level).max(initial=0))
            return make_events(
                {kind: objects.collection(size) for kind, objects in found.items()},
                self.decoder.met(self.branches.met, columns, size),
                weight=self._weight(columns),
                truth=self.decoder.truth(self.record, columns)
                if request.truth and self.record
                else None,
                level=level,
                entry=np.nan_to_num(entry, nan=-1),
                extra=self._extra(columns, request),
            )

    def _constituents(self, request: Request) -> Sequence[MomentumBranches]:
        """They are many, so they are read only if the taus may be used."""
        return (
            self.constituents
            if request.collections is None or "taus" in request.collections
            else ()
        )

    def _as_saved(self, kind: str, objects: Objects, columns: Columns, counts: Ints) -> Objects:
        """Saved events still point into the file that they were first read from."""
        if f"{kind}.source" not in self.stored:
            return objects
        rows = (np.cumsum(counts) - counts)[objects.event] + objects.columns["source"]
        labels = {key: columns[f"{kind}.{key}"].values[rows] for key in ("source", "collection")}
        return objects.with_columns(**{k: np.nan_to_num(v, nan=-1) for k, v in labels.items()})

    def _extra(self, columns: Columns, request: Request) -> dict[str, ak.Array]:
        return {name: columns[name].array() for name in (*self.kept, *request.extra)}

    def _remove_overlaps(self, found: dict[str, Objects], wanted: Container[str]) -> None:
        """Leave each particle in one collection only."""
        for kind in found.keys() & {"jets", "taus"} if "leptons" in found else ():
            if self.overlap_radius is None:
                found[kind] = found[kind].other_than(found["leptons"])
            elif self.overlap_radius:
                found[kind] = found[kind].away_from(found["leptons"], self.overlap_radius)
        if self.also_jets and "jets" in found:
            if "taus" in wanted and "taus" in found:
                found["jets"] = found["jets"].away_from(found["taus"], OVERLAP_RADIUS)
            if "photons" in wanted and "photons" in found:
                found["jets"] = found["jets"].other_than(found["photons"])

    def _weight(self, columns: Columns) -> Floats | float:
        return (
            self.decoder.single(columns, self.branches.weight, 1.0) if self.branches.weight else 1.0
        )


def _collections(kinds: Mapping[str, Objects]) -> dict[str, Objects]:
    """The kinds joined into collections. An object that two kinds hold counts once."""
    found: dict[str, Objects] = {}
    for kind, objects in kinds.items():
        if (name := COLLECTION_OF.get(kind, kind)) not in found:
            found[name] = objects
            continue
        earlier, new = found[name], objects
        if kind in ("leptons", "bjets"):
            old, again, distance = earlier.pairs(objects)
            same = distance < _SAME_DIRECTION
            tagged = np.isin(np.arange(len(earlier.event)), old[same]) & (kind == "bjets")
            earlier = earlier.with_columns(btag=earlier.columns["btag"] | tagged)
            new = objects.without(again[same])
        found[name] = Objects.merged([earlier, new])
    return found
