"""Momenta that do not come from a solution: those measured, and the MAOS estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from cascadespin.errors import ConfigError
from cascadespin.kinematics import P4, total
from cascadespin.observables._transverse import at_rapidity, mt2_split
from cascadespin.topology import Topology

#: Stands for the missing pT among a view's particles, whose own names have no spaces.
MISSING = "missing pT"


def charged_part(name: str) -> str:
    """Stands for the charged hadrons of a visible tau among a view's particles."""
    return f"charged part of {name}"


@dataclass(frozen=True)
class View:
    """A momentum for every particle, from the measured objects and missing pT alone.

    The invisible particles have their MAOS momenta if `maos`, and otherwise none.
    """

    topology: Topology
    maos: bool = False

    def __post_init__(self) -> None:
        topology = self.topology
        is_pair = len(topology.chains) == len(topology.groups) == 2
        if self.maos and not (is_pair and all(map(topology.visible_below, topology.chains))):
            raise ConfigError("MAOS needs two chains with visible particles. Drop 'momenta'.")

    def momenta(self, visible: Mapping[str, P4], missing: P4) -> dict[str, P4]:
        """The momenta of the particles, and of `MISSING`."""
        topology = self.topology
        final = dict.fromkeys(topology.invisible, 0 * missing) | dict(visible)
        if self.maos:
            groups = list(map(topology.invisible_below, topology.chains))
            seen = [total(final[n] for n in topology.visible_below(c)) for c in topology.chains]
            masses = [sum(map(topology.least_mass, group)) for group in groups]
            split = mt2_split(seen[0], seen[1], missing, (masses[0], masses[1]))
            for group, beside, mass, transverse in zip(groups, seen, masses, split, strict=True):
                p = at_rapidity(transverse, mass, beside)
                for name in group:  # they move together
                    final[name] = (topology.least_mass(name) / mass if mass else 1 / len(group)) * p
        return {MISSING: missing, **visible} | {
            name: total(final[n] for n in topology.descendants(name) if n in final)
            for name in topology.particles
        }
