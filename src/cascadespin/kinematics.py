"""Four-vectors, boosts and angles: the one set of helpers that the whole package uses.

Only ufuncs are used, so a component may be a number, a NumPy or awkward array of any shape, or a
value inside a compiled kernel. What is undefined, such as the rest frame of a spacelike vector,
comes out as NaN.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class P4:
    """Four-momenta in GeV. They add, subtract and scale, and ``a @ b`` is the Minkowski product.

    Examples
    --------
    >>> pair = P4(3.0, 0.0, 4.0, 5.0) + P4(-3.0, 0.0, -4.0, 5.0)
    >>> pair @ pair
    100.0
    """

    px: Any = 0.0
    py: Any = 0.0
    pz: Any = 0.0
    E: Any = 0.0

    __array_ufunc__ = None  # so that `array * vector` comes to __rmul__

    @property
    def parts(self) -> list[Any]:
        """px, py, pz, E."""
        return [self.px, self.py, self.pz, self.E]

    @property
    def covector(self) -> list[Any]:
        """The coefficients of ``self @ x`` in the parts of x."""
        return [-self.px, -self.py, -self.pz, self.E]

    def with_mass2(self, mass2: Any) -> P4:
        """The same three-momentum at another squared mass."""
        return P4(self.px, self.py, self.pz, np.sqrt(dot(self, self) + mass2))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.parts)

    def __add__(self, other: P4) -> P4:
        return P4(*map(operator.add, self, other))

    def __sub__(self, other: P4) -> P4:
        return P4(*map(operator.sub, self, other))

    def __rmul__(self, factor: Any) -> P4:
        return P4(*(factor * part for part in self))

    def __matmul__(self, other: P4) -> Any:
        return self.E * other.E - self.px * other.px - self.py * other.py - self.pz * other.pz


def components(vector: Any) -> P4:
    """The components of a Momentum4D, in float64 whatever it is stored in."""
    return np.float64(1.0) * P4(vector.px, vector.py, vector.pz, vector.E)


def total(vectors: Iterable[P4]) -> P4:
    """The sum of four-momenta, which is zero if there are none."""
    return functools.reduce(operator.add, list(vectors) or [P4()])


def dot(a: P4, b: P4) -> Any:
    """The scalar product of the spatial parts."""
    return a.px * b.px + a.py * b.py + a.pz * b.pz


def mass(p: P4) -> Any:
    """The invariant mass, with 0 for a vector that rounding or resolution made spacelike."""
    return np.sqrt(np.maximum(p.E * p.E - dot(p, p), 0.0))


def pt(p: P4) -> Any:
    """The transverse momentum."""
    return np.sqrt(p.px * p.px + p.py * p.py)


def breakup_momentum(parent: Any, first: Any, second: Any) -> Any:
    """The momentum of the daughters of a two-body decay in its rest frame, from the three masses.

    p = sqrt[(M^2 - (m1 + m2)^2)(M^2 - (m1 - m2)^2)] / 2M, or 0 if the decay is closed.
    """
    above = np.maximum(parent - first - second, 0) * (parent + first + second)
    return np.sqrt(above * np.abs(parent**2 - (first - second) ** 2)) / (2 * parent)


def boost_into(frame: P4) -> Callable[[P4], P4]:
    """The boost without rotation into the rest frame of `frame` = (Q, E_Q), of mass M.

    E' = (E E_Q - p.Q) / M and p' = p - Q (E + E') / (E_Q + M).
    """
    rest_mass = np.sqrt(frame.E * frame.E - dot(frame, frame))
    per_mass, per_sum = 1 / rest_mass, 1 / (frame.E + rest_mass)

    def apply(p: P4) -> P4:
        energy = (p.E * frame.E - dot(p, frame)) * per_mass
        shift = (p.E + energy) * per_sum
        return P4(p.px - shift * frame.px, p.py - shift * frame.py, p.pz - shift * frame.pz, energy)

    return apply


def boost(p: P4, frame: P4) -> P4:
    """`p` in the rest frame of `frame`."""
    return boost_into(frame)(p)


def unboost(p: P4, frame: P4) -> P4:
    """The inverse of `boost`: from the rest frame of `frame` back to the lab."""
    return boost(p, P4(-frame.px, -frame.py, -frame.pz, frame.E))


def _clipped(cosine: Any) -> Any:
    """Rounding must not push a cosine out of a histogram, or out of the domain of arccos."""
    return np.minimum(np.maximum(cosine, -1.0), 1.0)


def legendre(x: Any, order: int) -> list[Any]:
    """``P_0(x)`` to ``P_order(x)`` by Bonnet's recursion. All are NaN where `x` is."""
    values = [0 * x + 1, x]
    for k in range(1, order):
        values.append((2 * k + 1) / (k + 1) * x * values[k] - k / (k + 1) * values[k - 1])
    return values


def cos_between(a: P4, b: P4) -> Any:
    """The cosine of the angle between two directions."""
    return _clipped(dot(a, b) / np.sqrt(dot(a, a) * dot(b, b)))


def cos_polar(p: P4) -> Any:
    """The cosine of the angle to the z axis."""
    return _clipped(p.pz / np.sqrt(dot(p, p)))


def delta_r(a: P4, b: P4) -> Any:
    """The distance in pseudorapidity and azimuth."""
    delta_eta = np.arcsinh(a.pz / pt(a)) - np.arcsinh(b.pz / pt(b))
    delta_phi = np.arctan2(a.px * b.py - a.py * b.px, a.px * b.px + a.py * b.py)
    return np.sqrt(delta_eta * delta_eta + delta_phi * delta_phi)


def _volume(axis: P4, a: P4, b: P4) -> Any:
    return (
        axis.px * (a.py * b.pz - a.pz * b.py)
        + axis.py * (a.pz * b.px - a.px * b.pz)
        + axis.pz * (a.px * b.py - a.py * b.px)
    )


def triple(axis: P4, a: P4, b: P4) -> Any:
    """The triple product axis . (a x b) of three unit vectors."""
    return _clipped(_volume(axis, a, b) / np.sqrt(dot(axis, axis) * dot(a, a) * dot(b, b)))


def azimuth(axis: P4, a: P4, b: P4) -> Any:
    """The right-handed rotation about `axis` that takes the half-plane of `a` to that of `b`.

    With k the unit vector along `axis`, tan(phi) = k . (a x b) / [a . b - (a . k)(b . k)].
    """
    length = np.sqrt(dot(axis, axis))
    across = dot(a, b) * length - dot(a, axis) * dot(b, axis) / length
    return np.arctan2(_volume(axis, a, b), across)


def cos_spin_axis(p: P4, parent: P4, axis: str) -> Any:
    """The direction cosine of `p` along the axis "k", "r" or "n" of the helicity basis.

    k is the direction of `parent` in the pair's frame, at an angle T to z. Then
    r = sign(cos T) (z - k cos T) / sin T and n = sign(cos T) (z x k) / sin T,
    where the sign makes up for the two beams being alike.
    """
    if axis == "k":
        return cos_between(p, parent)
    scale = np.copysign(1.0, parent.pz) / (pt(parent) * np.sqrt(dot(p, p)))
    if axis == "n":
        return _clipped(scale * (parent.px * p.py - parent.py * p.px))
    length = np.sqrt(dot(parent, parent))
    return _clipped(scale * (p.pz * length - dot(p, parent) * parent.pz / length))
