"""What a process is made of: particles, two-body decays and production channels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from cascadespin.errors import ConfigError
from cascadespin.events import Floats
from cascadespin.kinematics import breakup_momentum
from cascadespin.model._amplitudes import Couplings
from cascadespin.model._wavefunctions import Leg, Tensor
from cascadespin.model.vertices import SPINS, Vertex
from cascadespin.topology import Topology

_SOURCES = {(11, 13): "leptons", (11, 11): "electrons", (13, 13): "muons", (15, 15): "taus"}
_SOURCES |= {(22, 22): "photons", (5, 5): "bjets"} | {(n, n): "jets" for n in (1, 2, 3, 4, 21)}


@dataclass(frozen=True)
class Particle:
    """A kind of particle. ``-particle`` is its antiparticle.

    Attributes
    ----------
    name : str
        Its key in the settings. A particle with no entry in the process's masses is massless.
    pdg_id : int or (int, int)
        Two ids are the electron and muon flavours, of which each chain takes one at random.
    spin : {0, 0.5, 1}
    charge : float
        In units of the proton's. A neutral, colourless particle is its own antiparticle unless it
        is `dirac`.
    triplet : bool
        Whether it carries colour.
    """

    name: str
    pdg_id: int | tuple[int, int]
    spin: float
    charge: float = 0
    triplet: bool = False
    dirac: bool = False
    sign: int = field(default=1, repr=False)

    def __neg__(self) -> Particle:
        return replace(self, sign=-self.sign)

    @property
    def self_conjugate(self) -> bool:
        """Whether it is its own antiparticle."""
        return not (self.charge or self.triplet or self.dirac)

    @property
    def flavours(self) -> tuple[int, int]:
        """Its PDG id in an electron chain and in a muon chain."""
        return self.pdg_id if isinstance(self.pdg_id, tuple) else (self.pdg_id, self.pdg_id)


@dataclass(frozen=True)
class Decay:
    """``parent -> first second``. The conjugate decay follows by CP.

    Attributes
    ----------
    parent, first, second : Particle
        If any is a fermion, `first` is one.
    vertex : callable
        One of `cascadespin.model.vertices`.
    chirality : float, optional
        That of `first`, from -1 (left) to 1 (right). If given, it is also a setting.
    """

    parent: Particle
    first: Particle
    second: Particle
    vertex: Vertex
    chirality: float | None = None

    def __post_init__(self) -> None:
        parent, first, second = self.parent, self.first, self.second
        spins = tuple(sorted((parent.spin, first.spin, second.spin)))
        if spins not in SPINS.get(self.vertex, {spins}):
            fitting = [vertex.__name__ for vertex, known in SPINS.items() if spins in known]
            raise ConfigError(
                f"{self}: {self.vertex.__name__} does not join the spins {spins}. "
                f"Vertices that do: {', '.join(fitting) or 'none'}."
            )
        if 0.5 in spins and first.spin != 0.5:
            raise ConfigError(f"{self}: list the fermion as the first daughter.")
        if parent.sign < 0:
            raise ConfigError(f"{self}: give the decay of the particle, not of its antiparticle.")
        if abs(parent.charge - first.sign * first.charge - second.sign * second.charge) > 1e-3:
            raise ConfigError(f"{self}: charge is not conserved. Write an antiparticle as -name.")
        if parent.triplet != first.sign * first.triplet + second.sign * second.triplet:
            raise ConfigError(f"{self}: colour is not conserved. Check which are triplets.")

    def amplitudes(self, masses: tuple[Floats, ...], chirality: float) -> Tensor:
        """The amplitudes for a first daughter along +z: shape (parent, first, second, events)."""
        pz = breakup_momentum(*masses)
        parent = Leg.along_z(self.parent.spin, masses[0], 0 * pz, 0, 3)
        first = Leg.along_z(self.first.spin, masses[1], pz, 1, 3).outgoing()
        second = Leg.along_z(self.second.spin, masses[2], -pz, 2, 3).outgoing()
        amplitudes = self.vertex(parent, first, second, chirality)
        if not amplitudes.any():
            raise ConfigError(f"{self}: its amplitude is zero. Change the vertex or the masses.")
        return amplitudes

    def __str__(self) -> str:
        return f"{self.parent.name} -> {self.first.name} {self.second.name}"


@dataclass(frozen=True)
class Colour:
    """The colour structure of a channel.

    Attributes
    ----------
    states : matrix, shape (states, flows)
        Takes the flows' amplitudes to orthonormal colour states, with the average over the
        partons' colours.
    flows : matrix, shape (flows, 6)
        Les Houches tags: colour and anticolour of each parton, then that of each particle.
    """

    states: tuple[tuple[float, ...], ...]
    flows: tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Channel:
    """One amplitude and the pairs of partons that it serves. A `conjugate` is its CP image."""

    partons: tuple[tuple[int, int], ...]
    amplitude: Callable[[Leg, Leg, Leg, Leg, Couplings], list[Tensor]]
    colour: Colour
    conjugate: bool = False


@dataclass(frozen=True)
class Process:
    """The production of a pair in pp collisions, and its decays.

    Vary a built-in one with `dataclasses.replace`.

    Attributes
    ----------
    name : str
    pair : (Particle, Particle)
        The mass of the second sets the scales.
    channels : tuple of Channel
    decays : tuple of Decay
        One for each particle that decays.
    masses : mapping
        Defaults in GeV, by name. A function of the masses before it gives one that follows them.
    widths : mapping
        Defaults in GeV, where they are not 0.
    couplings : mapping
        The amplitudes' own settings, with their defaults.
    """

    name: str
    pair: tuple[Particle, Particle]
    channels: tuple[Channel, ...]
    decays: tuple[Decay, ...]
    masses: Mapping[str, float | Callable[[Mapping[str, float]], float]]
    widths: Mapping[str, float] = field(default_factory=dict)
    couplings: Mapping[str, float | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        parents = [decay.parent.name for decay in self.decays]
        if len(set(parents)) < len(parents):
            raise ConfigError(f"{self.name}: a particle has two decays. Make a process for each.")

    def decay_of(self, particle: Particle) -> Decay | None:
        """How `particle` decays, or None if it is stable."""
        return next((d for d in self.decays if d.parent.name == particle.name), None)

    def particles(self) -> Iterator[Particle]:
        """The pair and every daughter, with repeats."""
        yield from self.pair
        for decay in self.decays:
            yield from (decay.first, decay.second)

    @property
    def topology(self) -> Topology:
        """The tree of a whole event, at the default masses. Particles are numbered by kind."""
        seen: Counter[str] = Counter()
        masses: dict[str, float] = {}
        for name, mass in self.masses.items():
            masses[name] = mass(masses) if callable(mass) else mass
        decays, invisible, visible, entries = [], [], {}, {}

        def add(kind: Particle) -> str:
            seen[kind.name] += 1
            name = f"{kind.name}_{seen[kind.name]}"
            entries[name] = masses.get(kind.name, 0.0)
            if decay := self.decay_of(kind):
                decays.append(f"{name} -> {add(decay.first)} {add(decay.second)}")
            elif source := _SOURCES.get(kind.flavours):
                visible[name] = {"from": source}
            else:
                invisible.append(name)
            return name

        for kind in self.pair:
            add(kind)
        return Topology(decays, invisible, visible, entries, missing_pt=True)
