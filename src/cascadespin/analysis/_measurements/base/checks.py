"""The checks that every comparison with simulation needs, and what a failed check does."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.selection import ASSIGNED
from cascadespin.analysis._measurements.base.findings import Finding, Headline, Listing
from cascadespin.analysis._measurements.base.protocol import Run
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.events import Level
from cascadespin.inference._checks import Check, valid


def sample_checks(run: Run, sample: str | None, references: Iterable[str]) -> list[Check]:
    """Whether the simulated `references` can stand for `sample`, or else for each other."""
    names = [*filter(None, [sample]), *references]
    mismatch = level_mismatch(run.tallies, names[0], names[1:])
    checks = [Check("levels", not mismatch, mismatch or "The samples are simulated alike.")]
    if smeared := [name for name in names if name != sample and run.config.smears(name)]:
        outside = next(
            filter(None, (out_of_range(run.config, run.tallies[n]) for n in smeared)), ""
        )
        text = outside or "The simulated events lie within the range of the detector model."
        checks.append(Check("detector range", not outside, text))
    if sample in run.config.named("data") and names[1:]:
        checks.append(_solved_check(run, names[0], names[1:]))
    return checks


def _solved_check(run: Run, sample: str, references: list[str]) -> Check:
    """Whether the data's events have a solution about as often as the simulated ones.

    With a wrong mass, too few events may be left for a goodness of fit to show it.
    """

    def counts(name: str) -> tuple[int, int]:
        tally = run.tallies[name]
        return tally.statuses.get("OK", 0), tally.cutflow.get(ASSIGNED, 0)

    config = run.config
    group = config.samples[sample].group
    data = (
        [n for n in config.named("data") if config.samples[n].group == group] if group else [sample]
    )
    simulated = [*references, *config.named("background")]
    solved, assigned = np.sum([*map(counts, data)], axis=0)
    least = min(ok / max(tried, 1) for ok, tried in map(counts, simulated))
    text = (
        f"Of the data's {assigned} events with an assignment, {solved} have a solution. The "
        f"simulation expects {least * assigned:.0f} or more."
    )
    # Half of them may be lost, to a background that the reconstruction removes.
    if bdtr(solved, assigned, least / 2) > 1e-3:
        return Check("solutions", True, text)
    return Check("solutions", False, f"{text} Check the masses and the backgrounds.")


def out_of_range(config: Config, tally: Tally) -> str:
    """What is wrong if a smeared sample lies outside the range of its detector, or ""."""
    if not (counts := tally.counted("outside/")):
        return ""
    detector = config.detector_for(config.level_after_smearing(Level.PARTON))
    return detector.response.warning(counts) or ""


def level_mismatch(tallies: Mapping[str, Tally], sample: str, references: Iterable[str]) -> str:
    """What is wrong if a sample is compared with others of another level of simulation, or ""."""

    def level(name: str) -> str:
        levels = sorted(key for key, count in tallies[name].levels.items() if count)
        text = " and ".join("partons" if k == "parton" else f"{k}-level events" for k in levels)
        if text and tallies[name].smeared:
            return f"smeared {text}"
        return "unsmeared partons" if text == "partons" else text

    unlike = [name for name in references if level(name) not in {level(sample), ""}]
    if not (unlike and level(sample)):
        return ""
    remedy = "Give samples simulated alike."
    if {level(sample), level(unlike[0])} == {"smeared partons", "unsmeared partons"}:
        remedy = "Smear both (--smear), or neither."
    elif (level(sample), level(unlike[0])) == ("detector-level events", "smeared partons"):
        remedy = "Use a learnt detector or a Delphes card (--detector), not a Gaussian one."
    return (
        f"Different levels of simulation: {sample} holds {level(sample)}, but is compared with "
        f"{level(unlike[0])} ({', '.join(unlike)}). That can fake or hide a spin. {remedy}"
    )


def judged(finding: Finding) -> Finding:
    """The finding with its checks listed, and with nothing stated that fails one.

    Such a headline gives way to the reasons, which its figure repeats. If none of the first
    headline's rank holds, so do all main figures and tables.
    """
    headlines = [_withheld(h) for h in (finding.headline, *finding.more_headlines) if h]
    if not any(headline.checks for headline in headlines):
        return finding
    failed = [headline for headline in headlines if not valid(headline.checks)]
    answers = [headline for headline in headlines if headline.rank == headlines[0].rank]
    everywhere = "" if any(valid(answer.checks) for answer in answers) else answers[0].text
    notices = {headline.figure: headline.text for headline in failed}
    pictures = [
        picture._replace(notice=notices.get(picture.name, everywhere if picture.main else ""))
        for picture in finding.pictures
    ]
    tables = [
        table._replace(notice=everywhere) if table.main else table for table in finding.tables
    ]
    for headline in (headline for headline in headlines if headline.checks):
        rows = [[c.name, "passed" if c.passed else "failed", c.text] for c in headline.checks]
        tables.append(Listing(f"Checks of the {headline.subject}", ["Check", "Result", ""], rows))
    return replace(
        finding,
        headline=headlines[0],
        more_headlines=headlines[1:],
        pictures=pictures,
        tables=tables,
    )


def _withheld(headline: Headline) -> Headline:
    if valid(headline.checks):
        return headline
    reasons = dict.fromkeys(check.text for check in headline.checks if not check.passed)
    return headline._replace(text=f"No {headline.subject}. {' '.join(reasons)}")
