"""Random momenta on the surfaces that mass shells cut out, each with the volume it stands for.

Given p^2 = m^2, the shell (p + a)^2 = M^2 of an ancestor is the linear equation p . a = alpha. Two
such equations leave a circle, and three leave two points. One leaves a sphere, which is a circle
at each energy.

A volume is that of ``d^4p delta(p^2 - m^2)`` times the delta function of each equation, divided by
the density of the draw. Constant factors are dropped, since an event's weights are normalised.
Where there is no solution, the results are NaN.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cascadespin import kinematics
from cascadespin.kinematics import P4
from cascadespin.reconstruction._kernels import Real

_TIME, _BEAM = P4(E=1.0), P4(pz=1.0)


class Equation(NamedTuple):
    """``p @ vector = value``, where `vector` points to the future."""

    vector: P4
    value: Real


class Guess(NamedTuple):
    """Where a number is likely to lie. It decides the efficiency of the draws, not their result."""

    centre: Real
    width: Real


def heavy_tailed(u: Real, guess: Guess, low: Real, high: Real = 1e9) -> tuple[Real, Real]:
    """A number between `low` and `high` from a uniform `u`, and the length that it stands for.

    The density is Student's with two degrees of freedom, (1 + z^2)^-1.5, whose integral
    z / sqrt(1 + z^2) is easy to invert, and whose tails forgive a poor guess.
    """
    first, last = (
        (x - guess.centre) / np.hypot(x - guess.centre, guess.width) for x in (low, high)
    )
    level = first + u * (last - first)
    stretch = 1 / np.sqrt(1 - level * level)
    return guess.centre + guess.width * level * stretch, guess.width * (last - first) * stretch**3


def on_sphere(mass2: Real, equation: Equation, guess: Guess, u: Sequence[Real]) -> tuple[P4, Real]:
    """Under one equation the volume is uniform in the energy and in the azimuth about `vector`."""
    energy, length = heavy_tailed(u[0], guess, *energy_range(mass2, equation))
    p, volume = on_circle(mass2, [equation, Equation(_TIME, energy)], u[1])
    return p, volume * length


def energy_range(mass2: Real, equation: Equation) -> tuple[Real, Real]:
    """The energies at which p is along `vector`. Beside a massless one, there is no highest."""
    a, value = equation
    size2, a2 = kinematics.dot(a, a), np.maximum(a @ a, 1e-9)
    reach = value * a.E + np.sqrt(size2 * (value * value - mass2 * a2))
    return (value * value + mass2 * size2) / reach, reach / a2


def on_circle(mass2: Real, equations: Sequence[Equation], u: Real) -> tuple[P4, Real]:
    """A point on the circle of two equations, or one of the two at which a third cuts it."""
    (a, alpha), (b, beta), *third = equations
    per_area = 1 / np.sqrt((a @ b) ** 2 - (a @ a) * (b @ b))
    x = per_area**2 * (beta * (a @ b) - alpha * (b @ b))
    y = per_area**2 * (alpha * (a @ b) - beta * (a @ a))
    centre, across = x * a + y * b, _orthogonal(a, b, _BEAM)
    first = np.sqrt((mass2 - x * alpha - y * beta) / (across @ across)) * across
    second = per_area * _orthogonal(a, b, first)
    if not third:
        cos, sin = _direction(u)
        return centre + cos * first + sin * second, per_area
    ((c, gamma),) = third
    along1, along2, rest = c @ first, c @ second, gamma - c @ centre
    norm = along1**2 + along2**2
    gap = np.copysign(np.sqrt(norm - rest**2), u - 0.5)
    turn = (rest * along1 - gap * along2) * first + (rest * along2 + gap * along1) * second
    return centre + (1 / norm) * turn, per_area / abs(gap)


def with_pt(mass2: Real, pt: P4, equation: Equation, u: Real) -> tuple[P4, Real]:
    """One of the two momenta that have a given transverse part and meet one equation."""
    a, value = equation
    product = value + a.px * pt.px + a.py * pt.py
    squares = (mass2 + pt.px**2 + pt.py**2) * (a.E**2 - a.pz**2)
    gap = np.copysign(np.sqrt(product**2 - squares), u - 0.5)
    return _along_beam(pt, a, product, gap), 1 / abs(gap)


def at_any_rapidity(mass2: Real, pt: P4, near: P4, u: Real) -> tuple[P4, Real]:
    """A momentum with a given transverse part, and a rapidity around that of `near`."""
    level = 2 * u - 1  # the tanh of the difference in rapidity
    cosh2 = 1 / (1 - level * level)
    product = np.sqrt(cosh2 * (mass2 + pt.px**2 + pt.py**2) * (near.E**2 - near.pz**2))
    return _along_beam(pt, near, product, level * product), cosh2


def two_body(parent: P4, masses: Sequence[Real], u: Sequence[Real]) -> tuple[P4, Real]:
    """The first daughter of an isotropic decay, from the masses of parent, first and second."""
    mass, first, second = masses
    size = kinematics.breakup_momentum(mass, first, second)
    z, (cos, sin) = 2 * u[0] - 1, _direction(u[1])
    across = size * np.sqrt(1 - z * z)
    at_rest = P4(across * cos, across * sin, size * z, np.hypot(size, first))
    return kinematics.unboost(at_rest, parent), size / mass


def _along_beam(pt: P4, a: P4, cosh: Real, sinh: Real) -> P4:
    """`cosh` and `sinh` of the difference in rapidity to `a`, times both transverse masses."""
    scale = 1 / (a.E**2 - a.pz**2)
    return P4(pt.px, pt.py, scale * (cosh * a.pz + sinh * a.E), scale * (cosh * a.E + sinh * a.pz))


def _direction(u: Real) -> tuple[Real, Real]:
    """The cosine and sine of a uniform angle."""
    cos = np.sin(np.pi * (abs(2 * u - 1) - 0.5))
    return cos, np.copysign(np.sqrt(abs(1 - cos * cos)), u - 0.5)


def _orthogonal(a: P4, b: P4, c: P4) -> P4:
    """The vector whose Minkowski product with each of three is zero: their Levi-Civita product."""
    (a0, a1, a2, a3), (b0, b1, b2, b3), (c0, c1, c2, c3) = a, b, c
    m01, m02, m03 = a0 * b1 - a1 * b0, a0 * b2 - a2 * b0, a0 * b3 - a3 * b0
    m12, m13, m23 = a1 * b2 - a2 * b1, a1 * b3 - a3 * b1, a2 * b3 - a3 * b2
    return P4(
        c1 * m23 - c2 * m13 + c3 * m12,
        c2 * m03 - c0 * m23 - c3 * m02,
        c0 * m13 - c1 * m03 + c3 * m01,
        c0 * m12 - c1 * m02 + c2 * m01,
    )
