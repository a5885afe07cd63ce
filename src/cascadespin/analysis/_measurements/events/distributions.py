"""The histograms of a run: as filled, subtracted, and against the prediction."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.names import PREDICTION
from cascadespin.analysis._measurements.base.charts import Histograms, Stack
from cascadespin.analysis._measurements.base.findings import Finding, Picture
from cascadespin.analysis._measurements.base.protocol import Batch, Filled, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.events import overlays, prediction
from cascadespin.analysis._measurements.events.prediction import Varied
from cascadespin.inference import Distribution
from cascadespin.inference._sums.budget import BACKGROUND, STATISTICAL, Budget
from cascadespin.inference._sums.distribution import Overlap, binned_events


class Estimate(NamedTuple):
    """A histogram with its total covariance, and the errors of its bins by source."""

    distribution: Distribution
    budget: Budget

    @classmethod
    def of(cls, varied: Varied[Distribution], **parts: Distribution) -> Estimate:
        """`parts` are the sources of its statistical error, if it has more than one."""
        nominal, shifts = varied.nominal, varied.shifts(lambda d: d.flow_values)
        parts = parts or {STATISTICAL: nominal}
        total = Budget(nominal.flow_values, {"": nominal.flow_covariance}, shifts).covariance
        inside = {name: change[1:-1] for name, change in shifts.items()}
        budget = Budget(nominal.values, {name: d.covariance for name, d in parts.items()}, inside)
        return cls(Distribution(nominal.axis, nominal.flow_values, total), budget)

    def entry(self) -> dict[str, Any]:
        """The form for the summary."""
        errors = self.budget.breakdown | {"total": self.budget.errors}
        return {
            "edges": self.distribution.axis.edges,
            "values": self.budget.values,
            "errors": errors,
        }


def fill(batch: Batch) -> dict[Weighting, Tally]:
    """A histogram of every observable, as reconstructed and in truth, under every weighting."""
    config = batch.config
    tallies = {weighting: Tally() for weighting in batch.weightings}
    table = batch.weights_of(batch.rows)
    exact = [] if batch.varied else batch.exact
    isotropic = config.named("phase_space")
    shared = [pair for pair in itertools.permutations(exact, 2) if pair[1].sample in isotropic]
    for name, axis, values, shares in _entries(batch):
        terms = binned_events(axis, values, shares)
        for weighting, sums in table.sums(terms, exact).items():
            tallies[weighting].distributions[name] = Distribution(axis, *sums)
        for one, other in shared:
            overlap = Overlap.fill(terms, table[one], table[other])
            tallies[one].overlaps[f"{other.sample}/{name}"] = overlap
    if batch.true_values:
        ones = ak.ones_like(next(iter(batch.true_values.values())))
        whole = batch.weights_of(exact=True)
        for name, observable in config.catalogue.items():
            filled = Distribution.fill_many(
                observable.axis, *observable.entries(batch.true_values, ones), whole
            )
            for weighting, distribution in filled.items():
                tallies[weighting].truth_distributions[name] = distribution
    return tallies


def _entries(batch: Batch) -> Iterator[tuple[str, Any, Any, Any]]:
    """Each histogram's name, axis, values and shares: those of solutions, then of event means."""
    catalogue = batch.config.catalogue
    for name, observable in catalogue.items():
        yield name, observable.axis, *observable.entries(batch.values, batch.solutions["weight"])
    for name, observable in catalogue.items():
        keys = [f"mean_{column}" for column in observable.columns]
        if all(key in batch.means for key in keys):
            label = f"Event mean of {observable.axis.label}"
            axis = replace(observable, name=f"mean_{name}", label=label, unit="").axis
            means = ak.from_regular(np.stack([batch.means[key] for key in keys], axis=1))
            yield axis.name, axis, means, 1 / len(keys)


def names(run: Filled) -> list[str]:
    """The histograms that every sample has."""
    first, *others = (tally.distributions for tally in run.tallies.values())
    return [name for name in first if all(name in other for other in others)]


def signals(run: Run, name: str) -> dict[str, Estimate]:
    """One histogram of each data sample that has a background, less that background."""
    get, found = _getter(name), {}
    for sample in run.config.named("data"):
        if rest := prediction.background(run, sample, get):
            whole = Varied.of(run, sample, get)
            parts = {STATISTICAL: whole.nominal, BACKGROUND: rest.nominal}
            found[sample] = Estimate.of(whole + rest.scaled(-1), **parts)
    return found


def conclude(run: Run) -> Finding:
    """The histograms of every sample and observable, with their figures."""
    config, tallies = run.config, run.tallies
    histograms: dict[str, Distribution] = {}
    for sample, tally in tallies.items():
        histograms |= {f"{sample}/{k}": d for k, d in tally.distributions.items()}
        histograms |= {f"{sample}/{k}_truth": d for k, d in tally.truth_distributions.items()}
    shown = prediction.groups(config, (n for n in tallies if config.samples[n].role != "variation"))
    filled, truth, drawn, stacks, pictures = {}, {}, {}, {}, []
    exported, budgets = {}, {}
    summary: dict[str, Any] = {"samples": {sample: {} for sample in tallies}}
    for name in names(run):
        filled[name] = {group: _sum(run, members, name) for group, members in shown.items()}
        truth[name] = {
            s: d for s in shown if s in tallies and (d := tallies[s].truth_distributions.get(name))
        }
        differences = _differences(run, name)
        histograms |= {f"{s}/{name}_minus_{ps}": d for (s, ps), d in differences.items()}
        drawn[name] = _drawn(config, differences)
        for sample, signal in (less := signals(run, name)).items():
            histograms[f"{sample}/{name}_minus_background"] = signal.distribution
            summary["samples"][sample].setdefault("less_background", {})[name] = signal.entry()
        if less:
            chart = Histograms(
                {s: e.distribution for s, e in less.items()},
                "Events / {bin}",
                "Background subtracted",
            )
            caption = (
                f"{name} of the signal alone: the data less the backgrounds, with total errors."
            )
            pictures.append(Picture(f"{name}_less_background", caption, chart))
        estimates = {f"{sample} less background": signal for sample, signal in less.items()}
        if config.predicted:
            total = Estimate.of(prediction.summed(run, config.predicted, _getter(name)))
            histograms.setdefault(f"{PREDICTION}/{name}", total.distribution)
            entries = summary.setdefault(PREDICTION, {}).setdefault("distributions", {})
            entries[name] = total.entry()
            stacks[name] = _stack(run, name, total.distribution)
            estimates["total prediction"] = total
        exported[name] = {sample: tally.distributions[name] for sample, tally in tallies.items()}
        exported[name] |= {key: estimate.distribution for key, estimate in estimates.items()}
        budgets[name] = {key: estimate.budget for key, estimate in estimates.items()}
    return Finding(
        "Distributions",
        summary,
        histograms={name: distribution.hist for name, distribution in histograms.items()},
        pictures=[*overlays.observable_pictures(config, filled, truth, drawn, stacks), *pictures],
        hepdata=lambda: {"tables": exported, "budgets": budgets},
    )


def _getter(name: str) -> Callable[[Tally], Distribution]:
    return lambda tally: tally.distributions[name]


def _sum(run: Run, samples: list[str], name: str) -> Distribution:
    first, *others = (run.tallies[sample].distributions[name] for sample in samples)
    return sum(others, first)


def _stack(run: Run, name: str, band: Distribution) -> Stack:
    config = run.config
    # The signal goes on top.
    order = sorted(config.predicted, key=lambda sample: config.samples[sample].role == "signal")
    layers = {
        k: _sum(run, members, name) for k, members in prediction.groups(config, order).items()
    }
    for label, members in prediction.groups(config, config.named("data")).items():
        return Stack(layers, _sum(run, members, name), band, data_name=label)
    return Stack(layers, band=band)


def _differences(run: Run, name: str) -> dict[tuple[str, str], Distribution]:
    """Each sample less each phase-space sample, where both have entries to normalise."""
    config, found = run.config, {}
    if not config.named("phase_space"):
        return {}
    samples = [sample for sample in run.tallies if config.samples[sample].role != "variation"]
    shapes = {sample: prediction.less_background(run, sample, _getter(name)) for sample in samples}
    shapes = {sample: shape for sample, shape in shapes.items() if shape.nominal.total > 0}
    for sample, phase_space in itertools.permutations(shapes, 2):
        if config.samples[phase_space].role == "phase_space":
            one, other = shapes[sample], shapes[phase_space]
            overlap = run.tallies[sample].overlaps.get(f"{phase_space}/{name}")
            nominal = one.nominal.subtracted(other.nominal, overlap=overlap)
            varied = one.combined(other, _bare_difference)
            found[sample, phase_space] = Estimate.of(
                Varied(nominal, varied.variations)
            ).distribution
    return found


def _bare_difference(one: Distribution, other: Distribution) -> Distribution:
    """The values of a subtraction. A variation that empties a histogram gives NaN."""
    shapes = [d.without_errors().scaled(10_000 / (d.total or np.nan)) for d in (one, other)]
    return shapes[0] - shapes[1]


def _drawn(
    config: Config, differences: Mapping[tuple[str, str], Distribution]
) -> dict[tuple[str, str], Distribution]:
    """The differences to draw. A sample with a phase-space sample of its own gets that one only."""
    own = {sample: config.phase_space_of(sample) for sample, _ in differences}
    return {
        (sample, phase_space): difference
        for (sample, phase_space), difference in differences.items()
        if config.samples[sample].role not in {"phase_space", "background"}
        and (own[sample] == phase_space or (sample, own[sample]) not in differences)
    }
