"""The inputs of the discriminant: polynomials of the observables, averaged over each event."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cascadespin._random import scramble
from cascadespin.events import Floats, Ints
from cascadespin.inference._spin_test.hypotheses import Expectation
from cascadespin.inference._sums.event_sample import EventSample, content_keys
from cascadespin.kinematics import legendre

FOLDS = 10
_DEGREE = 5
#: Products grow as the square of their number, so only the first observables enter them.
_PAIRED = 6
_KNOTS = 65
#: Events whose polynomials are computed at once: few enough to stay in the processor's cache.
_BLOCK = 512
#: Solutions of a template that fix the ranks. Those of the smallest keys are taken.
_RANKED = 20_000
#: Up to this many equal events count as copies of one.
_COPIES = 5

Singles = NDArray[np.float32]
Events = TypeVar("Events", EventSample, "Features")
T = TypeVar("T")


@dataclass(frozen=True)
class Basis:
    """Legendre polynomials of each observable's rank, and products of those of two observables.

    The rank is the observable's cumulative distribution in the templates, scaled to [-1, 1], as in
    Neyman's smooth test (Skand. Aktuarietidskr. 20 (1937) 149). It is bounded, so no outlier
    dominates, and it has no unit. Where an observable is NaN its polynomials are 0, so the mean of
    the one of degree 0 is the share of solutions to which the observable applies.

    Attributes
    ----------
    observables : tuple of str
    knots : tuple of pairs of arrays
        For each observable, some of its values and their ranks, between which to interpolate.
    """

    observables: tuple[str, ...]
    knots: tuple[tuple[Floats, Floats], ...]

    @classmethod
    def of(cls, templates: Iterable[EventSample], observables: Sequence[str]) -> Basis:
        """The basis for these templates. It does not depend on their order or their weights."""
        tables = [t[np.argsort(t.keys)].select(observables).values for t in distinct(templates)]
        knots = []
        for column in np.concatenate([table[:_RANKED] for table in tables]).T:
            known = np.sort(column[np.isfinite(column)]).astype(np.float64)
            quantiles = np.quantile(known if len(known) else [0.0], np.linspace(0, 1, _KNOTS))
            values, group = np.unique(quantiles, return_inverse=True)
            ranks = np.bincount(group, np.linspace(-1, 1, _KNOTS)) / np.bincount(group)
            knots.append((values, ranks))
        return cls(tuple(observables), tuple(knots))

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

    def features(self, sample: EventSample) -> Features:
        """The basis averaged over each event's solutions."""
        sample = sample.select(self.observables)
        ranks = np.empty(sample.values.shape[::-1], np.float32)
        for row, column, knots in zip(ranks, sample.values.T, self.knots, strict=True):
            row[:] = np.where(np.isnan(column), np.nan, np.interp(column, *knots))
        values = np.empty((len(sample), len(self.terms)), np.float32)
        offsets = np.concatenate([[0], np.cumsum(sample.counts)])
        for start in range(0, len(sample), _BLOCK):
            edges = offsets[start : start + _BLOCK + 1]
            rows = slice(edges[0], edges[-1])
            average = sparse.csr_array(
                (sample.shares[rows], np.arange(edges[-1] - edges[0]), edges - edges[0])
            )
            values[start : start + _BLOCK] = average @ self._at(ranks[:, rows]).T
        return Features.in_folds(values, sample)

    def _at(self, ranks: Singles) -> Singles:
        """The basis at ranks of shape (observables, solutions), as (features, solutions)."""
        table = np.empty((len(self.terms), ranks.shape[1]), np.float32)
        single = len(ranks) * (_DEGREE + 1)
        powers = table[:single].reshape(len(ranks), _DEGREE + 1, -1).transpose(1, 0, 2)
        known = ~np.isnan(ranks)
        for degree, values in enumerate(legendre(np.where(known, ranks, 0), _DEGREE)):
            powers[degree] = values * known * (2 * degree + 1) ** 0.5
        for row, ((i, a), (j, b)) in zip(table[single:], self.terms[single:], strict=True):
            np.multiply(powers[a, i], powers[b, j], out=row)
        return table

    def of_all(self, samples: Expectation[EventSample]) -> Expectation[Features]:
        """The features of every sample. Weightings of the same events share one evaluation."""
        features = once(self.features)
        return samples.map(lambda s: replace(features(s), weights=s.weights[features(s).order]))


def distinct(samples: Iterable[Events]) -> list[Events]:
    """The first of each set of samples that are weightings of the same events."""
    found: list[Events] = []
    for sample in samples:
        if not any(sample.values is other.values for other in found):
            found.append(sample)
    return found


def once(convert: Callable[..., T]) -> Callable[..., T]:
    """A function of samples that does its work only once for all weightings of the same events."""
    done: list[tuple[list[Any], T]] = []

    def shared(*samples: EventSample | Features) -> T:
        tables = [sample.values for sample in samples]
        for known, result in done:
            if all(map(operator.is_, tables, known)):
                return result
        done.append((tables, convert(*samples)))
        return done[-1][1]

    return shared


@dataclass(frozen=True, eq=False)
class Features:
    """Some numbers for each event of a sample, such as the basis or the score.

    The events are sorted by fold, which follows from their key in the `EventSample`. So it depends
    neither on the order of a file nor on the last bits of what is reconstructed, and a varied copy
    of an event keeps its fold. A hash of the observables finds the events that two samples share.

    Attributes
    ----------
    values : array, shape (events, n)
    weights, keys, order : arrays, shape (events,)
        Each event's weight, hash, and position in its `EventSample`.
    folds : tuple of slice
    identifiable : array of int
        The events whose hash no other has. A discrete observable leaves few.
    """

    values: NDArray[np.floating[Any]]
    weights: Floats
    keys: NDArray[np.uint64]
    order: Ints
    folds: tuple[slice, ...]
    identifiable: Ints

    @classmethod
    def in_folds(cls, values: Singles, sample: EventSample) -> Features:
        """Sort the `values` of a sample's events into folds."""
        order = np.lexsort((sample.weights, sample.keys))
        keys = sample.keys[order]
        # Copies of an event must share a fold. But a discrete observable makes many events equal,
        # so a long run of equal keys is spread over the folds.
        copy = np.arange(len(keys)) - np.searchsorted(keys, keys)
        fold = ((scramble(keys) % FOLDS).astype(np.int64) + copy // _COPIES) % FOLDS
        edges = np.searchsorted(np.sort(fold), np.arange(FOLDS + 1))
        order, folds = order[np.argsort(fold, kind="stable")], map(slice, edges[:-1], edges[1:])
        hashes = content_keys(sample.values, sample.counts)[order]
        _, first, copies = np.unique(hashes, return_index=True, return_counts=True)
        weights = sample.weights[order]
        return cls(values[order], weights, hashes, order, tuple(folds), first[copies == 1])

    @cached_property
    def shares(self) -> Floats:
        """The weights over their sum."""
        return np.asarray(self.weights / self.weights.sum())

    @cached_property
    def mean(self) -> Floats:
        """The weighted mean of the values, shape (n,)."""
        return np.asarray(self.shares.astype(self.values.dtype) @ self.values, np.float64)

    @cached_property
    def variance(self) -> Floats:
        """The covariance of `mean`, shape (n, n)."""
        return self.covariance(self)

    @cached_property
    def square(self) -> Floats:
        """The weighted mean of the values' products, shape (n, n)."""
        return np.asarray(self.values.T * self.shares @ self.values)

    def overlap(self, other: Features) -> tuple[Ints, Ints]:
        """The positions, here and there, of the events that are in both samples."""
        if self.keys is other.keys:
            return (np.arange(len(self.keys)),) * 2
        mine, theirs = self.identifiable, other.identifiable
        _, here, there = np.intersect1d(self.keys[mine], other.keys[theirs], True, True)
        return mine[here], theirs[there]

    def shares_events(self, other: Features) -> bool:
        """Whether over 5% of the events are in another sample. A few equal hashes are chance."""
        return len(self.overlap(other)[0]) > 0.05 * len(self.keys)

    def covariance(self, other: Features) -> Floats:
        """The covariance of this sample's `mean` with another's, or with itself; shape (n, n).

        It is ``sum(u u'^T)`` over the events in both, where ``u = w (x - mean) / sum(w)`` is an
        event's influence on the mean (the delta method for a ratio of sums).
        """
        mine, theirs = (
            (sample.values[rows] - sample.mean) * sample.shares[rows, None]
            for sample, rows in zip((self, other), self.overlap(other), strict=True)
        )
        return np.asarray(mine.T @ theirs)


def transformed(
    samples: Expectation[Features], convert: Callable[[Features], Floats]
) -> Expectation[Features]:
    """The samples with other values, computed once for all weightings of the same events."""
    values = once(convert)
    return samples.map(lambda sample: replace(sample, values=values(sample)))


def difference_variances(samples: Sequence[Features]) -> Floats:
    """For each two samples, the variance of the difference of their means of a unit Gaussian.

    It is ``sum((w / sum(w) - w' / sum(w'))^2)`` over events: ``1/n + 1/n'`` for independent
    samples, and less for two weightings of the same events.
    """
    products = np.empty((len(samples), len(samples)))
    for (i, one), (j, other) in itertools.combinations_with_replacement(enumerate(samples), 2):
        here, there = one.overlap(other)
        products[i, j] = products[j, i] = one.shares[here] @ other.shares[there]
    own = np.diag(products)
    return np.asarray(np.maximum(own[:, None] + own - 2 * products, 0))


def mixed(samples: Expectation[Floats], hypothesis: str) -> Floats:
    """The mean of a quantity over a hypothesis and the backgrounds, in their expected shares."""
    shares = samples.mixture(hypothesis)
    return np.asarray(sum(share * samples.nominal[name] for name, share in shares.items()))


def systematic_covariances(means: Expectation[Floats], hypothesis: str) -> dict[str, Floats]:
    """The covariance that each nuisance parameter gives the expected means.

    A nuisance parameter ``a`` is a unit Gaussian that moves the means by ``u a + v |a|``, as
    HistFactory interpolates between its up and down templates. It adds ``u u^T + v v^T``.
    The signal's rate is free, so more background means as much less signal.
    """
    signal, found = means.nominal[hypothesis], {}
    for name, background in means.backgrounds.items():
        if background.error:
            shift = background.error * background.fraction * (means.nominal[name] - signal)
            found[f"{name}_normalisation"] = np.outer(shift, shift)
    for variation in means.variations:
        slope, curvature = np.zeros((2, len(signal)))
        for name, share in means.mixture(hypothesis).items():
            sides = means.sides(variation, name)
            for side, mean in sides.items():
                rate = means.rates[variation, name, side] if means.is_absolute(name) else 1
                change = rate * (mean - signal) - (means.nominal[name] - signal)
                slope += side * share * change / len(sides)
                curvature += share * change / 2 * (len(sides) == 2)
        found[variation] = np.outer(slope, slope) + np.outer(curvature, curvature)
    return found
