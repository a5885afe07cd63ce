"""How the power of a test grows with the number of events."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from cascadespin.errors import InputError
from cascadespin.events import Floats, Ints
from cascadespin.inference._sums.moments import Measurement

_SIZES = np.unique(np.round(np.geomspace(1, 1e6, 37)).astype(np.int64))


@dataclass(frozen=True, eq=False)
class Separation:
    """The expected power of a spin test.

    Attributes
    ----------
    events : array, shape (points,)
        Accepted events, background included.
    probability : array, shape (points,)
        How often the true hypothesis is preferred, averaged over the hypotheses.
    significance : array, shape (points,)
        The expected exclusion of the wrong one of the closest two, in standard deviations.
    events_needed : Measurement
        Where `probability` reaches `confidence`, with the error from the finite templates.
        It is infinite if no number of events suffices, or the templates do not differ.
    confidence : float
    """

    events: Ints
    probability: Floats
    significance: Floats
    events_needed: Measurement
    confidence: float


@dataclass(frozen=True, eq=False)
class Power:
    """How far apart each two hypotheses lie, in the Gaussian limit of the mean score.

    With ``n`` events they are ``Z = (a / n + b)^(-1/2)`` standard deviations apart, where ``a`` is
    `statistical` and ``b`` is `systematic`. The true one is then preferred with the probability
    ``Phi(Z / 2)``. Among more than two, the odds of the rivals are added up.

    Attributes
    ----------
    statistical, systematic : arrays, shape (hypotheses, hypotheses)
        The variance of the log-likelihood ratio over the squared gap between its two means: that
        of one event, and that which no number of events reduces.
    measured : array, shape (hypotheses, hypotheses)
        The number ``z`` of standard errors by which the templates differ. The events needed go as
        the inverse square of that difference, so their relative error is ``2 / z``.
    """

    statistical: Floats
    systematic: Floats
    measured: Floats

    def between(self, some: Iterable[int], others: Iterable[int]) -> Power:
        """The same for each of `some` hypotheses with each of the `others`, as flat lists."""
        rows, columns = np.transpose([p for p in itertools.product(some, others) if p[0] != p[1]])
        tables = self.statistical, self.systematic, self.measured
        return Power(*(table[rows, columns] for table in tables))

    def significances(self, events: float) -> Floats:
        """``Z`` of each two hypotheses, shape (hypotheses, hypotheses)."""
        return np.asarray((self.statistical / events + self.systematic) ** -0.5)

    def significance(self, events: float) -> float:
        """``Z`` of the closest two."""
        return float(_of_rivals(self.significances(events)).min()) if events > 0 else 0.0

    def probability(self, events: float) -> float:
        """How often the true hypothesis is preferred, averaged over the hypotheses."""
        wrong = ndtr(-_of_rivals(self.significances(events)) / 2)
        return float(np.mean(1 / (1 + (wrong / (1 - wrong)).sum(axis=1))))

    @property
    def template_significance(self) -> float:
        """``z`` of the closest two."""
        return float(_of_rivals(self.measured).min())

    def events_for(self, significance: float) -> float:
        """The events that set every two hypotheses so far apart; infinite if none do."""
        room = significance**-2 - _of_rivals(self.systematic)
        if room.min() <= 0 or self.template_significance < 2:
            return math.inf
        return max(1.0, float((_of_rivals(self.statistical) / room).max()))

    def events_needed(self, confidence: float) -> Measurement:
        """The events with which the true hypothesis is preferred with this probability."""
        if not 0.5 < confidence < 1:
            raise InputError(f"The confidence must lie between 0.5 and 1, not {confidence}.")
        events = self.events_for(2 * ndtri(confidence))
        if self.measured.shape[1:] > (2,) and self.template_significance >= 2:
            sizes = np.geomspace(1, 1e9, 1000)
            events = np.interp(confidence, [*map(self.probability, sizes)], sizes, right=math.inf)
        error = events * 2 / self.template_significance if events < math.inf else math.nan
        return Measurement(float(events), float(error))

    def separation(self, confidence: float) -> Separation:
        """The power at growing numbers of events, until the hypotheses are far apart."""
        right, apart = (np.array([*map(f, _SIZES)]) for f in (self.probability, self.significance))
        shown = slice(np.count_nonzero((apart <= 7) | (right <= confidence)) + 1)
        needed = self.events_needed(confidence)
        return Separation(_SIZES[shown], right[shown], apart[shown], needed, confidence)


def _of_rivals(table: Floats) -> Floats:
    """A square table without its diagonal, shape (hypotheses, hypotheses - 1).

    A flat list of pairs has no diagonal to lose.
    """
    if table.ndim == 1:
        return table
    return table[~np.eye(len(table), dtype=bool)].reshape(len(table), -1)
