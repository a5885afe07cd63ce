"""The histograms of a run: as filled, less each phase-space sample, and as figures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from cascadespin.analysis.config import Config
from cascadespin.analysis.findings import Finding, Picture
from cascadespin.analysis.tally import Tally
from cascadespin.inference import Distribution

NORMALISED = "Entries, normalised to 10,000"
# So many of the observables that are drawn also get a figure of their truth.
_WITH_TRUTH = 4


def distributions(config: Config, tallies: Mapping[str, Tally]) -> Finding:
    """The histograms of every sample and observable, and the figures of those to be drawn."""
    histograms: dict[str, Any] = {}
    for sample, tally in tallies.items():
        histograms |= {f"{sample}/{k}": d.hist for k, d in tally.distributions.items()}
        histograms |= {f"{sample}/{k}_truth": d.hist for k, d in tally.truth_distributions.items()}
    differences = {name: _differences(config, tallies, name) for name in config.catalogue}
    for name, by_pair in differences.items():
        histograms |= {f"{s}/{name}_minus_{ps}": d.hist for (s, ps), d in by_pair.items()}
    drawn = config.catalogue if config.plots.observables is None else config.plots.observables
    pictures = [
        picture
        for rank, name in enumerate(dict.fromkeys(drawn))
        for picture in _pictures(config, tallies, name, differences[name], rank < _WITH_TRUTH)
    ]
    return Finding("Distributions", histograms=histograms, pictures=pictures)


def _differences(
    config: Config, tallies: Mapping[str, Tally], name: str
) -> dict[tuple[str, str], Distribution]:
    """Each sample less each phase-space sample, where both have entries to normalise."""
    filled = _normalised({sample: tally.distributions[name] for sample, tally in tallies.items()})
    return {
        (sample, phase_space): filled[sample] - filled[phase_space]
        for sample in filled
        for phase_space in config.named("phase_space")
        if phase_space in filled and phase_space != sample
    }


def _normalised(filled: Mapping[str, Distribution | None]) -> dict[str, Distribution]:
    return {sample: d.normalised() for sample, d in filled.items() if d and d.total > 0}


def _pictures(
    config: Config,
    tallies: Mapping[str, Tally],
    name: str,
    differences: Mapping[tuple[str, str], Distribution],
    with_truth: bool,
) -> Iterator[Picture]:
    found = _normalised({sample: tally.distributions[name] for sample, tally in tallies.items()})
    true = _normalised({sample: t.truth_distributions.get(name) for sample, t in tallies.items()})
    # A sample that has a phase-space sample of its own is drawn less that one only.
    shown = {
        (sample, phase_space): difference
        for (sample, phase_space), difference in differences.items()
        if config.samples[sample].role != "phase_space"
        and (phase_space == f"{sample}_ps" or (sample, f"{sample}_ps") not in differences)
    }
    reconstructed = (found, NORMALISED, "Reconstructed")
    if shown:
        subtracted = (shown, "Difference", "Phase space subtracted")
        caption = f"{name}, before and after subtracting phase space."
        yield Picture(name, caption, partial(_draw, config, reconstructed, subtracted))
    elif found:
        yield Picture(name, f"{name}, as reconstructed.", partial(_draw, config, reconstructed))
    if found and true and with_truth:
        truth = (true, NORMALISED, "Truth, before cuts")
        caption = f"{name}, in truth and as reconstructed."
        yield Picture(f"{name}_truth", caption, partial(_draw, config, truth, reconstructed))


def _draw(config: Config, *panels: tuple[Mapping[Any, Distribution], str, str]) -> Any:
    from cascadespin import plotting

    labels = config.labels

    def labelled(key: str | tuple[str, str]) -> str | tuple[str, str]:
        return labels[key] if isinstance(key, str) else (labels[key[0]], labels[key[1]])

    return plotting.histograms(
        *(
            plotting.Panel({labelled(k): d for k, d in shown.items()}, ylabel=ylabel, title=title)
            for shown, ylabel, title in panels
        ),
        samples=list(labels.values()),
    )
