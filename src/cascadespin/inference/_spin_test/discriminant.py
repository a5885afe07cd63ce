"""The event-level discriminant between hypotheses, and its bins."""

from __future__ import annotations

from dataclasses import dataclass

import hist
import numpy as np

from cascadespin.events import Floats, Ints
from cascadespin.inference._spin_test.features import (
    FOLDS,
    Features,
    mixed,
    systematic_covariance,
)
from cascadespin.inference._spin_test.hypotheses import Expectation
from cascadespin.inference._sums.distribution import Distribution
from cascadespin.inference._sums.effective import effective_events

#: Bins along each axis of a discriminant with one, two and three axes.
_BINS = (16, 6, 4)
_EVENTS_A_BIN = 25
#: The data size at which the discriminant weighs statistical against systematic errors.
_DESIGN_EVENTS = 1000


@dataclass(frozen=True)
class Discriminant:
    """A score for each event that separates the hypotheses, and the bins of that score.

    The score is Fisher's linear discriminant of the features ``x`` (Fisher, Ann. Eugenics 7 (1936)
    179), with a ridge penalty::

        s_h(x) = (m_h - m)^T (S + penalty + N V)^-1 (x - m)

    Here ``m_h`` is the mean of ``x`` under the hypothesis ``h``, and ``m`` and ``S`` are its mean
    and covariance over all hypotheses. ``V`` is the systematic covariance of the means, so the
    score avoids what is badly known, as far as suits ``N = 1000`` events. For small differences,
    ``s_h`` is the log-likelihood ratio of ``h`` to the average hypothesis. Up to three principal
    components of the ``s_h`` are kept, and are called the axes.

    The score is cross-fitted: the events are split into ten folds, and each fold is scored with
    coefficients learnt from the other nine. No event is thus scored by a discriminant that was
    trained on it, and all template events can fill the bins.

    Attributes
    ----------
    coefficients : array, shape (folds, features, axes)
    offsets : array, shape (folds, axes)
        The score is ``x @ coefficients - offsets``.
    cuts : array, shape (axes, bins an axis - 1)
        The inner edges of the bins, which hold equal shares of the pooled templates.
    centres : array, shape (bins, axes)
        The mean score in each bin.
    directions : array, shape (hypotheses, axes)
        The score times row ``h`` is ``s_h``.
    noise : float
        The share of the score's variance that is due to the finite templates, from a jackknife
        over the folds.
    """

    coefficients: Floats
    offsets: Floats
    cuts: Floats
    centres: Floats
    directions: Floats
    noise: float

    @classmethod
    def train(cls, samples: Expectation[Features], complexity: Floats) -> Discriminant:
        """Learn the scores from the templates, then place the bins."""
        templates = [samples.nominal[name] for name in samples.hypotheses]
        coefficients, offsets, directions, noise = _coefficients(samples, complexity)
        scores = np.concatenate([_scores(t, coefficients, offsets) for t in templates])
        weights = np.concatenate([abs(t.weights) / abs(t.weights).sum() for t in templates])
        per_axis = _BINS[scores.shape[1] - 1]
        room = min(effective_events(t.weights) for t in templates) / _EVENTS_A_BIN
        per_axis = int(np.clip(room ** (1 / scores.shape[1]), 2, per_axis))
        levels = np.arange(1, per_axis) / per_axis
        cuts = np.quantile(scores, levels, axis=0, weights=weights, method="inverted_cdf").T
        bins, size = _bins(scores, cuts), per_axis ** scores.shape[1]
        sums = np.transpose([np.bincount(bins, weights * axis, size) for axis in scores.T])
        totals = np.bincount(bins, weights, size)
        centres = sums / np.maximum(totals, 1e-300)[:, None]
        return cls(coefficients, offsets, cuts, centres, directions, noise)

    def histogram(self, sample: Features) -> Distribution:
        """Events by bin. With two hypotheses, low bins favour the first."""
        size = len(self.centres)
        axis = hist.axis.Regular(size, 0, size, name="discriminant", label="Discriminant bin")
        bins = _bins(_scores(sample, self.coefficients, self.offsets), self.cuts)
        return Distribution.fill(axis, bins + 0.5, sample.weights)

    def p_value(self, hypothesis: int, observed: Floats, trials: Floats) -> float:
        """The share of pseudo-experiments that favour an alternative as strongly as the data does.

        The test statistic is the learnt log-likelihood ratio of an alternative to this hypothesis,
        in units of its standard deviation, for the alternative that makes it largest. A ratio taken
        from the binned templates would share their fluctuations, and reject the true hypothesis
        too often.

        Parameters
        ----------
        hypothesis : int
        observed, trials : arrays, shapes (bins,) and (trials, bins)
            Each bin's share of the data, or of a pseudo-experiment, less the expected share.
        """
        others = np.delete(self.directions, hypothesis, axis=0) - self.directions[hypothesis]
        ratios = np.vstack([observed, trials]) @ self.centres @ others.T
        leaning = (ratios / (ratios[1:].std(axis=0) + 1e-12 * self.centres.std() + 1e-300)).max(
            axis=1
        )
        return float(np.mean(leaning >= leaning[0] - 1e-6))


def _scores(sample: Features, coefficients: Floats, offsets: Floats) -> Floats:
    scores = np.empty((len(sample.weights), offsets.shape[1]))
    for fold in range(FOLDS):
        inside = sample.folds == fold
        scores[inside] = sample.values[inside] @ coefficients[fold] - offsets[fold]
    return scores


def _bins(scores: Floats, cuts: Floats) -> Ints:
    indices = [np.searchsorted(edges, axis) for edges, axis in zip(cuts, scores.T, strict=True)]
    return np.asarray(np.ravel_multi_index(indices, (cuts.shape[1] + 1,) * len(cuts)))


def _coefficients(
    samples: Expectation[Features], complexity: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """The fields `coefficients`, `offsets`, `directions` and `noise` of a `Discriminant`."""
    names = samples.hypotheses
    variance = float(np.mean([1 / effective_events(samples.nominal[h].weights) for h in names]))
    means_by_fold = samples.map(_means_without_each_fold)
    squares = Expectation(samples.nominal, {}, samples.backgrounds).map(_squares_without_each_fold)
    pooled_squares = np.mean([mixed(squares, name) for name in names], axis=0)
    coefficients, centres = [], []
    for fold in range(FOLDS):
        means = means_by_fold.map(lambda array, fold=fold: array[fold])  # type: ignore[misc]
        expected = np.array([mixed(means, name) for name in names])
        centre = expected.mean(axis=0)
        contrasts = (expected - centre).T
        covariance = _positive(pooled_squares[fold] - np.outer(centre, centre))
        penalty = _penalty(covariance, contrasts, variance, complexity)
        systematic = np.mean([systematic_covariance(means, name) for name in names], axis=0)
        total = covariance + np.diag(penalty) + _DESIGN_EVENTS * systematic
        coefficients.append(np.linalg.solve(total, contrasts))
        centres.append(centre)
    stacked = np.array(coefficients)
    gram = np.mean(stacked.mT @ covariance @ stacked, axis=0)
    scatter = stacked - stacked.mean(axis=0)
    jackknife = (FOLDS - 1) * np.trace(np.mean(scatter.mT @ covariance @ scatter, axis=0))
    axes = np.linalg.eigh(gram).eigenvectors[:, ::-1][:, : min(len(names) - 1, len(_BINS))]
    axes = axes * np.where(axes[0] > 0, -1, 1)
    stacked = stacked @ axes
    noise = min(1.0, float(jackknife / max(np.trace(gram), 1e-300)))
    return stacked, np.einsum("fi,fia->fa", centres, stacked), axes, noise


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
    outside = (sample.folds != np.arange(FOLDS)[:, None]) * sample.weights
    return np.asarray(
        (outside / outside.sum(axis=1, keepdims=True)).astype("f4") @ sample.values, "f8"
    )


def _squares_without_each_fold(sample: Features) -> Floats:
    """The mean products of features, shape (folds, features, features)."""
    sums = np.empty((FOLDS, sample.values.shape[1], sample.values.shape[1]))
    weights = sample.weights / sample.weights.sum()
    for fold in range(FOLDS):
        inside = sample.folds == fold
        values = sample.values[inside]
        sums[fold] = (values.T * weights[inside].astype("f4")) @ values
    totals = np.bincount(sample.folds, weights, FOLDS)
    return np.asarray((sums.sum(axis=0) - sums) / (1 - totals)[:, None, None])


def _positive(covariance: Floats) -> Floats:
    """A covariance without the negative eigenvalues that negative weights can give it."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * abs(values)) @ vectors.T)
