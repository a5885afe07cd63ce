"""Spin states, and how they change under rotations and reflections.

A state has the shape (spins of one particle, spins of all others, events). Spins run from +s down
to -s along the z axis of the particle's rest frame.
"""

from __future__ import annotations

from math import comb, sqrt

import numpy as np

from cascadespin.events import Floats
from cascadespin.model._helicity.wavefunctions import Tensor


def squared(amplitude: Tensor) -> Floats:
    """|amplitude|^2."""
    return np.asarray(amplitude.real**2 + amplitude.imag**2)


def rotate(state: Tensor, cos: Floats, phi: Floats) -> Tensor:
    """The state with the next spin quantised along (theta, phi): d_{mn}(theta) e^{i m phi} psi_m.

    The phase common to all spins is left out.
    """
    if len(state) == 1:
        return state
    phase = np.cos(phi) + 1j * np.sin(phi)
    if len(state) > 3:
        turned = state * phase ** np.arange(len(state))[::-1, None, None]
        return np.asarray(np.einsum("mne,mre->nre", _wigner(len(state) - 1, cos), turned))
    if len(state) == 2:
        c, s = np.sqrt((1 + cos) / 2), np.sqrt((1 - cos) / 2)
        up, down = phase * state[0], state[1]
        return np.stack([c * up + s * down, c * down - s * up])
    up, down = phase * state[0], phase.conj() * state[2]
    s = np.sqrt((1 - cos**2) / 2)
    even, odd = (up + down) / 2, cos / 2 * (up - down) + s * state[1]
    return np.stack([even + odd, cos * state[1] - s * (up - down), even - odd])


def _wigner(twice: int, cos: Floats) -> Floats:
    """Wigner's d matrix of the spin j = `twice` / 2, as a symmetric product of 2j spinors."""
    c, s = np.sqrt((1 + cos) / 2), np.sqrt((1 - cos) / 2)
    matrix = np.zeros((twice + 1, twice + 1, len(cos)))
    for row, column in np.ndindex(twice + 1, twice + 1):
        for kept in range(max(0, row + column - twice), min(row, column) + 1):
            ways = comb(column, kept) * comb(twice - column, row - kept) * (-1) ** (column - kept)
            flips = row + column - 2 * kept
            matrix[row, column] += ways * c ** (twice - flips) * s**flips
        matrix[row, column] *= sqrt(comb(twice, column) / comb(twice, row))
    return matrix


def half_turn(state: Tensor, particles: int = 2) -> Tensor:
    """A rotation by pi about z of the last `particles` spins: shape (..., spins, events)."""
    steps = np.indices(state.shape[-1 - particles : -1]).sum(axis=0)
    return np.asarray(state * ((-1.0) ** steps)[..., None])


def mirror(state: Tensor, particles: int = 2) -> Tensor:
    """The reflection in the x-z plane of the same spins. With C, it gives the conjugate process."""
    return half_turn(np.flip(state, tuple(range(-1 - particles, -1))), particles)


def exchange(state: Tensor) -> Tensor:
    """The state of a pair in which the particles have changed places, at the opposite angle."""
    return state[..., ::-1, ::-1, :].swapaxes(-2, -3)
