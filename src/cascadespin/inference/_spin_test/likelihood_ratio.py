"""The likelihood-ratio test between spin hypotheses, over several observables together."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cascadespin.errors import InputError, suggest
from cascadespin.inference._spin_test.counting import CountingModel, effective_size, shares_of
from cascadespin.inference._spin_test.discriminant import Discriminant
from cascadespin.inference._spin_test.features import Basis, Features, mixed
from cascadespin.inference._spin_test.goodness import MIN_EVENTS_FOR_FIT, Shape, goodness_of_fit
from cascadespin.inference._spin_test.histfactory import HistFactoryModel, workspace
from cascadespin.inference._spin_test.hypotheses import (
    Background,
    Expectation,
    Variation,
    expectation,
)
from cascadespin.inference._spin_test.separation import Separation, separation
from cascadespin.inference._spin_test.verdict import Verdict
from cascadespin.inference._sums.distribution import Distribution
from cascadespin.inference._sums.effective import effective_events
from cascadespin.inference._sums.event_sample import EventSample, content_keys

MIN_TEMPLATE_EVENTS = 50
MAX_OBSERVABLES = 40


class SpinTest:
    """A test between two or more hypotheses, each given as simulated events.

    It learns a score that separates the hypotheses (Fisher's discriminant), and compares the data
    with the templates in bins of that score. The preferred hypothesis has the highest likelihood.
    The p-value comes from a permutation test, so it allows for the template's finite size. The
    test statistic is the log-likelihood ratio of a hypothesis to the alternative that the data
    favours most. The signal's rate is free: only its shape is tested.

    Parameters
    ----------
    templates : mapping of EventSample
        By hypothesis. They must be simulated, selected and reconstructed like the data.
    observables : sequence of str, optional
        Those to use; by default all in the first template. Put the strongest first: small
        templates lean on those, and the correlations among the first six are used too.
    angles : sequence of str
        The observables for a second test, whose result is shown beside the full one.
    backgrounds : mapping of Background, optional
    variations : mapping of Variation, optional
    template_statistics : bool
        Make the templates' statistical errors nuisance parameters, as backgrounds and
        variations do; each of the three needs pyhf. The p-values allow for them in any case.
    pseudo_experiments : int
        For each hypothesis.
    seed : int

    Attributes
    ----------
    observables : tuple of str
    templates : mapping of Distribution
        Each hypothesis and background in the bins of the discriminant.
    angles_only : SpinTest or None

    Raises
    ------
    InputError
        If a template has fewer than 50 effective events.

    Examples
    --------
    A decay angle that is flat for a scalar, and follows ``1 + cos`` for a polarised fermion:

    >>> rng = np.random.default_rng(1)
    >>> def decays(events, power):
    ...     return EventSample.fill({"cos": 2 * rng.power(power, events) - 1})
    >>> test = SpinTest({"scalar": decays(5000, 1), "fermion": decays(5000, 2)})
    >>> verdict = test.verdict(decays(200, 2))
    >>> verdict.preferred, verdict.compatible
    ('fermion', ('fermion',))
    >>> 20 < test.separation().events_needed.value < 35
    True
    """

    def __init__(
        self,
        templates: Mapping[str, EventSample],
        observables: Sequence[str] | None = None,
        *,
        angles: Sequence[str] = (),
        backgrounds: Mapping[str, Background] | None = None,
        variations: Mapping[str, Variation] | None = None,
        template_statistics: bool = False,
        pseudo_experiments: int = 10_000,
        seed: int = 0,
    ) -> None:
        given = expectation(templates, backgrounds or {}, variations or {})
        first = next(iter(templates.values()))
        self.observables = tuple(first.names if observables is None else observables)
        if not 0 < len(self.observables) <= MAX_OBSERVABLES or pseudo_experiments < 100:
            raise InputError(
                f"A spin test takes 1 to {MAX_OBSERVABLES} observables, and 100 or more "
                f"pseudo-experiments, not {len(self.observables)} and {pseudo_experiments}."
            )
        _check_sizes(given)
        self._trials, self._seed = pseudo_experiments, seed
        samples = given.map(self._in_order)
        self._keys = {name: np.unique(sample.keys) for name, sample in samples.nominal.items()}
        self._basis = Basis.of([samples.nominal[name] for name in templates])
        features = samples.map(lambda sample: Features.of(sample, self._basis))
        self._shapes = features.map(lambda sample: Shape.of(sample, self._basis))
        self._discriminant = Discriminant.train(features, self._basis.complexity)
        binned = features.map(self._discriminant.histogram)
        self.templates = binned.nominal
        self._binned = _with_training_noise(binned, self._discriminant.noise)
        del features, samples  # frees their memory for the test of the angles

        centres = self._discriminant.centres
        self._model: CountingModel | HistFactoryModel
        if backgrounds or variations or template_statistics:
            self._model = HistFactoryModel(self._binned, centres, np.random.default_rng([seed, 0]))
        else:
            signals = [self._binned.nominal[name] for name in templates]
            self._model = CountingModel(signals, centres)
        self.angles_only: SpinTest | None = None
        if angles:
            self.angles_only = SpinTest(
                templates,
                angles,
                backgrounds=backgrounds,
                variations=variations,
                template_statistics=template_statistics,
                pseudo_experiments=pseudo_experiments,
                seed=seed,
            )

    def __repr__(self) -> str:
        return f"<SpinTest: {' or '.join(self._binned.hypotheses)}; {', '.join(self.observables)}>"

    def verdict(self, data: EventSample) -> Verdict:
        """Test one data sample, whose events must be independent of the templates."""
        names = self._binned.hypotheses
        sample = self._in_order(data)
        features = Features.of(sample, self._basis)
        histogram = self._discriminant.histogram(features)
        events = effective_events(sample.weights)
        angles_only = self.angles_only.verdict(data) if self.angles_only else None
        if events < 1 - 1e-9:
            unknown = dict.fromkeys(names, math.nan)
            note = "There is no event to test, or negative weights cancel them all."
            return Verdict(events, unknown, unknown, unknown, histogram, {}, (note,), angles_only)

        pulls = {}
        if isinstance(self._model, HistFactoryModel):
            fits = {name: self._model.fit(name, histogram) for name in names}
            likelihoods = np.array([fit.log_likelihood for fit in fits.values()])
            pulls = {name: fit.pulls for name, fit in fits.items() if fit.pulls}
        else:
            likelihoods = self._model.log_likelihoods(histogram)
        shape = Shape.of(features, self._basis)
        verdict = Verdict(
            events,
            dict(zip(names, (likelihoods - likelihoods.max()).tolist(), strict=True)),
            self._p_values(histogram),
            {name: goodness_of_fit(shape, self._shapes, name) for name in names},
            histogram,
            pulls,
            angles_only=angles_only,
        )
        return replace(verdict, notes=tuple(self._notes(verdict, sample)))

    def separation(self, confidence: float = 0.95) -> Separation:
        """The expected power against the number of events, and the events needed."""
        if not 0.5 < confidence < 1:
            raise InputError(f"The confidence must lie between 0.5 and 1, not {confidence}.")
        rng = np.random.default_rng([self._seed, 2])
        return separation(
            lambda events: self._model.experiments(events, self._trials, rng),
            confidence,
            self._template_significance(),
        )

    def workspace(self, hypothesis: str, data: EventSample | float) -> dict[str, Any]:
        """The HistFactory workspace of a hypothesis, for `pyhf.Workspace` or `json.dump`.

        Parameters
        ----------
        hypothesis : str
        data : EventSample or float
            Weighted events are scaled to their effective number. A number stands for that many
            events, exactly as the hypothesis expects them.
        """
        if hypothesis not in (names := self._binned.hypotheses):
            raise InputError(f"There is no hypothesis {hypothesis!r}. {suggest(hypothesis, names)}")
        if isinstance(data, EventSample):
            histogram = self._discriminant.histogram(Features.of(self._in_order(data), self._basis))
            counts = (
                effective_size(histogram) * shares_of(histogram) if histogram.total > 0 else None
            )
        else:
            counts = data * mixed(self._binned.map(shares_of), hypothesis) if data > 0 else None
        if counts is None:
            raise InputError("A workspace needs data with a positive sum of weights.")
        return workspace(self._binned, hypothesis, counts)

    def _p_values(self, data: Distribution) -> dict[str, float]:
        rng, shares = np.random.default_rng([self._seed, 1]), self._binned.map(shares_of)
        return {
            name: self._discriminant.p_value(
                index,
                shares_of(data) - mixed(shares, name),
                self._model.excesses(index, data, self._trials, rng),
            )
            for index, name in enumerate(shares.hypotheses)
        }

    def _in_order(self, sample: EventSample) -> EventSample:
        """The tested observables, with the events sorted by a hash of them, not by the file."""
        sample = sample.select(self.observables)
        keys = content_keys(sample.values, sample.counts)
        return replace(sample, keys=keys)[np.lexsort((sample.weights, keys))]

    def _template_significance(self) -> float:
        """By how many standard errors the mean scores of the closest two templates differ."""
        centres, significances = self._discriminant.centres, []
        templates = [self._binned.nominal[name] for name in self._binned.hypotheses]
        for one, other in itertools.combinations(templates, 2):
            gap = (shares_of(one) - shares_of(other)) @ centres
            pooled = np.cov(centres.T, aweights=shares_of(one) + shares_of(other), ddof=0)
            covariance = np.atleast_2d(pooled) * (
                1 / effective_size(one) + 1 / effective_size(other)
            )
            significances.append(math.sqrt(abs(gap @ np.linalg.pinv(covariance) @ gap)))
        return min(significances)

    def _notes(self, verdict: Verdict, data: EventSample) -> Iterator[str]:
        if any(map(math.isnan, verdict.log_likelihoods.values())):
            yield (
                "A likelihood fit did not converge, so no hypothesis is preferred. Look for "
                "variations that are as large as their templates."
            )
        if not verdict.compatible:
            yield (
                "The data matches none of the hypotheses, so the preferred one is only the least "
                "bad. Check the masses, the detector and the backgrounds."
            )
        elif verdict.preferred and verdict.preferred not in verdict.compatible:
            yield f"The data prefers {verdict.preferred}, but does not match it."
        elif len(verdict.compatible) > 1:
            yield f"Not decisive: none of {', '.join(verdict.compatible)} is rejected at 1%."
        if verdict.events < MIN_EVENTS_FOR_FIT:
            yield f"A goodness of fit needs {MIN_EVENTS_FOR_FIT} events."
        if self._template_significance() < 3:
            yield "The templates differ by less than three standard errors. Simulate more events."
        if data.events != len(data):
            yield f"Only {len(data)} of the {data.events} events were kept for the test."
        for name, keys in self._keys.items():
            nearest = keys[np.minimum(np.searchsorted(keys, data.keys), len(keys) - 1)]
            # A few equal keys are chance, with one float32 observable or with discrete ones.
            if (shared := len(np.unique(data.keys[nearest == data.keys]))) > 0.05 * len(data):
                yield (
                    f"{shared} data events are also in the template {name}, so its p-values are "
                    "too large. Use independent events."
                )


def _check_sizes(samples: Expectation[EventSample]) -> None:
    varied = {f"{name} ({variation})": s for (variation, name, _), s in samples.varied.items()}
    for name, sample in [*samples.nominal.items(), *varied.items()]:
        if (events := effective_events(sample.weights)) < MIN_TEMPLATE_EVENTS:
            raise InputError(
                f"The template {name} has {events:.0f} effective events with a solution, and a "
                f"spin test needs {MIN_TEMPLATE_EVENTS}. Simulate more, or loosen the selection."
            )


def _with_training_noise(
    binned: Expectation[Distribution], noise: float
) -> Expectation[Distribution]:
    """The templates, with errors enlarged because the score was learnt from them.

    Each fold is scored with coefficients from the other folds, so a fluctuation of the template
    enters both the coefficients and the events scored. This correlates the folds, and doubles the
    variance of that part of the score. A template's part is `noise` times its share of the
    templates' summed variance.
    """
    variances = {name: 1 / effective_size(binned.nominal[name]) for name in binned.hypotheses}
    nominal = dict(binned.nominal)
    for name, variance in variances.items():
        factor = 1 + noise * variance / sum(variances.values())
        nominal[name] = replace(
            nominal[name], flow_covariance=factor * nominal[name].flow_covariance
        )
    return replace(binned, nominal=nominal)
