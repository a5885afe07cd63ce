"""A learnt detector's transfer functions, as the methods use them.

The likelihood of u = ln(true pT / measured pT) is the sum of a narrow Gaussian and a wide one, as
in KLFitter (arXiv:1312.5595). The fit minimises the chi2 of one Gaussian near that sum, and then
corrects the weight of each minimum. The sampler draws from the sum itself.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from cascadespin.detector import Detector
from cascadespin.detector._response import Transfer
from cascadespin.events import Floats


class Tails(NamedTuple):
    """One object's transfer function, with u counted from `centre`.

    `core` is the weight of the narrow Gaussian. `missing` is the share of a shift that the missing
    pT shows.
    """

    core: Any
    core_mean: Any
    core_width: Any
    tail_mean: Any
    tail_width: Any
    missing: Any

    def choose(self, uniform: Any) -> tuple[Any, Any, Any]:
        """From a uniform number, the mean and width of one Gaussian, and a quantile in it."""
        core = uniform < self.core
        quantile = np.where(core, uniform, 1 - uniform) / np.where(core, self.core, 1 - self.core)
        mean = np.where(core, self.core_mean, self.tail_mean)
        return mean, np.where(core, self.core_width, self.tail_width), quantile

    def correction(self, error: Any, pull: Any, variance: Any) -> Any:
        """The factor on a fit's likelihood if this replaces the Gaussian of relative width `error`.

        The fit has found the mean `pull` z of the scale, and its `variance`. Without the Gaussian,
        the rest of the event gives the likelihood exp(nu z - tau z^2 / 2), where
        nu = pull / variance and tau = 1 / variance - 1. Its integral over a Gaussian of mean a and
        width s is exp[(2 nu a + nu^2 s^2 - tau a^2) / 2 k] / sqrt(k), with k = 1 + tau s^2.
        """
        nu, tau = pull / variance + 2 * error, 1 / variance - 1  # d3p / E grows as pT^2
        gaussian = 0.5 * pull * pull / variance

        def integral(mean: Any, width: Any) -> Any:
            growth = np.exp(mean)
            a, s2 = (growth - 1) / error, (growth * width / error) ** 2
            k = 1 + tau * s2
            exponent = (2 * nu * a + nu * nu * s2 - tau * a * a) / (2 * k) - gaussian
            return np.exp(exponent) / np.sqrt(k * variance)

        core, tail = (integral(*self[i : i + 2]) for i in (1, 3))
        return self.core * core + (1 - self.core) * tail


def transfers_of(
    events: ak.Array, detector: Detector, collections: Sequence[str]
) -> dict[str, Transfer]:
    """The transfer functions of all `collections`, or of none if the detector lacks one."""
    found = {name: detector.response.transfer(events, name) for name in collections}
    known = {name: transfer for name, transfer in found.items() if transfer}
    return known if len(known) == len(found) else {}


def centre(transfer: Transfer) -> Floats:
    """The mean of the one Gaussian that stands for the two."""
    return transfer.core * transfer.core_mean + (1 - transfer.core) * transfer.tail_mean


def width(transfer: Transfer) -> Floats:
    """Its width. The standard deviation would follow the tail more than most objects do."""
    return transfer.core * transfer.core_width + (1 - transfer.core) * transfer.tail_width


def tails_table(transfers: Mapping[str, Transfer]) -> Floats:
    """The `Tails` of every object, shape (objects, 6)."""
    t = Transfer(*np.hstack(list(transfers.values())))
    core, tail = t.core_mean - centre(t), t.tail_mean - centre(t)
    return np.column_stack([t.core, core, t.core_width, tail, t.tail_width, t.missing])
