"""The binned likelihood of a test without backgrounds or systematic errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._sums.distribution import Distribution


def effective_size(histogram: Distribution) -> float:
    """The number of unweighted events that would fill a histogram as precisely."""
    return histogram.total**2 / float(np.trace(histogram.covariance))


def shares_of(histogram: Distribution) -> Floats:
    """Each bin's share of the events. A bin that negative weights have emptied holds 0."""
    values = np.maximum(histogram.values, 0)
    return np.asarray(values / values.sum())


class CountingModel:
    """Multinomial likelihoods, ``sum(n_b log p_b)``, from smoothed templates.

    The templates differ mostly by a term linear in the score. What is left of their difference
    is shrunk by the share of it that is statistical noise (James and Stein). No bin is left empty.

    Parameters
    ----------
    templates : sequence of Distribution
    centres : array, shape (bins, axes)
        The mean score in each bin.
    """

    def __init__(self, templates: Sequence[Distribution], centres: Floats) -> None:
        self._templates = templates
        sizes = np.array([effective_size(template) for template in templates])
        raw = np.array([shares_of(template) for template in templates])
        pooled = np.maximum(raw.mean(axis=0), 1e-12)
        design = np.column_stack([np.ones(len(centres)), centres / (centres.std(axis=0) + 1e-300)])
        linear = design @ np.linalg.pinv(design.T * pooled @ design) @ design.T * pooled
        rest = (raw - pooled) - (raw - pooled) @ linear
        found = (rest**2 / pooled).sum()
        noise = (len(pooled) - np.trace(linear)) * (len(templates) - 1) * np.mean(1 / sizes)
        smoothed = raw - rest * (noise / found if found > noise else 1)
        shares = np.maximum(smoothed, np.maximum(raw / 2, 0.25 / sizes.min()))
        self._shares = shares / shares.sum(axis=1, keepdims=True)

    def log_likelihoods(self, data: Distribution) -> Floats:
        """Shape (hypotheses,)."""
        return np.asarray(effective_size(data) * np.log(self._shares) @ shares_of(data))

    def excesses(
        self, hypothesis: int, data: Distribution, trials: int, rng: np.random.Generator
    ) -> Floats:
        """Bin shares of pseudo-data less those of a pseudo-template, shape (trials, bins).

        If a hypothesis is true, the data and its template are two draws from one distribution.
        So pool them and deal them out again: this holds for any sizes of the two. Weighted
        events count as their effective number, and each bin's fluctuation is then scaled to the
        weights that fall in it.
        """
        template = self._templates[hypothesis]
        n, m = effective_size(data), effective_size(template)
        pooled = (n * shares_of(data) + m * shares_of(template)) / (n + m)
        urn = np.diff(np.round(np.cumsum(pooled) * (n + m)), prepend=0).astype(np.int64)
        hand = max(1, round(n))
        excess = rng.multivariate_hypergeometric(urn, hand, trials) / hand - urn / urn.sum()
        excess *= np.sqrt((_dispersion(data) / n + _dispersion(template) / m) / (1 / n + 1 / m))
        return np.asarray((excess - pooled * excess.sum(axis=1, keepdims=True)) * (n + m) / m)

    def experiments(self, events: int, trials: int, rng: np.random.Generator) -> Floats:
        """Log-likelihoods of pseudo-data, shape (true hypothesis, trials, hypotheses)."""
        counts = np.array([rng.multinomial(events, shares, trials) for shares in self._shares])
        return np.asarray(counts @ np.log(self._shares).T)


def _dispersion(histogram: Distribution) -> Floats:
    """Each bin's variance over that of a count of effective events, drawn to 1 in sparse bins."""
    size = effective_size(histogram)
    variance = np.diag(histogram.covariance) * (size / histogram.total) ** 2
    return np.asarray((variance + 10) / (size * shares_of(histogram) + 10))
