"""The response: what a reweighted simulation predicts for the observables at any couplings."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascadespin.events import Floats
from cascadespin.inference._couplings.grid import Grid
from cascadespin.inference._sums.additive import Additive, packed, unpacked
from cascadespin.inference._sums.budget import Sides
from cascadespin.inference._sums.weightings import Key, Weightings

#: An observable that scatters less than this depends on its coupling only through rounding.
_NO_SCATTER = 1e-6
#: Combinations with a smaller share of the variance have heavy tails, and tell little.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True, eq=False)
class NodeSums(Additive):
    """The sums of a simulation's observables ``g``, with its weights ``w`` at each node of a grid.

    Attributes
    ----------
    sums : array, shape (nodes, 1 + observables, 1 + observables)
        Those of ``w g g^T``, where ``g_0 = 1``.
    covariance : array
        That of the flattened sums of ``w g``. It is empty for a systematic variation.
    """

    sums: Floats
    covariance: Floats
    _SUMS = ("sums", "covariance")

    @classmethod
    def fill_many(
        cls,
        observables: Floats,
        factors: Floats,
        weightings: Mapping[Key, Floats],
        errors: Collection[Key],
    ) -> dict[Key, NodeSums]:
        """Sum up events under each weighting, with the covariance of those in `errors`.

        `observables` has the shape (observables, events). `factors` has the shape (nodes, events),
        and multiplies the weights.
        """
        g = np.vstack([np.ones(observables.shape[1]), observables])
        terms = (factors[:, None] * g).reshape(len(factors) * len(g), g.shape[1])
        table, shape = Weightings(weightings, g.shape[1]), (len(factors), len(g), len(g))
        return {
            key: cls((terms @ (g * table[key]).T).reshape(shape), covariance)
            for key, (_, covariance) in table.sums(terms.T, errors).items()
        }

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        return {"sums": self.sums, **packed(self.covariance)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> NodeSums:
        """The inverse of `to_arrays`."""
        return cls(arrays["sums"], unpacked(arrays))


@dataclass(frozen=True, eq=False)
class Prediction:
    """The means of the observables over accepted events, and their errors, at any couplings.

    The observables are the grid's optimal ones, and then any others of about unit size.
    """

    grid: Grid
    nominal: NodeSums
    variations: Sides[NodeSums] = field(default_factory=dict)

    def means(self, points: Floats, varied: NodeSums | None = None) -> Floats:
        """Shape (points, observables)."""
        totals = self.grid.shares(points) @ (varied or self.nominal).sums[:, 0]
        return np.asarray(totals[:, 1:] / totals[:, :1])

    def scatter(self, point: Floats) -> Floats:
        """The covariance of one event's observables. Past the nodes, a density may be negative."""
        inside = [
            x if axis.ends == "periodic" else np.clip(x, axis.nodes[0], axis.nodes[-1])
            for axis, x in zip(self.grid.axes, point, strict=True)
        ]
        moments = np.tensordot(self.grid.shares(np.array([inside]))[0], self.nominal.sums, 1)
        moments /= moments[0, 0]
        return np.asarray(moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]))

    def noise(self, point: Floats) -> Floats:
        """The covariance of the `means` that comes from the simulation's size."""
        slopes = self._slopes(point)
        return np.asarray(slopes @ self.nominal.covariance @ slopes.T)

    def _slopes(self, point: Floats) -> Floats:
        """The derivatives of the `means` in the flattened sums of all nodes."""
        shares, means = self.grid.shares(point[None])[0], self.means(point[None])[0]
        slopes = np.column_stack([-means, np.eye(len(means))])
        return np.asarray(np.kron(shares, slopes) / (shares @ self.nominal.sums[:, 0, 0]))

    def effective_events(self, point: Floats) -> float:
        """The unweighted events that would predict as precisely."""
        shares, width = self.grid.shares(point[None])[0], self.nominal.sums.shape[1]
        total = shares @ self.nominal.sums[:, 0, 0]
        squares = shares @ self.nominal.covariance[::width, ::width] @ shares
        return float(total**2 / squares) if total > 0 else 0.0

    def noise_shares(self) -> Floats:
        """For each coupling, how much of its apparent effect is the simulation's own noise.

        Weights that change nothing seen still move the means, by a chi2 of one for each.
        """
        combined, shares = self.combinations(), []
        for anchors in self.grid.by_axis(self.grid.anchors):
            significances = []
            for pair in itertools.combinations(anchors, 2):
                change = combined @ np.subtract(*self.means(np.array(pair)))
                slopes = combined @ np.subtract(*map(self._slopes, pair))
                noise = slopes @ self.nominal.covariance @ slopes.T
                significances.append(change @ np.linalg.lstsq(noise, change)[0])
            shares.append(len(combined) / max(*significances, len(combined)))
        return np.array(shares)

    def changes(self, point: Floats) -> dict[str, dict[str, Floats]]:
        """How each side of each variation moves the `means`."""
        nominal = self.means(point[None])[0]
        return {
            name: {side: self.means(point[None], sums)[0] - nominal for side, sums in sides.items()}
            for name, sides in self.variations.items()
        }

    def spreads(self) -> Floats:
        """For each coupling, the scatter of its observables; 0 if it changes nothing seen."""
        variances, spreads = np.diag(self.scatter(self.grid.start)), np.zeros(len(self.grid.axes))
        for (axis, factors), variance in zip(self.grid.terms, variances, strict=False):
            if len(factors) == 1 and variance > _NO_SCATTER**2:
                spreads[axis] = max(spreads[axis], variance**0.5)
        return spreads

    def combinations(self) -> Floats:
        """Independent combinations of the observables, shape (combinations, observables)."""
        spreads, scatter = self.spreads(), self.scatter(self.grid.start)
        optimal = [spreads[axis] ** len(factors) for axis, factors in self.grid.terms]
        scales = np.append(optimal, np.ones(len(scatter) - len(optimal)))
        variances, vectors = np.linalg.eigh(scatter / np.outer(scales, scales))
        kept = variances > _LEAST_VARIANCE
        return np.asarray((vectors[:, kept] / np.sqrt(variances[kept])).T / scales)
