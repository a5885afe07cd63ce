"""From the columns of a table to events. Delphes, NanoAOD and ntuples differ only in the map."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin.errors import InputError
from cascadespin.events import COLLECTIONS, Bools, Floats, Ints, Level, make_events, owners
from cascadespin.io._options import BranchMap, Cut, CutOrElse, MetBranches, ObjectBranches
from cascadespin.io._particles.decay_record import Particles, listed_tree, showered_tree
from cascadespin.io._particles.objects import OVERLAP_RADIUS, Objects
from cascadespin.io._schemas.columns import Column
from cascadespin.io._source import Request

Columns = Mapping[str, Column]

_COLLECTION_OF = {"electrons": "leptons", "muons": "leptons", "bjets": "jets"}
_FLAVOURS = {"electrons": 11, "muons": 13, "taus": 15}


@dataclass(frozen=True)
class RecordBranches:
    """The branches of a generator's particles. Without `status`, all belong to the decay tree."""

    momenta: ObjectBranches
    mother: str
    status: str | None = None
    colours: tuple[str, ...] = ()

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
    remedy : str
        What to do about a kind that it does not have.
    scale : float
        GeV in the table's unit.
    taus_are_jets : bool
        Whether each hadronic tau is also listed among the jets.
    padded : bool
        Whether lists, like scalar branches, may hold placeholders for absent objects.
    stored : mapping
        The branches with each event's ``entry`` and ``level``, if any.
    """

    origin: str
    format: str
    branches: BranchMap
    record: RecordBranches | None = None
    level: Level = Level.DETECTOR
    faults: Mapping[str, str] = field(default_factory=dict)
    remedy: str = "Add it to input.branches."
    scale: float = 1.0
    overlap_radius: float = 0.0
    taus_are_jets: bool = False
    padded: bool = False
    stored: Mapping[str, str] = field(default_factory=dict)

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
            parts.setdefault(kind, []).append(text)
        if self.overlap_radius:
            parts["overlap"] = [f"no jet within Delta R < {self.overlap_radius:g} of a lepton"]
        for kind, other in (("met", self.branches.met), ("truth", self.record)):
            if other:
                parts[kind] = [", ".join(other.names())]
        parts["weight"] = [self.branches.weight or "1"]
        return {kind: " + ".join(texts) for kind, texts in parts.items()} | dict(self.faults)

    def names(self, request: Request) -> list[str]:
        """The branches to read. Refuses a request for what the table lacks."""
        wanted = request.collections
        for kind, fault in self.faults.items():
            if kind == "truth":
                needed = request.truth
            else:
                needed = wanted is None or kind in wanted or _COLLECTION_OF.get(kind) in wanted
            if needed:
                raise InputError(f"{self.origin}: {fault}")
        present = {"met"} if self.branches.met else set()
        for kind, table in self.branches.objects():
            present |= {kind, _COLLECTION_OF.get(kind, kind)}
            present |= {"electrons", "muons"} if kind == "leptons" else set()
            present |= {"bjets"} if table.btag else set()
        for kind in sorted(set(wanted or ()) - present):
            what = {"met": "missing pT (met)", "bjets": "b-tagged jets"}.get(kind, kind)
            raise InputError(f"{self.origin}: has no branches for {what}. {self.remedy}")
        truth = self.record.names() if request.truth and self.record else []
        return list(dict.fromkeys([*self.branches.names(), *truth, *self.stored.values()]))

    def events(self, columns: Columns, first_entry: int, request: Request) -> ak.Array:
        """Events from the `names` of the same request."""
        size = self._size(columns)
        with np.errstate(all="ignore"):  # bad momenta pass, and get their status later
            parts: dict[str, list[Objects]] = {}
            for kind, table in self.branches.objects():
                objects = self._objects(kind, table, columns)
                parts.setdefault(_COLLECTION_OF.get(kind, kind), []).append(objects)
            found = {kind: Objects.merged(parts[kind]) for kind in COLLECTIONS if kind in parts}
            if self.overlap_radius and {"jets", "leptons"} <= found.keys():
                found["jets"] = found["jets"].away_from(found["leptons"], self.overlap_radius)
            if "taus" in (request.collections or ()) and "jets" in found and self.taus_are_jets:
                found["jets"] = found["jets"].away_from(found["taus"], OVERLAP_RADIUS)
            stored = {"entry": first_entry + np.arange(size), "level": self.level}
            stored |= {key: self._single(columns, name) for key, name in self.stored.items()}
            return make_events(
                {kind: objects.collection(size) for kind, objects in found.items()},
                self._met(self.branches.met, columns, size),
                weight=self._weight(columns),
                truth=self._truth(self.record, columns) if request.truth and self.record else None,
                level=np.asarray(stored["level"]),
                entry=np.asarray(stored["entry"]),
            )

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
        every = [
            np.ones(columns[name].events, np.int64)
            if (counts := columns[name].counts) is None
            else counts
            for name in names
        ]
        for name, counts in zip(names, every, strict=True):
            if not np.array_equal(counts, every[0]):
                raise InputError(
                    f"{self.origin}: {name} and {names[0]} differ in length within an event. "
                    "Check that they describe the same objects."
                )
        return every[0]

    def _momenta(self, table: ObjectBranches, columns: Columns) -> dict[str, Floats]:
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
        mass = np.maximum(get(table.mass), 0) if table.mass else 0.0
        return {"px": px, "py": py, "pz": pz, "E": np.sqrt(px**2 + py**2 + pz**2 + mass**2)}

    def _objects(self, kind: str, table: ObjectBranches, columns: Columns) -> Objects:
        event = owners(self._counts(table.names(), columns))
        kept = [self._passes(cut, columns) for cut in table.cuts]
        if self.padded or columns[table.pt or table.px or ""].counts is None:
            kept.append(~_placeholders(table, columns))
        if kept:
            passed = np.flatnonzero(np.all(kept, axis=0))
            event = event[passed]
            columns = {
                k: Column(columns[k].values[passed], columns[k].counts) for k in table.names()
            }
        values: dict[str, NDArray[Any]] = dict(self._momenta(table, columns))
        values["charge"] = values["flavour"] = np.zeros(len(event), np.int8)
        if kind == "leptons" or kind in _FLAVOURS:
            signed = np.nan_to_num(columns[table.charge or table.pdg_id or ""].values * 1.0)
            values["charge"] = np.sign(signed if table.charge else -signed)
            values["flavour"] = (
                np.abs(columns[table.pdg_id or ""].values)
                if kind == "leptons"
                else np.full(len(event), _FLAVOURS[kind])
            )
        tagged = self._passes(table.btag, columns) if table.btag else kind == "bjets"
        values["btag"] = np.broadcast_to(tagged, len(event))
        if kind == "leptons" and not np.isin(values["flavour"], (11, 13)).all():
            raise InputError(
                f"{self.origin}: {table.pdg_id} holds other values than +-11 and +-13. "
                "Name the branch with the leptons' PDG ids, or map electrons and muons apart."
            )
        return Objects(event, values)

    def _passes(self, cut: Cut, columns: Columns) -> Bools:
        passes = self._within(cut, columns)
        if isinstance(cut, CutOrElse):
            passes |= np.all([self._within(other, columns) for other in cut.otherwise], axis=0)
        return passes

    def _within(self, cut: Cut, columns: Columns) -> Bools:
        values = columns[cut.branch].values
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
        """One number an event, which Delphes stores as a list of one."""
        values, counts = columns[name]
        if counts is None:
            return values.astype(np.float64)
        if (counts > 1).any():
            raise InputError(
                f"{self.origin}: {name} holds several numbers an event, where one is needed. "
                "Name another branch."
            )
        single = np.full(len(counts), default)
        single[counts == 1] = values
        return single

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
        values["status"] = np.ones(counts.sum(), np.int64)
        values |= {k: columns[name].values.astype(np.int64) for k, name in links.items() if name}
        if record.colours:
            values["coloured"] = np.any([columns[name].values for name in record.colours], axis=0)
        return Particles(counts, values)

    def _truth(self, record: RecordBranches, columns: Columns) -> ak.Array:
        return (showered_tree if record.status else listed_tree)(self._particles(record, columns))


def _placeholders(table: ObjectBranches, columns: Columns) -> Bools:
    """Which entries stand for no object: 0, -999 and the like, or scalars that are all NaN."""
    names = (table.pt, table.eta, table.phi) if table.pt else (table.px, table.py, table.pz)
    (first, counts), (second, _), (third, _) = (columns[name or ""] for name in names)
    absent = (first <= 0) & (bool(table.pt) | ((first == second) & (first == third)))
    if counts is None:
        absent |= np.isnan(first) & np.isnan(second) & np.isnan(third)
    return np.asarray(absent)
