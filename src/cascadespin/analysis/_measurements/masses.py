"""The tables and figures of a mass fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.charts import Chart
from cascadespin.analysis._measurements.base.findings import (
    Finding,
    Headline,
    Listing,
    Picture,
    plain,
)
from cascadespin.events import Floats
from cascadespin.inference import MassFit, Measurement

_NOTE = (
    "A likelihood fit of {} events that assumes no spin, summed over assignments and calibrated "
    "on toys. Everything below uses the fitted masses."
)


@dataclass(frozen=True, eq=False)
class MassProfile(Chart):
    """The `rise` of -2 ln L at `masses` in GeV, with the fitted value and its error."""

    name: str
    masses: Floats
    rise: Floats
    value: float
    error: float

    def draw(self, ax: Any) -> Any:
        """Draw it."""
        from cascadespin.plotting._masses import mass_profile

        return mass_profile(**vars(self), ax=ax)


@dataclass(frozen=True, eq=False)
class MassEllipses(Chart):
    """Fitted masses in GeV, with their covariance."""

    masses: Mapping[str, float]
    covariance: Floats

    def draw(self, ax: Any) -> Any:  # noqa: ARG002, as it needs a grid of its own
        """Draw it."""
        from cascadespin.plotting._masses import mass_ellipses

        return mass_ellipses(**vars(self))


def conclude(config: Config, fit: MassFit, cautions: list[str], level: str) -> Finding:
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
            "errors": fit.errors,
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
    sources = list(fit.errors[names[0]])
    budget = [[name, *(f"{x:.2g}" for x in fit.errors[name].values())] for name in names]
    pictures = list(_pictures(fit))
    text = ", ".join(f"{name} = {mass}" for name, mass in fit.masses.items())
    text = f"The masses fitted to {fit.events} events are {text} GeV."
    figure = next((picture.name for picture in pictures if picture.main), None)
    doubts = [note for note in fit.warnings if all(note != check.text for check in fit.checks)]
    return Finding(
        "Masses",
        summary,
        notes=[_NOTE.format(fit.events), fit.checks[0].text],
        warnings=cautions,
        tables=[
            mass_table(plain(summary)),
            Listing("Errors of the masses [GeV]", ["Entry", *sources], budget),
            Listing("Correlations", ["", *names], correlations),
        ],
        pictures=pictures,
        headline=Headline(text, level, figure, doubts, 10, fit.checks, "measurement of the masses"),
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
    return Listing("Masses [GeV]", ["Entry", "Start", "Fit"], rows, main=True)


def _pictures(fit: MassFit) -> Iterator[Picture]:
    for name, profile in fit.profiles.items():
        caption = (
            f"The likelihood along {name} should follow the parabola of the statistical error."
        )
        chart = MassProfile(name, *profile, fit.masses[name].value, fit.errors[name]["statistical"])
        yield Picture(f"mass_profile_{name}", caption, chart, main=len(fit.masses) == 1)
    if len(fit.masses) > 1:
        caption = "The 68% and 95% regions. Mass differences are known better than the masses."
        values = {name: mass.value for name, mass in fit.masses.items()}
        yield Picture("mass_covariance", caption, MassEllipses(values, fit.covariance), main=True)
