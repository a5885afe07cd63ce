"""Random numbers that belong to an event, whichever chunk or worker it is in."""

from __future__ import annotations

import awkward as ak
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from cascadespin.events import COLLECTIONS, Floats, flat, owners, stacked

Keys = NDArray[np.uint64]


def mix(keys: Keys, salt: ArrayLike) -> Keys:
    """New keys from `keys` and integer `salt`: output number `salt` of a SplitMix64 generator."""
    return scramble(
        keys + (np.atleast_1d(salt).astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    )


def scramble(z: Keys) -> Keys:
    """SplitMix64's output function (Steele, Lea and Flood, OOPSLA 2014): a hash of 64 bits."""
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(z ^ (z >> 31))


def uniform(keys: Keys) -> Floats:
    """One number in (0, 1) for each key."""
    return ((keys >> 12).astype(np.float64) + 0.5) / 2**52


def normal(keys: Keys) -> Floats:
    """One standard normal number for each key."""
    return np.asarray(ndtri(uniform(keys)))


def content_keys(events: ak.Array, seed: int) -> Keys:
    """A key for each event, from the seed and the transverse momenta of its objects.

    They are rounded to 10 MeV, so that the key survives a change of file format, a rotation about
    the beam and a boost along it.
    """
    keys = np.zeros(len(events), np.uint64)
    for number, name in enumerate(COLLECTIONS):
        objects = events[name]
        pt = np.nan_to_num(np.hypot(flat(objects["px"]), flat(objects["py"])), posinf=0).clip(
            0, 1e9
        )
        # The odd offset keeps round numbers, as text files have them, away from a step.
        steps = (100 * pt + 0.3183).astype(np.uint64)
        np.add.at(keys, owners(ak.num(objects)), mix(steps, number))
    return mix(keys, np.uint64(seed % 2**64))


def direction_keys(events: ak.Array, seed: int) -> Keys:
    """A key for each event from its objects' directions, which no energy scale moves."""
    keys = np.zeros(len(events), np.uint64)
    for name in COLLECTIONS:
        px, py, pz, _ = stacked(events[name])
        with np.errstate(all="ignore"):
            angles = np.nan_to_num([np.arctan2(py, px), np.arctan2(pz, np.hypot(px, py))])
        phi, theta = (100 * angles + 1000.3183).astype(np.uint64)
        np.add.at(keys, owners(ak.num(events[name])), mix(mix(phi, 0), theta))
    return mix(keys, np.uint64(seed % 2**64))


def event_keys(events: ak.Array, seed: int) -> Keys:
    """A key for each event, from the seed, its content and its position in its file."""
    return mix(content_keys(events, seed), ak.to_numpy(events["entry"]))
