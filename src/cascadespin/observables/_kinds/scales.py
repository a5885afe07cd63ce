"""Masses, transverse momenta and rapidities."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from cascadespin import kinematics
from cascadespin.errors import ConfigError
from cascadespin.events import Floats
from cascadespin.kinematics import P4
from cascadespin.observables._kinds.base import Kind
from cascadespin.observables._terms import Objects, Seen, Term, system

# An object further than this from a particle is not that particle.
_MATCH_RADIUS = 0.4


class OfSum(Kind):
    """A quantity of the sum of some particles."""

    particles = (1, math.inf)
    unit = "GeV"

    def key(self) -> Hashable:
        return frozenset(self.names)

    def sum(self) -> Seen:
        """The particles together, in the lab."""
        for a, b in itertools.permutations(self.names, 2):
            if b in self.topology.descendants(a):
                raise ConfigError(f"{b!r} is part of {a!r}, and would count twice. Drop one.")
        return Seen(system(*self.names))


class Mass(OfSum):
    """The invariant mass."""

    def term(self) -> Term:
        return Term(kinematics.mass, (self.sum(),))

    def label(self) -> str:
        return f"$m({self.symbols(*self.names)})$"

    def range(self) -> tuple[float, float]:
        topology, names = self.topology, set(self.names)
        least = sum(topology.least_mass(name) for name in names)
        above = [p for p in topology.particles if names <= set(topology.descendants(p))]
        if self.request.momenta == "measured":
            least = 0.0
        if not (known := [name for name in above if topology.mass(name)]):
            if beams := topology.total_momentum:
                return rounded(0.95 * least, 1.05 * beams.E)
            scale = least or sum(topology.least_mass(name) for name in topology.roots)
            return rounded(0.95 * least, max(3 * scale, 300 if topology.count.missing else 100))
        top = known[-1]
        most = topology.least_mass(top)
        # What else comes from that ancestor takes at least its own mass.
        path = [p for p in topology.descendants(top) if names & set(topology.descendants(p)[1:])]
        rest = {d for p in path for d in topology.daughters[p]} - set(path) - names
        if not rest:
            return rounded(0.5 * most, max(1.5 * most, 1))
        most -= sum(topology.least_mass(name) for name in rest)
        return rounded(0.95 * least, 1.05 * most)


class Pt(OfSum):
    """The transverse momentum."""

    def term(self) -> Term:
        return Term(kinematics.pt, (self.sum(),))

    def label(self) -> str:
        return rf"$p_\mathrm{{T}}({self.symbols(*self.names)})$"

    def range(self) -> tuple[float, float]:
        if beams := self.topology.total_momentum:
            return rounded(0, beams.E / 2)
        heaviest = max(self.topology.least_mass(name) for name in self.topology.chains)
        return rounded(0, max(min(4 * heaviest, heaviest + 600) or 500, 200))


class Rapidity(OfSum):
    """The size of the rapidity, |y| = |ln[(E + pz) / (E - pz)]| / 2."""

    unit = ""

    def term(self) -> Term:
        return Term(_absolute_rapidity, (self.sum(),))

    def label(self) -> str:
        return f"$|y({self.symbols(*self.names)})|$"

    def range(self) -> tuple[float, float]:
        return 0.0, 3.0


class OtherPt(Pt):
    """The pT of the hardest object of a collection that the solution leaves unassigned."""

    particles = (0, 0)
    options = required = ("collection",)

    def term(self) -> Term:
        collection = self.request.collection
        taken = [Seen((n,)) for n, v in self.topology.visible.items() if v.collection == collection]
        return Term(_hardest_other, tuple(taken), collection=collection)

    def label(self) -> str:
        return rf"$p_\mathrm{{T}}$ of the leading other {str(self.request.collection)[:-1]}"


def _hardest_other(objects: Objects, *assigned: P4) -> Floats:
    """The highest pT among the objects left once each assigned particle has taken its nearest.

    Going by direction, not by index, serves the decay record as well as a solution.
    """
    pt = kinematics.pt(objects.p4)
    for particle in assigned:
        distance = kinematics.delta_r(objects.p4, P4(*(c[objects.solution] for c in particle)))
        distance[np.isnan(pt)] = np.inf
        nearest = np.full(objects.solutions, _MATCH_RADIUS)
        np.fmin.at(nearest, objects.solution, distance)
        pt[distance == nearest[objects.solution]] = np.nan
    hardest = np.full(objects.solutions, np.nan)
    np.fmax.at(hardest, objects.solution, pt)
    return hardest


def _absolute_rapidity(p: P4) -> Any:
    return np.arctanh(abs(p.pz) / p.E)


def rounded(low: float, high: float) -> tuple[float, float]:
    """A slightly wider range with round edges."""
    step = 10.0 ** math.floor(math.log10((high - low) / 4))
    return math.floor(low / step) * step, math.ceil(high / step) * step
