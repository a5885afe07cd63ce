"""Every minimum of an assignment's chi2, and the integral around each."""

from __future__ import annotations

import math

import numpy as np

from cascadespin.events import Ints
from cascadespin.reconstruction._fitting.newton import CONVERGED, UNFINISHED, Fits
from cascadespin.reconstruction._inputs.measured import Tables
from cascadespin.reconstruction._kernels import Real, compile_kernel
from cascadespin.reconstruction._kernels.blocks import apply
from cascadespin.reconstruction._mathematics.algebra import Cholesky
from cascadespin.reconstruction._mathematics.chi2 import Chi2, Coordinates
from cascadespin.reconstruction._mathematics.starts import starts
from cascadespin.topology import Topology

#: Where two roots merge the Hessian vanishes, and terms of higher order end the integral. They are
#: taken to confine a momentum to a fifth of its energy.
STIFFNESS = 25.0


def starting_points(topology: Topology, regulated: bool, tables: Tables) -> Fits:
    """A fit, yet to be run, for every different start of every assignment."""
    kernel = compile_kernel(starts, topology, regulated)
    size = Coordinates(topology, regulated=regulated).size
    row, values = apply(kernel, tables, groups=kernel.outputs // (1 + size), sift=True)
    return Fits(row, values[:, 1:].copy(), np.full(len(row), np.inf), np.full(len(row), UNFINISHED))


def distinct(topology: Topology, fits: Fits, chi2_max: float) -> Ints:
    """The fits that converged below `chi2_max`, and not where an earlier start of theirs did."""
    good = np.flatnonzero((fits.outcome == CONVERGED) & (fits.chi2 < chi2_max))
    row, p = fits.row[good], fits.theta[good, : 3 * len(topology.invisible)]
    chi2, new = fits.chi2[good], np.ones(len(good), bool)
    for back in range(1, np.bincount(row).max(initial=0)):
        near = abs(p[back:] - p[:-back]).max(axis=1) < 0.02 * abs(p[back:]).max(axis=1)
        level = abs(chi2[back:] - chi2[:-back]) < 1e-3 * (1 + chi2[back:])
        new[back:] &= ~((row[back:] == row[:-back]) & near & level)
    return good[new]


def laplace_weight(chi2: Chi2, hessian: Cholesky) -> Real:
    """The integral of the likelihood over the invisible momenta, but for ``exp(-chi2 / 2)``.

    In Laplace's approximation (Tierney and Kadane, J. Am. Stat. Assoc. 81 (1986) 82) it is
    ``sqrt(det(2 pi H^-1) / det(2 pi V)) / prod(2 E)``. H is half the Hessian of the chi2, V is the
    covariance of the constraints, and E are the invisible energies, since d4p = d3p dm2 / 2E.
    """
    pivots = hessian.inverse_pivots + chi2.covariance.inverse_pivots
    weight = math.prod(np.sqrt(abs(pivot)) for pivot in pivots)
    weight = weight * (2 * math.pi) ** ((chi2.coordinates.size - len(chi2.y)) / 2)
    return weight / math.prod(2 * p.E for p in chi2.momenta.values())
