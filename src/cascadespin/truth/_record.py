"""The decay records of many events as flat columns, and how well a row fits a particle."""

from __future__ import annotations

from collections.abc import Sequence

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin._taus import LEPTONIC
from cascadespin.events import (
    COMPONENTS,
    TAU_COLUMNS,
    TAU_HADRONS,
    Bools,
    Floats,
    Ints,
    columns_of,
    flat,
    owners,
)
from cascadespin.kinematics import P4
from cascadespin.topology import Topology

_IDS = {
    "leptons": (11, 13),
    "electrons": (11,),
    "muons": (13,),
    "taus": (15,),
    "tau_decays": (15,),
    "photons": (22,),
    "jets": (1, 2, 3, 4, 5, 21),
    "bjets": (5,),
}
_RADIATION = (21, 22)
_THREE_CHARGES = np.array([0, *(-1, 2) * 4, 0, 0, *(-3, 0) * 3, 0])  # by PDG id

# The cost of leaving out a daughter that is not radiation: above that of any real match.
VETO = 1e3
# The share of its mother's energy below which a fermion can be half of a radiated pair.
_SOFT = 0.05
_FAR_OFF = 1 / 9  # the cost of a mass that is off by a factor of two
_MOST_GENERATIONS = 1000  # a broken record may hold a cycle


class Record:
    """The decay records of all events, end to end."""

    def __init__(self, events: ak.Array, topology: Topology | None = None) -> None:
        stored = "truth" in events.fields
        counts = flat(ak.num(events["truth"])) if stored else np.zeros(len(events), np.int64)
        self.columns = columns_of(events["truth"]) if stored else {}
        *p4, pdg_id, mother = (
            self.columns.get(k, np.zeros(0)) for k in (*COMPONENTS, "pdg_id", "mother")
        )
        self.p4, pdg_id, mother = P4(*p4), pdg_id.astype(np.int64), mother.astype(np.int64)
        self.offsets = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        self.event = owners(counts)
        linked = (mother >= 0) & (mother < counts[self.event])
        self.mother = np.where(linked, mother + self.offsets[self.event], -1)
        self.pdg_id, self.kind = pdg_id, np.abs(pdg_id)
        self.charge = np.where(np.isin(self.kind, (11, 13, 15)), -np.sign(pdg_id), 0)
        # What is seen of a hadronic decay is a tau to the detector.
        hadrons = (self.kind == TAU_HADRONS) & linked & (self.kind[self.mother] == 15)
        self.kind[hadrons], self.charge[hadrons] = 15, np.sign(pdg_id[hadrons])
        if topology and topology.tau_decays:
            self._join_leptonic_decays()

    def _join_leptonic_decays(self) -> None:
        """Make each tau's lepton stand as its hadrons would, and its two neutrinos as one row."""
        of_tau = (self.mother >= 0) & (np.abs(self.pdg_id[self.mother]) == 15)
        leptons = np.flatnonzero(of_tau & np.isin(self.kind, (11, 13)))
        own, spare = (np.flatnonzero(of_tau & np.isin(self.kind, k)) for k in (16, (12, 14)))
        p4 = np.array(self.p4.parts)
        for part in p4:
            part[own] += np.bincount(self.mother[spare], part[spare], len(part))[self.mother[own]]
        self.p4, self.kind[leptons], self.mother[spare] = P4(*p4), 15, -1
        values = (LEPTONIC, *p4[:, leptons])
        for (name, unknown), value in zip(TAU_COLUMNS.items(), values, strict=True):
            self.columns[name] = np.array(self.columns.get(name, np.full(len(of_tau), unknown)))
            self.columns[name][leptons] = value

    def escapes(self) -> Bools:
        """Whether neither a row nor any of its descendants would show in a detector."""
        shows = np.isin(self.kind, np.concatenate(list(_IDS.values())))
        rows = np.flatnonzero(shows)
        while len(rows):
            rows = self.mother[rows]
            rows = rows[(rows >= 0) & ~shows[rows]]
            shows[rows] = True
        return ~shows

    def costs(self, topology: Topology, names: Sequence[str]) -> Floats:
        """How badly each row fits each particle by itself, shape (particles, rows)."""
        mass, escapes = kinematics.mass(self.p4), self.escapes()
        costs = np.zeros((len(names), len(mass)))
        for cost, name in zip(costs, names, strict=True):
            if visible := topology.visible.get(name):
                fits = np.isin(self.kind, _IDS[visible.source])
                cost[~(fits & (self.charge == visible.charge) if visible.charge else fits)] = np.inf
                continue
            cost[:] = _mass_cost(mass, topology, name)
            # A resonance may be off by a factor of two before it is taken for another one.
            cost[~(escapes if name in topology.invisible else cost < _FAR_OFF)] = np.inf
        return costs

    def sum_cost(self, rows: Ints, topology: Topology, name: str) -> Floats:
        """How badly each sum of `rows`, shape (sums, daughters), fits an unlisted particle.

        They must have one mother. Of two sums with like masses, the better is one that has no
        lepton number and at most one unit of charge.
        """
        mass = kinematics.mass(P4(*(part[rows].sum(axis=1) for part in self.p4)))
        cost = np.zeros(len(rows)) + _mass_cost(mass, topology, name)
        fits = (cost < _FAR_OFF) & (self.mother[rows] == self.mother[rows[:, :1]]).all(axis=1)
        code, sign = np.abs(self.pdg_id[rows]), np.sign(self.pdg_id[rows])
        odd = np.abs((sign * _THREE_CHARGES[code.clip(0, 17)]).sum(axis=1)) > 3
        for lepton in (11, 13, 15):
            odd |= (sign * np.isin(code, (lepton, lepton + 1))).sum(axis=1) != 0
        return np.where(fits, cost + _FAR_OFF * (odd & (code <= 16).all(axis=1)), np.inf)

    def may_skip_a_step(self, topology: Topology) -> Bools:
        """Whether each event has a decay to three or more, or more roots than the tree."""
        size, is_root = len(self.offsets) - 1, self.mother < 0
        counted = (self.waste() > 0.1 * _SOFT) & ~is_root & (self.kind[self.mother] != 15)
        many = self.event[np.bincount(self.mother[counted], minlength=len(is_root)) > 2]
        roots = np.bincount(self.event[is_root], minlength=size)
        return np.asarray((np.bincount(many, minlength=size) > 0) | (roots > len(topology.roots)))

    def waste(self) -> Floats:
        """The cost of leaving a row out of its mother's decay. The softest radiation goes first."""
        share = np.nan_to_num(np.clip(self.p4.E / self.p4.E[self.mother], 0, 1))
        radiated = np.isin(self.kind, _RADIATION) | (self.p4.E == 0)
        # A photon or gluon that splits leaves a soft fermion beside its antiparticle.
        soft = np.flatnonzero((share < _SOFT) & np.isin(self.kind, (1, 2, 3, 4, 5, 11, 13)))
        family = 64 * self.mother[soft]
        radiated[soft] |= np.isin(family + self.pdg_id[soft], family - self.pdg_id[soft])
        return np.where(radiated, 0.1 * share, VETO)

    def descends(self, rows: Ints, others: Ints) -> Bools:
        """Whether each of `rows` is the same as its entry of `others`, or descends from it."""
        found, left = rows == others, np.arange(len(rows))
        for _ in range(_MOST_GENERATIONS):
            rows = self.mother[rows]
            rows, left = rows[rows >= 0], left[rows >= 0]
            if not len(left):
                break
            found[left] |= rows == others[left]
        return np.asarray(found)


def _mass_cost(mass: Floats, topology: Topology, name: str) -> Floats | float:
    entry = topology.mass(name)
    return ((mass - entry.value) / (mass + entry.value + 1)) ** 2 if entry else 0.0
