"""What is kept of some events: counts, histograms and sums, all of which add."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cascadespin.analysis._config import plugs
from cascadespin.analysis._config.migrations import tally_index
from cascadespin.inference import Distribution, EventSample, Moments
from cascadespin.inference._sums.distribution import Overlap
from cascadespin.model import WeightSums

Arrays = dict[str, NDArray[Any]]


class Weighted(float):
    """A count in which the event weights stand to some `power`, so that it scales with them."""

    power: int

    def __new__(cls, value: float, power: int = 1) -> Self:
        self = super().__new__(cls, value)
        self.power = power
        return self

    def __add__(self, other: float) -> Weighted:
        return Weighted(float(self) + other, self.power)

    def scaled(self, factor: float) -> Weighted:
        """With every event weight multiplied by an exact factor."""
        return Weighted(self * factor**self.power, self.power)


_COMMON = (Distribution, EventSample, Moments, Overlap)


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
        share of right assignments. Those that depend on the event weights are `Weighted`.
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
    sums : dict
        Any other sums (see ``SUMS`` of `Measure`), under names that the measurements choose.
    """

    cutflow: dict[str, int] = field(default_factory=dict)
    statuses: dict[str, int] = field(default_factory=dict)
    levels: dict[str, int] = field(default_factory=dict)
    counts: dict[str, float] = field(default_factory=dict)
    distributions: dict[str, Distribution] = field(default_factory=dict)
    truth_distributions: dict[str, Distribution] = field(default_factory=dict)
    moments: dict[str, Moments] = field(default_factory=dict)
    event_samples: dict[str, EventSample] = field(default_factory=dict)
    spin_sums: dict[str, Any] = field(default_factory=dict)
    overlaps: dict[str, Overlap] = field(default_factory=dict)
    weight_sums: dict[str, WeightSums] = field(default_factory=dict)
    variations: dict[str, Tally] = field(default_factory=dict)
    reweighted: dict[str, Tally] = field(default_factory=dict)
    sums: dict[str, Any] = field(default_factory=dict)

    @property
    def events(self) -> int:
        """The events read."""
        return sum(self.statuses.values())

    @property
    def smeared(self) -> bool:
        """Whether the events got Gaussian errors, which leave their level as it is."""
        return bool(self.counts.get("smeared"))

    def counted(self, prefix: str) -> dict[str, Any]:
        """The `counts` whose names start with `prefix`, by the rest of their names."""
        return {k.removeprefix(prefix): n for k, n in self.counts.items() if k.startswith(prefix)}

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
        return Tally(
            **{
                part: {k: x.scaled(factor) if hasattr(x, "scaled") else x for k, x in items.items()}
                for part, items in vars(self).items()
            }
        )

    def __add__(self, other: Tally) -> Tally:
        return Tally(**{k: _added(mine, getattr(other, k)) for k, mine in vars(self).items()})

    def __repr__(self) -> str:
        return f"<Tally: {self.events} events, {self.statuses.get('OK', 0)} with a solution>"

    def to_arrays(self, prefix: str) -> Arrays:
        """Plain arrays whose names start with `prefix`, as `numpy.savez` stores without pickle."""
        arrays: Arrays = {}

        def stored(item: Any, start: str) -> Any:
            """What stands for it in the index: a number, or its class and any arguments."""
            if isinstance(item, Tally):
                arrays.update(item.to_arrays(start))
            elif hasattr(item, "to_arrays"):
                arrays.update({f"{start}.{k}": v for k, v in item.to_arrays().items()})
            elif isinstance(item, Weighted):
                return ["Weighted", item, item.power]
            elif isinstance(item, WeightSums):
                return ["WeightSums", *astuple(item)]
            else:
                return item
            return [type(item).__name__]

        index = {
            part: {k: stored(x, f"{prefix}.{part}.{n}") for n, (k, x) in enumerate(items.items())}
            for part, items in vars(self).items()
            if items
        }
        return arrays | {prefix: np.array(json.dumps([index]))}

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str) -> Tally:
        """The inverse of `to_arrays`."""
        arrays = {k: v for k, v in arrays.items() if k.startswith(prefix)}
        own = (kind for kinds in plugs.provided("SUMS") for kind in kinds)
        kinds: dict[str, Any] = {k.__name__: k for k in (*_COMMON, *own, Weighted, WeightSums)}

        def loaded(entry: Any, start: str) -> Any:
            if not isinstance(entry, list):
                return entry
            kind, *arguments = entry
            if arguments:
                return kinds[kind](*arguments)
            if kind == "Tally":
                return cls.from_arrays(arrays, start)
            start += "."
            parts = {k.removeprefix(start): v for k, v in arrays.items() if k.startswith(start)}
            return kinds[kind].from_arrays(parts)

        text = json.loads(arrays[prefix].item())
        index = text[0] if isinstance(text, list) else tally_index(text)
        return cls(
            **{
                part: {k: loaded(x, f"{prefix}.{part}.{n}") for n, (k, x) in enumerate(own.items())}
                for part, own in index.items()
            }
        )


def _added(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    return {**first, **{k: first[k] + v if k in first else v for k, v in second.items()}}
