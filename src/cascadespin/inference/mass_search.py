"""MIGRAD on the mass likelihood, and the way to its highest maximum from rough masses."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference.mass_likelihood import Candidates, MassLikelihood
from cascadespin.reconstruction.likelihood import SHARP

# Blurred masses widen the likelihood's ridge until a rough start feels it.
_BLURS = (0.06, 0.02)
_LAST_BLUR = 0.006
_MOST_STARTS = 8
_SCATTER = 0.2  # of further starts around the first, in ln m
_SAME = 0.05  # in ln m, between neighbouring masses' ratios at one maximum


def search(
    likelihood: MassLikelihood, data: Candidates, start: Floats, rng: np.random.Generator
) -> Floats:
    """Squared masses near the highest maximum. Starts are added until two have reached it."""
    scattered = (start * np.exp(2 * _SCATTER * rng.uniform(-1, 1, len(start))) for _ in range(1000))
    starts = filter(likelihood.integrator.allows, itertools.chain([start], scattered))
    ends: list[tuple[float, Floats]] = []
    for squares in itertools.islice(starts, _MOST_STARTS):
        end = squares
        for blur in _BLURS:
            end, height = maximise(likelihood, data, end, blur)
        ends.append((height, end))
        best = max(ends, key=lambda found: found[0])[1]
        if sum(np.ptp(np.log(other / best)) < 2 * _SAME for _, other in ends) > 1:
            break
    return maximise(likelihood, data, best, _LAST_BLUR)[0]


def maximise(
    likelihood: MassLikelihood, data: Candidates, start: Floats, blur: float = SHARP
) -> tuple[Floats, float]:
    """The parameters at which MIGRAD ends, and the log-likelihood there."""
    from iminuit import Minuit

    count, weights, prior = len(likelihood.integrator.free), data.weights, likelihood.prior(start)
    first = likelihood.scores(data, start, blur)
    # The valley is narrow, so MIGRAD gets coordinates in which the Hessian is near 1.
    # Where the events say nothing, a unit is 2.5% of a mass.
    scale = np.where(prior, 1.0, 0.05 * start)
    gradients = first.gradient * scale
    values, axes = np.linalg.eigh(gradients.T * abs(weights) @ gradients)
    basis = scale[:, None] * axes / np.sqrt(1 + values)

    @functools.cache
    def cost(*x: float) -> tuple[float, Floats]:
        point = start + basis @ x
        if not likelihood.integrator.allows(point[:count]):
            return 0.0, np.zeros(len(x))  # every event is an outlier
        scores = likelihood.scores(data, point, blur) if any(x) else first
        value = prior @ point**2 / 2 - weights @ scores.log
        return float(value), (prior * point - weights @ scores.gradient) @ basis

    minuit = Minuit(
        lambda x: cost(*x)[0],
        np.zeros(len(start)),
        grad=lambda x: cost(*x)[1],
        g2=lambda x: np.ones(len(x)),
    )
    # Minima of the chi2 come and go as the masses move, so the likelihood is rough at about 0.3.
    minuit.errordef, minuit.strategy, minuit.tol, minuit.errors = Minuit.LIKELIHOOD, 0, 300, 1
    minuit.migrad(ncall=25, iterate=1)
    return start + basis @ minuit.values, -minuit.fval
