"""What a PDG id says about how a particle is seen. All functions take arrays of ids."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascadespin.events import Bools

Ids = NDArray[np.integer[Any]]

# By the last two digits, which a new particle shares with its Standard Model partner.
_COLOURED = (1, 2, 3, 4, 5, 6, 7, 8, 21, 42)
# Model builders number their particles freely from here on, so the digits say nothing.
_FREE_IDS = (9_000_000, 9_900_000)


def is_parton(pdg_id: Ids) -> Bools:
    """Gluons, and quarks that hadronise."""
    return np.isin(np.abs(pdg_id), (1, 2, 3, 4, 5, 21))


def is_hadron(pdg_id: Ids) -> Bools:
    """Hadrons, diquarks and nuclei, and the strings and clusters of generators."""
    code = np.abs(pdg_id)
    ordinary = (code < 1_000_000) | (code // 100_000 == 90) | (code // 100_000 == 99)
    # The digits of a hadron are its quarks, none of which is heavier than the b.
    quarks = np.maximum(np.maximum(code // 1000 % 10, code // 100 % 10), code // 10 % 10) <= 5
    special = ((code > 80) & (code <= 100)) | (code == 990) | (code >= 1_000_000_000)
    return np.asarray((ordinary & quarks & (code % 10_000 > 100)) | special)


def is_new(pdg_id: Ids) -> Bools:
    """Elementary particles beyond the Standard Model."""
    code = np.abs(pdg_id)
    return np.asarray(((code > 25) | np.isin(code, (7, 8, 17, 18))) & ~is_hadron(code))


def is_resonance(pdg_id: Ids) -> Bools:
    """Particles whose decay belongs to the hard process: top, Z, W, Higgs and all new ones."""
    return np.isin(np.abs(pdg_id), (6, 23, 24, 25)) | is_new(pdg_id)


def is_invisible(
    pdg_id: Ids, extra: Collection[int], coloured: Bools | bool, declared: Mapping[int, bool]
) -> Bools:
    """Neutrinos, the `extra` ids, and new particles with neither charge nor colour.

    What a file has `declared` of an id counts before what its digits suggest.
    """
    code = np.abs(pdg_id)
    guessed = is_new(code) & ~np.asarray(coloured) & ~np.isin(code, list(declared))
    guessed &= ~np.isin(code, [n for n in np.unique(code[guessed]).tolist() if _interacts(n)])
    known = [number for number, invisible in declared.items() if invisible]
    return np.asarray(np.isin(code, [12, 14, 16, *map(abs, extra), *known]) | guessed)


def _interacts(code: int) -> bool:
    """Whether the PDG's scheme gives a new particle charge or colour."""
    from particle import pdgid

    if _FREE_IDS[0] <= code < _FREE_IDS[1]:
        return False
    if pdgid.is_dyon(code) or pdgid.is_Qball(code):
        return True
    if code % 10_000 >= 100:  # only these bound states are numbered by their charged constituents
        is_composite = pdgid.is_Rhadron(code) or pdgid.is_technicolor(code)
        return is_composite and bool(pdgid.three_charge(code))
    # From 51 on, the ids are those of dark matter.
    return code % 100 in _COLOURED or (code % 100 < 50 and bool(pdgid.three_charge(code % 100)))


def has_bottom(pdg_id: Ids) -> Bools:
    """Mesons and baryons with a b quark."""
    code = np.abs(pdg_id)
    return np.asarray(
        is_hadron(code) & (code < 10**9) & ((code // 100 % 10 == 5) | (code // 1000 % 10 == 5))
    )
