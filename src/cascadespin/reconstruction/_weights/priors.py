"""The broad prior that posterior weights assume. It knows no spin, coupling or model.

Decays are flat in phase space, so only the production enters.
"""

from __future__ import annotations

from collections.abc import Mapping

import awkward as ak
import numpy as np

from cascadespin.combinatorics import Assigner
from cascadespin.detector import Detector
from cascadespin.events import Floats, flat
from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._inputs.measured import Measured
from cascadespin.reconstruction._kernels.lanes import Real
from cascadespin.reconstruction._settings import Settings


def production_prior(measured: Measured, final: Mapping[str, P4]) -> Real:
    """The density of the first particles' momenta in d^3p / E, up to a constant factor.

    A single first particle of mass m has ``(m / mT)^5 / (1 + (sinh y / 4)^2)^2.5``: a power law
    with a mean pT of m, and a plateau in rapidity that ends near 2. Several have
    ``f(x1) f(x2) / s``, as for a constant matrix element, with gluon-like densities
    ``f(x) = x^-1.5 (1 + x)^-8``. The option ``sqrt_s`` only sets how fast these fall: nothing
    is cut off at it. A given total momentum leaves no production to weigh.
    """
    if measured.topology.total_momentum:
        return 1.0
    system = total(final.values())
    mass2 = abs(system @ system)
    if len(measured.topology.chains) == 1:
        return np.sqrt(mass2 / (mass2 + system.px**2 + system.py**2 + (0.25 * system.pz) ** 2)) ** 5
    x1, x2 = (abs(system.E + sign * system.pz) * measured.inverse_sqrt_s for sign in (1, -1))
    return 1 / (((1 + x1) * (1 + x2)) ** 8 * mass2**2 * np.sqrt(mass2))


def object_odds(
    events: ak.Array, assigner: Assigner, detector: Detector, options: Settings
) -> Floats:
    """The odds that an object is a given decay product, shape (visible particles, objects).

    An assignment's prior is the product over its objects. A decay product has the phase space
    pT^2 d(ln pT), so the odds are ``pT^2 P(tag | quark) / density``, with the density of radiated
    jets of that momentum and tag. A Gaussian detector does not know that density. It is then taken
    to fall as 1 / pT, and a tag counts as ``tag_odds`` for the ``b_quarks``, or for all jets if
    none are named.
    """
    visible, columns = assigner.topology.visible, []
    b_quarks = [n for n, v in visible.items() if v.source == "bjets" or n in options.b_quarks]
    for collection in assigner.collections:
        objects = events[collection]
        pt = np.hypot(flat(objects["px"]), flat(objects["py"])) / 100
        tagged = pt**3 * np.where(flat(objects["btag"]), options.tag_odds, 1.0)
        odds = [pt**3 if options.b_quarks and name not in b_quarks else tagged for name in visible]
        if collection == "jets" and (radiation := detector.response.radiation(events)):
            density, if_b, if_light = radiation
            other = if_light if b_quarks else (if_b + if_light) / 2
            odds = [pt**2 * (if_b if name in b_quarks else other) / density for name in visible]
        columns.append(odds)
    return np.hstack(columns)
