"""The mass fit's toys as a learnt detector measures them, with its radiation, losses and tails."""

from __future__ import annotations

from collections.abc import Mapping

import awkward as ak
import numpy as np

from cascadespin.detector._learnt import Learnt
from cascadespin.detector._particles import Particles
from cascadespin.detector._record import BOTTOM, KINDS, MUON, PHOTON, Record
from cascadespin.events import TAU_HADRONS, Floats, Ints
from cascadespin.inference._mass_fit.likelihood import Candidates
from cascadespin.reconstruction._inputs.measured import Tables

# PDG ids that stand for any particle of their sort.
_COLOURED, _COLOURLESS, _INVISIBLE = 1000005, 1000023, 12


class Simulated:
    """Toys that take only their charges and flavours from the data.

    Parameters
    ----------
    data : Candidates
    best : Tables
        The likeliest assignment of each event. Each is a donor.

    Attributes
    ----------
    efficiency : shape (donors,)
        The relative chance that a donor's leptons are seen, which the toys must not suffer twice.
    """

    def __init__(self, data: Candidates, best: Tables, response: Learnt) -> None:
        self._response, self._topology = response, data.integrator.topology
        topology, events = self._topology, data.events
        parts = [Particles.measured(events, [name]) for name in data.collections]
        objects = Particles(*map(np.concatenate, zip(*parts, strict=True)))
        chosen = dict(zip(topology.visible, best.chosen, strict=True))

        self._ids = np.full((len(topology.particles), len(best.event)), _COLOURLESS)
        self.efficiency = np.ones(len(best.event))
        seen = np.array([response.libraries[KINDS[k]].kinds[k].mean() for k in range(MUON + 1)])
        for ids, name in zip(self._ids, topology.particles, strict=True):
            below = {topology.visible[n].collection for n in topology.visible_below(name)}
            if name not in chosen:
                is_coloured = "jets" in below and len(topology.roots) > 1
                ids[:] = _COLOURED if is_coloured else _COLOURLESS if below else _INVISIBLE
                continue
            own, collection = objects.select(chosen[name]), topology.visible[name].collection
            if collection == "leptons":
                ids[:] = -own.charge * np.where(own.kind == MUON, 13, 11)
                self.efficiency *= seen[own.kind]
            elif collection == "jets":
                first = sum(len(p.pt) for p in parts[: data.collections.index("jets")])
                rates = response.radiation(events)
                odds = np.log(rates.if_b / rates.if_light)[chosen[name] - first]
                ids[:] = 5 if odds.sum() > 0 or (own.kind == BOTTOM).all() else 1
            else:
                ids[:] = 22 if collection == "photons" else TAU_HADRONS * (own.charge | 1)

        # A tree that leaves out part of the event gets the donor's other leptons and photons.
        self._donors = events[best.event]
        spare = (objects.kind <= PHOTON) & ~np.isin(np.arange(len(objects.pt)), best.chosen)
        rest = Particles.joined(objects.select(spare))
        self._spare = {
            name: rest.collection(name, len(events))[best.event] for name in ("leptons", "photons")
        }

    @np.errstate(all="ignore")
    def measure(
        self, decays: list[dict[str, Floats]], donor: Ints, rng: np.random.Generator
    ) -> ak.Array:
        """The events of all `decays`, end to end. They share the detector's random choices."""
        records = [self._record(momenta, donor) for momenta in decays]
        draws = self._response.draw(
            records[0], rng.integers(2**63, size=len(donor), dtype=np.uint64)
        )
        parts = [self._response.measure(record, draws)[0] for record in records]
        events = ak.concatenate(parts) if len(parts) > 1 else parts[0]
        if not self._topology.missing_pt:
            donor = np.tile(donor, len(decays))
            events = ak.with_field(events, self._donors["met"][donor], "met")
            for name, spare in self._spare.items():
                both = ak.concatenate([events[name], spare[donor]], axis=1)
                events = ak.with_field(events, both[ak.argsort(both.pt, ascending=False)], name)
        return ak.to_packed(ak.with_field(events, np.arange(len(events)), "entry"))

    def _record(self, final: Mapping[str, Floats], donor: Ints) -> Record:
        topology, size = self._topology, len(donor)
        names = list(topology.particles)
        p4 = np.array(
            [sum(final[n] for n in topology.descendants(name) if n in final) for name in names]
        )
        local = np.array([names.index(m) if (m := topology.mother(name)) else -1 for name in names])
        event, local = np.repeat(np.arange(size), len(names)), np.tile(local, size)
        mother = np.where(local < 0, -1, local + len(names) * event)
        return Record(
            size, event, mother, self._ids[:, donor].T.ravel(), p4.transpose(1, 2, 0).reshape(4, -1)
        )
