"""The vertices of decays, up to their coupling constants.

Each takes the legs of the parent and its daughters, all with momenta flowing in, and returns
the amplitudes, of shape (parent's spin, each daughter's spin, events). Where there are fermions,
the first daughter is one. `chirality` is (R^2 - L^2) / (R^2 + L^2) of its couplings: its helicity,
if it is massless and not an antiparticle.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cascadespin.model._helicity.wavefunctions import (
    Leg,
    Tensor,
    chiral,
    close,
    commutator,
    dot,
    fermion_current,
    slash,
    three_boson_current,
)

Vertex = Callable[[Leg, Leg, Leg, float], Tensor]


def _by_spin(*legs: Leg) -> list[Leg]:
    return sorted(legs, key=lambda leg: leg.spin)


def _close_chiral(fermion: Leg, chirality: float, spinor: Tensor) -> Tensor:
    """The bar of a left-handed field is u-bar P_R, so the couplings change places."""
    return close(fermion, chiral(np.sqrt(1 + chirality), np.sqrt(1 - chirality), spinor))


def yukawa(parent: Leg, first: Leg, second: Leg, chirality: float) -> Tensor:
    """Two fermions and a scalar: f-bar (L P_R + R P_L) F phi."""
    _, fermion = _by_spin(parent, second)
    return _close_chiral(first, chirality, fermion.wave)


def pseudoscalar(parent: Leg, first: Leg, second: Leg, _chirality: float) -> Tensor:
    """Two fermions and a CP-odd scalar: f-bar gamma_5 F phi."""
    _, fermion = _by_spin(parent, second)
    return close(first, chiral(-1, 1, fermion.wave))


def gauge(parent: Leg, first: Leg, second: Leg, chirality: float) -> Tensor:
    """Two fermions and a vector: f-bar gamma^mu (L P_L + R P_R) F V_mu."""
    fermion, vector = _by_spin(parent, second)
    return _close_chiral(first, chirality, slash(vector.wave, fermion.wave))


def axial(parent: Leg, first: Leg, second: Leg, chirality: float) -> Tensor:
    """As `gauge`, with couplings of opposite sign: f-bar gamma^mu (L P_L - R P_R) F V_mu.

    The Z couples so. The sign matters for massive fermions and for their transverse spins.
    """
    fermion, vector = _by_spin(parent, second)
    return _close_chiral(first, chirality, chiral(-1, 1, slash(vector.wave, fermion.wave)))


def dipole(parent: Leg, first: Leg, second: Leg, chirality: float) -> Tensor:
    """Two fermions and a field strength: f-bar sigma^{mu nu} (L P_R + R P_L) F V_{mu nu}."""
    fermion, vector = _by_spin(parent, second)
    return _close_chiral(first, chirality, commutator(vector.momentum, vector.wave, fermion.wave))


def dual(parent: Leg, first: Leg, second: Leg, _chirality: float) -> Tensor:
    """A scalar and two field strengths: epsilon^{mu nu rho sigma} phi V_{mu nu} V'_{rho sigma}."""
    _, a, b = _by_spin(parent, first, second)

    def fields(leg: Leg) -> tuple[Tensor, Tensor]:
        k, e = leg.momentum, leg.wave
        return k[0] * e[1:] - e[0] * k[1:], np.cross(k[1:], e[1:], axis=0)

    (electric_a, magnetic_a), (electric_b, magnetic_b) = fields(a), fields(b)
    return np.asarray((electric_a * magnetic_b + magnetic_a * electric_b).sum(axis=0))


def bosonic(parent: Leg, first: Leg, second: Leg, _chirality: float) -> Tensor:
    """The renormalisable vertex of any three bosons."""
    a, b, c = _by_spin(parent, first, second)
    if a.spin == 1:
        return dot(three_boson_current(a, b), c.wave)
    if b.spin == 1:
        return dot(b.wave, c.wave)
    if c.spin == 1:
        return dot(a.momentum - b.momentum, c.wave)
    return np.asarray(a.wave[0] * b.wave[0] * c.wave[0])


def _field(leg: Leg, vector: Tensor) -> Tensor:
    """The field strength of `leg` on a vector: F^{mu nu} a_nu."""
    return np.asarray(leg.momentum * dot(leg.wave, vector) - leg.wave * dot(leg.momentum, vector))


def magnetic(parent: Leg, first: Leg, second: Leg, _chirality: float) -> Tensor:
    """Two vectors and the field strength of `first`: V_mu V'_nu F^{mu nu}."""
    return dot(parent.wave, _field(first, second.wave))


def tensor(parent: Leg, first: Leg, second: Leg, chirality: float) -> Tensor:
    """Spin 2 and the energy-momentum tensor of its daughters: h_{mu nu} T^{mu nu}.

    This is a graviton's coupling (Han, Lykken and Zhang, hep-ph/9811350).
    """
    h = parent.wave.reshape(4, 4, *parent.wave.shape[1:])

    def between(a: Tensor, b: Tensor) -> Tensor:
        return dot(dot(h, a), b)

    if first.spin == 0.5:
        vector = dot(h, first.momentum - second.momentum)
        return _close_chiral(first, chirality, slash(vector, second.wave))
    a, b = _by_spin(first, second)
    if not a.spin:
        return between(a.momentum, b.wave if b.spin else b.momentum)
    masses = np.sqrt(np.abs(dot(a.momentum, a.momentum) * dot(b.momentum, b.momentum)))
    return np.asarray(
        (dot(a.momentum, b.momentum) + masses) * between(a.wave, b.wave)
        + dot(a.wave, b.wave) * between(a.momentum, b.momentum)
        - dot(a.momentum, b.wave) * between(a.wave, b.momentum)
        - dot(a.wave, b.momentum) * between(a.momentum, b.wave)
    )


def phase_space(*_: Leg | float) -> Tensor:
    """A decay to any number of unpolarised daughters, which ignores the parent's spin."""
    raise TypeError("A decay by phase space has no amplitudes.")


@dataclass(frozen=True)
class Mediator:
    """A decay to two fermions and a third particle, through a particle that is too heavy to make.

    A vector is emitted by the parent, and decays to the two fermions. A scalar or a fermion is
    emitted with `first`, and decays to `second` and `third`, as a squark does in a gluino's decay.

    Attributes
    ----------
    spin : {0, 0.5, 1}
    mass : float
        In GeV.
    is_crossed : bool
        Whether the parent and `third` are their own antiparticles, so that the two fermions may
        also come in the other order. The masses of two Majorana fermions have the same sign.
    hands : (float, float)
        A vector's left- and right-handed coupling to a `third` that is a fermion.
    """

    spin: float
    mass: float
    is_crossed: bool = False
    hands: tuple[float, float] = (1.0, 1.0)

    def __call__(
        self, parent: Leg, first: Leg, second: Leg, third: Leg, chirality: float
    ) -> Tensor:
        """The amplitudes."""
        left, right = np.sqrt(1 - chirality), np.sqrt(1 + chirality)
        if self.spin == 1:
            flow = first.momentum + second.momentum
            current = fermion_current(first, chiral(left, right, second.wave))
            current = current - flow * dot(flow, current) / self.mass**2
            vector = Leg(1, flow, current / (dot(flow, flow) - self.mass**2))
            if parent.spin != 0.5:
                return bosonic(parent, third, vector, 0)
            return close(third, slash(vector.wave, chiral(*self.hands, parent.wave)))

        def exchange(a: Leg, b: Leg) -> Tensor:
            """`first` meets `a`, and `second` meets `b`."""
            flow = first.momentum + a.momentum
            if self.spin == 0:
                line = sum(
                    weight
                    * _close_chiral(first, hand, a.wave)
                    * _close_chiral(second, -hand, b.wave)
                    for hand, weight in ((-1, left), (1, right))
                    if weight
                )
            else:
                spinor = slash(flow, slash(b.wave, second.wave) if b.spin else second.wave)
                line = _close_chiral(first, chirality, slash(a.wave, spinor) if a.spin else spinor)
            return np.asarray(line / (dot(flow, flow) - self.mass**2))

        if not self.is_crossed:
            return exchange(parent, third)
        crossed = exchange(third, parent)
        return np.asarray(exchange(parent, third) + (crossed if self.spin else -crossed))


# The spins, in rising order, that each vertex joins.
SPINS: dict[Callable[..., Tensor], set[tuple[float, ...]]] = {
    yukawa: {(0, 0.5, 0.5)},
    pseudoscalar: {(0, 0.5, 0.5)},
    gauge: {(0.5, 0.5, 1)},
    axial: {(0.5, 0.5, 1)},
    dipole: {(0.5, 0.5, 1)},
    dual: {(0, 1, 1)},
    bosonic: {(0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)},
    magnetic: {(1, 1, 1)},
    tensor: {(0, 0, 2), (0, 1, 2), (0.5, 0.5, 2), (1, 1, 2)},
}
