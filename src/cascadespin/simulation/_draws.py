"""Random directions and spins.

The particles that have yet to decay share one spin state, whose norm is free. A spin on which
nothing depends any more is drawn instead of summed over. That gives the same distributions as the
density matrices of Collins and Knowles (see Richardson, hep-ph/0110108), and keeps the state pure.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cascadespin.events import Floats, Ints
from cascadespin.model._helicity.spin import rotate, squared
from cascadespin.model._helicity.wavefunctions import Tensor


def isotropic(size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """cos(theta) and phi of random directions."""
    return rng.uniform(-1, 1, size), rng.uniform(0, 2 * np.pi, size)


def choose(weights: Floats, rng: np.random.Generator) -> Ints:
    """One row for each column of `weights`, with a probability in proportion to its weight."""
    sums = np.cumsum(weights, axis=0)
    return np.asarray((sums[:-1] <= rng.random(sums.shape[1]) * sums[-1]).sum(axis=0))


def measure(state: Tensor, rng: np.random.Generator) -> tuple[Ints, Tensor]:
    """Draw the next particle's spin. Returns its index, and the others' state, normalised."""
    weights = squared(state).sum(axis=1)
    index = choose(weights, rng)
    events = np.arange(len(index))
    others = np.take_along_axis(state, index[None, None], axis=0)[0]
    return index, others / np.sqrt(weights[index, events])


def decay_direction(
    state: Tensor, rates: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw cos(theta) and phi from sum_n rates_n rho_nn(theta, phi).

    `rates`, of shape (spins, events), holds the decay's rate for each spin along the daughters'
    axis. The density matrix rho has unit trace, so the largest rate is a strict bound.
    """
    size = state.shape[-1]
    cos, phi = isotropic(size, rng)
    if len(state) == 1:
        return cos, phi
    rates = rates / rates.max(axis=0) / squared(state).sum(axis=(0, 1))
    waiting = np.arange(size)
    while len(waiting):
        diagonal = squared(rotate(state.take(waiting, -1), cos[waiting], phi[waiting])).sum(axis=1)
        waiting = waiting[
            rng.random(len(waiting)) > (rates.take(waiting, -1) * diagonal).sum(axis=0)
        ]
        cos[waiting], phi[waiting] = isotropic(len(waiting), rng)
    return cos, phi


def dalitz_points(
    rate: Callable[[Floats, Floats], Floats], size: int, rng: np.random.Generator
) -> Floats:
    """Draw `size` points (share, cos) of the square Dalitz plot from `rate`, by rejection."""
    trials = np.empty((4, 0))
    while True:
        share, cos = rng.random(size), rng.uniform(-1, 1, size)
        trials = np.hstack([trials, [share, cos, rate(share, cos), rng.random(size)]])
        # The bound is the largest of thousands of trials, and is applied to all of them anew.
        kept = np.flatnonzero(trials[2] >= trials[3] * trials[2].max())
        if len(kept) >= size:
            return trials[:2, kept[:size]]


def orientation(state: Tensor, amplitudes: Tensor, rng: np.random.Generator) -> Floats:
    """Draw cos(theta), phi and the turn psi of a three-body decay's plane about that direction.

    `amplitudes` has the shape (parent's spins, daughters' spins, events). The product of the two
    squared norms bounds the rate.
    """
    size = state.shape[-1]
    angles, waiting = np.empty((3, size)), np.arange(size)
    bound = squared(state).sum(axis=(0, 1)) * squared(amplitudes).sum(axis=(0, 1))
    while len(waiting):
        cos, phi = isotropic(len(waiting), rng)
        psi = rng.uniform(0, 2 * np.pi, len(waiting))
        angles[:, waiting] = cos, phi, psi
        turned = rotate(rotate(state[..., waiting], cos, phi), np.ones(1), psi)
        rate = squared(np.einsum("mae,mre->are", amplitudes[..., waiting], turned)).sum(axis=(0, 1))
        waiting = waiting[rng.random(len(waiting)) * bound[waiting] > rate]
    return angles
