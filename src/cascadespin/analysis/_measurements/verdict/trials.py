"""The one driver of the spin test and the scan: each data set against templates and backgrounds."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np

from cascadespin.analysis._measurements.base.checks import sample_checks
from cascadespin.analysis._measurements.base.findings import Finding, Headline, level_of
from cascadespin.analysis._measurements.base.protocol import Run
from cascadespin.analysis._measurements.events.prediction import Varied, groups
from cascadespin.analysis._measurements.verdict import flavours
from cascadespin.analysis._measurements.verdict.spin_test_samples import Samples
from cascadespin.inference import Background, EventSample, SpinScan, SpinTest, Variation
from cascadespin.inference._checks import Check
from cascadespin.inference._spin_test.hypotheses import MIN_BACKGROUND_EVENTS
from cascadespin.inference._sums.effective import effective_events

Test = TypeVar("Test", bound=SpinTest | SpinScan)
Templates = Mapping[str, Varied[EventSample]]
_FORECAST = "forecast of the events needed"


@dataclass(frozen=True)
class Trial(Generic[Test]):
    """One data set with its test. A run without data has one trial, with no `parts`.

    `parts` are the samples of the data set. `warnings` concern the simulated samples, and `notes`
    the data. `checks` say whether the two can be compared, and `assumption` what the jets are.
    """

    name: str
    parts: list[str]
    events: EventSample
    level: str
    test: Test
    backgrounds: Mapping[str, Background]
    warnings: list[str]
    notes: list[str]
    checks: list[Check]
    assumption: str

    @property
    def purity(self) -> float:
        """The signal's expected share of the events."""
        return 1 - sum(background.fraction for background in self.backgrounds.values())


def data_sets(run: Run, signals: Sequence[str]) -> dict[str, list[str]]:
    """The data samples, by group: those of one group are parts of one data set."""
    used = {*signals, *run.config.spin_test.backgrounds}
    return groups(run.config, (name for name in run.config.named("data") if name not in used))


def trials(
    samples: Samples, templates: Templates, kind: Callable[..., Test], **options: Any
) -> list[Trial[Test]]:
    """A test of this `kind` for each data set. Samples that are too small raise an `InputError`."""
    run, config = samples.run, samples.run.config
    table = config.spin_test
    named = [*samples.signals, *table.backgrounds]
    others = [name for name in config.named("background") if name not in named]
    references, predicted = named + others, _predicted(samples, others)

    def built(observed: float | None) -> tuple[Test, dict[str, Background], list[str]]:
        parts = {**templates, **{name: samples.varied(name) for name in table.backgrounds}}
        backgrounds = {
            name: Background(parts[name].nominal, given.fraction, given.error)
            for name, given in table.backgrounds.items()
        }
        total = sum(part.nominal.sum_of_weights for part in predicted.values())
        room = 1 - sum(background.fraction for background in backgrounds.values())
        if observed is None:  # the signal is then the mean of the templates' predictions
            signal = np.mean([part.nominal.sum_of_weights for part in templates.values()])
            observed = float(signal + total) / room
        warnings = list(samples.warnings)
        if not all(map(_usable, predicted.values())):
            warnings.append(
                f"The backgrounds are left out: they have fewer than {MIN_BACKGROUND_EVENTS} "
                "effective events with a solution. Simulate more."
            )
        elif predicted and total >= room * observed:
            warnings.append(
                f"The backgrounds {', '.join(predicted)} are left out: they predict {total:.4g} "
                f"events, which leaves no signal among {observed:.4g}. Normalise them, or give "
                "their fractions in [spin_test.backgrounds]."
            )
        else:
            parts |= predicted
            backgrounds |= {
                k: Background.predicted(p.nominal, observed) for k, p in predicted.items()
            }
        test = kind(
            {name: template.nominal for name, template in templates.items()},
            backgrounds=backgrounds,
            variations=_variations(parts),
            pseudo_experiments=table.pseudo_experiments,
            seed=config.run.seed,
            **options,
        )
        return test, backgrounds, warnings

    found, build, assumed = [], cache(built), flavours.assumption(config, samples.signals)
    for name, parts in (data_sets(run, samples.signals) or {"expected": []}).items():
        first, events = [*parts, *references][0], samples.data(parts)
        notes = flavours.contradictions(run, parts, samples.signals)
        checks = sample_checks(run, parts[0] if parts else None, references)
        # A predicted background is another fraction of each data set, so each has its own test.
        test = build(events.sum_of_weights if predicted and parts else None)
        level = level_of(config, first, run.tallies[first])
        found.append(Trial(name, parts, events, level, *test, notes, checks, assumed))
    return found


def with_data(
    expected: Finding, tried: Sequence[Trial[Test]], test: Callable[[Trial[Test]], Finding]
) -> Finding:
    """What the templates alone say, with the finding of each data set's `test` in front of it."""
    shared = (f"{expected.title}: {text}" for trial in tried for text in trial.warnings)
    general = list(dict.fromkeys([*expected.warnings, *shared]))
    warnings, headlines = list(general), []
    entries: dict[str, Any] = {}
    found = [(trial, test(trial)) for trial in tried if trial.parts]
    for trial, finding in found:
        notes = [f"{expected.title} of {trial.name}: {text}" for text in finding.warnings]
        warnings += notes
        entries |= dict.fromkeys(trial.parts, finding.summary)
        if headline := finding.headline:
            text = f"{headline.text} {trial.assumption}".strip()
            subject = f"verdict on the spins in {trial.name}"
            headlines.append(
                headline._replace(text=text, warnings=general + notes, subject=subject)
            )
    if headline := expected.headline:
        text = headline.text if headlines else f"{headline.text} {tried[0].assumption}".strip()
        headlines.append(headline._replace(text=text, warnings=general, subject=_FORECAST))
    findings = [*(finding for _, finding in found), expected]
    return replace(
        expected,
        summary={"samples": entries, **expected.summary},
        warnings=warnings,
        tables=[table for finding in findings for table in finding.tables],
        pictures=[picture for finding in findings for picture in finding.pictures],
        headline=headlines[0],
        more_headlines=headlines[1:],
    )


def refused(run: Run, signals: Sequence[str], reason: str) -> Headline:
    """The conclusion of a test whose samples are too small. It must not cost the other results."""
    level = level_of(run.config, signals[0], run.tallies[signals[0]])
    rank, subject = (20, "verdict on the spins") if data_sets(run, signals) else (50, _FORECAST)
    return Headline("", level, rank=rank, checks=[Check("events", False, reason)], subject=subject)


def _variations(parts: Templates) -> dict[str, Variation]:
    sides: dict[str, dict[str, dict[str, EventSample]]] = {}
    for sample, part in parts.items():
        for name, both in part.variations.items():
            for side, events in both.items():
                sides.setdefault(name, {"up": {}, "down": {}})[side][sample] = events
    return {name: Variation(**both) for name, both in sides.items()}


def _predicted(samples: Samples, names: Sequence[str]) -> dict[str, Varied[EventSample]]:
    """The backgrounds whose weights are their prediction, by group.

    One that is too small or too negative to be a template of its own joins the largest.
    """
    by_group = groups(samples.run.config, names).items()
    found = {key: samples.joined(map(samples.varied, members)) for key, members in by_group}
    found = {key: part for key, part in found.items() if len(part.nominal)}
    largest = max(found, key=lambda key: found[key].nominal.sum_of_weights, default="")
    if small := [key for key, part in found.items() if key != largest and not _usable(part)]:
        together = [largest, *small]
        found[" + ".join(together)] = samples.joined([found.pop(key) for key in together])
    return found


def _usable(background: Varied[EventSample]) -> bool:
    return effective_events(background.nominal.weights) >= MIN_BACKGROUND_EVENTS
