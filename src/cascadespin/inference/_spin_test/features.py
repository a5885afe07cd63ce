"""The inputs of the discriminant: polynomials of the observables, averaged over each event."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import sparse

from cascadespin.events import Floats, Ints
from cascadespin.inference._spin_test.hypotheses import Expectation
from cascadespin.inference._sums.event_sample import EventSample

FOLDS = 10
_DEGREE = 5
#: Products grow as the square of their number, so only the first observables enter them.
_PAIRED = 6
_KNOTS = 65
_BLOCK = 2048
_COPIES = 5

Singles = NDArray[np.float32]


@dataclass(frozen=True)
class Basis:
    """Legendre polynomials of each observable's rank, and products of those of two observables.

    The rank is the observable's cumulative distribution in the templates, scaled to [-1, 1], as in
    Neyman's smooth test (Skand. Aktuarietidskr. 20 (1937) 149). It is bounded, so no outlier
    dominates, and it has no unit. Where an observable is NaN its polynomials are 0, so the mean of
    the one of degree 0 is the share of solutions to which the observable applies.

    Attributes
    ----------
    knots : tuple of pairs of arrays
        For each observable, some of its values and their ranks, between which to interpolate.
    """

    knots: tuple[tuple[Floats, Floats], ...]

    @classmethod
    def of(cls, templates: Sequence[EventSample]) -> Basis:
        """The basis for these templates. It does not depend on which of them is which."""
        knots = []
        for column in np.concatenate([template.values[:20_000] for template in templates]).T:
            known = column[np.isfinite(column)].astype(np.float64)
            quantiles = np.quantile(known if len(known) else [0.0], np.linspace(0, 1, _KNOTS))
            values, group = np.unique(quantiles, return_inverse=True)
            knots.append(
                (values, np.bincount(group, np.linspace(-1, 1, _KNOTS)) / np.bincount(group))
            )
        return cls(tuple(knots))

    @cached_property
    def terms(self) -> list[tuple[tuple[int, int], ...]]:
        """Each feature as its factors, (observable, degree): first all those with one factor."""
        observables = range(len(self.knots))
        return [((i, degree),) for i in observables for degree in range(_DEGREE + 1)] + [
            ((i, a), (j, b))
            for i, j in itertools.combinations(observables[:_PAIRED], 2)
            for a, b in itertools.product((1, 2), repeat=2)
        ]

    @property
    def complexity(self) -> Floats:
        """The squared significance that each feature needs to enter the discriminant.

        It is the total degree, plus 1 for a product, plus ``2 ln(n)`` for the n-th observable:
        the more features come before it, the likelier it is that one stands out by chance.
        """
        degrees = [max(1, sum(degree for _, degree in term)) + len(term) - 1 for term in self.terms]
        return np.asarray(degrees + 2 * np.log([term[-1][0] + 1 for term in self.terms]))

    def features(self, sample: EventSample) -> Singles:
        """The basis averaged over each event's solutions, shape (events, features)."""
        result = np.empty((len(sample), len(self.terms)), np.float32)
        offsets = np.concatenate([[0], np.cumsum(sample.counts)])
        for start in range(0, len(sample), _BLOCK):
            edges = offsets[start : start + _BLOCK + 1]
            rows = slice(edges[0], edges[-1])
            average = sparse.csr_array(
                (sample.shares[rows], np.arange(edges[-1] - edges[0]), edges - edges[0])
            )
            result[start : start + _BLOCK] = average @ self._at(sample.values[rows]).T
        return result

    def _at(self, values: Singles) -> Singles:
        """The basis at each solution, shape (features, solutions)."""
        table = np.empty((len(self.terms), len(values)), np.float32)
        width = _DEGREE + 1
        unit_variance = np.sqrt(2 * np.arange(width, dtype=np.float32) + 1)[:, None]
        for i, (column, knots) in enumerate(zip(values.T, self.knots, strict=True)):
            known = ~np.isnan(column)
            rank = np.interp(np.where(known, column, 0), *knots).astype(np.float32)
            polynomials = legendre.legvander(rank, _DEGREE).T
            table[i * width : (i + 1) * width] = polynomials * unit_variance * known
        for row, term in zip(table, self.terms, strict=True):
            if len(term) == 2:
                (i, a), (j, b) = term
                np.multiply(table[i * width + a], table[j * width + b], out=row)
        return table


@dataclass(frozen=True)
class Features:
    """One sample in a basis: values (events, features), and each event's weight and fold."""

    values: Singles
    weights: Floats
    folds: Ints

    @classmethod
    def of(cls, sample: EventSample, basis: Basis) -> Features:
        """Evaluate a sample that is sorted by its keys. An event's key decides its fold."""
        # Copies of an event must share a fold. But a discrete observable makes many events equal,
        # so a long run of equal keys is spread over the folds.
        repeats = np.arange(len(sample)) - np.searchsorted(sample.keys, sample.keys)
        folds = ((sample.keys % FOLDS).astype(np.int64) + repeats // _COPIES) % FOLDS
        return cls(basis.features(sample), sample.weights, folds)


def mixed(samples: Expectation[Floats], hypothesis: str) -> Floats:
    """The mean of a quantity over a hypothesis and the backgrounds, in their expected shares."""
    shares = samples.mixture(hypothesis)
    return np.asarray(sum(share * samples.nominal[name] for name, share in shares.items()))


def systematic_covariance(means: Expectation[Floats], hypothesis: str) -> Floats:
    """The covariance that the nuisance parameters give the expected means.

    A nuisance parameter ``a`` is a unit Gaussian that moves the means by ``u a + v a^2``, the
    parabola through its up and down templates. It adds ``u u^T + 3 v v^T``, since ``<a^4> = 3``.
    """
    shares = means.mixture(hypothesis)
    shifts = [np.zeros_like(means.nominal[hypothesis])]
    for name, background in means.backgrounds.items():
        contrast = means.nominal[name] - means.nominal[hypothesis]
        shifts.append(background.error * background.fraction * contrast)
    for variation in means.variations:
        slope, curvature = np.zeros((2, len(shifts[0])))
        for name, share in shares.items():
            sides = means.sides(variation, name)
            for side, mean in sides.items():
                change = share * (mean - means.nominal[name]) / len(sides)
                slope += side * change
                curvature += change * (len(sides) == 2)
        shifts += [slope, np.sqrt(3) * curvature]
    return np.transpose(shifts) @ np.array(shifts)
