"""Where a fit starts: the roots of an exactly solvable part of its tree."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from cascadespin.kinematics import P4
from cascadespin.reconstruction._inputs.measured import Measured, Take
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._mathematics.chi2 import Coordinates
from cascadespin.reconstruction._mathematics.solver import Chain, chain_of, roots, roots_with_sum
from cascadespin.topology import Topology

# Velocities along z, x and y, which stand in for equations that only a mass above both chains has.
_GUESSES = [
    (float(np.tanh(rapidity)), *(0.6 * f(2.4 * i) / np.cosh(rapidity) for f in (np.cos, np.sin)))
    for i, rapidity in enumerate(np.linspace(-2.8, 2.8, 12))
]


def starts(take: Take, topology: Topology, regulated: bool) -> list[Real]:
    """For each start, whether it differs from the earlier ones, and then its parameters.

    Complex roots give their real parts, which a conjugate pair shares.
    """
    measured = Measured.read(take, topology)
    coordinates = Coordinates(topology, regulated=regulated)
    values: list[Real] = []
    earlier: list[Real] = []
    for momenta in start_momenta(measured):
        mark = sum(p.pz + p.px for p in momenta)
        new = math.prod(np.where(abs(mark - other) <= 0, 0.0, 1.0) for other in earlier[-3:])
        values += [new, *coordinates.of(momenta, measured)]
        earlier.append(mark)
    return values


def start_momenta(measured: Measured) -> list[tuple[P4, ...]]:
    """The invisible momenta of every start."""
    topology = measured.topology
    if not topology.invisible:
        return [()]
    chains = [chain_of(topology, n, measured.visible, measured.masses2) for n in topology.invisible]
    if topology.total_momentum:
        # The two shells give one linear equation more. Any three of them leave two roots.
        spare = sum(len(c.linear) + c.known for c in chains) - 4 if chains[1:] else 0
        choices = [partial(_resized, length=3, guess=guess) for guess in _GUESSES]
        if spare >= 0:
            choices = [partial(_three, skip=skip) for skip in range(3 + spare if spare else 1)]
        return [r.momenta for c in choices for r in roots_with_sum(chains, measured.missing, c)]
    plans = _plans([len(chain.linear) for chain in chains], missing_pt=topology.missing_pt)
    found: list[tuple[P4, ...]] = []
    for lengths, uses_met in plans:
        short = any(len(c.linear) < n for c, n in zip(chains, lengths, strict=True))
        for guess in _GUESSES if short else _GUESSES[:1]:
            parts = [_resized(c, n, guess) for c, n in zip(chains, lengths, strict=True)]
            found += [root.momenta for root in roots(parts, measured.met if uses_met else None)]
    return found


def _plans(have: list[int], *, missing_pt: bool) -> list[tuple[tuple[int, ...], bool]]:
    """How many linear equations to take from each chain, and whether to add the missing pT.

    Each chain is solved by itself where it can be, and also with the missing pT in place of its
    highest masses: a soft jet can mislead the one, and a poor missing pT the other.
    """
    shares = [(1,)] if len(have) == 1 else [(2, 2), (3, 1), (1, 3)]

    def lack(plan: tuple[tuple[int, ...], bool]) -> int:
        return sum(max(need - had, 0) for need, had in zip(plan[0], have, strict=True))

    plans = [((3,) * len(have), False), *((share, True) for share in shares if missing_pt)]
    return [plan for plan in plans if lack(plan) == min(map(lack, plans))][:2]


def _resized(chain: Chain, length: int, guess: tuple[float, ...]) -> Chain:
    vz, vx, vy = map(float, guess)
    guessed = ([0.0, 0.0, 1.0, -vz], 0.0), ([1.0, 0.0, 0.0, -vx], 0.0), ([0.0, 1.0, 0.0, -vy], 0.0)
    return replace(chain, linear=(chain.linear + guessed)[:length])


def _three(chain: Chain, skip: int) -> Chain:
    return replace(chain, linear=(2 * chain.linear)[skip : skip + 3])
