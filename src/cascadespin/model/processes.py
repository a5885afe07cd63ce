"""The built-in processes. Particles are named after the mass entries of the built-in configs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from math import sqrt
from operator import itemgetter
from types import MappingProxyType

from cascadespin.model import _amplitudes as amplitudes
from cascadespin.model._pdf import GLUON
from cascadespin.model._process import Channel, Colour, Decay, Particle, Process
from cascadespin.model._wavefunctions import Tensor
from cascadespin.model.vertices import dipole, dual, gauge, yukawa

LEFT, RIGHT = -1.0, 1.0

# The colour sum of two gluons is 7/3 |A1 + A2|^2 + 3 |A1 - A2|^2, averaged over 64 states.
_FUSION = Colour(
    ((sqrt(7 / 192), sqrt(7 / 192)), (sqrt(3 / 64), -sqrt(3 / 64))),
    ((501, 502, 502, 503, 501, 503), (502, 503, 501, 502, 501, 503)),
)
_OCTET = Colour(((sqrt(2 / 9),),), ((501, 0, 0, 502, 501, 502),))
_SINGLET = Colour(((sqrt(1 / 3),),), ((501, 0, 0, 501, 0, 0),))

_QUARKS = ((1, -1), (2, -2), (3, -3), (4, -4))
_SCALAR_PAIR = (
    Channel(((GLUON, GLUON),), amplitudes.gluons_to_scalars, _FUSION),
    Channel(_QUARKS, amplitudes.quarks_to_scalars, _OCTET),
)
_FERMION_PAIR = (
    Channel(((GLUON, GLUON),), amplitudes.gluons_to_fermions, _FUSION),
    Channel(_QUARKS, amplitudes.quarks_to_fermions, _OCTET),
)


def _charged_current(amplitude: Callable[..., list[Tensor]]) -> tuple[Channel, Channel]:
    return (
        Channel(((2, -1), (4, -3)), amplitude, _SINGLET),
        Channel(((-2, 1), (-4, 3)), amplitude, _SINGLET, conjugate=True),
    )


def _between(lower: str, upper: str, share: float, masses: Mapping[str, float]) -> float:
    """A mass that keeps its place between two others, so that their change cannot close a decay."""
    return round(masses[lower] + share * (masses[upper] - masses[lower]), 9)


_SINGLE_CHAIN = {"Z": 181.0, "Y": 143.0, "X": 97.0, "N": 0.0}
_DOUBLE_CHAIN = {"Z": 515.0, "Y": 180.0, "X": 144.0, "N": 97.0}

LEPTON = Particle("lepton", (11, 13), 0.5, charge=-1)
NEUTRINO = Particle("nu", (12, 14), 0.5, dirac=True)
TAU = Particle("tau", 15, 0.5, charge=-1)
TAU_NEUTRINO = Particle("nu_tau", 16, 0.5, dirac=True)
BOTTOM = Particle("b", 5, 0.5, charge=-1 / 3, triplet=True)
PHOTON = Particle("photon", 22, 1)

_NEUTRALINO_2 = Particle("Z", 1000023, 0.5)
_SLEPTON = Particle("Y", (2000011, 2000013), 0, charge=-1)
_NEUTRALINO_1 = Particle("X", 1000022, 0.5)
_KK_Z = Particle("Z", 5100023, 1)
_KK_LEPTON = Particle("Y", (5100011, 5100013), 0.5, charge=-1)
_KK_PHOTON = Particle("X", 5100022, 1)


def _neutralino_chargino() -> Process:
    chargino = Particle("chargino", 1000024, 0.5, charge=1)
    stau = Particle("stau", 1000015, 0, charge=-1)
    goldstino = Particle("N", 1000039, 0.5)
    return Process(
        "neutralino-chargino",
        (chargino, _NEUTRALINO_2),
        _charged_current(amplitudes.quarks_to_gauginos),
        (
            Decay(_NEUTRALINO_2, LEPTON, -_SLEPTON, yukawa, RIGHT),
            Decay(_SLEPTON, LEPTON, _NEUTRALINO_1, yukawa, RIGHT),
            Decay(_NEUTRALINO_1, goldstino, PHOTON, dipole),
            Decay(chargino, TAU_NEUTRINO, -stau, yukawa, LEFT),
            Decay(stau, TAU, _NEUTRALINO_1, yukawa, RIGHT),
        ),
        {
            **_SINGLE_CHAIN,
            "chargino": itemgetter("Z"),
            "stau": partial(_between, "X", "chargino", (134.5 - 97) / (181 - 97)),
        },
        couplings={"up_squark_mass": 561.119, "down_squark_mass": 568.441},
    )


def _kk_zw() -> Process:
    kk_w = Particle("kk_w", 5100024, 1, charge=1)
    kk_tau = Particle("kk_tau", 5100015, 0.5, charge=-1)
    return Process(
        "kk-zw",
        (kk_w, _KK_Z),
        _charged_current(amplitudes.quarks_to_vectors),
        (
            Decay(_KK_Z, LEPTON, -_KK_LEPTON, gauge, LEFT),
            Decay(_KK_LEPTON, LEPTON, _KK_PHOTON, gauge, LEFT),
            Decay(_KK_PHOTON, PHOTON, Particle("N", 5100039, 0), dual),
            Decay(kk_w, TAU_NEUTRINO, -kk_tau, gauge, LEFT),
            Decay(kk_tau, TAU, _KK_PHOTON, gauge, LEFT),
        ),
        {
            **_SINGLE_CHAIN,
            "kk_w": itemgetter("Z"),
            "kk_tau": partial(_between, "X", "kk_w", (134 - 97) / (181 - 97)),
        },
        couplings={"kk_quark_mass": None},
    )


def _sbottom_pair() -> Process:
    z = Particle("Z", 1000005, 0, charge=-1 / 3, triplet=True)
    y = replace(_NEUTRALINO_2, name="Y")
    x = replace(_SLEPTON, name="X")
    n = replace(_NEUTRALINO_1, name="N")
    decays = (
        Decay(z, BOTTOM, y, yukawa, LEFT),
        Decay(y, LEPTON, -x, yukawa, RIGHT),
        Decay(x, LEPTON, n, yukawa, RIGHT),
    )
    return Process("sbottom-pair", (z, -z), _SCALAR_PAIR, decays, _DOUBLE_CHAIN)


def _kk_bottom_pair() -> Process:
    z = Particle("Z", 5100005, 0.5, charge=-1 / 3, triplet=True)
    y = replace(_KK_Z, name="Y")
    x = replace(_KK_LEPTON, name="X")
    n = replace(_KK_PHOTON, name="N")
    decays = (
        Decay(z, BOTTOM, y, gauge, LEFT),
        Decay(y, LEPTON, -x, gauge, LEFT),
        Decay(x, LEPTON, n, gauge, LEFT),
    )
    return Process("kk-bottom-pair", (z, -z), _FERMION_PAIR, decays, _DOUBLE_CHAIN)


def _ttbar() -> Process:
    top = Particle("top", 6, 0.5, charge=2 / 3, triplet=True)
    w = Particle("W", 24, 1, charge=1)
    return Process(
        "ttbar",
        (top, -top),
        _FERMION_PAIR,
        (Decay(top, BOTTOM, w, gauge, LEFT), Decay(w, NEUTRINO, -LEPTON, gauge, LEFT)),
        {"top": 172.5, "W": 80.4, "nu": 0.0, "b": 4.7},
        widths={"top": 1.4764, "W": 2.0476},
        couplings={"chromo_edm": 0.0},
    )


PROCESSES: Mapping[str, Process] = MappingProxyType(
    {
        process.name: process
        for process in (
            _neutralino_chargino(),
            _kk_zw(),
            _sbottom_pair(),
            _kk_bottom_pair(),
            _ttbar(),
        )
    }
)
