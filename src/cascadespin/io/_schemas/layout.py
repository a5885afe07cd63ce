"""From the columns of a table to events. Delphes, NanoAOD and ntuples differ only in the map."""

from __future__ import annotations

from collections.abc import Collection as Container
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin._columns import Column
from cascadespin._expressions import Expression
from cascadespin.errors import InputError
from cascadespin.events import (
    Bools,
    Collection,
    Floats,
    Ints,
    Level,
    make_events,
    owners,
    positions,
)
from cascadespin.io._options import (
    COLLECTION_OF,
    BranchMap,
    Cut,
    MetBranches,
    MomentumBranches,
    ObjectBranches,
)
from cascadespin.io._particles.decay_record import (
    Particles,
    listed_tree,
    showered_tree,
    stored_tree,
)
from cascadespin.io._particles.objects import OVERLAP_RADIUS, Objects
from cascadespin.io._schemas.taus import PION_MASS, decay_columns, with_tracks
from cascadespin.io._source import Request

Columns = Mapping[str, Column]

_SAME_DIRECTION = 1e-4  # in Delta R: the rounding of float32
_FLAVOURS = {"electrons": 11, "muons": 13, "taus": 15}


@dataclass(frozen=True)
class RecordBranches:
    """The branches of a generator's particles. Without `status`, all belong to the decay tree.

    If they are `saved`, they are the ``truth`` of events that this package has read before.
    """

    momenta: ObjectBranches
    mother: str
    status: str | None = None
    colours: tuple[str, ...] = ()
    saved: bool = False

    def names(self) -> list[str]:
        """All branches that are read."""
        return [*self.momenta.names(), *filter(None, (self.mother, self.status)), *self.colours]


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
        size = self._size(columns)
        with np.errstate(all="ignore"):  # bad momenta pass, and get their status later
            parts: dict[str, list[Objects]] = {}
            earlier: dict[str, Ints] = {}
            for kind, table in self.branches.objects():
                counts = self._counts(table.names(), columns)
                before = earlier.get(kind)
                objects = self._objects(kind, table, columns, counts, before)
                if request.positions:
                    objects = objects.with_columns(position=objects.columns["source"])
                objects = self._as_saved(kind, objects, columns, counts)
                earlier[kind] = counts if before is None else before + counts
                parts.setdefault(kind, []).append(objects)
            found = _collections({kind: Objects.merged(each) for kind, each in parts.items()})
            self._remove_overlaps(found, request.collections or ())
            if tables := self._constituents(request):
                event = [owners(self._counts(table.names(), columns)) for table in tables]
                p4 = [self._momenta(table, columns) for table in tables]
                found["taus"] = with_tracks(found["taus"], *map(Objects, event, p4))
            entry: NDArray[Any] = first_entry + np.arange(size)
            level: NDArray[Any] = np.asarray(self.level)
            if self.stored:  # a masked event has neither, and is at the level of the others
                entry, level = (self._single(columns, self.stored[k]) for k in ("entry", "level"))
                level = np.nan_to_num(level, nan=np.nan_to_num(level).max(initial=0))
            return make_events(
                {kind: objects.collection(size) for kind, objects in found.items()},
                self._met(self.branches.met, columns, size),
                weight=self._weight(columns),
                truth=self._truth(self.record, columns) if request.truth and self.record else None,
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

    def _size(self, columns: Columns) -> int:
        sizes = {column.events: name for name, column in columns.items()}
        if len(sizes) != 1:
            found = ", ".join(f"{name} has {size}" for size, name in sizes.items())
            raise InputError(
                f"{self.origin}: the branches differ in their number of events ({found}). "
                "Apply the same event selection to all."
            )
        return next(iter(sizes))

    def _counts(self, names: list[str], columns: Columns) -> Ints:
        """The objects in each event, on which all branches of one kind must agree."""
        every = [columns[name].lengths for name in names]
        for name, counts in zip(names, every, strict=True):
            if not np.array_equal(counts, every[0]):
                raise InputError(
                    f"{self.origin}: {name} and {names[0]} differ in length within an event. "
                    "Check that they describe the same objects."
                )
        return every[0]

    def _momenta(
        self, table: MomentumBranches, columns: Columns, mass: Any = 0.0
    ) -> dict[str, Floats]:
        """Cartesian components in GeV, with all arithmetic in float64."""

        def get(name: str | None, scale: float = self.scale) -> Floats:
            return np.asarray(np.multiply(columns[name or ""].values, scale, dtype=np.float64))

        if table.pt:
            pt, phi = get(table.pt), get(table.phi, 1)
            pt[pt < 0] = np.nan  # it would pass for the opposite direction
            px, py, pz = pt * np.cos(phi), pt * np.sin(phi), pt * np.sinh(get(table.eta, 1))
        else:
            px, py, pz = get(table.px), get(table.py), get(table.pz)
        if table.energy:
            return {"px": px, "py": py, "pz": pz, "E": get(table.energy)}
        # A negative mass is how rounding shows in a massless object.
        mass = np.maximum(get(table.mass), 0) if table.mass else mass
        return {"px": px, "py": py, "pz": pz, "E": np.sqrt(px**2 + py**2 + pz**2 + mass**2)}

    def _objects(
        self, kind: str, table: ObjectBranches, columns: Columns, counts: Ints, earlier: Ints | None
    ) -> Objects:
        """The objects of one table. Their positions follow those of the kind's `earlier` tables."""
        event, source = owners(counts), positions(counts)
        if earlier is not None:
            source += earlier[event]
        kept = ~_placeholders(table, columns, padded=self.padded)
        for cut in table.cuts:
            kept &= self._passes(cut, columns)
        if not kept.all():
            passed = np.flatnonzero(kept)
            event, source = event[passed], source[passed]
            columns = {k: Column(columns[k].values[passed], None) for k in table.names()}
        values: dict[str, NDArray[Any]] = dict(self._momenta(table, columns))
        values["source"] = source
        values["collection"] = np.full(len(event), Collection[kind.upper()], np.int8)
        values["charge"] = values["flavour"] = np.zeros(len(event), np.int8)
        if (kind == "leptons" or kind in _FLAVOURS) and (signed := table.charge or table.pdg_id):
            values["charge"] = np.sign(np.nan_to_num(columns[signed].values * 1.0))
            values["charge"] *= 1 if table.charge else -1
        if kind == "leptons" and table.pdg_id:
            values["flavour"] = np.abs(columns[table.pdg_id].values)
        elif kind in _FLAVOURS:
            values["flavour"] = np.full(len(event), _FLAVOURS[kind])
        tagged = self._passes(table.btag, columns) if table.btag else kind == "bjets"
        values["btag"] = np.broadcast_to(tagged, len(event))
        if kind == "leptons" and table.pdg_id and not np.isin(values["flavour"], (11, 13)).all():
            raise InputError(
                f"{self.origin}: {table.pdg_id} holds other values than +-11 and +-13. "
                "Name the branch with the leptons' PDG ids, or map electrons and muons apart."
            )
        return Objects(event, values | self._decays(table, columns, values))

    def _decays(
        self, table: ObjectBranches, columns: Columns, p4: Mapping[str, Floats]
    ) -> dict[str, NDArray[Any]]:
        if not table.decay_names():
            return {}
        mode = columns[table.decay_mode].values if table.decay_mode else None
        charged = self._momenta(table.charged, columns, PION_MASS) if table.charged else None
        track = table.leading_track.names() if table.leading_track else []
        return decay_columns(p4, mode, charged, [columns[name].values * 1.0 for name in track])

    def _passes(self, cut: Cut, columns: Columns) -> Bools:
        if cut.expression:
            used = {name: columns[name].values for name in cut.names()}
            size = len(next(iter(used.values()), [0]))
            return Expression(cut.expression).passes(used, size, self.origin)
        values = columns[cut.branch or ""].values
        if cut.min is None and cut.max is None and cut.bit is None:
            if (np.isfinite(values) & (values != np.rint(values * 1.0))).any():
                raise InputError(
                    f"{self.origin}: {cut.branch} is a score, not a flag. Give a threshold, as in "
                    f'{{ branch = "{cut.branch}", min = 0.5 }}.'
                )
            return np.asarray(values > 0)
        passes = np.ones(len(values), np.bool_)
        if cut.bit is not None:
            passes &= (np.nan_to_num(values).astype(np.int64) >> cut.bit) & 1 == 1
        if cut.min is not None:
            passes &= values >= cut.min
        if cut.max is not None:
            passes &= values <= cut.max
        return passes

    def _single(self, columns: Columns, name: str, default: float = np.nan) -> Floats:
        return columns[name].single(name, self.origin, default).astype(np.float64)

    def _weight(self, columns: Columns) -> Floats | float:
        return self._single(columns, self.branches.weight, 1.0) if self.branches.weight else 1.0

    def _met(self, table: MetBranches | None, columns: Columns, size: int) -> dict[str, Floats]:
        if table is None:
            return dict.fromkeys(("px", "py"), np.full(size, np.nan))
        met = {key: self._single(columns, name) for key, name in table if name}
        if table.pt:
            pt, phi = met.pop("pt"), met.pop("phi")
            met |= {"px": pt * np.cos(phi), "py": pt * np.sin(phi)}
        return {k: v * self.scale ** (2 if k.startswith("cov") else 1) for k, v in met.items()}

    def _particles(self, record: RecordBranches, columns: Columns) -> Particles:
        counts = self._counts(record.names(), columns)
        values: dict[str, NDArray[Any]] = dict(self._momenta(record.momenta, columns))
        links = {"pdg_id": record.momenta.pdg_id, "mother": record.mother, "status": record.status}
        values |= self._decays(record.momenta, columns, values)
        values |= {k: columns[name].values.astype(np.int64) for k, name in links.items() if name}
        if record.colours:
            values["coloured"] = np.any([columns[name].values for name in record.colours], axis=0)
        particles = Particles(counts, values)
        if not record.status:
            values["status"] = 1 + np.isin(np.arange(counts.sum()), particles.mother)
        return particles

    def _truth(self, record: RecordBranches, columns: Columns) -> ak.Array:
        tree = stored_tree if record.saved else showered_tree if record.status else listed_tree
        return tree(self._particles(record, columns))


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


def _placeholders(table: ObjectBranches, columns: Columns, *, padded: bool) -> Bools:
    """Which entries are no object: None, 0, -999 and the like, or scalars that are all NaN."""
    names = (table.pt, table.eta, table.phi) if table.pt else (table.px, table.py, table.pz)
    momentum = [columns[name or ""] for name in names]
    first, second, third = (column.values for column in momentum)
    scalar = momentum[0].counts is None
    absent = first <= 0 if padded or scalar else (first == 0) | (first <= -99)
    if not table.pt:
        absent &= (first == second) & (first == third)
    if scalar:
        absent |= np.isnan(first) & np.isnan(second) & np.isnan(third)
    for column in momentum:
        if column.missing is not None:
            absent |= column.missing
    return np.asarray(absent)
