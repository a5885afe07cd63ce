"""Helicity amplitudes of the 2 -> 2 processes, at leading order.

Each takes the legs of the two partons and of the two produced particles, all with momenta flowing
in, and the couplings. It returns one amplitude for each colour flow, of shape (spin of parton 1,
of parton 2, of particle 1, of particle 2, events).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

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

Couplings = Mapping[str, Any]

_W_MASS, _W_WIDTH, _WEAK_COUPLING = 80.419, 2.0476, 0.6532

# SPS1a: the rows of the mixing matrices for the second neutralino and the first chargino, and the
# electroweak inputs of the same spectrum.
_BINO, _WINO, _HIGGSINO_DOWN, _HIGGSINO_UP = 0.09935054, 0.9449493, -0.2698467, 0.1561507
_U, _V = (0.9168349, -0.3992666), (0.9725578, -0.2326612)
_SPS1A_W_MASS, _SPS1A_ALPHA = 79.82901, 1 / 127.934
_SPS1A_SIN2 = 1 - (_SPS1A_W_MASS / 91.1876) ** 2


def _invariant(a: Leg, b: Leg) -> Tensor:
    total = a.momentum + b.momentum
    return dot(total, total)


def _w_propagator(s: Tensor, mass: float) -> Tensor:
    return 1 / (s - mass**2 + 1j * mass * _W_WIDTH)


def _quark_current(quark: Leg, antiquark: Leg, right: float) -> Tensor:
    """v-bar gamma^mu (P_L + right P_R) u."""
    spinor = chiral(1, right, quark.wave)
    # The slash of a unit vector is a gamma matrix with its index down; the metric raises it.
    units = np.diag([1.0, -1, -1, -1])
    return np.stack([close(antiquark, slash(unit, spinor)) for unit in units])


def _dipole(a: Tensor, b: Tensor, spinor: Tensor, couplings: Couplings, mass: Tensor) -> Any:
    """The term -i (d / 2m) psi-bar sigma^{mu nu} gamma_5 G_{mu nu} psi, with G = a b - b a."""
    if not (strength := couplings.get("chromo_edm")):
        return 0
    return -1j * strength / mass * commutator(a, b, chiral(-1, 1, spinor))


def _gluon_vertex(
    momentum: Tensor, wave: Tensor, spinor: Tensor, couplings: Couplings, mass: Tensor
) -> Tensor:
    return np.asarray(slash(wave, spinor) + _dipole(momentum, wave, spinor, couplings, mass))


def quarks_to_fermions(q: Leg, qbar: Leg, f: Leg, fbar: Leg, couplings: Couplings) -> list[Tensor]:
    """From q qbar to a colour-triplet fermion pair, through a gluon."""
    mass = np.sqrt(dot(f.momentum, f.momentum))
    gluon = 4 * np.pi * couplings["alpha_s"] * _quark_current(q, qbar, 1) / _invariant(q, qbar)
    return [close(f, _gluon_vertex(q.momentum + qbar.momentum, gluon, fbar.wave, couplings, mass))]


def gluons_to_fermions(g1: Leg, g2: Leg, f: Leg, fbar: Leg, couplings: Couplings) -> list[Tensor]:
    """From g g to a colour-triplet fermion pair: the coefficients of T1 T2 and of T2 T1."""
    mass = np.sqrt(dot(f.momentum, f.momentum))

    def exchange(a: Leg, b: Leg) -> Tensor:
        flow = b.momentum + fbar.momentum
        spinor = _gluon_vertex(b.momentum, b.wave, fbar.wave, couplings, mass)
        spinor = (slash(flow, spinor) + mass * spinor) / (2 * dot(b.momentum, fbar.momentum))
        return close(f, _gluon_vertex(a.momentum, a.wave, spinor, couplings, mass))

    gluon = three_boson_current(g1, g2) / _invariant(g1, g2)
    fusion = close(
        f,
        _gluon_vertex(g1.momentum + g2.momentum, gluon, fbar.wave, couplings, mass)
        - _dipole(g1.wave, g2.wave, fbar.wave, couplings, mass),
    )
    strength = 4 * np.pi * couplings["alpha_s"]
    return [strength * (exchange(g1, g2) + fusion), strength * (exchange(g2, g1) - fusion)]


def quarks_to_scalars(q: Leg, qbar: Leg, s: Leg, sbar: Leg, couplings: Couplings) -> list[Tensor]:
    """From q qbar to a colour-triplet scalar pair, through a gluon."""
    gluon = 4 * np.pi * couplings["alpha_s"] * _quark_current(q, qbar, 1) / _invariant(q, qbar)
    return [dot(gluon, sbar.momentum - s.momentum)]


def gluons_to_scalars(g1: Leg, g2: Leg, s: Leg, sbar: Leg, couplings: Couplings) -> list[Tensor]:
    """From g g to a colour-triplet scalar pair: the coefficients of T1 T2 and of T2 T1."""

    def exchange(a: Leg, b: Leg) -> Tensor:
        ends = dot(2 * s.momentum + a.momentum, a.wave) * dot(
            2 * sbar.momentum + b.momentum, b.wave
        )
        return np.asarray(-ends / (2 * dot(a.momentum, s.momentum)) - dot(a.wave, b.wave))

    fusion = dot(three_boson_current(g1, g2), sbar.momentum - s.momentum) / _invariant(g1, g2)
    strength = 4 * np.pi * couplings["alpha_s"]
    return [strength * (exchange(g1, g2) + fusion), strength * (exchange(g2, g1) - fusion)]


def quarks_to_gauginos(
    up: Leg, antidown: Leg, chargino: Leg, neutralino: Leg, couplings: Couplings
) -> list[Tensor]:
    """From u dbar to chargino+ neutralino, through a W and the left-handed squarks.

    A Fierz transformation gives all three diagrams one form:
    g^2 / sqrt(2) [v-bar gamma_mu P_L u] [u-bar gamma^mu (Q_L P_L + Q_R P_R) v].
    """
    w = _w_propagator(_invariant(up, antidown), _SPS1A_W_MASS)
    up_squark = 1 / (_invariant(up, neutralino) - couplings["up_squark_mass"] ** 2)
    down_squark = 1 / (_invariant(up, chargino) - couplings["down_squark_mass"] ** 2)
    hypercharge = _BINO * np.sqrt(_SPS1A_SIN2 / (1 - _SPS1A_SIN2)) / 6
    left = (_WINO * _V[0] - _HIGGSINO_UP * _V[1] / np.sqrt(2)) * w
    left = left + _V[0] * (_WINO / 2 + hypercharge) * up_squark
    right = (_WINO * _U[0] + _HIGGSINO_DOWN * _U[1] / np.sqrt(2)) * w
    right = right + _U[0] * (_WINO / 2 - hypercharge) * down_squark
    current = 4 * np.pi * _SPS1A_ALPHA / _SPS1A_SIN2 / np.sqrt(2) * _quark_current(up, antidown, 0)
    return [close(chargino, slash(current, chiral(left, right, neutralino.wave)))]


def quarks_to_vectors(up: Leg, antidown: Leg, w: Leg, z: Leg, couplings: Couplings) -> list[Tensor]:
    """From u dbar to W1+ Z1 with Z1 = W3, through a W and, if they have a mass, the KK quarks."""
    quark = chiral(1, 0, up.wave)
    spinor = slash(three_boson_current(w, z), quark)
    spinor = spinor * _w_propagator(_invariant(up, antidown), _W_MASS)
    if (mass := couplings["kk_quark_mass"]) is not None:
        for isospin, first, second in ((0.5, z, w), (-0.5, w, z)):
            line = slash(second.wave, slash(up.momentum + first.momentum, slash(first.wave, quark)))
            spinor = spinor + isospin * line / (_invariant(up, first) - mass**2)
    return [_WEAK_COUPLING**2 / np.sqrt(2) * close(antidown, spinor)]
