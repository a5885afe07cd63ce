"""The mass fit's toys as the detector measures them."""

from __future__ import annotations

from collections.abc import Mapping

import awkward as ak
import numpy as np

from cascadespin.detector._particles import KINDS_IN, Particles
from cascadespin.detector._record import BOTTOM, KINDS, MUON, PHOTON, Record
from cascadespin.detector._response import missing
from cascadespin.events import COLLECTIONS, TAU_HADRONS, Floats, Ints, Level, flat, make_events
from cascadespin.inference._mass_fit.likelihood import Candidates
from cascadespin.reconstruction._inputs.measured import Tables

# PDG ids that stand for any particle of their sort.
_COLOURED, _COLOURLESS, _INVISIBLE = 1000005, 1000023, 12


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
        self, decays: list[dict[str, Floats]], donor: Ints, rng: np.random.Generator
    ) -> ak.Array:
        """The events of all `decays`, end to end. They share the detector's random choices."""
        keys = rng.integers(2**63, size=len(donor), dtype=np.uint64)
        parts = self._response.measure_alike([self._true(final, donor) for final in decays], keys)
        events = ak.concatenate([part[[*COLLECTIONS, "met"]] for part in parts])
        donor, objects = np.tile(donor, len(decays)), {name: events[name] for name in COLLECTIONS}
        if self._showers and len(self._spare.pt):
            seen = Particles.joined(Particles.measured(events), self._spare.of(self._event[donor]))
            objects = {name: seen.collection(name, len(donor)) for name in COLLECTIONS}
        px, py = missing(events) if self._topology.missing_pt else missing(self._donors)[:, donor]
        return make_events(objects, {"px": px, "py": py}, level=flat(self._donors["level"])[donor])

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
