"""The roots of one assignment, and their posterior weights."""

from __future__ import annotations

import numpy as np

from cascadespin.kinematics import P4
from cascadespin.reconstruction._inputs.measured import Measured
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._mathematics.solver import Root, chain_of, roots, roots_with_sum
from cascadespin.reconstruction._weights.production import root_prior
from cascadespin.topology import Topology


def root_count(topology: Topology) -> int:
    """The most roots that one assignment can have."""
    return len(topology.invisible) * (1 if topology.total_momentum else 2) or 1


def roots_of(measured: Measured) -> list[Root]:
    """The roots of one assignment, physical or not."""
    topology = measured.topology
    chains = [chain_of(topology, n, measured.visible, measured.masses2) for n in topology.invisible]
    if topology.total_momentum:
        return roots_with_sum(chains, measured.missing)
    return roots(chains, measured.met if topology.missing_pt else None)


def weighted_roots(measured: Measured, weight: Real) -> list[tuple[Real, dict[str, P4]]]:
    """Each root's ``weight * prior / Jacobian``, or 0 if unphysical, and its final momenta."""
    topology, values = measured.topology, []
    for root in roots_of(measured):
        final = dict(zip(topology.invisible, root.momenta, strict=True)) | measured.visible
        density = weight * root_prior(measured, final) / (root.jacobian + 1e-30)
        usable = root.physical & (density < np.inf)
        values.append((np.where(usable, density + 1e-250, 0.0), final))
    return values


def visible_mass_terms(measured: Measured) -> tuple[Real, Real]:
    """The likelihood and chi2 of the known masses that decay visibly, such as W -> j j.

    The likelihood has Student's tails, as the Breit-Wigner and a jet's response do.
    """
    topology = measured.topology
    likelihood, chi2 = 1.0, 0.0
    for shell in topology.shells:
        if not topology.invisible_below(shell):
            p, mass = measured.visible_sum(shell), measured.masses[shell]
            shifts = [d for name in topology.visible_below(shell) for d in measured.errors[name]]
            variance = sum((2 * (p @ d)) ** 2 for d in shifts)
            variance = variance + 4 * mass.value**2 * (mass.error**2 + mass.width**2)
            pull2 = (p @ p - mass.value**2) ** 2 / variance
            likelihood = likelihood / (np.sqrt(variance) * (1 + pull2 * 0.2) ** 3)
            chi2 = chi2 + pull2
    return likelihood, chi2
