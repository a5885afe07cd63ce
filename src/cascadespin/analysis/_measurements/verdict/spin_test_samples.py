"""The events that a run's spin test and scan are built from: data, templates and backgrounds."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from cascadespin._random import content_keys
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.protocol import Batch, Run
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.events.prediction import Varied
from cascadespin.events import Floats
from cascadespin.inference import EventSample
from cascadespin.inference._spin_test.features import once
from cascadespin.model import Hypothesis

#: The order in which kinds usually tell hypotheses apart. The rest follow.
_STRONGEST = ("other_pt", "production", "pt", "rapidity", "helicity", "opening", "spin", "mass")
_MOST_BY_DEFAULT = 24
#: The events stored of a sample that can be generated again, if no test needs them.
_UNUSED = 1000


def tested_observables(config: Config) -> list[str]:
    """The config's choice, or else all observables but those that repeat another for one charge."""
    if config.spin_test.observables:
        return list(dict.fromkeys(config.spin_test.observables))

    def rank(name: str) -> int:
        kind = config.catalogue[name].kind
        return -1 if name == "pair_mass" else (*_STRONGEST, kind).index(kind)

    names = [name for name, o in config.catalogue.items() if not o.terms[0].charge]
    if config.run.default_detectors == "gaussian":  # a config of format 1 keeps its results
        names = [name for name in names if name != "pair_rapidity" or name in config.observables]
    return sorted(names, key=rank)[:_MOST_BY_DEFAULT]


def kept_events(batch: Batch, weightings: Mapping[str, Floats]) -> EventSample:
    """The unbinned observables of a bounded number of a chunk's events.

    The best assignment is often wrong, so the test averages over all the likely ones.
    """
    return EventSample.fill(
        *batch.candidates,
        batch.event_weights[batch.rows],
        # Smearing and variations leave the source alone, so an event keeps its key and its fold.
        keys=content_keys(batch.source_events, batch.config.run.seed)[batch.rows],
        # Where an event has dozens of solutions, fewer events fit into the same memory.
        limit=25_000 if batch.config.method.many_solutions else 100_000,
        weightings=weightings,
    )


def generated_as(config: Config, name: str) -> Hypothesis:
    """The hypothesis of a generated sample, with that sample's settings."""
    sample = config.samples[name]
    return config.hypothesis(sample.process or str(sample.hypothesis)).with_settings(
        sample.settings
    )


def to_store(config: Config, name: str, tally: Tally) -> Tally:
    """A tally as a result folder holds it: a generated sample that no test has used is thinned."""
    if len(config.tested) > 1 or config.spin_test.scan or not config.sample(name).generated:
        return tally
    few = {k: s + replace(s[:0], limit=_UNUSED) for k, s in tally.event_samples.items()}
    return replace(tally, event_samples=few)


def unbinned(config: Config, tally: Tally) -> EventSample:
    """A sample's events with the tested observables."""
    sample = tally.event_samples["reconstructed"]
    return replace(sample, **_tested(config, sample))


def _tested(config: Config, sample: EventSample) -> dict[str, Any]:
    """The fields of the tested observables. Each labelling of like particles is a solution."""
    observables = [config.catalogue[name] for name in tested_observables(config)]
    copies = math.lcm(*(len(observable.columns) for observable in observables))
    columns = [
        sample.names.index(observable.columns[copy % len(observable.columns)])
        for copy in range(copies)
        for observable in observables
    ]
    return {
        "names": tuple(observable.name for observable in observables),
        "counts": sample.counts * copies,
        "values": sample.values[:, columns].reshape(len(sample.values) * copies, len(observables)),
        "shares": np.repeat(sample.shares / copies, copies),
    }


class Samples:
    """A run's samples with their tested observables. Weightings of the same events share arrays.

    Parameters
    ----------
    run : Run
    signals : sequence of str
        The samples from which the templates are made.
    key : str
        The name under which their tallies keep the events.
    """

    def __init__(self, run: Run, signals: Sequence[str], key: str = "reconstructed") -> None:
        self.run = run
        self.signals = signals
        self._key = key
        self.warnings: list[str] = []
        self._tested, self._stacked = once(partial(_tested, run.config)), once(_stacked)

    def data(self, parts: Iterable[str]) -> EventSample:
        """The events of one data set."""
        found = [unbinned(self.run.config, self.run.tallies[part]) for part in parts]
        return reduce(operator.add, found) if found else EventSample.fill({"none": []})

    def varied(self, name: str) -> Varied[EventSample]:
        """A sample's events, nominal and under every systematic variation."""
        tally, key = self.run.tallies[name], self._key if name in self.signals else "reconstructed"
        sides = {}
        for variation, both in tally.sides.items():
            if all(key in side.event_samples for side in both.values()):
                sides[variation] = both
            else:
                self.warnings.append(
                    f"The variation {variation} of {name} is left out: its samples are not "
                    "reweighted."
                )
        kept = Varied(tally, sides).map(lambda side: side.event_samples[key])
        return kept.map(lambda sample: replace(sample, **self._tested(sample)))

    def joined(self, parts: Iterable[Varied[EventSample]]) -> Varied[EventSample]:
        """Several samples as one. A subsample's weights grow to stand for all of its events."""

        def both(*two: EventSample) -> EventSample:
            weights = np.concatenate([s.weights * s.events / max(len(s), 1) for s in two])
            total = sum(sample.sum_of_weights for sample in two)
            return replace(self._stacked(*two), weights=weights, sum_of_weights=total)

        return reduce(lambda one, other: one.combined(other, both), parts)


def _stacked(*samples: EventSample) -> EventSample:
    fields = ("keys", "weights", "counts", "values", "shares")
    arrays: Any = {key: np.concatenate([getattr(s, key) for s in samples]) for key in fields}
    return replace(samples[0], events=len(arrays["keys"]), weightings={}, **arrays)
