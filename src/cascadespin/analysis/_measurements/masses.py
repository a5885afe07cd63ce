"""The tables and figures of a mass fit."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import Any

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.findings import Finding, Listing, Picture, plain
from cascadespin.inference import MassFit, Measurement

_NOTE = (
    "A likelihood fit of {} events that assumes no spin, summed over assignments and calibrated "
    "on toys. Everything below uses the fitted masses."
)


def conclude(config: Config, fit: MassFit, cautions: list[str]) -> Finding:
    """The fitted masses beside the starting values in `config`, with their profiles."""
    start, names = config.topology.masses, list(fit.masses)
    held = {
        name: {"value": m.value, "error": 0.0} for name, m in start.items() if name not in names
    }
    summary = {
        "masses": {name: (fit.masses | held)[name] for name in start},
        "mass_fit": {
            "entries": names,
            "fixed": list(held),
            "start": {name: start[name].value for name in names},
            "covariance": fit.covariance,
            "events": fit.events,
            "described": fit.described,
            "chi2": fit.chi2,
            "expected_chi2": fit.expected_chi2,
            "profiles": {name: profile._asdict() for name, profile in fit.profiles.items()},
        },
    }
    correlations = [
        [name, *(f"{x:.3f}" for x in row)] for name, row in zip(names, fit.correlation, strict=True)
    ]
    quality = (
        f"It describes {min(fit.described, 1):.0%} of them. Their mean chi2 is {fit.chi2:.2f}, and "
        f"that of the toys {fit.expected_chi2:.2f}."
    )
    return Finding(
        "Masses",
        summary,
        notes=[_NOTE.format(fit.events), quality],
        warnings=cautions,
        tables=[
            mass_table(plain(summary)),
            Listing("Correlations", ["", *names], correlations),
        ],
        pictures=list(_pictures(fit)),
    )


def mass_table(summary: Mapping[str, Any]) -> Listing:
    """The masses of a summary, beside their starting values."""
    start = summary["mass_fit"]["start"]
    rows = [
        [name, f"{start[name]:g}", Measurement(**mass)]
        if name in start
        else [name, f"{mass['value']:g}", "fixed"]
        for name, mass in summary["masses"].items()
    ]
    return Listing("Masses [GeV]", ["Entry", "Start", "Fit"], rows)


def _pictures(fit: MassFit) -> Iterator[Picture]:
    def profile(name: str) -> Any:
        from cascadespin.plotting._masses import mass_profile

        mass = fit.masses[name]
        return mass_profile(name, *fit.profiles[name], mass.value, mass.error)

    def covariance() -> Any:
        from cascadespin.plotting._masses import mass_ellipses

        return mass_ellipses({name: m.value for name, m in fit.masses.items()}, fit.covariance)

    for name in fit.profiles:
        caption = f"The likelihood along the mass of {name}, with all else following."
        yield Picture(f"mass_profile_{name}", caption, functools.partial(profile, name))
    if len(fit.masses) > 1:
        yield Picture(
            "mass_covariance", "The 68% and 95% regions of each pair of masses.", covariance
        )
