"""A histogram that knows the covariance between its bins."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import hist
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cascadespin.errors import InputError
from cascadespin.events import Floats, Ints
from cascadespin.inference._sums.additive import NO_ERRORS, Additive, or_nan, packed, unpacked
from cascadespin.inference._sums.solutions import flatten
from cascadespin.inference._sums.weightings import Key, Weightings, gram

Axis = hist.axis.Regular | hist.axis.Variable

#: The covariance of a histogram at this limit takes 8 MB.
MAX_BINS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Additive):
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
        Their covariance. It is empty if only the values were filled, and the errors are then NaN.

    Examples
    --------
    The first event has two solutions, in different bins:

    >>> filled = Distribution.fill(hist.axis.Regular(2, -1, 1), [[-0.5, 0.5], [0.5]])
    >>> filled.values.tolist(), filled.covariance.tolist()
    ([1.0, 2.0], [[1.0, 1.0], [1.0, 2.0]])
    """

    axis: Axis
    flow_values: Floats
    flow_covariance: Floats
    _SUMS = ("flow_values", "flow_covariance")

    def __repr__(self) -> str:
        low, high = self.axis.edges[[0, -1]]
        return f"<Distribution: {self.total:.6g} in {self.axis.size} bins from {low:g} to {high:g}>"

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
        return cls.fill_many(axis, values, weights, {None: 1.0})[None]

    @classmethod
    def fill_many(
        cls,
        axis: Axis,
        values: Any,
        shares: Any,
        weightings: Mapping[Key, Any],
        errors: Collection[Key] | None = None,
    ) -> dict[Key, Distribution]:
        """Histogram the same events under several sets of event weights.

        Parameters
        ----------
        axis, values
            As for `fill`.
        shares : scalar or array, shape (events, solutions)
            The weights of the solutions alone.
        weightings : mapping of arrays, shape (events,)
            The event weights, by name.
        errors : collection of names, optional
            The weightings that need a covariance; by default all. The rest cost almost nothing.
        """
        terms = binned_events(axis, values, shares)
        sums = Weightings(weightings, terms.shape[0]).sums(terms, errors)
        return {key: cls(axis, *both) for key, both in sums.items()}

    @classmethod
    def from_hist(cls, histogram: hist.Hist[Any]) -> Distribution:
        """A one-dimensional `hist.Hist`, whose bins are taken to be uncorrelated."""
        (axis,) = histogram.axes
        missing = (int(not axis.traits.underflow), int(not axis.traits.overflow))
        values = np.pad(histogram.values(flow=True), missing)
        variances = histogram.variances(flow=True)
        covariance = NO_ERRORS if variances is None else np.diag(np.pad(variances, missing))
        return cls(axis, values, covariance)

    @property
    def values(self) -> Floats:
        """The sum of weights in each bin, shape (bins,)."""
        return self.flow_values[1:-1]

    @property
    def covariance(self) -> Floats:
        """The covariance of `values`, shape (bins, bins)."""
        return or_nan(self.flow_covariance, len(self.flow_values))[1:-1, 1:-1]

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
        view.variance = np.diag(or_nan(self.flow_covariance, len(self.flow_values))).clip(0)[kept]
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
            cause = (
                "Its negative weights outweigh the rest. Give more events, or check the weights."
                if self.values.any()
                else "Give more events, or widen its range."
            )
            raise InputError(
                f"The histogram {self.axis.name!r} has a sum of weights of {self.total:g}, and "
                f"cannot be normalised. {cause}"
            )
        covariance = self.flow_covariance
        if covariance.size:
            covariance = self._at_fixed_sum(self._at_fixed_sum(covariance).T)
        return replace(self, flow_covariance=covariance).scaled(total / self.total)

    def _at_fixed_sum(self, matrix: Floats) -> Floats:
        """``(delta_ij - p_i)`` times a matrix, where ``j`` is not under- or overflow."""
        shares = self.flow_values / self.total
        return np.asarray(matrix - np.outer(shares, matrix[1:-1].sum(axis=0)))

    def subtracted(
        self, phase_space: Distribution, total: float = 10_000, *, overlap: Overlap | None = None
    ) -> Distribution:
        """The difference from another histogram, after normalising both to `total`.

        The two are taken to be independent. If they are the same events under different weights,
        give their `overlap`. Its covariance ``C`` then enters as ``V = V1 + V2 - C - C^T``.
        """
        difference = self.normalised(total) - phase_space.normalised(total)
        if overlap is None or not difference.flow_covariance.size:
            return difference
        shared = self._at_fixed_sum(phase_space._at_fixed_sum(overlap.products).T)
        shared *= total**2 / overlap.totals.prod()
        return replace(difference, flow_covariance=difference.flow_covariance - shared - shared.T)

    def rebinned(self, bins: int | Sequence[float]) -> Distribution:
        """The histogram with its bins merged, and the covariance of the merged bins.

        Parameters
        ----------
        bins : int or sequence of float
            How many neighbours to merge; any remainder makes a narrower last bin. Or the new
            edges, which must be among the old ones. What lies outside them is under- or overflow.

        Examples
        --------
        An event with a solution in each of two merged bins counts with its whole weight:

        >>> filled = Distribution.fill(hist.axis.Regular(2, -1, 1), [[-0.5, 0.5]], 0.5)
        >>> filled.rebinned(2).errors.tolist()
        [1.0]
        """
        kept = _kept_edges(self.axis, bins)
        starts = np.append(0, kept + 1)
        covariance = self.flow_covariance
        if covariance.size:
            covariance = np.add.reduceat(np.add.reduceat(covariance, starts), starts, axis=1)
        regular = _is_regular(self.axis) and np.ptp(np.diff(kept)) == 0
        axis = _axis(self.axis.edges[kept], regular, self.axis.name, self.axis.label)
        return Distribution(axis, np.add.reduceat(self.flow_values, starts), covariance)

    def _check_alike(self, other: Distribution) -> None:
        mine, theirs = self.axis.edges, other.axis.edges
        if len(mine) != len(theirs) or abs(mine - theirs).max() > 1e-12 * np.ptp(mine):
            raise InputError(
                f"The histograms {self.axis.name!r} and {other.axis.name!r} have different bins. "
                "Fill both on one axis."
            )

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        return {
            "edges": np.asarray(self.axis.edges),
            "regular": np.array(_is_regular(self.axis)),
            "titles": np.array([self.axis.name, self.axis.label]),
            "values": self.flow_values,
            **packed(self.flow_covariance),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Distribution:
        """The inverse of `to_arrays`."""
        axis = _axis(arrays["edges"], bool(arrays["regular"]), *arrays["titles"].tolist())
        return cls(axis, arrays["values"], unpacked(arrays))


@dataclass(frozen=True, eq=False, repr=False)
class Overlap(Additive):
    """What correlates two histograms of the same events under different weights ``u`` and ``v``.

    Attributes
    ----------
    totals : array, shape (2,)
        The sum of each histogram within the axis.
    products : array, shape (bins + 2, bins + 2)
        Their cross-covariance ``sum(u v w_i w_j)``, with ``w_i`` an event's share in bin ``i``.
    """

    totals: Floats
    products: Floats
    _SUMS = ("totals", "products")

    @classmethod
    def fill(cls, terms: Any, first: Floats, second: Floats) -> Overlap:
        """Sum up `terms` from `binned_events`, under two sets of event weights."""
        totals = (np.array([first, second]) @ terms)[:, 1:-1].sum(axis=1)
        return cls(totals, gram(terms, first * second))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        return {"totals": self.totals, **packed(self.products)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Overlap:
        """The inverse of `to_arrays`."""
        return cls(arrays["totals"], unpacked(arrays))


def binned_events(axis: Axis, values: Any, shares: Any) -> Any:
    """Each event's summed shares in each bin: a dense or sparse array, (events, bins + 2)."""
    if axis.size > MAX_BINS:
        raise InputError(f"{axis.size} bins exceed the limit of {MAX_BINS}. Use fewer.")
    solutions = flatten({"values": values}, shares)
    x: Any
    x, weights, event = solutions.values[:, 0], solutions.weights, solutions.event
    if (unknown := np.isnan(x)).any():
        x, weights, event = x[~unknown], weights[~unknown], event[~unknown]
    # Older boost-histogram takes an empty array for a string.
    bins = np.asarray(axis.index(x) if len(x) else [], np.int64) + 1
    bins[x == axis.edges[-1]] = axis.size
    events, size = len(solutions.counts), axis.size + 2
    if size <= 64 and events <= 200_000:  # where dense is faster, and small enough
        return np.bincount(event * size + bins, weights, events * size).reshape(events, size)
    return sparse.csr_array((weights, (event, bins)), shape=(events, size))


def _is_regular(axis: Axis) -> bool:
    return isinstance(axis, hist.axis.Regular) and axis.transform is None


def _axis(edges: Floats, regular: bool, name: str, label: str) -> Axis:
    if regular:
        return hist.axis.Regular(len(edges) - 1, edges[0], edges[-1], name=name, label=label)
    return hist.axis.Variable(edges, name=name, label=label)


def _kept_edges(axis: Axis, bins: int | Sequence[float]) -> Ints:
    """The positions of the edges that remain after `Distribution.rebinned`."""
    if isinstance(bins, int | np.integer):
        if bins < 1:
            raise InputError(f"Cannot merge {bins} bins of {axis.name!r}. Give 1 or more.")
        return np.append(np.arange(0, axis.size, bins), axis.size)
    kept = np.array([abs(axis.edges - edge).argmin() for edge in bins], np.int64)
    for edge, nearest in zip(bins, axis.edges[kept], strict=True):
        if not abs(edge - nearest) <= 1e-3 * np.diff(axis.edges).min():
            raise InputError(
                f"{edge:g} is not a bin edge of {axis.name!r}, and bins cannot be split. "
                f"The nearest edge is {nearest:g}."
            )
    if len(kept) < 2 or (np.diff(kept) <= 0).any():
        raise InputError(f"Give two or more rising edges to rebin {axis.name!r}.")
    return kept
