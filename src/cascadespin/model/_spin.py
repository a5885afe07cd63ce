"""Spin states, and how they change under rotations and reflections.

A state has the shape (spins of one particle, spins of all others, events). Spins run from +s down
to -s along the z axis of the particle's rest frame.
"""

from __future__ import annotations

import numpy as np

from cascadespin.events import Floats
from cascadespin.model._wavefunctions import Tensor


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
    if len(state) == 2:
        c, s = np.sqrt((1 + cos) / 2), np.sqrt((1 - cos) / 2)
        up, down = phase * state[0], state[1]
        return np.stack([c * up + s * down, c * down - s * up])
    up, down = phase * state[0], phase.conj() * state[2]
    s = np.sqrt((1 - cos**2) / 2)
    even, odd = (up + down) / 2, cos / 2 * (up - down) + s * state[1]
    return np.stack([even + odd, cos * state[1] - s * (up - down), even - odd])


def mirror(state: Tensor) -> Tensor:
    """The reflection in the x-z plane of the spins of a pair, shape (..., spin, spin, events)."""
    first, second = ((-1.0) ** np.arange(size) for size in state.shape[-3:-1])
    return np.asarray(state[..., ::-1, ::-1, :] * np.outer(first, second)[:, :, None])
