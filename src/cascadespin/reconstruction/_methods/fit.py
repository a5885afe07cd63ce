"""The method ``fit``: the minimum of the chi2, over starts and assignments."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascadespin.errors import ConfigError
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction._fitting import newton
from cascadespin.reconstruction._fitting.fitted import fitted_momenta
from cascadespin.reconstruction._fitting.minima import (
    STIFFNESS,
    distinct,
    laplace_weight,
    starting_points,
)
from cascadespin.reconstruction._fitting.newton import CONVERGED, HOPELESS, UNFINISHED
from cascadespin.reconstruction._inputs.measured import Tables, Take
from cascadespin.reconstruction._kernels import Real, compile_kernel
from cascadespin.reconstruction._kernels.blocks import apply
from cascadespin.reconstruction._mathematics.algebra import dot
from cascadespin.reconstruction._mathematics.chi2 import Chi2
from cascadespin.reconstruction._methods.base import Batch, Found, Method, require_determined
from cascadespin.reconstruction._settings import Settings, Status
from cascadespin.reconstruction._solutions import (
    Solutions,
    least_within,
    outputs,
)
from cascadespin.reconstruction._weights.production import root_prior
from cascadespin.topology import Topology


class Fit(Method):
    """The minimum of ``chi2 = y^T V^-1 y`` (the appendix of arXiv:1008.0405); see `Chi2`.

    A minimum's posterior weight is Laplace's approximation of the integral over the invisible
    momenta: ``odds * prior * exp(-chi2 / 2) / sqrt(det V det H)``, with H the Hessian.
    """

    summary = "the minimum of chi2 for each assignment"
    unsolved = Status.CHI2_CUT
    may_drop_masses = True

    @classmethod
    def check(cls, topology: Topology) -> None:
        """Any tree without free unknowns can be fitted."""
        require_determined(topology)
        if not (topology.invisible or topology.shells or topology.total_momentum):
            raise ConfigError(
                "the tree has no constraint to fit. Add a mass, or use the method 'solve'."
            )

    @classmethod
    def defaults(cls, options: Settings) -> dict[str, Any]:
        """The best solution alone, unless the solutions are weighted."""
        weights = options.weights or "equal"
        return {
            "weights": weights,
            "keep": options.keep or ("best" if weights == "equal" else "all"),
        }

    def solutions(self, batch: Batch) -> Found:
        """The minima that pass the chi2 cut."""
        weighted = self.options.weights == "posterior" or batch.tails is not None
        solutions, failed = _minima(self.topology, batch, self.options, weighted=weighted)
        solutions.posterior[:] *= batch.odds[solutions.row]
        if weighted and self.options.weights == "equal":
            rivals = (
                batch.tables.event[solutions.row] if self.options.keep == "best" else solutions.row
            )
            best = solutions[least_within(rivals, -solutions.posterior)]
            return Found(best, failed, candidates=solutions)
        return Found(solutions, failed, by_chi2=not weighted)

    def covariance(self, tables: Tables, invisible: Floats) -> Floats:
        """From Minuit's HESSE."""
        from cascadespin.reconstruction._fitting.minuit import hesse

        if not self.topology.invisible:
            raise ConfigError(
                "hesse=True is for invisible momenta, and the tree has none. Drop it."
            )
        return hesse(self.topology, self.options.epsilon > 0, tables, invisible)

    def fitted(self, tables: Tables, invisible: Floats) -> tuple[Floats, Floats]:
        """From `fitted_momenta`."""
        return fitted_momenta(self.topology, self.options.epsilon > 0, tables, invisible)

    def cutflow(self, status: NDArray[np.int8]) -> dict[str, int]:
        """The events with a converged fit, and those that pass the chi2 cut."""
        ((solved, count),) = super().cutflow(status).items()
        if math.isfinite(self.options.chi2_max):
            solved = f"chi2 < {self.options.chi2_max:g}"
        return {"fit converged": count + int((status == Status.CHI2_CUT).sum()), solved: count}

    def facts(self) -> dict[str, str]:
        """Also the degrees of freedom, the engine and the cut."""
        return super().facts() | {
            "Fit": f"{self.topology.count.degrees_of_freedom} degrees of freedom, "
            f"{self.options.engine} engine, chi2 < {self.options.chi2_max:g}"
        }


def _minima(
    topology: Topology, batch: Batch, options: Settings, *, weighted: bool
) -> tuple[Solutions, Ints]:
    """The minima that pass the chi2 cut, and the assignments for which no fit came to an end."""
    tables, regulated = batch.tables, options.epsilon > 0
    fits = starting_points(topology, regulated, tables)
    if weighted:  # every minimum counts, so a start has no rivals
        rivals = np.arange(len(fits.row))
    else:
        rivals = tables.event[fits.row] if options.keep == "best" else fits.row
    if options.engine == "compiled":
        newton.minimise(topology, regulated, tables, fits, rivals, options.chi2_max)
    if (fits.outcome == UNFINISHED).any():
        from cascadespin.reconstruction._fitting.minuit import migrad

        migrad(topology, regulated, tables, fits)
    ended = np.zeros(len(tables.event), bool)
    ended[fits.row[np.isin(fits.outcome, (CONVERGED, HOPELESS))]] = True

    if weighted:
        good = distinct(topology, fits, options.chi2_max)
    else:
        good = np.flatnonzero((fits.outcome == CONVERGED) & (fits.chi2 < options.chi2_max))
        good = good[least_within(rivals[good], fits.chi2[good])]
    kernel = compile_kernel(_result, topology, regulated, weighted, batch.tails is not None)
    _, values = apply(kernel, batch.with_tails.select(fits.row[good]), fits.theta[good])
    solutions = Solutions.from_kernel(fits.row[good], values)
    solutions.posterior[:] *= np.exp(-solutions.chi2.clip(0, 1000) / 2)
    solutions.posterior[:] = np.nan_to_num(solutions.posterior, posinf=0) + 1e-250
    return solutions, np.flatnonzero(~ended)


def _result(
    take: Take, topology: Topology, regulated: bool, posterior: bool, tails: bool
) -> list[Real]:
    """A solution, with its posterior in Laplace's approximation but for the ``exp(-chi2 / 2)``."""
    chi2 = Chi2.read(take, topology, regulated=regulated, tails=tails)
    measured = chi2.measured
    final = chi2.momenta | measured.visible
    weight: Real = 1.0
    if posterior:
        # Where the chi2 is flat, the prior limits a momentum to about its own size.
        hessian = chi2.stiffened(STIFFNESS if tails else 1.0, exact=True)
        weight = laplace_weight(chi2, hessian) * root_prior(measured, final)
    if tails:
        hessian = chi2.stiffened(STIFFNESS, exact=False)
        for name, b in zip(measured.visible, chi2.columns[::3], strict=True):
            pull = -dot(b, chi2.multipliers), 1 - chi2.variance_gain(b, hessian)
            weight = weight * measured.tails[name].correction(measured.scale_error(name), *pull)
    return outputs(topology, weight, chi2.value, final)
