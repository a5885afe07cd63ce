"""Toy events at trial masses, on which the mass fit measures its own bias and its errors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import awkward as ak
import numpy as np
from scipy import special

from cascadespin._random import event_keys
from cascadespin.detector._particles import KINDS_IN, Particles
from cascadespin.detector._record import BOTTOM, KINDS, MUON, PHOTON, Record
from cascadespin.detector._response import missing
from cascadespin.errors import CascadeSpinError
from cascadespin.events import COLLECTIONS, TAU_HADRONS, Floats, Ints, Level, flat, make_events
from cascadespin.inference._mass_fit.inputs import pick_events
from cascadespin.inference._mass_fit.likelihood import Candidates
from cascadespin.reconstruction._inputs.measured import Tables
from cascadespin.reconstruction._solutions import firsts, order_within
from cascadespin.reconstruction._weights.splittings import Splittings

_OVERSAMPLING = 5  # decays from the base density for each that is drawn with a shape
_MOST = 200_000  # before cuts
_LEAST = 200  # after them
_WIDTHS = 10.0  # how far a Breit-Wigner reaches
# PDG ids that stand for any particle of their sort.
_COLOURED, _COLOURLESS, _INVISIBLE = 1000005, 1000023, 12


class Sample(NamedTuple):
    """Accepted toys, with each one's true features, the number of its shift, and its weight."""

    candidates: Candidates
    features: Floats
    shift: Ints
    weights: Floats


class Toys:
    """Simulated decays as the detector would measure them. The data's truth is not needed.

    Parameters
    ----------
    data : Candidates
    shares : shape (assignments,)
        The probability of each. An event's likeliest is the one replaced.
    select : function
        The cuts beyond the acceptance.
    """

    def __init__(
        self, data: Candidates, shares: Floats, select: Callable[[ak.Array], ak.Array], seed: int
    ) -> None:
        self._data, self._select, self._rng = data, select, np.random.default_rng(seed)
        self._topology = data.integrator.topology
        self._model = Splittings(self._topology)
        event = data.tables.event
        best = data.tables.select(order_within(event, -shares)[firsts(event)])
        self.simulated = Simulated(data, best)
        odds = (np.bincount(event, shares) * abs(data.weights))[best.event]
        odds /= self.simulated.efficiency
        self._odds = odds / odds.sum()
        self._acceptance = 0.6

    def draw(
        self, parameters: Floats, size: int, shifts: Floats | None = None, sigmas: float = 0
    ) -> Sample:
        """About `size` accepted toys, for each of the `shifts` (shifts, free squared masses).

        With `sigmas`, the shifts are instead none and then each of the detector's uncertainties.
        All shifts share their random numbers, so that their differences have little noise.
        """
        data = self._data
        squares, shape = np.split(parameters, [len(data.integrator.free)])
        spectra = squares[None] if shifts is None else squares + shifts
        size, most = max(size, 2 * _LEAST), _MOST // len(spectra)
        while True:
            tries = min(math.ceil(size / self._acceptance), most)
            numbers, donor, central = self._choose(squares, shape, tries)
            decays = [self._decay(spectrum, numbers, donor) for spectrum in spectra]
            seed = int(self._rng.integers(2**63))
            events, factors = self.simulated.measure([d[0] for d in decays], donor, seed, sigmas)
            copies = len(events) // len(donor)
            features = np.vstack([d[1] for d in decays] * (copies // len(decays)))
            events = self._select(events[np.isfinite(features).all(axis=1)])
            events = pick_events(events, self._topology, data.detector, data.options)
            accepted = len(events) / copies
            self._acceptance = max(accepted, 1) / tries
            if accepted > size / 2 or tries == most:
                break
        if accepted < _LEAST:
            raise CascadeSpinError(
                f"The mass fit cannot be calibrated: only {accepted:.0f} of {tries} toys pass the "
                "cuts. Loosen the cuts."
            )
        features = features[flat(events["entry"])]
        shift, which = np.divmod(flat(events["entry"]), len(donor))
        weights = np.exp((features - central[which])[:, : len(shape)] @ shape)
        return Sample(data.like(events), features, shift, weights * factors[flat(events["entry"])])

    def _choose(self, squares: Floats, shape: Floats, size: int) -> tuple[Floats, Ints, Floats]:
        """The random numbers, donors and features of decays that follow `shape`, if any."""
        rows = len(self._topology.particles) + self._model.dimension
        tries = _OVERSAMPLING * size if len(shape) else size
        while True:
            numbers = self._rng.random((rows, tries))
            donor = self._rng.choice(len(self._odds), tries, p=self._odds)
            features = self._decay(squares, numbers, donor)[1]
            kept = np.flatnonzero(np.isfinite(features).all(axis=1))
            if not len(shape):
                return numbers[:, kept], donor[kept], features[kept]
            odds = special.softmax(features[kept] @ shape)
            if size * (odds @ odds) < 1.3 or tries >= _MOST:  # few toys will be repeated
                break
            tries = min(math.ceil(1.2 * tries * size * (odds @ odds)), _MOST)
        kept = kept[np.searchsorted(np.cumsum(odds), (np.arange(size) + 0.5) / size)]
        return numbers[:, kept], donor[kept], features[kept]

    def _decay(
        self, squares: Floats, numbers: Floats, donor: Ints
    ) -> tuple[dict[str, Floats], Floats]:
        """The final momenta (4, toys) and the features (toys, features) from uniform `numbers`."""
        topology, uniform = self._topology, iter(numbers)
        values = dict(zip(self._data.integrator.free, np.sqrt(squares), strict=True))
        masses = {
            name: values.get(key, mass.value)
            + mass.width / 2 * np.tan(np.arctan(2 * _WIDTHS) * (2 * next(uniform) - 1))
            for key, mass in topology.masses.items()
            for name in mass.particles
        }
        with np.errstate(all="ignore"):
            final = self._model.generate(masses, self.simulated.system[donor].T, uniform)
            features = np.array(self._model.density(final)[1]).T
        return {name: np.array(p.parts) for name, p in final.items()}, features


class Simulated:
    """Each toy replaces the decay in a measured event, its donor, and has its charges and flavours.

    A detector that showers adds radiation itself. For any other, a toy also keeps the donor's tags,
    its other objects and the pT of its decay, so radiation and wrong candidates are as in the data.

    Parameters
    ----------
    data : Candidates
    best : Tables
        The likeliest assignment of each event. Each is a donor.

    Attributes
    ----------
    system : shape (donors, 2)
        The px and py of the whole decay, in GeV.
    efficiency : shape (donors,)
        The relative chance that a donor's leptons are seen, which the toys must not suffer twice.
    """

    @np.errstate(all="ignore")
    def __init__(self, data: Candidates, best: Tables) -> None:
        topology, events, response = data.integrator.topology, data.events, data.detector.response
        self._response, self._topology, self._donors = response, topology, events[best.event]
        self._showers = response.showers and (flat(events["level"]) == Level.DETECTOR).all()
        parts = {n: Particles.measured(events, [n]) for n in (*data.collections, *COLLECTIONS)}
        objects = Particles(*map(np.concatenate, zip(*parts.values(), strict=True)))
        chosen = dict(zip(topology.visible, best.chosen, strict=True))
        system = best.events[best.event, :2] + best.objects[best.chosen, :2].sum(axis=0)
        self.system = np.zeros_like(system) if self._showers else system

        self._ids = np.full((len(topology.particles), len(best.event)), _COLOURLESS)
        self.efficiency = np.ones(len(best.event))
        for ids, name in zip(self._ids, topology.particles, strict=True):
            below = {topology.visible[n].collection for n in topology.visible_below(name)}
            if name not in chosen:
                is_coloured = "jets" in below and len(topology.roots) > 1
                ids[:] = _COLOURED if is_coloured else _COLOURLESS if below else _INVISIBLE
                continue
            own, collection = objects.select(chosen[name]), topology.visible[name].collection
            if collection == "leptons":
                ids[:] = -(own.charge | 1) * np.where(own.kind == MUON, 13, 11)
                if self._showers:
                    self.efficiency *= np.array([*map(response.efficiency, KINDS[:2])])[own.kind]
            elif collection == "jets":
                ids[:] = np.where(own.kind == BOTTOM, 5, 1)
                if self._showers and (ids == 1).any() and (rates := response.radiation(events)):
                    rows = chosen[name] - np.argmax(np.isin(objects.kind, KINDS_IN["jets"]))
                    ids[:] = 5 if np.log(rates.if_b / rates.if_light)[rows].sum() > 0 else 1
            else:
                ids[:] = 22 if collection == "photons" else TAU_HADRONS * (own.charge | 1)

        spare = np.isfinite(objects.eta) & ~np.isin(np.arange(len(objects.pt)), best.chosen)
        if self._showers:  # a tree that leaves out part of the event lacks leptons and photons
            spare &= (objects.kind <= PHOTON) & (not topology.missing_pt)
        else:
            scale = np.concatenate([0 * p.pt + data.detector[n].response for n, p in parts.items()])
            objects = objects._replace(pt=objects.pt / scale, mass=objects.mass / scale)
        self._spare, self._event = Particles.joined(objects.select(spare)), best.event

    @np.errstate(all="ignore")
    def measure(
        self, decays: list[dict[str, Floats]], donor: Ints, seed: int, sigmas: float = 0
    ) -> tuple[ak.Array, Floats]:
        """The events of all `decays`, end to end, and their weights. They share random choices.

        With `sigmas`, the one decay is followed by a copy for each of the detector's uncertainties,
        shifted by that many standard deviations.
        """
        response, true = self._response, [self._true(final, donor) for final in decays]
        parts = response.measure_alike(true, event_keys(true[0], seed))
        weights = np.ones((len(parts) + bool(sigmas) * len(response.uncertainties), len(donor)))
        for row, name in enumerate(response.uncertainties if sigmas else (), start=1):
            moved, factors = response.vary(name, sigmas, true[0], parts[0], seed)
            parts.append(parts[0] if moved is None else moved)
            weights[row] = 1 if factors is None else factors
        self._last = true[0]
        events = ak.concatenate([part[[*COLLECTIONS, "met"]] for part in parts])
        donor, objects = np.tile(donor, len(parts)), {name: events[name] for name in COLLECTIONS}
        if self._showers and len(self._spare.pt):
            seen = Particles.joined(Particles.measured(events), self._spare.of(self._event[donor]))
            objects = {name: seen.collection(name, len(donor)) for name in COLLECTIONS}
        px, py = missing(events) if self._topology.missing_pt else missing(self._donors)[:, donor]
        level = flat(self._donors["level"])[donor]
        return make_events(objects, {"px": px, "py": py}, level=level), weights.ravel()

    def out_of_range(self) -> str | None:
        """Why the detector does not hold for the toys that it last measured, if it does not."""
        return self._response.warning(self._response.outside(self._last))

    def _true(self, final: Mapping[str, Floats], donor: Ints) -> ak.Array:
        """Events with these momenta of the tree's final particles, and with their record."""
        topology, size = self._topology, len(donor)
        names = list(topology.particles)
        p4 = [sum(final[n] for n in topology.descendants(name) if n in final) for name in names]
        local = np.array([names.index(m) if (m := topology.mother(name)) else -1 for name in names])
        event, local = np.repeat(np.arange(size), len(names)), np.tile(local, size)
        mother = np.where(local < 0, -1, local + len(names) * event)
        ids = self._ids[:, donor].T.ravel()
        record = Record(size, event, mother, ids, np.stack(p4, axis=-1).reshape(4, -1))
        true = Particles.true(record, np.flatnonzero(record.kind >= 0))
        if not self._showers:
            true = Particles.joined(true, self._spare.of(self._event[donor]))
        return make_events(
            {name: true.collection(name, size) for name in COLLECTIONS},
            dict(zip(("px", "py"), record.invisible, strict=True)),
            level=Level.PARTON if self._showers else Level.HADRON,
            truth=record.truth(),
        )
