"""A bounded sample of unbinned events, for the tests that need several observables at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import ArrayLike, NDArray

from cascadespin._random import Keys, scramble
from cascadespin.errors import InputError, suggest
from cascadespin.events import Floats, Ints, owners
from cascadespin.inference._sums.solutions import flatten
from cascadespin.inference._sums.weightings import Weightings

_SOLUTIONS_AN_EVENT = 5


@dataclass(frozen=True, eq=False)
class EventSample:
    """The observables of the solutions of up to `limit` events. Chunks add with ``+``.

    Each event has a random key. If there are more events than the limit, those with the smallest
    keys are kept (bottom-k sampling). That subsample is unbiased, and it is the same however the
    events were split into chunks.

    Attributes
    ----------
    names : tuple of str
        The observables.
    keys, weights, counts : arrays, shape (kept events,)
        Each event's key (rising), weight and number of solutions.
    values : float32 array, shape (solutions, observables)
        NaN where an observable does not apply.
    shares : float32 array, shape (solutions,)
        Each solution's share of its event; they sum to 1 in an event.
    events : int
        All events that had a solution, kept or not.
    sum_of_weights : float
        Their sum of weights.
    limit : int
        The most events kept. Five times as many solutions are kept at most.
    weightings : dict of arrays, shape (kept events,)
        Other weights of the same events, by name. See `weighted`.
    sums_of_weightings : dict of float
        The `sum_of_weights` of each.

    Examples
    --------
    >>> EventSample.fill({"mass": [[410, 520], [], [380], [700]]}, limit=2)
    <EventSample: 2 of 3 events; mass>
    """

    names: tuple[str, ...]
    keys: Keys
    weights: Floats
    counts: Ints
    values: NDArray[np.float32]
    shares: NDArray[np.float32]
    events: int
    sum_of_weights: float
    limit: int
    weightings: dict[str, Floats] = field(default_factory=dict)
    sums_of_weightings: dict[str, float] = field(default_factory=dict)

    @classmethod
    def fill(
        cls,
        observables: Mapping[str, Any],
        solution_weights: Any = 1.0,
        event_weights: ArrayLike = 1.0,
        *,
        keys: ArrayLike | None = None,
        limit: int = 100_000,
        weightings: Mapping[str, Any] | None = None,
    ) -> EventSample:
        """Keep the events that have a solution and a weight other than zero.

        Parameters
        ----------
        observables : mapping of arrays, shape (events,) or (events, solutions)
        solution_weights : scalar or array, shape (events, solutions)
            Not negative. Only their ratios within an event matter.
        event_weights : scalar or array, shape (events,)
            Of either sign.
        keys : uint64 array, shape (events,), optional
            Uniform random keys, which also fix the folds of a spin test. By default, a hash of
            each event's observables.
        limit : int
            The most events kept.
        weightings : mapping of arrays, shape (events,), optional
            Other event weights, by name. An event is kept if any of its weights is not zero.
        """
        solutions = flatten(observables, solution_weights)
        size, event = len(solutions.counts), solutions.event
        weights = Weightings({None: event_weights}, size)[None]
        others = Weightings(weightings or {}, size)
        if (solutions.weights < 0).any():
            raise InputError(
                "Some solution weights are negative. Give generator weights as event_weights."
            )
        totals = np.bincount(event, solutions.weights, size)
        useful = np.flatnonzero((totals > 0) & ((weights != 0) | others.table.any(axis=0)))
        with np.errstate(over="ignore"):
            values = solutions.values.astype(np.float32)
        everything = cls(
            names=tuple(observables),
            keys=content_keys(values, solutions.counts) if keys is None else np.asarray(keys, "u8"),
            weights=weights,
            counts=solutions.counts,
            values=values,
            shares=(solutions.weights / np.where(totals > 0, totals, 1)[event]).astype(np.float32),
            events=len(useful),
            sum_of_weights=float(weights[useful].sum()),
            limit=limit,
            weightings=dict(others),
            sums_of_weightings=dict(
                zip(others, (others.table @ (totals > 0)).tolist(), strict=True)
            ),
        )
        return everything._smallest_keys(useful)

    def __len__(self) -> int:
        return len(self.keys)

    def __repr__(self) -> str:
        return f"<EventSample: {len(self)} of {self.events} events; {', '.join(self.names)}>"

    def __add__(self, other: EventSample) -> EventSample:
        if self.names != other.names:
            raise InputError(f"Samples of {self.names} and of {other.names} do not add.")
        # A side that lacks a weighting keeps its nominal weights in it.
        two, others = (self, other), self.weightings | other.weightings
        both = EventSample(
            names=self.names,
            **{key: np.concatenate([getattr(s, key) for s in two]) for key in _ARRAYS},
            events=self.events + other.events,
            sum_of_weights=self.sum_of_weights + other.sum_of_weights,
            limit=min(self.limit, other.limit),
            weightings={
                k: np.hstack([s.weightings.get(k, s.weights) for s in two]) for k in others
            },
            sums_of_weightings={
                k: sum(s.sums_of_weightings.get(k, s.sum_of_weights) for s in two) for k in others
            },
        )
        return both._smallest_keys(np.arange(len(both)))

    def __getitem__(self, events: slice | NDArray[Any]) -> EventSample:
        """Some of the kept events, by slice, indices or mask, as a sample of their own."""
        part = self._rows(np.arange(len(self))[events])
        return replace(
            part,
            events=len(part),
            sum_of_weights=float(part.weights.sum()),
            sums_of_weightings={name: float(w.sum()) for name, w in part.weightings.items()},
        )

    def weighted(self, name: str) -> EventSample:
        """The same events in the same order, with one of the `weightings` as their weights."""
        if name not in self.weightings:
            raise InputError(f"No weighting {name!r} was kept. {suggest(name, self.weightings)}")
        return replace(
            self,
            weights=self.weightings[name],
            sum_of_weights=self.sums_of_weightings[name],
            weightings={},
            sums_of_weightings={},
        )

    def scaled(self, factor: float) -> EventSample:
        """The sample with every event weight multiplied by an exact factor."""
        return replace(
            self,
            weights=factor * self.weights,
            sum_of_weights=factor * self.sum_of_weights,
            weightings={name: factor * w for name, w in self.weightings.items()},
            sums_of_weightings={name: factor * w for name, w in self.sums_of_weightings.items()},
        )

    def observable(self, name: str) -> ak.Array:
        """One observable, shape (kept events, solutions)."""
        return ak.unflatten(self.select([name]).values[:, 0], self.counts)

    def select(self, names: Sequence[str]) -> EventSample:
        """The same events with only these observables."""
        for name in names:
            if name not in self.names:
                raise InputError(f"No observable {name!r} was kept. {suggest(name, self.names)}")
        columns = [self.names.index(name) for name in names]
        return replace(self, names=tuple(names), values=self.values[:, columns])

    def _smallest_keys(self, among: Ints) -> EventSample:
        kept = among[np.lexsort((self.weights[among], self.keys[among]))[: self.limit]]
        # The event that crosses the limit stays, or a later chunk could fill the gap behind it.
        before = np.cumsum(self.counts[kept]) - self.counts[kept]
        return self._rows(kept[before < _SOLUTIONS_AN_EVENT * self.limit])

    def _rows(self, events: Ints) -> EventSample:
        counts = self.counts[events]
        shift = np.cumsum(self.counts)[events] - np.cumsum(counts)
        rows = np.arange(counts.sum()) + np.repeat(shift, counts)
        return replace(
            self,
            keys=self.keys[events],
            weights=self.weights[events],
            counts=counts,
            values=self.values.take(rows, axis=0),
            shares=self.shares[rows],
            weightings={name: weights[events] for name, weights in self.weightings.items()},
        )

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        arrays = {k: np.asarray(v) for k, v in vars(self).items() if not isinstance(v, dict)}
        if self.weightings:
            arrays["weighting_names"] = np.array(list(self.weightings))
            arrays["weightings"] = np.array(list(self.weightings.values()))
            arrays["sums_of_weightings"] = np.array(list(self.sums_of_weightings.values()))
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> EventSample:
        """The inverse of `to_arrays`."""
        others = list(map(str, arrays.get("weighting_names", ())))
        return cls(
            names=tuple(arrays["names"].tolist()),
            **{name: arrays[name] for name in _ARRAYS},
            events=int(arrays["events"]),
            sum_of_weights=float(arrays["sum_of_weights"]),
            limit=int(arrays["limit"]),
            weightings=dict(zip(others, arrays.get("weightings", ()), strict=True)),
            sums_of_weightings=dict(zip(others, arrays.get("sums_of_weightings", ()), strict=True)),
        )


_ARRAYS = ("keys", "weights", "counts", "values", "shares")


def content_keys(values: NDArray[np.float32], counts: Ints) -> Keys:
    """A hash of each event's observables, whatever the order of events and of solutions."""
    by_solution = np.zeros(len(values), np.uint64)
    for column in values.T:
        bits = np.where(np.isnan(column), np.float32(np.inf), column + 0).view(np.uint32)
        by_solution = scramble(by_solution + bits)
    keys = np.zeros(len(counts), np.uint64)
    np.add.at(keys, owners(counts), by_solution)
    return keys
