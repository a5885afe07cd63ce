"""The response that `calibrate` learns from simulation. docs/detector.md has the method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import awkward as ak
import numpy as np
from scipy.special import expit

from cascadespin._random import Keys, event_keys, mix, uniform
from cascadespin.detector._gaussian import ParticleFlow
from cascadespin.detector._library import Library, axes
from cascadespin.detector._particles import (
    CONE,
    KINDS_IN,
    Particles,
    activity,
    kinds_of,
    pt_of,
    turned,
)
from cascadespin.detector._record import (
    BOTTOM,
    ELECTRON,
    KINDS,
    LIGHT,
    MUON,
    TAU,
    WHOLE_TAU,
    Record,
    sums,
)
from cascadespin.detector._response import Radiation, Response, Transfer, Varied
from cascadespin.events import (
    COLLECTIONS,
    COMPONENTS,
    TAU_COLUMNS,
    Floats,
    Ints,
    Level,
    columns_of,
    flat,
    make_events,
    make_objects,
    moved_with,
    owners,
    positions,
)
from cascadespin.kinematics import P4

#: Borrowed radiation is scaled by this power of the ratio of the two events' hard scales.
SCALING = 0.5
#: The name of the library of whole events.
EVENTS = "radiation"

Ranges = Mapping[str, tuple[float, float]]

_TURNS = 6  # attempts to place the radiation clear of the hard particles
_MARGIN = 1.3  # by which a value may pass the range that was learnt
_TOLERATED = 0.05  # of the events, outside that range
_GINI = 0.5  # the Gini coefficient of the recoil, whose spectrum is nearly exponential

# Tau decays: the branching fractions to e, mu, pi, rho and heavier hadrons, and their masses over
# the tau's (Particle Data Group).
_TAU_MODES = np.cumsum([0.178, 0.174, 0.115, 0.259])
_TAU_KINDS = np.array([ELECTRON, MUON, TAU, TAU, TAU])
_TAU_MASSES = np.array([0, 0, 0.08, 0.44, 0.68])
_Z = np.linspace(0, 1, 101)


class Draws(NamedTuple):
    """All that is random in the measurement of some events.

    Attributes
    ----------
    radiation : Particles
    recoil, missing : shape (2, events)
        The pT of the hard system, and the error that radiation gives the missing pT.
    rows, kind, visible, donor, mirror : shape (particles,)
        For each visible particle: its row of the record, its kind and the visible share of its
        momentum after any tau decay, its donor, and whether that is reflected (-1) or not (1).
    """

    radiation: Particles
    recoil: Floats
    missing: Floats
    rows: Ints
    kind: Ints
    visible: Floats
    donor: Ints
    mirror: Ints


@dataclass(frozen=True, eq=False)
class Learnt(Response):
    """Each event borrows the radiation of a similar simulated one, and each particle the fate.

    Attributes
    ----------
    name : str
    libraries : mapping of Library
        For `EVENTS`, whose values are the recoil, ln of the hard scale, and the error of the
        missing pT along and across the recoil. And for each of `KINDS`, whose values are the error
        of the missing pT along and across the particle, over its pT, and its virtuality.
    transfers : mapping of arrays, shape (9, nodes)
        For each of `KINDS`: ln of the measured pT, and the fields of `Transfer` there.
    thresholds : mapping
        For each of `KINDS`: the least pT and the greatest abs(eta) of an object.
    jets : shape (4, terms)
        The coefficients of `jet_terms` in ln of the density of radiated jets, and in the log-odds
        of a b tag for radiation, b quarks and other quarks.
    ranges : mapping
        The least and the greatest ``hard scale``, ``mass``, and pT of each kind, in GeV.
    borrowed : tuple of str
        The kinds of which too few were seen, so that the shipped detector stands in.
    taus_are_jets : bool
        Whether the taus that it learnt from had no decay modes, as Delphes's have without tracks.
    particle_flow : ParticleFlow, optional
        Without it, the taus' decays are not told.
    gaussian : Response, optional
        For events that have been showered already, and would otherwise radiate twice.
    """

    name: str
    libraries: Mapping[str, Library]
    transfers: Mapping[str, Floats]
    thresholds: Ranges
    jets: Floats
    ranges: Ranges
    borrowed: tuple[str, ...] = ()
    taus_are_jets: bool = True
    particle_flow: ParticleFlow | None = None
    gaussian: Response | None = None
    uncertainties: Mapping[str, float] = field(default_factory=dict)

    showers = True

    def measure(self, events: ak.Array, keys: Keys) -> ak.Array:
        """Detector-level events from parton-level ones. Their ``truth`` takes up the recoils."""
        return self.measure_alike([events], keys)[0]

    @np.errstate(all="ignore")
    def measure_alike(self, versions: Sequence[ak.Array], keys: Keys) -> list[ak.Array]:
        """All versions take the donors of the first."""
        if self.gaussian and not _are_partons(versions[0]):
            return self.gaussian.measure_alike(versions, keys)
        records, measured = [_record(events) for events in versions], []
        draws = self.draw(records[0], keys)
        for events, record in zip(versions, records, strict=True):
            seen, moved = self.apply(record, draws)
            fields = {name: events[name] for name in events.fields}
            fields |= {name: seen[name] for name in (*COLLECTIONS, "met", "level")}
            fields["taus"] = self._with_decays(seen, moved, keys)
            if "truth" in fields:
                fields["truth"] = moved.truth()
            measured.append(ak.zip(fields, depth_limit=1, behavior=seen.behavior))
        return measured

    def _with_decays(self, seen: ak.Array, record: Record, keys: Keys) -> ak.Array:
        """The measured taus, each with the decay mode and the mass of the one that it came from.

        Its donor has decided that it is seen. If that was only a jet, its momentum is then that of
        its tracks and photons.
        """
        if not self.particle_flow or record.decay_mode is None or record.charged is None:
            return seen["taus"]
        rows = np.flatnonzero((record.kind == TAU) & (record.decay_mode >= 0))
        taus, true = Particles.measured(seen, ["taus"]), Particles.true(record, rows)
        found, source, distance = taus.pairs(true)
        near = np.flatnonzero(distance < CONE)
        near = near[np.argsort(distance[near], kind="stable")]
        near = near[np.unique(source[near], return_index=True)[1]]
        found, source = found[near], source[near]
        whole, charged = record.p4[:, rows[source]], record.charged[:, rows[source]]
        mode = record.decay_mode[rows[source]]
        if self.taus_are_jets:
            mode = mode - (mode % 5 - 1).clip(0)  # as they are read from Delphes, with one pi0
            number = positions(np.bincount(true.event))[source]
            own_keys = mix(mix(keys, 20)[true.event[source]], number)
            whole, charged = self.particle_flow.smeared(whole, charged, own_keys)
        else:
            scaled = P4(*(whole * taus.pt[found] / true.pt[source]))
            after = np.array(scaled.with_mass2(true.mass[source] ** 2).parts)
            whole, charged = after, moved_with(charged, whole, after)
        columns = {name: column.copy() for name, column in columns_of(seen["taus"]).items()}
        values = (*whole, mode, *charged)
        for name, column in zip((*COMPONENTS, *TAU_COLUMNS), values, strict=True):
            columns[name][found] = column
        return make_objects(flat(ak.num(seen["taus"])), columns)

    def efficiency(self, kind: str) -> float:
        """That of all its donors."""
        return float(self.libraries[kind].kinds[KINDS.index(kind)].mean())

    def vary(
        self, name: str, sigmas: float, true: ak.Array, measured: ak.Array, seed: int
    ) -> Varied:
        """The mean recoil is varied by weights, which rise with a donor's rank in its leaf."""
        if name != "recoil" or not _are_partons(true):
            return super().vary(name, sigmas, true, measured, seed)
        rank = 2 * uniform(mix(event_keys(true, seed), 0)) - 1
        return Varied(factors=1 + sigmas * self.uncertainties[name] / _GINI * rank)

    def draw(self, record: Record, keys: Keys) -> Draws:
        """Choose the donors of events with these random keys."""
        rows = np.flatnonzero(record.kind >= 0)
        event = record.event[rows]
        own_keys = mix(mix(keys, 1)[event], positions(np.bincount(event)))
        kind, visible, mass = _decayed(record.kind[rows], own_keys)
        radiation, recoil, missing = self._radiate(record, keys)
        moved = record.with_recoil(recoil)
        true = _visible(moved, rows, kind, visible)

        # Quarks go first, because their showers slow the other particles.
        features = true.features(radiation, moved.shower_scales(rows) + mass)
        chance = uniform(mix(own_keys, 0))
        donors, virtuality = np.zeros(len(rows), np.int64), np.zeros(len(rows))
        for number in (LIGHT, BOTTOM):
            own, library = kind == number, self.libraries[KINDS[number]]
            donors[own] = library.draw(features[:, own], chance[own])
            virtuality[own] = library.values[2, donors[own]]
        true = _visible(moved.with_virtualities(rows, virtuality), rows, kind, visible)
        features[:2] = np.log(true.pt), abs(true.eta)
        # A particle that is close to a harder one is drawn again, given that one's fate.
        leaders, is_seen, left = true.leaders(), np.zeros(len(rows), bool), kind < LIGHT
        while left.any():
            for number in range(LIGHT):
                own, library = left & (kind == number), self.libraries[KINDS[number]]
                donors[own] = library.draw(features[:, own], chance[own])
                is_seen[own] = library.kinds[number, donors[own]]
            left = (leaders >= 0) & left[leaders]
            features[-1] = (leaders >= 0) * np.where(is_seen[leaders], 1, -1)
        mirrors = _signs(mix(own_keys, 1))
        return Draws(radiation, recoil, missing, rows, kind, visible, donors, mirrors)

    def _radiate(self, record: Record, keys: Keys) -> tuple[Particles, Floats, Floats]:
        """The first three fields of `Draws`."""
        library = self.libraries[EVENTS]
        donor = library.draw(record.features(), uniform(mix(keys, 0)))
        size, scale, along, across = library.values[:, donor]
        factor, mirror = (record.scale / np.exp(scale)) ** SCALING, _signs(mix(keys, 2))
        recoil = np.array([factor * size, np.zeros(record.size)])

        # Radiation on top of a hard particle is a part of that one's fate, so it is turned away.
        phi, left, parts = np.zeros(record.size), np.arange(record.size), []
        for turn in range(_TURNS):
            phi[left] = 2 * np.pi * uniform(mix(keys[left], 3 + turn))
            moved = record.with_recoil(turned(recoil[:, left], phi[left]))
            true = Particles.true(moved, np.flatnonzero(record.kind >= 0))
            around = axes(record.system[2], phi[left], factor[left])
            radiation = library.objects_of(donor[left], around, mirror[left])
            hidden = radiation.overlaps(true)
            again = np.unique(radiation.event[hidden])
            dropped = hidden if turn == _TURNS - 1 else np.isin(radiation.event, again)
            parts.append(radiation._replace(event=left[radiation.event]).select(~dropped))
            record, left = record.only(again), left[again]
        missing = np.sqrt(factor) * np.array([along, mirror * across])
        return Particles.joined(*parts), turned(recoil, phi), turned(missing, phi)

    def apply(self, record: Record, draws: Draws) -> tuple[ak.Array, Record]:
        """The measured events, and the record after its recoils."""
        rows, size = draws.rows, record.size
        values = np.zeros((3, len(rows)))
        for number, name in enumerate(KINDS):
            own = draws.kind == number
            values[:, own] = self.libraries[name].values[:, draws.donor[own]]
        record = record.with_recoil(draws.recoil).with_virtualities(rows, values[2])
        true = _visible(record, rows, draws.kind, draws.visible)

        parts, (least, widest) = [], np.array([self.thresholds[name] for name in KINDS]).T
        for number, name in enumerate(KINDS):
            own, library = draws.kind == number, self.libraries[name]
            parts.append(library.objects_of(draws.donor[own], true.select(own), draws.mirror[own]))
        seen = Particles.joined(*parts)
        # The donor has decided that its objects are seen. One that a slightly softer particle
        # puts just below the threshold is reflected there, so that the efficiency stays right.
        short = least[seen.kind] / seen.pt
        seen = seen._replace(pt=seen.pt * np.where((short > 1) & (short < _MARGIN), short**2, 1))
        seen = Particles.joined(seen, draws.radiation)
        seen = seen.select((seen.pt >= least[seen.kind]) & (abs(seen.eta) <= widest[seen.kind]))

        neutrinos = 1 / draws.visible - 1  # of taus
        errors = turned(
            true.pt * np.array([values[0] + neutrinos, draws.mirror * values[1]]), true.phi
        )
        px, py = record.invisible + draws.missing + sums(true.event, errors, size)
        collections = {name: seen.collection(name, size) for name in COLLECTIONS}
        return make_events(collections, {"px": px, "py": py}, level=Level.DETECTOR), record

    @np.errstate(all="ignore")
    def transfer(self, events: ak.Array, collection: str) -> Transfer | None:
        """The transfer functions, interpolated in ln pT."""
        if KINDS[KINDS_IN[collection][0]] not in self.transfers:
            return None
        kind, log_pt = kinds_of(events[collection], collection), np.log(pt_of(events[collection]))
        fields = np.zeros((len(Transfer._fields), len(kind)))
        for number in KINDS_IN[collection]:
            own, (nodes, *table) = np.flatnonzero(kind == number), self.transfers[KINDS[number]]
            at = log_pt[own]
            fields[:, own] = [np.interp(at, nodes, values) for values in table]
        if collection == "taus" and self.taus_are_jets and self.particle_flow:
            # A tau of known decay is no jet, but the sum of its tracks and photons.
            width, eta, phi = self.particle_flow.errors(events["taus"])
            exact = Transfer(*np.broadcast_arrays(0.5, 0, width, 0, width, eta, phi, 1))
            fields = np.where(np.isnan(width), fields, exact)
        return Transfer(*fields)

    @np.errstate(all="ignore")
    def radiation(self, events: ak.Array) -> Radiation:
        """The density of radiated jets, and the tagging rates."""
        jets = events["jets"]
        measured = pt_of(jets)
        rest = (activity(events)[owners(flat(ak.num(jets)))] - measured).clip(
            *self.ranges["activity"]
        )
        pt, eta = measured.clip(*self.ranges["jets"]), np.arcsinh(flat(jets["pz"]) / measured)
        density, *tag_odds = self.jets @ jet_terms(pt, eta, rest)
        tag = expit(np.where(flat(jets["btag"]), 1, -1) * np.array(tag_odds))
        # Beyond the range that was learnt, radiation falls as dpT / pT^3.
        beyond = np.minimum(pt / measured, 1) ** 2
        return Radiation(np.exp(density) * beyond * tag[0], tag[1], tag[2])

    @np.errstate(all="ignore")
    def outside(self, events: ak.Array) -> dict[str, int]:
        """The number of ``events``, and of those in which each quantity is out of range."""
        beyond = {}
        if _are_partons(events):
            record = _record(events)
            particles = Particles.true(record, np.flatnonzero(record.kind >= 0))
            mass, scale = np.exp(record.features()[:2])
            known = {"hard scale": scale, "mass": mass} if "truth" in events.fields else {}
            for name, values in known.items():
                low, high = self.ranges[name]
                beyond[name] = int(((values < low / _MARGIN) | (values > high * _MARGIN)).sum())
            beyond["no record"] = 0 if known else len(events)
            kind = np.where(particles.kind == WHOLE_TAU, TAU, particles.kind)
        else:
            particles = Particles.measured(events)
            # A tag does not tell a measured jet's kind, so only leptons and photons are judged.
            kind = np.where(particles.kind < TAU, particles.kind, -1)
        for number, name in enumerate(KINDS):
            most = 0 if name in self.borrowed else _MARGIN * self.ranges[name][1]
            beyond[name] = len(np.unique(particles.event[(kind == number) & (particles.pt > most)]))
        return {"events": len(events), **beyond}

    def warning(self, counts: Mapping[str, int]) -> str | None:
        """What to tell the user about the sum of some results of `outside`."""
        reasons, total = [], counts.get("events", 0)
        for name, count in counts.items():
            if name == "events" or count <= _TOLERATED * total:
                continue
            if name == "no record":
                reason = "no decay record, so that their recoil is a guess (read with truth=True)"
            elif name in self.borrowed:
                reason = f"{name}, of which it saw too few, so that delphes-cms-learnt stands in"
            elif name in KINDS:
                reason = f"{name} above {self.ranges[name][1]:.0f} GeV"
            else:
                reason = "a {} outside {:.0f} to {:.0f} GeV".format(name, *self.ranges[name])
            reasons.append(f"{count / total:.0%} of the events have {reason}")
        if not reasons:
            return None
        return (
            f"The detector {self.name} is used outside the range that it learnt: "
            f"{'; '.join(reasons)}. Run `cascadespin calibrate` on simulation that covers them."
        )


def jet_terms(pt: Floats, eta: Floats, rest: Floats) -> Floats:
    """Polynomials (terms, jets) in ln pT and eta. The last three have ln of the other HT."""
    x, y, h = np.log(pt / 60), (eta.clip(-5, 5) / 2.5) ** 2, np.log(rest / 300)
    return np.array([np.ones(len(x)), x, x * x, y, y * y, x * y, h, h * x, h * h])


def _are_partons(events: ak.Array) -> bool:
    return bool((flat(events["level"]) == Level.PARTON).all())


def _record(events: ak.Array) -> Record:
    return Record.of(events["truth"]) if "truth" in events.fields else Record.guessed(events)


def _signs(keys: Keys) -> Ints:
    return np.where(uniform(keys) < 0.5, -1, 1)


def _visible(record: Record, rows: Ints, kind: Ints, share: Floats) -> Particles:
    true = Particles.true(record, rows)
    return true._replace(kind=kind, pt=share * true.pt)


def _decayed(kind: Ints, keys: Keys) -> tuple[Ints, Floats, Floats]:
    """The kinds, visible shares z and hadronic masses after unpolarised collinear tau decays.

    A lepton has the density (5 - 9 z^2 + 4 z^3) / 3. Hadrons of mass m are flat above (m / m_tau)^2
    (Bullock, Hagiwara and Martin, Nucl. Phys. B395 (1993) 499).
    """
    taus, kind, share = kind == WHOLE_TAU, kind.copy(), np.ones(len(kind))
    mode, u = np.searchsorted(_TAU_MODES, uniform(mix(keys[taus], 2))), uniform(mix(keys[taus], 3))
    kind[taus], least = _TAU_KINDS[mode], _TAU_MASSES[mode] ** 2
    leptonic = np.interp(u, (5 * _Z - 3 * _Z**3 + _Z**4) / 3, _Z)
    share[taus] = np.where(kind[taus] == TAU, least + (1 - least) * u, leptonic)
    mass = np.zeros(len(kind))
    mass[taus] = 1.777 * _TAU_MASSES[mode]
    return kind, share, mass
