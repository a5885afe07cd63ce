"""Toy events at trial masses, on which the mass fit measures its own bias and response."""

from __future__ import annotations

from collections.abc import Mapping

import awkward as ak
import numpy as np
from scipy import special

from cascadespin.detector import Detector
from cascadespin.events import (
    COLLECTIONS,
    COMPONENTS,
    Floats,
    Ints,
    flat,
    make_events,
    make_objects,
    stacked,
)
from cascadespin.inference.mass_likelihood import Candidates
from cascadespin.reconstruction.solutions import firsts, order_within
from cascadespin.reconstruction.splittings import Splittings
from cascadespin.topology import Topology

_OVERSAMPLING = 6  # decays from the base density for each that is drawn with a shape
_WIDTHS = 10.0  # how far a Breit-Wigner reaches


class Toys:
    """Measured events in which the decay's objects are replaced by simulated ones.

    A toy keeps its donor's charges, flavours, tags and other objects, and the pT of the whole
    system. So radiation and wrong candidates are as in the data, of which no truth is needed.

    Parameters
    ----------
    data : Candidates
    shares : shape (assignments,)
        The probability of each. An event's likeliest is the one replaced.
    """

    def __init__(
        self, topology: Topology, detector: Detector, data: Candidates, shares: Floats, seed: int
    ) -> None:
        self.topology, self.detector, self.data = topology, detector, data
        self._rng = np.random.default_rng(seed)
        event = data.tables.event
        self._best = data.tables.select(order_within(event, -shares)[firsts(event)])
        odds = (np.bincount(event, shares) * abs(data.weights))[self._best.event]
        self._odds = odds / odds.sum()

    def draw(
        self, masses: Mapping[str, float], shape: Floats, size: int
    ) -> tuple[ak.Array, Floats]:
        """Smeared events before any cut, and their true features by ``entry``."""
        rng, best, model = self._rng, self._best, Splittings(self.topology)
        tries = _OVERSAMPLING * size if len(shape) else size
        donor = rng.choice(len(self._odds), tries, p=self._odds)
        system = best.events[best.event, :2] + best.objects[best.chosen, :2].sum(axis=0)
        by_particle = {
            name: masses[key] + mass.width / 2 * self._cauchy(tries if mass.width else 1)
            for key, mass in self.topology.masses.items()
            for name in mass.particles
        }
        by_particle = {name: np.broadcast_to(m, tries) for name, m in by_particle.items()}
        with np.errstate(all="ignore"):
            final = model.generate(by_particle, system[donor].T, rng)
            features = np.array(model.density(final)[1]).T
        kept = np.flatnonzero(np.isfinite(features).all(axis=1))
        if len(shape):  # systematic resampling, which repeats the fewest
            steps = np.cumsum(special.softmax(features[kept] @ shape))
            kept = rng.permutation(kept[np.searchsorted(steps, (np.arange(size) + 0.5) / size)])
        momenta = {name: np.array(p.parts)[:, kept] for name, p in final.items()}
        events = self._embedded(momenta, donor[kept])
        return self.detector.smear(events, int(rng.integers(2**62))), features[kept]

    def _cauchy(self, size: int) -> Floats:
        return np.tan(np.arctan(2 * _WIDTHS) * self._rng.uniform(-1, 1, size))

    def _embedded(self, momenta: Mapping[str, Floats], donor: Ints) -> ak.Array:
        event, events = self._best.event[donor], self.data.events
        collections, offset = {}, {}
        start = 0
        for name in self.data.collections:
            offset[name] = start
            start += int(ak.sum(ak.num(events[name])))
        for name in COLLECTIONS:
            objects = events[name]
            counts = flat(ak.num(objects))
            sizes = counts[event]
            # From an object's position among the donors' to its position among the toys'.
            shift = np.cumsum(sizes) - sizes - (np.cumsum(counts) - counts)[event]
            source = np.arange(sizes.sum()) - np.repeat(shift, sizes)
            p4 = stacked(objects)[:, source]
            for (particle, visible), chosen in zip(
                self.topology.visible.items(), self._best.chosen, strict=True
            ):
                if visible.collection == name:
                    p4[:, chosen[donor] - offset[name] + shift] = momenta[particle]
            labels = {k: flat(objects[k])[source] for k in ("charge", "flavour", "btag")}
            collections[name] = make_objects(sizes, dict(zip(COMPONENTS, p4, strict=True)) | labels)
        if self.topology.missing_pt:
            px, py = np.sum([momenta[name][:2] for name in self.topology.invisible], axis=0)
        else:
            px, py = (flat(events["met"][axis])[event] for axis in ("px", "py"))
        return make_events(collections, {"px": px, "py": py}, level=flat(events["level"])[event])
