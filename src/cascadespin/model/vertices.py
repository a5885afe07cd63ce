"""The vertices of two-body decays, up to their coupling constants.

Each takes the legs of the parent and its two daughters, all with momenta flowing in, and returns
the amplitudes, of shape (parent spin, first spin, second spin, events). Where there are fermions,
the first daughter is one. `chirality` is (R^2 - L^2) / (R^2 + L^2) of its couplings: its helicity,
if it is massless and not an antiparticle.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cascadespin.model._wavefunctions import (
    Leg,
    Tensor,
    chiral,
    close,
    commutator,
    dot,
    slash,
    three_boson_current,
)

Vertex = Callable[[Leg, Leg, Leg, float], Tensor]


def _by_spin(*legs: Leg) -> list[Leg]:
    return sorted(legs, key=lambda leg: leg.spin)


def _close_chiral(fermion: Leg, chirality: float, spinor: Tensor) -> Tensor:
    """The bar of a left-handed field is u-bar P_R, so the couplings change places."""
    return close(fermion, chiral(np.sqrt(1 + chirality), np.sqrt(1 - chirality), spinor))


def yukawa(parent: Leg, first: Leg, second: Leg, chirality: float) -> Tensor:
    """Two fermions and a scalar: f-bar (L P_R + R P_L) F phi."""
    _, fermion = _by_spin(parent, second)
    return _close_chiral(first, chirality, fermion.wave)


def gauge(parent: Leg, first: Leg, second: Leg, chirality: float) -> Tensor:
    """Two fermions and a vector: f-bar gamma^mu (L P_L + R P_R) F V_mu."""
    fermion, vector = _by_spin(parent, second)
    return _close_chiral(first, chirality, slash(vector.wave, fermion.wave))


def dipole(parent: Leg, first: Leg, second: Leg, chirality: float) -> Tensor:
    """Two fermions and a field strength: f-bar sigma^{mu nu} (L P_R + R P_L) F V_{mu nu}."""
    fermion, vector = _by_spin(parent, second)
    return _close_chiral(first, chirality, commutator(vector.momentum, vector.wave, fermion.wave))


def dual(parent: Leg, first: Leg, second: Leg, _chirality: float) -> Tensor:
    """A scalar and two field strengths: epsilon^{mu nu rho sigma} phi V_{mu nu} V'_{rho sigma}."""
    _, a, b = _by_spin(parent, first, second)

    def fields(leg: Leg) -> tuple[Tensor, Tensor]:
        k, e = leg.momentum, leg.wave
        return k[0] * e[1:] - e[0] * k[1:], np.cross(k[1:], e[1:], axis=0)

    (electric_a, magnetic_a), (electric_b, magnetic_b) = fields(a), fields(b)
    return np.asarray((electric_a * magnetic_b + magnetic_a * electric_b).sum(axis=0))


def bosonic(parent: Leg, first: Leg, second: Leg, _chirality: float) -> Tensor:
    """The renormalisable vertex of any three bosons."""
    a, b, c = _by_spin(parent, first, second)
    if a.spin == 1:
        return dot(three_boson_current(a, b), c.wave)
    if b.spin == 1:
        return dot(b.wave, c.wave)
    if c.spin == 1:
        return dot(a.momentum - b.momentum, c.wave)
    return np.asarray(a.wave[0] * b.wave[0] * c.wave[0])


# The spins, in rising order, that each vertex joins.
SPINS: dict[Vertex, set[tuple[float, ...]]] = {
    yukawa: {(0, 0.5, 0.5)},
    gauge: {(0.5, 0.5, 1)},
    dipole: {(0.5, 0.5, 1)},
    dual: {(0, 1, 1)},
    bosonic: {(0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)},
}
