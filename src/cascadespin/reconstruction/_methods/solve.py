"""The method ``solve``: every real root of every assignment."""

from __future__ import annotations

from collections.abc import Mapping

import awkward as ak
import numpy as np

from cascadespin.errors import ConfigError
from cascadespin.events import COMPONENTS, momenta
from cascadespin.reconstruction._inputs.measured import Measured, Tables, Take, constants
from cascadespin.reconstruction._kernels import Real, compile_kernel
from cascadespin.reconstruction._kernels.blocks import apply
from cascadespin.reconstruction._methods.base import Batch, Found, Method
from cascadespin.reconstruction._solutions import Solutions, outputs
from cascadespin.reconstruction._weights.roots import (
    root_count,
    roots_of,
    visible_mass_terms,
    weighted_roots,
)
from cascadespin.topology import Topology


class Solve(Method):
    """Every root with real momenta and positive energies (section 2 of arXiv:1008.0405).

    A root's posterior weight is ``odds * prior / |det J|``, where J holds the derivatives of the
    constraints in the invisible momenta.
    """

    summary = "all real roots of each assignment"
    calibrated = False
    many_solutions = False

    def facts(self) -> dict[str, str]:
        """A wholly visible tree has nothing to solve for."""
        if self.topology.invisible:
            return super().facts()
        return super().facts() | {"Method": "solve: each assignment, weighted by the known masses"}

    def solutions(self, batch: Batch) -> Found:
        """The roots of each assignment."""
        kernel = compile_kernel(_weighted_roots, self.topology)
        roots = apply(kernel, batch.tables, groups=root_count(self.topology), sift=True)
        solutions = Solutions.from_kernel(*roots)
        solutions.posterior[:] *= batch.odds[solutions.row]
        return Found(solutions)


def _weighted_roots(take: Take, topology: Topology) -> list[Real]:
    measured = Measured.read(take, topology, errors=topology.count.visible_constraints > 0)
    likelihood, chi2 = visible_mass_terms(measured)
    found = weighted_roots(measured, likelihood)
    return [value for weight, final in found for value in outputs(topology, weight, chi2, final)]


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
