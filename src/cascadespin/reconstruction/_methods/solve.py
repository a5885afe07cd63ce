"""The method ``solve``: every real root of every assignment."""

from __future__ import annotations

from collections.abc import Mapping

import awkward as ak
import numpy as np

from cascadespin.errors import ConfigError
from cascadespin.events import COMPONENTS, momenta
from cascadespin.reconstruction._kernels.blocks import apply
from cascadespin.reconstruction._kernels.compiler import compile_kernel
from cascadespin.reconstruction._kernels.lanes import Real
from cascadespin.reconstruction._mathematics.solver import Root, chain_of, roots
from cascadespin.reconstruction._measured import Measured, Tables, Take, constants
from cascadespin.reconstruction._methods.base import Batch, Found, Method
from cascadespin.reconstruction._prior import production_prior
from cascadespin.reconstruction._solutions import Solutions, outputs
from cascadespin.topology import Topology


class Solve(Method):
    """Every root with real momenta and positive energies (section 2 of arXiv:1008.0405).

    A root's posterior weight is ``odds * prior / |det J|``, where J holds the derivatives of the
    constraints in the invisible momenta.
    """

    summary = "all real roots of each assignment"
    calibrated = False
    many_solutions = False

    def solutions(self, batch: Batch) -> Found:
        """The roots of each assignment."""
        kernel = compile_kernel(_weighted_roots, self.topology)
        roots = apply(kernel, batch.tables, groups=root_count(self.topology), sift=True)
        solutions = Solutions.from_kernel(*roots)
        solutions.posterior[:] *= batch.odds[solutions.row]
        return Found(solutions)


def root_count(topology: Topology) -> int:
    """The most roots that one assignment can have."""
    return 2 * len(topology.invisible)


def roots_of(measured: Measured) -> list[Root]:
    """The roots of one assignment, physical or not."""
    topology = measured.topology
    chains = [chain_of(topology, n, measured.visible, measured.masses2) for n in topology.invisible]
    return roots(chains, measured.met if topology.missing_pt else None)


def weighted_roots(measured: Measured, weight: Real, chi2: Real) -> list[Real]:
    """Kernel outputs for each root, with ``weight * prior / Jacobian``, or 0 if unphysical."""
    topology, values = measured.topology, []
    for root in roots_of(measured):
        final = dict(zip(topology.invisible, root.momenta, strict=True)) | measured.visible
        density = weight * production_prior(measured, final) / (root.jacobian + 1e-30)
        usable = root.physical & (density < np.inf)
        values += outputs(topology, np.where(usable, density + 1e-250, 0.0), chi2, final)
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


def _weighted_roots(take: Take, topology: Topology) -> list[Real]:
    measured = Measured.read(take, topology, errors=topology.count.visible_constraints > 0)
    return weighted_roots(measured, *visible_mass_terms(measured))


def exact_roots(
    topology: Topology, visible: Mapping[str, ak.Array], met: ak.Array | None = None
) -> ak.Array:
    """The real roots of one given assignment in each event, without cuts or combinatorics.

    Parameters
    ----------
    topology : Topology
        An exactly solvable tree.
    visible : mapping of ak.Array, shape (events,)
        For each visible particle, vectors with ``px, py, pz, energy`` in GeV.
    met : ak.Array, shape (events,)
        Vectors with ``px, py``, if the topology uses the missing pT.

    Returns
    -------
    ak.Array, shape (events, var)
        Records with a Momentum4D for each invisible particle.

    Examples
    --------
    The two values of a neutrino's pz that put a W boson on its mass shell:

    >>> import vector
    >>> from cascadespin import Topology
    >>> w = Topology(["W -> nu l"], ["nu"], {"l": {"from": "leptons"}}, {"W": 80.4, "nu": 0},
    ...              missing_pt=True)
    >>> lepton = vector.zip({"px": [30.0], "py": [0.0], "pz": [0.0], "energy": [30.0]})
    >>> met = vector.zip({"px": [-30.0], "py": [0.0]})
    >>> sorted(round(pz, 1) for pz in exact_roots(w, {"l": lepton}, met)[0].nu.pz.tolist())
    [-71.7, 71.7]
    """
    Solve.check(topology)
    absent = [name for name in topology.visible if name not in visible]
    if absent or (topology.missing_pt and met is None):
        raise ConfigError(f"no momenta for {', '.join(absent) or 'the missing pT'}. Pass them too.")
    columns = [getattr(visible[name], axis) for name in topology.visible for axis in COMPONENTS]
    if len(lengths := {len(c) for c in columns} | ({len(met)} if met is not None else set())) > 1:
        raise ConfigError(f"the arrays have lengths {sorted(lengths)}. Give one entry an event.")
    size = lengths.pop()
    objects, events = np.empty((size, len(columns))), np.zeros((size, 5))
    for i, column in enumerate(columns):
        objects[:, i] = column
    if met is not None:
        events[:, 0], events[:, 1] = met.px, met.py
    each = np.arange(size)
    # All of an event's momenta count as one object, since there is nothing to choose.
    tables = Tables(constants(topology), events, objects, each, each[None])
    kernel = compile_kernel(_bare_roots, topology)
    rows, values = apply(kernel, tables, groups=root_count(topology), sift=True)
    found = {n: momenta(*values.T[1 + 4 * i : 5 + 4 * i]) for i, n in enumerate(topology.invisible)}
    return ak.unflatten(ak.zip(found, depth_limit=1), np.bincount(rows, minlength=size))


def _bare_roots(take: Take, topology: Topology) -> list[Real]:
    return [
        value
        for root in roots_of(Measured.read(take, topology, errors=False))
        for value in (
            np.where(root.physical, 1.0, 0.0),
            *(x for p in root.momenta for x in p.parts),
        )
    ]
