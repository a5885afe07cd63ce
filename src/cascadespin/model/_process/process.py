"""What a process is made of: decays, production channels, and the tree that they span."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cascadespin._taus import BRANCHING, LEPTONIC, MODES
from cascadespin.errors import ConfigError
from cascadespin.model import vertices
from cascadespin.model._helicity.split import Split
from cascadespin.model._helicity.wavefunctions import Tensor
from cascadespin.model._particles import HADRONS, Particle, colour_lines, crossed
from cascadespin.model._production.channels import Channel
from cascadespin.topology import Topology

Masses = Mapping[str, float | None]


@dataclass(frozen=True)
class TauDecay:
    """In place of a vertex: a tau's real decays to these `mesons`, and perhaps to leptons too."""

    mesons: tuple[str, ...] = tuple(MODES)
    has_leptons: bool = False

    @property
    def shares(self) -> dict[int, float]:
        """The probability of each decay mode, by CMS's code."""
        codes = [code for meson in MODES if meson in self.mesons for code in MODES[meson]]
        leptons = {LEPTONIC: BRANCHING[LEPTONIC]} if self.has_leptons else {}
        scale = (1 - sum(leptons.values())) / sum(BRANCHING[code] for code in codes)
        return {code: scale * BRANCHING[code] for code in codes} | leptons

    def __call__(self, *_: Any) -> Tensor:
        raise TypeError("A tau's decay is given by its polarimeter, and has no amplitudes.")


def check_spins(label: str, kinds: Sequence[Particle]) -> None:
    """Refuse a parent and its daughters if their spins cannot add up."""
    if sum(kind.spin for kind in kinds) % 1:
        parent, *daughters = (f"{kind.spin:g}" for kind in kinds)
        raise ConfigError(
            f"{label}: angular momentum forbids the spins {parent} -> {' '.join(daughters)}. "
            "An even number of the particles at a vertex must have the spin 1/2."
        )


@dataclass(frozen=True)
class Decay:
    """``parent -> first second``, and any `others`. The conjugate decay follows by CP.

    Attributes
    ----------
    parent, first, second : Particle
        If any is a fermion, `first` is one.
    vertex : callable
        One of `cascadespin.model.vertices`.
    chirality : float, optional
        That of `first`, from -1 (left) to 1 (right). If given, it is also a setting.
    others : tuple of Particle
        Further daughters.
    """

    parent: Particle
    first: Particle
    second: Particle
    vertex: Callable[..., Tensor]
    chirality: float | None = None
    others: tuple[Particle, ...] = ()

    def __post_init__(self) -> None:
        parent, daughters = self.parent, self.daughters
        spins = tuple(sorted(kind.spin for kind in (parent, *daughters)))
        check_spins(str(self), (parent, *daughters))
        if spins not in vertices.SPINS.get(self.vertex, {spins}):
            fitting = [
                vertex.__name__ for vertex, known in vertices.SPINS.items() if spins in known
            ]
            raise ConfigError(
                f"{self}: {self.vertex.__name__} does not join the spins {spins}. "
                f"Vertices that do: {', '.join(fitting) or 'none'}."
            )
        if any(kind.spin > 1 for kind in daughters):
            raise ConfigError(f"{self}: a daughter can have the spin 0, 1/2 or 1.")
        if 0.5 in spins and self.first.spin != 0.5:
            raise ConfigError(f"{self}: list the fermion as the first daughter.")
        if parent.sign < 0:
            raise ConfigError(f"{self}: give the decay of the particle, not of its antiparticle.")
        if abs(parent.charge - sum(kind.sign * kind.charge for kind in daughters)) > 1e-3:
            raise ConfigError(f"{self}: charge is not conserved. Write an antiparticle as -name.")
        if self.colour_lines is None:
            raise ConfigError(
                f"{self}: colour is not conserved. Check which are triplets, and which octets."
            )

    @property
    def daughters(self) -> tuple[Particle, ...]:
        """`first`, `second` and the `others`."""
        return (self.first, self.second, *self.others)

    @property
    def colour_lines(self) -> list[tuple[int, int]] | None:
        """Those of the parent's antiparticle, and of each daughter."""
        return colour_lines([crossed(self.parent.colour), *(d.colour for d in self.daughters)])

    def amplitudes(self, split: Split, chirality: float, places: Sequence[int] = ()) -> Tensor:
        """The amplitudes if `first` is not an antiparticle: shape (parent, *daughters, events).

        `places` says where each daughter is in `split`, and so on which axis, if not in order.
        """
        places = places or range(len(self.daughters))
        spins = [kind.spin for _, kind in sorted(zip(places, self.daughters, strict=True))]
        parent, *legs = split.legs(self.parent.spin, spins)
        return self.vertex(parent, *(legs[place] for place in places), chirality)

    def __str__(self) -> str:
        return f"{self.parent.name} -> {' '.join(kind.name for kind in self.daughters)}"


def has_chirality(decay: Decay) -> bool:
    """Whether the vertex can have one."""
    without = (vertices.phase_space, vertices.pseudoscalar)
    return decay.first.spin == 0.5 and decay.vertex not in without


def has_cp_phase(decay: Decay) -> bool:
    """Whether a scalar decays to two fermions or two vectors, by the CP-even vertex."""
    is_pair = not decay.parent.spin and decay.first.spin == decay.second.spin != 0
    return is_pair and decay.vertex in (vertices.yukawa, vertices.bosonic)


@dataclass(frozen=True)
class Node:
    """One particle of an event, with all that comes of it. The daughters are in `decay`'s order."""

    name: str
    kind: Particle
    decay: Decay | None = None
    daughters: tuple[Node, ...] = ()

    def walk(self) -> Iterator[Node]:
        """Itself and its descendants, each parent before its daughters."""
        yield self
        yield from walk(self.daughters)


def walk(roots: Iterable[Node]) -> list[Node]:
    """The `roots` and their descendants, each parent before its daughters."""
    return [node for root in roots for node in root.walk()]


@dataclass(frozen=True)
class Process:
    """The production of a pair or of one resonance, and its decays.

    A `Hypothesis` builds one from a decay tree. Vary a built-in one with `dataclasses.replace`.

    Attributes
    ----------
    name : str
    pair : tuple of Particle
        The two particles that are produced, or the one resonance. The last mass sets the scales.
    channels : tuple of Channel
    decays : tuple of Decay
        One for each particle that decays.
    masses : mapping
        Defaults in GeV, by name. A function of the masses before it gives one that follows them.
        None leaves a mass free.
    widths : mapping
        Defaults in GeV, where they are not 0.
    couplings : mapping
        The amplitudes' own settings, with their defaults.
    flavour_groups : tuple of int
        A number for each particle of an event, in the order of the record. Particles with the
        same number have the same lepton flavour. By default, each chain is one group.
    """

    name: str
    pair: tuple[Particle, ...]
    channels: tuple[Channel, ...]
    decays: tuple[Decay, ...]
    masses: Mapping[str, float | Callable[[Masses], float | None] | None]
    widths: Mapping[str, float] = field(default_factory=dict)
    couplings: Mapping[str, float | None] = field(default_factory=dict)
    flavour_groups: tuple[int, ...] = ()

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
            yield from decay.daughters

    def has_rate(self, settings: Mapping[str, Any]) -> bool:
        """Whether it has the couplings that a cross-section needs, under resolved `settings`."""
        has_width = settings.get("parton_width", 1) is not None or self.pair[0].pdg_id == 23
        return self.channels[0].has_rate and has_width

    @property
    def roots(self) -> tuple[Node, ...]:
        """The tree of a whole event. Its particles are numbered by kind, as ``Z_1`` and ``Z_2``."""
        seen: Counter[str] = Counter()

        def unfold(kind: Particle) -> Node:
            seen[kind.name] += 1
            name, decay = f"{kind.name}_{seen[kind.name]}", self.decay_of(kind)
            return Node(name, kind, decay, tuple(map(unfold, decay.daughters if decay else ())))

        return tuple(map(unfold, self.pair))

    @property
    def topology(self) -> Topology:
        """That tree, at the default masses."""
        return topology_of(self.roots, followed(self.masses), {})


def mass_between(lower: str, upper: str, share: float, masses: Mapping[str, Any]) -> float:
    """A mass that follows two others, at a `share` of the way from one to the other."""
    return float(masses[lower] + round(share * (masses[upper] - masses[lower]), 9))


def followed(masses: Mapping[str, float | Callable[[Masses], float | None] | None]) -> Masses:
    """`masses`, with the values of those that follow the ones before them."""
    values: dict[str, float | None] = {}
    for name, mass in masses.items():
        values[name] = mass(values) if callable(mass) else mass
    return values


def topology_of(roots: Sequence[Node], masses: Masses, sources: Mapping[str, str]) -> Topology:
    """The `Topology` of those `roots` that decay. `sources` overrule those of visible particles."""
    nodes = walk(root for root in roots if root.daughters)
    final = [node for node in nodes if not node.daughters]
    known = {
        node.name: masses.get(node.kind.species, 0.0)
        for node in nodes
        if node.kind.pdg_id != HADRONS
    }
    return Topology(
        [f"{n.name} -> {' '.join(d.name for d in n.daughters)}" for n in nodes if n.daughters],
        [node.name for node in final if not node.kind.source],
        {
            node.name: {"from": sources.get(node.name, node.kind.source)}
            for node in final
            if node.kind.source
        },
        {name: mass for name, mass in known.items() if mass is not None},
    )
