"""The Minuit engine: MIGRAD and HESSE on the same compiled chi2, one fit at a time."""

from __future__ import annotations

import numpy as np
from iminuit import Minuit

from cascadespin.events import Floats
from cascadespin.reconstruction._fitting.newton import CONVERGED, INVALID, UNFINISHED, Fits
from cascadespin.reconstruction._inputs.measured import Tables, Take
from cascadespin.reconstruction._kernels import Real, compile_kernel
from cascadespin.reconstruction._kernels.blocks import load, new_blocks
from cascadespin.reconstruction._mathematics.chi2 import Chi2, Coordinates
from cascadespin.topology import Topology

_RESTARTS = 6
_OUT_OF_BOUNDS = 1e12  # MIGRAD cannot back away from a NaN, but it can from a cliff


def migrad(topology: Topology, regulated: bool, tables: Tables, fits: Fits) -> None:
    """Minimise the unfinished `fits` in place."""
    objective = _Objective(topology, regulated, tables)
    for i in np.flatnonzero(fits.outcome == UNFINISHED):
        objective.select(fits.row[i])
        # The valley bends, so the coordinates are whitened again until MIGRAD stays where it is.
        for _ in range(_RESTARTS):
            if not objective.centre(fits.theta[i]):
                fits.outcome[i] = INVALID
                break
            before = objective.value(np.zeros(objective.size))
            minuit = _quiet_migrad(objective.minuit())
            fits.theta[i], fits.chi2[i] = objective.theta(np.array(minuit.values)), minuit.fval
            if minuit.valid and before - minuit.fval < 1e-3:
                fits.outcome[i] = CONVERGED
                break


def _quiet_migrad(minuit: Minuit) -> Minuit:
    """MIGRAD without its complaints on the terminal, since failures are counted instead."""
    level, minuit.print_level = minuit.print_level, -1  # the level is global
    try:
        return minuit.migrad(ncall=1000, iterate=1)
    finally:
        minuit.print_level = level


def hesse(topology: Topology, regulated: bool, tables: Tables, invisible: Floats) -> Floats:
    """HESSE's covariance of the invisible momenta (fits, 4 n) at minima: (fits, 4 n, 4 n).

    It is NaN where HESSE fails.
    """
    objective = _Objective(topology, regulated, tables)
    slots = Coordinates(topology, regulated=regulated).mass_slot
    covariances = np.full((*invisible.shape, invisible.shape[1]), np.nan)
    for row, momenta in enumerate(invisible.reshape(len(invisible), len(topology.invisible), 4)):
        theta = np.zeros(objective.size)
        slopes = np.zeros((len(momenta), 4, objective.size))
        for i, (name, p) in enumerate(zip(topology.invisible, momenta, strict=True)):
            theta[3 * i : 3 * i + 3] = p[:3]
            slopes[i, :, 3 * i : 3 * i + 3] = np.vstack([np.eye(3), p[:3] / p[3]])
            if name in slots:
                theta[slots[name]] = p[3] ** 2 - p[:3] @ p[:3]
                slopes[i, 3, slots[name]] = 0.5 / p[3]
        objective.select(row)
        if objective.centre(theta) and (minuit := objective.minuit().hesse()).accurate:
            jacobian = slopes.reshape(-1, objective.size) @ objective.axes
            covariances[row] = jacobian @ np.asarray(minuit.covariance) @ jacobian.T
    return covariances


class _Objective:
    """The chi2 of one assignment, in coordinates z that make it round near a chosen centre."""

    def __init__(self, topology: Topology, regulated: bool, tables: Tables) -> None:
        self.tables = tables
        self.size = Coordinates(topology, regulated=regulated).size
        self._kernels = [
            compile_kernel(derivatives, topology, regulated, order, lanes=1) for order in range(3)
        ]
        self._blocks = new_blocks(self._kernels[-1], 1, tables.constants, lanes=1)
        self._address = self._blocks.ctypes.data
        first = self._kernels[0].first_output
        self._theta = self._blocks[0, first - self.size : first, 0]
        self._outputs = self._blocks[0, first:, 0]
        self.origin, self.axes = np.zeros(self.size), np.eye(self.size)

    def select(self, row: int) -> None:
        load(self._blocks, 0, 0, self.tables, row)

    def centre(self, theta: Floats) -> bool:
        """Whiten the coordinates at `theta`; False if the chi2 is not finite there."""
        self.origin = theta.copy()
        outputs = self._evaluate(np.zeros(self.size), order=2)
        hessian = np.zeros((self.size, self.size))
        hessian[np.tril_indices(self.size)] = outputs[1 + self.size :]
        if not np.isfinite(outputs).all():
            return False
        try:
            self.axes = np.linalg.inv(np.linalg.cholesky(hessian)).T
        except np.linalg.LinAlgError:
            return False
        return True

    def theta(self, z: Floats) -> Floats:
        return self.origin + self.axes @ z

    def value(self, z: Floats) -> float:
        chi2 = float(self._evaluate(z, order=0)[0])
        return min(_OUT_OF_BOUNDS, chi2)  # in this order, a NaN gives the bound

    def gradient(self, z: Floats) -> Floats:
        outputs = self._evaluate(z, order=1)[: 1 + self.size]
        if not abs(outputs).max() < _OUT_OF_BOUNDS:
            return np.zeros(self.size)
        return 2 * outputs[1:] @ self.axes

    def minuit(self) -> Minuit:
        minuit = Minuit(self.value, np.zeros(self.size), grad=self.gradient)
        minuit.errordef, minuit.errors, minuit.strategy, minuit.tol = 1, 1.0, 0, 0.01
        return minuit

    def _evaluate(self, z: Floats, order: int) -> Floats:
        self._theta[:] = self.theta(z)
        self._kernels[order].call(self._address, 1)
        return self._outputs


def derivatives(take: Take, topology: Topology, regulated: bool, order: int) -> list[Real]:
    """The chi2; from `order` 1 half its gradient; from 2 a positive Hessian's lower triangle."""
    chi2 = Chi2.read(take, topology, regulated=regulated)
    values = [chi2.value, *(chi2.gradient if order else [])]
    if order == 2:
        for row, weight in zip(chi2.hessian(exact=False), chi2.metric, strict=True):
            values += [*row[:-1], row[-1] + (1 + chi2.value) * weight]
    return values
