"""The goodness of fit: it finds differences from a hypothesis that no alternative predicts."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import fdtrc

from cascadespin.events import Floats
from cascadespin.inference._spin_test.features import (
    Features,
    mixed,
    systematic_covariances,
)
from cascadespin.inference._spin_test.hypotheses import Expectation
from cascadespin.inference._sums.effective import effective_events

#: With fewer effective events, the means are too far from Gaussian.
MIN_EVENTS_FOR_FIT = 20
#: The highest degree of the moments that are compared.
FIT_DEGREE = 3


def goodness_of_fit(
    data: Features, templates: Expectation[Features], means: Expectation[Floats], hypothesis: str
) -> float:
    """The p-value of the data's moments under one hypothesis; NaN with too few events.

    This is Hotelling's two-sample test (Ann. Math. Stat. 2 (1931) 360). With ``d`` the difference
    of ``k`` moments between data and templates, and ``V`` its statistical and systematic
    covariance, ``T^2 = d^T V^-1 d``. For ``n`` events in both together, ``T^2 (n - k - 1) / (k n)``
    is compared with the F distribution of ``k`` and ``n - k - 1`` degrees of freedom. `means` are
    those of the `templates` and of their variations.
    """
    if (observed := effective_events(data.weights)) < MIN_EVENTS_FOR_FIT:
        return math.nan
    expected = mixed(means, hypothesis)
    parts = [(templates.nominal[n], share) for n, share in templates.mixture(hypothesis).items()]
    simulated = 1 / sum(share**2 / effective_events(part.weights) for part, share in parts)
    events = observed + simulated
    pooled = (
        observed * (data.square - np.outer(data.mean, data.mean))
        + simulated * (sum(s * part.square for part, s in parts) - np.outer(expected, expected))
    ) / events
    # Constant features, and combinations that only a rare event moves, are left out.
    variances, directions = np.linalg.eigh(pooled)
    directions = directions[:, variances > 0.02][:, -int(events / 10) :]
    size = directions.shape[1]
    if not size:
        return math.nan
    # The small term keeps the covariance invertible if the data is the template itself.
    covariance = 1e-6 * pooled / events + sum(systematic_covariances(means, hypothesis).values())
    shared = any(data.shares_events(part) for part, _ in parts)
    for part, share in [(data, 1.0), *parts]:
        # A small sample's own scatter is noisy, but only that cancels between shared events.
        n = effective_events(part.weights)
        trust = 1 if shared else n / (n + 30 * size)
        covariance += share**2 * (trust * part.variance + (1 - trust) * pooled / n)
    if shared:
        cross = sum(share * data.covariance(part) for part, share in parts)
        covariance -= cross + np.transpose(cross)
    gap = (data.mean - expected) @ directions
    t2 = gap @ np.linalg.solve(directions.T @ covariance @ directions, gap)
    freedom = events - size - 1
    return float(fdtrc(size, freedom, t2 * freedom / (size * events)))
