"""A density for the momenta of any tree that assumes no spin, for the mass fit and its toys.

Phase space factorises into two-body decays (Particle Data Group, review "Kinematics"). A decay of
mass m to masses a and b has the density ``2 m^2 / (pi sqrt(lambda(m^2, a^2, b^2)))``, with the
Kallen function lambda. The base density is their product, times the `production_prior`.

The mass fit multiplies it by ``exp(shape . features)``. The features are Legendre polynomials in
the decay angles and the velocities, and the data determine the shape coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from cascadespin.events import Floats
from cascadespin.kinematics import P4, legendre, total
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._mathematics.surfaces import two_body
from cascadespin.reconstruction._weights.production import production_prior
from cascadespin.topology import Topology

#: Particles that fly together. Several in one group have no fixed mass.
Group = tuple[str, ...]

_GRID = np.linspace(0, 1, 1001)
# The production prior that the shapes correct. Its norm has a 2 from d4p = ds dy d2pT / 2.
_MASS_POWER, _RAPIDITY_WIDTH = 5, 1.0
_RAPIDITY_NORM = 2 / (math.sqrt(2 * math.pi) * _RAPIDITY_WIDTH)


class Splitting(NamedTuple):
    """`parent` to `first` and `rest`. Its angle is taken against `mother`, or else the beam."""

    mother: Group
    parent: Group
    first: Group
    rest: Group


class Splittings:
    """A tree as two-body splittings, each parent's before its daughters'.

    A particle without a mass entry is left out, and its daughters become its mother's.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.system = self._known(topology.roots)
        self.steps: list[Splitting] = []
        self._split((), self.system)
        self.dimension = 4 + 3 * len(self.steps)  # the most random numbers that an event takes

    def _known(self, names: Group) -> Group:
        daughters = self.topology.daughters
        return tuple(
            known
            for name in names
            for known in (
                self._known(daughters[name])
                if name in daughters and not self.topology.mass(name)
                else (name,)
            )
        )

    def _split(self, mother: Group, parent: Group) -> None:
        below = parent if parent[1:] else self._known(self.topology.daughters.get(parent[0], ()))
        if below:
            self.steps.append(Splitting(mother, parent, below[:1], below[1:]))
            self._split(parent, below[:1])
            self._split(parent, below[1:])

    def density(self, final: Mapping[str, P4]) -> tuple[Real, list[Real]]:
        """The base density of the `final` momenta, and their features.

        The measure is d^3p / 2E for each, with a delta function in every known squared mass. Where
        the missing pT measures the whole system's pT, the density of the latter is left out.
        """

        def p4(group: Group) -> P4:
            below = (name for particle in group for name in self.topology.descendants(particle))
            return total(final[name] for name in below if name in final)

        def mass(group: Group) -> Real:
            if group[0] in self.topology.visible and not (
                group[1:] or self.topology.mass(group[0])
            ):
                return 0.0
            return np.sqrt(abs(p4(group) @ p4(group)))

        def threshold(group: Group) -> Real:
            return sum(mass((name,)) for name in group)

        features: dict[tuple[str, Group, int], Real] = {}

        def describe(kind: str, group: Group, x: Real, *orders: int) -> None:
            # Particles that a symmetry relates share their shape.
            twins = (tuple(sorted(image[n] for n in group)) for image in self.topology.symmetries)
            name = min(twins)
            polynomials = legendre(x, max(orders))
            for n in orders:
                features[kind, name, n] = features.get((kind, name, n), 0.0) + polynomials[n]

        system, mass2 = p4(self.system), mass(self.system) ** 2
        power = _MASS_POWER if self.system[1:] else None
        scale = None if self.topology.missing_pt else mass(self.system)
        density = production_prior(system, power, _RAPIDITY_WIDTH, scale) * _RAPIDITY_NORM
        describe("rapidity", self.system, 2 * (system.pz / system.E) ** 2 - 1, 1, 2)
        if not self.topology.missing_pt:
            rest = mass2 / (mass2 + system.px**2 + system.py**2)
            density = density * 1.5 / (math.pi * mass2)
            describe("pT", self.system, 2 * np.sqrt(abs(1 - rest)) - 1, 1, 2, 3)
        if self.system[1:]:
            slow = threshold(self.system) ** 2 / mass2  # 1 - beta^2, with beta^2 ~ Beta(3/2, 2)
            density = density * 3.75 * np.sqrt(abs(1 - slow)) * threshold(self.system) ** 4
            describe("speed", self.system, 1 - 2 * slow, 1, 2, 3)

        for step in self.steps:
            m, a, b = mass(step.parent), mass(step.first), mass(step.rest)
            kallen = abs((m * m - (a + b) ** 2) * (m * m - (a - b) ** 2))
            density = density * (2 / math.pi) * m * m / np.sqrt(kallen)
            axis = p4(step.mother) if step.mother else P4(pz=1.0, E=1.0)
            cosine = _cosine(p4(step.parent), p4(step.first), axis)
            # An odd moment needs a forward direction, and daughters that can be told apart.
            alike = any(image[step.first[0]] in step.rest for image in self.topology.symmetries)
            describe("angle", step.parent, cosine, *((2,) if alike or not step.mother else (1, 2)))
            if step.rest[1:]:
                low, room = threshold(step.rest), m - a - threshold(step.rest)
                density = density / (2 * b * abs(room))
                describe("mass", step.rest, 2 * (b - low) / room - 1, 1, 2)
        return density, list(features.values())

    def generate(
        self, masses: Mapping[str, Floats], transverse: Floats, uniform: Iterator[Floats]
    ) -> dict[str, P4]:
        """Final momenta from the base density; NaN where the masses forbid a decay.

        Parameters
        ----------
        masses : mapping of arrays, shape (events,)
            For each particle with a mass entry.
        transverse : shape (2, events)
            The system's px and py, used if the missing pT measures them.
        uniform : iterator of arrays, shape (events,)
            At least `dimension` sets of random numbers between 0 and 1.
        """

        def threshold(group: Group) -> Real:
            return sum(masses.get(name, 0.0) for name in group)

        m = threshold(self.system)
        if self.system[1:]:
            m = m / np.sqrt(np.interp(next(uniform), special.betainc(2, 1.5, _GRID), _GRID))
        px, py = transverse
        if not self.topology.missing_pt:
            pt, phi = m * np.sqrt(next(uniform) ** (-2 / 3) - 1), 2 * np.pi * next(uniform)
            px, py = pt * np.cos(phi), pt * np.sin(phi)
        mt, y = np.sqrt(m**2 + px**2 + py**2), _RAPIDITY_WIDTH * special.ndtri(next(uniform))
        found = {self.system: (P4(px, py, mt * np.sinh(y), mt * np.cosh(y)), m)}
        for step in self.steps:
            (parent, m), a, b = found[step.parent], threshold(step.first), threshold(step.rest)
            room = np.where(m > a + b, m - a - b, np.nan)
            b = b + room * (next(uniform) if step.rest[1:] else 0.0)
            first = two_body(parent, (m, a, b), [next(uniform), next(uniform)])[0]
            found |= {step.first: (first, a), step.rest: (parent - first, b)}
        final = [*self.topology.invisible, *self.topology.visible]
        return {name: found[name,][0] for name in final}


def _cosine(frame: P4, a: P4, b: P4) -> Real:
    """The cosine of the angle between `a` and `b` where `frame` is at rest."""
    mass2, fa, fb = frame @ frame, frame @ a, frame @ b
    lengths = (fa * fa - mass2 * (a @ a)) * (fb * fb - mass2 * (b @ b))
    return (fa * fb - mass2 * (a @ b)) / np.sqrt(abs(lengths))
