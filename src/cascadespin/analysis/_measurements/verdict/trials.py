"""The one driver of the spin test and the scan: each data set against templates and backgrounds."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np

from cascadespin.analysis._measurements.base.findings import Finding, level_of
from cascadespin.analysis._measurements.base.protocol import Run
from cascadespin.analysis._measurements.events.prediction import Varied, groups
from cascadespin.analysis._measurements.verdict.spin_test_samples import Samples, level_mismatch
from cascadespin.inference import Background, EventSample, SpinScan, SpinTest, Variation
from cascadespin.inference._spin_test.hypotheses import MIN_BACKGROUND_EVENTS
from cascadespin.inference._sums.effective import effective_events

Test = TypeVar("Test", bound=SpinTest | SpinScan)
Templates = Mapping[str, Varied[EventSample]]


@dataclass(frozen=True)
class Trial(Generic[Test]):
    """One data set with its test. A run without data has one trial, with no `parts`.

    `parts` are the samples of the data set. `warnings` concern the simulated samples, and `notes`
    the data.
    """

    name: str
    parts: list[str]
    events: EventSample
    level: str
    test: Test
    backgrounds: Mapping[str, Background]
    warnings: list[str]
    notes: list[str]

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
        warnings = [*samples.warnings, level_mismatch(run.tallies, references[0], references)]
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
        return test, backgrounds, [*filter(None, warnings)]

    found, build = [], cache(built)
    for name, parts in (data_sets(run, samples.signals) or {"expected": []}).items():
        first, events = [*parts, *references][0], samples.data(parts)
        notes = [level_mismatch(run.tallies, part, references) for part in parts[:1]]
        # A predicted background is another fraction of each data set, so each has its own test.
        test = build(events.sum_of_weights if predicted and parts else None)
        level = level_of(config, first, run.tallies[first])
        found.append(Trial(name, parts, events, level, *test, [*filter(None, notes)]))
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
        headlines += [h._replace(warnings=general + notes) for h in [finding.headline] if h]
    headlines += [h._replace(warnings=general) for h in [expected.headline] if h]
    findings = [*(finding for _, finding in found), expected]
    return replace(
        expected,
        summary={"samples": entries, **expected.summary},
        warnings=warnings,
        tables=[table for finding in findings for table in finding.tables],
        pictures=[picture for finding in findings for picture in finding.pictures],
        headline=headlines[0],
    )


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
