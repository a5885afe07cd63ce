"""The histograms of a run: as filled, less each phase-space sample, and as figures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.findings import Finding, Picture
from cascadespin.analysis._measurements.protocol import Batch, Run
from cascadespin.analysis._measurements.tally import Tally
from cascadespin.inference import Distribution, fit_polynomial

NORMALISED = "Entries, normalised to 10,000"
# So many of the observables that are drawn also get a figure of their truth.
_WITH_TRUTH = 4


class _Panel(NamedTuple):
    """What one pair of axes shows, by sample or by (sample, subtracted sample)."""

    shown: Mapping[Any, Distribution]
    ylabel: str
    title: str
    fitted: bool = False


def fill(batch: Batch) -> Tally:
    """A histogram of every observable, as reconstructed and in truth."""

    def filled(values: Mapping[str, ak.Array], weights: ak.Array) -> dict[str, Distribution]:
        return {
            name: Distribution.fill(observable.axis, *observable.entries(values, weights))
            for name, observable in batch.config.catalogue.items()
        }

    true = filled(*batch.truth) if batch.truth else {}
    return Tally(distributions=filled(batch.values, batch.weights), truth_distributions=true)


def conclude(run: Run) -> Finding:
    """The histograms of every sample and observable, and the figures of those to be drawn."""
    config, tallies = run.config, run.tallies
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
    own = {sample: config.phase_space_of(sample) for sample in tallies}
    shown = {
        (sample, phase_space): difference
        for (sample, phase_space), difference in differences.items()
        if config.samples[sample].role != "phase_space"
        and (own[sample] == phase_space or (sample, own[sample]) not in differences)
    }
    reconstructed = _Panel(found, NORMALISED, "Reconstructed")
    if shown:
        # Up to spin 1, a helicity angle's distribution is a parabola.
        fitted = config.catalogue[name].kind == "helicity" and all(
            len(d.errors) > 3 and d.errors.all() for d in shown.values()
        )
        title = "Phase space subtracted" + (", with fitted parabolas" if fitted else "")
        subtracted = _Panel(shown, "Difference", title, fitted)
        caption = f"{name}, before and after subtracting phase space."
        yield Picture(name, caption, partial(_draw, config, reconstructed, subtracted))
    elif found:
        yield Picture(name, f"{name}, as reconstructed.", partial(_draw, config, reconstructed))
    if found and true and with_truth:
        truth = _Panel(true, NORMALISED, "Truth, before cuts")
        caption = f"{name}, in truth and as reconstructed."
        yield Picture(f"{name}_truth", caption, partial(_draw, config, truth, reconstructed))


def _draw(config: Config, *panels: _Panel) -> Any:
    from cascadespin import plotting

    labels = config.labels

    def labelled(key: str | tuple[str, str]) -> str | tuple[str, str]:
        return labels[key] if isinstance(key, str) else (labels[key[0]], labels[key[1]])

    def panel(shown: Mapping[Any, Distribution], ylabel: str, title: str, fitted: bool) -> Any:
        named = {labelled(key): distribution for key, distribution in shown.items()}
        curves = {key: _parabola(d) for key, d in named.items() if fitted}
        return plotting.Panel(named, ylabel=ylabel, title=title, curves=curves)

    return plotting.histograms(*(panel(*given) for given in panels), samples=list(labels.values()))


def _parabola(distribution: Distribution) -> tuple[Any, Any]:
    edges = distribution.axis.edges
    x = np.linspace(edges[0], edges[-1], 100)
    return x, fit_polynomial(distribution, 2)(x)
