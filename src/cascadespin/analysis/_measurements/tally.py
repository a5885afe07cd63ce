"""What is kept of some events: counts, histograms and sums, all of which add."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascadespin.inference import Distribution, EventSample, Moments, SpinSums

Arrays = dict[str, NDArray[Any]]

_ARRAY_PARTS: dict[str, Any] = {
    "distributions": Distribution,
    "truth_distributions": Distribution,
    "moments": Moments,
    "event_samples": EventSample,
    "spin_sums": SpinSums,
}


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
        ``reconstructed`` and ``truth`` hold the measurements.
    event_samples : dict of EventSample
        ``reconstructed`` holds the unbinned observables for the spin test.
    spin_sums : dict of SpinSums
        ``pair`` holds the spin density matrix, if the config asks for it.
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

    @property
    def events(self) -> int:
        """The events read."""
        return sum(self.statuses.values())

    def __add__(self, other: Tally) -> Tally:
        return Tally(**{k: _added(mine, getattr(other, k)) for k, mine in vars(self).items()})

    def __repr__(self) -> str:
        return f"<Tally: {self.events} events, {self.statuses.get('OK', 0)} with a solution>"

    def to_arrays(self, prefix: str) -> Arrays:
        """Plain arrays whose names start with `prefix`, as `numpy.savez` stores without pickle."""
        index = {k: list(part) if k in _ARRAY_PARTS else part for k, part in vars(self).items()}
        arrays = {prefix: np.array(json.dumps(index))}
        for part in _ARRAY_PARTS:
            for number, item in enumerate(getattr(self, part).values()):
                arrays |= {f"{prefix}.{part}.{number}.{k}": v for k, v in item.to_arrays().items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str) -> Tally:
        """The inverse of `to_arrays`."""

        def under(start: str) -> Arrays:
            return {k.removeprefix(start): v for k, v in arrays.items() if k.startswith(start)}

        parts = json.loads(arrays[prefix].item())
        for part, kind in _ARRAY_PARTS.items():
            parts[part] = {
                name: kind.from_arrays(under(f"{prefix}.{part}.{number}."))
                for number, name in enumerate(parts[part])
            }
        return cls(**parts)


def _added(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    return {**first, **{k: first[k] + v if k in first else v for k, v in second.items()}}
