"""The ways to produce a pair or a resonance: partons, amplitude and colours of each channel.

`PRODUCTIONS` holds one function for each. It takes the produced particles, and returns the
channels with the settings of their amplitudes, or refuses.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import Any, NoReturn

import numpy as np

from cascadespin.errors import ConfigError
from cascadespin.model._helicity.wavefunctions import Leg, Tensor
from cascadespin.model._particles import (
    DOWN,
    GLUON,
    LEFT,
    LEPTON,
    UP,
    W_MASS,
    WEAK_COUPLING,
    Particle,
    UnsupportedError,
    colour_lines,
    crossed,
    z_chirality,
)
from cascadespin.model._production import amplitudes
from cascadespin.model._production.amplitudes import Couplings

Amplitude = Callable[[Leg, Leg, Leg, Leg, Couplings], list[Tensor]]
Partons = tuple[tuple[int, int], ...]
Pair = Sequence[Particle]

ELECTRONS: Partons = ((11, -11),)
_GLUONS: Partons = ((21, 21),)
_DOWNS, _UPS = ((1, -1), (3, -3)), ((2, -2), (4, -4))
_QUARKS: Partons = ((1, -1), (2, -2), (3, -3), (4, -4))
_CHARGED: Partons = ((2, -1), (4, -3))
_FIRST_TAG = 500


@dataclass(frozen=True)
class Colour:
    """The colour structure of a channel.

    Attributes
    ----------
    states : matrix, shape (states, flows)
        Takes the flows' amplitudes to orthonormal colour states, with the average over the
        partons' colours.
    flows : matrix, shape (flows, 8)
        Les Houches tags: the colour and anticolour of each parton, and then of each particle.
    """

    states: tuple[tuple[float, ...], ...]
    flows: tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Channel:
    """One amplitude and the pairs of partons that it serves.

    Attributes
    ----------
    partons : tuple of (int, int)
    amplitude : callable
    colour : Colour
    conjugate : bool
        Whether it is the CP image of `amplitude`.
    spins : tuple of float
        Those of the particles for which `amplitude` holds.
    has_rate : bool
        False if the size of `amplitude` is arbitrary, and so the cross-section too.
    is_forward : bool
        Whether a massless particle is exchanged, which gives a sharp peak along the beams.
    """

    partons: Partons
    amplitude: Amplitude
    colour: Colour
    conjugate: bool = False
    spins: tuple[float, ...] = ()
    has_rate: bool = True
    is_forward: bool = False


Channels = tuple[tuple[Channel, ...], dict[str, float | None]]


@dataclass(frozen=True)
class _With:
    """An amplitude with its further arguments. Unlike a partial, it equals its copies."""

    function: Callable[..., list[Tensor]]
    arguments: tuple[Any, ...]

    def __call__(self, a: Leg, b: Leg, c: Leg, d: Leg, couplings: Couplings) -> list[Tensor]:
        return self.function(a, b, c, d, couplings, *self.arguments)


def _combined(
    a: Leg, b: Leg, c: Leg, d: Leg, couplings: Couplings, amplitude: Amplitude, sums: Any
) -> list[Tensor]:
    """The flows that are these `sums` of those of `amplitude`."""
    return list(np.tensordot(sums, amplitude(a, b, c, d, couplings), 1))


def _exchanged(
    a: Leg, b: Leg, c: Leg, d: Leg, couplings: Couplings, amplitude: Amplitude
) -> list[Tensor]:
    """`amplitude`, for a pair that is listed the other way round."""
    return amplitude(a, b, d, c, couplings)


def _parton(pdg_id: int) -> Particle:
    code = abs(pdg_id)
    kind = GLUON if code == 21 else LEPTON if code == 11 else DOWN if code % 2 else UP
    return kind if pdg_id > 0 else -kind


def _charge(kinds: Pair) -> float:
    return round(3 * sum(kind.sign * kind.charge for kind in kinds)) / 3


def _flow(partons: tuple[int, int], pair: Pair) -> tuple[int, ...] | None:
    """Les Houches tags that join the colours of the partons and the pair, if any do."""
    incoming = [crossed(_parton(pdg_id).colour) for pdg_id in partons]
    lines = colour_lines([*incoming, *(kind.colour for kind in pair), *[1] * (2 - len(pair))])
    if lines is None:
        return None
    ends = [*lines[0][::-1], *lines[1][::-1], *lines[2], *lines[3]]
    return tuple(line and _FIRST_TAG + line for line in ends)


def _incoherent(factor: float, *flows: tuple[int, ...] | None) -> Colour:
    """Flows that do not interfere, each with this colour `factor`."""
    states = sqrt(factor) * np.eye(len(flows))
    return Colour(tuple(map(tuple, states.tolist())), tuple(flow or () for flow in flows))


def _with_conjugate(channel: Channel) -> tuple[Channel, Channel]:
    partons = tuple((a if a == 21 else -a, b if b == 21 else -b) for a, b in channel.partons)
    return channel, replace(channel, partons=partons, conjugate=True)


def _refuse(pair: Pair, cause: str) -> NoReturn:
    raise ConfigError(f"the production of {' '.join(kind.name for kind in pair)}: {cause}")


def is_conjugate(pair: Pair) -> bool:
    """Whether these are a particle and its antiparticle."""
    if len(pair) != 2 or pair[0].species != pair[1].species:
        return False
    return pair[0].self_conjugate or pair[0].sign != pair[1].sign


def check_channel(channel: Channel, pair: Pair) -> None:
    """Refuse a `channel` that does not fit the spins, charges or colours of `pair`."""
    remedy = "Declare the process as a Hypothesis, which chooses its production."
    spins = tuple(kind.spin for kind in pair)
    if channel.spins and spins != channel.spins:
        _refuse(pair, f"its amplitude is for the spins {channel.spins}, not {spins}. {remedy}")
    brought = _charge([_parton(pdg_id) for pdg_id in channel.partons[0]])
    if _charge(pair) != (-brought if channel.conjugate else brought):
        _refuse(pair, f"charge is not conserved, as the partons bring {brought:.3g}. {remedy}")
    tags = channel.colour.flows[0][4:]
    for kind, colour, anticolour in zip(pair, tags[::2], tags[1::2], strict=False):
        if kind.colour != (
            8 if colour and anticolour else 3 if colour else -3 if anticolour else 1
        ):
            _refuse(pair, f"colour is not conserved, as it gives {kind.name} another. {remedy}")


def qcd(pair: Pair, beams: Partons) -> Channels:
    """A coloured particle and its antiparticle, from two gluons or through one.

    With the amplitudes A1 and A2 of the two orders of the gluons, the sum over colours is
    7/3 |A1 + A2|^2 + 3 |A1 - A2|^2 for triplets, and 36 (|A1|^2 + |A2|^2 + |A1 + A2|^2) for
    octets. For quarks it is 2 |A|^2 and 12 |A|^2. Identical particles have half the phase space.
    """
    kind = pair[0]
    if beams or not is_conjugate(pair) or kind.colour == 1:
        _refuse(pair, "QCD makes a triplet or an octet with its antiparticle, in pp collisions.")
    fusion: Amplitude
    annihilation: Amplitude
    fusion, annihilation = amplitudes.QCD[kind.spin]
    if kind.triplet:
        gluons = Colour(
            ((sqrt(7 / 192), sqrt(7 / 192)), (sqrt(3 / 64), -sqrt(3 / 64))),
            ((501, 502, 502, 503, 501, 0, 0, 503), (502, 503, 501, 502, 501, 0, 0, 503)),
        )
        quarks = _incoherent(2 / 9, (501, 0, 0, 502, 501, 0, 0, 502))
    else:
        share = 0.5 if kind.self_conjugate else 1.0
        fusion = _With(_combined, (fusion, ((1, 0), (0, 1), (1, 1))))
        gluons = _incoherent(
            share * 36 / 64,
            (501, 502, 502, 503, 501, 504, 504, 503),
            (502, 503, 501, 502, 501, 504, 504, 503),
            (501, 502, 503, 504, 501, 504, 503, 502),
        )
        annihilation = _With(_combined, (annihilation, ((1,), (1,))))
        quarks = _incoherent(
            share * 6 / 9,
            (501, 0, 0, 502, 501, 503, 503, 502),
            (501, 0, 0, 502, 503, 502, 501, 503),
        )
    spins = (kind.spin, kind.spin)
    channels = (
        Channel(_GLUONS, fusion, gluons, spins=spins),
        Channel(_QUARKS, annihilation, quarks, spins=spins),
    )
    return channels, {"chromo_edm": 0.0} if kind.pdg_id == 6 else {}


def charged_current(amplitude: Amplitude, spin: float, colours: int = 1) -> tuple[Channel, Channel]:
    """The channels u dbar -> pair of charge +1, and their conjugates."""
    tags = (0, 0, 0, 0) if colours == 1 else (502, 0, 0, 502)
    colour = _incoherent(colours / 3, (501, 0, 0, 501, *tags))
    return _with_conjugate(Channel(_CHARGED, amplitude, colour, spins=(spin, spin)))


def _neutral_current(
    pair: Pair, beams: Partons, amplitude: Callable[..., list[Tensor]], *arguments: Any
) -> tuple[Channel, ...]:
    """A channel for each kind of fermion, whose charge `amplitude` takes before `arguments`."""
    colours, spins = abs(pair[0].colour), tuple(kind.spin for kind in pair)
    is_identical = is_conjugate(pair) and pair[0].self_conjugate
    tags = (0, 0, 0, 0) if colours == 1 else (502, 0, 0, 502)
    channels = []
    for partons in (beams,) if beams else (_DOWNS, _UPS):
        parton = _parton(partons[0][0])
        factor = colours / parton.colour / (2 if is_identical else 1)
        colour = _incoherent(factor, (0 if beams else 501, 0, 0, 0 if beams else 501, *tags))
        own = _With(amplitude, (parton.charge, *arguments))
        channels.append(Channel(partons, own, colour, spins=spins))
    return tuple(channels)


def _electroweak(pair: Pair, beams: Partons) -> tuple[Channel, ...]:
    """A pair of Standard Model particles, with all its diagrams of leading order, or a refusal."""
    ids = tuple(kind.flavours[0] for kind in pair)
    channels: Sequence[Channel]
    if is_conjugate(pair) and (ids == (6, 6) or (ids == (15, 15) and beams)):
        return _neutral_current(pair, beams, amplitudes.to_standard_fermions, pair[0].charge)
    if ids in ((24, 24), (23, 23)) and not _charge(pair):
        bosons = amplitudes.to_w_pair if pair[0].charge else amplitudes.to_z_pair
        channels = _neutral_current(pair, beams, bosons)
    elif sorted(ids) == [23, 24] and not beams:
        exchanged = _With(_exchanged, (amplitudes.to_w_and_z,))
        channels = charged_current(amplitudes.to_w_and_z if pair[0].charge else exchanged, 1)
    else:
        raise not_generated(f"the production of {' '.join(kind.name for kind in pair)}")
    return tuple(replace(channel, is_forward=True) for channel in channels)


def not_generated(what: str) -> UnsupportedError:
    """The refusal of a production of the Standard Model."""
    return UnsupportedError(
        f"{what}: the generator does not have this process of the Standard Model. Give the file of "
        'a generator that does, such as MadGraph. Or set production = "unpolarised", for a '
        "constant matrix element that is not the Standard Model's."
    )


def drell_yan(pair: Pair, beams: Partons) -> Channels:
    """A pair of one spin through a photon and a Z, or through a W if its charge is 1."""
    if len(pair) == 2 and all(kind.is_standard for kind in pair):
        return _electroweak(pair, beams), {}
    if len(pair) != 2 or pair[0].spin != pair[1].spin or pair[0].octet:
        _refuse(pair, "Drell-Yan makes two singlets or triplets of the same spin.")
    first, second = pair
    if first.colour != crossed(second.colour):
        _refuse(pair, "colour is not conserved, as Drell-Yan makes a colour singlet.")
    colours = abs(first.colour)
    if _charge(pair) == 1 and not beams:
        if not (first.spin == 1 and (first.self_conjugate or second.self_conjugate)):
            is_triplet = first.self_conjugate or second.self_conjugate
            amplitude = _With(amplitudes.through_w, (1.0 if is_triplet else sqrt(0.5),))
            return charged_current(amplitude, first.spin, colours), {}
        amplitude = _With(_exchanged, (amplitudes.quarks_to_vectors,))
        vectors = amplitudes.quarks_to_vectors if first.charge else amplitude
        return charged_current(vectors, 1), {"kk_quark_mass": None}
    is_identical = is_conjugate(pair) and first.self_conjugate
    if _charge(pair):
        _refuse(pair, f"charge is not conserved, as the pair has {_charge(pair):.3g}.")
    if is_identical and first.spin != 0.5:
        _refuse(
            pair, "a photon or Z cannot make two identical bosons. Set self_conjugate to false."
        )
    charge = first.sign * first.charge if is_conjugate(pair) else 0.0
    is_axial = first.self_conjugate and second.self_conjugate
    return _neutral_current(pair, beams, amplitudes.through_photon_and_z, charge, is_axial), {
        "isospin": 0.0 if charge else 0.5
    }


def _resonance(pair: Pair, partons: Partons) -> tuple[Channel, ...]:
    kind, parton = pair[0], _parton(partons[0][0])
    # The width to two gluons is halved, as they are identical.
    factor = kind.colour / parton.colour**2 * (2 if partons == _GLUONS else 1)
    colour = _incoherent(factor, _flow(partons[0], pair))
    has_rate = partons != ELECTRONS
    channel = Channel(partons, amplitudes.resonance, colour, spins=(kind.spin,), has_rate=has_rate)
    return _with_conjugate(channel) if kind.charge else (channel,)


def _to_z(pair: Pair, partons: Partons) -> Channel:
    amplitude = _With(amplitudes.to_z, (_parton(partons[0][0]).charge,))
    return replace(_resonance(pair, partons)[0], amplitude=amplitude)


def _check_resonance(pair: Pair) -> None:
    if len(pair) != 1:
        _refuse(pair, "this production makes one resonance, but the tree starts with two.")
    if pair[0].spin == 0.5:
        _refuse(pair, "angular momentum forbids a fermion as the only particle produced.")
    if pair[0].triplet:
        _refuse(pair, "colour forbids a triplet as the only particle produced.")


def from_gluons(pair: Pair, beams: Partons) -> Channels:
    """One neutral resonance of spin 0 or 2."""
    _check_resonance(pair)
    if pair[0].spin == 1:
        _refuse(pair, "angular momentum forbids spin 1 from two gluons (Landau-Yang theorem).")
    if beams or pair[0].charge:
        _refuse(pair, "gluons make a neutral resonance, in pp collisions.")
    return _resonance(pair, _GLUONS), {"parton_width": None}


def from_quarks(pair: Pair, beams: Partons) -> Channels:
    """One resonance of charge 0 or 1, from a quark and an antiquark, or from the electrons."""
    _check_resonance(pair)
    if _charge(pair) not in ((0,) if beams else (0, 1)) or (beams and pair[0].octet):
        _refuse(pair, "the beams cannot bring its charge or its colour.")
    if pair[0].pdg_id == 23:
        kinds = (beams,) if beams else (_DOWNS, _UPS)
        chirality = z_chirality(LEPTON.charge) if beams else None  # each quark has its own
        couplings: dict[str, float | None] = {"parton_chirality": chirality, "parton_width": None}
        return tuple(_to_z(pair, partons) for partons in kinds), couplings
    partons = beams or (_CHARGED if pair[0].charge else _QUARKS)
    settings: dict[str, float | None] = {"parton_chirality": LEFT if pair[0].charge else 0.0}
    # Gamma(W -> u dbar) = g^2 m_W / (16 pi), with its three colours.
    width = round(WEAK_COUPLING**2 * W_MASS / (16 * np.pi), 4) if pair[0].pdg_id == 24 else None
    return _resonance(pair, partons), settings | {"parton_width": width}


def unpolarised(pair: Pair, beams: Partons) -> Channels:
    """Any pair, with the same amplitude for all spins, angles and energies."""
    if len(pair) != 2:
        _refuse(pair, "this production makes a pair.")
    light = itertools.combinations_with_replacement((2, 1, -1, -2, 21), 2)
    for partons in beams or (*(_GLUONS if pair[0].colour != 1 else ()), *light):
        kinds = [_parton(pdg_id) for pdg_id in partons]
        is_whole = sum(kind.spin for kind in (*kinds, *pair)) % 1 == 0
        if is_whole and _charge(kinds) == _charge(pair) and (flow := _flow(partons, pair)):
            colour = _incoherent(1.0, *[flow] * (pair[0].states * pair[1].states))
            spins = (pair[0].spin, pair[1].spin)
            channel = Channel((partons,), amplitudes.constant, colour, spins=spins, has_rate=False)
            return (channel,) if is_conjugate(pair) or beams else _with_conjugate(channel), {}
    _refuse(pair, "no two partons have its charge, its colour and its angular momentum.")


PRODUCTIONS: dict[str, Callable[[Pair, Partons], Channels]] = {
    "qcd": qcd,
    "drell-yan": drell_yan,
    "gluons": from_gluons,
    "quarks": from_quarks,
    "unpolarised": unpolarised,
}
