"""The hard process of events, from their decay records, and the recoils that a shower gives it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin.events import (
    COLLECTIONS,
    TAU_HADRONS,
    Bools,
    Floats,
    Ints,
    flat,
    momenta,
    owners,
    stacked,
)
from cascadespin.kinematics import P4

#: The kinds of visible particle, and of measured object. An object called "taus" is a hadronic tau.
KINDS = ("electrons", "muons", "photons", "taus", "light jets", "b jets")
ELECTRON, MUON, PHOTON, TAU, LIGHT, BOTTOM = range(6)
#: A tau whose decay the record does not list.
WHOLE_TAU = 6

_KIND_OF = {11: ELECTRON, 13: MUON, 22: PHOTON, TAU_HADRONS: TAU, 5: BOTTOM, 15: WHOLE_TAU}
_KIND_OF |= dict.fromkeys((1, 2, 3, 4, 21), LIGHT)
_DEEPEST = 30  # generations, which also ends a loop in a damaged record
_FREE_IDS = 9_000_000  # from here on, model builders number their particles as they like
_HEAVY = 10.0  # GeV: what is lighter is no resonance


@dataclass(frozen=True)
class Record:
    """The decay records of `size` events, end to end.

    Attributes
    ----------
    event, mother, pdg_id : shape (rows,)
        Events rise. A mother is a row, or -1.
    p4 : shape (4, rows)
    decay_mode, charged : shapes (rows,) and (4, rows), or None
        Those of the taus' hadrons, if any are known.
    """

    size: int
    event: Ints
    mother: Ints
    pdg_id: Ints
    p4: Floats
    decay_mode: Ints | None = None
    charged: Floats | None = None

    @classmethod
    def of(cls, truth: ak.Array) -> Record:
        """From the field ``truth`` of events."""
        counts = flat(ak.num(truth))
        event, local = owners(counts), flat(truth["mother"]).astype(np.int64)
        linked = (local >= 0) & (local < counts[event])
        mother = np.where(linked, local + (np.cumsum(counts) - counts)[event], -1)
        pdg_id = flat(truth["pdg_id"]).astype(np.int64)
        record = cls(len(truth), event, mother, pdg_id, stacked(truth))
        if "decay_mode" not in truth.fields or ((mode := flat(truth["decay_mode"])) < 0).all():
            return record
        return replace(record, decay_mode=mode, charged=stacked(truth["charged"]))

    @classmethod
    def guessed(cls, events: ak.Array) -> Record:
        """From the objects of parton-level events that have no record.

        The invisible particles become one, with the mass and rapidity of the visible system.
        """
        event = np.concatenate([owners(flat(ak.num(events[name]))) for name in COLLECTIONS])
        p4 = np.hstack([stacked(events[name]) for name in COLLECTIONS])
        ids = [-flat(events[n]["flavour"]) * flat(events[n]["charge"]) for n in ("leptons", "taus")]
        ids.append(np.full(len(flat(events["photons"]["px"])), 22))
        ids.append(np.where(flat(events["jets"]["btag"]), 5, 1))
        visible = sums(event, p4, len(events))
        px, py = (flat(events["met"][axis]) for axis in ("px", "py"))
        present = np.flatnonzero(np.hypot(px, py) > 1)
        event = np.concatenate([event, present])
        p4 = np.hstack([p4, np.array([px, py, *visible[2:]])[:, present]])
        pdg_id = np.concatenate([*ids, np.full(len(present), 12)]).astype(np.int64)
        order = np.argsort(event, kind="stable")
        return cls(len(events), event[order], np.full(len(event), -1), pdg_id[order], p4[:, order])

    def only(self, events: Ints) -> Record:
        """The records of some events, given in rising order."""
        number = np.full(self.size, -1)
        number[events] = np.arange(len(events))
        kept = number[self.event] >= 0
        mother = np.append(np.cumsum(kept) - 1, -1)[self.mother[kept]]
        event = number[self.event[kept]]
        return Record(len(events), event, mother, self.pdg_id[kept], self.p4[:, kept])

    def truth(self) -> ak.Array:
        """As the field ``truth`` of events."""
        counts = np.bincount(self.event, minlength=self.size)
        first = (np.cumsum(counts) - counts)[self.event]
        local = np.where(self.mother < 0, -1, self.mother - first)
        labels = {"pdg_id": self.pdg_id.astype(np.int32), "mother": local.astype(np.int32)}
        mode = np.full(len(local), -1) if self.decay_mode is None else self.decay_mode
        charged = momenta(*(np.zeros_like(self.p4) if self.charged is None else self.charged))
        rows = momenta(*self.p4, **labels, decay_mode=mode.astype(np.int8), charged=charged)
        return ak.unflatten(rows, counts)

    @cached_property
    def daughters(self) -> Ints:
        """The number of daughters of each row."""
        return np.bincount(self.mother + 1, minlength=len(self.mother) + 1)[1:]

    @cached_property
    def kind(self) -> Ints:
        """The kind of each visible final particle, and -1 for other rows."""
        table = np.full(max(_KIND_OF) + 2, -1)
        table[list(_KIND_OF)] = list(_KIND_OF.values())
        kind = table[np.minimum(abs(self.pdg_id), len(table) - 1)]
        is_moving = np.hypot(*self.p4[:2]) > 0
        return np.where((self.daughters == 0) & is_moving, kind, -1)

    @cached_property
    def system(self) -> Floats:
        """The momentum of the whole hard process: shape (4, events)."""
        return self._sum(self.mother < 0)

    @property
    def invisible(self) -> Floats:
        """The summed px and py of the invisible final particles: shape (2, events)."""
        return self._sum((self.daughters == 0) & (self.kind < 0))[:2]

    @cached_property
    def scale(self) -> Floats:
        """The mass of the heaviest particle produced, or else of the whole system, in GeV."""
        roots, heaviest = self.mother < 0, np.zeros(self.size)
        np.maximum.at(heaviest, self.event[roots], kinematics.mass(P4(*self.p4[:, roots])))
        whole = kinematics.mass(P4(*self.system))
        return np.asarray(np.where(heaviest > _HEAVY, heaviest, whole).clip(1))

    def features(self) -> Floats:
        """What the radiation is taken to depend on: shape (5, events).

        They are ln of the system's mass and of `scale`, the absolute rapidity, the number of final
        quarks and gluons, and whether a coloured particle is produced.
        """
        system, is_quark = self.system, np.isin(self.kind, (LIGHT, BOTTOM))
        return np.array(
            [
                np.log(kinematics.mass(P4(*system)).clip(1)),
                np.log(self.scale),
                abs(np.arctanh(system[2] / system[3])),
                np.bincount(self.event, is_quark, self.size),
                self._is_coloured(is_quark),
            ]
        )

    def _is_coloured(self, is_quark: Bools) -> Bools:
        """Whether each event produces a coloured particle.

        A standard id tells by its last two digits. A freely chosen one tells nothing, so such
        particles count as coloured if there are several, and give quarks but through a W, Z or H.
        """
        code, is_root = abs(self.pdg_id), self.mother < 0
        is_free = code >= _FREE_IDS
        columns = [
            is_root & ~is_free & ((code % 100 <= 8) | np.isin(code % 100, (21, 42))),
            is_root & is_free,
            is_quark & ~np.isin(code[self.mother], (23, 24, 25)),
        ]
        standard, free, quarks = sums(self.event, np.array(columns), self.size)
        return np.asarray((standard > 0) | ((free > 1) & (quarks > 0)))

    def with_recoil(self, transverse: Floats) -> Record:
        """Boosted so that the system has this px and py (2, events), and its mass and rapidity."""
        old = self.system
        across2 = old[3] ** 2 - old[2] ** 2
        grown = np.sqrt(1 + ((transverse**2).sum(axis=0) - (old[:2] ** 2).sum(axis=0)) / across2)
        new = np.vstack([transverse, grown * old[2:]])
        return self._moved(slice(None), old[:, self.event], new[:, self.event])

    def shower_scales(self, rows: Ints) -> Floats:
        """Where each quark's shower starts: its energy in its mother's frame, or else its pT.

        For the hadrons of a tau it is their mass, which tells the decay modes apart. It is 0 for
        other particles.
        """
        own, mother = P4(*self.p4[:, rows]), P4(*self.p4[:, self.mother[rows]])
        energy = np.where(
            self.mother[rows] < 0, kinematics.pt(own), own @ mother / kinematics.mass(mother)
        )
        is_quark = np.isin(self.kind[rows], (LIGHT, BOTTOM))
        other = np.where(self.kind[rows] == TAU, kinematics.mass(own), 0)
        return np.where(is_quark & np.isfinite(energy), energy, other)

    def virtualities(self, rows: Ints) -> Floats:
        """The squared mass that showering gave these quarks, over the most that their decay allows.

        It shows in the recoil of a quark's heavy sister, and is 0 for a particle that has none.
        """
        has, mother, sister = self._recoilers(rows)
        room = (kinematics.mass(mother) - kinematics.mass(sister)) ** 2
        quark, jet = P4(*self.p4[:, rows[has]]), mother - sister
        virtuality = np.zeros(len(rows))
        virtuality[has] = np.nan_to_num((jet @ jet - quark @ quark) / room).clip(0, 0.9)
        return virtuality

    def with_virtualities(self, rows: Ints, virtuality: Floats) -> Record:
        """With the sisters of these quarks, and all their descendants, slowed by that recoil."""
        has, mother, sister = self._recoilers(rows)
        m, m_sister = kinematics.mass(mother), kinematics.mass(sister)
        m_quark = kinematics.mass(P4(*self.p4[:, rows[has]]))
        m_jet = np.sqrt(m_quark**2 + virtuality[has] * (m - m_sister) ** 2)
        # In the mother's frame the sister keeps its direction.
        size, energy = kinematics.breakup_momentum(m, m_sister, m_jet), mother @ sister / m
        shrink = size / np.sqrt((energy**2 - m_sister**2).clip(1e-12))
        new = shrink * sister + ((np.hypot(size, m_sister) - shrink * energy) / m) * mother
        before, after = np.array(sister.parts), np.array(new.parts)

        slot = np.full(len(self.mother), -1)
        slot[self.sisters(rows[has])] = np.arange(len(m))
        record, moving = self, np.arange(len(self.mother))
        ancestor = moving
        for _ in range(_DEEPEST if has.any() else 0):  # from the innermost decay outwards
            hit = slot[ancestor] >= 0
            which = slot[ancestor[hit]]
            if hit.any():
                record = record._moved(moving[hit], before[:, which], after[:, which])
            ancestor = self.mother[ancestor]
            moving, ancestor = moving[ancestor >= 0], ancestor[ancestor >= 0]
            if not len(moving):
                break
        return record

    def sisters(self, rows: Ints) -> Ints:
        """The other product of each row's two-body decay, or -1."""
        mother = self.mother[rows]
        both = np.bincount(self.mother + 1, np.arange(len(self.mother)), len(self.mother) + 1)[1:]
        is_pair = (mother >= 0) & (self.daughters[mother] == 2)
        return np.where(is_pair, both[mother].astype(np.int64) - rows, -1)

    def _recoilers(self, rows: Ints) -> tuple[Bools, P4, P4]:
        """Which rows are quarks with a heavy sister; and the momenta of its mother and of it."""
        sister = self.sisters(rows)
        has = (sister >= 0) & np.isin(self.kind[rows], (LIGHT, BOTTOM))
        has[has] = kinematics.mass(P4(*self.p4[:, sister[has]])) > _HEAVY
        return has, P4(*self.p4[:, self.mother[rows[has]]]), P4(*self.p4[:, sister[has]])

    def _moved(self, rows: Ints | slice, old: Floats, new: Floats) -> Record:
        """With some rows after the boosts that take the momenta `old` to `new`."""

        def moved(p4: Floats) -> Floats:
            p4 = p4.copy()
            p4[:, rows] = _boosted(p4[:, rows], old, new)
            return p4

        charged = None if self.charged is None else moved(self.charged)
        return replace(self, p4=moved(self.p4), charged=charged)

    def _sum(self, chosen: Bools) -> Floats:
        return sums(self.event[chosen], self.p4[:, chosen], self.size)


def sums(group: Ints, columns: Floats, size: int) -> Floats:
    """The sums of `columns` (quantities, entries) in each of `size` groups."""
    return np.array([np.bincount(group, column, size) for column in columns], dtype=np.float64)


def _boosted(p4: Floats, old: Floats, new: Floats) -> Floats:
    """The momenta x after the boost that takes p = `old` to q = `new`, which has the same mass m.

    x' = x - (p + q) [(p + q).x] / (m^2 + p.q) + 2 q (p.x) / m^2.
    """
    x, p, q = P4(*p4), P4(*old), P4(*new)
    both = p + q
    moved = p4 - (old + new) * (both @ x / (both @ p)) + new * (2 * (p @ x) / (p @ p))
    return np.where(p @ p > 1e-6, moved, p4)
