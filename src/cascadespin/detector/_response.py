"""What every detector response provides: draws of what is measured, and densities of the truth."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import awkward as ak

from cascadespin.events import Floats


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


class Response(ABC):
    """How true particles become measured objects. Only `smear` is required."""

    @abstractmethod
    def smear(self, events: ak.Array, seed: int) -> ak.Array:
        """One draw of what is measured, with random numbers that do not depend on the chunk."""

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
