"""The decay tree of the hard process, from a generator's list of particles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin.events import (
    CHARGED,
    COMPONENTS,
    TAU_COLUMNS,
    TAU_HADRONS,
    Bools,
    Floats,
    Ints,
    momenta,
    owners,
    tau_fields,
)
from cascadespin.io._particles import species

_INCOMING = (-1, 4, 21)  # in Les Houches, HepMC and Pythia 8
_OUTGOING = (22, 23, 24)
_DOCUMENTATION = 3  # the whole hard process in Pythia 6 and Sherpa
_TAU_MASS = 1.77693
_PRONGS = (211, 321)
_NEUTRALS = (111, 130, 310, 311)
_RARE_MODE = 15


@dataclass(frozen=True)
class Particles:
    """A generator's particles as flat columns.

    `columns` has ``px, py, pz, E, pdg_id, status`` and ``mother``, which counts within the event.
    """

    counts: Ints
    columns: Mapping[str, NDArray[Any]]

    @cached_property
    def event(self) -> Ints:
        """The event of each row."""
        return owners(self.counts)

    @cached_property
    def starts(self) -> Ints:
        """The first row of each event."""
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def mother(self) -> Ints:
        """The row of each particle's mother, or -1 where the link leads nowhere."""
        local = self.columns["mother"].astype(np.int64)
        linked = (local >= 0) & (local < self.counts[self.event])
        return np.where(linked, self.starts[self.event] + local, -1)

    def p4(self, rows: Ints | slice) -> Floats:
        """The momenta of some rows, shape (4, rows)."""
        return np.array([self.columns[name][rows] for name in COMPONENTS], np.float64)


def follow(links: Ints) -> Ints:
    """For each row, the last row reached along `links`, in which -1 is the end.

    The stride doubles in each round, so that a loop in a damaged record cannot hang it.
    """
    end = np.where(links < 0, np.arange(len(links)), links)
    for _ in range(len(links).bit_length()):
        end, before = end[end], end
        if np.array_equal(end, before):
            break
    return end


class TauDecays:
    """The decays of some `taus`, which are the rows of their last copies.

    Attributes
    ----------
    leptons, parents : array of int
        The rows of the neutrinos and charged leptons, and for each its position in `taus`.
    hadronic : array of int
        The positions in `taus` of those that decay to hadrons.
    visible : array, shape (4, hadronic)
        Their momenta less their neutrino's, which is right even if the hadrons are not listed.
    labels : dict of arrays, shape (hadronic,)
        Their `TAU_COLUMNS`, which are unknown unless the listed hadrons add up to `visible`.
    """

    def __init__(self, particles: Particles, mother: Ints, taus: Ints) -> None:
        code = np.abs(particles.columns["pdg_id"])
        number = np.full(len(mother) + 1, -1)  # the spare last entry maps -1 to -1
        number[taus] = np.arange(len(taus))
        virtual = np.flatnonzero(code == 24)  # some generators list a W in between
        number[virtual] = number[mother[virtual]]
        rows = np.flatnonzero((number[mother] >= 0) & (code >= 11) & (code <= 16))
        parent, code = number[mother[rows]], code[rows]
        kinds = np.zeros((len(taus), 17), np.bool_)
        kinds[parent, code] = True
        # A lepton without its neutrino belongs to a pair from a photon.
        kept = kinds[parent, 16] & kinds[parent, code + code % 2] & (code != 15)
        first = np.unique(17 * parent[kept] + code[kept], return_index=True)[1]
        self.leptons, self.parents = rows[kept][first], parent[kept][first]
        alone = np.flatnonzero(np.bincount(self.parents, minlength=len(taus))[self.parents] == 1)
        self.hadronic = self.parents[alone]
        self.visible = _on_shell(particles.p4(taus[self.hadronic]))
        self.visible -= particles.p4(self.leptons[alone])
        self.labels = _hadronic_labels(particles, mother, taus[self.hadronic], self.visible)


def _hadronic_labels(
    particles: Particles, mother: Ints, taus: Ints, visible: Floats
) -> dict[str, NDArray[Any]]:
    """The decay mode and the charged part, from the first pions and kaons below each tau."""
    pdg_id, number = particles.columns["pdg_id"], np.full(len(mother), -1)
    number[taus] = np.arange(len(taus))
    owner = number[follow(np.where(number < 0, mother, -1))] if len(taus) else number
    code = np.where(owner < 0, 0, np.abs(pdg_id))
    final = np.isin(code, (*_PRONGS, *_NEUTRALS, 11, 22))
    rows = np.flatnonzero(final & ~below(final, mother))
    code, p4 = code[rows], particles.p4(rows)

    def summed(values: NDArray[Any]) -> Floats:
        return np.bincount(owner[rows], values, len(taus)).astype(np.float64)

    prong = np.isin(code, _PRONGS)
    of_eta = (code == 22) & (pdg_id[mother[rows]] == 221)
    prongs, neutrals = summed(prong), summed(np.isin(code, _NEUTRALS) + of_eta / 2)
    mode = np.minimum(5 * (prongs - 1) + np.minimum(neutrals, 4), _RARE_MODE)
    # NanoAOD keeps three digits, and the visible part is a difference from the whole tau.
    whole = np.abs(summed(p4[3]) - visible[3]) < 0.02 * particles.p4(taus)[3]
    whole &= summed(prong * np.sign(pdg_id[rows])) == -np.sign(pdg_id[taus])
    values = (mode, *(summed(prong * part) for part in p4))
    pairs = zip(TAU_COLUMNS.items(), values, strict=True)
    return {name: np.where(whole, found, unknown) for (name, unknown), found in pairs}


def _on_shell(taus: Floats) -> Floats:
    """Taus with their mass, which NanoAOD stores as 0 and float32 loses."""
    return np.array([*taus[:3], np.sqrt((taus[:3] ** 2).sum(axis=0) + _TAU_MASS**2)])


def listed_tree(particles: Particles) -> ak.Array:
    """The ``truth`` of a record without a shower: all resonances and final particles."""
    status, mother = particles.columns["status"], particles.mother
    is_tau = np.abs(particles.columns["pdg_id"]) == 15
    listed = (status == 1) | (status == 2)
    listed |= (status == _DOCUMENTATION) & species.is_resonance(particles.columns["pdg_id"])
    rows = np.flatnonzero(listed & ~below(is_tau & (status == 2), mother))
    return _tree(particles, mother, rows, mother, np.arange(len(mother)))


def below(marked: Bools, mother: Ints) -> Bools:
    """Whether each row descends from a marked one."""
    if not marked.any():
        return marked
    return np.asarray(marked[follow(np.where(marked, -1, mother))[mother]] & (mother >= 0))


def showered_tree(particles: Particles) -> ak.Array:
    """The ``truth`` of a showered record: whole, pruned or filtered.

    A particle that recoils or radiates is listed again as its own daughter. Each such chain
    becomes one row, with the momentum of its last copy, or of its first for a quark or gluon.
    """
    pdg_id, status = particles.columns["pdg_id"].astype(np.int64), particles.columns["status"]
    status = np.where(status < -10, -status, status)  # Pythia's own sign for what is not final
    hadron, parton = species.is_hadron(pdg_id), species.is_parton(pdg_id)
    heavy = species.is_resonance(pdg_id)
    incoming, outgoing = np.isin(status, _INCOMING), np.isin(status, _OUTGOING)
    mother = _mended_links(particles, heavy, incoming, outgoing)

    def of_mother(flags: Bools) -> Bools:
        return np.asarray(flags[mother] & (mother >= 0))

    if (documented := status == _DOCUMENTATION).any():
        siblings = np.bincount(mother[documented] + 1, minlength=len(mother) + 1)[mother + 1]
        made = documented & (heavy | of_mother(heavy) | ((siblings > 1) & (mother >= 0)))
        incoming, outgoing = incoming | (documented & ~made), outgoing | made

    is_copy = of_mother(~incoming) & (pdg_id == pdg_id[mother])
    first = follow(np.where(is_copy, mother, -1))
    next_copy = np.full(len(mother), -1)
    next_copy[mother[is_copy]] = np.flatnonzero(is_copy)
    last = follow(next_copy)

    # Some generators list the virtual W of a hadron's or tau's decay.
    soft = of_mother((hadron & (status == 2)) | (np.abs(pdg_id) == 15))
    resonance = heavy & ~soft[first]
    product = of_mother(resonance & (next_copy < 0))
    hard = resonance | product | outgoing | (of_mother(incoming) & (~parton | (status == 1)))
    rows = np.flatnonzero(hard & ~is_copy & ~incoming & (~hadron | (product & (status == 1))))
    shown = np.where(parton, np.arange(len(mother)), last)
    return _tree(particles, mother, rows, np.where(of_mother(resonance), first[mother], -1), shown)


def _mended_links(particles: Particles, heavy: Bools, incoming: Bools, outgoing: Bools) -> Ints:
    """Each row's mother, found anew in the events whose links cannot be right."""
    mother, event, stale = particles.mother, particles.event, particles.columns["mother"]
    pdg_id = particles.columns["pdg_id"].astype(np.int64)
    # Only a resonance or an incoming particle makes a particle of the hard process.
    can_make = heavy | incoming | outgoing | species.is_parton(pdg_id)
    can_make |= np.isin(np.abs(pdg_id), (15, 22, 2212))
    wrong = (stale >= particles.counts[event]) | (mother == np.arange(len(mother)))
    wrong |= outgoing & (mother >= 0) & ~can_make[mother]
    # In Pythia 8 each resonance is first listed as outgoing, and never comes from a copy of itself.
    wrong |= outgoing & heavy & (mother >= 0) & (pdg_id == pdg_id[mother]) & ~incoming[mother]
    if not wrong.any():
        return mother
    from cascadespin.io._particles.relinking import relink  # it loads numba

    broken, mother = np.unique(event[wrong]), mother.copy()
    starts, p4 = particles.starts[broken], particles.p4(slice(None)).T.copy()
    decays = (heavy | (np.abs(pdg_id) == 15)) & ~incoming
    stops = starts + particles.counts[broken]
    relink(starts, stops, p4, pdg_id, decays, outgoing, stale.astype(np.int64), mother)
    return mother


@np.errstate(all="ignore")
def _tree(particles: Particles, mother: Ints, rows: Ints, parent: Ints, shown: Ints) -> ak.Array:
    """Keep `rows`, each below its `parent` and with the momentum of its `shown` copy.

    The products of their taus, which `mother` leads to, are added.
    """
    renumbered = np.full(len(mother) + 1, -1)  # the spare last entry maps -1 to -1
    renumbered[rows] = np.arange(len(rows))
    links = renumbered[parent[rows]]
    links[links[follow(links)] >= 0] = -1  # a loop has no root
    pdg_id, p4 = particles.columns["pdg_id"][rows], particles.p4(shown[rows])
    event = particles.event[rows]
    labels: dict[str, NDArray[Any]] = {}

    if len(taus := np.flatnonzero(np.abs(pdg_id) == 15)):
        decays = TauDecays(particles, mother, shown[rows[taus]])
        decayed, hadronic = taus[decays.parents], taus[decays.hadronic]
        p4[:, decayed] = _on_shell(p4[:, decayed])
        hadrons = -TAU_HADRONS * np.sign(pdg_id[hadronic])
        pdg_id = np.concatenate([pdg_id, particles.columns["pdg_id"][decays.leptons], hadrons])
        p4 = np.concatenate([p4, particles.p4(shown[decays.leptons]), decays.visible], axis=1)
        links = np.concatenate([links, decayed, hadronic])
        event = np.concatenate([event, event[decayed], event[hadronic]])
        order = np.argsort(event, kind="stable")
        links = np.where(links < 0, -1, np.argsort(order)[links])[order]
        pdg_id, p4, event = pdg_id[order], p4[:, order], event[order]
        for name, values in decays.labels.items():  # the hadrons were added last
            labels[name] = np.append(np.full(len(order) - len(values), TAU_COLUMNS[name]), values)[
                order
            ]

    counts = np.bincount(event, minlength=len(particles.counts))
    local = np.where(links < 0, -1, links - (np.cumsum(counts) - counts)[event])
    columns = dict(zip(COMPONENTS, p4.copy(), strict=True)) | {"pdg_id": pdg_id, "mother": local}
    return stored_tree(Particles(counts, columns | labels))


def stored_tree(particles: Particles) -> ak.Array:
    """The ``truth`` of rows that are a decay tree already."""
    columns = particles.columns
    labels = {name: columns[name].astype(np.int32) for name in ("pdg_id", "mother")}
    hadrons = np.abs(labels["pdg_id"]) == TAU_HADRONS
    charged = {name: np.where(hadrons, columns.get(name, np.nan), 0.0) for name in CHARGED}
    labels |= tau_fields({**columns, **charged}, np.arange(len(hadrons)))
    return ak.unflatten(
        momenta(*(columns[name] for name in COMPONENTS), **labels), particles.counts
    )
