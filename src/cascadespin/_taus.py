"""The decays of the tau: their hadronic currents, and the polarimeters that follow from them.

A tau- of spin s decays with a rate in proportion to (P - m s) . T, where P is its momentum. With
the neutrino's momentum N and the hadronic current J (Jadach, Kuehn and Was, CPC 64 (1991) 275),

    T = 2 Re[(J* . N) J] - (J* . J) N + a term in Im(J* x J).

So in its rest frame the rate is 1 + h . s, and the polarimeter h is T's space part over T^0. The
rho and the a1 follow the model of Kuehn and Santamaria, Z. Phys. C 48 (1990) 445.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from cascadespin import kinematics
from cascadespin.events import Floats
from cascadespin.kinematics import P4, boost, breakup_momentum, unboost

PION, NEUTRAL_PION = 0.13957, 0.13498  # GeV
#: In place of a decay mode, it says that the visible particle is an electron or a muon.
LEPTONIC = -2
#: The branching ratios by CMS's code for the decay mode (Particle Data Group). Those of four
#: pions include the decays to more.
BRANCHING = {0: 0.1082, 1: 0.2549, 2: 0.0926, 3: 0.014, 10: 0.0931, 11: 0.058, LEPTONIC: 0.3521}
#: The codes of each meson.
MODES = {"pi": (0,), "rho": (1,), "a1": (2, 10), "4pi": (3, 11)}

_RHOS = ((0.773, 0.145, 1.0), (1.370, 0.510, -0.145))  # mass, width and coupling
_A1_MASS, _A1_WIDTH = 1.251, 0.599
_OMEGA_MASS = 0.783


def rho_shape(s: Floats) -> Any:
    """The pion's form factor at the squared mass `s`: the rho and rho', with P-wave widths."""
    momentum = breakup_momentum(np.sqrt(s), PION, PION)
    total: Any = 0
    for mass, width, coupling in _RHOS:
        running = mass**2 * width * (momentum / breakup_momentum(mass, PION, PION)) ** 3
        total = total + coupling * mass**2 / (mass**2 - s - 1j * running / np.sqrt(s))
    return total


def a1_shape(s: Floats) -> Any:
    """The a1's Breit-Wigner amplitude, whose width runs with the phase space of rho pi."""

    def phase_space(s: Any) -> Any:
        above = s - 9 * PION**2
        low = 4.1 * above**3 * (1 - 3.3 * above + 5.8 * above**2)
        high = 1.623 * s + 10.38 - 9.32 / s + 0.65 / s**2
        return np.where(s < (_RHOS[0][0] + PION) ** 2, low, high)

    width = _A1_WIDTH * phase_space(s) / phase_space(_A1_MASS**2)
    return 1 / (_A1_MASS**2 - s - 1j * _A1_MASS * width)


def four_pion_shape(s: Floats) -> Floats:
    """The spectral function of four pions, taken as that of rho' -> omega pi."""
    mass, width, _ = _RHOS[1]
    momentum = breakup_momentum(np.sqrt(s), _OMEGA_MASS, PION)
    return np.asarray(momentum**3 / ((mass**2 - s) ** 2 + (mass * width) ** 2))


def _vector(space: Floats, time: Floats) -> P4:
    return P4(space[0], space[1], space[2], time)


def _across(vector: P4, total: P4) -> P4:
    along: P4 = (vector @ total) / (total @ total) * total
    return vector - along


def current(odd: P4, *others: P4) -> P4:
    """The current of two pions, or of three, where `odd` makes a rho with each of the `others`."""
    terms = (rho_shape((odd + other) @ (odd + other)) * (other - odd) for other in others)
    return _across(kinematics.total(terms), kinematics.total([odd, *others]))


def analyser(current: P4, neutrino: P4) -> P4:
    """T for a tau-, in any frame."""
    real, imaginary = P4(*map(np.real, current)), P4(*map(np.imag, current))
    even = kinematics.total(
        2 * (part @ neutrino) * part - (part @ part) * neutrino for part in (real, imaginary)
    )
    if not np.iscomplexobj(current.px):
        return even
    a, b, n = (np.array(np.broadcast_arrays(*p)) for p in (real, imaginary, neutrino))
    ab, bn, na = (np.cross(u[:3], v[:3], axis=0) for u, v in ((a, b), (b, n), (n, a)))
    odd = _vector(ab * n[3] + bn * a[3] + na * b[3], (ab * n[:3]).sum(axis=0))
    return even - 2 * odd


def _with_two_neutral_pions(total: P4, charged: P4, neutrino: P4) -> P4:
    """T of the a1 on average over the directions of its neutral pions, whose sum is known.

    The rule is Gauss-Legendre in their angle to the charged pion, and exact in the azimuth. The
    pions are alike, so half the angles will do.
    """
    pair = total - charged
    pair = pair.with_mass2(np.maximum(pair @ pair, (2.01 * NEUTRAL_PION) ** 2))
    half, pion, into = kinematics.mass(pair) / 2, boost(charged, pair), boost(neutrino, pair)
    z = np.array(pion.parts[:3])
    y = np.cross(z, into.parts[:3], axis=0)
    x, y, z = (v / np.linalg.norm(v, axis=0) for v in (np.cross(y, z, axis=0), y, z))
    nodes = zip(*(column[6:] for column in np.polynomial.legendre.leggauss(12)), strict=True)
    summed = P4()
    for (cos, weight), phi in itertools.product(nodes, 2 * np.pi * np.arange(3) / 3):
        unit = cos * z + np.sqrt(1 - cos**2) * (np.cos(phi) * x + np.sin(phi) * y)
        k = unit * np.sqrt(half**2 - NEUTRAL_PION**2)
        summed = summed + weight * analyser(
            current(pion, _vector(k, half), _vector(-k, half)), into
        )
    return unboost(summed, pair)


@np.errstate(all="ignore")
def polarimeter(tau: P4, visible: P4, charged: P4, decay_mode: Any, charge: Any) -> P4:
    """The polarimeter h of each tau, whose decay has the density 1 + h . s in its rest frame.

    It is exact for a pion and a rho, and then has the length 1. Otherwise it is the mean over what
    is not given, and shorter. So for a meson of spin 1 and mass Q without a charged part, it is
    (m^2 - 2 Q^2) / (m^2 + 2 Q^2) along the meson.

    Parameters
    ----------
    tau, visible, charged : P4 of arrays, shape (taus,)
        The momenta in GeV of the tau, of all its hadrons and of the charged ones, which may be NaN.
    decay_mode : array of int, shape (taus,)
        CMS's code, or `LEPTONIC`. Where it is -1, a visible mass below 0.3 GeV is a pion's.
    charge : array, shape (taus,)
        1 or -1. For a tau+, h is minus that of a tau- with the same momenta.

    Returns
    -------
    P4
        A spacelike vector in the frame of the arguments. In the tau's rest frame it is (h, 0).
    """
    seen, part = boost(visible, tau), boost(charged, tau)
    length, mass2 = np.sqrt(kinematics.dot(seen, seen)), seen @ seen
    neutrino = P4(-seen.px, -seen.py, -seen.pz, length)
    mode = np.where((np.asarray(decay_mode) == -1) & (mass2 < 0.3**2), 0, decay_mode)
    vectors = np.array((mass2 * neutrino + 2 * (seen @ neutrino) * seen).parts)

    def put(where: Any, function: Any, *momenta: P4) -> None:
        if where.any():
            values = np.array(function(*(P4(*(c[where] for c in p)) for p in momenta)).parts)
            is_physical = values[3] > 0  # a mismeasured charged part leaves the meson's direction
            vectors[:, where] = np.where(is_physical, values, vectors[:, where])

    rest = P4(E=kinematics.mass(tau)) - seen
    put(mode == 0, lambda p: p.with_mass2(0), seen)
    put(mode == 1, lambda q, p, n: analyser(_across(2 * p - q, q), n), seen, part, neutrino)
    put(mode == 2, _with_two_neutral_pions, seen, part, neutrino)
    put(mode == LEPTONIC, lambda p, q: np.maximum(q @ q, 0) * p + 2 * (q @ p) * q, seen, rest)
    bound = np.maximum(vectors[3], np.linalg.norm(vectors[:3], axis=0))
    return unboost(_vector(-np.asarray(charge) * vectors[:3] / bound, 0 * bound), tau)
