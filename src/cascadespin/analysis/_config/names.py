"""Names that a run refuses, because they are unknown or would overwrite part of its result.

Loading a config does not ask this: samples may be added later, and a stored result must open.
"""

from __future__ import annotations

from collections.abc import Iterator

from cascadespin.analysis._config.config import Config
from cascadespin.detector._detector import Uncertainties
from cascadespin.errors import ConfigError, suggest
from cascadespin.inference._sums.budget import BACKGROUND, SIMULATION, STATISTICAL

#: Under this name, the sum of the signal and the backgrounds stands beside the samples.
PREDICTION = "prediction"


def check_run(config: Config, samples: set[str]) -> None:
    """Refuse the first such name. `samples` are all that the config had before files were given."""
    for fault in (*_unknown(config, samples), *_taken(config)):
        raise ConfigError(f"{config.origin}: {fault}")


def _unknown(config: Config, samples: set[str]) -> Iterator[str]:
    known = samples | {sample.group for sample in config.samples.values() if sample.group}
    for key, variation in config.weights.variations.items():
        sides = [name for pair in variation.alternatives.values() for _, name in pair if name]
        for name in (*(variation.samples or ()), *variation.alternatives, *sides):
            if name not in (allowed := known if variation.samples else samples):
                hint = suggest(name, sorted(allowed))
                yield f"weights.variations.{key}: there is no sample {name!r}. {hint}"
        for name in () if variation.templates_only else sides:
            if name in config.samples and config.samples[name].role != "variation":
                yield (
                    f"weights.variations.{key}: {name!r} stands in for another sample, so it must "
                    'not be counted by itself. Give it role = "variation".'
                )


def _taken(config: Config) -> Iterator[str]:
    given, groups = config.weights.variations, {s.group for s in config.samples.values() if s.group}
    sources = {STATISTICAL, BACKGROUND, SIMULATION, "total", "template statistics"}
    sources |= {f"detector_{name}" for name in Uncertainties.model_fields}
    for name in config.spin_test.backgrounds:
        sources |= {f"{name} fraction", f"{name}_normalisation"}
    for name in (name for name, variation in given.items() if variation.masses is True):
        sources |= {f"{name}_{entry}" for entry in config.masses}
    for name in given.keys() & sources:
        yield f"weights.variations.{name}: another source of error has that name. Choose another."
    if config.predicted:
        for name in {PREDICTION, "Prediction", "total prediction"} & {*config.samples, *groups}:
            yield f"{name!r} names the sum of signal and backgrounds. Rename the sample or group."
    observed = {config.samples[name].group for name in config.named("data")}
    for group in observed & groups & {config.samples[name].group for name in config.predicted}:
        yield f"the group {group!r} holds both data and part of its prediction. Rename one of them."
    endings = ["truth", "subtracted", "shapes", "legendre", "less_background", "minus_background"]
    endings += [f"minus_{name}" for name in config.named("phase_space")]
    derived = {f"{name}_{ending}" for name in config.catalogue for ending in endings}
    derived |= {"spin_discriminant", *(f"mean_{name}" for name in config.catalogue)}
    for name in derived & config.catalogue.keys():
        yield f"observables.{name}: the run makes a histogram of that name itself. Choose another."
