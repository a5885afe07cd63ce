"""Remove the mass fit's bias with toys, and find the covariance of the masses.

The likelihood leaves out the acceptance and the detector's tails, and its integral is approximate,
so its gradient g does not average to zero at the true masses. The estimate is therefore the point
at which the data's mean gradient equals that of toys simulated there. This is indirect inference
by score matching (Gallant and Tauchen, Econometric Theory 12 (1996) 657).

The covariance is the sandwich estimator ``H^-1 J H^-T`` (White, Econometrica 50 (1982) 1). J is the
covariance of g, and H is the derivative of its mean in the true parameters, measured on toys.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._mass_fit.likelihood import Candidates, MassLikelihood, Scores
from cascadespin.inference._mass_fit.toys import Sample, Toys

_TOYS_PER_EVENT, _LEAST_TOYS, _MOST_TOYS = 10, 3000, 50_000
_RESPONSE_TOYS = 1600  # for each shift
_SHIFT = 0.4  # in units of what one event measures
_LARGEST_SHIFT = 0.25  # of a squared mass
# The gradient has long tails, so the data's J is pooled with that of this many toys.
_POOLED = 200
# In standard deviations, the longest gradient of one event. Sound ones seldom reach 20.
_LONGEST = 25.0
_VARIED_TOYS, _SIGMAS = 2500, 2.0  # for each of the detector's uncertainties, and its shift
_STEPS = 7
_CLOSE = 1.5  # standard deviations: a shorter step is the last


@dataclass(frozen=True)
class Calibration:
    """The calibrated fit, after its last Newton step.

    Attributes
    ----------
    parameters, covariance
        The free squared masses in GeV^2, then the shape coefficients; and their covariance.
    inverse : shape (free masses, free masses)
        Their part of H^-1 for the whole data: the covariance, were the likelihood exact.
    distance : float
        The most that the step moved any mass, in standard deviations.
    offset : shape (parameters,)
        The gradient that the data would have from bias alone.
    data, toys : Scores
        Before the step.
    shifts : dict of arrays, shape (parameters,)
        How far the parameters are off if the true detector differs by each of its uncertainties.
    """

    parameters: Floats
    covariance: Floats
    inverse: Floats
    distance: float
    offset: Floats
    data: Scores
    toys: Scores
    shifts: dict[str, Floats]

    @property
    def stable(self) -> bool:
        """Whether the steps have come to rest, at a maximum."""
        units = 1 / np.sqrt(abs(np.diag(self.inverse)))
        curvature = (self.inverse + self.inverse.T) * np.outer(units, units)
        return bool(self.distance < _CLOSE and np.linalg.eigvalsh(curvature).min() > 0)


def calibrate(
    likelihood: MassLikelihood, data: Candidates, parameters: Floats, toys: Toys
) -> Calibration:
    """Solve ``data's gradient = toys' gradient`` by Newton's method, from `parameters`.

    It stops when a step is small, when a decay becomes forbidden, or when the steps run out.
    """
    count, weights = len(likelihood.integrator.free), data.weights
    prior = likelihood.prior(parameters)
    size = min(max(_TOYS_PER_EVENT * len(weights), _LEAST_TOYS), _MOST_TOYS)
    for number in range(_STEPS):
        effort = 1.0 if number else 0.3  # the first step is long, and need not be exact
        sample = toys.draw(parameters, int(effort * size))
        expected = likelihood.scores(sample.candidates, parameters)
        metric = _metric(expected.gradient)
        seen = _bounded(likelihood.scores(data, parameters), metric)
        expected = _bounded(expected, metric)
        bias, spread = expected.gradient.mean(axis=0), np.cov(expected.gradient.T)
        by_masses = _response(likelihood, toys, parameters, spread[:count, :count], effort, metric)
        by_shapes = (expected.gradient - bias).T @ sample.features / len(sample.features)
        # Outliers have no gradient, so it is the signal in the data that the toys stand for.
        signal = seen.signal / expected.signal.mean()
        equivalent = weights @ signal
        response = equivalent * np.hstack([by_masses, by_shapes]) + np.diag(prior)

        residuals = seen.gradient - np.outer(signal, bias)
        own = len(weights) / (len(weights) + _POOLED)
        scatter = own * residuals.T * weights**2 @ residuals
        scatter += spread * ((1 - own) * weights**2 @ signal + equivalent**2 / len(sample.features))
        units = np.outer(*2 * [1 / np.sqrt(np.diag(spread))])
        inverse = np.linalg.pinv(response * units) * units
        covariance = inverse @ scatter @ inverse.T
        step = inverse @ (weights @ residuals - prior * parameters)
        distance = float((abs(step) / np.sqrt(np.diag(covariance)))[:count].max())
        parameters = parameters + step
        if (number and distance < _CLOSE) or not likelihood.integrator.allows(parameters[:count]):
            break
    shifts, names = {}, list(data.detector.response.uncertainties)
    if names and likelihood.integrator.allows(parameters[:count]):
        sample = toys.draw(parameters, _VARIED_TOYS, sigmas=_SIGMAS)
        nominal, *varied = _means(likelihood, sample, parameters, metric)
        moved = equivalent * (np.array(varied) - nominal) @ inverse.T / _SIGMAS
        shifts = dict(zip(names, moved, strict=True))
    offset, inverse = equivalent * bias, inverse[:count, :count]
    return Calibration(parameters, covariance, inverse, distance, offset, seen, expected, shifts)


def _metric(toys: Floats) -> Floats:
    """The inverse covariance of these gradients (toys, parameters), less those that diverge."""
    for _ in range(3):
        units = toys.std(axis=0)
        metric = np.linalg.pinv(np.corrcoef(toys.T)) / np.outer(units, units)
        toys = toys[_lengths(toys, metric) < _LONGEST]
    return np.asarray(metric)


def _lengths(gradient: Floats, metric: Floats) -> Floats:
    return np.asarray(np.sqrt(abs(((gradient @ metric) * gradient).sum(axis=1))))


def _bounded(scores: Scores, metric: Floats) -> Scores:
    """The scores with no gradient longer than `_LONGEST`.

    Where two minima of an event's chi2 merge, the gradient of Laplace's approximation diverges.
    Data and toys are treated alike, so this adds no bias.
    """
    excess = np.maximum(_lengths(scores.gradient, metric) / _LONGEST, 1)
    return scores._replace(gradient=scores.gradient / excess[:, None])


def _response(
    likelihood: MassLikelihood,
    toys: Toys,
    parameters: Floats,
    spread: Floats,
    effort: float,
    metric: Floats,
) -> Floats:
    """The mean gradient's derivative in the true squared masses, along the axes of `spread`."""
    squares, allows = parameters[: len(spread)], likelihood.integrator.allows
    values, axes = np.linalg.eigh(spread * np.outer(squares, squares))
    steps = (squares[:, None] * axes * np.minimum(_SHIFT / np.sqrt(abs(values)), _LARGEST_SHIFT)).T
    for i in range(len(steps)):
        while not (allows(squares + steps[i]) and allows(squares - steps[i])):
            steps[i] /= 2
    sample = toys.draw(parameters, int(effort * _RESPONSE_TOYS), np.vstack([steps, -steps]))
    up, down = np.split(_means(likelihood, sample, parameters, metric), 2)
    return np.asarray(np.linalg.solve(steps, (up - down) / 2).T)


def _means(
    likelihood: MassLikelihood, sample: Sample, parameters: Floats, metric: Floats
) -> Floats:
    """The mean gradient of the toys of each shift: shape (shifts, parameters)."""
    gradient = _bounded(likelihood.scores(sample.candidates, parameters), metric).gradient
    weights = (sample.shift == np.arange(sample.shift.max() + 1)[:, None]) * sample.weights
    return np.asarray(weights @ gradient / weights.sum(axis=1)[:, None])
