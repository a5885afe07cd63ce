"""The Gaussian response: resolutions that serve both the smearing and the fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Literal

import awkward as ak
import numpy as np
import pydantic

from cascadespin._random import Keys, mix, normal
from cascadespin._tables import Table
from cascadespin.detector._response import Response, missing, with_missing
from cascadespin.events import (
    CHARGED,
    COLLECTIONS,
    COMPONENTS,
    TAU_COLUMNS,
    Bools,
    Floats,
    columns_of,
    flat,
    make_objects,
    owners,
    stacked,
)

_Error = pydantic.Field(default=0.0, ge=0, le=1e3)
_LEAST_NEUTRAL = 1e-3  # of a tau's energy: a smaller neutral part is the rounding of its file


class Resolution(Table):
    """Gaussian errors in one region of pseudorapidity, which ends at ``|eta| = up_to_eta``.

    With x the transverse momentum or the energy (`of`) in GeV, and terms added in quadrature,
    ``dx / x = noise / x + stochastic / sqrt(x) + constant + linear * x``. The polar error is given
    on `eta` or on `theta`.
    """

    up_to_eta: float = pydantic.Field(default=math.inf, gt=0)
    of: Literal["pt", "energy"] = "pt"
    noise: float = _Error
    stochastic: float = _Error
    constant: float = _Error
    linear: float = _Error
    eta: float = _Error
    theta: float = _Error
    phi: float = _Error

    @pydantic.model_validator(mode="after")
    def _measures_something(self) -> Resolution:
        if not (self.noise or self.stochastic or self.constant or self.linear):
            raise ValueError("give one of noise, stochastic, constant and linear a value above 0")
        return self


class Subdetector(Table):
    """How one kind of object is seen. It is measured at `response` times its pT on average."""

    pt_min: float = pydantic.Field(default=0.0, ge=0)
    eta_max: float = pydantic.Field(default=math.inf, gt=0)
    resolution: tuple[Resolution, ...] = pydantic.Field(min_length=1)
    response: float = pydantic.Field(default=1.0, gt=0, le=10)

    def errors(self, p: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """For momenta (3, n): the errors on ln x, eta and phi, and 1 where x is the energy."""
        pt = np.hypot(p[0], p[1])
        size = np.hypot(pt, p[2])
        regions = sorted(self.resolution, key=lambda region: region.up_to_eta)
        which = np.searchsorted([np.sinh(r.up_to_eta) for r in regions[:-1]], abs(p[2]) / pt)
        read = attrgetter("noise", "stochastic", "constant", "linear", "eta", "theta", "phi")
        terms = np.array([(region.of == "energy", *read(region)) for region in regions])
        on_energy, noise, stochastic, constant, linear, eta, theta, phi = terms.T[:, which]
        x = np.where(on_energy, size, pt)
        scale = np.sqrt((noise / x) ** 2 + stochastic**2 / x + constant**2 + (linear * x) ** 2)
        return scale, np.hypot(eta, theta * size / pt), phi, on_energy

    def error_vectors(self, p4: Floats) -> Floats:
        """The shifts of momenta (4, n) under one standard deviation of x, eta and phi: (3, 4, n).

        The sum of their outer products is the covariance matrix in the paper's appendix. Masses
        stay fixed.
        """
        px, py, pz, energy = p4
        scale, eta, phi, on_energy = self.errors(p4[:3])
        size = np.sqrt(px**2 + py**2 + pz**2)
        along = np.array([px, py, pz, size**2 / energy])
        zero = np.zeros_like(px)
        polar = np.array([zero, zero, size, size * pz / energy]) - on_energy * pz / size * along
        return np.array([scale * along, eta * polar, phi * np.array([-py, px, zero, zero])])

    def corrected(self, p4: Floats) -> Floats:
        """Momenta (4, n) with the response undone."""
        return p4 / self.response

    def smeared(self, p4: Floats, pulls: Floats) -> Floats:
        """Momenta (4, n) as measured, given standard normal `pulls` (3, n)."""
        px, py, pz, energy = p4
        scale, d_eta, d_phi, on_energy = self.errors(p4[:3])
        pt, true_eta = np.hypot(px, py), np.arcsinh(pz / np.hypot(px, py))
        mass2 = (energy**2 - pt**2 - pz**2).clip(0)
        eta = (true_eta + d_eta * pulls[1]).clip(-20, 20)
        phi = np.arctan2(py, px) + d_phi * pulls[2]
        pt = pt * (1 + scale * pulls[0]) * np.where(on_energy, np.cosh(true_eta) / np.cosh(eta), 1)
        # An object that fluctuates below zero is as good as lost.
        pt = (self.response * pt).clip(1e-3)
        energy = np.sqrt((pt * np.cosh(eta)) ** 2 + mass2)
        return np.array([pt * np.cos(phi), pt * np.sin(phi), pt * np.sinh(eta), energy])


@dataclass(frozen=True)
class ParticleFlow:
    """How a tau of known decay is measured: as its tracks plus its photons, each of fixed mass."""

    tracks: Subdetector
    photons: Subdetector

    @np.errstate(all="ignore")
    def smeared(self, whole: Floats, charged: Floats, keys: Keys) -> tuple[Floats, Floats]:
        """The measured momenta (4, taus) of the taus and of their charged parts."""
        pulls, neutral = normal(mix(keys, np.arange(3, 9)[:, None])), whole - charged
        charged = self.tracks.smeared(charged, pulls[:3])
        photons = self.photons.corrected(self.photons.smeared(neutral, pulls[3:]))
        return charged + np.where(neutral[3] > _LEAST_NEUTRAL * whole[3], photons, 0), charged

    @np.errstate(all="ignore")
    def errors(self, taus: ak.Array) -> Floats:
        """The errors on ln pT, eta and phi, shape (3, taus). They are NaN for an unknown decay."""
        whole, charged = stacked(taus), stacked(taus["charged"])
        neutral = whole - charged
        tracks = charged[3] * np.array(self.tracks.errors(charged[:3])[:3])
        photons = neutral[3] * np.array(self.photons.errors(neutral[:3])[:3])
        both = np.hypot(tracks, np.where(neutral[3] > _LEAST_NEUTRAL * whole[3], photons, 0))
        return np.where(has_decay(taus), both / whole[3], np.nan)


def has_decay(taus: ak.Array) -> Bools:
    """Which taus of a flattened collection have both a decay mode and a charged part."""
    return (flat(taus["decay_mode"]) >= 0) & (flat(taus["charged"]["E"]) > 0)


@dataclass(frozen=True)
class Gaussian(Response):
    """Every object is seen, with Gaussian errors, and the missing pT takes up each one's shift.

    Without `particle_flow`, taus are measured as a whole, and their decays are not told.
    """

    subdetectors: Mapping[str, Subdetector]
    soft_variance: Callable[[ak.Array], Floats]
    particle_flow: ParticleFlow | None = None
    uncertainties: Mapping[str, float] = field(default_factory=dict)

    def measure(self, events: ak.Array, keys: Keys) -> ak.Array:
        """The events with every object and the missing pT moved within their errors."""
        soft = np.sqrt(self.soft_variance(events)) * normal(mix(keys, np.arange(2)[:, None]))
        met = missing(events) + soft
        for number, name in enumerate(COLLECTIONS, start=2):
            objects = events[name]
            counts = ak.to_numpy(ak.num(objects))
            event, true = owners(counts), stacked(objects)
            object_keys = mix(mix(keys, number)[event], flat(ak.local_index(objects)))
            pulls = normal(mix(object_keys, np.arange(3)[:, None]))
            columns = columns_of(objects)
            with np.errstate(all="ignore"):
                seen = self.subdetectors[name].smeared(true, pulls)
                if name == "taus":
                    seen, decays = self._taus(objects, seen, object_keys)
                    columns |= decays
                # Objects along the beam, or broken ones, stay as they are.
                seen = np.where(np.isfinite(seen).all(axis=0) & (true[3] > 0), seen, true)
                met -= [np.bincount(event, shift, len(events)) for shift in (seen - true)[:2]]
            columns |= dict(zip(COMPONENTS, seen, strict=True))
            events = ak.with_field(events, make_objects(counts, columns), name)
        return with_missing(events, met)

    def _taus(
        self, taus: ak.Array, as_jets: Floats, keys: Keys
    ) -> tuple[Floats, dict[str, Floats]]:
        """The measured momenta of taus, and those of their `TAU_COLUMNS` that change."""
        if not self.particle_flow:
            return as_jets, {name: np.full(len(keys), none) for name, none in TAU_COLUMNS.items()}
        seen = self.particle_flow.smeared(stacked(taus), stacked(taus["charged"]), keys)
        whole, charged = self.subdetectors["taus"].response * np.array(seen)
        return np.where(has_decay(taus), whole, as_jets), dict(zip(CHARGED, charged, strict=True))
