"""The probability density of an event as a function of the masses, for the mass fit.

The invisible momenta are integrated out in Laplace's approximation (Tierney and Kadane, J. Am.
Stat. Assoc. 81 (1986) 82). Each minimum of an assignment's chi2 contributes

    f = rho exp(-chi2 / 2) sqrt(det(2 pi H^-1) / det(2 pi V)) / prod(2 E).

rho is the phase-space density of `Splittings`, H is half the Hessian of the chi2, V is the
covariance of the constraints, and E are the invisible energies. A plain sum of chi2 lacks these
factors, and it is they that fix the overall scale of the masses.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cascadespin.errors import ConfigError
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction import _newton as newton
from cascadespin.reconstruction._kernels.blocks import apply
from cascadespin.reconstruction._kernels.compiler import compile_kernel
from cascadespin.reconstruction._kernels.lanes import Real
from cascadespin.reconstruction._mathematics.algebra import Cholesky, dot
from cascadespin.reconstruction._mathematics.chi2 import Chi2, Coordinates
from cascadespin.reconstruction._mathematics.splittings import Splittings
from cascadespin.reconstruction._measured import Measured, Tables, Take, constants
from cascadespin.reconstruction._methods.fit import _distinct, starting_points
from cascadespin.topology import Topology

#: The relative error that stands for an exact mass. With it, blurred masses need no other kernel.
SHARP = 1e-4

_CHI2_MAX = 30.0
_STEP = 1e-6  # relative, in a squared mass
_BATCH = 20_000  # assignments
_EPSILON = 0.3  # blurred masses of one entry mostly move together

# Where two roots merge the Hessian vanishes, and terms of higher order end the integral. They are
# taken to confine a momentum to a fifth of its energy.
_STIFFNESS = 25.0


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
        good = np.flatnonzero((fits.outcome == newton.CONVERGED) & (fits.chi2 < _CHI2_MAX))
        good = good[_distinct(fits, good, 3 * len(topology.invisible))]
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
    measured = Measured.read(take, topology)
    coordinates = Coordinates(topology, regulated=True)
    chi2 = Chi2(measured, coordinates, take(coordinates.size))
    lower = chi2.hessian(exact=True)
    for a, weight in enumerate(chi2.metric):
        lower[a][a] = lower[a][a] + _STIFFNESS * weight
    hessian = Cholesky(lower, chi2.metric)

    fitted = dict(measured.visible)
    for (name, d), column in zip(chi2.sources, zip(*chi2.b, strict=True), strict=True):
        fitted[name] = fitted[name] - dot(column, chi2.multipliers) * d
    density, features = Splittings(topology).density(fitted | chi2.momenta)
    pivots = hessian.inverse_pivots + chi2.covariance.inverse_pivots
    density = density * math.prod(np.sqrt(abs(pivot)) for pivot in pivots)
    density = density * (2 * math.pi) ** ((coordinates.size - len(chi2.y)) / 2)
    density = density / math.prod(2 * p.E for p in chi2.momenta.values())

    pulls, drifts = [], []
    for name in free:
        row = [float(shell in topology.masses[name].particles) for shell in chi2.shells]
        row += [0.0] * (len(chi2.y) - len(row))
        weighted = chi2.covariance.solve(row)
        pulls.append(dot(row, chi2.multipliers))
        drifts += hessian.solve([dot(column, weighted) for column in chi2.jacobian])
    return [*pulls, *drifts, density, *features]
