"""Toy events at trial masses, on which the mass fit measures its own bias and its errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import awkward as ak
import numpy as np
from scipy import special

from cascadespin.errors import CascadeSpinError
from cascadespin.events import Floats, Ints, flat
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
        self._simulated = Simulated(data, best)
        odds = (np.bincount(event, shares) * abs(data.weights))[best.event]
        odds /= self._simulated.efficiency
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
            events = self._simulated.measure([momenta for momenta, _ in decays], donor, self._rng)
            features = np.vstack([d[1] for d in decays])
            events = self._select(events[np.isfinite(features).all(axis=1)])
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
        features = features[flat(events["entry"])]
        shift, which = np.divmod(flat(events["entry"]), len(donor))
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
            final = self._model.generate(masses, self._simulated.system[donor].T, uniform)
            features = np.array(self._model.density(final)[1]).T
        return {name: np.array(p.parts) for name, p in final.items()}, features
