"""Masses and transverse momenta."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable

from cascadespin import kinematics
from cascadespin.errors import ConfigError
from cascadespin.observables._evaluation import hardest_other
from cascadespin.observables._kinds.base import Kind
from cascadespin.observables._terms import Seen, Term, system


class OfSum(Kind):
    """A quantity in GeV of the sum of some particles."""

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
        return f"$m$({self.text(*self.names)})"

    def range(self) -> tuple[float, float]:
        topology, names = self.topology, set(self.names)
        least = sum(map(topology.least_mass, names))
        above = [p for p in topology.particles if names <= set(topology.descendants(p))]
        if not (known := [name for name in above if topology.mass(name)]):
            scale = least or sum(topology.least_mass(name) for name in topology.roots)
            return _round(0.95 * least, max(3 * scale, 100))
        top = known[-1]
        most = topology.least_mass(top)
        # What else comes from that ancestor takes at least its own mass.
        path = [p for p in topology.descendants(top) if names & set(topology.descendants(p)[1:])]
        rest = {d for p in path for d in topology.daughters[p]} - set(path) - names
        if not rest:
            return _round(0.5 * most, max(1.5 * most, 1))
        most -= sum(topology.least_mass(name) for name in rest)
        return _round(0.95 * least, 1.05 * most)


class Pt(OfSum):
    """The transverse momentum."""

    def term(self) -> Term:
        return Term(kinematics.pt, (self.sum(),))

    def label(self) -> str:
        return rf"$p_\mathrm{{T}}$({self.text(*self.names)})"

    def range(self) -> tuple[float, float]:
        heaviest = max(self.topology.least_mass(name) for name in self.topology.chains)
        return _round(0, min(4 * heaviest, heaviest + 600) or 500)


class OtherPt(Pt):
    """The pT of the hardest object of a collection that the solution leaves unassigned."""

    particles = (0, 0)
    options = required = ("collection",)

    def term(self) -> Term:
        collection = self.request.collection
        taken = [Seen((n,)) for n, v in self.topology.visible.items() if v.collection == collection]
        return Term(hardest_other, tuple(taken), collection=collection)

    def label(self) -> str:
        return rf"$p_\mathrm{{T}}$(other {str(self.request.collection)[:-1]})"


def _round(low: float, high: float) -> tuple[float, float]:
    """A slightly wider range with round edges."""
    step = 10.0 ** math.floor(math.log10((high - low) / 4))
    return math.floor(low / step) * step, math.ceil(high / step) * step
