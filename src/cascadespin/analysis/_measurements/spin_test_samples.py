"""The events that a run's spin test is built from: its observables, and varied templates."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.protocol import Run
from cascadespin.analysis._measurements.tally import Tally
from cascadespin.inference import EventSample, Variation

#: The order in which kinds usually tell hypotheses apart. The rest follow.
_STRONGEST = ("other_pt", "production", "pt", "helicity", "opening", "spin", "mass")
_MOST_BY_DEFAULT = 24


def tested_observables(config: Config) -> list[str]:
    """The config's choice, or else all observables but those that repeat another for one charge."""
    if config.spin_test.observables:
        return list(dict.fromkeys(config.spin_test.observables))

    def rank(name: str) -> int:
        kind = config.catalogue[name].kind
        return -1 if name == "pair_mass" else (*_STRONGEST, kind).index(kind)

    names = [name for name, o in config.catalogue.items() if not o.terms[0].charge]
    return sorted(names, key=rank)[:_MOST_BY_DEFAULT]


def unbinned(config: Config, tally: Tally) -> EventSample:
    """A sample's tested observables. Each labelling of like particles counts as a solution."""
    sample = tally.event_samples["reconstructed"]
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
        values=sample.values[:, columns].reshape(-1, len(observables)),
        shares=np.repeat(sample.shares / copies, copies),
    )


def variations(run: Run, hypotheses: Sequence[str]) -> dict[str, Variation]:
    """The shape variations that the config asks for. Most process the templates again."""
    config, found = run.config, {}
    for name, samples, *sides in _changes(run, hypotheses):
        found[name] = [run.process(samples, overrides) for overrides in sides]
    for name, given in config.spin_test.systematics.samples.items():
        found[name] = [
            {k: run.tallies[s] for k, s in side.items()} for side in (given.up, given.down)
        ]
    return {
        name: Variation(*({key: unbinned(config, t) for key, t in side.items()} for side in sides))
        for name, sides in found.items()
    }


_Change = tuple[str, Sequence[str], Mapping[str, Any], Mapping[str, Any]]


def _changes(run: Run, hypotheses: Sequence[str]) -> Iterator[_Change]:
    """Each variation's name, its samples, and the config's overrides for up and for down.

    A mass changes in the generator only: the data would be reconstructed with the config's
    masses, whatever the true ones are.
    """
    config = run.config
    systematics = config.spin_test.systematics
    samples = [*hypotheses, *config.spin_test.backgrounds]

    def scaled(factor: float) -> dict[str, Any]:
        changed = {n: {"jet_scale": config.samples[n].jet_scale * factor} for n in samples}
        return _overrides(config, changed)

    def generated(shifts: Mapping[str, float], side: int, factor: float = 1) -> dict[str, Any]:
        changed = {}
        for name in hypotheses:
            settings = run.generator(name).settings
            settings["scale_factor"] *= factor**side
            for entry, shift in shifts.items():
                settings["masses"][entry] = settings["masses"].get(entry, 0) + side * shift
            changed[name] = {"settings": settings}
        return _overrides(config, changed)

    if error := systematics.jet_scale:
        yield "jet_scale", samples, scaled(1 + error), scaled(1 - error)
    if (factor := systematics.scale_factor) != 1:
        yield "scale_factor", hypotheses, generated({}, 1, factor), generated({}, -1, factor)
    masses = systematics.masses or {}
    if masses is True:
        masses = {f"mass_{k}": {k: mass.error} for k, mass in config.masses.items() if mass.error}
    for name, shifts in masses.items():
        yield name, hypotheses, generated(shifts, 1), generated(shifts, -1)


def _overrides(config: Config, changes: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The whole ``[samples]`` table, changed. Dotted keys would split a name with a dot."""
    tables = config.to_dict()["samples"]
    return {"samples": {name: {**table, **changes.get(name, {})} for name, table in tables.items()}}


def level_mismatch(
    config: Config, tallies: Mapping[str, Tally], sample: str, references: Sequence[str]
) -> str:
    """What is wrong if a sample is compared with others of another level of simulation, or ""."""

    def level(name: str) -> str:
        levels = sorted(key for key, count in tallies[name].levels.items() if count)
        text = " and ".join("partons" if k == "parton" else f"{k}-level events" for k in levels)
        if text and config.smears(name):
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
