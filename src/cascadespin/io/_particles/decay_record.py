"""The decay tree of the hard process, from a generator's list of particles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin.events import COMPONENTS, Bools, Ints, momenta, owners
from cascadespin.io._particles import species

_INCOMING = (-1, 4, 21)  # in Les Houches, HepMC and Pythia 8
_OUTGOING = (22, 23, 24)


@dataclass(frozen=True)
class Particles:
    """A generator's particles as flat columns.

    `columns` has ``px, py, pz, E, pdg_id, status`` and ``mother``, which counts within the event.
    """

    counts: Ints
    columns: Mapping[str, NDArray[Any]]

    def mothers(self) -> Ints:
        """The row of each particle's mother, or -1 where the link leads nowhere."""
        event = owners(self.counts)
        local = self.columns["mother"].astype(np.int64)
        first = (np.cumsum(self.counts) - self.counts)[event]
        return np.where((local >= 0) & (local < self.counts[event]), first + local, -1)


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


def listed_tree(particles: Particles) -> ak.Array:
    """The ``truth`` of a record without a shower: all resonances and final particles."""
    rows = np.flatnonzero(np.isin(particles.columns["status"], (1, 2)))
    return _tree(particles, rows, particles.mothers(), rows)


def showered_tree(particles: Particles) -> ak.Array:
    """The ``truth`` of a showered record, whole or pruned.

    A particle that recoils or radiates is listed again as its own daughter. Each such chain
    becomes one row, with the momentum of its last copy, or of its first for a quark or gluon.
    """
    pdg_id, status = particles.columns["pdg_id"].astype(np.int64), particles.columns["status"]
    mother = particles.mothers()

    def of_mother(flags: Bools) -> Bools:
        return np.asarray(flags[mother] & (mother >= 0))

    incoming = np.isin(status, _INCOMING)
    is_copy = of_mother(~incoming) & (pdg_id == pdg_id[mother])
    first = follow(np.where(is_copy, mother, -1))
    next_copy = np.full(len(mother), -1)
    next_copy[mother[is_copy]] = np.flatnonzero(is_copy)

    hadron, parton = species.is_hadron(pdg_id), species.is_parton(pdg_id)
    # Some generators list the virtual W of a hadron's or tau's decay.
    soft = of_mother((hadron & (status == 2)) | (np.abs(pdg_id) == 15))
    resonance = species.is_resonance(pdg_id) & ~soft[first]
    hard = (
        resonance
        | of_mother(resonance & (next_copy < 0))
        | np.isin(status, _OUTGOING)
        | (of_mother(incoming) & (~parton | (status == 1)))
    )
    rows = np.flatnonzero(hard & ~is_copy & ~incoming & ~hadron)
    shown = np.where(parton[rows], rows, follow(next_copy)[rows])
    return _tree(particles, rows, np.where(of_mother(resonance), first[mother], -1), shown)


def _tree(particles: Particles, rows: Ints, mother: Ints, shown: Ints) -> ak.Array:
    """Keep `rows` with the momenta of `shown`, and renumber the links among them."""
    renumbered = np.full(len(mother) + 1, -1)  # the spare last entry maps -1 to -1
    renumbered[rows] = np.arange(len(rows))
    links = renumbered[mother[rows]]
    links[links[follow(links)] >= 0] = -1  # a loop has no root
    event = owners(particles.counts)[rows]
    counts = np.bincount(event, minlength=len(particles.counts))
    local = np.where(links < 0, -1, links - (np.cumsum(counts) - counts)[event])
    tree = momenta(
        *(particles.columns[name][shown].astype(np.float64) for name in COMPONENTS),
        pdg_id=particles.columns["pdg_id"][rows].astype(np.int32),
        mother=local.astype(np.int32),
    )
    return ak.unflatten(tree, counts)
