"""The scan's templates: simulated events, reweighted to every hypothesis that the tree allows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.protocol import Batch
from cascadespin.analysis._measurements.events.prediction import Varied
from cascadespin.analysis._measurements.verdict import partons
from cascadespin.analysis._measurements.verdict.spin_test_samples import Samples, kept_events
from cascadespin.events import flat
from cascadespin.inference import EventSample
from cascadespin.inference._sums.effective import effective_events
from cascadespin.model import Hypothesis, reweight

#: The name of the scan's events in a tally.
KEY = "scan"


def reweighted_events(batch: Batch) -> EventSample:
    """A chunk's events with a weighting for each hypothesis. Only solved events are evaluated."""
    config = batch.config
    targets = config._scanned
    factors = np.zeros((len(targets), len(batch.rows)))
    columns = batch.columns
    solved = np.flatnonzero(flat(ak.num(batch.solutions)))
    if len(solved) and "truth" in batch.source_events.fields:
        source = config.simulated_as(batch.sample)
        hypotheses = [config.with_setup_of(batch.sample, each) for each in targets.values()]
        events = batch.source_events[batch.rows[solved]]
        factors[:, solved] = reweight(events, source, hypotheses).factors
        columns |= partons.columns(batch, {_production(h): h for h in hypotheses})
    weights = batch.event_weights[batch.rows]
    return kept_events(batch, columns | dict(zip(targets, weights * factors, strict=True)))


def _production(hypothesis: Hypothesis) -> str:
    """The name that hypotheses share if their produced particles have the same spins."""
    return "scan of spin " + "+".join(f"{root.kind.spin:g}" for root in hypothesis.dynamics.roots)


def generated_sources(config: Config) -> dict[str, Any]:
    """The overrides that add one isotropic sample for each production, for the scan to reweight.

    An isotropic sample has no zeros in its density, so the weights have no heavy tails.
    """
    tables: dict[str, dict[str, Any]] = {}
    for hypothesis in config._scanned.values():
        name = _production(hypothesis)
        assert hypothesis.table
        tables.setdefault(name, hypothesis.table.model_dump(exclude_unset=True))
    # Only shapes are tested, so any cross-section will do.
    events = max(1, config.spin_test.scan_events // len(tables))
    entry = {"role": "phase_space", "events": events, "cross_section": 1}
    given = config.to_dict()
    return {
        "hypotheses": given.get("hypotheses", {}) | tables,
        "spin_test.scan_samples": list(tables),
        "samples": given.get("samples", {}) | {n: entry | {"hypothesis": n} for n in tables},
    }


def rate(samples: Samples, name: str) -> float:
    """A hypothesis's accepted events in 1/fb for a branching fraction of 1; NaN if unknown."""
    tallies = [samples.run.tallies[source] for source in samples.signals]
    best = max(tallies, key=lambda t: effective_events(t.event_samples[KEY].weightings[name]))
    accepted = best.event_samples[KEY].sums_of_weightings[name] / best.counts["sum_of_weights"]
    return 1000 * samples.run.config._scanned[name].cross_section * accepted


def templates(samples: Samples) -> dict[str, Varied[EventSample]]:
    """The template of each hypothesis: the events of all sources, with its weights.

    Each source's weights for a hypothesis are scaled to their effective number of events. That is
    the inverse-variance average of the sources, so one that suits a hypothesis badly counts little.
    """
    sources = [samples.varied(source) for source in samples.signals]

    def weighted(source: Varied[EventSample], name: str) -> Varied[EventSample]:
        own, nominal = source.nominal.weighted(name), source.nominal.weights

        def side(sample: EventSample) -> EventSample:
            if name in sample.weightings:
                return sample.weighted(name)
            # A variation of the nominal weights multiplies every hypothesis's weights alike.
            weights = own.weights * sample.weights / np.where(nominal != 0, nominal, np.inf)
            rate = weights.sum() / (own.weights.sum() or 1)
            return replace(own, weights=weights, sum_of_weights=own.sum_of_weights * rate)

        scale = effective_events(own.weights) / (own.sum_of_weights or 1)
        source = partons.added(source, _production(samples.run.config._scanned[name]))
        return source.map(side).scaled(scale if len(sources) > 1 else 1)

    names = samples.run.config._scanned
    return {name: samples.joined(weighted(source, name) for source in sources) for name in names}
