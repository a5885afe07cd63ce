"""The event-level discriminant between hypotheses."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._spin_test.features import (
    FOLDS,
    Features,
    difference_variances,
    distinct,
    mixed,
    systematic_covariances,
)
from cascadespin.inference._spin_test.hypotheses import Expectation

#: The data size at which the discriminant weighs statistical against systematic errors.
_DESIGN_EVENTS = 1000


@dataclass(frozen=True)
class Discriminant:
    """A score for each event that separates the hypotheses.

    The score is Fisher's linear discriminant of the features ``x`` (Fisher, Ann. Eugenics 7 (1936)
    179), with a ridge penalty::

        s_h(x) = (m_h - m)^T (S + penalty + N V)^-1 (x - m)

    Here ``m_h`` is the mean of ``x`` under the hypothesis ``h``, and ``m`` and ``S`` are its mean
    and covariance over all hypotheses. ``V`` is the systematic covariance of the means, so the
    score avoids what is badly known, as far as suits ``N = 1000`` events. For small differences,
    ``s_h`` is the log-likelihood ratio of ``h`` to the average hypothesis. The leading principal
    components of the ``s_h`` are kept, and are called the axes.

    The score is cross-fitted: the events are split into ten folds, and each fold is scored with
    coefficients learnt from the other nine. No event is thus scored by a discriminant that was
    trained on it, and all template events can fill the bins.

    Attributes
    ----------
    coefficients : array, shape (folds, features, axes)
    offsets : array, shape (folds, axes)
        The score is ``x @ coefficients - offsets``.
    directions : array, shape (hypotheses, axes)
        The score times row ``h`` is ``s_h``.
    noise : float
        The share of the score's variance that is due to the finite templates, from a jackknife
        over the folds.
    """

    coefficients: Floats
    offsets: Floats
    directions: Floats
    noise: float

    @classmethod
    def train(cls, samples: Expectation[Features], complexity: Floats, axes: int) -> Discriminant:
        """Learn a score of up to so many `axes`. `complexity` is that of the `Basis`."""
        names = samples.hypotheses
        pairs = difference_variances([samples.nominal[name] for name in names])
        variance = pairs.sum() / (2 * len(names) * (len(names) - 1))
        means_by_fold, covariances = samples.map(_means_without_each_fold), _pooled(samples)
        coefficients, centres = [], []
        for fold in range(FOLDS):
            means = means_by_fold.map(lambda array, fold=fold: array[fold])  # type: ignore[misc]
            expected = np.array([mixed(means, name) for name in names])
            centre = expected.mean(axis=0)
            contrasts = (expected - centre).T
            covariance = covariances[fold]
            if any(sample.weights.min() < 0 for sample in samples.nominal.values()):
                covariance = _positive(covariance)
            penalty = _penalty(covariance, contrasts, variance, complexity)
            systematic = sum(sum(systematic_covariances(means, name).values()) for name in names)
            total = covariance + np.diag(penalty) + _DESIGN_EVENTS * systematic / len(names)
            coefficients.append(np.linalg.solve(total, contrasts))
            centres.append(centre)
        stacked = np.array(coefficients)
        gram = np.mean(stacked.mT @ covariance @ stacked, axis=0)
        scatter = stacked - stacked.mean(axis=0)
        jackknife = (FOLDS - 1) * np.trace(np.mean(scatter.mT @ covariance @ scatter, axis=0))
        directions = np.linalg.eigh(gram).eigenvectors[:, ::-1][:, : min(len(names) - 1, axes)]
        directions = directions * np.where(directions[0] > 0, -1, 1)
        stacked = stacked @ directions
        noise = min(1.0, float(jackknife / max(np.trace(gram), 1e-300)))
        return cls(stacked, np.einsum("fi,fia->fa", centres, stacked), directions, noise)

    def __call__(self, sample: Features) -> Floats:
        """The score of each event, shape (events, axes)."""
        by_fold = zip(sample.folds, self.coefficients.astype("f4"), self.offsets, strict=True)
        return np.concatenate([sample.values[rows] @ c - offset for rows, c, offset in by_fold])


def _penalty(covariance: Floats, contrasts: Floats, variance: float, complexity: Floats) -> Floats:
    """The ridge penalty of each feature, by automatic relevance determination.

    The iteration is MacKay's (Neural Computation 4 (1992) 415), as used by Tipping (JMLR 1 (2001)
    211): ``penalty_i = complexity_i variance g_i / b_i^2``. Here ``b`` are the coefficients,
    ``g_i`` is the fraction of ``b_i`` that the templates determine, and `variance` is that of a
    template's mean. A feature that separates the templates by ``z`` standard errors is thereby
    shrunk by ``1 - complexity / z^2``, and nearly removed if that is negative. Small templates
    thus get a simple discriminant, and large ones a detailed one.
    """
    penalty, ceiling = complexity.copy(), 10 * complexity**2
    for _ in range(15):
        inverse = np.linalg.inv(covariance + np.diag(penalty))
        determined = np.maximum(1 - penalty * np.diag(inverse), 1e-9)
        size = ((inverse @ contrasts) ** 2).sum(axis=1) / (contrasts.shape[1] - 1)
        penalty = np.clip(complexity * variance * determined / (size + 1e-30), 1e-4, ceiling)
    return penalty


def _means_without_each_fold(sample: Features) -> Floats:
    """The mean of the features over all folds but one, shape (folds, features)."""
    sums = [sample.shares[rows].astype("f4") @ sample.values[rows] for rows in sample.folds]
    return _without_each(np.array(sums, np.float64), sample)


def _pooled(samples: Expectation[Features]) -> Floats:
    """The covariance of the features over all hypotheses, shape (folds, features, features).

    As for the means, each fold is left out in turn. Weightings of the same events are pooled
    first, so that many hypotheses cost no more than one. The mean must be the pool's own too: with
    any other, the matrix has negative eigenvalues along features that are nearly constant.
    """
    parts = [
        (samples.nominal[name], share)
        for hypothesis in samples.hypotheses
        for name, share in samples.mixture(hypothesis).items()
    ]
    square, mean = np.zeros(()), np.zeros(())
    for events in distinct(samples.nominal.values()):
        weights = sum(share * part.shares for part, share in parts if part.values is events.values)
        pool = replace(events, weights=np.asarray(weights))
        x, shares = pool.values, pool.shares.astype("f4")
        sums = np.array([x[rows].T * shares[rows] @ x[rows] for rows in pool.folds], np.float64)
        weight = pool.weights.sum() / len(samples.hypotheses)
        square = square + weight * _without_each(sums, pool)
        mean = mean + weight * _means_without_each_fold(pool)
    return square - mean[:, :, None] * mean[:, None]


def _without_each(sums: Floats, sample: Features) -> Floats:
    """From each fold's part of a mean, the means without that fold."""
    left = np.array([1 - sample.shares[rows].sum() for rows in sample.folds])
    return np.asarray(((sums.sum(axis=0) - sums).T / left).T)


def _positive(covariance: Floats) -> Floats:
    """A covariance without the negative eigenvalues that negative weights can give it."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * abs(values)) @ vectors.T)
