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

    def curves(field: str, ylabel: str, levels: Any, by_luminosity: bool = False) -> Any:
        from cascadespin import plotting

        units = {f", {labels[n]} rate": r for n, r in rates.items()} if by_luminosity else {"": 1}
        lines = {
            title + suffix: (scan.events / unit, getattr(scan, field))
            for suffix, unit in units.items()
            for title, scan in scans.items()
        }
        xlabel = r"Luminosity [fb$^{-1}$]" if by_luminosity else "Accepted events"
        return plotting.curves(lines, xlabel=xlabel, ylabel=ylabel, log_x=True, levels=levels)

    right = partial(curves, "probability", "Probability of the right verdict", {"95%": 0.95})
    levels = {"3 sigma": 3, "5 sigma": 5}
    sigmas = partial(curves, "significance", r"Expected separation [$\sigma$]", levels)
    yield Picture("spin_discriminant", "The discriminant of the spin test.", discriminant)
    yield Picture("spin_probability", "How often the test prefers the true hypothesis.", right)
    caption = "The expected exclusion of the wrong hypothesis."
    yield Picture("spin_separation_events", caption, sigmas)
    if rates:
        fractions = [f"{config.samples[name].branching_fraction:g} ({name})" for name in rates]
        caption = (
            f"The same against luminosity, with branching fractions of {', '.join(fractions)}."
        )
        yield Picture("spin_separation_luminosity", caption, partial(sigmas, by_luminosity=True))
