"""The spin test of a run: the verdicts, the events needed, and the exports."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.samples import folder_of
from cascadespin.analysis._config.spin_test import SpinTestTable
from cascadespin.analysis._measurements.base.checks import sample_checks
from cascadespin.analysis._measurements.base.findings import Finding, Headline, Listing, level_of
from cascadespin.analysis._measurements.base.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.verdict import partons, reach
from cascadespin.analysis._measurements.verdict import spin_test_report as report
from cascadespin.analysis._measurements.verdict.flavours import tag_counts
from cascadespin.analysis._measurements.verdict.spin_test_samples import (
    Samples,
    generated_as,
    kept_events,
    tested_observables,
)
from cascadespin.analysis._measurements.verdict.trials import (
    Templates,
    Trial,
    data_sets,
    refused,
    trials,
    with_data,
)
from cascadespin.errors import InputError
from cascadespin.inference import (
    Distribution,
    Measurement,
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


def check(config: Config) -> None:
    """Refuse names that the rest of the config does not have."""
    config.spin_test.check(config.tested, config.samples, config.catalogue)


def fill(batch: Batch) -> dict[Weighting, Tally]:
    """The unbinned events, kept once for all their weightings."""
    config, entry = batch.config, batch.config.sample(batch.sample)
    is_tested = len(config.tested) > 1 and batch.sample in config.tested
    if batch.varied and len(config.tested) < 2 and not config.spin_test.scan:
        return {}
    columns = batch.columns
    if is_tested and entry.generated and not batch.varied:
        columns |= partons.columns(batch, {"": generated_as(config, batch.sample)})
    sample = kept_events(batch, columns)
    return {batch.nominal: Tally(counts=tag_counts(batch), event_samples={"reconstructed": sample})}


def conclude(run: Run) -> Finding:
    """Test every data set against the hypotheses, if there are two or more."""
    config, hypotheses, table = run.config, run.config.tested, run.config.spin_test
    if len(hypotheses) < 2:
        asked = (table.backgrounds or table.template_statistics) and not table.scan
        warning = "No spin test was made: it needs two samples with the role 'hypothesis'."
        return Finding(_TITLE, warnings=[warning] if asked else [])
    samples, observables = Samples(run, hypotheses), tested_observables(config)
    templates = {name: partons.added(samples.varied(name), "") for name in hypotheses}
    needed = {"asymmetries": _needed_by_asymmetries(run.tallies, hypotheses)}
    angles = [name for name in observables if config.catalogue[name].is_angle]
    try:
        if not observables:
            raise InputError("The tree has no observable. Add one to [observables].")
        profiled = table.template_statistics
        tried = trials(samples, templates, SpinTest, angles=angles, template_statistics=profiled)
    except InputError as reason:
        unknown = {"preferred": None, "p_values": dict.fromkeys(hypotheses), "notes": [str(reason)]}
        tested = itertools.chain(*data_sets(run, hypotheses).values())
        summary = {
            "samples": {name: {"spin_test": unknown} for name in tested},
            "events_needed": _needed_summary(needed | {"likelihood": _UNKNOWN}),
        }
        warnings = [f"No spin test was made. {reason}"]
        return Finding(
            _TITLE, summary, [], warnings, headline=refused(run, hypotheses, str(reason))
        )
    first, verdicts = tried[0], {t.name: t.test.verdict(t.events) for t in tried if t.parts}
    observed = {name: v.histogram for name, v in verdicts.items() if v.histogram.total > 0}
    exports = [trial for trial in tried if trial.name in observed]
    alike = {trial.name: observed[trial.name] for trial in exports if trial.test is first.test}
    power, shapes = _power(run, first, templates, needed), _expected_shapes(first, hypotheses)
    score = report.discriminant_picture(config, shapes | alike, first.level, main=bool(alike))
    return replace(
        with_data(
            replace(power, pictures=[score, *power.pictures]),
            tried,
            lambda trial: _of_data(config, trial, verdicts[trial.name]),
        ),
        histograms={
            f"{name}/spin_discriminant": binned.hist
            for name, binned in {**first.test.templates, **observed}.items()
        },
        files=lambda: {
            f"histfactory/{folder_of(trial.name)}/{name}.json": _workspace(
                config, trial, name, templates
            )
            for trial in exports or [replace(first, name="expected", parts=[])]
            for name in hypotheses
        },
    )


def _power(
    run: Run, trial: Trial[SpinTest], templates: Templates, needed: dict[str, Measurement]
) -> Finding:
    """What the templates say without data: the events and the luminosity needed."""
    config, test = run.config, trial.test
    scans = {report.ALL: (scan := test.separation())}
    needed = needed | {"likelihood": scan.events_needed}
    if test.angles_only:
        scans[report.ANGLES] = test.angles_only.separation()
        needed["angles_only"] = scans[report.ANGLES].events_needed
    rates = _rates(run, trial, templates)
    everyone = range(len(config.tested))
    reaches = {
        name: reach.Reach(test._power.between([index], everyone), rates.get(name))
        for index, name in enumerate(config.tested)
    }
    labelled = {config.labels[name]: found for name, found in reaches.items()}
    separation = {
        "observables": test.observables,
        "events": scan.events,
        "probability": scan.probability,
        "significance": scan.significance,
        "events_per_inverse_fb": rates,
        "reach": {name: found.to_dict() for name, found in reaches.items()},
    }
    level = level_of(config, config.tested[0], run.tallies[config.tested[0]])
    checks = [*sample_checks(run, None, config.tested), *test._checks]
    tables = [report.needed_table(needed, rates, level), reach.table(labelled, level, main=False)]
    if luminosity := config.spin_test.projection or config.weights.luminosity:
        events = {name: rate * luminosity for name, rate in rates.items()}
        found = [(name, n, test._power.significance(n)) for name, n in events.items()]
        separation["at_luminosity"] = {h: {"events": n, "significance": z} for h, n, z in found}
        rows = [[name, f"{n:.0f}", f"{z:.1f}"] for name, n, z in found]
        header = ["At the rate of", "Accepted events", "Separation [sigma]"]
        if rows:
            tables.append(Listing(f"Expected with {luminosity:g}/fb, at {level}", header, rows))
    is_answer = not trial.parts
    pictures = [report.probability_picture(scans, level, main=is_answer and not rates)]
    parts = {report.ALL: test, report.ANGLES: test.angles_only}.items()
    by_test = {k: reach.Reach(t._power.between(everyone, everyone)) for k, t in parts if t}
    caption = (
        f"The expected exclusion of the wrong hypothesis, at {level}. It grows as the square root "
        "of the events, until systematic errors and the templates' size stop it."
    )
    pictures.append(reach.picture("spin_separation_events", caption, by_test, main=False))
    if rates:
        fractions = report.joined(f"{config.samples[n].branching_fraction:g} ({n})" for n in rates)
        caption += f" The branching fractions are {fractions}."
        rated = {f"If {label} is true": found for label, found in labelled.items() if found.rate}
        pictures.insert(
            0, reach.picture("spin_separation_luminosity", caption, rated, main=is_answer)
        )
    text = report.needed_sentence(config, needed)
    if math.isfinite(scan.events_needed.value):
        text += f" {reach.sentence(labelled)}"
        is_whole = {config.samples[name].branching_fraction for name in rates} == {1}
        if is_whole and not config.weights.luminosity:
            text += " That is for a branching fraction of 1."
    return Finding(
        _TITLE,
        {"events_needed": _needed_summary(needed), "separation": separation},
        notes=[_NOTE.format(", ".join(test.observables))],
        tables=tables,
        pictures=pictures,
        headline=Headline(text, level, pictures[0].name, checks=checks),
    )


def _of_data(config: Config, trial: Trial[SpinTest], verdict: Verdict) -> Finding:
    name, level = trial.name, trial.level
    verdict = replace(verdict, notes=(*trial.notes, *verdict.notes))._under(trial.checks)
    text = report.verdict_sentence(config, name, verdict)
    return Finding(
        _TITLE,
        {"spin_test": verdict.to_dict() | ({} if trial.parts == [name] else {"group": name})},
        warnings=verdict.notes,
        tables=[*report.verdict_tables(name, verdict, level, config.spin_test.pseudo_experiments)],
        headline=Headline(text, level, "spin_discriminant", rank=20, checks=verdict.checks),
    )


def _expected_shapes(trial: Trial[SpinTest], names: list[str]) -> dict[str, Distribution]:
    """The score's distribution under each hypothesis, with the backgrounds in their shares."""
    binned = trial.test.templates
    others = [binned[name].normalised(b.fraction) for name, b in trial.backgrounds.items()]
    return {name: sum(others, binned[name].normalised(trial.purity)) for name in names}


def _workspace(config: Config, trial: Trial[SpinTest], name: str, templates: Templates) -> str:
    """A workspace, in which the signal has its predicted yield if the run is normalised."""
    absolute = [b for b in trial.backgrounds.values() if b.absolute]
    from_files = not config.samples[config.source_of(name)].generated
    normalised = config.weights.luminosity or (absolute and from_files)
    signal = templates[name].nominal.sum_of_weights if normalised else None
    events = signal / trial.purity if signal else _EXPECTED_EVENTS
    if absolute:
        events = absolute[0].sample.sum_of_weights / absolute[0].fraction
    data = trial.events if trial.parts else events
    return json.dumps(trial.test.workspace(name, data, signal=signal))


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


def _rates(run: Run, trial: Trial[SpinTest], templates: Templates) -> dict[str, float]:
    """Accepted events in 1/fb with their background, for each hypothesis of known cross-section."""
    config, rates = run.config, {}
    given = sum(b.fraction for b in trial.backgrounds.values() if not b.absolute)
    predicted = [b for b in trial.backgrounds.values() if b.absolute]
    for name, varied in templates.items():
        sample, template = config.samples[name], varied.nominal
        if luminosity := config.weights.luminosity:
            events = template.sum_of_weights + sum(b.sample.sum_of_weights for b in predicted)
            rates[name] = events / luminosity / (1 - given)
            continue
        picobarns = sample.cross_section
        if picobarns is None and sample.generated:
            picobarns, _ = run.generator(name).cross_section
        if picobarns and picobarns > 0 and (read := run.tallies[name].counts["sum_of_weights"]) > 0:
            acceptance = template.sum_of_weights / read
            rates[name] = 1000 * picobarns * sample.branching_fraction * acceptance / trial.purity
    return rates
