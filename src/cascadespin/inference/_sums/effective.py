"""The effective number of weighted events."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def effective_events(weights: ArrayLike, variance: float | None = None) -> float:
    """The number of unweighted events whose count has the same relative error as these weights.

    It is Kish's effective sample size, ``(sum w)^2 / sum w^2`` (L. Kish, Survey Sampling, Wiley,
    1965). It is zero if the weights sum to zero or less.

    Parameters
    ----------
    weights : array, shape (events,)
        The event weights. If `variance` is given, their sum is enough.
    variance : float, optional
        The sum of the squared weights.

    Examples
    --------
    >>> effective_events([3, 1]), effective_events(4, variance=10)
    (1.6, 1.6)
    """
    total = float(np.sum(weights))
    squares = float(np.sum(np.square(weights)) if variance is None else variance)
    return total**2 / squares if total > 0 and squares > 0 else 0.0
