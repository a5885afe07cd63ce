"""From the request for an observable to its frames, its label and its default range."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cascadespin import kinematics
from cascadespin.errors import ConfigError, suggest
from cascadespin.kinematics import P4
from cascadespin.observables._evaluation import Observable, Seen, System, Term, hardest_other
from cascadespin.observables._spec import ObservableSpec
from cascadespin.topology import Topology


class _Recipe(NamedTuple):
    """One labelling of an observable. Labellings with the same `key` give the same value."""

    key: Hashable
    term: Term
    label: str
    range: tuple[float, float] = (-1.0, 1.0)
    unit: str = ""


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


def _nominal_mass(topology: Topology, name: str) -> float:
    """The mass of a particle, or its threshold if it is free."""
    if mass := topology.mass(name):
        return mass.value
    return sum(_nominal_mass(topology, d) for d in topology.daughters.get(name, ()))


def _round(low: float, high: float) -> tuple[float, float]:
    """A slightly wider range with round edges."""
    step = 10.0 ** math.floor(math.log10((high - low) / 4))
    return math.floor(low / step) * step, math.ceil(high / step) * step


def _cos_production(parent: P4, own: P4, other: P4) -> Any:
    """Of two identical parents, the polar angle of that whose visible daughters have more pT."""
    return np.copysign(1.0, kinematics.pt(own) - kinematics.pt(other)) * kinematics.cos_polar(
        parent
    )


def _cos_spin(p: P4, parent: P4, *, axis: str, sign: int) -> Any:
    return sign * kinematics.cos_spin_axis(p, parent, axis)


def _system(*names: str) -> System:
    return tuple(sorted(names))


class _Cook:
    """Makes the recipe of each kind, for the particles of a request under one renaming."""

    def __init__(self, topology: Topology, spec: ObservableSpec, renaming: Mapping[str, str]):
        self.topology = topology
        self.spec = spec
        self.names = tuple(renaming[name] for name in spec.particles)
        self.pair = tuple(renaming[name] for name in pair_of(topology))

    def text(self, *names: str) -> str:
        """Names for a label. Their numbers matter only where several chains meet."""
        chains = map(self.topology.descendants, self.topology.chains)
        if any(set(self.names) <= set(chain) for chain in chains):
            names = tuple(stem(self.topology, name) for name in names)
        return ", ".join(names).replace("$", r"\$")

    def mother(self, name: str) -> str:
        if (mother := self.topology.mother(name)) is None:
            raise ConfigError(f"{name!r} has no mother in the tree. Choose one of its daughters.")
        return mother

    def in_parent(self, name: str) -> Seen:
        """A particle after lab -> pair -> the member of the pair that it comes from."""
        for parent in self.pair:
            if name in self.topology.descendants(parent)[1:]:
                return Seen((name,), (_system(*self.pair), (parent,)))
        raise ConfigError(
            f"{name!r} does not come from one of a pair of chains. Choose a particle that does."
        )

    def helicity(self) -> _Recipe:
        (name,) = self.names
        parent = self.mother(name)
        frames = ((self.mother(parent),),) if self.spec.frame == "mother" else ()
        arguments = (Seen((name,), (*frames, (parent,))), Seen((parent,), frames))
        by_charge = self.spec.charge or self.spec.signed
        visible = self.topology.visible.get(name)
        if by_charge and not (visible and visible.collection in {"leptons", "taus"}):
            raise ConfigError(f"the charge of {name!r} is not measured. Choose a lepton.")
        charged = name if by_charge else None
        term = Term(kinematics.cos_between, arguments, charged, self.spec.charge or 0)
        factor = r"q\,\times\," if self.spec.signed else ""
        angle = r"\theta^*" if frames else r"\theta_\mathrm{hel}"
        charge = {1: "$^+$", -1: "$^-$", None: ""}[self.spec.charge]
        return _Recipe(name, term, rf"${factor}\cos{angle}$({self.text(parent, name)}{charge})")

    def production(self) -> _Recipe:
        first, last = self.names[0], self.names[-1]
        if first == last:
            term = Term(kinematics.cos_polar, (Seen((first,)),))
            return _Recipe(first, term, rf"$\cos\theta_\mathrm{{lab}}$({self.text(first)})")
        label = r"$\cos\theta_\mathrm{prod}$"
        parent = Seen((first,), (_system(first, last),))
        tags = [Seen(_system(*self.topology.visible_below(name))) for name in self.names]
        swapped = any(s[first] == last and s[last] == first for s in self.topology.symmetries)
        if swapped and tags[0].system:
            return _Recipe(frozenset(self.names), Term(_cos_production, (parent, *tags)), label)
        return _Recipe(self.names, Term(kinematics.cos_polar, (parent,)), label)

    def opening(self) -> _Recipe:
        first, second = map(self.in_parent, self.names)
        if first.frames == second.frames:
            raise ConfigError("both particles are of one chain. Choose one of each chain.")
        term = Term(kinematics.cos_between, (first, second))
        label = rf"$\cos\theta_\mathrm{{open}}$({self.text(*self.names)})"
        return _Recipe(frozenset(self.names), term, label)

    def spin(self) -> _Recipe:
        seen = self.in_parent(self.names[0])
        sign = 1 if seen.frames[-1] == self.pair[:1] else -1
        function = partial(_cos_spin, axis=str(self.spec.axis), sign=sign)
        term = Term(function, (seen, Seen(self.pair[:1], seen.frames[:1])))
        label = rf"$\cos\theta_{self.spec.axis}$({self.text(*self.names)})"
        return _Recipe((self.names, self.pair), term, label)

    def _about_axis(self, function: Callable[..., Any]) -> tuple[Hashable, Term]:
        axis, first, second = self.names
        siblings = self.pair if axis in self.pair else self.topology.daughters[self.mother(axis)]
        frame = _system(*siblings) if axis in self.pair else (self.mother(axis),)
        recoil = _system(*(name for name in siblings if name != axis))
        if recoil in {(first,), (second,)}:
            raise ConfigError(
                f"{recoil[0]!r} recoils against {axis!r}, so they span no plane. "
                "Choose a particle of an earlier or later decay."
            )
        # Reversing both the axis and the order of the planes changes nothing.
        key = frozenset({((axis,), first), (recoil, second)})
        return key, Term(function, tuple(Seen((name,), (frame,)) for name in self.names))

    def azimuth(self) -> _Recipe:
        label = rf"$\Delta\phi$({self.text(*self.names[1:])}) about {self.text(self.names[0])}"
        return _Recipe(*self._about_axis(kinematics.azimuth), label, (-math.pi, math.pi), "rad")

    def triple_product(self) -> _Recipe:
        axis, first, second = map(self.text, self.names)
        label = rf"Triple product {axis}$\,\cdot\,$({first}$\,\times\,${second})"
        return _Recipe(*self._about_axis(kinematics.triple), label)

    def _sum(self) -> Seen:
        for a, b in itertools.permutations(self.names, 2):
            if b in self.topology.descendants(a):
                raise ConfigError(f"{b!r} is part of {a!r}, and would count twice. Drop one.")
        return Seen(_system(*self.names))

    def _mass_range(self) -> tuple[float, float]:
        topology, names = self.topology, set(self.names)
        least = sum(_nominal_mass(topology, name) for name in names)
        above = [p for p in topology.particles if names <= set(topology.descendants(p))]
        if not (known := [name for name in above if topology.mass(name)]):
            scale = least or sum(_nominal_mass(topology, name) for name in topology.roots)
            return _round(0.95 * least, max(3 * scale, 100))
        top = known[-1]
        most = _nominal_mass(topology, top)
        # What else comes from that ancestor takes at least its own mass.
        path = [p for p in topology.descendants(top) if names & set(topology.descendants(p)[1:])]
        rest = {d for p in path for d in topology.daughters[p]} - set(path) - names
        if not rest:
            return _round(0.5 * most, max(1.5 * most, 1))
        most -= sum(_nominal_mass(topology, name) for name in rest)
        return _round(0.95 * least, 1.05 * most)

    def mass(self) -> _Recipe:
        seen = self._sum()
        label = f"$m$({self.text(*self.names)})"
        return _Recipe(seen, Term(kinematics.mass, (seen,)), label, self._mass_range(), "GeV")

    def _pt_range(self) -> tuple[float, float]:
        heaviest = max(_nominal_mass(self.topology, name) for name in self.topology.chains)
        return _round(0, min(4 * heaviest, heaviest + 600) or 500)

    def pt(self) -> _Recipe:
        seen = self._sum()
        label = rf"$p_\mathrm{{T}}$({self.text(*self.names)})"
        return _Recipe(seen, Term(kinematics.pt, (seen,)), label, self._pt_range(), "GeV")

    def other_pt(self) -> _Recipe:
        collection = str(self.spec.collection)
        taken = [Seen((n,)) for n, v in self.topology.visible.items() if v.collection == collection]
        term = Term(hardest_other, tuple(taken), collection=collection)
        label = rf"$p_\mathrm{{T}}$(other {collection[:-1]})"
        return _Recipe(collection, term, label, self._pt_range(), "GeV")


def stem(topology: Topology, name: str) -> str:
    """A name without the number that only tells it from identical particles: b for b1 and b2."""
    alike = {renaming[name] for renaming in topology.symmetries}
    stems = {other.rstrip("0123456789").rstrip("_") for other in alike}
    return stems.pop() or name if len(alike) > 1 and len(stems) == 1 else name


def build(topology: Topology, name: str, spec: ObservableSpec) -> tuple[Observable, set[Hashable]]:
    """The observable that `spec` asks for, and keys that equivalent requests have in common."""
    for particle in spec.particles:
        if particle not in topology.particles:
            hint = suggest(particle, topology.particles)
            raise ConfigError(f"unknown particle {particle!r}. {hint}")
    named = (*spec.particles, *pair_of(topology))
    renamings = {tuple(r[particle] for particle in named): r for r in topology.symmetries}
    recipes: dict[Hashable, _Recipe] = {}
    for renaming in renamings.values():
        recipe = getattr(_Cook(topology, spec, renaming), str(spec.kind))()
        recipes.setdefault(recipe.key, recipe)
    first = next(iter(recipes.values()))
    observable = Observable(
        name=name,
        kind=str(spec.kind),
        label=spec.label or first.label,
        unit=first.unit,
        bins=spec.bins or 20,
        range=spec.range or first.range,
        terms=tuple(recipe.term for recipe in recipes.values()),
        is_angle=first.unit != "GeV",
    )
    options = (spec.kind, spec.frame, spec.charge, spec.signed, spec.axis)
    return observable, {(options, key) for key in recipes}
