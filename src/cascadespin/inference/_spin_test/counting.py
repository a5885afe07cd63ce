"""The binned likelihood of a test without backgrounds or systematic errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._sums.distribution import Distribution
from cascadespin.inference._sums.effective import effective_events

_GAUSSIAN = 30  # events


def effective_size(histogram: Distribution) -> float:
    """The number of unweighted events that would fill a histogram as precisely."""
    return effective_events(histogram.total, np.trace(histogram.covariance))


def shares_of(histogram: Distribution) -> Floats:
    """Each bin's share of the events. A bin that negative weights have emptied holds 0."""
    values = np.maximum(histogram.values, 0)
    return np.asarray(values / values.sum())


class CountingModel:
    """The multinomial likelihood ``ln L = sum_b n_b ln p_b`` of the counts in the score's bins.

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

    def __init__(
        self, templates: Sequence[Distribution], centres: Floats, variances: Floats
    ) -> None:
        self._templates = templates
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
        self._shares = shares / shares.sum(axis=1, keepdims=True)

    def log_likelihoods(self, data: Distribution) -> Floats:
        """The log-likelihood of the data under each hypothesis, shape (hypotheses,)."""
        return np.asarray(effective_size(data) * np.log(self._shares) @ shares_of(data))

    def excesses(
        self, hypothesis: int, data: Distribution, trials: int, rng: np.random.Generator
    ) -> Floats:
        """Pseudo-experiments of a permutation test: data less template, shape (trials, bins).

        If a hypothesis is true, its template and the data are two samples of one distribution. So
        their events are pooled and split at random into two samples of the original sizes (Pitman,
        Suppl. J. R. Stat. Soc. 4 (1937) 119). This allows for the template's finite size, even if
        it is smaller than the data. Weighted events count as their effective number, and each
        bin's fluctuation is scaled to the spread of the weights in it.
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
        """Log-likelihoods of pseudo-data, shape (true hypothesis, trials, hypotheses).

        Many hypotheses have many bins, whose counts are slow to draw. They share the trials of two,
        and draw single events, or from 30 events on the Gaussian limit of the events' sum.
        """
        logs = np.log(self._shares).T
        if len(self._shares) == 2:
            counts = np.array([rng.multinomial(events, p, trials) for p in self._shares])
            return np.asarray(counts @ logs)
        trials, drawn = 2 * trials // len(self._shares), []
        for shares in self._shares:
            if events < _GAUSSIAN:
                drawn.append(logs[rng.choice(len(logs), (events, trials), p=shares)].sum(axis=0))
            else:
                mean = shares @ logs
                root = np.linalg.qr(np.sqrt(events * shares)[:, None] * (logs - mean), mode="r")
                drawn.append(events * mean + rng.normal(size=(trials, len(root))) @ root)
        return np.array(drawn)


def _dispersion(histogram: Distribution) -> Floats:
    """Each bin's variance, over the Poisson variance of its share of the effective events.

    Ten events are added to both, which brings the ratio to 1 in a bin too sparse to measure it.
    """
    size = effective_size(histogram)
    variance = np.diag(histogram.covariance) * (size / histogram.total) ** 2
    return np.asarray((variance + 10) / (size * shares_of(histogram) + 10))
