"""Share the error of each event's missing pT among its particles and its radiation.

A particle's share is a sum of four vectors, each times a random factor: what its objects lack of
its pT, the part of that along its direction if it is a deficit or if it is an excess, and its pT.
A deficit along a jet is mostly missing, as when a neutrino took it. One across it is mostly
radiation that was seen elsewhere. The factors' means and variances depend on the particle's kind
and fate. The rest of the event adds a multiple of the recoil, and an isotropic variance that is
linear in the pT of the radiation.

After these are fitted, the shares are drawn given the event's total (Hoffman and Ribak,
Astrophys. J. 380 (1991) L5), so they add up to the error that was found. The factors follow
Student's t, by Gibbs sampling of their variances. A Gaussian would spread one rare, large error
over all the particles of its event, and so widen the core of the error in generated events.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from cascadespin.analysis._calibration.matching import Matched
from cascadespin.detector._record import LIGHT, WHOLE_TAU, sums
from cascadespin.events import Floats

_KINDS = WHOLE_TAU + 1
_CENTRAL, _JET = 2.5, 0.6
_ROUNDS = 4
_SWEEPS, _DEGREES = 20, 3  # of the Gibbs sampler, and of Student's t
_UNIT = np.array([[1.0], [0.0], [1.0]])
_FLOOR = 1.0  # GeV^2, which keeps every covariance invertible


class Shares(NamedTuple):
    """The errors in px and py that are put down to each particle (2, n) and event (2, events).

    `slopes` has, for each kind of particle that is seen, the part of its lack that is missing.
    """

    particles: Floats
    events: Floats
    slopes: Floats


def share_out(matched: Matched, rng: np.random.Generator) -> Shares:
    """Fit the model by iterated least squares, and draw the shares."""
    true, size, error = matched.true, matched.record.size, matched.missing_error
    lack, direction = true.transverse - matched.measured, true.transverse / true.pt
    # Seen as itself; as something else; lost centrally; lost forward; or, below, merged.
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
    present, group = np.unique(true.kind + _KINDS * fate, return_inverse=True)
    along = (lack * direction).sum(axis=0)
    vectors = np.array(
        [along.clip(0) * direction, along.clip(max=0) * direction, lack, true.transverse]
    )

    def by_group(columns: Floats) -> Floats:
        """From (quantities, particles) to (groups, quantities, events)."""
        summed = sums(group * size + true.event, columns, len(present) * size)
        return summed.reshape(len(columns), -1, size).swapaxes(0, 1)

    radiation = matched.radiation
    isotropic = np.array([np.ones(size), np.bincount(radiation.event, radiation.pt, size)])
    means = np.concatenate([*map(by_group, vectors), matched.record.system[None, :2]])
    outer = vectors[:, [0, 0, 1]] * vectors[:, [0, 1, 1]]
    variances = np.concatenate([*map(by_group, outer), isotropic[:, None] * _UNIT])
    covariance = _UNIT * (100 + np.bincount(true.event, true.pt, size))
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

    typical = strengths[:-2].reshape(len(vectors), -1)[:, group]
    typical_soft = strengths[-2:] @ isotropic
    own, own_soft = typical, typical_soft
    for _ in range(_SWEEPS):
        covariance = sums(true.event, np.einsum("vp,vip->ip", own, outer), size) + own_soft * _UNIT
        drawn = np.sqrt(own) * rng.normal(size=own.shape)
        soft = np.sqrt(own_soft) * rng.normal(size=(2, size))
        free = sums(true.event, np.einsum("vp,vip->ip", drawn, vectors), size)
        pull = solved(covariance, rest - soft - free)
        drawn += own * np.einsum("vip,ip->vp", vectors, pull[:, true.event])
        soft += own_soft * pull
        own = ((_DEGREES - 2) * typical + drawn**2) / rng.chisquare(_DEGREES + 1, own.shape)
        own_soft = (_DEGREES - 2) * typical_soft + (soft**2).sum(axis=0)
        own_soft /= rng.chisquare(_DEGREES + 2, size)
    factors = slopes[:-1].reshape(len(vectors), -1)[:, group]
    particles = np.einsum("vp,vip->ip", factors + drawn, vectors)
    products = np.array([particles * lack, lack * lack]).sum(axis=1) * (fate == 0) / true.pt**2
    shown, whole = sums(true.kind, products.clip(-1, 1), _KINDS)
    return Shares(particles, error - sums(true.event, particles, size), shown / (whole + 1e-30))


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
