"""The paper's two asymmetries, the slope of the opening angle, and the events that they need."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from cascadespin.errors import InputError
from cascadespin.inference._sums.moments import Measurement


def pair_quantities(cos_production: Any = None, cos_opening: Any = None) -> dict[str, Any]:
    """The quantities whose means are the asymmetries of a pair, ready for `Moments.fill`.

    ======  ===============================  ==================================================
    A_prod  ``sign(|cos_production| - 1/2)``  forward minus central
    A_jj    ``sign(cos_opening)``             forward minus backward
    D       ``2 sign(cos_opening)``           the paper's slope, of ``1 + D cos(opening angle)``
    ======  ===============================  ==================================================

    These are the asymmetries of Cheng, Han, Kim and Wang, arXiv:1008.0405, section 4.
    Top pairs use the opposite sign and the first moment, ``-3 <cos(phi_ll)>``. A run therefore
    calls this slope ``D_jj``, and that one ``D_ll``.

    Parameters
    ----------
    cos_production, cos_opening : arrays of any one shape, optional
        The quantities of an angle that is not given are left out.

    Examples
    --------
    >>> pair_quantities(cos_production=np.array([0.9, -0.2]))["A_prod"].tolist()
    [1.0, -1.0]
    """
    quantities = {}
    if cos_production is not None:
        quantities["A_prod"] = np.sign(np.abs(cos_production) - 0.5)
    if cos_opening is not None:
        quantities["A_jj"] = np.sign(cos_opening)
        quantities["D"] = 2 * quantities["A_jj"]
    return quantities


def events_needed_by_asymmetries(
    first: Sequence[Measurement | float],
    second: Sequence[Measurement | float],
    *,
    confidence: float = 0.95,
    pseudo_experiments: int = 0,
    seed: int = 0,
) -> Measurement:
    """Events after cuts with which the true hypothesis has the smaller chi2.

    This is the rule of Cheng, Han, Kim and Wang (arXiv:1008.0405, section 4). The asymmetries are
    taken as independent, each with an error of ``1 / sqrt(N)``. Then
    ``N = (2 z)^2 / sum((A_1 - A_2)^2)``, with ``z`` the Gaussian quantile of `confidence`.

    Parameters
    ----------
    first, second : sequences of Measurement or float
        The asymmetries expected under each hypothesis, such as A_prod and A_jj.
    confidence : float
        The probability of the right choice, averaged over both hypotheses.
    pseudo_experiments : int
        If not 0, find the number from this many binomial pseudo-experiments a hypothesis.
    seed : int
        For the pseudo-experiments.

    Returns
    -------
    Measurement
        The error is that of the given asymmetries. The value is infinite if they are equal.

    Examples
    --------
    >>> round(events_needed_by_asymmetries([0.042, 0.003], [0.119, 0.026]).value)
    1676
    """
    if len(first) != len(second) or not 0.5 < confidence < 1:
        raise InputError(
            "Give the same asymmetries for both hypotheses, and a confidence between 0.5 and 1."
        )
    one, two = (
        [a if isinstance(a, Measurement) else Measurement(a, 0) for a in given]
        for given in (first, second)
    )
    gaps = [a - b for a, b in zip(one, two, strict=True)]
    distance2 = sum(gap.value**2 for gap in gaps)
    if distance2 == 0:
        return Measurement(math.inf, math.nan)
    events = float(2 * ndtri(confidence)) ** 2 / distance2
    relative = 2 * math.hypot(*(gap.value * gap.error for gap in gaps)) / distance2
    if pseudo_experiments and events < 1e15:
        truths = np.array([[a.value for a in one], [b.value for b in two]])
        sizes = np.unique(np.ceil(events * np.geomspace(0.25, 2, 61)).astype(np.int64))
        rng = np.random.default_rng(seed)
        right = np.array([_share_right(truths, n, pseudo_experiments, rng) for n in sizes])
        # Sorting removes the wiggles that counting leaves in a rising curve, without shifting it.
        events = float(np.interp(confidence, np.sort(right), sizes))
    return Measurement(events, events * relative)


def _share_right(truths: Any, events: int, trials: int, rng: np.random.Generator) -> float:
    """How often the true row of `truths` is the nearer one to asymmetries of so many events."""
    forward = rng.binomial(events, (1 + truths) / 2, (trials, *truths.shape))
    measured = 2 * forward / events - 1
    own = ((measured - truths) ** 2).sum(axis=-1)
    other = ((measured - truths[::-1]) ** 2).sum(axis=-1)
    return float(np.mean(own < other))
