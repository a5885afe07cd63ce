"""Share the error of each event's missing pT among its particles and its radiation.

A particle whose objects fall short of its pT by d adds ``a d + b pT`` to the error, with the
variance ``(c d)^2 + (e pT)^2`` along its direction. These four depend on its kind and its
fate. The rest of the event adds a multiple of the recoil, and an isotropic variance that is linear
in the pT of the radiation. After these are fitted, each share is drawn from its Gaussian
distribution given the event's total (Hoffman and Ribak, Astrophys. J. 380 (1991) L5). So the shares
add up to the error that was found, and keep its tails.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from cascadespin.analysis._calibration.matching import Matched
from cascadespin.detector._record import LIGHT, WHOLE_TAU, sums
from cascadespin.events import Floats

_KINDS = WHOLE_TAU + 1
_FATES = 5  # seen as itself; as something else; lost centrally; lost forward; merged
_CENTRAL, _JET = 2.5, 0.6
_ROUNDS = 4
_FLOOR = 1.0  # GeV^2, which keeps every covariance invertible


class Shares(NamedTuple):
    """The errors in px and py that are put down to each particle (2, n) and event (2, events).

    `slopes` has the coefficient a for each kind of particle, if seen.
    """

    particles: Floats
    events: Floats
    slopes: Floats


def share_out(matched: Matched, rng: np.random.Generator) -> Shares:
    """Fit the model by iterated least squares, and draw the shares."""
    true, size, error = matched.true, matched.record.size, matched.missing_error
    lack, direction = true.transverse - matched.measured, true.transverse / true.pt
    fate = np.select(
        [matched.main >= 0, matched.measured.any(axis=0), abs(true.eta) < _CENTRAL], [0, 1, 2], 3
    )
    # A particle that is lost inside another one's jet is a part of that jet.
    particle, jet, distance = true.pairs(matched.seen)
    inside = (fate[particle] >= 2) & (matched.seen.kind[jet] >= LIGHT) & (matched.owner[jet] >= 0)
    inside &= distance < _JET
    particle, first = np.unique(particle[inside], return_index=True)
    lack += sums(matched.owner[jet[inside][first]], lack[:, particle], len(fate))
    lack[:, particle], fate[particle] = 0, 4
    group = true.kind + _KINDS * fate
    outer = direction[[0, 0, 1]] * direction[[0, 1, 1]]
    sizes = np.array([(lack**2).sum(axis=0), true.pt**2])

    def by_group(columns: Floats) -> Floats:
        """From (quantities, particles) to (groups, quantities, events)."""
        summed = sums(group * size + true.event, columns, _FATES * _KINDS * size)
        return summed.reshape(len(columns), -1, size).swapaxes(0, 1)

    radiation = matched.radiation
    isotropic = np.array([np.ones(size), np.bincount(radiation.event, radiation.pt, size)])
    means = np.concatenate(
        [by_group(lack), by_group(true.transverse), matched.record.system[None, :2]]
    )
    variances = np.concatenate(
        [*(by_group(s * outer) for s in sizes), isotropic[:, None] * np.array([[1], [0], [1]])]
    )
    covariance = np.array([[1], [0], [1]]) * (100 + np.bincount(true.event, true.pt, size))
    for _ in range(_ROUNDS):
        weighted = np.array([solved(covariance, mean) for mean in means])
        normal = np.einsum("aie,bie->ab", weighted, means)
        slopes = np.linalg.solve(
            normal + np.eye(len(means)), np.einsum("aie,ie->a", weighted, error)
        )
        rest = error - np.tensordot(slopes, means, 1)
        strengths = fit_variances(rest, variances, covariance)
        strengths[-2] += _FLOOR
        covariance = np.tensordot(strengths, variances, 1)

    own = (strengths[:-2].reshape(2, -1)[:, group] * sizes).sum(axis=0)
    drawn = np.sqrt(own) * rng.normal(size=len(own))
    soft = np.sqrt(strengths[-2:] @ isotropic) * rng.normal(size=(2, size))
    pull = solved(covariance, rest - soft - sums(true.event, drawn * direction, size))
    along = drawn + own * (direction * pull[:, true.event]).sum(axis=0)
    a, b = slopes[:-1].reshape(2, -1)[:, group]
    particles = a * lack + b * true.transverse + along * direction
    return Shares(particles, error - sums(true.event, particles, size), slopes[:_KINDS])


def fit_variances(
    errors: Floats, terms: Floats, covariance: Floats, known: Floats | float = 0
) -> Floats:
    """The factors x >= 0 for which ``known + x . terms`` best fits the covariance of `errors`.

    Errors have the shape (2, events), and symmetric matrices (3, events): xx, xy and yy. It is one
    step of Fisher scoring for a Gaussian likelihood, from the estimate `covariance`.
    """
    xx, xy, yy = covariance
    slant, rest = xy / xx, yy - xy**2 / xx

    def whitened(matrix: Floats) -> Floats:
        a, b, c = matrix
        mixed = (b - slant * a) * np.sqrt(2 / (xx * rest))
        return np.concatenate([a / xx, mixed, (c - 2 * slant * b + slant**2 * a) / rest])

    # A rare error of over five standard deviations counts as five.
    length2 = (errors * solved(covariance, errors)).sum(axis=0)
    products = errors[[0, 0, 1]] * errors[[0, 1, 1]] / np.maximum(length2 / 25, 1)
    design = np.array([whitened(term) for term in terms]).T
    norms = np.linalg.norm(design, axis=0) + 1e-30
    return np.asarray(nnls(design / norms, whitened(products - known))[0] / norms)


def solved(covariance: Floats, vectors: Floats) -> Floats:
    """The inverse of each covariance (3, n) times each vector (2, n)."""
    (xx, xy, yy), (x, y) = covariance, vectors
    return np.asarray(np.array([yy * x - xy * y, xx * y - xy * x]) / (xx * yy - xy * xy))
