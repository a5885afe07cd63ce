"""Decays of unpolarised taus, each drawn with its polarimeter along z.

Every one of these decays has a polarimeter h of length 1, so it measures the tau's spin along h.
The cascade draws that direction from the spin state, and turns the decay to it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cascadespin import _taus, kinematics
from cascadespin._taus import LEPTONIC, NEUTRAL_PION, PION
from cascadespin.events import Floats, Ints
from cascadespin.kinematics import P4, boost, breakup_momentum
from cascadespin.model._helicity import frames
from cascadespin.model._helicity.split import Split, dalitz_density
from cascadespin.simulation._draws import isotropic
from cascadespin.simulation._flat import flat_decay

# What a tau- gives beside its neutrino. Of three pions, the first makes a rho with either other.
_PRODUCTS = {0: (-211,), 1: (-211, 111), 2: (-211, 111, 111), 10: (211, -211, -211)}
_PRODUCTS |= {3: (-211, 111, 111, 111), 11: (211, -211, -211, 111), LEPTONIC: (11, -12)}
_MASSES = {211: PION, 111: NEUTRAL_PION}
_SLOTS = 5
_TRIALS = 4000  # at a time, of which the largest weight bounds the rest


class Products(NamedTuple):
    """The neutrino and the other products of a tau-, in its rest frame.

    `pdg_id` and `mass` have the shape (5, taus), with 0 where there is no particle. `momenta` are
    (E, x, y, z) in GeV, with the shape (5, 4, taus) and the particles on the first axis.
    """

    pdg_id: Ints
    mass: Floats
    momenta: Floats


def draw(shares: Mapping[int, float], mass: float, size: int, rng: np.random.Generator) -> Products:
    """The decays of `size` taus of this `mass`, whose modes have these `shares`."""
    modes = rng.choice([*shares], size, p=[*shares.values()])
    pdg_id, masses = np.zeros((_SLOTS, size), np.int64), np.zeros((_SLOTS, size))
    momenta = np.zeros((_SLOTS, 4, size))
    for mode in np.unique(modes):
        rows, ids = np.flatnonzero(modes == mode), (16, *_PRODUCTS[mode])
        light = [_MASSES.get(abs(code), 0.0) for code in ids]
        pdg_id[: len(ids), rows], masses[: len(ids), rows] = np.c_[[*ids]], np.c_[light]
        momenta[: len(ids), :, rows] = _unweighted(mode, mass, light[1:], len(rows), rng)
    is_muon = (modes == LEPTONIC) & (rng.random(size) < 0.5)
    pdg_id[1:3, is_muon] = [[13], [-14]]
    return Products(pdg_id, masses, momenta)


def _unweighted(
    mode: int, mass: float, light: Sequence[float], size: int, rng: np.random.Generator
) -> Floats:
    """`size` decays of one mode, by rejection: shape (particles, 4, size)."""
    kept: list[Floats] = []
    bound = 0.0
    while sum(each.shape[-1] for each in kept) < size:
        particles, analyser, volume = _trials(mode, mass, light, rng)
        weight = volume * analyser.E
        bound = max(bound, weight.max())
        rows = np.flatnonzero(weight >= bound * rng.random(_TRIALS))
        x, y, z, _ = (part[rows] for part in analyser)
        cos = np.clip(z / np.sqrt(x * x + y * y + z * z), -1, 1)
        axes = frames.rotated(np.eye(4)[:, :, None] + 0 * cos, cos, np.arctan2(y, x))
        momenta = np.array([frames.from_p4(p)[:, rows] for p in particles])
        kept.append(np.einsum("ace,pce->pae", axes, momenta))
    neutrino, *others = np.concatenate(kept, axis=-1)[..., :size]
    if len(light) == 4:
        joint = kinematics.mass(frames.to_p4(others[0]))
        others = list(flat_decay(others[0], joint, np.c_[light] + 0 * joint, rng).swapaxes(0, 1))
    return np.array([neutrino, *others])


def _trials(
    mode: int, mass: float, light: Sequence[float], rng: np.random.Generator
) -> tuple[list[P4], P4, Floats]:
    """Points of phase space in the tau's frame: the particles, T of `_taus`, and their volume."""
    joint = np.full(_TRIALS, light[0]) if mode == 0 else rng.uniform(sum(light), mass, _TRIALS)
    others, volume = _at_rest(joint, light, rng)
    neutrino = (mass**2 - joint**2) / (2 * joint) * _direction(rng, time=1.0)
    if mode == 0:
        analyser = _taus.analyser(others[0], neutrino)
    elif mode == LEPTONIC:
        analyser = (others[0] @ neutrino) * others[1]
    elif len(light) == 4:  # a vector meson whose pions do not show its polarisation
        analyser = _taus.analyser(_direction(rng, time=0.0), neutrino)
    else:
        analyser = _taus.analyser(_taus.current(*others), neutrino)
    if len(others) == 3:
        volume = volume * np.abs(_taus.a1_shape(joint**2)) ** 2
    tau = neutrino + P4(E=joint)
    volume = volume * joint * breakup_momentum(mass, joint, 0.0)
    return [boost(p, tau) for p in (neutrino, *others)], boost(analyser, tau), volume


def _direction(rng: np.random.Generator, time: float) -> P4:
    cos, phi = isotropic(_TRIALS, rng)
    sin = np.sqrt(1 - cos**2)
    return P4(sin * np.cos(phi), sin * np.sin(phi), cos, np.full(_TRIALS, time))


def _at_rest(
    joint: Floats, light: Sequence[float], rng: np.random.Generator
) -> tuple[list[P4], Floats]:
    """Particles of the total mass `joint`, in any orientation, and their volume."""
    masses = [np.array([each]) for each in light]
    whole = [P4(0 * joint, 0 * joint, 0 * joint, joint)]
    if len(light) == 1:
        return whole, np.ones(1)
    if len(light) == 4:  # they are split only in the trials that are kept
        return whole, _taus.four_pion_shape(joint**2)
    if len(light) == 2:
        split = Split.in_two(joint, masses)
        volume = split.pz[0] / joint
    else:
        share, cos = rng.random(_TRIALS), rng.uniform(-1, 1, _TRIALS)
        split = Split.in_three(joint, masses, share, cos)
        volume = dalitz_density(joint, masses, share) * (1 - sum(light) / joint)
    axes = np.eye(4)[:, :, None] + 0 * joint
    momenta = (
        frames.momentum_along_z(split.frame(place, axes), mass, split.pz[place])
        for place, mass in enumerate(masses)
    )
    return [*map(frames.to_p4, momenta)], volume
