"""One draw of what was true, given what was measured. Every sampler draws in this way."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from cascadespin.events import Floats
from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._inputs.measured import Measured
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._mathematics.algebra import dot
from cascadespin.topology import Topology

#: While an event has no root it is drawn again, with its errors widened by each of these in turn.
WIDENINGS = (1.0, 1.0, 1.0, 1.0, 1.5, 1.5, 2.0, 2.0, 3.0, 3.0)

_BREIT_WIGNER_REACH = 15  # widths


def variates(topology: Topology, tails: bool) -> int:
    """How many random numbers `fluctuate` takes.

    They are: the scale, eta and phi of each visible particle; with `tails`, which Gaussian each is
    in; any total momentum; each mass entry; and each particle with a width.
    """
    normals = (3 + tails) * len(topology.visible) + 4 * bool(topology.total_momentum)
    return normals + len(topology.masses) + len(broad(topology))


def from_uniform(topology: Topology, uniform: Floats) -> Floats:
    """Random numbers (variates, ...) from uniform ones: normal, and Cauchy's for the widths."""
    normal, cauchy = np.split(uniform, [len(uniform) - len(broad(topology))])
    angles = (2 * cauchy - 1) * np.arctan(2 * _BREIT_WIGNER_REACH)
    return np.concatenate([ndtri(normal), np.tan(angles)])


def broad(topology: Topology) -> list[str]:
    """The particles with a natural width."""
    return [name for mass in topology.masses.values() if mass.width for name in mass.particles]


def fluctuate(
    measured: Measured, numbers: Sequence[Real], widening: Real
) -> tuple[Measured, Real, Real]:
    """A draw of the visible momenta, the masses and any total momentum; its weight; its chi2.

    The missing pT recoils against the drawn momenta, and keeps the covariance that they leave. The
    weight is the growth of the phase space. `widening` multiplies the errors of the measurements.
    """
    topology, left = measured.topology, iter(numbers)

    def take(count: int) -> list[Real]:
        return list(itertools.islice(left, count))

    pulls = [widening * z for z in take(3 * len(measured.visible))]
    visible, volume = _draw_visible(measured, pulls, take(len(measured.tails)))
    whole = measured.total
    if given := topology.total_momentum:
        shifts = [
            widening * z if error else 0.0 for z, error in zip(take(4), given.error, strict=True)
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
        masses=_draw_masses(measured, take(len(topology.masses)), list(left)),
        total=whole,
        met=[measured.met[0] + recoil.px, measured.met[1] + recoil.py],
        met_covariance=[widening * widening * x for x in (xx, xy, yy)],
    )
    return drawn, volume, dot(pulls, pulls)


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
    measured: Measured, pulls: list[Real], choices: Sequence[Real]
) -> tuple[dict[str, P4], Real]:
    """Visible momenta at their masses, and the factor by which their phase space d^3p / E grew."""
    visible, volume = {}, 1.0
    for i, (name, p) in enumerate(measured.visible.items()):
        _, polar, azimuth = measured.errors[name]
        if measured.tails:
            factor = np.exp(measured.tails[name].draw(choices[i], pulls[3 * i]))
        else:
            shift = pulls[3 * i] * measured.scale_error(name)
            factor = shift + np.sqrt(1 + shift**2)  # close to exp(shift), and as positive
        moved = factor * (p + pulls[3 * i + 1] * polar + pulls[3 * i + 2] * azimuth)
        visible[name] = moved.with_mass2(np.maximum(p @ p, 0.0))
        volume = volume * factor**2
    return visible, volume


def _draw_masses(
    measured: Measured, pulls: Sequence[Real], offsets: Sequence[Real]
) -> dict[str, Any]:
    """Masses within their errors, shared by an entry, and within their widths, one by one."""
    topology, masses = measured.topology, {}
    for entry, pull in zip(topology.masses.values(), pulls, strict=True):
        for name in entry.particles:
            mass = measured.masses[name]
            masses[name] = mass._replace(value=mass.value + pull * mass.error)
    for name, offset in zip(broad(topology), offsets, strict=True):
        mass = masses[name]
        masses[name] = mass._replace(value=np.sqrt(mass.value * (mass.value + offset * mass.width)))
    return masses
