"""Weighted means of per-solution quantities, with errors that treat the event as the unit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascadespin.errors import InputError, suggest
from cascadespin.events import Floats
from cascadespin.inference._sums.effective import effective_events
from cascadespin.inference._sums.solutions import flatten

#: With fewer effective events, their scatter says too little about the error of a mean.
MIN_EVENTS_FOR_ERROR = 5


@dataclass(frozen=True)
class Measurement:
    """A value and its standard error. Either is NaN where the events cannot give it."""

    value: float
    error: float

    @property
    def significance(self) -> float:
        """The signed distance from zero, in standard errors."""
        return self.value / self.error if self.error > 0 else math.nan

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The central Gaussian confidence interval."""
        from scipy.special import ndtri

        half_width = float(ndtri(0.5 + confidence / 2)) * self.error
        return self.value - half_width, self.value + half_width

    def scaled(self, factor: float) -> Measurement:
        """The measurement times an exact factor."""
        return Measurement(factor * self.value, abs(factor) * self.error)

    def to_dict(self) -> dict[str, float | None]:
        """``value`` and ``error`` for JSON, with None in place of NaN."""
        return {key: x if math.isfinite(x) else None for key, x in vars(self).items()}

    def __sub__(self, other: Measurement) -> Measurement:
        """The difference of two independent measurements."""
        return Measurement(self.value - other.value, math.hypot(self.error, other.error))

    def __str__(self) -> str:
        if not 0 < self.error < math.inf:
            return "undefined" if math.isnan(self.value) else f"{self.value:.3g} (no error)"
        digits = max(0, 1 - math.floor(math.log10(self.error)))
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums from which weighted means and their covariance follow. Chunks add with ``+``.

    Each event contributes ``a = sum(w q)`` and ``b = sum(w)``, summed over its solutions at which
    the quantity ``q`` is finite. The mean is ``m = sum(a) / sum(b)``. For ``n`` effective events,
    its variance is ``n / (n - 1) sum((a - m b)^2) / sum(b)^2``. This is the ratio estimator of
    cluster sampling (Cochran, Sampling Techniques, Wiley, 1977), with events as the clusters, so
    the solutions of one event may be correlated in any way.

    Attributes
    ----------
    names : tuple of str
        The quantities.
    sums : array, shape (2 quantities,)
        All ``a``, then all ``b``, summed over events.
    products : array, shape (2 quantities, 2 quantities)
        Their products, summed over events.

    Examples
    --------
    >>> print(Moments.fill({"x": [1, 2, 3, 4, 5]}).mean("x"))
    3.00 ± 0.71
    """

    names: tuple[str, ...]
    sums: Floats
    products: Floats

    @classmethod
    def fill(cls, quantities: Mapping[str, Any], weights: Any = 1.0) -> Moments:
        """Sum up some events.

        Parameters
        ----------
        quantities : mapping of arrays, shape (events,) or (events, solutions)
            NaN leaves a solution out of that one quantity's mean.
        weights : scalar or array of either shape
            The event's weight times the solution's.
        """
        if not quantities:
            return cls((), np.zeros(0), np.zeros((0, 0)))
        solutions = flatten(quantities, weights)
        known = np.isfinite(solutions.values.T)
        terms = np.concatenate([np.where(known, solutions.values.T, 0), known]) * solutions.weights
        counts = solutions.counts[solutions.counts > 0]
        by_event = np.add.reduceat(terms, np.cumsum(counts) - counts, axis=1)
        return cls(tuple(quantities), by_event.sum(axis=1), by_event @ by_event.T)

    def __add__(self, other: Moments) -> Moments:
        if self.names != other.names:
            raise InputError(f"Moments of {self.names} and of {other.names} do not add.")
        return Moments(self.names, self.sums + other.sums, self.products + other.products)

    def means(self, names: Sequence[str]) -> tuple[Floats, Floats]:
        """The means of these quantities, shape (n,), and their covariance, shape (n, n).

        A mean is NaN if its weights sum to zero or less. Its error is NaN if there are fewer than
        five effective events or if all have the same value, since it comes from their scatter.
        """
        a = np.array([self._index(name) for name in names], dtype=np.int64)
        b = a + len(self.names)
        total = np.where(self.sums[b] > 0, self.sums[b], np.nan)
        mean = self.sums[a] / total
        residual = np.zeros((len(a), len(self.sums)))
        residual[np.arange(len(a)), a] = 1
        residual[np.arange(len(a)), b] = -mean
        scatter = residual @ self.products @ residual.T
        effective = np.array([self.effective_events(name) for name in names])
        usable = (effective >= MIN_EVENTS_FOR_ERROR) & (
            np.diag(scatter) > 1e-12 * self.products[a, a]
        )
        bessel = 1 - 1 / np.where(usable, effective, np.nan)
        scale = 1 / (total * np.sqrt(bessel))
        return mean, scatter * np.outer(scale, scale)

    def mean(self, name: str) -> Measurement:
        """The weighted mean of one quantity."""
        mean, covariance = self.means([name])
        return Measurement(float(mean[0]), math.sqrt(covariance[0, 0]))

    def effective_events(self, name: str) -> float:
        """The number of equally weighted events that would give one mean as precisely."""
        b = self._index(name) + len(self.names)
        return effective_events(self.sums[b], self.products[b, b])

    def _index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"No moment {name!r} was filled. {suggest(name, self.names)}")
        return self.names.index(name)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        return {"names": np.array(self.names, str), "sums": self.sums, "products": self.products}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Moments:
        """The inverse of `to_arrays`."""
        return cls(tuple(arrays["names"].tolist()), arrays["sums"], arrays["products"])
