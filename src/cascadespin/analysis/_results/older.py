"""A result without ``tallies.npz``, completed from its histograms and its summary."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base import charts
from cascadespin.analysis._measurements.base.findings import Listing, Picture, by_sample
from cascadespin.analysis._measurements.events.overlays import observable_pictures
from cascadespin.analysis._measurements.masses import MassEllipses, MassProfile, mass_table
from cascadespin.analysis._results.root_titles import relabelled
from cascadespin.inference import Distribution, Measurement

LACKS = (
    "This result is an older one, without tallies.npz, so it lacks the covariances between bins "
    "and the unbinned events. To get them, run its config.toml again."
)


def add_levels(summary: Mapping[str, Any]) -> None:
    """Give each sample its ``level``. Detector data without a decay record is taken as real."""
    for sample in summary["samples"].values():
        is_real = sample["role"] == "data" and sample["levels"] == ["detector"]
        origin = " (collision data)" if is_real and "truth_measurements" not in sample else ""
        smeared = "smeared " if sample["smeared"] else ""
        sample.setdefault("level", f"{smeared}{'/'.join(sample['levels'])} level{origin}")


def tables(summary: Mapping[str, Any]) -> list[Listing]:
    """The fitted masses and the verdicts."""
    tests = {name: s["spin_test"] for name, s in summary["samples"].items() if s.get("spin_test")}
    for name, test in tests.items():
        p_values = {
            f"p-value of {k}": f"{p:.2g}" for k, p in test["p_values"].items() if p is not None
        }
        tests[name] = {"lines": {"preferred": test["preferred"] or "none", **p_values}}
    masses = [mass_table(summary)] if "masses" in summary else []
    return [*masses, by_sample("Spin test", tests, "lines")]


def pictures(
    config: Config, summary: Mapping[str, Any], histograms: Mapping[str, Any]
) -> list[Picture]:
    """All that can still be drawn. Histograms have their errors, but no covariance."""
    samples = summary["samples"]

    def stored(name: str, ending: str = "") -> dict[str, Distribution]:
        found = {k: h for k in samples if (h := histograms.get(f"{k}/{name}{ending}")) is not None}
        if name in config.catalogue:
            label = config.catalogue[name].axis.label
            found = {sample: relabelled(h, label) for sample, h in found.items()}
        return {k: Distribution.from_hist(h) for k, h in found.items()}

    def subtracted(name: str) -> dict[tuple[str, str], Distribution]:
        isotropic = config.named("phase_space")
        return {
            (sample, other): difference
            for other in isotropic
            for sample, difference in stored(name, f"_minus_{other}").items()
            if sample not in isotropic and config.phase_space_of(sample) in {other, None}
        }

    names = config.catalogue
    found = observable_pictures(
        config,
        {name: stored(name) for name in names},
        {name: stored(name, "_truth") for name in names},
        {name: subtracted(name) for name in names},
    )
    if binned := stored("spin_discriminant"):
        chart = charts.Histograms(binned, "Share of events", total=1)
        found.append(Picture("spin_discriminant", "The discriminant of the spin test.", chart))
    return [
        *found,
        *_separation(summary.get("separation") or {}),
        *_coefficients(config, samples),
        *_masses(summary),
        Picture("decay", "The decay tree.", charts.Diagram(), main=True),
    ]


def _number(entry: Mapping[str, float | None]) -> Measurement:
    value, error = (math.nan if (x := entry[key]) is None else x for key in ("value", "error"))
    return Measurement(value, error)


def _separation(scan: Mapping[str, Any]) -> Iterator[Picture]:
    if not scan:
        return
    events, sigmas = np.array(scan["events"], float), np.array(scan["significance"], float)
    axes = "Accepted events", "Probability of the right verdict"
    lines = {"All observables": (events, np.array(scan["probability"], float))}
    chart = charts.Curves(lines, *axes, log_x=True, levels={"95%": 0.95})
    yield Picture("spin_probability", "How often the test prefers the true hypothesis.", chart)
    rates = scan.get("events_per_inverse_fb") or {}
    for name, xlabel, lines in (
        ("events", "Accepted events", {"All observables": (events, sigmas)}),
        (
            "luminosity",
            "Luminosity [fb$^{-1}$]",
            {k: (events / r, sigmas) for k, r in rates.items()},
        ),
    ):
        if lines:
            chart = charts.Curves(lines, xlabel, r"Expected separation [$\sigma$]", log_x=True)
            caption = "The expected exclusion of the wrong hypothesis."
            yield Picture(f"spin_separation_{name}", caption, chart)


def _coefficients(config: Config, samples: Mapping[str, Any]) -> Iterator[Picture]:
    for angle, observable in config.catalogue.items():
        series = {
            name: {f"$c_{key[1:]}$": _number(c) for key, c in bound["coefficients"].items()}
            for name, sample in samples.items()
            if (bound := sample.get("spin_bounds", {}).get(angle))
        }
        if series:
            chart = charts.Points(series, "Legendre coefficient", observable.label)
            yield Picture(f"{angle}_legendre", f"Legendre coefficients of {angle}.", chart)
    measured = {name: s["spin_density"] for name, s in samples.items() if "spin_density" in s}
    for number, (name, levels) in enumerate(measured.items(), start=1):
        series = {
            level.title(): {
                f"${key[0]}_{{{key[1:].replace('_', '')}}}$": _number(c)
                for key, c in matrix["inclusive"].items()
                if "-" not in key
            }
            for level, matrix in levels.items()
        }
        chart = charts.Points(series, "Coefficient", title=config.labels.get(name, name))
        yield Picture(f"spin_density_{number}_{name}", f"The spin density matrix of {name}.", chart)


def _masses(summary: Mapping[str, Any]) -> Iterator[Picture]:
    if not (fit := summary.get("mass_fit")):
        return
    masses = {name: _number(summary["masses"][name]) for name in fit["entries"]}
    for name, profile in fit["profiles"].items():
        x, rise = (np.array(values, float) for values in profile.values())
        chart = MassProfile(name, x, rise, masses[name].value, masses[name].error)
        yield Picture(f"mass_profile_{name}", f"The likelihood along the mass of {name}.", chart)
    if len(masses) > 1:
        values = {name: mass.value for name, mass in masses.items()}
        regions = MassEllipses(values, np.array(fit["covariance"], float))
        yield Picture("mass_covariance", "The 68% and 95% regions of each pair.", regions)
