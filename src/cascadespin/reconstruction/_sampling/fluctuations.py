"""One draw of what was true, given what was measured. Every sampler draws in this way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._inputs.measured import Measured, Take
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._kernels.functions import polynomial
from cascadespin.reconstruction._mathematics.algebra import dot
from cascadespin.topology import Topology

_BREIT_WIGNER_REACH = 0.978  # the share of its area that lies within 15 widths
# With x = 2 u - 1, a normal number over x is smooth in ln(1 - x^2), and so near a polynomial.
_EDGE = 0.9999  # of x, which is 3.9 standard deviations
_QUANTILE = np.polynomial.Chebyshev.interpolate(
    lambda w: ndtri(0.5 + 0.5 * np.sqrt(-np.expm1(w))) / np.sqrt(-np.expm1(w)),
    5,
    [np.log(1 - _EDGE**2), 0],
).convert(kind=np.polynomial.Polynomial)


def normal(uniform: Real) -> Real:
    """The standard normal number at a quantile, to a few parts in a thousand."""
    x = (2 * _EDGE) * uniform - _EDGE
    return x * polynomial(_QUANTILE.coef.tolist(), np.log(1 - x * x))


def _roughly_normal(uniform: Real) -> Real:
    """A cheap stand-in for `normal`, for the directions. It ends at 3 standard deviations."""
    x = 2 * uniform - 1
    return x * (1.2533 + 0.388 * x**2 + 0.607 * x**8 + 0.927 * x**64)


def variates(topology: Topology) -> int:
    """How many uniform numbers `fluctuate` takes.

    They are for each mass entry; each particle with a width; the eta, phi and scale of each visible
    particle; and the missing pT or the total momentum.
    """
    whole = 4 if topology.total_momentum else 2
    return len(topology.masses) + len(broad(topology)) + 3 * len(topology.visible) + whole


def broad(topology: Topology) -> list[str]:
    """The particles with a natural width."""
    return [name for mass in topology.masses.values() if mass.width for name in mass.particles]


def fluctuate(
    measured: Measured, take: Take, widening: Real
) -> tuple[Measured, Real, Real, list[Real]]:
    """A draw of the visible momenta, the masses and any total momentum, with its weight and chi2.

    The weight is the growth of the phase space. `widening` multiplies the measurements' errors.
    The missing pT recoils against the drawn momenta, and keeps the covariance that they leave.
    The last result is two pulls for `draw_met`.
    """
    topology = measured.topology
    masses = _draw_masses(measured, take)
    visible, volume, pulls = _draw_visible(measured, take, widening)
    shifts = [normal(u) for u in take(4 if topology.total_momentum else 2)]
    whole = measured.total
    if given := topology.total_momentum:
        shifts = [
            widening * z if error else 0.0 for z, error in zip(shifts, given.error, strict=True)
        ]
        whole += P4(*(z * error for z, error in zip(shifts, measured.total_error, strict=True)))
        pulls += shifts
    shares = dict.fromkeys(visible, 1.0) | {n: t.missing for n, t in measured.tails.items()}
    recoil = total(shares[name] * (p - visible[name]) for name, p in measured.visible.items())
    xx, xy, yy = measured.met_covariance
    for d in (shares[name] * d for name, errors in measured.errors.items() for d in errors):
        xx, xy, yy = xx - d.px * d.px, xy - d.px * d.py, yy - d.py * d.py
    drawn = replace(
        measured,
        visible=visible,
        masses=masses,
        total=whole,
        met=[measured.met[0] + recoil.px, measured.met[1] + recoil.py],
        met_covariance=[widening * widening * x for x in (xx, xy, yy)],
    )
    return drawn, volume, dot(pulls, pulls), shifts


def draw_met(drawn: Measured, pulls: Sequence[Real], axis: P4) -> list[Real]:
    """The missing pT, moved within its covariance by two standard normal `pulls`.

    A symmetric square root, and pulls along and across `axis`, make a rotated event draw alike.
    """
    xx, xy, yy = drawn.met_covariance
    determinant = np.sqrt(np.maximum(xx * yy - xy * xy, 0.0))
    norm = 1 / np.sqrt((abs(xx + yy) + 2 * determinant + 1e-12) * (axis.px**2 + axis.py**2))
    u, v = axis.px * pulls[0] - axis.py * pulls[1], axis.py * pulls[0] + axis.px * pulls[1]
    return [
        drawn.met[0] + norm * ((xx + determinant) * u + xy * v),
        drawn.met[1] + norm * (xy * u + (yy + determinant) * v),
    ]


def _draw_visible(
    measured: Measured, take: Take, widening: Real
) -> tuple[dict[str, P4], Real, list[Real]]:
    """Visible momenta at their masses, the growth of their phase space d^3p / E, and the pulls."""
    visible, volume = {}, 1.0
    pulls = [widening * _roughly_normal(u) for u in take(2 * len(measured.visible))]
    for i, (name, p) in enumerate(measured.visible.items()):
        (_, polar, azimuth), (u,) = measured.errors[name], take(1)
        if measured.tails:
            mean, width, quantile = measured.tails[name].choose(u)
            pulls.append(widening * normal(quantile))
            factor = np.exp(mean + pulls[-1] * width)
        else:
            pulls.append(widening * normal(u))
            shift = pulls[-1] * measured.scale_error(name)
            factor = shift + np.sqrt(1 + shift**2)  # close to exp(shift), and as positive
        moved = factor * (p + pulls[2 * i] * polar + pulls[2 * i + 1] * azimuth)
        visible[name] = moved.with_mass2(np.maximum(p @ p, 0.0))
        volume = volume * factor**2
    return visible, volume, pulls


def _draw_masses(measured: Measured, take: Take) -> dict[str, Any]:
    """Masses within their errors, shared by an entry, and within their widths, one by one."""
    topology, masses = measured.topology, {}
    for entry in topology.masses.values():
        pull = normal(*take(1))
        for name in entry.particles:
            mass = measured.masses[name]
            masses[name] = mass._replace(value=mass.value + pull * mass.error)
    for name in broad(topology):
        mass, (u,) = masses[name], take(1)
        x = (2 * u - 1) * _BREIT_WIGNER_REACH
        offset = x * (1.5708 - 0.2976 * x * x) / (1 - x * x)  # tan(pi x / 2), to 0.3%
        masses[name] = mass._replace(value=np.sqrt(mass.value * (mass.value + offset * mass.width)))
    return masses
