"""The joint spin state of the particles that have yet to decay.

A state has the shape (spins of the next particle, spins of all others, events), and its norm is
free. Its outer product is the joint spin density matrix. A spin that nothing depends on any more is
drawn instead of summed over, which gives the same distributions and keeps the state pure.
"""

from __future__ import annotations

import numpy as np

from cascadespin.events import Floats, Ints
from cascadespin.simulation.frames import isotropic
from cascadespin.simulation.wavefunctions import Tensor


def squared(amplitude: Tensor) -> Floats:
    """|amplitude|^2."""
    return np.asarray(amplitude.real**2 + amplitude.imag**2)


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


def rotate(state: Tensor, cos: Floats, phi: Floats) -> Tensor:
    """The state with the next spin quantised along (theta, phi): d_{mn}(theta) e^{i m phi} psi_m.

    The phase common to all spins is left out.
    """
    if len(state) == 1:
        return state
    phase = np.cos(phi) + 1j * np.sin(phi)
    if len(state) == 2:
        c, s = np.sqrt((1 + cos) / 2), np.sqrt((1 - cos) / 2)
        up, down = phase * state[0], state[1]
        return np.stack([c * up + s * down, c * down - s * up])
    up, down = phase * state[0], phase.conj() * state[2]
    s = np.sqrt((1 - cos**2) / 2)
    even, odd = (up + down) / 2, cos / 2 * (up - down) + s * state[1]
    return np.stack([even + odd, cos * state[1] - s * (up - down), even - odd])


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


def mirror(state: Tensor) -> Tensor:
    """The reflection in the x-z plane of the spins of a pair, shape (..., spin, spin, events)."""
    first, second = ((-1.0) ** np.arange(size) for size in state.shape[-3:-1])
    return np.asarray(state[..., ::-1, ::-1, :] * np.outer(first, second)[:, :, None])
