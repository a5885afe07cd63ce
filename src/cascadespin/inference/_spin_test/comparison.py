"""The data's mean score against the templates', with every source of error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cascadespin.errors import InputError
from cascadespin.events import Floats
from cascadespin.inference._spin_test.discriminant import Discriminant
from cascadespin.inference._spin_test.features import (
    Basis,
    Features,
    difference_variances,
    mixed,
    systematic_covariances,
    transformed,
)
from cascadespin.inference._spin_test.goodness import FIT_DEGREE, goodness_of_fit
from cascadespin.inference._spin_test.hypotheses import Expectation
from cascadespin.inference._sums.budget import BACKGROUND, SIMULATION, STATISTICAL, Budget
from cascadespin.inference._sums.effective import effective_events
from cascadespin.inference._sums.event_sample import EventSample

MAX_OBSERVABLES = 40


class Scored(NamedTuple):
    """A data sample: its events' scores, and the polynomials for the goodness of fit."""

    scores: Features
    moments: Features


class Comparison:
    """Templates with the score that was learnt from them, ready to be compared with data.

    Parameters
    ----------
    samples : Expectation of EventSample
    observables : sequence of str, or None for all
    axes : int
        The most axes that the score may have.
    trials : int
        The number of pseudo-experiments for a p-value.

    Attributes
    ----------
    names : list of str
        The hypotheses.
    scores : Expectation of Features
    expected : array, shape (hypotheses, axes)
        The mean score under each hypothesis, backgrounds included.
    """

    def __init__(
        self,
        samples: Expectation[EventSample],
        observables: Sequence[str] | None,
        axes: int,
        trials: int,
    ) -> None:
        self.names, self.trials = samples.hypotheses, trials
        templates = [samples.nominal[name] for name in self.names]
        observables = templates[0].names if observables is None else observables
        if not 0 < len(observables) <= MAX_OBSERVABLES or trials < 100:
            raise InputError(
                f"A spin test takes 1 to {MAX_OBSERVABLES} observables, and 100 or more "
                f"pseudo-experiments, not {len(observables)} and {trials}."
            )
        self.basis = Basis.of(templates, observables)
        features = self.basis.of_all(samples)
        self.discriminant = Discriminant.train(features, self.basis.complexity, axes)
        self.scores = transformed(features, self.discriminant)
        self._mean_scores = self.scores.map(lambda sample: sample.mean)
        self.expected = np.array([mixed(self._mean_scores, name) for name in self.names])
        self._low = [len(term) == 1 and term[0][1] <= FIT_DEGREE for term in self.basis.terms]
        self._features = features.without_variations()
        self._mean_moments = features.map(lambda sample: sample.mean[self._low])

    def scored(self, data: EventSample) -> Scored:
        """Score each event of a data sample."""
        features = self.basis.features(data)
        return Scored(
            replace(features, values=self.discriminant(features)),
            replace(features, values=self._low_moments(features)),
        )

    def _low_moments(self, sample: Features) -> Floats:
        return sample.values[:, self._low].astype(np.float64)

    @cached_property
    def _moments(self) -> Expectation[Features]:
        return transformed(self._features, self._low_moments)

    def goodness_of_fit(self, data: Scored, hypothesis: str) -> float:
        """The p-value of the data's low moments of all observables."""
        means = {name: sample.mean for name, sample in self._moments.nominal.items()}
        precise = replace(self._mean_moments, nominal=means)
        return goodness_of_fit(data.moments, self._moments, precise, hypothesis)

    def sharing(self, data: Scored, hypothesis: str) -> list[str]:
        """Those of a hypothesis's template and the backgrounds that hold events of the data."""
        names = self.scores.mixture(hypothesis)
        return [name for name in names if data.scores.shares_events(self.scores.nominal[name])]

    def spread(self, hypothesis: str) -> Floats:
        """The covariance of one event's score under a hypothesis, shape (axes, axes)."""
        shares, mean = self.scores.mixture(hypothesis), mixed(self._mean_scores, hypothesis)
        square = sum(share * self.scores.nominal[name].square for name, share in shares.items())
        return np.asarray(square - np.outer(mean, mean))

    def difference(self, data: Scored, hypothesis: str) -> Budget:
        """The data's mean score less a hypothesis's, with the covariance from each source.

        For independent samples the statistical part is ``V_data + V_template``. Events that are in
        both move the two means together, which takes ``C + C^T`` away, with ``C`` the covariance
        between the means. That remainder is then listed as the statistical error.
        """
        scores, events = data.scores, effective_events(data.scores.weights)
        sharing, signal = self.sharing(data, hypothesis), self.scores.nominal[hypothesis]
        sources = {STATISTICAL: scores.variance if sharing else self.spread(hypothesis) / events}
        for name, share in self.scores.mixture(hypothesis).items():
            sample = self.scores.nominal[name]
            source = SIMULATION if name == hypothesis else BACKGROUND
            covariance = share**2 * sample.variance
            if name in sharing:
                cross = share * scores.covariance(sample)
                source, covariance = STATISTICAL, covariance - cross - cross.T
            if name == hypothesis:
                covariance *= self.training_factor(name)
            if self.scores.is_absolute(name):
                # Its number of events is as uncertain as its shape, and fluctuates in the data.
                shift = share * (sample.mean - signal.mean)
                variance = 1 / effective_events(sample.weights) + 1 / events
                covariance += variance * np.outer(shift, shift)
            sources[source] = sources.get(source, 0) + covariance
        sources |= systematic_covariances(self._mean_scores, hypothesis)
        return Budget(scores.mean - mixed(self._mean_scores, hypothesis), sources)

    def p_value(self, hypothesis: str, observed: Floats, trials: Floats) -> float:
        """The share of pseudo-experiments that favour an alternative as strongly as the data does.

        The test statistic is the log-likelihood ratio of the best-fitting alternative to this
        hypothesis, which is the ordering of Feldman and Cousins (Phys. Rev. D 57 (1998) 3873). In
        the Gaussian limit it is ``max(D z - D^2 / 2)`` over the alternatives. Here ``z`` is how far
        the mean score has moved towards an alternative, and ``D`` how far that one is expected to
        move it, both in standard deviations. The direction is the learnt one: one taken from the
        templates' means would share their fluctuations, and reject the truth too often.

        Parameters
        ----------
        hypothesis : str
        observed, trials : arrays, shapes (axes,) and (trials, axes)
            The mean score of the data, or of a pseudo-experiment, less the expected one.
        """
        index, directions = self.names.index(hypothesis), self.discriminant.directions
        towards = np.delete(directions - directions[index], index, axis=0)
        gaps = np.delete(self.expected - self.expected[index], index, axis=0)
        moved = np.vstack([observed, trials]) @ towards.T
        width = moved[1:].std(axis=0) + 1e-9 * np.sqrt(abs(self.spread(hypothesis)).max()) + 1e-300
        distance = np.clip((towards * gaps).sum(axis=1) / width, 0.1, 1e3)
        ratios = (distance * moved / width - distance**2 / 2).max(axis=1)
        return float(np.mean(ratios >= ratios[0] - 1e-6))

    def gaussian_p_value(self, data: Scored, hypothesis: str, rng: np.random.Generator) -> float:
        """The p-value from pseudo-experiments with the Gaussian errors of `difference`."""
        difference = self.difference(data, hypothesis)
        variances, axes = np.linalg.eigh(difference.covariance)
        trials = rng.normal(size=(self.trials, len(axes))) * np.sqrt(abs(variances)) @ axes.T
        return self.p_value(hypothesis, difference.values, trials)

    @cached_property
    def template_variances(self) -> Floats:
        """The `difference_variances` of the hypotheses' templates."""
        return difference_variances([self.scores.nominal[name] for name in self.names])

    @cached_property
    def distances(self) -> Floats:
        """How far one signal event tells each two hypotheses apart, shape (hypotheses,) * 2.

        It is the difference of their mean log-likelihood ratios over the ratio's standard
        deviation. With ``n`` events they are ``sqrt(n)`` times as many standard deviations apart.
        """
        directions = self.discriminant.directions
        templates = [self.scores.nominal[name] for name in self.names]
        means = np.array([template.mean for template in templates])
        spreads = np.array([t.square - np.outer(t.mean, t.mean) for t in templates])
        return _distances(directions, means, spreads)

    def separations(self, covariances: Floats) -> Floats:
        """The same for the mean score of a sample, given its covariance under each hypothesis."""
        return _distances(self.discriminant.directions, self.expected, covariances)

    @property
    def template_significances(self) -> Floats:
        """By how many standard errors each two templates differ, shape (hypotheses,) * 2."""
        return np.asarray(self.distances / np.sqrt(self.template_variances + 1e-12))

    def training_factor(self, hypothesis: str) -> float:
        """The factor by which a template's variance grows because the score was learnt from it.

        Each fold is scored with coefficients from the other folds, so a fluctuation of the template
        enters both the coefficients and the events scored. This correlates the folds, and doubles
        the variance of that part of the score. The part is the discriminant's `noise` times the
        squared correlation of the template's mean with its difference from another's.
        """
        index = self.names.index(hypothesis)
        own = np.array([1 / effective_events(self.scores.nominal[n].weights) for n in self.names])
        pairs = self.template_variances[index]
        correlations = ((pairs + own[index] - own) / 2) ** 2 / (own[index] * pairs + 1e-12)
        return 1 + self.discriminant.noise * float(np.delete(correlations, index).mean())


def _distances(directions: Floats, means: Floats, covariances: Floats) -> Floats:
    towards, gaps = directions - directions[:, None], means - means[:, None]
    variances = np.einsum("hra,hab,hrb->hr", towards, covariances, towards)
    signal = np.maximum((towards * gaps).sum(axis=-1), 0)
    return np.asarray(signal / (np.sqrt(abs(variances + variances.T) / 2) + 1e-9 * signal + 1e-300))
