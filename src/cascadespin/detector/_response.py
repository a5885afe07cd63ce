"""What every detector response provides: draws, densities, its range and its own errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import awkward as ak
import numpy as np
from numpy.typing import ArrayLike

from cascadespin._random import Keys, event_keys
from cascadespin.detector._record import Record
from cascadespin.events import CHARGED, COMPONENTS, Floats, columns_of, flat, make_objects, owners


class Transfer(NamedTuple):
    """The transfer functions of measured objects. Each field has the shape (objects,).

    The likelihood of u = ln(true pT / measured pT) is a sum of two Gaussians, as in KLFitter
    (arXiv:1312.5595).

    Attributes
    ----------
    core, core_mean, core_width, tail_mean, tail_width
        The weight of the narrow Gaussian, and the mean and standard deviation of each.
    eta, phi
        The errors of the direction.
    missing
        The share of the true minus the measured pT that shows in the measured missing pT.
    """

    core: Floats
    core_mean: Floats
    core_width: Floats
    tail_mean: Floats
    tail_width: Floats
    eta: Floats
    phi: Floats
    missing: Floats


class Radiation(NamedTuple):
    """What tells a radiated jet from a decay product. Each field has the shape (jets,).

    Attributes
    ----------
    density
        Radiated jets an event in a unit of ln pT, eta and phi, with this jet's momentum and tag.
    if_b, if_light
        The probability of this jet's tag, or lack of one, if it is a b quark's or another quark's.
    """

    density: Floats
    if_b: Floats
    if_light: Floats


class Varied(NamedTuple):
    """Measured events under a variation: either moved `events`, or `factors` on their weights."""

    events: ak.Array | None = None
    factors: Floats | None = None


class Response(ABC):
    """How true particles become measured objects. Only `measure` is required.

    Attributes
    ----------
    showers : bool
        Whether it adds radiation, and so turns parton-level events into detector-level ones.
    uncertainties : mapping
        The relative error of each quantity that `vary` takes and that is not known exactly.
    """

    showers = False
    uncertainties: Mapping[str, float] = {}

    @abstractmethod
    def measure(self, events: ak.Array, keys: Keys) -> ak.Array:
        """One draw of what is measured, with all of an event's random numbers from its key."""

    def smear(self, events: ak.Array, seed: int) -> ak.Array:
        """One draw, with random numbers that do not depend on the chunk."""
        return self.measure(events, event_keys(events, seed))

    def measure_alike(self, versions: Sequence[ak.Array], keys: Keys) -> list[ak.Array]:
        """Draws for slightly different versions of some events, as alike as they can be."""
        return [self.measure(events, keys) for events in versions]

    def efficiency(self, kind: str) -> float:  # noqa: ARG002
        """The mean chance that a particle of this kind is seen as itself."""
        return 1.0

    def vary(
        self, name: str, sigmas: float, true: ak.Array, measured: ak.Array, seed: int  # noqa: ARG002
    ) -> Varied:  # fmt: skip
        """What `smear` made of the `true` events, with one of the `uncertainties` shifted."""
        change = sigmas * self.uncertainties[name]
        if name == "jet_response":
            return Varied(with_factors(measured, "jets", 1 + change))
        if name != "missing_pt":
            return Varied(factors=np.ones(len(measured)))
        has_record = "truth" in measured.fields
        exact = Record.of(measured["truth"]).invisible if has_record else missing(true)
        return Varied(with_missing(measured, exact + (1 + change) * (missing(measured) - exact)))

    def transfer(self, events: ak.Array, collection: str) -> Transfer | None:  # noqa: ARG002
        """For a flattened collection; None if the detector's Gaussian resolutions say it all."""
        return None

    def radiation(self, events: ak.Array) -> Radiation | None:  # noqa: ARG002
        """For the flattened jets; None if the response knows no radiation."""
        return None

    def outside(self, events: ak.Array) -> dict[str, int]:  # noqa: ARG002
        """Counts of the events that lie outside the range where it holds. They add over chunks."""
        return {}

    def warning(self, counts: Mapping[str, int]) -> str | None:  # noqa: ARG002
        """What to tell the user about the counts of `outside`, if anything."""
        return None


def missing(events: ak.Array) -> Floats:
    """The missing px and py: shape (2, events)."""
    return np.array([flat(events["met"][axis]) for axis in ("px", "py")])


def with_missing(events: ak.Array, met: Floats) -> ak.Array:
    """The events with another missing px and py, of shape (2, events)."""
    return ak.with_field(ak.with_field(events, met[0], ("met", "px")), met[1], ("met", "py"))


def with_factors(events: ak.Array, collection: str, factors: ArrayLike) -> ak.Array:
    """The events with each object's four-momentum times a factor, of shape () or (objects,).

    The missing pT takes up the change.
    """
    counts, old = flat(ak.num(events[collection])), columns_of(events[collection])
    new = old | {name: old[name] * factors for name in (*COMPONENTS, *CHARGED) if name in old}
    change = [np.bincount(owners(counts), new[k] - old[k], len(events)) for k in ("px", "py")]
    events = ak.with_field(events, make_objects(counts, new), collection)
    return with_missing(events, missing(events) - change)
