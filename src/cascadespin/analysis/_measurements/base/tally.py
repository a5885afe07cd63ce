"""What is kept of some events: counts, histograms and sums, all of which add."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascadespin.inference import Distribution, EventSample, Moments, SpinSums
from cascadespin.inference._sums.distribution import Overlap
from cascadespin.model import WeightSums

Arrays = dict[str, NDArray[Any]]

_ARRAY_PARTS: dict[str, Any] = {
    "distributions": Distribution,
    "truth_distributions": Distribution,
    "moments": Moments,
    "event_samples": EventSample,
    "spin_sums": SpinSums,
    "overlaps": Overlap,
}
_NESTED_PARTS = ("variations", "reweighted")
# The power of the event weights in a count, by the start of its name.
_POWERS = {"sum_of_weights": 1, "sum_of_squares": 2}


@dataclass(frozen=True, eq=False, repr=False)
class Tally:
    """The result of `Processor` for some events of one sample. Tallies add with ``+``.

    Attributes
    ----------
    cutflow : dict of int
        Events left after each step.
    statuses, levels : dict of int
        Events by the name of their `Status`, and of their level of simulation.
    counts : dict of numbers
        ``sum_of_weights``, ``solutions`` and ``failed_fits``; and with truth, the sums behind the
        share of right assignments.
    distributions, truth_distributions : dict of Distribution
        By observable. Those of the truth hold every event with a matching record, before any cut.
    moments : dict of Moments
        ``reconstructed`` and ``truth`` hold the asymmetries.
    event_samples : dict of EventSample
        ``reconstructed`` holds the unbinned observables for the spin test.
    spin_sums : dict of SpinSums
        ``pair`` holds the spin density matrix, if the config asks for it.
    overlaps : dict
        The covariances between the histograms of samples that share their events.
    weight_sums : dict
        For a reweighted sample, ``reweighting`` holds the sums behind its effective size.
    variations : dict of Tally
        The sums under each systematic variation, by ``"NAME/up"`` and ``"NAME/down"``.
    reweighted : dict of Tally
        The sums of the samples that are reweighted from this one. In a `Result`, each has an
        entry of its own instead.
    """

    cutflow: dict[str, int] = field(default_factory=dict)
    statuses: dict[str, int] = field(default_factory=dict)
    levels: dict[str, int] = field(default_factory=dict)
    counts: dict[str, float] = field(default_factory=dict)
    distributions: dict[str, Distribution] = field(default_factory=dict)
    truth_distributions: dict[str, Distribution] = field(default_factory=dict)
    moments: dict[str, Moments] = field(default_factory=dict)
    event_samples: dict[str, EventSample] = field(default_factory=dict)
    spin_sums: dict[str, SpinSums] = field(default_factory=dict)
    overlaps: dict[str, Overlap] = field(default_factory=dict)
    weight_sums: dict[str, WeightSums] = field(default_factory=dict)
    variations: dict[str, Tally] = field(default_factory=dict)
    reweighted: dict[str, Tally] = field(default_factory=dict)

    @property
    def events(self) -> int:
        """The events read."""
        return sum(self.statuses.values())

    @property
    def smeared(self) -> bool:
        """Whether the events got Gaussian errors, which leave their level as it is."""
        return bool(self.counts.get("smeared"))

    def varied(self, key: str) -> Tally:
        """The sums under a variation such as ``"NAME/up"``, or else the nominal ones."""
        if (side := self.variations.get(key)) is None:
            return replace(self, variations={})
        # A change of weights keeps no events of its own, only a column in the nominal ones.
        shared = {k: s.weighted(key) for k, s in self.event_samples.items() if key in s.weightings}
        return replace(side, event_samples=shared | side.event_samples)

    @property
    def sides(self) -> dict[str, dict[str, Tally]]:
        """For each variation by name, its ``up`` and ``down`` tallies. One may be missing."""
        sides: dict[str, dict[str, Tally]] = {}
        for key in self.variations:
            name, _, side = key.rpartition("/")
            sides.setdefault(name, {})[side] = self.varied(key)
        return sides

    def scaled(self, factor: float) -> Tally:
        """The tally of the same events with every weight multiplied by an exact factor."""
        if factor == 1:
            return self
        counts = {
            key: value * factor**power
            for key, value in self.counts.items()
            for start, power in _POWERS.items()
            if key.startswith(start)
        }
        scaled = self._mapped(lambda item: item.scaled(factor), [*_ARRAY_PARTS, *_NESTED_PARTS])
        return replace(scaled, counts=self.counts | counts)

    def _mapped(self, change: Callable[[Any], Any], parts: Iterable[str]) -> Tally:
        changed = {p: {k: change(item) for k, item in getattr(self, p).items()} for p in parts}
        return replace(self, **changed)

    def __add__(self, other: Tally) -> Tally:
        return Tally(**{k: _added(mine, getattr(other, k)) for k, mine in vars(self).items()})

    def __repr__(self) -> str:
        return f"<Tally: {self.events} events, {self.statuses.get('OK', 0)} with a solution>"

    def to_arrays(self, prefix: str) -> Arrays:
        """Plain arrays whose names start with `prefix`, as `numpy.savez` stores without pickle."""
        listed = {*_ARRAY_PARTS, *_NESTED_PARTS}
        index = {k: list(part) if k in listed else part for k, part in vars(self).items() if part}
        arrays = {prefix: np.array(json.dumps(index, default=astuple))}
        for part in _ARRAY_PARTS:
            for number, item in enumerate(getattr(self, part).values()):
                arrays |= {f"{prefix}.{part}.{number}.{k}": v for k, v in item.to_arrays().items()}
        for part in _NESTED_PARTS:
            for number, tally in enumerate(getattr(self, part).values()):
                arrays |= tally.to_arrays(f"{prefix}.{part}.{number}")
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str) -> Tally:
        """The inverse of `to_arrays`."""
        arrays = {k: v for k, v in arrays.items() if k.startswith(prefix)}

        def item(part: str, start: str) -> Any:
            if part in _NESTED_PARTS:
                return cls.from_arrays(arrays, start)
            start += "."
            own = {k.removeprefix(start): v for k, v in arrays.items() if k.startswith(start)}
            return _ARRAY_PARTS[part].from_arrays(own)

        parts = json.loads(arrays[prefix].item())
        for part in parts.keys() & {*_ARRAY_PARTS, *_NESTED_PARTS}:
            parts[part] = {k: item(part, f"{prefix}.{part}.{n}") for n, k in enumerate(parts[part])}
        parts["weight_sums"] = {k: WeightSums(*v) for k, v in parts.get("weight_sums", {}).items()}
        return cls(**parts)


def combined(tallies: Iterable[Tally]) -> Tally:
    """The sum of different samples. One that lacks a variation enters it with its nominal sums."""
    tallies = list(tallies)
    if len(tallies) == 1:
        return tallies[0]
    keys = dict.fromkeys(key for tally in tallies for key in tally.variations)
    total, *sides = (sum((t.varied(key) for t in tallies), Tally()) for key in ("", *keys))
    return replace(total, variations=dict(zip(keys, sides, strict=True)))


def _added(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    return {**first, **{k: first[k] + v if k in first else v for k, v in second.items()}}
