"""From merged tallies to predictions: reweighted samples, normalisation and further variations."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.generated import GeneratedSource
from cascadespin.analysis._execution.samples import SampleInput
from cascadespin.analysis._execution.weights.sums_of_weights import doubts, sum_of_weights
from cascadespin.analysis._execution.weights.weightings import check_size
from cascadespin.analysis._measurements.base.findings import Finding, Listing
from cascadespin.analysis._measurements.base.protocol import Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.errors import ConfigError
from cascadespin.inference import EventSample

_FEMTOBARNS_IN_A_PICOBARN = 1000


class Normalisation(NamedTuple):
    """The factor on a sample's weights, ``scale x cross-section x luminosity / sum of weights``.

    The last three are None for a sample whose weights stand as they are.
    """

    factor: float
    cross_section: float | None = None  # pb, times the branching fraction
    sum_of_weights: float | None = None
    sum_from: str | None = None


def normalisations(
    config: Config, merged: Mapping[str, Tally], inputs: Mapping[str, SampleInput]
) -> dict[str, Normalisation]:
    """That of each sample in `merged`, and of those that are reweighted from them."""
    found = {}
    for name, sample in config.samples.items():
        if (source := config.source_of(name)) not in merged:
            continue
        own = config.samples[source]
        scale = sample.scale * (own.scale if sample.reweight else 1)
        holder = sample if sample.cross_section else own
        picobarns, luminosity = holder.cross_section, config.weights.luminosity
        if luminosity and picobarns is None and own.generated:
            picobarns, _ = GeneratedSource.of(config, source).generator.cross_section
            if math.isnan(picobarns):
                raise ConfigError(
                    f"{config.origin}: the hypothesis of {source!r} fixes no cross-section, so it "
                    f"cannot be scaled to the luminosity. Set samples.{source}.cross_section."
                )
        if not (luminosity and picobarns and merged[source].events) or own.collision_data:
            found[name] = Normalisation(scale)
            continue
        total, origin = sum_of_weights(config, source, merged[source], inputs.get(source))
        picobarns *= holder.branching_fraction
        factor = scale * _FEMTOBARNS_IN_A_PICOBARN * picobarns * luminosity / total
        found[name] = Normalisation(factor, picobarns, total, origin)
    return found


def predictions(
    config: Config, merged: Mapping[str, Tally], factors: Mapping[str, Normalisation]
) -> dict[str, Tally]:
    """A normalised tally for each sample of `factors`, with all its variations."""
    for name, found in factors.items():
        total = merged[config.source_of(name)].counts["sum_of_weights"]
        check_size(abs(found.factor), f"The factor on the weights of the sample {name!r}")
        check_size(abs(found.factor * total), f"The sum of weights of the sample {name!r}")
    tallies = {
        name: _own(name, config.source_of(name), merged[config.source_of(name)]).scaled(n.factor)
        for name, n in factors.items()
    }
    finished = {}
    for name, tally in tallies.items():
        sides = dict(tally.variations)
        for key, variation in config.variations_of(name).items():
            if rate := variation.rate:
                nominal = tally.varied("")
                sides |= {
                    f"{key}/up": nominal.scaled(1 + rate),
                    f"{key}/down": nominal.scaled(1 - rate),
                }
            for side, other in variation.alternatives.get(name, ()):
                if other in tallies:
                    sides[f"{key}/{side}"] = tallies[other].varied("")
        counts = tally.counts | {"normalisation": factors[name].factor}
        finished[name] = replace(tally, variations=sides, counts=counts)
    return finished


def _own(name: str, owner: str, source: Tally) -> Tally:
    """The part of the `owner`'s tally that is the sample `name`: itself, or a reweighted one."""
    tally = source if name == owner else source.reweighted[name]
    variations = dict(tally.variations)
    for key, side in variations.items():
        if (repeated := source.variations[key]).statuses:  # it has events of its own
            variations[key] = _own(name, owner, replace(repeated, reweighted={name: side}))
    shared = {
        k: s
        for k, s in source.event_samples.items()
        if name == owner or k not in tally.event_samples
    }
    return replace(
        tally,
        cutflow=source.cutflow,
        statuses=source.statuses,
        levels=source.levels,
        counts=source.counts | tally.counts,
        event_samples=tally.event_samples
        | {k: _columns(s, name, owner) for k, s in shared.items()},
        variations=variations,
        reweighted={},
    )


def _columns(events: EventSample, name: str, owner: str) -> EventSample:
    """The events under the weights of the sample `name`, with only its own variations beside."""
    prefix = Weighting(name).column(owner)
    own = {
        key.removeprefix(prefix): key
        for key in events.weightings
        if key != prefix and key.startswith(prefix) and ":" not in key.removeprefix(prefix)
    }
    return replace(
        events.weighted(prefix) if prefix else events,
        weightings={new: events.weightings[old] for new, old in own.items()},
        sums_of_weightings={new: events.sums_of_weightings[old] for new, old in own.items()},
    )


def normalisation_finding(
    config: Config,
    factors: Mapping[str, Normalisation],
    tallies: Mapping[str, Tally],
    inputs: Mapping[str, SampleInput],
) -> Finding:
    """How each sample was normalised, if any was."""
    luminosity = config.weights.luminosity
    caveats = [
        f"{name}: {text}"
        for name in factors
        if config.is_normalised(name)
        and not config.samples[name].generated
        and tallies[name].events
        for text in doubts(config, name, tallies[name], inputs.get(name))
    ]
    warnings = list(caveats)
    for name, found in factors.items():
        sample = config.samples[name]
        predicts = (
            sample.role in {"signal", "background", "variation"} and not sample.collision_data
        )
        if luminosity and predicts and not sample.cross_section and not found.cross_section:
            warnings.append(
                f"{name} has no cross_section, so its weights are taken as they stand, and not "
                "scaled to the luminosity."
            )
        if not luminosity and (sample.sum_of_weights or (predicts and sample.cross_section)):
            warnings.append(
                f"{name} is not scaled to its cross-section, as there is no weights.luminosity."
            )
        if luminosity and sample.sum_of_weights and not config.is_normalised(name):
            warnings.append(
                f"{name}: its sum_of_weights is not used, as it is scaled to no cross_section."
            )
    shown = {name: n for name, n in factors.items() if n.cross_section or n.factor != 1}
    rows = [
        [name, *(f"{x:.6g}" if isinstance(x, int | float) else x or "" for x in found)]
        for name, found in shown.items()
    ]
    header = ["Sample", "Factor", "Cross-section [pb]", "Sum of weights", "Taken from"]
    caption = "The factor on each sample's weights" + (
        f", for {luminosity:g}/fb" if luminosity else ""
    )
    return Finding(
        "Normalisation",
        summary={"samples": {name: {"normalisation": n._asdict()} for name, n in shown.items()}},
        warnings=warnings,
        caveats=caveats,
        tables=[Listing(caption, header, rows)] if rows else [],
    )
