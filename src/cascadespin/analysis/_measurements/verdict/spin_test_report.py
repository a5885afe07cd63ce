"""The sentences, tables and figures of the spin test."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.charts import Curves, Histograms
from cascadespin.analysis._measurements.base.findings import Listing, Picture
from cascadespin.inference import Distribution, Measurement, Separation, Verdict
from cascadespin.inference._spin_test.verdict import MISMATCH

ALL, ANGLES = "All observables", "Angles only"


def joined(words: Iterable[str]) -> str:
    """The words as in ``a, b and c``."""
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def rounded(events: float) -> str:
    """A number of events to two digits, or a dash if it is infinite."""
    return f"{math.ceil(float(f'{events:.2g}')):,}" if math.isfinite(events) else "-"


def probability(p: float, trials: int = 0) -> str:
    """A p-value. The smallest that so many pseudo-experiments can give is an upper bound."""
    if math.isnan(p):
        return "undefined"
    return f"< {1 / trials:.2g}" if trials and p < 1 / trials else f"{p:.2g}"


def p_is(p: float, trials: int) -> str:
    """``p = 0.41`` or ``p < 0.0001``."""
    text = probability(p, trials)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def verdict_sentence(config: Config, sample: str, verdict: Verdict) -> str:
    """What one data sample says about the hypotheses."""
    trials, labels = config.spin_test.pseudo_experiments, config.labels
    subject = f"The {verdict.events:.0f} events of {labels[sample]}"
    if not (best := verdict.preferred):
        return f"{subject} prefer none of the hypotheses."
    named = {h: f"{labels[h]} ({p_is(p, trials)})" for h, p in verdict.p_values.items()}
    excluded = [h for h in named if h != best and verdict.p_values[h] < MISMATCH]
    left = [named[h] for h in named if h != best and h not in excluded]
    if best not in verdict.compatible:
        rest = joined(named[h] for h in verdict.compatible or named)
        return f"{subject} decide nothing: they lean to {named[best]}, but match only {rest}."
    if not excluded:
        return f"{subject} do not decide between {joined([named[best], *left])}."
    text = f"{subject} prefer {named[best]} and exclude {joined(named[h] for h in excluded)}"
    return text + (f", but do not exclude {joined(left)}." if left else ".")


def needed_sentence(config: Config, needed: Mapping[str, Measurement]) -> str:
    """What the templates alone say: how many events would tell them apart."""
    names = joined(config.labels[name] for name in config.tested)
    events, angles = (needed.get(key) for key in ("likelihood", "angles_only"))
    if not (events and math.isfinite(events.value)):
        return f"These simulated samples do not tell {names} apart. Simulate more events."
    text = (
        f"{names} are told apart 95% of the time with {math.ceil(events.value):,} accepted events"
    )
    if angles and math.isfinite(angles.value) and angles != events:
        text += f", or with {math.ceil(angles.value):,} from the angles alone"
    return text + "."


def needed_table(
    needed: Mapping[str, Measurement], rates: Mapping[str, float], level: str
) -> Listing:
    """The events and the luminosity needed, by method. `rates` are accepted events in 1/fb."""
    titles = {"asymmetries": "Two asymmetries", "likelihood": ALL, "angles_only": ANGLES}
    rows = [
        [titles[key], events, *(f"{events.value / rate:.3g}" for rate in rates.values())]
        if math.isfinite(events.value)
        else [titles[key], "not reached with these templates", *("" for _ in rates)]
        for key, events in needed.items()
        if not math.isnan(events.value)
    ]
    header = ["Method", "Accepted events", *(f"1/fb at the rate of {name}" for name in rates)]
    return Listing(f"Needed to pick the right hypothesis 95% of the time, at {level}", header, rows)


def verdict_tables(sample: str, verdict: Verdict, level: str, trials: int) -> Iterator[Listing]:
    """The result of one data sample from all observables and from its angles, and its errors."""
    rows = [
        [
            title,
            f"{name} (preferred)" if part.valid and name == part.preferred else name,
            "undefined" if math.isnan(ratio) else f"{abs(2 * ratio):.1f}",
            probability(part.p_values[name], trials),
            probability(part.goodness_of_fit[name]),
        ]
        for title, part in ((ALL, verdict), (ANGLES, verdict.angles_only))
        if part
        for name, ratio in part.log_likelihoods.items()
    ]
    header = ["Test", "Hypothesis", "-2 ln(L / best L)", "p-value", "Goodness of fit"]
    yield Listing(f"{sample}, at {level}", header, rows, True)
    if verdict.valid and (found := verdict.admixture):
        position = Measurement(found["value"], found["error"])
        caption = (
            f"Errors of the spin test of {sample}, at {level}. On a scale from 0 for {found['in']} "
            f"to 1 for {found['of']}, the data lies at {position}"
        )
        errors = [[source, f"{error:.2g}"] for source, error in found["errors"].items()]
        yield Listing(caption, ["Source", "Error"], errors)


def discriminant_picture(
    config: Config, binned: Mapping[str, Distribution], level: str, *, main: bool
) -> Picture:
    """The expected shape of the score under each hypothesis, with the data."""
    labels = [config.labels[name] for name in config.tested]
    caption = f"The score of the spin test at {level}, in bins that are equally filled on average. "
    if len(labels) == 2:
        caption += f"Events on the left look like {labels[0]}, and on the right like {labels[1]}. "
    caption += "Data should follow the line of the true hypothesis."
    return Picture(
        "spin_discriminant", caption, Histograms(binned, "Share of events", total=1), main
    )


def probability_picture(scans: Mapping[str, Separation], level: str, *, main: bool) -> Picture:
    """The power of the test against the number of events."""
    lines = {title: (scan.events, scan.probability) for title, scan in scans.items()}
    labels = "Accepted events", "Probability of the right verdict"
    return Picture(
        "spin_probability",
        f"How often the test prefers the true hypothesis, at {level}. Where a curve crosses 95%, "
        "the events suffice.",
        Curves(lines, *labels, log_x=True, levels={"95%": 0.95}, top=1),
        main,
    )
