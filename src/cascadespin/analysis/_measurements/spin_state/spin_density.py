"""The spin density matrix of every sample of a run: as seen, corrected, and in truth."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.spin_density import SpinDensityTable
from cascadespin.analysis._measurements.base.charts import Points
from cascadespin.analysis._measurements.base.findings import (
    Finding,
    Headline,
    Listing,
    Picture,
    level_of,
)
from cascadespin.analysis._measurements.base.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.events import prediction
from cascadespin.analysis._measurements.events.prediction import Varied
from cascadespin.errors import CascadeSpinWarning, InputError, suggest
from cascadespin.events import flat
from cascadespin.inference import SpinDensity, SpinSums
from cascadespin.inference._spin_density.basis import spin_analysers
from cascadespin.inference._spin_density.sums import checked_edges

TABLE = SpinDensityTable
SUMS = (SpinSums,)
_TITLE = "Spin density matrix"
_LEVELS = {
    "detector": "Detector level",
    "less_background": "Less background",
    "corrected": "Corrected",
    "truth": "Truth",
}
_CONVENTION = (
    "B1 = 3 <cos1>, B2 = 3 <cos2>, C = -9 <cos1 cos2> and D = -tr C / 3, from the directions of "
    "{0} in the rest frame of {1} (1) and of {2} in that of {3} (2). The axes of 1 are k, the "
    "direction of {1} in the pair's frame, r in the production plane, and n normal to it; r and n "
    "carry the sign of the production angle's cosine, and the axes of 2 are their opposites. "
    "D3 = (C_nn - C_kk - C_rr) / 3. The pair is entangled if D < -1/3 or D3 > 1/3. "
    "Detector-level numbers include the effects of cuts and resolution, and are not the "
    "coefficients of the produced pair."
)
_BOUNDS = {"D": -1 / 3, "D3": 1 / 3}


class Measured(NamedTuple):
    """By sample and then by level, the matrices of a run; and what kept any from being found."""

    densities: dict[str, dict[str, SpinDensity]]
    warnings: list[str]
    #: The samples to report: the data, or else all but the backgrounds.
    main: list[str]

    def best(self) -> dict[str, SpinDensity]:
        """For each main sample, the measurement that is furthest corrected."""
        return {name: _best(self.densities[name]) for name in self.main}


def check(config: Config) -> None:
    """Refuse a tree without two spin analysers, and mass edges that do not rise."""
    if config.spin_density is not None:
        spin_analysers(config.topology)
        checked_edges(config.spin_density.mass_edges)


def simulations(config: Config) -> list[str]:
    """The sample that corrects the others."""
    return [name] if config.spin_density and (name := config.spin_density.simulation) else []


def fill(batch: Batch) -> dict[Weighting, Tally]:
    """The angular moments of the pair, if the config has a ``[spin_density]`` table."""
    if (table := batch.config.spin_density) is None:
        return {}
    # The correction for acceptance needs the events that were not selected, too.
    counts = np.zeros(len(batch.events), np.int64)
    counts[batch.rows] = flat(ak.num(batch.solutions))
    solutions, weightings = ak.unflatten(ak.flatten(batch.solutions), counts), batch.weightings
    if table.scale_factors:  # they move from the events, with their truth, to the solutions
        nominal, generated = batch.event_weights, flat(batch.source_events["weight"])
        generated = np.nan_to_num(generated, posinf=0, neginf=0)
        factors = np.divide(nominal, generated, np.ones(len(counts)), where=generated != 0)
        solutions = ak.with_field(solutions, solutions["weight"] * factors, "weight")
        weightings = {
            key: np.divide(weights, factors, generated.copy(), where=factors != 0)
            for key, weights in weightings.items()
        }
    sums = SpinSums.fill_many(
        batch.config.topology,
        solutions,
        batch.matched,
        weightings,
        [] if batch.varied else batch.exact,
        mass_edges=table.mass_edges,
        forward_cosine=table.forward_cosine,
    )
    return {weighting: Tally(spin_sums={"pair": pair}) for weighting, pair in sums.items()}


def measured(run: Run) -> Measured:
    """The matrices of every sample, at each level that it allows."""
    config, found = run.config, Measured({}, [], [])
    if config.spin_density is None:
        return found
    simulation = config.spin_density.simulation
    found.warnings.extend(
        f"spin_density.truth_variations: there is no variation {name!r}. "
        + suggest(name, config.weights.variations)
        for name in config.spin_density.truth_variations
        if name not in config.weights.variations
    )
    for name, tally in run.tallies.items():
        sums = _pair(tally)
        levels = found.densities[name] = {"detector": sums.detector_level()}
        given: dict[str, Any] = {}
        if rest := prediction.background(run, name, _pair):
            given = {"background": rest.nominal, "background_variations": rest.variations}
            levels["less_background"] = sums.detector_level(**given)
        if tally.statuses["OK"] and config.samples[name].role not in {"background", "variation"}:
            found.main.append(name)
            if simulation not in {None, name}:
                levels |= _corrected(run, name, str(simulation), given, found.warnings)
        if tally.counts.get("truth_events"):
            levels["truth"] = sums.truth_level()
    found.main[:] = [name for name in found.main if name in config.named("data")] or found.main
    return found


def conclude(run: Run) -> Finding:
    """B, C and D of every sample, if the config has a ``[spin_density]`` table."""
    config, found = run.config, measured(run)
    if config.spin_density is None:
        return Finding(_TITLE)
    simulation = config.spin_density.simulation
    notes = [_CONVENTION.format(*spin_analysers(config.topology))]
    if any("corrected" in levels for levels in found.densities.values()):
        notes.append(
            f"Corrected numbers are unfolded with the sample {simulation}, to all events before "
            "any cut. Their errors include its size and its systematic variations, and those of "
            "any background that is subtracted. Other errors are statistical."
        )
    summary = {
        name: {"spin_density": {key: _entry(d, simulation) for key, d in levels.items()}}
        for name, levels in found.densities.items()
    }
    # The headline is that of the first sample with spins, and if possible a corrected one.
    lead = min(
        found.main,
        key=lambda n: (n in config.named("phase_space"), "corrected" not in found.densities[n]),
        default=None,
    )
    shown = {
        name: levels
        for name, levels in found.densities.items()
        if run.tallies[name].statuses["OK"] and config.samples[name].role != "variation"
    }
    pictures = {
        name: list(_pictures(f"spin_density_{number}_{name}", config.labels[name], levels))
        for number, (name, levels) in enumerate(shown.items(), start=1)
    }
    troubles = list(dict.fromkeys(found.warnings))
    return Finding(
        _TITLE,
        summary={"samples": summary},
        notes=notes,
        warnings=troubles,
        tables=[t for name, levels in shown.items() for t in _tables(name, levels, name == lead)],
        pictures=[p._replace(main=name == lead) for name, own in pictures.items() for p in own],
        headline=_headline(run, found, lead, pictures[lead][-1].name, troubles) if lead else None,
        hepdata=lambda: {"densities": {f"spin density of {k}": d for k, d in found.best().items()}},
    )


def _pair(tally: Tally) -> SpinSums:
    return tally.spin_sums["pair"]


def _best(levels: dict[str, SpinDensity]) -> SpinDensity:
    return [density for key, density in levels.items() if key != "truth"][-1]


def _corrected(
    run: Run, name: str, simulation: str, background: dict[str, Any], troubles: list[str]
) -> dict[str, SpinDensity]:
    """The corrected level of one sample. If there is none, the reason is added to `troubles`."""
    try:
        _check_alike(run, name, simulation)
        response = _response(run, simulation)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CascadeSpinWarning)
            density = _pair(run.tallies[name]).corrected(
                response.nominal, variations=response.variations, **background
            )
    except InputError as error:
        troubles.append(f"{name}: its spin density matrix is not corrected. {error}")
        return {}
    troubles += [f"{simulation}: {warning.message}" for warning in caught]
    return {"corrected": density}


def _response(run: Run, simulation: str) -> Varied[SpinSums]:
    """The simulation's sums. A varied weight is an efficiency, unless it is a truth variation."""
    varied, table = Varied.of(run, simulation, _pair), run.config.spin_density
    efficiencies = {
        name: {side: sums.without_truth() for side, sums in varied.variations[name].items()}
        for name, given in run.config.variations_of(simulation).items()
        if given.expressions and table and name not in table.truth_variations
    }
    return Varied(varied.nominal, {**varied.variations, **efficiencies})


def _check_alike(run: Run, name: str, simulation: str) -> None:
    """Refuse a simulation whose response cannot be that of the sample."""
    if simulation not in run.tallies:
        raise InputError(
            f"spin_density.simulation is {simulation!r}, which is not a sample of this run. "
            + suggest(simulation, run.tallies)
        )
    tally = run.tallies[simulation]
    mine, theirs = (level_of(run.config, s, run.tallies[s]) for s in (name, simulation))
    remedy = f"Pass simulated events of its own kind, with their truth, as {simulation}=FILE."
    if tally.events and mine != theirs:
        raise InputError(f"It is at {mine}, and the simulation {simulation} at {theirs}. {remedy}")
    if tally.events and not tally.counts.get("truth_events"):
        raise InputError(f"No decay record of {simulation} was matched to the tree. {remedy}")


def _entry(density: SpinDensity, simulation: str | None) -> dict[str, Any]:
    def beside(mass_bin: int | None) -> dict[str, Any]:
        """The errors by source where there are several, and the evidence of entanglement."""
        extra: dict[str, Any] = {}
        if len(density.breakdown("D")) > 1:
            extra["errors"] = {key: density.breakdown(key, mass_bin) for key in density.inclusive}
        if density.level != "detector":
            extra["entanglement"] = density.entanglement(mass_bin)
        return extra

    edges = [None, *density.mass_edges, None]
    bins = [
        {"low": edges[number], "high": edges[number + 1], "coefficients": found, **beside(number)}
        for number, found in enumerate(density.binned)
    ]
    origin = {"simulation": simulation} if density.level == "corrected" else {}
    return origin | {"inclusive": density.inclusive, **beside(None), "mass_bins": bins}


def _tables(name: str, levels: dict[str, SpinDensity], main: bool) -> Iterator[Listing]:
    """The markers of entanglement, then all coefficients by level and by mass, then the errors."""
    best = _best(levels)
    keys, level = list(best.inclusive), _LEVELS[best.level].lower()
    groups = _by_mass(best, _has_bins(best))
    if best.level == "corrected":
        rows = [
            [masses, found["D"], found["D3"], _evidence(best, number)]
            for masses, (number, found) in groups.items()
        ]
        header = ["", "D", "D3", "Entanglement"]
        yield Listing(f"{name} by pair mass [GeV], corrected", header, rows, main)
    rows = [[key, *(density[key] for density in levels.values())] for key in keys]
    yield Listing(name, ["", *(_LEVELS[key] for key in levels)], rows)
    if len(groups) > 1:
        rows = [[key, *(found[key] for found in best.binned)] for key in keys]
        yield Listing(f"{name} by pair mass: {level}", ["GeV", *best.mass_ranges], rows)
    if len(sources := best.breakdown("D")) > 1:
        columns = {key: best.breakdown(key) for key in ("D", "D3", "C_kk", "C_rr", "C_nn")}
        rows = [[source, *(f"{c[source]:.2g}" for c in columns.values())] for source in sources]
        yield Listing(f"{name}, errors by source: {level}", ["", *columns], rows)


def _by_mass(density: SpinDensity, binned: bool) -> dict[str, tuple[int | None, dict[str, Any]]]:
    """The inclusive coefficients, then those of each mass bin with its number."""
    bins = zip(density.mass_ranges, enumerate(density.binned), strict=True)
    return {"all": (None, density.inclusive), **dict(bins if binned else ())}


def _has_bins(density: SpinDensity) -> bool:
    return bool(density.mass_edges) and any(math.isfinite(b["D"].value) for b in density.binned)


def _evidence(density: SpinDensity, mass_bin: int | None) -> str:
    marker, sigmas = max(density.entanglement(mass_bin).items(), key=lambda item: item[1])
    if math.isnan(sigmas):
        return "undefined"
    return f"{sigmas:.1f} sigma, from {marker}" if sigmas > 0 else "no sign"


def _headline(run: Run, results: Measured, name: str, figure: str, troubles: list[str]) -> Headline:
    config, best = run.config, results.best()[name]
    is_data = config.samples[name].role == "data"
    subject = "The data give" if is_data else f"The sample {config.labels[name]} gives"
    text, level = f"{subject} D = {best['D']}", level_of(config, name, run.tallies[name])
    if best.level != "corrected":
        text += ", not corrected for cuts and resolution."
        if not is_data and (truth := results.densities[name].get("truth")):
            text += f" Its true value before any cut is {truth['D']}."
    else:
        level = f"corrected from {level} to all events before cuts"
        found = [
            (sigmas, marker, number)
            for number in range(len(best.binned))
            for marker, sigmas in best.entanglement(number).items()
            if sigmas > 0
        ]
        if not found:
            text += ", and no sign of entanglement."
        else:
            sigmas, marker, number = max(found)
            where = f"At pair masses {best.mass_ranges[number]} GeV, " * bool(best.mass_edges)
            text += (
                f". {where}{marker} = {best.binned[number][marker]} lies {sigmas:.1f} standard "
                "deviations into the entangled range."
            )
    return Headline(text, level, figure, troubles, rank=30 if is_data else 55)


def _pictures(stem: str, label: str, levels: dict[str, SpinDensity]) -> Iterator[Picture]:
    title = "Data" if label == "data" else label

    def symbol(key: str) -> str:
        letter, axes = key[0], key[1:].replace("_", "")
        return f"${letter}_{{{axes}}}$" if axes else f"${letter}$"

    series = {
        _LEVELS[level]: {symbol(key): x for key, x in density.inclusive.items() if "-" not in key}
        for level, density in levels.items()
    }
    caption = (
        f"The polarisations B and spin correlations C of {label}, over all pair masses. Isotropic "
        "decays have zero everywhere, but only in truth or after the correction for the detector."
    )
    yield Picture(stem, caption, Points(series, "Coefficient", title=title))
    if "corrected" in levels:
        binned = _has_bins(levels["corrected"])
        shown = {
            _LEVELS[k]: _by_mass(d, binned) for k, d in levels.items() if d.level != "detector"
        }
        panels = tuple(
            Points(
                {k: {m: found[marker] for m, (_, found) in x.items()} for k, x in shown.items()},
                symbol(marker),
                "Pair mass [GeV]",
                title,
                {f"Entangled {'below' if bound < 0 else 'above'}": bound},
            )
            for marker, bound in _BOUNDS.items()
        )
        caption = (
            f"The markers of entanglement in {label}, corrected to all events before cuts. A point "
            "beyond the line shows an entangled pair: D near threshold, or D3 at high mass."
        )
        yield Picture(f"{stem}_entanglement", caption, panels)
