"""What a kind of observable provides. Only `term` and `label` have no default."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import ClassVar, Literal

import pydantic

from cascadespin._tables import Table
from cascadespin.errors import ConfigError
from cascadespin.observables._terms import Term
from cascadespin.observables._views import View
from cascadespin.topology import Topology


class Request(Table):
    """The keys of an ``[observables]`` entry that a kind reads."""

    particles: tuple[str, ...] = ()
    frame: Literal["lab", "mother"] | None = None
    charge: Literal[1, -1] | None = None
    signed: bool = False
    axis: Literal["k", "r", "n"] | None = None
    collection: Literal["leptons", "taus", "photons", "jets"] | None = None
    invisible_mass: float | None = pydantic.Field(default=None, ge=0, le=1e6)
    momenta: Literal["measured", "maos"] | None = None


class Kind(ABC):
    """A kind of observable, set up for the particles of one request.

    Where the tree has identical particles there is an instance for each `renaming` of them, and
    `names` and `pair` hold the renamed particles.
    """

    #: The fewest and the most particles that it takes.
    particles: ClassVar[tuple[int, float]] = (1, 1)
    #: The other keys of `Request` that it allows, and those of them that it needs.
    options: ClassVar[tuple[str, ...]] = ()
    required: ClassVar[tuple[str, ...]] = ()
    unit: ClassVar[str] = ""
    #: Whether it depends on directions alone. A test of angles only leaves out the others.
    is_angle: ClassVar[bool] = False

    def __init__(self, topology: Topology, request: Request, renaming: Mapping[str, str]) -> None:
        self.topology = topology
        self.request = request
        self.names = tuple(renaming[name] for name in request.particles)
        self.pair = tuple(renaming[name] for name in pair_of(topology))

    @abstractmethod
    def term(self) -> Term:
        """How to compute its values. Raises a `ConfigError` if the particles do not suit."""

    @abstractmethod
    def label(self) -> str:
        """The label of its axis, without the unit, as matplotlib text."""

    def range(self) -> tuple[float, float]:
        """The default range of its axis."""
        return -1.0, 1.0

    def view(self) -> View | None:
        """Where its momenta come from, if not from the solution."""
        momenta = self.request.momenta
        return None if momenta is None else View(self.topology, maos=momenta == "maos")

    def key(self) -> Hashable:
        """Something that two choices of particles share if they give the same value."""
        return self.names

    def symbols(self, *names: str, between: str = r"\,") -> str:
        """The particles' labels as TeX. Their numbers matter only where several chains meet."""
        chains = map(self.topology.descendants, self.topology.chains)
        numbered = not any(set(self.names) <= set(chain) for chain in chains)
        return between.join(self.topology.label(name, numbered=numbered)[1:-1] for name in names)

    def mother(self, name: str) -> str:
        """The particle that decays to `name`."""
        if (mother := self.topology.mother(name)) is None:
            raise ConfigError(f"{name!r} has no mother in the tree. Choose one of its daughters.")
        return mother


def pair_of(topology: Topology) -> tuple[str, ...]:
    """The two particles that are produced together, or nothing if the tree has no such pair.

    That with the positive lepton comes first, so that signs do not hang on the order of a config.
    """

    def charge(parent: str) -> int:
        return sum(topology.visible[name].charge or 0 for name in topology.visible_below(parent))

    if len(topology.chains) == 2:
        return tuple(sorted(topology.chains, key=charge, reverse=True))
    # A resonance above one semi-invisible and one visible chain, as in lepton + jets top pairs.
    below = topology.daughters[topology.chains[0]] if len(topology.chains) == 1 else ()
    masses = [mass.value for d in below if d in topology.daughters and (mass := topology.mass(d))]
    alike = len(below) == len(masses) == 2 and masses[0] == masses[1]
    return tuple(sorted(below, key=charge, reverse=True)) if alike else ()
