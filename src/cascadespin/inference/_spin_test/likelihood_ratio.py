"""The likelihood-ratio test between spin hypotheses, over several observables together."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cascadespin.errors import InputError, suggest
from cascadespin.inference._checks import Check
from cascadespin.inference._spin_test.binning import (
    BINS,
    effective_size,
    shares_of,
    smoothed_shares,
)
from cascadespin.inference._spin_test.comparison import Comparison, Scored
from cascadespin.inference._spin_test.goodness import MIN_EVENTS_FOR_FIT
from cascadespin.inference._spin_test.histfactory import profile, workspace
from cascadespin.inference._spin_test.hypotheses import Background, Variation, expectation
from cascadespin.inference._spin_test.separation import Separation
from cascadespin.inference._spin_test.validity import fit_check, weights_check
from cascadespin.inference._spin_test.verdict import Verdict
from cascadespin.inference._sums.budget import Budget
from cascadespin.inference._sums.effective import effective_events
from cascadespin.inference._sums.event_sample import EventSample

_NO_CONVERGENCE = Check(
    "convergence",
    False,
    "A likelihood fit did not converge. Look for variations that are as large as their templates.",
)


class SpinTest:
    """A test between two or more hypotheses, each given as simulated events.

    It learns a score that separates the hypotheses (Fisher's discriminant), and compares the data
    with the templates in bins of that score. The preferred hypothesis has the highest likelihood.
    The p-value comes from pseudo-experiments, which allow for the template's finite size. The
    test statistic is the log-likelihood ratio of a hypothesis to the alternative that the data
    favours most. The signal's rate is free: only its shape is tested.

    Parameters
    ----------
    templates : mapping of EventSample
        By hypothesis. They must be simulated, selected and reconstructed like the data. They may
        be weightings of the same events, as from `EventSample.weighted`.
    observables : sequence of str, optional
        Those to use; by default all in the first template. Put the strongest first: small
        templates lean on those, and the correlations among the first six are used too.
    angles : sequence of str
        The observables for a second test, whose result is shown beside the full one.
    backgrounds : mapping of Background, optional
    variations : mapping of Variation, optional
    template_statistics : bool
        Make the templates' statistical errors nuisance parameters, as backgrounds and
        variations do. The p-values allow for them in any case.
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
        comparison = Comparison(given, observables, len(BINS), pseudo_experiments, seed)
        self._comparison, self.observables = comparison, comparison.basis.observables
        assert comparison.binning
        self._binning = comparison.binning
        binned = comparison.unbinned.map(self._binning.histogram)
        self.templates, widened = binned.nominal, dict(binned.nominal)
        for name, factor in zip(templates, comparison.training_factors, strict=True):
            covariance = factor * widened[name].flow_covariance
            widened[name] = replace(widened[name], flow_covariance=covariance)
        self._binned = replace(binned, nominal=widened)
        self._checks = [weights_check({name: t.weights for name, t in templates.items()})]
        self._profiled = bool(backgrounds or variations or template_statistics)
        self._power = comparison.power(systematic=self._profiled)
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
        """Test one data sample. Events that it shares with a template are allowed for."""
        comparison = self._comparison
        names, scored = comparison.names, comparison.scored(data)
        histogram = self._binning.histogram(scored.unbinned)
        events = effective_events(scored.scores.weights)
        angles_only = self.angles_only.verdict(data) if self.angles_only else None
        if events < 1 - 1e-9:
            unknown = dict.fromkeys(names, math.nan)
            note = "There is no event to test, or negative weights cancel them all. Check the cuts."
            nothing = Verdict(events, unknown, unknown, unknown, histogram, angles_only=angles_only)
            return nothing._under([Check("events", False, note)])

        pulls, counts = {}, effective_size(histogram) * shares_of(histogram)
        if self._profiled:
            fits = {name: profile(self._binned, name, counts) for name in names}
            likelihoods = np.array([likelihood for likelihood, _ in fits.values()])
            pulls = {name: found for name, (_, found) in fits.items() if found}
        else:
            signals = [self._binned.nominal[name] for name in names]
            shares = smoothed_shares(signals, self._binning.centres, comparison.template_variances)
            likelihoods = np.log(shares) @ counts
        verdict = Verdict(
            events,
            dict(zip(names, (likelihoods - likelihoods.max()).tolist(), strict=True)),
            {name: comparison.p_value(scored.scores, name) for name in names},
            {name: comparison.goodness_of_fit(scored, name) for name in names},
            histogram,
            pulls,
            angles_only=angles_only,
            admixture=self._admixture(scored, *np.argsort(-likelihoods, kind="stable")[:2]),
        )
        best = [*verdict.compatible, verdict.preferred or names[0]][0]
        fit = fit_check(comparison, scored, best, fits=bool(verdict.compatible))
        verdict = replace(verdict, notes=tuple(self._notes(verdict, data, scored)))
        # The angles may fit where all observables do not, but they are then no verdict either.
        failed = [_NO_CONVERGENCE] if np.isnan(likelihoods).any() else []
        return verdict._under([*failed, fit, *self._checks])

    def separation(self, confidence: float = 0.95) -> Separation:
        """The expected power against the number of events, and the events needed."""
        return self._power.separation(confidence)

    def workspace(
        self, hypothesis: str, data: EventSample | float, *, signal: float | None = None
    ) -> dict[str, Any]:
        """The HistFactory workspace of a hypothesis, for `pyhf.Workspace` or `json.dump`.

        Parameters
        ----------
        hypothesis : str
        data : EventSample or float
            A number stands for that many events, exactly as the hypothesis expects them. Weighted
            events are scaled to their effective number, unless some yield is absolute.
        signal : float, optional
            The predicted number of signal events, to which the signal strength is then relative.
            By default the signal fills what the backgrounds leave of the data. Backgrounds from
            `Background.predicted` always have their own numbers of events.
        """
        if hypothesis not in (names := self._binned.hypotheses):
            raise InputError(f"There is no hypothesis {hypothesis!r}. {suggest(hypothesis, names)}")
        backgrounds = self._binned.backgrounds.items()
        yields = {name: b.sample.sum_of_weights for name, b in backgrounds if b.absolute}
        yields |= {hypothesis: signal} if signal else {}
        if not (data.weights.sum() if isinstance(data, EventSample) else data) > 0:
            raise InputError("A workspace needs data with a positive sum of weights.")
        if isinstance(data, EventSample):
            histogram = self._binning.histogram(self._comparison.scored(data).unbinned)
            total = data.sum_of_weights if yields else effective_size(histogram)
            return workspace(self._binned, hypothesis, total * shares_of(histogram), yields)
        shares, events = self._binned.map(shares_of), self._binned.mixture(hypothesis)
        counts = sum(yields.get(n, data * events[n]) * shares.nominal[n] for n in events)
        return workspace(self._binned, hypothesis, np.asarray(counts), yields)

    def _admixture(self, data: Scored, best: int, second: int) -> dict[str, Any] | None:
        """Where the data's mean score lies on the line from the best hypothesis to the second."""
        comparison, directions = self._comparison, self._comparison.discriminant.directions
        if not self._power.measured[best, second] > 0:
            return None
        line = directions[second] - directions[best]
        line = line[None] / (line @ (comparison.expected[second] - comparison.expected[best]))
        difference = comparison.difference(data.scores, comparison.names[best])
        sources = {name: line @ v @ line.T for name, v in difference.statistical.items()}
        entry = Budget(line @ difference.values, sources).entry(0)
        return {"of": comparison.names[second], "in": comparison.names[best], **entry}

    def _notes(self, verdict: Verdict, data: EventSample, scored: Scored) -> Iterator[str]:
        if verdict.compatible and verdict.preferred not in {None, *verdict.compatible}:
            yield f"The data prefers {verdict.preferred}, but does not match it."
        elif len(verdict.compatible) > 1:
            yield f"Not decisive: none of {', '.join(verdict.compatible)} is rejected at 1%."
        if verdict.events < MIN_EVENTS_FOR_FIT:
            yield f"A goodness of fit needs {MIN_EVENTS_FOR_FIT} events."
        if self._power.template_significance < 3:
            yield "The templates differ by less than three standard errors. Simulate more events."
        if data.events != len(data):
            yield f"Only {len(data)} of the {data.events} events were kept for the test."
        for name, template in self._comparison.scores.nominal.items():
            if scored.scores.shares_events(template):
                yield (
                    f"{len(scored.scores.overlap(template)[0])} data events are also in the "
                    f"template {name}. Its p-values allow for that, but are not those that "
                    "independent data would give."
                )
