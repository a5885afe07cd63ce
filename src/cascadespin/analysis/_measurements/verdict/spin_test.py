"""The spin test of a run: the verdicts, the events needed, and the exports."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.spin_test import SpinTestTable
from cascadespin.analysis._measurements.base.findings import Finding, Headline, Listing, level_of
from cascadespin.analysis._measurements.base.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.verdict import spin_test_report as report
from cascadespin.analysis._measurements.verdict.spin_test_samples import (
    Model,
    Samples,
    kept_events,
    level_mismatch,
    tested_observables,
)
from cascadespin.errors import InputError
from cascadespin.inference import (
    Distribution,
    EventSample,
    Measurement,
    Separation,
    SpinTest,
    Verdict,
    events_needed_by_asymmetries,
)

TABLE = SpinTestTable
_TITLE = "Spin test"
_NOTE = (
    "A likelihood ratio of the shapes of {}. Masses and transverse momenta depend on the spectrum, "
    "the parton densities and the scales, so the result from the angles alone stands beside it."
)
_ASYMMETRIES = ("A_prod", "A_jj")
#: The events in the workspaces of a run without data, unless a prediction gives their number.
_EXPECTED_EVENTS = 1000
_UNKNOWN = Measurement(math.nan, math.nan)


class _Test(NamedTuple):
    test: SpinTest
    model: Model


def check(config: Config) -> None:
    """Refuse names that the rest of the config does not have."""
    config.spin_test.check(config.tested, config.samples, config.catalogue)


def fill(batch: Batch) -> dict[Weighting, Tally]:
    """The unbinned events, kept once for all their weightings."""
    sample = kept_events(batch, batch.columns)
    return {batch.nominal: Tally(event_samples={"reconstructed": sample})}


def conclude(run: Run) -> Finding:
    """Test every data set against the hypotheses, if there are two or more."""
    config, hypotheses, table = run.config, run.config.tested, run.config.spin_test
    if len(hypotheses) < 2:
        asked = (table.backgrounds or table.template_statistics) and not table.scan
        warning = "No spin test was made: it needs two samples with the role 'hypothesis'."
        return Finding(_TITLE, warnings=[warning] if asked else [])
    samples = Samples(run, hypotheses)
    data, signals = samples.data(), {name: samples.varied(name) for name in hypotheses}
    # A predicted background is another fraction of each data set, so each has a test of its own.
    own = len(samples.background_names) > len(table.backgrounds)
    models = {name: sample.sum_of_weights if own else None for name, sample in data.items()}
    built = cache(lambda observed: _built(config, samples.model(signals, observed)))
    needed = {"asymmetries": _needed_by_asymmetries(run.tallies, hypotheses)}
    try:
        tests = {name: built(observed) for name, observed in models.items()} or {"": built(None)}
    except InputError as reason:  # samples too small for a test must not cost the other results
        unknown = {"preferred": None, "p_values": dict.fromkeys(hypotheses), "notes": [str(reason)]}
        tested = itertools.chain(*samples.data_names.values())
        summary = {
            "samples": {name: {"spin_test": unknown} for name in tested},
            "events_needed": _needed_summary(needed | {"likelihood": _UNKNOWN}),
        }
        return Finding(_TITLE, summary, warnings=[f"No spin test was made. {reason}"])

    power = _power(run, next(iter(tests.values())), needed)
    warnings = [
        f"Spin test: {w}"
        for w in dict.fromkeys(w for t in tests.values() for w in t.model.warnings)
    ]
    first, *others = references = [*hypotheses, *samples.background_names]
    if mismatch := level_mismatch(run.tallies, first, others):
        warnings.append(f"Templates of the spin test: {mismatch}")
    verdicts = {}
    for name, parts in samples.data_names.items():
        verdict = tests[name].test.verdict(data[name])
        mismatch = level_mismatch(run.tallies, parts[0], references)
        verdicts[name] = replace(verdict, notes=(mismatch, *verdict.notes)) if mismatch else verdict
    return _with_verdicts(run, power, samples.data_names, verdicts, warnings, tests, data)


def _built(config: Config, model: Model) -> _Test:
    table = config.spin_test
    if not (observables := tested_observables(config)):
        raise InputError("The tree has no observable. Add one to [observables].")
    test = SpinTest(
        model.templates,
        angles=[name for name in observables if config.catalogue[name].is_angle],
        backgrounds=model.backgrounds,
        variations=model.variations,
        template_statistics=table.template_statistics,
        pseudo_experiments=table.pseudo_experiments,
        seed=config.run.seed,
    )
    return _Test(test, model)


def _power(run: Run, built: _Test, needed: dict[str, Measurement]) -> Finding:
    """What the templates say without data: the events and the luminosity needed."""
    config, (test, model) = run.config, built
    scans = {report.ALL: (scan := test.separation())}
    needed = needed | {"likelihood": scan.events_needed}
    if test.angles_only:
        scans[report.ANGLES] = test.angles_only.separation()
        needed["angles_only"] = scans[report.ANGLES].events_needed
    rates = _rates(run, model)
    separation = {
        "observables": test.observables,
        "events": scan.events,
        "probability": scan.probability,
        "significance": scan.significance,
        "events_per_inverse_fb": rates,
    }
    level = level_of(config, config.tested[0], run.tallies[config.tested[0]])
    tables = [report.needed_table(needed, rates, level)]
    if luminosity := config.spin_test.projection or config.weights.luminosity:
        expected = {name: _expected(scan, rate * luminosity) for name, rate in rates.items()}
        separation["at_luminosity"] = expected
        rows = [[h, f"{e['events']:.0f}", f"{e['significance']:.1f}"] for h, e in expected.items()]
        header = ["At the rate of", "Accepted events", "Separation [sigma], at least"]
        tables += (
            [Listing(f"Expected with {luminosity:g}/fb, at {level}", header, rows)] if rows else []
        )
    return Finding(
        _TITLE,
        {"events_needed": _needed_summary(needed), "separation": separation},
        notes=[_NOTE.format(", ".join(test.observables))],
        tables=tables,
        pictures=list(report.separation_pictures(config, scans, rates, level)),
        headline=Headline(report.needed_sentence(config, needed), level),
    )


def _with_verdicts(
    run: Run,
    power: Finding,
    parts: Mapping[str, list[str]],
    verdicts: Mapping[str, Verdict],
    warnings: list[str],
    tests: Mapping[str, _Test],
    data: Mapping[str, EventSample],
) -> Finding:
    """The finding with the data's verdicts in front, and with the score and the workspaces."""
    config, headlines = run.config, []
    entries: dict[str, Any] = {}
    tables: list[Listing] = []
    assert power.headline
    general = list(warnings)
    for name, verdict in verdicts.items():
        entry = verdict.to_dict() | ({} if parts[name] == [name] else {"group": name})
        entries |= {part: {"spin_test": entry} for part in parts[name]}
        notes = [f"Spin test of {name}: {note}" for note in verdict.notes]
        warnings += notes
        level = level_of(config, parts[name][0], run.tallies[parts[name][0]])
        tables += report.verdict_tables(name, verdict, level, config.spin_test.pseudo_experiments)
        text = report.verdict_sentence(config, name, verdict)
        headlines.append(Headline(text, level, "spin_discriminant", general + notes, rank=20))
    headlines.append(power.headline._replace(warnings=general))

    first = next(iter(tests.values()))
    observed = {name: v.histogram for name, v in verdicts.items() if v.histogram.total > 0}
    alike = {name: binned for name, binned in observed.items() if tests[name] is first}
    shown = _expected_shapes(first) | alike
    exports = {name: (tests[name], data.get(name)) for name in observed}
    exports = exports or {"expected": (first, None)}
    return replace(
        power,
        summary={"samples": entries, **power.summary},
        warnings=warnings,
        tables=[*tables, *power.tables],
        pictures=[
            report.discriminant_picture(config, shown, power.headline.level, main=bool(alike)),
            *power.pictures,
        ],
        histograms={
            f"{name}/spin_discriminant": binned.hist
            for name, binned in {**first.test.templates, **observed}.items()
        },
        files={
            f"histfactory/{name}/{hypothesis}.json": _workspace(config, test, hypothesis, events)
            for name, (test, events) in exports.items()
            for hypothesis in config.tested
        },
        headline=headlines[0],
    )


def _expected_shapes(built: _Test) -> dict[str, Distribution]:
    """The score's distribution under each hypothesis, with the backgrounds in their shares."""
    templates, backgrounds = built.test.templates, built.model.backgrounds
    others = [templates[name].normalised(b.fraction) for name, b in backgrounds.items()]
    purity = 1 - sum(background.fraction for background in backgrounds.values())
    return {name: sum(others, templates[name].normalised(purity)) for name in built.model.templates}


def _workspace(config: Config, built: _Test, hypothesis: str, data: EventSample | None) -> str:
    """A workspace, in which the signal has its predicted yield if the run is normalised."""
    test, model = built
    absolute = [b for b in model.backgrounds.values() if b.absolute]
    from_files = not config.samples[config.source_of(hypothesis)].generated
    normalised = config.weights.luminosity or (absolute and from_files)
    signal = model.templates[hypothesis].sum_of_weights if normalised else None
    events: float = _EXPECTED_EVENTS
    if absolute:
        events = absolute[0].sample.sum_of_weights / absolute[0].fraction
    elif signal:
        events = signal / (
            1 - sum(background.fraction for background in model.backgrounds.values())
        )
    return json.dumps(test.workspace(hypothesis, data or events, signal=signal))


def _needed_by_asymmetries(tallies: Mapping[str, Tally], hypotheses: list[str]) -> Measurement:
    """The paper's number, for the two closest hypotheses; undefined unless the tree is a pair."""
    moments = [tallies[name].moments["reconstructed"] for name in hypotheses]
    names = [name for name in _ASYMMETRIES if name in moments[0].names]
    expected = [[m.mean(name) for name in names] for m in moments]
    if not expected[0] or not all(math.isfinite(a.error) for row in expected for a in row):
        return _UNKNOWN
    pairs = itertools.starmap(events_needed_by_asymmetries, itertools.combinations(expected, 2))
    return max(pairs, key=lambda events: events.value)


def _needed_summary(needed: Mapping[str, Measurement]) -> dict[str, Any]:
    errors = {key: events.error for key, events in needed.items()}
    return {**{key: events.value for key, events in needed.items()}, "errors": errors}


def _rates(run: Run, model: Model) -> dict[str, float]:
    """Accepted events in 1/fb with their background, for each hypothesis of known cross-section."""
    config, rates = run.config, {}
    given = sum(b.fraction for b in model.backgrounds.values() if not b.absolute)
    predicted = [b for b in model.backgrounds.values() if b.absolute]
    for name, template in model.templates.items():
        sample = config.samples[name]
        if luminosity := config.weights.luminosity:
            events = template.sum_of_weights + sum(b.sample.sum_of_weights for b in predicted)
            rates[name] = events / luminosity / (1 - given)
            continue
        picobarns = sample.cross_section
        if picobarns is None and sample.generated:
            picobarns, _ = run.generator(name).cross_section
        if picobarns and picobarns > 0 and (read := run.tallies[name].counts["sum_of_weights"]) > 0:
            acceptance = template.sum_of_weights / read
            purity = 1 - given - sum(b.fraction for b in predicted)
            rates[name] = 1000 * picobarns * sample.branching_fraction * acceptance / purity
    return rates


def _expected(scan: Separation, events: float) -> dict[str, float]:
    """The separation with so many events; beyond the end of the scan, that at its end."""
    roots, significances = np.sqrt([0, *scan.events]), [0, *scan.significance]
    return {"events": events, "significance": np.interp(events**0.5, roots, significances)}
