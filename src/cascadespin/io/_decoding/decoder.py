"""Momenta, objects and particles from the columns that a branch map names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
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
    owners,
    positions,
)
from cascadespin.io._decoding.taus import PION_MASS, decay_columns
from cascadespin.io._options import (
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
from cascadespin.io._particles.objects import Objects

Columns = Mapping[str, Column]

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
class Decoder:
    """Reads the columns of one table. Its attributes are those of a `Layout`."""

    origin: str
    scale: float
    padded: bool

    def size(self, columns: Columns) -> int:
        """The number of events, on which all branches must agree."""
        sizes = {column.events: name for name, column in columns.items()}
        if len(sizes) != 1:
            found = ", ".join(f"{name} has {size}" for size, name in sizes.items())
            raise InputError(
                f"{self.origin}: the branches differ in their number of events ({found}). "
                "Apply the same event selection to all."
            )
        return next(iter(sizes))

    def counts(self, names: list[str], columns: Columns) -> Ints:
        """The objects in each event, on which all branches of one kind must agree."""
        every = [columns[name].lengths for name in names]
        for name, counts in zip(names, every, strict=True):
            if not np.array_equal(counts, every[0]):
                raise InputError(
                    f"{self.origin}: {name} and {names[0]} differ in length within an event. "
                    "Check that they describe the same objects."
                )
        return every[0]

    def momenta(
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

    def objects(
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
        values: dict[str, NDArray[Any]] = dict(self.momenta(table, columns))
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
        charged = self.momenta(table.charged, columns, PION_MASS) if table.charged else None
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

    def single(self, columns: Columns, name: str, default: float = np.nan) -> Floats:
        """One number an event."""
        return columns[name].single(name, self.origin, default).astype(np.float64)

    def met(self, table: MetBranches | None, columns: Columns, size: int) -> dict[str, Floats]:
        """The missing pT and any covariance, which are NaN without a `table`."""
        if table is None:
            return dict.fromkeys(("px", "py"), np.full(size, np.nan))
        met = {key: self.single(columns, name) for key, name in table if name}
        if table.pt:
            pt, phi = met.pop("pt"), met.pop("phi")
            met |= {"px": pt * np.cos(phi), "py": pt * np.sin(phi)}
        return {k: v * self.scale ** (2 if k.startswith("cov") else 1) for k, v in met.items()}

    def particles(self, record: RecordBranches, columns: Columns) -> Particles:
        """A generator's particles."""
        counts = self.counts(record.names(), columns)
        values: dict[str, NDArray[Any]] = dict(self.momenta(record.momenta, columns))
        links = {"pdg_id": record.momenta.pdg_id, "mother": record.mother, "status": record.status}
        values |= self._decays(record.momenta, columns, values)
        values |= {k: columns[name].values.astype(np.int64) for k, name in links.items() if name}
        if record.colours:
            values["coloured"] = np.any([columns[name].values for name in record.colours], axis=0)
        particles = Particles(counts, values)
        if not record.status:
            values["status"] = 1 + np.isin(np.arange(counts.sum()), particles.mother)
        return particles

    def truth(self, record: RecordBranches, columns: Columns) -> ak.Array:
        """The decay record."""
        tree = stored_tree if record.saved else showered_tree if record.status else listed_tree
        return tree(self.particles(record, columns))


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
