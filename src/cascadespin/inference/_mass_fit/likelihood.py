"""The likelihood of events as a function of the masses.

No spin or production model is assumed. Their effect on the angles and velocities is absorbed by
free shape coefficients, which are fitted with the masses as nuisance parameters.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import awkward as ak
import numpy as np
from scipy import sparse, special

from cascadespin.combinatorics import Assigner
from cascadespin.detector import Detector
from cascadespin.events import Floats, flat
from cascadespin.reconstruction._fitting.likelihood import SHARP, Integrator
from cascadespin.reconstruction._inputs.measured import Tables, broken, tabulate
from cascadespin.reconstruction._options import Options

# The odds of an event that the tree does not describe. They only set where an event stops pulling.
_OUTLIER_ODDS = 0.1
# The width of the prior on each shape, which only keeps a small sample's from running away.
_SHAPE_PRIOR = 2.0


class Candidates:
    """Events with all their assignments.

    Attributes
    ----------
    tables : Tables
    counts, weights : shape (events,)
        The number of assignments, and the event's weight.
    """

    def __init__(
        self, events: ak.Array, integrator: Integrator, detector: Detector, options: Options
    ) -> None:
        topology = integrator.topology
        assigner = Assigner(events, topology, detector, options.limits)
        self.integrator, self.detector, self.options = integrator, detector, options
        self.events, self.collections = events, assigner.collections
        with np.errstate(all="ignore"):
            good = np.flatnonzero(~broken(events, topology, self.collections))
            measurements = tabulate(
                events,
                self.collections,
                detector,
                errors=True,
                calibrated=True,
                massless=detector.massless_fit,
            )
        event, objects, _ = assigner.assign(good, options.max_assignments)
        self.tables = Tables(np.zeros(0), *measurements, event, objects)
        self.counts = np.bincount(event, minlength=len(events))
        self.weights = flat(events["weight"])

    def like(self, events: ak.Array) -> Candidates:
        """Other events, treated as these are."""
        return Candidates(events, self.integrator, self.detector, self.options)

    @cached_property
    def directions(self) -> Floats:
        """Ln pT and pseudorapidity of the assigned objects: (2, visible particles, assignments)."""
        px, py, pz = self.tables.objects.T[:3, self.tables.chosen]
        return np.array([np.log(np.hypot(px, py)), np.arcsinh(pz / np.hypot(px, py))])


class Scores(NamedTuple):
    """Each event's log-likelihood and its gradient (the score), at one point of the parameters.

    Attributes
    ----------
    log : shape (events,)
        The logarithm of its likelihood, over that of an outlier.
    gradient : shape (events, parameters)
    signal, chi2 : shape (events,)
        The probability that it is no outlier, and that times its posterior mean chi2.
    shares : shape (assignments,)
        The probability of each assignment.
    """

    log: Floats
    gradient: Floats
    signal: Floats
    chi2: Floats
    shares: Floats


class MassLikelihood:
    """A mixture of the decay and of outliers, which are events that the tree does not describe.

    For an event with n assignments, ``L = 1 + sum f exp(shape . features) / (n Z odds f_out)``.
    The sum runs over the assignments and the minima of their chi2, f is the density that
    `Integrator` gives, and Z normalises the exponential. Under f_out an event's objects are
    independent, and Gaussian in ln pT and eta with the means and spreads of `data`.

    The parameters are the free squared masses, then the shape coefficients if there is a `pool`.

    Attributes
    ----------
    pool : shape (toys, features), or None
        The true features of accepted toys from the base density, which normalise the shapes.
    """

    def __init__(self, integrator: Integrator, data: Candidates) -> None:
        self.integrator = integrator
        self.pool: Floats | None = None
        kinds = np.array([visible.collection for visible in integrator.topology.visible.values()])
        alike = [data.directions[:, kinds == kind].reshape(2, -1) for kind in kinds]
        self._mean = np.array([x.mean(axis=1) for x in alike]).T[..., None]
        self._spread = np.array([x.std(axis=1) for x in alike]).T[..., None].clip(0.3)

    def scores(self, sample: Candidates, parameters: Floats, blur: float = SHARP) -> Scores:
        """The `Scores` of a sample; `blur` is as for `Integrator.minima`."""
        squares, shape = np.split(parameters, [len(self.integrator.free)])
        minima = self.integrator.minima(sample.tables, squares, blur)
        event, size = sample.tables.event[minima.row], len(sample.counts)
        log = minima.log_density - self._outlier(sample)[minima.row]
        log -= np.log(_OUTLIER_ODDS * sample.counts[event])
        slopes = minima.slopes[:, :, 0]
        if self.pool is not None:
            tilt = self.pool @ shape
            log += minima.features @ shape - special.logsumexp(tilt, b=1 / len(tilt))
            centred = minima.features - special.softmax(tilt) @ self.pool
            slopes = np.hstack([slopes + minima.slopes[:, :, 1:] @ shape, centred])
        odds = np.exp(log.clip(max=500))
        total = 1 + np.bincount(event, odds, size)
        share = odds / total[event]
        mean = sparse.csr_array((share, (event, np.arange(len(event)))), shape=(size, len(event)))
        shares = np.bincount(minima.row, share, len(sample.tables.event)).astype(float)
        return Scores(np.log(total), mean @ slopes, 1 - 1 / total, mean @ minima.chi2, shares)

    def prior(self, parameters: Floats) -> Floats:
        """For each parameter, the inverse variance of its Gaussian prior around zero."""
        is_shape = np.arange(len(parameters)) >= len(self.integrator.free)
        return np.where(is_shape, _SHAPE_PRIOR**-2, 0.0)

    def _outlier(self, sample: Candidates) -> Floats:
        """For each assignment, ln of the density in d^3p / 2E = pT^2 dln(pT) d(eta) d(phi) / 2."""
        x = sample.directions
        gaussian = -0.5 * ((x - self._mean) / self._spread) ** 2 - np.log(self._spread)
        return np.asarray((gaussian.sum(axis=0) - 2 * x[0] - np.log(2 * np.pi**2)).sum(axis=0))
