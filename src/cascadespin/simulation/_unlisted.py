"""Resonances that a record does not list, found as peaks in the mass of two of three daughters."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from cascadespin import kinematics
from cascadespin.events import Floats, Ints
from cascadespin.model._helicity import frames

#: The kinds of a mother and of two of its daughters, and the mass of the resonance between them.
Peaks = dict[tuple[int, int, int], float]

# Half the width of a peak, as a share of the range that phase space allows.
_WINDOW = 0.03
_FEWEST_DECAYS = 8
_TAU, _RHO, _UNLISTED = 15, 213, 99


def with_unlisted(pdg_id: Ints, mother: Ints, p4: Floats, peaks: Peaks) -> tuple[Ints, Floats]:
    """The mothers and momenta (4, rows), with a row added for each resonance that is not listed.

    A pair of daughters has one if it has a listed one in other events, if its mass has a narrow
    peak, or if it is two hadrons of a tau. What is found is added to `peaks`, for later chunks.
    """
    kind = np.abs(pdg_id)
    for first, same in ((1, (2, 3, 4)), (11, (13,)), (12, (14, 16))):
        kind[np.isin(kind, same)] = first
    while len(pairs := _hidden_pairs(kind, mother, p4, peaks)):
        parent, added = mother[pairs[:, 0]], len(mother) + np.arange(len(pairs))
        kind = np.append(kind, np.where(kind[parent] == _TAU, _RHO, _UNLISTED))
        mother = np.append(mother, parent)
        mother[pairs] = added[:, None]
        p4 = np.hstack([p4, p4[:, pairs].sum(axis=2)])
    return mother, p4


def _hidden_pairs(kind: Ints, mother: Ints, p4: Floats, peaks: Peaks) -> Ints:
    """For each decay to three or more, the two rows that are nearest to a peak, if any are."""
    bodies = np.bincount(mother[mother >= 0], minlength=len(mother))
    if bodies.max(initial=0) < 3:
        return np.empty((0, 2), np.int64)
    pairs = np.concatenate(list(_siblings(mother, bodies)))
    parent, own = mother[pairs[:, 0]], _mass(p4)
    mass = _mass(p4[:, pairs].sum(axis=2))
    room = own - np.bincount(mother[mother >= 0], own[mother >= 0], len(mother))
    is_listed = bodies[parent] == 2
    above = np.where(is_listed, mother[parent], parent)
    keys = np.column_stack([np.where(above < 0, 0, kind[above]), np.sort(kind[pairs], axis=1)])
    distance = np.full(len(pairs), np.inf)
    for key in map(tuple, np.unique(keys[~is_listed], axis=0).tolist()):
        alike = (keys == key).all(axis=1)
        rows = np.flatnonzero(alike & ~is_listed)
        if key[0] == _TAU and min(key[1:]) > 100:
            peaks[key] = 0.0
        elif (alike & is_listed).any() and _UNLISTED not in kind[parent[alike & is_listed]]:
            peaks.setdefault(key, float(np.median(mass[alike & is_listed])))
        elif len(set(p4[0, pairs[rows, 0]])) < _FEWEST_DECAYS:
            pass  # too few different decays to tell
        elif peak := _peak(mass[rows], len(set(parent[rows])), np.median(room[parent[rows]])):
            peaks.setdefault(key, peak)
        distance[rows] = np.abs(mass[rows] - peaks.get(key, np.inf))
    order = np.lexsort((distance, parent))
    best = order[np.diff(parent[order], prepend=-1) > 0]
    return np.asarray(pairs[best[distance[best] < np.inf]])


def _siblings(mother: Ints, bodies: Ints) -> Iterator[Ints]:
    """All pairs of rows with one mother, each part with the shape (pairs, 2)."""
    rows = np.argsort(mother, kind="stable")[np.count_nonzero(mother < 0) :]
    starts = np.cumsum(bodies) - bodies
    for pair in itertools.combinations(range(bodies.max()), 2):
        yield rows[starts[bodies > pair[1], None] + pair]


def _mass(p4: Floats) -> Floats:
    return np.asarray(kinematics.mass(frames.to_p4(p4)))


def _peak(masses: Floats, decays: int, room: float) -> float | None:
    """The mass near which half the `decays` lie, if they are four times as dense as beside it."""
    masses, width = np.sort(masses), _WINDOW * room
    near, wide = (
        np.searchsorted(masses, masses + w) - np.searchsorted(masses, masses - w)
        for w in (width, 3 * width)
    )
    at = np.argmax(near)
    is_peak = near[at] >= max(decays / 2, _FEWEST_DECAYS, 2 * (wide[at] - near[at]))
    return float(masses[at]) if is_peak else None
