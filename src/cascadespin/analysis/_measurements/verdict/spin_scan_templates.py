"""The scan's templates: simulated events, reweighted to every hypothesis that the tree allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.protocol import Batch
from cascadespin.analysis._measurements.events.prediction import Varied
from cascadespin.analysis._measurements.verdict.spin_test_samples import (
    Samples,
    joined_events,
    kept_events,
    sample_overrides,
)
from cascadespin.events import flat
from cascadespin.inference import EventSample
from cascadespin.inference._sums.effective import effective_events
from cascadespin.model import PHASE_SPACE, Hypothesis, reweight

#: The name of the scan's events in a tally.
KEY = "scan"
#: The generator's settings that the hypotheses take from the sample that is reweighted.
_SHARED = ("masses", "scale_factor", "energy")


def candidates(config: Config) -> dict[str, Hypothesis]:
    """Every hypothesis of the scan, under the name of its template."""
    groups = config.spin_test.allowed(config.topology)
    return {f"scan {i}.{j}": h for i, group in enumerate(groups) for j, h in enumerate(group)}


def reweighted_events(batch: Batch) -> EventSample:
    """A chunk's events with a weighting for each hypothesis. Only solved events are evaluated."""
    config, sample = batch.config, batch.config.samples[batch.sample]
    targets = candidates(config)
    factors = np.zeros((len(targets), len(batch.rows)))
    solved = np.flatnonzero(flat(ak.num(batch.solutions)))
    if len(solved) and "truth" in batch.source_events.fields:
        source: Hypothesis | str = PHASE_SPACE
        shared = {}
        if (name := sample.hypothesis or sample.process) and name != PHASE_SPACE:
            source = config.hypothesis(name).with_settings(sample.settings)
            source = source.isotropic() if sample.role == "phase_space" else source
            shared = {k: v for k, v in source.changes.items() if k.split(".")[0] in _SHARED}
        hypotheses = [hypothesis.with_settings(shared) for hypothesis in targets.values()]
        events = batch.source_events[batch.rows[solved]]
        factors[:, solved] = reweight(events, source, hypotheses).factors
    weights = batch.event_weights[batch.rows]
    return kept_events(batch, batch.columns | dict(zip(targets, weights * factors, strict=True)))


def generated_sources(config: Config) -> dict[str, Any]:
    """The overrides that add one isotropic sample for each production, for the scan to reweight.

    An isotropic sample has no zeros in its density, so the weights have no heavy tails.
    """
    tables: dict[str, dict[str, Any]] = {}
    for hypothesis in candidates(config).values():
        heads = [root.kind.spin for root in hypothesis.dynamics.roots]
        name = f"scan of spin {'+'.join(f'{spin:g}' for spin in heads)}"
        assert hypothesis.table
        tables.setdefault(name, hypothesis.table.model_dump(exclude_unset=True))
    # Only shapes are tested, so any cross-section will do.
    events = max(1, config.spin_test.scan_events // len(tables))
    entry = {"role": "phase_space", "events": events, "cross_section": 1}
    return {
        "hypotheses": config.to_dict().get("hypotheses", {}) | tables,
        "spin_test.scan_samples": list(tables),
        **sample_overrides(config, {name: entry | {"hypothesis": name} for name in tables}),
    }


def templates(
    samples: Samples, sources: Sequence[str], names: Sequence[str]
) -> dict[str, Varied[EventSample]]:
    """The template of each hypothesis: the events of all `sources`, with its weights.

    Each source's weights for a hypothesis are scaled to their effective number of events. That is
    the inverse-variance average of the sources, so one that suits a hypothesis badly counts little.
    """
    parts = [samples.varied(source) for source in sources]
    if len(parts) > 1:
        parts = [_balanced(part, names) for part in parts]
    whole = joined_events(parts)

    def weighted(sample: EventSample, name: str) -> EventSample:
        if name in sample.weightings:
            return sample.weighted(name)
        # A variation of the nominal weights multiplies every hypothesis's weights alike.
        own, nominal = whole.nominal.weighted(name), whole.nominal.weights
        weights = own.weights * sample.weights / np.where(nominal != 0, nominal, np.inf)
        rate = weights.sum() / (own.weights.sum() or 1)
        return replace(own, weights=weights, sum_of_weights=own.sum_of_weights * rate)

    return {name: whole.map(lambda sample, name=name: weighted(sample, name)) for name in names}  # type: ignore[misc]


def _balanced(source: Varied[EventSample], names: Sequence[str]) -> Varied[EventSample]:
    columns = source.nominal.weightings
    scales = {name: effective_events(columns[name]) / (columns[name].sum() or 1) for name in names}

    def scaled(sample: EventSample) -> EventSample:
        kept = [name for name in names if name in sample.weightings]
        return replace(
            sample,
            weightings={name: scales[name] * sample.weightings[name] for name in kept},
            sums_of_weightings={
                name: scales[name] * sample.sums_of_weightings[name] for name in kept
            },
        )

    return source.map(scaled)
