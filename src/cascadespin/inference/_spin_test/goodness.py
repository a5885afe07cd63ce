"""The goodness of fit: it finds differences from a hypothesis that no alternative predicts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from cascadespin.events import Floats
from cascadespin.inference._spin_test.features import (
    Basis,
    Features,
    mixed,
    systematic_covariance,
)
from cascadespin.inference._spin_test.hypotheses import Expectation
from cascadespin.inference._sums.effective import effective_events

#: With fewer effective events, the means are too far from Gaussian.
MIN_EVENTS_FOR_FIT = 20
_DEGREE = 3


@dataclass(frozen=True)
class Shape:
    """A sample's low moments of every observable.

    Attributes
    ----------
    mean, square : arrays, shapes (n,) and (n, n)
        The weighted means of the features, and of their products.
    scatter : array, shape (n, n)
        Their covariance under squared weights: that of `mean`, times `events`.
    events : float
        The effective number of events.
    """

    mean: Floats
    square: Floats
    scatter: Floats
    events: float

    @classmethod
    def of(cls, sample: Features, basis: Basis) -> Shape:
        """The moments of a sample's polynomials up to degree 3, without their products."""
        low = [len(term) == 1 and term[0][1] <= _DEGREE for term in basis.terms]
        values = sample.values[:, low].astype(np.float64)
        weights, events = sample.weights / sample.weights.sum(), effective_events(sample.weights)
        mean = weights @ values
        residuals = (values - mean) * weights[:, None]
        return cls(mean, values.T * weights @ values, events * residuals.T @ residuals, events)


def goodness_of_fit(data: Shape, templates: Expectation[Shape], hypothesis: str) -> float:
    """The p-value of the data's moments under one hypothesis; NaN with too few events.

    This is Hotelling's two-sample test (Ann. Math. Stat. 2 (1931) 360). With ``d`` the difference
    of ``k`` moments between data and templates, and ``V`` its statistical and systematic
    covariance, ``T^2 = d^T V^-1 d``. For ``n`` events in both together, ``T^2 (n - k - 1) / (k n)``
    is compared with the F distribution of ``k`` and ``n - k - 1`` degrees of freedom.
    """
    if data.events < MIN_EVENTS_FOR_FIT:
        return math.nan
    means = templates.map(lambda shape: shape.mean)
    expected = mixed(means, hypothesis)
    parts = [
        (templates.nominal[name], share) for name, share in templates.mixture(hypothesis).items()
    ]
    simulated = 1 / sum(share**2 / part.events for part, share in parts)
    square = mixed(templates.map(lambda shape: shape.square), hypothesis)
    events = data.events + simulated
    pooled = (
        data.events * (data.square - np.outer(data.mean, data.mean))
        + simulated * (square - np.outer(expected, expected))
    ) / events
    # Constant features, and combinations that only a rare event moves, are left out.
    variances, directions = np.linalg.eigh(pooled)
    directions = directions[:, variances > 0.02][:, -int(events / 10) :]
    size = directions.shape[1]
    if not size:
        return math.nan
    covariance = systematic_covariance(means, hypothesis)
    for part, share in [(data, 1.0), *parts]:
        trust = part.events / (part.events + 30 * size)  # a small sample's own scatter is noisy
        covariance += share**2 * (trust * part.scatter + (1 - trust) * pooled) / part.events
    gap = (data.mean - expected) @ directions
    t2 = gap @ np.linalg.solve(directions.T @ covariance @ directions, gap)
    freedom = events - size - 1
    return float(fdtrc(size, freedom, t2 * freedom / (size * events)))
