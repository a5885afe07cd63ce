"""The scan: data against many spin assignments at once, each with several choices of couplings."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cascadespin.errors import InputError
from cascadespin.inference._checks import Check, valid
from cascadespin.inference._spin_test.comparison import Comparison
from cascadespin.inference._spin_test.goodness import MIN_EVENTS_FOR_FIT
from cascadespin.inference._spin_test.hypotheses import Background, Variation, expectation
from cascadespin.inference._spin_test.validity import fit_check, weights_check
from cascadespin.inference._spin_test.verdict import MISMATCH
from cascadespin.inference._sums.effective import effective_events
from cascadespin.inference._sums.event_sample import EventSample

#: Hypotheses that are expected to lie closer than this, in standard deviations, look alike.
ALIKE = 2.0
_AXES = 12


@dataclass(frozen=True)
class ScanEntry:
    """What one data sample says about one spin assignment.

    Attributes
    ----------
    template : str
        The assignment's template with the highest p-value. The other numbers are for that one.
    p_value : float
        How often data of this template would favour an alternative as strongly. The smallest
        possible value, ``1 / (pseudo-experiments + 1)``, is an upper bound.
    goodness_of_fit : float
        The p-value of the data's low moments of all observables.
    separations : mapping
        For each other assignment, the standard deviations by which data of this size is expected
        to tell the two apart, with all errors.
    checks : tuple of Check
        The conditions of the whole scan, as in `Verdict`.
    """

    template: str
    p_value: float
    goodness_of_fit: float
    separations: Mapping[str, float]
    checks: tuple[Check, ...] = ()

    @property
    def excluded(self) -> bool:
        """Whether the p-value is below 1%, in a scan that passes all its checks."""
        return self.p_value < MISMATCH and valid(self.checks)

    @property
    def indistinguishable_from(self) -> tuple[str, ...]:
        """The assignments that are expected to lie within two standard deviations."""
        return tuple(name for name, sigmas in self.separations.items() if sigmas < ALIKE)


class SpinScan:
    """A test of many spin assignments, each of which may have several templates.

    The score and the p-values are those of `SpinTest`, but the score has up to twelve axes. That is
    too many to bin, so there is no likelihood and no workspace. An assignment gets the highest
    p-value of its templates, so it is excluded only if all of them are.

    Parameters
    ----------
    templates : mapping of EventSample
        Usually weightings of one simulated sample, from `EventSample.weighted`.
    observables : sequence of str, optional
        Strongest first; by default all in the first template.
    assignments : mapping of str, optional
        For a template, the spin assignment of which it is one choice of chiralities. By default
        each template is an assignment of its own.
    backgrounds : mapping of Background, optional
    variations : mapping of Variation, optional
    pseudo_experiments : int
        For each template.
    seed : int

    Examples
    --------
    Isotropic decays, reweighted to a flat angle and to both signs of a slope:

    >>> rng = np.random.default_rng(1)
    >>> cos = rng.uniform(-1, 1, 5000)
    >>> shapes = {"flat": cos**0, "left": 1 - cos, "right": 1 + cos}
    >>> simulated = EventSample.fill({"cos": cos}, weightings=shapes)
    >>> scan = SpinScan(
    ...     {name: simulated.weighted(name) for name in shapes},
    ...     assignments={"flat": "scalar", "left": "fermion", "right": "fermion"},
    ... )
    >>> found = scan.test(EventSample.fill({"cos": 2 * rng.power(2, 200) - 1}))
    >>> found["scalar"].excluded, found["fermion"].excluded, found["fermion"].template
    (True, False, 'right')
    """

    def __init__(
        self,
        templates: Mapping[str, EventSample],
        observables: Sequence[str] | None = None,
        *,
        assignments: Mapping[str, str] | None = None,
        backgrounds: Mapping[str, Background] | None = None,
        variations: Mapping[str, Variation] | None = None,
        pseudo_experiments: int = 10_000,
        seed: int = 0,
    ) -> None:
        given = expectation(templates, backgrounds or {}, variations or {})
        self._comparison = Comparison(given, observables, _AXES, pseudo_experiments, seed)
        self._checks = [weights_check({name: t.weights for name, t in templates.items()})]
        self._power = self._comparison.power(systematic=bool(variations))
        self._members: dict[str, list[int]] = {}
        for index, name in enumerate(templates):
            self._members.setdefault((assignments or {}).get(name, name), []).append(index)

    def test(self, data: EventSample) -> dict[str, ScanEntry]:
        """The result for each assignment, from the highest p-value to the lowest.

        Raises
        ------
        InputError
            With fewer than 20 effective events, whose mean score is not yet Gaussian.
        """
        if (events := effective_events(data.weights)) < MIN_EVENTS_FOR_FIT:
            raise InputError(
                f"The data has {events:.0f} effective events with a solution, and a scan needs "
                f"{MIN_EVENTS_FOR_FIT}. Give more, or test two hypotheses against each other."
            )
        comparison = self._comparison
        names, scored = comparison.names, comparison.scored(data)
        p_values = [comparison.p_value(scored.scores, name) for name in names]
        differences = [comparison.difference(scored.scores, name) for name in names]
        # The distance from the data orders the templates whose p-values are all at the bound.
        order = [(-p, d.values @ d.values) for p, d in zip(p_values, differences, strict=True)]
        best = {key: min(members, key=order.__getitem__) for key, members in self._members.items()}
        sigmas = comparison.variances(np.array([d.covariance for d in differences])) ** -0.5
        ranked = sorted(best.items(), key=lambda item: order[item[1]])
        fits = {index: comparison.goodness_of_fit(scored, names[index]) for _, index in ranked}
        any_fits = any(p_values[i] >= MISMATCH and not fit < MISMATCH for i, fit in fits.items())
        closest = names[max(fits, key=fits.__getitem__)]
        checks = (fit_check(comparison, scored, closest, fits=any_fits), *self._checks)
        return {
            key: ScanEntry(
                names[index],
                p_values[index],
                fits[index],
                {other: float(sigmas[index, i]) for other, i in best.items() if other != key},
                checks,
            )
            for key, index in ranked
        }

    def events_needed(self, confidence: float = 0.95) -> dict[tuple[str, str], float]:
        """The accepted events that tell each two assignments apart, at their closest chiralities.

        For templates that lie ``d`` standard deviations of one event apart, the true one is
        preferred with the probability `confidence` from ``N = (2 z / d)^2`` events on, where ``z``
        is the Gaussian quantile of `confidence`. Backgrounds and variations count. The number is
        infinite where these errors are too large, or the templates differ by under two of theirs.
        """
        needed = {}
        for (one, rows), (other, columns) in itertools.combinations(self._members.items(), 2):
            events = self._power.between(rows, columns).events_needed(confidence).value
            needed[one, other] = needed[other, one] = events
        return needed
