"""The binned likelihood of a test without backgrounds or systematic errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._sums.distribution import Distribution
from cascadespin.inference._sums.effective import effective_events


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
