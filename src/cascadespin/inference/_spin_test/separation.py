"""How the power of a test grows with the number of events."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cascadespin.events import Floats, Ints
from cascadespin.inference._sums.moments import Measurement

_SIZES = np.unique(np.round(np.geomspace(1, 1e6, 37)).astype(np.int64))


@dataclass(frozen=True, eq=False)
class Separation:
    """The expected power of a spin test, from pseudo-experiments.

    Attributes
    ----------
    events : array, shape (points,)
        Accepted events, background included.
    probability : array, shape (points,)
        How often the true hypothesis is preferred, averaged over the hypotheses.
    significance : array, shape (points,)
        The expected exclusion of the wrong one of the closest two, in standard deviations.
    events_needed : Measurement
        Where `probability` reaches `confidence`, with the error from the finite templates.
        It is infinite if a million events fall short, or the templates do not differ.
    confidence : float
    """

    events: Ints
    probability: Floats
    significance: Floats
    events_needed: Measurement
    confidence: float


def separation(
    experiments: Callable[[int], Floats], confidence: float, template_significance: float
) -> Separation:
    """Run pseudo-experiments at growing numbers of events, until the hypotheses are far apart.

    Parameters
    ----------
    experiments : callable
        From a number of events to log-likelihoods, shape (true hypothesis, trials, hypotheses).
    confidence : float
        The probability of preferring the true hypothesis at which to quote the events needed.
    template_significance : float
        The number ``z`` of standard errors by which the closest two templates differ. The events
        needed go as the inverse square of that difference, so their relative error is ``2 / z``.
    """
    probability, significance = [], []
    for size in _SIZES:
        drawn = experiments(int(size))
        best = drawn == drawn.max(axis=-1, keepdims=True)
        probability.append(
            np.einsum("hth->", best / best.sum(-1, keepdims=True)) / best[..., 0].size
        )
        significance.append(_closest(drawn))
        if significance[-1] > 7 and probability[-1] > confidence:
            break
    sizes, rising = _SIZES[: len(probability)], np.maximum.accumulate(probability)
    needed = Measurement(math.inf, math.nan)
    if rising[-1] >= confidence and template_significance >= 2:
        # The Gaussian quantile of the probability is nearly linear in the size's square root.
        root = np.interp(ndtri(confidence), ndtri(rising.clip(1e-6, 1 - 1e-6)), np.sqrt(sizes))
        needed = Measurement(float(root**2), float(root**2) * 2 / template_significance)
    return Separation(sizes, np.array(probability), np.array(significance), needed, confidence)


def _closest(drawn: Floats) -> float:
    """The separation of the closest two hypotheses, in standard deviations.

    It is ``(<q>_1 - <q>_2) / sigma``, where ``q`` is their log-likelihood ratio, the means are over
    the pseudo-experiments of each, and ``sigma^2`` is the average of the two variances of ``q``.
    """
    distances = []
    for one, other in itertools.combinations(range(len(drawn)), 2):
        ratio = (drawn[..., one] - drawn[..., other])[[one, other]]
        width = math.sqrt(ratio.var(axis=1).mean())
        distances.append(float(ratio[0].mean() - ratio[1].mean()) / max(width, 1e-12))
    return min(distances)
