"""Collision events that are counted more than once, found by their run and event numbers."""

from __future__ import annotations

from dataclasses import dataclass

import awkward as ak
import numpy as np

from cascadespin._random import Keys, scramble
from cascadespin.analysis._measurements.base.findings import Finding
from cascadespin.analysis._measurements.base.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Arrays, Tally
from cascadespin.analysis._measurements.events.prediction import groups
from cascadespin.events import flat
from cascadespin.io._source import IDENTIFIERS

_KEPT = 20_000
_NAME = "collisions"


def collision_keys(events: ak.Array) -> Keys | None:
    """A hash of each event's identifiers. None without them, or in run 1, which is simulation."""
    fields = events["extra"].fields if "extra" in events.fields else []
    if not {"run", "event"} <= {*fields} or events["extra"]["event"].ndim > 1:
        return None
    if (flat(events["extra"]["run"]) <= 1).any():
        return None
    keys = np.zeros(len(events), np.uint64)
    for name in (name for name in IDENTIFIERS if name in fields):
        keys = scramble(keys + flat(events["extra"][name]).astype(np.uint64))
    return keys


@dataclass(frozen=True, eq=False)
class Collisions:
    """The smallest of the events' keys: a bounded random sample that keeps repeats together."""

    keys: Keys

    def __add__(self, other: Collisions) -> Collisions:
        return Collisions(np.sort(np.append(self.keys, other.keys))[:_KEPT])

    def to_arrays(self) -> Arrays:
        """Plain arrays."""
        return {"keys": self.keys}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Collisions:
        """The inverse of `to_arrays`."""
        return cls(arrays["keys"])


SUMS = (Collisions,)


def fill(batch: Batch) -> dict[Weighting, Tally]:
    """The keys of the selected events of data."""
    entry = batch.config.sample(batch.sample)
    if batch.varied or entry.role != "data" or entry.collision_data is False or not len(batch.rows):
        return {}
    if (keys := collision_keys(batch.selected)) is None:
        return {}
    return {batch.nominal: Tally(sums={_NAME: Collisions(np.sort(keys)[:_KEPT])})}


def conclude(run: Run) -> Finding:
    """A warning for each data set in which some events repeat."""
    warnings = []
    for name, parts in groups(run.config, run.config.named("data")).items():
        found = [run.tallies[p].sums[_NAME] for p in parts if _NAME in run.tallies[p].sums]
        keys = sum(found, Collisions(np.zeros(0, np.uint64))).keys
        if again := len(keys) - len(np.unique(keys)):
            warnings.append(
                f"{name}: {100 * again / len(keys):.2g}% of the selected events repeat the run and "
                "event number of another, and are counted more than once. Remove them with a cut, "
                "or give the files that overlap to `cascadespin run` as one sample."
            )
    return Finding("Repeated events", warnings=warnings, caveats=warnings)
