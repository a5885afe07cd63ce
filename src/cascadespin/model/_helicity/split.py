"""The kinematics of one decay in its rest frame, before it is given a direction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cascadespin.events import Floats
from cascadespin.kinematics import breakup_momentum
from cascadespin.model._helicity import frames
from cascadespin.model._helicity.wavefunctions import Leg

_GAUSS_POINTS = 24


@dataclass(frozen=True)
class Split:
    """Two daughters on the z axis, or three in the x-z plane. The first moves along +z.

    Each daughter has the momentum `pz` along an axis of its own, on which its spin is measured.
    That is the z axis, turned about y by an angle whose cosine is `cos`, unless that is None.
    Masses are in GeV, and have the shape (1,) if they are the same in all events.
    """

    mass: Floats
    masses: Sequence[Floats]
    pz: Sequence[Floats]
    cos: Sequence[Floats | None]

    @classmethod
    def in_two(cls, mass: Floats, masses: Sequence[Floats]) -> Split:
        """A two-body decay."""
        pz = breakup_momentum(mass, *masses)
        return cls(mass, masses, (pz, -pz), (None, None))

    @classmethod
    def in_three(cls, mass: Floats, masses: Sequence[Floats], share: Floats, cos: Floats) -> Split:
        """A three-body decay, at a point of the square Dalitz plot.

        `share` is the place of the last two daughters' joint mass in its range, from 0 to 1. `cos`
        is that of the angle between the first two daughters, in the rest frame of the last two.
        """
        joint, first, inner = _dalitz(mass, masses, share)
        gamma, beta_gamma = np.hypot(joint, first) / joint, first / joint
        across = inner * np.sqrt(1 - cos**2)
        along = [
            sign * gamma * inner * cos - beta_gamma * np.hypot(own, inner)
            for sign, own in ((1, masses[1]), (-1, masses[2]))
        ]
        # The third has a negative momentum along its axis, so that both axes lean towards +x.
        pz = np.hypot(across, along[0]), -np.hypot(across, along[1])
        return cls(mass, masses, (first, *pz), (None, along[0] / pz[0], along[1] / pz[1]))

    def legs(self, spin: float, spins: Sequence[float]) -> list[Leg]:
        """The parent and the daughters with these spins, as a vertex takes them."""
        count = 1 + len(spins)
        legs = [Leg.along_z(spin, self.mass, np.zeros(1), 0, count)]
        for place, cos in enumerate(self.cos):
            leg = Leg.along_z(spins[place], self.masses[place], self.pz[place], 1 + place, count)
            legs.append((leg if cos is None else leg.turned(cos, np.sqrt(1 - cos**2))).outgoing())
        return legs

    def frame(self, place: int, frame: Floats) -> Floats:
        """The frame in which a daughter moves along z, given that of the decay."""
        cos = self.cos[place]
        return frame if cos is None else frames.rotated(frame, cos, np.zeros(1))


def _dalitz(mass: Floats, masses: Sequence[Floats], share: Floats) -> tuple[Floats, Floats, Floats]:
    """The joint mass of the last two daughters, and the momenta of the two steps."""
    joint = masses[1] + masses[2] + share * (mass - sum(masses))
    return joint, breakup_momentum(mass, masses[0], joint), breakup_momentum(joint, *masses[1:])


def dalitz_density(mass: Floats, masses: Sequence[Floats], share: Floats) -> Floats:
    """The density of three-body phase space in `share` and `cos`, up to a factor.

    It is the product of the two steps' momenta (Particle Data Group, "Kinematics").
    """
    _, first, inner = _dalitz(mass, masses, share)
    return first * inner


def dalitz_grid(mass: Floats, masses: Sequence[Floats]) -> tuple[Split, Floats]:
    """Points and weights that average a function over three-body phase space (Gauss-Legendre)."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    share, cos = np.repeat((nodes + 1) / 2, len(nodes)), np.tile(nodes, len(nodes))
    density = np.outer(weights, weights).ravel() * dalitz_density(mass, masses, share)
    return Split.in_three(mass, masses, share, cos), density / density.sum()
