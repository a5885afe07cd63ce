"""A histogram that knows the covariance between its bins."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import hist
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cascadespin.errors import InputError
from cascadespin.events import Floats
from cascadespin.inference._sums.solutions import flatten

Axis = hist.axis.Regular | hist.axis.Variable

#: The covariance of a histogram at this limit takes 8 MB.
MAX_BINS = 1000


@dataclass(frozen=True, eq=False)
class Distribution:
    """A one-dimensional histogram with the covariance between its bins.

    An event with several solutions enters several bins, so the bins are correlated. If ``w_i`` is
    the summed weight of an event's solutions in bin ``i``, the covariance is
    ``V_ij = sum over events of w_i w_j``. This is the covariance of a compound Poisson
    distribution (Bohm and Zech, arXiv:1309.1287). Distributions of independent events add with
    ``+`` and subtract with ``-``.

    Attributes
    ----------
    axis : hist.axis.Regular or hist.axis.Variable
    flow_values : array, shape (bins + 2,)
        Sums of weights, from underflow to overflow.
    flow_covariance : array, shape (bins + 2, bins + 2)
        Their covariance.

    Examples
    --------
    The first event has two solutions, in different bins:

    >>> import hist
    >>> filled = Distribution.fill(hist.axis.Regular(2, -1, 1), [[-0.5, 0.5], [0.5]])
    >>> filled.values.tolist(), filled.covariance.tolist()
    ([1.0, 2.0], [[1.0, 1.0], [1.0, 2.0]])
    """

    axis: Axis
    flow_values: Floats
    flow_covariance: Floats

    @classmethod
    def fill(cls, axis: Axis, values: Any, weights: Any = 1.0) -> Distribution:
        """Histogram some events.

        Parameters
        ----------
        axis : hist.axis.Regular or hist.axis.Variable
            Its upper edge belongs to the last bin, so that cos(theta) = 1 counts.
        values : array, shape (events,) or (events, solutions)
            NaN and None are skipped.
        weights : scalar or array of either shape
            The event's weight times the solution's.
        """
        if axis.size > MAX_BINS:
            raise InputError(f"{axis.size} bins exceed the limit of {MAX_BINS}. Use fewer.")
        solutions = flatten({"values": values}, weights)
        known = ~np.isnan(solutions.values[:, 0])
        x = solutions.values[known, 0]
        # Older boost-histogram takes an empty array for a string.
        index = np.asarray(axis.index(x) if len(x) else [], np.int64)
        bins = np.where(x == axis.edges[-1], axis.size, index + 1)
        by_event = sparse.csr_array(
            (solutions.weights[known], (solutions.event[known], bins)),
            shape=(len(solutions.counts), axis.size + 2),
        )
        return cls(axis, by_event.sum(axis=0), (by_event.T @ by_event).toarray())

    @property
    def values(self) -> Floats:
        """The sum of weights in each bin, shape (bins,)."""
        return self.flow_values[1:-1]

    @property
    def covariance(self) -> Floats:
        """The covariance of `values`, shape (bins, bins)."""
        return self.flow_covariance[1:-1, 1:-1]

    @property
    def errors(self) -> Floats:
        """The standard error of each bin, shape (bins,)."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    @property
    def total(self) -> float:
        """The sum of weights within the axis."""
        return float(self.values.sum())

    @property
    def hist(self) -> hist.Hist[Any]:
        """A new `hist.Hist` of the values and variances, with under- and overflow."""
        result = hist.Hist(self.axis, storage=hist.storage.Weight())
        traits = self.axis.traits
        kept = slice(0 if traits.underflow else 1, None if traits.overflow else -1)
        view: Any = result.view(flow=True)
        view.value = self.flow_values[kept]
        view.variance = np.maximum(np.diag(self.flow_covariance), 0)[kept]
        return result

    def normalised(self, total: float = 10_000) -> Distribution:
        """The histogram scaled so that its bins sum to `total`.

        Fixing the sum makes the bins anticorrelated. With ``p_i`` the share of bin ``i``, the
        covariance becomes ``J V J^T``, where ``J_ij`` is ``(delta_ij - p_i)`` times the scale.

        Raises
        ------
        InputError
            If `Distribution.total` is not positive.
        """
        if not self.total > 0:
            raise InputError(
                f"The histogram {self.axis.name!r} has a sum of weights of {self.total:g}, and "
                "cannot be normalised. Give more events, or widen its range."
            )
        size = self.axis.size
        shares = self.flow_values / self.total
        jacobian = np.eye(size + 2) - np.outer(shares, np.pad(np.ones(size), 1))
        jacobian *= total / self.total
        return Distribution(self.axis, total * shares, jacobian @ self.flow_covariance @ jacobian.T)

    def subtracted(self, phase_space: Distribution, total: float = 10_000) -> Distribution:
        """The difference from an independent sample, after normalising both to `total`."""
        return self.normalised(total) - phase_space.normalised(total)

    def __add__(self, other: Distribution) -> Distribution:
        return self._combined(other, 1)

    def __sub__(self, other: Distribution) -> Distribution:
        return self._combined(other, -1)

    def _combined(self, other: Distribution, sign: int) -> Distribution:
        mine, theirs = self.axis.edges, other.axis.edges
        if len(mine) != len(theirs) or not np.allclose(mine, theirs, 0, 1e-12 * np.ptp(mine)):
            raise InputError(
                f"The histograms {self.axis.name!r} and {other.axis.name!r} have different bins. "
                "Fill both on one axis."
            )
        return Distribution(
            self.axis,
            self.flow_values + sign * other.flow_values,
            self.flow_covariance + other.flow_covariance,
        )

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        regular = isinstance(self.axis, hist.axis.Regular) and self.axis.transform is None
        return {
            "edges": np.asarray(self.axis.edges),
            "regular": np.array(regular),
            "titles": np.array([self.axis.name, self.axis.label]),
            "values": self.flow_values,
            "covariance": self.flow_covariance,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Distribution:
        """The inverse of `to_arrays`."""
        edges = arrays["edges"]
        name, label = arrays["titles"].tolist()
        axis: Axis
        if arrays["regular"]:
            axis = hist.axis.Regular(len(edges) - 1, edges[0], edges[-1], name=name, label=label)
        else:
            axis = hist.axis.Variable(edges, name=name, label=label)
        return cls(axis, arrays["values"], arrays["covariance"])
