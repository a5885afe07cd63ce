"""Decay and production angles. `observables._angles` has the same as functions of vectors."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from cascadespin import kinematics
from cascadespin.errors import ConfigError
from cascadespin.kinematics import P4
from cascadespin.observables._kinds.base import Kind
from cascadespin.observables._terms import Seen, System, Term, system
from cascadespin.observables._views import View, charged_part


class _Angle(Kind):
    is_angle = True

    def in_parent(self, name: str) -> Seen:
        """A particle after lab -> pair -> the member of the pair that it comes from."""
        for parent in self.pair:
            if name in self.topology.descendants(parent)[1:]:
                return Seen((name,), (system(*self.pair), (parent,)))
        raise ConfigError(
            f"{name!r} does not come from one of a pair of chains. Choose a particle that does."
        )


class Helicity(_Angle):
    """The cosine between a daughter in its parent's rest frame and the parent's line of flight."""

    options = ("frame", "charge", "signed")

    def term(self) -> Term:
        (name,), request = self.names, self.request
        parent = self.mother(name)
        frames = ((self.mother(parent),),) if request.frame == "mother" else ()
        arguments = (Seen((name,), (*frames, (parent,))), Seen((parent,), frames))
        charged = name if request.charge or request.signed else None
        visible = self.topology.visible.get(name)
        if charged and not (visible and visible.collection in {"leptons", "taus"}):
            raise ConfigError(f"the charge of {name!r} is not measured. Choose a lepton.")
        return Term(kinematics.cos_between, arguments, charged, request.charge or 0)

    def label(self) -> str:
        (name,), request = self.names, self.request
        factor = r"q\,\times\," if request.signed else ""
        angle = r"\theta^*" if request.frame == "mother" else r"\theta_\mathrm{hel}"
        daughter = self.symbols(name)
        if request.charge and "^" not in daughter:
            daughter += "^{+}" if request.charge > 0 else "^{-}"
        elif request.charge:
            daughter += f", q = {request.charge:+d}"
        return rf"${factor}\cos{angle}({self.symbols(self.mother(name))} \to {daughter})$"


class Production(_Angle):
    """The cosine of the first particle's polar angle: in the frame of two, or in the lab."""

    particles = (1, 2)

    def _tags(self) -> list[Seen]:
        """The visible daughters of two identical parents, which alone can tell them apart."""
        first, last = self.names[0], self.names[-1]
        swapped = any(s[first] == last != first == s[last] for s in self.topology.symmetries)
        tags = [Seen(system(*self.topology.visible_below(name))) for name in self.names]
        return tags if swapped and tags[0].system else []

    def term(self) -> Term:
        parent = Seen(self.names[:1], (system(*self.names),) if self.names[1:] else ())
        tags = self._tags()
        return Term(_cos_of_harder if tags else kinematics.cos_polar, (parent, *tags))

    def label(self) -> str:
        if self.names[1:]:
            return r"$\cos\theta_\mathrm{prod}$"
        return rf"$\cos\theta_\mathrm{{lab}}({self.symbols(*self.names)})$"

    def key(self) -> Hashable:
        return frozenset(self.names) if self._tags() else self.names


class Opening(_Angle):
    """The cosine between a particle of each chain, each in the rest frame of its own chain."""

    particles = (2, 2)

    def term(self) -> Term:
        first, second = map(self.in_parent, self.names)
        if first.frames == second.frames:
            raise ConfigError("both particles are of one chain. Choose one of each chain.")
        return Term(kinematics.cos_between, (first, second))

    def label(self) -> str:
        return rf"$\cos\varphi({self.symbols(*self.names, between=', ')})$"

    def key(self) -> Hashable:
        return frozenset(self.names)


class Between(_Angle):
    """The cosine between the first two particles, in the rest frame of the third."""

    particles = (3, 3)

    def term(self) -> Term:
        *two, frame = self.names
        return Term(kinematics.cos_between, tuple(Seen((name,), ((frame,),)) for name in two))

    def label(self) -> str:
        first, second, frame = map(self.symbols, self.names)
        return rf"$\cos\theta({first}, {second})$ in the ${frame}$ frame"

    def key(self) -> Hashable:
        return frozenset(self.names[:2]), self.names[2]


class Spin(_Angle):
    """The direction cosine of a spin analyser along k, r or n."""

    options = required = ("axis",)

    def term(self) -> Term:
        seen = self.in_parent(self.names[0])
        sign = 1 if seen.frames[-1] == self.pair[:1] else -1
        arguments = seen, Seen(self.pair[:1], seen.frames[:1])
        return Term(_cos_spin, arguments, settings=(self.request.axis, sign))

    def label(self) -> str:
        return rf"$\cos\theta_{self.request.axis}({self.symbols(*self.names)})$"

    def key(self) -> Hashable:
        return self.names, self.pair


class TripleProduct(_Angle):
    """The product axis . (first x second) of unit vectors, in the frame where the axis is made."""

    particles = (3, 3)

    def _recoil(self) -> System:
        axis = self.names[0]
        siblings = self.pair if axis in self.pair else self.topology.daughters[self.mother(axis)]
        return system(*(name for name in siblings if name != axis))

    def term(self) -> Term:
        axis, first, second = self.names
        if (recoil := self._recoil()) in {(first,), (second,)}:
            raise ConfigError(
                f"{recoil[0]!r} recoils against {axis!r}, so they span no plane. "
                "Choose a particle of an earlier or later decay."
            )
        frame = system(*self.pair) if axis in self.pair else (self.mother(axis),)
        return Term(kinematics.triple, tuple(Seen((name,), (frame,)) for name in self.names))

    def label(self) -> str:
        axis, first, second = (rf"\hat{{p}}({self.symbols(name)})" for name in self.names)
        return rf"${axis} \cdot [{first} \times {second}]$"

    def key(self) -> Hashable:
        # Reversing both the axis and the order of the planes changes nothing.
        return frozenset({(self.names[:1], self.names[1]), (self._recoil(), self.names[2])})


class Azimuth(TripleProduct):
    """The angle about the first particle, between the planes of the other two."""

    unit = "rad"

    def term(self) -> Term:
        return replace(super().term(), function=kinematics.azimuth)

    def label(self) -> str:
        axis, first, second = map(self.symbols, self.names)
        return rf"$\Delta\phi({first}, {second})$ about ${axis}$"

    def range(self) -> tuple[float, float]:
        return -math.pi, math.pi


class CollinsSoper(_Angle):
    """The cosine of a daughter's angle to the bisector of the beams, in its mother's rest frame.

    The axis points along the mother's pz (Collins and Soper, Phys. Rev. D 16 (1977) 2219).
    """

    options = ("signed",)

    def term(self) -> Term:
        (name,), signed = self.names, self.request.signed
        if signed and self.topology.visible.get(name) is None:
            raise ConfigError(f"the charge of {name!r} is not measured. Choose a lepton.")
        arguments = Seen((name,)), Seen((self.mother(name),))
        return Term(_cos_collins_soper, arguments, name if signed else None)

    def label(self) -> str:
        factor = r"q\,\times\," if self.request.signed else ""
        return rf"${factor}\cos\theta_\mathrm{{CS}}({self.symbols(*self.names)})$"


class PhiCP(_Angle):
    """The experiments' angle between two taus' decay planes, by the neutral-pion method.

    In the rest frame of the two charged parts, it is the azimuth about them between the two neutral
    parts. It is shifted by pi where the charged part has more of the lab energy in just one tau
    (CMS, arXiv:2110.04836). For a scalar of CP phase a, it is distributed as
    ``1 - A cos(phi - 2 a)``. It is NaN where a tau has no neutral pion, or no known charged part.
    """

    particles = (2, 2)
    unit = "rad"

    def view(self) -> View:
        if self.request.momenta:
            raise ConfigError("this kind always takes the measured momenta. Drop 'momenta'.")
        return View(self.topology)

    def term(self) -> Term:
        for name in self.names:
            if (
                name not in self.topology.visible
                or self.topology.visible[name].collection != "taus"
            ):
                raise ConfigError(f"{name!r} is not from 'taus'. Choose the hadrons of two taus.")
        parts = (part for name in self.names for part in (name, charged_part(name)))
        return Term(_phi_cp, tuple(Seen((part,)) for part in parts))

    def label(self) -> str:
        return r"$\varphi_{CP}$"

    def range(self) -> tuple[float, float]:
        return 0.0, 2 * math.pi

    def key(self) -> Hashable:
        return frozenset(self.names)


class DeltaPhi(_Angle):
    """The difference of two particles' azimuths about the beam, in the lab, from 0 to pi."""

    particles = (2, 2)
    unit = "rad"

    def term(self) -> Term:
        return Term(_delta_phi, tuple(Seen((name,)) for name in self.names))

    def label(self) -> str:
        return rf"$|\Delta\phi({self.symbols(*self.names, between=', ')})|$"

    def range(self) -> tuple[float, float]:
        return 0.0, math.pi

    def key(self) -> Hashable:
        return frozenset(self.names)


def _cos_collins_soper(p: P4, mother: P4) -> Any:
    # The boosts along the beam and then across it lead to that frame, with its axis along z.
    along = P4(pz=mother.pz, E=mother.E)
    at_rest = kinematics.boost(kinematics.boost(p, along), kinematics.boost(mother, along))
    return np.copysign(1.0, mother.pz) * kinematics.cos_polar(at_rest)


def _phi_cp(first: P4, charged1: P4, second: P4, charged2: P4) -> Any:
    neutral1, neutral2 = first - charged1, second - charged2
    into = kinematics.boost_into(charged1 + charged2)
    angle = kinematics.azimuth(into(charged2), into(neutral1), into(neutral2))
    is_opposite = (charged1.E - neutral1.E) * (charged2.E - neutral2.E) < 0
    has_planes = (neutral1.E > 1e-4 * first.E) & (neutral2.E > 1e-4 * second.E)
    return np.where(has_planes, (angle + np.where(is_opposite, math.pi, 0)) % math.tau, np.nan)


def _delta_phi(a: P4, b: P4) -> Any:
    # Back to back is common, as without radiation, and pi itself would be an overflow.
    return np.minimum(abs(kinematics.azimuth(P4(pz=1.0), a, b)), math.pi - 1e-12)


def _cos_of_harder(parent: P4, own: P4, other: P4) -> Any:
    """Of two identical parents, the polar angle of that whose visible daughters have more pT."""
    sign = np.copysign(1.0, kinematics.pt(own) - kinematics.pt(other))
    return sign * kinematics.cos_polar(parent)


def _cos_spin(p: P4, parent: P4, axis: str, sign: int) -> Any:
    return sign * kinematics.cos_spin_axis(p, parent, axis)
