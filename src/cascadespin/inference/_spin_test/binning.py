"""The bins of the score, and their likelihood in a test without backgrounds or variations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import hist
import numpy as np
from numpy.typing import NDArray

from cascadespin.events import Floats, Ints
from cascadespin.inference._spin_test.features import Features
from cascadespin.inference._sums.distribution import Distribution
from cascadespin.inference._sums.effective import effective_events

#: Bins along each axis of a discriminant with one, two and three axes.
BINS = (16, 6, 4)
_EVENTS_A_BIN = 25


@dataclass(frozen=True)
class Binning:
    """Bins of the score, which hold equal shares of the pooled templates along each axis.

    Attributes
    ----------
    cuts : array, shape (axes, bins an axis - 1)
        The inner edges.
    centres : array, shape (bins, axes)
        The mean score in each bin.
    """

    cuts: Floats
    centres: Floats

    @classmethod
    def of(cls, templates: Sequence[Features]) -> Binning:
        """Place as many bins as the templates' scores can fill."""
        scores = np.concatenate([template.values for template in templates], dtype=np.float64)
        weights = np.concatenate([abs(t.weights) / abs(t.weights).sum() for t in templates])
        room = min(effective_events(t.weights) for t in templates) / _EVENTS_A_BIN
        per_axis = int(np.clip(room ** (1 / scores.shape[1]), 2, BINS[scores.shape[1] - 1]))
        levels = np.arange(1, per_axis) / per_axis
        cuts = np.quantile(scores, levels, axis=0, weights=weights, method="inverted_cdf").T
        bins, size = _bins(scores, cuts), per_axis ** scores.shape[1]
        sums = np.transpose([np.bincount(bins, weights * axis, size) for axis in scores.T])
        return cls(cuts, sums / np.maximum(np.bincount(bins, weights, size), 1e-300)[:, None])

    def __call__(self, scores: Features) -> Floats:
        """The mean score of each event's bin, shape (events, axes)."""
        return self.centres[_bins(scores.values, self.cuts)]

    def histogram(self, scores: Features) -> Distribution:
        """Events by bin. With two hypotheses, low bins favour the first."""
        size = len(self.centres)
        axis = hist.axis.Regular(size, 0, size, name="discriminant", label="Discriminant bin")
        bins = _bins(scores.values, self.cuts) + 1  # after the underflow
        values, squares = (np.bincount(bins, scores.weights**k, size + 2) for k in (1, 2))
        return Distribution(axis, values.astype(np.float64), np.diag(squares).astype(np.float64))


def _bins(scores: NDArray[Any], cuts: Floats) -> Ints:
    indices = [np.searchsorted(edges, axis) for edges, axis in zip(cuts, scores.T, strict=True)]
    return np.asarray(np.ravel_multi_index(indices, (cuts.shape[1] + 1,) * len(cuts)))


def effective_size(histogram: Distribution) -> float:
    """The number of unweighted events that would fill a histogram as precisely."""
    return effective_events(histogram.total, np.trace(histogram.covariance))


def shares_of(histogram: Distribution) -> Floats:
    """Each bin's share of the events. A bin that negative weights have emptied holds 0."""
    values = np.maximum(histogram.values, 0)
    return np.asarray(values / values.sum())


def smoothed_shares(
    templates: Sequence[Distribution], centres: Floats, variances: Floats
) -> Floats:
    """The ``p_b`` of the multinomial likelihood ``ln L = sum_b n_b ln p_b``, (hypotheses, bins).

    The probabilities ``p_b`` come from the templates, smoothed so that their statistical
    fluctuations do not pass for differences between the hypotheses. Each template's departure from
    the mean template is split into a part linear in the score, which is kept, and a residual,
    which is multiplied by ``max(0, 1 - expected chi2 / observed chi2)``. This is positive-part
    James-Stein shrinkage (James and Stein, Proc. 4th Berkeley Symposium 1 (1961) 361). An empty
    bin is given a quarter of an event, so that no single event can exclude a hypothesis.

    Parameters
    ----------
    templates : sequence of Distribution
        One for each hypothesis.
    centres : array, shape (bins, axes)
        The mean score in each bin.
    variances : array, shape (hypotheses, hypotheses)
        The templates' `difference_variances`, which are small if they share events.
    """
    sizes = np.array([effective_size(template) for template in templates])
    raw = np.array([shares_of(template) for template in templates])
    pooled = np.maximum(raw.mean(axis=0), 1e-12)
    design = np.column_stack([np.ones(len(centres)), centres / (centres.std(axis=0) + 1e-300)])
    linear = design @ np.linalg.pinv(design.T * pooled @ design) @ design.T * pooled
    rest = (raw - pooled) - (raw - pooled) @ linear
    found = (rest**2 / pooled).sum()
    noise = (len(pooled) - np.trace(linear)) * variances.sum() / (2 * len(templates))
    smoothed = raw - rest * (noise / found if found > noise else 1)
    shares = np.maximum(smoothed, np.maximum(raw / 2, 0.25 / sizes.min()))
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))
