"""Systematic resampling (Kitagawa, J. Comput. Graph. Stat. 5 (1996) 1): a few draws for many.

An event's draws are laid end to end, each as long as its weight, and picked at equal steps from a
random start. This leaves every weighted mean unbiased.
"""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from cascadespin._jit import jit
from cascadespin._random import Keys, mix, uniform
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction._solutions import Solutions

_STRATA = 64


def resampled(
    draws: Solutions, event: Ints, keys: Keys, most: int, *, stratified: bool
) -> Solutions:
    """At most `most` of each `event`'s draws, which share its summed weight.

    If `stratified`, the draws are laid out by the mass of all final particles, so that the picks
    follow its distribution far more closely than independent ones would.
    """
    starts = np.flatnonzero(np.diff(event, prepend=-1, append=-2))
    order = np.arange(len(event))
    if stratified and len(event):
        px, py, pz, energy = (functools.reduce(np.add, draws.final.T[i::4]) for i in range(4))
        order = _roughly_sorted(starts, 1 / (1 + abs(energy**2 - px**2 - py**2 - pz**2)))
    chances = uniform(mix(keys[event[starts[:-1]]], 1))
    picks, weights = _pick(starts, draws.posterior[order], chances, most)
    return replace(draws[order[picks]], posterior=weights)


@jit
def _roughly_sorted(starts: Ints, key: Floats) -> Ints:
    """The permutation that sorts each event's draws into `_STRATA` equal bins of a finite key."""
    order, stratum = np.empty(len(key), np.int64), np.empty(len(key), np.int64)
    for event in range(len(starts) - 1):
        draws, places = range(starts[event], starts[event + 1]), np.zeros(_STRATA + 1, np.int64)
        low, high = np.inf, -np.inf
        for i in draws:
            low, high = min(low, key[i]), max(high, key[i])
        scale = _STRATA / (high - low + 1e-300)
        for i in draws:
            stratum[i] = max(min(int((key[i] - low) * scale), _STRATA - 1), 0)
            places[stratum[i] + 1] += 1
        for i in range(_STRATA):
            places[i + 1] += places[i]
        for i in draws:
            order[starts[event] + places[stratum[i]]] = i
            places[stratum[i]] += 1
    return order


@jit
def _pick(starts: Ints, weights: Floats, chances: Floats, most: int) -> tuple[Ints, Floats]:
    """The draws that are picked, and for each the steps that fall on it times their length."""
    picks, shares, count = np.empty(len(weights), np.int64), np.empty(len(weights)), 0
    for event, chance in enumerate(chances):
        summed, running, taken = 0.0, 0.0, 0
        for i in range(starts[event], starts[event + 1]):
            summed += weights[i]
        spacing = summed / most
        for i in range(starts[event], starts[event + 1]):
            running += weights[i]
            if taken < most and running > (taken + chance) * spacing:
                times = max(min(int(running / spacing - chance) + 1, most) - taken, 1)
                picks[count], shares[count] = i, times * spacing
                taken, count = taken + times, count + 1
    return picks[:count], shares[:count]
