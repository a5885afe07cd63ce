"""Confidence intervals from a likelihood scan, within a physical range."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from cascadespin.events import Bools, Floats

_STEPS = 20  # between two scanned values
_QUANTILES = 1000


@dataclass(frozen=True, eq=False)
class Scan:
    """The profile likelihood of one parameter.

    An interval holds the values whose `rise` is small enough. Near the end of a physical range, a
    fit cannot scatter outwards, and the threshold is lower (Feldman and Cousins,
    physics/9711021, section IV B).

    Attributes
    ----------
    values, rise : arrays, shape (values,)
        The parameter, and ``-2 ln L`` over its minimum.
    best, width : float
        The minimum, and the Gaussian error there.
    is_bounded : bool
        Whether the first and last values are the ends of the physical range.
    """

    values: Floats
    rise: Floats
    best: float
    width: float
    is_bounded: bool

    def _allowed(self, confidence: float) -> tuple[Floats, Bools]:
        thresholds = np.full(len(self.values), special.chdtri(1, 1 - confidence))
        if self.is_bounded:
            draws = special.ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
            low, high = ((self.values[end] - self.values[:, None]) / self.width for end in (0, -1))
            rises = draws**2 - (draws - draws.clip(low, high)) ** 2
            thresholds = np.quantile(rises, confidence, axis=1)
        # In a Gaussian likelihood, the root of the rise is linear.
        margins = np.sqrt(thresholds) - np.sqrt(self.rise)
        places = np.arange(len(self.values))
        fine = np.linspace(0, places[-1], _STEPS * places[-1] + 1)
        return np.interp(fine, places, self.values), np.interp(fine, places, margins) >= 0

    def interval(self, confidence: float) -> tuple[float, float]:
        """The smallest interval that holds every allowed value."""
        values, allowed = self._allowed(confidence)
        return float(values[allowed].min()), float(values[allowed].max())

    def is_split(self, confidence: float) -> bool:
        """Whether the `interval` has a gap, as when the data do not tell a sign."""
        places = np.flatnonzero(self._allowed(confidence)[1])
        return bool((np.diff(places) > 1).any())

    @property
    def error(self) -> float:
        """The standard error. It is `width`, unless the scan has a second minimum or is flat."""
        low, high = self.interval(0.6827)
        half = (high - low) / 2
        at_an_end = low == self.values[0] or high == self.values[-1]
        return max(half, self.width) if at_an_end else half
