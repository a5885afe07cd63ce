"""The spin test of a run: the verdicts, the events needed, and the exports."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cascadespin._random import event_keys
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.findings import Finding, Headline, Listing, level_of
from cascadespin.analysis._measurements.protocol import Batch, Run
from cascadespin.analysis._measurements.spin_test_report import (
    ALL,
    ANGLES,
    discriminant_picture,
    needed_sentence,
    needed_table,
    separation_pictures,
    verdict_sentence,
    verdict_tables,
)
from cascadespin.analysis._measurements.spin_test_samples import (
    level_mismatch,
    tested_observables,
    unbinned,
    variations,
)
from cascadespin.analysis._measurements.tally import Tally
from cascadespin.errors import InputError
from cascadespin.inference import (
    Background,
    EventSample,
    Measurement,
    Separation,
    SpinTest,
    events_needed_by_asymmetries,
)

_TITLE = "Spin test"
_NOTE = (
    "A likelihood ratio of the shapes of {}. Masses and transverse momenta depend on the spectrum, "
    "the parton densities and the scales, so the result from the angles alone stands beside it."
)
_ASYMMETRIES = ("A_prod", "A_jj")
#: The events in the workspaces of a run without data.
_EXPECTED_EVENTS = 1000
_UNKNOWN = Measurement(math.nan, math.nan)


def fill(batch: Batch) -> Tally:
    """The unbinned observables of a bounded number of events."""
    # Where an event has dozens of solutions, fewer events fit into the same memory.
    limit = 25_000 if batch.config.method.many_solutions else 100_000
    sample = EventSample.fill(
        batch.values,
        batch.solutions["weight"],
        batch.event_weights[batch.rows],
        keys=event_keys(batch.selected, batch.config.run.seed),
        limit=limit,
    )
    return Tally(event_samples={"reconstructed": sample})


def conclude(run: Run) -> Finding:
    """Test every data sample against the hypotheses, if there are two or more."""
    config, tallies = run.config, run.tallies
    hypotheses = config.tested
    if len(hypotheses) < 2:
        asked = config.spin_test.backgrounds or "systematics" in config.spin_test.model_fields_set
        warning = "No spin test was made: it needs two samples with the role 'hypothesis'."
        return Finding(_TITLE, warnings=[warning] if asked else [])
    table = config.spin_test
    varied = [(*v.up.values(), *v.down.values()) for v in table.systematics.samples.values()]
    templates = {*hypotheses, *table.backgrounds, *itertools.chain(*varied)}
    data = {n: unbinned(config, tallies[n]) for n in config.named("data") if n not in templates}
    needed = {"asymmetries": _needed_by_asymmetries(tallies, hypotheses)}
    try:
        test = _built(run, hypotheses)
    except _NoTest as reason:
        unknown = {"preferred": None, "p_values": dict.fromkeys(hypotheses), "notes": [str(reason)]}
        summary = {
            "samples": {name: {"spin_test": unknown} for name in data},
            "events_needed": _needed_summary(needed | {"likelihood": _UNKNOWN}),
        }
        return Finding(_TITLE, summary, warnings=[f"No spin test was made. {reason}"])

    scans = {ALL: test.separation()}
    needed["likelihood"] = scans[ALL].events_needed
    if test.angles_only:
        scans[ANGLES] = test.angles_only.separation()
        needed["angles_only"] = scans[ANGLES].events_needed
    rates = _rates(run, hypotheses)
    verdicts = {name: test.verdict(sample) for name, sample in data.items()}
    warnings = list(_template_warnings(config, tallies, hypotheses))
    samples = {}
    for name, verdict in verdicts.items():
        mismatch = level_mismatch(config, tallies, name, [*hypotheses, *table.backgrounds])
        notes = [mismatch, *verdict.notes] if mismatch else verdict.notes
        samples[name] = {"spin_test": verdict.to_dict() | {"notes": notes}}
        warnings += [f"Spin test of {name}: {note}" for note in notes]

    observed = {name: data[name] for name, v in verdicts.items() if v.histogram.total > 0}
    binned = {**test.templates, **{name: verdicts[name].histogram for name in observed}}
    exported: Mapping[str, Any] = dict(observed) or {"expected": _EXPECTED_EVENTS}
    workspaces = {
        f"histfactory/{name}/{hypothesis}.json": json.dumps(test.workspace(hypothesis, events))
        for name, events in exported.items()
        for hypothesis in hypotheses
    }
    separation = {
        "observables": test.observables,
        "events": scans[ALL].events,
        "probability": scans[ALL].probability,
        "significance": scans[ALL].significance,
        "events_per_inverse_fb": rates,
    }
    level = level_of(config, hypotheses[0], tallies[hypotheses[0]])
    tables = [needed_table(needed, rates, level)]
    headline = Headline(needed_sentence(config, needed), level)
    for name, verdict in reversed(verdicts.items()):
        own = level_of(config, name, tallies[name])
        tables[:0] = verdict_tables(name, verdict, own, table.pseudo_experiments)
        headline = Headline(
            verdict_sentence(config, name, verdict), own, "spin_discriminant", warnings, 20
        )
    if table.luminosity:
        expected = {h: _expected(scans[ALL], rate * table.luminosity) for h, rate in rates.items()}
        separation["at_luminosity"] = expected
        rows = [[h, f"{e['events']:.0f}", f"{e['significance']:.1f}"] for h, e in expected.items()]
        header = ["At the rate of", "Accepted events", "Separation [sigma], at least"]
        tables.append(Listing(f"Expected with {table.luminosity:g}/fb", header, rows))
    return Finding(
        _TITLE,
        {"samples": samples, "events_needed": _needed_summary(needed), "separation": separation},
        notes=[_NOTE.format(", ".join(test.observables))],
        warnings=warnings,
        tables=tables,
        pictures=[
            discriminant_picture(config, binned, level, main=bool(observed)),
            *separation_pictures(config, scans, rates, level),
        ],
        headline=headline,
        histograms={f"{name}/spin_discriminant": d.hist for name, d in binned.items()},
        files=workspaces,
    )


class _NoTest(Exception):
    """The samples are too small for a test, which must not cost the run its other results."""


def _built(run: Run, hypotheses: list[str]) -> SpinTest:
    config, table = run.config, run.config.spin_test
    if not (observables := tested_observables(config)):
        raise _NoTest("The tree has no observable. Add one to [observables].")
    samples = {n: unbinned(config, run.tallies[n]) for n in [*hypotheses, *table.backgrounds]}
    shapes = variations(run, hypotheses)
    try:
        return SpinTest(
            {name: samples[name] for name in hypotheses},
            angles=[name for name in observables if config.catalogue[name].is_angle],
            backgrounds={
                name: Background(samples[name], entry.fraction, entry.error)
                for name, entry in table.backgrounds.items()
            },
            variations=shapes,
            template_statistics=table.systematics.template_statistics,
            pseudo_experiments=table.pseudo_experiments,
            seed=config.run.seed,
        )
    except InputError as error:
        raise _NoTest(error) from error


def _template_warnings(
    config: Config, tallies: Mapping[str, Tally], hypotheses: list[str]
) -> Iterator[str]:
    first, *others = *hypotheses, *config.spin_test.backgrounds
    if mismatch := level_mismatch(config, tallies, first, others):
        yield f"Templates of the spin test: {mismatch}"
    for name in config.named("background"):
        if name not in others:
            yield f"The spin test leaves out {name}. Give its fraction in [spin_test.backgrounds]."


def _needed_by_asymmetries(tallies: Mapping[str, Tally], hypotheses: list[str]) -> Measurement:
    """The paper's number, for the two closest hypotheses; undefined unless the tree is a pair."""
    moments = [tallies[name].moments["reconstructed"] for name in hypotheses]
    expected = [[m.mean(name) for name in _ASYMMETRIES if name in m.names] for m in moments]
    if not expected[0] or not all(math.isfinite(a.error) for row in expected for a in row):
        return _UNKNOWN
    pairs = itertools.starmap(events_needed_by_asymmetries, itertools.combinations(expected, 2))
    return max(pairs, key=lambda events: events.value)


def _needed_summary(needed: Mapping[str, Measurement]) -> dict[str, Any]:
    errors = {key: events.error for key, events in needed.items()}
    return {**{key: events.value for key, events in needed.items()}, "errors": errors}


def _rates(run: Run, hypotheses: list[str]) -> dict[str, float]:
    """Accepted events in 1/fb with their background, for each hypothesis of known cross-section."""
    config, tallies = run.config, run.tallies
    table, rates = config.spin_test, {}
    purity = 1 - sum(background.fraction for background in table.backgrounds.values())
    for name in hypotheses:
        sample = config.samples[name]
        picobarns = sample.cross_section
        if picobarns is None and sample.process:
            picobarns, _ = run.generator(name).cross_section
        if picobarns and (read := tallies[name].counts["sum_of_weights"]) > 0:
            accepted = tallies[name].event_samples["reconstructed"].sum_of_weights
            rates[name] = 1000 * picobarns * sample.branching_fraction * accepted / read / purity
    return rates


def _expected(scan: Separation, events: float) -> dict[str, float]:
    """The separation with so many events; beyond the end of the scan, that at its end."""
    roots, significances = np.sqrt([0, *scan.events]), [0, *scan.significance]
    return {"events": events, "significance": np.interp(events**0.5, roots, significances)}
