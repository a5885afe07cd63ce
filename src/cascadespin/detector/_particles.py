"""Visible particles and measured objects as flat columns, and what surrounds each particle."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from cascadespin.detector._record import BOTTOM, ELECTRON, LIGHT, MUON, PHOTON, TAU, Record
from cascadespin.events import (
    COMPONENTS,
    TAU_HADRONS,
    Bools,
    Floats,
    Ints,
    flat,
    make_objects,
    owners,
    ranges,
    stacked,
)

#: An object within this distance in eta and phi of a particle is taken to come from it.
CONE = 0.4
FEATURES = 12

KINDS_IN = {
    "leptons": (ELECTRON, MUON),
    "taus": (TAU,),
    "photons": (PHOTON,),
    "jets": (LIGHT, BOTTOM),
}

_FLAVOURS = np.array([11, 13, 0, 15, 0, 0])
_CLOSE = 0.8  # within it, the losses of two particles are correlated
_FAR = 2.0  # a neighbour further away than this makes no difference


class Particles(NamedTuple):
    """True particles or measured objects, in the order of their events. Each field is (n,)."""

    event: Ints
    kind: Ints
    charge: Ints
    pt: Floats
    eta: Floats
    phi: Floats
    mass: Floats

    @classmethod
    def at(cls, event: Ints, kind: Ints, charge: Ints, p4: Floats) -> Particles:
        """From momenta (4, n)."""
        px, py, pz, energy = p4
        pt = np.hypot(px, py)
        mass = np.sqrt((energy**2 - pt**2 - pz**2).clip(0))
        return cls(event, kind, charge, pt, np.arcsinh(pz / pt), np.arctan2(py, px), mass)

    @classmethod
    def true(cls, record: Record, rows: Ints) -> Particles:
        """Rows of a decay record. Only leptons and taus have a charge."""
        code = record.pdg_id[rows]
        charge = np.sign(code) * ((abs(code) == TAU_HADRONS) * 1 - np.isin(abs(code), (11, 13, 15)))
        return cls.at(record.event[rows], record.kind[rows], charge, record.p4[:, rows])

    @classmethod
    def measured(cls, events: ak.Array, collections: Sequence[str] = tuple(KINDS_IN)) -> Particles:
        """The objects of some collections. Those of a single one keep their order."""
        parts = []
        for name in collections:
            objects = events[name]
            event, charge = owners(flat(ak.num(objects))), flat(objects["charge"]).astype(np.int64)
            parts.append(cls.at(event, kinds_of(objects, name), charge, stacked(objects)))
        return cls.joined(*parts) if len(parts) > 1 else parts[0]

    @classmethod
    def joined(cls, *parts: Particles) -> Particles:
        """All of `parts`."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return whole.select(np.argsort(whole.event, kind="stable"))

    def select(self, rows: Ints | Bools) -> Particles:
        """Some of them."""
        columns: list[Any] = [column[rows] for column in self]
        return Particles(*columns)

    def of(self, events: Ints) -> Particles:
        """Those of some events, which may be repeated and are numbered anew."""
        which, rows = members(self.event, events)
        return self.select(rows)._replace(event=which)

    @property
    def transverse(self) -> Floats:
        """Px and py: shape (2, n)."""
        return np.asarray(self.pt * np.array([np.cos(self.phi), np.sin(self.phi)]))

    def collection(self, name: str, size: int) -> ak.Array:
        """Those that belong in a collection, in the layout of `size` events."""
        own = self.select(np.isin(self.kind, KINDS_IN[name]))
        pz = own.pt * np.sinh(own.eta)
        p4 = [*own.transverse, pz, np.sqrt(own.pt**2 + pz**2 + own.mass**2)]
        labels = {"charge": own.charge, "flavour": _FLAVOURS[own.kind], "btag": own.kind == BOTTOM}
        columns = dict(zip(COMPONENTS, p4, strict=True)) | labels | {"source": -1}
        return make_objects(np.bincount(own.event, minlength=size), columns)

    def pairs(self, others: Particles) -> tuple[Ints, Ints, Floats]:
        """For each of these with each of `others` in its event: both rows, and their Delta R."""
        mine, theirs = members(others.event, self.event)
        turn = wrapped(self.phi[mine] - others.phi[theirs])
        return mine, theirs, np.sqrt((self.eta[mine] - others.eta[theirs]) ** 2 + turn**2)

    def overlaps(self, others: Particles) -> Bools:
        """Which of these lie within `CONE` of any of `others` in their event."""
        mine, _, distance = self.pairs(others)
        return np.bincount(mine[distance < CONE], minlength=len(self.pt)) > 0

    def leaders(self) -> Ints:
        """For each lepton or photon, the nearest harder one within `_CLOSE`; else -1."""
        rows = np.flatnonzero(self.kind < TAU)
        own = self.select(rows)
        mine, theirs, distance = own.pairs(own)
        near = np.flatnonzero((distance < _CLOSE) & (own.pt[theirs] > own.pt[mine]))
        near = near[np.argsort(-distance[near], kind="stable")]
        leaders = np.full(len(self.pt), -1)
        leaders[rows[mine[near]]] = rows[theirs[near]]  # the last, and nearest, stays
        return leaders

    def features(self, radiation: Particles, shower: Floats) -> Floats:
        """What a particle's fate is taken to depend on: shape (`FEATURES`, n).

        They are ln pT and abs(eta); the distances to the nearest lepton, photon and hadrons with
        over a tenth of its pT, and to the nearest harder particle; the relative pT of leptons and
        of all else within 0.5; the hadronic pT weighted by 1 / Delta R^2; the hadronic pT of the
        whole event; and `Record.shower_scales`. The last row is left at 0 for the fate of the
        particle that `leaders` gives: 1 if it is seen as itself, and -1 if not.

        `radiation` counts among the neighbours, except for a quark. Some of the jets near a quark
        are its own, so they are a result of its fate and no cause of it.
        """
        size = len(self.pt)
        radiation = radiation.select(radiation.kind != TAU)
        others = Particles.joined(self, radiation)
        is_hard = np.argsort(np.append(self.event, radiation.event), kind="stable") < size
        is_hadronic, is_quark = others.kind >= TAU, np.isin(self.kind, (LIGHT, BOTTOM))
        hard, whole = (np.bincount(others.event, others.pt * is_hadronic * w) for w in (is_hard, 1))
        activity = np.where(is_quark, hard[self.event], whole[self.event])
        mine, theirs, distance = self.pairs(others)
        near = (distance > 0) & (distance < _FAR) & (is_hard[theirs] | ~is_quark[mine])
        mine, theirs, distance = mine[near], theirs[near], distance[near]
        ratio, hadronic = others.pt[theirs] / self.pt[mine], is_hadronic[theirs]
        leptonic = others.kind[theirs] <= MUON

        def nearest(among: Bools) -> Floats:
            least = np.full(size, _FAR)
            np.minimum.at(least, mine[among], distance[among])
            return least

        return np.array(
            [
                np.log(self.pt),
                abs(self.eta),
                nearest(leptonic & (ratio > 0.1)),
                nearest(~hadronic & ~leptonic & (ratio > 0.1)),
                nearest(hadronic & (ratio > 0.1)),
                nearest(ratio > 1),
                np.bincount(mine, ratio * (distance < 0.5) * leptonic, size),
                np.bincount(mine, ratio * (distance < 0.5) * ~leptonic, size),
                np.bincount(mine, ratio * hadronic / (distance**2 + 0.1), size),
                activity,
                shower,
                np.zeros(size),
            ]
        )


def kinds_of(objects: ak.Array, collection: str) -> Ints:
    """The kind of each object of a flattened collection."""
    second = flat(objects["btag"]) if collection == "jets" else flat(objects["flavour"]) == 13
    return np.where(second, KINDS_IN[collection][-1], KINDS_IN[collection][0])


def pt_of(objects: ak.Array) -> Floats:
    """The pT of each object of a flattened collection."""
    return np.asarray(np.sqrt(flat(objects["px"]) ** 2 + flat(objects["py"]) ** 2))


@np.errstate(all="ignore")
def activity(events: ak.Array) -> Floats:
    """HT: the scalar sum of the pT of each event's leptons, photons and jets, in GeV.

    A tau counts unless it is listed as a jet too.
    """
    total, taus = np.zeros(len(events)), Particles.measured(events, ["taus"])
    has_tau, is_apart = np.bincount(taus.event, minlength=len(events)) > 0, np.isfinite(taus.pt)
    for name in ("leptons", "photons", "jets"):
        objects = events[name]
        event = owners(flat(ak.num(objects)))
        total += np.bincount(event, np.nan_to_num(pt_of(objects), posinf=0), len(events))
        if len(rows := np.flatnonzero(has_tau[event])):
            beside = Particles.at(event[rows], 0 * rows, 0 * rows, stacked(objects)[:, rows])
            is_apart &= ~taus.overlaps(beside)
    return total + np.bincount(taus.event[is_apart], taus.pt[is_apart], len(events))


def members(group: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """For each entry of the rising `group` that is one of the `wanted`: which, and its row."""
    counts = np.bincount(group, minlength=wanted.max(initial=-1) + 1)
    return ranges((np.cumsum(counts) - counts)[wanted], counts[wanted])


def wrapped(angle: Floats) -> Floats:
    """An angle between -pi and pi."""
    return np.asarray(angle - 2 * np.pi * np.rint(angle / (2 * np.pi)))


def turned(vectors: Floats, angle: Floats) -> Floats:
    """Transverse vectors (2, n), rotated about the beam."""
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([cos * vectors[0] - sin * vectors[1], sin * vectors[0] + cos * vectors[1]])
