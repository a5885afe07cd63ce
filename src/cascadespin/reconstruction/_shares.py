"""How much of an observable's spread in an event is the prior's, and not the detector's."""

from __future__ import annotations

import numpy as np

from cascadespin.events import Floats
from cascadespin.reconstruction._inputs.measured import Tables
from cascadespin.reconstruction._solutions import Solutions, firsts
from cascadespin.topology import Topology

_LEAST_VARIANCE = 1e-12  # of a shift that is more than rounding


class PriorShares:
    """The share of a variance that is left once the errors of the measurements are regressed out.

    A draw shifts the measurements by a vector z. An observable x has the weighted covariance c with
    it, and z has the covariance matrix Z, so the detector explains the share
    ``R^2 = c^T Z^-1 c / var(x)``. The rest, ``1 - R^2``, lies along the free directions, where only
    the prior decides. It is divided by ``1 - k / N``, since a regression on k shifts explains that
    much of N effective draws by chance.
    """

    def __init__(self, topology: Topology, events: int) -> None:
        self.topology = topology
        beams = topology.total_momentum
        errors = beams.error.parts if beams else [topology.missing_pt] * 2
        #: The components of the whole system's momentum that are measured, with an error.
        self.axes = [axis for axis, error in enumerate(errors) if error]
        self.size = len(topology.visible) + len(self.axes)
        # The sums of w a b for all a, b among 1 and the shifts, and those of w^2.
        self.sums = np.zeros((events, self.size + 1, self.size + 1))
        self.squares = np.zeros(events)

    def add(self, tables: Tables, draws: Solutions) -> Floats:
        """Add draws, and return their shifts (size, draws).

        These are the relative change of each visible pT, and the change of the whole momentum.
        """
        final, event = draws.final.T, tables.event[draws.row]
        seen = [tables.objects[chosen, :2].T for chosen in tables.chosen]
        drawn = final[4 * len(self.topology.invisible) :]
        shifts = [
            (drawn[4 * i] ** 2 + drawn[4 * i + 1] ** 2) / (px**2 + py**2)[draws.row] - 1
            for i, (px, py) in enumerate(seen)
        ]
        for axis in self.axes:
            if beams := self.topology.total_momentum:
                measured = beams.value.parts[axis]
            else:
                measured = (tables.events[tables.event, axis] + sum(p[axis] for p in seen))[
                    draws.row
                ]
            shifts.append(final[axis::4].sum(axis=0) - measured)
        starts, terms = np.flatnonzero(firsts(event)), np.array([np.ones(len(event)), *shifts])
        for i, term in enumerate(terms):
            sums = np.add.reduceat(terms[: i + 1] * (term * draws.posterior), starts, axis=1).T
            self.sums[event[starts], i, : i + 1] = self.sums[event[starts], : i + 1, i] = sums
        self.squares[event[starts]] = np.add.reduceat(draws.posterior**2, starts)
        return terms[1:]

    @np.errstate(all="ignore")
    def of(self, mean: Floats, spread: Floats, products: Floats) -> Floats:
        """The shares (observables, events), which are NaN where there is no spread.

        `products` are the means of x z, with the shape (observables, size, events).
        """
        weight = self.sums[:, 0, 0]
        moments = np.nan_to_num(self.sums / weight[:, None, None])
        centre = moments[:, 0, 1:]
        matrix = moments[:, 1:, 1:] - centre[:, :, None] * centre[:, None, :]
        varies = matrix.diagonal(axis1=1, axis2=2) > _LEAST_VARIANCE
        matrix = matrix * (1 + 1e-9 * np.eye(self.size)) + np.eye(self.size) * ~varies[:, None]
        covariance = np.nan_to_num(products.T - centre[:, :, None] * mean.T[:, None])
        explained = (covariance * np.linalg.solve(matrix, covariance)).sum(axis=1).T / spread**2
        by_chance = varies.sum(axis=1) * self.squares / weight**2
        share = (1 - explained) / np.maximum(1 - by_chance, 0.1)
        return np.where(spread > 0, share.clip(0, 1), np.nan)
