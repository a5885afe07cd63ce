"""Which particle of the hard process each measured object came from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin.detector._library import relative
from cascadespin.detector._particles import CONE, Particles
from cascadespin.detector._record import BOTTOM, LIGHT, MUON, TAU, WHOLE_TAU, Record, sums
from cascadespin.detector._response import missing
from cascadespin.events import Bools, Floats, Ints, flat
from cascadespin.kinematics import P4

#: With fewer particles of a kind, the shipped detector stands in.
FEWEST = 100

_NARROW = 0.1  # Delta R within which a lepton or photon is matched to one of its own kind
_WIDE = 1.5  # and within which a jet may have been radiated by a quark
_DECAYING = (6, 23, 24, 25)


@dataclass(frozen=True)
class Matched:
    """Simulated events, with each object traced to a particle or to radiation.

    Attributes
    ----------
    events : ak.Array
    record : Record
        With the leptons as they were before they radiated.
    rows, true : shape (particles,)
        The record's visible final particles.
    seen, owner : shape (objects,)
        The measured objects, and the position in `true` of each one's particle, or -1.
    """

    events: ak.Array
    record: Record
    rows: Ints
    true: Particles
    seen: Particles
    owner: Ints

    @classmethod
    def of(cls, events: ak.Array) -> Matched:
        """Match events that `usable` accepts."""
        record = _before_photon_radiation(Record.of(events["truth"]))
        rows = np.flatnonzero(record.kind >= 0)
        true, seen = Particles.true(record, rows), Particles.measured(events)
        seen = seen.select(np.isfinite(seen.eta + seen.pt + seen.mass))
        return cls(events, record, rows, true, seen, _owners(true, seen))

    @property
    def radiation(self) -> Particles:
        """The objects that come from no particle of the hard process."""
        return self.seen.select(self.owner < 0)

    @cached_property
    def measured(self) -> Floats:
        """The summed px and py of each particle's objects: shape (2, particles)."""
        size, is_tau = len(self.rows), self.seen.kind == TAU
        has_other = np.bincount(self.owner[~is_tau] + 1, minlength=size + 1)[1:] > 0
        # A tau is usually listed as a jet too, and must count once.
        own = (self.owner >= 0) & ~(is_tau & has_other[self.owner])
        return sums(self.owner[own], self.seen.transverse[:, own], size)

    @cached_property
    def main(self) -> Ints:
        """For each particle, the row in `seen` of the hardest object of its own kind, or -1."""
        rows = np.flatnonzero(self.owner >= 0)
        seen, true = self.seen.select(rows), self.true.select(self.owner[rows])
        alike = np.minimum(seen.kind, LIGHT) == np.where(true.kind == BOTTOM, LIGHT, true.kind)
        rows = rows[alike & (np.hypot(*relative(seen, true)[3:5]) < CONE)]
        rows = rows[np.argsort(self.seen.pt[rows])]
        main = np.full(len(self.rows), -1)
        main[self.owner[rows]] = rows
        return main

    @property
    def missing_error(self) -> Floats:
        """The measured missing pT less that of the invisible particles: shape (2, events)."""
        return missing(self.events) - self.record.invisible


def faults(events: ak.Array) -> dict[str, Bools]:
    """The events that cannot be learnt from, under the reason why."""
    record = Record.of(events["truth"])
    final, system = record.daughters == 0, P4(*record.system)
    columns = np.array([np.isin(abs(record.pdg_id), _DECAYING), record.kind >= 0, record.p4[3]])
    undecayed, visible, energy = sums(record.event, final * columns, record.size)
    # A shower moves a little energy out of the listed particles, and never adds much.
    energy /= system.E
    return {
        "the decay record holds no hard process": ~(system @ system > 0),
        "the decay record stops at a top quark, W, Z or Higgs boson": undecayed > 0,
        "the hard process has no visible particle": visible == 0,
        "the decays in the record do not conserve energy": ~((energy > 0.5) & (energy < 1.2)),
        "there is no missing pT": ~np.isfinite(flat(events["met"]["px"])),
    }


def _before_photon_radiation(record: Record) -> Record:
    """With each lepton of a two-body decay scaled up by what it has radiated.

    A record lists a lepton after its photons have left, and a generator gives it before. For a
    collinear photon the factor is k = (M^2 - m^2) / (2 P.l), with P the mother, M its mass, and m
    the mass of the other daughter.
    """
    rows = np.flatnonzero((record.kind >= 0) & (record.kind <= MUON))
    rows = rows[record.sisters(rows) >= 0]
    mother, sister = (P4(*record.p4[:, r]) for r in (record.mother[rows], record.sisters(rows)))
    room = mother @ mother - kinematics.mass(sister) ** 2
    factor = room / (2 * (mother @ P4(*record.p4[:, rows])))
    p4 = record.p4.copy()
    # A smaller change is the rounding of the stored momenta.
    p4[:, rows] *= np.where((factor > 1.005) & (factor < 100), factor, 1)
    return replace(record, p4=p4)


def _owners(true: Particles, seen: Particles) -> Ints:
    """Match leptons and photons first, then all else within a cone, then radiated jets."""
    owner = np.full(len(seen.pt), -1)
    which, particle, distance = seen.pairs(true)

    def give(allowed: Bools, merit: Floats) -> None:
        pairs = np.flatnonzero(allowed & (owner[which] < 0))
        pairs = pairs[np.argsort(merit[pairs])]
        owner[which[pairs]] = particle[pairs]  # the last, and best, stays

    same = (seen.kind[which] == true.kind[particle]) & (true.kind[particle] < TAU)
    give(same & (distance < _NARROW), -distance)
    taken = np.isin(np.arange(len(true.pt)), owner)
    give(distance < CONE, true.pt[particle] * np.where(taken[particle], 1e-3, 1))

    # A further jet is a quark's if it brings the sum of that quark's jets nearer to its momentum.
    _, _, ratio, eta, phi, _ = relative(seen.select(which), true.select(particle))
    vectors = np.exp(ratio) * np.array([np.cos(phi), np.sin(phi), np.sinh(eta)])
    own = (owner[which] == particle) & (seen.kind[which] != TAU)
    lack = np.array([[1], [0], [0]]) - sums(particle[own], vectors[:, own], len(taken))
    lack = lack[:, particle]
    gain = (lack**2 - (lack - vectors) ** 2).sum(axis=0) * true.pt[particle] ** 2
    is_quark = (true.kind[particle] >= LIGHT) & (true.kind[particle] != WHOLE_TAU)
    give(is_quark & (seen.kind[which] >= TAU) & (distance < _WIDE) & (gain > 0), gain)
    return owner
