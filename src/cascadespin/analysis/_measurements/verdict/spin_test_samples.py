"""The events that a run's spin test and scan are built from: data, templates and backgrounds."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from cascadespin._random import content_keys
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.protocol import Batch, Run
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.events.prediction import Varied, groups
from cascadespin.events import Floats
from cascadespin.inference import Background, EventSample, Variation
from cascadespin.inference._spin_test.hypotheses import MIN_BACKGROUND_EVENTS
from cascadespin.inference._sums.effective import effective_events

#: The order in which kinds usually tell hypotheses apart. The rest follow.
_STRONGEST = ("other_pt", "production", "pt", "rapidity", "helicity", "opening", "spin", "mass")
_MOST_BY_DEFAULT = 24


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


def unbinned(config: Config, tally: Tally) -> EventSample:
    """A sample's events with the tested observables."""
    return _tested(config, tally.event_samples["reconstructed"])


def _tested(config: Config, sample: EventSample) -> EventSample:
    """Only the tested observables. Each labelling of like particles counts as a solution."""
    observables = [config.catalogue[name] for name in tested_observables(config)]
    copies = math.lcm(*(len(observable.columns) for observable in observables))
    columns = [
        sample.names.index(observable.columns[copy % len(observable.columns)])
        for copy in range(copies)
        for observable in observables
    ]
    return replace(
        sample,
        names=tuple(observable.name for observable in observables),
        counts=sample.counts * copies,
        values=sample.values[:, columns].reshape(len(sample.values) * copies, len(observables)),
        shares=np.repeat(sample.shares / copies, copies),
    )


class Model(NamedTuple):
    """What `SpinTest` and `SpinScan` take, with any warnings about it."""

    templates: dict[str, EventSample]
    backgrounds: dict[str, Background]
    variations: dict[str, Variation]
    warnings: list[str]


class Samples:
    """A run's samples in the form that the tests take.

    Parameters
    ----------
    run : Run
    signals : sequence of str
        The samples from which the templates are made.
    key : str
        The name under which their tallies keep the events.
    """

    def __init__(self, run: Run, signals: Sequence[str], key: str = "reconstructed") -> None:
        self._run, self._config, self._signals, self._key = run, run.config, signals, key
        self._converted: dict[int, tuple[EventSample, EventSample]] = {}
        self._left_out: dict[str, str] = {}
        given = self._config.spin_test.backgrounds
        others = (name for name in self._config.named("background") if name not in given)
        self._predicted = [name for name in others if name not in signals]
        self.background_names = [*given, *self._predicted]

    @cached_property
    def data_names(self) -> dict[str, list[str]]:
        """The data samples, by group: those of one group are parts of one data set."""
        used = {*self._signals, *self._config.spin_test.backgrounds}
        return groups(self._config, (n for n in self._config.named("data") if n not in used))

    def data(self) -> dict[str, EventSample]:
        """The events of each data set."""
        return {
            name: reduce(operator.add, (self._events(p, self._run.tallies[p]) for p in parts))
            for name, parts in self.data_names.items()
        }

    def varied(self, name: str) -> Varied[EventSample]:
        """A sample's events, nominal and under every systematic variation."""
        tally = self._run.tallies[name]
        sides = tally.sides
        key = self._key if name in self._signals else "reconstructed"
        for variation, both in list(sides.items()):
            if not all(key in side.event_samples for side in both.values()):
                self._left_out[variation] = name
                del sides[variation]
        return Varied(tally, sides).map(lambda side: self._events(name, side))

    def model(self, signals: Mapping[str, Varied[EventSample]], observed: float | None) -> Model:
        """These templates with the backgrounds, for data with so many accepted events.

        Without data, the signal is taken to be the mean of the templates' sums of weights.
        """
        parts, warnings = dict(signals), []
        backgrounds = {}
        for name, given in self._config.spin_test.backgrounds.items():
            parts[name] = self.varied(name)
            backgrounds[name] = Background(parts[name].nominal, given.fraction, given.error)
        predicted = sum(part.nominal.sum_of_weights for part in self._absolute.values())
        room = 1 - sum(background.fraction for background in backgrounds.values())
        if observed is None:
            signal = np.mean([part.nominal.sum_of_weights for part in signals.values()])
            observed = float(signal + predicted) / room
        if not all(map(_usable, self._absolute.values())):
            warnings.append(
                f"The backgrounds are left out: they have fewer than {MIN_BACKGROUND_EVENTS} "
                "effective events with a solution. Simulate more."
            )
        elif self._absolute and predicted >= room * observed:
            warnings.append(
                f"The backgrounds {', '.join(self._absolute)} are left out: they predict "
                f"{predicted:.4g} events, which leaves no signal among {observed:.4g}. Normalise "
                "them, or give their fractions in [spin_test.backgrounds]."
            )
        else:
            parts |= self._absolute
            for name, part in self._absolute.items():
                backgrounds[name] = Background.predicted(part.nominal, observed)
        warnings += [
            f"The variation {variation} of {name} is left out: its samples are not reweighted."
            for variation, name in self._left_out.items()
        ]
        variations = {}
        for name in dict.fromkeys(name for part in parts.values() for name in part.variations):
            sides = {key: part.variations.get(name, {}) for key, part in parts.items()}
            up, down = ({k: s[side] for k, s in sides.items() if side in s} for side in _SIDES)
            variations[name] = Variation(up, down)
        return Model(
            {name: parts[name].nominal for name in signals}, backgrounds, variations, warnings
        )

    @cached_property
    def _absolute(self) -> dict[str, Varied[EventSample]]:
        """The backgrounds whose weights are their prediction, by group.

        One that is too small or too negative to be a template of its own joins the largest.
        """
        by_group = groups(self._config, self._predicted)
        found = {key: joined_events([*map(self.varied, names)]) for key, names in by_group.items()}
        found = {key: part for key, part in found.items() if len(part.nominal)}
        largest = max(found, key=lambda key: found[key].nominal.sum_of_weights, default="")
        if small := [key for key, part in found.items() if key != largest and not _usable(part)]:
            together = [largest, *small]
            found[" + ".join(together)] = joined_events([found.pop(key) for key in together])
        return found

    def _events(self, name: str, tally: Tally) -> EventSample:
        """The tested observables. Weightings of the same events keep sharing their arrays."""
        sample = tally.event_samples[self._key if name in self._signals else "reconstructed"]
        if (
            id(sample.values) not in self._converted
        ):  # the original is kept, so its id stays its own
            self._converted[id(sample.values)] = sample, _tested(self._config, sample)
        _, done = self._converted[id(sample.values)]
        return replace(
            sample, names=done.names, counts=done.counts, values=done.values, shares=done.shares
        )


_SIDES = ("up", "down")


def _usable(background: Varied[EventSample]) -> bool:
    return effective_events(background.nominal.weights) >= MIN_BACKGROUND_EVENTS


def joined_events(parts: Sequence[Varied[EventSample]]) -> Varied[EventSample]:
    """Several samples as one. A variation of the weights alone still shares the nominal events."""
    if len(parts) == 1:
        return parts[0]
    keys = {
        (name, side): None for p in parts for name, sides in p.variations.items() for side in sides
    }
    varied = {k: [p.variations.get(k[0], {}).get(k[1], p.nominal) for p in parts] for k in keys}
    columns = {
        key: "/".join(key)
        for key, samples in varied.items()
        if all(s.values is p.nominal.values for s, p in zip(samples, parts, strict=True))
    }
    total = reduce(
        operator.add,
        (
            _with_columns(part.nominal, {name: varied[key][i] for key, name in columns.items()})
            for i, part in enumerate(parts)
        ),
    )
    variations: dict[str, dict[str, EventSample]] = {}
    for key, samples in varied.items():
        sample = total.weighted(columns[key]) if key in columns else reduce(operator.add, samples)
        variations.setdefault(key[0], {})[key[1]] = sample
    return Varied(total, variations)


def _with_columns(sample: EventSample, others: Mapping[str, EventSample]) -> EventSample:
    """A sample with the weights of other samples of the same events as further weightings."""
    return replace(
        sample,
        weightings=sample.weightings | {name: other.weights for name, other in others.items()},
        sums_of_weightings=sample.sums_of_weightings
        | {name: other.sum_of_weights for name, other in others.items()},
    )


def sample_overrides(config: Config, changes: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The whole ``[samples]`` table, changed. Dotted keys would split a name with a dot."""
    tables = config.to_dict().get("samples", {})
    return {
        "samples": {n: {**tables.get(n, {}), **changes.get(n, {})} for n in {**tables, **changes}}
    }


def level_mismatch(tallies: Mapping[str, Tally], sample: str, references: Iterable[str]) -> str:
    """What is wrong if a sample is compared with others of another level of simulation, or ""."""

    def level(name: str) -> str:
        levels = sorted(key for key, count in tallies[name].levels.items() if count)
        text = " and ".join("partons" if k == "parton" else f"{k}-level events" for k in levels)
        if text and tallies[name].smeared:
            return f"smeared {text}"
        return "unsmeared partons" if text == "partons" else text

    unlike = [name for name in references if level(name) not in {level(sample), ""}]
    if not (unlike and level(sample)):
        return ""
    exact = {level(sample), level(unlike[0])} == {"smeared partons", "unsmeared partons"}
    remedy = "Smear both (--smear), or neither." if exact else "Give samples simulated alike."
    return (
        f"Different levels of simulation: {sample} holds {level(sample)}, but is compared with "
        f"{level(unlike[0])} ({', '.join(unlike)}). That can fake or hide a spin. {remedy}"
    )
