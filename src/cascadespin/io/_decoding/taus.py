"""The decay mode and the charged part of measured taus, from whatever a table has of them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascadespin.events import CHARGED, COMPONENTS, Floats, Ints
from cascadespin.io._branches import Branches
from cascadespin.io._options import TrackBranches
from cascadespin.io._particles.objects import Objects
from cascadespin.kinematics import P4, pt

PION_MASS = 0.13957

_MODE_LEAVES = ("decay_mode", "decayMode")
_LEADING_TRACK = ("leadTkPtOverTauPt", "leadTkDeltaEta", "leadTkDeltaPhi")
_ONLY_CHARGED = (0, 10)
_PT_MIN = 1.0  # GeV, of a track or photon
# A prong is a track in the signal cone, which shrinks with the tau's pT as in CMS's algorithm.
_CONE_TIMES_PT, _CONE_RANGE = 4.0, (0.1, 0.2)
# The least share of a tau's pT that shows a neutral pion: in photons, or else beside the tracks.
_PHOTON_SHARE, _NEUTRAL_SHARE = 0.05, 0.15


def decay_branches(branches: Branches, prefix: str) -> dict[str, Any]:
    """The ``decay_mode`` and ``leading_track`` of a collection with NanoAOD's leaves."""
    found: dict[str, Any] = {"decay_mode": branches.latest(*(prefix + n for n in _MODE_LEAVES))}
    share, eta, phi = (prefix + leaf for leaf in _LEADING_TRACK)
    if found["decay_mode"] and all(name in branches for name in (share, eta, phi)):
        found["leading_track"] = TrackBranches(pt_share=share, delta_eta=eta, delta_phi=phi)
    return found


def decay_columns(
    tau: Mapping[str, Floats],
    mode: NDArray[Any] | None,
    charged: Mapping[str, Floats] | None,
    track: list[NDArray[Any]] | None,
) -> dict[str, NDArray[Any]]:
    """The `TAU_COLUMNS` from a stored `mode`, `charged` momentum and leading `track`.

    Where the charged part is not stored, it is the whole `tau` if that has no neutral pion, and
    else the leading track of a tau with one prong.
    """
    whole = np.array([tau[name] for name in COMPONENTS])
    mode = (
        np.full(whole.shape[1], -1)
        if mode is None
        else np.where((mode >= 0) & (mode < 100), mode, -1)
    )
    part = np.full_like(whole, np.nan)
    if track:
        size = pt(P4(*whole))
        eta, phi = np.arcsinh(whole[2] / size) + track[1], np.arctan2(whole[1], whole[0]) + track[2]
        p3 = size * track[0] * np.array([np.cos(phi), np.sin(phi), np.sinh(eta)])
        part = np.where((mode >= 0) & (mode < 5), P4(*p3).with_mass2(PION_MASS**2).parts, np.nan)
    part = np.where(np.isin(mode, _ONLY_CHARGED), whole, part)
    if charged:
        stored = np.array([charged[name] for name in COMPONENTS])
        is_given = np.isfinite(stored).all(axis=0) & (pt(P4(*stored)) > 0)
        is_given &= (stored[0] != stored[1]) | (stored[0] != stored[2])  # as in padding
        part = np.where(is_given, stored, part)
    return {"decay_mode": mode, **dict(zip(CHARGED, part, strict=True))}


def with_tracks(taus: Objects, tracks: Objects, photons: Objects | None = None) -> Objects:
    """Tau jets with the decay that the `tracks` and `photons` near their axis show.

    One or three tracks are the prongs, and with any other number the decay is unknown. Neutral
    pions are counted as one. A tau of known decay is the sum of its tracks and photons. Without
    `photons` it stays the jet, and they show as pT that the tracks do not have.
    """
    size = len(taus.event)

    def in_cone(objects: Objects, mass: float) -> tuple[Ints, Floats]:
        objects = objects[objects.pt > _PT_MIN]
        tau, row, distance = taus.pairs(objects)
        inside = distance < np.clip(_CONE_TIMES_PT / taus.pt, *_CONE_RANGE)[tau]
        p4 = P4(*(objects.columns[name][row[inside]] for name in COMPONENTS)).with_mass2(mass**2)
        sums = [np.bincount(tau[inside], part, size) for part in p4]
        return np.bincount(tau[inside], minlength=size), np.array(sums, np.float64)

    prongs, charged = in_cone(tracks, PION_MASS)
    if photons is None:
        has_neutrals = pt(P4(*charged)) < (1 - _NEUTRAL_SHARE) * taus.pt
    else:
        neutral = in_cone(photons, 0)[1]
        has_neutrals = pt(P4(*neutral)) > _PHOTON_SHARE * taus.pt
        jet = [taus.columns[name] for name in COMPONENTS]
        whole = np.where(np.isin(prongs, (1, 3)), charged + has_neutrals * neutral, jet)
        taus = taus.with_columns(**dict(zip(COMPONENTS, whole, strict=True)))
    mode = np.where(np.isin(prongs, (1, 3)), 5 * (prongs - 1) + has_neutrals, -1)
    # A jet's energy is calibrated and a track's is not, so their difference is no neutral pion.
    stored = dict(
        zip(COMPONENTS, np.where(has_neutrals & (mode > 0), charged, np.nan), strict=True)
    )
    return taus.with_columns(**decay_columns(taus.columns, mode, stored, None))
