"""The chi2 of the appendix of arXiv:1008.0405, with its exact first and second derivatives.

``chi2 = y^T V^-1 y`` and ``V = B B^T + M``. Here y holds the mass-shell and missing-pT equations,
B their shifts under one standard deviation of each measurement, and M the covariance that the
masses add. B depends on the invisible momenta, and so does V.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._inputs.measured import Measured, Take
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._mathematics.algebra import Cholesky, dot
from cascadespin.topology import Topology

# The relative error that stands for an exact total momentum. Few visible particles have fewer
# errors than there are equations, and V would be singular.
_EXACT = 1e-4


class Coordinates:
    """The fit's parameters: each invisible particle's px, py, pz, and its squared mass if free.

    A shell without variance would make V singular, so it is imposed here instead: an exactly known
    mass is no parameter, and without the regulator a shared mass is a single one. The latter is
    the appendix's pseudoinverse, minimised where y has no part in the null space of V.

    Attributes
    ----------
    mass_slot : dict
        For each invisible particle whose squared mass is a parameter, that parameter's position.
    shells : list of str
        The particles whose mass shell remains a row of y.
    """

    def __init__(self, topology: Topology, *, regulated: bool) -> None:
        self.size = 3 * len(topology.invisible)
        self.mass_slot: dict[str, int] = {}
        imposed = []
        for name in topology.invisible:
            mass = topology.mass(name)
            twins = [n for n in self.mass_slot if mass and n in mass.particles and not mass.width]
            if mass and not mass.value * (mass.error + mass.width):
                imposed.append(name)
            elif twins and not regulated:
                imposed.append(name)
                self.mass_slot[name] = self.mass_slot[twins[0]]
            else:
                self.mass_slot[name] = self.size
                self.size += 1
        # Rows that few parameters touch come first, which keeps the factors of V sparse.
        self.shells = sorted(
            (name for name in topology.shells if name not in imposed),
            key=lambda name: len(topology.descendants(name)),
        )

    def of(
        self, momenta: Sequence[P4], measured: Measured, *, as_given: bool = False
    ) -> list[Real]:
        """The parameters of some invisible momenta, put at their known masses unless `as_given`."""
        theta = [part for p in momenta for part in p.parts[:3]]
        squares = {
            self.mass_slot[name]: p @ p if as_given else measured.masses2.get(name, abs(p @ p))
            for name, p in zip(measured.topology.invisible, momenta, strict=True)
            if name in self.mass_slot
        }
        return theta + list(squares.values())


class Chi2:
    """The chi2 of one assignment at the parameters `theta`. Derivatives are those of chi2 / 2.

    With `shifts`, the visible momenta have been moved by so many of their errors already, and the
    constraints are linearised there.
    """

    def __init__(
        self,
        measured: Measured,
        coordinates: Coordinates,
        theta: Sequence[Real],
        shifts: Sequence[Real] = (),
    ) -> None:
        self.measured, self.coordinates = measured, coordinates
        self.topology = topology = measured.topology
        self.shells = coordinates.shells
        self.mass2 = measured.masses2 | {n: theta[i] for n, i in coordinates.mass_slot.items()}
        self.momenta = {
            name: P4(*theta[3 * i : 3 * i + 3]).with_mass2(self.mass2[name])
            for i, name in enumerate(topology.invisible)
        }
        self.sources = [(name, d) for name, errors in measured.errors.items() for d in errors]
        self.y = [self._residual(shell) for shell in self.shells]
        self.b = [self._shifts(shell) for shell in self.shells]
        for i, shell in enumerate(self.shells):
            if not topology.invisible_below(shell):
                # With log-normal errors the equation is M^2 ln(m^2 / M^2) = 0. The plain difference
                # has an error that grows with m^2, and so forgives any mass that is too high.
                known, logs = measured.masses2[shell], measured.log_normal > 0
                ratio = np.maximum(1 + self.y[i] / known, 1e-9)
                self.y[i] = np.where(logs, known * np.log(ratio), self.y[i])
                self.b[i] = [np.where(logs, 1 / ratio, 1.0) * shift for shift in self.b[i]]
        # The missing momentum recoils against the visible sum, so against every measurement.
        self.missing = list(measured.met) if topology.missing_pt else []
        if topology.total_momentum:
            self.missing = measured.missing.parts
        for axis, missing in enumerate(self.missing):
            self.y.append(total(self.momenta.values()).parts[axis] - missing)
            self.b.append([d.parts[axis] for _, d in self.sources])
        self.shifts = shifts or [0.0] * len(self.sources)
        self.y = [y - dot(row, self.shifts) for y, row in zip(self.y, self.b, strict=True)]
        self.columns = [[row[i] for row in self.b] for i in range(len(self.sources))]
        self.covariance = Cholesky(self._covariance())
        whitened = self.covariance.forward(self.y)
        self.value = dot(whitened, self.covariance.weigh(whitened))
        self.multipliers = self.covariance.solve(self.y)

    @classmethod
    def read(cls, take: Take, topology: Topology, *, regulated: bool, tails: bool = False) -> Chi2:
        """Take an assignment, and then the parameters."""
        coordinates = Coordinates(topology, regulated=regulated)
        return cls(Measured.read(take, topology, tails=tails), coordinates, take(coordinates.size))

    def _residual(self, shell: str) -> Real:
        hidden, seen = self.topology.invisible_below(shell), self.measured.visible_sum(shell)
        square = sum(self.mass2[name] for name in hidden) - self.measured.masses2[shell]
        for a, b in itertools.combinations(hidden, 2):
            square = square + 2 * (self.momenta[a] @ self.momenta[b])
        return square + (2 * self._hidden_sum(shell) + seen) @ seen

    def _hidden_sum(self, shell: str) -> P4:
        return total(self.momenta[name] for name in self.topology.invisible_below(shell))

    def _shifts(self, shell: str) -> list[Real]:
        gradient = 2 * (self._hidden_sum(shell) + self.measured.visible_sum(shell))
        below = self.topology.visible_below(shell)
        return [gradient @ d if name in below else 0.0 for name, d in self.sources]

    def _covariance(self) -> list[list[Real]]:
        v = [[dot(a, b) for b in self.b[: i + 1]] for i, a in enumerate(self.b)]
        for i, shell in enumerate(self.shells):
            mass, entry = self.measured.masses[shell], self.topology.mass(shell)
            shared = (2 * mass.value * mass.error) ** 2
            # A Breit-Wigner holds two thirds of its area within one width of its peak.
            v[i][i] = v[i][i] + shared + (2 * mass.value * mass.width) ** 2
            for j, other in enumerate(self.shells[:i]):
                if entry and other in entry.particles:
                    v[i][j] = v[i][j] + shared * (1 - self.measured.epsilon)
        if self.topology.missing_pt:
            v[-2][-1], v[-1][-2], v[-1][-1] = self.measured.met_covariance
        if self.topology.total_momentum:
            least = (_EXACT * self.measured.total.E) ** 2
            for i, error in enumerate(self.measured.total_error, start=len(self.shells)):
                v[i][i] = v[i][i] + error * error + least
        return v

    @cached_property
    def tangents(self) -> dict[str, list[P4]]:
        """The derivatives of each invisible momentum in each parameter."""
        tangents = {}
        for i, (name, p) in enumerate(self.momenta.items()):
            inverse = 1 / p.E
            row = [P4()] * self.coordinates.size
            row[3 * i : 3 * i + 3] = (
                P4(px=1.0, E=p.px * inverse),
                P4(py=1.0, E=p.py * inverse),
                P4(pz=1.0, E=p.pz * inverse),
            )
            if name in self.coordinates.mass_slot:
                row[self.coordinates.mass_slot[name]] = P4(E=0.5 * inverse)
            tangents[name] = row
        return tangents

    @cached_property
    def fitted(self) -> dict[str, P4]:
        """The visible momenta at their fitted values, ``x - U B^T V^-1 y``."""
        fitted = dict(self.measured.visible)
        for (name, d), column, shift in zip(self.sources, self.columns, self.shifts, strict=True):
            fitted[name] = fitted[name] - (dot(column, self.multipliers) + shift) * d
        return fitted

    @cached_property
    def _partners(self) -> list[dict[str, P4]]:
        """For each shell and invisible particle in it, all else in the shell, at fitted values."""
        partners = []
        for shell in self.shells:
            hidden = self.topology.invisible_below(shell)
            seen = total(self.fitted[name] for name in self.topology.visible_below(shell))
            partners.append(
                {n: seen + total(self.momenta[o] for o in hidden if o != n) for n in hidden}
            )
        return partners

    @cached_property
    def jacobian(self) -> list[list[Real]]:
        """A, by columns: dy / dtheta at the fitted measurements ``x - U B^T V^-1 y``."""
        columns = []
        for a in range(self.coordinates.size):
            column = [
                sum(
                    (2 * rest) @ self.tangents[n][a] + (self.coordinates.mass_slot.get(n) == a)
                    for n, rest in partners.items()
                )
                for partners in self._partners
            ]
            column += total(row[a] for row in self.tangents.values()).parts[: len(self.missing)]
            columns.append(column)
        return columns

    @cached_property
    def gradient(self) -> list[Real]:
        """``A^T V^-1 y``, which is exact although V depends on the parameters."""
        return [dot(column, self.multipliers) for column in self.jacobian]

    def stiffened(self, stiffness: float, *, exact: bool) -> Cholesky:
        """The Hessian, with a prior that holds each momentum to energy / sqrt(stiffness)."""
        hessian = self.hessian(exact=exact)
        for a, weight in enumerate(self.metric):
            hessian[a][a] = hessian[a][a] + stiffness * weight
        return Cholesky(hessian, self.metric)

    def variance_gain(self, b: Sequence[Real], hessian: Cholesky) -> Real:
        """The share of a measurement's variance that the fit removes, from its column of B.

        It is ``b^T V^-1 b - g^T H^-1 g``, where ``g = A^T V^-1 b``.
        """
        weighted = self.covariance.solve(b)
        g = [dot(column, weighted) for column in self.jacobian]
        return dot(b, weighted) - dot(g, hessian.solve(g))

    def _bending(self, u: dict[str, P4], v: dict[str, P4]) -> list[Real]:
        """The second derivatives of y along two tangents of the invisible momenta."""
        sag = {name: -(u[name] @ v[name]) * (1 / p.E) for name, p in self.momenta.items()}
        rows = [
            2 * sum(rest.E * sag[name] for name, rest in partners.items())
            + 2 * sum(u[a] @ v[b] for a, b in itertools.permutations(partners, 2))
            for partners in self._partners
        ]
        return rows + P4(E=sum(sag.values())).parts[: len(self.missing)]

    @cached_property
    def _pull_slopes(self) -> list[list[Real]]:
        """W, by columns: the derivatives of the pulls ``B^T lambda`` at fixed multipliers."""
        strength = {
            (seen, hidden): 2
            * sum(
                multiplier
                for shell, multiplier in zip(self.shells, self.multipliers, strict=False)
                if {seen, hidden} <= set(self.topology.descendants(shell))
            )
            for seen in self.measured.visible
            for hidden in self.momenta
        }
        return [
            [
                sum(strength[seen, n] * (row[a] @ d) for n, row in self.tangents.items())
                for seen, d in self.sources
            ]
            for a in range(self.coordinates.size)
        ]

    @cached_property
    def metric(self) -> list[Real]:
        """The squared change of the invisible momenta, over their energies, with each parameter."""
        return [
            sum(
                dot(row[a].parts, row[a].parts) * (1 / self.momenta[name].E) ** 2
                for name, row in self.tangents.items()
            )
            for a in range(self.coordinates.size)
        ]

    def hessian(self, *, exact: bool) -> list[list[Real]]:
        """The lower triangle of the Hessian.

        The exact one is ``(A - B W)^T V^-1 (A - B W) - W^T W + lambda . y''``. The other is the
        Gauss-Newton approximation ``A^T V^-1 A``, which has no negative eigenvalue.
        """
        columns, w = self.jacobian, self._pull_slopes if exact else []
        if exact:
            columns = [
                [entry - dot(shifts, slopes) for entry, shifts in zip(column, self.b, strict=True)]
                for column, slopes in zip(columns, w, strict=True)
            ]
        whitened = [self.covariance.forward(column) for column in columns]
        weighted = [self.covariance.weigh(column) for column in whitened]
        hessian = [[dot(u, v) for v in whitened[: a + 1]] for a, u in enumerate(weighted)]
        along = [{n: row[a] for n, row in self.tangents.items()} for a in range(len(w))]
        for b, a in itertools.combinations_with_replacement(range(len(w)), 2):
            bent = dot(self.multipliers, self._bending(along[a], along[b]))
            hessian[a][b] = hessian[a][b] - dot(w[a], w[b]) + bent
        return hessian
