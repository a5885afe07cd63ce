"""The broad prior that posterior weights assume. It knows no spin, coupling or model.

Decays are flat in phase space, so only the production enters.
"""

from __future__ import annotations

from collections.abc import Mapping

import awkward as ak
import numpy as np

from cascadespin.events import Floats, flat
from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._kernels.lanes import Real
from cascadespin.reconstruction._measured import Measured


def production_prior(measured: Measured, final: Mapping[str, P4]) -> Real:
    """The density of the first particles' momenta in d^3p / E, up to a constant factor.

    A single first particle of mass m has ``(m / mT)^5 / (1 + (sinh y / 4)^2)^2.5``: a power law
    with a mean pT of m, and a plateau in rapidity that ends near 2. Several have
    ``f(x1) f(x2) / s``, as for a constant matrix element, with gluon-like densities
    ``f(x) = x^-1.5 (1 + x)^-8``. The option ``sqrt_s`` only sets how fast these fall: nothing
    is cut off at it.
    """
    system = total(final.values())
    mass2 = abs(system @ system)
    if len(measured.topology.chains) == 1:
        return np.sqrt(mass2 / (mass2 + system.px**2 + system.py**2 + (0.25 * system.pz) ** 2)) ** 5
    x1, x2 = (abs(system.E + sign * system.pz) * measured.inverse_sqrt_s for sign in (1, -1))
    return 1 / (((1 + x1) * (1 + x2)) ** 8 * mass2**2 * np.sqrt(mass2))


def object_odds(events: ak.Array, collection: str, tag_odds: float) -> Floats:
    """For each flattened object, the odds that it is from the decay and not radiation.

    A decay product has the phase space pT dpT, and radiation falls as dpT / pT^2 and is seldom
    tagged, which gives ``pT^3``, times `tag_odds` for a b tag. An assignment's prior is the
    product over its objects.
    """
    objects = events[collection]
    pt = np.hypot(flat(objects["px"]), flat(objects["py"]))
    return np.asarray((pt / 100) ** 3 * np.where(flat(objects["btag"]), tag_odds, 1.0))
