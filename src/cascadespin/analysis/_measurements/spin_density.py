"""The spin density matrix of every sample of a run: as seen, corrected, and in truth."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.findings import Finding, Listing, Picture
from cascadespin.analysis._measurements.protocol import Batch, Run
from cascadespin.analysis._measurements.tally import Tally
from cascadespin.errors import CascadeSpinWarning, InputError, suggest
from cascadespin.events import flat
from cascadespin.inference import SpinDensity, SpinSums
from cascadespin.inference._spin_density.moments import spin_analysers

_LEVELS = {"detector": "Detector level", "corrected": "Corrected", "truth": "Truth"}
_CONVENTION = (
    "B1 = 3 <cos1>, B2 = 3 <cos2>, C = -9 <cos1 cos2> and D = -tr C / 3, from the directions of "
    "{0} in the rest frame of {1} (1) and of {2} in that of {3} (2). The axes of 1 are k, the "
    "direction of {1} in the pair's frame, r in the production plane, and n normal to it; r and n "
    "carry the sign of the production angle's cosine, and the axes of 2 are their opposites. "
    "Errors are statistical. Detector-level numbers include the effects of cuts and resolution, "
    "and are not the coefficients of the produced pair."
)


def fill(batch: Batch) -> Tally:
    """The angular moments of the pair, if the config has a ``[spin_density]`` table."""
    if (table := batch.config.spin_density) is None:
        return Tally()
    # The correction for acceptance needs the events that were not selected, too.
    counts = np.zeros(len(batch.events), np.int64)
    counts[batch.rows] = flat(ak.num(batch.solutions))
    solutions = ak.unflatten(ak.flatten(batch.solutions), counts)
    result = ak.zip({"weight": batch.event_weights, "solutions": solutions}, depth_limit=1)
    sums = SpinSums.fill(
        batch.config.topology,
        result,
        batch.matched,
        mass_edges=table.mass_edges,
        forward_cosine=table.forward_cosine,
    )
    return Tally(spin_sums={"pair": sums})


def conclude(run: Run) -> Finding:
    """B, C and D of every sample, if the config has a ``[spin_density]`` table."""
    config, tallies = run.config, run.tallies
    title = "Spin density matrix"
    if config.spin_density is None:
        return Finding(title)
    simulation = config.spin_density.simulation
    found: dict[str, list[SpinDensity]] = {}
    troubles: list[str] = []
    for name, tally in tallies.items():
        sums = tally.spin_sums["pair"]
        found[name] = [sums.detector_level()]
        if simulation is not None and name != simulation and tally.statuses["OK"]:
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", CascadeSpinWarning)
                    _check_alike(config, tallies, name, simulation)
                    found[name].append(sums.corrected(tallies[simulation].spin_sums["pair"]))
                troubles += [f"{simulation}: {warning.message}" for warning in caught]
            except InputError as error:
                troubles.append(f"{name}: its spin density matrix is not corrected. {error}")
        if tally.counts.get("truth_events"):
            found[name].append(sums.truth_level())

    notes = [_CONVENTION.format(*spin_analysers(config.topology))]
    if any(density.level == "corrected" for levels in found.values() for density in levels):
        notes.append(
            f"Corrected numbers are unfolded with the sample {simulation}, to all events before "
            "any cut. Their errors include those from its size."
        )
    shown = {name: levels for name, levels in found.items() if tallies[name].statuses["OK"]}
    summary = {
        name: {"spin_density": {density.level: _entry(density, simulation) for density in levels}}
        for name, levels in found.items()
    }
    return Finding(
        title,
        summary={"samples": summary},
        notes=notes,
        warnings=list(dict.fromkeys(troubles)),
        tables=[table for name, levels in shown.items() for table in _tables(name, levels)],
        pictures=[
            Picture(
                f"spin_density_{number}_{name}",
                f"The spin density matrix of {name}, over all pair masses.",
                partial(_draw, config.labels[name], levels),
            )
            for number, (name, levels) in enumerate(shown.items(), start=1)
        ],
    )


def _check_alike(config: Config, tallies: Mapping[str, Tally], name: str, simulation: str) -> None:
    """Refuse a simulation whose response cannot be that of the sample."""
    if simulation not in tallies:
        raise InputError(
            f"spin_density.simulation is {simulation!r}, which is not a sample of this run. "
            + suggest(simulation, tallies)
        )
    mine, theirs = (
        f"{'smeared ' * config.smears(sample)}{' and '.join(sorted(tallies[sample].levels))} level"
        for sample in (name, simulation)
    )
    if tallies[simulation].events and mine != theirs:
        raise InputError(
            f"It is at {mine}, and the simulation {simulation} at {theirs}. "
            f"Pass simulated events of its own kind, with their truth, as {simulation}=FILE."
        )


def _entry(density: SpinDensity, simulation: str | None) -> dict[str, Any]:
    edges = [None, *density.mass_edges, None]
    bins = [
        {"low": low, "high": high, "coefficients": coefficients}
        for low, high, coefficients in zip(edges, edges[1:], density.binned, strict=False)
    ]
    origin = {"simulation": simulation} if density.level == "corrected" else {}
    return origin | {"inclusive": density.inclusive, "mass_bins": bins}


def _tables(name: str, levels: list[SpinDensity]) -> list[Listing]:
    """The inclusive numbers at every level, and the mass bins at the best that was measured."""
    keys = list(levels[0].inclusive)
    header = ["", *(_LEVELS[density.level] for density in levels)]
    tables = [Listing(name, header, [[key, *(d[key] for d in levels)] for key in keys])]
    best = [density for density in levels if density.level != "truth"][-1]
    if edges := [f"{edge:g}" for edge in best.mass_edges]:
        inner = map("{} to {}".format, edges, edges[1:])
        header = ["GeV", f"below {edges[0]}", *inner, f"above {edges[-1]}"]
        rows = [[key, *(in_bin[key] for in_bin in best.binned)] for key in keys]
        tables.append(Listing(f"{name} by pair mass: {_LEVELS[best.level].lower()}", header, rows))
    return tables


def _draw(label: str, levels: list[SpinDensity]) -> Any:
    from cascadespin import plotting

    def symbol(key: str) -> str:
        letter, _, axes = key.partition("_")
        return f"${letter[0]}_{{{letter[1:]}{axes}}}$" if axes else f"${key}$"

    series = {
        _LEVELS[density.level]: {symbol(k): v for k, v in density.inclusive.items() if "-" not in k}
        for density in levels
    }
    return plotting.measurements(series, ylabel="Coefficient", title=label)
