"""Weighted means of per-solution quantities, with errors that treat the event as the unit."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from cascadespin.errors import InputError, suggest
from cascadespin.events import Floats
from cascadespin.inference._sums.additive import NO_ERRORS, Additive, or_nan
from cascadespin.inference._sums.budget import STATISTICAL, Budget
from cascadespin.inference._sums.solutions import flatten
from cascadespin.inference._sums.weightings import Key, Weightings


def for_json(numbers: Mapping[str, float]) -> dict[str, float | None]:
    """The numbers with None in place of NaN."""
    return {key: x if math.isfinite(x) else None for key, x in numbers.items()}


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
        half_width = float(special.ndtri(0.5 + confidence / 2)) * self.error
        return self.value - half_width, self.value + half_width

    def scaled(self, factor: float) -> Measurement:
        """The measurement times an exact factor."""
        return Measurement(factor * self.value, abs(factor) * self.error)

    def to_dict(self) -> dict[str, float | None]:
        """``value`` and ``error`` for JSON, with None in place of NaN."""
        return for_json(vars(self))

    def __sub__(self, other: Measurement) -> Measurement:
        """The difference of two independent measurements."""
        return Measurement(self.value - other.value, math.hypot(self.error, other.error))

    def __str__(self) -> str:
        if not 0 < self.error < math.inf:
            return "undefined" if math.isnan(self.value) else f"{self.value:.3g} (no error)"
        digits = max(0, 1 - math.floor(math.log10(self.error)))
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


@dataclass(frozen=True, eq=False, repr=False)
class Moments(Additive):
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
        Their products, summed over events. It is empty if only the means were filled.

    Examples
    --------
    >>> print(Moments.fill({"x": [1, 2, 3, 4, 5]}).mean("x"))
    3.00 ± 0.71
    """

    names: tuple[str, ...]
    sums: Floats
    products: Floats
    _SUMS = ("sums", "products")

    def __repr__(self) -> str:
        return f"<Moments of {textwrap.shorten(', '.join(self.names), 160)}>"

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
        return cls.fill_many(quantities, weights, {None: 1.0})[None]

    @classmethod
    def fill_many(
        cls,
        quantities: Mapping[str, Any],
        shares: Any,
        weightings: Mapping[Key, Any],
        errors: Collection[Key] | None = None,
    ) -> dict[Key, Moments]:
        """Sum up the same events under several sets of event weights.

        The arguments are as for `Distribution.fill_many`.
        """
        if not quantities:
            return {key: cls((), np.zeros(0), NO_ERRORS) for key in weightings}
        terms = _event_terms(quantities, shares)
        sums = Weightings(weightings, len(terms)).sums(terms, errors)
        return {key: cls(tuple(quantities), *both) for key, both in sums.items()}

    @classmethod
    def fill_joint(
        cls, quantities: Mapping[str, Any], shares: Any, weightings: Mapping[str, Any]
    ) -> Moments:
        """The same events under several weightings, with the covariance between those.

        The quantities of the result are named ``WEIGHTING/QUANTITY``.
        """
        terms = _event_terms(quantities, shares)
        table = Weightings(weightings, len(terms)).table
        halves = np.hsplit(terms, 2)
        joint = np.hstack([weights[:, None] * half for half in halves for weights in table])
        names = tuple(f"{key}/{name}" for key in weightings for name in quantities)
        return cls(names, joint.sum(axis=0), joint.T @ joint)

    def _check_alike(self, other: Moments) -> None:
        if self.names != other.names:
            raise InputError(f"Moments of {self.names} and of {other.names} do not add.")

    def means(self, names: Sequence[str]) -> tuple[Floats, Floats]:
        """The means of these quantities, shape (n,), and their covariance, shape (n, n).

        A mean is NaN if its weights sum to zero or less. Its error is NaN if there are fewer than
        five effective events or if all have the same value, since it comes from their scatter.
        """
        found = signal_means(self, None, names)
        return found.values, found.covariance

    def mean(self, name: str) -> Measurement:
        """The weighted mean of one quantity."""
        mean, covariance = self.means([name])
        return Measurement(float(mean[0]), math.sqrt(covariance[0, 0]))

    def effective_events(self, name: str) -> float:
        """The number of equally weighted events that would give one mean as precisely."""
        return float(self._budget.events(self._forms([name])[1])[0])

    @property
    def _budget(self) -> Budget:
        return Budget(self.sums, {STATISTICAL: or_nan(self.products, len(self.sums))})

    def _forms(self, names: Sequence[str]) -> tuple[Floats, Floats]:
        """What picks the ``a`` and the ``b`` of these quantities from the sums."""
        for name in set(names) - set(self.names):
            raise InputError(f"No moment {name!r} was filled. {suggest(name, self.names)}")
        a, unit = np.array(list(map(self.names.index, names)), int), np.eye(len(self.sums))
        return unit[a], unit[a + len(self.names)]

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        return {"names": np.array(self.names, str), "sums": self.sums, "products": self.products}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Moments:
        """The inverse of `to_arrays`."""
        return cls(tuple(arrays["names"].tolist()), arrays["sums"], arrays["products"])


def signal_means(data: Moments, background: Moments | None, names: Sequence[str]) -> Budget:
    """The means of the data less its background, with the statistical errors from each of them.

    The mean is ``(sum(w q)_data - sum(w q)_background) / (sum(w)_data - sum(w)_background)``. Its
    variance is a sum over the events of both samples, which is split here by sample.
    """
    data._check_alike(background or data)
    sums, (a, b) = data._budget.less(background._budget if background else None), data._forms(names)
    squares = np.diag(a @ sums.covariance @ a.T)
    has_scatter = (sums.ratios(a, b).errors * (b @ sums.values)) ** 2 > 1e-12 * squares
    return sums.ratios(a, b, np.where(has_scatter, sums.events(b), 0))


def _event_terms(quantities: Mapping[str, Any], shares: Any) -> Floats:
    """Each event's ``a`` and ``b`` of `Moments`, shape (events, 2 quantities)."""
    solutions = flatten(quantities, shares)
    counts, size = solutions.counts, len(quantities)
    rows = np.append(0, np.cumsum(counts))
    # One sparse product weights the solutions and adds those of each event.
    by_event = sparse.csr_array(
        (solutions.weights, np.arange(rows[-1]), rows), shape=(len(counts), rows[-1])
    )
    terms, totals = np.empty((2 * size, len(counts))), by_event @ np.ones(rows[-1])
    for number, values in enumerate(solutions.values.T):
        known = np.isfinite(values)
        complete = known.all()
        terms[number] = by_event @ (values if complete else np.where(known, values, 0))
        terms[size + number] = totals if complete else by_event @ known
    return terms.T
