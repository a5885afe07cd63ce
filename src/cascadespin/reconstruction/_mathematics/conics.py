"""Roots of polynomials up to the fourth degree, and the points that two conics share.

Nothing here branches, so every case is computed and one is chosen. A complex root is represented
by its real part, which is where a fit should start.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cascadespin.reconstruction._kernels import Real

_TINY = 1e-290
_NEWTON_STEPS = 2


class Conic(NamedTuple):
    """``xx x^2 + xy x y + yy y^2 + x x + y y + one = 0``."""

    xx: Real
    xy: Real
    yy: Real
    x: Real
    y: Real
    one: Real

    def at(self, x: Real, y: Real) -> tuple[Real, Real, Real]:
        """The value at a point, and its derivatives in x and y."""
        along_x, along_y = self.xx * x + self.xy * y + self.x, self.yy * y + self.y
        value = along_x * x + along_y * y + self.one
        return value, along_x + self.xx * x, along_y + self.yy * y + self.xy * x


class Crossing(NamedTuple):
    """A point on two conics, whether it is real, and the Jacobian of the two equations there."""

    x: Real
    y: Real
    real: Real
    jacobian: Real


def quadratic_roots(b: Real, c: Real) -> tuple[list[Real], Real]:
    """The roots of ``x^2 + b x + c``, and its discriminant."""
    discriminant = b * b - 4 * c
    gap = np.sqrt(np.maximum(discriminant, 0.0))
    return [0.5 * (-b - gap), 0.5 * (gap - b)], discriminant


def largest_cubic_root(b: Real, c: Real, d: Real) -> Real:
    """The largest real root of ``x^3 + b x^2 + c x + d``."""
    shift = b * (1 / 3)
    p = shift * shift - c * (1 / 3)  # t^3 - 3 p t - 2 q = 0, with t = x + shift
    q = 0.5 * (shift * c - d) - shift**3
    excess = q * q - p**3
    cardano = np.cbrt(q + np.copysign(np.sqrt(abs(excess)) + _TINY, q))
    # With three real roots, t = 2 sqrt(p) cos(a) and cos(3 a) = q / p^1.5. Putting
    # cos(a) = 1/2 + u gives u^2 (3 + 2 u) = cos^2(3 a / 2), which Newton solves from a close guess.
    radius = np.sqrt(abs(p))
    half = np.maximum(0.5 + 0.5 * q / (radius**3 + _TINY), 0.0)
    u = np.sqrt(half)
    u = u * (0.57735 + u * (-0.10342 + 0.02607 * u))
    for _ in range(2):
        u = u - (u * u * (3 + 2 * u) - half) / (6 * u * (1 + u) + _TINY)
    x = np.where(excess > 0, cardano + p / cardano, radius * (1 + 2 * u)) - shift
    # Undoing the shift loses the digits of a small root; Newton's method restores them.
    value, slope = ((x + b) * x + c) * x + d, (3 * x + 2 * b) * x + c
    return x - np.where(slope > 1e-6 * abs(p), value / slope, 0.0)


def quartic_roots(coefficients: Sequence[Real]) -> list[tuple[Real, Real]]:
    """The four roots of a quartic, lowest power first, each with whether it is real (Ferrari)."""
    inverse = 1 / coefficients[4]
    e, d, c, b = (inverse * value for value in coefficients[:4])
    shift = 0.25 * b  # t^4 + p t^2 + q t + r = (t^2 + s t + alpha) (t^2 - s t + beta)
    p = c - 6 * shift**2
    q = d + shift * (8 * shift**2 - 2 * c)
    r = e + shift * (shift * (c - 3 * shift**2) - d)
    s2 = np.maximum(largest_cubic_root(2 * p, p * p - 4 * r, -q * q), 0.0)
    s, both = np.sqrt(s2), p + s2
    spread = np.where(s2 > 1e-8 * abs(p), q / s, np.copysign(np.sqrt(abs(both**2 - 4 * r)), q))
    factors = quadratic_roots(s, 0.5 * (both - spread)), quadratic_roots(-s, 0.5 * (both + spread))
    return [(t - shift, discriminant >= 0) for roots, discriminant in factors for t in roots]


def crossings(f: Conic, g: Conic) -> list[Crossing]:
    """The four points on both conics.

    As quadratics in y they share a root where their resultant, a quartic in x, vanishes. Newton's
    method on the two conics then restores the digits that the quartic lost.
    """
    f1, f0, g1, g0 = [f.y, f.xy], [f.one, f.x, f.xx], [g.y, g.xy], [g.one, g.x, g.xx]
    linear = _minus(_times([f.yy], g1), _times([g.yy], f1))
    constant = _minus(_times([f.yy], g0), _times([g.yy], f0))
    mixed = _minus(_times(f1, g0), _times(g1, f0))
    points = []
    for root, real in quartic_roots(_minus(_times(constant, constant), _times(linear, mixed))):
        x = root
        y = -((constant[2] * x + constant[1]) * x + constant[0]) / (linear[1] * x + linear[0])
        for _ in range(_NEWTON_STEPS):
            (u, ux, uy), (v, vx, vy) = f.at(x, y), g.at(x, y)
            jacobian = ux * vy - uy * vx
            inverse = np.where(real, 1 / jacobian, 0.0)
            dx, dy = (uy * v - vy * u) * inverse, (vx * u - ux * v) * inverse
            x, y = x + dx, y + dy
        # A pair of roots that only rounding made real does not settle.
        settled = dx * dx + dy * dy < 1e-8 * (1 + x * x + y * y)
        points.append(Crossing(x, y, real & settled, jacobian))
    return points


def _times(a: Sequence[Real], b: Sequence[Real]) -> list[Real]:
    product: list[Real] = [0.0] * (len(a) + len(b) - 1)
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            product[i + j] = product[i + j] + x * y
    return product


def _minus(a: Sequence[Real], b: Sequence[Real]) -> list[Real]:
    return [x - y for x, y in zip(a, b, strict=True)]
