"""The method ``fit``: the minimum of the chi2, over starts and assignments."""

from __future__ import annotations

import math

import numpy as np

from cascadespin.events import Bools, Ints
from cascadespin.reconstruction import _newton as newton
from cascadespin.reconstruction._kernels.blocks import apply
from cascadespin.reconstruction._kernels.compiler import compile_kernel
from cascadespin.reconstruction._kernels.lanes import Real
from cascadespin.reconstruction._mathematics.algebra import Cholesky
from cascadespin.reconstruction._mathematics.chi2 import Chi2, Coordinates
from cascadespin.reconstruction._mathematics.starts import starts
from cascadespin.reconstruction._measured import Measured, Tables, Take
from cascadespin.reconstruction._newton import CONVERGED, HOPELESS, UNFINISHED, Fits
from cascadespin.reconstruction._options import Options
from cascadespin.reconstruction._prior import production_prior
from cascadespin.reconstruction._solutions import Solutions, firsts, order_within, outputs
from cascadespin.topology import Topology


def fit(topology: Topology, tables: Tables, options: Options) -> tuple[Solutions, Ints]:
    """The minima that pass the chi2 cut, and the assignments for which no fit came to an end."""
    regulated = options.epsilon > 0
    fits = starting_points(topology, regulated, tables)
    if options.weights == "posterior":  # every minimum counts, so a start has no rivals
        rivals = np.arange(len(fits.row))
    else:
        rivals = tables.event[fits.row] if options.keep == "best" else fits.row
    if options.engine == "compiled":
        newton.minimise(topology, regulated, tables, fits, rivals, options.chi2_max)
    if (fits.outcome == UNFINISHED).any():
        from cascadespin.reconstruction._minuit import migrad

        migrad(topology, regulated, tables, fits)
    ended = np.zeros(len(tables.event), bool)
    ended[fits.row[np.isin(fits.outcome, (CONVERGED, HOPELESS))]] = True

    good = np.flatnonzero((fits.outcome == CONVERGED) & (fits.chi2 < options.chi2_max))
    if options.weights == "posterior":
        good = good[_distinct(fits, good, 3 * len(topology.invisible))]
    else:
        good = good[order_within(rivals[good], fits.chi2[good])][firsts(rivals[good])]
    kernel = compile_kernel(_result, topology, regulated, options.weights == "posterior")
    _, values = apply(kernel, tables.select(fits.row[good]), fits.theta[good])
    solutions = Solutions.from_kernel(fits.row[good], values)
    solutions.posterior[:] *= np.exp(-solutions.chi2.clip(0, 1000) / 2)
    solutions.posterior[:] = np.nan_to_num(solutions.posterior, posinf=0) + 1e-250
    return solutions, np.flatnonzero(~ended)


def starting_points(topology: Topology, regulated: bool, tables: Tables) -> Fits:
    """A fit, yet to be run, for every different start of every assignment."""
    kernel = compile_kernel(starts, topology, regulated)
    size = Coordinates(topology, regulated=regulated).size
    groups = (kernel.fields - kernel.first_output) // (1 + size)
    row, values = apply(kernel, tables, groups=groups, sift=True)
    return Fits(row, values[:, 1:].copy(), np.full(len(row), np.inf), np.full(len(row), UNFINISHED))


def _distinct(fits: Fits, chosen: Ints, momentum_parts: int) -> Bools:
    """Which of the `chosen` fits did not end where an earlier start of their assignment did."""
    row, p = fits.row[chosen], fits.theta[chosen, :momentum_parts]
    chi2, new = fits.chi2[chosen], np.ones(len(chosen), bool)
    for back in range(1, np.bincount(row).max(initial=0)):
        near = abs(p[back:] - p[:-back]).max(axis=1) < 0.02 * abs(p[back:]).max(axis=1)
        level = abs(chi2[back:] - chi2[:-back]) < 1e-3 * (1 + chi2[back:])
        new[back:] &= ~((row[back:] == row[:-back]) & near & level)
    return new


def _result(take: Take, topology: Topology, regulated: bool, posterior: bool) -> list[Real]:
    """A solution, with its posterior in Laplace's approximation but for the ``exp(-chi2 / 2)``."""
    measured = Measured.read(take, topology)
    coordinates = Coordinates(topology, regulated=regulated)
    chi2 = Chi2(measured, coordinates, take(coordinates.size))
    final = chi2.momenta | measured.visible
    weight: Real = 1.0
    if posterior:
        # Where the chi2 is flat, the prior limits a momentum to about its own size.
        hessian = chi2.hessian(exact=True)
        for a, floor in enumerate(chi2.metric):
            hessian[a][a] = hessian[a][a] + floor
        pivots = Cholesky(hessian, chi2.metric).inverse_pivots + chi2.covariance.inverse_pivots
        weight = math.prod(np.sqrt(abs(pivot)) for pivot in pivots)
        weight = weight / math.prod(2 * p.E for p in chi2.momenta.values())  # d4p = d3p dm2 / 2E
        weight = weight * production_prior(topology, final)
    return outputs(topology, weight, chi2.value, final)
