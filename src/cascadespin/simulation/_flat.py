"""Decays to any number of particles, by phase space alone."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from cascadespin.events import Floats
from cascadespin.kinematics import breakup_momentum
from cascadespin.model._helicity import frames
from cascadespin.simulation._draws import isotropic

_CELLS = 12


def flat_decay(parent: Floats, mass: Floats, masses: Floats, rng: np.random.Generator) -> Floats:
    """Decay by Lorentz-invariant phase space, as a chain of isotropic two-body steps.

    `parent` has the shape (4, decays), its `mass` (decays,), the daughters' `masses`
    (daughters, decays), and the result (4, daughters, decays).
    """
    clusters = _cluster_masses(mass, masses, rng)
    frame = frames.rest_frame(frames.to_p4(parent))
    momenta = np.empty((4, *masses.shape))
    for last in range(len(masses) - 1, 0, -1):
        frame = frames.rotated(frame, *isotropic(len(mass), rng))
        pz = breakup_momentum(clusters[last], clusters[last - 1], masses[last])
        momenta[:, last] = frames.momentum_along_z(frame, masses[last], -pz)
        if last > 1:
            frame = frames.boosted(frame, clusters[last - 1], pz)
    momenta[:, 0] = frames.momentum_along_z(frame, masses[0], pz)
    return momenta


def _cluster_masses(mass: Floats, masses: Floats, rng: np.random.Generator) -> Floats:
    """The masses of the first 1, 2, ... daughters together, by Raubold and Lynch's method.

    Their density is the product of the steps' break-up momenta (F. James, CERN 68-15).
    """
    thresholds = np.cumsum(masses, axis=0)
    released = mass - thresholds[-1]
    clusters = np.concatenate([thresholds[:-1], mass[None]])
    if len(masses) == 2:
        return clusters
    bound = _largest_weight(thresholds, masses, released)
    waiting = np.arange(len(mass))
    while len(waiting):
        shares = np.sort(rng.random((len(masses) - 2, len(waiting))), axis=0)
        clusters[1:-1, waiting] = thresholds[1:-1, waiting] + shares * released[waiting]
        tried = clusters[:, waiting]
        weight = breakup_momentum(tried[1:], tried[:-1], masses[1:, waiting]).prod(axis=0)
        waiting = waiting[rng.random(len(waiting)) * bound[waiting] > weight]
    return clusters


def _largest_weight(thresholds: Floats, masses: Floats, released: Floats) -> Floats:
    """A strict bound on that product, tight enough for many daughters.

    Each step's momentum rises with its own cluster's mass and falls with the one before. So the
    bound is the best path through cells of released energy, with each step at its best corner.
    """
    edges = np.linspace(0, 1, _CELLS + 1)[:, None] * released
    best = np.zeros((_CELLS, len(released)))
    best[0] = 1
    for (before, after), added in zip(pairwise(thresholds), masses[1:], strict=True):
        steps = breakup_momentum(after + edges[1:, None], before + edges[:-1], added)
        best = (steps * best).max(axis=1)
    return np.asarray(best[-1])
