"""Several sets of weights for the same events, and sums over the events under each."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from cascadespin.errors import InputError
from cascadespin.events import Floats, Ints
from cascadespin.inference._sums.additive import NO_ERRORS

Key = TypeVar("Key", bound=Hashable)


class Weightings(Mapping[Key, Floats]):
    """Event weights by name, checked and stacked once so that many sums can use them.

    Attributes
    ----------
    table : array, shape (weightings, events)
    groups : array of int, shape (events,), or None
        Events with the same number are one for the errors, as an event and its counter-events are.
    """

    def __init__(
        self, weightings: Mapping[Key, Any], events: int, groups: Ints | None = None
    ) -> None:
        self.groups: Ints | None = getattr(weightings, "groups", groups)
        self._rows = {key: row for row, key in enumerate(weightings)}
        if isinstance(weightings, Weightings) and weightings.table.shape[1] == events:
            self.table: Floats = weightings.table
            return
        self.table = np.empty((len(weightings), events))
        for key, row in self._rows.items():
            weights = np.asarray(weightings[key], np.float64)
            if weights.shape not in {(), (events,)} or not np.isfinite(weights).all():
                raise InputError(f"Give one finite event weight for each of the {events} events.")
            self.table[row] = weights

    def __getitem__(self, key: Key) -> Floats:
        return np.asarray(self.table[self._rows[key]])

    def __iter__(self) -> Iterator[Key]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def grouped(self, key: Key, terms: Any) -> tuple[Any, Ints]:
        """The ``w x`` of each group of events, and the position of its first event."""
        events = np.arange(len(self[key]))
        groups = events if self.groups is None else self.groups
        _, firsts, group = np.unique(groups, return_index=True, return_inverse=True)
        summing = sparse.csr_array((self[key], (group, events)), shape=(len(firsts), len(events)))
        return summing @ terms, firsts

    def _squares(self, key: Key, terms: Any) -> Floats:
        """``sum(w^2 x x^T)``, with the ``w x`` of each group summed first."""
        if self.groups is None:
            return gram(terms, self[key] ** 2)
        summed, firsts = self.grouped(key, terms)
        return gram(summed, np.ones(len(firsts)))

    def sums(self, terms: Any, errors: Collection[Key] | None) -> dict[Key, tuple[Floats, Floats]]:
        """For each weighting, ``sum(w x)`` and its covariance ``sum(w^2 x x^T)``.

        `terms` is a dense or sparse array with a row ``x`` for each event. The first sums of all
        weightings are one matrix product. The covariance costs far more, so it is computed only
        for the weightings in `errors`, or for all if that is None.
        """
        sums = zip(self, self.table @ terms, strict=True)
        exact = self if errors is None else errors
        return {k: (x, self._squares(k, terms) if k in exact else NO_ERRORS) for k, x in sums}


def gram(terms: Any, weights: Floats) -> Floats:
    """``sum(w x x^T)`` over the rows ``x`` of a dense or sparse array."""
    products = (terms * weights[:, None]).T @ terms
    return np.asarray(products if isinstance(products, np.ndarray) else products.toarray())
