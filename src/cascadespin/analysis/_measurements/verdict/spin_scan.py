"""The scan of a run: every allowed assignment of spins against each data set."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.charts import Exclusions
from cascadespin.analysis._measurements.base.findings import Finding, Headline, Listing, Picture
from cascadespin.analysis._measurements.base.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.verdict import reach
from cascadespin.analysis._measurements.verdict import spin_scan_templates as scanned
from cascadespin.analysis._measurements.verdict.spin_test_report import (
    joined,
    p_is,
    probability,
    rounded,
)
from cascadespin.analysis._measurements.verdict.spin_test_samples import Samples
from cascadespin.analysis._measurements.verdict.trials import (
    Templates,
    Trial,
    refused,
    trials,
    with_data,
)
from cascadespin.errors import InputError
from cascadespin.inference import ScanEntry, SpinScan
from cascadespin.inference._checks import Check, valid
from cascadespin.inference._spin_test.hypotheses import MIN_TEMPLATE_EVENTS
from cascadespin.inference._spin_test.validity import weights_check
from cascadespin.inference._spin_test.verdict import MISMATCH
from cascadespin.inference._sums.effective import effective_events
from cascadespin.model import Hypothesis

_TITLE = "Scan of spins"
_NOTE = (
    "Each assignment of spins is tested with every choice of pure chiralities, and is shown with "
    "the one that fits best. It is excluded if that one's p-value is below 1%. Two assignments "
    "cannot be told apart if data of this size is expected to separate them by less than two "
    "standard deviations. The templates are reweighted from {}."
)
_EXPECTED_NOTE = (
    "The accepted events with which the right one of two assignments is preferred 95% of the time, "
    "at their closest pure chiralities. A dash means that the templates do not differ. They are "
    "reweighted from {}."
)


def check(config: Config) -> None:
    """Refuse a scan that has nothing to compare."""
    if config.spin_test.scan:
        config.spin_test.allowed(config.topology)


def simulations(config: Config) -> list[str]:
    """The samples that the scan reweights."""
    return config.spin_test.scanned(config.samples)


def prepare(config: Config) -> dict[str, Any]:
    """A scan without any sample generates its own."""
    is_empty = config.spin_test.scan and not config.samples
    return scanned.generated_sources(config) if is_empty else {}


def further_samples(run: Run) -> dict[str, Any]:
    """Isotropic samples, if there are none to reweight or they give too few effective events."""
    table = run.config.spin_test
    if not table.scan or table.scan_samples:
        return {}
    if sources := simulations(run.config):
        templates = scanned.templates(Samples(run, sources, scanned.KEY))
        even = weights_check({name: t.nominal.weights for name, t in templates.items()}).passed
        if even and min(_sizes(templates).values()) >= MIN_TEMPLATE_EVENTS:
            return {}
    return scanned.generated_sources(run.config)


def fill(batch: Batch) -> dict[Weighting, Tally]:
    """The events of a sample that the scan reweights, with their weight under each hypothesis."""
    if batch.sample not in simulations(batch.config):
        return {}
    return {batch.nominal: Tally(event_samples={scanned.KEY: scanned.reweighted_events(batch)})}


def conclude(run: Run) -> Finding:
    """A p-value for each assignment and data set; without data, the events that each pair needs."""
    config, table, warnings = run.config, run.config.spin_test, []
    if not table.scan:
        return Finding(_TITLE)
    usable = table.model_copy(update={"scan_samples": None}).scanned(config.samples)
    if usable and run.added:
        warnings.append(
            f"Reweighting {joined(usable)} leaves some hypotheses too few effective events, so the "
            "scan generated its own. Simulate more events, with isotropic decays if you can."
        )
    samples = Samples(run, simulations(config), scanned.KEY)
    templates = scanned.templates(samples)
    labels = {name: _label(hypothesis.spins) for name, hypothesis in config._scanned.items()}
    sizes, spins = _sizes(templates), _spins(config)
    try:
        tried = trials(samples, templates, SpinScan, assignments=labels)
        needed, has_data = tried[-1].test.events_needed(), bool(tried[0].parts)
        overview: dict[str, Any] = {
            "samples": samples.signals,
            "templates": len(templates),
            "fewest_effective_events": min(sizes.values()),
            "assignments": list(spins.values()),
            "events_needed": [[needed.get((one, other)) for other in spins] for one in spins],
        }
        reaches = _reaches(samples, tried[-1])
        overview["reach"] = [found.to_dict() for found in reaches.values()]
        note = (_NOTE if has_data else _EXPECTED_NOTE).format(joined(samples.signals))
        general = Finding(_TITLE, {"spin_scan": overview}, [note], warnings)
        if not has_data:
            general = _with_events_needed(general, config, needed, reaches, tried[0])
        return with_data(general, tried, lambda t: _of_data(config, t, sizes, main=t is tried[0]))
    except InputError as reason:
        text = _with_spins(config, str(reason))
        warnings.append(f"No scan was made. {text}")
        return Finding(_TITLE, warnings=warnings, headline=refused(run, samples.signals, text))


def _of_data(
    config: Config, trial: Trial[SpinScan], sizes: Mapping[str, float], *, main: bool
) -> Finding:
    name, level, spins = trial.name, trial.level, _spins(config)
    found, needed = trial.test.test(trial.events), trial.test.events_needed()
    checks = _checks(config, trial, next(iter(found.values())).checks)
    found = {label: replace(entry, checks=checks) for label, entry in found.items()}
    entries = [
        {
            "spins": spins[label],
            "p_value": entry.p_value,
            "excluded": entry.excluded,
            "chirality": config._scanned[entry.template].chirality,
            "goodness_of_fit": entry.goodness_of_fit,
            "indistinguishable_from": [spins[other] for other in entry.indistinguishable_from],
            "events_needed": needed.get((next(iter(found)), label)),
            "effective_events": sizes[entry.template],
        }
        for label, entry in found.items()
    ]
    picture = _picture(config, name, level, found, main=main)
    return Finding(
        _TITLE,
        {"spin_scan": entries},
        warnings=[*trial.notes, *(check.text for check in checks if not check.passed)],
        tables=[_table(config, f"{name}, at {level}", found)],
        pictures=[picture],
        headline=Headline(
            _sentence(config, name, found), level, picture.name, rank=15, checks=checks
        ),
    )


def _with_events_needed(
    finding: Finding,
    config: Config,
    needed: Mapping[tuple[str, str], float],
    reaches: Mapping[str, reach.Reach],
    trial: Trial[SpinScan],
) -> Finding:
    labels, level = list(_spins(config)), trial.level
    checks = _checks(config, trial, trial.test._checks)
    rows = [
        [f"{i}: {one}", *("" if one == other else rounded(needed[one, other]) for other in labels)]
        for i, one in enumerate(labels, 1)
    ]
    header = [_keys(config), *map(str, range(1, len(labels) + 1))]
    text = f"The tree allows {len(labels)} assignments of spins to {_keys(config)}. "
    if reached := [events for events in needed.values() if math.isfinite(events)]:
        text += (
            f"Of their {len(needed) // 2} pairs, {len(reached) // 2} can be told apart, with "
            f"{rounded(min(reached))} to {rounded(max(reached))} accepted events. "
        )
        text += f"{reach.sentence(reaches)} "
    if reached and any(found.rate for found in reaches.values()):
        text += f"That is for a branching fraction of {config.spin_test.scan_branching:g}. "
    caption = f"How far each assignment is expected to lie from its closest rival, at {level}."
    needs = Listing(f"Events needed, at {level}", header, rows, main=True)
    picture = reach.picture("spin_scan_reach", caption, reaches, main=True)
    return replace(
        finding,
        tables=[needs, reach.table(reaches, level, main=True)],
        pictures=[picture],
        headline=Headline(f"{text}Give data to test them.", level, picture.name, [], 45, checks),
    )


def _reaches(samples: Samples, trial: Trial[SpinScan]) -> dict[str, reach.Reach]:
    """Each assignment against all others, with the lowest rate among its chiralities."""
    config, scan = samples.run.config, trial.test
    names, found = list(config._scanned), {}
    for label, members in scan._members.items():
        others = [index for index in range(len(names)) if index not in members]
        rate = min(scanned.rate(samples, names[index]) for index in members)
        rate *= config.spin_test.scan_branching / trial.purity
        rivals = scan._power.between(members, others)
        found[f"({label})"] = reach.Reach(rivals, rate if rate > 0 else None)
    return found


def _sizes(templates: Templates) -> dict[str, float]:
    return {name: effective_events(t.nominal.weights) for name, t in templates.items()}


def _spins(config: Config) -> dict[str, dict[str, float]]:
    """The spins of each assignment, by its label."""
    return {_label(h.spins): h.spins for h in config._scanned.values()}


def _checks(config: Config, trial: Trial[SpinScan], own: Sequence[Check]) -> tuple[Check, ...]:
    return (*trial.checks, *(check._replace(text=_with_spins(config, check.text)) for check in own))


def _with_spins(config: Config, text: str) -> str:
    """A message in which each template's name gives way to its spins."""
    return re.sub(r"scan \d+\.\d+", lambda m: f"of the spins {config._scanned[m[0]].name}", text)


def _sentence(config: Config, sample: str, found: Mapping[str, ScanEntry]) -> str:
    drawn = config.spin_test.pseudo_experiments
    left = [f"({label}; {p_is(e.p_value, drawn)})" for label, e in found.items() if not e.excluded]
    if len(left) == len(found):
        return (
            f"The events of {config.labels[sample]} do not decide between the {len(found)} "
            f"assignments of spins to ({_keys(config)})."
        )
    text = (
        f"The events of {config.labels[sample]} exclude {len(found) - len(left)} of the "
        f"{len(found)} assignments of spins to ({_keys(config)})."
    )
    if len(left) > 3:
        return f"{text} The best of the {len(left)} that survive is {left[0]}."
    return f"{text} What survives is {joined(left)}." if left else text


def _table(config: Config, caption: str, found: Mapping[str, ScanEntry]) -> Listing:
    drawn = config.spin_test.pseudo_experiments
    numbers = {label: number for number, label in enumerate(found, 1)}
    rows = [
        [
            f"{numbers[label]}: {label}",
            ("excluded" if entry.excluded else "survives") if valid(entry.checks) else "no verdict",
            probability(entry.p_value, drawn),
            probability(entry.goodness_of_fit),
            ", ".join(map(str, sorted(numbers[other] for other in entry.indistinguishable_from))),
            _hands(config._scanned[entry.template]),
        ]
        for label, entry in found.items()
    ]
    header = ["Spins", "Result", "p-value", "Goodness of fit", "Looks like", "Chirality"]
    return Listing(f"{_keys(config)} in {caption}", header, rows, main=True)


def _picture(
    config: Config, sample: str, level: str, found: Mapping[str, ScanEntry], *, main: bool
) -> Picture:
    name, title = f"spin_scan_{sample}", f"Spins of {_keys(config)}"
    if not valid(next(iter(found.values())).checks):
        fits = {label: entry.goodness_of_fit for label, entry in found.items()}
        caption = f"The goodness of fit of each assignment of spins for {sample}, at {level}."
        return Picture(name, caption, Exclusions(fits, None, f"{title}: goodness of fit"), main)
    # Each survivor that has no letter yet gives one to itself and to those that look like it.
    letters: dict[str, str] = {}
    for label, entry in found.items():
        alike = [other for other in entry.indistinguishable_from if other not in letters]
        if alike and not entry.excluded and label not in letters:
            letters |= dict.fromkeys([label, *alike], chr(ord("A") + len(set(letters.values()))))
    caption = (
        f"The p-value of each assignment of spins to ({_keys(config)}) for {sample}, at {level}. "
        "Those that do not reach the line are excluded."
    ) + (" Those with the same letter cannot be told apart." if letters else "")
    p_values = {label: entry.p_value for label, entry in found.items()}
    return Picture(name, caption, Exclusions(p_values, MISMATCH, title, letters), main)


def _label(spins: Mapping[str, float]) -> str:
    return ", ".join("1/2" if spin == 0.5 else f"{spin:g}" for spin in spins.values())


def _keys(config: Config) -> str:
    return ", ".join(next(iter(config._scanned.values())).spins)


def _hands(hypothesis: Hypothesis) -> str:
    return ", ".join(
        f"{k} {'R' if hand > 0 else 'L'}" for k, hand in hypothesis.chirality.items() if hand
    )
