"""The probability density of an event as a function of the masses, for the mass fit.

The invisible momenta are integrated out. Each minimum of an assignment's chi2 contributes
``exp(-chi2 / 2)`` times its `laplace_weight` and the phase-space density of `Splittings`. A plain
sum of chi2 lacks these factors, and it is they that fix the overall scale of the masses.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cascadespin.errors import ConfigError
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction._fitting import newton
from cascadespin.reconstruction._fitting.minima import (
    STIFFNESS,
    distinct,
    laplace_weight,
    starting_points,
)
from cascadespin.reconstruction._inputs.measured import Tables, Take, constants
from cascadespin.reconstruction._kernels import Real, compile_kernel
from cascadespin.reconstruction._kernels.blocks import apply
from cascadespin.reconstruction._mathematics.algebra import dot
from cascadespin.reconstruction._mathematics.chi2 import Chi2
from cascadespin.reconstruction._weights.splittings import Splittings
from cascadespin.topology import Topology

#: The relative error that stands for an exact mass. With it, blurred masses need no other kernel.
SHARP = 1e-4

_CHI2_MAX = 30.0
_STEP = 1e-6  # relative, in a squared mass
_BATCH = 20_000  # assignments
_EPSILON = 0.3  # blurred masses of one entry mostly move together


class Minima(NamedTuple):
    """The minima of many assignments. Slopes are derivatives in the free squared masses.

    Attributes
    ----------
    row, chi2, log_density : shape (minima,)
        The first is the assignment of each.
    features : shape (minima, features)
    slopes : shape (minima, free masses, 1 + features)
        Those of `log_density`, then those of `features`.
    """

    row: Ints
    chi2: Floats
    log_density: Floats
    features: Floats
    slopes: Floats


class Integrator:
    """Finds the `Minima` of a tree whose mass entries `free` vary, while the rest are exact."""

    def __init__(self, topology: Topology, free: Sequence[str]) -> None:
        self.free = tuple(free)
        # Unequal errors keep two entries apart, even if they start at one value.
        errors = {name: {"error": 0.0} for name in topology.masses}
        errors |= {name: {"error": float(i)} for i, name in enumerate(free, start=1)}
        self.topology = topology.with_masses(errors)
        self._slots = 3 * np.array([list(topology.masses).index(name) for name in free])

    def allows(self, squares: Floats) -> bool:
        """Whether these squared masses leave every decay possible."""
        if not (squares > 0).all():
            return False
        try:
            self.topology.with_masses(dict(zip(self.free, np.sqrt(squares).tolist(), strict=True)))
        except ConfigError:
            return False
        return True

    def minima(self, tables: Tables, squares: Floats, blur: float = SHARP) -> Minima:
        """At these squared masses, each of which varies between events by the fraction `blur`."""
        rows = np.arange(len(tables.event))
        parts = [
            self._minima(tables, batch, squares, blur)
            for batch in np.array_split(rows, len(rows) // _BATCH + 1)
        ]
        return Minima(*map(np.concatenate, zip(*parts, strict=True)))

    def _at(self, tables: Tables, squares: Floats, blur: float) -> Tables:
        numbers = constants(self.topology, _EPSILON)
        numbers[self._slots], numbers[self._slots + 1] = np.sqrt(squares), blur * np.sqrt(squares)
        return tables._replace(constants=numbers)

    def _minima(self, tables: Tables, rows: Ints, squares: Floats, blur: float) -> Minima:
        topology, count = self.topology, len(self.free)
        tables = self._at(tables.select(rows), squares, blur)
        fits = starting_points(topology, True, tables)
        newton.minimise(topology, True, tables, fits, np.arange(len(fits.row)), _CHI2_MAX)
        good = distinct(topology, fits, _CHI2_MAX)
        tables, theta = tables.select(fits.row[good]), fits.theta[good]
        kernel = compile_kernel(_laplace, topology, self.free)

        def evaluate(tables: Tables, theta: Floats) -> list[Floats]:
            values = apply(kernel, tables, theta)[1]
            pulls, drifts, smooth = np.split(values, [count, count * (1 + theta.shape[1])], axis=1)
            smooth[:, 0] = np.log(smooth[:, 0])
            return [pulls, drifts, smooth]

        with np.errstate(all="ignore"):
            pulls, drifts, smooth = evaluate(tables, theta)
            slopes = np.empty((len(good), count, smooth.shape[1]))
            for j, drift in enumerate(np.split(drifts, count, axis=1)):
                step = _STEP * squares[j]
                shifted = self._at(tables, squares + step * np.eye(count)[j], blur)
                slopes[:, j] = (evaluate(shifted, theta + step * drift)[2] - smooth) / step
            slopes[:, :, 0] += pulls
            kept = np.isfinite(slopes.sum(axis=(1, 2)))
        chi2 = fits.chi2[good]
        found = rows[fits.row[good]], chi2, smooth[:, 0] - chi2 / 2, smooth[:, 1:], slopes
        return Minima(*(column[kept] for column in found))


def _laplace(take: Take, topology: Topology, free: tuple[str, ...]) -> list[Real]:
    """At a minimum: the slopes of -chi2 / 2 and of the parameters, the other factors, the features.

    With C the rows of y that hold a squared mass, the slopes are ``C^T V^-1 y`` and
    ``H^-1 A^T V^-1 C``.
    """
    chi2 = Chi2.read(take, topology, regulated=True)
    hessian = chi2.stiffened(STIFFNESS, exact=True)
    density, features = Splittings(topology).density(chi2.fitted | chi2.momenta)
    pulls, drifts = [], []
    for name in free:
        row = [float(shell in topology.masses[name].particles) for shell in chi2.shells]
        row += [0.0] * (len(chi2.y) - len(row))
        weighted = chi2.covariance.solve(row)
        pulls.append(dot(row, chi2.multipliers))
        drifts += hessian.solve([dot(column, weighted) for column in chi2.jacobian])
    return [*pulls, *drifts, density * laplace_weight(chi2, hessian), *features]
