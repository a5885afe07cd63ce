"""The one prior on the production, which all methods and the mass fit share."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._inputs.measured import Measured
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._settings import Priors


def production_prior(
    system: P4, power: float | None, width: float | None, pt_scale: Real, inverse_sqrt_s: Real = 0.0
) -> Real:
    """The density of the whole system's momentum in ``d^4P = M dM dy d^2pT``, up to a constant.

    Its factors are ``dN/dM ~ M^-power``, a Gaussian of this `width` in the rapidity y,
    ``(1 + pT^2 / pt_scale^2)^-2.5``, whose mean pT is `pt_scale`, and the fall ``(1 + x)^-8`` of
    each beam's parton density. None leaves a factor out, and nothing is cut off at x = 1.
    """
    plus, minus = (abs(system.E + sign * system.pz) for sign in (1, -1))
    weight = 1 / ((1 + plus * inverse_sqrt_s) * (1 + minus * inverse_sqrt_s)) ** 8
    if power is not None:
        weight = weight / np.sqrt(abs(system @ system)) ** (power + 1)
    if width is not None:
        weight = weight * np.exp(np.log(plus / minus) ** 2 * (-0.125 / width**2))
    if pt_scale is not None:
        weight = weight / np.sqrt(1 + (system.px**2 + system.py**2) / pt_scale**2) ** 5
    return weight


def root_prior(measured: Measured, final: Mapping[str, P4]) -> Real:
    """The prior at the `final` momenta of a tree that leaves no direction free.

    A single first particle has a mean pT of its mass. Several have ``f(x1) f(x2) / s``, as for a
    constant matrix element, with gluon-like densities ``f(x) = x^-1.5 (1 + x)^-8``. A given total
    momentum leaves no production to weigh.
    """
    if measured.topology.total_momentum:
        return 1.0
    system = total(final.values())
    if len(measured.topology.chains) == 1:
        return production_prior(
            system, None, Priors().rapidity_width, np.sqrt(abs(system @ system))
        )
    return production_prior(system, 4, None, None, measured.inverse_sqrt_s)
