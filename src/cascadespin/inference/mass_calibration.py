"""From the likelihood's maximum to unbiased masses with a covariance, by way of toys.

The gradient of a true likelihood has mean zero. This one's has not: it leaves out the acceptance,
and its integral is approximate. So the masses solve ``data's gradient = toys' gradient``, with toys
at those masses. With D the response of the mean gradient to the true parameters and J the
gradient's covariance, theirs is the sandwich ``D^-1 J D^-1``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference.mass_likelihood import Candidates, MassLikelihood, Scores

#: Takes parameters and a number of events, and gives accepted toys and their true features.
Simulate = Callable[[Floats, int], tuple[Candidates, Floats]]

_SHIFT = 0.2  # for the response, in units of what one event measures
_RESPONSE_TOYS = 2000
# The gradient has long tails, so the data's J is pooled with that of this many toys.
_POOLED = 100


@dataclass(frozen=True)
class Calibration:
    """One Newton step on the calibrated gradient.

    Attributes
    ----------
    parameters, covariance, hessian
        Where it ends, the sandwich, and the curvature of the log-likelihood.
    distance : float
        The most that it moved any mass, in standard deviations.
    offset : shape (parameters,)
        The gradient that the data would have from bias alone.
    data, toys : Scores
        Before the step.
    """

    parameters: Floats
    covariance: Floats
    hessian: Floats
    distance: float
    offset: Floats
    data: Scores
    toys: Scores


def calibrate(
    likelihood: MassLikelihood,
    data: Candidates,
    parameters: Floats,
    simulate: Simulate,
    size: int,
    *,
    rough: bool = False,
) -> Calibration:
    """A step from `parameters`, with `size` toys. If `rough`, J stands in for D."""
    count, weights = len(likelihood.integrator.free), data.weights
    sample, features = simulate(parameters, size)
    seen, toys = likelihood.scores(data, parameters), likelihood.scores(sample, parameters)
    # Outliers have no gradient, so it is the signal in the data that the toys stand for.
    equivalent = weights @ seen.signal / toys.signal.mean()
    bias, spread = toys.gradient.mean(axis=0), np.atleast_2d(np.cov(toys.gradient.T))
    response = spread.copy()
    if not rough:
        response[:, count:] = (toys.gradient - bias).T @ features / len(features)
        response[count:, :count] = response[:count, count:].T
        response[:count, :count] = _mass_response(
            likelihood, sample.first(_RESPONSE_TOYS), parameters, spread[:count, :count]
        )
        response = (response + response.T) / 2
    prior = likelihood.prior(parameters)
    hessian = equivalent * response + np.diag(prior)

    residuals = seen.gradient - np.outer(seen.signal, bias) / toys.signal.mean()
    own = len(weights) / (len(weights) + _POOLED)
    scatter = own * residuals.T * weights**2 @ residuals + spread * (
        (1 - own) * (weights**2 @ seen.signal) + equivalent**2 / len(features)
    )
    units = np.outer(*2 * [1 / np.sqrt(np.diag(spread))])
    inverse = np.linalg.pinv(hessian * units, hermitian=True) * units
    covariance = inverse @ scatter @ inverse
    step = inverse @ (weights @ residuals - prior * parameters)
    distance = float((abs(step) / np.sqrt(np.diag(covariance)))[:count].max())
    return Calibration(
        parameters + step, covariance, hessian, distance, equivalent * bias, seen, toys
    )


def _mass_response(
    likelihood: MassLikelihood, toys: Candidates, parameters: Floats, spread: Floats
) -> Floats:
    """Minus the derivative of the toys' mean gradient, by steps along the axes of `spread`."""
    count = len(spread)
    squares = parameters[:count]
    values, axes = np.linalg.eigh(spread * np.outer(squares, squares))
    # Along an axis that one event hardly measures, the step is limited to 3% of a mass.
    steps = squares[:, None] * axes * np.minimum(_SHIFT / np.sqrt(abs(values)), 0.06)

    def gradient(shift: Floats) -> Floats:
        point = np.concatenate([squares + shift, parameters[count:]])
        return np.asarray(likelihood.scores(toys, point).gradient[:, :count].mean(axis=0))

    changes = np.array([gradient(-step) - gradient(step) for step in steps.T]).T / 2
    return np.asarray(changes @ np.linalg.inv(steps))
