"""Helicity amplitudes of the production, at leading order.

Each takes the legs of the two partons and of the two produced particles, all with momenta flowing
in, and the couplings. It returns one amplitude for each colour flow, of shape (spin of parton 1,
of parton 2, of particle 1, of particle 2, events).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from cascadespin.model._helicity.wavefunctions import (
    Leg,
    Tensor,
    chiral,
    close,
    commutator,
    dot,
    fermion_current,
    slash,
    three_boson_current,
)
from cascadespin.model._particles import (
    ALPHA,
    SIN2_EFFECTIVE,
    SIN2_WEAK,
    W_MASS,
    W_WIDTH,
    WEAK_COUPLING,
    Z_MASS,
    Z_WIDTH,
    z_chirality,
    z_couplings,
    z_hands,
)

Couplings = Mapping[str, Any]

# SPS1a: the rows of the mixing matrices for the second neutralino and the first chargino, and the
# electroweak inputs of the same spectrum.
_BINO, _WINO, _HIGGSINO_DOWN, _HIGGSINO_UP = 0.09935054, 0.9449493, -0.2698467, 0.1561507
_U, _V = (0.9168349, -0.3992666), (0.9725578, -0.2326612)
_SPS1A_W_MASS = 79.82901
_SPS1A_SIN2 = 1 - (_SPS1A_W_MASS / Z_MASS) ** 2
# With this mixing angle, the terms of a pair of weak bosons that grow with the energy cancel.
_SIN2_MASSES = 1 - (W_MASS / Z_MASS) ** 2


def _invariant(a: Leg, b: Leg) -> Tensor:
    total = a.momentum + b.momentum
    return dot(total, total)


def _w_propagator(s: Tensor, mass: float) -> Tensor:
    return 1 / (s - mass**2 + 1j * mass * W_WIDTH)


def _quark_current(quark: Leg, antiquark: Leg, left: Any = 1, right: Any = 1) -> Tensor:
    """v-bar gamma^mu (left P_L + right P_R) u."""
    return fermion_current(antiquark, chiral(left, right, quark.wave))


def _pair_vertex(current: Tensor, a: Leg, b: Leg, is_axial: bool = False) -> Tensor:
    """The gauge coupling of a vector `current` to a pair of scalars, fermions or vectors."""
    if a.spin == 0.5:
        return close(a, slash(current, chiral(-1, 1, b.wave) if is_axial else b.wave))
    return dot(current, three_boson_current(a, b) if a.spin else b.momentum - a.momentum)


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
    """From q qbar to a fermion pair, through a gluon."""
    mass = np.sqrt(dot(f.momentum, f.momentum))
    gluon = 4 * np.pi * couplings["alpha_s"] * _quark_current(q, qbar) / _invariant(q, qbar)
    return [close(f, _gluon_vertex(q.momentum + qbar.momentum, gluon, fbar.wave, couplings, mass))]


def gluons_to_fermions(g1: Leg, g2: Leg, f: Leg, fbar: Leg, couplings: Couplings) -> list[Tensor]:
    """From g g to a fermion pair: the coefficients of T1 T2 and of T2 T1."""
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


def quarks_to_bosons(q: Leg, qbar: Leg, a: Leg, b: Leg, couplings: Couplings) -> list[Tensor]:
    """From q qbar to a pair of scalars or vectors, through a gluon."""
    gluon = 4 * np.pi * couplings["alpha_s"] * _quark_current(q, qbar) / _invariant(q, qbar)
    return [_pair_vertex(gluon, a, b)]


def gluons_to_scalars(g1: Leg, g2: Leg, s: Leg, sbar: Leg, couplings: Couplings) -> list[Tensor]:
    """From g g to a scalar pair: the coefficients of T1 T2 and of T2 T1."""

    def exchange(a: Leg, b: Leg) -> Tensor:
        ends = dot(2 * s.momentum + a.momentum, a.wave) * dot(
            2 * sbar.momentum + b.momentum, b.wave
        )
        return np.asarray(-ends / (2 * dot(a.momentum, s.momentum)) - dot(a.wave, b.wave))

    fusion = dot(three_boson_current(g1, g2), sbar.momentum - s.momentum) / _invariant(g1, g2)
    strength = 4 * np.pi * couplings["alpha_s"]
    return [strength * (exchange(g1, g2) + fusion), strength * (exchange(g2, g1) - fusion)]


def gluons_to_vectors(g1: Leg, g2: Leg, v: Leg, vbar: Leg, couplings: Couplings) -> list[Tensor]:
    """From g g to a pair of vectors with Yang-Mills couplings, as Kaluza-Klein gluons have."""

    def ordered(a: Leg, b: Leg) -> Tensor:
        av, bw = dot(a.wave, v.wave), dot(b.wave, vbar.wave)
        # The second term is the q q / m^2 of the exchanged vector's propagator.
        ends = dot(three_boson_current(v, a), three_boson_current(b, vbar))
        exchange = (ends - dot(v.momentum, v.momentum) * av * bw) / (
            2 * dot(a.momentum, v.momentum)
        )
        contact = 2 * dot(b.wave, v.wave) * dot(a.wave, vbar.wave) - av * bw
        return np.asarray(exchange + contact - dot(a.wave, b.wave) * dot(v.wave, vbar.wave))

    fusion = dot(three_boson_current(g1, g2), three_boson_current(vbar, v)) / _invariant(g1, g2)
    strength = 4 * np.pi * couplings["alpha_s"]
    return [strength * (ordered(g1, g2) + fusion), strength * (ordered(g2, g1) - fusion)]


#: For each spin, the amplitudes from gluons and from quarks. Colour does not enter them.
QCD = {
    0: (gluons_to_scalars, quarks_to_bosons),
    0.5: (gluons_to_fermions, quarks_to_fermions),
    1: (gluons_to_vectors, quarks_to_bosons),
}


def through_photon_and_z(
    f: Leg, fbar: Leg, a: Leg, b: Leg, couplings: Couplings, own: float, charge: float, axial: bool
) -> list[Tensor]:
    """From a fermion pair of the charge `own` to a pair of `charge`, by the neutral current.

    Each hand of the fermion couples with e^2 Q_f Q / s + g_f g_pair / (s - m_Z^2 + i m_Z Gamma_Z).
    """
    s = _invariant(f, fbar)
    to_pair, _ = z_couplings(charge, couplings["isospin"])
    z = WEAK_COUPLING**2 / (1 - SIN2_WEAK) * to_pair / (s - Z_MASS**2 + 1j * Z_MASS * Z_WIDTH)
    hands = [
        4 * np.pi * ALPHA * own * charge / s + g * z for g in z_couplings(own, np.sign(own) / 2)
    ]
    return [_pair_vertex(_quark_current(f, fbar, *hands), a, b, axial)]


def to_standard_fermions(
    f: Leg, fbar: Leg, a: Leg, b: Leg, _: Couplings, own: float, charge: float
) -> list[Tensor]:
    """From a quark or lepton pair of the charge `own` to another of `charge`, by photon and Z."""
    s = _invariant(f, fbar)
    z = WEAK_COUPLING**2 / (1 - SIN2_EFFECTIVE) / (s - Z_MASS**2 + 1j * Z_MASS * Z_WIDTH)
    photon = slash(_quark_current(f, fbar), b.wave) * (4 * np.pi * ALPHA * own * charge / s)
    weak = slash(_quark_current(f, fbar, *z_hands(own)), chiral(*z_hands(charge), b.wave))
    return [close(a, photon + z * weak)]


def _emitted(f: Leg, first: Leg, second: Leg, spinor: Tensor, mass: float = 0) -> Tensor:
    """The line of `f` after it has emitted two vectors, with a fermion of `mass` between them."""
    line = slash(second.wave, slash(f.momentum + first.momentum, slash(first.wave, spinor)))
    return np.asarray(line / (_invariant(f, first) - mass**2))


def to_w_pair(f: Leg, fbar: Leg, plus: Leg, minus: Leg, _: Couplings, own: float) -> list[Tensor]:
    """From a fermion pair of the charge `own` to W+ W-, by photon, Z and its isospin partner."""
    s, vertex = _invariant(f, fbar), three_boson_current(plus, minus)
    left, right = [_SIN2_MASSES * own / s + g / (s - Z_MASS**2) for g in z_hands(own, _SIN2_MASSES)]
    exchange = _emitted(f, *((plus, minus) if own > 0 else (minus, plus)), chiral(1, 0, f.wave))
    return [
        WEAK_COUPLING**2 * close(fbar, slash(vertex, chiral(left, right, f.wave)) - exchange / 2)
    ]


def to_w_and_z(up: Leg, antidown: Leg, w: Leg, z: Leg, _: Couplings) -> list[Tensor]:
    """From u dbar to W+ Z, through a W and by the exchange of either quark."""
    quark, cos = chiral(1, 0, up.wave), W_MASS / Z_MASS
    spinor = cos * slash(three_boson_current(w, z), quark) / (_invariant(up, antidown) - W_MASS**2)
    for charge, order in ((2 / 3, (z, w)), (-1 / 3, (w, z))):
        spinor = spinor + z_hands(charge, _SIN2_MASSES)[0] / cos * _emitted(up, *order, quark)
    return [WEAK_COUPLING**2 / np.sqrt(2) * close(antidown, spinor)]


def to_z_pair(f: Leg, fbar: Leg, a: Leg, b: Leg, _: Couplings, own: float) -> list[Tensor]:
    """From a fermion pair of the charge `own` to Z Z."""
    left, right = z_hands(own)
    spinor = chiral(left**2, right**2, f.wave) * WEAK_COUPLING**2 / (1 - _SIN2_MASSES)
    return [close(fbar, _emitted(f, a, b, spinor) + _emitted(f, b, a, spinor))]


def through_w(up: Leg, antidown: Leg, a: Leg, b: Leg, _: Couplings, share: float) -> list[Tensor]:
    """From u dbar to a pair that couples to the W with `share` times g."""
    w = share * WEAK_COUPLING**2 / np.sqrt(2) * _w_propagator(_invariant(up, antidown), W_MASS)
    return [_pair_vertex(w * _quark_current(up, antidown, right=0), a, b)]


def resonance(a: Leg, b: Leg, x: Leg, _: Leg, couplings: Couplings) -> list[Tensor]:
    """From two partons along z to one resonance of spin J, which takes the sum of their spins.

    Vector and tensor currents join partons of opposite helicity, and scalar ones of the same. The
    sum of |A|^2 is 16 pi (2J + 1) M Gamma, where Gamma is the width to these partons.
    """
    middle, mass = round(x.spin), np.sqrt(_invariant(a, b)).ravel()
    table = np.zeros((2, 2, 2 * middle + 1, 1, 1))
    if x.spin:
        reach, chirality = round(2 * a.spin), couplings.get("parton_chirality", 0.0)
        table[0, 0, middle - reach], table[1, 1, middle + reach] = 1 + chirality, 1 - chirality
    else:
        table[0, 1] = table[1, 0] = 1
    return [np.sqrt(8 * np.pi * (2 * middle + 1) * mass * (couplings["parton_width"] or 1) * table)]


def to_z(a: Leg, b: Leg, z: Leg, none: Leg, couplings: Couplings, own: float) -> list[Tensor]:
    """From a fermion pair of the charge `own` to the Z, by default with their own couplings."""
    squares = np.square(z_hands(own)).sum() * (1 if own == -1 else 3)
    width = WEAK_COUPLING**2 / (1 - _SIN2_MASSES) * Z_MASS / (24 * np.pi) * squares
    usual = {"parton_width": width, "parton_chirality": z_chirality(own)}
    given = {key: couplings[key] for key in usual if couplings[key] is not None}
    return resonance(a, b, z, none, usual | given)


def constant(parton: Leg, _: Leg, a: Leg, b: Leg, __: Couplings) -> list[Tensor]:
    """One flow for each spin state of the pair, so that the states do not interfere."""
    shape = (round(2 * a.spin + 1), round(2 * b.spin + 1))
    ones = np.ones((2, 2, 1, 1, parton.momentum.shape[-1]))
    return [
        state.reshape(*shape, 1) * ones for state in np.eye(shape[0] * shape[1]) / np.prod(shape)
    ]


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
    current = 4 * np.pi * ALPHA / _SPS1A_SIN2 / np.sqrt(2) * _quark_current(up, antidown, right=0)
    return [close(chargino, slash(current, chiral(left, right, neutralino.wave)))]


def quarks_to_vectors(up: Leg, antidown: Leg, w: Leg, z: Leg, couplings: Couplings) -> list[Tensor]:
    """From u dbar to W1+ Z1 with Z1 = W3, through a W and, if they have a mass, the KK quarks."""
    quark = chiral(1, 0, up.wave)
    spinor = slash(three_boson_current(w, z), quark)
    spinor = spinor * _w_propagator(_invariant(up, antidown), W_MASS)
    if (mass := couplings["kk_quark_mass"]) is not None:
        for isospin, first, second in ((0.5, z, w), (-0.5, w, z)):
            spinor = spinor + isospin * _emitted(up, first, second, quark, mass)
    return [WEAK_COUPLING**2 / np.sqrt(2) * close(antidown, spinor)]
