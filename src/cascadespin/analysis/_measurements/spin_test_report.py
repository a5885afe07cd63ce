"""The tables and figures of the spin test."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.findings import Listing, Picture
from cascadespin.inference import Measurement, Separation, Verdict

ALL, ANGLES = "All observables", "Angles only"


def needed_table(needed: Mapping[str, Measurement], rates: Mapping[str, float]) -> Listing:
    """The events and the luminosity needed, by method. `rates` are accepted events in 1/fb."""
    titles = {"asymmetries": "A_prod and A_jj", "likelihood": ALL, "angles_only": ANGLES}
    rows = [
        [titles[key], events, *(f"{events.value / rate:.3g}" for rate in rates.values())]
        if math.isfinite(events.value)
        else [titles[key], "not reached with these templates", *("" for _ in rates)]
        for key, events in needed.items()
        if not math.isnan(events.value)
    ]
    header = ["Method", "Accepted events", *(f"1/fb at the rate of {name}" for name in rates)]
    return Listing("Needed to pick the right hypothesis 95% of the time", header, rows)


def verdict_table(sample: str, verdict: Verdict) -> Listing:
    """The full result of one data sample, and that from its angles."""

    def shown(number: float, spec: str = ".2g") -> str:
        return "undefined" if math.isnan(number) else format(number + 0, spec)

    rows = [
        [
            title,
            f"{name} (preferred)" if name == part.preferred else name,
            shown(-2 * part.log_likelihoods[name], ".1f"),
            shown(p),
            shown(part.goodness_of_fit[name]),
        ]
        for title, part in ((ALL, verdict), (ANGLES, verdict.angles_only))
        if part
        for name, p in part.p_values.items()
    ]
    header = ["Test", "Hypothesis", "-2 ln(L / best L)", "p-value", "Goodness of fit"]
    return Listing(f"{sample}: {verdict.events:.0f} events", header, rows)


def pictures(
    config: Config,
    binned: Mapping[str, Any],
    scans: Mapping[str, Separation],
    rates: Mapping[str, float],
) -> Iterator[Picture]:
    """The discriminant, and the separation against events and luminosity."""
    labels = config.labels

    def discriminant() -> Any:
        from cascadespin import plotting

        shares = {labels[name]: d.normalised(1) for name, d in binned.items()}
        panel = plotting.Panel(shares, ylabel="Share of events")
        return plotting.histograms(panel, samples=list(labels.values()))

    def curves(lines: Mapping[str, Any], xlabel: str, ylabel: str, levels: Any) -> Any:
        from cascadespin import plotting

        return plotting.curves(lines, xlabel=xlabel, ylabel=ylabel, log_x=True, levels=levels)

    yield Picture("spin_discriminant", "The discriminant of the spin test.", discriminant)
    lines: dict[str, Any] = {
        title: (scan.events, scan.probability) for title, scan in scans.items()
    }
    yield Picture(
        "spin_probability",
        "How often the test prefers the true hypothesis.",
        partial(
            curves, lines, "Accepted events", "Probability of the right verdict", {"95%": 0.95}
        ),
    )
    sigmas = partial(
        curves, ylabel=r"Expected separation [$\sigma$]", levels={"3 sigma": 3, "5 sigma": 5}
    )
    lines = {title: (scan.events, scan.significance) for title, scan in scans.items()}
    yield Picture(
        "spin_separation_events",
        "The expected exclusion of the wrong hypothesis.",
        partial(sigmas, lines, "Accepted events"),
    )
    if rates:
        fractions = [f"{config.samples[name].branching_fraction:g} ({name})" for name in rates]
        lines = {
            f"{title}, {labels[name]} rate": (scan.events / rate, scan.significance)
            for name, rate in rates.items()
            for title, scan in scans.items()
        }
        yield Picture(
            "spin_separation_luminosity",
            f"The same against luminosity, with branching fractions of {', '.join(fractions)}.",
            partial(sigmas, lines, r"Luminosity [fb$^{-1}$]"),
        )
