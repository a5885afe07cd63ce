"""Spinors, polarisation vectors and their algebra, on arrays.

The first axis holds four components: (E, x, y, z) of a vector, or the left and then the right pair
of a spinor in the chiral basis. The last axis runs over events. Between them is one axis for the
spin states of each external particle, from +s down to -s along z, so that an amplitude written as
in a textbook broadcasts to all combinations of spins at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascadespin.events import Floats

Tensor = NDArray[Any]


@dataclass(frozen=True)
class Leg:
    """An external particle: its momentum, and u(p), epsilon(p) or 1 for each spin state."""

    spin: float
    momentum: Tensor
    wave: Tensor

    @classmethod
    def along_z(cls, spin: float, mass: Floats, pz: Floats, axis: int, legs: int) -> Leg:
        """A particle boosted from rest to `pz`, with its spin on axis `axis` of `legs`."""
        mass, pz = np.broadcast_arrays(mass, pz)
        energy, zero, one = np.hypot(mass, pz), np.zeros(len(pz)), np.ones(len(pz))
        states: Any
        if spin == 0:
            states = [[one]]
        elif spin == 0.5:
            minus, plus = np.sqrt(energy - pz), np.sqrt(energy + pz)
            states = [[minus, zero, plus, zero], [zero, plus, zero, minus]]
        else:
            half = one / np.sqrt(2)
            # A massless vector has no longitudinal state.
            inverse = np.divide(1, mass, out=np.zeros(len(pz)), where=mass > 0)
            states = [
                [zero, -half, -1j * half, zero],
                [pz * inverse, zero, zero, energy * inverse],
                [zero, half, -1j * half, zero],
            ]
        if spin == 2:
            states = _tensors(np.array(states))
        others = [1 + other for other in range(legs) if other != axis]
        momentum = np.array([energy, zero, zero, pz]).reshape(4, *[1] * legs, len(pz))
        return cls(spin, momentum, np.expand_dims(np.swapaxes(np.array(states), 0, 1), others))

    def turned(self, cos: Floats, sin: Floats) -> Leg:
        """The same particle after a rotation about y by an angle in (-pi, pi)."""

        def turn(v: Tensor) -> Tensor:
            return _stack(v[0], cos * v[1] + sin * v[3], v[2], cos * v[3] - sin * v[1])

        w = self.wave
        if self.spin == 0.5:
            c, s = np.sqrt((1 + cos) / 2), np.copysign(np.sqrt((1 - cos) / 2), sin)
            w = _stack(
                c * w[0] - s * w[1], s * w[0] + c * w[1], c * w[2] - s * w[3], s * w[2] + c * w[3]
            )
        elif self.spin == 1:
            w = turn(w)
        return replace(self, momentum=turn(self.momentum), wave=w)

    def outgoing(self) -> Leg:
        """As a vertex sees it leave: momentum -p, and epsilon* or the antifermion's v(p)."""
        w = self.wave.conj()
        if self.spin == 0.5:
            w = _stack(w[3], -w[2], -w[1], w[0])
        return replace(self, momentum=-self.momentum, wave=w)


def _tensors(vectors: Tensor) -> Tensor:
    """The five states of spin 2, as 16 components, from the products of the three of spin 1."""
    products = (vectors[:, None, :, None] * vectors[None, :, None]).reshape(3, 3, 16, -1)
    both = products + products.swapaxes(0, 1)
    middle = (both[0, 2] + both[1, 1]) / np.sqrt(6)
    root = np.sqrt(2)
    return np.array([products[0, 0], both[0, 1] / root, middle, both[1, 2] / root, products[2, 2]])


def _stack(*components: Tensor) -> Tensor:
    return np.stack(np.broadcast_arrays(*components))


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The Minkowski product, with the metric (+, -, -, -)."""
    return np.asarray(a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3])


def slash(a: Tensor, spinor: Tensor) -> Tensor:
    """a_mu gamma^mu acting on `spinor`."""
    plus, minus, up, down = a[0] + a[3], a[0] - a[3], a[1] + 1j * a[2], a[1] - 1j * a[2]
    return _stack(
        minus * spinor[2] - down * spinor[3],
        plus * spinor[3] - up * spinor[2],
        plus * spinor[0] + down * spinor[1],
        minus * spinor[1] + up * spinor[0],
    )


def commutator(a: Tensor, b: Tensor, spinor: Tensor) -> Tensor:
    """[a-slash, b-slash] / 2 = -i sigma^{mu nu} a_mu b_nu, acting on `spinor`."""
    return np.asarray(slash(a, slash(b, spinor)) - dot(a, b) * spinor)


def chiral(left: Any, right: Any, spinor: Tensor) -> Tensor:
    """(left P_L + right P_R) acting on `spinor`."""
    return _stack(left * spinor[0], left * spinor[1], right * spinor[2], right * spinor[3])


def close(end: Leg, spinor: Tensor) -> Tensor:
    """End a fermion line: u-bar of an outgoing `end`, or v-bar of an incoming one, times `spinor`.

    Both are psi^T C of the leg's own wave function, so a Majorana fermion needs no special rule.
    """
    w = end.wave
    return np.asarray(w[0] * spinor[1] - w[1] * spinor[0] + w[3] * spinor[2] - w[2] * spinor[3])


def fermion_current(end: Leg, spinor: Tensor) -> Tensor:
    """u-bar gamma^mu times `spinor`, or v-bar if `end` is incoming."""
    # The slash of a unit vector is a gamma matrix with its index down; the metric raises it.
    units = np.diag([1.0, -1, -1, -1])
    return np.stack([close(end, slash(unit, spinor)) for unit in units])


def three_boson_current(a: Leg, b: Leg) -> Tensor:
    """The Yang-Mills vertex on two vectors: (e1.e2)(k1 - k2) + 2 (k2.e1) e2 - 2 (k1.e2) e1."""
    return np.asarray(
        dot(a.wave, b.wave) * (a.momentum - b.momentum)
        + 2 * dot(b.momentum, a.wave) * b.wave
        - 2 * dot(a.momentum, b.wave) * a.wave
    )
