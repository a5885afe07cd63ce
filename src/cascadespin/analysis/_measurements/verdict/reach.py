"""The events and the luminosity with which the wrong hypotheses are expected to be excluded."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cascadespin.analysis._measurements.base.charts import Curves
from cascadespin.analysis._measurements.base.findings import Listing, Picture
from cascadespin.analysis._measurements.verdict.spin_test_report import rounded
from cascadespin.inference._spin_test.separation import Power

SIGMAS = (3, 5)
_AXIS = r"Expected separation [$\sigma$]"


class Reach(NamedTuple):
    """A true hypothesis: the power against its `rivals`, and any `rate` in events per 1/fb."""

    rivals: Power
    rate: float | None = None

    def events(self, sigmas: float) -> float:
        """The accepted events that exclude all its rivals; infinite if none do."""
        return self.rivals.events_for(sigmas)

    def to_dict(self) -> dict[str, Any]:
        """The events and the luminosity in 1/fb, for each number of standard deviations."""
        events = {f"{sigmas}_sigma": self.events(sigmas) for sigmas in SIGMAS}
        return {
            k: {"events": n, "luminosity": n / (self.rate or math.nan)} for k, n in events.items()
        }


def sentence(reaches: Mapping[str, Reach]) -> str:
    """What each true hypothesis needs, or the best of them if there are many."""
    found = {label: reach for label, reach in reaches.items() if reach.events(SIGMAS[0]) < math.inf}
    if not found:
        return f"No number of events excludes every wrong one at {SIGMAS[0]} standard deviations."
    rated = {label: reach for label, reach in found.items() if reach.rate}

    def size(label: str, sigmas: float) -> float:
        return found[label].events(sigmas) / (found[label].rate or 1)

    def needs(label: str) -> str:
        sizes = [size(label, sigmas) for sigmas in SIGMAS]
        if sizes[1] == math.inf:
            return f"{_amount(sizes[0], rated)} ({SIGMAS[1]} are out of reach)"
        return " or ".join(_amount(each, rated) for each in sizes)

    labels = sorted(rated or found, key=lambda label: size(label, SIGMAS[0]))
    parts = [f"{needs(label)} if {label} is true" for label in labels]
    if len(reaches) == 2 and not rated:  # each then needs the same events
        parts = [needs(labels[0])]
    text = f"{parts[0]}, the easiest case" if len(parts) > 2 else ", and ".join(parts)
    return f"An exclusion at {SIGMAS[0]} or {SIGMAS[1]} standard deviations needs {text}."


def _amount(size: float, rated: Mapping[str, Reach]) -> str:
    return f"{float(f'{size:.2g}'):,g}/fb" if rated else f"{rounded(size)} events"


def table(reaches: Mapping[str, Reach], level: str, *, main: bool) -> Listing:
    """The events and the luminosity needed, by true hypothesis. A dash is out of reach."""
    rows = []
    for label, reach in reaches.items():
        events = [reach.events(sigmas) for sigmas in SIGMAS]
        sizes = [f"{n / reach.rate:.3g}" if reach.rate and n < math.inf else "-" for n in events]
        rows.append([label, *map(rounded, events), *sizes])
    header = [f"{unit}, {sigmas} sigma" for unit in ("Events", "1/fb") for sigmas in SIGMAS]
    return Listing(f"Needed to exclude all others, at {level}", ["If true", *header], rows, main)


def picture(name: str, caption: str, reaches: Mapping[str, Reach], *, main: bool) -> Picture:
    """Each one's separation from its closest rival: against luminosity, if all rates are known."""
    rates = {label: reach.rate or 1 for label, reach in reaches.items()}
    xlabel = r"Luminosity [fb$^{-1}$]"
    if not all(reach.rate for reach in reaches.values()):
        rates, xlabel = dict.fromkeys(rates, 1), "Accepted events"
    ends = [reach.events(z) / rates[k] for k, reach in reaches.items() for z in SIGMAS]
    ends = [end for end in ends if end < math.inf] or [1e4 / max(rates.values())]
    x = np.geomspace(min(ends) / 20, max(ends) * 3, 120)
    lines = {}
    for label, reach in reaches.items():
        y = np.array([reach.rivals.significance(n) for n in x * rates[label]])
        if reach.rivals.template_significance < 2:  # the templates differ by noise alone
            y = np.zeros(len(x))
        lines[label] = (x, np.where(y < 1.4 * SIGMAS[1], y, np.nan))
    levels = {rf"${sigmas}\sigma$": sigmas for sigmas in SIGMAS}
    return Picture(name, caption, Curves(lines, xlabel, _AXIS, log_x=True, levels=levels), main)
