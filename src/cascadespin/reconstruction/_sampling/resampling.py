"""A few solutions in place of an event's many draws, with its best single estimate first.

They are picked by priority sampling (Duffield, Lund and Thorup, J. ACM 54 (2007) 32): a draw's
priority is its weight over a uniform number of its own, and the highest are kept. Their weights
fade to zero at the threshold, so that no sum jumps when one draw takes another's place.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cascadespin._jit import jit
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction._solutions import Solutions

_FADE = 0.3  # the share of a draw's chances in which its weight fades
_MASS_WEIGHT = 3.0  # of the whole system's mass, against all pT or all pz


def resampled(draws: Solutions, event: Ints, chances: Floats, most: int) -> Solutions:
    """At most `most` of each `event`'s draws: the most central one, then by falling weight."""
    starts = np.flatnonzero(np.diff(event, prepend=-1, append=-2))
    picks, weights = _pick(starts, draws.final.T, draws.posterior, chances, most)
    return replace(draws[picks], posterior=weights)


@jit
def survival(ratio: float, chance: float) -> float:
    """The factor on a weight that is `ratio` times the threshold. Its mean over `chance` is 1."""
    if ratio * (1 - _FADE) >= 1:
        return 1.0
    mean = ratio * (1 - _FADE / 2) - max(ratio - 1, 0.0) ** 2 / (2 * _FADE * ratio)
    return min(max((1 - chance / ratio) / _FADE, 0.0), 1.0) / mean


@jit
def _pick(
    starts: Ints, final: Floats, weights: Floats, chances: Floats, most: int
) -> tuple[Ints, Floats]:
    """The draws that are picked, and their new weights."""
    picks, shares, count = np.empty(len(weights), np.int64), np.empty(len(weights)), 0
    highest, room = np.empty(most), np.empty((4, len(weights)))
    for event in range(len(starts) - 1):
        first, end, top = starts[event], starts[event + 1], count
        picks[top] = best = _central(final, weights, first, end, room)
        shares[top], count = weights[best], count + 1
        for i in range(most):
            highest[i] = 1e-300
        for i in range(first, end if end - first >= most else first):
            place, priority = most - 1, weights[i] / (chances[i] + 1e-12)
            if priority > highest[place]:
                while place and highest[place - 1] < priority:
                    highest[place], place = highest[place - 1], place - 1
                highest[place] = priority
        for i in range(first, end):
            if i != best and weights[i] / (chances[i] + 1e-12) > highest[-1]:
                place, share = count, weights[i] * survival(weights[i] / highest[-1], chances[i])
                while place > top + 1 and shares[place - 1] < share * (1 - 1e-9):
                    picks[place], shares[place] = picks[place - 1], shares[place - 1]
                    place -= 1
                picks[place], shares[place], count = i, share, count + 1
    return picks[:count], shares[:count]


@jit
def _central(final: Floats, weights: Floats, first: int, end: int, room: Floats) -> int:
    """The draw nearest to the event's weighted means, in units of their spreads.

    The distance has three parts: all final particles' pT, their pz, and the mass of their sum.
    """
    weights, size = weights[first:end], end - first
    across, along, mass, part = room[0], room[1], room[2], room[3]
    for i in range(size):
        across[i] = along[i] = mass[i] = 0.0
    summed = weights.sum()
    for axis in range(4):
        distance = along if axis == 2 else across
        for i in range(size):
            part[i] = 0.0
        for field in range(axis, len(final), 4):
            x = final[field, first:end]
            for i in range(size):
                part[i] += x[i]
            if axis < 3:
                mean = _dot(weights, x) / summed
                for i in range(size):
                    distance[i] += (x[i] - mean) ** 2
        for i in range(size):
            mass[i] += (1 if axis == 3 else -1) * part[i] ** 2
    for i in range(size):
        mass[i] = math.sqrt(abs(mass[i]))
    mean = _dot(weights, mass) / summed
    for i in range(size):
        mass[i] = (mass[i] - mean) ** 2
    per_pt, per_pz = 1 / (_dot(weights, across) + 1e-30), 1 / (_dot(weights, along) + 1e-30)
    # A mass that is the same in all draws must not count by its rounding.
    per_mass = _MASS_WEIGHT / (_dot(weights, mass) + summed * (1e-3 * mean) ** 2 + 1e-30)
    for i in range(size):
        part[i] = per_pt * across[i] + per_pz * along[i] + per_mass * mass[i]
    return int(first + part[:size].argmin())


@jit
def _dot(weights: Floats, x: Floats) -> float:
    summed = 0.0
    for i in range(len(weights)):
        summed += weights[i] * x[i]
    return summed
