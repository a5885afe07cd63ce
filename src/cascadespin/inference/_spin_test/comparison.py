"""The data's mean score against the templates', with every source of error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cascadespin.errors import InputError
from cascadespin.events import Floats
from cascadespin.inference._spin_test.binning import BINS, Binning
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
from cascadespin.inference._spin_test.separation import Power
from cascadespin.inference._sums.budget import BACKGROUND, SIMULATION, STATISTICAL, Budget
from cascadespin.inference._sums.effective import effective_events
from cascadespin.inference._sums.event_sample import EventSample

MAX_OBSERVABLES = 40
#: Pseudo-experiments draw single events up to this many scores, and the Gaussian limit beyond.
_RESAMPLED = 200


class Scored(NamedTuple):
    """A data sample: its scores before and after binning, and its polynomials of low degree."""

    unbinned: Features
    scores: Features
    moments: Features


class Comparison:
    """Templates with the score that was learnt from them, ready to be compared with data.

    Parameters
    ----------
    samples : Expectation of EventSample
    observables : sequence of str, or None for all
    axes : int
        The most axes that the score may have. Up to three, it is binned: an event then counts
        with the mean score of its bin, so that the p-values see what the likelihood sees.
    trials : int
        The number of pseudo-experiments for a p-value.
    seed : int

    Attributes
    ----------
    names : list of str
        The hypotheses.
    unbinned, scores : Expectation of Features
    binning : Binning or None
    expected : array, shape (hypotheses, axes)
        The mean score under each hypothesis, backgrounds included.
    """

    def __init__(
        self,
        samples: Expectation[EventSample],
        observables: Sequence[str] | None,
        axes: int,
        trials: int,
        seed: int,
    ) -> None:
        self.names, self._trials, self._seed = samples.hypotheses, trials, seed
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
        self.unbinned = transformed(features, self.discriminant)
        signals = [self.unbinned.nominal[name] for name in self.names]
        self.binning = Binning.of(signals) if axes <= len(BINS) else None
        self.scores = transformed(self.unbinned, self._binned)
        self._mean_scores = self.scores.map(lambda sample: sample.mean)
        self.expected = np.array([mixed(self._mean_scores, name) for name in self.names])
        self._low = [len(term) == 1 and term[0][1] <= FIT_DEGREE for term in self.basis.terms]
        self._moments = transformed(features, self._low_moments)
        self._mean_moments = self._moments.map(lambda sample: sample.mean)

    def scored(self, data: EventSample) -> Scored:
        """Score each event of a data sample."""
        features = self.basis.features(data)
        unbinned = replace(features, values=self.discriminant(features))
        scores = replace(unbinned, values=self._binned(unbinned))
        return Scored(unbinned, scores, replace(features, values=self._low_moments(features)))

    def _binned(self, scores: Features) -> Floats:
        return self.binning(scores) if self.binning else scores.values.astype(np.float64)

    def _low_moments(self, sample: Features) -> Floats:
        return sample.values[:, self._low].astype(np.float64)

    def goodness_of_fit(self, data: Scored, hypothesis: str) -> float:
        """The p-value of the data's low moments of all observables."""
        return goodness_of_fit(data.moments, self._moments, self._mean_moments, hypothesis)

    def largest_pull(self, data: Scored, hypothesis: str) -> tuple[str, float]:
        """The observable with the moment that is most statistical errors off, and their number."""
        template = self._moments.nominal[hypothesis]
        spread = np.diag(template.square) - template.mean**2 + 0.02  # a constant one has no pull
        inverse = sum(1 / effective_events(s.weights) for s in (data.moments, template))
        pulls = abs(data.moments.mean - mixed(self._mean_moments, hypothesis))
        pulls /= np.sqrt(abs(spread) * inverse)
        return self.basis.observables[pulls.argmax() // (FIT_DEGREE + 1)], float(pulls.max())

    def sharing(self, data: Features, hypothesis: str) -> list[str]:
        """Those of a hypothesis's template and the backgrounds that hold events of the data."""
        names = self.scores.mixture(hypothesis)
        return [name for name in names if data.shares_events(self.scores.nominal[name])]

    def _spread(self, hypothesis: str) -> Floats:
        """The covariance of one event's score under a hypothesis, shape (axes, axes)."""
        shares, mean = self.scores.mixture(hypothesis), mixed(self._mean_scores, hypothesis)
        square = sum(share * self.scores.nominal[name].square for name, share in shares.items())
        return np.asarray(square - np.outer(mean, mean))

    def _errors(self, hypothesis: str, events: float, data: Features | None) -> dict[str, Floats]:
        """The covariance of the mean score of so many events less the expected one, by source.

        For independent samples the statistical part is ``V_data + V_template``. Events that are in
        both move the two means together, which takes ``C + C^T`` away, with ``C`` the covariance
        between the means. That remainder is then listed as the statistical error.
        """
        sharing = self.sharing(data, hypothesis) if data else []
        own = data.variance if data and sharing else self._spread(hypothesis) / events
        sources, signal = {STATISTICAL: own}, self.scores.nominal[hypothesis]
        for name, share in self.scores.mixture(hypothesis).items():
            sample = self.scores.nominal[name]
            source = SIMULATION if name == hypothesis else BACKGROUND
            covariance = share**2 * sample.variance
            if data and name in sharing:
                cross = share * data.covariance(sample)
                source, covariance = STATISTICAL, covariance - cross - cross.T
            if name == hypothesis:
                covariance *= self.training_factors[self.names.index(name)]
            if self.scores.is_absolute(name):
                # Its number of events is as uncertain as its shape, and fluctuates in the data.
                shift = share * (sample.mean - signal.mean)
                variance = 1 / effective_events(sample.weights) + 1 / events
                covariance += variance * np.outer(shift, shift)
            sources[source] = sources.get(source, 0) + covariance
        return sources | systematic_covariances(self._mean_scores, hypothesis)

    def difference(self, data: Features, hypothesis: str) -> Budget:
        """The data's mean score less a hypothesis's, with the covariance from each source."""
        sources = self._errors(hypothesis, effective_events(data.weights), data)
        return Budget(data.mean - mixed(self._mean_scores, hypothesis), sources)

    def p_value(self, data: Features, hypothesis: str) -> float:
        """The share of pseudo-experiments that favour an alternative as strongly as the data does.

        The test statistic is the log-likelihood ratio of the best-fitting alternative to this
        hypothesis, which is the ordering of Feldman and Cousins (Phys. Rev. D 57 (1998) 3873). In
        the Gaussian limit it is ``max(D z - D^2 / 2)`` over the alternatives. Here ``z`` is how far
        the mean score has moved towards an alternative, and ``D`` how far that one is expected to
        move it, both in standard deviations. The direction is the learnt one: one taken from the
        templates' means would share their fluctuations, and reject the truth too often.
        """
        index, directions = self.names.index(hypothesis), self.discriminant.directions
        towards = np.delete(directions - directions[index], index, axis=0)
        gaps = np.delete(self.expected - self.expected[index], index, axis=0)
        moved = self._experiments(data, hypothesis) @ towards.T
        width = moved[1:].std(axis=0) + 1e-9 * abs(self._spread(hypothesis)).max() ** 0.5 + 1e-300
        distance = np.clip((towards * gaps).sum(axis=1) / width, 0.1, 1e3)
        ratios = (distance * moved / width - distance**2 / 2).max(axis=1)
        return float(np.mean(ratios >= ratios[0] - 1e-6))

    def _experiments(self, data: Features, hypothesis: str) -> Floats:
        """The `difference` of the data and then of pseudo-experiments, shape (1 + trials, axes).

        Every source of error is drawn as a Gaussian (Cousins and Highland, Nucl. Instrum. Meth. A
        320 (1992) 331), but for the data's own if it has few events. Those are resampled from the
        templates and the data together, as in the two-sample bootstrap (Efron, Ann. Stat. 7 (1979)
        1), so that one odd event cannot exclude a hypothesis.
        """
        rng, difference = np.random.default_rng([self._seed, 1]), self.difference(data, hypothesis)
        events, covariance = effective_events(data.weights), difference.covariance
        trials = np.zeros((self._trials, len(covariance)))
        if events * len(covariance) <= _RESAMPLED and not self.sharing(data, hypothesis):
            covariance = covariance - difference.statistical[STATISTICAL]
            parts = [
                (self.scores.nominal[n], s) for n, s in self.scores.mixture(hypothesis).items()
            ]
            parts.append((data, events / effective_events(parts[0][0].weights)))
            pool = np.concatenate([part.values for part, _ in parts])
            chances = abs(np.concatenate([share * part.shares for part, share in parts]))
            chances, hand = chances / chances.sum(), round(events)
            drawn = pool[rng.choice(len(pool), (hand, self._trials), p=chances)].mean(axis=0)
            trials += (drawn - chances @ pool) * np.sqrt(hand / events)
        variances, axes = np.linalg.eigh(covariance)
        trials += rng.normal(size=trials.shape) @ (axes * np.sqrt(abs(variances)) @ axes.T)
        return np.vstack([difference.values, trials])

    def power(self, *, systematic: bool) -> Power:
        """The expected power, with the data's own fluctuations alone or with every error."""
        one, fixed = (
            np.array([sum(self._errors(name, events, None).values()) for name in self.names])
            for events in (1, np.inf)
        )
        # Backgrounds dilute the data, and not the templates.
        purity = self.scores.mixture(self.names[0])[self.names[0]]
        templates = [self.scores.nominal[name] for name in self.names]
        spreads = np.array([t.square - np.outer(t.mean, t.mean) for t in templates])
        measured = (self.variances(purity**2 * spreads) * self.template_variances) ** -0.5
        rest = self.variances(fixed) if systematic else 0 * measured
        return Power(self.variances(one - fixed), rest, measured)

    def variances(self, covariances: Floats) -> Floats:
        """For each two hypotheses, the variance of their log-likelihood ratio over its squared gap.

        `covariances` are those of a mean score under each hypothesis. The result has the shape
        (hypotheses, hypotheses), and is infinite where the score does not tell two apart.
        """
        directions = self.discriminant.directions
        towards, gaps = directions - directions[:, None], self.expected - self.expected[:, None]
        variances = np.einsum("hra,hab,hrb->hr", towards, covariances, towards)
        signal = np.maximum((towards * gaps).sum(axis=-1), 0) ** 2
        variances = abs(variances + variances.T) / 2 + 1e-18 * signal
        return np.where(signal > 0, variances / np.where(signal > 0, signal, 1), np.inf)

    @cached_property
    def _sampling(self) -> tuple[Floats, Floats]:
        """The variance of each template's mean of a unit Gaussian, and those of the differences."""
        templates = [self.scores.nominal[name] for name in self.names]
        own = np.array([1 / effective_events(template.weights) for template in templates])
        return own, difference_variances(templates)

    @cached_property
    def template_variances(self) -> Floats:
        """The templates' `difference_variances`: less for shared events, and more for training."""
        own, pairs = self._sampling
        wide = own * self.training_factors
        return np.asarray(pairs * np.add.outer(wide, wide) / np.add.outer(own, own) + 1e-12)

    @cached_property
    def training_factors(self) -> Floats:
        """The factor by which each template's variance grows because the score was learnt from it.

        Each fold is scored with coefficients from the other folds, so a fluctuation of the template
        enters both the coefficients and the events scored. This correlates the folds, and doubles
        the variance of that part of the score. The part is the discriminant's `noise` times the
        squared correlation of the template's mean with its difference from another's.
        """
        own, pairs = self._sampling
        correlations = ((pairs + own[:, None] - own) / 2) ** 2 / (own[:, None] * pairs + 1e-12)
        return np.asarray(1 + self.discriminant.noise * correlations.sum(axis=1) / (len(own) - 1))
