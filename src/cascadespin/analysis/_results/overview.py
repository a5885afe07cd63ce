"""The findings of every run: cut flows, the decay tree and the provenance."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from cascadespin._version import __version__
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.duplicates import files_given_twice
from cascadespin.analysis._execution.samples import SampleInput
from cascadespin.analysis._measurements.base.charts import Diagram
from cascadespin.analysis._measurements.base.findings import (
    Finding,
    Headline,
    Listing,
    Picture,
    by_sample,
    level_of,
)
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.events.prediction import groups
from cascadespin.analysis._measurements.spin_state.asymmetries import HEADLINES
from cascadespin.analysis._results.folder import PROGRAM
from cascadespin.inference import Measurement

_LIBRARIES = ("awkward", "hist", "iminuit", "numba", "numpy", "scipy", "uproot", "vector")
#: The rank of the conclusion that every run has.
LAST = 100
_DIAGRAM = "The decay tree. Thin blue lines are measured, and dashed ones are invisible."
_TROUBLES = {
    "BAD_MOMENTA": "NaN, infinite or degenerate momenta or weights",
    "TOO_MANY_ASSIGNMENTS": "too many assignments (see reconstruction.limits)",
    "FIT_FAILED": "a fit that failed",
}


def events(
    config: Config, tallies: Mapping[str, Tally], inputs: Mapping[str, SampleInput]
) -> Finding:
    """Each sample's cut flow and counts, and the files that were left out."""
    samples = {name: _counts(config, name, tally) for name, tally in tallies.items()}
    left_out = [
        {"sample": name, "file": file, "cause": cause}
        for name, source in inputs.items()
        for file, cause in source.skipped.items()
    ]
    warnings = [f"Skipped a file of {entry['sample']}: {entry['cause']}" for entry in left_out]
    minor: list[str] = []
    for name, tally in tallies.items():
        troubles = [
            f"{n} with {text}" for key, text in _TROUBLES.items() if (n := tally.statuses[key])
        ]
        if troubles:
            is_minor = sum(tally.statuses[key] for key in _TROUBLES) < 0.05 * tally.events
            text = f"{name}: of {tally.events} events, {'; '.join(troubles)}."
            (minor if is_minor else warnings).append(text)
        if not tally.statuses["OK"]:
            warnings.append(f"{name}: no event has a solution. See its cut flow for the cause.")
        is_thinned = name in inputs and inputs[name].repeated
        if not is_thinned and (twice := files_given_twice(config.samples[name].files)):
            warnings.append(f"{name}: {twice[0]} is given, and counted, more than once.")
        if len(tally.levels) > 1:
            warnings.append(f"{name}: its files mix {' and '.join(tally.levels)} level.")
    for group, parts in groups(config, tallies).items():
        each = [config.samples[name] for name in parts]
        files = [file for sample in each for file in dict.fromkeys(sample.files)]
        is_alike = all((s.cuts, s.weight) == (each[0].cuts, each[0].weight) for s in each)
        if len(parts) > 1 and is_alike and (twice := files_given_twice(files)):
            warnings.append(f"{group}: {twice[0]} is given, and counted, more than once.")
    statuses = by_sample("Events by status", samples, "statuses")
    return Finding(
        "Events",
        summary={"samples": samples, "skipped_files": left_out},
        warnings=[*warnings, *minor],
        caveats=warnings,
        tables=[
            cutflow_table(samples),
            statuses._replace(rows=[row for row in statuses.rows if any(row[1:])]),
        ],
        headline=_solved(config, samples) if samples else None,
    )


def _solved(config: Config, samples: Mapping[str, Any]) -> Headline:
    name = next(name for name in [*config.named("data"), *samples] if name in samples)
    solved, read = samples[name]["events_with_solution"], samples[name]["events"]
    text = f"{solved:,} of the {read:,} events of {config.labels[name]} have a solution"
    text += f" ({solved / read:.1%})." if read else "."
    return Headline(text, samples[name]["level"], rank=LAST)


def _with_levels(table: Listing, samples: Mapping[str, Any]) -> Listing:
    """A table of samples, with their level in its caption, or in a row if they differ."""
    levels = [sample["level"].partition(" (")[0] for sample in samples.values()]
    if len(set(levels)) == 1:
        return table._replace(caption=f"{table.caption}, {levels[0]}")
    row = ["level", *(level.removesuffix(" level") for level in levels)]
    return table._replace(rows=[*table.rows, row]) if table.rows else table


def _counts(config: Config, name: str, tally: Tally) -> dict[str, Any]:
    counts = tally.counts
    origin = ""
    if config.sample(name).collision_data:
        origin = " (collision data)"
    elif config.smears(name) and tally.events and not tally.smeared:
        origin = " (learnt detector)"
    entry: dict[str, Any] = {
        "role": config.samples[name].role,
        "level": level_of(config, name, tally) + origin,
        "levels": sorted(tally.levels),
        "smeared": config.smears(name),
        "detector": " and ".join(tally.counted("detector/")),
        "events": tally.events,
        "sum_of_weights": counts["sum_of_weights"],
        "cutflow": tally.cutflow,
        "statuses": tally.statuses,
        "events_with_solution": tally.statuses["OK"],
        "solutions": counts["solutions"],
        "failed_fits": counts["failed_fits"],
    }
    if solved := counts.get("truth_solved"):
        entry["right_assignments"] = {
            "events": solved,
            "share_of_solutions": counts["truth_right_weight"] / counts["truth_solution_weight"],
            "share_of_events": counts["truth_any_right"] / solved,
        }
    return entry


def cutflow_table(samples: Mapping[str, Any]) -> Listing:
    """The cut flows of a summary's samples, with their solutions below."""
    caption, header, rows, *_ = by_sample("Cut flow", samples, "cutflow")
    rows = [*rows, ["solutions", *(sample["solutions"] for sample in samples.values())]]
    if any(failed := [sample["failed_fits"] for sample in samples.values()]):
        rows.append(["assignments whose fit failed", *failed])
    shares = [s.get("right_assignments", {}).get("share_of_solutions") for s in samples.values()]
    if any(share is not None for share in shares):
        rows.append(["rightly assigned", *("" if s is None else f"{s:.1%}" for s in shares)])
    rows.append(["detector", *(sample.get("detector", "") for sample in samples.values())])
    return _with_levels(Listing(caption, header, rows), samples)


def headline_table(samples: Mapping[str, Any]) -> Listing:
    """The main measurements in a summary's samples."""
    shown = {}
    for name, sample in samples.items():
        lines = {
            key: str(Measurement(*(float("nan") if x is None else x for x in entry.values())))
            for key, entry in sample.get("measurements", {}).items()
            if key in HEADLINES and key not in sample.get("older_names", ())
        }
        shown[name] = {"lines": lines}
    return _with_levels(by_sample("Uncorrected measurements", shown, "lines"), samples)


def setup(config: Config, inputs: Mapping[str, list[dict[str, Any]]]) -> Finding:
    """The decay tree, the settings, and the versions and inputs that gave the result."""
    versions = {PROGRAM: __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    origins = [
        [name, entry.get("path") or f"generated: {entry['process']}"]
        for name, entries in inputs.items()
        for entry in entries
    ]
    provenance = {"program": PROGRAM, "versions": versions, "seed": config.run.seed}
    return Finding(
        "Setup",
        summary={"provenance": provenance | {"inputs": inputs}},
        notes=[", ".join(f"{name} {version}" for name, version in versions.items())],
        tables=[Listing("Inputs", ["Sample", "Origin"], origins)] if origins else [],
        pictures=[Picture("decay", _DIAGRAM, Diagram(), main=True)],
        listing=config.to_toml(),
    )
