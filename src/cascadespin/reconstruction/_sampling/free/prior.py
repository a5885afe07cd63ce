"""The prior of an under-constrained tree, as a density in the final particles' phase space.

It is that of these steps, none of which involves a spin:

1. The whole system gets a mass, unless that is known, a rapidity and a pT, as `Priors` says. At a
   lepton collider it has the total momentum instead.
2. In each decay, the daughters of free mass get one that is uniform in m^2 over all that the decay
   allows. The decay is then uniform in phase space.
3. What lies outside the ``mass_ranges`` is dropped.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from cascadespin import kinematics
from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._inputs.measured import Measured
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._sampling.free.plan import free_masses
from cascadespin.reconstruction._settings import Priors
from cascadespin.reconstruction._weights.production import production_prior
from cascadespin.topology import Topology


def facts(topology: Topology, priors: Priors) -> dict[str, str]:
    """The free directions and their priors in words, by their headings in ``describe``."""
    free = free_masses(topology)
    said = []
    if not topology.total_momentum:
        if _system_is_free(topology):
            said.append(f"dN/dM ~ M^-{priors.mass_power:g} for {' + '.join(topology.roots)}")
        scale = _pt_scale(topology, priors)
        said.append(f"Gaussian rapidity of width {priors.rapidity_width:g}")
        said.append(f"mean pT {scale:g} GeV" if scale else "flat in pT")
    said += [f"m({name}) uniform in m^2" for name in free if (name,) != topology.roots]
    said += [f"m({k}) from {a:g} to {b:g} GeV" for k, (a, b) in priors.mass_ranges.items()]
    return {
        "Free directions": f"{topology.count.missing}, which the draws integrate over",
        "Priors": "; ".join([*said, "decays uniform in phase space, with no spin"]),
    }


def floor(drawn: Measured, name: str) -> Real:
    """The mass of a particle in one draw or, if that is free, the threshold of its decay."""
    if name in drawn.visible:
        return kinematics.mass(drawn.visible[name])
    if name in drawn.topology.shells:
        return drawn.masses[name].value
    return sum((floor(drawn, below) for below in drawn.topology.daughters.get(name, ())), 0.0)


def density(drawn: Measured, final: Mapping[str, P4], priors: Priors) -> Real:
    """The prior at the `final` momenta, up to a constant factor."""
    topology, free = drawn.topology, free_masses(drawn.topology)
    system = total(final.values())
    masses = {name: floor(drawn, name) for name in topology.particles} | {
        name: kinematics.mass(total(final[n] for n in topology.descendants(name) if n in final))
        for name in free
    }
    weight: Real = 1.0
    if not topology.total_momentum:
        power = priors.mass_power if _system_is_free(topology) else None
        weight = production_prior(system, power, priors.rapidity_width, _pt_scale(topology, priors))
    whole = topology.daughters[topology.roots[0]] if len(topology.roots) == 1 else topology.roots
    decays = [(kinematics.mass(system), whole, True)] + [
        (masses[name], below, not _is_exact(topology, name))
        for name, below in topology.daughters.items()
        if below != whole
    ]
    for mass, daughters, varies in decays:
        if lows := [floor(drawn, name) for name in daughters if name in free]:
            room = mass - sum(floor(drawn, name) for name in daughters)
            weight = weight / _mass_volume(room, lows)
        if varies or not all(_is_exact(topology, name) for name in daughters):
            weight = weight / _phase_space(mass, [masses[name] for name in daughters])
    for name, (low, high) in priors.mass_ranges.items():
        weight = np.where((masses[name] >= low) & (masses[name] <= high), weight, 0.0)
    return weight


def _is_exact(topology: Topology, name: str) -> bool:
    """Whether a mass is the same in all draws. The phase space of such masses is a constant."""
    if mass := topology.mass(name):
        return not (mass.error or mass.width)
    return name in topology.visible and topology.visible[name].collection in {"leptons", "photons"}


def _system_is_free(topology: Topology) -> bool:
    known = len(topology.roots) == 1 and topology.mass(topology.roots[0])
    return not (known or topology.total_momentum)


def _pt_scale(topology: Topology, priors: Priors) -> float | None:
    return priors.pt_scale or (None if topology.missing_pt else 100.0)


def _mass_volume(room: Real, lows: Sequence[Real]) -> Real:
    """The integral of ``m1 dm1 m2 dm2 ...`` over masses that exceed `lows` by `room` in all."""
    powers = ((2 * len(lows) - count, count) for count in range(len(lows) + 1))
    return sum(
        math.prod(chosen) * room**power * (1 / math.factorial(power))
        for power, count in powers
        for chosen in itertools.combinations(lows, count)
    )


def _phase_space(mass: Real, daughters: Sequence[Real]) -> Real:
    """The volume of a decay's phase space, up to a constant factor.

    For more than two daughters it is exact if they are massless, and otherwise has the right
    powers at threshold and far above it.
    """
    if (count := len(daughters)) == 2:
        return kinematics.breakup_momentum(mass, *daughters) / mass
    return mass ** (2 * count - 4) * np.sqrt(1 - sum(daughters) / mass) ** (3 * count - 5)
