"""Toy events at trial masses, on which the mass fit measures its own bias and its errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import awkward as ak
import numpy as np
from scipy import special

from cascadespin.detector._learnt import Learnt
from cascadespin.errors import CascadeSpinError
from cascadespin.events import (
    COLLECTIONS,
    COMPONENTS,
    Floats,
    Ints,
    Level,
    flat,
    make_events,
    make_objects,
    owners,
    stacked,
)
from cascadespin.inference._mass_fit.inputs import pick_events
from cascadespin.inference._mass_fit.likelihood import Candidates
from cascadespin.inference._mass_fit.simulated import Simulated
from cascadespin.reconstruction._solutions import firsts, order_within
from cascadespin.reconstruction._weights.splittings import Splittings

_OVERSAMPLING = 5  # decays from the base density for each that is drawn with a shape
_MOST = 200_000  # before cuts
_LEAST = 200  # after them
_WIDTHS = 10.0  # how far a Breit-Wigner reaches


class Sample(NamedTuple):
    """Accepted toys, with each one's true features, the number of its shift, and its weight."""

    candidates: Candidates
    features: Floats
    shift: Ints
    weights: Floats


class Toys:
    """Simulated decays as the detector would measure them. The data's truth is not needed.

    With a Gaussian detector, a toy replaces the decay in a measured event, its donor. It keeps the
    donor's charges, flavours, tags and other objects, and the pT of the whole system, so radiation
    and wrong candidates are as in the data. A learnt detector simulates these: see `Simulated`.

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
        self._best = best = data.tables.select(order_within(event, -shares)[firsts(event)])
        self._system = best.events[best.event, :2] + best.objects[best.chosen, :2].sum(axis=0)
        odds = (np.bincount(event, shares) * abs(data.weights))[best.event]
        self._simulated, response = None, data.detector.response
        if isinstance(response, Learnt) and (flat(data.events["level"]) == Level.DETECTOR).all():
            self._simulated = Simulated(data, best, response)
            self._system, odds = 0 * self._system, odds / self._simulated.efficiency
        self._odds = odds / odds.sum()
        self._acceptance = 0.6

    def draw(self, parameters: Floats, size: int, shifts: Floats | None = None) -> Sample:
        """About `size` accepted toys, for each of the `shifts` (shifts, free squared masses).

        All shifts share their random numbers, so that their differences have little noise.
        """
        data = self._data
        squares, shape = np.split(parameters, [len(data.integrator.free)])
        spectra = squares[None] if shifts is None else squares + shifts
        most = _MOST // len(spectra)
        while True:
            tries = min(math.ceil(size / self._acceptance), most)
            numbers, donor, central = self._choose(squares, shape, tries)
            decays = [self._decay(spectrum, numbers, donor) for spectrum in spectra]
            measure = self._simulated.measure if self._simulated else self._embedded
            events = self._select(measure([momenta for momenta, _ in decays], donor, self._rng))
            events = pick_events(events, self._topology, data.detector, data.options)
            accepted = len(events) / len(spectra)
            self._acceptance = max(accepted, 1) / tries
            if accepted > size / 2 or tries == most:
                break
        if accepted < _LEAST:
            raise CascadeSpinError(
                f"The mass fit cannot be calibrated: only {accepted:.0f} of {tries} toys pass the "
                "cuts. Loosen the cuts."
            )
        entry = flat(events["entry"])
        features = np.vstack([d[1] for d in decays])[entry]
        shift, which = np.divmod(entry, len(donor))
        weights = np.exp((features - central[which])[:, : len(shape)] @ shape)
        return Sample(data.like(events), features, shift, weights)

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
            final = self._model.generate(masses, self._system[donor].T, uniform)
            features = np.array(self._model.density(final)[1]).T
        return {name: np.array(p.parts) for name, p in final.items()}, features

    def _embedded(
        self, decays: list[dict[str, Floats]], donor: Ints, rng: np.random.Generator
    ) -> ak.Array:
        """The donors with each of the `decays` put in, all smeared with the same random numbers."""
        momenta, copies = {n: np.hstack([d[n] for d in decays]) for n in decays[0]}, len(decays)
        events, detector, topology = self._data.events, self._data.detector, self._topology
        event, chosen = (
            np.tile(x[..., donor], copies) for x in (self._best.event, self._best.chosen)
        )

        def pulls(rows: int, size: int) -> Floats:
            return np.tile(rng.normal(size=(rows, size // copies)), copies)

        met = sum(momenta[name][:2] for name in topology.invisible)
        met = met + np.sqrt(detector.soft_variance(events))[event] * pulls(2, len(event))
        collections, first = {}, 0
        for name in sorted(COLLECTIONS):
            objects = events[name]
            counts = flat(ak.num(objects))
            sizes = counts[event]
            # From an object's position among the donors' to its position among the toys'.
            shift = np.cumsum(sizes) - sizes - (np.cumsum(counts) - counts)[event]
            source = np.arange(sizes.sum()) - np.repeat(shift, sizes)
            with np.errstate(all="ignore"):
                true = detector[name].corrected(stacked(objects))[:, source]
                for (particle, visible), row in zip(topology.visible.items(), chosen, strict=True):
                    if visible.collection == name:
                        true[:, row - first + shift] = momenta[particle]
                seen = detector[name].smeared(true, pulls(3, len(source)))
            met -= [
                np.bincount(owners(sizes), np.nan_to_num(x), len(event)) for x in (seen - true)[:2]
            ]
            labels = {k: flat(objects[k])[source] for k in ("charge", "flavour", "btag")}
            collections[name] = make_objects(
                sizes, dict(zip(COMPONENTS, seen, strict=True)) | labels
            )
            first += counts.sum() * (name in self._data.collections)
        if not topology.missing_pt:  # only a cut can ask for it
            met = np.array([flat(events["met"][axis])[event] for axis in ("px", "py")])
        level = flat(events["level"])[event]
        return make_events(collections, {"px": met[0], "py": met[1]}, level=level)
